"""Any distribution, with extra zeros."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Numbers
from hmjax.densities.counts import Counts
from hmjax.densities.generators import Generator, Shape, where_valid
from hmjax.densities.tails import Tails, log_sum

_LARGEST_LOG = 700.0


@dataclass(frozen=True, eq=False)
class ZeroInflated(Counts):
    """Another density with extra zeros. `ZeroInflated(Poisson(mean), zero)` is TMB's `dzipois`.

    Attributes:
        density: The density of a value that is no extra zero, which may be 0 as well. It is one of
            this module's distributions of single values.
        zero: The probability of an extra zero, from 0 to 1.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import Poisson, ZeroInflated
        >>> counts = ZeroInflated(Poisson(mean=3.0), zero=0.25)
        >>> print(np.exp(counts.logpdf(np.array([0, 1, 4]))).round(3))
        [0.287 0.112 0.126]
    """

    density: Any
    zero: Numbers

    def logpdf(self, values: Numbers) -> Array:
        """The log density of each value. At 0, and for any count, it is the log of a probability.

        Args:
            values: An array that broadcasts against the parameters.
        """
        own, is_zero = self.density.logpdf(values), jnp.asarray(values) == 0
        # Scaled by the larger probability, so that neither a `zero` of 0 nor underflow does harm.
        scale = lax.stop_gradient(jnp.where(is_zero, jnp.maximum(own, jnp.log(self.zero)), 0.0))
        extra = self.zero * jnp.exp(-jnp.maximum(scale, -_LARGEST_LOG))
        both = extra + (1 - self.zero) * jnp.exp(jnp.where(is_zero, own, 0.0) - scale)
        value = jnp.where(is_zero, scale + jnp.log(both), jnp.log1p(-self.zero * ~is_zero) + own)
        return jnp.where((self.zero < 0) | (self.zero > 1), jnp.nan, value)

    @property
    def is_discrete(self) -> bool:
        return self.density.is_discrete

    def log_tails(self, values: Numbers) -> Tails:
        return self._mixed(self.density.log_tails(values), values >= 0)

    def _log_tails_before(self, values: Array) -> Tails:
        return self._mixed(self.density._log_tails_before(values), values > 0)

    def _mixed(self, tails: Tails, is_past_zero: Numbers) -> Tails:
        """The density's tails, with the extra zeros in one of them."""
        has_zeros = self.zero != 0
        extra = jnp.where(has_zeros, jnp.log(jnp.where(has_zeros, self.zero, 1.0)), -jnp.inf)
        lower, upper = (jnp.log1p(-self.zero) + tail for tail in tails)
        lower = log_sum(lower, jnp.where(is_past_zero, extra, -jnp.inf))
        return lower, log_sum(upper, jnp.where(is_past_zero, -jnp.inf, extra))

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        if shape is None:
            shape = np.shape(self.logpdf(0))
        zero = xp.asarray(self.zero)
        values = self.density.sample(generator, shape)
        values = where_valid((zero >= 0) & (zero <= 1), values, "zero must be from 0 to 1.")
        # A product with a boolean array would drop JAX's NaN.
        return values * xp.where(generator.random(shape) >= zero, 1, 0)
