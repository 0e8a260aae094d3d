import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.io.sizes import sizes_of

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


@pytest.mark.parametrize("heading", ["", "nine"])
def test_numbers_under_a_heading_that_is_no_age_are_not_dropped_in_silence(read, heading):
    with pytest.warns(hmjax.InputWarning, match="Column 2 has numbers and is left out"):
        assert list(read(WEIGHTS.rename(columns={9: heading}).to_csv())) == [10, 11, 12]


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
    np.testing.assert_array_equal(sizes_of(long).values, WEIGHTS)


def test_weights_go_before_lengths():
    long = WEIGHTS.stack().rename("weight").reset_index().assign(length=30.0)
    np.testing.assert_array_equal(sizes_of(long).values, WEIGHTS)
