"""Fits of regime models: the estimates, and the regimes that they imply."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints, Numbers
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.errors import checked_seed
from hmjax.markov.chain import walk
from hmjax.markov.likelihood import Decoded, decode
from hmjax.markov.results import intervals
from hmjax.markov.results.decoding import Decoding, ResidualChecks
from hmjax.markov.rows import Rows, constants, take

if TYPE_CHECKING:
    from hmjax.markov.model import RegimeModel

MOST_REPLICATES = 1_000_000

_LONG_RUN = 10
"""Fewer years than this can lie on a curve by chance."""


def aicc(nll: Numbers, parameters: int, observations: Numbers) -> Numbers:
    """NaN with fewer observations than the parameters plus two."""
    spare = np.where(observations >= parameters + 2, observations - parameters - 1, np.nan)
    return (2 * nll + 2 * parameters + 2 * parameters * (parameters + 1) / spare)[()]


@np.errstate(over="ignore")
def by_regime(logs: Floats, at: Floats, name: str) -> pd.DataFrame:
    """Curves, from their (point, regime) logarithms."""
    regimes = pd.RangeIndex(1, logs.shape[1] + 1, name="regime")
    return pd.DataFrame(np.exp(logs), pd.Index(at, name=name), regimes)


def simulation_frame(drawn: Rows, paths: Ints, columns: Rows) -> pd.DataFrame:
    """A row for each replicate and year, from (replicate, year) arrays."""
    length, gaps = drawn["length"][0], np.where(drawn["observed"] > 0, 1.0, np.nan)
    replicate, year = np.indices(paths.shape)
    every = {"replicate": replicate, "year": year + drawn["first_year"][0]}
    every |= {name: gaps * values for name, values in columns.items()} | {"regime": paths + 1}
    return pd.DataFrame({name: values[:, :length].ravel() for name, values in every.items()})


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
    def autocorrelated(self) -> bool:
        return self.model.emission.autocorrelated

    @property
    def aicc(self) -> Numbers:
        return aicc(self.nll, self.n_parameters, self.n_observations)

    @property
    def bic(self) -> Numbers:
        return 2 * self.nll + self.n_parameters * np.log(np.maximum(self.n_observations, 1))

    @property
    def _logarithms(self) -> frozenset[str]:
        return self.model.emission.logarithms

    @property
    def n_observations(self) -> Numbers:
        return self.model.emission.observations(self.rows).reshape(np.shape(self.nll))[()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeFit(_Criteria, Fit):
    """One series' fit. Regimes count from 0 in arrays, and from 1 in data frames."""

    working: Fit
    """The same fit on the optimiser's scale."""

    @cached_property
    def decoding(self) -> Decoding:
        """The regimes, shifts and residuals of the fitted data. Its main parts follow."""
        return Decoding(self.model.likelihood, self.working.estimates, self.rows)

    @property
    def years(self) -> Ints:
        return self.decoding.years

    @property
    def probabilities(self) -> pd.DataFrame:
        return self.decoding.probabilities

    @property
    def filtered(self) -> pd.DataFrame:
        return self.decoding.filtered

    @property
    def path(self) -> pd.Series:
        return self.decoding.path

    @property
    def shifts(self) -> list[int]:
        return self.decoding.shifts

    def decode(self, data: Any) -> Decoding:
        """The regimes of new or longer data under these estimates, without fitting again."""
        rows = self.model.rows_of(data, like=self.rows)
        return Decoding(self.model.likelihood, self.working.estimates, rows)

    def shift_intervals(self, level: float = 0.95) -> pd.DataFrame:
        return self.decoding.shift_intervals(level)

    def residuals(self) -> pd.DataFrame:
        return self.decoding.residuals()

    def residual_checks(self) -> ResidualChecks:
        return self.decoding.residual_checks()

    @property
    def _worth_a_profile(self) -> list[str]:
        return [name for name in self.elements.shapes if name != "initial"]  # it rests on one year

    def bootstrap_intervals(
        self, replicates: int = 999, level: float = 0.95, *, seed: int = 0
    ) -> pd.DataFrame:
        """Percentile limits from a parametric bootstrap."""
        return intervals.bootstrap_intervals(self, replicates, level, seed)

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

    def _limits_of(
        self, log_curve: Callable[..., Numbers], at: Floats, name: str, level: float
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Wald limits of a function of the working parameters, the constants and `at`."""
        data = constants(self.rows) | {"at": at[None]}
        lower, upper = self.working.as_batch().derive(log_curve, data).intervals(level)["value"]
        return by_regime(lower[0], at, name), by_regime(upper[0], at, name)

    def simulated_rows(
        self, replicates: range, seed: int, rows: Rows | None = None, paths: Ints | None = None
    ) -> tuple[Rows, Ints]:
        """New series like `rows`, and their paths, which are drawn unless given.

        Each depends only on the seed, its number and the fitted data. Without the last, all series
        of a batch would share their noise, and so would the errors of their tests.
        """
        rows = self.rows if rows is None else rows
        random = [np.random.default_rng([checked_seed(seed), n, self._mark]) for n in replicates]
        width = rows["observed"].shape[1]
        if paths is not None:
            paths = np.pad(paths, ((0, 0), (0, width - paths.shape[1])), "edge")
        elif self.regimes == 1:
            paths = np.zeros((len(random), width), np.int64)
        else:
            # A stream of its own keeps a series the same however much padding follows it.
            uniform = np.stack([generator.spawn(1)[0].random(width) for generator in random])
            paths = walk(*self.decoding.chain(rows), uniform)
        drawn = self.model.emission.draw(self.working.estimates, rows, paths, random)
        return take(rows, np.zeros(len(random), int)) | drawn, paths

    @cached_property
    def _mark(self) -> int:
        """A number that tells data sets apart, and that a change of units leaves alone."""
        signal = self.model.emission.signals(self.rows)[0, 0, self.rows["observed"][0] > 0]
        return zlib.crc32((np.round(signal, 2) + 0.0).tobytes())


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
