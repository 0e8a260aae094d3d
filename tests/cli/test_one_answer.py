"""`recruitment`, `growth` and `msy` give one answer, first, on one page."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.cli import main

STOCK = hmjax.example("recruitment")
QUICK = ["--regimes", "1,2", "--starts", "32"]
QUICK_MSY = ["--lag", "0", "--plus-group", "--replicates", "50"]


@pytest.fixture
def printed(capsys, tmp_path):
    def run(command, *given):
        files = [
            tmp_path / f"{k}.csv" if isinstance(g, pd.DataFrame) else g for k, g in enumerate(given)
        ]
        for file, frame in zip(files, given, strict=True):
            if file is not frame:
                frame.to_csv(file, index=False)
        assert main([command, *map(str, files)]) == 0
        return capsys.readouterr().out

    return run


def slipped(year, factor):
    return STOCK.assign(recruits=STOCK.recruits * np.where(STOCK.year == year, factor, 1))


def test_the_outlook_is_printed_before_anything_is_compiled(monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("hmjax.core.backend.kernel.Kernel.compiled", stop)
    assert main(["recruitment", "--example"]) != 0
    assert capsys.readouterr().out.startswith(hmjax.Recruitment().outlook(STOCK).sentence)


def test_the_page_is_short_and_plain_and_details_keep_the_rest(printed):
    page = printed("recruitment", "--example", *QUICK)
    whole = printed("recruitment", "--example", *QUICK, "--details", "--bootstrap", "0")
    assert len(page.splitlines()) <= 30
    assert "Low: 1998-2020." in page
    assert "better than autocorrelation" in page
    assert not re.search(r"nll|optima|degenerate|p = |\*", page)
    assert whole.startswith(page)
    assert all(text in whole for text in ("shifted in 1998", "nll", "Parameters with 2 regimes"))


@pytest.mark.long
def test_3no_cod_has_one_answer_in_both_commands(printed, reference):
    given = reference / "recruitment" / "cod3no_nafo2018.csv", "--lag", 3
    page = printed("recruitment", *given)
    biology = "--biology", reference / "as-saved" / "cod_3no", "--replicates", 50
    advice = printed("msy", *given, *biology)
    assert page.splitlines()[0] == advice.splitlines()[0]
    assert page.startswith("Productivity is 0.20 times")
    assert "worse than autocorrelation" in page
    assert "1994" not in advice


@pytest.mark.parametrize(
    ("file", "lag", "helps"),
    [
        ("recruitment/cod3no_nafo2018.csv", 3, False),
        ("as-saved/north_sea_cod_taf/report_summary.csv", 1, True),
    ],
)
def test_a_covariate_gets_a_sentence_and_leaves_the_history_alone(reference, file, lag, helps):
    stock = hmjax.read_recruitment(reference / file, lag=lag)
    climate = pd.read_csv(reference / "recruitment" / "climate_indices_annual.csv")[["year", "amo"]]
    plain = hmjax.Recruitment().outlook(stock)
    found = hmjax.Recruitment(covariates={"amo": 3}).outlook(stock.merge(climate, how="outer"))
    assert ("It improves forecasts" in str(found)) == ("moves the level" in str(found)) == helps
    assert found.history == pytest.approx(plain.history)
    assert found.periods[0].ratio == pytest.approx(plain.periods[0].ratio, 0.25)


@pytest.mark.parametrize("factor", [1e-3, 0.1])
def test_a_slip_is_named_first_and_changes_no_forecast(printed, factor):
    given = slipped(2020, factor), *QUICK, "--bootstrap", 0, "--forecast", 1
    assert printed("recruitment", *given).startswith("Check 2020 (recruits)")
    record = json.loads(printed("recruitment", *given, "--json"))
    assert record["warnings"][0].startswith("Check 2020")
    assert record["finding"]["shifts"] == [record["outlook"]["abrupt"]] == [1998]
    for key in ("outlook_forecast", "averaged"):
        assert record[key][0]["median"] == pytest.approx(50_000, 0.1)


@pytest.mark.long
def test_a_slip_changes_no_advice(printed):
    biology = "--biology", hmjax.example("biology"), *QUICK_MSY
    clean, found = (printed("msy", stock, *biology) for stock in (STOCK, slipped(2020, 1e-3)))
    assert found.startswith("Check 2020")
    fmsy = [float(re.search(r"FMSY = ([\d.]+)", text)[1]) for text in (clean, found)]
    assert fmsy[1] == pytest.approx(fmsy[0], 0.07)
    assert "A check:" not in found


@pytest.mark.long
def test_a_year_of_sizes_in_grams_is_named_and_left_out(printed):
    sizes = hmjax.example("growth")
    sizes.iloc[-1] *= 1000
    record = json.loads(printed("growth", sizes.reset_index(), "--regimes", 1, "--json"))
    assert [one["year"] for one in record["outlook"]["outliers"]] == [2020]
    assert record["finding"]["shifts"] == [record["outlook"]["abrupt"]] == [2001]


def test_one_great_year_is_no_nonlinear_dynamics(printed):
    first, second, *_ = printed("edm", slipped(1981, 10), "--surrogates", 99).splitlines()
    assert first.startswith("Check 1981")
    assert second.startswith("No good evidence")


def test_skill_names_a_slip_and_scores_the_outlook(printed):
    given = slipped(1981, 1000), "--models", "mean,outlook", "--train-years", 40
    assert printed("skill", *given).startswith("Check 1981")
    for scheme in ({"train_years": 35}, {"scheme": "five-fold", "repeats": 1}):
        scores = hmjax.skill(STOCK, models=["mean", "last-year", "outlook"], **scheme).table()
        assert scores["log_score"].idxmax() == "outlook"


@pytest.mark.long
def test_each_stocks_answer_stands_under_its_name(printed):
    both = pd.concat([STOCK.assign(stock="falls"), STOCK[:27].assign(stock="holds")])
    text = printed("recruitment", both, "--by", "stock", *QUICK, "--forecast", 1)
    order = ["Outlook", "falls: 50 years", "in 2021-2025", "holds: 27 years", "in 1998-2002"]
    assert sorted(order, key=text.index) == order


@pytest.mark.long
def test_the_ices_stocks_have_statuses_that_differ_and_nothing_absurd(printed, reference):
    folder = reference / "stocks"
    given = folder / "ices_msy_series.csv", "--biology", folder / "ices_msy_at_age.csv"
    given += "--lag", "age", "--plus-group", "--replicates", 50
    overview = printed("msy", *given, "--by", "stock", "--harvest-years", 0)
    assert all(status in overview for status in ("under Blim", "over MSY Btrigger", "no Blim"))
    for name in ("saiNS", "codWB", "solKA"):
        page = " ".join(
            printed("msy", *given, "--where", f"stock={name}", "--years", "1986-").split()
        )
        assert not re.search(r"\de-\d|all years|95% interval|factor of|\b0\.\d+ or more", page)
        assert page.count("and autocorrelation 0.") == 2  # of F's error, and of recruits
        assert name != "saiNS" or "not yet" not in page


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="The unit of memory differs")
def test_a_thousand_years_take_little_memory(tmp_path):
    random = np.random.default_rng(0)
    recruits = np.exp(random.normal(0, 0.4, 1000) - (np.arange(1000) >= 500))
    stock = pd.DataFrame(
        {"year": range(1000, 2000), "ssb": random.uniform(1, 3, 1000), "recruits": recruits}
    )
    stock.to_csv(file := tmp_path / "long.csv", index=False)
    code = "import resource, sys; from hmjax.cli import main; main(sys.argv[1:]); "
    code += "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    given = [sys.executable, "-c", code, "recruitment", file, "--json", "--regimes", "1"]
    assert int(subprocess.run(given, capture_output=True, check=True).stdout.split()[-1]) < 1.5e6
