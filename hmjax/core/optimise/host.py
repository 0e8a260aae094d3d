"""The driver for an objective on the host: BFGS in NumPy, with nothing of its own to compile."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hmjax.core.arrays import Ints
from hmjax.core.objective.plain import Evaluation, HostEvaluator, HostObjective
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.bfgs import Bfgs, BfgsState
from hmjax.core.optimise.optimiser import Ends, Start


def minimise(
    problem: Problem, starts: Start, series: Ints, finished: Callable[[int], None]
) -> Ends:
    """As `pool.minimise`, one series after another."""
    assert isinstance(problem.function, HostObjective)
    layout = problem.layout
    ends = Ends(starts.x.copy(), np.full(len(series), np.inf), starts.budget.copy())
    for row in np.unique(series):
        evaluator = problem.function.evaluator(layout.constants, problem.rows(row))
        tasks = np.flatnonzero(series == row)
        own = ends_from(evaluator, Start(*(a[tasks] for a in starts)), layout.kinds, finished)
        ends.x[tasks], ends.value[tasks], ends.budget[tasks] = own
    return ends


def ends_from(
    evaluator: HostEvaluator, starts: Start, kinds: Ints, finished: Callable[[int], None]
) -> Ends:
    """Search one series from each row of `starts`. Equal ones are searched once."""
    whole, first_like = np.column_stack(starts), dict[bytes, int]()
    first = np.array([first_like.setdefault(row.tobytes(), k) for k, row in enumerate(whole)])
    ends = Ends(starts.x.copy(), np.full(len(first), np.inf), starts.budget.copy())
    is_sound, distinct = np.isfinite(starts.x).all(1), np.unique(first)
    distinct = distinct[is_sound[distinct]]
    finished(int((~is_sound).sum()))
    for place in range(0, len(distinct), evaluator.searches):
        own = distinct[place : place + evaluator.searches]
        for last in steps_from(evaluator, Start(*(a[own].T for a in starts)), kinds):  # noqa: B007
            finished(0)  # which lets the caller interrupt
        ends.x[own], ends.value[own], ends.budget[own] = last.point.T, last.value, last.budget
        finished(int(np.isin(first, own).sum()))
    return Ends(*(field[first] for field in ends))


def steps_from(
    evaluator: Callable[..., Evaluation], start: Start, kinds: Ints
) -> Iterator[BfgsState]:
    """The state of some searches after each step. It and `start` have their lanes last."""
    bfgs = Bfgs(accelerator=False)
    now: Any = bfgs.begin(start, kinds)
    with np.errstate(all="ignore"):
        first = evaluator(now.x, None if now.effects is None else now.effects.mode, ~now.done)
        if (
            isinstance(evaluator, HostEvaluator)
            and now.unscaled.all()
            and np.isfinite(first.gradient).all()
        ):
            inverse, is_scaled = evaluator.first_curvature(now.inverse_hessian)
            now = now._replace(inverse_hessian=inverse, unscaled=now.unscaled & (not is_scaled))
        now = bfgs.step(now, lambda *_: first, kinds)
    yield now
    while not now.done.all():
        with np.errstate(all="ignore"):
            now = bfgs.step(now, evaluator, kinds)
        yield now
