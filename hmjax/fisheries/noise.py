"""The scatter of recruitment about its curve, as the distribution of log(R / curve)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Floats


@dataclass(frozen=True)
class Noise:
    log_density: Callable[[Array, Array], Array]
    """Of `(residual, sigma)`, with all its constants."""
    draw: Callable[[np.random.Generator, Floats], Floats]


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


ERRORS = {
    # The curve is the median of R, and sigma the standard deviation of log R.
    "lognormal": Noise(_lognormal, lambda random, sigma: sigma * random.normal(size=sigma.shape)),
    # The curve is the mean of R, and sigma its coefficient of variation.
    "gamma": Noise(_gamma, _draw_gamma),
}
