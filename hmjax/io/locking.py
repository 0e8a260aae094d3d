"""A lock between processes. The operating system frees it when its owner ends, however it ends."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hmjax.errors import InputError, printable

if TYPE_CHECKING:
    from filelock import BaseFileLock

_SECONDS_A_TRY = 1.0
"""How long each attempt to take the lock lasts.

It is also the time that a new owner has to record what it is doing, before a waiter checks.
"""
_UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524}
"""How a file system says that it has no locks. 524 is Linux's ENOTSUPP, which Python lacks."""


@contextlib.contextmanager
def locked(file: Path, waiting: str, check: Callable[[], None] = lambda: None) -> Iterator[bool]:
    """Hold the lock that `file` stands for, and remove that file afterwards.

    While another process holds it, log `waiting` once, and call `check` every second, which may
    raise to give up. Yields False, with no lock held, on a file system that has no locks.
    """
    try:
        lock = _acquire(file, waiting, check)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise InputError(
                f"{file} cannot be locked: {error.strerror}. Remove it if no other hmjax is "
                "writing there, or choose another folder."
            ) from None
        lock = None
    try:
        yield lock is not None
    finally:
        # The file goes while it is still held, and whoever was waiting on it starts again.
        # Windows cannot remove an open file, so there filelock does it on release.
        if lock is None or os.name != "nt":
            with contextlib.suppress(OSError):
                file.unlink()
        if lock is not None:
            lock.release()


def _acquire(file: Path, waiting: str, check: Callable[[], None]) -> "BaseFileLock":
    """Wait for the lock, and try again if its file was removed or replaced in the meantime."""
    from filelock import FileLock, Timeout  # slow to import, and most commands lock nothing

    opened: list[os.stat_result] = []
    lock = FileLock(
        file,
        # A colleague must be able to take over the file that a killed owner left.
        mode=0o666,
        # The fallback is a marker file, which outlives an owner that is killed on another machine.
        fallback_to_soft=False,
        on_acquired=lambda descriptor: opened.append(os.fstat(descriptor)),
    )
    has_said = False
    while True:
        try:
            lock.acquire(timeout=_SECONDS_A_TRY)
        except Timeout:
            check()
            if not has_said:
                logging.getLogger("hmjax").warning(printable(waiting))
                has_said = True
            continue
        with contextlib.suppress(OSError):
            if os.path.samestat(opened[-1], file.stat()):
                return lock
        lock.release()  # of a file that its last owner has removed
