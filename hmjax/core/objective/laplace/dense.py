"""Linear algebra on stacks of dense matrices, shaped (..., row, column, chain, lane).

Small ones are written out element by element, which a CPU vectorises over the last two axes. Large
ones go to BLAS and LAPACK.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALL = 6
"""The most rows of a matrix that is written out element by element."""

_ROW, _COLUMN = -4, -3


def transposed(a: Array) -> Array:
    """Each matrix's transpose."""
    return jnp.swapaxes(a, _ROW, _COLUMN)


def matmul(a: Array, b: Array) -> Array:
    """Each matrix of `a` times its counterpart in `b`."""
    inner = a.shape[_COLUMN]
    if inner > SMALL:
        return jnp.einsum("...ikcl,...kjcl->...ijcl", a, b)
    outer_products = (a[..., k : k + 1, :, :] * b[..., k : k + 1, :, :, :] for k in range(inner))
    return sum(outer_products, start=next(outer_products))


def diagonal(a: Array) -> Array:
    """Each square matrix's diagonal, as (..., row, chain, lane)."""
    *leading, size, _, chains, lanes = a.shape
    entries = a.reshape(*leading, size * size, chains, lanes)
    return entries[..., :: size + 1, :, :]


def plus_diagonal(a: Array, values: Array) -> Array:
    """Each square matrix, with (..., row, chain, lane) `values` added to its diagonal."""
    place = jnp.arange(a.shape[_COLUMN])
    on_diagonal = (place[:, None] == place)[..., None, None]
    return jnp.where(on_diagonal, a + values[..., None, :, :], a)


def inverse_cholesky(a: Array) -> Array:
    """L⁻¹, where L is lower triangular and L Lᵀ = `a`, for a stack with no leading axes.

    It is not finite unless the matrix is positive definite.
    """
    return _inverse_cholesky_by_lapack(a) if len(a) > SMALL else _inverse_cholesky_unrolled(a)


def _inverse_cholesky_by_lapack(a: Array) -> Array:
    swap_pairs = (2, 3, 0, 1)  # LAPACK wants the rows and columns last
    factor = lax.linalg.cholesky(a.transpose(swap_pairs), symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(len(a)), factor.shape)
    inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return inverse.transpose(swap_pairs)


def _inverse_cholesky_unrolled(a: Array) -> Array:
    """Eliminate one column at a time. The same steps, done to the identity, turn it into L⁻¹."""
    schur_complement = a
    finished_rows, pending_rows = [], jnp.asarray(np.eye(len(a))[..., None, None])
    for _ in range(len(a)):
        scale = 1 / jnp.sqrt(schur_complement[0, 0])
        row = pending_rows[0] * scale
        column = schur_complement[1:, :1] * scale
        schur_complement = schur_complement[1:, 1:] - column * transposed(column)
        pending_rows = pending_rows[1:] - column * row
        finished_rows.append(row)
    return jnp.stack(finished_rows)
