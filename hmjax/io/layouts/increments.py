"""Increments with a column for each fish, or in the Tucson format of tree rings (`.rwl`).

Neither gives ages, so each fish's first increment is taken to be of age 1.
"""

import re
from collections import defaultdict

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid, find_header, label
from hmjax.io.formats.numbers import Cell, is_number, is_text
from hmjax.io.layouts.plain import table_of
from hmjax.io.tables.names import AGE, FISH, INCREMENT, YEAR, score_of

_DECADE = re.compile(r"(\S.{0,7}?(?= )|\S.{7}) *(\d{4})((?: +-?\d+){1,11}) *")
"""A Tucson line: a name, a year and values. Only a name of eight characters can touch its year."""
_ENDS = {"999": 100, "-9999": 1000}
"""The mark after a series' last value, and how many of its units make a millimetre."""
_MOST_HEADER_LINES = 3
_FEWEST_FISH = 3
_AGES_ASSUMED = (
    "The file gives no ages, so each fish's first increment is taken to be of age 1. If the first "
    "rings were not measured, give a table with the columns fish, year, age and increment."
)


def of_tucson(source: str, text: str, warnings: list[str]) -> Grid | None:
    """A table of fish, year, age and increment from Tucson text, or None for any other text.

    Each line has a name, a year, and the values from that year to the end of its decade.
    """
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    found = [(k, _DECADE.fullmatch(line.expandtabs(1))) for k, line in lines if line[0] != "#"]
    decades = [(k, match) for k, match in found if match]
    if 2 * len(decades) <= len(found) or not any(m[3].split()[-1] in _ENDS for _, m in decades):
        return None
    for k in (k for k, match in found[_MOST_HEADER_LINES:] if not match):
        raise InputError(f"{source}, row {k} is not a name, a year and whole numbers. Correct it.")
    rings: dict[str, list[tuple[int, int, str]]] = defaultdict(list)
    for line, match in decades:
        values = enumerate(match[3].split(), int(match[2]))
        rings[match[1].strip()] += [(line, year, value) for year, value in values]
    by_fish: dict[str, list[tuple[int, int, Cell]]] = {}
    for fish, (*own, (line, _, end)) in rings.items():
        if end not in _ENDS:
            raise InputError(f"{source}, row {line}: {fish} does not end with 999 or -9999.")
        by_fish[fish] = [
            (k, year, int(value) / _ENDS[end]) for k, year, value in own if int(value) >= 0
        ]
    return _long(source, by_fish, warnings)


def of_wide(grid: Grid, warnings: list[str]) -> Grid | None:
    """A table of fish, year, age and increment, from a column of years and one for each fish.

    It is None if the grid is not laid out so.
    """
    top, share = find_header(grid.rows, score_of({YEAR: None}))
    if share < 1:
        return None
    names = [label(cell) for cell in grid.rows[top]]
    year, *_ = YEAR.candidates(names)
    is_long = any(role.candidates(names) for role in (AGE, FISH, INCREMENT))
    body = [(k, row) for k, row in zip(grid.lines, grid.rows, strict=True)][top + 1 :]
    dated = [(k, row) for k, row in body if year < len(row) and label(row[year]).isdecimal()]
    repeats = len({row[year] for _, row in dated}) < len(dated)
    if is_long or repeats or len(names) <= _FEWEST_FISH or len({*names}) < len(names):
        return None
    by_fish = {
        fish: [
            (k, int(label(row[year])), row[place])
            for k, row in dated
            if place < len(row) and (is_number(row[place]) or is_text(row[place]))
        ]
        for place, fish in enumerate(names)
        if place != year and fish
    }
    return _long(grid.source, by_fish, warnings)._replace(delimiter=grid.delimiter)


def _long(
    source: str, by_fish: dict[str, list[tuple[int, int, Cell]]], warnings: list[str]
) -> Grid:
    """A row for each increment, from each fish's list of (line of the file, year, increment)."""
    rows: list[tuple[int, dict[str, Cell]]] = []
    for fish, own in by_fish.items():
        first = min((year for _, year, _ in own), default=0)
        rows += [
            (
                line,
                {"fish": fish, "year": str(year), "age": str(year - first + 1), "increment": value},
            )
            for line, year, value in own
        ]
    warnings.append(_AGES_ASSUMED)
    return table_of(source, 0, rows)
