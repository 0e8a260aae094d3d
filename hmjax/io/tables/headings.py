"""Ages and years as the headings of columns, and ages as the labels of rows."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hmjax.errors import InputError
from hmjax.io.formats.grid import label
from hmjax.io.formats.numbers import is_number, value_of
from hmjax.io.tables import cells
from hmjax.io.tables.cells import Ints
from hmjax.io.tables.names import is_a_limit, words_of
from hmjax.io.tables.table import Table

OLDEST = 300

_AGE = re.compile(
    r"((?:[^\W\d_]{1,12}[ ._-]?){0,4})(\d{1,3})(?:\.0+)? ?(?:\+|\.|plus|p|\+ ?gp)?", re.I
)
_UNIT = re.compile(r" ?[(\[](?!column)[^\d]*?[)\]]|[ _](?:k?g|[cm]m|lbs?|years?|yrs?)$", re.I)
_PLUS_GROUP = re.compile(r"(.* )?(\+|plus)[ ._]?(gp|group)?", re.I)
_YEAR = re.compile(r"(?:[XY]|years? ?)?([12]\d{3})", re.I)
_OF_A_PROGRAM = re.compile(r"v|var|col|column|field|unnamed")
"""How R, MATLAB, spreadsheets and pandas name the columns that have no name."""


def age_sets(names: Sequence[str]) -> dict[str, dict[int, int]]:
    """The age of each column that has one, by the words about it. The largest set is first."""
    found: dict[str, dict[int, int]] = defaultdict(dict)
    for k, name in enumerate(names):
        plain = label(value_of(name, ".")) if "e" in name.lower() and is_number(name) else name
        if (match := _AGE.fullmatch(_UNIT.sub("", plain))) and not is_a_limit(name):
            found[words_of(" ".join([match[1], *_UNIT.findall(plain)]))][k] = int(match[2])
    for ages in found.values():
        if _PLUS_GROUP.fullmatch("".join(names[max(ages) + 1 :][:1])):
            ages[max(ages) + 1] = ages[max(ages)] + 1
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def are_in_order(ages: dict[int, int]) -> bool:
    """Whether they rise, or else are all the ages from the least to the greatest."""
    own = [*ages.values()]
    return all(a < b for a, b in pairwise(own)) or sorted(own) == [*range(min(own), max(own) + 1)]


def ages_across(names: Sequence[str]) -> dict[int, int]:
    """The largest of the `age_sets`, if it is in order."""
    ages = next(iter(age_sets(names).values()), {})
    return ages if are_in_order(ages) else {}


def is_a_default(stem: str) -> bool:
    """Whether columns with these words before their numbers are only counted, as V1 and V2 are."""
    return bool(_OF_A_PROGRAM.fullmatch(stem))


def years_across(names: Sequence[str]) -> dict[int, int]:
    """The year of each column that has one, unless a year is repeated."""
    found = ((k, _YEAR.fullmatch(_UNIT.sub("", name))) for k, name in enumerate(names))
    years = {k: int(match[1]) for k, match in found if match}
    return years if len(set(years.values())) == len(years) else {}


def ages_in(table: Table, column: int) -> tuple[Ints, bool]:
    """A column of ages, and whether one is marked as a plus group."""
    labels, every = table.labels(column), np.arange(len(table.rows))
    parsed = np.array([m[2] if (m := _AGE.fullmatch(a)) else "nan" for a in labels], float)
    ages = cells.whole_numbers(table, every, column, parsed, "an age")
    return ages, has_plus_group(table, ages, labels)


def has_plus_group(table: Table, ages: Ints, labels: Sequence[str]) -> bool:
    """Whether one of the `labels` marks a plus group. Too great an age is refused."""
    if ages.max(initial=0) > OLDEST:
        raise InputError(f"{table.source}: age {ages.max()} is over the limit of {OLDEST}.")
    plain = {_UNIT.sub("", text) for text in labels}
    marked = [re.search(r"(?<![\d.]e)\+|plus|\d[.p]$", text, re.I) for text in plain]
    return any(marked) and not all(marked)
