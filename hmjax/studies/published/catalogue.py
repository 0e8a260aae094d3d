"""The built-in studies' names, and the TOML file that adapts one. Reading it needs no JAX."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hmjax import defaults
from hmjax.errors import InputError, checked_seed, choice, whole_number
from hmjax.io.formats.settings import read_toml

CATALOGUE = {
    "finding": (1000, "Size and power of the change-point test; see --set"),
    "recruitment-1": (defaults.STUDY_REPLICATES, "One regime of recruitment (Tang 2021)"),
    "recruitment-2": (defaults.STUDY_REPLICATES, "Two regimes of recruitment"),
    "recruitment-3": (defaults.STUDY_REPLICATES, "Three regimes of recruitment"),
    "growth-1": (defaults.STUDY_REPLICATES, "One regime of growth (Tang 2021)"),
    "growth-2": (defaults.STUDY_REPLICATES, "Two regimes of growth"),
    "growth-d": (defaults.STUDY_REPLICATES, "Two regimes of growth like a cod's"),
    "growth-shared": (
        defaults.STUDY_REPLICATES,
        "One regime of growth, with a deviation shared by a year's ages",
    ),
    "otoliths": (5, "A growth index from otoliths, in 100 scenarios (Lee 2017)"),
    "msy": (100, "Seven ways to MSY, in four scenarios (Zhang et al. 2021)"),
    "closed-loop": (defaults.CLOSED_LOOP_REPLICATES, "Does it pay to follow regimes? Three rules"),
    "outlook-loop": (100, "Managing by the outlook, by the test, or by the long-term level"),
    "growth-index": (20, "A growth index in an assessment, in 16 scenarios (Lee 2017)"),
    "growth-index-mixed": (20, "The same, with the true index mixed with a wrong one"),
    "growth-index-small": (20, "The 16 scenarios for a short-lived stock, which is quick"),
}
"""By name: the usual replicates of each scenario, and what it is."""

_TABLES = ("scenario", "grid", "fit", "only")


@dataclass(frozen=True)
class StudyPlan:
    """A built-in study, and the changes to it."""

    study: str
    replicates: int | None = None
    seed: int = defaults.SEED
    scenario: dict[str, Any] = field(default_factory=dict)
    """Settings for every scenario."""
    grid: dict[str, Any] = field(default_factory=dict)
    """Lists of settings, to be crossed with one another and with the scenarios."""
    fit: dict[str, Any] = field(default_factory=dict)
    only: dict[str, Any] = field(default_factory=dict)
    """Keeps the built-in scenarios whose settings are among these."""


def plan_of(name: str | Path) -> StudyPlan:
    """The plan of a built-in study by name, or the checked plan in a TOML file."""
    if str(name) in CATALOGUE:
        return StudyPlan(str(name))
    if not (Path(name).suffix or Path(name).is_file()):
        raise InputError(
            f"Unknown study {str(name)!r}. Give a TOML file, or one of {', '.join(CATALOGUE)}."
        )
    given = read_toml(name)
    try:
        for key in given:
            choice("key", key, dict.fromkeys(["study", "replicates", "seed", *_TABLES]))
            if key in _TABLES and not isinstance(given[key], dict):
                raise InputError(f"{key} must be a table, under the heading [{key}].")
        if "study" not in given:
            raise InputError('Name the study to start from, such as study = "recruitment-2".')
        choice("study", given["study"], CATALOGUE)
        whole_number("replicates", given.get("replicates", 1), 1, defaults.MOST_STUDY_REPLICATES)
        checked_seed(given.get("seed", defaults.SEED))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return StudyPlan(**given)
