"""The two ways in which a batch of arrays is laid out.

On the host, NumPy arrays have one *row* for each fit: the first axis. Inside a compiled program,
each fit has a *lane*: the last axis, over which a CPU vectorises.
"""

import jax
import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Bools, Ints, Tree


def to_lanes(rows: Tree) -> Tree:
    """Move each array's first axis to the end: from a row a fit to a lane a fit."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)


def to_rows(lanes: Tree) -> Tree:
    """The inverse of `to_lanes`."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), lanes)


def select_rows(rows: Tree, which: Ints | Bools | Array | slice | int) -> Tree:
    """Some rows of each array."""
    return jax.tree.map(lambda leaf: leaf[which], rows)


def as_one_row(arrays: Tree) -> Tree:
    """One fit's arrays as a batch of one."""
    return jax.tree.map(lambda leaf: leaf[None], arrays)
