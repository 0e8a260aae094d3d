"""A folder of catch at age reads alike in every layout, and a slip is named by file and row."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax import InputError

TABLES = hmjax.example("catch-at-age")
NAMES = {"cn": "catch_n", "sw": "stock_weight", "cw": "catch_weight", "mo": "maturity", "nm": "M"}
NAMES["lf"] = "landed_share"
CFG = """# ages 1 to 6
$minAge
 1
$maxAge
 6
$maxAgePlusGroup
 1 0 1
$keyLogFsta
 0 1 2 3 3 3
 -1 -1 -1 -1 -1 -1
 -1 -1 -1 -1 -1 -1
$corFlag
 1
$keyLogFpar
 -1 -1 -1 -1 -1 -1
 0 1 2 2 2 -1
 3 1 4 4 -1 -1
$keyQpow
 -1 -1 -1 -1 -1 -1
$keyVarF
 0 1 1 1 1 1
 -1 -1 -1 -1 -1 -1
 -1 -1 -1 -1 -1 -1
$keyVarLogN
 0 1 1 1 1 1
$keyVarObs
 0 0 0 0 0 0
 1 1 1 1 1 -1
 1 1 1 1 -1 -1
$obsCorStruct
 "ID" "AR" "ID"
$keyCorObs
 NA NA NA NA NA
 0 1 1 1 -1
 NA NA NA -1 -1
$stockRecruitmentModelCode
 1
$noScaledYears
 0
$keyScaledYears

$fbarRange
 2 4
$fracMixN
 0 0 0 0 0 0
$keyStockWeightMean
 NA NA NA NA NA NA
"""


def wide(name):
    return TABLES["at_age"].pivot(index="year", columns="age", values=name).dropna()


def rows_of(table, *first):
    return ["\t".join(map(str, [*first, *row])) for row in table.to_numpy()]


@pytest.fixture
def folder(tmp_path):
    """The example as Lowestoft files. The autumn survey has an effort of 2."""
    for stem, name in NAMES.items():
        table = wide(name)
        head = ["Simulated", "1 2", f"1991 {table.index[-1]}", "1 6", "1"]
        (tmp_path / f"{stem}.dat").write_text("\n".join([*head, *rows_of(table)]))
    lines = ["Simulated", "102"]
    for effort, (name, own) in enumerate(TABLES["surveys"].groupby("survey", sort=False), 1):
        table, time = own.pivot(index="year", columns="age", values="index"), own["time"].iloc[0]
        lines += [name, f"{table.index[0]} {table.index[-1]}", f"1 1 {time - 0.1} {time + 0.1}"]
        lines += [f"1 {table.columns[-1]}", *rows_of(effort * table, effort)]
    (tmp_path / "survey.dat").write_text("\n".join(lines))
    return tmp_path


def edit(file, row, change):
    lines = file.read_text().split("\n")
    lines[row - 1] = change(lines[row - 1]) if callable(change) else change
    file.write_text("\n".join(lines))


def times(factor):
    return lambda line: " ".join(str(factor * float(value)) for value in line.split())


def assert_is_the_example(data):
    np.testing.assert_array_equal(data.catch, wide("catch_n"))
    assert data.years == [*range(1991, 2022)]
    for name in ("stock_weight", "catch_weight", "maturity", "M", "landed_share"):
        np.testing.assert_array_equal(data.biology[name], wide(name))
    for name, own in TABLES["surveys"].groupby("survey"):
        np.testing.assert_allclose(data.surveys[name].values.stack(), own["index"])
        assert data.surveys[name].time == pytest.approx(own["time"].iloc[0])
    assert not data.warnings


def test_lowestoft_files_give_their_values(folder):
    assert_is_the_example(hmjax.read_catch_at_age(folder))


def test_the_codes_in_the_second_row_and_side_files_do_not_matter(folder):
    edit(folder / "cn.dat", 2, "1 25")
    edit(folder / "survey.dat", 2, "666")
    (folder / "varSurvey1.txt").write_text("0.1 0.2")
    assert_is_the_example(hmjax.read_catch_at_age(folder))


@pytest.mark.parametrize("saved", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_long_tables_give_their_values(tmp_path, saved):
    for name, table in TABLES.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False, **saved)
    assert_is_the_example(hmjax.read_catch_at_age(tmp_path))


def test_wide_tables_give_their_values(tmp_path):
    for name in NAMES.values():
        wide(name).to_csv(tmp_path / f"{name}.csv")
    for name, own in TABLES["surveys"].groupby("survey"):
        table = own.pivot(index=["year", "time"], columns="age", values="index")
        table.assign(survey=name).to_excel(tmp_path / f"survey {name}.xlsx", merge_cells=False)
    assert_is_the_example(hmjax.read_catch_at_age(tmp_path))


def test_zero_and_negative_observations_are_missing(folder):
    edit(folder / "cn.dat", 7, "0 -1 5000 4000 3000 2000")
    edit(folder / "survey.dat", 8, "1 -9 NA 0 50 40")
    edit(folder / "survey.dat", 9, "0 300 200 100 50 40")
    data = hmjax.read_catch_at_age(folder)
    assert data.catch.loc[1992].isna().tolist() == [True, True, False, False, False, False]
    assert data.surveys["Spring"].values.count(axis=1).loc[1991:1994].tolist() == [5, 2, 0, 5]


def test_an_index_of_biomass_has_ages_of_minus_one(folder):
    with (folder / "survey.dat").open("a") as file:
        file.write("\nEggs\n2001 2003\n1 1 0.5 0.5\n-1 -1\n1 7.5\n1 -1\n2 9")
    edit(folder / "survey.dat", 2, "103")
    eggs = hmjax.read_catch_at_age(folder).surveys["Eggs"]
    assert eggs.is_of_biomass
    np.testing.assert_array_equal(eggs.values.iloc[:, 0], [7.5, np.nan, 4.5])


@pytest.mark.parametrize(
    ("file", "row", "change", "message"),
    [
        ("sw", 3, "1992 2022", r"sw.dat, row 6: the values are for 1992-2022"),
        ("nm", 3, "1990 2020", r"nm.dat, row 6: the values are for 1990-2020"),
        ("cn", 3, "1992 2021", r"a year earlier than those of .*cn.dat, row 6"),
        ("cn", 3, "1990 2019", r"cn.dat, row 6.* are for 1990-2019"),
        ("cn", 3, "1991 2019", r"cn.dat, row 3: these years call for 29 rows of values, and 30"),
        ("mo", 4, "0 5", r"mo.dat, row 6: the values are of ages 0-5"),
        ("cn", 4, "2 7", r"cn.dat, row 6 are of 2-7"),
        ("cn", 9, "1 2 3 4 5", r"cn.dat, row 9: 5 values"),
        ("cw", 9, "1 2 3 4 5 6 7", r"cw.dat, row 9: 7 values, where other rows have 6"),
        ("cn", 12, times(1000), r"cn.dat, row 12 \(1997\): the catch is .* another unit"),
        ("sw", 20, times(1000), r"sw.dat, row 20 \(2005\): stock_weight is 1e\+03 times"),
        ("mo", 8, times(100), r"mo.dat, row 8 \(1993\): maturity at age 2 is 20"),
        ("nm", 8, "0.6 NA 0.2 0.2 0.2 0.2", r"nm.dat, row 8 \(1993\): M at age 2 is missing"),
        ("survey", 10, "1 2 3 4 5", r"survey.dat, row 10: 5 values, where other rows have 6"),
        ("survey", 10, "1 2 3 x4 5 6", r"survey.dat, row 10 \(1994\): index is 'x4'"),
        ("survey", 4, "1991 2020", r"survey.dat, row 4: these years call for 30 rows"),
        ("survey", 4, "1992 2022", r"survey.dat, row 37 \(2022\): Spring goes on over a year"),
        ("survey", 39, "1999 2021", r"survey.dat, row 42: .* of Autumn come a year later"),
        ("survey", 41, "2 5", r"survey.dat, row 42: .* of Autumn come a year earlier"),
        ("survey", 4, "1990 2020", r"survey.dat, row 7 \(1990\): Spring begins before"),
        ("survey", 6, "0 4", r"survey.dat, row 7: Spring is of ages 0-4"),
        ("survey", 6, "1 6", r"survey.dat, row 7: 6 values, where row 6 calls for"),
        ("survey", 5, "1 1 3 4", r"survey.dat, row 7: time is '3.5'"),
    ],
)
def test_a_slip_is_refused_by_file_and_row(folder, file, row, change, message):
    edit(folder / f"{file}.dat", row, change)
    with pytest.raises(InputError, match=message):
        hmjax.read_catch_at_age(folder)


def test_weights_in_two_units_are_refused_unless_trusted(folder):
    for row in range(6, 37):
        edit(folder / "cw.dat", row, times(1000))
    with pytest.raises(InputError, match=r"cw.dat, row 6: catch_weight is 1.15e\+03 times"):
        hmjax.read_catch_at_age(folder)
    assert hmjax.read_catch_at_age(folder, trust_data=True).biology["catch_weight"].iloc[0, 0] > 100


def test_a_table_that_is_absent_or_twice_there_is_named(folder):
    wide("M").to_csv(folder / "natmort.csv")
    with pytest.raises(InputError, match=r"natmort.csv and .*nm.dat both hold M"):
        hmjax.read_catch_at_age(folder)
    with pytest.raises(InputError, match="no table of 'M'"):
        hmjax.read_catch_at_age(TABLES | {"at_age": TABLES["at_age"].drop(columns="M")})
    with pytest.raises(InputError, match="no column time"):
        hmjax.read_catch_at_age(TABLES | {"surveys": TABLES["surveys"].drop(columns="time")})


def test_a_misspelt_survey_or_column_is_not_passed_over():
    surveys = TABLES["surveys"].copy()
    surveys.loc[:20, "survey"] = "SPRING "
    assert len(hmjax.read_catch_at_age(TABLES | {"surveys": surveys}).surveys) == 2
    surveys.loc[7, "survey"] = "Sprnig"
    with pytest.raises(InputError, match="row 7: the survey 'Sprnig'"):
        hmjax.read_catch_at_age(TABLES | {"surveys": surveys})
    at_age = TABLES["at_age"].rename(columns={"catch_weight": "cathc_weight"})
    with pytest.warns(hmjax.InputWarning, match="Not used: 'cathc_weight'"):
        hmjax.read_catch_at_age(TABLES | {"at_age": at_age})


def test_sams_configuration_becomes_settings(tmp_path):
    (tmp_path / "model.cfg").write_text(CFG)
    model = hmjax.CatchAtAge.read(tmp_path / "model.cfg")
    assert (model.f, model.f_correlation, model.fbar) == ([0, 1, 2, 3, 3, 3], "equal", [2, 4])
    assert (model.recruits, model.drift, model.plus_group) == ("ricker", False, True)
    spring, autumn = pd.DataFrame(model.surveys).itertuples()
    assert (spring.correlation, autumn.correlation) == ([0, 1, 1, 1, -1], False)
    assert (spring.plus_group, autumn.plus_group, autumn.q) == (False, True, [3, 1, 4, 4, -1, -1])


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("$keyQpow\n -1 -1", "$keyQpow\n -1 0", "keyQpow"),
        ("$noScaledYears\n 0", "$noScaledYears\n 2", "noScaledYears"),
        ("$keyScaledYears\n", "$keyScaledYears\n 2001", "keyScaledYears"),
        ("$fracMixN\n 0", "$fracMixN\n 0.05", "fracMixN"),
        ("$fracMixN", "$aNewKey\n 1\n$fracMixN", "aNewKey"),
        ("$fracMixN", '$obsLikelihoodFlag\n "ALN" "LN" "LN"\n$fracMixN', "obsLikelihoodFlag"),
        ("$fracMixN", "$keyBiomassTreat\n -1 1 -1\n$fracMixN", "keyBiomassTreat"),
        ("$fracMixN", "$predVarObsLink\n 0 0 NA\n$fracMixN", "predVarObsLink"),
        ("NA NA NA NA NA NA", "0 1 2 3 4 5", "keyStockWeightMean"),
        ('"AR"', '"US"', "obsCorStruct"),
        ("$corFlag\n 1", "$corFlag\n 3", "corFlag"),
        ("ModelCode\n 1", "ModelCode\n 61", "stockRecruitmentModelCode"),
        ("3 3 3\n -1", "3 3 3\n 4", "keyLogFsta"),
        ("$keyVarLogN\n 0 1", "$keyVarLogN\n 1", "keyVarLogN"),
    ],
)
def test_a_key_in_use_that_is_not_supported_is_refused_by_name(tmp_path, old, new, key):
    (tmp_path / "model.cfg").write_text(CFG.replace(old, new))
    with pytest.raises(InputError, match=rf"model.cfg: .*\${key}"):
        hmjax.CatchAtAge.read(tmp_path / "model.cfg")
