"""The search of a model with random effects: the ordinary one, on the marginal problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hmjax.core.arrays import Floats, Ints
from hmjax.core.laplace.integration import conditional, on_marginal
from hmjax.core.laplace.newton import MOST_STEPS, Outcome
from hmjax.core.likelihood.problem import Problem
from hmjax.core.search.bfgs import Ends, Start
from hmjax.core.search.descent import descend
from hmjax.core.search.optima import find_optima
from hmjax.core.search.plan import Plan
from hmjax.core.search.solution import Solution

_LOST = (
    f"The random effects reach no mode within {MOST_STEPS} Newton steps. Check that each has "
    "a density and that the likelihood is smooth in them, or try other starts."
)
TROUBLES = {
    Outcome.FOUND: "",
    Outcome.NOT_FINITE: "",
    Outcome.SADDLE: (
        "The search for the random effects ends on a saddle or a flat ridge, where the Laplace "
        "approximation does not exist. Check that each has a density, or start them elsewhere."
    ),
    Outcome.LOST: _LOST,
    Outcome.UNFINISHED: _LOST,
}
"""What to tell the user of each outcome, where the status's own remedy would not serve."""


def find_marginal_optima(joint: Problem, plan: Plan) -> tuple[Problem, Solution]:
    """`find_optima` with the random effects integrated out. Also gives the marginal problem."""
    plan = _with_mode_search(joint, plan)

    def search(marginal: Problem) -> tuple[Problem, Solution]:
        solution = find_optima(marginal, plan)
        _explain_failures(marginal, solution)
        return marginal, solution

    return on_marginal(joint, _first_starts(joint, plan), search, lambda found: found[1].points)


def descend_marginal(joint: Problem, plan: Plan) -> Ends:
    """`descend` with the random effects integrated out, from one start for each series."""
    plan = _with_mode_search(joint, plan)

    def search(marginal: Problem) -> Ends:
        return descend(marginal, plan, np.arange(joint.count))

    return on_marginal(joint, _first_starts(joint, plan), search, lambda ends: ends.x)


def _first_starts(joint: Problem, plan: Plan) -> Floats:
    """(series, coordinate and effect)."""
    return plan.starts.make(joint.data, joint.count).x[:, 0]


def _with_mode_search(joint: Problem, plan: Plan) -> Plan:
    """A model with no other parameter to search still needs its effects' mode."""
    return plan if joint.layout.size else replace(plan, minimise=_mode_alone)


def _mode_alone(
    marginal: Problem, starts: Start, series: Ints, finished: Callable[[int], None]
) -> Ends:
    found = conditional(marginal, starts.x, series)
    return Ends(found.x, found.value, starts.budget)


def _explain_failures(marginal: Problem, solution: Solution) -> None:
    """Write into `solution` why a failed series' effects reached no mode, and where they were."""
    failed = np.flatnonzero(np.isnan(solution.nll))
    if len(failed):
        found = conditional(marginal, solution.points[failed], failed)
        solution.points[failed] = found.x
        solution.trouble[failed] = [TROUBLES[outcome] for outcome in found.outcome]
