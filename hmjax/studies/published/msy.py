"""The study of Zhang et al. (2021): seven ways to MSY, after four histories of productivity.

Its parameter values are in a supplement that we lack, so these are ours, and like a cod's.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.advice.methods.points import Outcome, Scope, reference_points
from hmjax.advice.methods.regime import MAIN
from hmjax.advice.methods.ricker import RickerMethods
from hmjax.advice.population import projection
from hmjax.advice.population.long_term import equilibrium_start
from hmjax.advice.population.per_recruit import Life, sums
from hmjax.advice.settings import METHODS, Settings
from hmjax.errors import InputError, real_number
from hmjax.io.biology import read_biology
from hmjax.io.example import biology_example
from hmjax.io.recruitment import Stock
from hmjax.studies.design import Study
from hmjax.studies.published.recruitment_scenarios import check_steps, path_of
from hmjax.studies.results import StudyResult
from hmjax.studies.summaries import median, share

AUTOCORRELATED = ["ar1", "cut-off", "bounded"]

_BURN_IN, _LAG = 50, 3


@dataclass(frozen=True)
class MsyScenario:
    """Ricker productivity, in recruits (thousands) a tonne of SSB, by spell."""

    history: str
    alpha: tuple[float, ...]
    shifts: tuple[int, ...] = ()
    beta: float = 1e-5
    sigma: float = 0.3
    f: float = 0.15
    years: int = 50

    def __post_init__(self) -> None:
        check_steps(self, alpha=(1e-6, 1e6))
        real_number("beta", self.beta, 1e-15, 1e6)
        real_number("sigma", self.sigma, 0.01, 3)
        real_number("f", self.f, 0, 3)

    def draw(self, life: Life, random: np.random.Generator) -> Stock:
        """The stock starts in equilibrium with its first productivity."""
        levels = np.log(self.alpha)[path_of(self)] + random.normal(0, self.sigma, self.years)
        levels = np.append(np.full(_BURN_IN, first := np.log(self.alpha[0])), levels)
        future = projection.Future(
            projection.ricker, {"beta": np.array([self.beta])}, life, _LAG, levels[None]
        )
        f, spr = np.array([self.f]), sums(life.state(0), self.f)[1]
        if not (ssb := (first + np.log(spr)) / self.beta) > 0:
            raise InputError(f"With alpha {self.alpha[0]:g} the stock cannot bear F = {self.f:g}.")
        run = projection.paths(
            future, equilibrium_start(future, f, ssb / spr), projection.Fishing(f)
        )
        parents, recruits = (
            run.ssb.ravel()[_BURN_IN - _LAG : -_LAG],
            run.recruits.ravel()[_BURN_IN:],
        )
        return Stock(1, parents, recruits, pd.DataFrame(), _LAG)


MSY_SCENARIOS = [
    MsyScenario("stochastic variation", (0.8,)),
    MsyScenario("upward shift", (0.3, 2.0), (26,)),
    MsyScenario("downward shift", (2.0, 0.3), (26,)),
    MsyScenario("collapse and recovery", (2.0, 0.3, 2.0), (21, 41)),
]


@dataclass(frozen=True)
class MsyOptions:
    """The options in the table `[fit]`. `runs` is the `replicates` of each projection."""

    runs: int = 100
    recent: int = defaults.MSY_RECENT_YEARS
    measurement_sd: float = defaults.MSY_MEASUREMENT_SD
    f_max: float = 1.5


class MsyResult(StudyResult):
    """The result of the built-in study "msy", whose models are the seven Ricker methods."""

    def contrasts(self) -> pd.DataFrame:
        """Each point of `noise` and `resample`, over the mean of the autocorrelated methods'.

        There is a row for each `scenario`, `model` and point (`name`). `ratio` is the median over
        the replicates, and `higher` is the share in which it is over 1. `_mc` marks a Monte Carlo
        standard error.
        """
        rows = self.replicates.query("usable")
        rows = rows.pivot(
            index=["scenario", "name", "replicate"], columns="model", values="estimate"
        )
        rows = rows.reindex(columns=[*METHODS[:-1]])
        ratios = rows[["noise", "resample"]].div(rows[AUTOCORRELATED].mean(axis=1), axis=0)
        table = [
            (scenario, model, name, *median(own.to_numpy()), *share((own > 1).sum(), own.count()))
            for (scenario, name), part in ratios.groupby(["scenario", "name"])
            for model, own in part.items()
        ]
        names = ["scenario", "model", "name", "ratio", "ratio_mc", "higher", "higher_mc"]
        return self._labelled(pd.DataFrame(table, columns=names))


def msy_study(name: str, scenarios: Mapping[int, MsyScenario], options: MsyOptions) -> Study:
    life, given = Life.of([read_biology(biology_example())]), asdict(options)
    Settings(replicates=given.pop("runs"), **given)

    def simulate(scenario: Mapping[str, Any], random: np.random.Generator) -> tuple[Any, Any]:
        stock = scenarios[scenario["scenario"]].draw(life, random)
        how = Settings(replicates=options.runs, seed=int(random.integers(2**62)), **given)
        return RickerMethods(stock, life, _LAG, how), {}

    settings = [{"scenario": number, **asdict(one)} for number, one in scenarios.items()]
    models = {method: partial(_points, method) for method in METHODS[:-1]}
    study = Study(simulate, models, settings, track=MAIN, select=None, name=name)
    study.result_type, study.trials_a_chunk = MsyResult, 40
    return study


def _points(method: str, fitted: RickerMethods) -> dict[str, Any]:
    future = fitted.future(method)
    if isinstance(future, Outcome):
        return {"status": future} | dict.fromkeys(MAIN, np.nan)
    scope = Scope(float(np.median(fitted.stock.recruits)), fitted.how.f_max, np.nan, None)
    return reference_points(future, scope, brief=True).record()
