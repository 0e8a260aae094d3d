"""Increments in the Tucson format, with a column for each fish, and beside a counter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hmjax

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")

WIDTHS = [52, 47, 41, 38, 30, 33, 25, 21, 19, 22, 15, 12]
HEADER = "CA01   1 Sheep Mountain  #12\nCA01   2 California  3470M  1950 2005\nCA01   3 A name\n"


def series(name, year, widths, end=999, form="{:<8}{:>4}", field="{:>6}"):
    values, text = [*widths, end], ""
    while values:
        count = 10 - year % 10
        text += form.format(name, year) + "".join(map(field.format, values[:count])) + "\n"
        values, year = values[count:], year + count
    return text


OTHERS = "".join(series(f"F{k}", 1980, WIDTHS) for k in range(3))


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (file := tmp_path / "rings.txt").write_text(text)
        return hmjax.read_otoliths(file, **options)

    return run


def of(frame, fish):
    return frame[frame["fish"] == fish].set_index("year")["increment"].to_dict()


LAYOUTS = {
    "standard": ("F{}", 1980, {}),
    "a name that touches its year": ("OTO-190{}", 1980, {}),
    "a name that ends in a hyphen": ("OTO-19{}-", 1980, {}),
    "a name with a blank": ("F {}", 1980, {}),
    "a short name that touches its year": ("VLF0{}3A", 1980, {"form": "{}{}"}),
    "a name of digits": ("64408{}", 1980, {}),
    "around the year 1000": ("F{}", 980, {}),
    "around the year 0": ("F{}", -15, {}),
    "before the year -999": ("SHELL0{}", -1020, {"form": "{:<7}{:>5}"}),
    "long names": ("POP2019-00{}", 1980, {"form": "{} {}"}),
    "long names and early years": ("POP2019-00{}", 980, {"form": "{} {}"}),
    "tabs": ("F{}", 1980, {"form": "{}\t{}", "field": "\t{}"}),
    "values out of their columns": ("OTO-190{}", 1980, {"field": " {}"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_each_layout_of_tucson_gives_every_ring(read, layout, seed, has_header):
    name, first, form = LAYOUTS[layout]
    random, text, rows = np.random.default_rng(seed), HEADER * has_header, []
    for k in range(4):
        year, (end, unit) = first + random.integers(15), [(999, 100), (-9999, 1000)][k % 2]
        widths = random.choice([12, 345, 1990, 998 + k % 2], random.integers(3, 25))
        text += series(name.format(k), year, widths, end, **form)
        rows += [[name.format(k), year + j, j + 1, w / unit] for j, w in enumerate(widths)]
    assert read(text).iloc[:, :4].to_numpy().tolist() == rows


@pytest.mark.parametrize(
    ("text", "rings"),
    [
        (series("A", 1990, [50, 40]) + series("A", 1995, [20]), {1990: 0.5, 1991: 0.4, 1995: 0.2}),
        (series("A", 1998, [50]) + series("A", 2000, [20]), {1998: 0.5, 2000: 0.2}),
        (series("A", 1990, [50]) + series("A", 1995, [20], -9999), {1990: 0.5, 1995: 0.02}),
        (series("A", 1990, [50], -9999) + series("A", 1991, [20], -9999), {1990: 0.05, 1991: 0.02}),
        (series("A", 1990, [50, 999, -999, "", ".", 20]), {1990: 0.5, 1995: 0.2}),
        (series("A", 1999, [999, 20], -9999), {1999: 0.999, 2000: 0.02}),
        ("A       1999    50\na       2000    20   999\n", {1999: 0.5, 2000: 0.2}),
        ("A       1990    50   999     0     0\n", {1990: 0.5}),
        ("A       1990 12345100000 -9999\n", {1990: 12.345, 1991: 100}),
        ("A       1990" + "    50" * 10 + "   999\n", dict.fromkeys(range(1990, 2000), 0.5)),
        (f"{'A       1990    50   999':<73}SITE1\n", {1990: 0.5}),
    ],
)
def test_end_marks_and_gaps_are_no_rings(read, text, rings):
    assert of(read(OTHERS + text), "A") == rings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (OTHERS + series("F1", 1985, WIDTHS), "rows 3 and 7: two series have the name 'F1'"),
        (OTHERS.replace("    52", "    5Z", 1), "row 1 is not a name, a year and whole"),
        (OTHERS.replace("F1      1980", "F1      198O"), "row 3 is not a name, a year and whole"),
        (OTHERS.replace("   999", "", 1), "row 2: 'F0' does not end with 999"),
        (OTHERS.replace("   999", ""), "'F0' does not end with 999"),
        (OTHERS.replace("F1      1990", "F1      1890"), "row 3: 'F1' does not end"),
    ],
)
def test_a_damaged_tucson_file_is_refused_by_its_row(read, text, cause):
    with pytest.raises(hmjax.InputError, match=cause):
        read(text)


def test_the_oldest_rings_can_be_left_out(read):
    text = OTHERS + series("A", 1600, [20] * 400)
    with pytest.raises(hmjax.InputError, match="pass --ages 1-300"):
        read(text)
    assert len(of(read(text, ages=(1, 300)), "A")) == 300


def test_a_table_under_its_header_is_not_taken_for_tucson(read):
    rows = [[f"F{k}", 1990 + age, age, 1000 - age] for k in range(3) for age in range(1, 5)]
    text = "fish year age increment\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
    assert read(text).iloc[:, :4].to_numpy().tolist() == rows


WIDE = pd.DataFrame(
    {f"Fish {k}": [np.nan] * k + [w / 100 for w in WIDTHS[: 12 - k]] for k in range(1, 5)},
    range(1975, 1987),
).dropna(how="all")
NAMED = WIDE.rename_axis("year")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WIDE.to_csv(), {}),
        ("Increments of cod\n" + WIDE[::-1].to_csv(), {}),
        (WIDE.to_csv().replace("\n", "\n,mm,mm,mm,mm\n", 1), {}),
        (WIDE.to_csv(index_label=False), {}),
        (WIDE.to_csv(index_label="X"), {}),
        (WIDE.to_csv(index_label="Jahrring"), {"year": "Jahrring"}),
        (NAMED.set_axis(NAMED.index * 1.0).to_csv(), {}),
        (NAMED.fillna(0).to_csv(), {}),
        (NAMED.reset_index().to_csv(), {}),
        (NAMED.reset_index().to_csv(index_label="row"), {}),
        (NAMED.reset_index().to_csv(index_label=False), {}),
        (NAMED.assign(Mean=WIDE.mean(axis=1), n=WIDE.count(axis=1), notes="fair").to_csv(), {}),
    ],
)
def test_a_column_for_each_fish_and_no_other(read, text, options):
    frame = read(text, **options)
    np.testing.assert_array_equal(frame.pivot_table("increment", "year", "fish"), WIDE)
    assert frame.groupby("fish")["age"].min().tolist() == [1] * 4
    assert frame["year"].min() == 1976


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (NAMED.to_csv().replace("1980", "198O"), "row 6: '198O' is not a year"),
        (NAMED.to_csv().replace("Fish 2", "Fish 1"), "2 fish have the name 'Fish 1'"),
        (WIDE.reset_index(drop=True).to_csv(), "no column is recognised"),
        (NAMED.to_csv().replace("Fish 2", "SSB"), "no column is recognised"),
    ],
)
def test_a_doubtful_table_of_fish_is_refused(read, text, cause):
    with pytest.raises(hmjax.InputError, match=cause):
        read(text)


def test_a_counter_is_not_the_fish(read):
    rows = [[f"F{k}", 1990 + age + k, age, 1 / age] for k in range(3) for age in range(1, 5)]
    table = pd.DataFrame(rows, columns=["Tag", "year", "age", "increment"]).rename_axis("ID")
    with pytest.raises(hmjax.InputError, match="--fish 'Tag'"):
        read(table.to_csv())
    assert read(table.to_csv(), fish="Tag").iloc[:, :4].to_numpy().tolist() == rows
    with pytest.raises(hmjax.InputError, match="as a counter does"):
        read(table.drop(columns="Tag").to_csv())
    assert read(table.drop(columns="Tag").to_csv(), fish="ID")["fish"].nunique() == 12
