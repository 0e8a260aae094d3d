"""Normal densities for series, and fields that are products of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from hmjax.core.arrays import Numbers, module_of
from hmjax.densities.generators import Random, Shape, generator_for
from hmjax.densities.pytrees import pytree
from hmjax.errors import InputError


class Gaussian(ABC):
    """Normal with mean 0 along an array's first axis. Any further axes are independent series."""

    def logpdf(self, x: Numbers) -> Array:
        """The log density of the whole array, as one number.

        Args:
            x: The values, with the series or the field along the first axis. Any further axes hold
                independent copies of it.
        """
        return Separable(self).logpdf(x)

    def sample(self, random: Random, shape: Shape) -> Numbers:
        """Draw an array from the density.

        Args:
            random: A JAX key, for a JAX array. A NumPy generator or a seed, for a NumPy array.
            shape: The shape of the array, as `logpdf` would take it. A number is the length of one
                series or field.
        """
        generator, _ = generator_for(self, random)
        return self.coloured(generator.standard_normal(shape))

    @abstractmethod
    def coloured(self, scores: Numbers) -> Numbers:
        """Turn independent standard normal `scores`, NumPy's or JAX's, into a draw like them."""


class ByWhitening(Gaussian):
    """A normal density that is defined by a map to independent scores. `coloured` inverts it."""

    @abstractmethod
    def whitened(self, x: Array) -> tuple[Array, Numbers]:
        """The independent standard normal scores behind `x`, and the log Jacobian of that map."""

    def logpdf(self, x: Numbers) -> Array:
        """The log density of the whole array, as one number.

        Args:
            x: The values, with the series or the field along the first axis. Any further axes hold
                independent copies of it.
        """
        scores, log_jacobian = self.whitened(jnp.asarray(x, float))
        return log_jacobian - 0.5 * ((scores**2).sum() + scores.size * np.log(2 * np.pi))


class ByPrecision(Gaussian):
    """A normal density that is defined by its precision matrix."""

    @abstractmethod
    def times_precision(self, x: Array) -> tuple[Array, Numbers]:
        """The precision times `x`, and half the log determinant of that map on the whole array."""


def _scaled(x: Array, sd: Numbers) -> tuple[Array, Array]:
    """`x / sd`, and the log Jacobian of that division over the whole array."""
    return x / sd, -jnp.broadcast_to(jnp.log(sd), x.shape).sum()


@pytree()
@dataclass(frozen=True, eq=False)
class Independent(ByWhitening):
    """Independent normal values with mean 0. It serves mostly as an axis of a `Separable` field.

    Attributes:
        sd: The standard deviation, above 0. An array is broadcast against the values.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import Independent
        >>> print(f"{Independent(sd=2.0).logpdf(np.array([0.5, 0.2, -0.3])):.3f}")
        -4.884
    """

    sd: Numbers = 1.0

    def whitened(self, x: Array) -> tuple[Array, Array]:
        return _scaled(x, self.sd)

    def coloured(self, scores: Numbers) -> Numbers:
        return scores * module_of(scores).asarray(self.sd)


@pytree()
@dataclass(frozen=True, eq=False)
class AR1(ByWhitening):
    """A stationary autoregression of order 1, with mean 0, along an array's first axis.

    Values k steps apart have the correlation `phi**k`. TMB's `SCALE(AR1(phi), sd)(x)` is
    `-AR1(phi, sd).logpdf(x)`.

    Attributes:
        phi: The correlation between neighbours, between −1 and 1.
        sd: The marginal standard deviation of each value. That of the innovations is
            `sd * sqrt(1 - phi**2)`.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import AR1
        >>> series = AR1(phi=0.8, sd=2.0)
        >>> print(f"{series.logpdf(np.array([0.5, 0.2, -0.3])):.3f}")
        -3.933
        >>> x = series.sample(np.random.default_rng(0), 10_000)
        >>> print(x.std().round(1), np.corrcoef(x[1:], x[:-1])[0, 1].round(1))
        2.0 0.8
    """

    phi: Numbers
    sd: Numbers = 1.0

    def whitened(self, x: Array) -> tuple[Array, Array]:
        x, outer = _scaled(x, self.sd)
        steps, inner = _scaled(x[1:] - self.phi * x[:-1], jnp.sqrt(1 - self.phi**2))
        return jnp.concatenate([x[:1], steps]), outer + inner

    def coloured(self, scores: Numbers) -> Numbers:
        xp = module_of(scores)
        phi = xp.asarray(self.phi)
        innovations = xp.concatenate([scores[:1], scores[1:] * xp.sqrt(1 - phi**2)])
        return _autoregression(phi, innovations) * xp.asarray(self.sd)


def _autoregression(phi: Numbers, innovations: Numbers) -> Numbers:
    """x[k] = phi x[k − 1] + innovations[k] along the first axis, from x[0] = innovations[0]."""
    if isinstance(innovations, Array):
        start = jnp.zeros(innovations.shape[1:], innovations.dtype)
        return lax.scan(lambda last, new: (phi * last + new,) * 2, start, innovations)[1]
    x = innovations.copy()
    for k in range(1, len(x)):
        x[k] += phi * x[k - 1]
    return x


@pytree()
@dataclass(frozen=True, eq=False)
class RandomWalk(ByWhitening):
    """A random walk with independent normal steps, along an array's first axis.

    Attributes:
        sd: The standard deviation of a step, above 0.
        first_sd: The standard deviation of the first value, about 0. With None the first value has
            no density, so the walk's level is free, and samples start at 0.

    Example:
        Without `first_sd`, moving the whole walk changes nothing:

        >>> import numpy as np
        >>> from hmjax.densities import RandomWalk
        >>> walk, x = RandomWalk(sd=0.5), np.array([0.5, 0.2, -0.3])
        >>> print(f"{walk.logpdf(x):.3f} {walk.logpdf(x + 10):.3f}")
        -1.132 -1.132
    """

    sd: Numbers = 1.0
    first_sd: Numbers = None

    def whitened(self, x: Array) -> tuple[Array, Array]:
        steps, log_jacobian = _scaled(x[1:] - x[:-1], self.sd)
        if self.first_sd is None:
            return steps, log_jacobian
        first, more = _scaled(x[:1], self.first_sd)
        return jnp.concatenate([first, steps]), log_jacobian + more

    def coloured(self, scores: Numbers) -> Numbers:
        xp = module_of(scores)
        first = scores[:1] * xp.asarray(0.0 if self.first_sd is None else self.first_sd)
        return xp.concatenate([first, scores[1:] * xp.asarray(self.sd)]).cumsum(0)


@pytree()
@dataclass(frozen=True, eq=False)
class Correlated(ByWhitening):
    """A multivariate normal with mean 0 along an array's first axis, like TMB's `MVNORM`.

    Attributes:
        covariance: A dense, positive definite (n, n) matrix, for a first axis of length n.

    Example:
        >>> import numpy as np
        >>> from hmjax.densities import Correlated
        >>> pair = Correlated(np.array([[1.0, 0.6], [0.6, 4.0]]))
        >>> print(f"{pair.logpdf(np.array([0.5, -1.0])):.3f}")
        -2.841
        >>> pair.sample(0, (2, 100)).shape  # 100 independent pairs
        (2, 100)
    """

    covariance: Numbers

    def whitened(self, x: Array) -> tuple[Array, Array]:
        cholesky = jnp.linalg.cholesky(jnp.asarray(self.covariance, float))
        columns = x.reshape(len(x), -1)
        scores = solve_triangular(cholesky, jnp.eye(len(cholesky)), lower=True) @ columns
        return scores.reshape(x.shape), -columns.shape[1] * jnp.log(jnp.diag(cholesky)).sum()

    def coloured(self, scores: Numbers) -> Numbers:
        xp = module_of(scores)
        return xp.tensordot(xp.linalg.cholesky(xp.asarray(self.covariance)), scores, 1)


@pytree()
class Separable(Gaussian):
    """A normal field whose covariance is the Kronecker product of one for each axis.

    The densities come in the order of the array's axes, so TMB's `SEPARABLE(g, f)` is
    `Separable(f, g)`. Their standard deviations multiply, so estimate only one of them.

    Args:
        *axes: A density for each axis, from `AR1`, `RandomWalk`, `Independent`, `Correlated`,
            `GMRF`, `CAR` and `Matern`.

    Example:
        Deviations by year and age, which are correlated along both:

        >>> from hmjax.densities import AR1, Separable
        >>> field = Separable(AR1(phi=0.8, sd=0.3), AR1(phi=0.5))
        >>> x = field.sample(0, (20, 6))  # (year, age)
        >>> print(f"{field.logpdf(x):.1f}")
        51.7
    """

    def __init__(self, *axes: Gaussian) -> None:
        if not all(isinstance(one, Gaussian) and not isinstance(one, Separable) for one in axes):
            raise InputError(
                "Separable takes a normal density for each axis, such as AR1 or Matern."
            )
        self.axes = axes

    def logpdf(self, x: Numbers) -> Array:
        """The log density of the whole array, as one number.

        Args:
            x: The field, with an axis for each density. Any further axes hold independent copies.
        """
        scores, log_jacobian = self.whitened(jnp.asarray(x, float))
        weighted = scores
        for axis, one in self._each(scores):
            if isinstance(one, ByPrecision):
                product, more = one.times_precision(jnp.moveaxis(weighted, axis, 0))
                weighted, log_jacobian = jnp.moveaxis(product, 0, axis), log_jacobian + more
        squares = scores**2 if weighted is scores else scores * weighted
        return log_jacobian - 0.5 * (squares.sum() + scores.size * np.log(2 * np.pi))

    def whitened(self, x: Array) -> tuple[Array, Numbers]:
        """`x` whitened along each axis whose density can do so, and the log Jacobian of that."""
        # A walk with no first density shortens its axis, which the others' Jacobians must see.
        walks = [isinstance(one, RandomWalk) and one.first_sd is None for one in self.axes]
        total: Numbers = 0.0
        for axis, one in self._each(x):
            if isinstance(one, ByWhitening):
                scores, log_jacobian = one.whitened(jnp.moveaxis(x, axis, 0))
                x = jnp.moveaxis(scores, 0, axis)
                later = [1 - 1 / x.shape[k] for k in range(axis + 1, len(walks)) if walks[k]]
                total += log_jacobian * np.prod(later)
        return x, total

    def coloured(self, scores: Numbers) -> Numbers:
        xp = module_of(scores)
        for axis, one in self._each(scores):
            scores = xp.moveaxis(one.coloured(xp.moveaxis(scores, axis, 0)), 0, axis)
        return scores

    def _each(self, x: Numbers) -> list[tuple[int, Gaussian]]:
        """Each axis with its density, once it is clear that `x` has enough axes."""
        if x.ndim < len(self.axes):
            raise InputError(f"This field has {len(self.axes)} axes, and the array {x.ndim}.")
        return list(enumerate(self.axes))
