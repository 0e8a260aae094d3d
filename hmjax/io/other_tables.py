"""What a table seems to hold, when it was given as SSB and recruits and has neither."""

from hmjax.errors import InputError, listed
from hmjax.io.biology_tables import ROLES
from hmjax.io.tables.names import AGE, FISH, INCREMENT, YEAR, age_in, size_columns
from hmjax.io.tables.table import Table


def refuse_if_of_another_kind(table: Table) -> None:
    """Say which command takes a table of otoliths, of biology at age or of other values at age."""
    names = table.names
    has_ages = bool(AGE.candidates(names))
    if FISH.candidates(names) and INCREMENT.candidates(names):
        kind, remedy = "otolith increments", "hmjax otoliths, or to read_otoliths in Python"
    elif has_ages and sum(bool(role.candidates(names)) for role in ROLES.values()) > 1:
        kind = "biology at age"
        remedy = "hmjax msy as --biology, beside the stock's file, or to read_biology in Python"
    elif has_ages and size_columns(names):
        kind, remedy = "sizes at age", "hmjax growth, or to read_at_age in Python"
    elif YEAR.candidates(names) and _has_only_ages(table):
        kind = "values by year and age"
        remedy = "hmjax growth if they are sizes, or to read_at_age in Python"
    else:
        return
    raise InputError(
        f"{table.source} looks like a table of {kind}, and not of SSB and recruits: the header has "
        f"{listed(filter(None, names))}. Give it to {remedy}."
    )


def _has_only_ages(table: Table) -> bool:
    """Whether the columns of numbers, but for the year, are all headed like `3` or `Age 12+`."""
    names = [name for k, name in enumerate(table.names) if name and table.has_numbers(k)]
    return len(names) - 1 <= sum(age_in(f"age {name}") is not None for name in names) > 2
