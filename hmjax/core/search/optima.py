"""The search behind every fit: run the starts, pick the best, check it, give it a status."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Named, Tree
from hmjax.core.compute.blas import one_thread
from hmjax.core.compute.threads import run_one_per_worker, worker_devices
from hmjax.core.laplace.integration import TROUBLES, conditional
from hmjax.core.likelihood.problem import Ends, Problem
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.estimates import Optima
from hmjax.core.results.fit import BatchFit, concatenate
from hmjax.core.results.origin import Origin
from hmjax.core.search import pool
from hmjax.core.search.bfgs import Start
from hmjax.core.search.curvature import Curvature, compile_ahead, examine
from hmjax.core.search.starts import Guess
from hmjax.core.search.status import Status

SAME_OPTIMUM = 1e-3
"""Searches that end closer than this in nll are counted as having found one optimum."""

_TASKS_A_CHUNK = 2**15
_NUMBERS_A_CHUNK = 2**23
_SERIES_A_WORKER = 64
_RETRIES = 12
_FRUITLESS_RETRIES = 3
_START_MARGIN = 1e-3
_END_MARGIN = 1e-15
_LEAST_CURVATURE = 9.0


@dataclass(frozen=True)
class Search:
    """How to search. Functions here take NumPy arrays with one row a series or a point."""

    count: int
    starts: Callable[[Tree, int], Guess]
    """Rows of data, and how many, to starts on the natural scale: (series, start, element)."""
    max_steps: int
    optimiser: Any = None
    degenerate: Callable[[Named, Tree], Bools] | None = None
    relabel: Callable[[Named, Tree], Named] | None = None
    progress: Callable[[float], None] | None = None


def run(problem: Problem, search: Search) -> BatchFit:
    """Fit every series. Chunks keep the memory for starts flat, and do not alter any result."""
    lock, done = threading.Lock(), 0

    def finished(stop: threading.Event, count: int) -> None:
        nonlocal done
        if stop.is_set():
            raise InterruptedError
        with lock:
            done += count
            if search.progress is not None:
                search.progress(done / (problem.count * search.count))

    def fit(series: Ints, stop: threading.Event) -> BatchFit:
        return _fit(problem, search, series, partial(finished, stop))

    # Workers that have whole chunks share the NumPy work too, and never wait for one another.
    apart = problem.fuse and problem.count >= _SERIES_A_WORKER * len(worker_devices())
    teams = len(worker_devices()) if apart else 1
    tasks = min(_TASKS_A_CHUNK, _NUMBERS_A_CHUNK // (1 + problem.numbers + problem.layout.n_random))
    turns = -(-problem.count // (teams * max(1, tasks // (teams * search.count))))
    chunks = np.array_split(np.arange(problem.count), min(teams * turns, problem.count))
    jobs = [partial(fit, series) for series in chunks]
    with ThreadPoolExecutor(1) as background, one_thread() if problem.fuse else nullcontext():
        background.submit(compile_ahead, problem)  # an error there comes again when it is needed
        return concatenate(
            run_one_per_worker(jobs) if apart else [job(threading.Event()) for job in jobs]
        )


def descend(
    problem: Problem,
    search: Search,
    series: Ints,
    finished: Callable[[int], None] = lambda count: None,
) -> Ends:
    """Run every start of `series`, and check nothing. Rows go by series, then by start."""
    layout, count = problem.layout, len(series) * search.count
    values, information = search.starts(problem.rows(series), len(series))
    x = layout.encode(values.reshape(count, -1), _START_MARGIN)
    variance = unknown = np.zeros((count, layout.size))
    if information is not None:
        curvature = layout.curvature(x, information.reshape(count, -1))
        variance = 1 / np.fmax(curvature, _LEAST_CURVATURE)
    starts = Start(x, variance, unknown, np.full(count, search.max_steps))
    return _minimiser(problem, search)(starts, np.repeat(series, search.count), finished)


def _minimiser(problem: Problem, search: Search) -> Callable[..., Ends]:
    if problem.layout.size == 0:
        return partial(_stay, problem)
    if search.optimiser is None:
        return partial(pool.minimise, problem)
    from hmjax.core.search import optax_search  # optax is slow to import, and seldom wanted

    return partial(optax_search.minimise, search.optimiser, problem)


def _stay(problem: Problem, at: Start, series: Ints, finished: Callable[[int], None]) -> Ends:
    """For a model with nothing to search but its random effects."""
    if not problem.layout.n_random:
        return Ends(at.x, examine(problem, at.x, series).value, at.budget)
    found = conditional(problem, at.x, series)
    return Ends(found.x, found.value, at.budget)


class _Settled(NamedTuple):
    """`ends` and `degenerate` have a row a start; `best` and `found` have one a series."""

    ends: Ends
    degenerate: Bools
    best: Ints
    found: Curvature


def _fit(
    problem: Problem, search: Search, series: Ints, finished: Callable[[int], None]
) -> BatchFit:
    settled = _settle(problem, search, series, descend(problem, search, series, finished))
    ends, degenerate, best, found = settled
    layout, failed = problem.layout, ~np.isfinite(ends.value[best])
    found.is_minimum[failed] = False
    values, on_bound, root, flat = _estimates(layout, ends.x[best], found)
    values[failed] = np.nan
    root[~found.is_minimum] = np.nan
    points, trouble = ends.x[best] + found.correction, np.full(len(series), "", object)
    if layout.n_random and failed.any():
        inner = conditional(problem, points[failed], series[failed])
        points[failed], trouble[failed] = inner.x, [TROUBLES[code] for code in inner.outcome]
    found.scatter[~found.is_minimum] = np.nan

    out_of_steps = ~found.is_minimum & (ends.budget[best] <= 0)
    status = np.empty(len(series), object)
    for name, holds in [  # a later line overrides an earlier one
        (Status.CONVERGED, ~failed),
        (Status.BOUNDARY, on_bound.any(1)),
        (Status.UNIDENTIFIED, flat.any(1)),
        (Status.NOT_CONVERGED, ~found.is_minimum),
        (Status.DEGENERATE, degenerate[best] & ~out_of_steps),
        (Status.FAILED, failed),
    ]:
        status[holds] = name
    return BatchFit(
        nll=np.where(failed, np.nan, ends.value[best]),
        status=status,
        steps=search.max_steps - ends.budget[best],
        n_parameters=layout.size,
        elements=layout.elements,
        values=values,
        at_bound=on_bound,
        root=root,
        flat=flat,
        scatter=np.pad(found.scatter, ((0, 0), (0, 1)))[:, layout.effect],
        trouble=trouble,
        is_random=layout.effect >= 0,
        origin=Origin(problem, points, found.scatter),
        found=_optima(layout, settled, values),
    )


def _settle(problem: Problem, search: Search, series: Ints, ends: Ends) -> _Settled:
    """Pick each series' best start, and search on from it while its Hessian leaves a doubt."""
    layout, count = problem.layout, search.count
    owner = np.repeat(series, count)
    degenerate = np.zeros(len(owner), bool)
    judged = np.zeros(len(owner), bool)

    def pick(which: Ints) -> Ints:
        """The best start of each of these series, with its regimes in order."""
        tasks = which[:, None] * count + np.arange(count)
        leaders = _distinct(ends.value, tasks)[0]
        new = leaders[~judged[leaders]]
        if len(new):
            values, rows = layout.decode(ends.x[new]), problem.rows(owner[new])
            if search.relabel is not None:
                named = search.relabel(layout.elements.split(values), rows)
                values = layout.elements.join(named, (len(new),))
            ends.x[new] = layout.encode(values, _END_MARGIN)
            if search.degenerate is not None:
                degenerate[new] = search.degenerate(layout.elements.split(values), rows)
            judged[new] = True
        rank = np.where(np.isin(tasks, leaders), degenerate[tasks], 2)
        return tasks[np.arange(len(tasks)), np.lexsort((ends.value[tasks], rank))[:, 0]]

    best = pick(np.arange(len(series)))
    found = examine(problem, ends.x[best], series)
    patience = np.full(len(owner), _FRUITLESS_RETRIES)
    for _ in range(_RETRIES):
        again = np.flatnonzero(
            found.doubtful
            & ((patience > 0) & ~degenerate & (ends.budget > 0) & (ends.value < np.inf))[best]
        )
        if not len(again):
            break
        tasks = best[again]
        x = ends.x[tasks] + found.correction[again]
        starts = Start(x, found.variance[again], found.direction[again], ends.budget[tasks])
        new = _minimiser(problem, search)(starts, owner[tasks], lambda count: None)
        gained = ends.value[tasks] - new.value
        patience[tasks] -= gained <= 1e-13 * (1 + np.abs(new.value))
        keep = gained > -1e-9
        ends.x[tasks[keep]], ends.value[tasks[keep]] = new.x[keep], new.value[keep]
        ends.budget[tasks], judged[tasks] = new.budget, False
        best[again] = pick(again)
        for field, update in zip(
            found, examine(problem, ends.x[best[again]], series[again]), strict=True
        ):
            field[again] = update
    return _Settled(ends, degenerate, best, found)


def _optima(layout: Layout, settled: _Settled, estimates: Floats) -> Optima:
    """The distinct ends of the searches that did not run out of steps."""
    ends, degenerate, best, found = settled
    tasks = np.arange(len(degenerate)).reshape(len(best), -1)
    leaders, reached = _distinct(ends.value, tasks)
    stopped = (ends.budget[leaders] > 0) | np.isin(leaders, best[found.is_minimum])
    leaders, reached = leaders[stopped], reached[stopped]
    series, chosen = leaders // tasks.shape[1], np.isin(leaders, best)
    points = np.where(chosen[:, None], estimates[series], layout.decode(ends.x[leaders]))
    return Optima(series, ends.value[leaders], reached, degenerate[leaders], points)


def _distinct(values: Floats, tasks: Ints) -> tuple[Ints, Ints]:
    """The best task of each distinct optimum in each row of `tasks`, and how many reached it."""
    ordered = np.take_along_axis(tasks, np.argsort(values[tasks], axis=1, kind="stable"), axis=1)
    finite = np.isfinite(values[ordered])
    with np.errstate(invalid="ignore"):
        leads = finite & (np.diff(values[ordered], axis=1, prepend=-np.inf) > SAME_OPTIMUM)
    return ordered[leads], np.diff(np.flatnonzero(leads[finite]), append=finite.sum())


@np.errstate(all="ignore")
def _estimates(layout: Layout, x: Floats, found: Curvature) -> tuple[Floats, Bools, Floats, Bools]:
    """Natural values, which are on a bound, the covariance's root, and its flat columns."""
    elements = layout.elements
    values = layout.decode(x + found.correction)
    nearer = np.where(
        values - elements.lower <= elements.upper - values, elements.lower, elements.upper
    )
    distance = np.abs(values - nearer)
    spread = np.linalg.norm(found.root * np.where(found.flat, 1e3, 1.0)[:, None], axis=2)
    # On a bound: close to it for its range, and so close for its error that no data could tell.
    close = np.sqrt(1e-6 + 4 * found.slack)[:, None]
    near = np.where(found.slack > 1e-7, 0.1, 1e-3)[:, None] * layout.range
    on_bound = layout.moves & (distance <= near) & (distance <= close * spread)
    on_bound &= found.is_minimum[:, None]
    values = np.where(on_bound, nearer, values)
    for name in layout.sums_to_one:
        rows = elements.split(values)[name]
        rows = rows / rows.sum(-1, keepdims=True)
        values[:, elements.slices[name]] = rows.reshape(len(x), -1)
    on_bound |= layout.moves & (values == nearer)
    root = np.where(on_bound[..., None], 0.0, found.root)
    # A flat direction that only moves values on their bounds is the bound itself.
    whole, rest = (np.linalg.norm(r[:, layout.effect < 0], axis=1) for r in (found.root, root))
    flat = found.flat & (rest > 1e-2 * whole)
    return values, on_bound, np.where((found.flat & ~flat)[:, None], 0.0, root), flat
