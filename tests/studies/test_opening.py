"""A study that is loaded from a file, or read from a folder, is the one that was written."""

from pathlib import Path

import pytest

import hmjax
from hmjax.studies.closed_loop.manager import RULES
from hmjax.studies.closed_loop.result import ClosedLoop
from hmjax.studies.opening import result_type_of
from hmjax.studies.results import StudyResult

RELEASED = Path(__file__).parents[1] / "release" / "b64bc04" / "studies"


def test_a_files_replicates_and_seed_are_not_ignored_in_silence(tmp_path):
    (file := tmp_path / "mine.toml").write_text('study = "finding"\nreplicates = 3\nseed = 7\n')
    with pytest.warns(hmjax.InputWarning, match="Give them to run"):
        hmjax.load_study(file)


def test_a_stored_study_opens_with_its_own_tables():
    stored = {one.name: one for one in map(hmjax.read_study, RELEASED.iterdir())}
    assert {name: type(one).__name__ for name, one in stored.items()} == {
        "growth-index-small": "IndexResult",
        "msy": "MsyResult",
        "otoliths": "OtolithResult",
        "power": "Power",
        "recruitment-2": "RegimeResult",
        "study": "StudyResult",
    }
    assert stored["power"].table()["power"].between(0, 1).all()


def test_a_stocks_closed_loop_is_known_by_its_settings():
    about = {"study": "closed-loop", "models": list(RULES), "options": None}
    assert result_type_of(about | {"scenarios": [{"scenario": 1, "world": "steady"}]}) is ClosedLoop


@pytest.mark.parametrize("name", ["power", "closed-loop", "msy"])
def test_an_own_study_with_a_built_in_name_stays_plain(name, tmp_path):
    hmjax.Study(lambda *_: (0.0, {}), {"mine": lambda y: {}}, name=name).run(1, out=tmp_path)
    assert type(hmjax.read_study(tmp_path)) is StudyResult
