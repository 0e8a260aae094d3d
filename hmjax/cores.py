"""How many of the CPU's cores hmjax may use. Reading that needs no JAX."""

import os

THREADS = "HMJAX_THREADS"
"""The environment variable that sets it."""
XLA_THREADS = "PJRT_NPROC"
"""XLA's own, which it reads once, when JAX first computes."""

_MOST = 1024


def asked_cores() -> int | None:
    """The number of cores that `HMJAX_THREADS` allows, or None if it sets no limit."""
    asked = os.environ.get(THREADS, "")
    return min(max(int(asked), 1), _MOST) if asked.isdecimal() else None


def cores() -> int:
    """The number of cores to use: those asked for, or else all that this process has."""
    if asked := asked_cores():
        return asked
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def limit_xla() -> None:
    """Pass a user's limit on to XLA, which spreads a large operation over every core."""
    if asked := asked_cores():
        os.environ.setdefault(XLA_THREADS, str(asked))
