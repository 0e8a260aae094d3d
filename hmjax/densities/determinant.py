"""The log determinant of a sparse precision matrix, as a function that JAX can differentiate.

A small matrix, or any on an accelerator, is factored as a dense one. A large one is factored on
the host. Its gradient is then the inverse at its entries, and its second derivative is a central
difference of that.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from hmjax.core.arrays import Floats
from hmjax.core.backend.options import is_for_accelerator
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.factor import SparseFactor, factorise
from hmjax.core.sparse.matrix import Sparse

_MOST_ROWS_IF_DENSE = 150
_STEP = 1e-4
"""Of the difference, as the largest change in the inverse's diagonal, relative to itself."""


def log_determinant(matrix: Sparse) -> Array:
    """The log determinant of the matrix's symmetric part. NaN unless that is positive definite."""
    if matrix.shape[0] <= _MOST_ROWS_IF_DENSE or is_for_accelerator():
        return 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix.toarray()))).sum()
    return _log_determinant(matrix.pattern.analysis, entries_of(matrix))


def entries_of(matrix: Sparse) -> Array:
    """The entries of the matrix's symmetric part, as its pattern's `analysis` takes them."""
    rows, columns = matrix.pattern.analysis.rows, matrix.pattern.analysis.columns
    return (matrix.at(rows, columns) + matrix.at(columns, rows)) / 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_determinant(analysis: Analysis, entries: Array) -> Array:
    return _on_host(partial(_value, analysis), (), entries)


@_log_determinant.defjvp
def _jvp(analysis: Analysis, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (entries,), (change,) = primals, tangents
    return _log_determinant(analysis, entries), (_gradient(analysis, entries) * change).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(analysis: Analysis, entries: Array) -> Array:
    return _on_host(partial(_gradient_at, analysis), entries.shape, entries)


@_gradient.defjvp
def _gradient_jvp(
    analysis: Analysis, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (entries,), (change,) = primals, tangents
    moved = _on_host(partial(_change_of_gradient, analysis), entries.shape, entries, change)
    return _gradient(analysis, entries), moved


def _on_host(function: Callable[..., Any], shape: tuple[int, ...], *arrays: Array) -> Array:
    """Call a NumPy function from a compiled program, for a result of this `shape`.

    `pure_callback` would call JAX from one of XLA's threads, which can deadlock.
    """

    def write(context: object, result: Any, *given: Any) -> None:
        np.asarray(result)[...] = function(*map(np.asarray, given))

    result = jax.ShapeDtypeStruct(shape, float)
    return buffer_callback(write, result, vmap_method="sequential")(*arrays)


@lru_cache(maxsize=4)
def _factor_of(analysis: Analysis, entries: bytes) -> SparseFactor | None:
    """The factor, which is cached since a search for the mode asks for one matrix many times."""
    return factorise(analysis, np.frombuffer(entries))


def _value(analysis: Analysis, entries: Floats) -> float:
    factor = _factor_of(analysis, entries.tobytes())
    return np.nan if factor is None else factor.log_determinant


def _gradient_at(analysis: Analysis, entries: Floats) -> Floats:
    """The log determinant's gradient in the entries. One off the diagonal stands for two."""
    if (factor := _factor_of(analysis, entries.tobytes())) is None:
        return np.full(len(entries), np.nan)
    return np.where(analysis.rows == analysis.columns, 1, 2) * factor.selected_inverse()


@np.errstate(all="ignore")
def _change_of_gradient(analysis: Analysis, entries: Floats, change: Floats) -> Floats:
    """That gradient's derivative along `change`, by a central difference."""
    if not change.any():
        return 0 * change
    # A step that no eigenvalue can feel is tried first, and tells how long the real one may be.
    variance = _gradient_at(analysis, entries)[analysis.diagonal]
    sizes = np.abs(change) * np.sqrt(variance[analysis.rows] * variance[analysis.columns])
    step = _STEP / (2 * sizes.sum())
    moved = _gradient_at(analysis, entries + step * change)[analysis.diagonal]
    step *= np.clip(_STEP / np.abs(moved / variance - 1).max(), 1, 1e9)
    ahead, behind = (_gradient_at(analysis, entries + sign * step * change) for sign in (1, -1))
    return (ahead - behind) / (2 * step)
