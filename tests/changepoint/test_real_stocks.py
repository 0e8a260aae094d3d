import pandas as pd
import pytest

import hmjax
from hmjax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")

NORTH_SEA_COD = "as-saved/north_sea_cod_taf/report_summary.csv"


@pytest.fixture(scope="module")
def ram(reference):
    """Every fifth stock of 30 to 64 years."""
    rows = pd.read_csv(reference / "recruitment" / "ram_stock_recruit.csv")
    rows = rows[(rows[["ssb", "recruits"]] > 0).all(axis=1)]
    return dict([(name, own) for name, own in rows.groupby("stock") if 30 <= len(own) <= 64][::5])


def test_north_sea_cod_shifted_in_1998(reference):
    cod = hmjax.read_recruitment(reference / NORTH_SEA_COD, lag=1)
    finding = hmjax.Recruitment().finding(cod)
    assert (finding.shifts, finding.changes[0].direction) == ([1998], "down")
    assert finding.p_value <= 0.01


@pytest.mark.long
def test_a_report_gives_the_profile_interval_that_it_draws(reference, tmp_path, capsys):
    options = ["--lag", "1", "--regimes", "1,2", "--bootstrap", "0", "--out", str(tmp_path)]
    assert main(["recruitment", str(reference / NORTH_SEA_COD), *options, "--details"]) == 0
    for said in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert "95% profile interval" in said
        assert "0.328 to" not in said
    assert pd.read_csv(tmp_path / "profile_intervals.csv", index_col="name")["upper_open"][
        "alpha[0]"
    ]


@pytest.mark.thorough
def test_the_shifts_of_real_stocks_are_few_and_last(ram):
    findings = [hmjax.Recruitment().finding(stock) for stock in ram.values()]
    shifted = [finding for finding in findings if finding.kind == "shift"]
    assert 0.05 < len(shifted) / len(findings) < 0.4
    for finding in shifted:
        years = finding.series.years
        assert len(finding.shifts) <= 2
        assert pd.Series([years[0], *finding.shifts, years[-1] + 1]).diff().min() >= 5


@pytest.mark.thorough
def test_forecasts_of_real_stocks_beat_last_years_value(ram):
    found = hmjax.skill(ram, models=["last-year", "regimes", "averaged"])
    scores = pd.DataFrame([one.table()["log_score"] for one in found.values()])
    assert (scores["averaged"] > scores["last-year"]).mean() > 0.75
    assert scores["regimes"].mean() >= scores["last-year"].mean()
