"""The stock that the recruits and the biology imply: a check on both, and today's numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from hmjax.advice.population.per_recruit import Life, Start, aged, rates, survivors
from hmjax.advice.population.resampling import PastYears, yearly_f
from hmjax.core.arrays import Floats
from hmjax.errors import InputError, whole_number
from hmjax.io.biology import Biology, read_biology
from hmjax.io.recruitment import Stock

_HIGHEST_F = 3.0
_YEARS_OF_A_MEAN = 10
_WORST_MISFIT = 1.5
"""An assessment's numbers are not used if they miss the file's latest SSB by such a factor."""


class Present(NamedTuple):
    """The stock in the year after the data, and how it got there."""

    numbers: Floats
    """(age,), at the start of that year. The recruits are yet to be drawn."""
    ssb: Floats
    """(year,): what the numbers give in each past year."""
    numbers_year: int | None
    """The last year of the assessment's numbers, or None if they were rebuilt from recruits."""
    misfit: float
    """The file's latest SSB over that of the assessment's numbers. NaN if there are none."""
    last_f: float
    last_catch: float
    """With `last_f`, that of the year before, whether estimated or assumed."""


class _Run(NamedTuple):
    """The past. `numbers` is (year, age), with one year more than `ssb` and `life`."""

    numbers: Floats
    ssb: Floats
    life: Life
    """Its selectivity is F at age."""


@dataclass(frozen=True, eq=False)
class Cohorts:
    """A stock's past recruits, carried through its biology.

    `lag` is the years from spawning to recruitment. If the stock was read without a lag, a row's
    year is taken to be that of spawning. If the last year has no F, `intermediate_f` or
    `intermediate_catch` sets its fishing.
    """

    stock: Stock
    biology: Biology
    lag: int
    intermediate_f: float | None = None
    intermediate_catch: float | None = None

    @property
    def recruited(self) -> range:
        """The years in which the stock's recruits joined it."""
        shift = 0 if self.stock.lag else self.lag
        return range(self.stock.years.start + shift, self.stock.years.stop + shift)

    @property
    def years(self) -> range:
        """The `recruited` years, and any later ones whose SSB is known. Today is the year after."""
        without_recruits = max(len(self.stock.later_ssb) - self.lag, 0)
        return range(self.recruited.start, self.recruited.stop + without_recruits)

    @cached_property
    def ssb(self) -> Floats:
        """The file's SSB in each of `years`, with NaN where it is unknown."""
        values = np.append(self.stock.ssb, self.stock.later_ssb)
        own = pd.Series(values, self.years.start - self.lag + np.arange(len(values)))
        return own.reindex(self.years).to_numpy()

    @property
    def has_yearly_f(self) -> bool:
        return self._yearly["F"] is not None

    def ssb_ratios(self, f: float) -> pd.Series:
        """By year, the implied SSB over the file's. `f` stands in for an unknown F.

        The first years are left out, since their older fish were born before the file begins.
        """
        ratios = pd.Series(self._run(f).ssb / self.ssb, self.years)
        return ratios.iloc[min(len(self.biology.ages), len(self.ssb) // 2) :].dropna()

    def implied_f(self, years: Sequence[int]) -> float:
        """The constant F that gives the file's SSB in these years, or else the nearest."""
        places = np.subtract(years, self.years.start)

        def excess(f: float) -> float:
            return float(np.median(np.log(self._run(f).ssb / self.ssb)[places]))

        if excess(0) <= 0:
            return 0.0
        return _HIGHEST_F if excess(_HIGHEST_F) >= 0 else brentq(excess, 0, _HIGHEST_F)

    def implied_spawning_time(self) -> float:
        """The share of the year at which the implied SSB is the file's latest. NaN if none is."""
        last = self._last_with_ssb

        def excess(time: float) -> float:
            return float(self._run(self._usual_f, time).ssb[last] - self.ssb[last])

        return brentq(excess, 0, 1) if excess(0) > 0 > excess(1) else np.nan

    def today(self, lanes: int) -> Start:
        """The numbers at age in the year after the data, for each of the projection's `lanes`."""
        present = self.present
        ssb = np.where(np.isnan(self.ssb), present.ssb, self.ssb)[-max(self.lag, 1) :]
        return Start(*(np.tile(part[:, None], lanes) for part in (present.numbers[1:], ssb)))

    @property
    def scale_of_today(self) -> float:
        """The file's latest SSB over the one that the recruits imply. NaN if it has none."""
        return np.nan if np.isnan(self.ssb).all() else self._scale(self._run(self._usual_f))

    @property
    def years_without_f(self) -> range:
        """The last of `years`, for which the biology has no F. The very last is intermediate."""
        known = self._known_f
        first = max(known.index[-1] + 1, self.years.start) if len(known) else self.years.start
        return range(first, self.years.stop)

    @cached_property
    def present(self) -> Present:
        """The stock after the last year, from the assessment's numbers if they fit the SSB.

        Otherwise it is rebuilt from the recruits, and scaled to the file's latest SSB.
        """
        if np.isnan(self.ssb).all():
            raise InputError("The series is too short to give today's numbers at age.")
        run, numbers_year, misfit = self._run(self._usual_f), None, np.nan
        scale = self._scale(run)
        if (given := self._given_numbers(run.numbers)) is not None:
            assessed = self._run(self._usual_f, given=given)
            misfit = self._scale(assessed)
            if 1 / _WORST_MISFIT < misfit < _WORST_MISFIT:
                last_given = np.flatnonzero(np.isfinite(given[:, 1:]).any(1))[-1]
                run, scale, numbers_year = assessed, 1.0, self.years.start + int(last_given)
        numbers = scale * run.numbers
        life, f = self._last_year(numbers[-2], run.life.state(-1))
        each = rates(life, np.array([f]))
        if self.years_without_f:
            numbers[-1] = aged(numbers[-2] * each.survival[:, 0], life.stays)
        catch = float(numbers[-2] @ each.catch[:, 0])
        return Present(numbers[-1], scale * run.ssb, numbers_year, misfit, f, catch)

    def _last_year(self, numbers: Floats, life: Life) -> tuple[Life, float]:
        """The last year's biology and F. As given, `life` has F at age for its selectivity."""
        known, latest = self._known_f, PastYears.of(self.biology).latest(self.years[-1]).state(0)
        f = float(known.iloc[-1]) if len(known) else self._usual_f
        pattern = life.selectivity / f if f > 0 else latest.selectivity
        life = life._replace(selectivity=pattern, catch_weight=latest.catch_weight)
        if (self.intermediate_f, self.intermediate_catch) == (None, None):
            return life, f
        if not self.years_without_f:
            raise InputError(
                f"There is no intermediate year to set: the biology has F for {self.years[-1]}, "
                "the last year of the series. For catch options after a year that you set, use "
                "hmjax advice."
            )
        if (wanted := self.intermediate_catch) is None:
            return life, float(self.intermediate_f or 0)

        def catch(f: float) -> float:
            return float(numbers @ rates(life, np.array([f])).catch[:, 0])

        if wanted > (most := catch(_HIGHEST_F)):
            raise InputError(
                f"The stock cannot give a catch of {wanted:,.6g} in {self.years[-1]}: F = "
                f"{_HIGHEST_F:g} takes {most:,.6g}. Give --intermediate-catch in that unit."
            )
        return life, float(brentq(lambda f: catch(f) - wanted, 0, _HIGHEST_F))

    def _given_numbers(self, rebuilt: Floats) -> Floats | None:
        """The assessment's numbers in the shape and unit of `rebuilt`, with NaN in any gaps."""
        table, ages = self.biology.tables.numbers, self.biology.ages
        if table is None:
            return None
        given = table.reindex(columns=ages).astype(float)
        if self.biology.plus_group:
            given[ages[-1]] += table.loc[:, table.columns > ages[-1]].sum(axis=1)
        if self.years_without_f:  # today's would rest on an F that we do not know
            given = given.drop(index=self.years.stop, errors="ignore")
        found = given.where(given > 0).reindex([*self.years, self.years.stop]).to_numpy()
        ratios = rebuilt[:, 1:] / found[:, 1:]
        if not (ratios > 0).any():
            return None
        return found * 1000.0 ** round(np.log10(np.median(ratios[ratios > 0])) / 3)

    @property
    def _known_f(self) -> pd.Series:
        """By year, up to the last of `years`. Empty if the biology has no F by year."""
        known = yearly_f(self.biology) if self.has_yearly_f else pd.Series(dtype=float)
        return known[known.index < self.years.stop].dropna()

    @property
    def _last_with_ssb(self) -> int:
        return int(np.flatnonzero(~np.isnan(self.ssb))[-1])

    @cached_property
    def _usual_f(self) -> float:
        """It stands in for an unknown F: the constant one that gives the file's latest SSB."""
        return self.implied_f([self.years[self._last_with_ssb]])

    def _scale(self, run: _Run) -> float:
        """The file's latest SSB over that of the `run`."""
        return float(self.ssb[self._last_with_ssb] / run.ssb[self._last_with_ssb])

    @cached_property
    def _yearly(self) -> dict[str, Floats | None]:
        names = "stock_weight", "maturity", "M", "F"
        found = {name: self.biology.by_year(name, self.years) for name in names}
        return {name: None if own is None else own.to_numpy() for name, own in found.items()}

    @property
    def _recruits(self) -> Floats:
        """In each of `years`. Those after the last are the geometric mean of the ten before."""
        logs = pd.Series(np.log(self.stock.recruits)).interpolate().to_numpy()
        unknown = np.full(len(self.years) - len(logs), logs[-_YEARS_OF_A_MEAN:].mean())
        return np.exp(np.append(logs, unknown))

    def _run(
        self, f: float, spawning_time: float | None = None, given: Floats | None = None
    ) -> _Run:
        """Carry the recruits through the years.

        `f` stands in for an unknown F, and any `spawning_time` for the biology's. Any `given`
        (year, age) numbers that are not NaN take the place of those that were carried.
        """
        life = Life.of([self.biology]).state(np.zeros(len(self.years), int))
        weight, maturity, natural, fishing = (
            self.biology.table.get(name, f * life.selectivity) if own is None else own
            for name, own in self._yearly.items()
        )
        shape = np.ones(life.natural.shape)
        life = life._replace(
            spawner_weight=shape * np.asarray(weight) * np.asarray(maturity),
            natural=shape * np.asarray(natural),
            selectivity=shape * np.asarray(fishing),
        )
        if spawning_time is not None:
            life = life._replace(f_before=spawning_time * shape, m_before=spawning_time * shape)
        recruits, each = self._recruits, rates(life, np.ones(1))
        carried = recruits[:5].mean() * survivors(life.state(0), np.ones(1))[:, 0]
        numbers = np.full((len(shape) + 1, len(carried)), np.nan) if given is None else given.copy()
        for year, own in enumerate(numbers):
            carried[0] = recruits[year] if year < len(recruits) else 0.0
            np.copyto(own, carried, where=np.isnan(own))
            if year < len(recruits):
                carried = aged(own * each.survival[year, :, 0], life.stays[year])
        return _Run(numbers, (numbers[:-1] * each.ssb[..., 0]).sum(1), life)


def cohorts_of(
    stock: Stock,
    biology: Biology | pd.DataFrame,
    recruit_age: int | None,
    intermediate_f: float | None = None,
    intermediate_catch: float | None = None,
) -> Cohorts:
    """`recruit_age` is by default the stock's own, else its lag, else the biology's youngest."""
    biology = biology if isinstance(biology, Biology) else read_biology(biology)
    stated_age = stock.recruit_age if recruit_age is None else recruit_age
    if stated_age is None:
        recruit_age = stock.lag or biology.ages[0]
    else:  # a lag alone that is under the youngest age is more likely a slip
        recruit_age = whole_number("recruit_age", stated_age, 0, 100)
        biology = biology.down_to(recruit_age)
    biology = biology.from_age(recruit_age)
    lag = stock.lag or recruit_age
    if not lag and biology.table["maturity"].iloc[0] > 0:
        raise InputError("Recruits of age 0 cannot spawn themselves. Set their maturity to 0.")
    return Cohorts(stock, biology, lag, intermediate_f, intermediate_catch)
