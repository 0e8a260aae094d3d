"""A mixture of Student's t distributions, which is what an average over regressions gives."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, logsumexp, stdtr, stdtrit

from hmjax.core.arrays import Floats

_NEGLIGIBLE = 1e-3
"""Components with less than this share of an even weight are dropped."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """Arrays have an entry for each component."""

    weights: Floats
    centres: Floats
    scales: Floats
    degrees: float
    """Of freedom."""

    @staticmethod
    def of(log_weights: Floats, centres: Floats, scales: Floats, degrees: float) -> "Mixture":
        """From arrays that broadcast together, whose weights need not sum to 1."""
        log_weights, centres, scales = np.broadcast_arrays(log_weights, centres, scales)
        weights = np.exp(log_weights - log_weights.max())
        kept = weights > _NEGLIGIBLE * weights.mean()
        return Mixture(weights[kept] / weights[kept].sum(), centres[kept], scales[kept], degrees)

    @property
    def mean(self) -> float:
        return float(self.weights @ self.centres)

    def cdf(self, value: float) -> float:
        return float(self.weights @ stdtr(self.degrees, (value - self.centres) / self.scales))

    def log_density(self, value: float) -> float:
        squares = ((value - self.centres) / self.scales) ** 2 / self.degrees
        each = -(self.degrees + 1) / 2 * np.log1p(squares) - np.log(self.scales)
        constant = betaln(self.degrees / 2, 0.5) + 0.5 * np.log(self.degrees)
        return float(logsumexp(each, b=self.weights) - constant)

    def quantile(self, share: float) -> float:
        """It lies between those of the components."""
        each = self.centres + self.scales * stdtrit(self.degrees, share)
        low, high = each.min() - 1e-6, each.max() + 1e-6
        return float(brentq(lambda value: self.cdf(value) - share, low, high, xtol=1e-7))
