"""What given parameters say of the regimes: their probabilities, the best path and drawn paths."""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Ints, Named
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.parallel import require_float64, to_lanes, to_rows
from hmjax.markov import recursions
from hmjax.markov.likelihood import Decoded, Inside, RegimeLikelihood, for_each_series
from hmjax.markov.rows import Rows, lanes_last, take, width_of
from hmjax.markov.sojourns import ending_and_lasting
from hmjax.markov.states import (
    IMPOSSIBLE,
    LOGARITHMS,
    Ages,
    Moves,
    Trellis,
    log_prob,
    pooled,
    repeated,
    summed,
)


def decode(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> tuple[Decoded, Inside]:
    """The regimes and states of each series, with a row of `p` for each."""
    if likelihood.chain.regimes > 1 or not likelihood.emission.is_built_in:
        return for_each_series(_decoded, likelihood, p, rows)
    one, path = np.ones((*rows["observed"].shape, 1)), np.zeros(rows["observed"].shape, int)
    inside = Inside(one, one, path, 0 * one[:, 0], path[:, 0] + width_of(rows))
    return Decoded(one, one, path, one[:, 1:, None]), inside


def drawn_paths(likelihood: RegimeLikelihood, p: Named, rows: Rows, draws: int, seed: int) -> Ints:
    """(draw, step) regimes given one series' data. Asking for more keeps the first the same."""
    if likelihood.chain.regimes == 1:
        return np.zeros((draws, width_of(rows)), np.int64)
    require_float64()
    one_lane = take(p, (..., None)), lanes_last(rows)
    if likelihood.has_memory:
        return np.asarray(_drawing(likelihood, draws)(*one_lane, seed))
    initial, transition, emission = (array[..., 0] for array in likelihood.inputs(*one_lane))
    return np.asarray(recursions.draw_paths(initial, transition, emission, draws, seed=seed))


def _decoded(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> tuple[Decoded, Inside]:
    (p, data), regimes = to_lanes((p, rows)), likelihood.chain.regimes
    trellis = _up_to_the_padding(likelihood, p, data)
    width, cases, lanes = trellis.log_emission.shape

    # The derivative by a log probability is the posterior probability that it was used.
    def log_likelihood(log_emission: Array, transition: Array) -> tuple[Array, Array]:
        moves = trellis.moves._replace(transition=transition)
        own = trellis._replace(log_emission=log_emission, moves=moves)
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
    best_cases = _best_path(likelihood, p, trellis)
    decoded = Decoded(
        filtered=pooled(jax.nn.softmax(forward, 1), regimes),
        smoothed=smoothed,
        path=jnp.where(is_possible[-1], best_cases // (cases // regimes), recursions.NO_PATH),
        steps=shifts + stays[:, None] * is_stay,
    )
    if likelihood.emission.is_built_in:  # the chain stands still in the padding
        steps = jnp.minimum(jnp.arange(width)[:, None], data["length"] - 1)
        filtered, held = (jnp.take_along_axis(a, steps[:, None], 0) for a in decoded[:2])
        decoded = Decoded(
            filtered, held, jnp.take_along_axis(decoded.path, steps, 0), decoded.steps
        )
    at_end = jnp.take_along_axis(forward, data["length"][None, None] - 1, 0)[0]
    inside = Inside(
        predicted=pooled(jax.nn.softmax(likelihood.given_known(predicted, data), 1), cases),
        smoothed=by_case,
        cases=best_cases,
        last=jax.nn.log_softmax(at_end, 0),
        first_impossible=is_possible.sum(0),
    )
    return to_rows((decoded, inside))


def _up_to_the_padding(likelihood: RegimeLikelihood, p: Named, data: Named) -> Trellis:
    """The `Trellis`, with the padding as its own sequence, so that it cannot sway the path."""
    trellis = likelihood.trellis(p, data)
    restart = jnp.arange(len(trellis.log_emission))[:, None] == data["length"]
    return trellis._replace(restart=restart | (trellis.restart is not None and trellis.restart))


def _best_path(likelihood: RegimeLikelihood, p: Named, trellis: Trellis) -> Array:
    """The (step, lane) cases along the most probable path of regimes.

    A path of regimes does not say how old its first sojourn was. So that one gets a track of its
    own, by the steps since the sequence began, on which its probabilities over all ages are summed.
    """
    chain = likelihood.chain
    if isinstance(trellis.states, Ages) and chain.stays:
        leaving, hazard = chain.leaving(p), chain.stays.hazard(p)
        time = chain.stays.time_by_age(p, leaving)
        ends_now = time / (lax.cumsum(time, 1, reverse=True) + 1e-300) / leaving[:, None]
        of_first = jnp.concatenate([ends_now[:, :-1], hazard[:, -1:]], axis=1)
        hazards = ending_and_lasting(jnp.stack([hazard, of_first], axis=1), leaving)
        states = Ages(chain.regimes, trellis.states.ages, tracks=2)
        begins = np.arange(states.size) % (2 * states.ages) == states.ages
        initial = repeated(log_prob(chain.first_year(p)), states.size)
        first = jnp.where(begins[:, None], initial, IMPOSSIBLE)
        moves = Moves(first, trellis.moves.transition, *hazards)
        trellis = trellis._replace(states=states, moves=moves)
    return trellis.best_path() // (trellis.states.size // trellis.states.cases)


@lru_cache(maxsize=16)
def _drawing(likelihood: RegimeLikelihood, draws: int) -> Callable[..., Array]:
    """A compiled function that draws (draw, step) regimes given one series, from its end back."""

    def paths(p: Named, data: Named, seed: Array) -> Array:
        trellis = _up_to_the_padding(likelihood, p, data)
        forward = trellis.with_each_step(trellis.predicted())

        def one(number: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(seed), number)
            noise = jax.random.gumbel(key, forward.shape)
            return trellis.traced_back(LOGARITHMS, forward, noise)[:, 0]

        states = lax.map(one, jnp.arange(draws), batch_size=max(1, 2**20 // forward.size))
        return states // (likelihood.states.size // likelihood.chain.regimes)

    return jit(paths)
