"""Chains that remember more than the present regime, as Markov chains over more *states*.

A state is a regime with the regimes before it, or with the age of its sojourn. Each kind says how
one step is taken, without the mostly empty matrix, and the recursions here follow from that. A
*case* is what the density needs to know of a state. Cases and states are both in the order of their
present regime.

Arrays have the lanes last, and a `Trellis` works in logarithms. `IMPOSSIBLE` stands for −inf, and
keeps derivatives finite.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Numbers, module_of

IMPOSSIBLE = -1e30
_MOST_UNROLLED = 6


def summed(terms: Numbers, axis: int) -> Numbers:
    """The logarithm of the sum of the exponentials of `terms`, along an axis."""
    if module_of(terms) is np:
        return np.logaddexp.reduce(terms, axis)
    peak = lax.stop_gradient(best(terms, axis))
    shares = jnp.exp(terms - jnp.expand_dims(peak, axis))
    is_few = terms.shape[axis] <= _MOST_UNROLLED
    total = reduce(jnp.add, jnp.unstack(shares, axis=axis)) if is_few else shares.sum(axis)
    return peak + jnp.log(total)


def best(terms: Array, axis: int) -> Array:
    """The largest of `terms` along an axis, which stands in for `summed` in Viterbi's algorithm."""
    if terms.shape[axis] > _MOST_UNROLLED:
        return terms.max(axis)
    return reduce(jnp.maximum, jnp.unstack(terms, axis=axis))


class Arithmetic(NamedTuple):
    """A semiring for the recursions: probabilities, their logarithms, or max-plus."""

    times: Callable[[Numbers, Numbers], Numbers]
    total: Callable[[Numbers, int], Numbers]
    """Combines the probabilities of alternatives along an axis."""
    zero: float


PROBABILITIES = Arithmetic(operator.mul, jnp.sum, 0.0)
LOGARITHMS = Arithmetic(operator.add, summed, IMPOSSIBLE)
BEST_PATHS = Arithmetic(operator.add, best, IMPOSSIBLE)


def log_prob(probability: Numbers) -> Numbers:
    """A logarithm that is `IMPOSSIBLE` at 0."""
    xp, possible = module_of(probability), probability != 0
    return xp.where(possible, xp.log(xp.where(possible, probability, 1.0)), IMPOSSIBLE)


class Moves(NamedTuple):
    """The logarithms of a chain's probabilities."""

    first: Numbers
    """The (state, lane) probabilities at the first step of a sequence."""
    transition: Numbers
    """The transitions between regimes, as (from, to, lane) or (step − 1, from, to, lane)."""
    ending: Numbers = None
    """The hazard of a sojourn at each age, as (regime, track, age, lane). For `Ages` only."""
    lasting: Numbers = None
    """The probability that the sojourn goes on without a transition, in the same shape."""


@dataclass(frozen=True)
class States(ABC):
    """The states of a chain of so many `regimes`."""

    regimes: int

    @property
    @abstractmethod
    def size(self) -> int:
        """How many states there are."""

    @property
    def cases(self) -> int:
        """How many cases there are: the classes of states that the density tells apart."""
        return self.size

    @abstractmethod
    def advance(self, way: Arithmetic, now: Numbers, transition: Numbers, moves: Moves) -> Numbers:
        """(state, lane) probabilities one step on, under one (from, to, lane) `transition`."""


@dataclass(frozen=True)
class Histories(States):
    """States that are the present regime and so many `earlier` ones.

    A state's number has those regimes as its digits, in base `regimes`, with the present first.
    """

    earlier: int = 0

    @property
    def size(self) -> int:
        return int(self.regimes ** (self.earlier + 1))

    def first(self, initial: Array) -> Array:
        """The (state, lane) initial log probabilities, from (regime, lane) ones.

        The regimes before a sequence are taken to equal its first.
        """
        unchanging = np.arange(self.regimes) * sum(self.regimes**k for k in range(self.earlier + 1))
        is_unchanging = np.isin(np.arange(self.size), unchanging)[:, None]
        return jnp.where(is_unchanging, repeated(initial, self.size), IMPOSSIBLE)

    def advance(self, way: Arithmetic, now: Numbers, transition: Numbers, moves: Moves) -> Numbers:
        times, total, _ = way
        if not self.earlier:
            return total(times(now[:, None], transition), 0)
        lanes = now.shape[-1]
        without_oldest = total(now.reshape(self.regimes, -1, self.regimes, lanes), 2)
        return times(transition.swapaxes(0, 1)[:, :, None], without_oldest).reshape(now.shape)


@dataclass(frozen=True)
class Ages(States):
    """States that are a regime and the age of its sojourn, as in `sojourns`.

    A *track* is a set of ages with its own hazards. New sojourns begin on the first. A second track
    serves for a sequence's first sojourn, when the most probable path is sought.
    """

    ages: int
    tracks: int = 1

    @property
    def size(self) -> int:
        return self.regimes * self.tracks * self.ages

    @property
    def cases(self) -> int:
        return self.regimes

    def advance(self, way: Arithmetic, now: Numbers, transition: Numbers, moves: Moves) -> Numbers:
        xp, (times, total, zero), lanes = module_of(now), way, now.shape[-1]
        by_age = now.reshape(self.regimes, self.tracks, self.ages, lanes)
        ending, older = times(by_age, moves.ending), times(by_age, moves.lasting)
        flows = times(total(ending.reshape(self.regimes, -1, lanes), 1)[:, None], transition)
        is_shift = ~np.eye(self.regimes, dtype=bool)[..., None]
        entering = total(xp.where(is_shift, flows, zero), 0)
        youngest = xp.where((np.arange(self.tracks) == 0)[:, None], entering[:, None], zero)
        # At the last age, a step of the transition may also lead back to the same regime.
        staying = xp.stack([transition[k, k] for k in range(self.regimes)])
        returning = times(ending[:, :, -1], staying[:, None])
        oldest = total(xp.stack([older[:, :, -2], older[:, :, -1], returning]), 0)
        parts = [youngest[:, :, None], older[:, :, :-2], oldest[:, :, None]]
        return xp.concatenate(parts, axis=2).reshape(now.shape)


def repeated(values: Numbers, size: int) -> Numbers:
    """Repeat (..., few, lane) values as (..., size, lane), as from regimes to their states."""
    *leading, few, lanes = values.shape
    wide = module_of(values).broadcast_to(values[..., None, :], (*leading, few, size // few, lanes))
    return wide.reshape(*leading, size, lanes)


def pooled(probabilities: Numbers, few: int) -> Numbers:
    """(..., size, lane) probabilities, not logarithms, summed to (..., few, lane)."""
    *leading, _, lanes = probabilities.shape
    return probabilities.reshape(*leading, few, -1, lanes).sum(-2)


class Trellis(NamedTuple):
    """A chain's states along a series: all that the forward and Viterbi recursions read."""

    states: States
    moves: Moves
    log_emission: Array
    """The (step, case, lane) log densities of the data."""
    restart: Array | None
    """(step, lane): whether a new sequence begins. None if there is just one."""

    def log_likelihood(self) -> Array:
        """The (lane,) log-likelihood, by the forward recursion in logarithms."""
        last, _ = self._forward(LOGARITHMS)
        return summed(last, 0)

    def predicted(self, way: Arithmetic = LOGARITHMS) -> Array:
        """The (step, state, lane) log probability of each state jointly with the data before it."""
        _, later = self._forward(way)
        return jnp.concatenate([self.moves.first[None], later])

    def with_each_step(self, predicted: Array) -> Array:
        """The forward log probabilities: `predicted`, with each step's own data added."""
        return predicted + repeated(self._emission, self.states.size)

    def best_path(self) -> Array:
        """The (step, lane) states of the most probable path, by Viterbi's algorithm."""
        forward = self.with_each_step(self.predicted(BEST_PATHS))
        return self.traced_back(BEST_PATHS, forward, jnp.zeros((len(forward), 1, 1)))

    @property
    def _emission(self) -> Array:
        return jnp.maximum(self.log_emission, IMPOSSIBLE)

    @property
    def _by_step(self) -> tuple[Array | None, Array | None]:
        """For each step after the first: its matrix and its restart, where they vary."""
        transitions = self.moves.transition if self.moves.transition.ndim == 4 else None
        return transitions, None if self.restart is None else self.restart[1:]

    def _advance(
        self, way: Arithmetic, now: Array, own: tuple[Array | None, Array | None]
    ) -> Array:
        """The (state, lane) probabilities one step on. `own` is that step's `_by_step`."""
        transition, restart = own
        matrix = self.moves.transition if transition is None else transition
        ahead = self.states.advance(way, now, matrix, self.moves)
        return (
            ahead
            if restart is None
            else jnp.where(restart, way.total(now, 0) + self.moves.first, ahead)
        )

    def _forward(self, way: Arithmetic) -> tuple[Array, Array]:
        """The last step with all the data, and `predicted` for each after the first."""
        size, emission = self.states.size, self._emission

        def step(now: Array, inputs: tuple[Array, tuple[Array, Array]]) -> tuple[Array, Array]:
            density, own = inputs
            ahead = self._advance(way, now, own)
            return ahead + repeated(density, size), ahead

        first = self.moves.first + repeated(emission[0], size)
        return lax.scan(step, first, (emission[1:], self._by_step))  # type: ignore[arg-type]

    def traced_back(self, way: Arithmetic, forward: Array, noise: Array) -> Array:
        """(step, lane) states, from the last back. With Gumbel `noise`, a draw given the data.

        The derivative of a state's probability by those of the step before says where it came from.
        """
        numbers = jnp.arange(self.states.size)[:, None]

        def step(
            state: Array, inputs: tuple[Array, Array, tuple[Array, Array]]
        ) -> tuple[Array, Array]:
            before, own_noise, own = inputs
            _, pull_back = jax.vjp(lambda now: self._advance(way, now, own), before)
            (came_from,) = pull_back((numbers == state) * 1.0)
            previous = (log_prob(came_from) + own_noise).argmax(0)
            return previous, previous

        last = (forward[-1] + noise[-1]).argmax(0)
        inputs = forward[:-1], noise[:-1], self._by_step
        _, earlier = lax.scan(step, last, inputs, reverse=True)  # type: ignore[arg-type]
        return jnp.concatenate([earlier, last[None]])
