"""Compiled programs kept on disk, so that a later process need not compile them again.

An entry is machine code, which runs when it is loaded. So entries are loaded only from a private
folder, and only if they are the user's own and whole. JAX's own store checks none of this, and
never replaces a damaged entry. This one has the same files, and takes its place. JAX has no public
way to do that, so on a release that lacks the private one, its own store serves the private folder.

JAX finds an entry by the program's text, which takes seconds to trace. hmjax's own programs are
also stored by their `fingerprint`, and then need no tracing.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
import stat
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.stages import Compiled

from hmjax.core.compute.threads import Device

T = TypeVar("T")

_CHECKSUM_BYTES = 32

_folder: Path | None = None
"""The private one that is in use, where this store has taken the place of JAX's."""
_this_thread = threading.local()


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
    """Point JAX's cache at `folder`, through `_CheckedCache` if it can. None turns it off."""
    global _folder
    _folder = None
    reset_cache()
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    if folder is not None:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        with contextlib.suppress(ImportError):
            from jax._src.compilation_cache import decompress_executable

            jaxs_own: Any = sys.modules["jax._src.compilation_cache"]
            jaxs_own._cache = _CheckedCache(folder, decompress_executable)
            _folder = folder


def is_keeping() -> bool:
    """Whether `keep` would store anything."""
    return _folder is not None and jax.config.values["jax_compilation_cache_dir"] == str(_folder)


def kept(fingerprint: str, device: Device) -> Compiled | None:
    """The program that `keep` stored, if it is there, whole and the user's own."""
    try:
        code, takes, gives = _entry(fingerprint, "program")
        return serialize_executable.deserialize_and_load(
            code, takes, gives, execution_devices=[device]
        )
    except Exception:  # whatever the cause, it can be compiled again
        return None


def remembered(fingerprint: str | None, work_out: Callable[[], T]) -> T:
    """What tracing would tell, such as a result's shapes: from the store, or else put there."""
    if fingerprint is None or not is_keeping():
        return work_out()
    with contextlib.suppress(Exception):
        return _entry(fingerprint, "shapes")
    result = work_out()
    _store(fingerprint, "shapes", result)
    return result


def _entry(fingerprint: str, kind: str) -> Any:
    """What `_store` stored. It raises `LookupError` if that is absent or damaged."""
    assert _folder is not None
    entry = _read(_folder / f"{fingerprint}-{kind}") or b""
    checksum, contents = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
    if checksum != _checksum(fingerprint, contents):
        raise LookupError(fingerprint)
    return pickle.loads(contents)


def _store(fingerprint: str, kind: str, value: object) -> None:
    assert _folder is not None
    with contextlib.suppress(Exception):
        contents = pickle.dumps(value)
        _write(_folder / f"{fingerprint}-{kind}", _checksum(fingerprint, contents) + contents)


@contextlib.contextmanager
def compiling_afresh() -> Iterator[None]:
    """Around the compiling of a program to `keep`. One that was loaded cannot be stored again."""
    _this_thread.afresh = True
    try:
        yield
    finally:
        _this_thread.afresh = False


def keep(fingerprint: str, program: Compiled) -> None:
    """Store a program under its fingerprint. If that fails, a later process compiles it again."""
    with contextlib.suppress(Exception):
        _store(fingerprint, "program", serialize_executable.serialize(program))


def _checksum(fingerprint: str, contents: bytes) -> bytes:
    return hashlib.sha256(fingerprint.encode() + contents).digest()


class _CheckedCache:
    """Stands in for JAX's store. An entry that cannot be trusted counts as absent."""

    def __init__(self, folder: Path, decompress: Callable[[bytes], object]) -> None:
        self._path, self._decompress = folder, decompress

    def get(self, key: str) -> bytes | None:
        if getattr(_this_thread, "afresh", False):
            return None
        entry = _read(self._path / f"{key}-cache")
        try:
            if entry is not None:
                self._decompress(entry)
        except Exception:  # each of the compressors that JAX may use has an error of its own
            return None
        return entry

    def put(self, key: str, value: bytes) -> None:
        _write(self._path / f"{key}-cache", value)


def _read(file: Path) -> bytes | None:
    """The file's contents, or None if it cannot be read or another user could have written it."""
    try:
        with file.open("rb") as opened:
            # It may have been left by another user while the folder was open to all.
            return opened.read() if _is_private(os.fstat(opened.fileno())) else None
    except OSError:
        return None


def _write(file: Path, contents: bytes) -> None:
    """Write a private file in one step, so that no reader sees half of it. Errors are ignored."""
    partial = file.with_name(f".{secrets.token_hex(8)}.partial")
    with contextlib.suppress(OSError):
        try:
            partial.touch(mode=0o600, exist_ok=False)
            partial.write_bytes(contents)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)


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
