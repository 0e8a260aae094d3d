"""A sum over a grid of cells, each of which depends on its row's effects and its column's.

The Hessian of crossed effects takes a product for every column, and each would pass through the
cells' arithmetic again. Here the cells' second derivatives are found once, and a product is only a
multiplication of matrices. Derivatives of every order are those of the plain sum.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hmjax.core.arrays import Tree

Cells: TypeAlias = Callable[[list[Array], Tree], Array]
"""Of (row, column) arrays, the rows' effects and then the columns', and of any other floats."""


def _spread(rows: Array, columns: Array) -> list[Array]:
    return jnp.broadcast_arrays(*rows[..., None], columns)


def plain_sum(cells: Cells, rows: Array, columns: Array, rest: Tree) -> Array:
    """`rows` is (kind of effect, row), and `columns` has one effect a column."""
    return cells(_spread(rows, columns), rest).sum()


def _cell_slopes(cells: Cells, effects: list[Array], rest: Tree) -> list[Array]:
    return jax.grad(lambda at: cells(at, rest).sum())(effects)


def _plain_slopes(cells: Cells, rows: Array, columns: Array, rest: Tree) -> tuple[Array, Array]:
    *of_rows, of_columns = _cell_slopes(cells, _spread(rows, columns), rest)
    return jnp.stack([slope.sum(1) for slope in of_rows]), of_columns.sum(0)


def crossed_sum(cells: Cells, rows: Array, columns: Array, rest: Tree) -> Array:
    """`plain_sum`, with cheap products of its Hessian."""
    return _sum(cells, rows, columns, rest)


_sum = jax.custom_jvp(plain_sum, nondiff_argnums=(0,))
_slopes = jax.custom_jvp(_plain_slopes, nondiff_argnums=(0,))


def _along_rest(function: Callable[[Tree], Tree], rest: Tree, changes: Tree) -> tuple[Tree, Tree]:
    """The value, and its change with the leaves of `rest` that change at all."""
    (leaves, shape), tangents = jax.tree.flatten(rest), jax.tree.leaves(changes)
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def at(moved: dict[int, Array]) -> Tree:
        return function(jax.tree.unflatten(shape, [moved.get(k, a) for k, a in enumerate(leaves)]))

    return jax.jvp(at, ({k: leaves[k] for k in moving},), (moving,))


@partial(_sum.defjvp, symbolic_zeros=True)
def _sum_change(cells: Cells, at: Tree, changes: Tree) -> Tree:
    value, change = _along_rest(partial(plain_sum, cells, *at[:2]), at[2], changes[2])
    for slope, own in zip(_slopes(cells, *at), changes[:2], strict=True):
        if not isinstance(own, SymbolicZero):
            change += (slope * own).sum()
    return value, change


@partial(_slopes.defjvp, symbolic_zeros=True)
def _slopes_change(cells: Cells, at: Tree, changes: Tree) -> Tree:
    value, (of_rows, of_columns) = _along_rest(
        partial(_plain_slopes, cells, *at[:2]), at[2], changes[2]
    )
    if all(isinstance(own, SymbolicZero) for own in changes[:2]):
        return value, (of_rows, of_columns)
    rows, columns = (jnp.zeros(c.shape) if isinstance(c, SymbolicZero) else c for c in changes[:2])
    effects = _spread(*at[:2])
    along = jax.linearize(lambda own: _cell_slopes(cells, own, at[2]), effects)[1]
    *second, last = (
        along([jnp.full_like(own, j == k) for j, own in enumerate(effects)])
        for k in range(len(effects))
    )
    within = jnp.array([[entry.sum(1) for entry in row[:-1]] for row in second])
    between = jnp.stack([row[-1] for row in second])
    of_rows += (within * rows).sum(1) + between @ columns
    of_columns += jnp.tensordot(rows, between) + last[-1].sum(0) * columns
    return value, (of_rows, of_columns)
