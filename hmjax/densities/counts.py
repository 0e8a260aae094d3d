"""Densities of counts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softplus
from jax.scipy.special import gammaln

from hmjax.core.arrays import Numbers
from hmjax.densities.distribution import Distribution
from hmjax.densities.generators import (
    Generator,
    Random,
    Shape,
    as_counts,
    generator_for,
    shape_of,
    where_valid,
)
from hmjax.densities.incomplete import beta_tails, gamma_tails
from hmjax.densities.summed import summed_tails
from hmjax.densities.tails import Tails, log_sum, on_support

_LARGEST_LOG = 100.0


def log_rising(a: Numbers, steps: Numbers) -> Array:
    """log Γ(a + steps) − log Γ(a) − steps log a, which stays accurate as it tends to 0 with 1/a."""

    def stirling(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z

    large = jnp.where(a > 100, a, 100.0)
    series = (large + steps - 0.5) * jnp.log1p(steps / large) - steps
    series += stirling(large + steps) - stirling(large)
    direct = gammaln(a + steps) - gammaln(a * 1.0) - steps * jnp.log(a)
    return jnp.where(a > 100, series, direct)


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
        value = self._log_kernel(counts, log_mean) - gammaln(counts + 1)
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


@dataclass(frozen=True, eq=False)
class DirichletMultinomial(Counts):
    """Compositions, such as numbers at age, that are overdispersed relative to a multinomial.

    The categories run along the last axis. The shares are drawn from a Dirichlet distribution, and
    the counts from a multinomial with those shares.

    Attributes:
        alpha: (..., category) expected shares times a concentration, which is thus their sum. A
            large concentration gives the multinomial.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import DirichletMultinomial
        >>> ages = DirichletMultinomial(20.0 * np.array([0.5, 0.3, 0.2]))
        >>> print(f"{ages.logpdf(np.array([6, 3, 1])):.3f}")
        -2.883
        >>> print(ages.sample(0, total=[10, 50]).sum(axis=1))
        [10 50]
    """

    alpha: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """The log probability of each composition, given its total.

        Args:
            counts: (..., category) whole numbers. The result lacks the last axis.
        """
        counts, alpha = jnp.asarray(counts, float), jnp.asarray(self.alpha, float)
        total, concentration = counts.sum(-1), alpha.sum(-1)
        seen = jnp.where((counts == 0) & (alpha == 0), 1.0, alpha)
        each = log_rising(seen, counts) + counts * jnp.log(seen / concentration[..., None])
        value = (each - gammaln(counts + 1)).sum(-1) + gammaln(total + 1)
        return jnp.where((counts < 0).any(-1), -jnp.inf, value - log_rising(concentration, total))

    def sample(self, random: Random, total: Numbers) -> Numbers:  # type: ignore[override]
        """Draw compositions, as an array of (..., category).

        Args:
            random: A JAX key, for a JAX array. A NumPy generator or a seed, for a NumPy array.
            total: The sum of each composition, as a whole number or an array of them.
        """
        generator, xp = generator_for((self, total), random)
        alpha = xp.asarray(self.alpha, float)
        alpha = where_valid(alpha >= 0, alpha, "alpha must be 0 or more.")
        alpha = xp.broadcast_to(alpha, np.broadcast_shapes(alpha.shape, (*np.shape(total), 1)))
        # On a log scale, since a gamma of small shape can underflow.
        with np.errstate(divide="ignore"):
            logs = (
                xp.log(generator.gamma(alpha + 1)) - generator.exponential(size=alpha.shape) / alpha
            )
        shares = xp.exp(logs - logs.max(-1, keepdims=True))
        return generator.multinomial(total, shares / shares.sum(-1, keepdims=True))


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
        value = self._log_kernel(counts, log_mean) - gammaln(counts + 1)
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
class RobustNegativeBinomial(Counts):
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
        counts, log_odds = jnp.asarray(counts, float), self.log_excess - self.log_mean
        log_size = self.log_mean - log_odds
        # log Γ(size + y) − log Γ(size) − y log size, through Γ(size) = Γ(size + 1) / size.
        size, later = jnp.exp(jnp.minimum(log_size, _LARGEST_LOG)), jnp.maximum(counts - 1, 0)
        ways = log_rising(size + 1, later) + later * softplus(-log_size) - gammaln(counts + 1)
        # size × log(1 + odds), which tends to the mean as the odds vanish.
        safe_odds = jnp.maximum(log_odds, -_LARGEST_LOG)
        of_zero = jnp.exp(self.log_mean - safe_odds + jnp.log(softplus(safe_odds)))
        value = ways + counts * (self.log_mean - softplus(log_odds)) - of_zero
        return jnp.where(counts < 0, -jnp.inf, value)

    def log_tails(self, values: Numbers) -> Tails:
        return self._plain(jnp).log_tails(values)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        return self._plain(xp).sample(generator, shape)

    def _plain(self, xp: Numbers) -> NegativeBinomial:
        log_mean = xp.asarray(self.log_mean)
        log_size = xp.minimum(2 * log_mean - xp.asarray(self.log_excess), _LARGEST_LOG)
        return NegativeBinomial(xp.exp(log_mean), xp.exp(log_size))


@dataclass(frozen=True, eq=False)
class Binomial(Counts):
    """The number of successes in independent trials, as R's `dbinom`.

    Attributes:
        size: The number of trials.
        prob: The probability of a success in each, from 0 to 1.

    Example:
        >>> from hmjax.densities import Binomial
        >>> print(Binomial(size=4, prob=0.5).cdf(1).round(4))
        0.3125
    """

    size: Numbers
    prob: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        counts = jnp.asarray(counts, float)
        failures = self.size - counts
        value = gammaln(self.size + 1.0) - gammaln(counts + 1) - gammaln(failures + 1)
        value += counts * jnp.log(jnp.where(counts == 0, 1.0, self.prob))
        value += failures * jnp.log1p(-jnp.where(failures == 0, 0.0, self.prob))
        value = jnp.where((counts < 0) | (failures < 0), -jnp.inf, value)
        return jnp.where(self._is_valid, value, jnp.nan)

    def log_tails(self, values: Numbers) -> Tails:
        prob = jnp.where((self.prob == 0) | (self.prob == 1), 0.5, self.prob)

        def tails(counts: Array) -> Tails:
            return beta_tails(jnp.maximum(self.size - counts, 1), counts + 1, 1 - prob, prob)

        values = jnp.where((self.prob == 1) & (values < self.size), -1.0, values)
        is_above = (values >= self.size) | (self.prob == 0)
        return self._on_counts(tails, values, is_above, self._is_valid)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        size = xp.broadcast_to(xp.asarray(self.size), shape_of(self, shape))
        size = where_valid(self._is_valid, size, "size must be 0 or more, and prob from 0 to 1.")
        return generator.binomial(as_counts(size), self.prob)

    @property
    def _is_valid(self) -> Numbers:
        return (self.size >= 0) & (self.prob >= 0) & (self.prob <= 1)


@dataclass(frozen=True, eq=False)
class BetaBinomial(Counts):
    """The number of successes in some trials, whose common probability has a beta distribution.

    Attributes:
        trials: The number of trials.
        mean: The expected share of successes, from 0 to 1.
        concentration: The sum of the beta distribution's two shape parameters, above 0. A large one
            gives the binomial.

    Example:
        With both shape parameters at 1, every number of successes is as likely as any other:

        >>> import numpy as np
        >>> from hmjax.densities import BetaBinomial
        >>> successes = BetaBinomial(trials=4, mean=0.5, concentration=2.0)
        >>> print(np.exp(successes.logpdf(np.array([0, 1, 4]))).round(3))
        [0.2 0.2 0.2]
    """

    trials: Numbers
    mean: Numbers
    concentration: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """The log probability of each count.

        Args:
            counts: Whole numbers, in an array that broadcasts against the parameters.
        """
        both = jnp.stack(jnp.broadcast_arrays(counts, self.trials - counts), -1)
        shares = jnp.stack([self.mean, 1 - self.mean], -1)
        alpha = shares * jnp.asarray(self.concentration)[..., None]
        return DirichletMultinomial(alpha).logpdf(both)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(counts: Array) -> Tails:
            return summed_tails(self, counts, jnp.maximum(self.trials, 0))

        is_valid = (self.mean >= 0) & (self.mean <= 1) & (self.concentration > 0)
        return self._on_counts(tails, values, values >= self.trials, is_valid)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        parameters = map(xp.asarray, (self.trials, self.mean, self.concentration))
        trials, mean, size = xp.broadcast_arrays(*parameters)
        trials = where_valid(trials >= 0, trials, "trials must be 0 or more.")
        probabilities = generator.beta(mean * size, (1 - mean) * size, shape)
        return xp.asarray(generator.binomial(as_counts(trials), probabilities))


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
        extra = self.zero * jnp.exp(-jnp.maximum(scale, -_LARGEST_LOG * 7))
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
