"""BFGS for a block of lanes, one likelihood evaluation a step.

The line search is state that each lane carries, not an inner loop, so no lane waits for another.
Every array has the lanes last, so a vector is (coordinate, lane). They are JAX's, or NumPy's on the
host.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import ArrayModule, Ints
from hmjax.core.objective.plain import Evaluation
from hmjax.core.optimise.optimiser import Optimiser, Start
from hmjax.core.parameters.transforms import Kind

TOLERANCE = 1e-9
"""A lane stops when its model of the nll predicts a smaller gain than this."""

MOST_SLACK = 1e-3
"""The most that noise in the nll may add to any tolerance."""

_SUFFICIENT_DECREASE = 1e-4
"""Armijo's condition: a step must gain this share of what its slope promised."""
_MOST_BACKTRACKS = 30
_MOST_STALLED = 30
"""And two more for each coordinate. The exact Hessian then says whether to go on, and how."""
_FEWEST_FOR_A_LOOP = 6
_FIRST_SCALE = 3
"""Times the usual one. The first step follows the stiffest axis, and so understates the rest."""
_MOST_GROWTH = 1.15
"""Of the inverse Hessian's scale in a later step. BFGS alone is slow to mend one that is small."""
_TAIL_LEAP = 20
"""Times the last move, out along an exponential tail."""


class Effects(NamedTuple):
    """A lane's random effects, as (effect, lane)."""

    mode: Array
    """At the state's x."""
    trial: Array
    """Where the next evaluation takes up the search for the mode."""
    waited: Array
    """(lane,): the turns that this search has had."""


class BfgsState(NamedTuple):
    """Each lane's best point so far, and the line along which it is looking."""

    x: Array
    effects: Effects | None
    value: Array
    gradient: Array
    inverse_hessian: Array
    """(coordinate, coordinate, lane): the BFGS estimate."""
    newton_step: Array
    """Minus that times the gradient."""
    direction: Array
    length: Array
    """The next evaluation is at x + length * direction; 0 before the first."""
    backtracks: Array
    """How often the present step has been shortened."""
    stalled: Array
    """The steps since the last one that gained more than rounding could."""
    unscaled: Array
    """The inverse Hessian is still the first guess, whose overall scale is unknown."""
    on_tail: Array
    """(coordinate, lane): the last move looked like one along an exponential tail."""
    budget: Array
    done: Array

    @property
    def point(self) -> Array:
        """x, followed by any random effects."""
        parts = [self.x] if self.effects is None else [self.x, self.effects.mode]
        return self.x.__array_namespace__().concatenate(parts)


@dataclass(frozen=True)
class Bfgs(Optimiser):
    """The default optimiser. `accelerator` is as in `Options`."""

    accelerator: bool

    def max_steps(self, size: int) -> int:
        return 1000 + 20 * size

    def begin(self, start: Start, kinds: Ints) -> BfgsState:
        return _begin(start, kinds)

    def step(self, now: BfgsState, evaluate: Any, kinds: Ints) -> BfgsState:
        """Evaluate each lane's trial point, then move there and turn, or shorten the step."""
        trial_x, (size, lanes) = now.x + now.length * now.direction, now.x.shape
        xp = trial_x.__array_namespace__()
        # On a CPU, XLA would not vectorise the sums, and would work out each factor many times.
        by_rows = lanes > 1 and size >= _FEWEST_FOR_A_LOOP and not self.accelerator and xp is not np
        if now.effects is None:
            return _after_trial(now, evaluate(trial_x, None, ~now.done), kinds, by_rows, xp)[0]
        mode, trial_u, waited = now.effects
        trial = evaluate(trial_x, trial_u, ~now.done, waited)
        moved, accepted = _after_trial(now, trial, kinds, by_rows, xp)
        mode = xp.where(accepted, trial.effects, mode)
        moved = moved._replace(effects=Effects(mode, mode, 0 * waited))
        if trial.unfinished is False:
            return moved
        # A lane whose effects have not reached their mode stays where it is, for another turn.
        waiting = now._replace(effects=Effects(mode, trial.effects, waited + 1))
        return jax.tree.map(partial(xp.where, trial.unfinished), waiting, moved)


def _begin(start: Start, kinds: Ints) -> BfgsState:
    """The state before the first evaluation. `kinds` is each coordinate's `Kind`."""
    xp = start.x.__array_namespace__()
    unscaled = (start.variance == 0).all(0)
    size, lanes = start.variance.shape
    x, u = start.x[:size], start.x[size:]
    # With nothing else known, a start of 900 is taken to be 900 times as unsure as one of 1.
    magnitude = xp.where((kinds == Kind.REAL)[:, None] & (not len(u)), xp.maximum(x * x, 1), 1)
    return BfgsState(
        x=x,
        effects=Effects(u, u, xp.zeros(lanes, int)) if len(u) else None,
        value=xp.full(lanes, xp.inf),
        gradient=xp.zeros((size, lanes)),
        inverse_hessian=xp.eye(size)[..., None] * xp.where(unscaled, magnitude, start.variance),
        newton_step=xp.zeros((size, lanes)),
        direction=start.direction,
        length=xp.zeros(lanes),
        backtracks=xp.zeros(lanes, int),
        stalled=xp.zeros(lanes, int),
        unscaled=unscaled,
        on_tail=xp.zeros((size, lanes), bool),
        budget=start.budget,
        done=start.budget <= 0,
    )


def _after_trial(
    now: BfgsState, trial: Evaluation, kinds: Ints, by_rows: bool, xp: ArrayModule
) -> tuple[BfgsState, Array]:
    """The next state, and which lanes accepted their trial point."""
    move = now.length * now.direction
    is_first = now.length == 0

    # Accept a point that is finite and far enough down.
    slope = _dot(now.gradient, move)
    finite = xp.isfinite(trial.value + _dot(trial.gradient, trial.gradient))
    rounding = 4e-15 * xp.abs(now.value)
    low_enough = trial.value <= now.value + _SUFFICIENT_DECREASE * slope + rounding
    accepted = finite & low_enough & ~now.done

    # Learn from the change in the gradient, where the surface curved up along the move.
    gradient = xp.where(accepted, trial.gradient, now.gradient)
    curvature = _dot(move, gradient - now.gradient)
    learns = accepted & (curvature > 1e-10 * xp.abs(slope))
    inverse_hessian, newton_step = _bfgs_update(now, move, gradient, curvature, learns, by_rows, xp)

    # Turn to the quasi-Newton step, unless the start came with a direction that is still untried.
    x = xp.where(accepted, now.x + move, now.x)
    has_own_direction = is_first & (now.direction != 0).any(0)
    direction = xp.where(accepted & ~has_own_direction, newton_step, now.direction)

    on_tail, reach = now.on_tail, _longest_moves(x, kinds, xp)
    if now.effects is None:  # with them, the gradient on a tail is soon lost in noise
        on_tail, direction = _along_tails(
            now, move, x, gradient, direction, accepted, kinds, reach, xp
        )

    # Where the surface curves down there is nothing to learn, so stride out until it turns.
    stride = xp.where(learns | is_first, 1.0, 4 * now.length)
    reach = reach * xp.where(is_first & now.unscaled, 0.25, 1.0)
    longest = 1 / (xp.abs(direction) / reach).max(0)
    # After a refusal, go to the lowest point of the parabola through what is known of the line.
    vertex = -slope / (2 * (trial.value - now.value - slope))
    shrinkage = xp.where(finite & (vertex > 0), xp.minimum(xp.maximum(vertex, 0.1), 0.5), 0.25)
    length = xp.where(accepted, xp.minimum(stride, longest), now.length * shrinkage)

    # Stop where little was gained and less is promised, or where no step goes down.
    backtracks = xp.where(accepted, 0, now.backtracks + 1)
    budget = now.budget - ~now.done
    negligible = TOLERANCE + rounding + xp.minimum(100 * trial.noise, MOST_SLACK)
    promised = -0.5 * _dot(gradient, newton_step)
    settled = ~is_first & (promised < negligible) & (now.value - trial.value < 1e3 * negligible)
    arrived = accepted & ~has_own_direction & (settled | (promised <= 0))
    stalled = xp.where(accepted & (now.value - trial.value > negligible), 0, now.stalled + 1)
    stuck = ~accepted & (is_first | (backtracks >= _MOST_BACKTRACKS))
    stuck |= stalled >= _MOST_STALLED + 2 * len(x)

    after = BfgsState(
        x=x,
        effects=now.effects,
        value=xp.where(accepted, trial.value, now.value),
        gradient=gradient,
        inverse_hessian=inverse_hessian,
        newton_step=newton_step,
        direction=direction,
        length=length,
        backtracks=backtracks,
        stalled=stalled,
        unscaled=now.unscaled & ~learns,
        on_tail=on_tail,
        budget=budget,
        done=now.done | arrived | stuck | (budget <= 0),
    )
    return after, accepted


def _along_tails(
    now: BfgsState,
    move: Array,
    x: Array,
    gradient: Array,
    direction: Array,
    accepted: Array,
    kinds: Ints,
    reach: Array,
    xp: ArrayModule,
) -> tuple[Array, Array]:
    """The next `on_tail`, and `direction` with a leap in each coordinate that is twice on one.

    Where a logit or a logarithm has its optimum at infinity, BFGS only halves its gradient at each
    step. That takes some 30 steps, during which other coordinates can stall on plateaus.
    """
    is_halved = xp.abs(gradient - 0.5 * now.gradient) < 0.15 * xp.abs(now.gradient)
    goes_on = (kinds == Kind.REAL)[:, None] & (xp.abs(move) > 0.2) & (move * gradient < 0)
    on_tail = accepted & is_halved & goes_on
    left_to_gain = xp.abs(gradient * move)
    has_little_left = (left_to_gain < 0.01) & (left_to_gain > TOLERANCE)
    leaps = on_tail & now.on_tail & has_little_left & (direction * move > 0)
    leap = xp.minimum(xp.maximum(_TAIL_LEAP * move, -reach), reach)
    # One that is far out already would only be dragged further, until it overflowed.
    is_far_out = accepted & (xp.abs(x) > 20) & (xp.abs(gradient) * reach < 1e-3 * TOLERANCE)
    direction = xp.where(is_far_out & (direction * x > 0), 0.0, direction)
    return xp.where(accepted, on_tail, now.on_tail), xp.where(leaps, leap, direction)


def _bfgs_update(
    now: BfgsState,
    s: Array,
    gradient: Array,
    curvature: Array,
    learns: Array,
    by_rows: bool,
    xp: ArrayModule,
) -> tuple[Array, Array]:
    """The inverse Hessian H after a move s, where a lane `learns`, and the step −H `gradient`.

    With y the change in the gradient, H becomes H + s vᵀ + v sᵀ, where
    v = (½ (1 + y·Hy / s·y) s − Hy) / s·y. Beforehand, H is scaled by (s·y)/(y·Hy): freely
    while it is the first guess, and later only a little, upward (Al-Baali, 1998). One product with
    H serves for both Hy and the step.
    """
    h_g = _times(now.inverse_hessian, gradient, by_rows)
    h_y = h_g + now.newton_step
    y_h_y = _dot(gradient - now.gradient, h_y)
    ratio = xp.where(learns, curvature, 1.0) / xp.where(learns, y_h_y, 1.0)
    at_first = xp.maximum(ratio, xp.minimum(_FIRST_SCALE * ratio, 1))
    scale = xp.where(now.unscaled, at_first, xp.minimum(xp.maximum(ratio, 1), _MOST_GROWTH))
    along_s = 0.5 * (1 + scale * y_h_y / curvature)
    v = xp.where(learns, (along_s * s - scale * h_y) / curvature, 0.0)
    updated = _plus_both_products(now.inverse_hessian, scale, s, v, by_rows)
    return updated, -(scale * h_g + s * _dot(v, gradient) + v * _dot(s, gradient))


def _longest_moves(x: Array, kinds: Ints, xp: ArrayModule) -> Array:
    """The longest move in each coordinate. A longer one could jump over a whole range."""
    if_bounded = np.where(kinds == Kind.INTERVAL, 0.4, 1.0)[:, None]
    return xp.where((kinds == Kind.REAL)[:, None], 2 + 2 * xp.abs(x), if_bounded)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _times(symmetric: Array, vector: Array, by_rows: bool) -> Array:
    if not by_rows:
        return (symmetric * vector[:, None]).sum(0)
    first = symmetric[0] * vector[0]
    return lax.fori_loop(1, len(vector), lambda k, total: total + symmetric[k] * vector[k], first)


def _plus_both_products(matrix: Array, scale: Array, s: Array, v: Array, by_rows: bool) -> Array:
    """scale × matrix + s vᵀ + v sᵀ."""
    if not by_rows:
        return scale * matrix + (s[:, None] * v + v[:, None] * s)

    def one_row(k: Array, rows: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, scale * rows[k] + (s[k] * v + v[k] * s), k, 0)

    return lax.fori_loop(0, len(s), one_row, matrix)
