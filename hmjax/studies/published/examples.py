"""`example`: each of the simulated data sets, by name."""

from collections.abc import Callable
from typing import Any

from hmjax.errors import choice
from hmjax.io import example as frames


def example(name: str = "recruitment") -> Any:
    """Simulated data to try hmjax on. These are the data of each command's `--example`.

    Args:
        name: Which data to make. Every call gives the same values.

            - "recruitment" has `year`, `ssb` and `recruits` for 1971-2020, already paired. The
              curve is Beverton-Holt, and productivity falls by two thirds in 1998.
            - "growth" has weights, with a row for each of the years 1981-2020 and a column for each
              of the ages 3-10. Their asymptote falls by a quarter in 2001.
            - "otoliths" has `fish`, `year`, `age`, `increment` and `temperature` for 40 fish, whose
              growth follows the temperature.
            - "biology" has weights in kg, maturity, M and selectivity for the ages 3-12 of a fish
              like a cod. It goes with "recruitment" in `msy`.
            - "assessment" has the settings and the data of an assessment by age and length.
            - "catch-at-age" has the catch and biology of ages 1-6+ in 1991-2020, and two surveys.

    Returns:
        A data frame. For "assessment" it is two dicts, which are the settings of an `Assessment`
        and the tables for its `fit`. For "catch-at-age" it is a dict of tables for `CatchAtAge`.

    Example:
        >>> import hmjax
        >>> hmjax.example("recruitment").head(3)
           year      ssb  recruits
        0  1971  70794.0  125468.0
        1  1972  61191.0  174817.0
        2  1973  78443.0  112134.0
        >>> hmjax.example("growth").shape
        (40, 8)
    """
    makers: dict[str, Callable[[], Any]] = {
        "recruitment": frames.recruitment_example,
        "growth": frames.growth_example,
        "otoliths": frames.otolith_example,
        "biology": frames.biology_example,
        "assessment": _assessment,
        "catch-at-age": frames.catch_at_age_example,
    }
    return choice("example", name, makers)()


def _assessment() -> tuple[dict[str, Any], dict[str, Any]]:
    from hmjax.studies.published.growth_index_scenarios import (
        SMALL_SCENARIOS,  # the rest need no JAX
    )

    scenario = next(one for one in SMALL_SCENARIOS if one.label == "2-1-B")
    return scenario.species, scenario.tables()
