"""Random numbers from NumPy or from a JAX key, behind the methods of NumPy's `Generator`."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from hmjax.core.arrays import ArrayModule, Numbers, Tree
from hmjax.errors import InputError

Shape: TypeAlias = int | tuple[int, ...]

_LARGEST_FLOAT32_RATE = 1000.0
"""JAX draws Poisson counts in float32, whose rounding distorts them at much larger rates."""


class KeyGenerator:
    """The methods of NumPy's `Generator` that the densities use, drawn from splits of one key.

    Every draw is a float array, counts too, so that it can be NaN where NumPy would raise an error.
    """

    def __init__(self, key: Array) -> None:
        self._key = key

    def random(self, size: Shape) -> Array:
        """Uniform on [0, 1)."""
        return jax.random.uniform(self._next_key(), np.broadcast_shapes(size))

    def standard_normal(self, size: Shape) -> Array:
        """Normal with mean 0 and variance 1."""
        return jax.random.normal(self._next_key(), np.broadcast_shapes(size))

    def normal(self, mean: Numbers, sd: Numbers, size: Shape | None = None) -> Array:
        """Normal with this mean and standard deviation."""
        mean, sd = _broadcast(size, mean, sd)
        return jnp.where(sd >= 0, mean + sd * self.standard_normal(mean.shape), jnp.nan)

    def standard_t(self, df: Numbers, size: Shape) -> Array:
        """Student's t."""
        return self.standard_normal(size) / jnp.sqrt(self.gamma(df / 2, 2 / df, size))

    def exponential(self, *, size: Shape) -> Array:
        """Exponential with mean 1."""
        return jax.random.exponential(self._next_key(), np.broadcast_shapes(size))

    def gamma(self, shape: Numbers, scale: Numbers = 1.0, size: Shape | None = None) -> Array:
        """Gamma with mean `shape * scale`. A `shape` of 0 gives 0."""
        shape, scale = _broadcast(size, shape, scale)
        draws = jax.random.gamma(self._next_key(), jnp.where(shape > 0, shape, 1.0))
        return jnp.where((shape >= 0) & (scale >= 0), draws * (shape > 0) * scale, jnp.nan)

    def beta(self, a: Numbers, b: Numbers, size: Shape | None = None) -> Array:
        """Beta with mean `a / (a + b)`."""
        a, b = _broadcast(size, a, b)
        return jnp.where((a >= 0) & (b >= 0), jax.random.beta(self._next_key(), a, b), jnp.nan)

    def poisson(self, rate: Numbers, size: Shape | None = None) -> Array:
        """Poisson with mean `rate`."""
        return _poisson(self._next_key(), *lax.stop_gradient(_broadcast(size, rate)))

    def binomial(self, trials: Numbers, probability: Numbers) -> Array:
        """The number of successes."""
        given = lax.stop_gradient(_broadcast(None, trials, probability))
        return jax.random.binomial(self._next_key(), given[0], given[1])

    def multinomial(self, total: Numbers, shares: Array) -> Array:
        """Counts in the shape of `shares`, (..., category), which sum to `total`."""
        total, shares = lax.stop_gradient((jnp.asarray(total, float), shares))
        return jax.random.multinomial(self._next_key(), total, shares)

    def _next_key(self) -> Array:
        self._key, key = jax.random.split(self._key)
        return key


Generator: TypeAlias = np.random.Generator | KeyGenerator
Random: TypeAlias = Generator | Array | int
"""A JAX key, a NumPy generator, or a seed for the latter."""


def generator_for(density: Tree, random: Random) -> tuple[Generator, ArrayModule]:
    """The generator that `random` stands for, and the module of its arrays."""
    if isinstance(random, KeyGenerator):
        return random, jnp
    if isinstance(random, Array):
        is_typed = jnp.issubdtype(random.dtype, jax.dtypes.prng_key)
        if not (random.ndim == 0 if is_typed else random.ndim == 1 and random.dtype == np.uint32):
            raise InputError(
                f"sample takes one JAX key, and got an array of {random.dtype} with the shape "
                f"{random.shape}. Make a key with jax.random.key(seed). For many, use jax.vmap."
            )
        return KeyGenerator(random), jnp
    if is_traced(density):
        raise InputError(
            "NumPy cannot draw from a density whose parameters are traced. Pass sample a JAX key, "
            "such as jax.random.key(0)."
        )
    return np.random.default_rng(random), np


def shape_of(density: Tree, shape: Shape | None) -> Shape:
    """`shape`, or by default that of the density's parameters together."""
    if shape is not None:
        return shape
    return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(density)))


def is_traced(tree: Tree) -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing any of its arrays."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def where_valid(is_valid: Numbers, values: Numbers, message: str) -> Numbers:
    """JAX's `values` with NaN where they are not valid. NumPy's raise an `InputError` instead."""
    if isinstance(values, Array):
        return jnp.where(is_valid, values, jnp.nan)
    if not np.all(is_valid):
        raise InputError(message)
    return values


def as_counts(values: Numbers) -> Numbers:
    """NumPy's whole numbers as integers. JAX's stay floats, which can be NaN."""
    return values if isinstance(values, Array) else values.astype(int)


def _broadcast(size: Shape | None, *parameters: Numbers) -> list[Array]:
    """The parameters as floats, in the shape `size`, or else in their common shape."""
    arrays = jnp.broadcast_arrays(*(jnp.asarray(one, float) for one in parameters))
    return arrays if size is None else [jnp.broadcast_to(one, size) for one in arrays]


@jax.jit
def _poisson(key: Array, rate: Array) -> Array:
    """Poisson counts, as the events of a process of rate 1 up to the time `rate`.

    The time of event m is Gamma(m). So a large rate is reduced by skipping to an event that is nine
    standard deviations short of the end, and counting only in the time that is left.
    """

    def skip(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, counted, left = state
        key, own = jax.random.split(key)
        is_large = left > _LARGEST_FLOAT32_RATE
        events = jnp.where(is_large, jnp.floor(left - 9 * jnp.sqrt(left)), 1.0)
        elapsed = jax.random.gamma(own, events)
        return key, counted + is_large * events, jnp.maximum(left - is_large * elapsed, 0)

    is_valid = jnp.isfinite(rate) & (rate >= 0)
    start = key, jnp.zeros_like(rate), jnp.where(is_valid, rate, 0.0)
    key, counted, left = lax.while_loop(
        lambda state: (state[2] > _LARGEST_FLOAT32_RATE).any(), skip, start
    )
    return jnp.where(is_valid, counted + jax.random.poisson(key, left), jnp.nan)
