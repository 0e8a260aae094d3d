"""The likelihood of a `Combined` emission: over sequences, and over chains with a memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Ints, Named, Numbers
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.parallel import to_lanes, to_rows
from hmjax.markov import recursions, scaled_states
from hmjax.markov.chain import log_probability
from hmjax.markov.combined.emission import Combined
from hmjax.markov.emission import weighted
from hmjax.markov.likelihood import Decoded, RegimeLikelihood, for_each_series
from hmjax.markov.observations.columns import Columns
from hmjax.markov.rows import RESTART, Rows, against_regimes, lanes_last, take, width_of
from hmjax.markov.states import (
    IMPOSSIBLE,
    LOGARITHMS,
    Ages,
    Histories,
    Moves,
    States,
    Trellis,
    log_prob,
    pooled,
    repeated,
    summed,
)

_FIRST_LOOK, _AMPLE = 20_000, 200
"""A regime that holds ample steps among the first of a long series needs no look at the rest."""


class Inside(NamedTuple):
    """What the data say of the states and cases of `states`, beyond what `Decoded` has."""

    predicted: Numbers
    """(series, step, case) probabilities, given the data before each step."""
    smoothed: Numbers
    """The same, given all the data."""
    cases: Numbers
    """The (series, step) cases along the most probable path."""
    last: Numbers
    """(series, state) log probabilities at the last step, given all the data."""
    first_impossible: Numbers
    """(series,): the first step whose data no path allows, or the width."""


@dataclass(frozen=True)
class CombinedLikelihood(RegimeLikelihood):
    """The nll of a regime model over named columns.

    A Markov chain uses `scaled_forward`, and one with a memory `scaled_states`.
    """

    emission: Combined

    def __call__(self, p: Named, data: Named) -> Array:
        if self.has_memory:
            return -scaled_states.log_likelihood(self.run(p, data))
        return super().__call__(p, data)

    @property
    def has_memory(self) -> bool:
        """Whether a state is more than the present regime."""
        return self.n_states > self.chain.regimes

    @property
    def states(self) -> States:
        """The chain's states: a sojourn's ages if it is semi-Markov, or histories of regimes."""
        regimes, stays = self.chain.regimes, self.chain.stays
        return (
            Ages(regimes, stays.ages)
            if stays and regimes > 1
            else Histories(regimes, self.emission.earlier)
        )

    @property
    def n_states(self) -> int:
        return self.states.size

    def inputs(self, p: Named, data: Named) -> recursions.Inputs:
        """The log initial, transition and emission probabilities for the forward recursion.

        Whatever regime ends a sequence, the next begins with the initial probabilities.
        """
        log_initial, log_transition, log_emission = super().inputs(p, data)
        if self.emission.has_sequences:
            restart = data[RESTART][1:, None, None] > 0
            log_transition = jnp.where(
                restart, log_probability(self.chain.first_year(p)), log_transition
            )
        return log_initial, log_transition, log_emission

    def moves(self, p: Named, data: Named) -> Moves:
        """The chain's probabilities, with the lanes last."""
        chain, states = self.chain, self.states
        if chain.regimes == 1:
            certain = jnp.zeros((1, data["observed"].shape[-1]))
            return Moves(certain, certain[None])
        initial, transition = (
            log_prob(chain.first_year(p)),
            log_prob(chain.transitions(p, data)),
        )
        if isinstance(states, Histories):
            return Moves(states.first(initial), transition)
        assert chain.stays is not None
        # The first sojourn is under way, at any age in proportion to the time spent at it.
        time, hazard = chain.stays.time_by_age(p, chain.leaving(p)), chain.stays.hazard(p)
        age = log_prob(_above_noise(time / time.sum(1, keepdims=True)))
        first = repeated(initial, states.size) + age.reshape(states.size, -1)
        return Moves(first, transition, *_ending_and_lasting(hazard[:, None], chain.leaving(p)))

    def _best_path(self, p: Named, trellis: Trellis) -> Array:
        """The (step, lane) cases along the most probable path of regimes.

        A path of regimes does not say how old its first sojourn was. So that one gets a track of
        its own, by the steps since the sequence began, on which its probabilities over all ages are
        summed.
        """
        chain = self.chain
        if isinstance(trellis.states, Ages) and chain.stays:
            leaving, hazard = chain.leaving(p), chain.stays.hazard(p)
            time = chain.stays.time_by_age(p, leaving)
            ends_now = time / (lax.cumsum(time, 1, reverse=True) + 1e-300) / leaving[:, None]
            of_first = jnp.concatenate([ends_now[:, :-1], hazard[:, -1:]], axis=1)
            hazards = _ending_and_lasting(jnp.stack([hazard, of_first], axis=1), leaving)
            states = Ages(chain.regimes, trellis.states.ages, tracks=2)
            begins = np.arange(states.size) % (2 * states.ages) == states.ages
            initial = repeated(log_prob(chain.first_year(p)), states.size)
            first = jnp.where(begins[:, None], initial, IMPOSSIBLE)
            trellis = trellis._replace(
                states=states, moves=Moves(first, trellis.moves.transition, *hazards)
            )
        return trellis.best_path() // (trellis.states.size // trellis.states.cases)

    def run(self, p: Named, data: Named) -> Trellis:
        """The chain and the data's log densities, ready for the recursions of `states`."""
        restart = data[RESTART] > 0 if self.emission.has_sequences else None
        log_emission = weighted(self.emission, p, against_regimes(data))
        return Trellis(self.states, self.moves(p, data), log_emission, restart)

    def decoded(self, p: Named, data: Named) -> Decoded:
        return self.decoded_fully(p, data)[0]

    def decoded_fully(self, p: Named, data: Named) -> tuple[Decoded, Inside]:
        """What the data say of the regimes and of the states, with the series on the last axis."""
        trellis, regimes = self._up_to_the_padding(p, data), self.chain.regimes
        width, cases, lanes = trellis.log_emission.shape

        # The derivative by a log probability is the posterior probability that it was used.
        def log_likelihood(log_emission: Array, transition: Array) -> tuple[Array, Array]:
            own = trellis._replace(
                log_emission=log_emission, moves=trellis.moves._replace(transition=transition)
            )
            predicted = own.predicted()
            return summed(own.with_each_step(predicted)[-1], 0).sum(), predicted

        each_step = jnp.broadcast_to(trellis.moves.transition, (width - 1, regimes, regimes, lanes))
        gradient = jax.grad(log_likelihood, (0, 1), has_aux=True)
        (by_case, used), predicted = gradient(trellis.log_emission, each_step)
        smoothed, is_stay = pooled(by_case, regimes), np.eye(regimes)[..., None]
        shifts = used * (1 - is_stay)
        stays = jnp.maximum(smoothed[:-1] - shifts.sum(2), 0)

        forward = trellis.with_each_step(predicted)
        is_possible = forward.max(1) > IMPOSSIBLE / 2
        best_cases = self._best_path(p, trellis)
        decoded = Decoded(
            filtered=pooled(jax.nn.softmax(forward, 1), regimes),
            smoothed=smoothed,
            path=jnp.where(is_possible[-1], best_cases // (cases // regimes), recursions.NO_PATH),
            steps=shifts + stays[:, None] * is_stay,
        )
        at_end = jnp.take_along_axis(forward, data["length"][None, None] - 1, 0)[0]
        inside = Inside(
            predicted=pooled(jax.nn.softmax(predicted, 1), cases),
            smoothed=by_case,
            cases=best_cases,
            last=jax.nn.log_softmax(at_end, 0),
            first_impossible=is_possible.sum(0),
        )
        return decoded, inside

    def decode_fully(self, p: Named, rows: Rows) -> tuple[Decoded, Inside]:
        """`decoded_fully`, compiled, with the series on the first axis of `p` and the results."""
        return for_each_series(_decode_fully, self, p, rows)

    def drawn_paths(self, p: Named, rows: Rows, draws: int, seed: int) -> Ints:
        """(draw, step) regimes given one series' data. Asking for more keeps the first the same."""
        return np.asarray(_drawing(self, draws)(take(p, (..., None)), lanes_last(rows), seed))

    def is_degenerate(self, min_years: Numbers, p: Named, rows: Rows) -> Numbers:
        if width_of(rows) > 2 * _FIRST_LOOK:
            first_steps = {k: a[:, :_FIRST_LOOK] if a.ndim > 1 else a for k, a in rows.items()}
            held, collapsed = for_each_series(_held_and_collapsed, self, p, first_steps)
            if not collapsed.any() and (held > min_years + _AMPLE).all():
                return np.zeros(len(held), bool)
        held, collapsed = for_each_series(_held_and_collapsed, self, p, rows)
        return (collapsed | ~(held >= min_years)).any(1)

    def _up_to_the_padding(self, p: Named, data: Named) -> Trellis:
        """The `Trellis`, with the padding as its own sequence, so that it cannot sway the path."""
        trellis = self.run(p, data)
        begins_padding = jnp.arange(len(trellis.log_emission))[:, None] == data["length"]
        return trellis._replace(
            restart=begins_padding | (False if trellis.restart is None else trellis.restart)
        )


def _ending_and_lasting(hazard: Array, leaving: Array) -> tuple[Array, Array]:
    """`Moves.ending` and `Moves.lasting`, from a (regime, track, age, lane) hazard.

    `leaving` is as from `Chain.leaving`.
    """
    is_last = (np.arange(hazard.shape[2]) == hazard.shape[2] - 1)[:, None]
    lasting = 1 - hazard * jnp.where(is_last, 1.0, leaving[:, None, None])
    return log_prob(_above_noise(hazard)), log_prob(_above_noise(lasting))


def _above_noise(probability: Array) -> Array:
    """The probabilities, with 0 for any whose logarithm's second derivative would overflow."""
    return jnp.where(probability > 1e-140, probability, 0.0)


def _decode_fully(likelihood: CombinedLikelihood, p: Named, rows: Rows) -> tuple[Decoded, Inside]:
    return to_rows(likelihood.decoded_fully(*to_lanes((p, rows))))


def _held_and_collapsed(
    likelihood: CombinedLikelihood, p: Named, rows: Rows
) -> tuple[Array, Array]:
    """Each regime's expected number of observed steps, and whether its density has collapsed.

    Both are (series, regime).
    """
    p, data = to_lanes((p, rows))
    trellis, regimes = likelihood.run(p, data), likelihood.chain.regimes

    def log_likelihood(log_emission: Array) -> Array:
        if likelihood.has_memory or regimes == 1:
            return trellis._replace(log_emission=log_emission).log_likelihood().sum()
        return likelihood.forward(*likelihood.inputs(p, data)[:2], log_emission).sum()

    by_case = jax.grad(log_likelihood)(trellis.log_emission) * data["observed"][:, None]
    probabilities = by_case.reshape(len(by_case), regimes, -1, by_case.shape[-1])
    columns = Columns(against_regimes(data))
    collapsed = [
        part.model.collapsed(q, columns, probabilities)
        for part, q in likelihood.emission.natural(p, columns)
    ]
    return probabilities.sum((0, 2)).T, jnp.stack(collapsed).any(0).T


@lru_cache(maxsize=16)
def _drawing(likelihood: CombinedLikelihood, draws: int) -> Callable[..., Array]:
    """A compiled function that draws (draw, step) regimes given one series, from its end back."""

    def paths(p: Named, data: Named, seed: Array) -> Array:
        trellis = likelihood._up_to_the_padding(p, data)
        forward = trellis.with_each_step(trellis.predicted())

        def one(number: Array) -> Array:
            noise = jax.random.gumbel(
                jax.random.fold_in(jax.random.key(seed), number), forward.shape
            )
            return trellis.traced_back(LOGARITHMS, forward, noise)[:, 0]

        states = lax.map(one, jnp.arange(draws), batch_size=max(1, 2**20 // forward.size))
        return states // (likelihood.n_states // likelihood.chain.regimes)

    return jit(paths)
