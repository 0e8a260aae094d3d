"""The distribution of each row's response, given its linear predictors."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, ndtri

from hmjax.core.arrays import Floats
from hmjax.regression.families import Family
from hmjax.regression.likelihood import DISPERSION, MEAN, ZERO


class Response:
    """A family's distribution with any extra zeros, in NumPy."""

    def __init__(self, family: Family, eta: Mapping[str, Floats], trials: Floats) -> None:
        mean, dispersion = family.link.inverse(eta[MEAN]), np.exp(eta.get(DISPERSION, 0.0))
        self._own = family.distribution(mean, dispersion, trials)
        self._zero = expit(eta[ZERO]) if ZERO in eta else np.zeros(len(mean))
        self._is_discrete, self._own_mean = family.support.is_discrete, mean * trials

    @property
    def mean(self) -> Floats:
        """(row,) expected values."""
        return (1 - self._zero) * self._own_mean

    @property
    @np.errstate(all="ignore")
    def variance(self) -> Floats:
        """(row,) variances."""
        return (1 - self._zero) * (self._own.var() + self._zero * self._own_mean**2)

    def sample(self, generator: np.random.Generator) -> Floats:
        """One draw for each row."""
        draws = self._own.rvs(len(self._zero), generator)
        return np.where(generator.random(len(draws)) < self._zero, 0, draws)

    def normal_scores(self, y: Floats, generator: np.random.Generator) -> Floats:
        """Quantile residuals, each drawn within the probability of its own value."""
        own, zero, share = self._own, self._zero, generator.random(len(y))
        mass = (1 - zero) * (own.pmf(y) if self._is_discrete else 0.0) + zero * (y == 0)
        below = (1 - zero) * own.cdf(y - self._is_discrete) + zero * (y > 0) + share * mass
        above = (1 - zero) * own.sf(y) + (1 - share) * mass
        return np.where(below < above, ndtri(below), -ndtri(above))
