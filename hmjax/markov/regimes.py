"""The public regime model: any density, with starts, the regime test and forecasts."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Named, Progress
from hmjax.core.compute.effort import Effort, at_most
from hmjax.core.likelihood.forms import Form
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.search.starts import MOST_STARTS, Starts
from hmjax.errors import InputError, options_of, whole_number
from hmjax.markov.chain import Chain
from hmjax.markov.combined import laying_out, suiting
from hmjax.markov.combined.emission import Combined
from hmjax.markov.combined.fit import DensityFit
from hmjax.markov.combined.likelihood import CombinedLikelihood
from hmjax.markov.custom.density import LogDensity
from hmjax.markov.emission import Emission
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.long import approach
from hmjax.markov.model import RegimeModel
from hmjax.markov.observations.base import Observation
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import Rows, width_of
from hmjax.markov.sequences.table import Table
from hmjax.markov.stays import GEOMETRIC, Stays
from hmjax.markov.verdict import selection
from hmjax.markov.verdict.comparison import Comparison
from hmjax.markov.verdict.retrospective import Retrospective, retrospective
from hmjax.markov.verdict.selection import Selection

Names: TypeAlias = str | Iterable[str]

Data: TypeAlias = Any
"""One series, in whatever form a model's `rows_of` takes."""

Name = TypeVar("Name", bound=Hashable)


class Regimes(RegimeModel):
    """Observations whose density's parameters switch with a hidden Markov chain.

    - `density`: one of `hmjax.observations`, or a dict from each column to one. Or your own
      `density(p, data)`: the log density of one step in one regime, in JAX. `p` has a value for
      each of `parameters`. `data` is that step's value, or a dict of its columns' values.
    - `shared`: parameters that are the same in every regime. Regimes rise in the first other one.
    - `observed`: the column or columns that are modelled, if the data have others.
    - `durations`: "geometric", or "poisson" or "negative binomial" for a semi-Markov chain, whose
      chance of leaving is constant after `longest` steps. No stay is under `min_duration` steps.
    - `initial`: the first year's regime: "free", "stationary", or its probabilities.
    - `transition_covariates`: columns that act on the log odds of each shift.
    - `forbidden`: (from, to) steps that cannot happen. `one_way`: regimes only follow one another.
    - `min_years`: an optimum is degenerate if a regime is expected to hold fewer years.

    Three more serve a density of your own:

    - `lags=2` offers it each column's last two values, as `y_lag1` and `y_lag2`.
    - `earlier=2` gives each parameter a first axis: its value now, one step ago and two ago.
    - `draw(p, data, random)`: new observations, from arrays by step and a NumPy generator. It is
      needed only for dependent columns, or a density that is neither smooth nor of counts.

    A model with starts and units of its own is a subclass that passes an `Emission` as `density`,
    and has its own `rows_of` and `suited_to`.

        fit = hmjax.Regimes(hmjax.observations.Normal(), regimes=3).fit(values)
        model = hmjax.Regimes(lambda p, y: poisson.logpmf(y, p["mean"]), {"mean": positive(5.0)})
        print(model.compare(counts, regimes=[1, 2]).best.shifts)
    """

    fit_type: ClassVar[type[RegimeFit]] = DensityFit

    def __init__(
        self,
        density: LogDensity | Observation | Mapping[Any, Observation] | Emission,
        parameters: Parameters | None = None,
        regimes: int = defaults.REGIMES,
        *,
        shared: Names = (),
        observed: Names = (),
        draw: Callable[[Named, Any, np.random.Generator], ArrayLike | Named] | None = None,
        initial: str | Sequence[float] = defaults.INITIAL,
        transition_covariates: Names = (),
        forbidden: Iterable[tuple[int, int]] = (),
        one_way: bool = False,
        min_years: float = defaults.MIN_YEARS,
        lags: int = 0,
        earlier: int = 0,
        durations: str = GEOMETRIC,
        min_duration: int = 1,
        longest: int | None = None,
    ) -> None:
        is_ready_made = isinstance(density, Observation | Mapping)
        if is_ready_made and isinstance(parameters, int):
            regimes, parameters = parameters, None  # it has none, so the number comes second
        stays = Stays.of(durations, min_duration, longest)
        chain = Chain.of(regimes, initial, forbidden, one_way, _names(transition_covariates), stays)
        if not isinstance(density, Emission):
            density = suiting.emission_of(
                density, parameters, _names(observed), draw, lags, earlier
            )
        super().__init__(density, chain, shared=_names(shared), min_years=min_years)
        if isinstance(density, Combined):
            suiting.check_names(density, self.chain, self.shared)

    def fit(
        self,
        data: Data,
        *,
        starts: int | None = None,
        seed: int = defaults.SEED,
        by: str | None = None,
        time: str | None = None,
    ) -> RegimeFit:
        """Fit an array, a dict of columns or a data frame. An absent step, or a NaN, is a gap.

        `by` names a column that tells sequences apart; they share one set of parameters. The
        calendar is the column `time`, or else a column `year`, or else the index.
        """
        data = self._read(data, by, time)
        model = self.suited_to(data)
        with at_most(Effort.ONE_SERIES):
            return model.fit_rows(model._laid_out(data), starts=starts, seed=seed)[0]

    def fit_batch(
        self,
        data: Data,
        *,
        starts: int | None = None,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> RegimeBatch:
        """Fit each row of a (series, year) array, or of a dict of them. NaN pads short series."""
        table = Table.of_batch(data)
        model = self.suited_to(table)
        return model.fit_rows(model._laid_out(table), starts=starts, seed=seed, progress=progress)

    def fit_rows(self, rows: Rows, **options: Any) -> RegimeBatch:
        """Fit series that are already laid out as `Rows`, with any `options` of `search`."""
        return RegimeBatch.of(self, rows, self.search(rows, **options))

    def compare(
        self,
        data: Data,
        regimes: Iterable[int] = defaults.COMPARED_REGIMES,
        *,
        progress: Progress = None,
        by: str | None = None,
        time: str | None = None,
        **how: Any,
    ) -> Comparison:
        """Fit each number of regimes, and select one by a bootstrap test.

        `how`: `bootstrap` (its most replicates; 0 for AICc), `null` ("independent" or "ar1"),
        `starts` and `seed`. `by` and `time` are as for `fit`.
        """
        data = self._read(data, by, time)
        model = self.suited_to(data)
        models, rows = selection.variants(model, regimes), model._laid_out(data)
        (comparison,) = selection.compare(models, [rows], options_of(Selection, how), progress)
        return comparison

    def compare_many(
        self,
        series: Mapping[Name, Data],
        regimes: Iterable[int] = defaults.COMPARED_REGIMES,
        *,
        progress: Progress = None,
        **how: Any,
    ) -> dict[Name, Comparison]:
        """`compare` for each of the named series on its own, in one batch."""
        series = {name: self._read(data, name=name) for name, data in series.items()}
        model = self._suited_to_all(list(series.values())) if series else self
        rows = [model._named_rows(data, name) for name, data in series.items()]
        models = selection.variants(model, regimes)
        comparisons = selection.compare(models, rows, options_of(Selection, how), progress)
        return dict(zip(series, comparisons, strict=True))

    def retrospective(
        self,
        data: Data,
        regimes: Iterable[int] = defaults.COMPARED_REGIMES,
        *,
        progress: Progress = None,
        **how: Any,
    ) -> Retrospective:
        """`compare` with the data that there were in each year since the first shift."""
        counts = list(regimes)
        whole = self.compare(data, counts, **how)
        models = selection.variants(self.suited_to(data), counts)
        return retrospective(whole, models, Selection(**how), progress)

    def rows_of(self, data: Data, like: Named | None = None) -> Rows:
        """One series as the engine takes it: from the first year and on the scales of `like`."""
        table = Table.of(data)
        return self.suited_to(table)._laid_out(table, like)

    def suited_to(self, data: Data) -> Self:
        """The model, once its emission knows the form of these data, such as their columns."""
        return self._suited_to_all([data])

    @property
    def likelihood(self) -> RegimeLikelihood:
        if not isinstance(self.emission, Combined):
            return super().likelihood
        return CombinedLikelihood(self.emission, self.chain)

    def _suited_to_all(self, series: Sequence[Data]) -> Self:
        if not isinstance(self.emission, Combined):
            return self.suited_to(series[0])
        tables, chain = [Table.of(data) for data in series], self.chain
        if chain.stays:
            longest = max(table.calendar.lengths.max() for table in tables)
            chain = replace(chain, stays=chain.stays.for_steps(longest))
        emission = suiting.suited(self.emission, tables, chain.covariates, self.shared)
        return self.with_emission(emission).with_chain(chain)

    def _read(
        self, data: Data, by: str | None = None, time: str | None = None, name: Hashable = None
    ) -> Data:
        """A user's columns on their calendar. A model with its own emission reads its own data."""
        if isinstance(self.emission, Combined):
            with _naming(name):
                return Table.of(data, by, time)
        if by is not None or time is not None:
            raise InputError(f"{type(self).__name__} takes one series by year, without by or time.")
        return data

    def _laid_out(self, data: Data, like: Named | None = None) -> Rows:
        """`rows_of`, for what `_read` gave and a model that is already suited to it."""
        if not isinstance(self.emission, Combined):
            return self.rows_of(data, like)
        return laying_out.rows_of(self.emission, self.chain.covariates, data, like)

    def _named_rows(self, data: Data, name: Hashable) -> Rows:
        with _naming(name):
            return self._laid_out(data)

    def _approach(self, rows: Rows, starts: Starts | None, seed: int) -> tuple[Form, Starts]:
        if not isinstance(self.emission, Combined):
            return super()._approach(rows, starts, seed)
        if starts is None or isinstance(starts, int | np.integer):
            count = None if starts is None else whole_number("starts", starts, 1, MOST_STARTS)
            if scouted := approach.scouted(self, width_of(rows), count, seed):
                return scouted
        return approach.form_for(self, width_of(rows)), self._starts_for(rows, starts, seed)


def _names(given: Names) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


@contextmanager
def _naming(series: Hashable) -> Iterator[None]:
    """Put a series' name in any error, if it has one."""
    try:
        yield
    except InputError as error:
        if series is None:
            raise
        raise InputError(f"{series}: {error}") from None
