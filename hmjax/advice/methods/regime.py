"""The method `regime`: points for each regime and for the long run, and how sure they are."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import Outcome, Points, Scope, reference_points
from hmjax.advice.methods.switching import Switching
from hmjax.advice.population.projection import Future
from hmjax.advice.settings import Settings

MAIN = ("msy", "fmsy", "bmsy")
NO_REGIMES = pd.DataFrame(columns=["regime", "growth_regime", "status", *MAIN])

_REPLICATES_A_DRAW = 50
_WITHOUT_MSY = {
    Outcome.CANNOT_REPLACE: (0.0, 0.0, 0.0),
    Outcome.NO_DENSITY_DEPENDENCE: (np.inf, np.nan, np.inf),
    Outcome.AT_EDGE: (np.nan, np.inf, np.nan),
}
"""Where a draw with no MSY ranks among the others. Leaving it out would narrow the limits."""


def regime_points(
    stock: Switching, scope: Scope, how: Settings, progress: Callable[[float], None]
) -> tuple[Points, Future | Outcome, pd.DataFrame]:
    """The long run's points and future, and the table that `Advice.regimes` describes."""
    cases = [*stock.held, None] if len(stock.held) > 1 else [None]

    def points(one: Switching, held: tuple[int, int] | None, brief: bool) -> tuple[Points, Any]:
        runs = min(how.replicates, _REPLICATES_A_DRAW) if brief else how.replicates
        future = one.future(runs, how.horizon, how.seed, held)
        if one.is_unlimited(future):
            return Points(Outcome.NO_DENSITY_DEPENDENCE), Outcome.NO_DENSITY_DEPENDENCE
        return reference_points(future, scope, brief), future

    found = [points(stock, held, False) for held in cases]
    drawn: list[list[Points]] = [[] for _ in cases]
    for number, other in enumerate(stock.draws(how.draws, how.seed) if how.draws else (), 1):
        for held, own in zip(cases, drawn, strict=True):
            own.append(points(other, held, True)[0])
        progress(number / how.draws)
    rows = []
    for held, (best, _), own in zip(cases, found, drawn, strict=True):
        which = {"regime": held and held[0] + 1, "growth_regime": held and held[1] + 1}
        rows.append(which | best.record() | _limits(best, own))
    table = pd.DataFrame(rows).astype({"regime": "Int64", "growth_regime": "Int64"})
    return *found[-1], table if stock.growth else table.drop(columns="growth_regime")


def _limits(best: Points, drawn: list[Points]) -> dict[str, float]:
    """The 95% limits of MSY, FMSY and BMSY, from the points of each draw of the parameters."""
    values = [_WITHOUT_MSY.get(one.status) or [getattr(one, n) for n in MAIN] for one in drawn]
    limits: dict[str, float] = {}
    for name, column in zip(MAIN, np.reshape(values, (-1, len(MAIN))).T, strict=True):
        known = column[~np.isnan(column)]
        pair = np.full(2, np.nan)
        if best.status == Outcome.OK and len(known) >= 10:
            pair = np.quantile(known, [0.025, 0.975], method="inverted_cdf")
            # Draws are read off a coarser grid, which shows where they all but agree.
            pair = np.array([min(pair[0], getattr(best, name)), max(pair[1], getattr(best, name))])
        limits |= {f"{name}_lower": pair[0], f"{name}_upper": pair[1]}
    with_msy = sum(one.status == Outcome.OK for one in drawn)
    return limits | {"draws": len(drawn), "draws_with_msy": with_msy}
