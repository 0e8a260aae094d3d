"""Increments with a column for each fish, or in the Tucson format, as a table of a row each.

Neither gives ages, so each fish's first increment is taken to be of age 1.
"""

import re
from collections import Counter

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid, find_header, label
from hmjax.io.formats.numbers import Cell, is_number, is_text, value_of
from hmjax.io.layouts.plain import table_of
from hmjax.io.layouts.tucson import Rings, rings_of
from hmjax.io.tables.names import (
    AGE,
    FISH,
    INCREMENT,
    RECRUITS,
    SSB,
    YEAR,
    same_name,
    score_of,
    words_of,
)

_FEWEST_FISH = 3
_LATEST_ROW_NAME = 300
"""Row names that end before this are counts or ages, and not years."""
_ROW_NAMES = ("", "x", "unnamed 0")
_SUMMARY = re.compile(
    r"mean|average|avg|median|total|sum|sd|se|std|res|n|count|samp(le)? (depth|size)|chronology"
)
_AGES_ASSUMED = (
    "The file gives no ages, so each fish's first increment is taken to be of age 1. If the first "
    "rings were not measured, give a table with the columns fish, year, age and increment."
)


def of_tucson(source: str, text: str, notes: list[str], warnings: list[str]) -> Grid | None:
    """A table of fish, year, age and increment from Tucson text, or None for any other text."""
    rings = rings_of(source, text, notes)
    return None if rings is None else _long(source, rings, "year", warnings)


def of_wide(grid: Grid, year: str | None, notes: list[str], warnings: list[str]) -> Grid | None:
    """A table of fish, year, age and increment, from a column of years and one for each fish.

    `year` is that column's name, if it was given. It is None if the grid is not laid out so.
    """
    if (found := _header(grid, year)) is None:
        return None
    top, names, key = found
    body = [(k, row) for k, row in zip(grid.lines, grid.rows, strict=True) if key < len(row)]
    body = [(k, row) for k, row in body if k > grid.lines[top] and any(map(is_number, row))]
    dated = [(k, when, row) for k, row in body if (when := _year(row[key])) is not None]
    if (
        _has_roles(names)
        or len({when for _, when, _ in dated}) < len(dated)
        or len(names) <= _FEWEST_FISH
    ):
        return None
    for line, row in body:
        if _year(row[key]) is None and re.fullmatch(r"\d.*|.?\d+", label(row[key])):
            raise InputError(
                f"{grid.source}, row {line}: {label(row[key])!r} is not a year. Correct it."
            )
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f"{grid.source}: {count} fish have the name {name!r}. Rename one.")
    by_fish: Rings = {}
    for place, fish in enumerate(names):
        cells = [(k, when, row[place]) for k, when, row in dated if place < len(row)]
        if place != key and (own := [c for c in cells if is_number(c[2]) or is_text(c[2])]):
            by_fish[fish or f"(column {place + 1})"] = sorted(own, key=lambda cell: cell[1])
    if others := [name for name, own in by_fish.items() if _is_no_fish(name, own, len(dated))]:
        notes.append(f"Not taken for fish: {listed(others)}.")
    fish_alone = {name: _unpadded(own) for name, own in by_fish.items() if name not in others}
    return _long(grid.source, fish_alone, year or "year", warnings)._replace(
        delimiter=grid.delimiter
    )


def _has_roles(names: list[str]) -> bool:
    """Whether some column is named for what it measures. Fish 3 or R1 may be a fish's name."""
    plain = [name for name in names if not re.search(r"\d$", name)]
    is_of_a_stock = any(role.rank(name) == 2 for role in (SSB, RECRUITS) for name in plain)
    return is_of_a_stock or bool(
        FISH.candidates(plain) or AGE.candidates(names) or INCREMENT.candidates(names)
    )


def _header(grid: Grid, year: str | None) -> tuple[int, list[str], int] | None:
    """The header's row, its names, and the column of years, which may be the rows' names."""
    top, share = find_header(grid.rows, score_of({YEAR: year}))
    if share >= 1:
        names, below = [*map(label, grid.rows[top])], grid.rows[top + 1 :]
        longer = [row[-1] for row in below if len(row) == len(names) + 1]
        if 2 * len(longer) > len(below) and any(cell != "" for cell in longer):
            names = ["", *names]  # over R's row names
        named = [k for k, name in enumerate(names) if year and same_name(name, year)]
        return top, names, (named or YEAR.candidates(names))[0]
    # Without a name over them, the years are known by running on, one to a row.
    years = [_year(row[0]) if row else None for row in grid.rows]
    top = next((k - 1 for k, when in enumerate(years[:-1]) if _runs_on(when, years[k + 1])), -1)
    if year or top < 0 or max(abs(when or 0) for when in years[top + 1 :]) <= _LATEST_ROW_NAME:
        return None
    width = len(grid.rows[top + 1])
    top -= top > 0 and len({*grid.rows[top][1:]}) == 1  # a row of units
    names = [*map(label, grid.rows[top])]
    names = ["", *names] if len(names) == width - 1 and names[0] else names
    return (top, names, 0) if words_of(names[0]) in _ROW_NAMES else None


def _runs_on(year: int | None, following: int | None) -> bool:
    return year is not None and following is not None and abs(following - year) == 1


def _year(cell: Cell) -> int | None:
    return int(match[1]) if (match := re.fullmatch(r"(-?\d{1,6})(\.0+)?", label(cell))) else None


def _is_no_fish(name: str, own: list[tuple[int, int, Cell]], years: int) -> bool:
    """Whether a column has no name, sums up the others, holds remarks, or counts the rows."""
    values = [value_of(cell, ".") for _, _, cell in sorted(own)]
    counts = len(own) == years > 2 and values in ([*range(years)], [*range(1, years + 1)])
    has_numbers = any(is_number(cell) for _, _, cell in own)
    is_named = not name.startswith("(column") and not _SUMMARY.fullmatch(words_of(name))
    return counts or not has_numbers or not is_named


def _unpadded(own: list[tuple[int, int, Cell]]) -> list[tuple[int, int, Cell]]:
    """Zeros before a fish's first increment and after its last only fill the table."""
    grown = [k for k, (_, _, cell) in enumerate(own) if 0 not in (value_of(cell, m) for m in ".,")]
    return own[grown[0] : grown[-1] + 1] if grown else []


def _long(source: str, by_fish: Rings, year: str, warnings: list[str]) -> Grid:
    """A row for each increment. `year` is the name of its column of years."""
    rows: list[tuple[int, dict[str, Cell]]] = []
    for fish, own in by_fish.items():
        born = min((when for _, when, _ in own), default=0) - 1
        rows += [
            (line, {"fish": fish, year: str(when), "age": str(when - born), "increment": value})
            for line, when, value in own
        ]
    warnings.append(_AGES_ASSUMED)
    return table_of(source, 0, rows)
