import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hmjax
from hmjax.cli import main
from hmjax.io.example import growth_example
from hmjax.studies.published.growth_scenarios import GROWTH_SCENARIOS

WEIGHTS = growth_example()
HOLED = WEIGHTS.mask(np.random.default_rng(0).random(WEIGHTS.shape) < 0.15).drop(1990)


def curve(w_inf, k, ages, birth=0.00027, power=3):
    return w_inf * (1 - (1 - (birth / w_inf) ** (1 / power)) * np.exp(-k * ages)) ** power


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("errors", "nll", "shifts"),
    [
        ("age", [-28.054, -162.964], [1967, 1993, 2002, 2008]),
        ("year", [-22.860, -50.608], [1967, 1993, 2001, 2009]),
        ("year+age", [-144.575, -184.446], [1967, 1979, 1985, 1999, 2008, 2015]),
    ],
)
def test_3no_cod(reference, capsys, errors, nll, shifts):
    path = reference / "as-saved" / "cod_3no" / "wstock.csv"
    assert main(["growth", str(path), "--errors", errors, "--bootstrap", "0", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    one, two = record["fits"]
    assert [one["nll"], two["nll"]] == pytest.approx(nll, abs=1e-3)
    assert two["shifts"] == shifts
    assert (one["status"] == two["status"] == "unidentified") == (errors == "year")
    assert "1961-1964 as in 1960" in record["warnings"][0]
    if errors == "age":
        assert "A Markov regime need not last" in record["verdict"]
        found = [two["estimates"][name] for name in ("w_inf", "k", "sigma")]
        np.testing.assert_allclose(found, [[37.96, 84.41], [0.0672, 0.0542], [0.189, 0.173]], 2e-3)


@pytest.mark.parametrize("errors", ["age", "year+age"])
def test_the_likelihood_with_gaps_against_a_plain_forward_pass(errors):
    fit = hmjax.Growth(errors=errors).fit(HOLED)
    p = {"sigma_year": np.zeros(2)} | fit.estimates
    chances, total = p["initial"], 0.0
    for _, row in HOLED.reindex(fit.years).iterrows():
        row, densities = row.dropna(), np.ones(2)
        for j in range(2 * bool(len(row))):
            mean = np.log(curve(p["w_inf"][j], p["k"][j], row.index.to_numpy()))
            covariance = p["sigma"][j] ** 2 * np.eye(len(row)) + p["sigma_year"][j] ** 2
            densities[j] = stats.multivariate_normal.pdf(np.log(row), mean, covariance)
        total += np.log(chances @ densities)
        chances = chances * densities / (chances @ densities) @ p["transition"]
    assert (fit.nll, fit.shifts) == (pytest.approx(-total, abs=1e-6), [2001])

    sd = np.hypot(p["sigma"][0], p["sigma_year"][0])
    upper = curve(p["w_inf"][0], p["k"][0], 6) * np.exp(1.6448536 * sd)
    assert fit.forecast(2, age=6).quantile(0.95).to_numpy() == pytest.approx(upper, 1e-5)
    cells = fit.fitted()
    assert len(cells) == HOLED.count().sum()
    assert (cells["cohort"] == cells["year"] - cells["age"]).all()
    assert cells["standardised"].std() == pytest.approx(1, abs=0.05)
    drawn = np.log(fit.simulate(300).query("regime == 1")[["3", "4"]].dropna())
    assert drawn.corr().iloc[0, 1] == pytest.approx((p["sigma_year"][0] / sd) ** 2, abs=0.06)


@pytest.mark.long
def test_lengths_in_a_long_frame_against_least_squares():
    lengths = (450 * WEIGHTS ** (1 / 3)).stack().rename("length").reset_index()
    fit = hmjax.Growth(1, size="length").fit(lengths)
    exact, covariance = optimize.curve_fit(
        lambda age, size, k: np.log(curve(size, k, age, 0, 1)),
        lengths["age"],
        np.log(lengths["length"]),
        [1000, 0.2],
    )
    assert [fit.estimates["l_inf"][0], fit.estimates["k"][0]] == pytest.approx(exact, 1e-5)
    assert fit.se["k"][0] == pytest.approx(np.sqrt(covariance[1, 1]), 0.02)


@pytest.mark.long
def test_growth_that_never_slows_ends_on_a_bound():
    steep = pd.DataFrame(WEIGHTS * WEIGHTS.columns.to_numpy() ** 2.0)
    fit = hmjax.Growth(1).fit(steep)
    assert (fit.status, fit.estimates["k"][0], fit.estimates["w_inf"][0]) == ("boundary", 0, np.inf)


@pytest.mark.thorough
def test_the_test_allows_for_ages_that_move_together():
    tables = GROWTH_SCENARIOS["growth-shared"].series(range(6), 0)
    frames = {k: pd.DataFrame(t, range(1950, 2010), range(3, 13)) for k, t in enumerate(tables)}
    tested = hmjax.Growth().compare_many(frames, [1, 2], bootstrap=39, starts=24).values()
    assert all(c.fits[2].aicc < c.fits[1].aicc - 50 for c in tested)
    assert sum(c.selected == 2 for c in tested) <= 1


@pytest.mark.thorough
def test_the_thesis_study():
    study = hmjax.load_study("growth-2").run(200)
    rmse = study.summary().set_index("name")["rmse"]
    assert study.selection()["count"].tolist() == [0, 200]
    assert study.values[1, "2", "share_right"].estimate.tolist() == [1] * 200
    assert rmse[["w_inf_1", "w_inf_2"]].max() < 0.12
    assert rmse[["k_1", "k_2"]].max() < 0.006


@pytest.mark.thorough
def test_the_command_with_a_report_and_by(tmp_path, capsys):
    assert main(["growth", "--example", "--forecast", "5", "--out", str(tmp_path)]) == 0
    assert "Growth shifted in 2001," in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / "at_age.csv")) == WEIGHTS.size
    stocks = {"a": WEIGHTS, "b": WEIGHTS.loc[:2000, 4:].replace(WEIGHTS.loc[1985, 5], 0)}
    long = pd.concat(stocks, names=["stock"]).stack().rename("stock_weight").to_frame()
    long.assign(catch_weight=1).to_csv(tmp_path / "two.csv")
    capsys.readouterr()
    assert main(["growth", str(tmp_path / "two.csv"), "--by", "stock", "--json"]) == 0
    a, b = map(json.loads, capsys.readouterr().out.splitlines())
    assert (a["selected"], b["selected"], b["years"]) == (2, 1, 20)
    assert "Zeros taken as missing: age 5 in 1985." in b["warnings"]


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (WEIGHTS.rename(columns=lambda age: age - 3), {}, "all above 0"),
        (WEIGHTS, {"at_birth": 5}, "no more than that at birth"),
        (-WEIGHTS, {}, r"\(1981\): age 3 is -"),
        (WEIGHTS, {"errors": "cohort"}, "Choose from age, year, year"),
    ],
)
def test_mistakes_are_named(frame, options, words):
    with pytest.raises(hmjax.InputError, match=words):
        hmjax.Growth(**options).fit(frame)
