"""docs/architecture.md tells the truth."""

import re
import sys
import threading
from pathlib import Path

import hmjax
from hmjax.core.backend import cache

PACKAGE = Path(hmjax.__file__).parent
PAGE = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")


def calls_of_a_fit():
    """Each function of hmjax that a fit of two parameters enters, by its first call."""
    calls, fit, parameters = {}, hmjax.fit, {"a": 0.0, "b": hmjax.positive(1.0)}

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(str(PACKAGE)):
            file = Path(frame.f_code.co_filename).relative_to(PACKAGE).as_posix()
            calls.setdefault((frame.f_code.co_qualname, file))

    threading.setprofile(note)
    sys.setprofile(note)
    try:
        fit(lambda p, _: p["a"] ** 2 + (p["b"] - 2) ** 2, parameters)
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    return [*calls]


def test_a_fit_goes_the_way_that_the_page_shows_through_few_files(monkeypatch):
    monkeypatch.setattr(cache, "folder", None)  # as in a user's Python
    calls = calls_of_a_fit()
    rows = re.findall(r"^\| \d+ \| `([\w.]+)` \| `([\w/.]+)`", PAGE, re.MULTILINE)
    shown = [(function, f"core/{file}") for function, file in rows]
    assert len(shown) == 10
    assert [call for call in calls if call in shown] == shown
    assert len({file for _, file in calls} - {"moved.py"}) <= 27  # that one hears every import


def test_the_page_names_every_folder_and_only_files_that_exist():
    folders = [file.parent for file in PACKAGE.rglob("__init__.py") if file.parent != PACKAGE]
    assert [folder.name for folder in folders if f"{folder.name}/" not in PAGE] == []
    for name in re.findall(r"`([\w/]+/\w+\.py)`", PAGE):
        assert any((root / name).exists() for root in (PACKAGE.parent, PACKAGE, PACKAGE / "core"))
