"""The Lowestoft format of year-by-age files, as a grid with the usual header.

A title; two codes; the first and last year; the first and last age; a layout; then the values.
"""

import re

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell, is_number

_LAYOUTS = {1: "a row for each year", 2: "one row for all years", 3: "one value for all"}
_MOST_CELLS = 1_000_000


def grid_of(source: str, text: str, warnings: list[str]) -> Grid | None:
    """A Lowestoft file as a row a year and a column an age, or None for any other text."""
    head = [_leading_numbers(line) for line in text[:10_000].partition("\n")[2].split("\n")]
    head = [row for row in head if row][:4]
    if [len(row) for row in head] != [2, 2, 2, 1] or not "".join(map("".join, head)).isdecimal():
        return None
    _, (first, last), (youngest, oldest), (layout,) = ([int(n) for n in row] for row in head)
    years, ages = range(first, last + 1), range(youngest, oldest + 1)
    if not 0 < len(years) * len(ages) <= _MOST_CELLS:
        raise InputError(
            f"{source}: its Lowestoft header gives the years {first}-{last} and the ages "
            f"{youngest}-{oldest}. Correct them."
        )
    if layout not in _LAYOUTS:
        known = "; ".join(f"{code} is {meaning}" for code, meaning in _LAYOUTS.items())
        raise InputError(f"{source}: Lowestoft layout {layout} is not by year and age. {known}.")

    numbered = [(k, line) for k, line in enumerate(text.split("\n"), 1) if k > 1]
    body = [(k, _cells(line)) for k, line in numbered if _leading_numbers(line) or _is_row(line)]
    height, width = len(years) if layout == 1 else 1, len(ages) if layout < 3 else 1
    rows = _unwrapped(body[4:], width, height)
    for line, cells in rows[:height]:
        if len(cells) < width:
            raise InputError(
                f"{source}, row {line}: {len(cells)} values, where the Lowestoft header gives "
                f"{width} ages. Correct the row or the header."
            )
    if len(rows) < height:
        raise InputError(
            f"{source}: {len(rows)} rows of values, where the Lowestoft header gives {height}. "
            "Correct the header, or add the missing years."
        )
    if len(rows) > height or any(len(cells) > width for _, cells in rows):
        warnings.append(
            f"There are more values than the Lowestoft header's years ({first}-{last}) and ages "
            f"({youngest}-{oldest}) take. Those after the last of each are left out."
        )
    grid = Grid(source, [1], [["year", *map(str, ages)]], ",")
    for k, year in enumerate(years):
        line, cells = rows[k % height]
        grid.lines.append(line)
        grid.rows.append([float(year), *(cells[:width] * (len(ages) // width))])
    return grid


def _cells(line: str) -> list[Cell]:
    """A line's values, without any comment. Commas part them, unless blanks alone can."""
    line = re.split(r"[#!]", line)[0].strip(" \t,;")
    if re.fullmatch(r"(\d+(,\d+)?[ \t;]+)+\d+(,\d+)?", line):
        line = line.replace(",", ".")
    return [*re.split(r"[ \t]*[,;][ \t]*|[ \t]+", line)]


def _leading_numbers(line: str) -> list[str]:
    match = re.match(r"[ \t]*([-+.\d][-+.\deE]*([ \t,;]+|$))+", line)
    return re.findall(r"[^ \t,;]+", match[0]) if match else []


def _is_row(line: str) -> bool:
    """Values that begin with a missing one."""
    cells = _cells(line)
    return 2 * sum(map(is_number, cells)) > len(cells) or set(cells) == {"NA"}


def _unwrapped(
    lines: list[tuple[int, list[Cell]]], width: int, height: int
) -> list[tuple[int, list[Cell]]]:
    """Long rows may go on in the next lines."""
    rows: list[tuple[int, list[Cell]]] = []
    for line, cells in lines:
        if rows and len(rows[-1][1]) < width:
            rows[-1][1].extend(cells)
        else:
            rows.append((line, cells.copy()))
    return rows if [len(cells) for _, cells in rows] == [width] * height else lines
