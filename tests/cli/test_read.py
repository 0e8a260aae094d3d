"""`hmjax read` says how a file was understood, or what else it seems to be."""

import json

import pytest

from hmjax.cli import main

ROWS = "2001,5,50\n2002,7,60\n2003,6,40\n2004,9,45\n"


@pytest.fixture
def read(tmp_path, capsys):
    def run(text, *options):
        (file := tmp_path / "cod.csv").write_text(text)
        code = main(["read", str(file), *options])
        return code, "".join(capsys.readouterr())

    return run


def test_a_warning_comes_before_the_rows(read):
    _, printed = read(f"Year,Recruitment (age 2),SSB\n{ROWS}")
    assert printed.index("no --lag was passed") < printed.index("4 years from 2001")


@pytest.mark.parametrize(
    ("header", "recruits", "ssb"),
    [
        ("Year,Recruitment (age 2),SSB\n,thousands,tonnes", "thousands", "tonnes"),
        ("Year,Recruitment,SSB\n,Age 2,\n,'000s,t", "thousands", "t"),
        ("Year,Recruits in millions,SSB_thousand_tonnes", "millions", "thousand tonnes"),
        ("Year,Recruits_t,SSB_t", None, None),
        ("Year,Recruits age 1,SSB 2000", None, None),
    ],
)
def test_units_need_no_brackets(read, header, recruits, ssb):
    _, printed = read(f"{header}\n{ROWS}", "--json")
    assert json.loads(printed)["units"] == {"ssb": ssb, "recruits": recruits}


@pytest.mark.parametrize(
    ("header", "kind", "remedy"),
    [
        ("year,age,stock_weight,maturity", "biology at age", "hmjax msy as --biology"),
        ("age,weight,M,F", "biology at age", "hmjax msy as --biology"),
        ("year,age,weight,n", "sizes at age", "hmjax growth"),
        ("year,age,length,n", "sizes at age", "hmjax growth"),
        ("Year,Age 3,Age 4,Age 5+", "values by year and age", "hmjax growth"),
        ("fish,year,age,increment", "otolith increments", "hmjax otoliths"),
    ],
)
def test_a_table_of_another_kind_is_sent_to_its_command(read, header, kind, remedy):
    code, printed = read(f"{header}\n2001,2,1.5,0.5\n2002,3,2.5,0.9\n")
    assert (code, kind in printed, remedy in printed, "--ssb" in printed) == (2, True, True, False)
