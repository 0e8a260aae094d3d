"""The second stage of a search: go on from each series' best end while its Hessian doubts it."""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Ints
from hmjax.core.compute.batches import select_rows
from hmjax.core.likelihood.problem import Problem
from hmjax.core.search.bfgs import Ends
from hmjax.core.search.curvature import examine
from hmjax.core.search.findings import FRUITLESS_RETRIES, RETRIES, Findings
from hmjax.core.search.plan import Plan
from hmjax.core.search.ranking import Ranking


class Settled(NamedTuple):
    """Where the searches of some series came to rest. A task is one start on one series."""

    ends: Ends
    """A row a task."""
    degenerate: Bools
    """(task,). Known only for the best task of each distinct optimum."""
    best: Ints
    """(series,): the task that gives its fit."""
    findings: Findings
    """A row a series, at the end of its best task."""


def settle(problem: Problem, plan: Plan, series: Ints, ends: Ends) -> Settled:
    """Pick each series' best end, and search on from it while its Hessian leaves a doubt.

    `ends` are those of `descend`, and are updated in place.
    """
    ranking = Ranking(problem, plan, series, ends)

    def examined(tasks: Ints, their_series: Ints) -> Findings:
        return examine(problem, select_rows(ends, tasks), ranking.degenerate[tasks], their_series)

    best = ranking.best_of(np.arange(len(series)))
    findings = examined(best, series)
    patience = np.full(len(ends.value), FRUITLESS_RETRIES)

    for _ in range(RETRIES):
        can_go_on = (patience > 0) & ~ranking.degenerate & (ends.budget > 0) & (ends.value < np.inf)
        again = np.flatnonzero(findings.doubtful & can_go_on[best])
        if not len(again):
            break
        tasks, doubts = best[again], select_rows(findings, again)
        restarts = doubts.restart(ends.budget[tasks])
        retried = plan.minimise(problem, restarts, series[again], lambda count: None)
        gained = ends.value[tasks] - retried.value
        patience[tasks] -= doubts.is_fruitless(gained, retried.value)
        ranking.move(tasks, retried, no_worse=gained > -1e-9)

        best[again] = ranking.best_of(again)
        for field, update in zip(findings, examined(best[again], series[again]), strict=True):
            field[again] = update
    return Settled(ends, ranking.degenerate, best, findings)
