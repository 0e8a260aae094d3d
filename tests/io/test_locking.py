import os
import subprocess
import sys

import pytest

from hmjax.errors import InputError
from hmjax.io.locking import locked

COUNT_TO_200 = """
import sys
from pathlib import Path
from hmjax.io.locking import locked
folder = Path(sys.argv[1])
for _ in range(200):
    with locked(folder / "lock", ""):
        (folder / "count").write_text(str(int((folder / "count").read_text()) + 1))
"""
FORK_AND_DIE = """
import os, sys
from pathlib import Path
from hmjax.io.locking import locked
with locked(Path(sys.argv[1]), ""):
    if os.fork() == 0:
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


def test_one_process_holds_it_at_a_time_though_each_removes_the_file(tmp_path):
    (tmp_path / "count").write_text("0")
    counters = [subprocess.Popen([sys.executable, "-c", COUNT_TO_200, tmp_path]) for _ in range(3)]
    assert [counter.wait(60) for counter in counters] == [0, 0, 0]
    assert (os.listdir(tmp_path), (tmp_path / "count").read_text()) == (["count"], "600")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_dead_owners_forked_child_does_not_keep_it(tmp_path):
    command = [sys.executable, "-c", FORK_AND_DIE, tmp_path / "lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as owner:
        assert (owner.stdout.readline(), owner.wait(60)) == (b"forked\n", 0)
        with locked(tmp_path / "lock", "", lambda: pytest.fail("It is still held.")) as has_lock:
            assert has_lock


def test_a_lock_that_cannot_be_opened_is_a_clear_error(tmp_path):
    (tmp_path / "lock").mkdir()
    with pytest.raises(InputError, match="cannot be locked"), locked(tmp_path / "lock", ""):
        pass
