"""A covariate in the years ahead: its own values while they are known, and then its own outlook.

Holding it at its mean would undo, in the forecast, whatever change it explains.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hmjax.changepoint.series import Subject, YearlySeries
from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError
from hmjax.outlook.posterior import FEWEST_YEARS, GridPosterior, posterior_of

_PRIOR_SD = 0.5
"""Of the error in a year's forecast, in the covariate's standard deviations."""


@dataclass(frozen=True, eq=False)
class CovariatePath:
    """One covariate, as standard scores by the year in which it acts."""

    name: str
    scores: pd.Series
    """The years that are known."""
    sd: float
    """In the user's unit, over the years of the series."""

    @staticmethod
    def of(name: str, values: pd.Series, years: Ints) -> "CovariatePath":
        """From its values by year, for a series that has data in these `years`."""
        own = values.reindex(years).dropna()
        if len(own) < max(FEWEST_YEARS, len(years) / 2) or not np.ptp(own):
            raise InputError(f"{name} must vary, and be known in at least half of the years.")
        known, sd = values.dropna().sort_index().loc[years[0] :], float(own.std(ddof=0))
        return CovariatePath(name, (known - own.mean()) / sd, sd)

    @property
    def last_year(self) -> int:
        return int(self.scores.index[-1])

    def at(self, years: Ints) -> Floats:
        """(year,): the scores, as forecast after the last known one, and 0 in any earlier gap."""
        return np.array([self.mean_of(year[None], np.ones(1))[0] for year in years])

    def mean_of(self, years: Ints, weights: Floats) -> tuple[float, float]:
        """The mean and variance of its weighted sum over these `years`."""
        later = (years > self.last_year) & (weights > 0)
        known = float(weights @ [self.scores.get(year, 0.0) for year in years.tolist()])
        if not later.any():
            return known, 0.0
        ahead = np.bincount(years[later] - self.last_year - 1, weights[later])
        share = float(ahead.sum())
        coming = self._posterior.coming(ahead / share, np.zeros(0), self._posterior.averages)
        return known + share * coming.mean, share**2 * coming.variance

    @cached_property
    def _posterior(self) -> GridPosterior:
        years, none = self.scores.index.to_numpy(), np.zeros((1, len(self.scores)))
        series = YearlySeries(years, self.scores.to_numpy(), none, 1 + none.T, Subject("", ""))
        return posterior_of(series, _PRIOR_SD)
