import json
import os
import subprocess
import sys

import pandas as pd
import pytest

from hmjax.cli import main
from hmjax.io.example import recruitment_example

STOCK = recruitment_example()


@pytest.fixture
def run(capsys):
    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def saved(tmp_path):
    def saved(frame):
        frame.to_csv(tmp_path / "stock.csv", index=False)
        return tmp_path / "stock.csv"

    return saved


def strict(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def test_the_example_gives_comparison_then_shifts_then_parameters(run):
    code, out, err = run("recruitment", "--example", "--details")
    places = [out.index(words) for words in ("Simulated", "Comparison", "Years in", "Parameters")]
    assert (code, places) == (0, sorted(places))
    assert "Testing: 100%" in err
    assert "bootstrap test selects 2 regimes" in out


def test_json(run, saved):
    code, out, _ = run("recruitment", saved(STOCK), "--json")
    (record,) = strict(out)
    assert (code, record["series"], record["years"], record["selected"]) == (0, None, 50, 2)
    fits = [fit for fit in record["fits"] if not fit["autocorrelated"]]
    assert [fit["regimes"] for fit in fits] == [1, 2, 3]
    assert (fits[1]["status"], fits[1]["shifts"]) == ("boundary", [1998])
    assert fits[1]["se"]["initial"] == [None, None]
    assert fits[1]["aicc"] == pytest.approx(2 * fits[1]["nll"] + 22.5)


def test_a_model_with_too_few_years_is_left_out(run):
    (record,) = strict(run("recruitment", "--example", "--years", "1990-2007", "--json")[1])
    assert max(fit["regimes"] for fit in record["fits"]) == 2
    assert "needs 19 years for 17 parameters, and there are 18" in record["warnings"][-1]


def test_by_goes_on_past_a_bad_stock_and_keeps_names_as_text(run, saved):
    names = ["007", "[bold]\x1b[31m", "NA", "short"]
    frames = [STOCK, STOCK[10:], STOCK.assign(recruits=0), STOCK[:4]]
    path = saved(pd.concat(frame.assign(stock=n) for n, frame in zip(names, frames, strict=True)))
    code, out, _ = run("recruitment", path, "--by", "stock", "--regimes", "1,2", "--json")
    records = strict(out)
    assert (code, [record["series"] for record in records]) == (0, names)
    assert [record["selected"] for record in records[:2]] == [2, 2]
    assert "row 92 (1971): recruits is 0" in records[2]["error"]
    assert "needs 5 years" in records[3]["error"]
    text = run("recruitment", path, "--by", "stock", "--regimes", "1,2")[1]
    assert r"[bold]\x1b[31m" in text
    assert "NA: " in text


def test_each_stocks_finding_is_printed_under_its_name(run, saved):
    path = saved(pd.concat([STOCK.assign(stock="shifted"), STOCK[:20].assign(stock="early")]))
    options = ["--regimes", "1", "--forecast", "1"]
    text = run("recruitment", path, "--by", "stock", *options)[1]
    shifted, early = text.split("\nshifted: 50 years")[1].split("\nearly: 20 years")
    for name, own, other in ("shifted", shifted, early), ("early", early, shifted):
        finding = run("recruitment", path, "--where", f"stock={name}", *options)[1].splitlines()[0]
        assert (finding in own, finding in other) == (True, False)


def test_recruits_that_are_only_a_curve_have_one_regime(run, saved):
    path = saved(STOCK.assign(recruits=STOCK["ssb"] / (1 + 1e-5 * STOCK["ssb"])))
    (record,) = strict(run("recruitment", path, "--regimes", "1,2", "--json")[1])
    assert (record["selected"], record["fits"][0]["status"]) == (1, "degenerate")
    assert "1971-2020 lie on an exact curve" in " ".join(record["warnings"])
    assert record["outlook"]["change"] == "unclear"
    assert "fits without error" in run("recruitment", path, "--regimes", "1,2", "--details")[1]


def test_everything_that_follows_a_fit(run, saved):
    options = "--example --years -2010 --regimes 1,2 --bootstrap 0 --intervals profile --residuals"
    more = "--retrospective --forecast 3 --at-ssb 5e4 --observe 4e4 --decode"
    arguments = ["recruitment", *options.split(), *more.split(), saved(STOCK)]
    (record,) = strict(run(*arguments, "--json")[1])
    assert (record["years"], record["selected_by"], len(record["residuals"])) == (40, "aicc", 40)
    assert [row["year"] for row in record["forecast"]] == [2021, 2022, 2023]
    assert (record["decoded"][-1]["year"], record["decoded"][-1]["regime"]) == (2020, 1)
    assert record["update"][0] == {"regime": 1, "probability": pytest.approx(1)}
    assert record["retrospective"][0]["year"] == 1998
    assert record["profile_intervals"][0]["lower"] < record["fits"][1]["estimates"]["alpha"][0]
    text = run(*arguments)[1]
    for words in ("95% profile interval", "(open)", "never to end", "could be seen", "Residuals"):
        assert words in text


def test_the_ar1_null_and_bootstrap_intervals(run):
    options = "--example --years 1998- --regimes 1,2 --null ar1 --intervals bootstrap --json"
    (record,) = strict(run("recruitment", *options.split())[1])
    (chosen,) = (fit for fit in record["fits"] if fit["selected"])
    assert (record["selected"], chosen["autocorrelated"]) == (1, True)
    assert record["tests"][0]["null_autocorrelated"]
    assert "phi[0]" in [row["name"] for row in record["bootstrap_intervals"]]


@pytest.mark.thorough
def test_a_shared_one_way_path_with_covariates(run, saved):
    stocks = [STOCK.assign(stock="a"), STOCK[5:].assign(stock="b", ssb=STOCK["ssb"] + 9000)]
    path = saved(pd.concat(stocks).assign(sst=lambda frame: frame["year"] % 7))
    options = "--by stock --shared --regimes 2 --one-way --covariate sst:1 --starts 16 --forecast 2"
    arguments = ["recruitment", path, *options.split(), "--transition-covariate", "sst"]
    (record,) = strict(run(*arguments, "--at-covariate", "sst=3", "--json")[1])
    fit = record["fits"][0]
    assert (record["stocks"], fit["shifts"], fit["parameters"]) == (["a", "b"], [1998], 16)
    assert len(fit["estimates"]["effect_sst_lag1"]) == 2
    assert "b 2" in run(*arguments, "--details")[1]


@pytest.mark.thorough
def test_a_study_selects_by_the_test_when_asked(run):
    options = "recruitment-1 --replicates 40 --json"
    (plain,), (tested,) = (
        strict(run("study", *options.split(), "--bootstrap", n)[1]) for n in (0, 99)
    )
    assert tested["selected"]["1"] > plain["selected"]["1"]


@pytest.mark.thorough
def test_a_study_gives_every_fit_an_interval_by_profile_when_asked(run):
    command = "study", "recruitment-2", "--replicates", 20, "--profile"
    (record,) = strict(run(*command, "--json")[1])
    assert {(row["intervals"], row["profile_intervals"]) for row in record["parameters"]} == {
        (20, 20)
    }
    assert "by profile" in run(*command)[1]


def test_study(run):
    (record,) = strict(run("study", "recruitment-2", "--replicates", 20, "--json")[1])
    assert (record["replicates"], record["selected"]) == (20, {"1": 0, "2": 20, "3": 0})
    assert {"name", "true", "bias", "rmse", "rrmse", "coverage"} <= set(record["parameters"][0])
    text = run("study", "recruitment-2", "--replicates", 20)[1]
    assert f"{record['all_years_right']} of 20 series" in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("recruitment", "FILE or --example"),
        ("recruitment absent.csv", "absent.csv cannot be read"),
        ("recruitment .", "cannot be read"),
        ("recruitment --example --lag -1", "lag must be"),
        ("recruitment --example --lag 49", "1 years have both"),
        ("recruitment --example --lag x", "--lag"),
        ("recruitment --example --years 1990", "--years takes"),
        ("recruitment --example --years 1990-1993", "needs 5 years"),
        ("recruitment --example --regimes 1,x", "--regimes takes"),
        ("recruitment --example --regimes 0,1", "regimes must be"),
        ("recruitment --example --regimes 99", "regimes must be"),
        ("recruitment --example --curve line", "Unknown curve"),
        ("recruitment --example --initial 1,0", "3 probabilities"),
        ("recruitment --example --starts 0", "starts must be"),
        ("recruitment --example --starts -1", "starts must be"),
        ("recruitment --example --min-sigma nan", "min_sigma"),
        ("recruitment --example --by stock", "no column is called 'stock'"),
        ("recruitment --example --colour", "--colour"),
        ("recruitment --example --bootstrap 5", "at least 19"),
        ("recruitment --example --null ar2", "Unknown null"),
        ("recruitment --example --intervals exact", "Unknown kind of intervals"),
        ("recruitment --example --shared", "needs --by"),
        ("recruitment --example --at-ssb 5", "--forecast"),
        ("recruitment --example --forecast 3 --at-ssb 5,6", "one value, or 3"),
        ("recruitment --example --forecast 3 --observe 5", "needs --at-ssb"),
        ("recruitment --example --forecast 3 --at-covariate sst=1", "does not have"),
        ("recruitment --example --covariate sst:1", "no column is called 'sst'"),
        ("recruitment --example --forbid 2", "two different"),
        ("recruitment --example --decode absent.csv", "cannot be read"),
        ("study growth", "Unknown study"),
        ("study recruitment-1 --replicates 0", "replicates must be"),
        ("fly", "fly"),
    ],
)
def test_bad_input_is_one_line(run, arguments, words):
    code, out, err = run(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_help_and_file_errors_need_no_jax(saved):
    bad = str(saved(pd.DataFrame({"year": [2001, 2002], "colour": ["red", "blue"]})))
    commands = ["recruitment", "growth", "otoliths", "posterior", "skill", "msy", "study"]
    asked = [["--help"], *([name, "--help"] for name in commands)]
    refused = [[name, file] for name in commands[:5] for file in ("absent.csv", bad)]
    refused += [["msy", file, "--biology", file] for file in ("absent.csv", bad)]
    code = f"""
import sys
from hmjax.cli import main
for arguments, code in {[(a, 0) for a in asked] + [(a, 2) for a in refused]}:
    assert (main(arguments), "jax" in sys.modules) == (code, False), arguments
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.thorough
def test_a_damaged_or_unwritable_cache_does_no_harm(tmp_path):
    def fit(cache=tmp_path):
        arguments = ["recruitment", "--example", "--regimes", "1", "--json"]
        environment = os.environ | {"HMJAX_CACHE": str(cache)}
        run = subprocess.run(
            [sys.executable, "-m", "hmjax", *arguments], env=environment, capture_output=True
        )
        return run.returncode, run.stdout, b"Warning:" in run.stderr

    first = fit()
    stored = list(tmp_path.iterdir())
    for path in stored:
        path.write_bytes(path.read_bytes()[:100])
    assert stored
    assert first[0] == 0
    assert fit() == first
    # Permissions do not stop root, but a folder inside a file and links to nowhere do.
    assert fit(stored[0] / "inside") == first
    for path in stored:
        path.unlink()
        path.symlink_to(tmp_path / "absent" / path.name)
    tmp_path.chmod(0o500)
    assert fit() == first
    tmp_path.chmod(0o700)
