"""Distributions on the whole line, and on the circle."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, gammaln, log_ndtr

from hmjax.core.arrays import Numbers
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.logarithm import log
from hmjax.densities.distribution import Distribution
from hmjax.densities.generators import Generator, Shape, shape_of, where_valid
from hmjax.densities.incomplete import beta_factor, falling_integral, log_gamma_term
from hmjax.densities.tails import Tails, from_one_tail, log_complement, on_support

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def normal_log_density(score: Array, sd: Numbers) -> Array:
    """The normal log density, from a deviation over its `sd`.

    XLA keeps that quotient, and would repeat a product's work.
    """
    return -0.5 * score**2 - (jnp.log(sd) + LOG_ROOT_TWO_PI)


def normal_tails(z: Array) -> Tails:
    """Those of the standard normal distribution."""
    return from_one_tail(_log_ndtr(jnp.where(z < 0, z, -z)), z < 0)


def _log_ndtr(z: Array) -> Array:
    return log_ndtr(z, series_order=8)  # JAX's default loses half the digits under −20


@dataclass(frozen=True, eq=False)
class Normal(Distribution):
    """The normal distribution, as R's `dnorm`.

    Attributes:
        mean: The expected value.
        sd: The standard deviation, above 0.

    Example:
        >>> from hmjax.densities import Normal
        >>> print(Normal(0.0, 1.0).cdf(1.96).round(3), Normal(0.0, 1.0).logsf(50.0).round(2))
        0.975 -1254.83
    """

    mean: Numbers = 0.0
    sd: Numbers = 1.0

    def logpdf(self, values: Numbers) -> Array:
        return normal_log_density((jnp.asarray(values, float) - self.mean) / self.sd, self.sd)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(x: Array) -> Tails:
            return normal_tails((x - self.mean) / self.sd)

        return on_support(tails, values, False, False, self.sd > 0)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        return generator.normal(self.mean, self.sd, shape)


@dataclass(frozen=True, eq=False)
class StudentT(Distribution):
    """Student's t distribution, as R's `dt`, shifted and scaled.

    Attributes:
        df: The degrees of freedom, above 0 and finite.
        mean: The centre.
        scale: What multiplies a standard t, above 0. It is less than the standard deviation.

    Example:
        >>> from hmjax.densities import StudentT
        >>> print(StudentT(df=4.0).cdf(2.776).round(3))
        0.975
    """

    df: Numbers
    mean: Numbers = 0.0
    scale: Numbers = 1.0

    def logpdf(self, values: Numbers) -> Array:
        z = (jnp.asarray(values, float) - self.mean) / self.scale
        return _log_t(jnp.asarray(self.df, float), z) - jnp.log(self.scale)

    def _log_density(self, values: Numbers) -> Array:
        """`logpdf` for a long series. It is quicker, and loses digits as `df` passes 10,000."""
        df, scale = self.df, self.scale
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(scale * jnp.sqrt(np.pi * df))
        squared = (values - self.mean) ** 2 * (1 / (df * scale**2))
        return constant - (df + 1) / 2 * log(1 + squared)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(x: Array) -> Tails:
            return _t_tails(jnp.asarray(self.df, float), (x - self.mean) / self.scale)

        return on_support(tails, values, False, False, (self.df > 0) & (self.scale > 0))

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        scale = where_valid(self.scale >= 0, xp.asarray(self.scale), "scale must be above 0.")
        return xp.asarray(self.mean) + scale * generator.standard_t(self.df, shape_of(self, shape))


def _log_t(df: Array, z: Array) -> Array:
    """The standard t's log density. Its ratio of gamma functions does not cancel at large `df`."""
    half = df / 2
    terms = log_gamma_term(jnp.stack([half, half + 0.5], -1), half[..., None])
    return terms[..., 0] - terms[..., 1] - LOG_ROOT_TWO_PI - (half + 0.5) * jnp.log1p(z * z / df)


@jit
def _t_tails(df: Array, z: Array) -> Tails:
    """By the beta distribution of z² / (df + z²), in a form that is smooth at z = 0."""
    total = df + z * z
    factor, is_central = beta_factor(jnp.asarray(0.5), df / 2, z * z / total, df / total)
    distance, log_density = jnp.where(z < 0, -z, z), _log_t(df, z)
    central = jnp.log1p(-jnp.where(is_central, distance * factor * jnp.exp(log_density), 0.0))
    outer = log_density + jnp.log(jnp.where(is_central, 1.0, distance) * factor)
    return from_one_tail(jnp.where(is_central, central, outer) - np.log(2), z < 0)


@dataclass(frozen=True, eq=False)
class SkewNormal(Distribution):
    """Azzalini's skew normal distribution, as `dsn` of R's package sn.

    Its density is 2 φ(z) Φ(alpha z) / omega, where z = (x − xi) / omega.

    Attributes:
        xi: The location, which is the mean only if `alpha` is 0.
        omega: The scale, above 0.
        alpha: The slant. Above 0 the long tail is on the right. Start it away from 0, where the
            likelihood always has a stationary point.

    Example:
        >>> from hmjax.densities import SkewNormal
        >>> print(SkewNormal(xi=0.0, omega=1.0, alpha=1.0).cdf(0.0).round(3))
        0.25
    """

    xi: Numbers = 0.0
    omega: Numbers = 1.0
    alpha: Numbers = 0.0

    def logpdf(self, values: Numbers) -> Array:
        z = (jnp.asarray(values, float) - self.xi) / self.omega
        return _log_skew(z, self.alpha) - jnp.log(self.omega)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(x: Array) -> Tails:
            return _skew_tails((x - self.xi) / self.omega, jnp.asarray(self.alpha, float))

        return on_support(tails, values, False, False, self.omega > 0)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        shape, alpha = shape_of(self, shape), xp.asarray(self.alpha)
        folded, plain = (generator.normal(0.0, self.omega, shape) for _ in range(2))
        return xp.asarray(self.xi) + (alpha * abs(folded) + plain) / xp.sqrt(1 + alpha**2)


def _log_skew(z: Array, alpha: Numbers) -> Array:
    return np.log(2) - LOG_ROOT_TWO_PI - 0.5 * z * z + _log_ndtr(alpha * z)


@jit
def _skew_tails(z: Array, alpha: Array) -> Tails:
    """From an integral along the short tail, since the densities at ±z sum to 2 φ(z)."""

    def log_integrand(s: Array, start: Array, alpha: Array) -> Array:
        return _log_skew(start - s, alpha) - _log_skew(start, alpha)

    is_mirrored = alpha < 0
    z, alpha = jnp.where(is_mirrored, -z, z), jnp.where(is_mirrored, -alpha, alpha)
    start, bend = jnp.where(z < 0, z, -z), 1 + alpha**2
    integral = falling_integral(log_integrand, (start, alpha), alpha / 2 - start * bend, bend)
    short = _log_skew(start, alpha) + jnp.log(integral)
    both = np.log(2) + _log_ndtr(start)
    long = both + log_complement(short - both)
    central = jnp.log(erf(jnp.where(z < 0, 1.0, z) / np.sqrt(2)) + jnp.exp(short))
    is_lower = z < 0.5
    log_tail = jnp.where(z < 0, short, jnp.where(is_lower, central, long))
    return from_one_tail(log_tail, is_lower != is_mirrored)


@dataclass(frozen=True, eq=False)
class WrappedCauchy(Distribution):
    """Angles in radians, as `dwrpcauchy` of R's package CircStats.

    The density repeats with each turn. The distribution function and the draws run from −π to π.

    Attributes:
        mu: The mean direction.
        rho: The concentration, from 0 for a uniform angle to just under 1.

    Example:
        >>> from hmjax.densities import WrappedCauchy
        >>> turns = WrappedCauchy(mu=0.0, rho=0.5)
        >>> print(turns.logpdf(0.0).round(3), turns.cdf(0.0).round(3))
        -0.739 0.5
    """

    mu: Numbers
    rho: Numbers

    def logpdf(self, values: Numbers) -> Array:
        rho, half = self.rho, (jnp.asarray(values, float) - self.mu) / 2
        divisor = 2 * np.pi * ((1 - rho) ** 2 + 4 * rho * jnp.sin(half) ** 2)
        return jnp.where(rho >= 0, jnp.log((1 - rho**2) / divisor), jnp.nan)

    def log_tails(self, values: Numbers) -> Tails:
        ratio = (1 + self.rho) / (1 - self.rho)

        def log_arc(start: Numbers, end: Numbers) -> Array:
            """The difference of arctan(ratio tan((x − mu) / 2)) / π, as one angle."""
            a, b = (start - self.mu) / 2, (end - self.mu) / 2
            along = jnp.cos(a) * jnp.cos(b) + ratio**2 * jnp.sin(a) * jnp.sin(b)
            return jnp.log(jnp.arctan2(ratio * jnp.sin((end - start) / 2), along) / np.pi)

        def tails(x: Array) -> Tails:
            return log_arc(-np.pi, x), log_arc(x, np.pi)

        is_valid = (self.rho >= 0) & (self.rho < 1)
        return on_support(tails, values, values <= -np.pi, values >= np.pi, is_valid)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        rho = xp.asarray(self.rho)
        rho = where_valid((rho >= 0) & (rho < 1), rho, "rho must be from 0 to under 1.")
        cauchy = xp.tan(np.pi * (generator.random(shape_of(self, shape)) - 0.5))
        angles = xp.asarray(self.mu) + 2 * xp.arctan((1 - rho) / (1 + rho) * cauchy)
        return (angles + np.pi) % (2 * np.pi) - np.pi
