"""Densities whose constant is an infinite series.

Its terms rise to one peak and fall. A window of them is summed about the peak. Where that is wide,
every few terms are enough: the error of so even a sum falls as exp(−2π² (width / stride)²).
That fails if the first terms matter too, so there the stride begins at 1.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax
from jax.scipy.special import gammaln
from scipy.special import expit

from hmjax.core.arrays import Numbers
from hmjax.densities.counts import Counts
from hmjax.densities.distribution import Distribution
from hmjax.densities.generators import (
    Generator,
    Random,
    Shape,
    as_counts,
    generator_for,
    where_valid,
)
from hmjax.densities.incomplete import gamma_tails, log_gamma_term
from hmjax.densities.summed import in_forward_mode, summed_tails
from hmjax.densities.tails import Tails, from_one_tail, log_sum, on_support

_TWEEDIE_TERMS, _TWEEDIE_TERMS_BEFORE = 40, 17
_SMALLEST_LOST = 1e-10
_NEGLIGIBLE, _MOST_TURNS = 40.0, 10_000
"""A tail's sum ends where the log of a term is so far under its own, or else is NaN."""
_BEND, _BEND_WIDTH = 46, 2.0
"""About which term, and over how many, the stride grows from 1 along a long tail."""
_ROUGH_STEPS, _EXACT_STEPS = 12, 3
"""Of Newton's method. Each of the last doubles the order to which derivatives are exact."""
_Inversion: TypeAlias = tuple[Numbers, Numbers, Numbers, Numbers]
"""The steps taken, what is left of each uniform draw, the counts, and the next log probability."""


@dataclass(frozen=True, eq=False)
class Tweedie(Distribution):
    """Values that are 0 or else continuous, such as the weight of a catch, like TMB's `dtweedie`.

    A value is the sum of a Poisson number of gamma amounts. Its variance is
    `dispersion * mean**power`.

    Attributes:
        mean: The expected value, zeros included, in the units of the data.
        dispersion: The factor of the variance, above 0.
        power: The exponent of the variance, between 1 and 2. At either end `logpdf` is NaN, so give
            it bounds just inside them.

    Example:
        The probability of an empty haul, and the share of them in a sample:

        >>> import numpy as np
        >>> from hmjax.densities import Tweedie
        >>> catch = Tweedie(mean=2.0, dispersion=1.5, power=1.5)
        >>> print(np.exp(catch.logpdf(0.0)).round(2))
        0.15
        >>> print((catch.sample(0, 100_000) == 0).mean().round(2))
        0.15
    """

    mean: Numbers
    dispersion: Numbers
    power: Numbers

    def logpdf(self, values: Numbers) -> Array:
        """The log density of each value. At 0 it is the log of a probability.

        Args:
            values: Numbers from 0 up, in an array that broadcasts against the parameters.
        """
        y, phi, p = jnp.asarray(values, float), self.dispersion, self.power
        is_zero = y == 0
        # A mean of 0 is harmless where the value is 0 too.
        mean = jnp.where(is_zero & (self.mean == 0), 1.0, self.mean)
        value = (y * mean ** (1 - p) / (1 - p) - mean ** (2 - p) / (2 - p)) / phi
        value += jnp.where(is_zero, 0.0, self._log_series(jnp.where(y <= 0, 1.0, y)))
        value = jnp.where(y < 0, -jnp.inf, jnp.where(is_zero & (self.mean == 0), 0.0, value))
        return jnp.where((p > 1) & (p < 2) & (phi > 0), value, jnp.nan)

    def _log_series(self, y: Array) -> Array:
        """The log of the series over the number of amounts, less log y. It is free of the mean."""
        y, phi, p = jnp.broadcast_arrays(y, self.dispersion, self.power)
        shape = (2 - p) / (p - 1)
        log_ratio = shape * jnp.log(y / ((p - 1) * phi)) - jnp.log((2 - p) * phi)
        peak = lax.stop_gradient(y ** (2 - p) / ((2 - p) * phi))
        width = jnp.sqrt(peak * lax.stop_gradient(p - 1))
        stride = jnp.maximum(1, jnp.floor(jnp.minimum(width / 1.1, peak / 5.5)))
        first = jnp.maximum(1, jnp.round(peak) - _TWEEDIE_TERMS_BEFORE * stride)
        amounts = first + stride * np.arange(_TWEEDIE_TERMS).reshape(-1, *[1] * y.ndim)
        terms = amounts * log_ratio - gammaln(amounts + 1) - gammaln(amounts * shape)
        return logsumexp(terms, 0) + jnp.log(stride / y)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(y: Array) -> Tails:
            given = jnp.broadcast_arrays(y, mean, self.dispersion, self.power)
            return in_forward_mode(_tweedie_tails, [one.astype(float) for one in given])

        mean = jnp.where(self.mean == 0, 1.0, self.mean)
        is_valid = (self.power > 1) & (self.power < 2) & (self.dispersion > 0) & (mean > 0)
        return on_support(tails, values, values < 0, self.mean == 0, is_valid)

    def _log_tails_before(self, values: Array) -> Tails:
        return self.log_tails(jnp.where(values == 0, -1.0, values))

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        parameters = map(xp.asarray, (self.mean, self.dispersion, self.power))
        mean, phi, p = xp.broadcast_arrays(*parameters)
        amounts = generator.poisson(mean ** (2 - p) / ((2 - p) * phi), shape)
        scale = phi * (p - 1) * mean ** (p - 1)
        return xp.asarray(generator.gamma(amounts * (2 - p) / (p - 1), scale))


def _tweedie_tails(given: list[Array]) -> Tails:
    """Gamma tails, summed over the Poisson number of amounts, outward from the density's peak."""
    y, mean, phi, p = given
    rate, shape = mean ** (2 - p) / ((2 - p) * phi), (2 - p) / (p - 1)
    is_zero, is_lower = y == 0, (y == 0) | ((y < mean) & (rate > 1))
    x = jnp.where(is_zero, 1.0, y) / (phi * (p - 1) * mean ** (p - 1))
    peak = lax.stop_gradient(jnp.maximum(1, jnp.round(y ** (2 - p) / ((2 - p) * phi))))
    stride = jnp.maximum(1, jnp.floor(jnp.sqrt(peak * lax.stop_gradient(p - 1)) / 3.5))

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, total, _ = state
        amounts = peak + stride * jnp.stack([k, -1 - k]).reshape(2, *[1] * y.ndim)
        n = jnp.maximum(amounts, 1)
        lower, upper = gamma_tails(n * shape, x)
        terms = log_gamma_term(n, rate) + jnp.log(stride / n) + jnp.where(is_lower, lower, upper)
        terms = jnp.where((amounts < 1) | is_zero, -jnp.inf, terms)
        total = log_sum(total, log_sum(*terms))
        return k + 1, total, (terms > total - _NEGLIGIBLE).any(0)

    start = jnp.zeros(()), jnp.where(is_lower, -rate, -jnp.inf), jnp.ones(y.shape, bool)
    _, total, is_unfinished = lax.while_loop(
        lambda state: state[2].any() & (state[0] < _MOST_TURNS), add, start
    )
    return from_one_tail(jnp.where(is_unfinished, jnp.nan, total), is_lower)


@dataclass(frozen=True, eq=False)
class ConwayMaxwellPoisson(Counts, static=("terms",)):
    """Counts that may be under- or overdispersed, like TMB's `dcompois2`.

    The probability of y is in proportion to `rate**y / factorial(y)**nu`, with the rate that gives
    the counts this `mean`.

    Attributes:
        mean: The expected count, above 0.
        nu: The dispersion parameter, above 0. At 1 the counts are Poisson. Over 1 they are
            underdispersed, and under 1 overdispersed.
        terms: The number of terms in the series for the normalising constant, as a Python int. The
            default serves any `mean` and `nu`. Fewer are quicker, and `logpdf` is NaN if they are
            too few.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import ConwayMaxwellPoisson
        >>> counts = ConwayMaxwellPoisson(mean=3.0, nu=2.0)
        >>> print(np.exp(counts.logpdf(np.array([0, 1, 4]))).round(3))
        [0.009 0.098 0.205]
    """

    mean: Numbers
    nu: Numbers
    terms: int = 160

    def logpdf(self, counts: Numbers) -> Array:
        """The log probability of each count.

        Args:
            counts: Whole numbers, in an array that broadcasts against the parameters.
        """
        counts = jnp.asarray(counts, float)
        _, log_rate, log_weights = self._series()
        log_total = logsumexp(log_weights, 0)
        is_whole = log_weights[-1] - log_total < np.log(_SMALLEST_LOST)
        value = self._log_weights(counts, log_rate) - log_total
        return jnp.where(is_whole & (self.nu > 0), jnp.where(counts < 0, -jnp.inf, value), jnp.nan)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(counts: Array) -> Tails:
            return summed_tails(self, counts)

        return self._on_counts(tails, values, False, (self.mean > 0) & (self.nu > 0))

    def sample(self, random: Random, shape: Shape | None = None) -> Numbers:
        """Draw counts, by inverting their cumulative probability.

        Args:
            random: A JAX key, for a JAX array. A NumPy generator or a seed, for a NumPy array.
            shape: The shape of the array. By default it is that of the parameters together.

        Raises:
            InputError: If the parameters are out of range, or `terms` is too small for them. From
                a key, such draws are NaN.
        """
        generator, xp = generator_for(self, random)
        # Counts have no derivative, and JAX could take none through the loop.
        mean, nu = lax.stop_gradient((jnp.asarray(self.mean, float), jnp.asarray(self.nu, float)))
        fixed = replace(self, mean=mean, nu=nu)
        window, log_rate, log_weights = map(xp.asarray, fixed._series())
        is_valid = xp.isfinite(fixed.logpdf(mean.round()))
        message = "These parameters give no distribution. Check them, or raise terms."
        first, nu = where_valid(is_valid, window[0], message), xp.asarray(nu)
        most_steps = xp.where(is_valid, window[-1] - window[0] + 1, 0).max()

        def is_unfinished(state: _Inversion) -> Numbers:
            steps, left, _, _ = state
            return (steps < most_steps) & (left > 0).any()

        def step(state: _Inversion) -> _Inversion:
            steps, left, drawn, log_mass = state
            left = left - xp.exp(log_mass)
            log_mass = log_mass + log_rate - nu * xp.log(first + steps + 1)
            return steps + 1, left, drawn + (left > 0), log_mass

        log_first = xp.asarray(fixed._log_weights(first, log_rate) - logsumexp(log_weights, 0))
        uniform = xp.asarray(generator.random(shape or log_rate.shape))
        drawn = first + 0 * uniform
        state = 0, xp.broadcast_to(uniform, drawn.shape), drawn, log_first
        if xp is jnp:
            state = lax.while_loop(is_unfinished, step, state)
        else:
            while is_unfinished(state):
                state = step(state)
        return as_counts(state[2])

    def _log_weights(self, counts: Array, log_rate: Array) -> Array:
        """The log probabilities of `counts`, before they are normalised."""
        return counts * log_rate - self.nu * gammaln(counts + 1)

    def _window(self, mean: Array, nu: Array) -> tuple[Array, Array]:
        """(term, ...) places x(t) at which to sum, and the stride x'(t) that each stands for.

        Along a long tail x(t) is t at first, and then bends smoothly to a longer stride. Past the
        first terms a sum over either counts or places equals the integral, so the two agree.
        """
        t = np.arange(self.terms).reshape(-1, *[1] * mean.ndim)
        width = jnp.sqrt(mean / nu)
        is_far_from_zero = mean > 5 * width
        stride = jnp.where(is_far_from_zero, jnp.maximum(1, jnp.floor(width / 5)), 1)

        # About the variance over the mean, which stays finite as the counts become geometric.
        scale = 1 / (nu + 1 / (mean + 1))
        sd = jnp.sqrt(mean * scale)
        needed = (mean + 8 * sd + 22 * scale - _BEND) / max(1, self.terms - 1 - _BEND)
        extra = jnp.where(is_far_from_zero, 0, jnp.maximum(0, jnp.minimum(needed, 0.4 * sd) - 1))
        bend = (t - _BEND) / _BEND_WIDTH
        bent = _BEND_WIDTH * (np.logaddexp(0, bend) - np.logaddexp(0, bend[0]))

        first = jnp.maximum(0, jnp.round(mean - 0.45 * self.terms * stride)) * (extra == 0)
        return first + stride * t + extra * bent, stride + extra * expit(bend)

    def _series(self) -> tuple[Array, Array, Array]:
        """The places in the window, log λ, and the log of each place's share of the constant."""
        mean, nu = jnp.broadcast_arrays(jnp.asarray(self.mean, float), jnp.asarray(self.nu, float))
        window, stride = self._window(*lax.stop_gradient((mean, nu)))
        log_factorials = nu * gammaln(window + 1) - jnp.log(stride)

        def improved(_: object, log_rate: Array) -> Array:
            probabilities = softmax(window * log_rate - log_factorials, 0)
            own_mean = (probabilities * window).sum(0)
            variance = (probabilities * (window - own_mean) ** 2).sum(0)
            return log_rate + jnp.clip(jnp.log(mean / own_mean) * own_mean / variance, -2, 2)

        # λ is near mean**nu for large means, and near the mean's own odds for small ones.
        rough = nu * jnp.log(mean + 0.5) + jnp.log(mean / (mean + 0.5)) * (1 + (nu < 1))
        log_rate = lax.stop_gradient(lax.fori_loop(0, _ROUGH_STEPS, improved, rough))
        log_rate = lax.fori_loop(0, _EXACT_STEPS, improved, log_rate)
        return window, log_rate, window * log_rate - log_factorials
