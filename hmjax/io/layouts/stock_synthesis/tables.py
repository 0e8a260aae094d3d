"""A report's tables as arrays by fleet, sex, year and age, from any layout of version 3.30."""

import re
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hmjax.errors import InputError
from hmjax.io.layouts.stock_synthesis.report import Report

Values = NDArray[np.float64]

REMEDY = "Give the biology in a table of its own, with --biology."
_Z = "Report_Z_by_area_morph_platoon_2"


class ReportTables:
    """The tables of a model with one season, area and growth morph. Any other model is refused.

    An array has as many of the axes (fleet, sex, year, age) as the quantity has. Females are first.
    """

    def __init__(self, report: Report) -> None:
        self.report, self.source = report, report.source
        if version := re.match(r"[^\n]{0,9}V(3\.[012]\d)", report.text.lstrip()[:20]):
            raise self.refusal(f"it is of version {version[1]}, and the biology is read from 3.30")
        series = self._needed("TIME_SERIES", "seas", "spawnbio", "recruit_0")
        self._refuse_structure(series)
        self._virgin = series[series["era"] == "VIRG"]
        self.series = series[series["era"] == "TIME"].set_index("yr")
        self.years = [*self.series.index]
        if not self.years or not (np.diff(self.years) == 1).all():
            raise self.refusal("its TIME_SERIES does not have one row for each year")
        self._weights = self._needed("AGE_SELEX", "fleet", "sex", "morph", "yr", start="bodywt")
        self.sexes = sorted({*self._weights["sex"].dropna()})
        if (morphs := self._weights.groupby("sex")["morph"].nunique().max()) > 1:
            raise self.refusal(f"the model has {morphs} growth morphs, and hmjax takes one")
        self.ages = [int(name) for name in self._weights if name.isdecimal()]
        if len(self.ages) < 2 or self.ages != [*range(len(self.ages))]:
            raise self.refusal("the ages of its AGE_SELEX do not run from 0 up")
        self._selected = report.frame("F_AT_AGE")
        self.fleets = [int(name[9:]) for name in series if re.fullmatch(r"dead\(b\):_\d+", name)]
        self.fleets = self.fleets or sorted({*self._needed("F_AT_AGE")["fleet"].dropna()})
        title = report.title("TIME_SERIES")
        self.is_pope = bool(title and "Pope" in title[0])
        """If so, what the report calls F is the share of the fish at mid-year that is caught."""

    def refusal(self, why: str) -> InputError:
        return InputError(f"{self.source}: {why}. {REMEDY}")

    def _refuse_structure(self, series: pd.DataFrame) -> None:
        counts = {
            "seasons": series["seas"].nunique(),
            "areas": series["area"].nunique(),
            "growth patterns": self.report.value("N_bio_patterns:"),
            "platoons": self.report.value("N_platoons:"),
            "settlement times": len(self.settlements.drop_duplicates(["settle_month", "age"])),
        }
        if several := [f"{n:g} {what}" for what, n in counts.items() if n and n > 1]:
            raise self.refusal(f"the model has {' and '.join(several)}, and hmjax takes one")
        if any(name.startswith("malesp") for name in series):
            raise self.refusal("its fish change sex (hermaphroditism), and those of hmjax do not")

    @cached_property
    def settlements(self) -> pd.DataFrame:
        """A row for each, with its `settle_month` and `age`. Empty if the report does not say."""
        grid, names = self.report.grid("RECRUITMENT_DIST"), ["settle_month", "age"]
        header, *rows = grid.rows if grid else [[]]
        header = [str(name).lower() for name in header]
        found = pd.DataFrame([dict(zip(header, row, strict=False)) for row in rows], columns=names)
        return found.apply(pd.to_numeric, errors="coerce").dropna()

    @property
    def unfished(self) -> tuple[float, float]:
        """SSB and recruits. Some versions list those recruits only among the parameters."""
        ssb, recruits = self._virgin[["spawnbio", "recruit_0"]].sum()
        return ssb, recruits or np.exp(self.report.value(r"SR_LN\(R0\)") or np.nan)

    @cached_property
    def _natural(self) -> pd.DataFrame:
        return self._needed("Natural_Mortality", "sex")

    @property
    def has_yearly_m(self) -> bool:
        return "yr" in self._natural or bool(self.report.title("Z_AT_AGE_Annual_1"))

    @cached_property
    def natural(self) -> Values:
        """M, with any that predators cause."""
        table = self._natural
        if "yr" in table:  # area 0 has M without predators
            return self._laid_out("Natural_Mortality", table[table["area"] > 0], "sex", "yr")
        # Before 3.30.20 it lists one year. The run without fishing shows how the others differ,
        # but for the last two ages, which it blends.
        if {*table["sex"]} == {1}:  # the numbers show it if males differ
            table = pd.concat([table.assign(sex=sex) for sex in self.sexes])
        listed = self._laid_out("Natural_Mortality", table, "sex")[:, None]
        natural = np.repeat(listed, len(self.years), axis=1)
        if (unfished := self.report.frame("Z_AT_AGE_Annual_1")) is not None:
            for own, sex in zip(natural, self.sexes, strict=True):
                z = unfished[unfished["sex"] == sex].drop_duplicates("yr").set_index("yr")
                z = z.reindex(columns=[*map(str, self.ages[:-2])]).rename(columns=int)
                z = z.where((z > 0) & (z < np.inf)).reindex(self.years, columns=self.ages).ffill()
                change = (z / z.iloc[0]).ffill(axis=1).bfill(axis=1).fillna(1.0).to_numpy()
                is_listed = np.abs(z.to_numpy() / own - 1) < 1e-4
                own *= change / change[is_listed.sum(axis=1).argmax()]
        return natural

    @cached_property
    def selected(self) -> Values:
        """Each fleet's rate of capture, which counts the fish that are released and live."""
        if self._selected is not None:
            return self._laid_out("F_AT_AGE", self._selected, "fleet", "sex", "yr")
        # Before 3.30.13 there are only its two factors.
        if (full := self.by_fleet("hrate" if self.is_pope else "f")) is None:
            raise self._lacks("F_AT_AGE")
        table = self._needed("AGE_SELEX", start="Asel2")
        return full[:, None, :, None] * self._laid_out("Asel2", table, "fleet", "sex", "yr")

    @cached_property
    def weights(self) -> Values:
        """Of a fish that a fleet captures. They are no numbers at an age that it never does."""
        weights = self._laid_out("bodywt", self._weights, "fleet", "sex", "yr", gaps=True)
        if np.isnan(weights[self.selected > 0]).any():
            raise self.refusal("its AGE_SELEX lacks bodywt for fish that were caught")
        return np.nan_to_num(weights)

    @cached_property
    def dead_over_selected_weight(self) -> Values:
        """(fleet, sex, 1, age), in the one year for which it is listed, or else 1."""
        parts = []
        for factor in (r"dead\*wt", "dead_nums", r"sel\*wt", "sel_nums"):
            table = self.report.frame("AGE_SELEX", factor)
            parts.append(
                1.0 if table is None else self._laid_out(factor, table, "fleet", "sex", gaps=True)
            )
        with np.errstate(all="ignore"):
            ratio = (
                parts[0] / parts[1] * parts[3] / parts[2] * np.ones(self.selected[:, :, 0].shape)
            )
        return np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0)[:, :, None]

    @cached_property
    def fecundity(self) -> Values:
        """(year, age): a female's spawning output, with her maturity."""
        table = self._needed("AGE_SELEX", start="Fecund")
        fecundity = self._laid_out("Fecund", table[table["sex"] == 1], "yr")
        if not fecundity.any(axis=1).all():
            raise self.refusal(
                "its AGE_SELEX lists a Fecund of 0 at every age, as early versions do where that "
                "comes from wtatage.ss"
            )
        return fecundity

    @cached_property
    def numbers(self) -> Values | None:
        """At the start of each year, and of the year after the last, where they may be NaN."""
        if (table := self.report.frame("NUMBERS_AT_AGE", r"(?:[\d.]+ )+B")) is None:
            return None
        within = self._laid_out("NUMBERS_AT_AGE", table, "sex", "yr")
        after = table[table["yr"] == self.years[-1] + 1]
        after = self._laid_out("NUMBERS_AT_AGE", after, "sex", gaps=True)
        return np.concatenate([within, np.where(after > 0, after, np.nan)[:, None]], axis=1)

    @cached_property
    def dead_catch(self) -> Values | None:
        """In numbers: the fish that were landed, and the discards that died."""
        table = self.report.frame("CATCH_AT_AGE")
        keys = "fleet", "sex", "yr"
        return None if table is None else self._laid_out("CATCH_AT_AGE", table, *keys)

    @cached_property
    def total_mortality(self) -> Values | None:
        table = self.report.frame(_Z)
        return None if table is None else self._laid_out(_Z, table, "sex", "yr")

    def by_fleet(self, name: str) -> Values | None:
        """(fleet, year): the columns of TIME_SERIES with a name such as "dead(b)", if any."""
        columns = [f"{name}:_{fleet}" for fleet in self.fleets]
        return self.series[columns].to_numpy(float).T if {*columns} <= {*self.series} else None

    def _needed(self, title: str, *columns: str, start: str = r"\d+") -> pd.DataFrame:
        table = self.report.frame(title, start)
        if table is None or not {*columns} <= {*table}:
            raise self._lacks(title if start == r"\d+" else f"{title} with rows of {start}")
        return table

    def _lacks(self, title: str) -> InputError:
        return self.refusal(
            f"it has no table {title}, which the detailed output in starter.ss adds"
        )

    def _laid_out(self, title: str, table: pd.DataFrame, *keys: str, gaps: bool = False) -> Values:
        """The table's values at age, with an axis for each of its columns `keys`."""
        ages = [*map(str, self.ages)]
        if lacking := [name for name in (*keys, *ages) if name not in table]:
            raise self.refusal(f"its {title} has no column {lacking[0]}")
        levels = [{"fleet": self.fleets, "sex": self.sexes, "yr": self.years}[key] for key in keys]
        wanted = pd.MultiIndex.from_product(levels, names=keys)
        own = table[ages].set_axis(pd.MultiIndex.from_frame(table[[*keys]]))
        own = own[own.index.isin(wanted)]
        if own.index.has_duplicates:
            raise self.refusal(f"its {title} has a row twice")
        values = own.reindex(wanted).to_numpy(float)
        is_value = (values >= 0) & (values < np.inf)
        if not gaps and not is_value.all():
            row, age = np.argwhere(~is_value)[0]
            place = ", ".join(f"{key} {at:g}" for key, at in zip(keys, wanted[row], strict=True))
            raise self.refusal(f"its {title} has no usable value for {place}, age {age}")
        return np.where(is_value, values, np.nan).reshape(*map(len, levels), len(ages))
