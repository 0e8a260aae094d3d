"""The test's statistic: the evidence for one or two lasting steps, against AR(1) errors alone.

It is the log of a Bayes factor. Under both hypotheses the autocorrelation, the level, the scatter
and the curve are integrated out, and under a shift its years and sizes too. No statistic has more
power on average over such shifts. Only its rank among simulated series is used, so the two short
cuts that make it fast can cost power, but cannot make a false shift:

- The possible curves enter as a normal prior with their mean and covariance.
- A second step is tried only beside the best first one.
"""

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.finding import red_noise
from hmjax.finding.series import LASTING_YEARS, YearlySeries

PHIS = np.array([-0.5, -0.25, 0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.95])
"""These are equally likely at first."""
SIZE_SD = 3.0
"""Of a step's normal prior, in sds of the errors."""
TWO_STEPS = 0.2
"""The prior chance that a series which shifted did so twice."""
_CURVE_COMPONENTS = 3
_SERIES_AT_ONCE = 128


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
        self._apart = np.abs(places[:, None] - places) >= LASTING_YEARS

    def __call__(self, values: Floats) -> Floats:
        """(series,) statistics of (year, series) values."""
        parts = range(0, values.shape[1], _SERIES_AT_ONCE)
        return np.concatenate([self._of(values[:, k : k + _SERIES_AT_ONCE]) for k in parts])

    def _of(self, values: Floats) -> Floats:
        """Arrays here are (φ, series, place)."""
        white = red_noise.whitened(values - self._mean_curve[:, None], PHIS, self._gaps).mT
        squares = (white**2).sum(2) - ((white @ self._basis) ** 2).sum(2)
        log_no_step = self._log_weight[:, None] - self._spare / 2 * np.log(squares)

        # A step explains the share score²/precision of the sum of squares.
        scores = (white @ self._steps) / np.sqrt(squares)[..., None]
        precision = np.einsum("fkk->fk", self._precision)[:, None]
        unexplained = 1 - scores**2 / precision
        one_step = self._log_factor(unexplained, precision)
        log_one = _log_sum(one_step, 2) - np.log(len(self._apart))
        log_factor = log_one

        if self._apart.any():
            best = one_step.argmax(2)[..., None]
            shared = self._precision[np.arange(len(PHIS))[:, None], best[..., 0]]
            slope = shared / np.take_along_axis(shared, best, 2)
            allowed = self._apart[best[..., 0]]
            precision_left = np.where(allowed, precision - slope * shared, 1.0)
            scores_left = (scores - slope * np.take_along_axis(scores, best, 2)) * allowed
            squares_left = np.take_along_axis(unexplained, best, 2)
            second = self._log_factor(
                1 - scores_left**2 / (precision_left * squares_left), precision_left
            )
            pairs_a_place = self._apart.sum() / len(self._apart) / 2
            of_second = _log_sum(np.where(allowed, second, -1e3), 2) - np.log(pairs_a_place)
            log_factor = log_one + np.logaddexp(np.log1p(-TWO_STEPS), np.log(TWO_STEPS) + of_second)

        return _log_sum(log_no_step + log_factor, 0) - _log_sum(log_no_step, 0)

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


def _log_sum(logs: Floats, axis: int) -> Floats:
    """SciPy's `logsumexp` takes several times as long on arrays of this size."""
    peak = logs.max(axis, keepdims=True)
    return np.log(np.exp(logs - peak).sum(axis)) + peak.squeeze(axis)
