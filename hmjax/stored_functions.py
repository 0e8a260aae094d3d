"""A user's function inside a pickled result, such as a density or a curve.

`pickle` refuses a lambda, and stores any other function as a name, which loses the whole result
wherever that name is absent. So the function is stored apart, and is opened only when it is called.
"""

import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from hmjax.errors import InputError


@dataclass(frozen=True)
class StoredFunction:
    """Stands in for a pickled function, and loads it when called. Hashable, for jit."""

    name: str
    stored: bytes
    """Empty if it could not be stored."""
    python: str | None
    """The interpreter that alone can run its bytecode. None if only its name was stored."""

    def __call__(self, *arguments: object) -> Any:
        return _opened(self)(*arguments)


def storable(function: Callable[..., Any]) -> StoredFunction:
    """`function` in a form that always pickles, and always opens."""
    import cloudpickle  # only pickling needs it

    has_changed = getattr(function, "has_changed", bool)()
    function = getattr(function, "untraced", function)
    if isinstance(function, StoredFunction):
        return function
    name = getattr(function, "__qualname__", type(function).__name__)
    if has_changed:
        return StoredFunction(name, b"", None)
    try:
        stored = cloudpickle.dumps(function)
    except Exception:  # it may hold anything, such as an open file
        return StoredFunction(name, b"", None)
    has_bytecode = b"cloudpickle" in stored
    return StoredFunction(name, stored, sys.implementation.cache_tag if has_bytecode else None)


@lru_cache(maxsize=64)
def _opened(function: StoredFunction) -> Callable[..., Any]:
    """The function itself, or an `InputError` that says why it cannot be had here."""
    if not function.stored:
        cause = "it could not be pickled as it was when fitted"
    elif function.python not in (None, sys.implementation.cache_tag):
        cause = f"it was pickled by another Python, {function.python}"
    else:
        try:
            return pickle.loads(function.stored)
        except (ImportError, AttributeError) as error:
            cause = f"it cannot be found here ({error})"
    raise InputError(
        f"That needs your function {function.name}, and {cause}. The result's numbers are whole; "
        "fit it again for anything more."
    )
