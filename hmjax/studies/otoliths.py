"""Lee's study: how well is the yearly index found from simulated otoliths?"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import checked_seed, choice, whole_number
from hmjax.fisheries.otolith_fit import OtolithFit
from hmjax.fisheries.otoliths import fit_each
from hmjax.markov.model import Progress
from hmjax.studies.otolith_scenarios import OTOLITH_SCENARIOS, YEARS, OtolithScenario
from hmjax.studies.regimes import recovery

PARTS = dict.fromkeys(scenario.part for scenario in OTOLITH_SCENARIOS)
REPLICATES = 5
GOOD_ENOUGH = 0.77
"""The R² at which Lee found an index worth using in an assessment."""

_FITS_A_CHUNK = 200


@dataclass(frozen=True, eq=False, repr=False)
class OtolithStudy(Shown):
    starts: int
    seed: int
    replicates: pd.DataFrame
    """A row a fit: its scenario, status, and the index's `r_squared` and `rmse`."""
    estimates: pd.DataFrame
    """A row for each of those and each parameter."""

    @property
    def size(self) -> int:
        """Replicates a scenario."""
        return int(self.replicates["replicate"].nunique())

    def table(self, by: Iterable[str] = ("scenario",), part: str | None = None) -> pd.DataFrame:
        """The share of fits that end converged or on a bound, and medians over all maxima.

        A parameter's column is its relative error, or its error where the truth is 0.
        """
        true, by = self.estimates["true"], list(by)
        errors = self.estimates.assign(
            error=(self.estimates["estimate"] - true) / true.where(true != 0, 1)
        )
        wide = errors.pivot(index=["scenario", "replicate"], columns="name", values="error")
        names = [f"error_{name}" for name in self.estimates["name"].unique()]
        fits = self.replicates.join(wide.add_prefix("error_"), ["scenario", "replicate"])
        fits = fits.assign(converged=fits["status"].isin(["converged", "boundary"]))
        groups = fits[(fits["part"] == part) | (part is None)].groupby(by, sort=False)
        table = groups[["r_squared", "rmse", *names]].median()
        table.insert(0, "converged", groups["converged"].mean())
        table.insert(0, "fits", groups.size())
        if by == ["scenario"]:
            settings = list(OtolithScenario.__dataclass_fields__)
            table = groups[settings].first().join(table)
        return table.reset_index()

    def summary(self) -> pd.DataFrame:
        """Each parameter's errors in the main scenarios, by life history."""
        own = self.estimates.merge(
            self.replicates.query("part == 'main'"), on=["scenario", "replicate"]
        )
        return recovery(own.assign(name=own["name"] + "_" + own["life"]))

    def _parts(self) -> list[object]:
        return [f"otoliths: {self.size} replicates a scenario.", self.table(["part", "life"])]


def run_otolith_study(
    replicates: int = REPLICATES,
    *,
    parts: Iterable[str] = tuple(PARTS),
    starts: int = 1,
    seed: int = 0,
    progress: Progress = None,
) -> OtolithStudy:
    """Simulate each scenario of these `parts`, and fit the model with all effects."""
    whole_number("replicates", replicates, 1, 10_000)
    wanted = {(choice("part", part, PARTS), part)[1] for part in parts}
    tasks = [
        (number, scenario, replicate)
        for replicate in range(replicates)
        for number, scenario in enumerate(OTOLITH_SCENARIOS, 1)
        if scenario.part in wanted
    ]
    outcomes: list[dict[str, object]] = []
    estimates = []
    for fish in sorted({scenario.fish for _, scenario, _ in tasks}):  # a program for each size
        alike = [task for task in tasks if task[1].fish == fish]
        for first in range(0, len(alike), _FITS_A_CHUNK):
            chunk = alike[first : first + _FITS_A_CHUNK]
            drawn = [
                s.simulate(np.random.default_rng([checked_seed(seed), n, r])) for n, s, r in chunk
            ]

            def note(share: float, done: int = len(outcomes), size: int = len(chunk)) -> None:
                if progress is not None:
                    progress((done + share * size) / len(tasks))

            fits = fit_each(
                [("all", frame) for frame, _ in drawn], starts, seed, note, (fish, YEARS)
            )
            for (number, scenario, replicate), (_, effects), fit in zip(
                chunk, drawn, fits, strict=True
            ):
                which = {"scenario": number, "replicate": replicate}
                scores, table = _scored(scenario, effects, fit)
                outcomes.append(which | asdict(scenario) | {"status": str(fit.status)} | scores)
                estimates.append(table.assign(**which))
    frames = pd.DataFrame(outcomes), pd.concat(estimates)
    order = ["scenario", "replicate"]
    return OtolithStudy(
        starts, seed, *(f.sort_values(order, kind="stable", ignore_index=True) for f in frames)
    )


def _scored(
    scenario: OtolithScenario, effects: Floats, fit: OtolithFit
) -> tuple[dict[str, float], pd.DataFrame]:
    """As in the thesis, the index and the betas take the sign that is nearer the truth."""
    table = fit.table()[["estimate", "lower", "upper"]].rename_axis("name")
    scores = {"r_squared": np.nan, "rmse": np.nan}
    if not fit.status.is_maximum:
        table *= np.nan
    else:
        found = fit.index["value"]
        true = effects[found.index] * (scenario.part != "no-effect")
        if found @ true < 0:
            found, betas = -found, ["beta_k", "beta_w"]
            table.loc[betas] = -table.loc[betas, ["estimate", "upper", "lower"]].to_numpy()
        scores["rmse"] = np.sqrt(((found - true) ** 2).mean())
        if true.any():
            scores["r_squared"] = np.corrcoef(found, true)[0, 1] ** 2 if found.std() > 0 else 0.0
    return scores, table.assign(true=pd.Series(scenario.truth)).reset_index()
