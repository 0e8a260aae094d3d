"""The first stage of a search: go downhill from every start."""

from collections.abc import Callable

import numpy as np

from hmjax.core.arrays import Ints
from hmjax.core.likelihood.problem import Problem
from hmjax.core.search.bfgs import Ends, Start
from hmjax.core.search.plan import Plan
from hmjax.core.search.starts import START_MARGIN

_LEAST_CURVATURE = 9.0
"""A guess of less is taken as this, which keeps the first step within a fold."""


def descend(
    problem: Problem, plan: Plan, series: Ints, finished: Callable[[int], None] = lambda count: None
) -> Ends:
    """Run every start of `series`, and check nothing. Rows go by series, then by start.

    `finished` hears how many searches have just ended.
    """
    layout = problem.layout
    count = len(series) * plan.starts.count_each
    table = plan.starts.make(problem.rows(series), len(series))
    x = layout.encode(table.values.reshape(count, -1), START_MARGIN)

    unknown = np.zeros((count, layout.size))
    variance = unknown
    if table.information is not None:
        curvature = layout.curvature(x, table.information.reshape(count, -1))
        variance = 1 / np.fmax(curvature, _LEAST_CURVATURE)

    starts = Start(x, variance, direction=unknown, budget=np.full(count, plan.max_steps))
    return plan.minimise(problem, starts, np.repeat(series, plan.starts.count_each), finished)
