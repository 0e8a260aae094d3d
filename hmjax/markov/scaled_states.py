"""The likelihood of a `Trellis` by the scaled forward algorithm, as in `scaled_forward`.

Where a probability that underflowed could have mattered, the trellis's own recursion takes over.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmjax.core.arrays import Tree
from hmjax.core.backend.logarithm import log
from hmjax.markov.scaled_forward import MOST_REVIVAL, everywhere
from hmjax.markov.states import (
    IMPOSSIBLE,
    PROBABILITIES,
    Moves,
    States,
    Trellis,
    best,
    pooled,
    repeated,
)

_Logs: TypeAlias = tuple[Moves, Array]
"""A trellis's `moves` and `log_emission`, or the derivatives by them."""


def log_likelihood(trellis: Trellis) -> Array:
    """A faster `trellis.log_likelihood()`, with the same (lane,) values and derivatives."""
    restart = None if trellis.restart is None else trellis.restart * 1.0
    return _value(
        trellis.states, restart, (trellis.moves, jnp.maximum(trellis.log_emission, IMPOSSIBLE))
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(states: States, restart: Array | None, logs: _Logs) -> Array:
    return _value_and_gradient(states, restart, logs)[0]


@_value.defjvp
def _value_jvp(
    states: States, given: tuple[Array | None, _Logs], tangents: tuple[Array | None, _Logs]
) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(states, *given)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    first, *others = ((one * tangent).sum(tuple(range(one.ndim - 1))) for one, tangent in pairs)
    return value, sum(others, first)


def _value_and_gradient(states: States, restart: Array | None, logs: _Logs) -> tuple[Array, _Logs]:
    """The results of `_scaled`, redone in logarithms for the lanes where they cannot be trusted."""
    flags = None if restart is None else restart > 0
    value, gradient, trusted = _scaled(Trellis(states, logs[0], logs[1], flags))

    def in_logarithms() -> tuple[Array, _Logs]:
        plain, pull_back = jax.vjp(
            lambda own: Trellis(states, own[0], own[1], flags).log_likelihood(), logs
        )
        slow = plain, pull_back(jnp.ones_like(plain))[0]
        return jax.tree.map(partial(jnp.where, trusted), (value, gradient), slow)

    return lax.cond(everywhere(trusted), lambda: (value, gradient), in_logarithms)


def _scaled(trellis: Trellis) -> tuple[Array, _Logs, Array]:
    """The log-likelihood, its gradient, and whether they can be trusted."""
    states, probabilities = trellis.states, jax.tree.map(jnp.exp, trellis.moves)
    peak = lax.stop_gradient(best(trellis.log_emission, 1))
    density = jnp.exp(trellis.log_emission - peak[:, None])
    varies = probabilities.transition.ndim == 4
    # A spare matrix gives both scans one for each time step. Its results are dropped.
    matrices = (
        jnp.concatenate([probabilities.transition, probabilities.transition[:1]])
        if varies
        else None
    )
    restarts = (
        None
        if trellis.restart is None
        else jnp.concatenate([trellis.restart[1:], trellis.restart[:1]])
    )
    constant = probabilities._replace(transition=None) if varies else probabilities

    def advance(now: Array, moves: Moves, matrix: Array | None, restart: Array | None) -> Array:
        ahead = states.advance(
            PROBABILITIES, now, moves.transition if matrix is None else matrix, moves
        )
        return ahead if restart is None else jnp.where(restart, now.sum(0) * moves.first, ahead)

    def forward(predicted: Array, step: Tree) -> tuple[Array, tuple[Array, Array]]:
        own_density, matrix, restart = step
        joint = predicted * repeated(own_density, states.size)
        total = joint.sum(0)
        filtered = joint / total
        return advance(filtered, constant, matrix, restart), (filtered, total)

    ahead: Tree = density, matrices, restarts
    filtered, totals = lax.scan(forward, probabilities.first, ahead)[1]

    def backward(
        carry: tuple[Array, Moves, Array], step: Tree
    ) -> tuple[tuple[Array, Moves, Array], tuple[Array, Array]]:
        (following, so_far, revival), (now, total, own_density, matrix, restart, is_last) = (
            carry,
            step,
        )
        _, pull_back = jax.vjp(partial(advance, restart=restart), now, constant, matrix)
        later, of_moves, of_matrix = pull_back(following)
        later += is_last  # nothing follows the last step
        following = later * repeated(own_density, states.size) / total
        carry = following, jax.tree.map(jnp.add, so_far, of_moves), revival + later.sum(0) / total
        return carry, (pooled(now * later, states.cases), of_matrix)

    nothing = jax.tree.map(jnp.zeros_like, (probabilities.first, constant, totals[0]))
    is_last = (jnp.arange(len(density)) == len(density) - 1) * 1.0
    by_step = filtered, totals, density, matrices, restarts, is_last
    (of_first, of_moves, revival), (smoothed, of_matrices) = lax.scan(
        backward, nothing, by_step, reverse=True
    )
    of_moves = of_moves._replace(first=of_moves.first + of_first)
    if varies:
        of_moves = of_moves._replace(transition=of_matrices[:-1])
    gradient = jax.tree.map(jnp.multiply, probabilities, of_moves), smoothed
    return (log(totals) + peak).sum(0), gradient, revival < MOST_REVIVAL
