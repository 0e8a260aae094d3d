"""Lee's risk analysis: should an assessment let growth follow an index?"""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Tree
from hmjax.core.compute.kernel import jit
from hmjax.errors import whole_number
from hmjax.fisheries.assessment.likelihood import STEPS, AssessmentLikelihood
from hmjax.fisheries.assessment.model import bias_of, parameters_of, search
from hmjax.fisheries.assessment.species import Species
from hmjax.studies.design import Study
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial, found_in
from hmjax.studies.published.growth_index_scenarios import IndexScenario, World
from hmjax.studies.results import StudyResult

OVERFISHED = 0.25
RISKS = ("lost_yield", "final_status", "overfished")

_POINTS = ("b0", "msy", "fmsy")


class _Drawn(NamedTuple):
    scenario: IndexScenario
    data: dict[str, Any]
    world: World


@dataclass(frozen=True)
class IndexOptions(Method):
    """The assessment, with the index wherever one is observed."""

    starts: int = 1

    def group(self, trial: Trial) -> Hashable:
        return _likelihood(trial.data.scenario), tuple(map(np.shape, trial.data.data.values()))

    def fit(self, job: Job) -> Found:
        drawn = [trial.data for trial in job.trials]
        likelihood = _likelihood(drawn[0].scenario)
        each = [
            _inputs(one.scenario, one.data, _bias(_without_index(one.scenario))) for one in drawn
        ]
        rows = jax.tree.map(lambda *own: np.stack(own), *each)
        declared = parameters_of(likelihood, rows, frozenset(), None)
        batch = search(likelihood, declared, rows, self.starts, job.seed, job.progress)
        found = [
            _tracked(one, _report(likelihood)(fit.estimates, data), trial.truth)
            for one, fit, data, trial in zip(drawn, batch, each, job.trials, strict=True)
        ]
        quantities = {name: Estimate(np.array([own[name] for own in found])) for name in found[0]}
        return found_in(batch, quantities, np.nan)


class IndexResult(StudyResult):
    @property
    def varied(self) -> list[str]:
        """The label stands for the settings that the thesis varies."""
        settings = self.scenarios
        own = settings.groupby("label").agg(lambda values: values.nunique()).max()
        return ["label", *own.index[own > 1]]

    def table(self) -> pd.DataFrame:
        """By scenario: the usable fits, and the median and interquartile range of each risk."""
        rows = []
        for scenario in self.scenarios.index:
            own = {
                name: pd.Series(self.values[scenario, "assessment", name].estimate)
                for name in RISKS
            }
            row = {"scenario": scenario, "usable": len(own["overfished"])}
            for name in RISKS[:2]:
                low, middle, high = own[name].quantile([0.25, 0.5, 0.75])
                row |= {name: middle, f"{name}_iqr": high - low}
            rows.append(row | {"overfished": own["overfished"].mean()})
        return self._labelled(pd.DataFrame(rows))

    def errors(self) -> pd.DataFrame:
        """By scenario and quantity: the median relative `error`, and the median of its size.

        Where the truth is 0, they are of the error itself.
        """
        rows = []
        for (scenario, _, name), own in self.values.items():
            if name not in RISKS:
                error = pd.Series((own.estimate - own.true) / np.where(own.true == 0, 1, own.true))
                rows.append((scenario, name, error.median(), error.abs().median()))
        return self._labelled(pd.DataFrame(rows, columns=["scenario", "name", "error", "mare"]))


def index_study(name: str, scenarios: Mapping[int, IndexScenario], options: IndexOptions) -> Study:
    whole_number("starts", options.starts, 1, 100)

    def simulate(scenario: Mapping[str, Any], random: np.random.Generator) -> tuple[Any, Any]:
        own = scenarios[scenario["scenario"]]
        data, world, run = own.draw(random)
        truth = {key: getattr(own, key) for key in STEPS} | own.points
        truth |= {"ssb": run.ssb, "recruits": run.numbers[:, :, 0].sum(1), "last_ssb": run.ssb[-1]}
        return _Drawn(own, data, world), truth

    settings = [{"scenario": number, **asdict(one)} for number, one in scenarios.items()]
    study = Study(simulate, {"assessment": options}, settings, select=None, name=name)
    study.result_type, study.trials_a_chunk = IndexResult, 64
    return study


def _likelihood(scenario: IndexScenario) -> AssessmentLikelihood:
    return AssessmentLikelihood(scenario.oldest, scenario.observed != "none")


def _inputs(scenario: IndexScenario, data: dict[str, Any], bias: Floats) -> Tree:
    return data | {"bias": bias, "species": Species(**scenario.species).values()}


def _without_index(scenario: IndexScenario) -> IndexScenario:
    return replace(scenario, label="", beta_l=(0,), beta_k=(0,), phi=0, observed="none", accuracy=0)


@lru_cache(maxsize=64)
def _bias(scenario: IndexScenario) -> Floats:
    """From a fit to data without noise, so that it is the same for every replicate."""
    data = _inputs(scenario, scenario.draw(None)[0], np.zeros(len(scenario.years)))
    rows, likelihood = jax.tree.map(lambda leaf: leaf[None], data), _likelihood(scenario)
    return bias_of(
        search(likelihood, parameters_of(likelihood, rows, frozenset(), None), rows), scenario
    )[0]


@lru_cache(maxsize=16)
def _report(likelihood: AssessmentLikelihood) -> Any:
    return jit(likelihood.report)


def _tracked(drawn: _Drawn, found: Mapping[str, Any], truth: Mapping[str, Any]) -> dict[str, Any]:
    ours, ideal = (drawn.scenario.final_ssb(drawn.world, own["msy"]) for own in (found, truth))
    risks = (
        found["msy"] / truth["msy"] - 1,
        ours / ideal,
        np.heaviside(OVERFISHED * truth["b0"] - ours, 0),
    )
    names = [name for name in (*STEPS, *_POINTS) if name in found]
    by_year = {"last_ssb": found["ssb"][-1], "ssb": found["ssb"], "recruits": found["recruits"]}
    return {name: found[name] for name in names} | dict(zip(RISKS, risks, strict=True)) | by_year
