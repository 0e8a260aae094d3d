"""What every distribution of observations gives, and the little that a new one must write."""

from abc import ABC, abstractmethod
from dataclasses import is_dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Numbers
from hmjax.densities.generators import (
    Generator,
    Random,
    Shape,
    as_counts,
    generator_for,
    where_valid,
)
from hmjax.densities.pytrees import pytree
from hmjax.densities.tails import Tails, log_difference
from hmjax.errors import InputError

_INFINITY_BITS = int(np.float64(np.inf).view(np.int64))


class Distribution(ABC):
    """The base class of the distributions of observations. Parameters broadcast against values.

    A new one is a dataclass of its parameters, with `logpdf` and `log_tails` written in JAX. It is
    then a pytree, has `cdf`, `logcdf`, `logsf` and `sample`, and can be `Censored` or `Truncated`.
    For whole numbers, also set `is_discrete = True`.

    Example:
        >>> from dataclasses import dataclass
        >>> import jax.numpy as jnp
        >>> from jax.nn import log_sigmoid
        >>> from hmjax.densities import Distribution, Truncated
        >>> @dataclass
        ... class Logistic(Distribution):
        ...     location: float
        ...     scale: float
        ...     def logpdf(self, values):
        ...         return sum(self.log_tails(values)) - jnp.log(self.scale)
        ...     def log_tails(self, values):
        ...         z = (values - self.location) / self.scale
        ...         return log_sigmoid(z), log_sigmoid(-z)
        >>> print(Logistic(2.0, 1.0).cdf(3.0).round(3))
        0.731
        >>> print(Truncated(Logistic(2.0, 1.0), lower=5.0).sample(0, 100).min() > 5)
        True
    """

    def __init_subclass__(cls, static: tuple[str, ...] = ()) -> None:
        # One that extends a finished distribution may register itself, which JAX allows only once.
        if not is_dataclass(cls):
            pytree(static=static)(cls)

    @property
    def is_discrete(self) -> bool:
        """Whether its values are whole numbers."""
        return False

    @abstractmethod
    def logpdf(self, values: Numbers) -> Array:
        """The log density of each value, or the log probability of a point mass.

        It is −inf outside the support, and NaN for parameters outside their range.
        """

    def log_tails(self, values: Numbers) -> Tails:
        """log P(X ≤ value) and log P(X > value), each accurate where its probability is small."""
        raise InputError(f"{type(self).__name__} has no distribution function.")

    def cdf(self, values: Numbers) -> Array:
        """P(X ≤ value), as R's `pnorm` and its like."""
        return jnp.exp(self.logcdf(values))

    def logcdf(self, values: Numbers) -> Array:
        """log P(X ≤ value)."""
        return self.log_tails(jnp.asarray(values, float))[0]

    def logsf(self, values: Numbers) -> Array:
        """log P(X > value), the log of the survival function."""
        return self.log_tails(jnp.asarray(values, float))[1]

    def log_between(self, lower: Numbers, upper: Numbers) -> Array:
        """log P(lower ≤ X ≤ upper): the likelihood of a value that is known only to an interval."""
        before = self._log_tails_before(jnp.asarray(lower, float))
        return log_difference(before, self.log_tails(jnp.asarray(upper, float)))

    def sample(self, random: Random, shape: Shape | None = None) -> Numbers:
        """Draw values.

        Args:
            random: A JAX key, for a JAX array. A NumPy generator or a seed, for a NumPy array.
            shape: The shape of the array. By default it is that of the parameters together.
        """
        generator, xp = generator_for(self, random)
        return xp.asarray(self._draw(generator, xp, shape))

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        """By inverting the distribution function, unless a subclass knows a quicker way."""
        at_zero = self.logcdf(0.0)
        uniform = generator.random(at_zero.shape if shape is None else shape)
        values = xp.asarray(self._quantile(jnp.asarray(uniform)))
        message = f"The parameters of {type(self).__name__} are outside their range."
        values = where_valid(~jnp.isnan(at_zero), values, message)
        return as_counts(values.round()) if self.is_discrete else values

    def _quantile(self, shares: Array) -> Array:
        """The least float whose `cdf` is over each share, by bisecting the floats' bit patterns."""

        def as_float(rank: Array) -> Array:
            return jnp.sign(rank) * lax.bitcast_convert_type(jnp.abs(rank), jnp.float64)

        def halve(_: object, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            log_cdf = lax.stop_gradient(self.logcdf(as_float(middle)))
            is_past = jnp.where(jnp.isnan(log_cdf), middle > 0, log_cdf > jnp.log(shares))
            return jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)

        top = jnp.full(shares.shape, _INFINITY_BITS)
        found = as_float(lax.fori_loop(0, 64, halve, (-top, top))[1])
        return jnp.where(jnp.abs(found) > np.finfo(float).tiny, found, 0.0)

    def _log_tails_before(self, values: Array) -> Tails:
        """log P(X < value) and log P(X ≥ value)."""
        return self.log_tails(jnp.ceil(values) - 1 if self.is_discrete else values)
