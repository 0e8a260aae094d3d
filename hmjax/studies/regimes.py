"""Studies of regimes: how often is the truth found, and how well is it estimated?"""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints
from hmjax.display import Shown
from hmjax.errors import choice, whole_number
from hmjax.markov.model import Progress
from hmjax.markov.results import MOST_REPLICATES, RegimeBatch
from hmjax.markov.selection import Selection, comparison_of, fit_each, rival_of, run_tests, variants
from hmjax.studies.growth_scenarios import GROWTH_SCENARIOS
from hmjax.studies.scenarios import SCENARIOS, Steps

STUDIES: dict[str, Steps] = {**SCENARIOS, **GROWTH_SCENARIOS}
STARTS = 24

_REPLICATES_A_CHUNK = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    name: str
    regimes: int
    """The true number."""
    how: Selection
    replicates: pd.DataFrame
    """A row a replicate: the regimes selected (0 for none), years right, and each status."""
    estimates: pd.DataFrame
    """A row a replicate and parameter, from the model with the true number of regimes."""

    @property
    def selected(self) -> dict[int, int]:
        counts = Counter(self.replicates["selected"])
        return {regimes: counts[regimes] for regimes in self.statuses}

    @property
    def statuses(self) -> dict[int, dict[str, int]]:
        own = self.replicates.filter(like="status_")
        return {int(n.split("_")[1]): dict(Counter(own[n]).most_common()) for n in own}

    @property
    def all_years_right(self) -> int:
        return int((self.replicates["share_right"] == 1).sum())

    @property
    def share_right(self) -> float:
        return float(self.replicates["share_right"].mean())

    def summary(self) -> pd.DataFrame:
        """Each parameter's errors, over the replicates whose fit is a proper maximum.

        α and β are infinite where a regime's recruitment is constant. Bias and RMSE are of the
        finite estimates, the median error is of all, and coverage is of the intervals that exist.
        """
        return recovery(self.estimates)

    def _parts(self) -> list[object]:
        counts = ", ".join(f"{regimes} in {n:,}" for regimes, n in self.selected.items())
        head = f"{self.name}: {len(self.replicates):,} series. Regimes selected: {counts}."
        return [head, self.summary().set_index("name")]


def recovery(estimates: pd.DataFrame) -> pd.DataFrame:
    """By `name`, from rows of `true`, `estimate`, `lower` and `upper`."""
    rows = []
    for name, own in estimates.groupby("name", sort=False):
        error = (own["estimate"] - own["true"]).dropna()
        finite = error[np.isfinite(error)]
        limits = own.dropna(subset=["lower", "upper"])
        true, rmse = own["true"].mean(), np.sqrt((finite**2).mean())
        rows.append(
            {
                "name": name,
                "true": true,
                "bias": finite.mean(),
                "rmse": rmse,
                "rrmse": rmse / abs(true),
                "median_error": error.median(),
                "coverage": limits["true"].between(limits["lower"], limits["upper"]).mean(),
                "finite": len(finite),
                "intervals": len(limits),
            }
        )
    return pd.DataFrame(rows)


def run_study(
    name: str,
    replicates: int = 1000,
    *,
    starts: int = STARTS,
    bootstrap: int = 0,
    null: str = "independent",
    seed: int = 0,
    progress: Progress = None,
) -> Study:
    """Simulate a scenario, fit each number of regimes, and select by AICc or by a test."""
    scenario, how = choice("study", name, STUDIES), Selection(bootstrap, null, starts, seed)
    whole_number("replicates", replicates, 1, MOST_REPLICATES)
    models = variants(scenario.model, scenario.candidates)
    rival = list(filter(None, [rival_of(models, how)])) if null == "ar1" else []
    outcomes, estimates, stages = [], [], 2 if bootstrap else 1
    for first in range(0, replicates, _REPLICATES_A_CHUNK):
        numbers = range(first, min(first + _REPLICATES_A_CHUNK, replicates))

        def note(numbers: range, stage: int, share: float) -> None:
            if progress is not None:
                progress((numbers.start + (stage + share) / stages * len(numbers)) / replicates)

        rows = scenario.rows(numbers, seed)
        jobs = [(model, rows) for model in (*models, *rival)]
        batches = fit_each(jobs, starts, seed, partial(note, numbers, 0))
        comparisons = [
            comparison_of(
                [b[k] for b in batches[: len(models)]], batches[-1][k] if rival else None, how
            )
            for k in range(len(numbers))
        ]
        run_tests(comparisons, how, partial(note, numbers, 1))
        true_model = batches[scenario.candidates.index(scenario.regimes)]
        matched, right = match_regimes(true_model.path, scenario.path, scenario.regimes)
        outcome = {
            f"status_{k}": b.status.astype(str)
            for k, b in zip(scenario.candidates, batches, strict=False)
        }
        outcome["selected"] = np.array([comparison.selected or 0 for comparison in comparisons])
        outcome["share_right"] = right / scenario.years
        outcomes.append(pd.DataFrame(outcome, pd.Index(numbers, name="replicate")))
        estimates += _estimates(scenario, true_model, matched, numbers)
    every = pd.concat(estimates, ignore_index=True)
    return Study(name, scenario.regimes, how, pd.concat(outcomes), every)


def match_regimes(paths: Ints, truth: Ints, regimes: int) -> tuple[Ints, Ints]:
    """The estimated regime that stands for each true one, and the years that this gets right."""
    orders = np.array([*permutations(range(regimes))])
    right = (paths[:, None] == orders[:, truth]).sum(2)
    return orders[right.argmax(1)], right.max(1)


def _estimates(
    scenario: Steps, batch: RegimeBatch, matched: Ints, numbers: range
) -> list[pd.DataFrame]:
    limits, usable, frames = batch.intervals(), batch.is_maximum, []
    for name, true in scenario.truth_of(batch.rows).items():
        found = dict(
            zip(["estimate", "lower", "upper"], [batch.estimates[name], *limits[name]], strict=True)
        )
        for regime, own in enumerate(matched.T):
            columns = {
                k: np.where(usable, v[np.arange(len(own)), own], np.nan) for k, v in found.items()
            }
            label = f"{name}_{regime + 1}"
            frames.append(
                pd.DataFrame(
                    {"replicate": numbers, "name": label, "true": true[:, regime], **columns}
                )
            )
    return frames
