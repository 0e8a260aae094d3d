"""Lee's risk analysis: should an assessment let growth follow an index?"""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Tree
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.parallel import select_rows
from hmjax.core.fitting import fit_batch
from hmjax.errors import whole_number
from hmjax.fisheries.assessment import estimation
from hmjax.fisheries.assessment.declaring import estimated
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood
from hmjax.fisheries.assessment.steps import OPTIONAL, STEPS
from hmjax.studies.design import Study
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial, estimates_of, found_in
from hmjax.studies.published.growth_index_scenarios import IndexScenario, TrueStock
from hmjax.studies.results import StudyResult
from hmjax.studies.summaries import median_se

OVERFISHED = 0.25
"""A stock is overfished if its SSB is under this share of the unfished SSB."""
RISKS = ("lost_yield", "final_status", "overfished")

_POINTS = ("b0", "msy", "fmsy")


class _Drawn(NamedTuple):
    """One simulated replicate: its scenario, the data that are observed, and the truth."""

    scenario: IndexScenario
    data: dict[str, Any]
    world: TrueStock


@dataclass(frozen=True)
class IndexOptions(Method):
    """The study's method: an assessment whose growth follows the index, if one is observed."""

    starts: int = 1

    def group(self, trial: Trial) -> Hashable:
        """A key that is equal for the trials that can be fitted in one batch."""
        own, data = trial.data.scenario, trial.data.data
        optional = own.natural_mortality_sd, own.steepness_sd, own.fishery_fall, own.survey_fall
        return (
            _likelihood(own),
            (*data,),
            tuple(map(np.shape, data.values())),
            tuple(map(bool, optional)),
        )

    def fit(self, job: Job) -> Found:
        """Assess each trial's stock, and work out the risks of fishing at its estimated MSY."""
        drawn = [trial.data for trial in job.trials]
        likelihood, each = _likelihood(drawn[0].scenario), [*map(_inputs, drawn)]
        declared = estimated(each[0], likelihood.has_index)
        batch, rows = estimation.search_with_own_bias(
            likelihood,
            declared,
            estimation.rows_of(each),
            self.starts,
            job.seed,
            job.progress,
            fit_batch,
        )
        found = [
            _tracked(one, _report(likelihood)(fit.estimates, select_rows(rows, k)), trial.truth)
            for k, (one, fit, trial) in enumerate(zip(drawn, batch, job.trials, strict=True))
        ]
        quantities = {name: Estimate(np.array([own[name] for own in found])) for name in found[0]}
        points = batch.derive(likelihood.points, rows, bounds=dict.fromkeys(_POINTS, (0, np.inf)))
        quantities |= estimates_of(points, job._replace(wanted=_POINTS.__contains__))
        # Where the data set no size of stock, its estimate is arbitrary.
        usable = [status.has_estimates for status in batch.status]
        return replace(found_in(batch, quantities, np.nan), usable=usable)


class IndexResult(StudyResult):
    """The results of the study, with tables of its risks and of its errors of estimation."""

    @property
    def varied(self) -> list[str]:
        """The settings that tell scenarios apart: `label`, and any that differ within a label."""
        settings = self.scenarios
        own = settings.groupby("label").agg(lambda values: values.nunique()).max()
        return ["label", *own.index[own > 1]]

    def table(self) -> pd.DataFrame:
        """By scenario: the usable fits, and the median and interquartile range of each risk.

        A column that ends in `_se` is a Monte Carlo error.
        """
        rows = []
        for scenario in self.scenarios.index:
            own = {
                name: pd.Series(self.values[scenario, "assessment", name].estimate)
                for name in RISKS
            }
            row = {"scenario": scenario, "usable": len(own["overfished"])}
            for name in RISKS[:2]:
                low, middle, high = own[name].quantile([0.25, 0.5, 0.75])
                row |= {
                    name: middle,
                    f"{name}_iqr": high - low,
                    f"{name}_se": median_se(own[name]),
                }
            rows.append(
                row
                | {"overfished": own["overfished"].mean(), "overfished_se": own["overfished"].sem()}
            )
        return self._labelled(pd.DataFrame(rows))

    def errors(self) -> pd.DataFrame:
        """By scenario and quantity: the median relative `error`, its Monte Carlo error `error_se`,
        and the median of its size, `mare`.

        Where the truth is 0, they are of the error itself.
        """
        rows = []
        for (scenario, _, name), own in self.values.items():
            if name not in RISKS:
                error = pd.Series((own.estimate - own.true) / np.where(own.true == 0, 1, own.true))
                rows.append(
                    (scenario, name, error.median(), error.abs().median(), median_se(error))
                )
        columns = ["scenario", "name", "error", "mare", "error_se"]
        return self._labelled(pd.DataFrame(rows, columns=columns))


def index_study(name: str, scenarios: Mapping[int, IndexScenario], options: IndexOptions) -> Study:
    """The study that simulates and assesses these `scenarios`, which are keyed by their numbers."""
    whole_number("starts", options.starts, 1, 100)

    def simulate(scenario: Mapping[str, Any], random: np.random.Generator) -> tuple[Any, Any]:
        own = scenarios[scenario["scenario"]]
        data, world, run = own.draw(random)
        truth = {
            key: getattr(own, key) for key in STEPS | OPTIONAL if hasattr(own, key)
        } | own.points
        truth |= {"ssb": run.ssb, "recruits": run.numbers[:, :, 0].sum(1), "last_ssb": run.ssb[-1]}
        return _Drawn(own, data, world), truth

    settings = [{"scenario": number, **asdict(one)} for number, one in scenarios.items()]
    study = Study(simulate, {"assessment": options}, settings, select=None, name=name)
    study.result_type, study.trials_a_chunk = IndexResult, 64
    return study


def _likelihood(scenario: IndexScenario) -> AssessmentLikelihood:
    return estimation.likelihood_for(scenario, scenario.observed != "none")


def _inputs(drawn: _Drawn) -> Tree:
    """A replicate's data as the likelihood takes them, with the assessment's starting values."""
    own = drawn.scenario
    return drawn.data | {"bias": np.zeros(len(own.years)), "species": own.starting_values()}


@lru_cache(maxsize=16)
def _report(likelihood: AssessmentLikelihood) -> Any:
    return jit(likelihood.report)


def _tracked(drawn: _Drawn, found: Mapping[str, Any], truth: Mapping[str, Any]) -> dict[str, Any]:
    """One replicate's estimates, and the `RISKS` of a constant catch at its estimated MSY.

    `lost_yield` is the relative error of MSY. `final_status` is the SSB at the end of the forecast,
    over that under the true MSY. `overfished` is 1 if that SSB is under `OVERFISHED` times B0.
    """
    ours, ideal = (drawn.scenario.final_ssb(drawn.world, own["msy"]) for own in (found, truth))
    risks = (
        found["msy"] / truth["msy"] - 1,
        ours / ideal,
        np.heaviside(OVERFISHED * truth["b0"] - ours, 0),
    )
    names = [name for name in (*STEPS, *OPTIONAL, *_POINTS) if name in found]
    by_year = {"last_ssb": found["ssb"][-1], "ssb": found["ssb"], "recruits": found["recruits"]}
    return {name: found[name] for name in names} | dict(zip(RISKS, risks, strict=True)) | by_year
