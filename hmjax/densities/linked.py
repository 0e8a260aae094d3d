"""Distributions of counts whose parameters are logarithms or log odds, as linear predictors are.

Their log densities keep their digits where the parameter itself would round to 0 or 1, and have
short derivatives. The tails and the draws are those of the plain distribution.
"""

from abc import abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Numbers
from hmjax.core.backend.logarithm import softplus
from hmjax.densities.counts import Counts, NegativeBinomial, Poisson
from hmjax.densities.distribution import Distribution
from hmjax.densities.factorials import log_choose, log_factorial, log_rising
from hmjax.densities.generators import Generator, Shape
from hmjax.densities.inflated import ZeroInflated
from hmjax.densities.tails import Tails
from hmjax.densities.trials import Binomial

_LARGEST_LOG = 100.0


class OnLinkScale(Counts):
    """Another form of a plain distribution, with a `logpdf` of its own."""

    @abstractmethod
    def _plain(self, xp: Numbers) -> Distribution:
        """The same distribution, with parameters that are arrays of the module `xp`."""

    def log_tails(self, values: Numbers) -> Tails:
        return self._plain(jnp).log_tails(values)

    def _log_tails_before(self, values: Array) -> Tails:
        return self._plain(jnp)._log_tails_before(values)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        return self._plain(xp).sample(generator, shape)


@dataclass(frozen=True, eq=False)
class LogPoisson(OnLinkScale):
    """`Poisson`, from the logarithm of its mean."""

    log_mean: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        value = self._plain(jnp)._log_kernel(counts, self.log_mean) - log_factorial(counts)
        return jnp.where(counts < 0, -jnp.inf, value)

    def _plain(self, xp: Numbers) -> Poisson:
        return Poisson(xp.exp(self.log_mean))


@dataclass(frozen=True, eq=False)
class LogNegativeBinomial(OnLinkScale):
    """`NegativeBinomial`, from the logarithms of its mean and its size."""

    log_mean: Numbers
    log_size: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        counts, log_size = jnp.asarray(counts, float), jnp.asarray(self.log_size, float)
        # log Γ(size + y) − log Γ(size) − y log size, through Γ(size) = Γ(size + 1) / size.
        later = jnp.maximum(counts - 1, 0)
        ways = log_rising(self._plain(jnp).size + 1, later) + later * softplus(-log_size)
        of_mean = counts * self.log_mean
        of_mean -= (counts + jnp.exp(log_size)) * softplus(self.log_mean - log_size)
        return jnp.where(counts < 0, -jnp.inf, ways - log_factorial(counts) + of_mean)

    def _plain(self, xp: Numbers) -> NegativeBinomial:
        size = xp.exp(xp.minimum(self.log_size, _LARGEST_LOG))
        return NegativeBinomial(xp.exp(self.log_mean), size)


@dataclass(frozen=True, eq=False)
class RobustNegativeBinomial(OnLinkScale):
    """The negative binomial from logarithms, like TMB's `dnbinom_robust`.

    It stays accurate where the mean or the variance itself would overflow or round to 0.

    Attributes:
        log_mean: The natural logarithm of the mean.
        log_excess: The natural logarithm of the variance less the mean.

    Example:
        A mean of 3 and a variance of 7.5, which is `NegativeBinomial(mean=3, size=2)`:

        >>> import numpy as np
        >>> from hmjax.densities import RobustNegativeBinomial
        >>> counts = RobustNegativeBinomial(log_mean=np.log(3.0), log_excess=np.log(4.5))
        >>> print(np.exp(counts.logpdf(np.array([0, 1, 4]))).round(3))
        [0.16  0.192 0.104]
    """

    log_mean: Numbers
    log_excess: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """The log probability of each count.

        Args:
            counts: Whole numbers, in an array that broadcasts against the parameters.
        """
        return self._plain(jnp).logpdf(counts)

    def _plain(self, xp: Numbers) -> LogNegativeBinomial:
        log_mean = xp.asarray(self.log_mean, float)
        log_size = 2 * log_mean - xp.asarray(self.log_excess)
        as_poisson = xp.maximum(log_mean, 0) + _LARGEST_LOG
        return LogNegativeBinomial(log_mean, xp.minimum(log_size, as_poisson))


@dataclass(frozen=True, eq=False)
class LogitBinomial(OnLinkScale):
    """`Binomial`, from the log odds of a success."""

    size: Numbers
    log_odds: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        value = counts * self.log_odds - self.size * softplus(self.log_odds)
        is_outside = (counts < 0) | (counts > self.size)
        return jnp.where(is_outside, -jnp.inf, log_choose(self.size, counts) + value)

    def _plain(self, xp: Numbers) -> Binomial:
        return Binomial(self.size, _probability(self.log_odds, xp))


@dataclass(frozen=True, eq=False)
class LogitZeroInflated(OnLinkScale):
    """`ZeroInflated`, from the log odds of an extra zero."""

    density: Distribution
    log_odds: Numbers

    @property
    def is_discrete(self) -> bool:
        return self.density.is_discrete

    def logpdf(self, values: Numbers) -> Array:
        own, log_odds = self.density.logpdf(values), self.log_odds
        return jnp.where(values == 0, log_odds + softplus(own - log_odds), own) - softplus(log_odds)

    def _plain(self, xp: Numbers) -> ZeroInflated:
        return ZeroInflated(self.density, _probability(self.log_odds, xp))


def _probability(log_odds: Numbers, xp: Numbers) -> Numbers:
    return xp.exp(-xp.logaddexp(0, -log_odds))
