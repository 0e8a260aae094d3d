"""The mode of one fit's random effects: `newton`, on the host and sparing of factors.

A factor costs as much as ten solutions. So where that counts, the last one is used again for as
long as its steps shrink quickly. The mode is always confirmed by a factor of its own.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.core.objective.laplace import newton
from hmjax.core.objective.laplace.assembly import Assembly
from hmjax.core.objective.laplace.newton import ModeStatus
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.factor import SparseFactor, factorise

_CLOSE = 1e-13
"""The Newton decrement to aim for with a factor that is used again."""
_QUICK_SHRINKING = 0.1
_MOST_BORROWED_STEPS = 30


class JointOnHost(Protocol):
    """One series' joint nll f and its derivatives, at plain vectors `x` and `u`."""

    borrows: bool
    """Whether a gradient costs so much less than a Hessian that old factors are worth using."""

    def value_and_gradient(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """f, and its gradient in the effects."""

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """That gradient alone."""

    def products(self, x: Floats, u: Floats) -> Floats:
        """(colour, effect and copy): the Hessian times each colour's seed."""

    def partials(self, x: Floats, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The gradients in x and in u of f plus the weighted products."""

    def through_mode(self, x: Floats, u: Floats, vector: Floats) -> Floats:
        """The gradient in x of the vector's product with the gradient in u."""


class HostMode(NamedTuple):
    """Where the search ended. It is a mode only if the outcome is `FOUND`."""

    outcome: ModeStatus
    u: Floats
    value: Floats
    entries: Floats
    factor: SparseFactor | None
    step: Floats
    """The last Newton step, which was too small to take."""


def find_mode(
    joint: JointOnHost, assembly: Assembly, x: Floats, u: Floats, earlier: SparseFactor | None
) -> HostMode:
    """Minimise the joint nll over the effects from `u`, with the other parameters held at `x`.

    `earlier` is any factor that was made at other parameters.
    """
    before, last_decrement, damping = None, np.inf, 0.0
    for _ in range(newton.MOST_STEPS):
        if earlier is not None and joint.borrows:
            u = _with_borrowed_factor(joint, x, u, earlier)
        entries = assembly.entries(joint.products(x, u))
        value, gradient = joint.value_and_gradient(x, u)
        ended = HostMode(ModeStatus.NOT_FINITE, u, value, entries, None, 0 * u)
        if not np.isfinite(value + gradient @ gradient + entries.sum()):
            return ended
        factor, damping = _damped_factor(assembly.analysis, entries, damping)
        if factor is None:
            return ended._replace(outcome=ModeStatus.LOST)
        step = -factor.solve(gradient)
        decrement = float(-gradient @ step)

        is_stalled = newton.NEAR > decrement > last_decrement / 2
        change = 0.0 if before is None else abs(factor.log_determinant - before.log_determinant)
        if (decrement < newton.ARRIVED or is_stalled) and not damping and change < newton.SETTLED:
            return HostMode(ModeStatus.FOUND, u, value, entries, factor, step)
        if damping and decrement < newton.ARRIVED:
            return ended._replace(outcome=ModeStatus.SADDLE)
        if not (length := _step_length(joint, x, u, step, value, decrement)):
            on_saddle = damping and decrement < newton.NEAR
            return ended._replace(outcome=ModeStatus.SADDLE if on_saddle else ModeStatus.LOST)
        u, before, last_decrement = u + length * step, factor, decrement
        earlier = factor if length == 1 and not damping else None
    return ended._replace(outcome=ModeStatus.UNFINISHED)


def _with_borrowed_factor(joint: JointOnHost, x: Floats, u: Floats, factor: SparseFactor) -> Floats:
    """Steps by another point's Hessian, each corrected by the one before (Anderson's method)."""
    gradient = joint.gradient(x, u)
    step = -factor.solve(gradient)
    move, decrement = step, -gradient @ step
    for _ in range(_MOST_BORROWED_STEPS):
        if not decrement > _CLOSE:
            break
        new_gradient = joint.gradient(x, u + move)
        new_step = -factor.solve(new_gradient)
        if not (new_decrement := -new_gradient @ new_step) < decrement:
            break
        u = u + move
        if new_decrement > _QUICK_SHRINKING * decrement:
            break
        gradient_change, step_change = new_gradient - gradient, new_step - step
        share = (new_step @ gradient_change) / (step_change @ gradient_change)
        move = new_step - share * (move + step_change)
        gradient, step, decrement = new_gradient, new_step, new_decrement
    return u


def _damped_factor(
    analysis: Analysis, entries: Floats, last_damping: float
) -> tuple[SparseFactor | None, float]:
    """The Hessian's factor, and the share of its absolute row sums that was added to get one."""
    if (factor := factorise(analysis, entries)) is not None:
        return factor, 0.0
    row_sums = analysis.matrix(np.abs(entries)).sum(1)
    relieved = max(last_damping / newton.DAMPING_RELIEF, newton.LEAST_DAMPING)
    damping = relieved if last_damping else newton.FIRST_DAMPING
    while True:
        damped = entries.copy()
        damped[analysis.diagonal] += damping * np.where(row_sums == 0, 1.0, row_sums)
        factor = factorise(analysis, damped)
        if factor is not None or damping >= newton.MOST_DAMPING:
            return factor, damping
        damping *= newton.DAMPING_GROWTH


def _step_length(
    joint: JointOnHost, x: Floats, u: Floats, step: Floats, value: Floats, decrement: float
) -> float:
    """A share of the step that goes far enough down, or 0."""
    length = 1.0
    for _ in range(newton.MOST_SHORTENINGS):
        rise = joint.value_and_gradient(x, u + length * step)[0] - value
        is_enough, kept = newton.armijo(rise, length, decrement, value, np)
        if is_enough:
            return length
        length *= float(kept)
    return 0.0
