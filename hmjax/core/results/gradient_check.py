"""Automatic first and second derivatives against finite differences."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hmjax.core.arrays import Floats, Tree
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import as_one_row, to_lanes
from hmjax.core.objective.data import as_arrays
from hmjax.core.objective.laplace.integration import conditional, on_marginal
from hmjax.core.objective.likelihood import Likelihood, lanewise
from hmjax.core.objective.plain import Evaluate
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.failures import not_finite_at, wrong_sign
from hmjax.core.optimise.marginal_search import MESSAGES
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import START_MARGIN, Layout
from hmjax.core.parameters.transforms import Kind
from hmjax.display import Shown

_STEPS = 10.0 ** -np.arange(2, 12)
_COLUMNS = {"automatic": float, "numeric": float, "ok": bool, "hessian_ok": bool}
_MOST_NAMED = 5
_CAUSES = "Look for a kink, a custom derivative, or a jnp.where whose unused branch is not finite."


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck(Shown):
    """What `check_gradient` found. It is true if the nll is finite and every derivative agrees.

    Attributes:
        nll: The negative log-likelihood at the start.
        table: A row for each estimated value, and one for each array of random effects. `automatic`
            and `numeric` are the nll's slope by automatic differentiation and by finite
            differences. `ok` says whether they agree, and `hessian_ok` whether the second
            derivatives do.
        trouble: What is not finite, or what kept the random effects from a mode, in words. Usually
            it is empty.
    """

    nll: float
    table: pd.DataFrame
    trouble: str = ""

    @property
    def wrong(self) -> tuple[str, ...]:
        """The labels whose first derivative is wrong or not finite, or if none is, their second."""
        return self._failing("ok") or self._failing("hessian_ok")

    @property
    def ok(self) -> bool:
        """Whether the nll is finite and no parameter is `wrong`."""
        return bool(np.isfinite(self.nll)) and not self.wrong

    @property
    def message(self) -> str:
        """The outcome in words, with the likely causes of any fault."""
        if not np.isfinite(self.nll):
            return self.trouble or (
                f"The likelihood is {self.nll} at the start. Check the data and the starts."
            )
        if self.wrong:
            which = "gradient" if self._failing("ok") else "Hessian"
            cause = self.trouble or _CAUSES
            return f"The {which} is wrong or not finite for {', '.join(self.wrong)}. {cause}"
        return "The gradient and the Hessian agree with finite differences."

    def _failing(self, column: str) -> tuple[str, ...]:
        return tuple(self.table.index[~self.table[column]])

    def __bool__(self) -> bool:
        return self.ok

    def _parts(self) -> list[object]:
        return [self.message, self.table]


def check_gradient(
    nll: Likelihood, parameters: Parameters, data: Tree = None, *, tolerance: float = 1e-5
) -> GradientCheck:
    """Compare the automatic gradient and Hessian at the start with finite differences.

    Use it on a new likelihood, or after a fit that ended `failed` or `not-converged`. It names each
    parameter whose derivative is wrong or not finite, and the line that made any NaN. The usual
    causes are a kink, a custom derivative, and a `jnp.where` whose unused branch is not finite.

    Derivatives are per unit of each parameter's natural scale. A start on a bound is moved just
    inside, and a probability moves at the expense of the rest of its row. Random effects are
    checked in the joint nll, each array along one direction. If that passes, the other parameters
    are checked in the Laplace approximation.

    Args:
        nll: The negative log-likelihood `nll(p, data)`, as for `fit`.
        parameters: The parameters, as for `fit`. The check is made at their starts.
        data: What `nll` gets as its second argument.
        tolerance: The largest relative difference that counts as agreement, beyond the error of the
            finite differences themselves.

    Returns:
        A `GradientCheck`, which is true if all agree, so that it can be asserted.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> check = hmjax.check_gradient(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        >>> check.message
        'The gradient and the Hessian agree with finite differences.'
        >>> print(check.table.round(1))
            automatic  numeric    ok  hessian_ok
        mu     -162.9   -162.9  True        True
        sd     -646.8   -646.8  True        True
    """
    layout, rows = Layout(parameters), as_one_row(as_arrays(data))
    options = Options(lanes=None if isinstance(nll, lanewise) else 1, host_factor=True)
    problem = Problem.written(nll, None, layout, rows, 1, options)
    start = layout.encode(layout.start[None], START_MARGIN)
    of_joint = _check_joint(problem, start[0], tolerance)
    if not of_joint.ok:
        return replace(of_joint, trouble=not_finite_at(problem, 0, start[0], "at the start"))
    if not layout.n_random:
        return of_joint

    def check(marginal: Problem) -> tuple[GradientCheck, Floats]:
        return _check_marginal(marginal, start, of_joint, tolerance)

    of_marginal, _ = on_marginal(problem, start, check, ends_of=lambda checked: checked[1])
    return of_marginal


class _Direction(NamedTuple):
    """A line along which the derivatives are checked."""

    label: str
    step: Floats
    """(coordinate and effect,): a move of a natural size."""
    natural_length: float
    """How far that moves the labelled value on its own scale."""


class _Row(NamedTuple):
    automatic: float
    numeric: float
    ok: bool
    hessian_ok: bool


def _check_joint(problem: Problem, x: Floats, tolerance: float) -> GradientCheck:
    """Check the nll as written, in the parameters and the random effects, at the point `x`."""
    layout = problem.layout
    one_lane = to_lanes(problem.data)

    @jit
    def along(at: Array, step: Array, data: Tree) -> Tree:
        """The nll and its gradient, and their changes along `step`."""
        evaluate = Evaluate(problem.joint, jnp.asarray(layout.constants), data)
        found = jax.jvp(
            lambda x: evaluate(x, None, jnp.ones(1, bool))[:2], (at[:, None],), (step[:, None],)
        )
        return jax.tree.map(lambda leaf: leaf[..., 0], found)

    def evaluate(points: Floats) -> tuple[Floats, Floats]:
        at_each = [along(point, point, one_lane)[0] for point in points]
        values, gradients = zip(*at_each, strict=True)
        return np.array(values), np.array(gradients)

    (value,), (gradient,) = evaluate(x[None])
    comparison = _Comparison(evaluate, x, tolerance, rounding=1e-15)
    rows = {}
    for direction in [*_of_searched(layout, x), *_of_effects(layout, gradient)]:
        moved = direction.step != 0
        slope = gradient[moved] @ direction.step[moved]
        _, (_, gradient_change) = along(x, direction.step, one_lane)
        rows[direction.label] = comparison.row(direction, slope, np.asarray(gradient_change))
    return GradientCheck(float(value), _table(rows))


def _check_marginal(
    marginal: Problem, start: Floats, of_joint: GradientCheck, tolerance: float
) -> tuple[GradientCheck, Floats]:
    """Check the Laplace approximation. Also gives the point, with the effects at their mode."""
    layout, only_series = marginal.layout, np.zeros(1, int)
    at_mode = conditional(marginal, start, only_series)
    if not np.isfinite(at_mode.value[0]):
        trouble = wrong_sign(marginal, 0, start[0], is_likely=True) or MESSAGES[at_mode.outcome[0]]
        return GradientCheck(np.nan, of_joint.table, trouble), at_mode.x
    gradient = at_mode.gradient[0]
    hessian = marginal.derivatives(at_mode.x, only_series).hessian[0]

    def evaluate(points: Floats) -> tuple[Floats, Floats]:
        found = conditional(marginal, points, np.zeros(len(points), int))
        return found.value, found.gradient

    comparison = _Comparison(evaluate, at_mode.x[0], tolerance, rounding=1e-13)
    rows = {}
    for k, direction in enumerate(_of_searched(layout, at_mode.x[0])):
        length = direction.step[k]
        rows[direction.label] = comparison.row(direction, gradient[k] * length, hessian[k] * length)
    table = pd.concat([_table(rows), of_joint.table[layout.size :]])
    return GradientCheck(float(at_mode.value[0]), table), at_mode.x


def _of_searched(layout: Layout, x: Floats) -> list[_Direction]:
    """A direction for each coordinate that the optimiser moves."""
    directions = []
    for k, element in enumerate(layout.blocks.leads):
        step = np.zeros(len(x))
        step[k] = max(1.0, abs(x[k])) if layout.kinds[k] == Kind.REAL else 1.0
        ahead, behind = layout.decode(np.stack([x + 1e-5 * step, x - 1e-5 * step]))[:, element]
        directions.append(
            _Direction(layout.elements.labels[element], step, (ahead - behind) / 2e-5)
        )
    return directions


def _of_effects(layout: Layout, gradient: Floats) -> list[_Direction]:
    """For each name of random effects one direction, or else those whose slope is not finite."""
    directions = []
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(gradient))
    effect = np.arange(len(gradient)) - layout.size
    for name, span in layout.blocks.random_spans.items():
        of_name = (effect >= span.start) & (effect < span.stop)
        broken = effect[of_name & ~np.isfinite(gradient)][:_MOST_NAMED]
        for k in broken:
            label = layout.elements.labels[np.argmax(layout.effect == k)]
            directions.append(_Direction(label, (effect == k) * 1.0, 1.0))
        if not len(broken):
            directions.append(_Direction(name, of_name * weights, 1.0))
    return directions


@dataclass(frozen=True)
class _Comparison:
    """Central differences about `x`, to set beside the automatic derivatives."""

    evaluate: Callable[[Floats], tuple[Floats, Floats]]
    """From rows of points to their nll and gradient."""
    x: Floats
    tolerance: float
    rounding: float
    """The relative error of an evaluation."""

    def row(self, direction: _Direction, slope: float, gradient_change: Floats) -> _Row:
        """`slope` and `gradient_change` are the automatic changes along the direction's step."""
        moves = _STEPS[:, None] * direction.step
        ahead = np.column_stack(self.evaluate(self.x + moves))
        behind = np.column_stack(self.evaluate(self.x - moves))
        numeric, error = _best_quotients(ahead, behind, self.rounding)
        miss = np.abs(np.append(slope, gradient_change) - numeric)
        agrees = miss <= self.tolerance * np.abs(numeric) + 10 * error
        slope_agrees, change_agrees = agrees[0], agrees[1:]

        # Elsewhere a NaN is excused, since one bad parameter can spoil a place in every column.
        is_own = direction.step[: len(gradient_change)] != 0
        must_agree = is_own | np.isfinite(gradient_change)
        return _Row(
            automatic=slope / direction.natural_length,
            numeric=numeric[0] / direction.natural_length,
            ok=bool(slope_agrees),
            hessian_ok=bool(change_agrees[must_agree].all()),
        )


@np.errstate(all="ignore")
def _best_quotients(ahead: Floats, behind: Floats, rounding: float) -> tuple[Floats, Floats]:
    """Each column's central difference with the least truncation and rounding, and that error.

    `ahead` and `behind` have a row for each of `_STEPS`.
    """
    quotients = (ahead - behind) / (2 * _STEPS[:, None])
    noise = rounding * (1 + np.abs(ahead) + np.abs(ahead[:, :1])) / _STEPS[:, None]
    change = np.abs(np.diff(quotients, axis=0))
    error = np.nan_to_num(change / 50 + noise[1:], nan=np.inf, posinf=np.inf)
    # Two long steps can agree by chance, so the next shorter one must bear them out.
    dissent = np.pad(np.fmax(change[1:] - 10 * noise[2:], 0), ((0, 1), (0, 0)))
    best, columns = (error + dissent).argmin(0), np.arange(ahead.shape[1])
    usable = np.where(np.isfinite(error[best, columns]), 1.0, np.nan)
    return quotients[best + 1, columns] * usable, error[best, columns] * usable


def _table(rows: dict[str, _Row]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(_COLUMNS)).astype(_COLUMNS)
