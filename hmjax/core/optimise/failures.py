"""Why the search of a user's likelihood reached no maximum, in words that name the user's line."""

from contextlib import suppress

import numpy as np

from hmjax.core.arrays import Floats, Numbers
from hmjax.core.backend.parallel import is_debugging
from hmjax.core.objective.indexing import PARAMETER, Checker, is_hmjaxs_own
from hmjax.core.objective.likelihood import checker_of
from hmjax.core.objective.non_finite import why_not_finite
from hmjax.core.objective.problem import Problem
from hmjax.core.objective.signs import densities_in
from hmjax.core.optimise.optima import Solution
from hmjax.core.optimise.search import Plan
from hmjax.core.optimise.status import Status

_MOST_EXPLAINED = 5
"""Of each status in a batch, since each is run an operation at a time."""
_FEW = 0.1
"""A share of a batch that may not converge without a slip in the likelihood."""
_RAN_AWAY = -1e30
"""No nll is so low. Even a variance that collapses gains only some hundreds for each value."""
_STEEP_FALL = 10.0
"""In the last millionth of a range. A smooth nll falls by next to nothing there."""
_STRIDES = np.array([0, 1e-7, 1e-4, 1e-2])
"""From the end of a search to the points beyond it that are tried, relative to its size."""
_NO_FLOOR = (
    "The nll falls without limit, so its sign may be wrong. Return the negative log-likelihood."
)


def explain(problem: Problem, plan: Plan, solution: Solution) -> None:
    """Write into `solution` what can be found out about the series that reached no maximum."""
    if is_debugging() or is_hmjaxs_own(problem.likelihood.nll):
        return
    solution.message[(solution.status == Status.NOT_CONVERGED) & (solution.nll < _RAN_AWAY)] = (
        _NO_FLOOR
    )
    for series in np.flatnonzero(solution.status == Status.FAILED)[:_MOST_EXPLAINED]:
        start = plan.starts.make(problem.rows(np.array([series])), 1).x[0, 0]
        end = solution.found.points[series]
        has_moved = problem.layout.n_random and np.isfinite(end).all() and (end != start).any()
        solution.message[series] = (
            not_finite_at(problem, series, start, "at the start")
            or wrong_sign(problem, series, start, is_likely=True)
            or (
                has_moved and not_finite_at(problem, series, end, "on the way to the effects' mode")
            )
            or solution.message[series]
        )
    stopped = np.flatnonzero(solution.status == Status.NOT_CONVERGED)
    for series in stopped[:_MOST_EXPLAINED] if len(stopped) > _FEW * problem.count else ():
        end, ran_away = solution.found.points[series], solution.nll[series] < _RAN_AWAY
        is_stuck = solution.steps[series] < plan.max_steps and not ran_away
        solution.message[series] = (
            wrong_sign(problem, series, end, is_likely=ran_away)
            or _against_a_bound(problem, series, end, solution.nll[series])
            or (is_stuck and _beyond(problem, series, end))
            or solution.message[series]
        )


def not_finite_at(problem: Problem, series: int, point: Floats, where: str) -> str:
    """What makes the joint nll or its derivatives not finite at a point, or "" if nothing does."""
    if is_debugging():
        return ""
    checker, leaves = _traced_at(problem, series, point)
    ranges, elements = problem.layout.ranges, problem.layout.elements
    moves = elements.split(ranges.moves | ranges.is_random)
    with suppress(NotImplementedError, TypeError):  # a derivative that the fit itself never needs
        in_order = [moves[name] for name in sorted(moves)]
        labels = {PARAMETER + name: one for name, one in (elements.axes or {}).items()}
        return why_not_finite(checker.program, checker.names, leaves, in_order, labels, where)
    return ""


def wrong_sign(problem: Problem, series: int, point: Floats, is_likely: bool) -> str:
    """The lines at which a log density is added to the nll, or "" if there are none.

    A conditional likelihood rightly adds one. So unless a wrong sign `is_likely` already, a density
    counts only if it has a parameter that none of those that are subtracted has.
    """
    if is_debugging():
        return ""
    checker, leaves = _traced_at(problem, series, point)
    terms = densities_in(checker.program, checker.names, leaves)
    opposed = frozenset().union(*(one.sources for one in terms if one.sign < 0 and not is_likely))
    added = dict.fromkeys(
        str(one.line)
        for one in terms
        if one.sign > 0 and any(name.startswith(PARAMETER) for name in one.sources - opposed)
    )
    if not added:
        return ""
    return (
        f"A sign may be wrong: the nll adds {' and '.join([*added][:3])}. A log density must be "
        "subtracted, and that holds for AR1 and the like too, where TMB gives the negative."
    )


def _against_a_bound(problem: Problem, series: int, end: Floats, nll: float) -> str:
    """For an nll that is written out by hand, and falls as a logarithm does toward a bound.

    A wrong sign cannot be told there from a variance that collapses.
    """
    layout, ranges = problem.layout, problem.layout.ranges
    values = layout.decode(end[None])
    room = np.minimum(values - ranges.lower, ranges.upper - values)[0]
    pressed = layout.elements.named(ranges.moves & (room < 1e-12 * ranges.typical))
    checker, leaves = _traced_at(problem, series, end)
    if not pressed or layout.n_random or densities_in(checker.program, checker.names, leaves):
        return ""
    inside = problem.derivatives(layout.encode(values, 1e-6), np.array([series])).value[0]
    if not _RAN_AWAY < nll < inside - _STEEP_FALL:
        return ""
    return (
        f"The nll falls without limit as {pressed[0]} nears its bound. Either a variance has "
        "collapsed, or the sign may be wrong: return the negative log-likelihood."
    )


def _beyond(problem: Problem, series: int, end: Floats) -> str:
    """What is not finite at the end of a search that is stuck, or a short way downhill from it."""
    size, own = problem.layout.size, np.full(len(_STRIDES), series)
    slope = problem.derivatives(end[None], own[:1]).gradient[0]
    points = np.tile(end, (len(own), 1))
    downhill = -np.sign(np.nan_to_num(slope)) * np.maximum(1, np.abs(end[:size]))
    points[:, :size] += _STRIDES[:, None] * downhill
    found = problem.derivatives(points, own)
    is_bad = ~np.isfinite(np.column_stack([found.value, found.gradient])).all(1)
    is_bad[0] |= not np.isfinite(found.hessian[0]).all()
    if not is_bad.any():
        return ""
    return not_finite_at(problem, series, points[is_bad.argmax()], "where the search got stuck")


def _traced_at(problem: Problem, series: int, point: Floats) -> tuple[Checker, list[Numbers]]:
    """The traced likelihood, and its inputs for one series at a point."""
    layout, rows = problem.layout, problem.rows(np.array([series]))
    checker, leaves = checker_of(problem.likelihood, layout, layout.decode(point[None]), rows, 1)
    return checker, [leaf[0] for leaf in leaves]
