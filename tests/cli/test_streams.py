"""The command in a pipe, on a full disk, on a narrow console and under Ctrl-C."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

import hmjax
from hmjax.cli import application, main
from hmjax.cli.streams import spelled_out
from hmjax.report.layout import table

FIT = ["recruitment", "--example", "--regimes", "1", "--bootstrap", "0"]
INTERRUPTED = """
import gc, signal, sys, time
from hmjax.cli import main

def interrupt(*_):
    gc.callbacks.clear()
    signal.raise_signal(signal.SIGINT)

def in_a_collection():
    gc.callbacks.append(interrupt)
    gc.collect()
    for _ in range(1000):
        time.sleep(0.01)

def in_a_compiled_module():
    try:
        interrupt()
    except KeyboardInterrupt as error:
        raise ImportError("initialization failed") from error

class Loading:
    def find_spec(self, name, *_):
        if name == sys.argv[1]:
            globals()[sys.argv[2]]()

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Loading())
sys.exit(main(["recruitment", "--example"]))
"""


class Failing(io.StringIO):
    def __init__(self, code):
        self.code = code

    def write(self, text):
        raise OSError(self.code, os.strerror(self.code))


def command(arguments, unbuffered, **streams):
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    return subprocess.run([sys.executable, "-m", "hmjax", *arguments], env=environment, **streams)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("arguments", ["--help", "msy --help", "study --list --json"])
def test_a_closed_pipe_ends_quietly(closed_pipe, arguments, unbuffered):
    run = command(arguments.split(), unbuffered, stdout=closed_pipe, stderr=subprocess.PIPE)
    assert (run.returncode, run.stderr) == (141, b"")


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize(("argument", "code"), [("--version", 141), ("fly", 2)])
def test_a_closed_pipe_for_both_streams(closed_pipe, argument, code, unbuffered):
    run = command([argument], unbuffered, stdout=closed_pipe, stderr=closed_pipe)
    assert run.returncode == code


@pytest.mark.thorough
def test_a_closed_pipe_does_not_cost_the_folder(closed_pipe, tmp_path):
    run = command([*FIT, "--json", "--out", tmp_path], "1", stdout=closed_pipe, stderr=closed_pipe)
    assert run.returncode == 141
    assert {"report.html", "result.json"} <= set(os.listdir(tmp_path))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_full_disk_is_one_clear_line(unbuffered):
    with open("/dev/full", "wb") as full:
        run = command(["study", "--list"], unbuffered, stdout=full, stderr=subprocess.PIPE)
    (line,) = run.stderr.decode().splitlines()
    assert run.returncode == 2
    assert line.startswith("Standard output cannot be written: No space left")


@pytest.mark.parametrize(("platform", "code"), [("win32", 141), ("linux", 2)])
def test_an_invalid_argument_is_a_closed_pipe_on_windows_alone(monkeypatch, platform, code):
    with monkeypatch.context() as patch:
        patch.setattr(application, "run", lambda arguments: print("a result") or 0)
        patch.setattr(sys, "stdout", Failing(errno.EINVAL))
        patch.setattr(sys, "platform", platform)
        assert main([]) == code


@pytest.mark.parametrize(
    ("module", "how"),
    [("typer", "interrupt"), ("pandas", "in_a_collection"), ("pandas", "in_a_compiled_module")],
)
def test_ctrl_c_ends_quietly_wherever_it_lands(module, how):
    run = subprocess.run([sys.executable, "-c", INTERRUPTED, module, how], capture_output=True)
    assert (run.returncode, run.stdout, run.stderr) == (130, b"", b"")


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_narrow_console_gets_words(monkeypatch, stream):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="")
    monkeypatch.setattr(sys, stream, console)
    text = "ρ ≥ −0.5 ± 1, L∞, Γ, é, 鱈"
    monkeypatch.setattr(application, "run", lambda _: print(text, file=getattr(sys, stream)) or 0)
    assert main([]) == 0
    assert (
        console.buffer.getvalue().decode("cp1252") == "rho >= -0.5 ± 1, Linf, Gamma, é, \\u9c48\n"
    )


def test_all_our_letters_and_signs_have_a_spelling():
    package = Path(hmjax.__file__).parent
    # The readers hold other languages' names for columns, which are users' words and not ours.
    files = [file for file in package.rglob("*.py") if package / "io" not in file.parents]
    letters = {letter for file in files for letter in file.read_text(encoding="utf-8")} - {"\\"}
    assert [letter for letter in letters if "\\" in spelled_out(letter, "cp1252")] == []


def test_spelling_keeps_a_tables_columns():
    def drawn(rho, beta):
        return table(["parameter", rho, "n"], [[beta, "-0.25", "7"]], "<>>")

    assert spelled_out(drawn("ρ", "βL"), "cp1252") == drawn("rho", "betaL")
    assert spelled_out(drawn("ρ", "βL"), "utf-8") == drawn("ρ", "βL")
