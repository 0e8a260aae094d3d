"""`hmjax read` says how a file was understood, whatever its kind."""

import io
import json

import numpy as np
import pytest

import hmjax
from hmjax.cli import main

ROWS = "2001,5,50\n2002,7,60\n2003,6,40\n2004,9,45\n"


@pytest.fixture
def read(tmp_path, capsys):
    def run(text, *options, name="cod.csv"):
        (file := tmp_path / name).write_text(text)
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
    code, printed = read(f"{header}\n2001,2,1.5,0.5\n2002,3,2.5,0.9\n", "--as", "recruitment")
    assert (code, kind in printed, remedy in printed, "--ssb" in printed) == (2, True, True, False)


RINGS = "".join(f"F{k}      1990    50    40    35    3{k}   999\n" for k in range(3))
SURVEYS = "Tuning\n101\nSpring\n2001 2003\n1 1 0.2 0.3\n1 2\n2 10 8\n2 12 -1\n2 14 6\n"
LOWESTOFT = "Catch\n1 2\n2001 2002\n1 2\n1\n5 -1\n7 8\n"
KINDS = {
    "wide": ("year,3,4+\n2001,1.5,\n2002,2,3\n", "at-age", [[2001, 1.5, None], [2002, 2, 3]]),
    "long": ("year,age,n,weight\n2001,3,9,1.5\n2002,3,8,2\n", "sizes", [[2001, 1.5], [2002, 2]]),
    "climate": (
        "Indices\nyear,nao,note\n2001,-1.5,x\n2002,2,y\n",
        "series",
        [[2001, -1.5], [2002, 2]],
    ),
    "landings": (
        "Year;Landings (t)\n2001;1200,5\n2002;900\n",
        "series",
        [[2001, 1200.5], [2002, 900]],
    ),
    "survey": (SURVEYS, "surveys", [[2001, 5, 4], [2002, 6, None], [2003, 7, 3]]),
    "cn": (LOWESTOFT, "at-age", [[2001, 5, None], [2002, 7, 8]]),
    "rings": (
        RINGS,
        "otoliths",
        [
            [f"F{k}", 1989 + age, age, width / 100]
            for k in range(3)
            for age, width in enumerate([50, 40, 35, 30 + k], 1)
        ],
    ),
    "biology": (
        "age,weight,maturity,M,F\n1,0.5,0,0.2,0.1\n2,1.5,1,0.3,0.4\n",
        "biology",
        [[1, 0.5, 0.5, 0, 0.2, 0.25, 0, 0], [2, 1.5, 1.5, 1, 0.3, 1, 0, 0]],
    ),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_known_by_its_header_and_shown_with_its_numbers(read, name):
    text, kind, rows = KINDS[name]
    facts = json.loads(read(text, "--json", name=f"{name}.txt")[1])
    (table,) = facts["tables"].values()
    assert (facts["kind"], table["rows"]) == (kind, rows)
    code, printed = read(text, name=f"{name}.txt")
    last = [cell if isinstance(cell, str) else f"{cell:g}" for cell in rows[-1]]
    assert (code, printed.strip().splitlines()[-1].split()) == (0, last)


def test_a_fault_among_ssb_and_recruits_is_not_hidden_by_another_kind(read):
    code, printed = read(f"year,recruits,ssb\n{ROWS}2005,x,3\n")
    assert (code, "row 6 (2005): recruits is 'x'" in printed) == (2, True)
    assert read(f"year,young,ssb\n{ROWS}")[0] == 2
    code, printed = read(f"year,young,old\n{ROWS}")
    assert (code, "--ssb and --recruits" in printed) == (0, True)
    printed = read(f"year,young,old\n{ROWS}", "--ssb", "old", "--recruits", "young", "--json")[1]
    assert json.loads(printed)["pairs"][0] == [2001, 50, 5]


def test_the_kind_can_be_named_also_for_standard_input(monkeypatch, capsys):
    wide = "year,a,b,c\n" + "".join(f"{2000 + k},{9 - k},{8 - k},{7 - k}\n" for k in range(4))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(wide.encode())))
    assert not main(["read", "-", "--as", "otoliths", "--ages", "1-4", "--json"])
    rows = json.loads(capsys.readouterr().out)["tables"]["increments"]["rows"]
    assert (len(rows), rows[-1]) == (12, ["c", 2003, 4, 4])


def test_each_stock_of_a_table_by_age_is_shown_or_refused(read):
    text = "stock,year,age,weight\ncod,2001,3,1.5\nling,2001,3,x\n"
    assert "--by 'stock'" in read(text + "cod,2002,3,2\nling,2002,3,1\n")[1]
    cod, ling = map(json.loads, read(text, "--by", "stock", "--json")[1].splitlines())
    assert (cod["tables"]["values"]["rows"], "'x'" in ling["error"]) == ([[2001, 1.5]], True)


@pytest.mark.parametrize(
    ("text", "options"),
    [(RINGS, ["--value", "x"]), (f"year,recruits,ssb\n{ROWS}", ["--ages", "1-2"])],
)
def test_an_option_of_another_kind_is_refused(read, text, options):
    code, printed = read(text, *options)
    assert (code, options[0] in printed, "--as" in printed) == (2, True, True)


def test_a_folder_of_catch_at_age_shows_each_table(tmp_path, capsys):
    tables = hmjax.example("catch-at-age")
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=table.index.name is not None)
    assert not main(["read", str(tmp_path), "--json"])
    facts, data = json.loads(capsys.readouterr().out), hmjax.read_catch_at_age(tables)
    assert facts["kind"] == "catch-at-age"
    assert len(facts["tables"]) == 1 + len(data.surveys) + len(data.biology)
    np.testing.assert_allclose(
        np.array(facts["tables"]["catch"]["rows"], float), data.catch.reset_index()
    )


def test_a_folder_of_catch_at_length_shows_each_table(tmp_path, capsys):
    species, tables = hmjax.example("assessment")
    settings = "".join(f"{name} = {json.dumps(value)}\n" for name, value in species.items())
    (tmp_path / "stock.toml").write_text(settings)
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    assert not main(["read", str(tmp_path), "--json"])
    shown = json.loads(capsys.readouterr().out)["tables"]
    assert shown.keys() == tables.keys()
    np.testing.assert_allclose(shown["catch"]["rows"], tables["catch"])
