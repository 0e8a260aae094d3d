"""One stock, saved in each of the ways that people save it."""

import io
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import hmjax

YEARS = list(range(1970, 1982))
SSB = [12345.5 + 1000.25 * k for k in range(12)]
RECRUITS = [2_500_000 - 137_001 * k for k in range(12)]
CLEAN = np.column_stack([YEARS, SSB, RECRUITS])
ROWS = [["year", "ssb", "recruits"], *map(list, zip(YEARS, SSB, RECRUITS, strict=True))]


def text(rows=ROWS, between=",", number=str):
    def cell(value):
        return value if isinstance(value, str) else str(value) if value < 3000 else number(value)

    return "".join(between.join(map(cell, row)) + "\n" for row in rows)


def headed(*names):
    return text([names, *ROWS[1:]])


def workbook(kind, sheets):
    file = io.BytesIO()
    if kind == "xlsx":
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    else:
        book = xlwt.Workbook()
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for k, row in enumerate(rows):
                for column, value in enumerate(row):
                    sheet.write(k, column, value)
    book.save(file)
    return file.getvalue()


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


TITLED = [["Cod: SSB and recruits by year"], [], *ROWS, [], ["Average", 17846.9, 1746494], ["Note"]]
ACCENTED = "Torsk, År\n" + headed("År", "SSB (tonnes métriques)", "recruits")
FORMS = {
    "tabs": text(between="\t"),
    "spaces": text(between=" "),
    "aligned": text([["Brood year", "Spawning biomass", "Recruits"], *ROWS[1:]], "    "),
    "decimal commas": text(between=";", number=lambda v: str(v).replace(".", ",")),
    "thousands by commas": text(number=lambda v: f'"{v:,}"'),
    "thousands by points": text(between=";", number=continental),
    "thousands by blanks": text(between="\t", number=lambda v: f"{v:,}".replace(",", "\xa0")),
    "declared delimiter": "sep=;\n" + text(between=";"),
    "titles and notes": text(TITLED),
    "a row of units": text([ROWS[0], ["", "tonnes", "thousands"], *ROWS[1:]]),
    "write.csv": text([['""', *ROWS[0]], *([f'"{k}"', *r] for k, r in enumerate(ROWS[1:], 1))]),
    "write.table": text([ROWS[0], *([f'"{k}"', *r] for k, r in enumerate(ROWS[1:], 1))], " "),
    "empty rows and columns": text([["", a, "", b, c, ""] for a, b, c in ROWS]).replace(
        "\n", "\n,,,,,\n"
    ),
    "any order": text([row[::-1] for row in [ROWS[0], *ROWS[:0:-2], *ROWS[1::2]]]),
    "limits beside": text(
        [
            ["Year", "Low_StockSize", "StockSize", "SSB high", "R_low", "R_0", "R (97.5%)"],
            *([a, 1, b, 2, 3, c, 4] for a, b, c in ROWS[1:]),
        ]
    ),
    "units in names": headed("YEAR", "Spawning stock biomass (tonnes)", "Recruitment_thousands"),
    "a brood table": headed("Brood.Year", "spawners", "Return"),
    **{
        encoding: ACCENTED.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "cp1251": ("Треска Баренцева моря\n" + text()).encode("cp1251"),
    "xlsx": workbook("xlsx", {"Read me": [["About these data"]], "Cod": TITLED}),
    "xls": workbook("xls", {"Read me": [["About these data"]], "Cod": TITLED}),
}


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "stock"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return hmjax.read_recruitment(path, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_numbers_and_no_warning(read, form):
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read(FORMS[form]), CLEAN)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["utf-16"])))
    np.testing.assert_array_equal(hmjax.read_recruitment("-"), CLEAN)


@pytest.mark.parametrize("word", ["", "NA", "n/a", "#N/A", "NaN", "NULL", "-", ".", "?"])
def test_spellings_of_missing_are_listed_gaps(read, word):
    frame = read(text().replace(str(RECRUITS[3]), word))
    assert frame["recruits"].isna().tolist() == [year == 1973 for year in YEARS]
    assert "No pair of SSB and recruits in 1973." in frame.attrs["notes"]


def test_a_ragged_line_is_read_where_nothing_used_can_have_slipped(read):
    noted = text([[*row, "checked"] for row in ROWS]).replace("checked\n1975", "checked, ok\n1975")
    with pytest.warns(hmjax.InputWarning, match="row 6"):
        np.testing.assert_array_equal(read(noted), CLEAN)


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_two_sheets_that_could_serve_need_a_choice(read, kind):
    book = workbook(kind, {"Old": ROWS[:6], "New": ROWS})
    with pytest.raises(hmjax.InputError, match=r"'Old' and 'New' could each serve.*--sheet"):
        read(book)
    np.testing.assert_array_equal(read(book, sheet="new"), CLEAN)
    np.testing.assert_array_equal(read(book, sheet=1), CLEAN[:5])
    with pytest.raises(hmjax.InputError, match="cannot be opened"):
        read(book[:300])


def test_a_mark_that_could_be_decimals_or_thousands_needs_a_choice(read):
    doubtful = text([ROWS[0], *([year, f"1.{year - 1800}", year] for year in YEARS)], ";")
    with pytest.raises(hmjax.InputError, match=r"'1.170'.*--decimal"):
        read(doubtful)
    assert [read(doubtful, decimal=mark)["ssb"][0] for mark in ("point", "comma")] == [1.17, 1170]


def test_a_recruitment_age_asks_for_a_lag(read):
    aged = headed("year", "ssb", "Recruitment (age 2)")
    with pytest.warns(hmjax.InputWarning, match="age of 2, and no --lag"):
        read(aged)
    pd.testing.assert_frame_equal(read(aged, lag="age"), read(text(), lag=2))


def test_runs_of_repeated_rows_are_named(read):
    with pytest.warns(hmjax.InputWarning, match="1982-1983 as in 1981"):
        read(text([*ROWS, [1982, *ROWS[-1][1:]], [1983, *ROWS[-1][1:]]]))


def test_one_of_several_stocks_is_chosen_with_where(read):
    both = [["stock", *ROWS[0]], *([name, *row] for name in ("cod", "ling") for row in ROWS[1:])]
    with pytest.raises(hmjax.InputError, match=r"Pass --where 'stock=cod' for one series.$"):
        read(text(both))
    np.testing.assert_array_equal(read(text(both), where={"stock": "ling"}), CLEAN)


def test_files_past_the_limits_are_refused(read, tmp_path):
    with pytest.raises(hmjax.InputError, match="over 2,000 columns"):
        read(text([row + ["x"] * 2000 for row in ROWS]))
    book = openpyxl.Workbook()
    book.active["XFD1000000"] = 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(hmjax.InputError, match="XFD1000000, over the limit"):
        hmjax.read_recruitment(tmp_path / "stray.xlsx")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(hmjax.InputError, match="limit of 100 MB"):
        hmjax.read_recruitment(tmp_path / "huge.csv")
