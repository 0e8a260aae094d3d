"""What was read is checked before it is fitted: its years, its marks and its assumed values."""

import json

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.cli import main
from hmjax.io.recruitment import stock_of

SSB = [708, 612, 784, 1321, 1650, 903, 1295, 927, 1189, 455]
FRAME = pd.DataFrame({"year": range(1995, 2005), "ssb": SSB, "recruits": SSB[::-1]})
TEXT, ROWS = FRAME.to_csv(index=False), FRAME.to_numpy().tolist()


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (file := tmp_path / "stock.csv").write_text(text)
        return hmjax.read_recruitment(file, **options).dropna().to_numpy().tolist()

    return read


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (FRAME.assign(year=FRAME["year"] % 100), "row 7: year is 00.*two digits"),
        (FRAME.assign(year=FRAME["year"] % 100).sort_values("year"), "two digits"),
        (TEXT.replace("1998", "2098"), "row 5: year is 2098, between 1997 and 1999"),
        (TEXT.replace("1998", "1989"), "row 5: year is 1989, between 1997 and 1999"),
        (TEXT.replace("2004", "2040"), "row 11: year is 2040, which is 37 years from the rest"),
        (TEXT.replace("1995", "1959"), "row 2: year is 1959"),
        (TEXT.replace("200", "210"), "101 years from the rest"),
        (TEXT.replace("2004", "Z004"), "row 11: year is 'Z004'"),
        (FRAME.assign(ssb=FRAME["ssb"] * np.repeat([1, 1000], 5)), "row 7: ssb.*unit changed"),
        (FRAME.assign(F=0.3).to_csv(index=False).replace("1321,", ""), "row 5: 3 cells"),
        (
            FRAME.assign(area="North")
            .to_csv(index=False)
            .replace("1998,1321,1295,", "1998;1321;1295;"),
            "row 5",
        ),
    ],
)
def test_a_slip_is_refused_by_its_row(read, table, words):
    with pytest.raises(hmjax.InputError, match=words):
        read(table)


def test_years_that_are_far_apart_can_be_confirmed_or_left_out(read):
    early = TEXT.replace("1995", "1959")
    assert read(early, years=(1959, 2004)) == [[1959, *ROWS[0][1:]], *ROWS[1:]]
    assert read(early, years=(1996, None)) == ROWS[1:]


def test_a_data_frame_takes_no_options_and_so_gets_a_warning():
    with pytest.warns(
        hmjax.InputWarning, match=r"1959, which is 37 years from the rest, at 1996.$"
    ):
        assert stock_of(FRAME.replace(1995, 1959)).first_year == 1959


def test_another_columns_decimals_do_not_turn_thousands_into_them(read):
    marked = FRAME.assign(ssb=[f"{one:,}".replace(",", ".") for one in SSB], F=0.35)
    text = marked.to_csv(index=False, sep=";")
    with pytest.raises(hmjax.InputError, match=r"row 5: ssb is '1.321'.*--decimal comma"):
        read(text)
    assert read(text, decimal="comma") == ROWS


def test_thousands_that_a_spreadsheet_has_already_taken_for_decimals(read):
    spoilt = FRAME.assign(ssb=[one / 1000 if one > 999 else one for one in SSB])
    with pytest.raises(hmjax.InputError, match=r"row 10: ssb is 1.189, beside whole numbers"):
        read(spoilt)
    assert read(spoilt, decimal="point") == spoilt.to_numpy().tolist()


def test_one_mistyped_cell_does_not_decide_the_mark(read):
    lines = (f"{year}\t{ssb * 301:,}\t{recruits * 77:,}\n" for year, ssb, recruits in ROWS)
    text = "year\tssb\trecruits\n" + "".join(lines).replace("91,553", "91,55")
    with pytest.raises(hmjax.InputError, match="row 3: recruits is '91,55', which is unlike"):
        read(text)
    with pytest.raises(hmjax.InputError, match="recruits is '91,55', which is not a number"):
        read(text, decimal="point")


AHEAD = pd.concat([FRAME, pd.DataFrame([[2005, 800, 900]], columns=FRAME.columns)])
IS_AHEAD = AHEAD["year"] == 2005
ASSUMED = {
    "a subheading": TEXT + "\nForecast\n2005,800,900\n",
    "a second table": TEXT + "Projection\nyear,ssb,recruits\n2005,800,900\n",
    "a starred year": TEXT + "2005*,800,900\n* Geometric mean.\n",
    "a starred value": TEXT + "2005,800,900**\n",
    "a word by the year": TEXT + "2005 (forecast),800,900\n",
    "a label": AHEAD.assign(type=np.where(IS_AHEAD, "assumed", "estimated")),
    "a comment": AHEAD.assign(note=np.where(IS_AHEAD, "The recruits are assumed here", "")),
    "a flag": AHEAD.assign(is_forecast=IS_AHEAD),
    "a flag of use": AHEAD.assign(UseFlag=1 - IS_AHEAD),
    "a flag of whole broods": AHEAD.assign(complete_brood=~IS_AHEAD),
    "a word for a ratio": AHEAD.assign(ratio=np.where(IS_AHEAD, "Incomplete", "1.5")),
    "no limits": AHEAD.assign(Low_Recruitment=np.where(IS_AHEAD, np.nan, 5)),
    "no plain limits": AHEAD.assign(
        **dict.fromkeys(["High", "Low"], np.where(IS_AHEAD, np.nan, 5))
    ),
}


@pytest.mark.parametrize("name", ASSUMED)
def test_what_the_file_marks_as_assumed_is_left_out_unless_it_is_asked_for(read, name):
    with pytest.warns(hmjax.InputWarning, match=r"Left out as assumed: .*2005.*--keep-assumed"):
        assert read(ASSUMED[name]) == ROWS
    with pytest.warns(hmjax.InputWarning, match="Used as data"):
        assert read(ASSUMED[name], keep_assumed=True) == [*ROWS, [2005, 800, 900]]


def test_the_command_keeps_them_when_asked(tmp_path, capsys):
    (file := tmp_path / "stock.csv").write_text(ASSUMED["a subheading"])
    for options, count in (([], 10), (["--keep-assumed"], 11)):
        assert not main(["read", str(file), "--json", *options])
        assert len(json.loads(capsys.readouterr().out)["pairs"]) == count


@pytest.mark.filterwarnings("ignore::hmjax.InputWarning")
@pytest.mark.parametrize(("name", "later"), [("no limits", (800,)), ("a subheading", ())])
def test_ssb_stays_if_only_its_years_recruits_are_assumed(tmp_path, name, later):
    table = ASSUMED[name]
    text = table if isinstance(table, str) else table.to_csv(index=False)
    (file := tmp_path / "stock.csv").write_text(text)
    assert hmjax.read_recruitment(file).attrs["later_ssb"] == later


def test_a_footnote_in_an_earlier_year_is_only_named(read):
    with pytest.warns(hmjax.InputWarning, match="1998: a footnote's mark"):
        assert read(TEXT.replace("1998", "1998*")) == ROWS


def test_a_forecast_ends_where_the_next_stock_begins(read):
    cod, ling = (FRAME.assign(stock=name).to_csv(index=False) for name in ("cod", "ling"))
    text = f"{cod}Forecast\n2005,800,900,cod\n" + ling.partition("\n")[2]
    assert read(text, where={"stock": "ling"}) == ROWS


def test_rows_are_chosen_by_a_logical_value_as_r_shows_it(read):
    assert read(AHEAD.assign(final=1 - IS_AHEAD), where={"final": "TRUE"}) == ROWS


def test_a_table_to_the_side_is_not_read_under_the_years_of_another(read):
    text = "Year,Count,,Year,ssb,recruits\n" + "".join(
        f"{1990 + k},{k + 1},,{1990 + k if k < 8 else 'Smsy'},{500 + 7 * k},{900 - 11 * k}\n"
        for k in range(9)
    )
    with pytest.raises(hmjax.InputError, match=r"row 10.*'Smsy', and not '1998'"):
        read(text, year="Year (column 1)")
