"""The exact posterior of the outlook's model, over a grid.

value = curve + level + passing error + drift + step + effects of the columns

The grid's axes are (discount, error model, step, curve), and the first step is none. At each
point the states are normal given the errors' variance, which is integrated out. That variance may
change, so it forgets the past at a discount (West and Harrison, 1997, section 10.8).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, logsumexp

from hmjax.changepoint.mixture import Mixture
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError
from hmjax.outlook import kalman
from hmjax.outlook.error_models import error_models

FEWEST_YEARS = 7
STEP_PROBABILITY = 0.25
"""Before the data. It costs real stocks' forecasts nothing, and lets a clear step hold."""
LEVEL, STEP, COLUMNS = 2, 3, 4
"""Places among the states. The errors' two come first, and the columns' effects last."""

_DISCOUNTS = np.array([0.97, 0.8])[:, None, None, None]
"""The share of what is known of the variance that is kept each year."""
_PRIOR_DEGREES = 2.0
_STEP_SD, _EFFECT_SD, _VAGUE_SD = 4.0, 1.5, 100.0
"""In standard deviations of a forecast's error. An effect is of one sd of its covariate."""
_MOST_STEPS = 80
_SMOOTHED_POINTS = 200


class Variance(NamedTuple):
    """The errors' variance is `squares` over a χ² with these `degrees` of freedom."""

    degrees: Floats
    squares: Floats

    def after(self, years: float, prior_sd: float) -> "Variance":
        kept = _DISCOUNTS**years
        prior = (1 - kept) * _PRIOR_DEGREES
        return Variance(kept * self.degrees + prior, kept * self.squares + prior * prior_sd**2)


@dataclass(frozen=True, eq=False)
class GridPosterior:
    """The posterior after the last year. `posterior_of` builds one.

    Values are taken less their curve and its mean residual, so the states give the logarithm of a
    ratio to the long-term average.
    """

    series: YearlySeries
    covariates: Floats
    """(year, covariate), each with a mean of 0 and a standard deviation of 1."""
    step_years: Ints
    """(step,): the first year of the new level, after the first step, which is none."""
    prior_sd: float
    """Of the error in a year's forecast. The variance returns to its square, as it forgets."""
    log_evidence: Floats
    """On the grid: the log density of the data, given those that fix the level and the curve."""
    log_prior: Floats
    """(step, curve)."""
    mean: Floats
    """(error model, step, state, curve)."""
    covariance: Floats
    """(error model, step, state, state), in units of the errors' variance."""
    variance: Variance
    total_squares: Floats
    """(error model, step, curve): the sum of squared innovations, with no discount."""

    @cached_property
    def log_marginal(self) -> float:
        """The sum of the log scores of each year's forecast from the years before it."""
        others = np.prod(self.log_evidence.shape[:2])
        return float(logsumexp(self.log_evidence + self.log_prior) - np.log(others))

    @cached_property
    def weights(self) -> Floats:
        """On the grid."""
        weights = np.exp((joint := self.log_evidence + self.log_prior) - joint.max())
        return weights / weights.sum()

    @property
    def averages(self) -> Floats:
        """(curve,): the long-term average of the values, less that curve."""
        return (self.series.values - self.series.curves).mean(1)

    def log_ratios(self) -> Floats:
        """(year,): the values over the long-term curve, as a posterior mean."""
        weights, slopes = self.weights.sum(0), _slopes(self.series)
        effects = np.einsum("ksc,ksic->i", weights, self.mean)[COLUMNS:][: slopes.shape[1]]
        return _residuals(self.series) @ weights.sum((0, 1)) - slopes @ effects

    def loading(self, of_errors: Floats, effects: Floats) -> Floats:
        """(error model, state): the new level, these errors, and the last columns at `effects`."""
        loading = np.zeros((len(of_errors), self.mean.shape[2]))
        loading[:, :LEVEL], loading[:, LEVEL:COLUMNS] = of_errors, 1
        loading[:, loading.shape[1] - len(effects) :] += effects
        return loading

    def moments(self, loading: Floats) -> tuple[Floats, Floats]:
        """Of a sum of the states: (error model, step, curve) means, and variances over σ²."""
        row = loading[:, None, None]
        return (row @ self.mean)[:, :, 0], (row @ self.covariance @ row.mT)[:, :, 0]

    def coming(
        self, weights: Floats, columns: Floats, offset: Floats | float = 0.0, extra: float = 0.0
    ) -> Mixture:
        """The mean of the coming years' log ratios, with these `weights`, from next year on.

        `columns` are the means of the last columns in those years. `offset` is added to the
        (curve,) centres, and `extra` to the variance.
        """
        of_errors, later = error_models().ahead(weights)
        centres, spread = self.moments(self.loading(of_errors, columns))
        degrees, squares = self.variance_ahead(weights)
        scales = np.sqrt((spread + later[:, None, None]) * squares / degrees + extra)
        return Mixture.of(self.log_evidence + self.log_prior, centres + offset, scales, degrees)

    def variance_ahead(self, weights: Floats) -> Variance:
        """Halfway to the years that have these `weights`."""
        return self.variance.after(1 + np.dot(weights, range(len(weights))) / 2, self.prior_sd)

    def effect(self, covariate: int) -> Mixture:
        """Of one standard deviation of it."""
        state = covariate - self.covariates.shape[1]
        degrees, squares = self.variance
        scales = np.sqrt(self.covariance[..., state, state, None] * squares / degrees)
        return Mixture.of(
            self.log_evidence + self.log_prior, self.mean[:, :, state], scales, degrees
        )

    @property
    def log_marginal_if_passing(self) -> float:
        """`log_marginal` with neither drift nor a step."""
        passing = (self.log_evidence + self.log_prior)[:, ~error_models().drifts, 0]
        return _log_mean(logsumexp(passing, 2).ravel()) - float(np.log1p(-STEP_PROBABILITY))

    def log_bayes_factors(self) -> tuple[float, float]:
        """Of drift or a step against passing errors alone, and of a step against none."""
        joint = logsumexp(self.log_evidence + self.log_prior, (0, 3))
        plain, drifts = joint[:, 0] - np.log1p(-STEP_PROBABILITY), error_models().drifts
        if not len(self.step_years):
            return _log_mean(plain[drifts]) - _log_mean(plain[~drifts]), -np.inf
        stepped = _log_mean(logsumexp(joint[:, 1:], 1)) - np.log(STEP_PROBABILITY)
        lasting = _log_mean(np.array([_log_mean(plain[drifts]), stepped]))
        return lasting - _log_mean(plain[~drifts]), stepped - _log_mean(plain)

    def past(self, years: Ints, columns: Floats, drift_only: bool) -> list[Mixture]:
        """In each of `years` given all the data, with the last columns at (year, column) values.

        It is the value less its curve, or with `drift_only` the part that lasts. It is from the
        grid's `points`, since the whole grid's smoother would need much memory.
        """
        _, error, step, curve = self.points
        models, series = error_models(), self.series
        model = kalman.StateSpace._make(one[error, step] for one in _state_space(self))
        firsts = np.append(np.inf, self.step_years)[step]
        calendar = range(min(years.min(), series.years[0]), series.years[-1] + 1)
        data = _observations(self, models.loading[error], firsts, curve[:, None], calendar)
        degrees, squares = (
            np.broadcast_to(a, self.weights.shape)[self.points] for a in self.variance
        )
        of_errors = (models.drift if drift_only else models.loading)[error]

        found, places = {}, {year: k for k, year in enumerate(years.tolist())}
        for year, (mean, covariance) in zip(
            calendar[::-1], kalman.smoothed(model, data), strict=True
        ):
            if year in places:
                row = self.loading(of_errors, columns[places[year]])[:, None]
                row[:, 0, STEP] = year >= firsts
                spread = np.maximum((row @ covariance @ row.mT).ravel(), 1e-8)
                scales, equal = (
                    np.sqrt(spread * squares / degrees),
                    np.full(len(step), 1 / len(step)),
                )
                found[year] = Mixture(equal, (row @ mean).ravel(), scales, degrees)
        return [found[year] for year in years.tolist()]

    @cached_property
    def points(self) -> tuple[Ints, ...]:
        """Places on the grid, of equal weight, at even steps of the posterior."""
        shares = (np.arange(_SMOOTHED_POINTS) + 0.5) / _SMOOTHED_POINTS
        return np.unravel_index(np.searchsorted(self.weights.cumsum(), shares), self.weights.shape)


class _Data(NamedTuple):
    """What the filter needs, before there is a posterior."""

    series: YearlySeries
    covariates: Floats
    step_years: Ints


def posterior_of(
    series: YearlySeries,
    prior_sd: float,
    covariates: Floats | None = None,
    curve_prior: Floats | None = None,
    most_steps: int = _MOST_STEPS,
) -> GridPosterior:
    """Filter the whole grid. `curve_prior` is the (curve,) log probabilities, by default equal."""
    if len(series) < (needed := FEWEST_YEARS + series.design.shape[1] - 1):
        raise InputError(f"An outlook needs {needed} years with data, and there are {len(series)}.")
    places, shares = _step_places(series, most_steps)
    covariates = np.zeros((len(series), 0)) if covariates is None else covariates
    data = _Data(series, covariates, series.years[places])
    calendar, firsts = (
        range(series.years[0], series.years[-1] + 1),
        np.append(np.inf, data.step_years),
    )
    observations = _observations(data, error_models().loading[:, None], firsts, ..., calendar)

    variance = Variance(np.array(_PRIOR_DEGREES), np.array(_PRIOR_DEGREES * prior_sd**2))
    log_evidence = total_squares = np.zeros(1)
    # The first values only fix the level, and any slopes of a user's curve.
    first_scored = series.years[series.design.shape[1]]
    for year, now in zip(calendar, kalman.filtered(_state_space(data), observations), strict=True):
        degrees, squares = variance = variance.after(1, prior_sd)
        if now.innovation is not None and year >= first_scored:
            square = (now.innovation**2 / now.variance)[:, :, 0]
            variance = Variance(degrees + 1, squares + square)
            log_evidence = log_evidence + (  # Student's t
                degrees / 2 * np.log(squares)
                - variance.degrees / 2 * np.log(variance.squares)
                - (betaln(degrees / 2, 0.5) + np.log(now.variance[:, :, 0]) / 2)
            )
            total_squares = total_squares + square

    of_steps = np.log(np.append(1 - STEP_PROBABILITY, STEP_PROBABILITY * shares))[:, None]
    of_curves = -np.log(len(series.curves)) if curve_prior is None else curve_prior
    return GridPosterior(
        series,
        covariates,
        data.step_years,
        prior_sd,
        log_evidence,
        of_steps + of_curves,
        now.mean,
        now.covariance,
        variance,
        total_squares,
    )


def _step_places(series: YearlySeries, most: int) -> tuple[Ints, Floats]:
    """Where a step may come, and each place's share of the prior.

    A long series has every few places, and all those about its greatest change of mean.
    """
    places = series.step_places
    if len(places) <= most:
        return places, np.ones(len(places)) / max(len(places), 1)
    sums = np.cumsum(_residuals(series), 0)[places - 1]
    contrasts = np.abs(sums).mean(1) / np.sqrt(places * (len(series) - places))
    stride = -(-len(places) // most)
    is_near = np.abs(places - places[contrasts.argmax()]) < stride
    kept = places[is_near | ((places[-1] - places) % stride == 0)]
    return kept, np.gradient(kept) / np.gradient(kept).sum()


def _state_space(data: _Data | GridPosterior) -> kalman.StateSpace:
    """(error model, step, state, state) arrays."""
    models, slopes, covariates = error_models(), _slopes(data.series), data.covariates
    sds = [0, 0, _VAGUE_SD, _STEP_SD, *[_VAGUE_SD] * slopes.shape[1]]
    sds += [_EFFECT_SD] * covariates.shape[1]
    shape = len(models.loading), 1 + len(data.step_years), len(sds), len(sds)
    transition, disturbance, first = (
        np.broadcast_to(one, shape).copy()
        for one in (np.eye(len(sds)), 0.0, np.diag(np.square(sds)))
    )
    own = models.transition, models.disturbance, models.stationary
    for whole, of_errors in zip((transition, disturbance, first), own, strict=True):
        whole[..., :LEVEL, :LEVEL] = of_errors[:, None]
    first[:, 0, STEP, STEP] = 0
    return kalman.StateSpace(transition, disturbance, first)


def _observations(
    data: _Data | GridPosterior,
    of_errors: Floats,
    firsts: Floats,
    curves: Ints | EllipsisType,
    calendar: range,
) -> Iterator[tuple[Floats, Floats | None]]:
    """Each year's loading and values, for steps that begin in the years `firsts`."""
    series = data.series
    columns, residuals = np.hstack([_slopes(series), data.covariates]), _residuals(series)
    places = {year: k for k, year in enumerate(series.years.tolist())}
    leading = np.broadcast_shapes(of_errors.shape[:-1], firsts.shape)
    for year in calendar:
        row, k = np.ones((*leading, COLUMNS + columns.shape[1])), places.get(year)
        row[..., :LEVEL], row[..., STEP] = of_errors, year >= firsts
        row[..., COLUMNS:] = 0 if k is None else columns[k]
        yield row, None if k is None else residuals[k][curves]


def _residuals(series: YearlySeries) -> Floats:
    """(year, curve), each with a mean of 0."""
    residuals = (series.values - series.curves).T
    return residuals - residuals.mean(0)


def _slopes(series: YearlySeries) -> Floats:
    """(year, column): the design after its column of ones, with means of 0."""
    return series.design[:, 1:] - series.design[:, 1:].mean(0)


def _log_mean(logs: Floats) -> float:
    return float(logsumexp(logs) - np.log(len(logs)))
