"""ASAP's report, made up here in that program's layout."""

import numpy as np
import pytest

import hmjax

REPORT = """Age Structured Assessment Program (ASAP) Version 3.0
Start time for run: Mon Mar 29 20:40:56 2021

year    unweighted   Nweighted    Bweighted
2001  0.4  0.4  0.4

Population Numbers at the Start of the Year
 310 90 20
 220 80 21
 1.59e+006 70 22
 130 60 23

Biomass Time Series
Year, TotJan1B, SSB, ExploitableB
2001  9000  5000  7000
2002  9100  5100  7100
2003  9200  5200  7200
2004  9300  5300  7300

q by index
Spawning Stock, Obs Recruits(year+1), Pred Recruits(year+1), standardized residual
init  xxxx  310  250  0.8
2001  5000  220  250  1.1
2002  5100  1.59e+006  250  1.2
2003  5200  130  250  -0.3
2004  5300       xxxx   250

Projection into Future
Projected NAA
 250 70 20
Year, Total Yield (in weight), Total Discards (in weight), TotJan1B, SSB, proj_what, SS/SSmsy
2005  100  0  9400  5400  1  0.9
"""


@pytest.fixture
def file(tmp_path):
    (file := tmp_path / "run.rep").write_text(REPORT)
    return file


def test_recruits_are_paired_with_the_ssb_of_the_year_before(file):
    pairs = hmjax.read_recruitment(file)[["year", "ssb", "recruits"]]
    np.testing.assert_array_equal(
        pairs, [[2002, 5000, 220], [2003, 5100, 1.59e6], [2004, 5200, 130]]
    )
    assert hmjax.read_recruitment(file, lag=0).iloc[0, :3].tolist() == [2001, 5000, 310]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (" 220 80", " 221 80", "row 23 has '220' where row 9 has '221'"),
        ("9100  5100", "9100  5700", "row 24 has '5100' where row 16 has '5700'"),
        ("2003  5200", "2030  5200", "row 25 has '2030'"),
        (" 130 60 23\n", "", "cut or edited"),
        (REPORT[REPORT.index("2003  5200") :], "", "cut or edited"),
    ],
)
def test_a_report_that_disagrees_with_itself_is_refused(file, old, new, cause):
    file.write_text(REPORT.replace(old, new))
    with pytest.raises(hmjax.InputError, match=cause):
        hmjax.read_recruitment(file)


def test_it_is_no_biology(file):
    with pytest.raises(hmjax.InputError, match="ASAP, which has no weights, maturity or M"):
        hmjax.read_biology(file)


def test_a_real_report(reference):
    pairs = hmjax.read_recruitment(reference / "as-saved" / "BASE_3.REP")
    assert (len(pairs), *pairs.iloc[0, :3]) == (87, 1932, 132573, 42537.7)
