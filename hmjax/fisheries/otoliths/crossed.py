"""A sum over a grid of cells, each of which depends on its row's effects and its column's.

The Hessian of crossed effects takes a product for every column, and each would pass through the
cells' arithmetic again. Here the cells' second derivatives are found once, and a product is only a
multiplication of matrices. Derivatives of every order are those of the plain sum.

Throughout, `rows` is (kind of effect, row), `columns` has one effect a column, and `rest` is a
pytree of any other floats that the cells depend on.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hmjax.core.arrays import Tree
from hmjax.core.backend.interpreter import jvp_of_moving

Cells: TypeAlias = Callable[[list[Array], Tree], Array]
"""`cells(effects, rest)` gives the (row, column) terms of the sum.

`effects` are (row, column) arrays: each kind of the rows' effects, and then the columns'. A term
may depend only on their entries in its own cell.
"""

_Primals: TypeAlias = tuple[Array, Array, Tree]
_Tangents: TypeAlias = tuple[Array | SymbolicZero, Array | SymbolicZero, Tree]


class _Hessian(NamedTuple):
    """The sum's second derivatives in the effects. Two rows never meet, nor do two columns."""

    within_rows: Array
    """(kind, kind, row)."""
    between: Array
    """(kind, row, column)."""
    column_cells: Array
    """(row, column): each cell's part of the second derivative in its column's effect."""


def plain_sum(cells: Cells, rows: Array, columns: Array, rest: Tree) -> Array:
    """The sum of the cells, with JAX's own derivatives. The reference for `crossed_sum`."""
    return cells(_on_grid(rows, columns), rest).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def crossed_sum(cells: Cells, rows: Array, columns: Array, rest: Tree) -> Array:
    """`plain_sum`, with cheap products of its Hessian in `rows` and `columns`."""
    return plain_sum(cells, rows, columns, rest)


@partial(crossed_sum.defjvp, symbolic_zeros=True)
def _sum_jvp(cells: Cells, primals: _Primals, tangents: _Tangents) -> tuple[Array, Array]:
    """The sum and its change. The change with the effects comes from `_gradient`."""
    rows, columns, rest = primals
    *effect_tangents, rest_tangent = tangents
    value, change = jvp_of_moving(partial(plain_sum, cells, rows, columns), rest, rest_tangent)
    gradients = _gradient(cells, rows, columns, rest)
    for gradient, tangent in zip(gradients, effect_tangents, strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += (gradient * tangent).sum()
    return value, change


def _plain_gradient(cells: Cells, rows: Array, columns: Array, rest: Tree) -> tuple[Array, Array]:
    """The sum's gradient in `rows` and in `columns`."""
    *in_rows, in_columns = _cell_gradients(cells, _on_grid(rows, columns), rest)
    return jnp.stack([gradient.sum(1) for gradient in in_rows]), in_columns.sum(0)


_gradient = jax.custom_jvp(_plain_gradient, nondiff_argnums=(0,))


@partial(_gradient.defjvp, symbolic_zeros=True)
def _gradient_jvp(
    cells: Cells, primals: _Primals, tangents: _Tangents
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The gradient and its change. In the effects, that is the Hessian times their tangents."""
    rows, columns, rest = primals
    *effect_tangents, rest_tangent = tangents
    gradient, (row_change, column_change) = jvp_of_moving(
        partial(_plain_gradient, cells, rows, columns), rest, rest_tangent
    )
    if all(isinstance(tangent, SymbolicZero) for tangent in effect_tangents):
        return gradient, (row_change, column_change)
    row_tangent, column_tangent = (
        jnp.zeros(tangent.shape) if isinstance(tangent, SymbolicZero) else tangent
        for tangent in effect_tangents
    )
    within_rows, between, column_cells = _hessian(cells, rows, columns, rest)
    row_change += (within_rows * row_tangent).sum(1) + between @ column_tangent
    column_change += jnp.tensordot(row_tangent, between) + column_cells.sum(0) * column_tangent
    return gradient, (row_change, column_change)


def _hessian(cells: Cells, rows: Array, columns: Array, rest: Tree) -> _Hessian:
    """Cells do not meet, so moving one kind of effect in all of them at once tells each apart."""
    effects = _on_grid(rows, columns)
    _, gradient_change = jax.linearize(lambda grids: _cell_gradients(cells, grids, rest), effects)

    def second_derivatives(moved: int) -> list[Array]:
        ones = [jnp.full_like(grid, kind == moved) for kind, grid in enumerate(effects)]
        return gradient_change(ones)

    *by_row_kind, by_column = (second_derivatives(kind) for kind in range(len(effects)))
    # In each list, as in `effects`, the columns' entry is the last.
    within_rows = jnp.array([[grid.sum(1) for grid in second[:-1]] for second in by_row_kind])
    between = jnp.stack([second[-1] for second in by_row_kind])
    return _Hessian(within_rows, between, by_column[-1])


def _on_grid(rows: Array, columns: Array) -> list[Array]:
    """The effects as `Cells` takes them."""
    return [*jnp.broadcast_arrays(*rows[..., None], columns)]


def _cell_gradients(cells: Cells, effects: list[Array], rest: Tree) -> list[Array]:
    """Each cell's derivative in each of its effects."""
    return jax.grad(lambda grids: cells(grids, rest).sum())(effects)
