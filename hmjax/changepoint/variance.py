"""Heteroscedasticity: a variance that changes over a series, for the test and the forecasts.

An assessment shrinks its early recruits toward its curve, so real series often grow noisier.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from hmjax.changepoint.mixture import t_log_density
from hmjax.changepoint.series import LASTING_YEARS
from hmjax.core.arrays import Floats, Ints

_DISCOUNTS = np.array([1.0, 0.9, 0.8, 0.65])
"""A year's weight, beside that of the next nearer one. 1 is a constant variance."""
_MOST_DEGREES = 10
"""Real errors have heavier tails than a normal's, however many years there are."""
_LEAST_FACTOR = 1.0
"""An assessment shrinks its last few recruits too, so a calm end must not narrow a forecast."""
_YEARS_TO_START = 3
_LOG_SD_RATIOS = np.log([1 / 12, 1 / 6, 1 / 3.5, 1 / 2, 2, 3.5, 6, 12])


def sd_by_year(innovations: Floats) -> Floats:
    """(year,) sds, in proportion: the posterior mean over one change of variance, or none."""
    count = len(innovations)
    # A step in the level makes one innovation large, and is no change of variance.
    squares = np.minimum(innovations**2, np.sort(innovations**2)[-3]) + 1e-300
    places = np.arange(LASTING_YEARS, count - LASTING_YEARS + 1)
    changed = (np.arange(count) >= places[:, None]) * _LOG_SD_RATIOS[:, None, None]
    log_sds = np.vstack([np.zeros(count), changed.reshape(-1, count)])
    log_evidence = -log_sds.sum(1) - count / 2 * np.log(np.exp(-2 * log_sds) @ squares)
    log_evidence[0] += np.log(max(len(log_sds) - 1, 1))  # no change is as likely as all the others
    return np.exp(softmax(log_evidence) @ log_sds)


class Discounted(NamedTuple):
    """Variance estimates, one for each discount factor."""

    log_weights: Floats
    factors: Floats
    """The variance, over that of the whole series."""
    degrees: Floats
    """The degrees of freedom."""


class DiscountedVariance:
    """The local variance of a series whose innovations, in these `years`, have these `squares`.

    The variance is estimated with several discount factors, each of which weights a year by its
    distance. A factor's own weight is the one-step predictive likelihood of the innovations.
    """

    def __init__(self, years: Ints, squares: Floats) -> None:
        self._years = years
        self._squares = (squares + 1e-12) / (squares + 1e-12).mean()

        # Arrays are (discount factor, year predicted, year before it).
        since = np.arange(_YEARS_TO_START, len(years))[:, None] - np.arange(len(years))
        weights = (since > 0) * _DISCOUNTS[:, None, None] ** np.maximum(since - 1, 0)
        variance, degrees = self._estimate(weights)
        foretold = t_log_density(
            np.sqrt(self._squares[_YEARS_TO_START:]), np.sqrt(variance), degrees
        )
        self._log_weights = log_softmax(foretold.sum(1))

    def near(self, year: int) -> Discounted:
        """The variance for a year after the series, or in one of its gaps, by discount factor."""
        distances = np.abs(self._years - year)
        weights = _DISCOUNTS[:, None] ** (distances - distances.min())
        factors, degrees = self._estimate(weights)
        return Discounted(self._log_weights, np.maximum(factors, _LEAST_FACTOR), degrees)

    def _estimate(self, weights: Floats) -> tuple[Floats, Floats]:
        """The variance and its degrees of freedom, from (..., year) `weights`."""
        count = weights.sum(-1)
        return weights @ self._squares / count, np.minimum(count, _MOST_DEGREES)
