"""The test's statistic: the evidence for one or two lasting steps, against AR(1) errors alone.

It is the log of a Bayes factor. Under both hypotheses the autocorrelation, the level, the variance
and the curve are integrated out, and under a shift its years and sizes too. Both allow for a shock:
one outlying innovation, which fades as other errors do. Without that, a huge year class passes for
a step.

Only the statistic's rank among simulated series is used, so the short cuts that make it fast can
cost power, but cannot make a false shift:

- The possible curves enter as a normal prior with their mean and covariance.
- A second step, or a shock, is tried only beside the best first step.
"""

import numpy as np

from hmjax.changepoint import red_noise
from hmjax.changepoint.series import LASTING_YEARS, YearlySeries
from hmjax.core.arrays import Floats, Ints

PHIS = np.array([-0.5, -0.25, 0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.95])
"""With no shift, these are equally likely at first."""
PHI_WEIGHTS_WITH_SHIFT = np.array([0.5, 0.8, 1, 1, 1, 1, 0.7, 0.4, 0.2, 0.1])
"""A step among errors that themselves wander for decades is hardly a lasting level."""
SIZE_SD = 3.0
"""Of a step's normal prior, in sds of the errors."""
TWO_STEPS = 0.2
"""The prior probability that a series which shifted did so twice."""
SHOCK = 0.1
"""The prior probability that a series has one."""
SHOCK_SD = 10.0
"""In sds of the innovations."""
_CURVE_COMPONENTS = 3
_SERIES_AT_ONCE = 128
_EACH_PHI = np.arange(len(PHIS))[:, None]


class ShiftStatistic:
    """The statistic for any values in the years of `series`, with its curves and covariates.

    `error_sd` is roughly that of the values about their curve. It weighs the curves' prior.
    """

    def __init__(self, series: YearlySeries, error_sd: float) -> None:
        self._mean_curve = series.curves.mean(0)
        self._gaps = series.gaps
        self._spare = len(series) - series.design.shape[1]

        # A coefficient with a standard normal prior is a regression with one more row.
        bends = _principal_bends(series.curves) / error_sd
        columns = np.hstack([series.design, bends])
        prior_rows = np.eye(columns.shape[1])[series.design.shape[1] :]
        white = red_noise.whitened(columns, PHIS, self._gaps)
        with_prior = np.concatenate([white, np.tile(prior_rows, (len(PHIS), 1, 1))], axis=1)
        basis, triangle = np.linalg.qr(with_prior)
        self._basis = basis[:, : len(series)]
        log_volume = np.log(np.abs(np.einsum("fii->fi", triangle))).sum(1)
        self._log_weight = red_noise.log_jacobian(PHIS, self._gaps) - log_volume

        places = series.step_places
        steps = red_noise.whitened(series.steps(places), PHIS, self._gaps)
        self._steps = steps - self._basis @ (self._basis.mT @ steps)
        self._precision = steps.mT @ self._steps + np.eye(len(places)) / SIZE_SD**2
        self._step_precision = np.einsum("fkk->fk", self._precision)[:, None]
        self._shock_precision = 1 - (self._basis**2).sum(2)[:, None] + 1 / SHOCK_SD**2
        self._apart = np.abs(places[:, None] - places) >= LASTING_YEARS

    def __call__(self, values: Floats) -> Floats:
        """(series,) statistics of (year, series) values."""
        parts = range(0, values.shape[1], _SERIES_AT_ONCE)
        return np.concatenate([self._of(values[:, k : k + _SERIES_AT_ONCE]) for k in parts])

    def _of(self, values: Floats) -> Floats:
        """Arrays from here on are (φ, series, place), or have years in place of places."""
        white = red_noise.whitened(values - self._mean_curve[:, None], PHIS, self._gaps).mT
        residuals = white - (white @ self._basis) @ self._basis.mT
        squares = (white * residuals).sum(2)
        log_no_step = self._log_weight[:, None] - self._spare / 2 * np.log(squares)
        residuals /= np.sqrt(squares)[..., None]

        # A step explains the share score²/precision of the sum of squares.
        scores = (white @ self._steps) / np.sqrt(squares)[..., None]
        one_step = self._log_factor(1 - scores**2 / self._step_precision, self._step_precision)
        best = one_step.argmax(2)
        score = np.take_along_axis(scores, best[..., None], 2)
        size = score / self._step_precision[_EACH_PHI, 0, best][..., None]
        squares_left = np.maximum(1 - score * size, 1e-15)
        residuals_left = residuals - size * self._steps.mT[_EACH_PHI, best]

        log_shift = (
            np.log(PHI_WEIGHTS_WITH_SHIFT)[:, None]
            + _log_mean(one_step, 2)
            + self._log_second_step(scores, best, squares_left)
            + self._log_shock(residuals_left / np.sqrt(squares_left))
        )
        log_none = self._log_shock(residuals)
        return _log_mean(log_no_step + log_shift, 0) - _log_mean(log_no_step + log_none, 0)

    def _log_second_step(self, scores: Floats, best: Ints, squares_left: Floats) -> Floats:
        """What the possibility of a second step adds to the `best` first one."""
        if not self._apart.any():
            return np.zeros(best.shape)
        shared, allowed = self._precision[_EACH_PHI, best], self._apart[best]
        slope = shared / np.take_along_axis(shared, best[..., None], 2)
        precision = np.where(allowed, self._step_precision - slope * shared, 1.0)
        scores = (scores - slope * np.take_along_axis(scores, best[..., None], 2)) * allowed
        second = self._log_factor(1 - scores**2 / (precision * squares_left), precision)
        of_second = _log_mean(np.where(allowed, second, -1e3), 2) - np.log(self._apart.mean() / 2)
        return np.logaddexp(np.log1p(-TWO_STEPS), np.log(TWO_STEPS) + of_second)

    def _log_shock(self, residuals: Floats) -> Floats:
        """What a possible shock adds, in the likeliest year. `residuals` have length 1."""
        explained = (residuals**2 / self._shock_precision).max(2)
        fit = -self._spare / 2 * np.log(np.maximum(1 - explained, 1e-15))
        return np.logaddexp(np.log1p(-SHOCK), np.log(SHOCK / SHOCK_SD / residuals.shape[2]) + fit)

    def _log_factor(self, unexplained: Floats, precision: Floats) -> Floats:
        """The log Bayes factor of a step that leaves this share of the sum of squares."""
        fit = -self._spare / 2 * np.log(np.maximum(unexplained, 1e-15))
        return fit - 0.5 * np.log(SIZE_SD**2 * precision)


def _principal_bends(curves: Floats) -> Floats:
    """(year, component): the main ways in which the curves differ, each one sd of them long."""
    deviations = curves - curves.mean(0)
    deviations = deviations - deviations.mean(1, keepdims=True)
    _, lengths, directions = np.linalg.svd(deviations / np.sqrt(len(curves)), full_matrices=False)
    return (lengths[:, None] * directions)[:_CURVE_COMPONENTS].T


def _log_mean(logs: Floats, axis: int) -> Floats:
    """The log of the mean of their exponentials. SciPy's `logsumexp` is several times slower."""
    peak = logs.max(axis, keepdims=True)
    return np.log(np.exp(logs - peak).mean(axis)) + peak.squeeze(axis)
