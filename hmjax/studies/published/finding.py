"""The study `finding`: how often is a shift reported, in stocks with one and without?"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from hmjax.changepoint import red_noise
from hmjax.changepoint.series import LASTING_YEARS, YearlySeries
from hmjax.core.arrays import Floats
from hmjax.errors import InputError, choice, real_number, whole_number
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.studies.design import Study
from hmjax.studies.finding_method import FindingMethod
from hmjax.studies.results import StudyResult

_SSB_SD = 0.5
"""Of log SSB, unless it follows the recruits."""
_SSB_DRIFT = 0.95
_SURVIVAL = 0.7


@dataclass(frozen=True)
class FindingScenario:
    """A Beverton-Holt stock, R = 2S/(1 + S), whose productivity may step."""

    ratio: float = 1.0
    """Of recruits after the step to those before, at the same SSB. 1 is no shift."""
    years: int = 45
    phi: float = 0.4
    sd: float = 0.5
    """Of the errors themselves, and not of their innovations."""
    at: float = 0.5
    """The share of the years that come before the step."""
    lasts: int = 0
    """The years until the step is undone; 0 for never."""
    errors: str = "normal"
    """Or "t3", for innovations from Student's t with 3 degrees of freedom."""
    ssb: str = "independent"
    """From year to year; or "drifting" slowly; or "feedback", as the survivors of past recruits."""

    def __post_init__(self) -> None:
        real_number("ratio", self.ratio, 1e-3, 1e3)
        whole_number("years", self.years, 2 * LASTING_YEARS, 1000)
        real_number("phi", self.phi, -0.99, 0.99)
        real_number("sd", self.sd, 0.02, 5)
        whole_number("lasts", self.lasts, 0, 1000)
        choice("errors", self.errors, dict.fromkeys(["normal", "t3"]))
        choice("ssb", self.ssb, dict.fromkeys(["independent", "drifting", "feedback"]))
        if not 0 < int(real_number("at", self.at, 0, 1) * self.years) < self.years:
            raise InputError(f"at must leave some years on each side of the step; got {self.at}.")

    @property
    def year(self) -> int:
        """The first of the new level, counted from 0."""
        return int(self.at * self.years)

    def draw(self, random: np.random.Generator) -> tuple[Floats, Floats]:
        """(year,) SSB and recruits."""
        yearly = np.ones(self.years - 1, int)
        for_ssb = random.standard_normal(self.years)
        if self.errors == "t3":
            innovations = random.standard_t(3, self.years) / np.sqrt(3)
        else:
            innovations = random.standard_normal(self.years)
        productivity = np.exp(self.sd * red_noise.coloured(innovations, self.phi, yearly))
        productivity[self.year : self.year + (self.lasts or self.years)] *= self.ratio

        memory = _SSB_DRIFT if self.ssb == "drifting" else 0.0
        ssb = np.exp(_SSB_SD * red_noise.coloured(for_ssb, memory, yearly))
        if self.ssb == "feedback":
            for year in range(1, self.years):
                recruits = productivity[year - 1] * _curve(ssb[year - 1])
                ssb[year] = _SURVIVAL * ssb[year - 1] + (1 - _SURVIVAL) * recruits
        return ssb, productivity * _curve(ssb)


def _curve(ssb: Floats) -> Floats:
    return 2 * ssb / (1 + ssb)


FINDING_SCENARIOS = [FindingScenario(ratio) for ratio in (1.0, 0.5, 0.33, 0.2)]


@dataclass(frozen=True)
class FindingOptions:
    """The options of the study `finding`, which has none."""


class FindingResult(StudyResult):
    """The change-point test's results on simulated stocks."""

    def table(self) -> pd.DataFrame:
        """By scenario, the shares of series whose result is `shift`, `runs` and `steady`.

        `shift_mc` is a Monte Carlo error. `year_coverage` and `ratio_coverage` are those of the 95%
        intervals, among the true shifts that were found.
        """
        rows = []
        for scenario in self.scenarios.index:
            shift, runs = (self.values[scenario, "finding", n].estimate for n in ("shift", "runs"))
            coverage = {
                f"{name}_coverage": pd.Series(self.values[scenario, "finding", name].covered).mean()
                for name in ("year", "ratio")
            }
            rows.append(
                {
                    "scenario": scenario,
                    "shift": shift.mean(),
                    "shift_mc": shift.std() / np.sqrt(len(shift)),
                    "runs": runs.mean(),
                    "steady": (1 - shift - runs).mean(),
                    **coverage,
                }
            )
        return self._labelled(pd.DataFrame(rows))

    def _parts(self) -> list[object]:
        return [self.table()]


def finding_study(
    name: str, scenarios: Mapping[int, FindingScenario], options: FindingOptions
) -> Study:
    """The default change-point test of `Recruitment`, on each scenario's series."""
    model = Recruitment()

    def simulate(
        settings: Mapping[str, Any], random: np.random.Generator
    ) -> tuple[YearlySeries, dict[str, float]]:
        scenario = scenarios[settings["scenario"]]
        ssb, recruits = scenario.draw(random)
        truth = {} if scenario.ratio == 1 else {"year": scenario.year, "ratio": scenario.ratio}
        return model.yearly_series(batch_rows(ssb[None], recruits[None])), truth

    # The usual scenarios differ only in their ratio, so setting that makes them repeat.
    first_of_each = {scenario: number for number, scenario in reversed([*scenarios.items()])}
    settings = [
        {"scenario": number, **asdict(scenarios[number])}
        for number in sorted(first_of_each.values())
    ]
    track = ["shift", "runs", "year", "ratio"]
    models = {"finding": FindingMethod()}
    study = Study(simulate, models, settings, track=track, select=None, common=False, name=name)
    study.result_type = FindingResult
    return study
