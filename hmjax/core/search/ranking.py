"""Which of a series' searches gives its fit.

As in `pool`, a task is one start on one series, and is numbered by its row of `Ends`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Numbers, Tree
from hmjax.core.compute.blocks import InTurns, map_blocks, rows_in
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.on_device import on_device
from hmjax.core.likelihood.problem import Problem
from hmjax.core.likelihood.static import unmarked
from hmjax.core.parameters.layout import Shape
from hmjax.core.parameters.nesting import by_flat_name
from hmjax.core.search.bfgs import Ends
from hmjax.core.search.plan import Plan

SAME_OPTIMUM = 1e-3
"""Searches that end closer than this in nll are counted as having found one optimum."""

_END_MARGIN = 1e-15
"""An end on a bound is moved this share of its range inside, where the fold still has a slope."""
_MOST_POINTS_A_TURN = 128
_TURNS_A_CALL = 4


class Ranking:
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
        if tasks.shape[1] == 1:
            self._judge(tasks[np.isfinite(self._ends.value[tasks]) & ~self._judged[tasks]])
            return tasks[:, 0]
        leaders, _ = distinct_optima(self._ends.value, tasks)
        self._judge(leaders[~self._judged[leaders]])
        # 0 for a proper optimum, 1 for a degenerate one, and 2 for a task that leads none.
        tier = np.full(len(self.degenerate), 2)
        tier[leaders] = self.degenerate[leaders]
        first = np.lexsort((self._ends.value[tasks], tier[tasks]))[:, 0]
        return tasks[np.arange(len(tasks)), first]

    def move(self, tasks: Ints, retried: Ends, no_worse: Bools) -> None:
        """Take the new ends of these tasks where they are `no_worse`."""
        self._ends.x[tasks[no_worse]] = retried.x[no_worse]
        self._ends.value[tasks[no_worse]] = retried.value[no_worse]
        self._ends.budget[tasks] = retried.budget
        self._judged[tasks] = False

    def _judge(self, tasks: Ints) -> None:
        if len(tasks):
            x, series = self._ends.x[tasks], self._series_of_task[tasks]
            judged = _standardised(self._problem, self._plan, x, series)
            self._ends.x[tasks], self.degenerate[tasks] = judged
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


def _standardised(problem: Problem, plan: Plan, x: Floats, series: Ints) -> tuple[Floats, Bools]:
    """Each point relabelled and with its folds undone, and whether it is degenerate."""
    layout, given = problem.layout, (plan.relabel, plan.degenerate)
    if given == (None, None) and not layout.kinds.any():
        return x, np.zeros(len(x), bool)
    marked = [one for one in given if isinstance(one, on_device)]
    if not marked or len(marked) + given.count(None) < len(given):
        common = layout.constants, (), ()
        return _Standardiser(layout.shape, *given).run(np, common, (x, problem.rows(series)))

    functions = [one.function if isinstance(one, on_device) else None for one in given]
    arrays = [one.arrays if isinstance(one, on_device) else () for one in given]
    turn = min(4 * problem.lanes, _MOST_POINTS_A_TURN)

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return rows_in(rows), (layout.constants, *arrays), (x[rows], problem.rows(series[rows]))

    kernel = _kernel(_Standardiser(layout.shape, *functions), turn)
    return map_blocks(kernel, turn * _TURNS_A_CALL, len(x), arguments)


@dataclass(frozen=True)
class _Standardiser:
    """Applies a model's `relabel` and `degenerate` to points. Equal ones share compiled code."""

    shape: Shape
    relabel: Callable[..., Any] | None
    degenerate: Callable[..., Any] | None

    def __call__(self, common: Tree, rows: Tree) -> tuple[Numbers, Numbers]:
        return self.run(jnp, common, rows)

    def run(self, xp: ArrayModule, common: Tree, rows: Tree) -> tuple[Numbers, Numbers]:
        """The relabelled points, and which are degenerate.

        `common` is the constants and each function's own arrays. `rows` is the points and data.
        """
        (constants, for_relabel, for_degenerate), (x, data) = common, rows
        blocks, elements, data = self.shape.blocks, self.shape.elements, unmarked(data)
        with np.errstate(all="ignore"):
            values = blocks.decode_flat(x.T, constants, xp).T
        if self.relabel is not None:
            relabelled = self.relabel(*for_relabel, elements.as_written(values), data)
            values = elements.join(by_flat_name(relabelled, elements.shapes), (len(x),), xp)
        degenerate = False
        if self.degenerate is not None:
            degenerate = self.degenerate(*for_degenerate, elements.as_written(values), data)
        with np.errstate(all="ignore"):
            x = blocks.encode(values.T, constants, _END_MARGIN, xp).T
        return x, xp.broadcast_to(xp.asarray(degenerate, bool), (len(x),))


@lru_cache(maxsize=64)
def _kernel(standardiser: _Standardiser, turn: int) -> Kernel:
    return Kernel(InTurns(standardiser, turn), fuse=False)
