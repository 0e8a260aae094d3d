"""The mode of the random effects, for a block of lanes, by Newton's method.

Where the Hessian is not positive definite it is damped until it is, and each step is shortened
until it goes down. A lane has a mode only if the undamped Hessian there is positive definite.

Progress is measured by the Newton decrement gᵀ H⁻¹ g: the squared length of the step, in the
effects' standard deviations.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmjax.core.arrays import ArrayModule, Numbers
from hmjax.core.objective.laplace import cholesky
from hmjax.core.objective.laplace.cholesky import BlockHessian, Factor
from hmjax.core.objective.laplace.structure import Structure

MOST_STEPS = 200
"""The Newton steps after which a search for the mode is given up."""

ARRIVED = 1e-12
"""A decrement that is as good as none."""
NEAR = 1e-7
"""Decrements under this that no longer shrink are made of rounding."""
SETTLED = 1e-2
"""The most that the log-determinant changes in the last step to a mode."""

# Damping is a multiple of the Hessian's absolute row sums, added to its diagonal.
FIRST_DAMPING = 1e-3
"""The first damping that is tried, if the step before needed none."""
DAMPING_RELIEF = 16
"""If the step before needed damping, the first that is tried is so many times less."""
DAMPING_GROWTH = 4
LEAST_DAMPING, MOST_DAMPING = 1e-9, 100

_SUFFICIENT_DECREASE = 1e-4
"""Armijo's condition: the share of the fall that the slope promises, which a step must achieve."""
_VALUE_ROUNDING = 1e-13
"""The relative error that the value may have."""
_LEAST_KEPT, _MOST_KEPT = 0.1, 0.5
"""The share of a step that is left after one shortening."""
MOST_SHORTENINGS = 40


class ModeStatus(IntEnum):
    """How a lane's search for the mode ended."""

    FOUND = 0
    NOT_FINITE = 1
    """The value or its derivatives are not finite."""
    SADDLE = 2
    """The gradient vanishes, but the Hessian is not positive definite."""
    LOST = 3
    """No step goes down, and yet this is no mode."""
    UNFINISHED = 4
    """The steps that were allowed for this call ran out."""


class Mode(NamedTuple):
    """Where each lane's search ended. It is a mode only if the outcome is `FOUND`."""

    u: Array
    """The (effect, lane) effects."""
    factor: Factor
    """The factor of the Hessian at `u`."""
    step: Array
    """The last Newton step, which at a mode was too small to take."""
    outcome: Array


class JointDerivatives(NamedTuple):
    """The joint nll of each lane, and its derivatives in the effects."""

    value: Array
    gradient: Array
    """The (effect, lane) gradient."""
    products: Array
    """(vector, effect, lane): the Hessian times each of some vectors."""


class _Search(NamedTuple):
    """The state of Newton's method for the effects' mode, in every lane."""

    mode: Mode
    searching: Array
    """Which lanes go on."""
    decrement: Array
    """The Newton decrement of the last step."""
    damping: Array
    """The damping of the last step, as (chain and then the border, lane)."""
    steps: Array


class _DampingSearch(NamedTuple):
    factor: Factor
    damping: Array
    needs_more: Array
    is_first: Array


class _LineSearch(NamedTuple):
    length: Array
    too_long: Array
    tries: Array


def find_mode(
    structure: Structure,
    value: Callable[[Array], Array],
    derivatives: Callable[[Array], JointDerivatives],
    start: Array,
    wanted: Array,
    fresh: Array | bool,
    most_steps: int,
) -> Mode:
    """Minimise the joint nll over the effects, in every lane at once.

    Args:
        structure: The structure of the Hessian.
        value: From (effect, lane) effects to each lane's joint nll.
        derivatives: The same with its gradient, and the Hessian's products with the seeds.
        start: (effect, lane).
        wanted: Which lanes to search.
        fresh: Which lanes begin a search. The others go on from an unfinished one.
        most_steps: The steps after which the lanes still searching are left `UNFINISHED`.
    """

    def iterate(search: _Search) -> _Search:
        u = search.mode.u
        current, gradient, products = derivatives(u)
        scale = _absolute_row_sums(structure, products)
        finite = jnp.isfinite(current + (gradient**2 + scale).sum(0))
        hessian = cholesky.blocks_of(structure, products)
        usable = search.searching & finite
        factor, damping = _factorise_damped(structure, hessian, scale, search, usable)
        step = -cholesky.solve(structure, factor, gradient)
        decrement = -(gradient * step).sum(0)

        outcome, ended = _outcome(search, factor, damping, decrement, finite, fresh)
        searching = search.searching & ~ended
        length = _step_length(lambda share: value(u + share * step), current, decrement, searching)
        searching &= length > 0
        outcome = jnp.where(search.searching, outcome, search.mode.outcome)
        mode = Mode(jnp.where(searching, u + length * step, u), factor, step, outcome)
        return _Search(mode, searching, decrement, damping, search.steps + 1)

    def goes_on(search: _Search) -> Array:
        return search.searching.any() & (search.steps < most_steps)

    last = lax.while_loop(goes_on, iterate, _before_first_step(structure, start, wanted))
    outcome = jnp.where(last.searching, ModeStatus.UNFINISHED, last.mode.outcome)
    return last.mode._replace(outcome=outcome)


def _before_first_step(structure: Structure, start: Array, wanted: Array) -> _Search:
    """The search's first state, whose factor and step are placeholders of the right shapes."""

    def factorised(products: Array) -> Factor:
        return cholesky.factorise(cholesky.blocks_of(structure, products))

    products = jax.ShapeDtypeStruct((structure.colours, *start.shape), float)
    factor = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorised, products))
    return _Search(
        mode=Mode(start, factor, start, jnp.full(wanted.shape, int(ModeStatus.LOST))),
        searching=wanted,
        decrement=jnp.full(wanted.shape, jnp.inf),
        damping=factor.failed * 0.0,
        steps=jnp.array(0),
    )


def _outcome(
    before: _Search,
    factor: Factor,
    damping: Array,
    decrement: Array,
    finite: Array,
    fresh: Array | bool,
) -> tuple[Array, Array]:
    """Each lane's outcome if it stopped here, and whether it should."""
    at_rest = (decrement < ARRIVED) | ((decrement < NEAR) & (decrement > before.decrement / 2))
    # Toward a mode at infinity, or a flat one, steps dwindle but the Hessian never settles.
    change = jnp.abs(factor.log_determinant - before.mode.factor.log_determinant)
    undamped = (damping == 0).all(0)
    not_finite = ~finite
    at_minimum = at_rest & undamped
    # A first step has no Hessian to compare with, and only a fresh search may end without one.
    settled = jnp.where(before.steps == 0, fresh, change < SETTLED)
    outcome = jnp.select(
        [not_finite, at_minimum & settled],
        [ModeStatus.NOT_FINITE, ModeStatus.FOUND],
        jnp.where(~undamped & (decrement < NEAR), ModeStatus.SADDLE, ModeStatus.LOST),
    )
    is_final = outcome < ModeStatus.SADDLE  # FOUND or NOT_FINITE
    stuck_on_saddle = ~undamped & (decrement < ARRIVED)
    return outcome, is_final | stuck_on_saddle


def _absolute_row_sums(structure: Structure, products: Array) -> Array:
    """(effect, lane) row sums of |H|. By Gershgorin, adding more makes H positive definite."""
    magnitudes = jnp.abs(products)
    sums = magnitudes.sum(0)
    if len(structure.border):
        # A border's row meets many effects of one colour, so it is read from its own product.
        sums = sums.at[structure.border].set(magnitudes[structure.inner_colours :].sum(1))
    return jnp.where(sums == 0, 1.0, sums)


def _factorise_damped(
    structure: Structure, hessian: BlockHessian, scale: Array, before: _Search, wanted: Array
) -> tuple[Factor, Array]:
    """The factor of the Hessian, damped until it is positive definite, and the damping.

    Each chain gets what damping it needs, so that one hard effect does not slow the others.
    """
    relieved = jnp.clip(before.damping / DAMPING_RELIEF, LEAST_DAMPING, None)
    least = relieved + FIRST_DAMPING * (before.damping == 0)

    def attempt(last: _DampingSearch) -> _DampingSearch:
        grows = last.needs_more & ~last.is_first
        damping = jnp.where(grows, jnp.maximum(DAMPING_GROWTH * last.damping, least), last.damping)
        factor = cholesky.factorise(cholesky.damped(structure, hessian, scale, damping))
        # A chain that fails spoils the border's factor, which counts only once the chains hold.
        chains_failed, border_failed = factor.failed[:-1], factor.failed[-1:]
        failed = factor.failed.at[-1].set(False) | (border_failed & ~chains_failed.any(0))
        needs_more = failed & wanted & (damping < MOST_DAMPING)
        return _DampingSearch(factor, damping, needs_more, is_first=jnp.array(False))

    zeros = jnp.zeros_like(before.damping)
    first = _DampingSearch(before.mode.factor, zeros, zeros == 0, is_first=jnp.array(True))
    last = lax.while_loop(lambda search: search.needs_more.any(), attempt, first)
    return last.factor, last.damping


def armijo(
    rise: Numbers, length: Numbers, decrement: Numbers, current: Numbers, xp: ArrayModule
) -> tuple[Numbers, Numbers]:
    """Whether a step went far enough down from `current`, and if not, the share of it to try."""
    # So near the mode, rounding in the value could hide a step's gain.
    gain_is_hidden = decrement < NEAR + _VALUE_ROUNDING * xp.abs(current)
    falls_enough = rise <= -_SUFFICIENT_DECREASE * length * decrement
    # The lowest point of the parabola with these two values and the slope.
    vertex = length * decrement / (2 * (rise + length * decrement))
    kept = xp.where(vertex > _LEAST_KEPT, xp.minimum(vertex, _MOST_KEPT), _LEAST_KEPT)
    return xp.isfinite(rise) & (falls_enough | gain_is_hidden), kept


def _step_length(
    value_along: Callable[[Array], Array], current: Array, decrement: Array, searching: Array
) -> Array:
    """For each lane, a share of the Newton step that goes far enough down from `current`, or 0."""

    def attempt(last: _LineSearch) -> _LineSearch:
        length = last.length
        is_enough, kept = armijo(value_along(length) - current, length, decrement, current, jnp)
        too_long = last.too_long & ~is_enough
        return _LineSearch(jnp.where(too_long, length * kept, length), too_long, last.tries + 1)

    def goes_on(search: _LineSearch) -> Array:
        return search.too_long.any() & (search.tries < MOST_SHORTENINGS)

    whole_step = _LineSearch(jnp.ones_like(current), searching, jnp.array(0))
    last = lax.while_loop(goes_on, attempt, whole_step)
    return jnp.where(last.too_long, 0.0, last.length)
