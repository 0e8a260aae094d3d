"""Normal densities for series, and fields that are products of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from hmjax.core.arrays import Floats, Numbers
from hmjax.errors import InputError

Random: TypeAlias = np.random.Generator | int
Shape: TypeAlias = int | tuple[int, ...]


class Gaussian(ABC):
    """Normal with mean 0 along an array's first axis. Any further axes are independent series."""

    def logpdf(self, x: Numbers) -> Array:
        """One number, for the whole array."""
        return Separable(self).logpdf(x)

    def sample(self, random: Random, shape: Shape) -> Floats:
        return self.coloured(np.random.default_rng(random).standard_normal(shape))

    @abstractmethod
    def coloured(self, scores: Floats) -> Floats:
        """From standard normal scores, to draws."""


class ByWhitening(Gaussian):
    """One that is known by a map to independent scores, which `coloured` inverts."""

    @abstractmethod
    def whitened(self, x: Array) -> tuple[Array, Numbers]:
        """The standard normal scores behind `x`, and the log of the map's Jacobian."""

    def logpdf(self, x: Numbers) -> Array:
        """One number, for the whole array."""
        scores, log_jacobian = self.whitened(jnp.asarray(x, float))
        return log_jacobian - 0.5 * ((scores**2).sum() + scores.size * np.log(2 * np.pi))


class ByPrecision(Gaussian):
    """One that is known by its precision matrix."""

    @abstractmethod
    def times_precision(self, x: Array) -> tuple[Array, Numbers]:
        """The product, and half the log determinant of that map on the whole array."""


def _scaled(x: Array, sd: Numbers) -> tuple[Array, Array]:
    return x / sd, -jnp.broadcast_to(jnp.log(sd), x.shape).sum()


@dataclass(frozen=True, eq=False)
class Independent(ByWhitening):
    """Each value by itself. It serves mostly as an axis of a field."""

    sd: Numbers = 1.0

    def whitened(self, x: Array) -> tuple[Array, Array]:
        return _scaled(x, self.sd)

    def coloured(self, scores: Floats) -> Floats:
        return scores * np.asarray(self.sd)


@dataclass(frozen=True, eq=False)
class AR1(ByWhitening):
    """Stationary, with correlation `phi` between neighbours. `sd` is the marginal one."""

    phi: Numbers
    sd: Numbers = 1.0

    def whitened(self, x: Array) -> tuple[Array, Array]:
        x, outer = _scaled(x, self.sd)
        steps, inner = _scaled(x[1:] - self.phi * x[:-1], jnp.sqrt(1 - self.phi**2))
        return jnp.concatenate([x[:1], steps]), outer + inner

    def coloured(self, scores: Floats) -> Floats:
        phi, x = np.asarray(self.phi), scores.copy()
        x[1:] *= np.sqrt(1 - phi**2)
        for k in range(1, len(x)):
            x[k] += phi * x[k - 1]
        return x * np.asarray(self.sd)


@dataclass(frozen=True, eq=False)
class RandomWalk(ByWhitening):
    """Steps of standard deviation `sd`.

    The first value is normal with `first_sd`. With None it has no density, and samples start at 0.
    """

    sd: Numbers = 1.0
    first_sd: Numbers = None

    def whitened(self, x: Array) -> tuple[Array, Array]:
        steps, log_jacobian = _scaled(x[1:] - x[:-1], self.sd)
        if self.first_sd is None:
            return steps, log_jacobian
        first, more = _scaled(x[:1], self.first_sd)
        return jnp.concatenate([first, steps]), log_jacobian + more

    def coloured(self, scores: Floats) -> Floats:
        first = scores[:1] * np.asarray(0.0 if self.first_sd is None else self.first_sd)
        return np.concatenate([first, scores[1:] * np.asarray(self.sd)]).cumsum(0)


@dataclass(frozen=True, eq=False)
class Correlated(ByWhitening):
    """With any covariance matrix."""

    covariance: Numbers

    def whitened(self, x: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(jnp.asarray(self.covariance, float))
        columns = x.reshape(len(x), -1)
        scores = solve_triangular(root, jnp.eye(len(root)), lower=True) @ columns
        return scores.reshape(x.shape), -columns.shape[1] * jnp.log(jnp.diag(root)).sum()

    def coloured(self, scores: Floats) -> Floats:
        return np.tensordot(np.linalg.cholesky(np.asarray(self.covariance)), scores, 1)


class Separable(Gaussian):
    """A field whose covariance is the product of one for each axis, in the order of the axes."""

    def __init__(self, *axes: Gaussian) -> None:
        if not all(isinstance(one, Gaussian) and not isinstance(one, Separable) for one in axes):
            raise InputError(
                "Separable takes a normal density for each axis, such as AR1 or Matern."
            )
        self.axes = axes

    def logpdf(self, x: Numbers) -> Array:
        """One number, for the whole array."""
        scores, log_jacobian = self.whitened(jnp.asarray(x, float))
        weighted = scores
        for axis, one in self._each(scores):
            if isinstance(one, ByPrecision):
                product, more = one.times_precision(jnp.moveaxis(weighted, axis, 0))
                weighted, log_jacobian = jnp.moveaxis(product, 0, axis), log_jacobian + more
        squares = scores**2 if weighted is scores else scores * weighted
        return log_jacobian - 0.5 * (squares.sum() + scores.size * np.log(2 * np.pi))

    def whitened(self, x: Array) -> tuple[Array, Numbers]:
        """Along the axes that are known `ByWhitening`."""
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

    def coloured(self, scores: Floats) -> Floats:
        for axis, one in self._each(scores):
            scores = np.moveaxis(one.coloured(np.moveaxis(scores, axis, 0)), 0, axis)
        return scores

    def _each(self, x: Numbers) -> list[tuple[int, Gaussian]]:
        if x.ndim < len(self.axes):
            raise InputError(f"This field has {len(self.axes)} axes, and the array {x.ndim}.")
        return list(enumerate(self.axes))
