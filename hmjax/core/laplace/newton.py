"""The mode of the random effects, for a block of lanes, by Newton's method.

Where the Hessian is not positive definite it is stiffened until it is, and each step is shortened
until it goes down. A lane has a mode only if the plain Hessian there is positive definite.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmjax.core.arrays import Tree
from hmjax.core.laplace import cholesky
from hmjax.core.laplace.cholesky import Factor
from hmjax.core.laplace.structure import Structure

MOST_STEPS = 200

_ARRIVED = 1e-12
"""The squared length of a step, in the effects' standard deviations, that is as good as none."""
_NEAR = 1e-7
"""Steps under this that no longer shrink are made of rounding."""
_MOST_SHORTENINGS = 40


class Outcome(IntEnum):
    FOUND = 0
    NOT_FINITE = 1
    SADDLE = 2
    LOST = 3
    UNFINISHED = 4
    """Out of the steps allowed for now."""


class Mode(NamedTuple):
    u: Array
    factor: Factor
    """Of the Hessian at `u`."""
    step: Array
    """The step that is left."""
    outcome: Array


class _State(NamedTuple):
    mode: Mode
    going: Array
    decrement: Array
    damping: Array
    steps: Array


def find_mode(
    structure: Structure,
    value: Callable[[Array], Array],
    derivatives: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    wanted: Array,
    fresh: Array,
    most: int,
) -> Mode:
    """`derivatives` gives the value, the gradient and the Hessian's products with the seeds.

    It takes at `most` so many steps. Lanes that are not `fresh` go on from an unfinished search.
    """

    def iterate(now: _State) -> _State:
        u = now.mode.u
        level, gradient, products = derivatives(u)
        scale = _row_sums(structure, products)
        finite = jnp.isfinite(level + (gradient**2 + scale).sum(0))
        blocks = cholesky.blocks_of(structure, products)
        factor, damping = _damped(structure, blocks, scale, now, now.going & finite)
        step = -cholesky.solve(structure, factor, gradient)
        decrement = -(gradient * step).sum(0)

        still = (decrement < _ARRIVED) | ((decrement < _NEAR) & (decrement > now.decrement / 2))
        # Toward a mode at infinity, or a flat one, steps dwindle but the Hessian never settles.
        change = jnp.abs(factor.log_determinant - now.mode.factor.log_determinant)
        plain = (damping == 0).all(0)
        outcome = jnp.select(
            [~finite, still & plain & jnp.where(now.steps == 0, fresh, change < 1e-2)],
            [Outcome.NOT_FINITE, Outcome.FOUND],
            jnp.where(~plain & (decrement < _NEAR), Outcome.SADDLE, Outcome.LOST),
        )
        ended = (outcome < Outcome.SADDLE) | (~plain & (decrement < _ARRIVED))
        going = now.going & ~ended
        length = _step_length(lambda t: value(u + t * step), level, decrement, going)
        going &= length > 0
        outcome = jnp.where(now.going, outcome, now.mode.outcome)
        mode = Mode(jnp.where(going, u + length * step, u), factor, step, outcome)
        return _State(mode, going, decrement, damping, now.steps + 1)

    def unset(products: Array) -> Factor:
        return cholesky.factorise(cholesky.blocks_of(structure, products))

    like = jax.eval_shape(unset, jax.ShapeDtypeStruct((structure.colours, *start.shape), float))
    factor = jax.tree.map(jnp.zeros_like, like)
    mode = Mode(start, factor, start, jnp.full(wanted.shape, int(Outcome.LOST)))
    first = _State(mode, wanted, jnp.full(wanted.shape, jnp.inf), factor.failed * 0.0, jnp.array(0))
    last = lax.while_loop(lambda now: now.going.any() & (now.steps < most), iterate, first)
    return last.mode._replace(outcome=jnp.where(last.going, Outcome.UNFINISHED, last.mode.outcome))


def _row_sums(structure: Structure, products: Array) -> Array:
    """Of the Hessian's sizes. By Gershgorin, adding more than these makes it positive definite."""
    sizes = jnp.abs(products)
    sums = sizes.sum(0)
    if len(structure.border):
        sums = sums.at[structure.border].set(sizes[structure.inner_colours :].sum(1))
    return jnp.where(sums == 0, 1.0, sums)


def _damped(
    structure: Structure, blocks: cholesky.Blocks, scale: Array, now: _State, wanted: Array
) -> tuple[Factor, Array]:
    """Each chain gets what damping it needs, so that one hard effect does not slow the others."""
    least = jnp.clip(now.damping / 16, 1e-9, None) + 1e-3 * (now.damping == 0)

    def attempt(carry: Tree) -> Tree:
        _, damping, more, first = carry
        damping = jnp.where(more & ~first, jnp.maximum(4 * damping, least), damping)
        factor = cholesky.factorise(cholesky.stiffened(structure, blocks, scale, damping))
        chains, border = factor.failed[:-1], factor.failed[-1:]
        more = factor.failed.at[-1].set(False) | (border & ~chains.any(0))
        return factor, damping, more & wanted & (damping < 100), jnp.array(False)

    none = jnp.zeros_like(now.damping)
    first = now.mode.factor, none, none == 0, jnp.array(True)
    return lax.while_loop(lambda carry: carry[2].any(), attempt, first)[:2]


def _step_length(
    value: Callable[[Array], Array], level: Array, decrement: Array, going: Array
) -> Array:
    """A share of the step that goes far enough down, or 0."""

    def attempt(carry: Tree) -> Tree:
        length, trying, tried = carry
        rise = value(length) - level
        # So near the mode, rounding in the value could hide a step's gain.
        unseen = decrement < _NEAR + 1e-13 * jnp.abs(level)
        trying &= ~(jnp.isfinite(rise) & ((rise <= -1e-4 * length * decrement) | unseen))
        parabola = length * decrement / (2 * (rise + length * decrement))
        shorter = jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1)
        return jnp.where(trying, length * shorter, length), trying, tried + 1

    length, trying, _ = lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _MOST_SHORTENINGS),
        attempt,
        (jnp.ones_like(level), going, jnp.array(0)),
    )
    return jnp.where(trying, 0.0, length)
