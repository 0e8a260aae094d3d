"""The change-point test as a study's method: its rejections, and its intervals' coverage."""

import numpy as np

from hmjax.changepoint.series import YearlySeries
from hmjax.changepoint.shift_test import ShiftTest
from hmjax.changepoint.shifts import describe_shifts
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial


class FindingMethod(Method):
    """A trial's data are a `YearlySeries` that can be tested.

    It tracks `shift` and `runs`, which are 1 or 0. If the truth has a `year` and a `ratio`, it also
    tracks those of the nearest shift that was found.
    """

    def fit(self, job: Job) -> Found:
        rows = []
        for trial in job.trials:
            rows.append(_of_trial(trial, job.seed, job.wanted("runs")))
            job.progress(len(rows) / len(job.trials))
        quantities = {
            name: Estimate(*np.array([row[name][:4] for row in rows], float).T)
            for name in rows[0]
            if job.wanted(name)
        }
        return Found(["ok"] * len(rows), True, quantities)


def _of_trial(trial: Trial, seed: int, with_autocorrelation: bool) -> dict[str, Estimate]:
    series: YearlySeries = trial.data
    test = ShiftTest(series, seed)
    shifted = test.of_shift(decision_only=True).rejected
    found = {
        "shift": Estimate(shifted),
        "runs": Estimate(
            with_autocorrelation and not shifted and test.of_autocorrelation().rejected
        ),
        "year": Estimate(np.nan),
        "ratio": Estimate(np.nan),
    }
    if shifted and "year" in trial.truth:
        shifts = describe_shifts(series).shifts
        near = min(shifts, key=lambda shift: abs(shift.year - trial.truth["year"]))
        found["year"] = Estimate(near.year, np.nan, near.year_lower, near.year_upper)
        found["ratio"] = Estimate(near.ratio, np.nan, near.ratio_lower, near.ratio_upper)
    return found
