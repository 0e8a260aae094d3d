import numpy as np
import pytest

import hmjax

TEXT = "year,ssb,recruits\n1970,10.5,120\n1971,11,130\n1972,12,95\n1973,13,99\n1974,14,80\n"
ROWS = [[1970, 10.5, 120], [1971, 11, 130], [1972, 12, 95], [1973, 13, 99], [1974, 14, 80]]


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "cod.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return (
            hmjax.read_recruitment(path, **options)[["year", "ssb", "recruits"]].to_numpy().tolist()
        )

    return read


@pytest.mark.parametrize(
    "contents",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", ",\r\n\r\n"),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", "; "),
        TEXT.replace("year,ssb,recruits", '"Year"," SSB",recruits_age3'),
        TEXT.replace("1970,10.5,120\n", "") + "1970.0,1.05E+1,120",
    ],
)
@pytest.mark.filterwarnings("ignore:.*recruitment age")
def test_forms_of_one_file(read, contents):
    assert read(contents) == ROWS


def test_a_lag_pairs_by_year_and_reports_recruitment_years(read):
    assert read(TEXT, lag=2) == [[1972, 10.5, 95], [1973, 11, 99], [1974, 12, 80]]
    gap = read(TEXT.replace("1972,12,95\n", "") + "1975,15,70\n", lag=1)
    np.testing.assert_array_equal(
        gap,
        [
            [1971, 10.5, 130],
            [1972, np.nan, np.nan],
            [1973, np.nan, np.nan],
            [1974, 13, 80],
            [1975, 14, 70],
        ],
    )


def test_cells_that_are_not_used_are_not_judged(read):
    assert read(TEXT.replace("120", "0").replace("14,", "-9,"), lag=1)[0] == [1971, 10.5, 130]
    assert read(TEXT.replace("120", "0"), years=(1971, 1973)) == ROWS[1:4]


def test_a_lone_comma_among_digits_is_read_as_thousands_with_a_warning(read):
    with pytest.warns(hmjax.InputWarning, match="'1,300', read as 1300.*--decimal comma"):
        assert read(TEXT.replace("130", '"1,300"').replace(".5", ""))[1][2] == 1300


def test_zeros_can_be_gaps(read):
    assert np.isnan(read(TEXT.replace("130", "0"), zeros="missing")[1][2])


def test_columns_can_be_named(read):
    assert read(TEXT.replace("ssb", "Spawners (t)"), ssb="Spawners (t)") == ROWS


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("130", "0", r"cod.csv, row 3 \(1971\): recruits is 0.*--zeros missing"),
        ("11,", "-999,", r"row 3 \(1971\): ssb is -999"),
        ("130", "many", r"row 3 \(1971\): recruits is 'many'"),
        ("130", "inf", "recruits is 'inf'"),
        ("130", "1e999", "recruits is '1e999'"),
        ("130", "1,300", "row 3: 4 cells"),
        (TEXT, TEXT.replace("12,", "").replace(",", " "), "row 4: 2 cells"),
        ("1972", "1971", "row 4: year 1971 is also in row 3. Remove one"),
        ("1972", "1972.5", "row 4: year is '1972.5'"),
        ("1972", "19720", "mistyped year"),
        ("ssb", "biomass", "no column is recognised as SSB.*'biomass'.*--ssb"),
        ("year,ssb", "year,Recruitment", "ssb"),
        (TEXT, "year,ssb,SSB,recruits\n1,1,1,1", "'ssb' and 'SSB' could each be SSB.*--ssb"),
        (TEXT, "", "has no data"),
        (TEXT, "PK\3\4\0\0", "cannot be opened as a workbook"),
        (TEXT, "\1\2\0\0\0\0\3\4", "not text"),
        (TEXT[30:], "", "1 years have both"),
    ],
)
def test_bad_files_name_the_place_and_the_remedy(read, old, new, words):
    with pytest.raises(hmjax.InputError, match=words):
        read(TEXT.replace(old, new))
