"""The stock that the recruits and the biology imply: a check on both, and today's numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from hmjax.advice.population.per_recruit import Life, Start, rates, survivors
from hmjax.core.arrays import Floats
from hmjax.errors import InputError, whole_number
from hmjax.io.biology import Biology, read_biology
from hmjax.io.recruitment import Stock

_HIGHEST_F = 3.0
_YEARS_OF_A_MEAN = 10


@dataclass(frozen=True, eq=False)
class Cohorts:
    """A stock's past recruits, carried through its biology.

    `lag` is the years from spawning to recruitment. If the stock was read without a lag, a row's
    year is taken to be that of spawning.
    """

    stock: Stock
    biology: Biology
    lag: int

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
        ratios = pd.Series(self._run(f)[1] / self.ssb, self.years)
        return ratios.iloc[min(len(self.biology.ages), len(self.ssb) // 2) :].dropna()

    def implied_f(self, years: Sequence[int]) -> float:
        """The constant F that gives the file's SSB in these years, or else the nearest."""
        places = np.subtract(years, self.years.start)

        def excess(f: float) -> float:
            return float(np.median(np.log(self._run(f)[1] / self.ssb)[places]))

        if excess(0) <= 0:
            return 0.0
        return _HIGHEST_F if excess(_HIGHEST_F) >= 0 else brentq(excess, 0, _HIGHEST_F)

    def implied_spawning_time(self) -> float:
        """The share of the year at which the implied SSB is the file's latest. NaN if none is."""
        last = np.flatnonzero(~np.isnan(self.ssb))[-1]
        f = self.implied_f([self.years[last]])

        def excess(time: float) -> float:
            return float(self._run(f, time)[1][last] - self.ssb[last])

        return brentq(excess, 0, 1) if excess(0) > 0 > excess(1) else np.nan

    def today(self, lanes: int) -> Start:
        """The numbers at age in the year after the data, scaled to the file's latest SSB.

        They are repeated for each of the projection's `lanes`.
        """
        if np.isnan(self.ssb).all():
            raise InputError("The series is too short to give today's numbers at age.")
        numbers, implied, scale = self._carried_to_today
        ssb = np.where(np.isnan(self.ssb), scale * implied, self.ssb)[-max(self.lag, 1) :]
        return Start(*(np.tile(part[:, None], lanes) for part in (scale * numbers[1:], ssb)))

    @property
    def scale_of_today(self) -> float:
        """The file's latest SSB over the one that the recruits imply. NaN if it has none."""
        return np.nan if np.isnan(self.ssb).all() else self._carried_to_today[2]

    @property
    def _carried_to_today(self) -> tuple[Floats, Floats, float]:
        """The numbers after the last year, each year's implied SSB, and `scale_of_today`."""
        last = np.flatnonzero(~np.isnan(self.ssb))[-1]
        numbers, implied = self._run(self.implied_f([self.years[last]]))
        return numbers, implied, float(self.ssb[last] / implied[last])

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

    def _run(self, f: float, spawning_time: float | None = None) -> tuple[Floats, Floats]:
        """Numbers after the last year, and each year's SSB.

        `f` stands in for an unknown F, and any `spawning_time` for the biology's.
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
            selectivity=fishing,
        )
        if spawning_time is not None:
            life = life._replace(f_before=spawning_time * shape, m_before=spawning_time * shape)
        recruits, each = self._recruits, rates(life, np.ones(1))
        numbers, ssb = recruits[:5].mean() * survivors(life.state(0), np.ones(1))[:, 0], []
        for year, new in enumerate(recruits):
            numbers[0] = new
            ssb.append(numbers @ each.ssb[year, :, 0])
            left = numbers * each.survival[year, :, 0]
            numbers = np.append(0, left[:-1]) + life.stays[year] * left
        return numbers, np.array(ssb)


def cohorts_of(stock: Stock, biology: Biology | pd.DataFrame, recruit_age: int | None) -> Cohorts:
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
    return Cohorts(stock, biology, lag)
