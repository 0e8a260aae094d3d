"""A folder holds one study and each replicate once, whoever else writes there or has written."""

import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import hmjax
from hmjax import InputError, InputWarning

GATED_RUN = Path(__file__).with_name("gated_run.py")


def study(sigma=0.2, model="plain", scale=1.0):
    """As in `GATED_RUN`. `scale` changes the code, and not the settings."""

    def simulate(scenario, random):
        return scale * random.normal(0, scenario["sigma"], 5), {"sd": scenario["sigma"]}

    return hmjax.Study(simulate, {model: lambda y: {"sd": y.std()}}, {"sigma": sigma})


def rows_as_r_reads_them(folder):
    return pd.concat(map(pd.read_csv, sorted(folder.glob("chunks/*.csv"))), ignore_index=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def same(result, expected):
    pd.testing.assert_frame_equal(result.replicates, expected.replicates, check_exact=True)


def wait_until(is_so):
    deadline = time.monotonic() + 60
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Runs:
    """Real processes that run into one folder."""

    def __init__(self, place):
        self.place, self.out, self.processes = place, place / "out", []

    def prepare(self, *arguments, held_at=0):
        """Start a process for each (sigma, chunk, replicates), and wait until all are ready."""
        for own in arguments:
            with (self.place / f"said-{len(self.processes)}").open("w") as said:
                command = [sys.executable, GATED_RUN, self.place, self.out, *map(str, own)]
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": said}
                environment = os.environ | {"HELD_AT": str(held_at)}
                self.processes.append(subprocess.Popen(command, env=environment, **pipes))
        for process in self.processes:
            assert process.stdout.readline().strip() == b"ready"

    def start(self, *numbers):
        for number in numbers:
            self.processes[number].stdin.write(b"\n")
            self.processes[number].stdin.flush()

    def held(self):
        return len(list(self.place.glob("held-*")))

    def said(self):
        return "".join(file.read_text() for file in self.place.glob("said-*"))

    def finish(self):
        (self.place / "go").touch()
        return [process.wait(60) for process in self.processes]


@pytest.fixture
def runs(tmp_path):
    runs = Runs(tmp_path)
    yield runs
    for process in runs.processes:
        process.kill()
        process.communicate()


def test_of_two_studies_started_together_one_is_refused_while_the_other_runs(runs):
    sigmas = 0.2, 0.8
    runs.prepare((sigmas[0], 4, 12), (sigmas[1], 3, 12))
    runs.start(0, 1)
    wait_until(lambda: runs.held() == 2 or "holds a study whose sigma is" in runs.said())
    codes = runs.finish()
    assert sorted(codes) == [0, 2]
    assert "Waiting" not in runs.said()
    same(hmjax.read_study(runs.out), study(sigmas[codes.index(0)]).run(12))
    assert len(rows_as_r_reads_them(runs.out)) == 12


@pytest.mark.long
def test_of_two_writers_started_together_one_waits_and_repeats_nothing(runs):
    runs.prepare((0.2, 4, 12), (0.2, 5, 12))
    runs.start(0, 1)
    wait_until(lambda: runs.held() == 2 or "Waiting" in runs.said())
    time.sleep(1.2)  # long enough to say it again
    assert runs.finish() == [0, 0]
    assert rows_as_r_reads_them(runs.out)["replicate"].tolist() == list(range(12))
    assert runs.said().count("Waiting") == 1
    simulated = sorted(int(process.stdout.read()) for process in runs.processes)
    assert simulated == [1, 12]  # the second runs one replicate, to check that its code is the same
    assert sorted(os.listdir(runs.out)) == ["chunks", "study.json"]


@pytest.mark.long
def test_a_waiting_writer_takes_over_from_a_killed_owner(runs):
    runs.prepare((0.2, 4, 12), (0.2, 5, 12), held_at=6)
    runs.start(0)
    wait_until(runs.held)
    runs.start(1)
    wait_until(lambda: runs.held() == 2 or "Waiting" in runs.said())
    assert runs.held() == 1
    runs.processes[0].kill()
    runs.processes[0].wait()
    assert runs.finish()[1] == 0
    assert int(runs.processes[1].stdout.read()) == 1 + 8
    same(hmjax.read_study(runs.out), study().run(12))
    assert len(rows_as_r_reads_them(runs.out)) == 12


@pytest.mark.long
def test_a_folder_whose_owner_was_killed_before_any_chunk_is_free(runs):
    runs.prepare((0.2, 4, 12))
    runs.start(0)
    wait_until(runs.held)
    runs.processes[0].kill()
    runs.processes[0].wait()
    same(study(0.8).run(3, out=runs.out), study(0.8).run(3))
    assert sorted(os.listdir(runs.out)) == ["chunks", "study.json"]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


def once(action):
    """A `progress` that lets another run in, before the first chunk is stored."""
    waiting = [action]
    return lambda share: waiting and waiting.pop()()


@pytest.mark.usefixtures("no_locks")
def test_without_locks_a_run_stops_when_the_folder_is_no_longer_its_own(tmp_path, caplog):
    (tmp_path / ".study.lock").write_text("left by a killed owner")
    with pytest.raises(InputError, match=r"Another study took over .* its sigma is 0.8"):
        study().run(6, out=tmp_path, progress=once(lambda: study(0.8).run(4, out=tmp_path)))
    assert "has no locks" in caplog.text
    assert rows_as_r_reads_them(tmp_path)["true"].tolist() == [0.8] * 4
    assert sorted(os.listdir(tmp_path)) == ["chunks", "study.json"]


@pytest.mark.usefixtures("no_locks")
def test_without_locks_a_run_ends_by_trimming_repeats_or_refusing_a_mixture(tmp_path):
    twice, mixed = tmp_path / "twice", tmp_path / "mixed"
    study().run(6, out=twice, chunk=4, progress=once(lambda: study().run(5, out=twice)))
    assert rows_as_r_reads_them(twice)["replicate"].tolist() == list(range(6))
    with pytest.raises(InputError, match="mixture of two studies"):
        study().run(6, out=mixed, progress=once(lambda: study(scale=2).run(6, out=mixed)))


def test_chunks_that_vanish_during_a_run_are_not_passed_over(tmp_path):
    study().run(3, out=tmp_path)
    (first,) = tmp_path.glob("chunks/*")

    def remove_the_first(share):
        if share == 1:
            first.unlink(missing_ok=True)

    with pytest.raises(InputError, match="removed or damaged while the study ran"):
        study().run(6, out=tmp_path, progress=remove_the_first)


def test_a_study_json_of_the_users_own_is_kept(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps({"mine": 1}))
    with pytest.raises(InputError, match="is not a study's"):
        study().run(2, out=tmp_path)
    assert contents(tmp_path) == {tmp_path / "study.json": b'{"mine": 1}'}


def overlaid(place, first, second, chunks):
    """The folder that two writers leave if neither takes a lock."""
    first.run(12, out=place / "one", chunk=chunks[0])
    second.run(12, out=place / "two", chunk=chunks[1])
    shutil.copytree(place / "two" / "chunks", place / "one" / "chunks", dirs_exist_ok=True)
    return place / "one"


@pytest.mark.parametrize("chunks", [(4, 4), (4, 5), (12, 1)])
def test_a_mixed_folder_is_refused_untouched_and_read_with_a_warning(tmp_path, chunks):
    folder = overlaid(tmp_path, study(0.2), study(0.8), chunks)
    before = contents(folder)
    with pytest.raises(InputError, match="mixture of two studies"):
        study(0.2).run(20, out=folder)
    with pytest.warns(InputWarning, match="may be a mixture"):
        assert len(hmjax.read_study(folder).replicates) == 12
    assert contents(folder) == before


@pytest.mark.filterwarnings("error::hmjax.InputWarning")
@pytest.mark.parametrize("model", ["plain", '=μ, "on\r\ntwo lines"'])
@pytest.mark.parametrize("chunks", [(4, 5), (12, 1), (7, 3)])
def test_repeated_replicates_are_trimmed_and_earlier_results_still_read(tmp_path, chunks, model):
    design = study(model=model)
    folder = overlaid(tmp_path, design, design, chunks)
    earlier, lines = hmjax.read_study(folder), set(b"".join(contents(folder).values()).split(b"\n"))
    named = pickle.dumps(earlier.chunks)  # by path, as an old pickle of a result holds them
    assert len(rows_as_r_reads_them(folder)) == 24

    trimmed = design.run(12, out=folder)
    assert rows_as_r_reads_them(folder)["replicate"].tolist() == list(range(12))
    for file in folder.glob("chunks/*.csv"):
        assert set(file.read_bytes().split(b"\n")[1:-1]) <= lines
    same(trimmed, design.run(12))
    same(earlier, trimmed)
    assert sum(len(chunk.read()) for chunk in pickle.loads(named)) == 12


@pytest.mark.parametrize("steps", range(8))
def test_a_trim_that_is_interrupted_loses_nothing(tmp_path, monkeypatch, steps):
    folder = overlaid(tmp_path, study(), study(), (4, 5))
    replace, allowed = Path.replace, iter(range(steps))

    def interrupted(path, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        with pytest.raises(KeyboardInterrupt):
            study().run(12, out=folder)
    assert len(hmjax.read_study(folder)) == 12
    study().run(1, out=folder)
    assert rows_as_r_reads_them(folder)["replicate"].tolist() == list(range(12))
