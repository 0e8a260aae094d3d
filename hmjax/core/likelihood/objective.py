"""A likelihood as a function of the optimiser's coordinates, with its exact derivatives.

Throughout, `x` is the searched coordinates and `u` any random effects, each as (coordinate, lane).
`constants` is `Layout.constants`, and the arrays of `data` have their lanes last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmjax.core.arrays import Numbers, Tree
from hmjax.core.compute import effort
from hmjax.core.compute.batches import to_lanes, to_rows
from hmjax.core.compute.lanes_last import over_lanes, with_quick_sums
from hmjax.core.likelihood.forms import Form, explained
from hmjax.core.parameters.blocks import Blocks

_NUDGE = 1e-5
_NOISE_OF_DIFFERENCES = 1e-7
"""About what rounding leaves in a Hessian of that nudge, relative to its diagonal."""


class Evaluation(NamedTuple):
    """The nll at one point of each lane. Only random effects give the last three fields."""

    value: Array
    """(lane,)."""
    gradient: Array
    """(coordinate, lane)."""
    effects: Numbers = None
    """(effect, lane): their mode."""
    noise: Array | float = 0.0
    """(lane,): about how much rounding in their Hessian moves the value."""
    unfinished: Array | bool = False
    """(lane,): the search for their mode needs another turn, from `effects`."""


class Derivatives(NamedTuple):
    """The nll at some points, and derivatives by the searched coordinates.

    The last three fields are None without random effects, but for the noise of differences.
    """

    value: Numbers
    """(point,)."""
    gradient: Numbers
    """(point, coordinate)."""
    hessian: Numbers
    """(point, coordinate, coordinate)."""
    jacobian: Numbers
    """(point, element, coordinate): of the parameters on their natural scale."""
    mode_jacobian: Numbers = None
    """(point, effect, coordinate): of the random effects' mode."""
    effect_variance: Numbers = None
    """(point, effect): given the other parameters."""
    noise: Numbers = None
    """(point,): as in `Evaluation`."""


class Surface(Protocol):
    """What a search goes down: an `Objective`, or its marginal over random effects."""

    @property
    def nll(self) -> Form: ...

    @property
    def blocks(self) -> Blocks: ...

    def evaluate(
        self,
        x: Array,
        u: Numbers,
        wanted: Array,
        constants: Array,
        data: Tree,
        waited: Array | None = None,
    ) -> Evaluation:
        """The nll and gradient of the `wanted` lanes, whose random effects were last seen at `u`.

        With `waited`, the turns that each has had at this x, it may leave some unfinished.
        """

    def derivatives(self, points: Array, constants: Array, rows: Tree) -> Derivatives:
        """The nll and its derivatives at (point, coordinate) `points`, each on its row of data."""

    def __hash__(self) -> int: ...


class OnHost(ABC):
    """A surface over a `joint` nll that is not compiled whole. Its methods take NumPy arrays."""

    def __init__(self, joint: "Objective") -> None:
        self.joint, self.nll, self.blocks = joint, joint.nll, joint.blocks

    @abstractmethod
    def derivatives(self, points: Numbers, constants: Numbers, rows: Tree) -> Derivatives:
        """As in `Surface`."""


@dataclass(frozen=True)
class Objective:
    """The likelihood `nll` of the parameters that `blocks` lays out. Equal ones share programs."""

    nll: Form
    blocks: Blocks

    def value(self, x: Array, constants: Array, data: Tree, u: Array | None = None) -> Array:
        """The (lane,) nll. Random effects are `u`, or else the end of `x`."""
        p = self.blocks.decode(x, constants, jnp, u)
        with explained(data):
            return self.nll.on_lanes(p, data, x.shape[1]).astype(float)

    def value_and_gradient(self, x: Array, constants: Array, data: Tree) -> tuple[Array, Array]:
        """The (lane,) nll and its (coordinate, lane) gradient."""
        return self._for_each_lane(_value_and_gradient(self), x, constants, data)

    def evaluate(
        self,
        x: Array,
        u: None,
        wanted: Array,
        constants: Array,
        data: Tree,
        waited: Array | None = None,
    ) -> Evaluation:
        """As in `Surface`. With no mode to search for, every lane costs the same."""
        return Evaluation(*self.value_and_gradient(x, constants, data))

    def derivatives(self, points: Array, constants: Array, rows: Tree) -> Derivatives:
        """As in `Surface`. The Hessian is the gradient's derivative, one column at a time."""
        x, data = to_lanes((points, rows))
        function = self._differences if self.nll.by_differences and len(x) else self._derivatives
        return to_rows(self._for_each_lane(function, x, constants, data))

    def _for_each_lane(
        self, function: Callable[..., Tree], x: Array, constants: Array, data: Tree
    ) -> Tree:
        """`function(x, constants, data)`, in the form that is quickest on this device."""
        lanes = x.shape[1]
        # An accelerator does better with `vmap`, and a large likelihood's sums are long already.
        if lanes == 1 or jax.default_backend() != "cpu" or self.nll.is_large:
            return function(x, constants, data)
        if self.nll.is_lanewise and effort.is_least():  # tracing it again would not pay
            return function(x, constants, data)
        if self.nll.is_lanewise:
            return with_quick_sums(function, lanes, x, constants, data)
        return over_lanes(self._of_one_lane(function), constants, (x, data))

    @staticmethod
    def _of_one_lane(function: Callable[..., Tree]) -> Callable[[Array, Tree], Tree]:
        def without_lanes(constants: Array, own: Tree) -> Tree:
            x, data = jax.tree.map(lambda leaf: leaf[..., None], own)
            return jax.tree.map(lambda leaf: leaf[..., 0], function(x, constants, data))

        return without_lanes

    def _derivatives(self, x: Array, constants: Array, data: Tree) -> Derivatives:
        """The derivatives at (coordinate, lane) `x`, with the Hessian taken a column at a time."""
        size = len(x)

        def gradient_and_elements(at: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            value, gradient = _value_and_gradient(self)(at, constants, data)
            elements = self.blocks.decode_flat(at, constants, jnp)
            return (gradient, elements), (value, gradient)

        (_, elements), change_along, (value, gradient) = jax.linearize(
            gradient_and_elements, x, has_aux=True
        )
        if size == 0:
            no_hessian, no_jacobian = x[None][:0], elements[:, None][:, :0]
            return Derivatives(value, gradient, no_hessian, no_jacobian)

        def column(k: Array) -> tuple[Array, Array]:
            unit_vector = (jnp.arange(size) == k)[:, None] * 1.0
            return change_along(jnp.broadcast_to(unit_vector, x.shape))

        hessian, jacobian = lax.map(column, jnp.arange(size))
        return Derivatives(value, gradient, hessian, jnp.swapaxes(jacobian, 0, 1))

    def _differences(self, x: Array, constants: Array, data: Tree) -> Derivatives:
        """As `_derivatives`. One loop takes all the points, so the gradient is compiled once."""
        size, nudges = len(x), _NUDGE * jnp.maximum(jnp.abs(x), 1)

        def at(k: Array) -> tuple[Array, Array]:
            """Point 0 is x itself. Then each coordinate goes up, and then each goes down."""
            places = jnp.arange(1, size + 1)[:, None]
            signs = 1.0 * (places == k) - 1.0 * (places + size == k)
            return _value_and_gradient(self)(x + signs * nudges, constants, data)

        def slopes(k: Array) -> Array:
            along = (jnp.arange(size) == k)[:, None] * jnp.ones_like(x)
            return jax.jvp(lambda y: self.blocks.decode_flat(y, constants, jnp), (x,), (along,))[1]

        values, gradients = lax.map(at, jnp.arange(2 * size + 1))
        hessian = (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * nudges[:, None])
        jacobian = jnp.swapaxes(lax.map(slopes, jnp.arange(size)), 0, 1)
        symmetric = (hessian + jnp.swapaxes(hessian, 0, 1)) / 2
        noise = jnp.full(x.shape[1], _NOISE_OF_DIFFERENCES)
        return Derivatives(values[0], gradients[0], symmetric, jacobian, noise=noise)


@lru_cache(maxsize=64)
def _value_and_gradient(objective: Objective) -> Callable[..., tuple[Array, Array]]:
    """One traced function, so that the user's code runs once for all the programs that use it."""

    @jax.jit
    def value_and_gradient(x: Array, constants: Array, data: Tree) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(lambda at: objective.value(at, constants, data), x)
        (gradient,) = pull_back(jnp.ones_like(value))
        return value, gradient

    return value_and_gradient
