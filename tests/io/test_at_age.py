import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.io.at_age import AgeReading, AgeRows
from hmjax.io.sizes import sizes_of
from hmjax.io.tables.files import read_table

WEIGHTS = pd.DataFrame(
    np.arange(1, 21).reshape(5, 4) / 8 + 0.0001,
    pd.Index(range(1990, 1995), name="year"),
    pd.Index(range(9, 13), name="age"),
)
PLUS = WEIGHTS.rename(columns={12: "12+"})
BODY = WEIGHTS.to_csv(sep=" ", header=False, index=False)
LOWESTOFT = "Weights, kg\n1 4\n1990 1994\n9 12\n1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "weights").write_text(text, encoding="utf-8")
        return hmjax.read_at_age(tmp_path / "weights", **options)

    return read


@pytest.mark.parametrize(
    ("text", "plus_group"),
    [
        (WEIGHTS.to_csv(), None),
        (PLUS.to_csv(), 12),
        (WEIGHTS.rename(columns="{:.2E}".format).to_csv(), None),
        (PLUS.to_csv(sep=";", decimal=","), 12),
        (PLUS.T.to_csv(sep="\t"), 12),
        (PLUS.stack().rename("weight")[::-1].to_csv(), 12),
        (WEIGHTS.add_prefix("Age ").to_csv(), None),
        (WEIGHTS.add_prefix("age_").to_csv(), None),
        (WEIGHTS.add_prefix("X").to_csv(sep=" ", index_label=False), None),
        (WEIGHTS.rename_axis(None).to_csv(), None),
        (WEIGHTS.join(WEIGHTS.add_suffix(" (SD)")).to_csv(), None),
        (WEIGHTS.rename_axis("Year/age").to_csv(), None),
        ("Year,Age,,,\n" + PLUS.rename_axis(None).to_csv(), 12),
        (WEIGHTS.to_csv().replace("12\n", "12\n,kg,kg,kg,kg\n", 1), None),
        (WEIGHTS[:2].T.to_csv() + WEIGHTS[2:].T.to_csv(), None),
        ("Table 4. Weights\n\n" + WEIGHTS.to_csv() + "Mean,1,1,1,1\nFrom the survey\n", None),
        (LOWESTOFT + BODY, None),
        (LOWESTOFT.replace(" ", "\t").replace("\n", "\t\r\n") + BODY.replace(" ", ", "), None),
    ],
)
def test_layouts_of_one_table(read, text, plus_group):
    found = read(text)
    pd.testing.assert_frame_equal(found, WEIGHTS)
    assert found.attrs["plus_group"] == plus_group


def test_lowestoft_gives_one_row_to_every_year(read):
    with pytest.warns(hmjax.InputWarning, match="1991-1994 as in 1990"):
        found = read(LOWESTOFT[:-2] + "2\n0.4 0.3 0.2 0.2\n")
    assert found.to_numpy().tolist() == [[0.4, 0.3, 0.2, 0.2]] * 5


def test_numbers_under_a_heading_that_is_no_age_are_not_dropped_in_silence(read):
    with pytest.warns(hmjax.InputWarning, match="Column 2 has numbers and is left out"):
        assert list(read(WEIGHTS.rename(columns={9: "nine"}).to_csv())) == [10, 11, 12]


@pytest.mark.parametrize("headings", [{9: ""}, {9: "about 9"}, {10: "1O"}, {12: "12 and older"}])
def test_a_heading_that_may_be_a_mistyped_age_stops_the_reading(read, headings):
    text, others = WEIGHTS.rename(columns=headings).to_csv(), WEIGHTS.drop(columns=[*headings])
    first, last = others.columns[[0, -1]].tolist()
    with pytest.raises(
        hmjax.InputError, match=f"has numbers and is left out.*--ages {first}-{last}"
    ):
        read(text)
    with pytest.warns(hmjax.InputWarning, match="has numbers and is left out"):
        pd.testing.assert_frame_equal(read(text, ages=(first, last)), others)


def test_columns_that_are_only_numbered_need_the_first_age(read):
    text = WEIGHTS.set_axis(["V1", "V2", "V3", "V4"], axis=1).to_csv()
    with pytest.raises(hmjax.InputError, match=r"only number the columns.*--first-age"):
        read(text)
    pd.testing.assert_frame_equal(read(text, first_age=9), WEIGHTS)


def test_two_tables_of_the_same_years_and_ages_need_a_choice(read):
    text = WEIGHTS.to_csv() + "\nMaturity\n" + (WEIGHTS / 10).to_csv()
    with pytest.raises(hmjax.InputError, match="--where 'table=1'"):
        read(text)
    pd.testing.assert_frame_equal(read(text, where={"table": 1}), WEIGHTS)


def test_the_years_of_a_forecast_are_left_out(read):
    text = WEIGHTS.to_csv() + "Projection\n1995,1,2,3,4\n"
    with pytest.warns(hmjax.InputWarning, match=r"Left out as assumed: 1995 \(marked 'Projection'"):
        pd.testing.assert_frame_equal(read(text), WEIGHTS)


def test_a_mistyped_year_is_refused_across_the_top_too(read):
    with pytest.raises(hmjax.InputError, match="column 4 is 1892, between 1991 and 1993"):
        read(WEIGHTS.rename({1992: 1892}).T.to_csv())


def test_sizes_must_grow_with_age(read):
    falling = WEIGHTS.set_axis(WEIGHTS.columns[::-1], axis=1).sort_index(axis=1)
    with pytest.raises(hmjax.InputError, match=r"do not grow with age.*--ages 9-12"):
        read(falling.to_csv(), sizes=True)
    with pytest.warns(hmjax.InputWarning, match="do not grow with age"):
        pd.testing.assert_frame_equal(read(falling.to_csv(), sizes=True, ages=(9, 12)), falling)


@pytest.mark.parametrize(
    ("name", "above", "heading", "size"),
    [
        ("length_at_age.csv", "", "{}", "length"),
        ("cod.csv", "Table 7. Mean length (cm)\n", "{}", "length"),
        ("cod.csv", "", "{} (mm)", "length"),
        ("lengths.csv", "", "{} kg", "weight"),
        ("cod.csv", "", "{}", None),
        ("length_and_weight.csv", "", "{}", None),
    ],
)
def test_what_the_sizes_are_is_taken_from_the_nearest_text_or_else_doubted(
    tmp_path, name, above, heading, size
):
    lengths = pd.DataFrame(50 + WEIGHTS).rename(columns=heading.format)
    (file := tmp_path / name).write_text(above + lengths.to_csv())
    reading = AgeReading(sizes=True)
    rows = AgeRows(read_table(file, reading, reading.score), reading)
    assert rows.size == (size or "weight")
    assert any("--size length" in text for text in rows.whole().warnings) == (size is None)


def test_an_age_or_a_last_year_with_no_values_is_named(read):
    found = read(WEIGHTS.reindex(range(1990, 1996), columns=range(7, 13)).to_csv())
    assert found.attrs["notes"][1:] == ["No value at all at ages 7-8.", "No value at all in 1995."]


def test_gaps_and_zeros_are_named(read):
    holed = WEIGHTS.drop(1992).to_csv().replace("0.1251", "0")
    assert read(holed).loc[1990, 9] == 0
    with pytest.warns(hmjax.InputWarning, match="Zeros taken as missing: age 9 in 1990"):
        found = read(holed, zeros="missing", ages=(9, 10))
    assert found.isna().sum().tolist() == [2, 1]
    assert "No value: age 9 in 1992; age 10 in 1992." in found.attrs["notes"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (WEIGHTS.to_csv().replace("0.7501", "-1"), r"row 3 \(1991\): age 10 is -1"),
        (WEIGHTS.to_csv().replace("0.7501", "big"), r"row 3 \(1991\): age 10 is 'big'"),
        (WEIGHTS.to_csv().replace("1991", "1990"), "row 3: year 1990 is also in row 2"),
        (LOWESTOFT + BODY.replace(" 0.7501", ""), "row 7: 3 values"),
        (LOWESTOFT.replace("1994", "1995") + BODY, "5 rows of values.*gives 6"),
        ("year,age,stock,catch\n1990,1,2,3\n", "'stock' and 'catch' could each be.*--value"),
        ("year,age,weight\n1990,301,2\n", "over the limit of 300"),
    ],
)
def test_bad_tables_name_the_place(read, text, words):
    with pytest.raises(hmjax.InputError, match=words):
        read(text)


@pytest.mark.parametrize(
    "name", ["length", "Mean length (cm)", "fork_length_mm", "length at age", "Weight at age"]
)
def test_sizes_are_found_by_name_beside_other_numbers(name):
    long = WEIGHTS.stack().rename(name).reset_index().assign(n=25, length_sd=0.5)
    long["Sample size"] = long["weight_n"] = 40
    np.testing.assert_array_equal(sizes_of(long).values, WEIGHTS)


def test_weights_go_before_lengths_unless_lengths_are_asked_for():
    long = WEIGHTS.stack().rename("weight").reset_index().assign(length=lambda t: t["weight"] + 30)
    np.testing.assert_array_equal(sizes_of(long).values, WEIGHTS)
    np.testing.assert_array_equal(sizes_of(long, "length").values, WEIGHTS + 30)
    (doubt,) = sizes_of(long.drop(columns="weight"), "weight").warnings
    assert "fitted as weights, but the heading says otherwise" in doubt
