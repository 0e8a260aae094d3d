"""The outlook's posterior over the curves of the advice, and draws from it.

A draw holds productivity at one level that the next five years may have, and its passing errors go
on about that level. So the points are for the conditions to expect, and follow the data smoothly.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtri, logsumexp, ndtri

from hmjax.advice.recommended.ensemble import Draws, Ensemble
from hmjax.core.arrays import Floats
from hmjax.outlook.error_models import error_models
from hmjax.outlook.model import OutlookModel, period_weights

HELD_YEARS = 5


@dataclass(frozen=True, eq=False)
class OutlookEnsemble:
    """It stands in for an `Ensemble`, whose `plain` form gives it its shapes."""

    plain: Ensemble
    model: OutlookModel
    """Its curves are the shapes, and then with no weight a straight line and a constant."""

    @staticmethod
    def of(plain: Ensemble, covariates: Mapping[str, pd.Series]) -> "OutlookEnsemble":
        shapes, relative_ssb = plain.shapes, plain.pairs.ssb / plain.median_ssb
        curves = np.vstack(
            [shapes.log_relative(relative_ssb), np.log(relative_ssb), 0 * relative_ssb]
        )
        prior = np.append(shapes.log_prior - np.log(len(shapes.curves)), [-np.inf, -np.inf])
        return OutlookEnsemble(
            plain, OutlookModel.of(plain.pairs.series(curves), covariates, prior)
        )

    def gains(self) -> tuple[float, float]:
        """As `Ensemble.gains`, in log evidence."""
        posterior = self.model.posterior
        *shapes, straight, constant = logsumexp(
            posterior.log_evidence + posterior.log_prior[:, :1], (0, 1, 2)
        )
        return max(shapes) - straight, max(shapes) - constant

    def weights(self) -> pd.DataFrame:
        """By curve: its `aicc` with AR(1) errors, and its posterior probability as `weight`."""
        by_shape = self.model.posterior.weights.sum((0, 1, 2))[:-2]
        return self.plain.weights().assign(weight=np.bincount(self.plain.shapes.curve, by_shape))

    def draw(self, random: np.random.Generator, count: int) -> Draws:
        """A Latin hypercube of the posterior, which leaves less to the seed than chance would."""
        strata = random.permuted(np.tile(np.arange(count), (4, 1)), axis=1)
        for_point, for_scale, for_level, for_sd = (strata + random.random(strata.shape)) / count
        model, errors, posterior = self.model, error_models(), self.model.posterior
        by_curve = posterior.weights.T
        places = np.searchsorted(by_curve.cumsum(), for_point * (1 - 1e-9))
        shape, step, error, _ = reversed_point = np.unravel_index(places, by_curve.shape)

        def drawn(grid: Floats) -> Floats:
            return np.broadcast_to(grid, posterior.weights.shape)[reversed_point[::-1]]

        weights = period_weights(1, HELD_YEARS)
        of_errors, of_drift = errors.ahead(weights, drift_only=True)
        means, variances = model.covariates_ahead(weights)
        centre, spread = map(drawn, posterior.moments(posterior.loading(of_errors, means)))
        degrees, squares = map(drawn, posterior.variance_ahead(weights))
        effects = posterior.mean[error, step, posterior.mean.shape[2] - len(means) :, shape]
        variance = (spread + of_drift[error]) * squares / chdtri(degrees, for_scale)
        variance += effects**2 @ variances
        level = posterior.averages[shape] + centre + np.sqrt(variance) * ndtri(for_level)

        # The long term has the errors of all the years, and not only of the last few.
        series, (unit_sd, phi) = model.series, errors.passing_as_ar1()
        passing = (
            unit_sd[error] ** 2 * drawn(posterior.total_squares) / chdtri(len(series) - 1, for_sd)
        )
        yearly = np.array([np.var(np.diff(one.scores)) / 2 for one in model.paths])
        sd = np.sqrt(passing + effects**2 @ yearly)
        last_residual = series.values[-1] - series.curves[shape, -1] - level
        return Draws(shape, level[:, None], np.ones((count, 1), int), sd, phi[error], last_residual)
