"""Stacks of dense matrices, shaped (..., row, column, chain, lane).

Small ones are written out element by element, which a CPU vectorises over the last two axes. Large
ones go to BLAS and LAPACK.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALL = 6


def transposed(a: Array) -> Array:
    return jnp.swapaxes(a, -4, -3)


def times(a: Array, b: Array) -> Array:
    inner = a.shape[-3]
    if inner > SMALL:
        return jnp.einsum("...ikcl,...kjcl->...ijcl", a, b)
    terms = (a[..., k : k + 1, :, :] * b[..., k : k + 1, :, :, :] for k in range(inner))
    return sum(terms, start=next(terms))


def diagonal(a: Array) -> Array:
    """(..., row, chain, lane)."""
    size = a.shape[-3]
    return a.reshape(*a.shape[:-4], size * size, *a.shape[-2:])[..., :: size + 1, :, :]


def plus_diagonal(a: Array, values: Array) -> Array:
    place = jnp.arange(a.shape[-3])
    return jnp.where((place[:, None] == place)[..., None, None], a + values[..., None, :, :], a)


def inverse_root(a: Array) -> Array:
    """The inverse of one stack's Cholesky factors. Not finite unless positive definite."""
    size = len(a)
    if size > SMALL:
        root = lax.linalg.cholesky(a.transpose(2, 3, 0, 1), symmetrize_input=False)
        unit = jnp.broadcast_to(jnp.eye(size), root.shape)
        inverse = lax.linalg.triangular_solve(root, unit, left_side=True, lower=True)
        return inverse.transpose(2, 3, 0, 1)
    rows, rest = [], jnp.asarray(np.eye(size)[..., None, None])
    for _ in range(size):
        scale = 1 / jnp.sqrt(a[0, 0])
        rows.append(rest[0] * scale)
        column = a[1:, :1] * scale
        a, rest = a[1:, 1:] - column * transposed(column), rest[1:] - column * rows[-1]
    return jnp.stack(rows)
