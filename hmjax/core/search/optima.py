"""The search behind every fit: descend from the starts, settle on the best, give it a status."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np

from hmjax.core.arrays import Ints, Progress
from hmjax.core.compute.blas import one_thread
from hmjax.core.compute.threads import (
    is_debugging,
    run_in_turn,
    run_one_per_worker,
    submit,
    worker_devices,
)
from hmjax.core.likelihood.problem import Problem
from hmjax.core.search.curvature import compile_ahead
from hmjax.core.search.descent import descend
from hmjax.core.search.escaping import escape, prefer_a_minimum
from hmjax.core.search.plan import Plan
from hmjax.core.search.settling import settle
from hmjax.core.search.solution import Solution, concatenate, solution_of

_TASKS_A_CHUNK = 2**15
"""On a CPU. A wider pool gets as many for each lane."""
_NUMBERS_A_CHUNK = 2**23
_SERIES_A_WORKER = 64
"""With this many for each worker, a worker takes whole chunks."""


def find_optima(problem: Problem, plan: Plan) -> Solution:
    """Fit every series. Chunks keep the memory for starts flat, and do not alter any result."""
    tally = _Tally(problem.count * plan.starts.count_each, plan.progress)

    def search_chunk(series: Ints, stop: threading.Event) -> Solution:
        starts, ends = descend(problem, plan, series, partial(tally.add, stop))
        settled = settle(problem, plan, series, ends)
        settled = escape(problem, plan, series, starts.x[:: plan.starts.count_each], settled)
        settled = prefer_a_minimum(problem, plan, series, settled)
        return solution_of(problem.layout, settled, plan.max_steps)

    # Workers that have whole chunks share the NumPy work too, and never wait for one another.
    workers = len(worker_devices())
    whole_chunks = problem.fuse and problem.count >= _SERIES_A_WORKER * workers
    run = run_one_per_worker if whole_chunks else run_in_turn
    chunks = _chunks(problem, plan, at_once=workers if whole_chunks else 1)

    with ThreadPoolExecutor(1) as background, one_thread() if problem.fuse else nullcontext():
        if not is_debugging():
            submit(background, partial(compile_ahead, problem))  # an error there comes again below
        return concatenate(run([partial(search_chunk, series) for series in chunks]))


def _chunks(problem: Problem, plan: Plan, at_once: int) -> list[Ints]:
    """The series in equal chunks, so small that `at_once` of them stay within the limits."""
    numbers_a_task = 1 + problem.numbers + problem.layout.n_random
    most_tasks = min(
        _TASKS_A_CHUNK * max(1, problem.lanes // 32), _NUMBERS_A_CHUNK // numbers_a_task
    )
    most_series = max(1, most_tasks // (at_once * plan.starts.count_each))
    turns = -(-problem.count // (at_once * most_series))
    return np.array_split(np.arange(problem.count), min(at_once * turns, problem.count))


class _Tally:
    """Counts the searches that have ended, in any thread, and reports their share."""

    def __init__(self, total: int, progress: Progress) -> None:
        self._total, self._progress = total, progress
        self._done = 0
        self._lock = threading.Lock()

    def add(self, stop: threading.Event, count: int) -> None:
        """Count `count` more. It interrupts the search if its result is no longer wanted."""
        if stop.is_set():
            raise InterruptedError
        with self._lock:
            self._done += count
            if self._progress is not None:
                self._progress(self._done / self._total)
