"""Advice that follows the outlook, and the table of other assumptions."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax import Rule
from hmjax.advice.methods.running import MethodsAsked

STOCK = hmjax.example("recruitment")
BIOLOGY = hmjax.read_biology(hmjax.example("biology"), plus_group=True)


def advice_of(stock=STOCK, **options):
    return hmjax.msy(stock, BIOLOGY, lag=0, **{"replicates": 50} | options)


def stock_with(errors, seed=0):
    ssb = 1e5 * np.exp(np.random.default_rng(seed).normal(0, 0.5, len(errors)))
    recruits = 3 * ssb / (1 + ssb / 3e4) * np.exp(errors)
    return pd.DataFrame({"year": range(len(errors)), "ssb": ssb, "recruits": recruits})


def test_the_draws_have_the_level_that_the_outlook_expects():
    random = np.random.default_rng(3)
    stock = stock_with(random.normal(0, 0.3, 50) + random.normal(0, 0.2, 50).cumsum())
    advice = advice_of(stock, replicates=2000)
    draws, posterior = advice.basis.draws, advice.basis.posterior.model.posterior
    ratios, period = (
        np.exp(draws.levels[:, 0] - posterior.averages[draws.shape]),
        advice.outlook.periods[0],
    )
    assert np.median(ratios) == pytest.approx(period.ratio, 0.04)
    # They leave out the passing errors of those five years, which are projected.
    assert period.lower < np.quantile(ratios, 0.1) < period.ratio**0.4 * period.lower**0.6


def test_msy_follows_a_growing_step_without_a_jump():
    errors, after = np.random.default_rng(1).normal(size=50), np.arange(50) >= 30
    stocks = (stock_with(0.4 * (errors - size * after)) for size in np.linspace(0.6, 1.6, 11))
    advice = [advice_of(stock, replicates=200) for stock in stocks]
    assert (advice[0].finding.kind, advice[-1].finding.kind) != ("shift", "shift")
    assert advice[-1].finding.kind == "shift"
    assert np.abs(np.diff(np.log([one.recommendation["msy"] for one in advice]))).max() < 0.1


@pytest.mark.long
def test_saithes_advice_does_not_turn_on_the_seed(reference):
    where, folder = {"stock": "saiNS"}, reference / "stocks"
    stock = hmjax.read_recruitment(folder / "ices_msy_series.csv", where=where, lag="age")
    options = {"where": where, "f_ages": (3, 6), "plus_group": True}
    biology = hmjax.read_biology(folder / "ices_msy_at_age.csv", **options)
    first, second = (hmjax.msy(stock, biology, seed=k).recommendation.points for k in (0, 1))
    assert (abs(first["estimate"] - second["estimate"]) <= 3 * first["mc"].fillna(0)).all()


@pytest.mark.long
def test_each_row_of_the_decision_table_can_be_the_recommendation():
    advice = advice_of()
    table = advice.decision_table()
    assert table["title"].tolist() == [
        "outlook",
        "long term",
        "2001-2020",
        "shift in 1998",
        "regimes",
    ]
    assert table["recommended"].tolist() == [True, False, False, False, False]
    for name, row in table.iterrows():
        found = advice_of(assume=name).recommendation
        assert [found[key] for key in ("fmsy", "msy", "blim")] == row[
            ["fmsy", "msy", "blim"]
        ].tolist()
        assert row[f"risk_if_{name}"] == pytest.approx(found["risk"], abs=0.02)
    assert table.loc["outlook", "msy"] == pytest.approx(table.loc["shift", "msy"], 0.1)
    assert table.loc["long-term", "recruits"] > 1.5 * table.loc["outlook", "recruits"]
    risks = table["risk_if_regimes"]
    assert table.loc["regimes", "risk_if_outlook"] > max(0.01, risks["outlook"], risks["regimes"])

    exact = advice_of(f_cv=0)
    rule = Rule(
        f=exact.recommendation["f_advised"], trigger=exact.recommendation["btrigger"], delay=0
    )
    first_catch = exact.harvest([rule]).table()["first_catch"].item()
    assert exact.decision_table().loc["outlook", "catch"] == pytest.approx(first_catch)


def test_a_named_year_and_the_released_options_choose_their_assumption():
    assert "level since 2005" in advice_of(shift_year=2005).recommendation.reason
    chosen = [{"ignore_shift": True}, {"fit_error": "bootstrap"}, {"recruit_phi": 0}]
    assert [advice_of(**one).basis.assumption for one in chosen] == ["long-term", "test", "test"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"assume": "drift"}, "assumption"),
        ({"shift_year": 2020}, "3 years on each side"),
        ({"assume": "recent", "recent": 5}, "--recent"),
        ({"assume": "outlook", "fit_error": "bootstrap"}, "no bootstrap"),
        ({"assume": "outlook", "ignore_shift": True}, "ignore_shift"),
    ],
)
def test_what_cannot_be_assumed_is_refused(options, words):
    with pytest.raises(hmjax.InputError, match=words):
        advice_of(**options)


def test_a_covariate_whose_next_years_are_known_moves_the_advice():
    random = np.random.default_rng(5)
    sst = random.normal(size=55)
    stock = stock_with(random.normal(0, 0.2, 50) - 0.4 * sst[:50])

    def level(coming):
        data = stock.merge(
            pd.DataFrame({"year": range(55), "sst": [*sst[:50], *[coming] * 5]}), "outer"
        )
        return np.median(advice_of(data, covariates=["sst"], replicates=200).basis.draws.levels)

    logs = np.log(stock.recruits / stock.ssb * (1 + stock.ssb / 3e4))
    assert level(1) - level(-1) == pytest.approx(2 * np.polyfit(sst[:50], logs, 1)[0], abs=0.05)


def test_the_methods_wait_until_their_results_are_read(monkeypatch):
    runs, usual = [], MethodsAsked.run
    monkeypatch.setattr(MethodsAsked, "run", lambda *given: runs.append(1) or usual(*given))
    advice = hmjax.msy(STOCK, BIOLOGY, "whole", lag=0, replicates=50, blim=5e4, horizon=200)
    assert "Recommended" in str(advice)
    advice.harvest([Rule(f=0.2)])
    opened = pickle.loads(pickle.dumps(advice))
    assert not runs
    assert opened.table().index.tolist() == [*opened.fits] == ["whole"]
    assert len(runs) == 1


@pytest.mark.long
def test_the_file_says_whether_there_is_a_plus_group_and_its_effect_is_computed(reference):
    folder = reference / "stocks"
    stock = hmjax.read_recruitment(folder / "cod_3no_series.csv", lag=2)
    biology = hmjax.read_biology(folder / "cod_3no_at_age.csv", f_ages=(4, 6))
    advice = hmjax.msy(stock, biology, [], replicates=100)
    said = advice.recommendation.assumptions["Last age"]
    assert "The file agrees" in said
    assert said.endswith("higher.")
    assert not any("plus group" in text for text in advice.warnings)
