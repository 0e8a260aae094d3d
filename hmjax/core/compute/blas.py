"""One BLAS thread for small blocks, where more of them halve the speed."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the library that JAX calls, so that it can be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[Any] = []
"""The one limit, once for each caller that is inside it."""

_controller = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last to leave lifts it."""
    with _lock:
        _users.append(_users[0] if _users else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
