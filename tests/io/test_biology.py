import numpy as np
import pandas as pd
import pytest

from hmjax import InputError, InputWarning, read_biology
from hmjax.io.example import biology_example

TABLE = biology_example()
LONG = pd.concat(
    TABLE.drop(columns="selectivity").assign(year=year, M=m, F=f * TABLE.selectivity)
    for year, m, f in [(2001, 0.1, 0.2), (2002, 0.2, 0.4), (2003, 0.6, 0.9)]
)


def test_years_are_averaged_and_f_is_scaled():
    found = read_biology(LONG, years=(2001, 2002)).table
    np.testing.assert_allclose(found["M"], 0.15)
    np.testing.assert_allclose(found["selectivity"], TABLE.selectivity / TABLE.selectivity.max())
    assert read_biology(LONG, f_ages=(3, 5)).table["selectivity"].loc[3:5].mean() == pytest.approx(
        1
    )
    assert read_biology(LONG, ages=(4, 8)).ages == [4, 5, 6, 7, 8]


def test_a_folder_of_wide_and_lowestoft_files_equals_the_table(tmp_path):
    names = {"stock_weight": "cod_sw", "catch_weight": "weca", "M": "natmort", "F": "fatage"}
    for name, file in names.items():
        LONG.pivot(index="year", columns="age", values=name).to_csv(tmp_path / f"{file}.csv")
    ogive = " ".join(map(str, TABLE.maturity))
    (tmp_path / "mo.dat").write_text(f"Maturity\n1 6\n2001 2003\n3 12\n2\n{ogive}\n")
    (tmp_path / "notes.txt").write_text("Nothing to read here.")
    pd.testing.assert_frame_equal(read_biology(tmp_path).table, read_biology(LONG).table)


def test_a_marked_plus_group_is_used_unless_it_is_declined_or_cut_off():
    marked = TABLE.assign(age=[*map(str, range(3, 12)), "12+"])
    assert read_biology(marked).plus_group
    assert not read_biology(marked, plus_group=False).plus_group
    with pytest.warns(InputWarning, match="end at 10. Pass --plus-group"):
        assert not read_biology(marked, ages=(3, 10)).plus_group


def test_an_age_lost_to_an_empty_cell_is_warned_of():
    with pytest.warns(InputWarning, match="Ages 3 are left out"):
        read_biology(TABLE.assign(M=TABLE.M.mask(TABLE.age == 3)))


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (TABLE.drop(columns="M"), {}, "has no M"),
        (TABLE.assign(maturity=100 * TABLE.maturity), {}, "maturity at age 3 is 1.1"),
        (TABLE.drop(index=3), {}, "at age 6"),
        (TABLE.assign(M=0.0), {}, "M at age 3 is 0"),
        (TABLE.assign(M=-0.2), {}, "M"),
        (pd.concat([TABLE, TABLE]), {}, "age"),
        (TABLE, {"years": (2001, 2002)}, "no years to choose from"),
        (LONG, {"years": (1990, 1995)}, "for 2001-2003, and for none"),
        (LONG, {"f_ages": (1, 4)}, "among the biology's, 3-12"),
        (LONG.assign(F=0.0), {}, "F is 0"),
    ],
)
def test_bad_biology_is_refused_by_name(table, options, words):
    with pytest.raises(InputError, match=words):
        read_biology(table, **options)


def test_real_folders(reference):
    wide = read_biology(reference / "as-saved" / "cod_3no", ages=(3, 12), years=(1990, 2015))
    long = read_biology(
        reference / "stocks" / "cod_3no_at_age.csv", ages=(3, 12), years=(1990, 2015)
    )
    pd.testing.assert_frame_equal(wide.table, long.table)
    with pytest.raises(InputError, match="--selectivity"):
        read_biology(reference / "as-saved" / "north_sea_cod")


def test_a_share_over_1_by_rounding_alone_is_1(tmp_path):
    (path := tmp_path / "biology.csv").write_text(
        "age,weight,maturity,M,F\n1,1,0.5,0.2,0.1\n2,2,1.0000000000000002,0.2,0.3\n"
    )
    assert read_biology(path).table["maturity"].tolist() == [0.5, 1.0]
