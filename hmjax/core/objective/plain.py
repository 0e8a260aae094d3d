"""What an optimiser asks of an objective, and the objective of a likelihood as it is written.

Throughout, `x` is the searched coordinates and `u` any random effects, each as (coordinate, lane).
`constants` is `Layout.constants`, and the arrays of `data` have their lanes last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Bools, Floats, Numbers, Tree
from hmjax.core.backend.lanes_last import over_lanes, with_quick_sums
from hmjax.core.backend.options import tracing_for_accelerator
from hmjax.core.backend.parallel import copied_to_lanes, in_one_lane, select_rows, to_lanes, to_rows
from hmjax.core.objective.differences import finite_differences
from hmjax.core.objective.likelihood import BatchedLikelihood, explained
from hmjax.core.parameters.layout import Blocks

STEP = 1e-5
NOISE_OF_DIFFERENCES = 1e-7
"""About what rounding leaves in a Hessian with that step, relative to its diagonal."""
_MOST_FOR_ALL_COLUMNS = 2**17
"""Coordinates × the numbers in all the lanes' data and points."""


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


class ObjectiveFunction(Protocol):
    """A compiled objective, apart from its data. Hashable, for use as a static argument."""

    @property
    def joint(self) -> "PlainObjective":
        """The likelihood as written, with no random effects integrated out."""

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


class Evaluate(NamedTuple):
    """An objective on the data of a block of lanes, as an `Optimiser` gets it."""

    function: ObjectiveFunction
    constants: Array
    data: Tree

    def __call__(
        self, x: Array, u: Numbers, wanted: Array, waited: Array | None = None
    ) -> Evaluation:
        """As `ObjectiveFunction.evaluate`."""
        return self.function.evaluate(x, u, wanted, self.constants, self.data, waited)

    def for_each_lane(self, step: Callable[[Tree, Callable[..., Tree]], Tree], state: Tree) -> Tree:
        """`step(state, evaluate)`, written with no lanes, where `evaluate(x, u)` has none either.

        That gives the value, the gradient and the effects' mode.
        """

        def of_one(own: Tree, data: Tree) -> Tree:
            def evaluate(x: Array, u: Array | None) -> Tree:
                x, u, in_lane = in_one_lane((x, u, data))
                found = self.function.evaluate(x, u, jnp.ones(1, bool), self.constants, in_lane)
                return jax.tree.map(lambda leaf: leaf[..., 0], found[:3])

            return step(own, evaluate)

        return jax.vmap(of_one, -1, -1)(state, self.data)


class HostEvaluator(ABC):
    """One series' objective, where Python runs between compiled parts. It takes NumPy arrays."""

    searches = 1
    """How many it takes side by side."""

    @abstractmethod
    def __call__(self, x: Floats, u: Numbers, wanted: Bools, waited: Numbers = None) -> Evaluation:
        """As `Evaluate`."""

    def first_curvature(self, guess: Floats) -> tuple[Floats, bool]:
        """An inverse Hessian at the last point, in place of `guess`; and if its scale is known."""
        return guess, False

    @abstractmethod
    def derivatives(self, point: Floats) -> Derivatives:
        """The nll and its derivatives at one point, with no lanes."""


class HostObjective(ABC):
    """An objective over a `joint` nll that is not compiled whole."""

    joint: "PlainObjective"

    @abstractmethod
    def evaluator(self, constants: Floats, row: Tree) -> HostEvaluator:
        """The objective of one series, whose data have no axis for the series."""

    def at_each(self, method: str, points: Floats, constants: Floats, rows: Tree) -> Any:
        """The evaluator's `method` at each of the points, on its row of data. A row each."""
        evaluators = (self.evaluator(constants, select_rows(rows, k)) for k in range(len(points)))
        each = [getattr(one, method)(point) for one, point in zip(evaluators, points, strict=True)]
        return jax.tree.map(lambda *leaves: np.array(leaves), *each)


@dataclass(frozen=True)
class PlainObjective:
    """The likelihood `nll` of the parameters that `blocks` lays out."""

    nll: BatchedLikelihood
    blocks: Blocks
    accelerator: bool
    """As in `Options`."""

    @property
    def joint(self) -> "PlainObjective":
        """As in `ObjectiveFunction`."""
        return self

    def value(self, x: Array, constants: Array, data: Tree, u: Array | None = None) -> Array:
        """The (lane,) nll. Random effects are `u`, or else the end of `x`."""
        p = self.blocks.decode(x, constants, jnp, u)
        with explained(data), tracing_for_accelerator(self.accelerator):
            return self.nll.on_lanes(p, data, x.shape[1]).astype(float)

    def evaluate(
        self,
        x: Array,
        u: None,
        wanted: Array,
        constants: Array,
        data: Tree,
        waited: Array | None = None,
    ) -> Evaluation:
        """As in `ObjectiveFunction`. With no mode to search for, every lane costs the same."""
        return Evaluation(*self._for_each_lane(_value_and_gradient(self), x, constants, data))

    def derivatives(self, points: Array, constants: Array, rows: Tree) -> Derivatives:
        """As in `ObjectiveFunction`. The Hessian is the gradient's derivative."""
        x, data = to_lanes((points, rows))
        function = self._differences if self.nll.by_differences and len(x) else self._derivatives
        if function == self._derivatives and self._suits_all_columns(x, data):
            x, data = copied_to_lanes((points, rows))
            return to_rows(self._all_columns(x, constants, data))
        return to_rows(self._for_each_lane(function, x, constants, data))

    def _for_each_lane(
        self, function: Callable[..., Tree], x: Array, constants: Array, data: Tree
    ) -> Tree:
        """`function(x, constants, data)`, in the form that is quickest on this device."""
        lanes = x.shape[1]
        # An accelerator does better with `vmap`, and a large likelihood's sums are long already.
        if lanes == 1 or self.accelerator or self.nll.is_large:
            return function(x, constants, data)
        if self.nll.is_lanewise:
            return with_quick_sums(function, lanes, x, constants, data)

        def without_lanes(constants: Array, own: Tree) -> Tree:
            x, data = in_one_lane(own)
            return jax.tree.map(lambda leaf: leaf[..., 0], function(x, constants, data))

        return over_lanes(without_lanes, constants, (x, data))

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

    def _suits_all_columns(self, x: Array, data: Tree) -> bool:
        """Whether it is lanewise, and its arrays' derivatives in every coordinate stay in cache."""
        numbers = x.size + sum(leaf.size for leaf in jax.tree.leaves(data))
        is_small = 0 < len(x) * numbers <= _MOST_FOR_ALL_COLUMNS and not self.nll.is_large
        return is_small and self.nll.is_lanewise and x.shape[1] > 1 and not self.accelerator

    def _all_columns(self, x: Array, constants: Array, data: Tree) -> Derivatives:
        """As `_derivatives`, in one pass that stores nothing, and so compiles sooner."""

        def moved_by(step: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            value, gradient = _value_and_gradient(self)(at := x + step[:, None], constants, data)
            return (gradient, self.blocks.decode_flat(at, constants, jnp)), (value, gradient)

        slopes, at_x = jax.jacfwd(moved_by, has_aux=True)(jnp.zeros(len(x)))
        return Derivatives(*at_x, *(jnp.swapaxes(one, 1, 2) for one in slopes))

    def _differences(self, x: Array, constants: Array, data: Tree) -> Derivatives:
        """As `_derivatives`. One loop takes all the points, so the gradient is compiled once."""

        def value_and_gradient(at: Array) -> tuple[Array, Array]:
            value, gradient = _value_and_gradient(self)(at, constants, data)
            return value[None], gradient

        def slopes(k: Array) -> Array:
            along = (jnp.arange(len(x)) == k)[:, None] * jnp.ones_like(x)
            return jax.jvp(lambda y: self.blocks.decode_flat(y, constants, jnp), (x,), (along,))[1]

        at_each, steps = partial(lax.map, value_and_gradient), STEP * jnp.maximum(jnp.abs(x), 1)
        (value, gradient), (_, hessian) = finite_differences(
            at_each, x, jnp.eye(len(x)), steps, jnp
        )
        jacobian = jnp.swapaxes(lax.map(slopes, jnp.arange(len(x))), 0, 1)
        symmetric = (hessian + jnp.swapaxes(hessian, 0, 1)) / 2
        noise = jnp.full(x.shape[1], NOISE_OF_DIFFERENCES)
        return Derivatives(value[0], gradient, symmetric, jacobian, noise=noise)


@lru_cache(maxsize=64)
def _value_and_gradient(objective: PlainObjective) -> Callable[..., tuple[Array, Array]]:
    """One traced function, so that the user's code runs once for all the programs that use it."""

    @jax.jit
    def value_and_gradient(x: Array, constants: Array, data: Tree) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(lambda at: objective.value(at, constants, data), x)
        (gradient,) = pull_back(jnp.ones_like(value))
        return value, gradient

    return value_and_gradient
