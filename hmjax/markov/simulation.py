"""New paths of regimes, and observations along them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from hmjax.core.arrays import Floats, Ints, Named, Numbers, module_of
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.parallel import require_float64
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.rows import KNOWN, Rows, elapsed_in, take, width_of

_MOST_STEPS_IN_PYTHON = 2000


class Walker(NamedTuple):
    """Each simulated path's regime and the age of its sojourn, as (path,) arrays."""

    regime: Numbers
    age: Numbers


class _Probabilities(NamedTuple):
    """What does not change along a walk. A plain chain has one age, at which it always moves."""

    initial: Numbers
    """The (regime,) probabilities at the start of a sequence."""
    first_age: Numbers
    """The (regime, age) distribution of the age of a sequence's first sojourn."""
    hazard: Numbers
    """The (regime, age) probability of taking a step of the transition matrix."""


def moved_on(
    probabilities: _Probabilities, now: Walker, matrix: Numbers, restart: Numbers, uniform: Numbers
) -> Walker:
    """Move each path on by one step, or begin it anew if `restart`.

    `matrix` is (from, to, path or 1). `uniform` is (2, path), to draw the regime and the age.
    """
    xp, (regimes, ages) = module_of(uniform), probabilities.hazard.shape
    here = now.regime[:, None] == np.arange(regimes)
    moving = probabilities.hazard[now.regime, now.age][:, None]
    onward = moving * (here.T[:, None] * matrix).sum(0).T + (1 - moving) * here
    regime = _chosen(xp.where(restart, probabilities.initial, onward), uniform[0])
    age = xp.where(regime == now.regime, xp.minimum(now.age + 1, ages - 1), 0)
    return Walker(
        regime, xp.where(restart, _chosen(probabilities.first_age[regime], uniform[1]), age)
    )


def _chosen(probabilities: Numbers, uniform: Numbers) -> Numbers:
    """The outcome that each (path,) uniform number picks from (path, outcome) `probabilities`."""
    return (uniform[:, None] >= probabilities.cumsum(-1)[..., :-1]).sum(1)


@jit
def _long_walk(
    probabilities: _Probabilities, matrices: Numbers, restarts: Numbers, uniforms: Numbers
) -> Numbers:
    """(step, path) regimes, drawn in one scan over the steps."""

    def step(now: Walker, inputs: tuple[Numbers, Numbers, Numbers]) -> tuple[Walker, Numbers]:
        number, restart, uniform = inputs
        after = moved_on(
            probabilities, now, matrices[jnp.minimum(number, len(matrices) - 1)], restart, uniform
        )
        return after, after.regime

    nowhere = jnp.zeros(uniforms.shape[-1], int)
    return lax.scan(
        step, Walker(nowhere, nowhere), (jnp.arange(len(restarts)), restarts, uniforms)
    )[1]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A path for each of the `randoms`, with the gaps and covariates of one series' `rows`."""

    likelihood: RegimeLikelihood
    p: Named
    rows: Rows
    randoms: list[np.random.Generator]

    def run(self, paths: Ints | None = None) -> tuple[Rows, Ints]:
        """The new series, and their (path, step) regimes. Those are drawn unless given."""
        drawn, paths = self._drawn(paths)
        if KNOWN in self.rows:
            drawn[KNOWN] = (self.rows[KNOWN] > 0) * (paths + 1.0)
        copies = {
            name: a if len(a) == len(paths) else np.repeat(a, len(paths), 0)
            for name, a in (self.rows | drawn).items()
        }
        return copies, paths

    def _drawn(self, paths: Ints | None) -> tuple[Rows, Ints]:
        paths = self._walk() if paths is None else self._padded(paths)
        return self.likelihood.emission.draw(self.p, self.rows, paths, self.randoms), paths

    def _padded(self, paths: Ints) -> Ints:
        return np.pad(paths, ((0, 0), (0, width_of(self.rows) - paths.shape[1])), "edge")

    def _walk(self) -> Ints:
        """(path, step) regimes, where the observations do not act on them."""
        width, restarts = width_of(self.rows), elapsed_in(self.rows) == 0
        paths = np.zeros((width, len(self.randoms)), np.int64)
        if self.likelihood.chain.regimes == 1:
            return paths.T
        matrices, uniforms = self._matrices(self.rows, slice(None)), self._uniforms(width)
        if width > _MOST_STEPS_IN_PYTHON:
            return np.asarray(_long_walk(self._probabilities, matrices, restarts, uniforms)).T
        now = Walker(paths[0], paths[0])
        for step, matrix in enumerate(np.broadcast_to(matrices, (width, *matrices.shape[1:]))):
            now = moved_on(self._probabilities, now, matrix, restarts[step], uniforms[step])
            paths[step] = now.regime
        return paths.T

    def _matrices(self, arrays: Rows, steps: slice) -> Floats:
        """The transition matrices into these steps, as (step or 1, from, to, path or 1)."""
        chain = self.likelihood.chain
        if chain.regimes == 1:
            return np.ones((1, 1, 1, 1))
        data = {key: arrays[key][:, steps].T for key in chain.drivers(arrays)}
        matrices = chain.into_each_year(take(self.p, (..., None)), data, np)
        return matrices if data else matrices[None]

    def _uniforms(self, steps: int) -> Floats:
        """Uniform numbers for the paths, as (step, 2, path).

        They have streams of their own, so a path is the same whatever is drawn along it.
        """
        streams = [random.spawn(2) for random in self.randoms]
        return np.array([[stream.random(steps) for stream in pair] for pair in streams]).T

    @cached_property
    def _probabilities(self) -> _Probabilities:
        chain, one_age = self.likelihood.chain, np.ones((self.likelihood.chain.regimes, 1))
        require_float64()
        initial = np.asarray(chain.first_year(self.p)) if chain.regimes > 1 else np.ones(1)
        if chain.stays is None or chain.regimes == 1:
            return _Probabilities(initial, one_age, one_age)
        time = np.asarray(chain.stays.time_by_age(self.p, chain.leaving(self.p)))
        return _Probabilities(
            initial, time / time.sum(1, keepdims=True), np.asarray(chain.stays.hazard(self.p))
        )
