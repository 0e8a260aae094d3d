"""Biology that varies from year to year: each future year takes that of a past one.

As in EqSim, weights, maturity and M come from one past year together. Selectivity and the share
landed come from another, drawn apart from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.advice.population.per_recruit import Life
from hmjax.core.arrays import Floats
from hmjax.io.biology import Biology
from hmjax.io.biology_tables import EVERY_YEAR
from hmjax.io.tables.cells import checked_span

_OF_THE_FISH = ("stock_weight", "catch_weight", "maturity", "M")
_SHARES_BEFORE_SPAWNING = ("F_before_spawning", "M_before_spawning")


@dataclass(frozen=True, eq=False)
class PastYears:
    """The years to draw from. A list is empty where the tables are not by year."""

    biology: Biology
    of_biology: list[int]
    of_selectivity: list[int]

    @staticmethod
    def of(biology: Biology) -> "PastYears":
        """The years that the biology was read with, or else the last ten that the tables have."""
        reading, tables = biology.reading, biology.tables.values
        fishing = tables.get("selectivity", tables.get("F"))
        if reading.selectivity is not None or fishing is None:
            of_fishing = []
        else:
            at_own_ages = fishing.reindex(columns=biology.ages)
            of_fishing = [at_own_ages[_full_selection(at_own_ages, biology) > 0]]
        of_fish = [tables[name] for name in _OF_THE_FISH if name in tables]
        return PastYears(
            biology,
            _years(of_fish, reading.years),
            _years(of_fishing, reading.selectivity_years or reading.years),
        )

    def life(self, constant_biology: bool = False, constant_selectivity: bool = False) -> Life:
        """A state for each pair of a year of biology and a year of selectivity."""
        fish = self._fish(self.of_biology)
        fishery = self._fishery()
        for constant, own in ((constant_biology, fish), (constant_selectivity, fishery)):
            own |= {name: values.mean(0, keepdims=True) for name, values in own.items() if constant}
        pairs = np.indices((len(fish["M"]), len(fishery["selectivity"]))).reshape(2, -1)
        return self._life(
            {name: values[pairs[0]] for name, values in fish.items()}
            | {name: values[pairs[1]] for name, values in fishery.items()}
        )

    def latest(self, year: int) -> Life:
        """One state: the fish as last seen by `year`, and the fishery's mean."""
        fishery = {name: values.mean(0, keepdims=True) for name, values in self._fishery().items()}
        return self._life(self._fish([year]) | fishery)

    def _fish(self, years: Sequence[int]) -> dict[str, Floats]:
        """Weights, maturity, M and the shares before spawning, as (year, age) arrays."""
        found = {name: self._by_year(name, years) for name in _OF_THE_FISH}
        if "catch_weight" not in self.biology.tables.values:
            found["catch_weight"] = found["stock_weight"]
        for name in _SHARES_BEFORE_SPAWNING:
            is_given = self.biology.reading.spawning_time is not None
            found[name] = self._by_year(name, [] if is_given else years) + 0 * found["M"]
        if (landings := self.biology.tables.landings) and landings.weight is not None:
            weights = self._laid_out(landings.weight, years) * self.biology.reading.weight_scale
            found["landings_weight"] = np.where(np.isnan(weights), found["catch_weight"], weights)
        return found

    def _fishery(self) -> dict[str, Floats]:
        """Selectivity and any share that is landed, as (year, age) arrays."""
        biology, years = self.biology, self.of_selectivity
        has_own = "selectivity" in biology.tables.values
        selectivity = self._by_year("selectivity" if has_own or not years else "F", years)
        if years and (biology.reading.f_ages or not has_own):
            full = _full_selection(pd.DataFrame(selectivity, columns=biology.ages), biology)
            selectivity = selectivity / full.to_numpy()[:, None]
            if biology.reading.f_ages is None:  # one age's F is too noisy to scale a year by
                selectivity /= selectivity.mean(0).max()
        found = {"selectivity": selectivity}
        if landings := biology.tables.landings:
            shares = self._laid_out(landings.share, years or self.of_biology)
            shares = np.nan_to_num(shares, nan=1.0)
            found["landed_share"] = shares if years else shares.mean(0, keepdims=True)
        return found

    def _by_year(self, name: str, years: Sequence[int]) -> Floats:
        """(year, age), with one row if there are no `years`."""
        own = self.biology.by_year(name, years) if years else None
        if own is None:
            return np.tile(self.biology.table[name].to_numpy(float), (max(len(years), 1), 1))
        return own.to_numpy(float)

    def _laid_out(self, table: pd.DataFrame, years: Sequence[int]) -> Floats:
        """(year, age), with the nearest year's in gaps, and NaN at ages that it lacks."""
        table = table.reindex(columns=self.biology.ages)
        if not years:
            return table.mean().to_numpy()[None]
        return table.reindex(table.index.union(years)).ffill().bfill().loc[years].to_numpy()

    def _life(self, own: dict[str, Floats]) -> Life:
        landed = None
        if "landed_share" in own:
            landed = own["landed_share"] * own.get("landings_weight", own["catch_weight"])
        return Life(
            spawner_weight=own["stock_weight"] * own["maturity"],
            catch_weight=own["catch_weight"],
            natural=own["M"],
            selectivity=own["selectivity"],
            f_before=own["F_before_spawning"],
            m_before=own["M_before_spawning"],
            stays=np.tile(Life.of([self.biology]).stays, (len(own["M"]), 1)),
            landed_weight=landed,
        )


def yearly_f(biology: Biology) -> pd.Series:
    """The F of each past year, as the reference points measure it. Empty if there is none."""
    table = biology.tables.values.get("F")
    if table is None:
        return pd.Series(dtype=float)
    table = table.reindex(columns=biology.ages).dropna(how="all")
    if biology.reading.f_ages is not None:
        return _full_selection(table, biology)
    return table.sum(axis=1) / PastYears.of(biology).life().selectivity.mean(0).sum()


def _full_selection(fishing: pd.DataFrame, biology: Biology) -> pd.Series:
    """Fully selected F by year: the mean over the ages of Fbar, or else over all."""
    first, last = checked_span("f_ages", biology.reading.f_ages)
    return fishing.loc[:, first:last].mean(axis=1)


def _years(tables: Sequence[pd.DataFrame], span: object) -> list[int]:
    """Those in `span` that all the tables have, or failing that, any of them."""
    first, last = checked_span("years", span)
    each = [
        {year for year in table.dropna(how="all").index if first <= year <= last}
        for table in tables
        if EVERY_YEAR not in table.index
    ]
    years = sorted(set.intersection(*each) or set.union(*each)) if each else []
    return years if span else years[-defaults.MSY_BIOLOGY_YEARS :]
