"""What a release itself stored opens whole today."""

import gzip
import json
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import survey
import user_program
from packaging.version import Version

import hmjax
from hmjax.cli import main
from hmjax.studies.agreement import rows_agree

HERE = Path(__file__).parent
RELEASES = ("b64bc04", "fd2fd70")
each_release = pytest.mark.parametrize("release", RELEASES)

LOST_THEN = {
    release: json.loads((HERE / release / "pickles" / "lost_in_pickling.json").read_bytes())
    for release in RELEASES
}
"""By release and pickle: the facts that the release itself could not give once it had opened it."""

MUST_COMPILE = (
    *("growth", "density_fit", "posterior", "assessment", "otolith_", "time_varying", "flexible"),
    *("columns", "sequence", "declar", "densities", "lagged_f", "autoregression", "sojourn"),
    *("labelled", "monthly", "own_curve", "recommend", "advice", "ricker_advice"),
    *("munch", "shared_fit", "large_field", "design"),
)


def opened(release, name):
    file = HERE / release / "pickles" / f"{name}.pickle.gz"
    return pickle.loads(gzip.decompress(file.read_bytes()))


def held(release, name):
    facts = json.loads((HERE / release / "results" / f"{name}.json").read_bytes())
    return facts | {path: survey.THERE for path in facts if survey.COVERAGE.search(name + path)}


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=[pytest.mark.long] * name.startswith(MUST_COMPILE))
        for release in RELEASES
        for name in LOST_THEN[release]
    ],
)
def test_a_pickle_opens_whole(release, name, released):
    then = held(release, name.removesuffix(".used"))
    kept = {path: fact for path, fact in then.items() if path not in LOST_THEN[release][name]}
    if release == "b64bc04" and name.startswith("assessment"):
        del kept[".warnings"]  # this fit lacks its stock's index, and the misfit is now named
    result = opened(release, name)
    # The releases' averaged quantiles varied with the processor, which ordered equal components.
    tolerance = 1e-3 if name.startswith("averaged") else 1e-7
    assert survey.differences(kept, survey.facts_of_result(result), tolerance=tolerance) == []
    assert repr(result)


@each_release
def test_every_pickle_loads_where_nothing_was_imported(release):
    code = """
import gzip, pickle, sys
for file in sys.argv[1:]:
    print(type(pickle.load(gzip.open(file))).__name__)
"""
    files = sorted(HERE.glob(f"{release}/pickles/*.gz"), key=imports_the_program)
    run = subprocess.run(
        [sys.executable, "-c", code, *files], cwd=HERE, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert len(run.stdout.split()) == len(LOST_THEN[release])


def imports_the_program(file):
    return b"user_program" in gzip.decompress(file.read_bytes())


@pytest.mark.long
@each_release
def test_pickled_advice_still_projects(release):
    advice = opened(release, "ricker_advice")
    last_century = advice.paths("ar1").query("year > 100")
    assert last_century["catch"].mean() == pytest.approx(advice.points["ar1"].msy, rel=0.1)


@each_release
def test_the_version_is_later_than_the_releases(release):
    """A stored study knows by the version alone that the code may have changed."""
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    then = hmjax.read_study(HERE / release / "studies" / "own").about["hmjax"]
    assert Version(project["version"]) > Version(then)


def built_in(name, **only):
    return lambda replicates, out: hmjax.load_study(name, only=only).run(replicates, out=out)


def power(replicates, out):
    return hmjax.power(opened("fd2fd70", "recruitment_fit"), [0.5], [5], replicates, out=out)


def closed_loop(runs, out):
    advice = opened("fd2fd70", "recommended_advice")
    return hmjax.closed_loop(advice, runs, worlds=[user_program.HALVED], out=out)


STUDIES = {
    "own": ("study", lambda n, out: user_program.own_design().run(n, out=out)),
    "regimes": ("regime_study", lambda n, out: user_program.regime_design().run(n, out=out)),
    "power": ("power", power),
    "msy": ("msy_study", built_in("msy", history="upward shift")),
    "otoliths": ("otolith_study", built_in("otoliths", part="individual")),
    "growth-index-small": ("index_study", built_in("growth-index-small", label="4-0-A")),
    "closed-loop": ("closed_loop", closed_loop),
    "finding": ("finding_study", lambda n, out: user_program.finding_design().run(n, out=out)),
}
"""By folder: the name of its recorded result, and a function that runs so many replicates there."""

FOLDERS = [(folder.parents[1].name, folder.name) for folder in sorted(HERE.glob("*/studies/*"))]
REDESIGNED = {
    ("b64bc04", "power"): r"written by hmjax 0\.1\.0.* cannot add to it",
    ("b64bc04", "growth-index-small"): "hmjax has changed",
}
"""The folders to which no replicate can be added, and what their refusal says."""


def marked(folders):
    marks = dict.fromkeys(["otoliths", "growth-index-small"], pytest.mark.thorough)
    marks |= dict.fromkeys(["msy", "closed-loop", "finding"], pytest.mark.long)
    return [pytest.param(*one, marks=marks.get(one[1], ())) for one in folders]


def files_in(folder):
    return {file: file.read_bytes() for file in [folder / "study.json", *folder.glob("chunks/*")]}


@pytest.mark.parametrize(("release", "folder"), FOLDERS)
def test_a_study_opens_with_the_tables_that_it_had(release, folder):
    stored = hmjax.read_study(HERE / release / "studies" / folder)
    then = held(release, STUDIES[folder][0])
    assert survey.differences(then, survey.facts_of_result(stored), tolerance=1e-9) == []


@pytest.mark.parametrize(("release", "folder"), marked(f for f in FOLDERS if f not in REDESIGNED))
def test_a_study_can_be_extended(release, folder, released):
    out, (_, run) = released / "studies" / folder, STUDIES[folder]
    stored, before = hmjax.read_study(out), files_in(out)
    extended = run(len(stored) + 1, out).replicates
    assert before.items() < files_in(out).items()
    pd.testing.assert_frame_equal(extended[: len(stored.replicates)], stored.replicates)
    afresh = run(len(stored) + 1, None).replicates
    assert rows_agree(extended, afresh)


@pytest.mark.parametrize(("release", "folder"), marked(REDESIGNED))
def test_a_redesigned_study_is_refused_with_a_remedy_that_works(release, folder, released):
    out, (_, run) = released / "studies" / folder, STUDIES[folder]
    more, before = len(hmjax.read_study(out)) + 1, files_in(out)
    with pytest.raises(hmjax.InputError, match=REDESIGNED[release, folder]) as refusal:
        run(more, out)
    assert str(refusal.value).endswith("Use another folder. read_study opens the old one.")
    assert files_in(out) == before
    assert len(run(more, "another")) == more


@pytest.mark.long
def test_a_power_analysis_is_not_added_to_that_of_another_stock(tmp_path):
    power(40, tmp_path)
    other = hmjax.Recruitment().fit(user_program.STOCK[3:], starts=32)
    with pytest.raises(hmjax.InputError, match="whose stock is '50 years"):
        hmjax.power(other, [0.5], [5], 41, out=tmp_path)
    assert len(power(41, tmp_path)) == 41


@pytest.mark.thorough
@pytest.mark.parametrize("release", ["b64bc04"])
def test_a_corrected_study_that_lacks_no_replicate_is_given_as_stored(released):
    _, run = STUDIES["growth-index-small"]
    assert run(1, released / "studies" / "growth-index-small").table()["usable"].tolist() == [1]


@pytest.mark.thorough
@each_release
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
