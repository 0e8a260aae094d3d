"""The second stage of a search: pick each series' best end, and go on while its Hessian doubts it.

As in `pool`, a task is one start on one series, and is numbered by its row of `Ends`.
"""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints
from hmjax.core.likelihood.problem import Problem
from hmjax.core.likelihood.static import unmarked
from hmjax.core.parameters.nesting import by_flat_name
from hmjax.core.search.bfgs import Ends, Start
from hmjax.core.search.curvature import examine
from hmjax.core.search.judging import Curvature
from hmjax.core.search.plan import Plan

SAME_OPTIMUM = 1e-3
"""Searches that end closer than this in nll are counted as having found one optimum."""

RETRIES = 12
FRUITLESS_RETRIES = 3
_END_MARGIN = 1e-15
"""An end on a bound is moved this share of its range inside, where the fold still has a slope."""


class Settled(NamedTuple):
    """Where the searches of some series came to rest."""

    ends: Ends
    """A row a task."""
    degenerate: Bools
    """(task,). Known only for the best task of each distinct optimum."""
    best: Ints
    """(series,): the task that gives its fit."""
    curvature: Curvature
    """A row a series, at the end of its best task."""


def settle(problem: Problem, plan: Plan, series: Ints, ends: Ends) -> Settled:
    """From the `ends` of `descend`, which are updated in place."""
    ranking = _Ranking(problem, plan, series, ends)
    best = ranking.best_of(np.arange(len(series)))
    curvature = examine(problem, ends.x[best], series)
    patience = np.full(len(ends.value), FRUITLESS_RETRIES)

    for _ in range(RETRIES):
        can_go_on = (patience > 0) & ~ranking.degenerate & (ends.budget > 0) & (ends.value < np.inf)
        again = np.flatnonzero(curvature.doubtful & can_go_on[best])
        if not len(again):
            break
        tasks = best[again]
        restarts = Start(
            x=ends.x[tasks] + curvature.correction[again],
            variance=curvature.variance[again],
            direction=curvature.direction[again],
            budget=ends.budget[tasks],
        )
        retried = plan.minimise(problem, restarts, series[again], lambda count: None)
        gained = ends.value[tasks] - retried.value
        patience[tasks] -= gained <= 1e-13 * (1 + np.abs(retried.value))
        ranking.move(tasks, retried, no_worse=gained > -1e-9)

        best[again] = ranking.best_of(again)
        examined = examine(problem, ends.x[best[again]], series[again])
        for field, update in zip(curvature, examined, strict=True):
            field[again] = update
    return Settled(ends, ranking.degenerate, best, curvature)


class _Ranking:
    """Ranks each series' ends. It relabels and judges only those that lead a distinct optimum."""

    def __init__(self, problem: Problem, plan: Plan, series: Ints, ends: Ends) -> None:
        self._problem, self._plan, self._ends = problem, plan, ends
        self._tasks = np.arange(len(ends.value)).reshape(len(series), plan.starts.count_each)
        self._series_of_task = np.repeat(series, plan.starts.count_each)
        self._judged = np.zeros(len(ends.value), bool)
        self.degenerate = np.zeros(len(ends.value), bool)

    def best_of(self, places: Ints) -> Ints:
        """For the series at these places, the lowest task, with the degenerate ranked last."""
        tasks = self._tasks[places]
        leaders, _ = distinct_optima(self._ends.value, tasks)
        self._judge(leaders[~self._judged[leaders]])
        # 0 for a proper optimum, 1 for a degenerate one, and 2 for a task that leads none.
        tier = np.where(np.isin(tasks, leaders), self.degenerate[tasks], 2)
        first = np.lexsort((self._ends.value[tasks], tier))[:, 0]
        return tasks[np.arange(len(tasks)), first]

    def move(self, tasks: Ints, retried: Ends, no_worse: Bools) -> None:
        """Take the new ends of these tasks where they are `no_worse`."""
        self._ends.x[tasks[no_worse]] = retried.x[no_worse]
        self._ends.value[tasks[no_worse]] = retried.value[no_worse]
        self._ends.budget[tasks] = retried.budget
        self._judged[tasks] = False

    def _judge(self, tasks: Ints) -> None:
        if not len(tasks):
            return
        layout, plan = self._problem.layout, self._plan
        elements, values = layout.elements, layout.decode(self._ends.x[tasks])
        data = unmarked(self._problem.rows(self._series_of_task[tasks]))
        if plan.relabel is not None:
            relabelled = plan.relabel(elements.as_written(values), data)
            values = elements.join(by_flat_name(relabelled, elements.shapes), (len(tasks),))
        self._ends.x[tasks] = layout.encode(values, _END_MARGIN)
        if plan.degenerate is not None:
            self.degenerate[tasks] = plan.degenerate(elements.as_written(values), data)
        self._judged[tasks] = True


def distinct_optima(nll: Floats, tasks: Ints) -> tuple[Ints, Ints]:
    """The lowest task of each distinct optimum, by series and then by nll, and how many reached it.

    `nll` is by task, and `tasks` is (series, start).
    """
    order = np.argsort(nll[tasks], axis=1, kind="stable")
    lowest_first = np.take_along_axis(tasks, order, axis=1)
    finite = np.isfinite(nll[lowest_first])
    with np.errstate(invalid="ignore"):
        rise = np.diff(nll[lowest_first], axis=1, prepend=-np.inf)
    leads = finite & (rise > SAME_OPTIMUM)
    reached = np.diff(np.flatnonzero(leads[finite]), append=finite.sum())
    return lowest_first[leads], reached
