import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmjax
from hmjax.cli import main
from hmjax.io.example import recruitment_example

RANDOM = np.random.default_rng(0)
STOCK = recruitment_example().assign(sst=RANDOM.normal(10, 1, 50))
STOCK["recruits"] *= np.exp(0.8 * (STOCK.sst.shift(1).fillna(10) - 10))
LAGS = {"sst": [0, 1, 2]}


@pytest.fixture(scope="module")
def skill():
    return hmjax.skill(STOCK, LAGS)


def rows_of(skill, model, year):
    return skill.predictions.set_index(["model", "year"]).loc[model, year]


@pytest.mark.long
@pytest.mark.parametrize(
    "scheme", [{}, pytest.param({"scheme": "five-fold", "repeats": 3}, marks=pytest.mark.thorough)]
)
def test_a_held_out_value_never_changes_its_own_prediction(scheme):
    years = [1998, 2020]
    stocks = {
        year: STOCK.assign(recruits=STOCK.recruits.mask(STOCK.year == year, 1e9)) for year in years
    }
    found = hmjax.skill({0: STOCK} | stocks, {"sst": [1, 2]}, **scheme)
    usual = found[0].predictions
    assert usual["model"].nunique() == 18
    for year in years:
        own = found[year].predictions
        untouched = usual["year"] == year if scheme else usual["year"] <= year
        for name in ("predicted", "chosen", "status"):
            assert own[name][untouched].equals(usual[name][untouched])
        assert (
            year == 2020
            or (own["predicted"] != usual["predicted"]).groupby(own["model"]).any().all()
        )


@pytest.mark.thorough
def test_later_ssb_and_climate_change_nothing_either(skill):
    later = STOCK.year > 2005
    other = hmjax.skill(
        STOCK.assign(ssb=STOCK.ssb * (1 + 9 * later), sst=STOCK.sst + 50 * later), LAGS
    )
    ours, theirs = (one.predictions.query("year <= 2005") for one in (skill, other))
    pd.testing.assert_frame_equal(ours, theirs)


def test_forecasts_equal_fits_to_the_years_before(skill):
    past, now = STOCK[:40], STOCK.iloc[40]
    y, logs = np.log(now.recruits), np.log(past.recruits)
    models = {
        "ricker": hmjax.Recruitment("ricker", 1),
        "ar1": hmjax.Recruitment("ricker", 1, autocorrelated=True),
    }
    for name, model in models.items():
        fit = model.fit(past)
        mean, p = np.log(fit.curve(now.ssb).to_numpy()[0]), fit.estimates
        if name == "ar1":
            mean += p["phi"] * np.log(
                past.recruits.iloc[-1] / fit.curve(past.ssb.iloc[-1]).iloc[0, 0]
            )
        expected = [*mean, *stats.norm.logpdf(y, mean, p["sigma"])]
        assert [*rows_of(skill, name, 2011)[["predicted", "log_score"]]] == pytest.approx(
            expected, 1e-4
        )
    ahead = hmjax.Recruitment().forecast(past, 1, ssb=now.ssb)
    assert rows_of(skill, "averaged", 2011)["log_score"] == pytest.approx(
        np.log(ahead.density(now.recruits).item() * now.recruits), abs=0.03
    )
    assert rows_of(skill, "mean", 2011)["log_score"] == pytest.approx(
        stats.norm.logpdf(y, logs.mean(), logs.std())
    )
    assert rows_of(skill, "last-year", 2011)["predicted"] == logs.iloc[-1]

    frame = STOCK.assign(z=np.log(STOCK.recruits))
    row = rows_of(skill, "cusp", 2011)
    cusp = hmjax.Cusp("z", "ssb", row["chosen"]).fit(frame[:40])
    assert row["predicted"] == pytest.approx(
        cusp.predict(frame[40:41], logs.iloc[-1])["nearest"].item(), 1e-5
    )
    longer = hmjax.Cusp("z", "ssb", row["chosen"]).fit(frame[:41])
    assert row["log_score"] < cusp.nll - longer.nll < row["log_score"] + 0.5


def test_the_true_lag_is_found_and_the_table_adds_up(skill):
    table, own = skill.table(), skill.predictions.query("model == 'ricker-climate'")
    assert (own["chosen"] == "sst_lag1").mean() > 0.9
    assert table["forecasts"].tolist() == [35] * 18
    assert table.loc["ricker-climate", "rho"] == pytest.approx(
        own["predicted"].corr(own["observed"])
    )
    assert table.loc["ricker-climate", "rmse"] < table.loc["ricker", "rmse"]
    assert np.isnan(table.loc["simplex", "log_score"])


def test_climate_is_tested_in_each_model(skill):
    table = skill.climate()
    assert len(table) == 8
    assert (table.loc[["regimes", "averaged"], "p_better"] < 0.05).all()
    errors = skill.predictions.assign(miss=lambda f: (f.predicted - f.observed).abs())
    without, with_it = (errors[errors.model == name].miss for name in ("ar1", "ar1-climate"))
    paired = stats.ttest_rel(without, with_it, alternative="greater").pvalue
    assert paired <= table.loc["ar1", "p_better"] * (1 + 1e-9) < 100 * paired


@pytest.mark.thorough
def test_the_effect_of_climate_is_that_of_a_ricker_curve_with_ar1_errors(skill):
    fit = hmjax.Recruitment("ricker", 1, autocorrelated=True, covariates={"sst": 1}).fit(STOCK[:40])
    other = hmjax.skill(
        STOCK.assign(sst=STOCK.sst + (STOCK.year == 2010)), {"sst": 1}, models="ar1-climate"
    )
    before, after = (rows_of(one, "ar1-climate", 2011)["predicted"] for one in (skill, other))
    assert after - before == pytest.approx(fit.estimates["effect_sst_lag1"][0], 0.05)


def test_simplex_looks_two_years_on_from_what_is_known():
    x = [0.3]
    for _ in range(79):
        x.append(3.8 * x[-1] * (1 - x[-1]))
    ssb = np.random.default_rng(0).uniform(50, 150, 80)
    stock = pd.DataFrame(
        {"year": range(1941, 2021), "ssb": ssb, "recruits": np.exp(4 * np.array(x))}
    )
    one, two = (
        hmjax.skill(stock, models="simplex", ahead=k).table()["rmse"].item() for k in (1, 2)
    )
    assert one < 0.2
    assert two < 0.4


def test_a_covariate_may_act_after_the_year_of_spawning():
    random = np.random.default_rng(0)
    sst, ssb = random.normal(size=51), random.uniform(50, 150, 50)
    recruits = ssb * np.exp(0.7 * sst[1:] + random.normal(0, 0.2, 50))
    stock = pd.DataFrame(
        {"year": range(1971, 2021), "ssb": ssb, "recruits": recruits, "sst": sst[:-1]}
    )
    found = hmjax.skill(stock, "sst", models="ricker-climate")
    assert found.table()["rmse"].item() < 0.3
    assert set(found.predictions["chosen"]) == {"sst_lag-1"}


@pytest.mark.thorough
def test_the_command_joins_climate_by_year_and_labels_the_leak(tmp_path, capsys, skill):
    both = pd.concat([STOCK.assign(stock="a"), STOCK[:9].assign(stock="short")])
    both.drop(columns="sst").to_csv(tmp_path / "stocks.csv", index=False)
    STOCK[["year", "sst"]][::-1].to_csv(tmp_path / "climate.csv", index=False)
    given = [f"{tmp_path}/stocks.csv", "--covariate", "sst", "--climate", f"{tmp_path}/climate.csv"]
    assert (
        main(
            ["skill", *given, "--lags=0,1,2", "--by", "stock", "--json", "--out", f"{tmp_path}/out"]
        )
        == 0
    )
    whole, short = map(json.loads, capsys.readouterr().out.splitlines())
    assert [row["rmse"] for row in whole["models"]] == pytest.approx(skill.table()["rmse"].tolist())
    assert "needs 18 years with data, and there are 9" in short["error"]
    assert main(["skill", "--example", "--scheme", "five-fold", "--repeats", "2"]) == 0
    assert "leaks the future" in capsys.readouterr().out

    given[2], one = "sst:1", "--where stock=a --curve ricker --regimes 1 --bootstrap 0 --json"
    assert main(["recruitment", *given, *one.split()]) == 0
    fit = json.loads(capsys.readouterr().out)["fits"][0]
    design = np.column_stack([np.ones(49), STOCK.ssb[1:], STOCK.sst[:-1]])
    plain = np.linalg.lstsq(design, np.log(STOCK.recruits / STOCK.ssb)[1:])[0]
    assert fit["estimates"]["effect_sst_lag1"][0] == pytest.approx(plain[2], 1e-6)
