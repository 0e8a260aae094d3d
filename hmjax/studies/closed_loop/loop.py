"""The loop itself: each year the manager sees the past, and sets F; then the year happens."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmjax.advice.population.projection import Paths
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.ensemble import Pairs
from hmjax.core.arrays import Bools, Floats
from hmjax.core.backend.blas import one_thread
from hmjax.studies.closed_loop.manager import FINDING, FIXED, Decision, Manager
from hmjax.studies.closed_loop.world import Truth, fished, years_of_pairs
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial


class Managed(NamedTuple):
    """What one harvest rule did to a stock, as (replicate, year) arrays."""

    paths: Paths
    f_set: Floats
    has_found_shift: Bools


def manage(
    basis: Basis,
    manager: Manager,
    rule: str,
    truths: Sequence[Truth],
    progress: Callable[[float], None] = lambda share: None,
) -> Managed:
    """Manage every run by one rule, a year at a time.

    Each year the projection starts again from today, which costs far less than the fits.
    """
    runs, years = len(truths), len(truths[0].deviation)
    f_set, has_found_shift = np.zeros((runs, years)), np.zeros((runs, years), bool)
    paths = fished(basis, truths, f_set)
    decisions: list[Decision] = []
    for year in range(years):
        so_far = zip(truths, paths.ssb[:, :year], paths.recruits[:, :year], strict=True)
        seen = [_estimates(basis, *own) for own in so_far]
        if rule != FIXED or not decisions:
            pairs = zip(seen, truths, strict=True)
            decisions = [manager.decide(rule, own.pairs, truth.seed) for own, truth in pairs]
        targets, has_found_shift[:, year] = np.transpose(decisions)
        f_set[:, year] = targets * manager.reduction(np.array([own.last_ssb for own in seen]))
        paths = fished(basis, truths, f_set)
        progress((year + 1) / years)
    return Managed(paths, f_set, has_found_shift)


class _Estimates(NamedTuple):
    pairs: Pairs
    last_ssb: float


def _estimates(basis: Basis, truth: Truth, ssb: Floats, recruits: Floats) -> _Estimates:
    """What the manager sees, after the years that had this true SSB and these recruits."""
    years, past = len(ssb), len(basis.pairs.years)
    since_today = np.append(basis.today.ssb[:, 0], ssb)
    parents = since_today[:years] if basis.cohorts.lag else ssb
    pairs = Pairs(
        years_of_pairs(basis, years),
        np.append(basis.pairs.ssb, parents) * truth.ssb_error[: past + years],
        np.append(truth.past_recruits, recruits) * truth.recruit_error[: past + years],
    )
    return _Estimates(pairs, since_today[-1] * truth.ssb_error[past + years - 1])


@dataclass(frozen=True, eq=False)
class ManagedBy(Method):
    """A rule as a study's method. A trial's data are a `Truth`."""

    basis: Basis
    manager: Manager
    rule: str

    def group(self, trial: Trial) -> Hashable:
        return len(trial.data.deviation)

    def fit(self, job: Job) -> Found:
        truths = [trial.data for trial in job.trials]
        with one_thread():
            managed = manage(self.basis, self.manager, self.rule, truths, job.progress)
        paths = managed.paths
        by_year = {
            "yield": paths.catch if paths.landings is None else paths.landings,
            "ssb_over_blim": paths.ssb / self.basis.blim,
            "f": managed.f_set,
        }
        by_year |= {"found": managed.has_found_shift} if self.rule == FINDING else {}
        return Found(["ok"] * len(truths), True, {n: Estimate(v) for n, v in by_year.items()})
