"""The search of a model with random effects: the ordinary one, on the marginal problem."""

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.core.objective.laplace.integration import conditional, on_marginal
from hmjax.core.objective.laplace.newton import MOST_STEPS, ModeStatus
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.optima import Solution
from hmjax.core.optimise.optimiser import Ends
from hmjax.core.optimise.search import Plan, descend, find_optima
from hmjax.core.optimise.status import Status

_LOST = (
    f"The random effects reach no mode within {MOST_STEPS} Newton steps. Check that each has "
    "a density of the right sign and that the likelihood is smooth in them, or try other "
    "starts."
)
_BREAKS_DOWN = (
    "The search stopped short of a maximum, with steps to spare. The Laplace approximation may "
    "have none: it falls without limit where the effects' mode is about to split in two. Bound the "
    "parameter that runs away, try other starts, or use hmjax.sample, which needs no approximation."
)
MESSAGES = {
    ModeStatus.FOUND: "",
    ModeStatus.NOT_FINITE: "",
    ModeStatus.SADDLE: (
        "The search for the random effects ends on a saddle or a flat ridge, where the Laplace "
        "approximation does not exist. Check that each has a density of the right sign, or start "
        "them elsewhere."
    ),
    ModeStatus.LOST: _LOST,
    ModeStatus.UNFINISHED: _LOST,
}
"""What to tell the user of each outcome, where the status's own remedy would not serve."""


def find_marginal_optima(joint: Problem, plan: Plan) -> tuple[Problem, Solution]:
    """`find_optima` with the random effects integrated out. Also gives the marginal problem."""

    def search(marginal: Problem) -> tuple[Problem, Solution]:
        solution = find_optima(marginal, plan)
        _explain_failures(marginal, solution)
        stopped = (solution.status == Status.NOT_CONVERGED) & (solution.steps < plan.max_steps)
        solution.message[stopped] = _BREAKS_DOWN  # more steps would not help
        return marginal, solution

    return on_marginal(
        joint, _first_starts(joint, plan), search, lambda found: found[1].found.points
    )


def descend_marginal(joint: Problem, plan: Plan) -> Ends:
    """`descend` with any random effects integrated out, from one start for each series."""

    def search(marginal: Problem) -> Ends:
        return descend(marginal, plan)[1]

    return on_marginal(joint, _first_starts(joint, plan), search, lambda ends: ends.x)


def _first_starts(joint: Problem, plan: Plan) -> Floats:
    """Each series' first start, as (series, coordinate and then effect)."""
    return plan.starts.make(joint.data, joint.count).x[:, 0]


def _explain_failures(marginal: Problem, solution: Solution) -> None:
    """Write into `solution` why a failed series' effects reached no mode, and where they were."""
    failed = np.flatnonzero(np.isnan(solution.nll))
    if len(failed):
        found = conditional(marginal, solution.found.points[failed], failed)
        solution.found.points[failed] = found.x
        solution.message[failed] = [MESSAGES[outcome] for outcome in found.outcome]
