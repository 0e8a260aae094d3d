"""`self_test`: can an assessment by age find the stock in data that were simulated from its fit?"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Named
from hmjax.errors import InputError, choice
from hmjax.fisheries.catch_at_age import likelihood, simulating
from hmjax.fisheries.catch_at_age.fit import HEADLINE, CatchAtAgeFit
from hmjax.studies.design import Study
from hmjax.studies.methods import Candidate
from hmjax.studies.results import StudyResult

_REPLICATES_A_CHUNK = 250


class SelfTestResult(StudyResult):
    """What the `run` of a `self_test` returns. It is a study's result, with two things more."""

    @property
    def converged(self) -> float:
        """The share of the replicates whose fit reached a maximum."""
        return float(self.fits["usable"].mean())

    def by_year(self) -> pd.DataFrame:
        """A row for each `quantity` and `year`, over the replicates that converged.

        `bias` is the median relative error, and `coverage` that of the 95% intervals. Each has its
        Monte Carlo standard error in a column that ends in `_mc`.
        """
        table = self.summary()
        quantity, place = table["name"].str.extract(r"(\w+)\[(\d+)\]").T.to_numpy()
        columns = {
            "quantity": quantity,
            "year": place.astype(int) + self.scenarios["first_year"].item(),
        }
        for name, source in (("bias", "median_relative_error"), ("coverage", "coverage")):
            columns |= {name: table[source], f"{name}_mc": table[f"{source}_mc"]}
        return pd.DataFrame(columns)


def self_test(fit: CatchAtAgeFit, history: str = "drawn") -> Study:
    """A study that simulates data from an assessment by age, and fits the same model to them.

    Args:
        fit: The result of `CatchAtAge.fit`. Its estimates are the truth, and each refit's start.
        history: The true N and F of a replicate. They are "drawn" from their distribution given
            the real data, or are the "fitted" ones, or are "new" from the model's random walks.

    Returns:
        A `Study` of `ssb`, `recruits` and `fbar` in each year. Its `run` gives a
        :class:`~hmjax.studies.self_test.SelfTestResult`.

    Example:
        >>> import hmjax
        >>> fit = hmjax.CatchAtAge().fit(hmjax.example("catch-at-age"))  # simulated
        >>> result = hmjax.self_test(fit).run(4)
        >>> print(result.converged, list(result.by_year().columns))
        1.0 ['quantity', 'year', 'bias', 'bias_mc', 'coverage', 'coverage_mc']
    """
    choice("history", history, dict.fromkeys(["drawn", "fitted", "new"]))
    if not fit.status.has_estimates:
        raise InputError(f"A self-test needs estimates, and the fit is {fit.fit.message}")
    model = fit.structure
    refit = Candidate(
        partial(likelihood.nll, model),
        fit.declarations.parameters(fit.fit.estimates, fit.observed),
        derive=partial(likelihood.summary, model),
        bounds=dict.fromkeys(HEADLINE, (0, np.inf)),
        starts=fit.warm_start,
    )
    simulate = _Simulator(model, simulating.Histories.of(fit), fit.observed)
    scenario = {"history": history, "first_year": fit.data.years[0]}
    study = Study(simulate, {"refit": refit}, [scenario], select=None, name="self-test")
    study.result_type, study.trials_a_chunk = SelfTestResult, _REPLICATES_A_CHUNK
    return study


@dataclass(frozen=True, eq=False)
class _Simulator:
    model: likelihood.Structure
    histories: simulating.Histories
    observed: Floats

    def __call__(self, scenario: Mapping[str, Any], random: Any) -> tuple[Floats, Named]:
        p = self.histories.estimates
        if scenario["history"] == "drawn":
            p = self.histories.draw(random)
        elif scenario["history"] == "new":
            p = simulating.new_history(self.model, p, random)
        data = simulating.observations(self.model, p, self.observed, random)
        return data, likelihood.summary(self.model, p, np)
