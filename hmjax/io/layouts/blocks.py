"""A sheet or file that holds several tables, one beside another or one below another."""

import re
from collections.abc import Mapping
from itertools import pairwise

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid, Score, choices, find_header, label
from hmjax.io.formats.numbers import Cell, is_number, is_text
from hmjax.io.layouts.plain import Plain
from hmjax.io.tables.names import YEAR, same_name
from hmjax.io.tables.table import TABLE

_COPY = re.compile(r"(?<=\D)\.+\d+$")
"""What R and pandas add to a name that repeats."""


def one_below_another(grid: Grid, score: Score) -> Grid:
    """Tables that stand side by side, each with its own years, as one below another.

    If the wanted columns are spread over them, they are joined by year. Any other grid stays.
    """
    if not grid.rows:
        return grid
    top, _ = find_header(grid.rows, score)
    names = [label(cell) for cell in grid.rows[top]]
    names = [bare if (bare := _COPY.sub("", n)) in names[:k] else n for k, n in enumerate(names)]
    first = next(k for k, name in enumerate(names) if name)
    years = [k for k, name in enumerate(names) if YEAR.rank(name) == 2]
    keys = [k for k, name in enumerate(names) if same_name(name, names[[*years, first][0]])]
    if len(years) > 1 and all(score(names[a:b]) >= 1 for a, b in pairwise([*years, None])):
        keys = years
    if len(keys) < 2 or is_number(names[keys[0]]):
        return grid
    lead = keys[0] - first
    starts = [k - lead for k in keys]
    if any(start <= key for start, key in zip(starts[1:], keys, strict=False)):
        return grid
    parts = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]
    below = [*zip(grid.lines[top + 1 :], grid.rows[top + 1 :], strict=True)]
    are_alike = len({(*filter(None, names[part]),) for part in parts}) == 1
    serving = [part for part in parts if are_alike or score(names[part]) >= 1]
    if len(serving) < 2:
        return _joined(grid, top, names, parts, lead) if score(names) >= 1 else grid
    rows: list[tuple[int, list[Cell]]] = []
    for part in serving:
        width = max(k for k, name in enumerate(names[part], 1) if name)
        rows.append((grid.lines[top], [*names[part][:width]]))
        for line, row in below:
            if any(cell != "" for cell in row[part]):
                rows.append((line, row[part] if any(row[part][width:]) else row[part][:width]))
    return grid._replace(lines=[line for line, _ in rows], rows=[row for _, row in rows])


def _joined(grid: Grid, top: int, names: list[str], parts: list[slice], key: int) -> Grid:
    """The `parts` of the rows under `top`, matched by the year that each has at the place `key`."""
    header = [names[parts[0]][key]]
    rows: dict[str, tuple[int, list[Cell]]] = {}
    for part in parts:
        start, width, seen = len(header), len(names[part]), set()
        header += names[part][:key] + names[part][key + 1 :]
        for line, row in zip(grid.lines[top + 1 :], grid.rows[top + 1 :], strict=True):
            own = [*row[part], *[""] * (width - len(row[part]))]
            if not any(cell != "" for cell in own):
                continue
            if (year := label(own.pop(key))) in seen or len(own) >= width:
                return grid
            seen.add(year)
            cells = rows.setdefault(year, (line, [year]))[1]
            cells += [*[""] * (start - len(cells)), *own]
    filled = [[*cells, *[""] * (len(header) - len(cells))] for _, cells in rows.values()]
    lines = [grid.lines[top], *(line for line, _ in rows.values())]
    return grid._replace(lines=lines, rows=[[*header], *filled])


def one_of_several(grid: Grid, score: Score, where: Mapping[str, object]) -> Plain | None:
    """Read a file in which tables follow one another, each under its own header; else None.

    If several have the columns that are wanted, they are numbered in a new column `table`.
    """
    tops: list[int] = []
    has_data = True
    for k, row in enumerate(grid.rows):
        if any(map(is_number, row[:3])):
            has_data = True
        elif has_data and sum(map(is_text, row)) > 1 and _heads_a_table(grid, k, score):
            tops, has_data = [*tops, k], False
    spans = [slice(*ends) for ends in zip(tops, [*tops[1:], None], strict=False)]
    serving = [span for span in spans if score([*map(label, grid.rows[span.start])]) >= 1]
    headers = [grid.rows[span.start] for span in serving]
    if len(tops) < 2 or not serving or any(same_name(label(c), TABLE) for h in headers for c in h):
        return None
    numbered = dict(zip(map(str, range(1, len(serving) + 1)), serving, strict=True))
    if (wanted := str(where.get(TABLE))) in numbered:
        numbered = {wanted: numbered[wanted]}
    elif any(header != headers[0] for header in headers):
        lines = ", ".join(dict.fromkeys(str(grid.lines[span.start]) for span in serving))
        raise InputError(
            f"{grid.source} has tables of SSB and recruits under different headers, at rows "
            f"{lines}. Choose with {choices('where', (f'{TABLE}={n}' for n in numbered))}."
        )
    first = next(iter(numbered.values())).start
    if len(serving) == 1 and TABLE not in where:
        own = grid._replace(lines=grid.lines[serving[0]], rows=grid.rows[serving[0]])
        return Plain(own, [f"Of {len(tops)} tables, the one at row {grid.lines[first]} is read."])
    lines_kept = [grid.lines[first]]
    rows: list[list[Cell]] = [[TABLE, *grid.rows[first]]]
    for number, span in numbered.items():
        for line, row in [*zip(grid.lines[span], grid.rows[span], strict=True)][1:]:
            lines_kept.append(line)
            rows.append([number if any(map(is_number, row)) else "", *row])
    note = f"The file's {len(serving)} tables are numbered in the column {TABLE!r}."
    return Plain(grid._replace(lines=lines_kept, rows=rows), [note])


def _heads_a_table(grid: Grid, k: int, score: Score) -> bool:
    """Whether row `k` is a header: it names a column of years, and has numbers just below it."""
    names, below = [*map(label, grid.rows[k])], grid.rows[k + 1 : k + 4]
    is_named = any(YEAR.rank(name) == 2 for name in names) or score(names) >= 1
    return (
        is_named
        and not any(map(is_number, names))
        and any(is_number(cell) for row in below for cell in row)
    )
