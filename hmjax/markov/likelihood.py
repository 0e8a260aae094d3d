"""The likelihood of a regime model, and its decoding, for a block of lanes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Floats, Ints, Named, Numbers, Tree, to_lanes, to_rows
from hmjax.core.compute.kernel import Kernel, map_blocks
from hmjax.markov import recursions, tuned
from hmjax.markov.chain import Chain, log_probability
from hmjax.markov.emission import Emission, weighted
from hmjax.markov.rows import Rows, against_regimes, take


@dataclass(frozen=True)
class RegimeLikelihood:
    """Called as a lanewise nll. Equal ones share compiled code."""

    emission: Emission
    chain: Chain

    def __call__(self, p: Named, data: Named) -> Array:
        if self.chain.regimes == 1:
            density = weighted(self.emission, p, against_regimes(data))
            return -density.sum(tuple(range(density.ndim - 1)))
        return -self.forward(*self.inputs(p, data))

    @property
    def forward(self) -> Callable[[Array, Array, Array], Array]:
        mixes = self.chain.mixes and not self.emission.autocorrelated
        return tuned.forward_mixing if mixes else tuned.forward

    def inputs(self, p: Named, data: Named) -> recursions.Inputs:
        initial = log_probability(self.chain.first_year(p))
        transition = log_probability(self.chain.transitions(p, data))
        density = weighted(self.emission, p, against_regimes(data))
        if not self.emission.autocorrelated:
            return initial, transition, density
        # What depends on both years' regimes goes with the step between them.
        peak = lax.stop_gradient(density[1:].max(1))
        steps = transition + density[1:] - peak[:, None]
        return initial, steps, jnp.concatenate([density[:1, 0], peak])


@dataclass(frozen=True)
class Report:
    """The reported quantities of one series. Equal ones share compiled code."""

    likelihood: RegimeLikelihood

    def __call__(self, p: Named, row: Named) -> dict[str, Array]:
        return self.likelihood.emission.report(p, row) | self.likelihood.chain.report(p, row)


class Decoded(NamedTuple):
    """A row a series."""

    filtered: Numbers
    smoothed: Numbers
    path: Numbers
    steps: Numbers
    """(year − 1, from, to): the chance of each pair of regimes, given all the data."""


def decode(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> Decoded:
    """Regime probabilities and the most probable path, with a row of `p` for each series."""
    size, years = rows["observed"].shape
    if likelihood.chain.regimes == 1:
        certain = np.ones((size, years, 1))
        return Decoded(certain, certain, np.zeros((size, years), int), certain[:, 1:, None])
    return _by_series(_decoder(likelihood), p, rows)


def years_held(likelihood: RegimeLikelihood, p: Named, rows: Rows) -> Floats:
    """(series, regime): how many of the observed years each regime is expected to hold."""
    if likelihood.chain.regimes == 1:
        return rows["observed"].sum(1, keepdims=True)
    return _by_series(_counter(likelihood), p, rows)


def _by_series(kernel: Kernel, p: Named, rows: Rows) -> Tree:
    def arguments(block: Ints) -> tuple[Tree, ...]:
        return take(p, block), take(rows, block)

    return map_blocks(kernel, 64, len(rows["observed"]), arguments)


@lru_cache(maxsize=64)
def _counter(likelihood: RegimeLikelihood) -> Kernel:
    def counter(p: Named, rows: Rows) -> Array:
        p, data = to_lanes((p, rows))
        initial, transition, emission = likelihood.inputs(p, data)
        smoothed = jax.grad(lambda e: likelihood.forward(initial, transition, e).sum())(emission)
        return (smoothed * data["observed"][:, None]).sum(0).T

    return Kernel(counter, fuse=True)


@lru_cache(maxsize=64)
def _decoder(likelihood: RegimeLikelihood) -> Kernel:
    def decoder(p: Named, rows: Rows) -> Decoded:
        p, data = to_lanes((p, rows))
        initial, transition, emission = likelihood.inputs(p, data)
        # The chain must stand still in the padding, or the best path would be one that ends well.
        padded = jnp.arange(1, len(emission))[:, None, None, None] >= data["length"]
        still = jnp.log(jnp.eye(len(initial)))[..., None]
        inputs = initial, jnp.where(padded, still, transition), emission
        passes = recursions.filtered, recursions.smoothed, recursions.viterbi, recursions.steps
        return to_rows(Decoded(*(one(*inputs) for one in passes)))

    return Kernel(decoder, fuse=True)
