"""Keys for the cache, which are the same in every process.

A `fingerprint` names a program without tracing it. Only hmjax's own code has one: what a user's
function reads from outside itself cannot be seen, so a stored program for it could be stale.
"""

import dataclasses
import enum
import hashlib
import os
import platform
import sys
import threading
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from types import FunctionType, MethodType

import jax
import jaxlib.version
import numpy as np

_PLAIN = (bool, int, float, str, bytes, type(None), np.dtype, np.generic)
_DEEPEST = 30
_READING = threading.Lock()


class _UnknownError(Exception):
    """It is not hmjax's own, or is of a kind that cannot be described in full."""


def fingerprint(*parts: object) -> str | None:
    """A `machine_key` of `parts` and hmjax's source, or None unless all can be described."""
    try:
        described = _described(parts, 0)
    except _UnknownError:
        return None
    with _READING:  # once, and not in every thread
        return machine_key(described, _source())


def machine_key(*parts: object) -> str:
    """A hash of the text of `parts`, the libraries' releases, JAX's settings and the processor."""
    settings = {n: v for n, v in jax.config.values.items() if "cache" not in n}
    releases = sys.version, jax.__version__, jaxlib.version.__version__, np.__version__
    machine = os.environ.get("XLA_FLAGS"), platform.machine(), _processor()
    return hashlib.sha256(str((parts, settings, releases, machine)).encode()).hexdigest()


def _described(thing: object, depth: int) -> str:
    """Text that identifies `thing` and all that it holds, the same in every process."""

    def of(*parts: object) -> str:
        return f"({', '.join(_described(part, depth + 1) for part in parts)})"

    if depth > _DEEPEST:
        raise _UnknownError
    if isinstance(thing, enum.Enum):
        return _own_name(type(thing)) + thing.name
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "biuf":
        return of(thing.shape, thing.dtype, thing.tobytes())
    if type(thing) in (tuple, list):
        return of(*thing)  # type: ignore[misc]
    if isinstance(thing, tuple):  # a named one
        return _own_name(type(thing)) + of(*thing)
    if type(thing) is frozenset:
        return of(*sorted(_described(one, depth + 1) for one in thing))
    if isinstance(thing, Mapping):
        return of(*thing.items())
    if isinstance(thing, partial):
        return of(thing.func, thing.args, thing.keywords)
    if isinstance(thing, MethodType):
        return of(thing.__func__, thing.__self__)
    if isinstance(thing, FunctionType) and thing.__name__ != "<lambda>":  # a line may have two
        held = [cell.cell_contents for cell in thing.__closure__ or ()]
        place = thing.__code__.co_firstlineno
        return _own_name(thing) + of(place, held, thing.__defaults__, thing.__kwdefaults__)
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        fields = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
        return _own_name(type(thing)) + of(*fields)
    raise _UnknownError


def _own_name(thing: type | FunctionType) -> str:
    """The full name of a class or a function, which must be one of hmjax's."""
    # A wrapper may have copied another function's `__module__`.
    home = (
        thing.__globals__.get("__name__") if isinstance(thing, FunctionType) else thing.__module__
    )
    if not str(home).startswith("hmjax."):
        raise _UnknownError
    return f"{home}.{thing.__qualname__}"


@cache
def _source() -> str:
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(file.read_bytes())
    return source.hexdigest()


@cache
def _processor() -> str:
    """Machine code may use any of its instructions, and a home folder may serve many machines."""
    try:
        with Path("/proc/cpuinfo").open(encoding="utf-8", errors="replace") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.node()
