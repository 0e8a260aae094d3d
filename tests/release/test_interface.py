"""Programs rely on every line of interface.txt. Add lines to it, and never change or drop one."""

import json
from pathlib import Path

import pytest
import signatures
import survey

import hmjax
from hmjax.cli.commands.skill import skill

HELD = Path(__file__).with_name("interface.txt")
DEFAULTS = json.loads((HELD.parent / "fd2fd70" / "defaults.json").read_bytes())


def test_public_names_arguments_and_flags_are_those_held():
    held, found = set(HELD.read_text(encoding="utf-8").splitlines()), set(signatures.interface())
    assert sorted(held - found) == [], "these break users' programs"
    assert sorted(found - held) == [], "add these to interface.txt"


def test_every_public_name_is_in_the_manual():
    root = Path(__file__).parents[2]
    manual = "".join(page.read_text(encoding="utf-8") for page in (root / "docs").glob("*.md"))
    assert [name for name in hmjax.__all__ if name not in manual] == []


def test_every_default_is_the_released_one():
    assert survey.differences(DEFAULTS, signatures.defaults()) == []


@pytest.mark.parametrize(
    ("function", "path"),
    [(hmjax.power, "hmjax.power(sizes)"), (skill, "hmjax skill --repeats")],
)
def test_a_changed_default_is_noticed(function, path, monkeypatch):
    was = DEFAULTS[f"{path}:default"]
    changed = [one * 2 if survey.written(one) == was else one for one in function.__defaults__]
    monkeypatch.setattr(function, "__defaults__", tuple(changed))
    noticed = survey.differences(DEFAULTS, signatures.defaults())
    assert any(line.startswith(f"{path}:default was {was}, and is") for line in noticed)
