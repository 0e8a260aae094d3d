"""A column is chosen by its whole name, and any doubt lists the candidates."""

import openpyxl
import pandas as pd
import pytest

import hmjax
from hmjax.io.tables.names import RECRUITS, SSB

ROWS = [[2001 + k, 500 + 37 * k, 900 - 53 * k] for k in range(8)]
FRAME = pd.DataFrame(ROWS, columns=["year", "ssb", "recruits"])


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (file := tmp_path / "stock.csv").write_text(text)
        return hmjax.read_recruitment(file, **options)

    return read


@pytest.mark.parametrize(
    ("role", "own", "others"),
    [
        (SSB, "SSB_1e3|TotalEscapement|Female SSB|SSB x 1,000 t|sSB", "SSB 3|SSB retro|SSB year"),
        (RECRUITS, "R_0|Age 1 recruits|Recruits_000s", "R1.3|Return year|Recruits (per spawner)"),
    ],
)
def test_every_word_of_a_name_must_be_known(role, own, others):
    assert [name for name in f"{own}|{others}".split("|") if role.rank(name)] == own.split("|")


def test_a_known_word_among_others_is_offered_and_not_chosen(read):
    table = FRAME.rename(columns={"ssb": "hatchery spawners"})
    with pytest.raises(hmjax.InputError, match=r"may be.*--ssb 'hatchery spawners'"):
        read(table)
    assert read(table, ssb="hatchery spawners").to_numpy().tolist() == ROWS


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("year,SSB (age 3),recruits,x", r"'SSB \(age 3\)' may be"),
        ("year,ssb,Recruits (predicted),x", r"'Recruits \(predicted\)' may be"),
        ("year,ssb,Recruits (hatchery),R", "could each be recruits"),
        ("yc,ssb,recruits,t", "--year 'yc' or --year 't'"),
    ],
)
def test_brackets_are_part_of_a_name_and_a_counter_is_no_year(read, header, words):
    with pytest.raises(hmjax.InputError, match=words):
        read(FRAME.assign(counter=range(8)).set_axis(header.split(","), axis=1))


def test_rows_under_another_header_or_beside_the_table_under_none(read):
    with pytest.raises(hmjax.InputError, match=r"row 10: .* the header of another table"):
        read(FRAME.to_csv(index=False) + "when,catch,effort\n2009,5,7\n2010,6,8\n")
    lines = (f"{y},{s},{r},,{y + 8},{s},{r}\n" for y, s, r in ROWS)
    with pytest.raises(hmjax.InputError, match="holds other years, 2009-2016"):
        read("year,ssb,recruits,,,,\n" + "".join(lines))


def test_one_stocks_name_may_stand_in_both_columns(read):
    assert read(FRAME.set_axis(["year", "cod_ssb", "cod_rec"], axis=1)).to_numpy().tolist() == ROWS


def test_unused_columns_of_numbers_are_named(read):
    notes = read(FRAME.assign(F=0.3, comment="fine", ssb_retro=7)).attrs["notes"]
    assert "Numbers not used: 'F' and 'ssb_retro'." in notes


def test_a_merged_heading_lists_the_columns_under_it(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Year", "SSB", None, None, "Recruits"], [None, 3, 4, "Total"]]:
        book.active.append(row)
    for year, ssb, recruits in ROWS:
        book.active.append([year, 100, ssb - 100, ssb, recruits])
    book.active.merge_cells("B1:D1")
    book.save(file := tmp_path / "stock.xlsx")
    with pytest.raises(
        hmjax.InputError, match="--ssb 'SSB 3' or --ssb 'SSB 4' or --ssb 'SSB Total'"
    ):
        hmjax.read_recruitment(file)
    assert hmjax.read_recruitment(file, ssb="SSB Total").to_numpy().tolist() == ROWS


def test_a_column_with_no_heading_may_be_under_its_neighbours(read):
    text = "year,ssb,,recruits\n" + "".join(f"{y},9,{s},{r}\n" for y, s, r in ROWS)
    with pytest.raises(hmjax.InputError, match="--ssb 'ssb' or --ssb 'column 3'"):
        read(text)
    assert read(text, ssb="column 3").to_numpy().tolist() == ROWS


def test_stock_is_ssb_if_it_holds_amounts_and_not_if_it_numbers_the_stocks(read):
    both = pd.concat([FRAME.assign(basin=name) for name in ("north", "south", "east")])
    found = read(both.rename(columns={"ssb": "stock"}), where={"basin": "south"})
    assert found.to_numpy().tolist() == ROWS
    numbered = both.assign(stock=pd.factorize(both["basin"])[0]).drop(columns="ssb")
    with pytest.raises(hmjax.InputError, match="no column is recognised as SSB"):
        read(numbered.sort_values("year"))


def test_halves_side_by_side_are_one_table_and_stocks_side_by_side_are_two(read):
    def beside(left, right):
        return pd.concat([left, right.reset_index(drop=True)], axis=1)

    assert read(beside(FRAME[:4], FRAME[4:])).to_numpy().tolist() == ROWS
    two = beside(FRAME.assign(ssb=1), FRAME)
    with pytest.raises(hmjax.InputError, match="--where 'table=1'"):
        read(two)
    assert read(two, where={"table": 2}).to_numpy().tolist() == ROWS


def test_columns_with_their_own_years_are_joined_by_year(read):
    lines = (f"{a[0]},{a[1]},,{b[0]},{b[2]}\n" for a, b in zip(ROWS, ROWS[::-1], strict=True))
    assert read("year,ssb,,year,recruits\n" + "".join(lines)).to_numpy().tolist() == ROWS


def test_lines_that_a_spreadsheet_held_in_one_cell(read, tmp_path):
    lines = FRAME.to_csv(index=False).splitlines()
    assert read("".join(f'"{line}";;\n' for line in lines)).to_numpy().tolist() == ROWS
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append([line])
    book.save(file := tmp_path / "stock.xlsx")
    assert hmjax.read_recruitment(file).to_numpy().tolist() == ROWS


def test_series_that_two_columns_name_are_offered_by_both(read):
    runs = pd.concat([FRAME.assign(species=a, stock=b) for a in "AB" for b in "XYZ"])
    with pytest.raises(hmjax.InputError, match="--where 'species=A' --where 'stock=X'"):
        read(runs)


def test_one_repeated_year_is_a_slip_that_no_option_hides(read):
    table = pd.concat([FRAME.assign(gear=[1, 2] * 4), FRAME[:1].assign(gear=2)])
    with pytest.raises(hmjax.InputError, match=r"also in row 2. Remove one"):
        read(table)


def test_a_refusal_quotes_the_header_and_neither_a_row_of_data_nor_a_title(read):
    rows = "".join(f"{1960 + k},{1990 + 41 * k},{2500 - 97 * k},NA\n" for k in range(8))
    for title in ("", ",,Return ages,\n", "Returns by year\n"):
        with pytest.raises(hmjax.InputError, match=r"header has 'when', 'pike', .*perch'"):
            read(f"{title}when,pike,roach,perch\n{rows}")


@pytest.mark.parametrize("name", ["wt_catch", "Weight in catch", "fishery_wt"])
def test_catch_weights_under_another_name_are_not_replaced_by_the_stocks(name):
    table = hmjax.example("biology").rename(columns={"catch_weight": name})
    table[name] = 2 * table["stock_weight"]
    if name == "fishery_wt":
        with pytest.raises(hmjax.InputError, match=r"'fishery_wt' may be. Name it catch_weight"):
            hmjax.read_biology(table)
    else:
        found = hmjax.read_biology(table).table
        assert found["catch_weight"].tolist() == pytest.approx((2 * found["stock_weight"]).tolist())
