"""Limits on the threads of BLAS: the user's, and one for small blocks, where more are slower."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import scipy.linalg  # noqa: F401  (loads the library that JAX calls, so that it can be found)
from threadpoolctl import ThreadpoolController

from hmjax.cores import asked_cores

_WORTH_THREADS = 1000

_lock = threading.Lock()
_restorers: list[Callable[[], None]] = []
"""The one function that lifts the limit, once for each caller that is inside it."""

_controller = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[None]:
    """Hold BLAS to one thread inside a `with` block, for work on small arrays."""
    return _at_most(1)


def for_blocks_of(width: int) -> AbstractContextManager[None]:
    """Limit BLAS inside a `with` block to the threads that suit matrices of this width."""
    threads = 1 if width < _WORTH_THREADS else asked_cores()
    return nullcontext() if threads is None else _at_most(threads)


@contextmanager
def _at_most(threads: int) -> Iterator[None]:
    """Hold BLAS to so many threads inside a `with` block, which may be nested or in many threads.

    The limit is the whole process's, so the first to enter sets it and the last to leave lifts it.
    """
    with _lock:
        if _restorers:
            restore = _restorers[0]
        else:
            restore = _controller().limit(limits=threads, user_api="blas").restore_original_limits
        _restorers.append(restore)
    try:
        yield
    finally:
        with _lock:
            _restorers.pop()
            if not _restorers:
                restore()
