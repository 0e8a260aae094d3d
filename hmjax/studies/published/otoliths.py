"""Lee's study: how well is the yearly index found from simulated otoliths?"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.optimise.status import Status
from hmjax.errors import whole_number
from hmjax.fisheries.otoliths.fit import OtolithFit
from hmjax.fisheries.otoliths.model import fit_each
from hmjax.studies.design import Study
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial
from hmjax.studies.published.otolith_scenarios import YEARS, OtolithScenario
from hmjax.studies.results import StudyResult
from hmjax.studies.summaries import median_se, recovery

GOOD_ENOUGH = 0.77
"""The R² at which Lee found an index worth using in an assessment."""

_SCORES = ["r_squared", "rmse"]


@dataclass(frozen=True)
class OtolithOptions(Method):
    """The model with all effects."""

    starts: int = 1

    def group(self, trial: Trial) -> Hashable:
        return trial.scenario["fish"]

    def fit(self, job: Job) -> Found:
        jobs, shape = [("all", t.data) for t in job.trials], (job.trials[0].scenario["fish"], YEARS)
        fits = fit_each(jobs, self.starts, job.seed, job.progress, shape)
        tables = [_scored(trial, fit) for trial, fit in zip(job.trials, fits, strict=True)]
        values = np.transpose(tables, (1, 2, 0))
        quantities = {
            name: Estimate(*own) for name, own in zip(tables[0].index, values, strict=True)
        }
        statuses, nll = [fit.status for fit in fits], [fit.nll for fit in fits]
        return Found(
            statuses, [s.is_maximum for s in statuses], quantities, nll, fits[0].n_parameters
        )


class OtolithResult(StudyResult):
    """The result of the built-in study "otoliths", on how well the index of growth is found."""

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row a fit: its settings, status, the index's scores, and `error_` of each parameter.

        That is a relative error, or the error itself where the truth is 0.
        """
        rows, keys = self.replicates, ["scenario", "replicate"]
        true, is_score = rows["true"], rows["name"].isin(_SCORES)
        error = ((rows["estimate"] - true) / true.where(true != 0, 1)).mask(
            is_score, rows["estimate"]
        )
        rows = rows.assign(
            error=error.where(rows["usable"]),
            name=("error_" + rows["name"]).mask(is_score, rows["name"]),
        )
        wide = rows.pivot(index=keys, columns="name", values="error")[rows["name"].unique()]
        return self.fits[[*keys, "status"]].join(self.scenarios, "scenario").join(wide, keys)

    def table(self, by: Iterable[str] = ("scenario",), part: str | None = None) -> pd.DataFrame:
        """The share of fits that end converged or on a bound, and medians over all maxima.

        `r_squared_se` is the Monte Carlo standard error of the median `r_squared`.

        Args:
            by: The settings by which to group the fits, such as `["life", "fish"]`.
            part: Keeps only the scenarios of this part of the study, such as "main".
        """
        fits, by = self.scores, list(by)
        names = [*_SCORES, *fits.filter(like="error_")]
        fits = fits.assign(converged=fits["status"].isin([s for s in Status if s.has_estimates]))
        groups = fits[(fits["part"] == part) | (part is None)].groupby(by, sort=False)
        table = groups[names].median()
        table["r_squared_se"] = groups["r_squared"].agg(median_se)
        table.insert(0, "converged", groups["converged"].mean())
        table.insert(0, "fits", groups.size())
        return (self.scenarios.join(table) if by == ["scenario"] else table).reset_index()

    def by_life(self) -> pd.DataFrame:
        """Each parameter's errors in the main scenarios, by life history."""
        pooled: dict[str, list[Any]] = {}
        settings = self.scenarios
        for (scenario, _, name), own in self.values.items():
            if settings.loc[scenario, "part"] == "main" and name not in _SCORES:
                pooled.setdefault(f"{name}_{settings.loc[scenario, 'life']}", []).append(own)
        return pd.DataFrame([{"name": n} | recovery(*np.hstack(v)) for n, v in pooled.items()])


def otolith_study(
    name: str, scenarios: Mapping[int, OtolithScenario], options: OtolithOptions
) -> Study:
    whole_number("starts", options.starts, 1, 1000)

    def simulate(scenario: Mapping[str, Any], random: np.random.Generator) -> tuple[Any, Any]:
        own = scenarios[scenario["scenario"]]
        frame, effects = own.simulate(random)
        return frame, own.truth | {"index": effects * bool(own.beta_k or own.beta_w)}

    settings = [{"scenario": number, **asdict(one)} for number, one in scenarios.items()]
    study = Study(simulate, {"all": options}, settings, select=None, common=False, name=name)
    study.result_type, study.trials_a_chunk = OtolithResult, 200
    return study


def _scored(trial: Trial, fit: OtolithFit) -> pd.DataFrame:
    """A fit's estimates, with the `rmse` and `r_squared` of its index against the true one.

    As in Lee (2017), the index and the betas take the sign that is nearer the truth.
    """
    table = fit.table()
    table = table.reindex([*table.index, *_SCORES])
    if fit.status.is_maximum:
        found = fit.index["value"]
        true = trial.truth["index"][found.index]
        if found @ true < 0:
            found, betas, limits = -found, ["beta_k", "beta_w"], ["estimate", "lower", "upper"]
            table.loc[betas, limits] = -table.loc[betas, ["estimate", "upper", "lower"]].to_numpy()
        table.loc["rmse", "estimate"] = np.sqrt(((found - true) ** 2).mean())
        if true.any():
            fitness = np.corrcoef(found, true)[0, 1] ** 2 if found.std() > 0 else 0.0
            table.loc["r_squared", "estimate"] = fitness
    return table
