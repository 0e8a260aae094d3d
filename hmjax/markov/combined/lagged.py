"""Simulation step by step, where a step's regime or observations depend on those before."""

from dataclasses import dataclass

import numpy as np

from hmjax.core.arrays import Ints
from hmjax.markov.combined.emission import Combined, observe
from hmjax.markov.observations.columns import Columns, examples_key
from hmjax.markov.rows import Rows, centre, column, covariate, elapsed_in, given, spread
from hmjax.markov.simulation import Simulation, Walker, moved_on


@dataclass(frozen=True, eq=False)
class LaggedSimulation(Simulation):
    """A value that the fit only conditioned on, such as an autoregression's first, is kept."""

    def _drawn(self, paths: Ints | None) -> tuple[Rows, Ints]:
        arrays, paths, _ = self.step_by_step(int(self.rows["length"][0]), paths)
        return self._emission.with_derived(arrays), self._padded(paths)

    def step_by_step(
        self,
        count: int,
        paths: Ints | None = None,
        first: tuple[Walker, Ints, Columns] | None = None,
    ) -> tuple[Rows, Ints, Ints]:
        """The rows with so many steps drawn anew, and their (path, step) regimes and cases.

        For rows that lie ahead of fitted data, `first` is where the paths are at their first step,
        their cases, and the `host_columns` of those data.
        """
        emission, regimes, size = self._emission, self.likelihood.chain.regimes, len(self.randoms)
        arrays, data = emission.copies(self.rows, size), emission.host_columns(self.rows)
        models, elapsed = emission.for_one_series(self.p, self.rows), elapsed_in(self.rows)
        uniforms, nowhere = self._uniforms(count), np.zeros(size, np.int64)
        now, case, fitted = first or (Walker(nowhere, nowhere), nowhere, data)
        examples = {examples_key(name): fitted.examples(name) for name in emission.observed}
        data, visited = Columns({**data.arrays, **examples}), np.empty((2, size, count), np.int64)
        for step in range(count):
            here, restart, earlier = slice(step, step + 1), elapsed[step] == 0, emission.earlier
            for name, source, steps in emission.own_lags:
                if elapsed[step] >= steps and data.seen(source)[0, step - steps]:
                    _put(arrays, name, step, arrays[column(source)][:, step - steps])
            if step or first is None:
                if paths is None:
                    matrix = self._matrices(arrays, here)[0]
                    now = moved_on(self._probabilities, now, matrix, restart, uniforms[step])
                else:
                    now = Walker(paths[:, step], nowhere)
                unchanging = now.regime * sum(regimes**back for back in range(earlier + 1))
                case = unchanging if restart else now.regime * regimes**earlier + case // regimes
            visited[..., step] = now.regime, case
            observe(models, data, arrays, here, case[:, None], self.randoms)
        return arrays, visited[0], visited[1]

    @property
    def _emission(self) -> Combined:
        assert isinstance(self.likelihood.emission, Combined)
        return self.likelihood.emission


def _put(arrays: Rows, name: str, step: int, values: np.ndarray) -> None:
    """Give a lag its (path,) values at one step, unless that is one of its gaps."""
    if given(name) in arrays and np.isnan(arrays[given(name)][0, step]):
        return
    for key in arrays.keys() & {column(name), given(name)}:
        arrays[key][:, step] = values
    if covariate(name) in arrays:
        arrays[covariate(name)][:, step] = (values - arrays[centre(name)]) / arrays[spread(name)]
