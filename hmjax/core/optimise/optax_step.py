"""An optimiser from optax as an `Optimiser`. It is also the shortest example of one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from hmjax.core.arrays import Ints, Tree
from hmjax.core.objective.plain import Evaluate
from hmjax.core.optimise.optimiser import Optimiser, Start

_SMALL_GRADIENT = 1e-7


class _State(NamedTuple):
    """It keeps its lowest point apart, since an optimiser need not go down."""

    x: Array
    effects: Array | None
    of_optax: Tree
    point: Array
    value: Array
    budget: Array
    done: Array


@dataclass(frozen=True)
class OptaxStep(Optimiser):
    """Takes the transformation's updates until the gradient is small. Written for one lane."""

    transformation: optax.GradientTransformation

    def begin(self, start: Start, kinds: Ints) -> _State:
        def of_one(own: Start) -> _State:
            x, effects = own.x[: len(kinds)] + own.direction, own.x[len(kinds) :]
            moving = x, effects if len(effects) else None, self.transformation.init(x)
            return _State(*moving, own.x, jnp.array(jnp.inf, float), own.budget, own.budget <= 0)

        return jax.vmap(of_one, -1, -1)(start)

    def step(self, now: _State, evaluate: Evaluate, kinds: Ints) -> _State:
        return evaluate.for_each_lane(self._step_of_one, now)

    def _step_of_one(self, now: _State, evaluate: Callable[..., Tree]) -> _State:
        value, gradient, effects = evaluate(now.x, now.effects)

        def nll(at: Array) -> Array:
            """For line searches, which may differentiate it."""
            here = lax.stop_gradient(at)
            level, slope, _ = evaluate(here, effects)
            return level + jnp.nan_to_num(slope) @ (at - here)

        update, of_optax = optax.with_extra_args_support(self.transformation).update(
            gradient, now.of_optax, now.x, value=value, grad=gradient, value_fn=nll
        )
        steepest = jnp.abs(gradient).max()
        finite = jnp.isfinite(value + steepest)
        here = now.x if effects is None else jnp.concatenate([now.x, effects]), value
        keep_lower = partial(jnp.where, finite & (value <= now.value))
        point, lowest = jax.tree.map(keep_lower, here, (now.point, now.value))
        done = ~finite | (steepest <= _SMALL_GRADIENT) | (now.budget <= 1)
        after = _State(now.x + update, effects, of_optax, point, lowest, now.budget - 1, done)
        return jax.tree.map(partial(jnp.where, now.done), now, after)
