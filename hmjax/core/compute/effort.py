"""How much is worth compiling. A program takes seconds to make, and may save only hundredths.

The caller sets the effort, and the size of a batch never does. A series' result must not depend on
how many others are fitted with it.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum

QUICK = "HMJAX_QUICK_COMPILE"
"""An environment variable. If it is not empty, the effort is always `ONE_ANSWER`."""


class Effort(IntEnum):
    """How much of a fit is compiled, from the least up."""

    ONE_ANSWER = 0
    """As `ONE_SERIES`, and kernels that a fit seldom calls are not optimised."""
    ONE_SERIES = 1
    """NumPy makes the starts and judges the Hessians."""
    BATCH = 2
    """Every stage is compiled."""


_limit = ContextVar("limit", default=Effort.BATCH)


def current() -> Effort:
    """The effort in force in this thread. `threads.submit` hands it on to new threads."""
    return Effort.ONE_ANSWER if os.environ.get(QUICK) else _limit.get()


def is_least() -> bool:
    """Whether the wait for compiling is all that matters."""
    return current() == Effort.ONE_ANSWER


@contextmanager
def at_most(effort: Effort) -> Iterator[None]:
    """Hold the effort down inside a `with` block."""
    token = _limit.set(min(effort, _limit.get()))
    try:
        yield
    finally:
        _limit.reset(token)
