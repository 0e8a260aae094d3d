"""A user's likelihood as a function of a block of lanes, and the compiled programs built on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmjax.core.arrays import Numbers, Tree, to_lanes, to_rows
from hmjax.core.compute.kernel import Kernel
from hmjax.core.likelihood.forms import Likelihood, explained, lanewise, one_number
from hmjax.core.parameters.blocks import Blocks
from hmjax.errors import InputError


class Evaluation(NamedTuple):
    value: Array
    gradient: Array
    effects: Numbers = None
    """The mode of any random effects."""
    noise: Numbers = 0.0
    """About how much rounding in their Hessian moves the value."""
    unfinished: Numbers = False
    """The search for their mode needs another turn, from `effects`."""


class Derivatives(NamedTuple):
    """A row a point. Derivatives are by the searched coordinates."""

    value: Numbers
    gradient: Numbers
    hessian: Numbers
    jacobian: Numbers
    """Of the elements."""
    following: Numbers = None
    """Of the random effects' mode. None without any, like the rest."""
    variance: Numbers = None
    """Of each random effect, given the other parameters."""
    noise: Numbers = None


class Surface(Protocol):
    """What a search goes down: an `Objective`, or its marginal over random effects."""

    @property
    def nll(self) -> Likelihood: ...

    @property
    def blocks(self) -> Blocks: ...

    def evaluate(
        self,
        x: Array,
        u: Any,
        wanted: Numbers,
        constants: Numbers,
        data: Tree,
        waited: Numbers = None,
    ) -> Evaluation:
        """Of the `wanted` lanes, whose random effects were last seen at `u`.

        With `waited`, the turns that each has had at this x, it may leave some unfinished.
        """

    def derivatives(self, points: Array, constants: Array, rows: Tree) -> Derivatives: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class Objective:
    """Equal objectives share their compiled programs."""

    nll: Likelihood
    blocks: Blocks

    def value(self, x: Array, constants: Array, data: Tree, u: Array | None = None) -> Array:
        """The nll of each lane. `x` is (coordinate, lane), and the data's lanes are last."""
        p = self.blocks.decode(x, constants, jnp, u)
        lanes = x.shape[1]
        with explained():
            if isinstance(self.nll, lanewise):
                value = self.nll(p, data)
            elif lanes == 1:
                one = jax.tree.map(lambda leaf: leaf[..., 0], (p, data))
                value = one_number(self.nll(*one))[..., None]
            else:
                each = jax.vmap(lambda *one: one_number(self.nll(*one)), -1, -1, axis_size=lanes)
                value = each(p, data)
        if value.shape != (lanes,):
            raise InputError(
                f"A lanewise likelihood must return one number for each of its {lanes} lanes, and "
                f"returned shape {value.shape}."
            )
        return value.astype(float)

    def value_and_gradient(self, x: Numbers, constants: Numbers, data: Tree) -> tuple[Array, Array]:
        return _value_and_gradient(self)(x, constants, data)

    def evaluate(
        self, x: Array, u: None, wanted: Array, constants: Array, data: Tree, waited: Numbers = None
    ) -> Evaluation:
        return Evaluation(*self.value_and_gradient(x, constants, data))

    def derivatives(self, points: Array, constants: Array, rows: Tree) -> Derivatives:
        x, data = to_lanes((points, rows))
        size = len(x)

        def slopes(at: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            value, gradient = self.value_and_gradient(at, constants, data)
            return (gradient, self.blocks.decode_flat(at, constants, jnp)), (value, gradient)

        (_, elements), along, (value, gradient) = jax.linearize(slopes, x, has_aux=True)
        if size == 0:
            return to_rows(Derivatives(value, gradient, x[None][:0], elements[:, None][:, :0]))
        hessian, jacobian = lax.map(
            lambda k: along(jnp.broadcast_to((jnp.arange(size) == k)[:, None] * 1.0, x.shape)),
            jnp.arange(size),
        )
        return to_rows(Derivatives(value, gradient, hessian, jnp.swapaxes(jacobian, 0, 1)))


@lru_cache(maxsize=64)
def _value_and_gradient(objective: Objective) -> Callable[..., tuple[Array, Array]]:
    """One traced function, so that the user's code runs once for all the programs that use it."""

    @jax.jit
    def value_and_gradient(x: Array, constants: Array, data: Tree) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(lambda at: objective.value(at, constants, data), x)
        return value, pull_back(jnp.ones_like(value))[0]

    return value_and_gradient


@lru_cache(maxsize=64)
def derivatives_kernel(objective: Surface, fuse: bool) -> Kernel:
    return Kernel(objective.derivatives, fuse=fuse)
