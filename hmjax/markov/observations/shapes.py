"""Parameters whose range is not a box: covariance matrices and angles.

A covariance is L diag(s²) Lᵀ, where L is lower triangular with ones on its diagonal. So `s` holds
each variable's standard deviation given those before it, and the rest of L are *slopes*.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hmjax.core.arrays import Floats, Named, Numbers, module_of
from hmjax.core.parameters import declaring
from hmjax.core.parameters.declaring import Parameter, free, positive
from hmjax.errors import InputError

SDS, SLOPES = " (sds)", " (slopes)"
"""The endings of a covariance's two working parameters."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """Build one with `covariance`."""

    start: Floats

    def working(self, name: str) -> dict[str, Parameter]:
        """What is estimated in its place."""
        sds, slopes = factored(self.start)
        return {name + SDS: positive(sds), name + SLOPES: free(slopes)}

    def as_parameter(self) -> Parameter:
        """What `hmjax.fit` takes in its place."""
        return declaring.covariance(self.start)


@dataclass(frozen=True, eq=False)
class Angle:
    """Build one with `angle`."""

    start: Floats

    def working(self, name: str) -> dict[str, Parameter]:
        """What is estimated in its place."""
        return {name: free(self.start)}


def covariance(start: ArrayLike) -> Covariance:
    """Declare a covariance matrix, as a parameter of your own density for `Regimes`.

    The density gets a matrix that stays symmetric and positive definite.

    Args:
        start: The matrix to start from, which must be such a one, with two rows or more.

    Example:
        One regime has two means, two variances and a covariance.

        >>> import numpy as np
        >>> from jax.scipy.stats import multivariate_normal
        >>> import hmjax
        >>> def density(p, y):
        ...     return multivariate_normal.logpdf(y, p["mean"], p["spread"])
        >>> parameters = {"mean": np.zeros(2), "spread": hmjax.observations.covariance(np.eye(2))}
        >>> hmjax.Regimes(density, parameters, regimes=1).n_parameters
        5
    """
    matrix = free(start).start
    is_square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] > 1
    if not is_square or declaring.matrix_problem(matrix, is_correlation=False):
        raise InputError(
            "A covariance must start at a symmetric, positive definite matrix of two rows or "
            f"more; got {start!r}."
        )
    return Covariance(matrix)


def angle(start: ArrayLike) -> Angle:
    """Declare an angle, as a parameter of your own density for `Regimes`.

    It has no bounds, and the density and the estimates get it wrapped to lie from −π to π.

    Args:
        start: The radians to start from, as a number or an array.

    Example:
        Two regimes have two parameters each, and the chain three.

        >>> import hmjax
        >>> def density(p, y):
        ...     return hmjax.densities.WrappedCauchy(p["mean"], p["rho"]).logpdf(y)
        >>> parameters = {"rho": hmjax.bounded(0.5, 0, 0.99), "mean": hmjax.observations.angle(0.0)}
        >>> hmjax.Regimes(density, parameters).n_parameters
        7
    """
    return Angle(free(start).start)


def wrapped(radians: Numbers) -> Numbers:
    """Angles wrapped to the range from −π to π."""
    return radians - 2 * np.pi * module_of(radians).round(radians / (2 * np.pi))


def factored(matrices: Floats) -> tuple[Floats, Floats]:
    """(..., row, column) covariances as (..., row) `s`, and (..., slope) with L by rows."""
    cholesky = np.linalg.cholesky(matrices)
    sds = np.einsum("...ii->...i", cholesky)
    rows, columns = np.tril_indices(sds.shape[-1], -1)
    return sds, cholesky[..., rows, columns] / sds[..., columns]


def slopes_of_row(slopes: Numbers, row: int) -> Numbers:
    """(column, ...): the entries of L to the left of the diagonal, from (slope, ...)."""
    return slopes[row * (row - 1) // 2 : row * (row + 1) // 2]


def composed(sds: Numbers, slopes: Numbers) -> Numbers:
    """The (row, column, ...) covariance, from (row, ...) and (slope, ...) arrays."""
    xp, ones = module_of(sds, slopes), 1 + 0 * sds
    rows = [[slopes_of_row(slopes, k), ones[:1], 0 * ones[k + 1 :]] for k in range(len(sds))]
    cholesky = xp.stack([xp.concatenate(row) for row in rows]) * sds
    return (cholesky[:, None] * cholesky).sum(2)


def natural_of(name: str, kind: type, p: Named) -> Numbers:
    """A user's parameter, from the working ones."""
    if kind is Covariance:
        return composed(p[name + SDS], p[name + SLOPES])
    return wrapped(p[name]) if kind is Angle else p[name]
