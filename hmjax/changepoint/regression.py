"""The regression of a series on its covariates and on steps, under every curve and every φ.

With flat priors on the coefficients and on log σ, and a normal prior on a step's size in units of
σ, each has its evidence in closed form, and Student's t for the size.
"""

from typing import NamedTuple

import numpy as np

from hmjax.changepoint import red_noise
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Floats, Ints

PHIS = np.concatenate([np.arange(-0.75, 0.8, 0.1), [0.83, 0.89, 0.94, 0.98]])
LOG_PRIOR = np.log(np.gradient(PHIS))
"""φ is uniform over this range."""

_LEAST_VARIANCE = 1e-6
"""Of an innovation. It keeps a series that lies on an exact curve from infinite evidence."""


class Change(NamedTuple):
    """What adding each of some columns does, as (φ, curve, column) arrays."""

    log_evidence: Floats
    size: Floats
    """The posterior mean of its coefficient."""
    squares: Floats
    """The sum of squares that is left."""
    precision: Floats
    """Of its coefficient, in units of 1/σ²."""


class AR1Regression:
    """`series` with no step, for each of `phis`, whose log prior weights are `log_prior`."""

    def __init__(self, series: YearlySeries, phis: Floats, log_prior: Floats) -> None:
        self.series, self.phis = series, phis
        self.spare = len(series) - series.design.shape[1]
        """The degrees of freedom."""
        self._basis, self._triangle = np.linalg.qr(self._whitened(series.design))
        white = self._whitened((series.values - series.curves).T)
        self._explained = self._basis.mT @ white
        self.residuals = white - self._basis @ self._explained
        """(φ, year, curve)."""
        floor = _LEAST_VARIANCE / (1 - phis[:, None] ** 2)
        self.squares = np.einsum("fyc,fyc->fc", self.residuals, self.residuals) + floor
        """(φ, curve)."""
        log_volume = np.log(np.abs(np.einsum("fii->fi", self._triangle))).sum(1)
        self._log_weight = log_prior + red_noise.log_jacobian(phis, series.gaps) - log_volume

    @property
    def log_evidence(self) -> Floats:
        """(φ, curve), with no step. Like all here, it lacks a constant that is common to all."""
        return self._log_weight[:, None] - self.spare / 2 * np.log(self.squares)

    @property
    def log_likelihood(self) -> Floats:
        """(φ, curve), with no step, at the best coefficients and σ, and with all its constants."""
        count = len(self.series)
        fit = -count / 2 * (np.log(2 * np.pi * self.squares / count) + 1)
        return red_noise.log_jacobian(self.phis, self.series.gaps)[:, None] + fit

    def unexplained(self, columns: Floats) -> Floats:
        """(φ, year, column): (year, column) values, whitened, less their fit by the design."""
        white = self._whitened(columns)
        return white - self._basis @ (self._basis.mT @ white)

    @property
    def own_coefficients(self) -> Floats:
        """(φ, design column, curve): the fit to the series itself."""
        return np.linalg.inv(self._triangle) @ self._explained

    def coefficients(self, columns: Floats) -> Floats:
        """(φ, design column, column): that fit."""
        return np.linalg.solve(self._triangle, self._basis.mT @ self._whitened(columns))

    def coefficient_errors(self, places: Ints, scores: Floats) -> Floats:
        """(draw, design column) errors over σ, from standard normal ones, under each one's φ."""
        return np.linalg.solve(self._triangle[places], scores[..., None])[..., 0]

    def leverage(self, rows: Floats) -> Floats:
        """(φ, row): the variance over σ² of the fit at (φ, row, design column) new rows."""
        return (np.linalg.solve(self._triangle.mT, rows.mT) ** 2).sum(1)

    def with_each(self, columns: Floats, size_sd: Floats | float) -> Change:
        """Each of (year, column) `columns` in turn. `size_sd` is in units of σ, by φ or for all."""
        prior_variance = np.broadcast_to(size_sd, self.phis.shape)[:, None, None] ** 2
        added = self.unexplained(columns)
        precision = (added**2).sum(1)[:, None] + 1 / prior_variance
        scores = self.residuals.mT @ added
        squares = self.squares[..., None] - scores**2 / precision
        log_evidence = self._evidence(squares, prior_variance * precision)
        return Change(log_evidence, scores / precision, squares, precision)

    def with_pairs(
        self, columns: Floats, first: Ints, second: Ints, size_sd: float
    ) -> tuple[Change, Change]:
        """Columns `first` and `second` together, a pair at a time. Gives each one's `Change`."""
        added = self.unexplained(columns)
        gram = added.mT @ added + np.eye(columns.shape[1]) / size_sd**2
        a, b, c = (
            gram[:, None, i, j] for i, j in [(first, first), (first, second), (second, second)]
        )
        determinant = a * c - b**2
        scores = self.residuals.mT @ added
        first_score, second_score = scores[..., first], scores[..., second]
        first_size = (c * first_score - b * second_score) / determinant
        second_size = (a * second_score - b * first_score) / determinant
        squares = self.squares[..., None] - first_size * first_score - second_size * second_score
        log_evidence = self._evidence(squares, size_sd**4 * determinant)
        return (
            Change(log_evidence, first_size, squares, determinant / c),
            Change(log_evidence, second_size, squares, determinant / a),
        )

    def _evidence(self, squares: Floats, shrinkage: Floats) -> Floats:
        """`shrinkage` is the prior's variance over the posterior's."""
        fit = -self.spare / 2 * np.log(squares)
        return self._log_weight[:, None, None] + fit - 0.5 * np.log(shrinkage)

    def _whitened(self, columns: Floats) -> Floats:
        return red_noise.whitened(columns, self.phis, self.series.gaps)
