"""Distributions of counts that have no upper limit."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Numbers
from hmjax.densities.distribution import Distribution
from hmjax.densities.factorials import log_factorial, log_rising
from hmjax.densities.generators import Generator, Shape
from hmjax.densities.incomplete import beta_tails, gamma_tails
from hmjax.densities.tails import Tails, on_support
from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)


class Counts(Distribution):
    """A density of whole numbers."""

    def logpmf(self, counts: Numbers) -> Array:
        """The log probability of each of `counts`. It is another name for `logpdf`."""
        return self.logpdf(counts)

    @property
    def is_discrete(self) -> bool:
        return True

    @staticmethod
    def _on_counts(
        tails: Callable[[Array], Tails], values: Numbers, is_above: Numbers, is_valid: Numbers
    ) -> Tails:
        """`on_support`, for `tails` that take whole numbers from 0 up."""
        is_below = values < 0
        return on_support(tails, jnp.floor(values * 1.0), is_below, is_above, is_valid, 0.0)


@dataclass(frozen=True, eq=False)
class Poisson(Counts):
    """Poisson counts, as R's `dpois`.

    Attributes:
        mean: The expected count, 0 or more. It is also the variance.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import Poisson
        >>> print(np.exp(Poisson(mean=3.0).logpdf(np.array([0, 1, 4]))).round(3))
        [0.05  0.149 0.168]
        >>> Poisson(mean=3.0).sample(0, 100).shape
        (100,)
    """

    mean: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """The log probability of each count.

        Args:
            counts: Whole numbers, in an array that broadcasts against the parameters.
        """
        counts = jnp.asarray(counts, float)
        log_mean = jnp.log(jnp.where(counts == 0, 1.0, self.mean))
        value = self._log_kernel(counts, log_mean) - log_factorial(counts)
        return jnp.where(self.mean < 0, jnp.nan, jnp.where(counts < 0, -jnp.inf, value))

    def _log_kernel(self, counts: Numbers, log_mean: Array) -> Array:
        """`logpdf` plus log(counts!), with no checks."""
        return counts * log_mean - self.mean

    def log_tails(self, values: Numbers) -> Tails:
        mean = jnp.where(self.mean == 0, 1.0, self.mean)

        def tails(counts: Array) -> Tails:
            return gamma_tails(counts + 1, mean)[::-1]

        return self._on_counts(tails, values, self.mean == 0, mean > 0)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        return xp.asarray(generator.poisson(self.mean, shape))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Counts):
    """Overdispersed counts, with variance `mean + mean**2 / size`.

    TMB's `dnbinom2` takes the variance in place of `size`, which is `mean**2 / (variance - mean)`.

    Attributes:
        mean: The expected count, 0 or more.
        size: The dispersion parameter, above 0. A large one gives the Poisson.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import NegativeBinomial
        >>> counts = NegativeBinomial(mean=3.0, size=2.0)
        >>> print(np.exp(counts.logpdf(np.array([0, 1, 4]))).round(3))
        [0.16  0.192 0.104]
    """

    mean: Numbers
    size: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """The log probability of each count.

        Args:
            counts: Whole numbers, in an array that broadcasts against the parameters.
        """
        counts = jnp.asarray(counts, float)
        log_mean = jnp.log(jnp.where(counts == 0, 1.0, self.mean))
        value = self._log_kernel(counts, log_mean) - log_factorial(counts)
        return jnp.where(self.mean < 0, jnp.nan, jnp.where(counts < 0, -jnp.inf, value))

    def _log_kernel(self, counts: Numbers, log_mean: Array) -> Array:
        """`logpdf` plus log(counts!), with no checks."""
        shrinkage = jnp.log1p(self.mean / self.size)
        kernel = counts * (log_mean - shrinkage) - self.size * shrinkage
        return kernel + log_rising(self.size, counts)

    def log_tails(self, values: Numbers) -> Tails:
        mean, size = jnp.where(self.mean == 0, 1.0, self.mean), jnp.asarray(self.size, float)

        def tails(counts: Array) -> Tails:
            return beta_tails(size, counts + 1, size / (size + mean), mean / (size + mean))

        return self._on_counts(tails, values, self.mean == 0, (mean > 0) & (size > 0))

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        size = xp.asarray(self.size)
        rates = generator.gamma(size, xp.asarray(self.mean) / size, shape)
        return xp.asarray(generator.poisson(rates))
