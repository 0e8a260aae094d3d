"""The first stage of a search: go downhill from every start."""

from collections.abc import Callable

import numpy as np

from hmjax.core.arrays import Ints
from hmjax.core.likelihood.problem import Problem
from hmjax.core.search.bfgs import Ends, Start
from hmjax.core.search.plan import Plan


def descend(
    problem: Problem, plan: Plan, series: Ints, finished: Callable[[int], None] = lambda count: None
) -> tuple[Start, Ends]:
    """Run every start of `series`, and check nothing. Rows go by series, then by start.

    `finished` hears how many searches have just ended.
    """
    count = len(series) * plan.starts.count_each
    points = plan.starts.make(problem.rows(series), len(series))
    x, variance = (field.reshape(count, field.shape[-1]) for field in points)
    starts = Start(x, variance, direction=0 * variance, budget=np.full(count, plan.max_steps))
    tasks = np.repeat(series, plan.starts.count_each)
    return starts, plan.minimise(problem, starts._replace(x=x.copy()), tasks, finished)
