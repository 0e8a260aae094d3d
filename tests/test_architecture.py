"""docs/architecture.md tells the truth."""

import re
import sys
from pathlib import Path

import hmjax
from hmjax.core.backend.kernel import Kernel

PACKAGE = Path(hmjax.__file__).parent
PAGE = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")


def frames_at_the_kernel(run, monkeypatch):
    """The files and functions of hmjax on the stack when `run` first asks for a pool's program."""
    stacks, usual = [], Kernel.compiled

    def noted(kernel, *arguments):
        frame, stack = sys._getframe(1), []
        while frame:
            if (file := Path(frame.f_code.co_filename)).is_relative_to(PACKAGE):
                stack.append((file.relative_to(PACKAGE).as_posix(), frame.f_code))
            frame = frame.f_back
        stacks.append(stack[::-1])
        return usual(kernel, *arguments)

    monkeypatch.setenv("HMJAX_THREADS", "1")
    monkeypatch.setattr(Kernel, "compiled", noted)
    run()
    return next(stack for stack in stacks if stack[-1][0] == "core/search/pool.py")


def test_a_fit_goes_the_way_that_the_page_shows(monkeypatch):
    frames = frames_at_the_kernel(lambda: hmjax.Recruitment().fit(hmjax.example()), monkeypatch)
    steps = [
        (code.co_qualname, file)
        for file, code in frames
        if "<" not in code.co_qualname and file != "core/compute/threads.py"
    ]
    shown = re.findall(r"^\| \d+ \| `([\w.]+)` \| `([\w/.]+)`", PAGE, re.MULTILINE)
    assert steps == shown[: len(steps)]
    assert not any(file.startswith("core/laplace") for file, _ in frames)
    assert not any({"isinstance", "cast"} & set(code.co_names) for _, code in frames)


def test_the_page_names_every_folder_and_only_files_that_exist():
    folders = [file.parent for file in PACKAGE.rglob("__init__.py") if file.parent != PACKAGE]
    assert [folder.name for folder in folders if f"{folder.name}/" not in PAGE] == []
    for name in re.findall(r"`([\w/]+/\w+\.py)`", PAGE):
        assert (PACKAGE / name).exists() or (PACKAGE.parent / name).exists()
