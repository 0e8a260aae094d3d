"""What a finding says of series whose truth is known."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.cli import main

YEARS = np.arange(1971, 2021)


def stock(log_level=0.0, sd=0.25, seed=0):
    random = np.random.default_rng(seed)
    ssb = np.exp(random.normal(10, 0.5, len(YEARS)))
    recruits = ssb / (1 + ssb / 2e4) * np.exp(log_level + random.normal(0, sd, len(YEARS)))
    return pd.DataFrame({"year": YEARS, "ssb": ssb, "recruits": recruits})


FELL = stock(np.log(0.3) * (YEARS >= 1995))


def finding_of(data, *curve, **options):
    return hmjax.Recruitment(*curve, **options).finding(data)


@pytest.mark.parametrize("curve", ["beverton-holt", "ricker", "shepherd", "hockey-stick"])
def test_a_shift_has_its_year_direction_and_size_under_every_curve(curve):
    finding = finding_of(FELL, curve)
    (change,) = finding.changes
    assert (finding.kind, change.year, change.direction) == ("shift", 1995, "down")
    assert 0.2 < change.ratio_lower < 0.3 < change.ratio_upper < 0.45
    assert finding.trend == "worse"
    assert finding.sentence.startswith("Productivity shifted in 1995")


@pytest.mark.long
def test_a_users_curve_takes_up_what_ssb_explains():
    cushing = hmjax.Curve(lambda p, ssb: p["a"] + p["b"] * jnp.log(ssb), {"a": 0.0, "b": 1.0})
    assert finding_of(FELL, cushing).shifts == [1995]
    collapsed = stock().assign(ssb=lambda f: f["ssb"] * np.where(YEARS >= 1995, 0.05, 1))
    collapsed["recruits"] = collapsed["ssb"] ** 0.6 * np.random.default_rng(1).lognormal(0, 0.2, 50)
    assert finding_of(collapsed, cushing).kind != "shift"


def test_a_shift_that_is_undone_is_two():
    finding = finding_of(stock(1.2 * ((YEARS >= 1985) & (YEARS < 2003))))
    assert finding.shifts == [1985, 2003]
    assert finding.table()["direction"].tolist() == ["up", "down"]


def test_a_few_odd_years_are_no_shift():
    assert finding_of(stock(2.0 * np.isin(YEARS, [1980, 1999, 2000, 2012]))).kind != "shift"


def test_one_huge_year_class_that_fades_is_no_shift():
    for seed, year in enumerate([1978, 1990, 2005]):
        fading = 5.0 * (year <= YEARS) * 0.6 ** np.abs(YEARS - year)
        assert finding_of(stock(fading, seed=seed)).kind != "shift"


def test_a_trend_is_not_passed_off_as_a_step():
    finding = finding_of(stock(-0.03 * (YEARS - 1971), sd=0.3))
    assert finding.kind != "shift" or finding.trend != "worse"
    weak = finding_of(stock(-0.02 * (YEARS - 1971), sd=0.4, seed=3))
    assert (weak.kind, "steady trend fits" in " ".join(weak.details)) == ("shift", True)


def test_a_shift_in_a_gap_may_have_come_in_any_of_its_years():
    (change,) = finding_of(FELL[~FELL["year"].between(1992, 1997)]).changes
    assert (change.year_lower, change.year, change.year_upper) == (1992, 1998, 1998)


def test_a_covariate_that_explains_the_step_leaves_no_shift():
    warmth = (YEARS >= 1995) + np.random.default_rng(2).normal(0, 0.3, 50)
    data = stock(-1.2 * warmth).assign(warmth=warmth)
    assert finding_of(data).kind == "shift"
    assert finding_of(data, covariates=["warmth"]).kind == "steady"


def test_without_a_shift_it_says_what_could_be_missed():
    quiet, noisy = finding_of(stock(sd=0.1)), finding_of(stock(sd=0.8))
    assert quiet.kind == noisy.kind == "steady"
    assert 1.05 < quiet.detectable < 1.3 < 2 < noisy.detectable < 6
    assert "could be missed" in quiet.sentence


def test_units_and_the_order_of_rows_change_nothing():
    data = stock(0.25 * (YEARS >= 1995))
    other = (data * [1, 1e-3, 1e6]).sample(frac=1, random_state=0)
    assert finding_of(other).sentence == finding_of(data).sentence


def test_too_few_years_or_an_exact_curve_get_no_answer():
    for data, why in [(FELL[:9], "needs 10 years"), (stock(sd=0), "exact curve")]:
        finding = finding_of(data)
        assert np.isnan(finding.p_value)
        assert "cannot say" in finding.sentence
        assert why in finding.sentence


def test_years_that_a_model_filled_in_are_left_out():
    finding = finding_of(stock(0.8 * (YEARS >= 1991), sd=0.3 * (YEARS >= 1991)))
    assert finding.kind != "shift"
    assert "leaves out 1971-1990" in finding.details[-1]


def test_a_forecast_is_not_narrowed_by_filled_in_or_repeated_years():
    def width(data):
        limits = hmjax.Recruitment().forecast(data, 1).table()
        return np.log(limits["upper"] / limits["lower"]).item()

    real, repeated = stock(sd=0.4), stock(sd=0.4 * (YEARS < 2016))
    assert width(stock(sd=0.4 * (YEARS < 2005))) > 0.9 * width(real)
    assert width(repeated) > 0.85 * width(real)
    assert "exact curve" in hmjax.Recruitment().forecast(stock(sd=0), 1).note


def test_a_forecast_uses_the_parents_that_are_known_and_names_what_it_assumes(tmp_path):
    FELL.assign(sst=np.sin(YEARS)).to_csv(file := tmp_path / "stock.csv", index=False)
    data = hmjax.read_recruitment(file, lag=3, covariates=["sst"])
    model, parents = hmjax.Recruitment(covariates=["sst"]), FELL["ssb"].iloc[[-3, -2, -1, -1]]
    ahead = model.forecast(data, 4)
    pd.testing.assert_frame_equal(ahead.table(), model.forecast(data, 4, ssb=parents).table())
    assert "Held at the mean: sst" in ahead.note


def test_coarse_rounding_is_not_taken_for_a_models_output():
    rounded = stock(np.log(0.15) * (YEARS >= 1995), sd=0.3)
    finding = finding_of(rounded.assign(recruits=np.ceil(rounded["recruits"] / 4000)))
    assert (finding.shifts, len(finding.series)) == ([1995], 50)


def test_data_of_every_second_year_have_a_positive_autocorrelation():
    assert finding_of(stock(np.sin(YEARS / 4), sd=0.1)[::2]).phi > 0.5


def test_a_shared_shift_has_the_direction_of_most_stocks_whichever_comes_first():
    fallen = {name: stock(-1.0 * (YEARS >= 1990), seed=k) for k, name in enumerate("bcd", 1)}
    for seed in range(4, 8):
        finding = finding_of({"a": stock(seed=seed)} | fallen)
        assert finding.table()["direction"].tolist() == ["down"]
    assert "inverted for 'a'" in finding_of({"a": stock(1.0 * (YEARS >= 1990))} | fallen).sentence


def test_a_finding_pickles():
    finding = finding_of(FELL)
    assert str(pickle.loads(pickle.dumps(finding)).record()) == str(finding.record())


def test_many_findings_are_adjusted_as_benjamini_and_hochberg_did():
    steps = {"a": 1.0, "b": 0.25, "c": 0.0}
    findings = {name: finding_of(stock(step * (YEARS >= 1995))) for name, step in steps.items()}
    table = hmjax.finding_table(findings | {"short": finding_of(FELL[:8])})
    first, second, third = table["p_value"][:3]
    assert first < second < third
    expected = [min(3 * first, 1.5 * second, third), min(1.5 * second, third), third, np.nan]
    assert table["p_adjusted"].tolist() == pytest.approx(expected, nan_ok=True)


def test_a_missing_age_is_no_shift_in_growth():
    logs = np.log(np.arange(1, 7)) + np.random.default_rng(0).normal(0, 0.05, (50, 6))
    sizes = pd.DataFrame(np.exp(logs), pd.Index(YEARS, name="year"), range(3, 9))
    sizes.loc[1995:, [7, 8]] = np.nan
    assert hmjax.Growth().finding(sizes).kind == "steady"
    sizes.loc[2005:] *= 0.8
    (change,) = hmjax.Growth().finding(sizes).changes
    assert (change.year, change.ratio) == (2005, pytest.approx(0.8, abs=0.02))


def test_the_commands_details_say_it_once(tmp_path, capsys):
    FELL.to_csv(file := tmp_path / "fell.csv", index=False)
    command = ["recruitment", str(file), "--regimes", "1,2", "--bootstrap", "0", "--forecast", "3"]
    assert main([*command, "--details"]) == 0
    text, sentence = capsys.readouterr().out, finding_of(FELL).sentence
    assert sentence in " ".join(text.split())
    assert text.count("shifted") == 1
    assert text.index("Forecast of recruit") < text.index("Forecast by the Markov regimes")
    # A free first regime, and a step never seen, are bounds that a reader need not heed.
    assert "boundary" not in text

    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["finding"]["kind"], record["finding"]["shifts"]) == ("shift", [1995])
    assert record["fits"][1]["status"] == "boundary"
    assert [row["year"] for row in record["averaged"]] == [2021, 2022, 2023]


def test_many_stocks_get_one_table(tmp_path, capsys):
    stocks = pd.concat([FELL.assign(stock="fell"), stock().assign(stock="calm")])
    stocks.to_csv(file := tmp_path / "stocks.csv", index=False)
    command = ["recruitment", str(file), "--by", "stock", "--regimes", "1", "--json"]
    assert main(command) == 0
    found = {
        r["series"]: r["finding"] for r in map(json.loads, capsys.readouterr().out.splitlines())
    }
    assert (found["fell"]["kind"], found["calm"]["kind"]) == ("shift", "steady")
    assert found["fell"]["p_adjusted"] == pytest.approx(2 * found["fell"]["p_value"])


def test_the_study_takes_the_users_own_settings(capsys):
    settings = ["--set", "years=38", "--set", "phi=0.2", "--set", "ratio=0.1", "--set", "sd=0.3"]
    assert main(["study", "finding", "--replicates", "20", *settings, "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["findings"]
    assert row["shift"] == 1
    assert main(["study", "finding", "--set", "phi=2"]) == 2
    assert "phi" in capsys.readouterr().err
