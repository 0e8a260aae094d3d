"""The search behind every fit: descend from the starts, check the best end, and restart from it."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hmjax.core.arrays import Bools, Ints, Progress, Tree
from hmjax.core.backend import parallel
from hmjax.core.backend.blas import one_thread
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import Device, select_rows
from hmjax.core.objective.laplace.integration import conditional
from hmjax.core.objective.plain import HostObjective
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise import host, pool
from hmjax.core.optimise.bfgs import Bfgs
from hmjax.core.optimise.diagnostics import Diagnostics, diagnose
from hmjax.core.optimise.optima import (
    SAME_OPTIMUM,
    Callbacks,
    Ranking,
    Solution,
    concatenate,
    solution_of,
)
from hmjax.core.optimise.optimiser import Ends, Optimiser, Start
from hmjax.core.optimise.restarts import Tally, propose, restarts_off_a_bound, review
from hmjax.core.optimise.starts import StartMaker
from hmjax.core.parameters.layout import Blocks
from hmjax.errors import InputError, whole_number

_TASKS_A_CHUNK = 2**15
_TASKS_A_LANE = 8
_NUMBERS_A_CHUNK = 2**23
_SERIES_A_WORKER = 64
"""With this many for each worker, a worker takes whole chunks."""


@dataclass(frozen=True)
class Plan:
    """The settings of a search: from which starts, by which optimiser, and for how long."""

    starts: StartMaker
    optimiser: Optimiser
    max_steps: int
    """The evaluations that each start may take."""
    callbacks: Callbacks = field(default_factory=Callbacks)
    progress: Progress = None

    @staticmethod
    def of(
        problem: Problem, starts: StartMaker, optimiser: object = None, max_steps: int | None = None
    ) -> "Plan":
        """With BFGS, unless the user gave an `Optimiser` or one from optax."""
        if optimiser is None:
            optimiser = Bfgs(problem.options.accelerator)
        elif not (isinstance(optimiser, Optimiser) and isinstance(optimiser, Hashable)):
            if not (isinstance(optimiser, tuple) and hasattr(optimiser, "update")):
                raise InputError(
                    "optimiser must come from optax, such as optax.adam(0.05), or be a hashable "
                    f"instance of Optimiser; got {optimiser!r}."
                )
            from hmjax.core.optimise.optax_step import OptaxStep  # optax is slow to import

            optimiser = OptaxStep(optimiser)
        return Plan(starts, optimiser, step_limit(optimiser, problem.layout.size, max_steps))


def step_limit(optimiser: Optimiser, size: int, max_steps: int | None) -> int:
    """The user's `max_steps`, checked, or else what suits the optimiser."""
    if max_steps is None:
        return optimiser.max_steps(size)
    return whole_number("max_steps", max_steps, 1, 10**9)


def find_optima(problem: Problem, plan: Plan) -> Solution:
    """Fit every series. Chunks keep the memory for starts flat, and do not alter any result."""
    ended, lock = [0], threading.Lock()

    def finished(stop: threading.Event, count: int) -> None:
        """Report that `count` more searches have ended, or interrupt those no longer wanted."""
        if stop.is_set():
            raise InterruptedError
        with lock:
            ended[0] += count
            if plan.progress is not None:
                plan.progress(ended[0] / (problem.count * plan.starts.count_each))

    def search_chunk(series: Ints, stop: threading.Event) -> Solution:
        chunk, series = problem.chunk(int(series[0]), len(series)), series - series[0]
        starts, ends = descend(chunk, plan, partial(finished, stop))
        ranking = Ranking(chunk, plan.callbacks, ends)
        first = select_rows(starts, ranking.tasks[:, 0])
        found = _restart(chunk, plan, ranking, first, series)
        if len(places := _restart_first_start(chunk, plan, ranking, first, found)):
            _update(found, places, _restart(chunk, plan, ranking, first, places))
        if problem.layout.n_random and len(places := _prefer_a_minimum(chunk, ranking, found)):
            _update(found, places, _restart(chunk, plan, ranking, first, places))
        return solution_of(problem.layout, ranking, found, plan.max_steps)

    # Workers that have whole chunks share the NumPy work too, and never wait for one another.
    is_small = problem.options.fuse_search or problem.options.compile_diagnostics
    workers = len(parallel.worker_devices(None if is_small else 1))
    whole_chunks = is_small and problem.count >= _SERIES_A_WORKER * workers
    run = parallel.run_one_per_worker if whole_chunks else parallel.run_in_turn
    chunks = _chunks(problem, plan, at_once=workers if whole_chunks else 1)
    with ThreadPoolExecutor(1) as background, one_thread() if is_small else nullcontext():
        if not parallel.is_debugging():
            parallel.submit(background, problem.compile_hessian)  # an error there comes again below
        return concatenate(run([partial(search_chunk, series) for series in chunks]))


def descend(
    problem: Problem, plan: Plan, finished: Callable[[int], None] = lambda count: None
) -> tuple[Start, Ends]:
    """Run every start of every series, and check nothing. Rows go by series, then by start.

    `finished` hears how many searches have just ended.
    """
    series, count = np.arange(problem.count), problem.count * plan.starts.count_each
    is_resident = plan.starts.is_compiled and problem.resident is not None
    points = plan.starts.make(
        problem.resident if is_resident else problem.rows(series), len(series)
    )
    x, variance = (part.reshape(count, part.shape[-1]) for part in points)
    starts = Start(x, variance, direction=0 * variance, budget=np.full(count, plan.max_steps))
    tasks = np.repeat(series, plan.starts.count_each)
    return starts, minimise(problem, plan, starts._replace(x=x.copy()), tasks, finished)


def minimise(
    problem: Problem, plan: Plan, starts: Start, series: Ints, finished: Callable[[int], None]
) -> Ends:
    """Search from each row of `starts` on its series, by the driver that suits the objective."""
    if not problem.layout.size and problem.layout.n_random:
        at_mode = conditional(problem, starts.x, series)
        return Ends(at_mode.x, at_mode.value, starts.budget)
    if not problem.layout.size:
        return Ends(starts.x, problem.derivatives(starts.x, series).value, starts.budget)
    if isinstance(problem.function, HostObjective):
        return host.minimise(problem, starts, series, finished)
    return pool.minimise(plan.optimiser, problem, starts, series, finished)


def examine(problem: Problem, ends: Ends, degenerate: Bools, series: Ints) -> Diagnostics:
    """The diagnostics at each row of `ends`, on the data of its series."""
    layout, options = problem.layout, problem.options
    common = layout.constants, layout.ranges
    # On a CPU, NumPy is about as quick as a program that would take seconds to compile.
    compiles = options.compile_diagnostics and options.accelerator
    if isinstance(problem.function, HostObjective) or not compiles:
        rows = problem.derivatives(ends.x, series), ends, degenerate
        return parallel.in_blocks(
            partial(diagnose, layout.blocks, np, common), rows, layout.size**2
        )

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        own = select_rows((ends, degenerate), rows)
        return parallel.rows_in(rows), common, *own, problem.rows_for_kernel(series[rows])

    diagnosing = _diagnostics_kernel(layout.blocks)
    both = _Examiner(problem.hessian_kernel, diagnosing)
    return parallel.map_blocks(both, problem.points_a_call, len(series), arguments)


def _restart(
    problem: Problem, plan: Plan, ranking: Ranking, first: Start, places: Ints
) -> Diagnostics:
    """Follow the restart policy for the series at `places`, and give their last diagnostics."""

    def at_best(own: Ints) -> tuple[Ends, Bools]:
        return select_rows((ranking.ends, ranking.degenerate), ranking.best[own])

    blocks, ranges = problem.layout.blocks, problem.layout.ranges
    found = examine(problem, *at_best(places), places)
    tally, going = Tally.at_first(len(places), plan.starts.count_each, np), np.arange(len(places))
    while len(going):
        own = places[going]
        (end, degenerate), (own_tally, own_found) = at_best(own), select_rows((tally, found), going)
        began = select_rows(first, own)
        proposal = propose(blocks, ranges, own_tally, end, own_found, degenerate, began, np)
        if not (wanted := proposal.starts.budget > 0).any():
            break
        tried = Ends(proposal.starts.x.copy(), np.full(wanted.shape, np.inf), 0 * wanted)
        series = own[wanted.nonzero()[1]]
        starts = select_rows(proposal.starts, wanted)
        _update(tried, wanted, minimise(problem, plan, starts, series, lambda count: None))
        own_tally, end, changed = review(proposal, own_tally, end, own_found, tried, np)
        _update(tally, going, own_tally)
        if len(going := going[changed]):
            ranking.move(own := own[changed], select_rows(end, changed))
            _update(found, going, examine(problem, *at_best(own), own))
    return found


def _restart_first_start(
    problem: Problem, plan: Plan, ranking: Ranking, first: Start, found: Diagnostics
) -> Ints:
    """Where the best of a few starts is flat, give the first the restarts that it would have alone.

    Those can take it off a plateau to below the best. Gives the places where they did.
    """
    tasks, ends = ranking.tasks[:, 0], ranking.ends
    places = np.flatnonzero(found.flat.any(1) & (ranking.best != tasks))
    if not (len(places) and restarts_off_a_bound(plan.starts.count_each)):
        return places[:0]
    alone = Ranking(problem, plan.callbacks, select_rows(ends, tasks))
    _restart(problem, plan, alone, first, places)
    places = places[alone.ends.value[places] < ends.value[ranking.best[places]] - SAME_OPTIMUM]
    if len(places):
        ranking.best[places] = tasks[places]
        ranking.move(places, select_rows(alone.ends, places))
    return places


def _prefer_a_minimum(problem: Problem, ranking: Ranking, found: Diagnostics) -> Ints:
    """Rank another start's proper optimum over a lower end that is none. Gives their places.

    The Laplace approximation falls without limit where the effects' mode is about to split, so the
    nll at such an end says nothing.
    """
    ends = ranking.ends
    places = np.flatnonzero((ends.budget[ranking.best] > 0) & ~found.is_minimum)
    tasks = ranking.tasks[places]
    is_proper = np.isfinite(ends.value[tasks]) & (tasks != ranking.best[places, None])
    if len(others := tasks[is_proper]):
        series = others // tasks.shape[1]
        checked = examine(problem, select_rows(ends, others), ranking.degenerate[others], series)
        is_proper[is_proper.copy()] = checked.is_minimum
    if (has_one := is_proper.any(1)).any():
        ends.value[tasks[has_one[:, None] & ~is_proper]] = np.inf
        ranking.rank(places[has_one])
    return places[has_one]


def _update(arrays: Tree, rows: Ints | Bools, new: Tree) -> None:
    for array, own in zip(arrays, new, strict=True):
        array[rows] = own


class _Examiner(NamedTuple):
    """Two kernels, between which the Hessians stay on the device. The first alone can be fused."""

    derivatives: Kernel
    diagnostics: Kernel

    def compiled(self, device: Device, *arguments: Tree) -> Callable[..., Tree]:
        def run(count: Ints, common: Tree, ends: Ends, degenerate: Bools, data: Tree) -> Tree:
            first = count, common[0], (ends.x, data)
            derivatives = self.derivatives.compiled(device, *first)(*first)
            second = common, (derivatives, ends, degenerate)
            return self.diagnostics.compiled(device, *second)(*second)

        return run


@made_once
def _diagnostics_kernel(blocks: Blocks) -> Kernel:
    return Kernel(partial(diagnose, blocks, jnp))


def _chunks(problem: Problem, plan: Plan, at_once: int) -> list[Ints]:
    """The series in equal chunks, so small that `at_once` of them stay within the limits."""
    numbers_a_task = 1 + problem.numbers + problem.layout.n_random
    most_tasks = min(_TASKS_A_CHUNK, _NUMBERS_A_CHUNK // numbers_a_task)
    if problem.options.accelerator:  # whose lanes suit its memory
        most_tasks = max(most_tasks, _TASKS_A_LANE * problem.lanes * at_once)
    most_series = max(1, most_tasks // (at_once * plan.starts.count_each))
    turns = -(-problem.count // (at_once * most_series))
    return np.array_split(np.arange(problem.count), min(at_once * turns, problem.count))
