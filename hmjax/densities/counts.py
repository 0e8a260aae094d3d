"""Densities of counts."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softplus
from jax.scipy.special import gammaln, xlogy

from hmjax.core.arrays import Ints, Numbers
from hmjax.densities.normal import Random, Shape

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


class Counts:
    """A density of whole numbers."""

    def logpmf(self, counts: Numbers) -> Array:
        """The same as `logpdf`."""
        return self.logpdf(counts)

    logpdf: Any


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Counts):
    """Counts with variance mean + mean²/size. A large `size` gives the Poisson."""

    mean: Numbers
    size: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """For each count."""
        counts, size = jnp.asarray(counts, float), self.size
        value = log_rising(size, counts) - (size + counts) * jnp.log1p(self.mean / size)
        value += xlogy(counts, jnp.where(counts == 0, 1.0, self.mean)) - gammaln(counts + 1)
        return jnp.where(self.mean < 0, jnp.nan, jnp.where(counts < 0, -jnp.inf, value))

    def sample(self, random: Random, shape: Shape | None = None) -> Ints:
        generator, size = np.random.default_rng(random), np.asarray(self.size)
        rates = generator.gamma(size, np.asarray(self.mean) / size, shape)
        return np.asarray(generator.poisson(rates))


@dataclass(frozen=True, eq=False)
class DirichletMultinomial(Counts):
    """Counts along the last axis. `alpha` is the expected shares times a concentration."""

    alpha: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """For each composition, given its total."""
        counts, alpha = jnp.asarray(counts, float), jnp.asarray(self.alpha, float)
        total, concentration = counts.sum(-1), alpha.sum(-1)
        seen = jnp.where((counts == 0) & (alpha == 0), 1.0, alpha)
        each = log_rising(seen, counts) + counts * jnp.log(seen / concentration[..., None])
        value = (each - gammaln(counts + 1)).sum(-1) + gammaln(total + 1)
        return jnp.where((counts < 0).any(-1), -jnp.inf, value - log_rising(concentration, total))

    def sample(self, random: Random, total: Numbers) -> Ints:
        """A composition for each `total`."""
        generator, alpha = np.random.default_rng(random), np.asarray(self.alpha, float)
        alpha = np.broadcast_to(alpha, np.broadcast_shapes(alpha.shape, (*np.shape(total), 1)))
        # On a log scale, since a gamma of small shape can underflow.
        with np.errstate(divide="ignore"):
            logs = (
                np.log(generator.gamma(alpha + 1)) - generator.exponential(size=alpha.shape) / alpha
            )
        shares = np.exp(logs - logs.max(-1, keepdims=True))
        return generator.multinomial(total, shares / shares.sum(-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Poisson(Counts):
    """As in `jax.scipy.stats`, with a sampler, so that `ZeroInflated` can take it."""

    mean: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """For each count."""
        counts = jnp.asarray(counts, float)
        value = counts * jnp.log(jnp.where(counts == 0, 1.0, self.mean)) - self.mean
        value -= gammaln(counts + 1)
        return jnp.where(self.mean < 0, jnp.nan, jnp.where(counts < 0, -jnp.inf, value))

    def sample(self, random: Random, shape: Shape | None = None) -> Ints:
        return np.asarray(np.random.default_rng(random).poisson(self.mean, shape))


@dataclass(frozen=True, eq=False)
class RobustNegativeBinomial(Counts):
    """From the logs of the mean and of the variance less the mean, however far out they are."""

    log_mean: Numbers
    log_excess: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """For each count."""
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

    def sample(self, random: Random, shape: Shape | None = None) -> Ints:
        log_size = np.minimum(2 * np.asarray(self.log_mean) - self.log_excess, _LARGEST_LOG)
        return NegativeBinomial(np.exp(self.log_mean), np.exp(log_size)).sample(random, shape)


@dataclass(frozen=True, eq=False)
class BetaBinomial(Counts):
    """Successes in `trials`, whose chance is beta with this `mean` and `concentration`.

    A large `concentration` gives the binomial.
    """

    trials: Numbers
    mean: Numbers
    concentration: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """For each count."""
        both = jnp.stack(jnp.broadcast_arrays(counts, self.trials - counts), -1)
        shares = jnp.stack([self.mean, 1 - self.mean], -1)
        alpha = shares * jnp.asarray(self.concentration)[..., None]
        return DirichletMultinomial(alpha).logpdf(both)

    def sample(self, random: Random, shape: Shape | None = None) -> Ints:
        generator = np.random.default_rng(random)
        trials, mean, size = np.broadcast_arrays(self.trials, self.mean, self.concentration)
        chances = generator.beta(mean * size, (1 - mean) * size, shape)
        return np.asarray(generator.binomial(trials.astype(int), chances))


@dataclass(frozen=True, eq=False)
class ZeroInflated(Counts):
    """With the chance `zero` a value is 0, and else it is from `density`: counts, or a Tweedie."""

    density: Any
    zero: Numbers

    def logpdf(self, values: Numbers) -> Array:
        """For each value."""
        own, is_zero = self.density.logpdf(values), jnp.asarray(values) == 0
        # Scaled by the larger chance, so that neither a `zero` of 0 nor underflow does harm.
        scale = lax.stop_gradient(jnp.where(is_zero, jnp.maximum(own, jnp.log(self.zero)), 0.0))
        extra = self.zero * jnp.exp(-jnp.maximum(scale, -_LARGEST_LOG * 7))
        both = extra + (1 - self.zero) * jnp.exp(jnp.where(is_zero, own, 0.0) - scale)
        value = jnp.where(is_zero, scale + jnp.log(both), jnp.log1p(-self.zero * ~is_zero) + own)
        return jnp.where((self.zero < 0) | (self.zero > 1), jnp.nan, value)

    def sample(self, random: Random, shape: Shape | None = None) -> Numbers:
        generator = np.random.default_rng(random)
        if shape is None:
            shape = np.shape(self.logpdf(0))
        return self.density.sample(generator, shape) * (generator.random(shape) >= self.zero)
