"""`--out` replaces or removes only what hmjax wrote, and only while it is unchanged."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hmjax.report.folder import Folder

NAMES = ["parameters.csv", "plots/x.png", "report.html"]
EVERY_NAME = [*NAMES, "result.json"]
RESULT = {"format": 1, "versions": {"hmjax": "0.1.0"}}
KILLED_SAVE = f"""
import os, sys
from pathlib import Path
from hmjax.report.folder import Folder
replace, allowed = Path.replace, iter(range(int(sys.argv[2])))
Path.replace = lambda *paths: os._exit(9) if next(allowed, None) is None else replace(*paths)
Folder(sys.argv[1]).save(dict.fromkeys({[*NAMES, "killed.csv"]}, b"killed"), {RESULT})
"""


def save(folder, text=b"ours", names=NAMES, inputs=()):
    return Folder(str(folder), inputs).save(dict.fromkeys(names, text), RESULT)


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def second(name):
    return name.replace(".", "-2.")


def test_a_report_replaces_the_last_and_leaves_nothing_else(tmp_path):
    save(tmp_path, b"first", [*NAMES, "forecast.csv", "plots/forecast.pdf"])
    assert save(tmp_path, b"second").kept == {}
    assert files(tmp_path) == set(EVERY_NAME)
    assert sorted(os.listdir(tmp_path)) == ["parameters.csv", "plots", "report.html", "result.json"]
    result = json.loads((tmp_path / "result.json").read_bytes())
    assert result["files"] == NAMES
    assert result["checksums"]["report.html"] == hashlib.sha256(b"second").hexdigest()


@pytest.mark.parametrize("name", EVERY_NAME)
@pytest.mark.parametrize("kind", ["own", "edited", "link", "broken link", "folder", "input"])
def test_what_is_in_the_way_is_kept_and_numbers_do_not_pile_up(tmp_path, name, kind):
    out = tmp_path / "out"
    (out / "plots").mkdir(parents=True)
    if kind in ("edited", "link", "input"):
        save(out)
    path = holder = out / name
    if kind == "link":
        path.symlink_to(path.rename(tmp_path / "moved"))
    elif kind == "broken link":
        path.symlink_to(tmp_path / "absent")
    elif kind == "folder":
        path.mkdir()
        holder = path / "inside"
    if kind in ("own", "edited", "folder"):
        with holder.open("ab") as file:
            file.write(b" ")
    before = holder.exists() and holder.read_bytes()

    for text in (b"first", b"second", b"third"):
        assert save(out, text, inputs=[str(path)] * (kind == "input")).kept == {name: second(name)}
    assert (holder.exists() and holder.read_bytes()) == before
    assert path.is_symlink() == ("link" in kind)
    assert files(out) - {name, f"{name}/inside"} == {*EVERY_NAME, second(name)} - {name}
    assert (out / (second(name) if name in NAMES else NAMES[0])).read_bytes() == b"third"


def test_an_edited_file_that_the_next_report_lacks_is_kept(tmp_path):
    save(tmp_path, names=["forecast.csv"])
    (tmp_path / "forecast.csv").write_text("mine")
    save(tmp_path)
    assert (tmp_path / "forecast.csv").read_text() == "mine"


def test_the_usual_name_returns_when_it_is_free_and_a_copy_of_the_result_is_kept(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    save(tmp_path)
    (tmp_path / "report.html").unlink()
    shutil.copy(tmp_path / "result.json", tmp_path / "result-2024.json")
    save(tmp_path)
    assert files(tmp_path) == {*EVERY_NAME, "result-2024.json"}


@pytest.mark.parametrize("is_link", [False, True])
def test_plots_that_is_not_a_folder_of_its_own(tmp_path, is_link):
    out = tmp_path / "out"
    save(out)
    moved = (out / "plots").rename(tmp_path / "moved")
    if is_link:
        (out / "plots").symlink_to(moved)
    else:
        (out / "plots").touch()
    for _ in range(2):
        assert save(out, b"new").kept == {"plots": "plots-2"}
    assert ((moved / "x.png").read_bytes(), os.listdir(out / "plots-2")) == (b"ours", ["x.png"])


def test_a_file_that_appears_during_the_fits_is_kept(tmp_path):
    folder = Folder(str(tmp_path))
    (tmp_path / "report.html").write_text("mine")
    folder.save({"report.html": b"ours"}, RESULT)
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.parametrize("text", ["[1]", "null", '{"versions": 3}', '{"files": ["report.html"]}'])
def test_someone_elses_json_lists_nothing(tmp_path, text):
    (tmp_path / "result.json").write_text(text)
    (tmp_path / "report.html").write_text("mine")
    assert set(save(tmp_path).kept) == {"report.html", "result.json"}


def test_a_result_without_checksums_goes_by_time(tmp_path):
    out, now = tmp_path / "out", time.time()
    out.mkdir()
    later = {"parameters.csv": 60, "report.html": 1, "forecast.csv": -1, "../outside.csv": -1}
    (out / "result.json").write_bytes(json.dumps(RESULT | {"files": [*later]}).encode() + b"\n")
    for name, seconds in later.items():
        (out / name).write_text("earlier")
        os.utime(out / name, (now + seconds, now + seconds))
    assert save(out).kept == {"parameters.csv": "parameters-2.csv"}
    assert files(out) == {*EVERY_NAME, "parameters-2.csv", "earlier-report.zip"}
    with zipfile.ZipFile(out / "earlier-report.zip") as archive:
        assert set(archive.namelist()) == {"result.json", "report.html", "forecast.csv"}
        assert archive.read("forecast.csv") == b"earlier"
    assert save(out).archive is None
    assert (tmp_path / "outside.csv").exists()


@pytest.mark.parametrize("steps", range(6))
def test_a_killed_save_strands_nothing(tmp_path, steps):
    save(tmp_path, names=[*NAMES, "forecast.csv"])
    for _ in range(2):
        killed = subprocess.run([sys.executable, "-c", KILLED_SAVE, tmp_path, str(steps)])
        assert killed.returncode == 9
    assert save(tmp_path).kept == {}
    assert files(tmp_path) == set(EVERY_NAME)


def test_two_saves_at_once_do_not_mix(tmp_path, monkeypatch):
    replace = Path.replace

    def slowly(path, target):
        time.sleep(0.02)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", slowly)
    with ThreadPoolExecutor(2) as threads:
        saves = [threads.submit(save, tmp_path, n.encode(), [*NAMES, f"{n}.csv"]) for n in "ab"]
    assert [one.result().kept for one in saves] == [{}, {}]
    (last,) = {(tmp_path / name).read_text() for name in files(tmp_path) - {"result.json"}}
    assert files(tmp_path) == {*EVERY_NAME, f"{last}.csv"}
