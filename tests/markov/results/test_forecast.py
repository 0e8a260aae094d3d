from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from hmjax import InputError, Recruitment
from hmjax.markov.results.forecast import Forecast
from hmjax.markov.rows import resized

RANDOM = np.random.default_rng(0)
SSB = RANDOM.uniform(1, 45, 60)
NOISE = 0.9 * (np.arange(60) // 12 % 2) + np.convolve(RANDOM.normal(0, 0.25, 61), [1, 0.5], "valid")
STOCK = pd.DataFrame(
    {"year": range(60), "ssb": SSB, "recruits": SSB / (1 + 0.2 * SSB) * np.exp(NOISE)}
)


@pytest.fixture(scope="module", params=[{}, {"errors": "gamma"}, {"autocorrelated": True}], ids=str)
def fit(request):
    return Recruitment(**request.param).fit(STOCK.drop(index=[20, 21]), starts=32)


def with_chain(transition, years):
    """A forecast from the first regime, known for certain."""
    decoding = Recruitment().fit(STOCK, starts=32).decoding
    p = decoding.p | {"initial": np.array([1.0, 0]), "transition": np.array(transition)}
    first = replace(decoding, p=p, rows=resized(decoding.rows, 1, 64))
    return Forecast.of(first, resized(first.rows, 1 + years, 1 + years), False)


def test_two_years_on():
    np.testing.assert_allclose(
        with_chain([[0.9, 0.1], [0.2, 0.8]], 2).probabilities.loc[2], [0.83, 0.17]
    )


def test_the_chance_of_a_shift_is_that_of_tangs_table_3_6():
    within = with_chain([[0.918, 0.082], [0.3, 0.7]], 35).shift_within
    np.testing.assert_allclose(within[[1, 2, 9, 35]], [0.082, 0.157, 0.537, 0.950], atol=5e-4)


@pytest.mark.thorough
def test_residuals_and_forecasts_are_calibrated_at_the_true_parameters(fit):
    scores, places = [], []
    for _, drawn in fit.simulate(250, seed=1).groupby("replicate"):
        scores.append(fit.decode(drawn).residuals()["quantile"].to_numpy())
        ahead = fit.forecast(5, ssb=drawn["ssb"][55:], after=drawn[:55])
        places.append(ahead.cdf(drawn["recruits"][55:]).to_numpy())
    scores, places = np.array(scores), np.array(places)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.01
    assert abs((scores[:, 1:] * scores[:, :-1]).mean()) < 0.03
    np.testing.assert_allclose((np.abs(places - 0.5) < 0.45).mean(0), 0.9, atol=0.06)


def test_the_predictive_mixture_is_consistent(fit):
    ahead = fit.forecast(3, ssb=[5, 20, 40])
    np.testing.assert_allclose(ahead.cdf(ahead.quantile(0.3)), 0.3)
    grid = np.geomspace(0.05, 100, 2000)  # a regime's sigma can be as small as 0.01
    density = np.array([ahead.density(value) for value in grid]).T
    np.testing.assert_allclose(integrate.simpson(density, grid), 1, rtol=1e-4)
    np.testing.assert_allclose(integrate.simpson(density * grid, grid), ahead.mean, rtol=1e-4)


@pytest.mark.parametrize("recruits", [3.0, 6.5])
def test_an_update_equals_decoding_one_more_year(fit, recruits):
    new = pd.DataFrame([[60, 20, recruits]], columns=STOCK.columns)
    decoded = fit.decode(pd.concat([STOCK.drop(index=[20, 21]), new]))
    updated = fit.forecast(1, ssb=20).update(recruits)
    np.testing.assert_allclose(np.log(updated), np.log(decoded.filtered.loc[60]), atol=1e-8)


def test_fit_thirty_years_then_decode_forty(compilations):
    early = Recruitment().fit(STOCK[:30])
    assert early.shifts == pytest.approx([12, 24], abs=1)
    compilations.clear()
    decoded = early.decode(STOCK[:40])
    assert decoded.shifts == pytest.approx([12, 24, 36], abs=1)
    assert not compilations
    np.testing.assert_allclose(decoded.filtered[:30], early.filtered)
    with pytest.raises(InputError, match="chain starts in 0"):
        early.decode(STOCK.assign(year=STOCK["year"] - 1))


def test_residuals_and_checks_of_one_regime_by_hand():
    fit = Recruitment(regimes=1).fit(STOCK)
    scores = (
        np.log(STOCK["recruits"] / fit.curve(SSB)[1].to_numpy()).to_numpy() / fit.estimates["sigma"]
    )
    np.testing.assert_allclose(fit.residuals(), np.c_[scores, scores], atol=1e-9)
    lags = np.arange(1, 6)
    correlations = np.array([scores[lag:] @ scores[:-lag] for lag in lags]) / 60
    ljung_box = stats.chi2.sf(60 * 62 * (correlations**2 / (60 - lags)).sum(), 5)
    np.testing.assert_allclose(
        fit.residual_checks(), [correlations[0], ljung_box, stats.shapiro(scores).pvalue], 1e-5
    )
