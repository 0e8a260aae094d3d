"""An assessment's results, from whichever program, as a forecast takes them."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.advice.population.per_recruit import Life, aged
from hmjax.advice.population.resampling import PastYears
from hmjax.core.arrays import Floats
from hmjax.core.optimise.status import Status
from hmjax.errors import InputError
from hmjax.fisheries.assessment.fit import AssessmentFit
from hmjax.io.biology import Biology, BiologyReading, biology_of
from hmjax.io.recruitment import Stock, stock_of
from hmjax.io.tables.cells import checked_span
from hmjax.io.tables.files import Opening, read_table

AT_AGE_FILE, COVARIANCE_FILE, RESULT_FILE = "at_age.csv", "last_year.csv", "result.json"

_WORST_SURVIVAL = 0.15
"""The median error in log numbers from one year to the next. A state-space model's is less."""


class OwnPoints(NamedTuple):
    """Those of an assessment by length, whose recruits already follow a curve of its own."""

    fmsy: float
    b0: float
    last_f: float
    """On the scale of `fmsy`, which is that of fully selected fish."""


@dataclass(frozen=True, eq=False)
class Assessed:
    """Numbers at age, F and the biology, up to the `last_year` with an estimate of F."""

    biology: Biology
    last_year: int
    covariance: pd.DataFrame | None
    """As a fit's `last_year_covariance` gives it."""
    caveat: str = ""
    """What the assessment's own headline added, such as a retrospective pattern."""
    by_length: OwnPoints | None = None

    @cached_property
    def numbers(self) -> pd.DataFrame:
        """(year, age), up to the intermediate year if the assessment has that."""
        assert self.biology.tables.numbers is not None
        table = self.biology.tables.numbers.reindex(columns=self.biology.ages)
        table = table.loc[: self.last_year + 1]
        return table if table.iloc[-1, 1:].notna().all() else table.loc[: self.last_year]

    def past(self, name: str) -> Floats:
        """(year, age): a quantity of the biology in the years of `numbers`."""
        own = self.biology.by_year(name, self.numbers.index.tolist())
        values = self.biology.table[name] if own is None else own
        return np.broadcast_to(values.to_numpy(float), self.numbers.shape)

    @cached_property
    def ssb(self) -> pd.Series:
        """By year. Where F is not known, that of the year before acts before spawning."""
        before = sum(self.past(f"{one}_before_spawning") * self.past(one) for one in "FM")
        weights = self.past("stock_weight") * self.past("maturity") * np.exp(-before)
        return (self.numbers * weights).sum(axis=1, min_count=1).where(lambda own: own > 0)

    @cached_property
    def stock(self) -> Stock:
        """SSB with the recruits that it gave. No year is taken for a slip, since N bears it out."""
        recruits = self.numbers.iloc[:, 0]
        frame = pd.DataFrame({"ssb": self.ssb, "recruits": recruits.where(recruits > 0)})
        paired = stock_of(frame.rename_axis("year").reset_index(), lag=self.biology.ages[0])
        return replace(paired, outliers=())

    def life(self, year: int, mean_years: int) -> Life:
        """(age,) arrays: the means of the last years, but for the fish of a year that has them."""
        years = [*range(self.last_year + 1 - mean_years, self.last_year + 1)]
        past, tables = PastYears(self.biology, years, years), self.biology.tables.values
        life = past.life(constant_biology=True, constant_selectivity=True).state(0)
        f = self.past("F")[self.numbers.index.isin(years)].mean(0)
        life = life._replace(selectivity=f / (f @ self.in_fbar(f)))
        if year > self.last_year + 1 or year not in tables["stock_weight"].dropna(how="all").index:
            return life
        own = past.latest(year).state(0)._asdict()
        return life._replace(
            **{name: own[name] for name in ("spawner_weight", "natural", "f_before", "m_before")}
        )

    def in_fbar(self, f_at_age: Floats) -> Floats:
        """(age,): the weights whose sum with F at age is called F."""
        ages = np.array(self.biology.ages)
        peak = ages[f_at_age.argmax()]
        first, last = checked_span("f_ages", self.biology.reading.f_ages or (peak, peak))
        chosen = (ages >= first) & (ages <= last)
        return chosen / chosen.sum()

    @property
    def last_f_at_age(self) -> Floats:
        return self.past("F")[self.numbers.index.get_loc(self.last_year)]

    @property
    def last_catch(self) -> float:
        """In weight, in `last_year`."""
        f, m, weight = (self.past(name) for name in ("F", "M", "catch_weight"))
        return float(
            (self.numbers * f / (f + m) * -np.expm1(-f - m) * weight).loc[self.last_year].sum()
        )

    def misfit(self, plus_group: bool, ages: slice = slice(1, None)) -> float:
        """The median error in log numbers, as F and M give them from the year before."""
        numbers = self.numbers.to_numpy()
        stays = np.eye(numbers.shape[1])[-1] * plus_group
        expected = aged(numbers * np.exp(-self.past("F") - self.past("M")), stays)
        with np.errstate(all="ignore"):
            errors = np.abs(np.log(numbers[1:] / expected[:-1]))[:, ages]
        return float(np.median(errors[np.isfinite(errors)]))


def assessed_of(source: Any, reading: BiologyReading, last_year: int | None) -> Assessed:
    """From a fit, a `Biology`, or what `read_biology` takes."""
    covariance, report = None, _report_in(source)
    if not Status(report.get("status", getattr(source, "status", "converged"))).has_estimates:
        raise InputError("The assessment gives no usable estimates. See what hmjax assess says.")
    if isinstance(source, AssessmentFit):
        report = {**source.estimates, "years": source.by_year().to_dict("records")}
    if hasattr(source, "at_age"):
        source, covariance = source.at_age(), source.last_year_covariance()
    elif isinstance(source, str | Path) and (Path(source) / AT_AGE_FILE).is_file():
        source, covariance = Path(source) / AT_AGE_FILE, _covariance_in(Path(source))
    biology = source if isinstance(source, Biology) else biology_of(source, reading)
    biology = replace(biology, warnings=[*report.get("warnings", []), *biology.warnings])
    tables = biology.tables
    if tables.numbers is None or biology.by_year("F", [0]) is None:
        raise InputError(
            f"{tables.source} needs an assessment's numbers and F, each by year and age. Name the "
            "columns or files N and F, or natage and fatage. " + " ".join(tables.warnings)
        )
    own_last = int(tables.values["F"].dropna(how="all").index[-1])
    found = Assessed(
        biology, own_last if last_year is None else last_year, covariance, report.get("caveat", "")
    )
    if report.get("fmsy", 0) and np.isfinite(report["fmsy"]) and report["years"][-1]["f"] > 0:
        own = OwnPoints(report["fmsy"], report["b0"], report["years"][-1]["f"])
        found = replace(found, by_length=own)
    if found.last_year > own_last or found.last_year not in tables.numbers.dropna().index:
        raise InputError(f"{tables.source} lacks F, or numbers at some age, in {found.last_year}.")
    if found.last_year != own_last:
        found = replace(found, covariance=None, by_length=None)
    return _checked(found)


def _checked(found: Assessed) -> Assessed:
    """With a plus group if the numbers show one, and a warning if they belie F and M."""
    biology, oldest = found.biology, slice(-1, None)
    if biology.reading.plus_group is None:
        has_one = found.misfit(True, oldest) < found.misfit(False, oldest)
        note = f"The last age is {'a' if has_one else 'no'} plus group, as the numbers show."
        reading = replace(biology.reading, plus_group=has_one)
        biology = replace(biology, reading=reading, notes=[*biology.notes, note])
    if found.covariance is None and (misfit := found.misfit(biology.plus_group)) > _WORST_SURVIVAL:
        doubt = (
            f"F and M do not give one year's numbers from those of the year before: they miss by "
            f"{np.expm1(misfit):.0%}. Check that the tables are of one assessment, with the same "
            "years and ages."
        )
        biology = replace(biology, warnings=[*biology.warnings, doubt])
    return replace(found, biology=biology)


def _report_in(source: Any) -> dict[str, Any]:
    """The JSON result, if `source` is a folder that `hmjax assess` wrote."""
    if not isinstance(source, str | Path) or not (file := Path(source) / RESULT_FILE).is_file():
        return {}
    try:
        result = json.loads(file.read_bytes())
    except ValueError as error:
        raise InputError(f"{file} is not as hmjax wrote it: {error}") from None
    return result["results"][0] if result.get("command") == "assess" else {}


def _covariance_in(folder: Path) -> pd.DataFrame | None:
    if not (folder / COVARIANCE_FILE).is_file():
        return None
    table = read_table(folder / COVARIANCE_FILE, Opening(), lambda names: float("name" in names))
    values = table.numbers(*range(1, len(table.names)))
    if table.labels(0) != table.names[1:] or not np.isfinite(values).all():
        raise InputError(f"{table.source} is not the square table that hmjax assess wrote.")
    return pd.DataFrame(values, table.labels(0), table.names[1:])
