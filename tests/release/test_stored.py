"""What a release itself stored opens whole today."""

import gzip
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import survey
import user_program

import hmjax
from hmjax.cli import main

HELD = Path(__file__).with_name("b64bc04")
LOST_THEN = json.loads((HELD / "pickles" / "lost_in_pickling.json").read_bytes())
"""By pickle: the facts that the release itself could not give once it had opened it."""

MUST_COMPILE = ("growth", "density_fit", "posterior", "assessment", "otolith_", "time_varying")


def opened(name):
    return pickle.loads(gzip.decompress((HELD / "pickles" / f"{name}.pickle.gz").read_bytes()))


def held(name):
    return json.loads((HELD / "results" / f"{name}.json").read_bytes())


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.long) if n.startswith(MUST_COMPILE) else n
        for n in LOST_THEN
    ],
)
def test_a_pickle_opens_whole(name, released):
    then = held(name.removesuffix(".used"))
    kept = {path: fact for path, fact in then.items() if path not in LOST_THEN[name]}
    if name.startswith("assessment"):
        del kept[".warnings"]  # this fit lacks its stock's index, and the misfit is now named
    result = opened(name)
    assert survey.differences(kept, survey.facts_of_result(result), tolerance=1e-7) == []
    assert repr(result)


def test_every_pickle_loads_where_nothing_was_imported():
    code = """
import gzip, pickle, sys
for file in sys.argv[1:]:
    print(type(pickle.load(gzip.open(file))).__module__)
"""
    files = sorted(HELD.glob("pickles/*.gz"), key=lambda file: "density" in file.name)
    run = subprocess.run(
        [sys.executable, "-c", code, *files], cwd=HELD.parent, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert [module[:6] for module in run.stdout.split()] == ["hmjax."] * len(LOST_THEN)


@pytest.mark.long
def test_pickled_advice_still_projects():
    advice = opened("ricker_advice")
    last_century = advice.paths("ar1").query("year > 100")
    assert last_century["catch"].mean() == pytest.approx(advice.points["ar1"].msy, rel=0.1)


@pytest.mark.parametrize(
    ("folder", "design", "result", "replicates"),
    [
        ("own", user_program.own_design, "study", 4),
        ("regimes", user_program.regime_design, "regime_study", 3),
    ],
)
def test_a_study_opens_and_can_be_extended(released, folder, design, result, replicates):
    out = released / "studies" / folder
    stored = hmjax.read_study(out)
    tables = {path: fact for path, fact in held(result).items() if "true_regimes" not in path}
    assert survey.differences(tables, survey.facts_of_result(stored), tolerance=1e-9) == []

    before = {file: file.read_bytes() for file in out.glob("chunks/*")}
    extended = design().run(replicates + 2, out=out).replicates
    assert {file: file.read_bytes() for file in before} == before
    pd.testing.assert_frame_equal(extended[: len(stored.replicates)], stored.replicates)
    afresh = design().run(replicates + 2).replicates
    np.testing.assert_allclose(extended["nll"], afresh["nll"], 1e-6)


@pytest.mark.thorough
def test_replicates_of_a_corrected_model_are_not_added_to_the_old_ones(released):
    out = released / "studies" / "growth-index-small"
    study = hmjax.load_study("growth-index-small", only={"label": ["4-0-A"]})
    with pytest.raises(hmjax.InputError, match="hmjax has changed"):
        study.run(2, out=out)
    assert study.run(1, out=out).table()["usable"].tolist() == [1]


@pytest.mark.long
def test_a_commands_folder_goes_on_and_its_report_is_replaced(released, capsys):
    out = released / "study_command"
    then = json.loads((out / "result.json").read_bytes())
    (out / "result.json").touch()  # it was written last, which a checkout does not keep
    assert main(["study", "recruitment-2", "--replicates", "5", "--out", str(out)]) == 0
    now = json.loads((out / "result.json").read_bytes())
    assert (now["format"], now["results"][0]["replicates"]) == (then["format"], 5)
    assert set(then) <= set(now)
    assert set(then["files"]) <= set(now["files"])
    assert not list(out.rglob("*-2.*"))
