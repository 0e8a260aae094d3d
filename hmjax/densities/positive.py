"""Distributions of amounts and of shares. The ends of a support have no density."""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from hmjax.core.arrays import Numbers
from hmjax.densities.distribution import Distribution
from hmjax.densities.generators import Generator, Shape, shape_of, where_valid
from hmjax.densities.incomplete import beta_tails, gamma_tails, log_beta_term
from hmjax.densities.real import Normal
from hmjax.densities.tails import Tails, log_complement, on_support
from hmjax.errors import InputError


def _inside(values: Numbers, upper: float = jnp.inf) -> tuple[Array, Array]:
    """The values with a harmless one for any outside (0, upper), and which those are."""
    values = jnp.asarray(values, float)
    is_outside = (values <= 0) | (values >= upper)
    return jnp.where(is_outside, 0.5, values), is_outside


def _masked(log_density: Array, is_outside: Array, is_valid: Numbers) -> Array:
    return jnp.where(is_valid, jnp.where(is_outside, -jnp.inf, log_density), jnp.nan)


@dataclass(frozen=True, eq=False)
class Gamma(Distribution):
    """Amounts above 0 with the mean `shape / rate`, or `shape * scale`, as R's `dgamma`.

    Give `rate` or `scale`, by name: after the shape R takes the rate, and TMB the scale.

    Attributes:
        shape: 1 over the squared coefficient of variation, above 0.
        rate: Above 0, in 1 over the units of the data.
        scale: Above 0, in the units of the data.

    Example:
        >>> from hmjax.densities import Gamma
        >>> print(Gamma(2.0, scale=4.0).cdf(5.0).round(4), Gamma(2.0, rate=0.25).cdf(5.0).round(4))
        0.3554 0.3554
    """

    shape: Numbers
    _: KW_ONLY
    rate: Numbers = None
    scale: Numbers = None

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.scale is None):
            raise InputError("Gamma takes either rate= or scale=, which is 1 over the rate.")

    def logpdf(self, values: Numbers) -> Array:
        x, is_outside = _inside(values)
        return _masked(self._log_density(x, jnp.log(x)), is_outside, self._is_valid)

    def _log_density(self, values: Numbers, logs: Numbers, log_weight: Numbers = 0.0) -> Array:
        """`logpdf` plus `log_weight`, with no checks, for a model that keeps its values' `logs`."""
        shape, rate = self.shape, self._rate
        constant = shape * jnp.log(rate) - gammaln(shape * 1.0) + log_weight
        return (shape - 1) * logs - rate * values + constant

    def log_tails(self, values: Numbers) -> Tails:
        def tails(x: Array) -> Tails:
            return gamma_tails(jnp.asarray(self.shape, float), x * self._rate)

        return on_support(tails, values, values <= 0, False, self._is_valid)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        return generator.gamma(self.shape, 1 / self._rate, shape)

    @property
    def _rate(self) -> Numbers:
        return 1 / self.scale if self.rate is None else self.rate

    @property
    def _is_valid(self) -> Numbers:
        return (self.shape > 0) & (self._rate > 0)


@dataclass(frozen=True, eq=False)
class LogNormal(Distribution):
    """Amounts whose logarithm is normal, as R's `dlnorm`.

    Attributes:
        meanlog: The mean of the logarithm, which is the log of the median.
        sdlog: The standard deviation of the logarithm, above 0.

    Example:
        >>> from hmjax.densities import LogNormal
        >>> print(LogNormal(meanlog=0.0, sdlog=0.5).cdf(2.0).round(3))
        0.917
    """

    meanlog: Numbers = 0.0
    sdlog: Numbers = 1.0

    def logpdf(self, values: Numbers) -> Array:
        x, is_outside = _inside(values)
        of_log = Normal(self.meanlog, self.sdlog).logpdf(jnp.log(x))
        return _masked(of_log - jnp.log(x), is_outside, self.sdlog > 0)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(x: Array) -> Tails:
            return Normal(self.meanlog, self.sdlog).log_tails(jnp.log(x))

        return on_support(tails, values, values <= 0, False, self.sdlog > 0)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        return xp.exp(generator.normal(self.meanlog, self.sdlog, shape))


@dataclass(frozen=True, eq=False)
class Weibull(Distribution):
    """Amounts above 0 with the survival function exp(−(x / scale)**shape), as R's `dweibull`.

    Attributes:
        shape: Above 0. The hazard rises with x if it is over 1.
        scale: Above 0, in the units of the data.

    Example:
        >>> from hmjax.densities import Weibull
        >>> print(Weibull(shape=2.0, scale=10.0).logsf(30.0).round(3))
        -9.0
    """

    shape: Numbers
    scale: Numbers = 1.0

    def logpdf(self, values: Numbers) -> Array:
        x, is_outside = _inside(values)
        log_hazard = self.shape * jnp.log(x / self.scale)
        value = jnp.log(self.shape / x) + log_hazard - jnp.exp(log_hazard)
        return _masked(value, is_outside, self._is_valid)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(x: Array) -> Tails:
            log_hazard = self.shape * jnp.log(x / self.scale)
            is_tiny, upper = log_hazard < -40, -jnp.exp(log_hazard)
            lower = log_complement(jnp.where(is_tiny, -1.0, upper))
            return jnp.where(is_tiny, log_hazard, lower), upper

        return on_support(tails, values, values <= 0, False, self._is_valid, self.scale)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        draws = generator.exponential(size=shape_of(self, shape))
        draws = where_valid(self._is_valid, draws, "shape and scale must be above 0.")
        return xp.asarray(self.scale) * draws ** (1 / xp.asarray(self.shape))

    @property
    def _is_valid(self) -> Numbers:
        return (self.shape > 0) & (self.scale > 0)


@dataclass(frozen=True, eq=False)
class Beta(Distribution):
    """Shares between 0 and 1 with the mean `shape1 / (shape1 + shape2)`, as R's `dbeta`.

    Attributes:
        shape1: The mean times a concentration, above 0.
        shape2: 1 less the mean, times that concentration.

    Example:
        >>> from hmjax.densities import Beta
        >>> print(Beta(shape1=2.0, shape2=3.0).cdf(0.5).round(4))
        0.6875
    """

    shape1: Numbers
    shape2: Numbers

    def logpdf(self, values: Numbers) -> Array:
        x, is_outside = _inside(values, 1.0)
        value = log_beta_term(*self._shapes, x, 1 - x) - jnp.log(x * (1 - x))
        return _masked(value, is_outside, self._is_valid)

    def log_tails(self, values: Numbers) -> Tails:
        def tails(x: Array) -> Tails:
            return beta_tails(*self._shapes, x, 1 - x)

        return on_support(tails, values, values <= 0, values >= 1, self._is_valid)

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        return generator.beta(self.shape1, self.shape2, shape)

    @property
    def _shapes(self) -> tuple[Array, Array]:
        return jnp.asarray(self.shape1, float), jnp.asarray(self.shape2, float)

    @property
    def _is_valid(self) -> Numbers:
        return (self.shape1 > 0) & (self.shape2 > 0)
