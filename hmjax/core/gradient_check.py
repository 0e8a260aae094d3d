"""Automatic derivatives against finite differences."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Tree
from hmjax.core.layout import Kind, Layout
from hmjax.core.objective import Likelihood, Objective, hashable
from hmjax.core.parameters import Parameters
from hmjax.core.problem import as_arrays
from hmjax.display import Shown


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck(Shown):
    """True if the nll is finite and every derivative agrees. `table` has a row for each."""

    nll: float
    table: pd.DataFrame

    @property
    def wrong(self) -> tuple[str, ...]:
        """The parameters whose derivative is not finite, or differs from the numeric one."""
        return tuple(self.table.index[~self.table["ok"]])

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.nll)) and not self.wrong

    @property
    def message(self) -> str:
        if not np.isfinite(self.nll):
            return f"The likelihood is {self.nll} at the start. Check the data and the starts."
        if self.wrong:
            return (
                f"The gradient is wrong or not finite for {', '.join(self.wrong)}. Look for a "
                "kink, a custom derivative, or a jnp.where whose unused branch is not finite."
            )
        return "The gradient agrees with finite differences."

    def __bool__(self) -> bool:
        return self.ok

    def _parts(self) -> list[object]:
        return [self.message, self.table]


def check_gradient(
    nll: Likelihood, parameters: Parameters, data: Tree = None, *, tolerance: float = 1e-5
) -> GradientCheck:
    """Compare the gradient at the start with central differences, to a relative `tolerance`.

    Derivatives are per unit of each parameter's natural scale. A start on a bound is moved just
    inside, and a probability moves at the expense of the rest of its row.
    """
    layout = Layout(parameters)
    objective = Objective(hashable(nll), layout.blocks)
    lane = jax.tree.map(lambda leaf: leaf[..., None], as_arrays(data))
    x = layout.encode(layout.start[None], 1e-3)[0]

    def evaluate(at: Floats) -> tuple[float, Floats]:
        value, gradient = objective.value_and_gradient(at[:, None], layout.constants, lane)
        return float(value[0]), np.asarray(gradient)[:, 0]

    value, gradient = evaluate(x)
    rows = {}
    for k, element in enumerate(layout.blocks.leads):
        unit = np.eye(1, layout.size, k)[0]
        size = max(1.0, abs(x[k])) if layout.kinds[k] == Kind.REAL else 1.0
        steps = size * 10.0 ** -np.arange(2, 12)
        ahead, behind = (
            np.array([evaluate(x + sign * step * unit)[0] for step in steps]) for sign in (1, -1)
        )
        numeric, doubt = _best_quotient(ahead, behind, steps)
        ok = abs(gradient[k] - numeric) <= tolerance * abs(numeric) + 10 * doubt
        moved = layout.decode(np.stack([x + steps[3] * unit, x - steps[3] * unit]))[:, element]
        slope = (moved[0] - moved[1]) / (2 * steps[3])
        rows[layout.elements.labels[element]] = (gradient[k] / slope, numeric / slope, bool(ok))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["automatic", "numeric", "ok"])
    return GradientCheck(value, table.astype({"ok": bool}))


@np.errstate(all="ignore")
def _best_quotient(ahead: Floats, behind: Floats, steps: Floats) -> tuple[float, float]:
    """The central difference with the least error from truncation and rounding, and that error."""
    quotients = (ahead - behind) / (2 * steps)
    rounding = 1e-15 * (1 + np.abs(ahead)) / steps
    doubt = np.nan_to_num(np.abs(np.diff(quotients)) / 50 + rounding[1:], nan=np.inf, posinf=np.inf)
    best = np.argmin(doubt)
    return (quotients[best + 1], doubt[best]) if np.isfinite(doubt[best]) else (np.nan, np.nan)
