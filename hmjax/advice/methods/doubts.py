"""Warnings on the eight methods' points."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import Points
from hmjax.core.results.fit import Fit
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.io.recruitment import Stock


def doubts(
    stock: Stock,
    points: Mapping[str, Points],
    regimes: pd.DataFrame,
    fits: Mapping[str, Fit],
    growth: GrowthFit | None,
) -> list[str]:
    """Warnings of failed fits, extrapolated points, rough estimates and regimes that never end."""
    found, unbounded = [], []
    for name, fit in fits.items():
        if name != "hockey-stick" and not fit.status.is_maximum:
            found.append(f"The {name} fit is {fit.message}")
        elif name in ("whole", "recent", "time-varying"):
            beta, error = (np.ravel(part["beta"])[0] for part in (fit.estimates, fit.se))
            unbounded += [name] * bool(0 < beta < 2 * error)
    if unbounded:
        found.append(
            f"In the {' and '.join(unbounded)} fit, β is within two standard errors of 0. MSY and "
            "BMSY are in proportion to 1/β, so they have no upper limit."
        )
    if beyond := _extrapolated(stock, points, regimes, fits):
        found.append(
            "BMSY is above any SSB in the years that were fitted, so it is extrapolated: "
            f"{', '.join(beyond)}."
        )
    if rough := [name for name, one in points.items() if one.msy_mc > 0.05 * one.msy]:
        found.append(
            f"The Monte Carlo error is over 5% for {', '.join(rough)}: raise --replicates."
        )
    for what, chain in (("Regime", fits.get("regime")), ("Growth regime", growth)):
        durations = getattr(chain, "durations", [])
        found += [
            f"{what} {k} was never seen to end, so the long run of the method regime is that "
            "regime alone. Its limits allow for a return."
            for k, years in enumerate(durations, 1)
            if len(durations) > 1 and years == np.inf
        ]
    return found


def _extrapolated(
    stock: Stock, points: Mapping[str, Points], regimes: pd.DataFrame, fits: Mapping[str, Fit]
) -> list[str]:
    """The methods and regimes whose BMSY is above all the SSB of their own years."""
    beyond = []
    for name, one in points.items():
        fit = fits.get(name)
        ssb = fit.fitted()["ssb"] if isinstance(fit, RecruitmentFit) and one.bmsy > 0 else stock.ssb
        beyond += [name] * bool(one.bmsy > np.nanmax(ssb))
    if len(held := regimes.dropna(subset="regime")):
        fit = fits["regime"]
        assert isinstance(fit, RecruitmentFit)
        highest = fit.fitted().groupby("regime")["ssb"].max()
        beyond += [
            f"regime {r.regime}" for r in held.itertuples() if r.bmsy > highest.get(r.regime, 0)
        ]
    return list(dict.fromkeys(beyond))
