"""The distinct optima among each series' searches, and the best as its solution.

As in `pool`, a task is one start on one series, and is numbered by its row of `Ends`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers, Tree
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.on_device import on_device
from hmjax.core.backend.parallel import InTurns, map_blocks, rows_in
from hmjax.core.objective.data import unmarked
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.diagnostics import Diagnostics
from hmjax.core.optimise.optimiser import Ends
from hmjax.core.optimise.status import Status
from hmjax.core.parameters.elements import by_flat_name
from hmjax.core.parameters.layout import Layout, Shape

Degenerate: TypeAlias = Callable[[Named, Tree], Bools]
Relabel: TypeAlias = Callable[[Named, Tree], Named]

SAME_OPTIMUM = 1e-3
"""Searches that end closer than this in nll are counted as having found one optimum."""

_END_MARGIN = 1e-15
"""An end on a bound is moved this share of its range inside, where there is still a slope."""
_MOST_POINTS_A_TURN = 128
_TURNS_A_CALL = 4


class Callbacks(NamedTuple):
    """A mixture's functions of parameters and data, with a row an optimum. See `fit_batch`."""

    relabel: Relabel | None = None
    degenerate: Degenerate | None = None


class Ranking:
    """Ranks each series' ends. It relabels and checks only those that lead a distinct optimum.

    Attributes:
        ends: A row a task. They are updated in place.
        tasks: (series, start).
        degenerate: (task,). Known only for the best task of each distinct optimum.
        best: (series,): the task that gives its fit.
    """

    def __init__(self, problem: Problem, callbacks: Callbacks, ends: Ends) -> None:
        self._problem, self._callbacks, self.ends = problem, callbacks, ends
        self.tasks = np.arange(len(ends.value)).reshape(problem.count, -1)
        self._is_standard = np.zeros(len(ends.value), bool)
        self.degenerate = np.zeros(len(ends.value), bool)
        self.best = self.tasks[:, 0].copy()
        self.rank(np.arange(problem.count))

    def rank(self, places: Ints) -> None:
        """Find the lowest task of the series at these places, with the degenerate ranked last."""
        tasks = self.tasks[places]
        if tasks.shape[1] == 1:
            self._standardise(tasks[np.isfinite(self.ends.value[tasks])])
            return
        leaders, _ = distinct_optima(self.ends.value, tasks)
        self._standardise(leaders)
        # 0 for a proper optimum, 1 for a degenerate one, and 2 for a task that leads none.
        tier = np.full(len(self.degenerate), 2)
        tier[leaders] = self.degenerate[leaders]
        first = np.lexsort((self.ends.value[tasks], tier[tasks]))[:, 0]
        self.best[places] = tasks[np.arange(len(tasks)), first]

    def move(self, places: Ints, ends: Ends) -> None:
        """Give the best tasks at these places new ends, and rank them again."""
        tasks = self.best[places]
        self.ends.x[tasks], self.ends.value[tasks], self.ends.budget[tasks] = ends
        self._is_standard[tasks] = False
        self.rank(places)

    def _standardise(self, tasks: Ints) -> None:
        if len(tasks := tasks[~self._is_standard[tasks]]):
            x, series = self.ends.x[tasks], tasks // self.tasks.shape[1]
            standard = _standardised(self._problem, self._callbacks, x, series)
            self.ends.x[tasks], self.degenerate[tasks] = standard
            self._is_standard[tasks] = True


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


def _standardised(
    problem: Problem, given: Callbacks, x: Floats, series: Ints
) -> tuple[Floats, Bools]:
    """Each point relabelled, in its transforms' first period, and whether it is degenerate."""
    layout = problem.layout
    if given == (None, None) and not layout.kinds.any():
        return x, np.zeros(len(x), bool)
    marked = [one for one in given if isinstance(one, on_device)]
    all_marked = marked and len(marked) + given.count(None) == len(given)
    if not (all_marked and problem.options.compile_callbacks):
        common = layout.constants, (), ()
        return _Standardiser(layout.shape, *given).run(np, common, (x, problem.rows(series)))

    functions = [one.function if isinstance(one, on_device) else None for one in given]
    arrays = [one.arrays if isinstance(one, on_device) else () for one in given]
    accelerator = problem.options.accelerator
    turn = problem.lanes if accelerator else min(4 * problem.lanes, _MOST_POINTS_A_TURN)

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        data = problem.rows_for_kernel(series[rows])
        return rows_in(rows), (layout.constants, *arrays), (x[rows], data)

    kernel = _kernel(_Standardiser(layout.shape, *functions), turn, accelerator)
    return map_blocks(kernel, turn * (1 if accelerator else _TURNS_A_CALL), len(x), arguments)


@dataclass(frozen=True)
class _Standardiser:
    """Applies a model's `relabel` and `degenerate` to points. Hashable, as a static argument."""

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
            values = blocks.decode_flat(x.T.copy(), constants, xp).T
        if self.relabel is not None:
            relabelled = self.relabel(*for_relabel, elements.as_written(values), data)
            values = elements.join(by_flat_name(relabelled, elements.shapes), (len(x),), xp)
        degenerate = False
        if self.degenerate is not None:
            degenerate = self.degenerate(*for_degenerate, elements.as_written(values), data)
        with np.errstate(all="ignore"):
            x = blocks.encode(values.T, constants, _END_MARGIN, xp).T
        return x, xp.broadcast_to(xp.asarray(degenerate, bool), (len(x),))


@made_once
def _kernel(standardiser: _Standardiser, turn: int, accelerator: bool) -> Kernel:
    return Kernel(InTurns(standardiser, turn), accelerator=accelerator)


class Optima(NamedTuple):
    """Every distinct optimum of a batch, a row each, by series and then by nll."""

    series: Ints
    nll: Floats
    starts: Ints
    """How many ended there."""
    degenerate: Bools
    values: Floats
    """(optimum, element)."""
    points: Floats | None = None
    """(optimum, coordinate and effect). None in a result that an earlier release stored."""


class Solution(NamedTuple):
    """What a search found, with a row a series. `Result` explains the fields that it shares."""

    nll: Floats
    status: NDArray[np.object_]
    steps: Ints
    message: NDArray[np.object_]
    """Words to take the place of the status's remedy, or none."""
    found: Diagnostics
    optima: Optima


def solution_of(layout: Layout, ranking: Ranking, found: Diagnostics, max_steps: int) -> Solution:
    """Each series' estimates at the end of its best search, which had `max_steps` to take."""
    ends, best = ranking.ends, ranking.best
    return Solution(
        nll=np.where(np.isfinite(ends.value[best]), ends.value[best], np.nan),
        status=np.array([*Status], object)[found.status],
        steps=max_steps - ends.budget[best],
        message=np.full(len(best), "", object),
        found=found,
        optima=_optima(layout, ranking, found),
    )


def concatenate(chunks: Sequence[Solution]) -> Solution:
    """The solutions of consecutive chunks of series, as one."""
    firsts = np.cumsum([0] + [len(chunk.nll) for chunk in chunks[:-1]])
    renumbered = [
        chunk._replace(optima=chunk.optima._replace(series=chunk.optima.series + first))
        for chunk, first in zip(chunks, firsts, strict=True)
    ]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *renumbered)


def _optima(layout: Layout, ranking: Ranking, found: Diagnostics) -> Optima:
    """The distinct ends of the searches that did not run out of steps."""
    ends, best = ranking.ends, ranking.best
    tasks = ranking.tasks
    leaders, reached = distinct_optima(ends.value, tasks)
    series = leaders // tasks.shape[1]
    is_the_fit = leaders == best[series]
    kept = (ends.budget[leaders] > 0) | (is_the_fit & found.is_minimum[series])
    leaders, reached, series, is_the_fit = (a[kept] for a in (leaders, reached, series, is_the_fit))

    values = found.values[series]
    if not is_the_fit.all():
        values[~is_the_fit] = layout.decode(ends.x[leaders[~is_the_fit]])
    return Optima(
        series, ends.value[leaders], reached, ranking.degenerate[leaders], values, ends.x[leaders]
    )
