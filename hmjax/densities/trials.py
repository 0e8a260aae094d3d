"""Distributions of counts out of a known total."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Numbers
from hmjax.densities.counts import Counts
from hmjax.densities.factorials import log_choose, log_factorial, log_rising
from hmjax.densities.generators import (
    Generator,
    Random,
    Shape,
    as_counts,
    generator_for,
    shape_of,
    where_valid,
)
from hmjax.densities.incomplete import beta_tails
from hmjax.densities.summed import summed_tails
from hmjax.densities.tails import Tails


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
        value = log_choose(self.size, counts)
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
        value = (each - log_factorial(counts)).sum(-1) + log_factorial(total)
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
