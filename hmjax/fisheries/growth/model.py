"""Von Bertalanffy growth with regimes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.changepoint.averaged import AveragedForecast, averaged
from hmjax.changepoint.result import Finding, find
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Floats, Named, Progress
from hmjax.errors import InputError, checked_floor, choice, warn, whole_number
from hmjax.fisheries import drift as drifting
from hmjax.fisheries.growth.emission import GROWTH_ERRORS, LEVEL, POWERS, GrowthEmission
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.growth.yearly import age_series, growth_series, level_series
from hmjax.io.at_age import AtAge
from hmjax.io.sizes import checked_sizes, sizes_of
from hmjax.markov.regimes import Regimes
from hmjax.markov.results.fit import RegimeBatch
from hmjax.markov.results.forecast import MOST_STEPS_AHEAD
from hmjax.markov.rows import Rows, padded_width
from hmjax.markov.searching import options_for_one
from hmjax.outlook.model import OutlookModel
from hmjax.outlook.result import Outlook

Data: TypeAlias = pd.DataFrame | AtAge


class Growth(Regimes):
    """Size at age about a von Bertalanffy curve, whose parameters switch with a hidden chain.

    In each regime, the median weight at age a is w∞ (1 − (1 − (w₀/w∞)^(1/3)) exp(−ka))³. Lengths
    have 1 in the place of 3. A regime belongs to a year, and so acts on all that year's ages.

    Start with `finding`, which tests for a lasting shift in size, and `forecast`. Neither fits
    Markov regimes. Then `fit` estimates the model with a given number of regimes, and `compare`
    selects that number.

    The data are a frame with a row for each year and a column for each age, or a long frame of
    year, age and size, such as `hmjax.read_at_age` reads. They need two ages or more, all above 0.
    NaN is a gap. The results are in the data's unit.

    Args:
        regimes: The number of regimes, from 1 to 10, for `fit` and `fit_batch`.
        errors: The normal errors of log size. With "age" they are independent at each age, with a
            `sigma` for each regime. "year+age" adds a deviation that all a year's ages share, with
            the standard deviation `sigma_year`, and both are then common to all regimes. With
            "year", only each year's mean residual is scored, which leaves w∞ and k unidentified.
        size: "weight" or "length".
        at_birth: The fixed size at age 0, in the data's unit. By default it is 0.00027 for weights
            and 0 for lengths.
        initial: The distribution of the first year's regime. "free" estimates it, "stationary"
            takes the chain's long-run shares, and a probability for each regime fixes it.
        forbidden: The (from, to) steps between regimes that cannot happen, counted from 1.
        one_way: Whether the chain starts in regime 1, and can only stay or step to the next.
        min_sigma: The floor of `sigma`. An optimum with a regime on it is degenerate, and a fit
            passes over it for the best optimum that is not.
        min_years: An optimum is also degenerate if a regime is expected to hold fewer of the
            observed years than this.
        drift: Whether the level may also drift within the regimes, as a penalised smooth of the
            year that all of them share. Or give a formula of the year, such as `"~ year"`. It
            serves `fit` and `compare`, and a forecast holds it at its last value.

    Example:
        The example weights are simulated, with a fall of a quarter in 2001.

        >>> import hmjax
        >>> weights = hmjax.example("growth")
        >>> finding = hmjax.Growth().finding(weights)
        >>> finding.shifts, round(finding.changes[0].ratio, 2)
        ([2001], 0.76)
        >>> print(hmjax.Growth().forecast(weights, 2, age=6).table().round(1))
              median  lower  upper
        year
        2021     4.3    3.5    5.2
        2022     4.2    3.4    5.4
    """

    fit_type = GrowthFit
    emission: GrowthEmission
    drift: str | None = None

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
        drift: bool | str = False,
    ) -> None:
        self.drift = drifting.formula_of(drift)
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

    def outlook(self, data: Data, *, keep_outliers: bool = False) -> Outlook:
        """How far from usual is size at age now, and how much of that will last?

        It is of each year's mean log size, adjusted for any ages that the year lacks. It fits no
        Markov regimes, and compiles nothing.

        Args:
            data: The sizes by year and age.
            keep_outliers: Whether to use a year that is far out of line. It is named either way.

        Returns:
            The recent level, the levels to expect, and whether a change is lasting or abrupt.
        """
        sizes = _checked(data, self.emission.size).screened(keep_outliers)
        series = self.yearly_series(self.suited_to(sizes).rows_of(sizes))
        return Outlook.of(OutlookModel.of(series), sizes.outliers or ())

    def finding(self, data: Data, *, seed: int = defaults.SEED) -> Finding:
        """Test whether size at age shifted for good, beyond autocorrelated year effects.

        It tests each year's mean log size, adjusted for any ages that the year lacks, and fits no
        Markov regimes.

        Args:
            data: The sizes by year and age.
            seed: The seed of the series that the test simulates.

        Returns:
            The answer in words and numbers, with the year and size of each shift.
        """
        sizes = _checked(data, self.emission.size)
        return find(self.yearly_series(self.suited_to(sizes).rows_of(sizes)), seed)

    def forecast(
        self, data: Data, years: int = 10, *, age: int | None = None, method: str = "averaged"
    ) -> AveragedForecast:
        """Forecast size year by year, with the error in the fit.

        Args:
            data: The sizes by year and age.
            years: How many years ahead, up to 1,000.
            age: The age whose size is forecast. By default it is the geometric mean over all ages.
            method: "outlook" for the model of `outlook`, or "averaged" for an average over no
                change, AR(1) year effects and shifts of level.

        Returns:
            The distribution of that size in each year ahead.
        """
        by_outlook = choice("method", method, {"averaged": False, "outlook": True})
        sizes = _checked(data, self.emission.size)
        said, sizes = sizes.outliers or (), sizes.screened() if by_outlook else sizes
        model, size = self.suited_to(sizes), self.emission.size
        rows = model.rows_of(sizes)
        series, quantity = self.yearly_series(rows), self.emission.quantity
        if age is not None:
            series = age_series(rows, model.emission.ages, age, size)
            quantity = f"{size.capitalize()} at age {age}"
        first = rows["first_year"][0] + rows["length"][0]
        ahead = first + np.arange(whole_number("years ahead", years, 1, MOST_STEPS_AHEAD))
        wanted = level_series(ahead, np.zeros(years), size)
        logs = OutlookModel.of(series).forecast(wanted) if by_outlook else averaged(series, wanted)
        note = " ".join(one.sentence for one in sizes.outliers or () if one not in said)
        return AveragedForecast(pd.Index(ahead, name="year"), tuple(logs), quantity, note)

    def yearly_series(self, rows: Rows) -> YearlySeries:
        """Each year's log mean size over the ages."""
        return growth_series(rows, self.emission.size)

    def fit(  # type: ignore[override]
        self, data: Data, *, starts: int | None = None, seed: int = defaults.SEED
    ) -> GrowthFit:
        """Fit the model by maximum likelihood, from many starts.

        Args:
            data: The sizes by year and age.
            starts: The number of starts. By default there are 256, or 4 for one regime.
            seed: The seed of the starts.

        Returns:
            The best optimum that is not degenerate, if there is one. Check its `status`.
        """
        sizes = _checked(data, self.emission.size)
        model = self.suited_to(sizes)
        rows = model.rows_of(sizes)
        working = model.search(rows, starts=starts, seed=seed, options=options_for_one(rows))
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
        """Fit many tables of sizes, each on its own, in one batch.

        Args:
            sizes: (series, year, age) sizes. NaN marks gaps and pads short series.
            ages: The age of each entry of the last axis.
            starts: The number of starts for each series, as for `fit`.
            seed: The seed of the starts.
            progress: A function that is called with the share of the work done, from 0 to 1.

        Returns:
            The fits, as arrays whose first axis is the series. Their years count from 0.
        """
        drifting.refuse(self, "fit_batch")
        model = self.with_ages(ages)
        rows = model.batch_rows(checked_sizes(sizes, len(ages)))
        return model.fit_rows(rows, starts=starts, seed=seed, progress=progress)

    def with_ages(self, ages: Iterable[int]) -> Self:
        """A copy of the model for these `ages`. There must be two or more, all above 0."""
        own = tuple(int(age) for age in ages)
        if len(set(own)) < 2 or min(own) < 1:
            raise InputError(
                "A growth curve needs two ages or more, all above 0, where the size is fixed; got "
                f"{list(own)}. Choose them with --ages."
            )
        return self.with_emission(replace(self.emission, ages=own))

    def rows_of(self, data: Data, like: Named | None = None) -> Rows:
        """One table as padded arrays, from the first year and in the unit of `like`."""
        values = _checked(data, self.emission.size).values
        ages = self.emission.ages or self.suited_to(data).emission.ages
        if other := [age for age in values if age not in ages]:
            raise InputError(f"Age {other[0]} was not among those fitted. Leave it out.")
        first = values.index[0] if like is None else like["first_year"][0]
        if values.index[0] < first:
            raise InputError(f"The fitted chain starts in {first}. Leave out the years before.")
        length = values.index[-1] + 1 - first
        laid = values.reindex(index=range(first, first + padded_width(length)), columns=ages)
        rows = self.batch_rows(laid.to_numpy(float)[None], like)
        return drifting.with_design(self.terms, rows | {"first_year": np.array([first])}, like)

    def batch_rows(self, sizes: Floats, like: Named | None = None) -> Rows:
        """(series, year, age) `sizes` as padded arrays of logs, with years counted from 0.

        Each series is in units of its geometric mean size, or else in those of `like`.
        """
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
        sizes = _checked(data, self.emission.size)
        return drifting.suited(self.with_ages(sizes.values.columns), sizes, LEVEL, 0.1)

    def _suited_to_all(self, series: Sequence[Data]) -> Self:
        tables = (_checked(data, self.emission.size).values for data in series)
        return self.with_ages(sorted({age for table in tables for age in table}))


def _checked(data: Data, size: str) -> AtAge:
    """A user's frame as checked sizes at age. Anything doubtful in it gets a warning."""
    if isinstance(data, AtAge):
        return data
    found = sizes_of(data, size)
    warn("The data frame", found.warnings)
    return found
