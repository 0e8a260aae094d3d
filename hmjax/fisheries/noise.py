"""The errors of recruitment about its curve, as the distribution of log(R / curve)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import digamma, gammainc, ndtr, polygamma

from hmjax import densities
from hmjax.core.arrays import Floats
from hmjax.densities.real import normal_log_density


@dataclass(frozen=True)
class Noise(ABC):
    """A family of errors, whose size is `sigma`. The *residual* is log(R / curve)."""

    @abstractmethod
    def log_density(self, residual: Array, sigma: Array) -> Array:
        """The log density of the residual log(R / curve), with all its constants."""

    @abstractmethod
    def draw(self, random: np.random.Generator, sigma: Floats) -> Floats:
        """A residual for each sigma."""

    @abstractmethod
    def distribution(self, sigma: Floats) -> Any:
        """The distribution of R / curve for each sigma, from `scipy.stats`."""

    @abstractmethod
    def cdf(self, ratio: Floats, sigma: Floats) -> Floats:
        """That of `distribution`, for the residuals, which should not wait for `scipy.stats`."""

    @abstractmethod
    def moments(self, sigma: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the residual."""


class Lognormal(Noise):
    """The curve is the median of R, and sigma the standard deviation of log R."""

    def log_density(self, residual: Array, sigma: Array) -> Array:
        return normal_log_density(residual * (1 / sigma), sigma)

    def draw(self, random: np.random.Generator, sigma: Floats) -> Floats:
        return sigma * random.normal(size=sigma.shape)

    def distribution(self, sigma: Floats) -> Any:
        from scipy import stats  # slow to import, and fitting does not need it

        return stats.lognorm(sigma)

    @np.errstate(divide="ignore")
    def cdf(self, ratio: Floats, sigma: Floats) -> Floats:
        return ndtr(np.log(np.maximum(ratio, 0)) / sigma)

    def moments(self, sigma: Floats) -> tuple[Floats, Floats]:
        return 0 * sigma, sigma


class Gamma(Noise):
    """The curve is the mean of R, and sigma its coefficient of variation."""

    def log_density(self, residual: Array, sigma: Array) -> Array:
        shape = sigma**-2
        ratio = densities.Gamma(shape, rate=shape)
        return ratio._log_density(jnp.exp(residual), residual) + residual

    def draw(self, random: np.random.Generator, sigma: Floats) -> Floats:
        """log G(k) = log G(k + 1) + log(U)/k, which cannot underflow when the shape k is small."""
        shape = sigma**-2
        one_higher = np.log(random.gamma(shape + 1) / shape)
        return one_higher - random.exponential(size=shape.shape) / shape

    def distribution(self, sigma: Floats) -> Any:
        from scipy import stats

        return stats.gamma(sigma**-2, scale=sigma**2)

    def cdf(self, ratio: Floats, sigma: Floats) -> Floats:
        return gammainc(sigma**-2, np.maximum(ratio, 0) / sigma**2)

    def moments(self, sigma: Floats) -> tuple[Floats, Floats]:
        return digamma(sigma**-2) + 2 * np.log(sigma), np.sqrt(polygamma(1, sigma**-2))


ERRORS: dict[str, Noise] = {"lognormal": Lognormal(), "gamma": Gamma()}


@dataclass(frozen=True)
class Scatter:
    """Recruitment or size about its curve, in the user's units: a `markov.emission.Predictive`.

    Its arrays broadcast to (year, regime of the year before, regime). `observed` is NaN in a gap.
    """

    steps_at_once = 2**16

    noise: Noise
    curve: Floats
    sigma: Floats
    observed: Floats

    def __getstate__(self) -> dict[str, object]:
        """Without SciPy's distribution, whose pickle another release of it might not open."""
        return {name: value for name, value in vars(self).items() if name != "_ratio"}

    def part(self, steps: slice) -> Self:
        return type(self)(self.noise, *(a[steps] for a in (self.curve, self.sigma, self.observed)))

    @cached_property
    def _ratio(self) -> Any:
        return self.noise.distribution(self.sigma)

    @property
    def place(self) -> Floats:
        return self.cdf(self.observed)

    @property
    def mean(self) -> Floats:
        return self.curve * self._ratio.mean()

    def cdf(self, value: Floats) -> Floats:
        return self.noise.cdf(value / self.curve, self.sigma)

    def quantile(self, share: float) -> Floats:
        return self.curve * self._ratio.ppf(share)

    def log_density(self, value: Floats) -> Floats:
        return self._ratio.logpdf(value / self.curve) - np.log(self.curve)

    def standardised(self, value: Floats) -> Floats:
        mean, deviation = self.noise.moments(self.sigma)
        return (np.log(value / self.curve) - mean) / deviation
