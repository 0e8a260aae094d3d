"""The likelihood of a regime model, and its decoding, for a block of lanes."""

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
from hmjax.core.backend.parallel import map_blocks, to_lanes, to_rows
from hmjax.markov import recursions, scaled_forward
from hmjax.markov.chain import Chain, log_probability
from hmjax.markov.emission import Emission, weighted
from hmjax.markov.rows import RESTART, Rows, against_regimes, for_engine, take, width_of

_SERIES_A_BLOCK = 64
_CELLS_A_BLOCK = 2**17
"""Series × steps × states. Longer series, and larger chains, go in smaller blocks."""
_MOST_CELLS_IF_BRIEF = 2**15
"""Steps × states². One series of so few is decoded in no time, unoptimised."""


@dataclass(frozen=True)
class RegimeLikelihood:
    """The nll of a hidden Markov model. Hashable, for use as a static argument."""

    emission: Emission
    chain: Chain

    def __call__(self, p: Named, data: Named) -> Array:
        """The (lane,) nll, from (regime, lane) parameters and (step, lane) data."""
        if self.chain.regimes == 1:
            log_density = weighted(self.emission, p, against_regimes(data))
            all_but_lanes = tuple(range(log_density.ndim - 1))
            return -log_density.sum(all_but_lanes)
        if self.forward is scaled_forward.forward_mixing and RESTART not in data:
            chain = self.chain.first_year(p), self.chain.transitions(p, data)
            log_density = weighted(self.emission, p, against_regimes(data))
            return -scaled_forward.forward_from_probabilities(*chain, log_density)
        return -self.forward(*self.inputs(p, data))

    @property
    def forward(self) -> Callable[[Array, Array, Array], Array]:
        """The forward recursion that suits this chain."""
        mixes = self.chain.mixes and not self.emission.autocorrelated
        return scaled_forward.forward_mixing if mixes else scaled_forward.forward

    def inputs(self, p: Named, data: Named) -> recursions.Inputs:
        """The three arrays that all of `recursions` take, each with the lanes last."""
        log_initial = log_probability(self.chain.first_year(p))
        log_transition = log_probability(self.chain.transitions(p, data))
        log_density = weighted(self.emission, p, against_regimes(data))
        if not self.emission.autocorrelated:
            return log_initial, log_transition, log_density
        # What depends on two consecutive regimes goes with the transition between them. Its maximum
        # over the earlier regime goes with the emission, so that the transitions cannot all
        # underflow.
        peak = lax.stop_gradient(log_density[1:].max(1))
        log_steps = log_transition + log_density[1:] - peak[:, None]
        return log_initial, log_steps, jnp.concatenate([log_density[:1, 0], peak])

    @property
    def n_states(self) -> int:
        """How many the recursions run over."""
        return self.chain.regimes

    def decoded(self, p: Named, data: Named) -> "Decoded":
        """The filtered and smoothed probabilities and the Viterbi path, with the lanes last."""
        log_initial, log_transition, log_emission = self.inputs(p, data)
        # The chain must stand still in the padding, or the best path would be one that ends well.
        is_padding = jnp.arange(1, len(log_emission))[:, None, None, None] >= data["length"]
        standing_still = jnp.log(jnp.eye(len(log_initial)))[..., None]
        inputs = log_initial, jnp.where(is_padding, standing_still, log_transition), log_emission
        return Decoded(
            filtered=recursions.filtered(*inputs),
            smoothed=recursions.smoothed(*inputs),
            path=recursions.viterbi(*inputs),
            steps=recursions.steps(*inputs),
        )

    def is_degenerate(self, min_years: Numbers, p: Named, rows: Rows) -> Numbers:
        """(series,): whether a regime is expected to hold too few steps, or has collapsed."""
        too_brief = occupancy(self, p, rows) < min_years
        return (self.emission.collapsed(p) | too_brief).any(1)


@dataclass(frozen=True)
class Report:
    """Maps one series' working parameters to the reported quantities. Hashable, for jit."""

    likelihood: RegimeLikelihood

    def __call__(self, p: Named, row: Named) -> dict[str, Array]:
        return self.likelihood.emission.report(p, row) | self.likelihood.chain.report(p, row)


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


def decode(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> Decoded:
    """Regime probabilities and the most probable path, with a row of `p` for each series."""
    shape = rows["observed"].shape
    if likelihood.chain.regimes > 1:
        return for_each_series(_decoded, likelihood, p, rows)
    certain = np.ones((*shape, 1))
    return Decoded(certain, certain, path=np.zeros(shape, int), steps=certain[:, 1:, None])


def occupancy(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> Numbers:
    """(series, regime): the expected number of observed time steps in each regime."""
    if likelihood.chain.regimes == 1:
        return rows["observed"].sum(1, keepdims=True)
    if module_of(*p.values()) is not np:
        return _occupancy(likelihood, p, rows)
    return for_each_series(_occupancy, likelihood, p, rows)


def for_each_series(
    function: Callable[..., Tree], likelihood: RegimeLikelihood, p: Named, rows: Rows
) -> Tree:
    """Run `function(likelihood, p, rows)`, whose arrays have a row for each series, compiled."""
    data = for_engine(rows)
    is_short = width_of(rows) * likelihood.n_states**2 <= _MOST_CELLS_IF_BRIEF
    # One series comes again for each of its optima.
    is_brief = is_short and all((one == one[:1]).all() for one in data.values())
    kernel, block = _kernel(function, likelihood, is_brief), 1 if is_brief else _SERIES_A_BLOCK
    while block > 1 and block * width_of(rows) * likelihood.n_states > _CELLS_A_BLOCK:
        block //= 8

    def arguments(series: Ints) -> tuple[Tree, ...]:
        return take(p, series), take(data, series)

    return map_blocks(kernel, block, len(rows["observed"]), arguments)


def _occupancy(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> Array:
    """`occupancy` in JAX, for a chain of several regimes."""
    p, data = to_lanes((p, rows))
    log_initial, log_transition, log_emission = likelihood.inputs(p, data)

    def log_likelihood(log_emission: Array) -> Array:
        return likelihood.forward(log_initial, log_transition, log_emission).sum()

    # The derivative by a step's log density in a regime is that regime's smoothed probability.
    smoothed = jax.grad(log_likelihood)(log_emission)
    return (smoothed * data["observed"][:, None]).sum(0).T


def _decoded(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> Decoded:
    return to_rows(likelihood.decoded(*to_lanes((p, rows))))


@made_once
def _kernel(function: Callable[..., Tree], likelihood: RegimeLikelihood, is_brief: bool) -> Kernel:
    return Kernel(partial(function, likelihood), fuse=not is_brief, level=0 if is_brief else 2)
