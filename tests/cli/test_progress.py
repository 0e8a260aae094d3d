"""A progress bar is animated on a terminal alone."""

import io

import pytest

from hmjax.cli.terminal import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def colour_forced_as_in_a_notebook(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm-color")
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


def test_forced_colour_makes_no_terminal(capsys):
    with progress_bar("Fitting") as progress:
        progress(0.5)
    assert capsys.readouterr().err == "Fitting: 40%\n"


@pytest.mark.parametrize("compiles", [True, False])
def test_a_bar_speaks_of_compiling_only_if_its_work_does(compiles, monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    with progress_bar("Working", compiles=compiles):
        pass
    assert "Working" in terminal.getvalue()
    assert ("compiles" in terminal.getvalue()) == compiles
