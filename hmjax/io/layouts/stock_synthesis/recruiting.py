"""How a report's recruits become its numbers at age: when they settle, and as which sex."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.io.consistency import Consistency
from hmjax.io.layouts.stock_synthesis.tables import ReportTables, Values

_MONTHS = 12


class Recruiting(NamedTuple):
    """The report counts recruits at settlement, and numbers at age at the start of the year."""

    age: int
    """That of settlement, as the report counts ages."""
    delay: int
    """The calendar years from birth to settlement."""
    time: float
    """The share of its year that has gone by at settlement."""
    sexes: Values
    """(sex,): the share of each."""
    spawning: float
    """The share of the first sex that counts toward SSB. It is under 1 only if there is one sex."""

    def spared(self, natural: Values) -> Values:
        """(year,): the part of the M at settlement that comes before it, from (year, age) M.

        The program takes it at the M of the year of birth.
        """
        return self.time * natural[(np.arange(len(natural)) - self.delay).clip(0), self.age]

    def survivors(self, natural: Values, fishing: Values | float = 0.0) -> Values:
        """(sex, ..., age): the report's numbers in equilibrium with one recruit a year."""
        total = (natural + fishing) * (np.arange(natural.shape[-1]) >= self.age)
        alive = np.exp(total - total.cumsum(-1) + self.time * natural[..., self.age, None])
        alive[..., : self.age] = 0
        alive[..., -1] /= -np.expm1(-total[..., -1].clip(1e-9))
        return (alive.T * self.sexes).T


def spawning_time(tables: ReportTables) -> float:
    """The share of the year that has gone by at spawning."""
    own = tables.report.value(r"Spawn_timing_in_season:|frac\.[ ,;\t]of[ ,;\t]year:")
    return ((tables.report.value("Spawn_month:") or 1) - 1) / _MONTHS if own is None else own


def recruiting_of(tables: ReportTables, check: Consistency) -> Recruiting:
    """As the report states it. What it leaves unsaid is what gives back its unfished SSB."""
    female, spawned = tables.report.value("FracFemale_GP_1") or 0.5, spawning_time(tables)
    sexes = np.array([female, 1 - female] if len(tables.sexes) > 1 else [1.0])
    if len(tables.settlements):
        month, age = tables.settlements.iloc[0]
        years = max((month - 1) // _MONTHS, 0)  # the program takes a month of 0 as it stands
        delay = max(age, years, month < (tables.report.value("Spawn_month:") or 1))
        if not (0 <= age < tables.ages[-1] and delay <= tables.ages[-1]):
            raise tables.refusal(f"its recruits settle at age {age:g}, in month {month:g}")
        timings = [(int(age), int(delay), (month - 1) / _MONTHS - years)]
    else:
        timings = [(0, 0, month / _MONTHS) for month in range(_MONTHS)]
    candidates = [
        Recruiting(*timing, sexes, spawning)
        for spawning in ([1.0] if len(sexes) > 1 else [1.0, female])
        for timing in timings
    ]
    natural, (given, recruits) = tables.natural[:, 0], tables.unfished
    output = tables.fecundity[0] * np.exp(-spawned * natural[0])
    ssb = np.array(
        [
            recruits * one.spawning * (one.survivors(natural)[0] * output)[not one.delay :].sum()
            for one in candidates
        ]
    )
    best = int(np.nan_to_num(np.abs(ssb - given), nan=np.inf).argmin())
    if tables.numbers is None:  # which would be the better check
        if not given > 0 < recruits:
            raise tables.refusal("it has neither NUMBERS_AT_AGE nor an unfished SSB to check by")
        ours, own = (pd.Series({"the era VIRG": value}) for value in (ssb[best], given))
        check.check_totals(ours, own, "the M and Fecund read", "the SpawnBio of its TIME_SERIES")
    return candidates[best]
