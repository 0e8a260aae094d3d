"""A stock's covariates and SSB, as its outlook takes them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hmjax.fisheries.recruitment.series import Covariate
from hmjax.io.recruitment import Stock

_RECENT_YEARS, _SMOOTHED_YEARS = 15, 5
_COLLAPSED = 0.25
"""Of the highest SSB."""
_NOISY = 0.15
"""The standard deviation of independent errors in log SSB."""


def covariate_values(
    stocks: Sequence[Stock], covariates: Sequence[Covariate]
) -> dict[str, pd.Series]:
    """Each covariate by the year in which it acts, as its mean over the stocks."""
    every = {
        one: pd.concat([s.covariates[one.column] for s in stocks], axis=1) for one in covariates
    }
    return {one.name: own.mean(axis=1).set_axis(own.index + one.lag) for one, own in every.items()}


def with_smooth_ssb(stock: Stock) -> Stock | None:
    """With a running geometric mean for its SSB, if that has collapsed and is noisy. Else None.

    There a curve is steep, so errors in SSB flatten it, and its fall passes for lost productivity.
    """
    logs = pd.Series(np.log(stock.ssb))
    smooth = logs.rolling(_SMOOTHED_YEARS, 1, center=True).mean().where(logs.notna())
    # A second difference of independent errors has six times their variance.
    noise = np.sqrt((logs.diff().diff() ** 2).dropna()[-_RECENT_YEARS:].mean() / 6)
    recent = logs.dropna()[-_RECENT_YEARS:].median()
    if noise > _NOISY and recent < smooth.max() + np.log(_COLLAPSED):
        return replace(stock, ssb=np.exp(smooth.to_numpy()))
    return None
