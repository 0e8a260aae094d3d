"""Automatic first and second derivatives against finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Tree
from hmjax.core.laplace.integration import TROUBLES, conditional, integrated
from hmjax.core.likelihood.data import as_arrays
from hmjax.core.likelihood.forms import Likelihood
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.blocks import Kind
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Layout
from hmjax.core.search.curvature import derivatives_at
from hmjax.display import Shown

_STEPS = 10.0 ** -np.arange(2, 12)
_COLUMNS = {"automatic": float, "numeric": float, "ok": bool, "hessian_ok": bool}
_MOST_NAMED = 5
_CAUSES = "Look for a kink, a custom derivative, or a jnp.where whose unused branch is not finite."


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck(Shown):
    """True if the nll is finite and every derivative agrees. `table` has a row for each."""

    nll: float
    table: pd.DataFrame
    trouble: str = ""
    """What kept the random effects from a mode."""

    @property
    def wrong(self) -> tuple[str, ...]:
        """The parameters whose first derivative is wrong or not finite, or else their second."""
        return self._failing("ok") or self._failing("hessian_ok")

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.nll)) and not self.wrong

    @property
    def message(self) -> str:
        if not np.isfinite(self.nll):
            return self.trouble or (
                f"The likelihood is {self.nll} at the start. Check the data and the starts."
            )
        if self.wrong:
            which = "gradient" if self._failing("ok") else "Hessian"
            return f"The {which} is wrong or not finite for {', '.join(self.wrong)}. {_CAUSES}"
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
    """Compare the gradient and Hessian at the start with differences, to a relative `tolerance`.

    Derivatives are per unit of each parameter's natural scale. A start on a bound is moved just
    inside, and a probability moves at the expense of the rest of its row.

    Random effects are checked in the joint nll, each name along one direction. If that passes, the
    other parameters are checked in the Laplace approximation.
    """
    layout = Layout(parameters)
    problem = Problem.of(nll, layout, jax.tree.map(lambda a: a[None], as_arrays(data)), 1, True)
    start = layout.encode(layout.start[None], 1e-3)
    joint = _of_joint(problem, start[0], tolerance)
    if not (layout.n_random and joint):
        return joint

    def attempt(marginal: Problem) -> tuple[GradientCheck, Floats]:
        first = conditional(marginal, start, np.zeros(1, int))
        if not np.isfinite(first.value[0]):
            return GradientCheck(np.nan, joint.table, TROUBLES[first.outcome[0]]), first.x
        hessian = derivatives_at(marginal, first.x, np.zeros(1, int)).hessian[0]

        def evaluate(points: Floats) -> tuple[Floats, Floats]:
            return conditional(marginal, points, np.zeros(len(points), int))[:2]

        rows = {}
        for k, (label, unit, slope) in enumerate(_searched(layout, first.x[0])):
            exact = first.gradient[0, k] * unit[k], hessian[k] * unit[k]
            rows[label] = _row(evaluate, first.x[0], unit, slope, *exact, tolerance, 1e-13)
        table = pd.concat([_table(rows), joint.table[layout.size :]])
        return GradientCheck(float(first.value[0]), table), first.x

    return integrated(problem, lambda: start, attempt)


def _of_joint(problem: Problem, x: Floats, tolerance: float) -> GradientCheck:
    layout, lane = problem.layout, jax.tree.map(lambda leaf: leaf[0][..., None], problem.data)

    @jax.jit
    def along(at: Floats, unit: Floats, data: Tree) -> Tree:
        def slopes(point: Any) -> Tree:
            return problem.objective.evaluate(point[:, None], None, at[:1], layout.constants, data)

        return jax.jvp(lambda point: [a[..., 0] for a in slopes(point)[:2]], (at,), (unit,))

    def evaluate(points: Floats) -> tuple[Floats, Floats]:
        values, gradients = zip(*(along(point, point, lane)[0] for point in points), strict=True)
        return np.array(values), np.array(gradients)

    (value,), (gradient,) = evaluate(x[None])
    rows = {}
    for label, unit, slope in [*_searched(layout, x), *_random(layout, x, gradient)]:
        exact = gradient[unit != 0] @ unit[unit != 0], np.asarray(along(x, unit, lane)[1][1])
        rows[label] = _row(evaluate, x, unit, slope, *exact, tolerance, 1e-15)
    return GradientCheck(float(value), _table(rows))


def _searched(layout: Layout, x: Floats) -> list[tuple[str, Floats, float]]:
    """Each searched coordinate's label, a step of its own size, and that step on its own scale."""
    directions = []
    for k, element in enumerate(layout.blocks.leads):
        unit = np.eye(1, len(x), k)[0] * (
            max(1.0, abs(x[k])) if layout.kinds[k] == Kind.REAL else 1
        )
        moved = layout.decode(np.stack([x + 1e-5 * unit, x - 1e-5 * unit]))[:, element]
        directions.append((layout.elements.labels[element], unit, (moved[0] - moved[1]) / 2e-5))
    return directions


def _random(layout: Layout, x: Floats, gradient: Floats) -> list[tuple[str, Floats, float]]:
    """For each name one direction, or else the effects whose slope is not finite."""
    directions, weights = [], np.random.default_rng(0).uniform(0.5, 1.5, len(x))
    effect = np.arange(len(x)) - layout.size
    for name, span in layout.blocks.random_spans.items():
        own = (effect >= span.start) & (effect < span.stop)
        broken = effect[own & ~np.isfinite(gradient)][:_MOST_NAMED]
        for k in broken:
            label = layout.elements.labels[np.argmax(layout.effect == k)]
            directions.append((label, (effect == k) * 1.0, 1.0))
        if not len(broken):
            directions.append((name, own * weights, 1.0))
    return directions


def _row(
    evaluate: Callable[[Floats], tuple[Floats, Floats]],
    x: Floats,
    unit: Floats,
    slope: float,
    first: float,
    second: Floats,
    tolerance: float,
    rounding: float,
) -> tuple[float, float, bool, bool]:
    """`first` and `second` are the automatic changes in the nll and its gradient along `unit`."""
    ahead, behind = (
        np.column_stack(evaluate(x + sign * _STEPS[:, None] * unit)) for sign in (1, -1)
    )
    numeric, doubt = _best_quotients(ahead, behind, rounding)
    agrees = np.abs(np.append(first, second) - numeric) <= tolerance * np.abs(numeric) + 10 * doubt
    # Only its own part of the column, since one bad parameter can spoil a place in every column.
    own = unit[: len(second)] != 0
    mixed = np.isfinite(second) & ~agrees[1:]
    sound = agrees[1:][own].all() and not mixed.any()
    return first / slope, numeric[0] / slope, bool(agrees[0]), bool(sound)


@np.errstate(all="ignore")
def _best_quotients(ahead: Floats, behind: Floats, rounding: float) -> tuple[Floats, Floats]:
    """Each column's central difference with the least truncation and rounding, and that error."""
    quotients = (ahead - behind) / (2 * _STEPS[:, None])
    noise = rounding * (1 + np.abs(ahead) + np.abs(ahead[:, :1])) / _STEPS[:, None]
    change = np.abs(np.diff(quotients, axis=0))
    doubt = np.nan_to_num(change / 50 + noise[1:], nan=np.inf, posinf=np.inf)
    # Two long steps can agree by chance, so the next shorter one must bear them out.
    dissent = np.pad(np.fmax(change[1:] - 10 * noise[2:], 0), ((0, 1), (0, 0)))
    best, columns = (doubt + dissent).argmin(0), np.arange(ahead.shape[1])
    usable = np.where(np.isfinite(doubt[best, columns]), 1.0, np.nan)
    return quotients[best + 1, columns] * usable, doubt[best, columns] * usable


def _table(rows: dict[str, tuple[float, float, bool, bool]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(_COLUMNS)).astype(_COLUMNS)
