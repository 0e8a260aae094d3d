import csv
import json
import os
import re
from html.parser import HTMLParser

import pandas as pd
import pytest

import hmjax
from hmjax.cli import main
from hmjax.io.example import recruitment_example
from hmjax.report.folder import Folder

STOCK = recruitment_example()
NAMES = ["=1+1", "<b>cod</b> & $\\frac{$", "../../\x1b[31m鱈"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.words = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip() and "h1" in self.tags:
            self.words.append(data)


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_one_stock(tmp_path, capsys):
    STOCK.to_csv(source := tmp_path / "years.csv", index=False)
    before = source.read_bytes()
    command = ["recruitment", str(source), "--regimes", "1,2", "--seed", "7", "--json"]
    assert main([*command, "--forecast", "5", "--at-ssb", "5e4", "--out", str(tmp_path)]) == 0
    assert source.read_bytes() == before

    result = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert result["results"] == [json.loads(capsys.readouterr().out)]
    assert (result["seed"], result["settings"]["regimes"]) == (7, "1,2")
    assert result["versions"]["hmjax"] == hmjax.__version__
    assert files(tmp_path) == {*result["files"], "result.json", "years.csv"}
    kinds = {"series", "curves", "probabilities", "residuals", "profiles", "bootstrap", "forecast"}
    kinds |= {"outlook", "finding", "averaged"}
    assert {path.stem for path in tmp_path.glob("plots/*.pdf")} == kinds

    years = pd.read_csv(tmp_path / "years-2.csv")
    pd.testing.assert_frame_equal(years[list(STOCK)], STOCK)
    assert years["regime"].tolist() == [2] * 27 + [1] * 23

    page = Page(tmp_path / "report.html")
    assert page.words[1].startswith("Productivity is 0.48 times")
    assert len(page.links) == len(kinds) + 1
    assert all(link.startswith("data:") for link in page.links)

    assert main([*command, "--bootstrap", "0", "--regimes", "1", "--out", str(tmp_path)]) == 0
    assert not any("forecast" in name or "bootstrap" in name for name in files(tmp_path))
    assert source.read_bytes() == before


@pytest.mark.filterwarnings("error:Glyph")
def test_users_text_stays_text(tmp_path, capsys):
    pd.concat([STOCK.assign(stock=name) for name in NAMES]).to_csv(tmp_path / "in", index=False)
    out = tmp_path / "a" / "b" / "out"
    options = ["--by", "stock", "--regimes", "1,2", "--bootstrap", "0", "--out", str(out)]
    assert main(["recruitment", str(tmp_path / "in"), *options]) == 0
    assert "\x1b" not in "".join(capsys.readouterr())
    assert len(files(tmp_path)) == len(files(out)) + 1
    assert all(re.fullmatch(r"(plots/)?[\w-]+\.\w+", name) for name in files(out))

    page = Page(out / "report.html")
    assert {"=1+1", NAMES[1], "../../\\x1b[31m鱈"} <= set(page.words)
    with (out / "models.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {row["series"] for row in csv.DictReader(file)} == {"'=1+1", *NAMES[1:]}
    results = json.loads((out / "result.json").read_text())["results"]
    assert [record["series"] for record in results] == NAMES


@pytest.mark.long
def test_a_study(tmp_path, capsys):
    (tmp_path / "summary.csv").write_text("mine")
    assert main(["study", "recruitment-2", "--replicates", "20", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "summary.csv").read_text() == "mine"
    assert "summary.csv, and wrote summary-2.csv instead" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "selection.csv")["count"].sum() == 20
    assert "of 20 simulated series" in Page(tmp_path / "report.html").words[1]


def test_a_place_that_cannot_be_written_is_refused_before_any_fit(tmp_path, capsys):
    (tmp_path / "file").write_text("mine")
    assert main(["recruitment", "--example", "--out", str(tmp_path / "file")]) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert (tmp_path / "file").read_text() == "mine"


def test_a_write_that_fails_leaves_the_old_file_whole(tmp_path, monkeypatch):
    folder = Folder(str(tmp_path))
    folder.save({"a.csv": b"old"}, {"versions": {"hmjax": "0"}})

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(hmjax.InputError, match="No space left"):
        folder.save({"a.csv": b"new"}, {"versions": {"hmjax": "0"}})
    assert files(tmp_path) == {"a.csv", "result.json"}
    assert (tmp_path / "a.csv").read_text() == "old"
