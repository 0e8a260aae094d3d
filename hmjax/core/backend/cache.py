"""Compiled programs kept on disk, so that a later process need not compile them again.

An entry is machine code, which runs when it is loaded. So entries are loaded only from a private
folder, and only if they are the user's own and whole. JAX's own cache checks none of this.

A program is stored under a hash of its text, which takes seconds to trace. For hmjax's own programs
an alias leads there from their `fingerprint`, and they then need no tracing.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
import stat
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.stages import Compiled

from hmjax.core.backend.parallel import Device

T = TypeVar("T")

MOST_BYTES = 2**30
"""Past this size, the entries that were used longest ago are removed."""
_SUFFIX, _CHECKSUM_BYTES = ".hmjax", 32

folder: Path | None = None
"""Where entries are kept. None turns the cache off."""


class Entry(NamedTuple):
    """A program's key, and the pytree structures of its arguments and results."""

    key: str
    takes: Any
    gives: Any


def keep_compiled_programs(place: str | Path) -> str | None:
    """Use this folder for the rest of the process. If it is not safe to, use none and say why.

    A folder that cannot be made or written only costs the time to compile again.
    """
    global folder
    path, folder = Path(place), None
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
    # A program that JAX loads from a cache of its own cannot be stored again.
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    folder = path
    return None


def load_program(entry: Entry, device: Device) -> Compiled | None:
    """The program that `store_program` stored, if it is there, whole and the user's own."""
    with contextlib.suppress(Exception):  # whatever the cause, it can be compiled again
        return serialize_executable.deserialize_and_load(
            _load(entry.key), entry.takes, entry.gives, device.client, [device]
        )
    return None


def load_alias(alias: str, device: Device) -> Compiled | None:
    """The program whose `Entry` was stored under `alias`, if both are there."""
    with contextlib.suppress(Exception):
        return load_program(_load(alias), device)
    return None


def store_program(entry: Entry, program: Compiled) -> None:
    """Store a program. If that fails, a later process compiles it again."""
    with contextlib.suppress(Exception):
        store(entry.key, serialize_executable.serialize(program)[0])


def remembered(key: str | None, work_out: Callable[[], T]) -> T:
    """What tracing would tell, such as a result's shapes: from the cache, or else put there."""
    if key is None:
        return work_out()
    with contextlib.suppress(Exception):
        return _load(key)
    store(key, result := work_out())
    return result


def store(key: str, value: object) -> None:
    """Write a private entry in one step, so that no reader sees half of it. Errors are ignored."""
    assert folder is not None
    partial = folder / f"{secrets.token_hex(8)}{_SUFFIX}"
    with contextlib.suppress(Exception):
        try:
            contents = pickle.dumps(value)
            partial.touch(mode=0o600, exist_ok=False)
            partial.write_bytes(_checksum(key, contents) + contents)
            partial.replace(folder / f"{key}{_SUFFIX}")
        finally:
            partial.unlink(missing_ok=True)
        _evict(folder)


def _load(key: str) -> Any:
    """What `store` stored. It raises an error if that is absent, damaged or another user's."""
    assert folder is not None
    with (file := folder / f"{key}{_SUFFIX}").open("rb") as opened:
        # It may have been left by another user while the folder was open to all.
        is_trusted = _is_private(os.fstat(opened.fileno()))
        checksum, contents = opened.read(_CHECKSUM_BYTES), opened.read()
    if not is_trusted or checksum != _checksum(key, contents):
        raise LookupError(key)
    with contextlib.suppress(OSError):
        os.utime(file)
    return pickle.loads(contents)


def _evict(path: Path) -> None:
    """Keep the entries that were used last, up to `MOST_BYTES`. No other file is touched."""
    entries = [(file.stat(), file) for file in path.glob(f"*{_SUFFIX}")]
    room = MOST_BYTES
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (room := room - status.st_size) < 0:
            file.unlink(missing_ok=True)


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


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
