"""The curves' weights and draws, against the engine's own fits and against exact mathematics."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmjax
from hmjax.advice.recommended.ensemble import Pairs, ensemble_of
from hmjax.advice.recommended.scan import crossings, peaks
from hmjax.changepoint.shifts import Shift
from hmjax.densities import AR1

CURVES = ("ricker", "beverton-holt", "hockey-stick")


def pairs_of(curve, years=60, phi=0.5, sd=0.3, seed=0):
    random = np.random.default_rng(seed)
    ssb = np.exp(random.normal(0, 0.8, years))
    errors = AR1(phi, sd).coloured(random.standard_normal(years))
    return Pairs(np.arange(years), ssb, curve(ssb) * np.exp(errors))


def ricker(ssb):
    return 5 * ssb * np.exp(-0.6 * ssb)


@pytest.mark.parametrize("curve", ["ricker", pytest.param("beverton-holt", marks=pytest.mark.long)])
def test_aicc_is_that_of_a_search(curve):
    pairs = pairs_of(ricker)
    frame = pd.DataFrame({"year": pairs.years, "ssb": pairs.ssb, "recruits": pairs.recruits})
    fit = hmjax.Recruitment(curve, 1, autocorrelated=True).fit(frame)
    on_the_grid = ensemble_of(pairs, CURVES).weights().loc[curve, "aicc"]
    assert fit.aicc <= on_the_grid < fit.aicc + 1


@pytest.mark.parametrize(
    ("name", "curve"),
    [
        ("ricker", ricker),
        ("beverton-holt", lambda ssb: ssb / (0.5 + ssb)),
        ("hockey-stick", lambda ssb: np.minimum(ssb, 0.8)),
    ],
)
def test_the_true_curve_wins_with_enough_data(name, curve):
    weights = ensemble_of(pairs_of(curve, 300, sd=0.2), CURVES).weights()
    assert weights.loc[name, "weight"] > 0.95
    akaike = np.exp((weights["aicc"].min() - weights["aicc"]) / 2)
    assert weights["weight"].tolist() == pytest.approx((akaike / akaike.sum()).tolist())


def test_with_independent_errors_the_draws_are_those_of_a_linear_regression():
    pairs = pairs_of(ricker, 25, phi=0, sd=0.6)
    ensemble = ensemble_of(pairs, ("ricker",), phi=0.0)
    draws = ensemble.draw(np.random.default_rng(0), 20_000)
    line = stats.linregress(pairs.ssb, np.log(pairs.recruits / pairs.ssb))
    tiny = 1e-9
    intercepts = ensemble.log_recruits(draws, np.array([tiny]))[:, 0] - np.log(tiny)
    exact = line.intercept + stats.t(23).ppf([0.05, 0.5, 0.95]) * line.intercept_stderr
    assert np.quantile(intercepts, [0.05, 0.5, 0.95]) == pytest.approx(exact, abs=0.03)


def test_the_present_level_is_that_after_the_shift():
    pairs = pairs_of(ricker, phi=0, sd=0.1)
    pairs = pairs._replace(recruits=pairs.recruits * np.where(pairs.years < 40, 1, 0.25))
    ensemble = ensemble_of(pairs, CURVES, [Shift(40, 39, 41, 0.25, 0.2, 0.3)])
    draws = ensemble.draw(np.random.default_rng(0), 500)
    present = np.exp(np.median(ensemble.log_recruits(draws, np.ones(1))))
    assert present == pytest.approx(ricker(1) / 4, 0.06)
    assert (draws.spells == [40, 20]).all()


def test_a_bootstrap_draw_is_the_least_squares_fit_to_years_resampled():
    pairs = pairs_of(ricker, 30)
    ensemble = ensemble_of(pairs, ("ricker",), phi=0.0)
    draws = ensemble.bootstrap(np.random.default_rng(1), 5, [])
    for k, counts in enumerate(np.random.default_rng(1).multinomial(30, np.full(30, 1 / 30), 5)):
        ssb, recruits = np.repeat([pairs.ssb, pairs.recruits], counts, axis=1)
        line = stats.linregress(ssb, np.log(recruits / ssb))
        found = ensemble.log_recruits(draws, np.ones(1))[k, 0]
        assert found == pytest.approx(line.intercept + line.slope, abs=0.02)


def test_points_are_read_off_curves_between_the_steps_of_the_grid():
    f = np.append(0, np.geomspace(0.01, 2.5, 55))
    assert peaks(f, np.array([f * np.exp(-f / 0.3), f])) == pytest.approx([0.3, np.inf], 0.01)
    curves = np.array([0.47 - f, -1 - f, 1 + f])
    assert crossings(f, curves) == pytest.approx([0.47, 0, np.inf])
