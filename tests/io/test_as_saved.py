"""Real files as their owners saved them, against the same cells picked out by pandas."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.io.recruitment import Reading, StockRows
from hmjax.io.tables.files import read_table
from hmjax.io.tables.groups import each_series

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")
BROOD = ["broodyear", "spawners", "recruits"]


def cleaned(frame, columns):
    return frame[columns].apply(pd.to_numeric, errors="coerce").dropna().sort_values(columns[0])


@pytest.mark.parametrize(
    ("name", "choice", "how", "columns"),
    [
        (
            "Cowichan_chinook_broodtable.xlsx",
            {"sheet": "Natural Spawners Only"},
            {"sheet_name": 1},
            BROOD,
        ),
        (
            "Harrison_chinook_broodtable.csv",
            {"ssb": "total_spawners"},
            {},
            ["broodyear", "total_spawners", "AEQ_recruitment"],
        ),
        ("Kenai_Sockeye_BroodTable.xlsx", {}, {"header": 2}, ["Brood.Year", "Spawners", "Return"]),
        (
            "NEA_cod_SSB_age1_2_3.xlsx",
            {},
            {},
            ["Year", "Spawning stock biomass (tonnes)", "Recruitment (age3, thousand)"],
        ),
        ("SA_hake_2021.csv", {}, {}, ["Year", "SSB", "R_0"]),
        ("icesSAG_herring_baltic.csv", {}, {}, ["Year", "SSB", "recruitment"]),
    ],
)
def test_stocks(reference, name, choice, how, columns):
    path = reference / "as-saved" / name
    for option in choice:
        with pytest.raises(hmjax.InputError, match=f"Choose with --{option}"):
            hmjax.read_recruitment(path)
    whole = pd.read_excel(path, engine="openpyxl", **how) if "xlsx" in name else pd.read_csv(path)
    found = hmjax.read_recruitment(path, keep_assumed=True, **choice)
    np.testing.assert_allclose(found.dropna(), cleaned(whole, columns), rtol=1e-13)


def test_the_ices_export(reference):
    path, reading = reference / "as-saved" / "ices_sag_StockAssessmentGraphs.csv", Reading()
    with pytest.raises(hmjax.InputError, match="--where"):
        hmjax.read_recruitment(path)
    rows = StockRows(read_table(path, reading, reading.score), reading)
    columns = ["Year", "StockSize", "Recruitment"]
    limits = ["Low_Recruitment", "High_Recruitment"]
    whole = pd.read_csv(path, usecols=["AssessmentKey", *columns, *limits], index_col=False)
    stocks, assumed = each_series(rows, "AssessmentKey"), []
    for key, own in whole.groupby("AssessmentKey"):
        stock, expected = stocks[str(key)], cleaned(own, columns)
        if len(expected) < 3 or (own[columns] == 0).any(axis=None):
            assert isinstance(stock, hmjax.InputError)
            continue
        estimated = expected[~(expected["Year"] > own.dropna(subset=limits)["Year"].max())]
        np.testing.assert_allclose(stock.frame().dropna(), estimated, rtol=1e-13)
        assumed.append(len(estimated) < len(expected))
        assert any("Left out as assumed" in text for text in stock.warnings) == assumed[-1]
    assert 30 < sum(assumed) < len(assumed) - 30


def test_returns_by_age_are_summed_until_the_broods_are_incomplete(reference):
    path = reference / "as-saved" / "Coghill_sockeye.csv"
    found, whole = hmjax.read_recruitment(path), pd.read_csv(path, index_col="BroodYear")
    assert found.iloc[0].tolist() == [1962, 26_866, 54_520]
    # The last returns are of 2014, when the brood of 2008 was six years old.
    np.testing.assert_allclose(found["recruits"], whole.filter(regex=r"R\d").sum(axis=1).loc[:2008])


@pytest.mark.parametrize(
    ("name", "sheet", "last"),
    [("Cowichan_chinook_broodtable.xlsx", 1, 2016), ("Kenai_Sockeye_BroodTable.xlsx", 1, 2017)],
)
def test_the_sum_of_the_ages_is_the_owners_total(reference, name, sheet, last):
    path = reference / "as-saved" / name
    summed = hmjax.read_recruitment(path, sheet=sheet, recruits="sum")
    totals = hmjax.read_recruitment(path, sheet=sheet, years=(None, last))
    assert summed["year"].max() >= last
    np.testing.assert_allclose(summed[: len(totals)], totals, rtol=1e-3)


def test_catches_of_pike_are_no_stock(reference):
    with pytest.raises(hmjax.InputError, match=r"no column is recognised as .*recruits.*Vänern"):
        hmjax.read_recruitment(reference / "as-saved" / "semicolon_gadda_latin1.csv")


@pytest.mark.parametrize("name", ["fatage", "maturity", "natmort", "wcatch", "wstock"])
def test_wide_tables_load_whole(reference, name):
    path = reference / "as-saved" / "cod_3no" / f"{name}.csv"
    expected = pd.read_csv(path, index_col=0).rename(columns=int)
    pd.testing.assert_frame_equal(hmjax.read_at_age(path), expected, check_names=False)


@pytest.mark.parametrize("name", ["cw", "mo", "nm", "sw"])
def test_lowestoft_files_load_whole(reference, name):
    path = reference / "as-saved" / "north_sea_cod" / f"{name}.dat"
    found, lines = hmjax.read_at_age(path), path.read_text().splitlines()
    assert [*found.index[[0, -1]], *found.columns[[0, -1]]] == [
        int(word) for word in " ".join(lines[2:4]).split()
    ]
    np.testing.assert_array_equal(found, np.loadtxt(lines[5:]))
