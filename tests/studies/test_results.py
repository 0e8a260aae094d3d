"""A result does not depend on where, or whether, its folder is."""

import gc
import pickle
import shutil
import subprocess
import sys
from importlib import import_module

import pandas as pd
import pytest

import hmjax
from hmjax.studies.results import StudyResult

OPEN_AND_PICKLE_AGAIN = """
import pickle, sys
results = pickle.load(sys.stdin.buffer)
pickle.dump([(one, one.replicates, one.summary()) for one in results], sys.stdout.buffer)
"""


def study():
    def simulate(scenario, random):
        return random.normal(scenario["mu"], 1, 5), {"mu": scenario["mu"]}

    scenarios = [{"mu": 0.0, "label": "low"}, {"mu": 1.0, "label": "high"}]
    return hmjax.Study(simulate, {"mean": lambda y: {"mu": y.mean()}}, scenarios)


def every_kind():
    for module in ("power", "published.loading"):
        import_module(f"hmjax.studies.{module}")
    return [StudyResult, *StudyResult.__subclasses__()]


@pytest.mark.long
def test_every_kind_of_result_opens_in_another_process_with_its_folder_gone(tmp_path):
    design, results = study(), []
    for design.result_type in every_kind():
        results += [design.run(5, chunk=2), design.run(3, out=tmp_path / "named")]
    results += [design.run(2, out=tmp_path / "named"), hmjax.read_study(tmp_path / "named")]
    expected = [(type(one), one.replicates, one.summary()) for one in results]
    files = [chunk.path for one in results for chunk in one.chunks]
    pickled = pickle.dumps(results)
    del results
    gc.collect()
    shutil.rmtree(tmp_path / "named")
    assert not any(file.exists() for file in files)

    command = [sys.executable, "-c", OPEN_AND_PICKLE_AGAIN]
    opened = pickle.loads(subprocess.run(command, input=pickled, stdout=subprocess.PIPE).stdout)
    assert len(opened) > 12
    for (again, rows, summary), (kind, its_rows, its_summary) in zip(opened, expected, strict=True):
        assert type(again) is kind
        pd.testing.assert_frame_equal(rows, its_rows, check_exact=True)
        pd.testing.assert_frame_equal(again.replicates, its_rows, check_exact=True)
        pd.testing.assert_frame_equal(summary, its_summary, check_exact=True)


def test_a_pickle_outlasts_the_temporary_folder():
    pickled = pickle.dumps(study().run(3))
    gc.collect()
    opened = pickle.loads(pickled)
    assert not opened.chunks[0].path.exists()
    pd.testing.assert_frame_equal(opened.replicates, study().run(3).replicates, check_exact=True)


def test_a_result_outlasts_a_change_of_working_folder_and_says_when_its_rows_are_gone(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    result = study().run(3, out="runs")
    monkeypatch.chdir(tmp_path.parent)
    assert len(result.replicates) == 6
    shutil.rmtree(tmp_path / "runs")
    with pytest.raises(hmjax.InputError, match="is gone or damaged"):
        pickle.dumps(result)
