"""The filter and smoother, against the same model written out as one covariance matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

from hmjax.changepoint.series import Subject, YearlySeries
from hmjax.outlook.error_models import error_models
from hmjax.outlook.model import OutlookModel, period_weights
from hmjax.outlook.posterior import posterior_of

YEARS = np.array([1, 2, 3, 5, 6, 7, 8, 9, 12, 13, 14, 15, 16, 17])
EVERY = np.arange(1, 23)
RANDOM = np.random.default_rng(0)
COVARIATE, CURVES = RANDOM.normal(size=len(EVERY)), RANDOM.normal(0, 0.2, (2, len(EVERY)))
VALUES = RANDOM.normal(0, 0.4, len(EVERY)) - (EVERY > 8) + 0.3 * COVARIATE
SEEN = YEARS - 1


def series_at(places):
    ones = np.ones((len(places), 1))
    return YearlySeries(
        EVERY[places], VALUES[places], CURVES[:, places], ones, Subject("productivity", "")
    )


def autocovariance(model, lags):
    """From the manual's formulas, scaled so that a forecast from a long past has variance 1."""

    def ar1(phi):
        return phi**lags / (1 - phi**2)

    if model < 15:
        return ar1([0, 0.3, 0.6][model // 5]) + [0, 0.15, 0.3, 0.6, 1.2][model % 5] ** 2 * ar1(0.9)
    a, b = (0.5 + 1e-5, 0.5 - 1e-5) if model == 15 else (0.9, 0.5)
    return (a * ar1(a) - b * ar1(b)) / ((a - b) * (1 - a * b))


def covariance(model, step_year):
    long = autocovariance(model, abs(np.subtract.outer(range(200), range(200))))
    errors = autocovariance(model, abs(np.subtract.outer(EVERY, EVERY)))
    step = 4.0 * (step_year <= EVERY)
    effects = np.outer(step, step) + 1.5**2 * np.outer(COVARIATE, COVARIATE)
    return errors / np.linalg.cholesky(long)[-1, -1] ** 2 + 1e4 + effects


@pytest.fixture(scope="module")
def posterior():
    return posterior_of(series_at(SEEN), 0.3, COVARIATE[SEEN, None])


def residuals(curve):
    own = (VALUES - CURVES[curve])[SEEN]
    return own - own.mean()


@pytest.mark.parametrize(("model", "step"), [(0, 0), (7, 2), (14, 5), (15, 1), (16, 0)])
def test_evidence_and_forecasts_are_those_of_the_dense_model(posterior, model, step):
    whole = covariance(model, [np.inf, *posterior.step_years][step])
    factor = np.linalg.cholesky(whole[np.ix_(SEEN, SEEN)])
    innovations, sds = np.linalg.solve(factor, residuals(1)), np.diag(factor)
    for k, discount in enumerate((0.97, 0.8)):
        degrees, squares, total = 2.0, 2 * 0.3**2, 0.0
        for gap, innovation, sd in zip(np.diff(YEARS), innovations[1:], sds[1:], strict=True):
            kept = discount**gap
            degrees, squares = kept * degrees + (1 - kept) * 2, kept * squares + (1 - kept) * 0.18
            total += stats.t.logpdf(innovation * sd, degrees, scale=sd * np.sqrt(squares / degrees))
            degrees, squares = degrees + 1, squares + innovation**2
        assert posterior.log_evidence[k, model, step, 1] == pytest.approx(total, abs=1e-6)

    weights = np.append(np.zeros(YEARS[-1]), period_weights(2, 5))
    slopes = np.linalg.solve(whole[np.ix_(SEEN, SEEN)], whole[SEEN] @ weights)
    of_errors, later = error_models().ahead(period_weights(2, 5))
    mean, spread = posterior.moments(posterior.loading(of_errors, np.array([weights @ COVARIATE])))
    assert mean[model, step, 1] == pytest.approx(slopes @ residuals(1), abs=1e-6)
    left = weights @ whole @ weights - slopes @ whole[SEEN] @ weights
    assert spread[model, step, 0] + later[model] == pytest.approx(left, abs=1e-6)


def test_a_year_in_a_gap_has_the_dense_models_mean_and_variance(posterior):
    (found,) = posterior.past(np.array([10]), COVARIATE[9:10, None], drift_only=False)
    degrees, squares = (np.broadcast_to(a, posterior.weights.shape) for a in posterior.variance)
    for k in (0, 77, 199):
        _, model, step, curve = point = tuple(own[k] for own in posterior.points)
        whole = covariance(model, [np.inf, *posterior.step_years][step])
        slopes = np.linalg.solve(whole[np.ix_(SEEN, SEEN)], whole[SEEN, 9])
        variance = (whole[9, 9] - slopes @ whole[SEEN, 9]) * squares[point] / degrees[point]
        assert found.centres[k] == pytest.approx(slopes @ residuals(curve), abs=1e-6)
        assert found.scales[k] ** 2 == pytest.approx(variance, 1e-5)


def test_a_forecasts_score_is_the_gain_in_evidence():
    """Too short for a step, whose prior would differ between the two."""
    past, both = (OutlookModel.of(series_at(np.arange(n))) for n in (8, 9))
    (forecast,) = past.forecast(series_at(np.array([8])))
    gain = both.posterior.log_marginal - past.posterior.log_marginal
    assert forecast.log_density(VALUES[8]) == pytest.approx(gain, abs=1e-3)


def test_the_prior_over_steps_and_curves_sums_to_one_however_long_the_series():
    years = np.arange(400)
    values = RANDOM.normal(0, 0.3, 400) + (years >= 251)
    series = YearlySeries(years, values, np.zeros((2, 400)), np.ones((400, 1)), Subject("", ""))
    found = posterior_of(series, 0.3)
    assert logsumexp(found.log_prior + np.zeros(2)) == pytest.approx(0, abs=1e-12)
    assert len(found.step_years) < 100
    assert found.step_years[found.weights.sum((0, 1, 3))[1:].argmax()] == 251


def test_a_covariate_that_has_moved_is_not_sent_back_to_its_mean():
    years, random = np.arange(50), np.random.default_rng(1)
    warm = pd.Series((years >= 30) + random.normal(0, 0.2, 50))
    values = random.normal(0, 0.15, 50) - warm.to_numpy()
    series = YearlySeries(
        years, values, np.zeros((1, 50)), np.ones((50, 1)), Subject("productivity", "")
    )
    assert OutlookModel.of(series, {"warm": warm}).period(1, 5).mean == pytest.approx(
        -0.6, abs=0.15
    )
    cooling = pd.concat([warm, pd.Series(0.0, range(50, 55))])
    assert OutlookModel.of(series, {"warm": cooling}).period(1, 5).mean == pytest.approx(
        0.4, abs=0.2
    )
