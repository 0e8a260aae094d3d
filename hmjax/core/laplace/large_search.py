"""BFGS for a large fit: the steps of `search.bfgs`, with each evaluation made from the host."""

from collections.abc import Callable

import numpy as np

from hmjax.core.arrays import Floats, Ints, Numbers
from hmjax.core.compute.batches import select_rows
from hmjax.core.laplace.large import Evaluator, Large
from hmjax.core.laplace.marginal import Conditional
from hmjax.core.likelihood.objective import Evaluation
from hmjax.core.likelihood.problem import Problem
from hmjax.core.search import bfgs
from hmjax.core.search.on_host import Stepper, trial_point

_NUDGE = 1e-5
_LEAST_CURVATURE = 10.0
"""A floor on a coordinate's first curvature, since one with less may have much more nearby."""
_MOST_FOR_FIRST_SCALES = 40
"""The most parameters for `_with_first_scales`. With more, BFGS learns the scales sooner itself."""


def minimise(
    problem: Problem, starts: bfgs.Start, series: Ints, finished: Callable[[int], None]
) -> bfgs.Ends:
    """Run BFGS from each of the `starts` in turn. It stands in for `pool.minimise`."""
    assert isinstance(problem.objective, Large)
    ends, layout = [], problem.layout
    for task, row in enumerate(series):
        evaluator = Evaluator(problem.objective, layout.constants, problem.rows(row))
        ends.append(_search(evaluator, select_rows(starts, task), layout.kinds))
        finished(1)
    return bfgs.Ends(*map(np.array, zip(*ends, strict=True)))


def _search(evaluator: Evaluator, start: bfgs.Start, kinds: Ints) -> bfgs.Ends:
    """One BFGS search.

    Its state holds one stand-in for the effects, so that one program serves any number of them.
    """
    stepper, size = Stepper(kinds), len(kinds)
    mode = start.x[size:]
    now = stepper.begin(start._replace(x=start.x[: size + 1]))
    while not now.done[0]:
        found = evaluator.conditional(np.concatenate([trial_point(now), mode]))
        if now.length[0] == 0 and now.unscaled[0] and size <= _MOST_FOR_FIRST_SCALES:
            now = _with_first_scales(now, evaluator, found)
        worst_value = found.value + found.noise
        trial = Evaluation(worst_value, found.gradient, np.zeros(1), found.noise, False)
        now = stepper.step(now, trial)
        if now.value[0] == worst_value:
            mode = found.x[size:]
    return bfgs.Ends(np.concatenate([now.x[:, 0], mode]), now.value[0], now.budget[0])


@np.errstate(all="ignore")
def _with_first_scales(now: bfgs.State, evaluator: Evaluator, start: Conditional) -> bfgs.State:
    """The state, with its inverse Hessian set from each coordinate's curvature at the start.

    The curvatures are found by differences. This halves the evaluations.
    """
    if not np.isfinite(start.value):
        return now
    nudges = _NUDGE * np.eye(len(now.x), len(start.x))
    nudged: Floats = np.array([evaluator.conditional(start.x + one).gradient for one in nudges])
    curvature = np.abs(np.diag(nudged) - start.gradient) / _NUDGE
    least = _LEAST_CURVATURE / np.diag(now.inverse_hessian[..., 0])
    inverse: Numbers = np.diag(1 / np.fmax(curvature, least))[..., None]
    return now._replace(inverse_hessian=inverse)
