"""New regimes and observations, step by step where one step's depend on those before."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from hmjax.core.arrays import Bools, Floats, Ints, Named, Numbers, module_of
from hmjax.core.backend.kernel import jit
from hmjax.markov.combined.laying_out import given
from hmjax.markov.combined.likelihood import CombinedLikelihood
from hmjax.markov.observations.base import Observation
from hmjax.markov.observations.columns import Columns, examples_key
from hmjax.markov.rows import RESTART, Rows, centre, column, covariate, spread, take, width_of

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


def _step(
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
        after = _step(
            probabilities, now, matrices[jnp.minimum(number, len(matrices) - 1)], restart, uniform
        )
        return after, after.regime

    nowhere = jnp.zeros(uniforms.shape[-1], int)
    return lax.scan(
        step, Walker(nowhere, nowhere), (jnp.arange(len(restarts)), restarts, uniforms)
    )[1]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A path for each of the `randoms`, with the gaps and covariates of one series' `rows`.

    A value that the fit only conditioned on, such as an autoregression's first, stays as it is.
    """

    likelihood: CombinedLikelihood
    p: Named
    rows: Rows
    randoms: Sequence[np.random.Generator]
    fitted: Columns | None = None
    """The `host_columns` of the fitted data, if `rows` lie ahead of those data."""

    def run(self, paths: Ints | None = None) -> tuple[Rows, Ints]:
        """The new series, and their (path, step) regimes. Those are drawn unless given."""
        emission, length = self.likelihood.emission, int(self.rows["length"][0])
        steps = slice(length)
        arrays = self.copies()
        if any(lag.source in emission.observed for lag in emission.lags):
            paths, _ = self.step_by_step(arrays, range(length), paths)
        else:
            paths = self._walk(length) if paths is None else paths
            self._observe(arrays, steps, self._cases(paths[:, steps]))
        padded = np.pad(paths, ((0, 0), (0, width_of(self.rows) - paths.shape[1])), "edge")
        copies = {
            k: a if len(a) == len(paths) else np.repeat(a, len(paths), 0) for k, a in arrays.items()
        }
        return emission.with_derived(copies), padded

    def copies(self) -> Rows:
        """The rows, with a copy for each path of those that a simulation changes."""
        emission = self.likelihood.emission
        changing = [*emission.observed, *(lag.name for lag in emission.lags)]
        keys = {key(name) for name in changing for key in (column, given, covariate)}
        count = len(self.randoms)
        return {k: np.repeat(a, count, 0) if k in keys else a for k, a in self.rows.items()}

    def step_by_step(
        self,
        arrays: Rows,
        steps: range,
        paths: Ints | None = None,
        first: tuple[Walker, Ints] | None = None,
    ) -> tuple[Ints, Ints]:
        """Fill these steps of `arrays`, and give their (path, step) regimes and cases.

        `first` is where the paths are at the first of them, and their cases, if that is known.
        """
        regimes, earlier = self.likelihood.chain.regimes, self.likelihood.emission.earlier
        uniforms, nowhere = self._uniforms(len(steps)), np.zeros(len(self.randoms), np.int64)
        now, case = first or (Walker(nowhere, nowhere), nowhere)
        visited, cases = (np.empty((len(nowhere), len(steps)), np.int64) for _ in range(2))
        for k, step in enumerate(steps):
            self._follow_lags(arrays, step)
            if k or first is None:
                restart, here = self._restarts[step], slice(step, step + 1)
                if paths is None:
                    now = _step(
                        self._probabilities,
                        now,
                        self._matrices(arrays, here)[0],
                        restart,
                        uniforms[k],
                    )
                else:
                    now = Walker(paths[:, step], nowhere)
                unchanging = now.regime * sum(regimes**back for back in range(earlier + 1))
                case = unchanging if restart else now.regime * regimes**earlier + case // regimes
            visited[:, k], cases[:, k] = now.regime, case
            self._observe(arrays, slice(step, step + 1), case[:, None])
        return visited, cases

    def _follow_lags(self, arrays: Rows, step: int) -> None:
        """Bring each lag up to date at this step, if its source was drawn anew."""
        for name, source, steps in self.likelihood.emission.lags:
            is_new = source in self.likelihood.emission.observed and self._elapsed[step] >= steps
            if not is_new or not self._data.seen(source)[0, step - steps]:
                continue
            value = arrays[column(source)][:, step - steps]
            if given(name) in arrays and np.isnan(arrays[given(name)][0, step]):
                continue
            for key in arrays.keys() & {column(name), given(name)}:
                arrays[key][:, step] = value
            if covariate(name) in arrays:
                arrays[covariate(name)][:, step] = (value - arrays[centre(name)]) / arrays[
                    spread(name)
                ]

    def _observe(self, arrays: Rows, steps: slice, cases: Ints) -> None:
        """Draw the observations of these steps, for their (path, step) cases."""
        for model, q in self._models:
            own = {column(name): arrays[column(name)][:, steps] for name in model.reads}
            own |= {column(name): self.rows[column(name)][:, steps] for name in model.columns}
            drawn = model.draw(q, cases, Columns({**self._data.arrays, **own}), self.randoms)
            for name, values in drawn.items():
                is_seen = self._data.seen(name)[:, steps] > 0
                for key in arrays.keys() & {column(name), given(name)}:
                    arrays[key][:, steps] = np.where(is_seen, values, arrays[key][:, steps])

    def _walk(self, length: int) -> Ints:
        """(path, step) regimes, where the observations do not act on them."""
        if self.likelihood.chain.regimes == 1:
            return np.zeros((len(self.randoms), length), np.int64)
        matrices, uniforms = self._matrices(self.rows, slice(length)), self._uniforms(length)
        if length > _MOST_STEPS_IN_PYTHON:
            return np.asarray(
                _long_walk(self._probabilities, matrices, self._restarts[:length], uniforms)
            ).T
        paths = np.zeros((length, len(self.randoms)), np.int64)
        now = Walker(paths[0], paths[0])
        for step, matrix in enumerate(np.broadcast_to(matrices, (length, *matrices.shape[1:]))):
            now = _step(self._probabilities, now, matrix, self._restarts[step], uniforms[step])
            paths[step] = now.regime
        return paths.T

    def _cases(self, paths: Ints) -> Ints:
        """The (path, step) cases: each regime, with the earlier ones that the density reads."""
        steps, cases = np.arange(paths.shape[1]), np.zeros(paths.shape, np.int64)
        for back in range(self.likelihood.emission.earlier + 1):
            before = paths[:, steps - np.minimum(back, self._elapsed[steps])]
            cases = cases * self.likelihood.chain.regimes + before
        return cases

    def _matrices(self, arrays: Rows, steps: slice) -> Floats:
        """The transition matrices into these steps, as (step or 1, from, to, path or 1)."""
        chain = self.likelihood.chain
        if chain.regimes == 1:
            return np.ones((1, 1, 1, 1))
        data = {key: arrays[key][:, steps].T for key in map(covariate, chain.covariates)}
        matrices = chain.into_each_year(take(self.p, (..., None)), data, np)
        return matrices if chain.covariates else matrices[None]

    def _uniforms(self, steps: int) -> Floats:
        """Uniform numbers for the paths, as (step, 2, path).

        They have streams of their own, so a path is the same whatever is drawn along it.
        """
        streams = [random.spawn(2) for random in self.randoms]
        return np.array([[stream.random(steps) for stream in pair] for pair in streams]).T

    @cached_property
    def _probabilities(self) -> _Probabilities:
        chain, one_age = self.likelihood.chain, np.ones((self.likelihood.chain.regimes, 1))
        initial = np.asarray(chain.first_year(self.p)) if chain.regimes > 1 else np.ones(1)
        if chain.stays is None or chain.regimes == 1:
            return _Probabilities(initial, one_age, one_age)
        time = np.asarray(chain.stays.time_by_age(self.p, chain.leaving(self.p)))
        return _Probabilities(
            initial, time / time.sum(1, keepdims=True), np.asarray(chain.stays.hazard(self.p))
        )

    @cached_property
    def _restarts(self) -> Bools:
        is_first = np.arange(width_of(self.rows)) == 0
        return is_first | (self.rows[RESTART][0] > 0) if RESTART in self.rows else is_first

    @cached_property
    def _elapsed(self) -> Ints:
        """For each step, how many steps have passed since its sequence began."""
        steps = np.arange(len(self._restarts))
        return steps - np.maximum.accumulate(steps * self._restarts)

    @cached_property
    def _data(self) -> Columns:
        own = self.likelihood.emission.host_columns(self.rows).arrays
        examples = map(examples_key, self.likelihood.emission.observed)
        return Columns({**own, **{key: self.fitted.arrays[key] for key in examples if self.fitted}})

    @cached_property
    def _models(self) -> list[tuple[Observation, Named]]:
        return self.likelihood.emission.for_one_series(self.p, self.rows)
