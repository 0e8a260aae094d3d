"""A stored program is used only if it is whole, private, and of the very code that asks for it."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import hmjax
from hmjax.cli.startup import start_jax
from hmjax.core.backend import cache, fingerprint
from hmjax.core.backend.cache import keep_compiled_programs
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.logarithm import log
from hmjax.core.parameters.layout import Layout

X = np.arange(1.0, 5.0)
name_of = fingerprint.fingerprint

posix = pytest.mark.skipif(sys.platform == "win32", reason="modes say nothing on Windows")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", None)
    monkeypatch.setenv("HMJAX_CACHE", str(tmp_path / "cache"))
    assert keep_compiled_programs(tmp_path / "cache") is None
    return tmp_path / "cache"


@pytest.fixture
def loads(folder, compilations):
    """Compiles one program anew, as another process would, and says whether it was loaded."""

    def loads():
        compilations.clear()
        np.testing.assert_array_equal(Kernel(lambda x: x * 3)(X), X * 3)
        return not compilations

    return loads


@pytest.fixture
def entry(folder, loads):
    assert [loads(), loads()] == [False, True]
    (file,) = folder.iterdir()
    return file


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:100], lambda b: b[:-1], lambda b: b"", lambda b: bytes(len(b)), bytes.swapcase],
)
def test_a_damaged_entry_is_replaced(entry, loads, damage):
    entry.write_bytes(damage(entry.read_bytes()))
    assert [loads(), loads()] == [False, True]
    assert list(entry.parent.iterdir()) == [entry]


@posix
@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o702])
def test_a_folder_that_others_can_write_is_not_loaded_from(entry, loads, mode, capsys):
    entry.parent.chmod(mode)
    start_jax()
    assert "other users can write to it" in capsys.readouterr().err
    assert [loads(), loads()] == [False, False]

    entry.parent.chmod(0o700)  # the remedy
    assert keep_compiled_programs(entry.parent) is None
    assert loads()


@posix
def test_an_entry_that_others_could_have_written_is_replaced(entry, loads):
    entry.chmod(0o666)
    assert [loads(), loads()] == [False, True]


@pytest.mark.skipif(getattr(os, "geteuid", lambda: 1)() != 0, reason="only root gives files away")
def test_another_users_entry_folder_or_group_is_not_trusted(entry, loads):
    os.chown(entry, 4321, -1)
    assert [loads(), loads()] == [False, True]
    os.chown(entry.parent, 4321, -1)
    assert "other users" in keep_compiled_programs(entry.parent)
    os.chown(entry.parent, 0, 4321)
    assert keep_compiled_programs(entry.parent) is None
    entry.parent.chmod(0o770)
    assert "other users" in keep_compiled_programs(entry.parent)


def test_programs_that_differ_only_in_a_constant_or_in_the_argument_that_they_read(folder):
    weights = np.ones(100_000)
    changed = np.where(np.arange(100_000) == 77_777, 2.0, 1.0)
    sums = [Kernel(lambda x, own=own: (own * x).sum())(X[0]) for own in (weights, changed)]
    assert sums == [100_000, 100_001]
    assert [Kernel(lambda *both, k=k: 2 * both[k])(X[0], X[1]) for k in (0, 1)] == [2, 4]
    assert [Kernel(lambda x, k=k: {k: 2 * x})(X[0]) for k in "ab"] == [{"a": 2}, {"b": 2}]


def test_a_program_that_calls_the_host_is_not_stored(folder):
    def calling(function):
        return Kernel(lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((4,), float), x))

    np.testing.assert_array_equal([calling(np.sin)(X), calling(np.cos)(X)], [np.sin(X), np.cos(X)])
    assert not list(folder.iterdir())


def test_the_entries_used_longest_ago_go_when_it_is_full_and_no_other_file(
    entry, loads, monkeypatch
):
    monkeypatch.setattr(cache, "MOST_BYTES", int(2.5 * entry.stat().st_size))
    (other := entry.with_name("notes-cache")).write_bytes(bytes(10**6))
    for factor in (4, 5, 6):
        Kernel(lambda x, factor=factor: x * factor)(X)
        for file in entry.parent.iterdir():
            os.utime(file, (0, file.stat().st_mtime - 10))
        assert loads()
    assert other.exists()
    assert len(list(entry.parent.iterdir())) == 3


def test_jaxs_own_cache_is_left_alone(tmp_path):
    theirs, ours = tmp_path / "theirs", tmp_path / "ours"
    theirs.mkdir()
    code = """
from hmjax.cli.startup import start_jax
start_jax()
import hmjax
hmjax.fit(lambda p, _: (p["a"] - 1) ** 2, {"a": 0.0})
"""
    folders = {"JAX_COMPILATION_CACHE_DIR": str(theirs), "HMJAX_CACHE": str(ours)}
    limits = {"JAX_COMPILATION_CACHE_MAX_SIZE": "99999999"}
    limits |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | folders | limits, check=True)
    assert (len(list(theirs.iterdir())), any(ours.iterdir())) == (0, True)


def test_every_difference_between_models_changes_the_fingerprint():
    models = [{}, {"regimes": 3}, {"curve": "ricker"}, {"errors": "gamma"}, {"one_way": True}]
    models += [{"initial": [1, 0]}, {"switching": ["alpha"]}, {"autocorrelated": True}]
    likelihoods = [hmjax.Recruitment(**options) for options in models]
    names = {name_of(one.likelihood, Layout(one.parameters()).blocks) for one in likelihoods}
    assert None not in names
    assert len(names) == len(models)
    assert name_of(hmjax.Recruitment().likelihood) == name_of(likelihoods[0].likelihood)


def test_so_do_the_source_and_jaxs_settings(monkeypatch):
    usual = name_of(1)
    with jax.numpy_dtype_promotion("strict"):
        assert name_of(1) != usual
    assert name_of(1) == usual != name_of(1.0)
    monkeypatch.setattr(fingerprint, "_source", lambda: "another release")
    assert name_of(1) != usual


def test_a_users_code_has_none_however_deep_it_is():
    assert name_of(hmjax.lanewise(lambda p, y: y)) is None
    assert name_of({"a": (object(),)}) is None


def test_our_own_program_is_not_traced_again_unless_an_entry_is_damaged(folder):
    def is_traced():
        kernel = Kernel(log.fun, fuse=True)
        np.testing.assert_allclose(kernel(X), np.log(X), atol=1e-15)
        return bool(events)

    def listen(event, duration, **_):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    events = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert is_traced()
        for file in list(folder.iterdir()):
            events.clear()
            assert not is_traced()
            file.write_bytes(file.read_bytes()[:-9])
            assert is_traced()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
