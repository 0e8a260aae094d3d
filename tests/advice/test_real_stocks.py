"""Advice on real stocks: beside EqSim, and with the slips that users make."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax import InputWarning, Rule
from hmjax.advice.population.checks import checked, starting_point
from hmjax.advice.population.history import cohorts_of
from hmjax.cli import main
from hmjax.io.recruitment import stock_of

pytestmark = pytest.mark.long

QUICK = {"replicates": 100, "draws": 0}
ARCTIC_BIOLOGY = {"years": (2008, 2017), "f_ages": (5, 10), "plus_group": True}


@pytest.fixture(scope="module")
def arctic(reference):
    folder = reference / "stocks"
    stock = hmjax.read_recruitment(folder / "cod_ne_arctic_series.csv", lag=3)
    return stock, hmjax.read_biology(folder / "cod_ne_arctic_at_age.csv", **ARCTIC_BIOLOGY)


def run(capsys, *arguments):
    assert main(["msy", *map(str, arguments), "--json"]) == 0
    lines = capsys.readouterr().out.splitlines()
    records = [json.loads(line, parse_constant=pytest.fail) for line in lines]
    return records if "--by" in arguments else records[0]


def test_saithe_with_eqsims_settings_has_its_published_points(reference):
    where, folder = {"stock": "saiNS"}, reference / "stocks"
    stock = hmjax.read_recruitment(folder / "ices_msy_series.csv", where=where, lag="age")
    years = {"years": (2004, 2013), "f_ages": (3, 6), "plus_group": True}
    biology = hmjax.read_biology(folder / "ices_msy_at_age.csv", where=where, **years)
    curves = {"curve": ["ricker", "hockey-stick"], "fit_error": "bootstrap", "ignore_shift": True}
    errors = {"f_cv": 0.24, "advice_phi": 0.42, "blim": 106_000, "btrigger": 0}
    found = hmjax.msy(stock, biology, [], **curves, **errors).recommendation
    assert found["fmsy"] == pytest.approx(0.308, abs=0.031)
    assert (found["msy"], found["bmsy"]) == pytest.approx((129_000, 269_000), 0.05)
    assert found.weights.loc["ricker", "weight"] == pytest.approx(0.12, abs=0.04)


def ices_advice(reference, name, f_ages, **settings):
    where, folder = {"stock": name}, reference / "stocks"
    stock = hmjax.read_recruitment(folder / "ices_msy_series.csv", where=where, lag="age")
    options = {"where": where, "f_ages": f_ages, "plus_group": True}
    return hmjax.msy(
        stock,
        hmjax.read_biology(folder / "ices_msy_at_age.csv", **options),
        [],
        **QUICK,
        **settings,
    )


def test_autocorrelation_does_not_explain_blim_away(reference):
    basis = ices_advice(reference, "codEB", (4, 6)).basis
    assert basis.corners["autocorrelated"].ssb < 100_000
    assert basis.blim == pytest.approx(261_000, 0.12)  # by least squares, with no step


def test_a_borderline_finding_gives_the_other_answer_too(reference):
    found = ices_advice(reference, "codNS", (2, 4), assume="test").recommendation
    assert "If productivity did shift in 199" in found.warnings[0]
    assert "under Blim" in found.standing


def test_a_frame_in_other_units_starts_from_its_own_ssb_even_after_a_merge(arctic):
    stock, biology = arctic
    in_tonnes = hmjax.msy(stock, biology, [], **QUICK).harvest([Rule(f=0.4)]).runs
    in_kt = stock.assign(ssb=stock.ssb / 1000, recruits=stock.recruits / 1000)
    for frame in (in_kt, in_kt.merge(pd.DataFrame({"year": stock.year, "note": "x"}))):
        advice = hmjax.msy(frame, biology, [], **QUICK)
        runs = advice.harvest([Rule(f=0.4)]).runs
        assert advice.cohorts.lag == advice.cohorts.stock.lag == 3
        assert runs.ssb[:, 0].mean() == pytest.approx(1486, 0.03)  # the assessment's, for 2018
        np.testing.assert_allclose(1000 * runs.catch, in_tonnes.catch, 1e-6)


@pytest.mark.parametrize(("scale", "is_doubted"), [(1, False), (2.2046, True), (0.1, True)])
def test_a_biology_by_age_alone_in_a_wrong_unit_is_doubted(reference, arctic, scale, is_doubted):
    by_year = pd.read_csv(reference / "stocks" / "cod_ne_arctic_at_age.csv")
    by_age = by_year.query("2008 <= year <= 2017").drop(columns="year").groupby("age").mean()
    biology = hmjax.read_biology(
        by_age.reset_index(), f_ages=(5, 10), plus_group=True, weight_scale=scale
    )
    advice = hmjax.msy(arctic[0], biology, [])
    assert any("--weight-scale" in text for text in advice.warnings) == is_doubted
    assert any("F was" in text or "no fishing" in text for text in advice.notes + advice.warnings)


@pytest.mark.thorough
def test_arctic_cod_has_named_curves_and_rules_with_autocorrelated_errors(arctic):
    advice = hmjax.msy(*arctic, ["whole", "regime"], bootstrap=0, **QUICK)
    weights = advice.basis.weights
    assert advice.curve_names == {"whole": "ricker", "regime": weights["aicc"].idxmin()}
    assert advice.fits["regime"].autocorrelated

    def risk(**options):
        how = {"curve": "ricker", "blim": 276_000, "replicates": 500, "assume": "test"} | options
        return hmjax.msy(*arctic, [], **how).harvest([Rule(f=0.65)]).table()["risk"].item()

    assert risk() > 1.5 * risk(recruit_phi=0) > 0

    whole = advice.points["whole"]  # it has no noise of its own, and this F is not its Flim
    assert whole.curve["ssb"].loc[whole.f_p05 :].iloc[0] > 1.5 * advice.blim


def test_a_fit_with_autocorrelated_errors_goes_on_from_its_last_residual(arctic):
    fit = hmjax.Recruitment("ricker", 1, autocorrelated=True).fit(arctic[0])
    advice = hmjax.msy(*arctic, "regime", fit=fit, replicates=1000, draws=0)
    last, parents = fit.fitted().iloc[-1], arctic[0].attrs["later_ssb"][0]
    alpha, beta, phi = (fit.estimates[name].item() for name in ("alpha", "beta", "phi"))
    residual = np.log(last["recruits"] / last["ssb"]) - alpha + beta * last["ssb"]
    first = np.median(advice.harvest([Rule(f=0.4)]).runs.recruits[:, 0])
    assert first == pytest.approx(parents * np.exp(alpha - beta * parents + phi * residual), 0.06)


def test_a_missing_lag_and_a_double_one_are_named(reference, arctic):
    calendar = pd.read_csv(reference / "stocks" / "cod_ne_arctic_series.csv")
    advice = hmjax.msy(calendar[["year", "ssb", "recruits"]], arctic[1], [])
    assert any("pass --lag 3" in text for text in advice.warnings)
    with pytest.warns(InputWarning, match="moves the recruits twice"):
        hmjax.read_recruitment(reference / "invented" / "brood.csv", lag=4)


def test_the_last_age_is_always_stated_and_is_doubted_where_it_matters(reference, capsys):
    folder = reference / "invented"
    given = [folder / "plus_series.csv", "--lag", 1, "--biology", folder / "lowestoft_plus"]
    given += ["--selectivity", "0.2,0.7,1,1,1,1", "--methods", "regime", "--regimes", 1]
    given += ["--curve", "beverton-holt", "--null", "independent", "--replicates", 50, "--draws", 0]
    without, kept = run(capsys, *given), run(capsys, *given, "--plus-group", "--blim", 150_000)
    assert any("pass --plus-group" in text for text in without["warnings"])
    assert "is a plus group" in kept["recommendation"]["assumptions"]["Last age"]
    assert kept["methods"][0]["fmsy"] == pytest.approx(0.270, abs=0.01)
    unfished = kept["harvest"][0]
    assert (unfished["risk_short"], unfished["risk_long"]) == (1, 0)
    assert 0 < unfished["years_to_rebuild"] < 10


def test_measurement_error_is_left_out_of_the_regimes_noise(arctic):
    fit = hmjax.Recruitment("ricker", 1).fit(arctic[0])
    advice = hmjax.msy(*arctic, "regime", fit=fit, measurement_sd=0.5, **QUICK)
    real = np.sqrt(fit.estimates["sigma"][0] ** 2 - 0.5**2)
    assert advice.futures["regime"].deviation.std() == pytest.approx(real, 0.02)


def test_a_rules_first_year_has_todays_weights(reference):
    file = reference / "recruitment" / "cod3no_nafo2018.csv"
    stock = hmjax.read_recruitment(file, lag=3, years=(None, 2017))
    biology = hmjax.read_biology(reference / "as-saved" / "cod_3no")
    first_year = hmjax.msy(stock, biology, [], **QUICK).harvest([Rule(f=0)]).runs.ssb[:, 0]
    assert first_year.mean() == pytest.approx(18_537, 0.05)  # the file's, for 2018


@pytest.mark.thorough
def test_north_sea_cod_from_file_to_page(reference, tmp_path, capsys):
    folder = reference / "as-saved" / "north_sea_cod_taf"
    given = [folder / "report_summary.csv", "--biology", folder, "--lag", 1, "--plus-group"]
    given += ["--f-ages", "2-4", "--replicates", 100, "--draws", 0, "--bootstrap", 0]
    record = run(capsys, *given, "--methods", "recent,regime", "--out", tmp_path)
    assert record["finding"]["shifts"] == [1998]
    assert record["recommendation"]["long_run"]["msy"] > 1.5 * record["recommendation"]["msy"]
    assert any("extrapolated: recent, regime 1" in text for text in record["warnings"])

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Harvest rules, 2017-" in page  # 2016 has SSB, and no recruits
    order = ["Recommended: ", "MSY (tons)", "<h2>Harvest rules", "<h2>Assumptions"]
    order += ["Median recruits by each curve", "<h2>Yield and risk against F", "<h2>A check"]
    assert sorted(order, key=page.index) == order
    assert [page.count(text) for text in record["warnings"]] == [1] * len(record["warnings"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "options", "shifts"),
    [("3no", "--lag 2 --f-ages 4-6", None), ("iceland", "--lag 1 --recruit-age 1", [1987])],
)
def test_other_cod_run_end_to_end(reference, capsys, name, options, shifts):
    stock, biology = (
        reference / "stocks" / f"cod_{name}_{end}.csv" for end in ("series", "at_age")
    )
    quick = ["--methods", "none", "--replicates", 50]
    record = run(capsys, stock, "--biology", biology, *options.split(), *quick)
    assert record["recommendation"]["status"] == "ok"
    assert shifts in (None, record["finding"]["shifts"])
    assert 1 / 1.5 < record["ssb_ratio"] < 1.5
    assert len(record["harvest"]) > 2


def test_a_frame_keeps_its_recruits_age_and_rescaled_numbers_are_named(reference):
    """Iceland's SSB is at spawning. At the start of the year its numbers at age give 18% more."""
    folder = reference / "stocks"
    frame = hmjax.read_recruitment(folder / "cod_iceland_series.csv", lag=1)
    biology = hmjax.read_biology(folder / "cod_iceland_at_age.csv", plus_group=True)
    cohorts = cohorts_of(stock_of(frame), biology, None)
    assert cohorts.biology.ages[0] == 1

    last = pd.read_csv(folder / "cod_iceland_series.csv").dropna().iloc[-1]
    assert cohorts.scale_of_today == pytest.approx(last["ssb"] / last["ssb_from_ages"], 0.04)
    assert any("--spawning-time" in text for text in checked(cohorts).warnings)

    timed = {"plus_group": True, "spawning_time": cohorts.implied_spawning_time()}
    biology = hmjax.read_biology(folder / "cod_iceland_at_age.csv", **timed)
    assert cohorts_of(stock_of(frame), biology, None).scale_of_today == pytest.approx(1)


@pytest.fixture(scope="module")
def cod_folder(reference, tmp_path_factory):
    """North Sea cod's assessment of 2016, which has F up to 2015 and numbers up to 2016."""
    folder = tmp_path_factory.mktemp("cod")
    for name in ("north_sea_cod_taf", "north_sea_cod_taf_more"):
        for file in (reference / "as-saved" / name).iterdir():
            shutil.copyfile(file, folder / file.name)
    return folder


def cod_advice(folder, numbers=lambda table: table, **settings):
    stock = hmjax.read_recruitment(folder / "report_summary.csv", lag=1)
    biology = hmjax.read_biology(folder, f_ages=(2, 4))
    biology.tables.numbers = numbers(biology.tables.numbers)
    return hmjax.msy(stock, biology, [], **QUICK, **settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "F = 0.385, as in 2015"),
        ({"intermediate_f": 0.2}, "F = 0.2, as asked"),
        ({"intermediate_f": 0}, "F = 0, as asked"),
        ({"intermediate_catch": 40_400}, "a catch of 40,400, as asked"),
    ],
)
def test_the_assessments_numbers_go_through_the_intermediate_year(cod_folder, settings, words):
    n, f, m, weight = (
        pd.read_csv(cod_folder / f"{name}.csv", index_col=0).iloc[-1].to_numpy()
        for name in ("natage", "fatage", "natmort", "wcatch")
    )
    advice = cod_advice(cod_folder, **settings)
    present, fbar = advice.cohorts.present, f[1:4].mean()
    if "intermediate_catch" in settings:
        assert present.last_catch == pytest.approx(40_400)
    else:
        assert present.last_f == pytest.approx(settings.get("intermediate_f", fbar))
    f = f * present.last_f / fbar
    left = n * np.exp(-f - m)
    assert present.last_catch == pytest.approx((n - left) * f / (f + m) @ weight)
    np.testing.assert_allclose(advice.basis.today.older[:, 0], [*left[:4], left[4:].sum()])

    harvest = advice.harvest([Rule(f=0)], 2)
    assert harvest.years[0] == 2017
    assert "the assessment's, carried on from 2016. The intermediate year 2016" in harvest.start
    assert words in harvest.start


def test_numbers_in_another_unit_or_of_fewer_years_serve_and_wrong_ones_are_named(cod_folder):
    usual = cod_advice(cod_folder).basis.today.older
    in_fish = cod_advice(cod_folder, lambda table: 1000 * table)
    np.testing.assert_allclose(in_fish.basis.today.older, usual)
    earlier = cod_advice(cod_folder, lambda table: table.loc[:2014])
    assert "carried on from 2014. The recruits of 2016" in starting_point(earlier.cohorts)
    wrong, without = (cod_advice(cod_folder, own) for own in (lambda t: 10 * t, lambda t: None))
    np.testing.assert_allclose(wrong.basis.today.older, without.basis.today.older)
    assert "rebuilt from the recruits" in starting_point(wrong.cohorts)
    assert any("they are not used" in text for text in checked(wrong.cohorts).warnings)


def test_the_command_states_and_sets_the_intermediate_year(cod_folder, capsys):
    given = ["msy", cod_folder / "report_summary.csv", "--biology", cod_folder, "--lag", 1]
    given += ["--f-ages", "2-4", "--replicates", 100, "--intermediate-catch", 40_400]
    assert main([*map(str, given)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "intermediate year 2016 has no estimate of F, and is given a catch of 40,400" in text
    assert "Fpa" in text


def test_with_f_in_the_last_year_there_is_no_intermediate_year_to_set(reference):
    with pytest.raises(hmjax.InputError, match=r"has F for 2012.* hmjax advice"):
        ices_advice(reference, "codNS", (2, 4), intermediate_f=0.2)


def test_a_stock_that_cannot_reach_blim_gets_no_catch(reference):
    advice = ices_advice(reference, "codNS", (2, 4))  # SSB is 54,800, and Blim 181,000
    harvest = advice.harvest(years=30)
    assert harvest.rules["trigger"].blim == advice.recommendation["blim"]
    catch = harvest.runs.catch[..., [*harvest.rules].index("trigger")]
    assert not catch[:, 0].any()
    assert np.median(catch[:, -1]) > 0
    assert advice.decision_table()["catch"].dropna().tolist() == [0] * 4
