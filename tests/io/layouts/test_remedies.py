"""Each option that a reader's message offers is followed, and must lead to the right series."""

import json
import re
import shlex

import pandas as pd
import pytest
import rdata

import hmjax
from hmjax.cli import main
from hmjax.cli.application import app
from hmjax.cli.commands.msy.inputs import biologies_of

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")

PAIRS = [[2001, 1.234, 5.0], [2002, 2.345, 7.0], [2003, 3.456, 6.0], [2004, 4.567, 9.0]]
FRAME = pd.DataFrame(PAIRS, columns=["year", "ssb", "recruits"])
TWO = pd.concat([FRAME.assign(area="north"), FRAME.assign(area="south", ssb=1.5)])
WITH_A_ZERO = pd.concat([FRAME, pd.DataFrame([[2005, 2.5, 0]], columns=FRAME.columns)])

# A file, the options first given, and what the user adds to each option that is offered.
CASES = {
    "unknown names": (
        FRAME.set_axis(["year", "a", "b"], axis=1),
        "",
        {"ssb": "a", "recruits": "b"},
    ),
    "no year": (FRAME.rename(columns={"year": "when"}), "", {"year": "when"}),
    "two of SSB": (FRAME.assign(spawners=1), "", {"ssb": "ssb"}),
    "a misspelt column": (FRAME, "--ssb sbb", {"ssb": "ssb"}),
    "a misspelt value": (TWO, "--where area=nord", {"where": "area=north"}),
    "a zero": (WITH_A_ZERO, "", {"zeros": "missing"}),
    "no age": (FRAME, "--lag age", {"lag": "0"}),
    "points or thousands": (
        FRAME.astype({"recruits": int}).to_csv(sep=";"),
        "",
        {"decimal": "point"},
    ),
}


def offered(message):
    return {*re.findall(r"--([a-z-]+)", message)}


def pairs_of(capsys, *arguments):
    assert not main(["read", *map(str, arguments), "--json"])
    return json.loads(capsys.readouterr().out.splitlines()[0])["pairs"]


@pytest.mark.parametrize("name", CASES)
def test_the_options_offered_are_those_that_help(name, tmp_path, capsys):
    table, first, remedy = CASES[name]
    file = tmp_path / "stock.csv"
    file.write_text(table if isinstance(table, str) else table.to_csv(index=False))
    assert main(["read", str(file), "--as", "recruitment", *first.split()]) == 2
    assert offered(capsys.readouterr().err) == remedy.keys()
    assert pairs_of(capsys, file, *(f"--{k}={v}" for k, v in remedy.items())) == PAIRS


def test_both_remedies_for_several_series_work_as_they_are_written(tmp_path, capsys):
    TWO.to_csv(file := tmp_path / "stocks.csv", index=False)
    assert main(["read", str(file)]) == 2
    remedies = re.findall(r"--\w+ '.*?'", capsys.readouterr().err)
    assert [pairs_of(capsys, file, *shlex.split(one)) for one in remedies] == [PAIRS, PAIRS]


def test_a_sheet_is_asked_for_only_where_there_are_several(tmp_path, capsys):
    rdata.write_rda(file := tmp_path / "two.RData", {"cod": FRAME, "ling": FRAME * 2})
    assert main(["read", str(file)]) == 2
    assert offered(capsys.readouterr().err) == {"sheet"}
    assert pairs_of(capsys, file, "--sheet", "cod") == PAIRS


def test_the_biologys_own_options_are_offered_for_its_file(tmp_path):
    import typer

    table = hmjax.example("biology")
    both = pd.concat([table.assign(run="old", M=0.1), table.assign(run="new")])
    both.to_csv(file := tmp_path / "biology.csv", index=False)
    command = typer.main.get_command(app).commands["msy"]

    def biology(*more):
        given = command.make_context("msy", ["--example", "--biology", str(file), *more]).params
        return biologies_of(given, {})[0]

    with pytest.raises(hmjax.InputError) as refusal:
        biology()
    (remedy,) = re.findall(r"--[\w-]+ '.*?'", str(refusal.value))
    assert (biology(*shlex.split(remedy)).table["M"] == 0.1).all()


def test_no_option_of_the_main_file_is_offered_for_the_climates(tmp_path, capsys):
    (file := tmp_path / "climate.csv").write_text("when,sst\n2001,1\n2002,2\n")
    assert main(["skill", "--example", "--covariate", "sst", "--climate", str(file)]) == 2
    message = capsys.readouterr().err
    assert not offered(message)
    assert "under the heading year" in message
