"""A mixture of Student's t distributions, which is what an average over regressions gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, logsumexp, stdtr, stdtrit

from hmjax.core.arrays import Floats

_NEGLIGIBLE = 1e-3
"""Components with less than this share of an even weight are dropped."""
_FEW = 400


def t_log_density(deviations: Floats, scales: Floats, degrees: Floats) -> Floats:
    """The log density of Student's t about 0. SciPy's own is slow to import."""
    kernel = -(degrees + 1) / 2 * np.log1p((deviations / scales) ** 2 / degrees)
    return kernel - np.log(scales * np.sqrt(degrees)) - betaln(degrees / 2, 0.5)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of Student's t distributions. Each array has an entry for each component."""

    weights: Floats
    centres: Floats
    scales: Floats
    degrees: Floats
    """Of freedom."""

    @staticmethod
    def of(log_weights: Floats, centres: Floats, scales: Floats, degrees: ArrayLike) -> "Mixture":
        """From arrays that broadcast together, whose weights need not sum to 1."""
        log_weights, *others = np.broadcast_arrays(log_weights, centres, scales, degrees)
        weights = np.exp(log_weights - log_weights.max())
        kept = weights > _NEGLIGIBLE * weights.mean()
        return Mixture(weights[kept] / weights[kept].sum(), *(array[kept] for array in others))

    @property
    def mean(self) -> float:
        return float(self.weights @ self.centres)

    @property
    def variance(self) -> float:
        """Every component must have over 2 degrees of freedom."""
        each = self.scales**2 * self.degrees / (self.degrees - 2)
        return float(self.weights @ (each + (self.centres - self.mean) ** 2))

    def cdf(self, value: float) -> float:
        return float(self.weights @ stdtr(self.degrees, (value - self.centres) / self.scales))

    def log_density(self, value: float) -> float:
        each = t_log_density(value - self.centres, self.scales, self.degrees)
        return float(logsumexp(each, b=self.weights))

    def quantile(self, share: float) -> float:
        """The value that `share` of the distribution lies under."""
        if len(self.weights) > _FEW:  # one step of Newton's method, from a close start
            near = self._thinned().quantile(share)
            return near - (self.cdf(near) - share) / float(np.exp(self.log_density(near)))
        from scipy.optimize import brentq  # slow to import, and the test does not need it

        each = self.centres + self.scales * stdtrit(self.degrees, share)
        low, high = each.min() - 1e-6, each.max() + 1e-6
        return float(brentq(lambda value: self.cdf(value) - share, low, high, xtol=1e-7))

    def _thinned(self) -> "Mixture":
        """`_FEW` components of equal weight, evenly spread among these."""
        order = np.argsort(self.centres, kind="stable")  # or ties go by the processor
        kept = order[
            np.searchsorted(np.cumsum(self.weights[order]), (np.arange(_FEW) + 0.5) / _FEW)
        ]
        weights = np.full(_FEW, 1 / _FEW)
        return Mixture(weights, self.centres[kept], self.scales[kept], self.degrees[kept])
