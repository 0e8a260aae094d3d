"""The array types that pass between modules, and the two ways in which a batch is laid out.

On the host, NumPy arrays have one *row* for each fit: the first axis. Inside a compiled program,
each fit has a *lane*: the last axis, over which a CPU vectorises.
"""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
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


def to_lanes(rows: Tree) -> Tree:
    """Move each array's first axis to the end: from a row a fit to a lane a fit."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)


def to_rows(lanes: Tree) -> Tree:
    """The inverse of `to_lanes`."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), lanes)


def select_rows(rows: Tree, which: Ints | Array | slice) -> Tree:
    """Some rows of each array."""
    return jax.tree.map(lambda leaf: leaf[which], rows)


def as_one_row(arrays: Tree) -> Tree:
    """One fit's arrays as a batch of one."""
    return jax.tree.map(lambda leaf: leaf[None], arrays)
