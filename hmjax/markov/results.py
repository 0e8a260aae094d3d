"""Fits of regime models: the estimates, and the regimes that they imply."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints, Numbers
from hmjax.core.results import BatchFit, Fit
from hmjax.errors import checked_seed, whole_number
from hmjax.markov.chain import walk
from hmjax.markov.emission import Rows
from hmjax.markov.likelihood import Decoded, decode

if TYPE_CHECKING:
    from hmjax.markov.model import RegimeModel

MOST_REPLICATES = 1_000_000

_LONG_RUN = 10
"""Fewer years than this can lie on a curve by chance."""


def aicc(nll: Numbers, parameters: int, observations: Numbers) -> Numbers:
    """NaN with fewer observations than the parameters plus two."""
    spare = np.where(observations >= parameters + 2, observations - parameters - 1, np.nan)
    return (2 * nll + 2 * parameters + 2 * parameters * (parameters + 1) / spare)[()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Criteria:
    model: "RegimeModel"
    rows: Rows

    if TYPE_CHECKING:
        nll: Numbers
        n_parameters: int

    @property
    def regimes(self) -> int:
        return self.model.regimes

    @property
    def n_years(self) -> Numbers:
        """The years with data."""
        return (self.rows["observed"] > 0).sum(1).reshape(np.shape(self.nll))[()]

    @property
    def aicc(self) -> Numbers:
        return aicc(self.nll, self.n_parameters, self.n_years)

    @property
    def bic(self) -> Numbers:
        return 2 * self.nll + self.n_parameters * np.log(np.maximum(self.n_years, 1))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeFit(_Criteria, Fit):
    """One series' fit. Regimes count from 0 in arrays, and from 1 in data frames."""

    working: Fit
    """The same fit on the optimiser's scale."""

    @property
    def years(self) -> Ints:
        """Every year from the first with data to the last."""
        return self.rows["first_year"][0] + np.arange(self.rows["length"][0])

    @property
    def probabilities(self) -> pd.DataFrame:
        """Of each regime in each year, given all the data."""
        return self._by_year(self._decoded.smoothed)

    @property
    def filtered(self) -> pd.DataFrame:
        """Of each regime in each year, given the data up to that year."""
        return self._by_year(self._decoded.filtered)

    @property
    def path(self) -> pd.Series:
        """The most probable sequence of regimes."""
        path = self._decoded.path[0, : len(self.years)] + 1
        return pd.Series(path, pd.Index(self.years, name="year"), name="regime")

    @property
    def shifts(self) -> list[int]:
        """The first year of each new regime along `path`."""
        return self.years[1:][np.diff(self.path) != 0].tolist()

    @property
    def durations(self) -> Floats:
        """The expected length in years of a stay in each regime; inf if it is never left."""
        return self.estimates["duration"] if self.regimes > 1 else np.array([np.inf])

    @cached_property
    def exact_years(self) -> tuple[int, int] | None:
        """The first and last of a long run of years that some optimum fits without error."""
        p = self.working.elements.split(self.working.found.values)
        collapsed = self.model.emission.collapsed(p)
        for best in np.flatnonzero(collapsed.any(1))[:1]:
            point = {name: value[best : best + 1] for name, value in p.items()}
            path = decode(self.model.likelihood, point, self.rows).path[0]
            seen = np.flatnonzero(self.rows["observed"][0])
            runs = np.split(seen, np.flatnonzero(np.diff(path[seen])) + 1)
            run = max((r for r in runs if collapsed[best, path[r[0]]]), key=len, default=seen[:0])
            if len(run) >= min(_LONG_RUN, len(seen)):
                return int(self.years[run[0]]), int(self.years[run[-1]])
        return None

    def simulated_rows(
        self, replicates: range, seed: int, rows: Rows | None = None
    ) -> tuple[Rows, Ints]:
        """New series like `rows`, and their paths. Each depends only on its seed and number."""
        whole_number("replicates", len(replicates), 1, MOST_REPLICATES)
        rows = self.rows if rows is None else rows
        random = [np.random.default_rng([checked_seed(seed), number]) for number in replicates]
        paths = np.zeros((len(random), rows["observed"].shape[1]), np.int64)
        if self.regimes > 1:
            uniform = np.stack([generator.random(paths.shape[1]) for generator in random])
            paths = walk(self.estimates["initial"], self.estimates["transition"], uniform)
        return self.model.emission.draw(self.working.estimates, rows, paths, random), paths

    @cached_property
    def _decoded(self) -> Decoded:
        p = self.working.elements.split(self.working.values[None])
        return decode(self.model.likelihood, p, self.rows)

    def _by_year(self, probabilities: Floats) -> pd.DataFrame:
        regimes = pd.RangeIndex(1, self.regimes + 1, name="regime")
        return pd.DataFrame(
            probabilities[0, : len(self.years)], pd.Index(self.years, name="year"), regimes
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeBatch(_Criteria, BatchFit):
    """Many series' fits. `batch[k]` is the k-th as a single fit."""

    working: BatchFit

    @property
    def probabilities(self) -> Floats:
        """(series, year, regime), given all the data."""
        return self._decoded.smoothed

    @property
    def path(self) -> Ints:
        """(series, year): the most probable sequence of regimes, counted from 0."""
        return self._decoded.path

    def __getitem__(self, k: int) -> RegimeFit:
        one = super().__getitem__(k)
        return self.model.fit_type(
            model=self.model,
            rows={name: leaf[k][None] for name, leaf in self.rows.items()},
            working=self.working[k],
            **{field.name: getattr(one, field.name) for field in fields(Fit)},
        )

    @cached_property
    def _decoded(self) -> Decoded:
        return decode(self.model.likelihood, self.working.estimates, self.rows)
