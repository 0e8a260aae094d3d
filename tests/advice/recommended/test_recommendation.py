"""The recommended points, against their definitions and against a stock whose truth is known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

import hmjax
from hmjax import Rule
from hmjax.advice.population.per_recruit import per_recruit
from hmjax.advice.recommended.points import msy_btrigger
from hmjax.densities import AR1
from hmjax.io.example import biology_example, recruitment_example

TABLE = biology_example()
BIOLOGY = hmjax.read_biology(TABLE, plus_group=True)
ALPHA, BETA = 1.5, 1e-5


def ricker_stock(sd, phi=0.0, years=60):
    random = np.random.default_rng(4)
    ssb = 9e4 * np.exp(random.normal(0, 0.6, years))
    errors = AR1(phi, sd).coloured(random.standard_normal(years))
    recruits = ALPHA * ssb * np.exp(errors - BETA * ssb)
    return pd.DataFrame({"year": 1960 + np.arange(years), "ssb": ssb, "recruits": recruits})


def advice_of(stock, biology=BIOLOGY, **options):
    return hmjax.msy(stock, biology, [], lag=0, **{"replicates": 50} | options)


def equilibrium(f):
    catch, spr, _ = per_recruit(BIOLOGY, f).iloc[0]
    ssb = np.log(ALPHA * spr) / BETA
    return catch * ssb / spr, ssb


@pytest.fixture(scope="module")
def shifted():
    return advice_of(recruitment_example(), replicates=100, assume="test")


def test_with_little_noise_the_points_are_those_of_the_closed_form():
    found = advice_of(ricker_stock(0.02), f_cv=0, blim=4e4).recommendation
    fmsy = minimize_scalar(lambda f: -equilibrium(f)[0], (0.1, 0.3, 0.5)).x
    msy, bmsy = equilibrium(fmsy)
    exact = {
        "fmsy": fmsy,
        "msy": msy,
        "bmsy": bmsy,
        "f_lower": brentq(lambda f: equilibrium(f)[0] - 0.95 * msy, 0.01, fmsy),
        "f_upper": brentq(lambda f: equilibrium(f)[0] - 0.95 * msy, fmsy, 1),
        "bpa": 4e4 * 1.39,
    }
    assert {name: found[name] for name in exact} == pytest.approx(exact, 0.03)
    assert found.weights.loc["ricker", "weight"] == pytest.approx(1)
    assert found.long_run.loc["msy", "estimate"] == pytest.approx(msy, 0.03)


def test_after_a_shift_there_are_the_present_regime_and_the_long_run(shifted):
    found = shifted.recommendation
    assert "level since 1998" in found.reason
    assert all(name in found.reason for name in ("Ricker", "Beverton-Holt", "hockey stick"))
    assert found.long_run.loc["msy", "estimate"] > 1.4 * found["msy"]
    assert found["f_lower"] < found["f_advised"] <= found["f_upper"] <= found["f_p05"]
    assert found["f_p05_no_trigger"] < found["f_p05"]
    assert found["f_p05_no_trigger"] < found["flim"]
    limited = found.points.dropna(subset="lower")
    assert limited["estimate"].between(limited["lower"], limited["upper"]).all()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).table(), found.table())


def test_fpa_has_five_percent_risk_under_the_trigger():
    advice = advice_of(ricker_stock(0.5, 0.3), f_cv=0.3, blim=5e4)
    found = advice.recommendation
    assert found["fpa"] == found["f_p05"] == found.record()["fpa"]
    rule = Rule(f=found["fpa"], trigger=found["btrigger"], delay=0)
    under = advice.harvest([rule], 200).runs.ssb[:, 100:] < found["blim"]
    assert under.mean() == pytest.approx(0.05, rel=0.1)


def plateau_of(stock, blim):
    """Of the hockey stick with its corner at `blim`, by least squares."""
    return np.exp(np.log(stock.recruits / np.minimum(stock.ssb / blim, 1)).mean())


@pytest.mark.parametrize("blim", [4e4, 9e4])
def test_with_little_noise_flim_just_replaces_a_hockey_stick_at_blim(blim):
    stock = ricker_stock(0.02)
    found = advice_of(stock, blim=blim, curve="ricker").recommendation
    plateau = plateau_of(stock, blim)
    exact = brentq(lambda f: plateau * per_recruit(BIOLOGY, f)["ssb"].item() - blim, 0, 2)
    assert found["flim"] == pytest.approx(exact, 0.025)  # a step of the grid


def test_at_flim_a_plain_hockey_stick_is_under_blim_in_half_of_the_years():
    stock, blim, t = ricker_stock(0.4, years=240), 5e4, BIOLOGY.table
    advice = advice_of(stock, blim=blim, assume="long-term", recruit_phi=0, replicates=200)
    sd, random = np.median(advice.basis.draws.sd), np.random.default_rng(0)

    def risk(f):
        survival = np.exp(-t.M - f * t.selectivity).to_numpy()
        numbers, ssb = np.full((400, len(t)), 1e4), [np.full(400, blim)] * 3
        for errors in random.normal(0, sd, (200, 400)):
            numbers[:, 0] = plateau_of(stock, blim) * np.minimum(ssb[-3] / blim, 1) * np.exp(errors)
            ssb.append(numbers @ (t.stock_weight * t.maturity).to_numpy())
            left = numbers * survival
            numbers[:, 1:] = left[:, :-1]
            numbers[:, -1] += left[:, -1]
        return np.mean(np.array(ssb[-100:]) < blim)

    flim = advice.recommendation["flim"]
    assert risk(0.98 * flim) < 0.5 < risk(1.02 * flim)


@pytest.mark.parametrize(
    ("at_fmsy", "now", "present", "trigger"),
    [
        (90, 500, 150, 100),  # not over Bpa
        (140, 500, 150, 150),  # not over the present trigger
        (200, 500, 150, 200),  # under today's SSB
        (200, 180, 150, 180),
        (200, 120, 150, 150),
        (200, 120, None, 120),
        (200, 80, 90, 100),
        (200, np.nan, None, 200),
    ],
)
def test_the_steps_to_msy_btrigger(at_fmsy, now, present, trigger):
    assert msy_btrigger(np.array([at_fmsy]), now, 100, present) == trigger


def test_msy_btrigger_rises_only_after_five_years_at_fmsy_and_no_further_than_the_stock():
    stock = ricker_stock(0.1)

    def recommended(f, last_ssb, **options):
        years = [TABLE.assign(year=year, F=f * TABLE.selectivity) for year in range(2015, 2023)]
        biology = hmjax.read_biology(pd.concat(years).drop(columns="selectivity"), plus_group=True)
        own = stock.copy()
        own.loc[59, ["ssb", "recruits"]] = last_ssb, ALPHA * last_ssb * np.exp(-BETA * last_ssb)
        return advice_of(own, biology, blim=4e4, **options).recommendation

    heavy, high = recommended(0.9, 3e5), recommended(0.1, 3e5)
    assert heavy["btrigger"] == heavy["bpa"]
    assert 0.8 * high["bmsy"] < high["btrigger"] < high["bmsy"]
    low = recommended(0.1, 1e5)
    assert low["btrigger"] == pytest.approx(1e5 / np.exp(1.645 * 0.2))
    assert "5th percentile of the last SSB" in low.assumptions["Bpa, Btrigger"]
    assert recommended(0.1, 1e5, present_btrigger=9e4)["btrigger"] == 9e4


def test_a_risky_fmsy_gives_way_to_the_f_with_five_percent_risk():
    found = advice_of(ricker_stock(0.5, 0.5), blim=1.3e5).recommendation
    assert 0 < found["f_advised"] == found["f_p05"] < found["fmsy"]
    assert "has over 5% risk" in found.sentence
    assert found["yield_advised"] < found["msy"]


def test_autocorrelation_and_the_error_in_the_fit_each_add_risk():
    def safe_f(stock, **options):
        return advice_of(stock, blim=5e4, curve="ricker", **options).recommendation["f_p05"]

    stock = ricker_stock(0.6, 0.7)
    assert safe_f(stock) < 0.9 * safe_f(stock, recruit_phi=0)
    short, long = (ricker_stock(0.5, years=years) for years in (15, 240))
    assert safe_f(short, recruit_phi=0) < 0.95 * safe_f(long, recruit_phi=0, ignore_shift=True)


def test_rules_go_on_from_the_last_residual():
    stock = ricker_stock(0.5, 0.7)
    stock.loc[59, "recruits"] = ALPHA * stock.ssb[59] * np.exp(-1.2 - BETA * stock.ssb[59])
    advice = advice_of(stock, curve="ricker", recruit_phi=0.7, replicates=1000)
    parents = advice.basis.today.ssb[0, 0]
    first = np.median(advice.harvest([Rule(f=0.1)], 5).runs.recruits[:, 0])
    assert np.log(first / (ALPHA * parents)) + BETA * parents == pytest.approx(-0.84, abs=0.12)


def test_extreme_recruits_are_trimmed():
    basis = advice_of(ricker_stock(0.5), trim_recruits=(2, 1)).basis
    scores = basis.future(200).deviation / basis.draws.sd[:, None]
    assert (scores.min(), scores.max()) == pytest.approx((-2, 1))


def test_discards_die_but_are_no_yield():
    stock = ricker_stock(0.3)
    whole = advice_of(stock).recommendation
    half = hmjax.read_biology(TABLE.assign(landed_share=0.5), plus_group=True)
    found = advice_of(stock, half).recommendation
    expected = whole["msy"] / 2, whole["msy"], whole["bmsy"]
    assert (found["msy"], found["catch"], found["bmsy"]) == pytest.approx(expected)


def test_biology_and_selectivity_are_resampled_from_years_of_their_own():
    by_year = pd.concat(
        TABLE.assign(year=year, M=0.2 + k / 100, F=TABLE.selectivity ** (k + 1) / 4)
        for k, year in enumerate(range(2010, 2020))
    ).drop(columns="selectivity")
    options = {"years": (2010, 2012), "selectivity_years": (2018, 2019), "f_ages": (12, 12)}
    biology = hmjax.read_biology(by_year, plus_group=True, **options)
    future = advice_of(ricker_stock(0.3), biology).basis.future(200)
    met = np.stack([future.life.natural[future.state, 0], future.life.selectivity[future.state, 1]])
    pairs, counts = np.unique(met.reshape(2, -1), axis=1, return_counts=True)
    expected = [(m, TABLE.selectivity[1] ** power) for m in (0.2, 0.21, 0.22) for power in (10, 9)]
    np.testing.assert_allclose(pairs.T, expected)
    assert counts == pytest.approx(np.full(6, 50 * 200 / 6), 0.1)


def test_a_stock_that_starts_under_blim_has_risks_by_period_and_years_to_rebuild():
    stock = ricker_stock(0.3)
    stock.loc[55:, ["ssb", "recruits"]] = 2e4, 2.4e4
    stock.loc[55:, "recruits"] *= [0.9, 1.1, 1, 1.2, 0.8]
    advice = advice_of(stock, blim=6e4)
    assert advice.recommendation.standing == "SSB in 2019 was 20,000, under Blim."
    harvest = advice.harvest([Rule(f=0), Rule(f=0.25), Rule(f=0.9)])
    none, some, heavy = harvest.table().itertuples()
    assert harvest.starts_under_blim
    assert "starts under Blim" in str(harvest)
    assert (none.risk, none.risk_short, none.risk_long, heavy.risk_long) == (1, 1, 0, 1)
    assert 0 < none.years_to_rebuild < some.years_to_rebuild < 30
    assert np.isnan(heavy.years_to_rebuild)
    assert some.risk_mc > 0.04  # though its highest risk is certain


def test_catch_weights_in_another_unit_are_doubted_or_refused():
    stock = ricker_stock(0.3)
    in_pounds = advice_of(stock, TABLE.assign(catch_weight=2.2 * TABLE.catch_weight))
    assert any("weights in the catch are 2." in text for text in in_pounds.warnings)
    with pytest.raises(hmjax.InputError, match="Give both in the same unit"):
        advice_of(stock, TABLE.assign(catch_weight=1000 * TABLE.catch_weight))


def test_a_short_series_is_doubted():
    warnings = advice_of(ricker_stock(0.3, years=12)).recommendation.warnings
    assert any("Only 12 years" in text for text in warnings)


def test_too_short_a_series_has_no_msy():
    found = advice_of(ricker_stock(0.3, years=5)).recommendation
    assert found.status == "no-fit"
    assert found.points.isna().all(axis=None)


BIOMASSES = ["msy", "yield_advised", "bmsy", "blim", "bpa", "btrigger", "catch"]


def every_number(stock, factor, **pairing):
    """F and risk, and then biomasses and catches over `factor`."""
    advice = hmjax.msy(stock, BIOLOGY, replicates=25, draws=0, bootstrap=0, **pairing)
    rules = {"given": Rule(catch=3e4 * factor, trigger=8e4 * factor), **advice.usual_rules()}
    assert len(rules) == 6
    runs, methods, points = advice.harvest(rules).runs, advice.table(), advice.recommendation.points
    pure = points.drop(BIOMASSES), methods[["fmsy", "fcrash", "f_p05", "risk"]], runs.f
    amounts = points.loc[BIOMASSES], methods[["msy", "bmsy"]], runs.catch, runs.ssb
    return np.concatenate([*map(np.ravel, pure), *(np.ravel(own) / factor for own in amounts)])


@pytest.mark.thorough
def test_units_scale_every_catch_and_change_no_f(tmp_path):
    by_calendar = recruitment_example()
    by_calendar["recruits"] = by_calendar["recruits"].shift(3)

    def read(frame):
        frame.to_csv(tmp_path / "stock.csv", index=False)
        return hmjax.read_recruitment(tmp_path / "stock.csv", lag=3)

    def scaled(frame, factor):
        return frame.assign(ssb=frame.ssb * factor, recruits=frame.recruits * factor)

    usual = every_number(read(by_calendar), 1)
    in_the_file = every_number(read(scaled(by_calendar, 1000)), 1000)
    np.testing.assert_allclose(in_the_file, usual, 1e-3, 1e-3)

    @settings(max_examples=2)
    @given(st.floats(-6, 6).filter(lambda power: abs(power) > 1))
    def in_the_frame(power):
        frame = scaled(read(by_calendar), 10**power).merge(pd.DataFrame({"year": range(3000)}))
        np.testing.assert_allclose(every_number(frame, 10**power), usual, 1e-3, 1e-3)

    in_the_frame()
