"""The scatter of recruitment about its curve, as the distribution of log(R / curve)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import digamma, polygamma

from hmjax.core.arrays import Floats


@dataclass(frozen=True)
class Noise:
    log_density: Callable[[Array, Array], Array]
    """Of `(residual, sigma)`, with all its constants."""
    draw: Callable[[np.random.Generator, Floats], Floats]
    distribution: Callable[[Floats], Any]
    """Of R / curve for each sigma, from SciPy."""
    moments: Callable[[Floats], tuple[Floats, Floats]]
    """The mean and standard deviation of the residual."""


def _lognormal(residual: Array, sigma: Array) -> Array:
    return -0.5 * (residual * (1 / sigma)) ** 2 - (jnp.log(sigma) + 0.5 * np.log(2 * np.pi))


def _gamma(residual: Array, sigma: Array) -> Array:
    shape = sigma**-2
    constant = shape * (jnp.log(shape) - 1) - lax.lgamma(shape)
    return constant + shape * (1 + residual - jnp.exp(residual))


def _draw_gamma(random: np.random.Generator, sigma: Floats) -> Floats:
    """log G(k) = log G(k + 1) + log(U)/k, which cannot underflow when the shape k is small."""
    shape = sigma**-2
    return np.log(random.gamma(shape + 1) / shape) - random.exponential(size=shape.shape) / shape


def _stats() -> Any:
    from scipy import stats  # slow to import, and fitting does not need it

    return stats


ERRORS = {
    # The curve is the median of R, and sigma the standard deviation of log R.
    "lognormal": Noise(
        _lognormal,
        lambda random, sigma: sigma * random.normal(size=sigma.shape),
        lambda sigma: _stats().lognorm(sigma),
        lambda sigma: (0 * sigma, sigma),
    ),
    # The curve is the mean of R, and sigma its coefficient of variation.
    "gamma": Noise(
        _gamma,
        _draw_gamma,
        lambda sigma: _stats().gamma(sigma**-2, scale=sigma**2),
        lambda sigma: (digamma(sigma**-2) + 2 * np.log(sigma), np.sqrt(polygamma(1, sigma**-2))),
    ),
}


@dataclass(frozen=True)
class Scatter:
    """Recruitment about `curve`, in the user's units: a `markov.emission.Predictive`."""

    noise: Noise
    curve: Floats
    sigma: Floats
    observed: Floats

    def last(self, years: int) -> Self:
        return type(self)(
            self.noise, *(a[-years:] for a in (self.curve, self.sigma, self.observed))
        )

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
        return self._ratio.cdf(value / self.curve)

    def quantile(self, share: float) -> Floats:
        return self.curve * self._ratio.ppf(share)

    def log_density(self, value: Floats) -> Floats:
        return self._ratio.logpdf(value / self.curve) - np.log(self.curve)

    def standardised(self, value: Floats) -> Floats:
        mean, deviation = self.noise.moments(self.sigma)
        return (np.log(value / self.curve) - mean) / deviation
