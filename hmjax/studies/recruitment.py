"""The recruitment study: how often is the truth found, and how well is it estimated?"""

from collections import Counter
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints
from hmjax.errors import choice, whole_number
from hmjax.fisheries.recruitment import Recruitment, batch_rows
from hmjax.markov.model import Progress
from hmjax.markov.results import MOST_REPLICATES, RegimeBatch
from hmjax.markov.selection import fit_each, lowest_aicc, variants
from hmjax.studies.scenarios import SCENARIOS, Scenario

CANDIDATES = (1, 2, 3)
STARTS = 24

_REPLICATES_A_CHUNK = 2000


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    seed: int
    starts: int
    replicates: pd.DataFrame
    """A row a replicate: the regimes selected (0 for none), years right, and each status."""
    estimates: pd.DataFrame
    """A row a replicate and parameter, from the model with the true number of regimes."""

    @property
    def selected(self) -> dict[int, int]:
        counts = Counter(self.replicates["selected"])
        return {regimes: counts[regimes] for regimes in CANDIDATES}

    @property
    def statuses(self) -> dict[int, dict[str, int]]:
        return {k: dict(Counter(self.replicates[f"status_{k}"]).most_common()) for k in CANDIDATES}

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
        rows = []
        for name, own in self.estimates.groupby("name", sort=False):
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
    seed: int = 0,
    progress: Progress = None,
) -> Study:
    """Simulate a scenario, fit one to three regimes to each replicate, and select by AICc."""
    scenario = choice("study", name, SCENARIOS)
    whole_number("replicates", replicates, 1, MOST_REPLICATES)
    models = variants(Recruitment(), CANDIDATES)
    outcomes, estimates = [], []
    for first in range(0, replicates, _REPLICATES_A_CHUNK):
        numbers = range(first, min(first + _REPLICATES_A_CHUNK, replicates))

        def note(share: float, numbers: range = numbers) -> None:
            if progress is not None:
                progress((numbers.start + share * len(numbers)) / replicates)

        rows = batch_rows(*scenario.simulate(numbers, seed))
        batches = fit_each([(model, rows) for model in models], starts, seed, note)
        true_model = batches[CANDIDATES.index(scenario.regimes)]
        matched, right = match_regimes(true_model.path, scenario.path, scenario.regimes)
        outcome = {"selected": lowest_aicc(batches), "share_right": right / scenario.years}
        outcome |= {f"status_{batch.regimes}": batch.status.astype(str) for batch in batches}
        outcomes.append(pd.DataFrame(outcome, pd.Index(numbers, name="replicate")))
        estimates += _estimates(scenario, true_model, matched, numbers)
    return Study(name, seed, starts, pd.concat(outcomes), pd.concat(estimates, ignore_index=True))


def match_regimes(paths: Ints, truth: Ints, regimes: int) -> tuple[Ints, Ints]:
    """The estimated regime that stands for each true one, and the years that this gets right."""
    orders = np.array([*permutations(range(regimes))])
    right = (paths[:, None] == orders[:, truth]).sum(2)
    return orders[right.argmax(1)], right.max(1)


def _estimates(
    scenario: Scenario, batch: RegimeBatch, matched: Ints, numbers: range
) -> list[pd.DataFrame]:
    limits, usable, frames = batch.intervals(), batch.is_maximum, []
    for name, true in scenario.truth(batch.rows["median_ssb"]).items():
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
