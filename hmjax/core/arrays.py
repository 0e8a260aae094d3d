"""Names for the array types that pass between modules. Importing them needs no JAX."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

Numbers: TypeAlias = Any
"""A NumPy or a JAX array. Only for code that serves both: other code names the one it takes."""

ArrayModule: TypeAlias = ModuleType
"""`numpy` or `jax.numpy`. Code that serves both takes it as `xp`."""

Named: TypeAlias = Mapping[str, Numbers]
"""Arrays by name, such as a model's parameters."""

Tree: TypeAlias = Any
"""A JAX pytree: arrays, nested in dicts, lists and tuples."""

Progress: TypeAlias = Callable[[float], None] | None
"""Is told the share of the work that is done, from 0 to 1."""


def module_of(*arrays: Numbers) -> ArrayModule:
    """`jax.numpy` if any of them is JAX's, and else `numpy`."""
    modules = (one.__array_namespace__() for one in arrays if hasattr(one, "__array_namespace__"))
    return next((module for module in modules if module is not np), np)
