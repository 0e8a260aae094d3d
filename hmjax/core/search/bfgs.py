"""BFGS for a block of lanes, one likelihood evaluation a step.

The line search is state that each lane carries, not an inner loop, so no lane waits for another.
Every array has the lanes last.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Numbers
from hmjax.core.likelihood.objective import Evaluation
from hmjax.core.parameters.blocks import Kind

TOLERANCE = 1e-9
"""A lane stops when its model of the nll predicts a smaller gain than this."""

MOST_SLACK = 1e-3
"""The most that noise in the nll may add to any tolerance."""

_SUFFICIENT_DECREASE = 1e-4
_MOST_BACKTRACKS = 30


class Start(NamedTuple):
    """Where a search begins."""

    x: Numbers
    """With any random effects after the coordinates that are searched."""
    variance: Numbers
    """The diagonal of the first inverse Hessian. All 0 where nothing is known."""
    direction: Numbers
    """The first step to try. All 0 to go downhill."""
    budget: Numbers
    """The evaluations allowed."""


class Effects(NamedTuple):
    mode: Array
    """At the state's x."""
    trial: Array
    """Where the next evaluation takes up the search for the mode."""
    waited: Array
    """The turns that this search has had."""


class State(NamedTuple):
    x: Array
    effects: Effects | None
    value: Array
    gradient: Array
    metric: Array
    """The estimate of the inverse Hessian."""
    direction: Array
    length: Array
    """The next evaluation is at x + length * direction; 0 before the first."""
    backtracks: Array
    unscaled: Array
    budget: Array
    done: Array

    @property
    def point(self) -> Array:
        return self.x if self.effects is None else jnp.concatenate([self.x, self.effects.mode])


def begin(start: Start) -> State:
    unscaled = (start.variance == 0).all(0)
    size, lanes = start.variance.shape
    u = start.x[size:]
    return State(
        x=start.x[:size],
        effects=Effects(u, u, jnp.zeros(lanes, int)) if len(u) else None,
        value=jnp.full(lanes, jnp.inf),
        gradient=jnp.zeros((size, lanes)),
        metric=jnp.eye(size)[..., None] * jnp.where(unscaled, 1.0, start.variance),
        direction=start.direction,
        length=jnp.zeros(lanes),
        backtracks=jnp.zeros(lanes, int),
        unscaled=unscaled,
        budget=start.budget,
        done=jnp.zeros(lanes, bool),
    )


def step(now: State, evaluate: Callable[..., Evaluation], kinds: Numbers) -> State:
    """Evaluate each lane's trial point, then move there and turn, or shorten the step."""
    trial = now.x + now.length * now.direction
    if now.effects is None:
        return _moved(now, evaluate(trial, None, ~now.done), kinds)[0]
    mode, u, waited = now.effects
    found = evaluate(trial, u, ~now.done, waited=waited)
    moved, accept = _moved(now, found, kinds)
    mode = jnp.where(accept, found.effects, mode)
    moved = moved._replace(effects=Effects(mode, mode, 0 * waited))
    waiting = now._replace(effects=Effects(mode, found.effects, waited + 1))
    return jax.tree.map(partial(jnp.where, found.unfinished), waiting, moved)


def _moved(now: State, found: Evaluation, kinds: Numbers) -> tuple[State, Array]:
    """The next state, and which lanes accepted their trial point."""
    move, value, gradient = now.length * now.direction, found.value, found.gradient
    first = now.length == 0
    slope = _dot(now.gradient, move)
    finite = jnp.isfinite(value + _dot(gradient, gradient))
    rounding = 4e-15 * jnp.abs(now.value)
    lower = value <= now.value + _SUFFICIENT_DECREASE * slope + rounding
    accept = finite & lower & ~now.done

    change = jnp.where(accept, gradient - now.gradient, 0.0)
    curvature = _dot(move, change)
    learn = accept & (curvature > 1e-10 * jnp.abs(slope))
    metric = _updated(now.metric, move, change, curvature, learn, now.unscaled)

    x = jnp.where(accept, now.x + move, now.x)
    gradient = jnp.where(accept, gradient, now.gradient)
    downhill = -_times(metric, gradient)
    told = first & (now.direction != 0).any(0)
    direction = jnp.where(accept & ~told, downhill, now.direction)

    # Where the surface curves down there is nothing to learn, so stride out until it turns.
    stride = jnp.where(learn | first, 1.0, 4 * now.length)
    reach = _reach(x, kinds) * jnp.where(first & now.unscaled, 0.25, 1.0)
    longest = 1 / jnp.max(jnp.abs(direction) / reach, axis=0)
    parabola = -slope / (2 * (value - now.value - slope))
    shorter = jnp.where(finite & (parabola > 0), jnp.clip(parabola, 0.1, 0.5), 0.25)
    length = jnp.where(accept, jnp.minimum(stride, longest), now.length * shorter)

    backtracks = jnp.where(accept, 0, now.backtracks + 1)
    budget = now.budget - ~now.done
    small = TOLERANCE + rounding + jnp.minimum(100 * found.noise, MOST_SLACK)
    gain = -0.5 * _dot(gradient, downhill)
    settled = ~first & (gain < small) & (now.value - value < 1e3 * small)
    arrived = accept & ~told & (settled | (gain <= 0))
    stuck = ~accept & (first | (backtracks >= _MOST_BACKTRACKS))
    return State(
        x=x,
        effects=now.effects,
        value=jnp.where(accept, value, now.value),
        gradient=gradient,
        metric=metric,
        direction=direction,
        length=length,
        backtracks=backtracks,
        unscaled=now.unscaled & ~learn,
        budget=budget,
        done=now.done | arrived | stuck | (budget <= 0),
    ), accept


def _updated(
    metric: Array, move: Array, change: Array, curvature: Array, learn: Array, unscaled: Array
) -> Array:
    """The BFGS update where `learn`. An identity matrix first takes the scale of the step."""
    inverse = jnp.where(learn, 1 / curvature, 0.0)
    scale = jnp.where(learn & unscaled, curvature / _dot(change, change), 1.0)
    mapped = scale * _times(metric, change)
    other = inverse * (0.5 * (1 + inverse * _dot(change, mapped)) * move - mapped)
    return scale * metric + (move[:, None] * other + other[:, None] * move)


def _reach(x: Array, kinds: Numbers) -> Array:
    """The longest move in each coordinate. A longer one could jump over a whole fold."""
    folded = np.where(kinds == Kind.INTERVAL, 0.4, 1.0)[:, None]
    return jnp.where((kinds == Kind.REAL)[:, None], 2 + 2 * jnp.abs(x), folded)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _times(symmetric: Array, vector: Array) -> Array:
    return (symmetric * vector[:, None]).sum(0)
