"""Compiled programs kept on disk, so that a later process need not compile them again.

An entry is machine code, which runs when it is loaded. So entries are loaded only from a private
folder, and only if they are the user's own and whole. JAX's own store checks none of this, and
never replaces a damaged entry. This one has the same files, and takes its place. JAX has no public
way to do that, which is one more reason why it is held to one minor release.
"""

import contextlib
import os
import secrets
import stat
import sys
from pathlib import Path

import jax
from jax._src import compilation_cache
from jax._src.compilation_cache_interface import CacheInterface


def keep_compiled_programs(folder: str | Path) -> str | None:
    """Use `folder` for the rest of this process. If it is not safe to, use none and say why.

    A folder that cannot be made or written only costs the time to compile again.
    """
    if "://" in str(folder):  # a bucket, which only JAX's own store can reach
        jax.config.update("jax_compilation_cache_dir", str(folder))
        return None
    path = Path(folder)
    _use(None)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError:
        return None
    if not _is_private(status):
        return (
            f"{path} is not used for compiled programs, since other users can write to it. Make it "
            "private (chmod 700), or name a folder of your own in HMJAX_CACHE."
        )
    _use(path)
    return None


def _use(folder: Path | None) -> None:
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    if folder is not None:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache._cache = _CheckedCache(folder)


class _CheckedCache(CacheInterface):
    """An entry that cannot be trusted counts as absent, so JAX compiles it and puts it again."""

    def __init__(self, folder: Path) -> None:
        self._path = folder

    def get(self, key: str) -> bytes | None:
        try:
            with self._file(key).open("rb") as file:
                # It may have been left by another user while the folder was open to all.
                if not _is_private(os.fstat(file.fileno())):
                    return None
                entry = file.read()
            compilation_cache.decompress_executable(entry)
        except Exception:  # each of the compressors that JAX may use has an error of its own
            return None
        return entry

    def put(self, key: str, value: bytes) -> None:
        partial = self._path / f".{secrets.token_hex(8)}.partial"
        with contextlib.suppress(OSError):
            try:
                partial.touch(mode=0o600, exist_ok=False)
                partial.write_bytes(value)
                partial.replace(self._file(key))
            finally:
                partial.unlink(missing_ok=True)

    def _file(self, key: str) -> Path:
        return self._path / f"{key}-cache"


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user, or the administrator, can write to a file or folder."""
    if sys.platform == "win32":  # its access lists do not show in the mode
        return True
    is_ours = status.st_uid in (os.geteuid(), 0)
    group_is_others = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
    return is_ours and not group_is_others and not status.st_mode & stat.S_IWOTH


def _is_own_group(group_id: int) -> bool:
    """Many systems give each user a group of one, and let it write to their new folders."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(group_id), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}
