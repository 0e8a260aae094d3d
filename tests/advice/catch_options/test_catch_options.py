"""The catch table, against Baranov's equation written out an age at a time."""

import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hmjax
from hmjax import InputError
from hmjax.cli import main

AGES, YEARS = range(1, 6), range(2001, 2021)
POINTS = {"fmsy": 0.3, "f_lower": 0.2, "f_upper": 0.4, "fpa": 0.45, "blim": 900, "bpa": 1250}


def assessed(with_next_year=False):
    """An invented assessment whose biology changes every year. F ends in 2020."""
    random, numbers, rows = np.random.default_rng(0), [1000.0, 500, 300, 150, 200], []
    for year in [*YEARS, *[2021] * with_next_year]:
        noise = random.lognormal(0, 0.1, (4, 5))
        f, m = 0.45 * np.array([0.2, 0.7, 1, 1.2, 1.1]) * noise[0], 0.3 * noise[1]
        for k, age in enumerate(AGES):
            rows.append(
                {"year": year, "age": age, "N": numbers[k], "F": f[k] if year < 2021 else np.nan}
                | {"M": m[k], "stock_weight": age * noise[2, k], "catch_weight": age * noise[3, k]}
                | {"maturity": min(1, 0.25 * age), "landed_share": min(1, 0.3 * age)}
                | {"landings_weight": 0.1 + age * noise[3, k] - 0.1 * (age > 3)}
                | {"F_before_spawning": 0.1, "M_before_spawning": 0.2}
            )
        left = numbers * np.exp(-f - m)
        numbers = [random.lognormal(6.9, 0.4), *left[:3], left[3] + left[4]]
    return pd.DataFrame(rows)


def options(table=None, **settings):
    given = {"f_ages": (2, 4), "recruits": 900.0, **POINTS, **settings}
    return hmjax.catch_options(assessed() if table is None else table, **given)


def one_year(numbers, f, biology):
    """SSB, catch, landings, and the next year's numbers with 900 recruits."""
    ssb = catch = landings = 0.0
    after = [900.0, 0, 0, 0, 0]
    for k, own in enumerate(biology.itertuples()):
        mortality, z = f * own.selectivity, f * own.selectivity + own.M
        spawning = math.exp(-0.1 * mortality - 0.2 * own.M)
        ssb += numbers[k] * spawning * own.maturity * own.stock_weight
        caught = numbers[k] * mortality / z * (1 - math.exp(-z))
        catch += caught * own.catch_weight
        landings += caught * own.landed_share * own.landings_weight
        after[min(k + 1, 4)] += numbers[k] * math.exp(-z)
    return ssb, catch, landings, after


def by_hand(table, f, intermediate_f=None):
    fbar = table[table["age"].between(2, 4)].groupby("year")["F"].mean()
    table = table.assign(selectivity=table["F"] / table["year"].map(fbar))
    usual = table[table["year"].between(2018, 2020)].groupby("age").mean()
    usual["selectivity"] = usual["F"] / fbar.loc[2018:2020].mean()
    last, between = (table[table["year"] == year].set_index("age") for year in (2020, 2021))
    if len(between):
        numbers = between["N"].tolist()
        between = usual.assign(stock_weight=between["stock_weight"], M=between["M"])
    else:
        numbers, between = one_year(last["N"].tolist(), fbar[2020], last)[3], usual
    first = one_year(numbers, fbar[2020] if intermediate_f is None else intermediate_f, between)
    ssb, catch, landings, numbers = one_year(first[3], f, usual)
    ssb_next = one_year(numbers, f, usual)[0]
    found = {"catch": catch, "landings": landings, "discards": catch - landings, "ssb": ssb}
    changes = {"ssb_change": ssb_next / ssb - 1, "catch_change": catch / first[1] - 1}
    return found | {"ssb_next": ssb_next} | changes, first[1]


@pytest.mark.parametrize("with_next_year", [False, True])
@pytest.mark.parametrize("between", [{}, {"intermediate_f": 0.1}, {"intermediate_catch": 700}])
def test_every_row_is_baranovs(with_next_year, between):
    table = assessed(with_next_year)
    found = options(table, f=[0.123], catch=[555], btrigger=1400, **between)
    rows, given_f = found.options, found.intermediate["f"] if between else None
    for _, row in rows.iterrows():
        expected, first_catch = by_hand(table, row["f"], given_f)
        assert row[[*expected]].to_dict() == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert found.year == 2022
    assert found.intermediate["catch"] == pytest.approx(
        between.get("intermediate_catch", first_catch)
    )
    assert found.intermediate["catch"] == pytest.approx(first_catch)
    assert found.intermediate["f"] == between.get("intermediate_f", rows.loc["F = F2021", "f"])
    named = ["F = FMSY", "F = FMSY lower", "F = FMSY upper", "F = 0", "F = Fpa", "F = 0.123"]
    assert rows.loc[named, "f"].tolist() == [0.3, 0.2, 0.4, 0, 0.45, 0.123]
    limits = rows.loc[["SSB = Blim", "SSB = Bpa", "SSB = MSY Btrigger"], "ssb_next"]
    np.testing.assert_allclose(limits, [900, 1250, 1400], rtol=1e-9)
    assert rows.loc["Catch = 555", "catch"] == pytest.approx(555, rel=1e-9)


def test_the_advice_rule_has_each_of_its_branches():
    rows = options().options
    ssb, most = rows.loc["F = FMSY", "ssb"], rows.loc["F = 0", "ssb_next"]
    assert rows["f"].iloc[0] == 0.3
    assert options(btrigger=2 * ssb).options["f"].iloc[0] == pytest.approx(0.15)
    rebuilding = options(blim=0.99 * most, bpa=most).options.iloc[0]
    assert rebuilding["ssb_next"] == pytest.approx(0.99 * most)
    closed = options(blim=1.01 * most, bpa=2 * most)
    assert (closed.catch, closed.sentence[-15:]) == (0, "should be zero.")
    assert "SSB = Blim" not in closed.options.index


def test_the_change_in_advice_is_limited_only_over_the_trigger():
    free = options().catch
    for last, expected in ((free / 2, 0.2), (1.3 * free, -0.2), (free / 1.1, 0.1)):
        limited = options(last_advice=last, max_change=0.2).options.iloc[0]
        assert limited["advice_change"] == pytest.approx(expected)
    low = {"btrigger": 5000, "last_advice": free}
    assert options(max_change=0.2, **low).catch == options(**low).catch < 0.8 * free


def test_the_risk_is_that_of_the_error_in_numbers():
    """With no young spawners and no catch, next year's SSB is as lognormal as the numbers."""
    table = assessed(with_next_year=True)
    table["maturity"] *= table["age"] > 2
    ssb = options(table).options.loc["F = 0", "ssb_next"]
    rows = options(table, blim=ssb * np.exp(-0.3), bpa=ssb, ssb_sd=0.3).options
    assert rows.loc["F = 0", "risk"] == pytest.approx(norm.cdf(-1), abs=0.015)
    assert rows.loc["SSB = Blim", "risk"] == pytest.approx(0.5, abs=0.02)
    assert rows.sort_values("catch")["risk"].is_monotonic_increasing


def test_recruits_are_the_outlooks_at_their_parents_ssb_or_a_geometric_mean():
    table, found = assessed(), options(recruits="outlook")
    past = pd.DataFrame(
        {"ssb": found.assessed.ssb, "recruits": table.query("age == 1").set_index("year")["N"]}
    )
    parents = [
        past["ssb"].iloc[-1],
        found.intermediate["ssb"],
        found.options.loc["F = F2021", "ssb"],
    ]
    frame = past.rename_axis("year").reset_index().assign(recruit_lag=1)
    expected = hmjax.Recruitment().forecast(frame, 3, ssb=parents, method="outlook").quantile(0.5)
    np.testing.assert_allclose(found.recruits, expected, rtol=0.01)
    mean = options(recruits="geometric-mean", recruit_years=(2016, None))
    np.testing.assert_allclose(mean.recruits, np.exp(np.log(past["recruits"][-5:]).mean()))
    assert "With the geometric mean of 2011-2020" in " ".join(found.assumptions)


def test_numbers_that_belie_f_and_m_get_a_warning():
    table = assessed()
    assert not options(table).warnings
    assert "do not give one year's numbers" in options(table.assign(F=2 * table["F"])).warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"f_ages": None}, "needs its ages"),
        ({"blim": 900_000}, "in the unit of numbers times weights"),
        ({"intermediate_catch": 1e6}, "cannot give a catch"),
        ({"intermediate_catch": 1, "intermediate_f": 1}, "not by both"),
        ({"intermediate_catch": 0.7}, "Give it in that unit"),
        ({"max_change": 0.2}, "needs last_advice"),
        ({"last_year": 2025}, "lacks F"),
        ({"table": assessed().drop(columns="N")}, "needs an assessment's numbers"),
    ],
)
def test_what_cannot_be_meant_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        options(**settings)


def test_north_sea_cod_gives_the_hand_calculation(reference, tmp_path):
    """That took the points of hmjax 0.2.0: FMSY 0.356, Blim 161 kt and MSY Btrigger 224 kt."""
    for name in ("north_sea_cod_taf", "north_sea_cod_taf_more"):
        shutil.copytree(reference / "as-saved" / name, tmp_path, dirs_exist_ok=True)
    points = {"fmsy": 0.356, "blim": 161_143, "btrigger": 223_920}
    found = hmjax.catch_options(tmp_path, f_ages=(2, 4), recruits="geometric-mean", **points)
    assert (found.year, found.intermediate["year"]) == (2017, 2016)
    assert found.intermediate["f"] == pytest.approx(0.385, abs=0.001)
    assert found.intermediate["ssb"] == pytest.approx(161_135, rel=0.001)  # as published
    assert found.catch == pytest.approx(36_800, rel=0.005)


@pytest.mark.long
def test_the_commands_go_from_a_folder_to_the_table(tmp_path, capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    stock, out = tmp_path / "stock", tmp_path / "out"
    stock.mkdir()
    for name, table in hmjax.example("catch-at-age").items():
        table.to_csv(stock / f"{name}.csv", index=False)
    (stock / "stock.toml").write_text("fbar = [2, 4]")
    fitted = run("assess", stock, "--out", out)
    assert {"year", "ssb", "recruits", "fbar"} <= fitted["years"][-1].keys()
    assert fitted["mohn"].keys() == {"ssb", "recruits", "fbar"}
    assert pd.read_csv(out / "retrospective.csv")["peel"].max() == 7
    plots = {"stock", "fits", "residuals", "retrospective", "left_out"}
    assert {file.stem for file in (out / "plots").iterdir()} == plots

    quick = "--replicates", 50
    direct, stored = run("advice", stock, "--peels", 0, *quick), run("advice", out, *quick)
    pd.testing.assert_frame_equal(
        *(pd.DataFrame(one["options"]) for one in (direct, stored)), atol=0.03
    )
    assert direct["catch"] == pytest.approx(stored["catch"], rel=1e-6)
    assert direct["intermediate"]["f"] == pytest.approx(fitted["years"][-2]["fbar"])
    assert direct["intermediate"]["ssb"] == pytest.approx(fitted["years"][-1]["ssb"])

    paired = hmjax.read_recruitment(out / "years.csv").set_index("year")
    assert paired.loc[2021, "ssb"] == pytest.approx(fitted["years"][-2]["ssb"])
    msy = run(
        "msy", out / "years.csv", "--biology", out / "at_age.csv", "--methods", "none", *quick
    )
    assert msy["recommendation"]["f_advised"] == pytest.approx(direct["points"]["fmsy"], rel=1e-4)
    result = json.loads((out / "result.json").read_text())
    result["results"][0] |= {"caveat": "But beware.", "warnings": ["A doubt."]}
    (out / "result.json").write_text(json.dumps(result))
    carried = hmjax.catch_options(out, fmsy=0.3, blim=80_000)
    assert (carried.sentence[-11:], carried.warnings) == ("But beware.", ["A doubt."])
    assert main(["assess", str(stock), "--out", str(stock)]) == 2
    assert main(["assess", str(stock), "--starts", "3"]) == 2
    assert "--starts is for an assessment by length" in capsys.readouterr().err


@pytest.mark.long
def test_a_fits_risk_comes_from_its_own_errors():
    fit = hmjax.CatchAtAge(fbar=(2, 4)).fit(hmjax.example("catch-at-age"))
    covariance, last = fit.last_year_covariance(), fit.by_year().iloc[-1]
    sd = np.log(last["recruits_upper"] / last["recruits"]) / 2
    assert covariance.loc["N 1", "N 1"] == pytest.approx(sd**2)
    assert covariance.loc["N 4", "F 3"] < 0
    ssb = hmjax.catch_options(fit, fmsy=0.3, blim=5e4).options.loc["F = FMSY", "ssb_next"]
    given = {"fmsy": 0.3, "blim": 0.85 * ssb, "bpa": ssb}
    first, second = (hmjax.catch_options(fit, ssb_sd=sd, **given).options for sd in (0.01, 1))
    pd.testing.assert_frame_equal(first, second)
    assert 0.02 < first.loc["F = FMSY", "risk"] < 0.45


@pytest.mark.long
def test_an_assessment_by_length_is_fished_at_its_own_fmsy():
    settings, tables = hmjax.example("assessment")
    fit = hmjax.Assessment(**settings).fit(**tables)
    found, last = hmjax.catch_options(fit), fit.by_year().iloc[-1]
    assert found.points["blim"] == pytest.approx(0.2 * fit.estimates["b0"])
    rise = found.options["f"].iloc[0] / found.intermediate["f"]
    assert rise == pytest.approx(fit.estimates["fmsy"] / last["f"])
    assert found.assessed.ssb.iloc[-1] == pytest.approx(last["ssb"])
