"""One BLAS thread for small blocks, where more of them halve the speed."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads the library that JAX calls, so that it can be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restorers: list[Callable[[], None]] = []
"""The one function that lifts the limit, once for each caller that is inside it."""

_controller = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread inside a `with` block, which may be nested or run in many threads.

    The limit is the whole process's, so the first to enter sets it and the last to leave lifts it.
    """
    with _lock:
        if _restorers:
            restore = _restorers[0]
        else:
            restore = _controller().limit(limits=1, user_api="blas").restore_original_limits
        _restorers.append(restore)
    try:
        yield
    finally:
        with _lock:
            _restorers.pop()
            if not _restorers:
                restore()
