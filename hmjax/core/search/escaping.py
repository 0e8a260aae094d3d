"""The third stage of a search: leave an end that only looks like the best.

A standard deviation of 0 hides its correlation. At the correlation's present value the nll may
rise off the bound, and at another fall. No derivative shows that, so the search is tried again from
just inside, with the flat parameters elsewhere.
"""

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints
from hmjax.core.compute.batches import select_rows
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.block_types import Kind
from hmjax.core.parameters.layout import Layout
from hmjax.core.search.bfgs import Start
from hmjax.core.search.curvature import examine
from hmjax.core.search.plan import Plan
from hmjax.core.search.settling import Settled, settle

_ROUNDS = 2
_WORTH_LEAVING = 1e-5
_SHARES_OF_RANGE = (0.3, 0.7)
"""Where a flat coordinate between two bounds is tried."""
_MOST_STARTS = 8
"""A search from more has tried other values already."""


def escape(problem: Problem, plan: Plan, series: Ints, starts: Floats, settled: Settled) -> Settled:
    """Search again wherever a fit may be trapped on a bound, and keep any lower end.

    `starts` holds each series' first start. The arrays of `settled` are updated in place.
    """
    trying = np.arange(len(series) if plan.starts.count_each <= _MOST_STARTS else 0)
    for _ in range(_ROUNDS):
        trying = trying[_may_be_trapped(problem, settled)[trying]]
        if not len(trying):
            break
        ends, tasks = settled.ends, settled.best[trying]
        points = _restarts(problem, settled, trying, starts[trying])
        count, tries = len(trying), len(points)
        unknown = np.zeros((tries * count, problem.layout.size))
        restarts = Start(np.vstack(points), unknown, unknown, np.full(len(unknown), plan.max_steps))
        tried = plan.minimise(problem, restarts, np.tile(series[trying], tries), lambda count: None)

        lowest = tried.value.reshape(tries, count).argmin(0) * count + np.arange(count)
        pays = (
            tried.value[lowest]
            < ends.value[tasks] - _WORTH_LEAVING - settled.findings.slack[trying]
        )
        if not pays.any():
            break
        trying = trying[pays]
        for field, update in zip(ends, tried, strict=True):
            field[tasks[pays]] = update[lowest[pays]]
        settled = _settled_again(problem, plan, series, settled, trying)
    return settled


def prefer_a_minimum(problem: Problem, plan: Plan, series: Ints, settled: Settled) -> Settled:
    """With random effects, take another start's proper optimum over a lower end that is none.

    The Laplace approximation falls without limit where the effects' mode is about to split, so the
    nll at such an end says nothing.
    """
    ends, each = settled.ends, plan.starts.count_each
    places = np.flatnonzero((ends.budget[settled.best] > 0) & ~settled.findings.is_minimum)
    tasks = places[:, None] * each + np.arange(each)
    is_proper = np.isfinite(ends.value[tasks]) & (tasks != settled.best[places, None])
    if not problem.layout.n_random or not is_proper.any():
        return settled
    others = tasks[is_proper]
    found = examine(
        problem, select_rows(ends, others), settled.degenerate[others], series[others // each]
    )
    is_proper[is_proper.copy()] = found.is_minimum
    if not (has_one := is_proper.any(1)).any():
        return settled
    ends.value[tasks[has_one[:, None] & ~is_proper]] = np.inf
    return _settled_again(problem, plan, series, settled, places[has_one])


def _may_be_trapped(problem: Problem, settled: Settled) -> Bools:
    """(series,): which fits have a flat parameter, and either a value near a bound or effects.

    With random effects, a variance may be estimated by its logarithm, which has no bound to be on.
    """
    found = settled.findings
    has_effects = problem.layout.n_random > 0
    is_on_edge = _near_bounds(problem.layout, found.values).any(1) | has_effects
    has_fit = np.isfinite(settled.ends.value[settled.best]) & ~settled.degenerate[settled.best]
    has_steps_left = settled.ends.budget[settled.best] > 0
    return has_fit & has_steps_left & is_on_edge & found.is_flat.any(1)


@np.errstate(invalid="ignore")
def _near_bounds(layout: Layout, values: Floats) -> Bools:
    """(series, coordinate): which lie near a bound. `at_bound` is known only at a minimum."""
    distance = np.minimum(values - layout.elements.lower, layout.elements.upper - values)
    return (distance < 1e-3 * layout.range)[:, layout.blocks.leads]


def _restarts(problem: Problem, settled: Settled, places: Ints, starts: Floats) -> list[Floats]:
    """New starts, with the flat coordinates moved and those on a bound back at their start."""
    layout, found = problem.layout, settled.findings
    size, ended = layout.size, found.points[places]
    on_bound = _near_bounds(layout, found.values[places])
    is_flat = found.is_flat[places]
    is_between = layout.kinds == Kind.INTERVAL
    restarts = []
    for share in _SHARES_OF_RANGE:
        elsewhere = np.where(is_between & is_flat, share, starts[:, :size])
        elsewhere += is_flat * (layout.kinds == Kind.REAL) * (2 * share - 1)
        x = np.where(on_bound | is_flat, elsewhere, ended[:, :size])
        restarts.append(np.hstack([x, ended[:, size:]]))
    return restarts


def _settled_again(
    problem: Problem, plan: Plan, series: Ints, settled: Settled, places: Ints
) -> Settled:
    """Settle the series at `places` again after their ends have changed, updating `settled`."""
    each = plan.starts.count_each
    tasks = (places[:, None] * each + np.arange(each)).ravel()
    own_ends = select_rows(settled.ends, tasks)
    again = settle(problem, plan, series[places], own_ends)
    for field, update in zip(settled.ends, again.ends, strict=True):
        field[tasks] = update
    for field, update in zip(settled.findings, again.findings, strict=True):
        field[places] = update
    settled.degenerate[tasks], settled.best[places] = again.degenerate, tasks[again.best]
    return settled
