"""Von Bertalanffy growth with regimes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Progress
from hmjax.core.compute.effort import Effort, at_most
from hmjax.errors import InputError, checked_floor, choice, warn, whole_number
from hmjax.finding.averaged import AveragedForecast, averaged
from hmjax.finding.result import Finding, find
from hmjax.finding.series import YearlySeries
from hmjax.fisheries.growth.emission import GROWTH_ERRORS, POWERS, GrowthEmission
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.growth.yearly import age_series, growth_series, level_series
from hmjax.io.at_age import AtAge
from hmjax.io.sizes import checked_sizes, sizes_of
from hmjax.markov.regimes import Regimes
from hmjax.markov.results.fit import RegimeBatch
from hmjax.markov.results.forecast import MOST_YEARS_AHEAD
from hmjax.markov.rows import Rows, padded_width

Data: TypeAlias = pd.DataFrame | AtAge


class Growth(Regimes):
    """Size at age about a von Bertalanffy curve, whose parameters switch with a hidden chain.

    - `size`: "weight" or "length". `at_birth` is that at age 0, in the data's unit: by default
      0.00027 for weights and 0 for lengths.
    - `errors`, of log size: "age" (independent), "year+age" (with a deviation shared by a year's
      ages; both sds are common to all regimes), or "year" (only each year's mean is scored).
    - `initial`, `forbidden`, `one_way`, `min_sigma`, `min_years`: as for `Recruitment`.
    """

    fit_type = GrowthFit
    emission: GrowthEmission

    def __init__(
        self,
        regimes: int = defaults.REGIMES,
        *,
        errors: str = defaults.GROWTH_ERRORS,
        size: str = "weight",
        at_birth: float | None = None,
        initial: str | Sequence[float] = defaults.INITIAL,
        forbidden: Iterable[tuple[int, int]] = (),
        one_way: bool = False,
        min_sigma: float = defaults.MIN_SIGMA,
        min_years: float = defaults.MIN_YEARS,
    ) -> None:
        choice("errors", errors, GROWTH_ERRORS)
        choice("size", size, POWERS)
        self.at_birth = defaults.AT_BIRTH[size] if at_birth is None else at_birth
        if not (isinstance(self.at_birth, int | float) and 0 <= self.at_birth < np.inf):
            raise InputError(f"at_birth must be a number from 0 up; got {at_birth!r}.")
        super().__init__(
            GrowthEmission(size, errors, checked_floor(min_sigma)),
            None,
            regimes,
            initial=initial,
            forbidden=forbidden,
            one_way=one_way,
            min_years=min_years,
        )

    def finding(self, data: Data, *, seed: int = defaults.SEED) -> Finding:
        """Did size at age shift for good, by more than autocorrelated year effects explain?"""
        sizes = _checked(data)
        return find(self.yearly_series(self.suited_to(sizes).rows_of(sizes)), seed)

    def forecast(self, data: Data, years: int = 10, *, age: int | None = None) -> AveragedForecast:
        """Size in the years ahead, averaged over no change, AR(1) year effects and level shifts.

        It is the size at `age`, or else the geometric mean over all the ages.
        """
        sizes = _checked(data)
        model, size = self.suited_to(sizes), self.emission.size
        rows = model.rows_of(sizes)
        series, quantity = self.yearly_series(rows), self.emission.quantity
        if age is not None:
            series = age_series(rows, model.emission.ages, age, size)
            quantity = f"{size.capitalize()} at age {age}"
        first = rows["first_year"][0] + rows["length"][0]
        ahead = first + np.arange(whole_number("years ahead", years, 1, MOST_YEARS_AHEAD))
        logs = averaged(series, level_series(ahead, np.zeros(years), size))
        return AveragedForecast(pd.Index(ahead, name="year"), tuple(logs), quantity)

    def yearly_series(self, rows: Rows) -> YearlySeries:
        """Each year's log mean size over the ages."""
        return growth_series(rows, self.emission.size)

    def fit(  # type: ignore[override]
        self, data: Data, *, starts: int | None = None, seed: int = defaults.SEED
    ) -> GrowthFit:
        """Fit a frame with a row a year and a column an age, or of year, age and size."""
        sizes = _checked(data)
        model = self.suited_to(sizes)
        rows = model.rows_of(sizes)
        with at_most(Effort.ONE_SERIES):
            working = model.search(rows, starts=starts, seed=seed)
        return GrowthFit.from_batch(RegimeBatch.of(model, rows, working), 0)

    def fit_batch(  # type: ignore[override]
        self,
        sizes: ArrayLike,
        ages: Sequence[int],
        *,
        starts: int | None = None,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> RegimeBatch:
        """Fit each table of a (series, year, age) array. NaN marks gaps and pads short series."""
        model = self.with_ages(ages)
        rows = model.batch_rows(checked_sizes(sizes, len(ages)))
        return model.fit_rows(rows, starts=starts, seed=seed, progress=progress)

    def with_ages(self, ages: Iterable[int]) -> Self:
        own = tuple(int(age) for age in ages)
        if len(set(own)) < 2 or min(own) < 1:
            raise InputError(
                "A growth curve needs two ages or more, all above 0, where the size is fixed; got "
                f"{list(own)}. Choose them with --ages."
            )
        return self.with_emission(replace(self.emission, ages=own))

    def rows_of(self, data: Data, like: Named | None = None) -> Rows:
        values = _checked(data).values
        ages = self.emission.ages or self.suited_to(data).emission.ages
        if other := [age for age in values if age not in ages]:
            raise InputError(f"Age {other[0]} was not among those fitted. Leave it out.")
        first = values.index[0] if like is None else like["first_year"][0]
        if values.index[0] < first:
            raise InputError(f"The fitted chain starts in {first}. Leave out the years before.")
        length = values.index[-1] + 1 - first
        laid = values.reindex(index=range(first, first + padded_width(length)), columns=ages)
        rows = self.batch_rows(laid.to_numpy(float)[None], like)
        return rows | {"first_year": np.array([first])}

    def batch_rows(self, sizes: Floats, like: Named | None = None) -> Rows:
        """Series whose years are their rows' numbers, in units of their mean log size."""
        seen, logs = ~np.isnan(sizes), np.log(sizes)
        if (sizes <= self.at_birth).any():
            raise InputError(
                f"The smallest {self.emission.size}, {np.nanmin(sizes):g}, is no more than that at "
                f"birth, {self.at_birth:g}. Set --at-birth in the unit of the data."
            )
        cells, observed = seen.sum((1, 2)), seen.sum(2) > 0
        unit = np.nansum(logs, (1, 2)) / np.maximum(cells, 1) if like is None else like["log_unit"]
        # A series with no data has no likelihood, where the empty product would make it 1.
        kept = seen | (cells == 0)[:, None, None]
        return {
            "log_size": np.where(kept, logs - unit[:, None, None], 0.0),
            "cell_observed": seen * 1.0,
            "observed": observed * 1.0,
            "log_unit": unit,
            "birth": (self.at_birth / np.exp(unit)) ** (1 / POWERS[self.emission.size]),
            "first_year": np.zeros(len(sizes), int),
            "length": sizes.shape[1] - observed[:, ::-1].argmax(1),
        }

    def suited_to(self, data: Data) -> Self:
        """The model for the ages of these data."""
        return self.with_ages(_checked(data).values.columns)

    def _suited_to_all(self, series: Sequence[Data]) -> Self:
        return self.with_ages(sorted({age for d in series for age in _checked(d).values}))


def _checked(data: Data) -> AtAge:
    if isinstance(data, AtAge):
        return data
    found = sizes_of(data)
    warn("The data frame", found.warnings)
    return found
