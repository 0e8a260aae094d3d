"""One door to all the simulated examples."""

from collections.abc import Callable
from typing import Any

from hmjax.errors import choice
from hmjax.io import example as frames


def example(name: str = "recruitment") -> Any:
    """Simulated data. "recruitment", "growth", "otoliths" and "biology" are data frames.

    "assessment" is two dicts: the settings of an `Assessment`, and the tables for its `fit`.
    """
    makers: dict[str, Callable[[], Any]] = {
        "recruitment": frames.recruitment_example,
        "growth": frames.growth_example,
        "otoliths": frames.otolith_example,
        "biology": frames.biology_example,
        "assessment": _assessment,
    }
    return choice("example", name, makers)()


def _assessment() -> tuple[dict[str, Any], dict[str, Any]]:
    from hmjax.studies.published.growth_index_scenarios import (
        SMALL_SCENARIOS,  # the rest need no JAX
    )

    scenario = next(one for one in SMALL_SCENARIOS if one.label == "2-1-B")
    return scenario.species, scenario.tables()
