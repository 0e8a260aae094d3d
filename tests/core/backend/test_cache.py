import os
import sys

import jax
import jax.monitoring
import numpy as np
import pytest

from hmjax.cli.startup import start_jax
from hmjax.core.backend.cache import keep_compiled_programs
from hmjax.core.backend.kernel import Kernel

X = np.arange(4.0)

posix = pytest.mark.skipif(sys.platform == "win32", reason="modes say nothing on Windows")


@pytest.fixture
def loads():
    """Compiles one program anew, as another process would, and says whether it was loaded."""
    usual, events = jax.config.jax_compilation_cache_dir, []

    def listen(event, **_):
        events.append(event)

    def loads():
        events.clear()
        program = Kernel(lambda x: x * 3, fuse=False).compiled(jax.devices()[0], X)
        np.testing.assert_array_equal(program(X), X * 3)
        return "/jax/compilation_cache/cache_hits" in events

    jax.monitoring.register_event_listener(listen)
    yield loads
    jax.monitoring.unregister_event_listener(listen)
    keep_compiled_programs(usual)


@pytest.fixture
def entry(tmp_path, loads):
    assert keep_compiled_programs(tmp_path / "cache") is None
    assert [loads(), loads()] == [False, True]
    (file,) = (tmp_path / "cache").iterdir()
    return file


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "damage", [lambda b: b[:100], lambda b: b[:-1], lambda b: b"", lambda b: bytes(len(b))]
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
