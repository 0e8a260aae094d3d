"""The stock that the recruits and the biology imply: a check on both, and today's numbers."""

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

_DOUBTFUL, _IMPOSSIBLE = 1.5, 30.0
"""Factors between the implied SSB and the file's."""
_HEAVY_F = 1.0


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Without a lag, a row's year is taken to be that of spawning."""

    stock: Stock
    biology: Biology
    lag: int

    @property
    def years(self) -> range:
        """Of recruitment."""
        shift = 0 if self.stock.lag else self.lag
        return range(self.stock.years.start + shift, self.stock.years.stop + shift)

    @cached_property
    def ssb(self) -> Floats:
        """The file's, in those years."""
        values = np.append(self.stock.ssb, self.stock.later_ssb)
        own = pd.Series(values, self.years.start - self.lag + np.arange(len(values)))
        return own.reindex(self.years).to_numpy()

    def checked(self) -> tuple[float, list[str]]:
        """The median of the implied SSB over the file's, and any warning. Refuses wrong units.

        Without F by year, the ratio is the nearest to 1 that any F up to 1 gives.
        """
        # The first years' older fish were born before the file begins.
        later = np.arange(len(self.ssb)) >= min(len(self.biology.ages), len(self.ssb) // 2)
        if not (compared := later & ~np.isnan(self.ssb)).any():
            return np.nan, ["The series is too short to check the biology's units against."]
        low, high = (np.median((self._run(f)[1] / self.ssb)[compared]) for f in (_HEAVY_F, 0.0))
        ratio = float(np.clip(1, low, high))
        found = (
            f"Carried through the biology from age {self.biology.ages[0]}, the recruits give "
            f"{ratio:.3g} times the SSB in the file."
        )
        if not 1 / _IMPOSSIBLE < ratio < _IMPOSSIBLE:
            scale = self.biology.reading.weight_scale / 1000 ** round(np.log10(ratio) / 3)
            raise InputError(
                f"{found} Recruits times weight must be in the unit of SSB, as thousands times kg "
                f"is in tonnes. If the units differ, try --weight-scale {scale:g}."
            )
        if not 1 / _DOUBTFUL < ratio < _DOUBTFUL:
            return ratio, [
                f"{found} The reference points may be as far out. Check the age of recruits, the "
                "plus group, the spawning time and the units."
            ]
        return ratio, []

    def today(self, lanes: int) -> Start:
        """The year after the last recruits, scaled to the latest SSB in the file."""
        known = np.flatnonzero(~np.isnan(self.ssb))
        if not len(known):
            raise InputError("The series is too short to give today's numbers at age.")

        def excess(f: float) -> float:
            return float(np.log(self._run(f)[1][known[-1]] / self.ssb[known[-1]]))

        f = 0.0 if excess(0) <= 0 else 2.0 if excess(2) >= 0 else brentq(excess, 0, 2)
        numbers, implied = (part / np.exp(excess(f)) for part in self._run(f))
        ssb = np.where(np.isnan(self.ssb), implied, self.ssb)[-max(self.lag, 1) :]
        return Start(*(np.tile(part[:, None], lanes) for part in (numbers[1:], ssb)))

    @cached_property
    def _yearly(self) -> dict[str, Floats | None]:
        names = "stock_weight", "maturity", "M", "F"
        found = {name: self.biology.by_year(name, self.years) for name in names}
        return {name: None if own is None else own.to_numpy() for name, own in found.items()}

    def _run(self, f: float) -> tuple[Floats, Floats]:
        """Numbers after the last year, and each year's SSB. `f` stands in for an unknown F."""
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
        recruits = np.exp(pd.Series(np.log(self.stock.recruits)).interpolate().to_numpy())
        survival, spawning, _ = (part[..., 0] for part in rates(life, np.ones(1)))
        numbers, ssb = recruits[:5].mean() * survivors(life.state(0), np.ones(1))[:, 0], []
        for year, new in enumerate(recruits):
            numbers[0] = new
            ssb.append(numbers @ spawning[year])
            left = numbers * survival[year]
            numbers = np.append(0, left[:-1]) + life.stays[year] * left
        return numbers, np.array(ssb)


def cohorts_of(stock: Stock, biology: Biology | pd.DataFrame, recruit_age: int | None) -> Cohorts:
    biology = biology if isinstance(biology, Biology) else read_biology(biology)
    if recruit_age is None:
        recruit_age = (
            stock.lag or biology.ages[0] if stock.recruit_age is None else stock.recruit_age
        )
    biology = biology.from_age(whole_number("recruit_age", recruit_age, 0, 100))
    lag = stock.lag or recruit_age
    if not lag and biology.table["maturity"].iloc[0] > 0:
        raise InputError("Recruits of age 0 cannot spawn themselves. Set their maturity to 0.")
    return Cohorts(stock, biology, lag)
