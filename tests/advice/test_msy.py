import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import lambertw

import hmjax
from hmjax import InputError, Rule
from hmjax.advice.population.per_recruit import per_recruit
from hmjax.advice.salmon import ricker_points
from hmjax.cli import main
from hmjax.cli.commands.msy.inputs import _rule_of
from hmjax.io.example import biology_example, growth_example, recruitment_example

STOCK, TABLE = recruitment_example(), biology_example()
QUICK = {"replicates": 100, "draws": 0}


@pytest.fixture(scope="module")
def fit():
    return hmjax.Recruitment().fit(STOCK)


@pytest.fixture(scope="module")
def advice(fit):
    return hmjax.msy(STOCK, TABLE, fit=fit, replicates=200, draws=20)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (STOCK[:-1], "The fit ends in 2020 and the data in 2019"),
        (STOCK.assign(ssb=STOCK.ssb * 1.2), "The fit has ssb"),
        (STOCK.assign(recruits=STOCK.recruits.mask(STOCK.year == 1990, 7)), "in 1990, and the"),
    ],
)
def test_a_fit_to_other_data_is_refused(fit, other, words):
    with pytest.raises(InputError, match=words):
        hmjax.msy(other, TABLE, "regime", fit=fit, **QUICK)


def test_a_fit_may_cover_other_years_of_the_same_stock(fit):
    later = STOCK.assign(recruits=STOCK.recruits.mask(STOCK.year == 1990))[5:]
    assert hmjax.msy(later, TABLE, "regime", fit=fit, **QUICK).points["regime"].msy > 0


def test_a_regime_without_noise_has_its_curves_closed_form(fit):
    from dataclasses import replace

    from hmjax.advice.methods.points import reference_points

    found = hmjax.msy(STOCK, TABLE, "regime", fit=fit, **QUICK)
    calm = replace(found.switching, p=found.switching.p | {"sigma": np.zeros(2)})
    for k in (0, 1):
        alpha, beta = np.exp(fit.estimates["alpha"][k]), fit.estimates["beta"][k]

        def loss(f, alpha=alpha, beta=beta):
            catch, spr, _ = per_recruit(found.biology, f).iloc[0]
            return -catch / spr * (alpha * spr - 1) / beta

        best = minimize_scalar(loss, bounds=(0.01, 0.5), options={"xatol": 1e-9})
        points = reference_points(calm.future(1, 500, 0, (k, 0)), found.scope)
        assert (points.msy, points.fmsy) == pytest.approx((-best.fun, best.x), 1e-5)


def test_every_method_has_points_and_the_regimes_have_limits(advice):
    assert advice.table()["status"].tolist() == ["ok"] * 8
    low, high, long_run = advice.regimes.itertuples()
    assert low.msy_lower < low.msy < low.msy_upper < high.msy_lower < high.msy < high.msy_upper
    assert long_run.msy == pytest.approx(low.msy)  # the shift is never undone
    assert any("never seen to end" in warning for warning in advice.warnings)


def test_the_paths_are_those_behind_the_points(advice):
    for method in ("ar1", "regime"):
        late = advice.paths(method).query("year > 400")
        own = advice.points[method]
        assert late[["catch", "ssb"]].mean().tolist() == pytest.approx([own.msy, own.bmsy], 1e-4)


@pytest.mark.thorough
def test_monte_carlo_errors_match_the_scatter_between_seeds():
    runs = pd.concat(
        hmjax.msy(STOCK, TABLE, "noise", seed=k, blim=1, **QUICK).table() for k in range(16)
    )
    for name in ("msy", "fmsy", "bmsy"):
        assert runs[name].std() == pytest.approx(runs[f"{name}_mc"].mean(), 0.4)


def test_common_random_numbers_make_the_curve_smooth(advice):
    slopes = np.sign(np.diff(advice.points["ar1"].curve["catch"].loc[:0.7]))
    assert (np.diff(slopes) != 0).sum() == 1


def test_units_scale_the_points_and_wrong_ones_are_refused(advice):
    grams = TABLE.assign(
        stock_weight=1000 * TABLE.stock_weight, catch_weight=1000 * TABLE.catch_weight
    )
    with pytest.raises(InputError, match=r"times the SSB in the file.*--weight-scale 0\.001"):
        hmjax.msy(STOCK, grams)
    own = hmjax.msy(STOCK.assign(ssb=1000 * STOCK.ssb), grams, "whole").points["whole"]
    usual = advice.points["whole"]
    assert (own.msy, own.fmsy) == pytest.approx((1000 * usual.msy, usual.fmsy), 1e-5)
    with pytest.raises(InputError, match="recruits are of age 1, and The biology covers ages 3-12"):
        hmjax.msy(STOCK, TABLE, lag=1)


def test_no_density_dependence_gives_no_number():
    rising = STOCK.assign(recruits=STOCK.ssb**1.3 / 50 * np.exp(np.sin(np.arange(50) * 2.0) / 9))
    advice = hmjax.msy(rising, TABLE, **QUICK)
    table = advice.table()
    assert advice.recommendation.status == "no-density-dependence"
    assert advice.recommendation.points.isna().all(axis=None)
    assert set(table["status"]) == {"no-density-dependence"}
    assert table.drop(columns="status").isna().all(axis=None)


def test_an_arbitrary_curve_gives_no_points():
    still = STOCK.assign(ssb=1e5)
    fit = hmjax.Recruitment("ricker", 1).fit(still)
    advice = hmjax.msy(still, TABLE, fit=fit, **QUICK)
    table = advice.table()
    assert advice.recommendation.status == "unidentified"
    assert set(table["status"]) == {"unidentified"}
    assert table.drop(columns="status").isna().all(axis=None)
    assert set(hmjax.salmon_points(fit)["status"]) == {"unidentified"}


@pytest.mark.long
def test_a_parameter_that_changes_nothing_may_be_unidentified():
    stock = STOCK.assign(recruits=STOCK.recruits * (STOCK.ssb / STOCK.ssb.median()) ** 2)
    fit = hmjax.Recruitment("shepherd", 1).fit(stock)
    assert fit.unidentified == ("gamma[0]",)
    found = hmjax.msy(stock, TABLE, "regime", fit=fit, **QUICK)
    assert found.points["regime"].status == "no-density-dependence"


def test_biology_may_differ_by_regime(fit):
    harsh = TABLE.assign(M=0.35)
    mixed, usual, all_harsh = (
        hmjax.msy(STOCK, TABLE, "regime", fit=fit, regime_biology=pair, **QUICK).regimes["msy"]
        for pair in ([harsh, TABLE], None, [harsh, harsh])
    )
    assert mixed[:2].tolist() == pytest.approx([all_harsh[0], usual[1]])
    assert all_harsh[0] < 0.7 * usual[0]
    by_year = pd.concat(
        (harsh if y >= 1998 + 3 else TABLE).assign(year=y) for y in range(1974, 2024)
    )
    own = hmjax.msy(STOCK, by_year, "regime", fit=fit, regime_biology="years", **QUICK)
    assert own.regimes["msy"][:2].tolist() == pytest.approx(mixed[:2].tolist())


def test_growth_regimes_scale_the_weights(fit):
    growth = hmjax.Growth().fit(growth_example())
    found = hmjax.msy(STOCK, TABLE, "regime", fit=fit, growth=growth, **QUICK)
    small, large = found.futures["regime"].life.catch_weight
    assert small / large == pytest.approx(12 / 16, 0.06)
    assert (small + large) / 2 == pytest.approx(TABLE["catch_weight"].to_numpy(), 1e-3)
    msy = found.regimes.set_index(["regime", "growth_regime"])["msy"].sort_index()
    assert msy[1, 1] < 0.75 * msy[1, 2] < msy[2, 1] < msy[2, 2]


def test_harvest_rules_meet_the_same_futures(advice):
    rules = [
        Rule(f=0.2),
        Rule(f=(0.2, 0.2)),
        Rule(catch=1e4),
        Rule(f=0.6),
        Rule(f=0.6, trigger=1e5),
    ]
    harvest = advice.harvest(rules)
    plain, same, quota, heavy, guarded = harvest.table().itertuples()
    assert harvest.years == range(2024, 2054)
    assert plain.catch == pytest.approx(same.catch)
    assert quota.catch == pytest.approx(1e4 * np.exp(0.234**2 / 2), 0.02)
    assert plain.risk < guarded.risk <= heavy.risk
    assert guarded.final_ssb > 2 * heavy.final_ssb
    errors = np.log(harvest.runs.f[..., 0] / 0.2)
    assert errors.std() == pytest.approx(0.212 / np.sqrt(1 - 0.423**2), 0.05)


def test_a_limit_on_the_change_in_catch_starts_from_the_last_catch(advice):
    rules = [Rule(f=0.002, max_change=0.2), Rule(f=0.3, max_change=0.1, last_catch=1e3, blim=9e3)]
    harvest = advice.harvest(rules, 4)
    assert [*harvest.rules] == [
        "f=0.002,max_change=0.2",
        "f=0.3,blim=9000,max_change=0.1,last_catch=1000",
    ]
    assert [*map(_rule_of, harvest.rules)] == rules
    steps = np.array([0.8, 1.1]) ** np.arange(1, 5)[:, None]
    expected = steps * [advice.cohorts.present.last_catch, 1e3]
    np.testing.assert_allclose(harvest.runs.catch / expected, 1, 1e-8)


@pytest.mark.long
def test_salmon_points():
    found = ricker_points({"alpha": np.array(1.5), "beta": np.array(1e-4)})
    expected = {"umsy": 0.595326, "smsy": 5953.26, "sgen": 1551.26}
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, 3e-6)
    fit = hmjax.Recruitment("ricker").fit(STOCK)
    table = hmjax.salmon_points(fit).query("name == 'umsy'")
    alpha, w = fit.estimates["alpha"], lambertw(np.exp(1 - fit.estimates["alpha"])).real
    assert (alpha > 0).all()
    np.testing.assert_allclose(table[["estimate", "se"]].T, [1 - w, fit.se["alpha"] * w / (1 + w)])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--methods whole,best", "Unknown method 'best'"),
        ("--rule f=0.2,catch=5", "either f or catch"),
        ("--rule g=1", "--rule takes"),
        ("--rule f=0.2,max_change=20", "as a share"),
        ("--rule f=0.2,last_catch=500", "is for max_change"),
        ("--intermediate-f 0.2 --intermediate-catch 500", "Leave out one"),
        ("--intermediate-catch 1e9", "cannot give a catch of"),
        ("--btrigger 9e4 --present-btrigger 8e4", "Leave out one"),
        ("--methods ar1 --rule f=0.2/0.3", "need the method regime"),
        ("--trim-recruits 1,2,3", "one number of sds, or two"),
        ("--trim-yield 0.1", "Set average to mean"),
        ("--f-cv 0.2 --advice-sd 0.2", "two ways to give one error"),
        ("--blim 100 --bpa 50", "bpa must be"),
        ("--stock-options own.csv", "needs --by"),
        ("--workers 2", "is for --closed-loop"),
        ("--paths ar1", "needs --out"),
        ("--salmon --plus-group", "Leave out --plus-group"),
        ("--measurement-sd some", "a number, or estimate"),
        ("--weight-scale 1000", "try --weight-scale 1"),
        ("--selectivity 1,1", "2 values, and the ages are 3-12"),
    ],
)
def test_bad_options(capsys, arguments, words):
    assert main(["msy", "--example", *arguments.split()]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.thorough
def test_the_command_saves_paths_and_runs_rules(tmp_path, capsys):
    given = "--methods ar1,regime --paths ar1 --rule f=0.1/0.3,trigger=9e4 --replicates 20"
    quick = "--draws 0 --bootstrap 0"
    assert main(["msy", "--example", *f"{given} {quick}".split(), "--out", str(tmp_path)]) == 0
    assert "f=0.1/0.3,trigger=90000" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "paths-ar1.csv")) == 20 * 500
    assert main(["msy", "--example", "--salmon", "--bootstrap", "0", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["salmon"]) == 6
