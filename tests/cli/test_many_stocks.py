"""`hmjax msy --by`: each stock gets its own biology and options, and no other's."""

import json

import pandas as pd
import pytest

from hmjax.cli import main
from hmjax.io.example import biology_example, recruitment_example

STOCK, TABLE = recruitment_example()[:27], biology_example()
QUICK = "--lag 0 --plus-group --methods none --replicates 25 --harvest-years 0"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.concat(STOCK.assign(stock=name) for name in ("a", "b", "c")).to_csv("s.csv", index=False)
    (tmp_path / "each").mkdir()
    own = {"a": TABLE, "b": TABLE.assign(M=0.3)}
    for name, table in own.items():
        table.to_csv(f"each/{name}.csv", index=False)
    pd.concat(table.assign(stock=n) for n, table in own.items()).to_csv("both.csv", index=False)


def run(capsys, arguments):
    assert main(["msy", "s.csv", *f"{arguments} {QUICK} --json".split()]) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("biology", ["both.csv", "each"])
def test_each_stock_has_the_answer_that_it_would_have_alone(capsys, biology):
    a, b, c = run(capsys, f"--by stock --biology {biology}")
    (alone,) = run(capsys, "--where stock=b --biology each/b.csv")
    assert b["recommendation"] == alone["recommendation"]
    assert a["recommendation"]["msy"] > 1.2 * b["recommendation"]["msy"]
    assert c.keys() == {"series", "error"}


@pytest.mark.long
def test_stocks_may_have_options_of_their_own(capsys, tmp_path):
    own = "stock;blim;F ages;biology\na;40000,5;;\nb;;3-4;\nc;;;each/a.csv\n"
    (tmp_path / "own.csv").write_text(own)
    a, b, c = run(capsys, "--by stock --biology both.csv --stock-options own.csv --out report")
    assert a["recommendation"]["blim"] == 40000.5 != c["recommendation"]["blim"]
    assert a["recommendation"]["fmsy"] == c["recommendation"]["fmsy"]
    assert "ages 3-4" in b["recommendation"]["assumptions"]["F"]
    assert pd.read_csv("report/stocks.csv")["series"].tolist() == ["a", "b", "c"]
    assert set(pd.read_csv("report/recommendation.csv")["series"]) == {"a", "b", "c"}


@pytest.mark.parametrize(
    ("biology", "options", "words"),
    [
        ("each/a.csv", "stock\na", "has no column 'stock'"),
        ("both.csv", "stock,colour\na,red", "'colour' is not an option"),
        ("both.csv", "stock,draws\na,many", "'many'"),
        ("both.csv", "stock,plus-group\na,maybe", "Write yes or no"),
        ("both.csv", "stock,blim\na,1\na,2", "more than one row for 'a'"),
        ("both.csv", "stock,blim\nz,1", "none of the stocks"),
        ("both.csv", "stock,blim\na,1\nbb,2", "Correct any misspelt name"),
        ("both.csv", "stock,blim\na,high", "'high'"),
    ],
)
def test_bad_input(capsys, tmp_path, biology, options, words):
    (tmp_path / "own.csv").write_text(options)
    given = ["--by", "stock", "--biology", biology, "--stock-options", "own.csv"]
    assert main(["msy", "s.csv", *given]) == 2
    assert words in capsys.readouterr().err
