"""The likelihood of a regime model, for a block of lanes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Ints, Named, Numbers, Tree, module_of
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import map_blocks, to_lanes
from hmjax.markov import recursions, scaled_forward, scaled_states
from hmjax.markov.chain import Chain, log_probability
from hmjax.markov.emission import Emission, weighted
from hmjax.markov.formulas import Varying
from hmjax.markov.rows import (
    KNOWN,
    RESTART,
    TRANSITION,
    Rows,
    against_regimes,
    for_engine,
    take,
    width_of,
)
from hmjax.markov.sojourns import above_noise, ending_and_lasting
from hmjax.markov.states import Ages, Histories, Moves, States, Trellis, log_prob, repeated
from hmjax.terms.links import PROBABILITIES

_SERIES_A_BLOCK = 64
_CELLS_A_BLOCK = 2**17
"""Series × steps × states. Longer series, and larger chains, go in smaller blocks."""
_MOST_CELLS_IF_BRIEF = 2**15
"""Steps × states². One series of so few is decoded in no time, unoptimised."""
_FIRST_LOOK, _AMPLE = 20_000, 200
"""A regime that holds ample steps among the first of a long series needs no look at the rest."""


@dataclass(frozen=True)
class RegimeLikelihood:
    """The nll of a hidden Markov model. Hashable, for use as a static argument.

    A Markov chain uses `scaled_forward`, and one with a memory `scaled_states`.
    """

    emission: Emission
    chain: Chain
    formulas: tuple[Varying, ...] = ()
    side_by_side: tuple[int, int] | None = None
    """The length of the longest sequence and their number, if one scan is to take them all."""

    def __call__(self, p: Named, data: Named) -> Array:
        """The (lane,) nll of the data and any random effects, from arrays with the lanes last."""
        penalties = (one.penalty(p) for one in self.formulas if one.function.blocks)
        return sum(penalties, self._of_data(p, data))

    def _of_data(self, p: Named, data: Named) -> Array:
        if self.chain.regimes == 1:
            log_density = self.log_density(p, data)
            return -log_density.sum(tuple(range(log_density.ndim - 1)))
        if self.has_memory:
            return -scaled_states.log_likelihood(self.trellis(p, data))
        if self.side_by_side and RESTART in data:
            return self._of_each_sequence(p, data, *self.side_by_side).sum(0)
        if self.forward is scaled_forward.forward_mixing and RESTART not in data:
            chain = self.chain.first_year(p), self.transitions(p, data)
            return -scaled_forward.forward_from_probabilities(*chain, self.log_density(p, data))
        return -self.forward(*self.inputs(p, data))

    def _of_each_sequence(self, p: Named, data: Named, longest: int, count: int) -> Array:
        """The (sequence, lane) nll. The Hessian is then exactly 0 between sequences' effects."""
        width = len(data[RESTART])
        firsts = jnp.nonzero(data[RESTART][:, 0], size=count, fill_value=width)[0]
        steps = firsts + np.arange(longest)[:, None]
        is_own = (steps < jnp.append(firsts[1:], width))[..., None]
        by_step = {k: a[steps.clip(max=width - 1)] for k, a in data.items() if a.ndim > 1}
        by_step |= {key: by_step[key] * is_own for key in by_step.keys() & {"observed", KNOWN}}
        del by_step[RESTART]
        scales = {key: array for key, array in data.items() if array.ndim == 1}
        return jax.vmap(lambda own: self._of_data(p, own | scales), 1)(by_step)

    @property
    def states(self) -> States:
        """The chain's states: a sojourn's ages if it is semi-Markov, or histories of regimes."""
        regimes, stays = self.chain.regimes, self.chain.stays
        if stays and regimes > 1:
            return Ages(regimes, stays.ages)
        return Histories(regimes, self.emission.earlier)

    @property
    def has_memory(self) -> bool:
        """Whether the forward recursion must run over more states than the regimes."""
        return self.states.size > self.chain.regimes and not self.emission.autocorrelated

    @property
    def forward(self) -> Callable[[Array, Array, Array], Array]:
        """The forward recursion that suits a chain with no memory."""
        mixes = self.chain.mixes and not self.emission.autocorrelated
        return scaled_forward.forward_mixing if mixes else scaled_forward.forward

    def log_density(self, p: Named, data: Named) -> Array:
        """As `Emission.log_density`, with 0 in the gaps and −inf where another regime is known."""
        data = self._with_predictors(p, data, of_chain=False)
        return self.given_known(weighted(self.emission, p, against_regimes(data)), data)

    def given_known(self, logs: Array, data: Named) -> Array:
        """(step, case or state, lane) logarithms, with −inf where another regime is known."""
        if KNOWN not in data or self.chain.regimes == 1:
            return logs
        known, size = data[KNOWN][:, None], logs.shape[1]
        regime = 1 + np.arange(size)[:, None] * self.chain.regimes // size
        return jnp.where((known > 0) & (known != regime), -np.inf, logs)

    def transitions(self, p: Named, data: Named) -> Array:
        """As `Chain.transitions`."""
        return self.chain.transitions(p, self._with_predictors(p, data, of_chain=True))

    def _with_predictors(self, p: Named, data: Named, of_chain: bool) -> Named:
        own = (one for one in self.formulas if (one.name == TRANSITION) == of_chain)
        return {**data, **{k: a for one in own for k, a in one.predictors(p, data).items()}}

    def with_predictors(self, p: Named, rows: Rows) -> Rows:
        """One series' rows with the formulas' predictors, which the host's arithmetic needs."""
        return rows | {k: a for one in self.formulas for k, a in one.on_host(p, rows).items()}

    def inputs(self, p: Named, data: Named) -> recursions.Inputs:
        """The three arrays that all of `recursions` take, each with the lanes last."""
        log_initial = log_probability(self.chain.first_year(p))
        log_transition = log_probability(self.transitions(p, data))
        log_density = self.log_density(p, data)
        if RESTART in data:  # whatever regime ends a sequence, the next begins anew
            restart = data[RESTART][1:, None, None] > 0
            log_transition = jnp.where(restart, log_initial, log_transition)
        if not self.emission.autocorrelated:
            return log_initial, log_transition, log_density
        # What depends on two consecutive regimes goes with the transition between them. Its maximum
        # over the earlier regime goes with the emission, so that the transitions cannot all
        # underflow.
        peak = lax.stop_gradient(log_density[1:].max(1))
        log_steps = log_transition + log_density[1:] - peak[:, None]
        return log_initial, log_steps, jnp.concatenate([log_density[:1, 0], peak])

    def moves(self, p: Named, data: Named) -> Moves:
        """The chain's log probabilities, with the lanes last."""
        chain, states = self.chain, self.states
        if chain.regimes == 1:
            certain = np.zeros((1, data["observed"].shape[-1]))
            return Moves(certain, certain[None])
        initial, transition = log_prob(chain.first_year(p)), log_prob(self.transitions(p, data))
        if isinstance(states, Histories):
            return Moves(states.first(initial), transition)
        assert chain.stays is not None
        # The first sojourn is under way, at any age in proportion to the time spent at it.
        time, hazard = chain.stays.time_by_age(p, chain.leaving(p)), chain.stays.hazard(p)
        age = log_prob(above_noise(time / time.sum(1, keepdims=True)))
        first = repeated(initial, states.size) + age.reshape(states.size, -1)
        return Moves(first, transition, *ending_and_lasting(hazard[:, None], chain.leaving(p)))

    def trellis(self, p: Named, data: Named) -> Trellis:
        """The chain and the data's log densities, ready for the recursions of `states`."""
        restart, by_case = data[RESTART] > 0 if RESTART in data else None, self.log_density(p, data)
        if self.emission.autocorrelated:
            by_case = by_case.swapaxes(1, 2).reshape(len(by_case), -1, by_case.shape[-1])
        return Trellis(self.states, self.moves(p, data), by_case, restart)

    def is_degenerate(self, min_years: Numbers, p: Named, rows: Rows) -> Numbers:
        """(series,): whether a regime is expected to hold too few steps, or has collapsed."""
        if width_of(rows) > 2 * _FIRST_LOOK:
            first_steps = {k: a[:, :_FIRST_LOOK] if a.ndim > 1 else a for k, a in rows.items()}
            if not (found := self.is_degenerate(min_years + _AMPLE, p, first_steps)).any():
                return found
        if self.chain.regimes == 1 and self.emission.is_built_in:
            held = rows["observed"].sum(1, keepdims=True)
        elif module_of(*p.values()) is np:
            held = for_each_series(_occupancy, self, p, rows)
        else:
            held = _occupancy(self, p, rows)
        return (self.emission.collapsed(p) | ~(held >= min_years)).any(1)


CombinedLikelihood = RegimeLikelihood
"""Its name in stored fits of a user's columns."""


@dataclass(frozen=True)
class Report:
    """Maps one series' working parameters to the reported quantities. Hashable, for jit."""

    likelihood: RegimeLikelihood

    def __call__(self, p: Named, row: Named) -> dict[str, Array]:
        emission = self.likelihood.emission
        found = emission.report(p, row) | self.likelihood.chain.report(p, row)
        for one in self.likelihood.formulas:
            link = emission.links.get(one.name, PROBABILITIES)
            found |= one.quantities(p, found[one.name], link)
        return found


class Decoded(NamedTuple):
    """What given parameters say of each series' regimes, padding included."""

    filtered: Numbers
    """(series, step, regime) probabilities, given the data up to that step."""
    smoothed: Numbers
    """The same, given all the data."""
    path: Numbers
    """(series, step): the most probable sequence, counted from 0; −1 if there is none."""
    steps: Numbers
    """(series, step − 1, from, to) probabilities of consecutive regimes, given all the data."""


class Inside(NamedTuple):
    """What they say of the states and cases of `states`."""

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


def for_each_series(
    function: Callable[..., Tree], likelihood: RegimeLikelihood, p: Named, rows: Rows
) -> Tree:
    """Run `function(likelihood, p, rows)`, whose arrays have a row for each series, compiled."""
    data, states = for_engine(rows), likelihood.states.size
    is_short = width_of(rows) * states**2 <= _MOST_CELLS_IF_BRIEF
    # One series comes again for each of its optima.
    is_brief = is_short and all((one == one[:1]).all() for one in data.values())
    kernel, block = _kernel(function, likelihood, is_brief), 1 if is_brief else _SERIES_A_BLOCK
    while block > 1 and block * width_of(rows) * states > _CELLS_A_BLOCK:
        block //= 8

    def arguments(series: Ints) -> tuple[Tree, ...]:
        return take(p, series), take(data, series)

    return map_blocks(kernel, block, len(rows["observed"]), arguments)


def _occupancy(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> Array:
    """(series, regime): the expected number of observed steps, or NaN where it has collapsed."""
    (p, data), regimes = to_lanes((p, rows)), likelihood.chain.regimes
    # The derivative by a step's log density in a regime is that regime's smoothed probability.
    if likelihood.has_memory or regimes == 1:
        trellis = likelihood.trellis(p, data)
        total = jax.grad(lambda own: trellis._replace(log_emission=own).log_likelihood().sum())
        by_case = total(trellis.log_emission)
    else:
        initial, transition, log_emission = likelihood.inputs(p, data)
        total = jax.grad(lambda own: likelihood.forward(initial, transition, own).sum())
        by_case = total(log_emission)
    by_case *= data["observed"][:, None]
    smoothed = by_case.reshape(len(by_case), regimes, -1, by_case.shape[-1])
    data = likelihood._with_predictors(p, data, of_chain=False)
    collapsed = likelihood.emission.collapsed_on(p, against_regimes(data), smoothed)
    return jnp.where(collapsed, np.nan, smoothed.sum((0, 2))).T


@made_once
def _kernel(function: Callable[..., Tree], likelihood: RegimeLikelihood, is_brief: bool) -> Kernel:
    return Kernel(partial(function, likelihood), fuse=not is_brief, level=0 if is_brief else 2)
