"""Reading a table between its rows by a cubic B-spline, in loops that a CPU runs quickly.

Written as a gather, XLA would work the whole table out again for each point that reads it. The
gradient would be a scatter, and a program that has one is not fused.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmjax.core.arrays import Tree
from hmjax.core.backend.options import is_for_accelerator

_TAPS = 4


def coefficients(values: Array) -> Array:
    """From values on a last axis of even nodes, less one node at each end.

    With these the spline's error falls as the fourth power of the nodes' spacing.
    """
    return (8 * values[..., 1:-1] - values[..., :-2] - values[..., 2:]) / 6


def _taps(place: Array, rows: int) -> tuple[Array, Array]:
    """The first of the four rows around each place, and their (point, 4) weights."""
    below = jnp.clip(jnp.floor(lax.stop_gradient(place)), 1, rows - 3)
    t = place - below
    rest = 1 - t
    weights = [rest**3, 4 - t * t * (6 - 3 * t), 4 - rest * rest * (6 - 3 * rest), t**3]
    return jnp.nan_to_num(below).astype(jnp.int32) - 1, jnp.stack(weights, 1) / 6


def _rows_from(table: Array, first: Array) -> Array:
    return lax.dynamic_slice_in_dim(table, first, _TAPS, allow_negative_indices=False)


def _weighted(table: Array, first: Array, weights: Array, accelerator: bool) -> Array:
    """(point, column): each point's weighted sum of the four rows of `table` from its `first`."""

    def one(point: Tree) -> Array:
        rows = _rows_from(table, point[0])
        return sum((point[1][k] * rows[k] for k in range(1, _TAPS)), point[1][0] * rows[0])

    if accelerator:
        return jax.vmap(one)((first, weights))
    return lax.map(one, (first, weights))


def spline(table: Array, place: Array) -> Array:
    """(point, column), from (row, column) coefficients. `place` counts rows, from 1 to rows − 2."""
    return _weighted(table, *_taps(place, len(table)), is_for_accelerator())


def spline_for_gradient(table: Array, place: Array) -> Array:
    """`spline`, with a gradient that needs no scatter. Use it where a gradient is taken first."""
    return _with_own_gradient(is_for_accelerator(), table, place)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_own_gradient(accelerator: bool, table: Array, place: Array) -> Array:
    return _weighted(table, *_taps(place, len(table)), accelerator)


def _forward(accelerator: bool, table: Array, place: Array) -> tuple[Array, Tree]:
    return _weighted(table, *_taps(place, len(table)), accelerator), (table, place)


def _backward(accelerator: bool, given: Tree, pulled: Array) -> tuple[Array, Array]:
    """From the gradient `pulled` in the spline's values, to those in the table and the places."""
    table, place = given
    first, _ = _taps(place, len(table))
    weights, slopes = jax.jvp(lambda at: _taps(at, len(table))[1], (place,), (1 + 0 * place,))

    def add(total: Array, point: Tree) -> tuple[Array, None]:
        start, weight, own = point
        rows = _rows_from(total, start) + weight[:, None] * own
        return lax.dynamic_update_slice_in_dim(
            total, rows, start, 0, allow_negative_indices=False
        ), None

    of_table, _ = lax.scan(add, jnp.zeros(table.shape), (first, weights, pulled))
    return of_table, (_weighted(table, first, slopes, accelerator) * pulled).sum(1)


_with_own_gradient.defvjp(_forward, _backward)
