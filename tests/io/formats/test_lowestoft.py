"""Each layout and header of a Lowestoft table."""

import numpy as np
import pytest

import hmjax

SPANS = "2001 2003\n1 2\n"
BY_AGE, BY_YEAR = [[0.1, 0.25]] * 3, [[0.2] * 2, [0.25] * 2, [0.3] * 2]
FULL = [[0.1, 0.25], [0.3, 0.4], [0.5, 0.6]]


@pytest.fixture
def read(tmp_path):
    def run(text):
        (file := tmp_path / "table.dat").write_text(text)
        return hmjax.read_at_age(file)

    return run


@pytest.mark.filterwarnings("ignore:.*Rows repeat")
@pytest.mark.parametrize(
    "top",
    [
        "M\n1 5\n",
        "M\nfrom the survey\n",
        "M\n\n",
        "M\n2019 update\n",
        "M\nof cod\n1 5\n",
        "1 5\n",
        "",
    ],
)
@pytest.mark.parametrize(
    ("body", "values"),
    [
        ("1\n.1 .25\n.3 .4\n.5 .6\n", FULL),
        ("1\n0,1 0,25\n0,3 0,4\n0,5 0,6\n", FULL),
        ("1\n2001 .1 .25\n2002 .3 .4\n2003 .5 .6\n", FULL),
        ("1\nin numbers\n1,234.5  7\n3 4\n1,234,567  6\n", [[1234.5, 7], [3, 4], [1234567, 6]]),
        ("2\n0.1,0.25\n", BY_AGE),
        ("2\n0.1\n0.25\n", BY_AGE),
        ("3\n0,2\n", [[0.2] * 2] * 3),
        ("5\n0.2\n0.25\n0.3\n", BY_YEAR),
        ("5\n0,2\n0,25\n0,3\n", BY_YEAR),
        ("5\n0.2 0.25 0.3\n", BY_YEAR),
        ("5\n2001,0.2\n2002,0.25\n2003,0.3\n", BY_YEAR),
    ],
)
def test_each_layout_under_each_title(read, top, body, values):
    frame = read(top + SPANS + body)
    np.testing.assert_array_equal(frame, values)
    assert ([*frame.index], [*frame.columns]) == ([2001, 2002, 2003], [1, 2])


def test_total_landings_are_not_silently_taken_for_values_at_age(read):
    with pytest.warns(hmjax.InputWarning, match="each year's total"):
        read(f"Landings\n1 1\n{SPANS}5\n120\n130\n90\n")


def test_a_table_of_two_columns_with_a_gap_is_not_taken_for_a_header(tmp_path):
    from hmjax.io.climate import climate_of, climate_table

    (file := tmp_path / "landings.csv").write_text(
        "year,t\n1990,5\n1991,6\n1992,7\n1993,\n1994,8\n"
    )
    assert climate_of(climate_table(file), "t").to_dict() == {1990: 5, 1991: 6, 1992: 7, 1994: 8}
