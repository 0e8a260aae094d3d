"""A level that drifts within its regimes."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax import InputError

YEARS = np.arange(1961, 2021)
RANDOM = np.random.default_rng(0)
REGIME = YEARS // 10 % 2
DRIFT = 0.6 * np.sin((YEARS - 1961) / 12)
SSB = np.exp(RANDOM.normal(10, 0.5, 60))
LOG_CURVE = np.log(SSB) - 1e-5 * SSB + 1.2 * REGIME
STOCK = pd.DataFrame(
    {"year": YEARS, "ssb": SSB, "recruits": np.exp(RANDOM.normal(LOG_CURVE + DRIFT, 0.15))}
)
ONE = STOCK["recruits"] / np.exp(1.2 * REGIME)


@pytest.mark.long
def test_with_one_regime_a_ricker_curve_with_drift_is_an_additive_model():
    fit = hmjax.Recruitment("ricker", 1, drift=True).fit(STOCK.assign(recruits=ONE))
    other = hmjax.Model("log(recruits / ssb) ~ ssb + s(year)").fit(STOCK.assign(recruits=ONE))
    assert fit.nll == pytest.approx(other.nll, abs=1e-5)
    expected = SSB * np.exp(other.predict()["estimate"])
    np.testing.assert_allclose(fit.fitted()["fitted"], expected, rtol=1e-4)


@pytest.mark.long
def test_recurring_regimes_are_told_from_drift_and_a_forecast_holds_the_drift():
    fit = hmjax.Recruitment("ricker", switching="alpha", drift=True).fit(STOCK, starts=64)
    assert (fit.path.to_numpy() == REGIME + 1).all()
    level = fit.predict("recruits_at_median").xs(1, level="regime")
    median = np.median(SSB)
    truth = median * np.exp(DRIFT - 1e-5 * median)
    assert ((level["lower"] < truth) & (truth < level["upper"])).mean() > 0.9
    last = fit.predict("recruits_at_median").loc[2020, "estimate"].to_numpy()
    ahead = fit.forecast(20, ssb=median)
    expected = ahead.probabilities @ (last * np.exp(fit.estimates["sigma"] ** 2 / 2))
    np.testing.assert_allclose(ahead.mean, expected, rtol=1e-6)
    assert fit.residuals()["quantile"].abs().max() < 4
    drawn = fit.simulate(100)
    place = drawn["year"] - 1961
    left = (
        np.log(drawn["recruits"]) - (LOG_CURVE - 1.2 * REGIME)[place] - 1.2 * (drawn["regime"] - 1)
    )
    assert np.abs(left.groupby(place).mean() - DRIFT).max() < 0.25
    assert hmjax.plot(fit, "recruits_at_median").axes


def test_a_trend_in_growth_is_that_of_least_squares():
    ages, trend = np.arange(2, 8), -0.01 * (YEARS - YEARS.mean())
    curve = 10 * (1 - np.exp(-0.3 * ages)) ** 3
    sizes = pd.DataFrame(
        curve * np.exp(trend[:, None] + RANDOM.normal(0, 0.05, (60, 6))), YEARS, ages
    ).rename_axis("year")
    fit = hmjax.Growth(1, errors="age", drift="~ year").fit(sizes)
    slope = np.polyfit(YEARS, np.log(sizes).mean(axis=1), 1)[0]
    assert fit.estimates["mean_size.1"] == pytest.approx([slope], rel=1e-5)
    assert fit.fitted()["standardised"].std(ddof=0) == pytest.approx(1, abs=1e-5)
    last = fit.fitted().query("year == 2020 and age == 4")["fitted"].item()
    assert fit.forecast(3, age=4).quantile(0.5).tolist() == pytest.approx([last] * 3)
    lines = hmjax.plot(fit, "series").axes[0].lines
    assert any(np.allclose(line.get_ydata()[-1], last) for line in lines)
    drawn = fit.simulate(20)
    assert np.polyfit(drawn["year"], np.log(drawn["4"]), 1)[0] == pytest.approx(slope, abs=3e-4)


def test_work_that_would_ignore_the_drift_is_refused():
    model = hmjax.Recruitment("ricker", 1, drift="~ year")
    fit = model.fit(STOCK)
    for work in (
        lambda: model.sample(STOCK),
        lambda: model.fit({"a": STOCK, "b": STOCK}),
        lambda: model.fit_batch([SSB], [ONE]),
        lambda: model.compare_many({"a": STOCK}),
        lambda: hmjax.salmon_points(fit),
        lambda: hmjax.power(fit, [0.5], [5]),
        lambda: hmjax.msy(STOCK, hmjax.example("biology"), fit=fit),
        lambda: hmjax.Recruitment(drift="~ ssb"),
    ):
        with pytest.raises(InputError, match="drift"):
            work()


@pytest.mark.thorough
def test_a_search_that_loses_the_mode_gives_way_to_a_maximum(reference):
    stocks = pd.read_csv(reference / "recruitment" / "cod_stocks_sst.csv")
    stock = stocks.query("stock == 'COD3Pn4RS'")[["year", "ssb", "recruits"]]
    assert hmjax.Recruitment(drift=True).fit(stock).is_maximum
