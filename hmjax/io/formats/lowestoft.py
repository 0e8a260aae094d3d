"""The Lowestoft formats, as grids with the usual header.

A table has a title; two codes, or more text; the first and last year; the first and last age; a
layout; and then the values. A file of surveys has a title and 100 plus their number. Each then has
its name; its years; two codes and the shares of the year at which it begins and ends; its ages; and
a row a year that begins with the effort.
"""

import re
from collections import Counter
from math import isfinite, isinf

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell, evidence, is_number, is_text, value_of

_LAYOUTS = {
    1: "a row for each year",
    2: "one row for all years",
    3: "one value for all",
    5: "one value for each year",
}
_MOST_CELLS = 1_000_000
_TOTALS = re.compile(r"\n[ \t]*1[ \t,;]+(1|21|24)\b.*\n[ \t]*\d{4}")
"""The codes of a table of total weights, over its years."""


def grid_of(source: str, text: str, warnings: list[str], exact: bool = False) -> Grid | None:
    """A Lowestoft file as a row a year and a column an age, or None for any other text.

    If it must be `exact`, spare rows and rows of uneven length are refused, and not warned of.
    """
    if (header := _header(text)) is None:
        return None
    (years_line, (first, last)), (_, (youngest, oldest)), (layout_line, (layout,)) = header
    years, ages = range(first, last + 1), range(youngest, oldest + 1)
    if not 0 < len(years) * len(ages) <= _MOST_CELLS:
        raise InputError(
            f"{source}: its Lowestoft header gives the years {first}-{last} and the ages "
            f"{youngest}-{oldest}. Correct them."
        )
    if layout not in _LAYOUTS:
        known = "; ".join(f"{code} is {meaning}" for code, meaning in _LAYOUTS.items())
        raise InputError(f"{source}: Lowestoft layout {layout} is not by year and age. {known}.")

    height, width = len(years) if layout in (1, 5) else 1, len(ages) if layout < 3 else 1
    lines = enumerate(text.split("\n")[layout_line:], layout_line + 1)
    filled = [(k, line) for k, line in lines if _leading_numbers(line) or _is_row(line)]
    body = [(k, _cells(line)) for k, line in filled]
    if [cells[0] for _, cells in body if len(cells) > width] == [*map(str, years)]:
        body = [(k, cells[1:]) for k, cells in body]  # each row begins with its year
    elif width == 1:
        body = [(k, _cells(line, is_one=True)) for k, line in filled]
    rows = _unwrapped(body, width, height)
    for line, cells in rows[:height]:
        if len(cells) < width:
            raise InputError(
                f"{source}, row {line}: {len(cells)} values, where the Lowestoft header gives "
                f"{width} ages. Correct the row or the header."
            )
    if exact:
        _check_rows(source, rows, height, years_line)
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
    if layout == 5 and len(ages) > 1 and _TOTALS.search(text[:10_000]):
        warnings.append(
            "By its Lowestoft code, it holds each year's total catch, landings or discards. That "
            "total stands here at every age."
        )
    # Where 1,234 could be either, the delimiter tells the table which decimal mark is customary.
    has_commas = any("," in str(cell) for _, cells in rows for cell in cells)
    grid = Grid(source, [1], [["year", *map(str, ages)]], ";" if has_commas else ",")
    for k, year in enumerate(years):
        line, cells = rows[k % height]
        grid.lines.append(line)
        grid.rows.append([float(year), *(cells[:width] * (len(ages) // width))])
    return grid


def _header(text: str) -> list[tuple[int, list[int]]] | None:
    """The lines of the years, the ages and the layout, each with its place in the file.

    Any title may stand above them. Where the two codes are absent, the years must look like years.
    """
    lines = enumerate(map(_leading_numbers, text[:10_000].split("\n")), 1)
    head = [(k, row) for k, row in lines if row][:6]
    for start in range(len(head) - 2):
        rows = [row for _, row in head[start : start + 3]]
        if [*map(len, rows)] != [2, 2, 1] or not "".join(map("".join, rows)).isdecimal():
            continue
        has_codes = start and len(head[start - 1][1]) == 2 and len(head[start - 1][1][0]) == 1
        if len(rows[2][0]) == 1 and len(rows[1][0]) < 4 and (has_codes or len(rows[0][0]) == 4):
            return [(k, [*map(int, row)]) for k, row in head[start : start + 3]]
    return None


def survey_grid(source: str, text: str, notes: list[str]) -> Grid | None:
    """A file of surveys with a row for each survey, year and age, or None for any other text.

    The indices are divided by the effort. An index of biomass, whose ages are −1, has no age.
    """
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if k > 1 and _cells(line)[0]]
    head = [_leading_numbers(line) for _, line in lines[:4]]
    if (
        [len(row) for row in head[2:]] != [2, 4]
        or not head[0]
        or not is_text(_cells(lines[1][1])[0])
    ):
        return None
    names = [k for k, (_, line) in enumerate(lines) if k == 1 or (k and _is_name(line))]
    if re.fullmatch(r"1\d\d", head[0][0]) and len(names) != (count := int(head[0][0]) - 100):
        notes.append(f"Its header counts {count} surveys, and it has {len(names)}.")
    votes = evidence(cell for _, line in lines for cell in _cells(line)).votes
    mark = (
        ","
        if not votes["."] and any("," in str(c) for _, own in lines for c in _cells(own))
        else "."
    )
    grid = Grid(source, [1], [["survey", "year", "age", "index", "time"]], ",")
    for first, stop in zip(names, [*names[1:], len(lines)], strict=False):
        name = lines[first][1].strip(' \t,;"')
        rows = [(k, _cells(line)) for k, line in lines[first + 1 : stop]]
        years, time, ages = _survey_header(source, name, lines[first][0], rows[:3], mark)
        _check_rows(source, rows[3:], len(years), rows[0][0])
        if (spare := len(rows[3][1]) - 1 - len(ages)) < 0:
            raise InputError(
                f"{source}, row {rows[3][0]}: {len(rows[3][1])} values, where row {rows[2][0]} "
                f"calls for the effort and {len(ages)} ages. Correct one of them."
            )
        if spare:
            notes.append(f"{name} has values after age {ages[-1]}, which its header leaves out.")
        for year, (line, (effort, *indices)) in zip(years, rows[3:], strict=True):
            for age, index in zip(ages, indices, strict=False):
                value = _per_effort(index, effort, mark)
                grid.lines.append(line)
                grid.rows.append([name, float(year), "" if age < 0 else float(age), value, time])
    return grid


def _survey_header(
    source: str, name: str, line: int, rows: list[tuple[int, list[Cell]]], mark: str
) -> tuple[range, float, range]:
    """A survey's years, the middle of its season, and its ages."""
    head = [
        [value_of(cell, mark) for cell in cells if isfinite(value_of(cell, mark))]
        for _, cells in rows
    ]
    if [len(row) for row in head] != [2, 4, 2]:
        raise InputError(
            f"{source}, row {line}: {name!r} must be followed by rows with its first and last "
            "year; two codes and its first and last time; and its first and last age."
        )
    years, ages = (range(int(first), int(last) + 1) for first, last in (head[0], head[2]))
    if not 0 < len(years) * len(ages) <= _MOST_CELLS:
        raise InputError(f"{source}, row {line}: correct the years or the ages of {name!r}.")
    return years, sum(head[1][2:]) / 2, ages


def _per_effort(index: Cell, effort: Cell, mark: str) -> Cell:
    """Text is kept for the message that refuses it. Without an effort, the index is missing."""
    if text := [cell for cell in (index, effort) if isinf(value_of(cell, mark))]:
        return text[0]
    size = value_of(effort, mark)
    return value_of(index, mark) / size if size > 0 else ""


def _is_name(line: str) -> bool:
    return is_text(_cells(line)[0]) and not (_is_row(line) and len(_cells(line)) > 3)


def _check_rows(source: str, rows: list[tuple[int, list[Cell]]], years: int, line: int) -> None:
    """Refuse rows that are not one a year, as the header's `line` has them, or not all as long."""
    if len(rows) != years:
        raise InputError(
            f"{source}, row {line}: these years call for {years} rows of values, and {len(rows)} "
            "follow. Correct the years, or the rows."
        )
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    for own, cells in (row for row in rows if len(row[1]) != usual):
        raise InputError(
            f"{source}, row {own}: {len(cells)} values, where other rows have {usual}. Correct it."
        )


def _cells(line: str, is_one: bool = False) -> list[Cell]:
    """A line's values, without any comment. Commas part them, unless blanks alone can.

    In a line that `is_one` value, such as 0,2, a comma is a mark of that number.
    """
    line = re.split(r"[#!]", line)[0].strip(" \t,;")
    apart = re.split(r"[ \t]*;[ \t]*|[ \t]+", line)
    if (len(apart) > 1 or is_one) and not any(map(is_text, apart)) and not re.search(r",\s", line):
        return [*apart]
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
    """Long rows may go on in the next lines, and one value a year may run along them."""
    rows: list[tuple[int, list[Cell]]] = []
    for line, cells in lines:
        if rows and len(rows[-1][1]) < width:
            rows[-1][1].extend(cells)
        else:
            rows.append((line, cells.copy()))
    if width == 1 and len(lines) < height == sum(len(cells) for _, cells in lines):
        return [(line, [cell]) for line, cells in lines for cell in cells]
    return rows if [len(cells) for _, cells in rows] == [width] * height else lines
