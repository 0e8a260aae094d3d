"""A replicate's result is the same however, wherever and in however many goes it is run."""

import errno
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import hmjax
from hmjax import InputError, InputWarning
from hmjax.cli import main
from hmjax.core.backend import cache

COMMAND = ["study", "recruitment-2", "--starts", "2", "--replicates", "60", "--seed", "5"]
FORMAT_1 = Path(__file__).parent / "format_1"


@pytest.fixture(scope="module")
def study():
    return hmjax.load_study("recruitment-2", fit={"starts": 2})


@pytest.fixture(scope="module")
def whole(study):
    return study.run(60, seed=5).replicates


def same(result, frame):
    pd.testing.assert_frame_equal(result.replicates, frame, check_exact=True)


def chunks(folder):
    return sorted((folder / "chunks").glob("*.csv"))


def test_chunks_of_any_size_and_other_seeds(study, whole):
    same(study.run(60, seed=5, chunk=7), whole)
    same(study.run(3, seed=5, chunk=1), whole.query("replicate < 3"))
    assert not np.isin(study.run(60, seed=6).replicates["nll"], whole["nll"]).any()


def test_more_replicates_extend_a_folder_and_fewer_read_it(study, whole, tmp_path):
    study.run(25, seed=5, out=tmp_path, chunk=10)
    before = {file: file.stat().st_mtime_ns for file in chunks(tmp_path)}
    same(study.run(60, seed=5, out=tmp_path), whole)
    same(study.run(12, seed=5, out=tmp_path), whole.query("replicate < 12"))
    assert {file: file.stat().st_mtime_ns for file in chunks(tmp_path)[:-1]} == before
    plain = pd.concat(pd.read_csv(file) for file in chunks(tmp_path))
    np.testing.assert_allclose(plain["estimate"], whole["estimate"], 1e-14)


def test_a_truncated_chunk_is_noticed_and_run_again(study, whole, tmp_path):
    study.run(60, seed=5, out=tmp_path, chunk=20)
    file = chunks(tmp_path)[1]
    file.write_bytes(b"".join(file.read_bytes().splitlines(keepends=True)[:-1]))
    with pytest.warns(InputWarning, match="damaged, and is left out"):
        assert len(hmjax.read_study(tmp_path)) == 40
    with pytest.warns(InputWarning, match="damaged, and is run again"):
        same(study.run(60, seed=5, out=tmp_path, chunk=15), whole)
    assert len(pd.concat(map(pd.read_csv, chunks(tmp_path)))) == len(whole)


def test_other_settings_are_refused(study, tmp_path, capsys):
    study.run(2, seed=5, out=tmp_path)
    for change, words in [("--seed 6", "seed is 5"), ("--starts 3", "starts is 2")]:
        assert main([*COMMAND, *change.split(), "--out", str(tmp_path)]) == 2
        assert words in capsys.readouterr().err
    with pytest.raises(InputError, match="years is 50, and this one's is 40"):
        hmjax.load_study("recruitment-2", fit={"starts": 2}, scenario={"years": 40}).run(
            seed=5, out=tmp_path
        )
    assert len(chunks(tmp_path)) == 1


def own_study(sd=1.0, pause=0.0):
    """The study of the stored fixture, whose names are awkward on purpose."""

    def simulate(scenario, random):
        time.sleep(pause)
        return random.normal(1, sd, scenario["n"]), {"mu": 1.0}

    def nll(p, y):
        return -norm.logpdf(y, p["mu"], 1).sum()

    models = {"=μ, fitted": hmjax.Candidate(nll, {"mu": 0.0}), "NA": lambda y: {"mu": np.median(y)}}
    return hmjax.Study(simulate, models, {"n": [4, 9]}, name="a mean")


def test_changed_code_is_refused_and_text_stays_text(tmp_path):
    own_study().run(3, out=tmp_path)
    assert set(own_study().run(4, out=tmp_path).replicates["model"]) == {"=μ, fitted", "NA"}
    assert "'=μ" in chunks(tmp_path)[0].read_text("utf-8-sig")
    with pytest.raises(InputError, match="no longer gives the result"):
        own_study(sd=1.1).run(4, out=tmp_path)


def test_format_1_opens_whole_and_goes_on(tmp_path):
    stored = hmjax.read_study(FORMAT_1)
    rows = stored.replicates.query("model != 'NA'")
    means = [np.random.default_rng([0, k]).normal(1, 1, n).mean() for k in range(3) for n in (4, 9)]
    assert (stored.about["format"], len(stored), len(stored.replicates)) == (1, 3, 12)
    np.testing.assert_allclose(rows[["estimate", "se"]].T, [means, rows["n"] ** -0.5], 1e-6)
    assert stored.selection()["count"].tolist() == [3, 0, 3, 0]
    assert len(own_study().run(5, out=shutil.copytree(FORMAT_1, tmp_path / "copy"))) == 5


def test_a_later_format_is_refused(tmp_path):
    about = json.loads((FORMAT_1 / "study.json").read_bytes())
    (tmp_path / "study.json").write_text(json.dumps(about | {"format": 99}))
    with pytest.raises(InputError, match="Upgrade hmjax"):
        hmjax.read_study(tmp_path)


@pytest.mark.parametrize("trouble", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_and_ctrl_c_lose_nothing_finished(study, whole, tmp_path, monkeypatch, trouble):
    def failing(file):
        if len(chunks(tmp_path)) == 2:
            raise trouble

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        code = main([*COMMAND, "--chunk", "10", "--out", str(tmp_path)])
    assert (code, len([*(tmp_path / "chunks").iterdir()])) == (2 if trouble.args else 130, 2)
    same(study.run(60, seed=5, out=tmp_path), whole)


@pytest.mark.thorough
def test_a_run_on_three_devices_that_is_killed_goes_on(study, whole, tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    environment["HMJAX_CACHE"] = str(cache.folder)
    arguments = [*COMMAND, "--replicates", "100000", "--chunk", "40", "--out", tmp_path]
    with subprocess.Popen([sys.executable, "-m", "hmjax", *arguments], env=environment) as process:
        while not chunks(tmp_path) and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -9
    same(study.run(60, seed=5, out=tmp_path), whole)


@pytest.mark.thorough
def test_two_workers_from_the_command(whole, tmp_path):
    assert main([*COMMAND, "--workers", "2", "--chunk", "6", "--out", str(tmp_path)]) == 0
    same(hmjax.read_study(tmp_path), whole)


@pytest.mark.thorough
def test_a_cluster_stays_on_loopback_compiles_once_and_survives_a_lost_worker():
    import psutil

    from hmjax.studies import cluster

    expected, lost = own_study().run(30).replicates, []
    with cluster.connected(None, 2) as client:
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = [c for one in family for c in one.net_connections() if c.status == "LISTEN"]
        assert {c.laddr.ip for c in listening} == {"127.0.0.1"}

        def lose_one(share):
            if share > 0.3 and not lost:
                lost.extend(client.run(os.getpid).values())
                os.kill(lost[0], 9)

        same(own_study(pause=0.05).run(30, client=client, chunk=2, progress=lose_one), expected)
        assert lost

        def designs_built():
            from hmjax.studies.cluster import _study

            return _study.cache_info().misses

        assert max(client.run(designs_built).values()) == 1


@pytest.mark.long
def test_a_closed_port_gives_a_clear_error(capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main([*COMMAND, "--scheduler", address]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"No Dask scheduler answers at '{address}'" in line


def test_without_dask_the_message_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*COMMAND, "--workers", "2"]) == 2
    assert 'pip install "dask[distributed]"' in capsys.readouterr().err
