"""Densities that `jax.scipy.stats` lacks. Each has `logpdf` in JAX and `sample` in NumPy.

`sample` takes a NumPy generator or a seed. Parameters outside their range give a `logpdf` of NaN.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, xlogy

from hmjax.core.arrays import Floats, Ints, Numbers
from hmjax.errors import InputError

__all__ = [
    "AR1",
    "Correlated",
    "DirichletMultinomial",
    "Independent",
    "NegativeBinomial",
    "RandomWalk",
    "Separable",
]

Random: TypeAlias = np.random.Generator | int
Shape: TypeAlias = int | tuple[int, ...]


class Gaussian(ABC):
    """Normal with mean 0 along an array's first axis. Any further axes are independent series."""

    def logpdf(self, x: Numbers) -> Array:
        """One number, for the whole array."""
        scores, log_jacobian = self.whitened(jnp.asarray(x, float))
        return log_jacobian - 0.5 * ((scores**2).sum() + scores.size * np.log(2 * np.pi))

    def sample(self, random: Random, shape: Shape) -> Floats:
        return self.coloured(np.random.default_rng(random).standard_normal(shape))

    @abstractmethod
    def whitened(self, x: Array) -> tuple[Array, Numbers]:
        """The standard normal scores behind `x`, and the log of the map's Jacobian."""

    @abstractmethod
    def coloured(self, scores: Floats) -> Floats:
        """The inverse of `whitened`."""


def _scaled(x: Array, sd: Numbers) -> tuple[Array, Array]:
    return x / sd, -jnp.broadcast_to(jnp.log(sd), x.shape).sum()


@dataclass(frozen=True, eq=False)
class Independent(Gaussian):
    sd: Numbers = 1.0

    def whitened(self, x: Array) -> tuple[Array, Array]:
        return _scaled(x, self.sd)

    def coloured(self, scores: Floats) -> Floats:
        return scores * np.asarray(self.sd)


@dataclass(frozen=True, eq=False)
class AR1(Gaussian):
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
class RandomWalk(Gaussian):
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
class Correlated(Gaussian):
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
                "Separable takes AR1, RandomWalk, Correlated or Independent, one an axis."
            )
        self.axes = axes

    def whitened(self, x: Array) -> tuple[Array, Numbers]:
        # A walk with no first density shortens its axis, which the others' Jacobians must see.
        walks = [isinstance(one, RandomWalk) and one.first_sd is None for one in self.axes]
        total: Numbers = 0.0
        for axis, one in self._each(x):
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


def _log_rising(a: Numbers, steps: Numbers) -> Array:
    """log Γ(a + steps) − log Γ(a) − steps log a, which stays accurate as it tends to 0 with 1/a."""

    def stirling(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z

    large = jnp.where(a > 100, a, 100.0)
    series = (large + steps - 0.5) * jnp.log1p(steps / large) - steps
    series += stirling(large + steps) - stirling(large)
    direct = gammaln(a + steps) - gammaln(a * 1.0) - steps * jnp.log(a)
    return jnp.where(a > 100, series, direct)


class _Counts:
    def logpmf(self, counts: Numbers) -> Array:
        """The same as `logpdf`."""
        return self.logpdf(counts)

    logpdf: Any


@dataclass(frozen=True, eq=False)
class NegativeBinomial(_Counts):
    """Counts with variance mean + mean²/size. A large `size` gives the Poisson."""

    mean: Numbers
    size: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """For each count."""
        counts, size = jnp.asarray(counts, float), self.size
        value = _log_rising(size, counts) - (size + counts) * jnp.log1p(self.mean / size)
        value += xlogy(counts, jnp.where(counts == 0, 1.0, self.mean)) - gammaln(counts + 1)
        return jnp.where(self.mean < 0, jnp.nan, jnp.where(counts < 0, -jnp.inf, value))

    def sample(self, random: Random, shape: Shape | None = None) -> Ints:
        generator, size = np.random.default_rng(random), np.asarray(self.size)
        rates = generator.gamma(size, np.asarray(self.mean) / size, shape)
        return np.asarray(generator.poisson(rates))


@dataclass(frozen=True, eq=False)
class DirichletMultinomial(_Counts):
    """Counts along the last axis. `alpha` is the expected shares times a concentration."""

    alpha: Numbers

    def logpdf(self, counts: Numbers) -> Array:
        """For each composition, given its total."""
        counts, alpha = jnp.asarray(counts, float), jnp.asarray(self.alpha, float)
        total, concentration = counts.sum(-1), alpha.sum(-1)
        seen = jnp.where((counts == 0) & (alpha == 0), 1.0, alpha)
        each = _log_rising(seen, counts) + counts * jnp.log(seen / concentration[..., None])
        value = (each - gammaln(counts + 1)).sum(-1) + gammaln(total + 1)
        return jnp.where((counts < 0).any(-1), -jnp.inf, value - _log_rising(concentration, total))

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
