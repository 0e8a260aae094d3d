"""The outlook's model of one series: its posterior, with the covariates' own futures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hmjax.changepoint.mixture import Mixture
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Floats, Ints
from hmjax.outlook.covariates import CovariatePath
from hmjax.outlook.posterior import GridPosterior, posterior_of

PRIOR_SDS = {"productivity": 0.3, "growth": 0.04}
"""By subject: about the error of a year's forecast on the log scale, before any data."""


@dataclass(frozen=True, eq=False)
class OutlookModel:
    """What a series says of its level, in the past and to come."""

    posterior: GridPosterior
    paths: Sequence[CovariatePath]

    @staticmethod
    def of(
        series: YearlySeries,
        covariates: Mapping[str, pd.Series] | None = None,
        curve_prior: Floats | None = None,
    ) -> "OutlookModel":
        """The `covariates` are by the year in which they act, and are not in the series' design."""
        named = (covariates or {}).items()
        paths = [CovariatePath.of(name, values, series.years) for name, values in named]
        scores, prior_sd = _scores(paths, series.years), PRIOR_SDS[series.subject.name]
        return OutlookModel(posterior_of(series, prior_sd, scores, curve_prior), paths)

    @property
    def series(self) -> YearlySeries:
        return self.posterior.series

    def without(self, covariates: Sequence[int]) -> GridPosterior:
        """The posterior with these covariates left out."""
        if not covariates:
            return self.posterior
        scores = np.delete(self.posterior.covariates, covariates, 1)
        return posterior_of(self.series, self.posterior.prior_sd, scores)

    def without_last_year(self) -> "OutlookModel":
        own, earlier = self.posterior, np.arange(len(self.series) - 1)
        series, scores = self.series.part(earlier), own.covariates[earlier]
        return replace(self, posterior=posterior_of(series, own.prior_sd, scores))

    def period(self, first: int, last: int) -> Mixture:
        """The mean log ratio to the long-term average, from `first` to `last` years ahead."""
        return self._coming(period_weights(first, last), np.zeros(0), 0.0)

    def forecast(self, wanted: YearlySeries) -> list[Mixture]:
        """The distribution of the value in each year of `wanted`, whose own values are not read.

        They may lie after the years of the series, or in its gaps.
        """
        slopes = wanted.design[:, 1:] - self.series.design[:, 1:].mean(0)
        curves = wanted.curves.T + self.posterior.averages
        ahead = wanted.years - self.series.years[-1]
        found = {
            k: self._coming(period_weights(ahead[k], ahead[k]), slopes[k], curves[k])
            for k in np.flatnonzero(ahead > 0).tolist()
        }
        if inside := np.flatnonzero(ahead <= 0).tolist():
            years, curve = wanted.years[inside], self.posterior.points[-1]
            columns = np.hstack([slopes[inside], _scores(self.paths, years)])
            for k, own in zip(inside, self.posterior.past(years, columns, False), strict=True):
                found[k] = replace(own, centres=own.centres + curves[k, curve])
        return [found[k] for k in range(len(wanted))]

    def levels(self) -> list[Mixture]:
        """In each year with data, the log ratio without its passing error."""
        return self.posterior.past(self.series.years, self.posterior.covariates, drift_only=True)

    def covariates_ahead(self, weights: Floats) -> tuple[Floats, Floats]:
        """(covariate,): the means and variances of their weighted sums, from next year on."""
        years = self.series.years[-1] + 1 + np.arange(len(weights))
        means, variances = np.reshape(
            [one.mean_of(years, weights) for one in self.paths], (-1, 2)
        ).T
        return means, variances

    def _coming(self, weights: Floats, slopes: Floats, offset: Floats | float) -> Mixture:
        means, variances = self.covariates_ahead(weights)
        effects = map(self.posterior.effect, range(len(self.paths)))
        extra = float(variances @ [one.mean**2 + one.variance for one in effects])
        return self.posterior.coming(weights, np.append(slopes, means), offset, extra)


def period_weights(first: int, last: int) -> Floats:
    """By year, from next year on: those that give the mean from `first` to `last` years ahead."""
    return (np.arange(1, last + 1) >= first) / (last - first + 1)


def _scores(paths: Sequence[CovariatePath], years: Ints) -> Floats:
    """(year, covariate)."""
    return np.reshape([one.at(years) for one in paths], (-1, len(years))).T
