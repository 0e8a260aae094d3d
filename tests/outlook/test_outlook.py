"""The outlook of recruitment and growth, as users get it."""

import pickle
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.densities import AR1

STOCK, SIZES, MODEL = hmjax.example("recruitment"), hmjax.example("growth"), hmjax.Recruitment()


def stock_with(errors, random):
    ssb = np.exp(AR1(0.8, 0.5).coloured(random.standard_normal(len(errors))))
    recruits = 2 * ssb / (1 + ssb) * np.exp(errors)
    return pd.DataFrame({"year": 1950 + np.arange(len(errors)), "ssb": ssb, "recruits": recruits})


def outlooks(errors_of, count=40, missing=0):
    for seed in range(count):
        random = np.random.default_rng(seed)
        stock = stock_with(errors_of(random), random)
        yield MODEL.outlook(stock.drop(random.choice(len(stock), missing, replace=False)))


def test_3no_cod_has_the_outlook_of_a_separate_calculation(reference):
    """That one, by dense matrices, has a slightly different grid of curves, and no step."""
    stock = hmjax.read_recruitment(reference / "recruitment" / "cod3no_nafo2018.csv", lag=3)
    outlook = MODEL.outlook(stock)
    assert (outlook.change, outlook.abrupt, round(outlook.now, 2)) == ("lasting", None, 0.2)
    assert outlook.periods[0][2:] == pytest.approx((0.319, 0.126, 0.823, 0.933), 0.15)


@pytest.mark.parametrize("curve", ["beverton-holt", "ricker", "shepherd", "hockey-stick"])
def test_the_examples_forecast_holds_its_new_level(curve):
    outlook = hmjax.Recruitment(curve).outlook(STOCK)
    since = np.exp(np.log(outlook.levels()["ratio"].loc[1998:2020]).mean())
    assert (outlook.change, outlook.abrupt) == ("lasting", 1998)
    assert [period.ratio for period in outlook.periods] == pytest.approx([since] * 3, 0.05)
    assert outlook.levels().loc[2000:2020, "level"].to_numpy() == pytest.approx(since, 0.08)
    assert str(pickle.loads(pickle.dumps(outlook))) == str(outlook)


def test_units_change_nothing():
    other = MODEL.outlook(STOCK.assign(ssb=STOCK.ssb / 1e3, recruits=STOCK.recruits * 1e6))
    pd.testing.assert_frame_equal(other.table(), MODEL.outlook(STOCK).table(), rtol=1e-5)


@pytest.mark.parametrize("missing", [0, 10])
def test_a_step_is_lasting_noise_is_not_and_drift_is_not_abrupt(missing):
    def noise(random):
        return AR1(0.3, 0.5).coloured(random.standard_normal(50))

    def share(errors_of, holds):
        return np.mean([holds(one) for one in outlooks(errors_of, 25, missing)])

    def is_lasting(outlook):
        return outlook.change == "lasting"

    assert share(noise, is_lasting) <= 0.08
    assert share(lambda random: noise(random) - (np.arange(50) >= 25), is_lasting) >= 0.68
    assert (
        share(lambda random: random.normal(0, 0.25, 50).cumsum(), lambda o: bool(o.abrupt)) <= 0.08
    )


def test_a_covariate_has_its_effect_and_only_a_real_one_improves_forecasts():
    random = np.random.default_rng(0)
    sst, other = random.normal(8, 2, (2, 51))
    stock = stock_with(random.normal(0, 0.3, 51) - 0.2 * np.roll(sst, 1), random)
    model = hmjax.Recruitment(covariates={"sst": 1, "other": 0})
    outlook = model.outlook(stock.assign(sst=sst, other=other)[1:])
    real, idle = outlook.effects["sst_lag1"], outlook.effects["other"]
    assert np.log(real.ratio) / real.sd == pytest.approx(-0.2, abs=0.04)
    assert idle.odds < 1 < 100 < real.odds
    assert [" does not " in line for line in outlook.details if "Covariate" in line] == [
        False,
        True,
    ]
    assert "sst_lag1 is missing in 1951" in str(outlook)

    data = stock.assign(sst=sst, other=other)
    cold, warm = (
        model.forecast(data, 2, covariates={"sst_lag1": at}, method="outlook") for at in (6, 10)
    )
    assert np.log(warm.quantile(0.5) / cold.quantile(0.5)).to_numpy() == pytest.approx(
        -0.8, abs=0.16
    )


def test_the_yearly_forecast_is_the_outlooks_level_on_its_curve():
    ahead, levels = (
        MODEL.forecast(STOCK, 3, ssb=9e4, method="outlook"),
        MODEL.outlook(STOCK).levels(),
    )
    since = hmjax.Recruitment(regimes=1).fit(STOCK[STOCK.year >= 1998])
    assert ahead.quantile(0.5)[2021] == pytest.approx(np.ravel(since.curve([9e4]))[0], 0.07)
    table, own = ahead.table(0.8), levels.loc[2021:2023]
    np.testing.assert_allclose(table["upper"] / table["lower"], own["upper"] / own["lower"], 0.03)


def test_stocks_together_have_the_outlook_of_what_they_share():
    random, fall = np.random.default_rng(0), -0.7 * (np.arange(40) >= 25)
    stocks = {name: stock_with(fall + random.normal(0, 0.3, 40), random) for name in "abcd"}
    outlook = MODEL.outlook(stocks)
    assert outlook.abrupt == 1975
    assert "Advice: use" not in str(outlook)
    assert "have 4, 4, 4, 3, 3 of them" in str(MODEL.outlook(stocks | {"a": stocks["a"][:-2]}))
    assert outlook.periods[0].ratio == pytest.approx(np.exp(-0.7 - fall.mean()), 0.12)


@pytest.mark.long
def test_a_users_curve_has_the_outlook_of_the_same_built_in_one():
    own = hmjax.Curve(
        lambda p, ssb: p["a"] + jnp.log(ssb) - p["b"] * ssb / 1e5, {"a": 0.0, "b": 0.5}
    )
    found, usual = (hmjax.Recruitment(curve).outlook(STOCK) for curve in (own, "ricker"))
    assert (found.now, *found.periods[0]) == pytest.approx((usual.now, *usual.periods[0]), 0.04)


def test_growth_has_one_too():
    outlook = hmjax.Growth().outlook(SIZES)
    ahead = hmjax.Growth().forecast(SIZES, 1, method="outlook").quantile(0.5).item()
    sizes = np.log(SIZES).mean(axis=1)
    assert outlook.abrupt == 2001
    assert outlook.now == pytest.approx(np.exp(sizes.iloc[-5:].mean() - sizes.mean()))
    assert ahead == pytest.approx(np.exp(sizes.loc[2001:].mean()), 0.02)


@pytest.mark.parametrize(
    ("column", "year", "factor"),
    [("recruits", 2020, 1e-3), ("recruits", 2020, 0.1), ("recruits", 1981, 20), ("ssb", 1971, 1e3)],
)
def test_a_slip_is_named_first_and_left_out(column, year, factor):
    slipped = STOCK.copy()
    slipped.loc[slipped.year == year, column] *= factor
    outlook, without = MODEL.outlook(slipped), MODEL.outlook(STOCK[STOCK.year != year])
    assert str(outlook).startswith(f"Check {year} (")
    pd.testing.assert_frame_equal(outlook.table(), without.table())
    kept = MODEL.outlook(slipped, keep_outliers=True)
    assert "kept" in str(kept).splitlines()[0]
    assert year in kept.model.series.years


def test_a_last_year_that_moves_the_answer_is_named_in_the_headline():
    random = np.random.default_rng(0)
    stock = stock_with(AR1(0.8, 0.8).coloured(random.standard_normal(50)), random)
    high = stock.assign(recruits=stock.recruits * np.where(stock.year == 1999, 6, 1))
    outlook, without = MODEL.outlook(high), MODEL.outlook(stock[:-1])
    assert not outlook.outliers
    assert "Check 1999: without it" in outlook.sentence
    assert (
        without.periods[0].ratio * 0.8 < outlook.without_last_year < without.periods[0].ratio * 1.2
    )
    assert MODEL.outlook(STOCK).without_last_year is None


def test_one_mistyped_size_is_left_out():
    slipped, without = SIZES.copy(), SIZES.copy()
    slipped.loc[2020, 5], without.loc[2020, 5] = 10 * SIZES.loc[2020, 5], np.nan
    outlook = hmjax.Growth().outlook(slipped)
    assert str(outlook).startswith("Check 2020 (size at age 5): ")
    pd.testing.assert_frame_equal(outlook.table(), hmjax.Growth().outlook(without).table())


def test_a_step_and_a_stock_with_many_great_years_have_no_outlier():
    random = np.random.default_rng(0)
    stepped = random.normal(0, 0.1, 50) - 5 * (np.arange(50) >= 47)
    spasmodic = random.normal(0, 0.3, 50) + 4 * (np.arange(50) % 9 == 4)
    assert [MODEL.outlook(stock_with(e, random)).outliers for e in (stepped, spasmodic)] == [(), ()]


def test_noisy_ssb_in_a_collapsed_stock_gets_a_warning():
    random = np.random.default_rng(2)
    ssb = np.exp(np.interp(range(50), [0, 15, 35], [0, 0, -3]))
    stock = pd.DataFrame({"year": range(50), "ssb": ssb})
    stock["recruits"] = ssb / (2 + ssb) * np.exp(random.normal(0, 0.3, 50))
    noisy = stock.assign(ssb=ssb * np.exp(random.normal(0, 0.5, 50)))
    assert not MODEL.outlook(stock).warnings
    assert "SSB smoothed" in MODEL.outlook(noisy).warnings[0]


def test_too_short_a_series_is_refused():
    with pytest.raises(hmjax.InputError, match="needs 7 years with data, and there are 6"):
        MODEL.outlook(STOCK[:6])


def test_memory_grows_no_faster_than_the_years():
    def peak(years):
        stock = stock_with(np.random.default_rng(0).normal(0, 0.5, years), np.random.default_rng(1))
        tracemalloc.start()
        MODEL.outlook(stock).levels()
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(400) < 4 * peak(100)
