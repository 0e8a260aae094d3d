"""A table by year and age that is printed in several blocks, or several such tables in one file."""

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid, Score, find_header, label
from hmjax.io.formats.numbers import Cell, is_number, is_text
from hmjax.io.formats.text import SPACES
from hmjax.io.layouts.plain import table_of
from hmjax.io.tables.headings import ages_across, years_across
from hmjax.io.tables.table import TABLE


def of_blocks(grid: Grid, score: Score) -> Grid | None:
    """A row for each block, year and age, if several headers have ages or years; else None.

    Blocks that overlap are different tables, which the column `table` tells apart.
    """
    if not grid.rows:
        return None
    first, _ = find_header(grid.rows, score)
    header = [label(cell) for cell in grid.rows[first]]
    across = years_across if len(years_across(header)) > 1 else ages_across
    if len(places := across(header)) < 2 or (key := min(places) - 1) < 0 or any(header[:key]):
        return None
    tops = [
        k
        for k, row in enumerate(grid.rows[first:-1], first)
        if [*map(label, row[: key + 1])] == header[: key + 1]
        and _go_by_one([*across([*map(label, row)]).values()])
    ]
    if len(tops) < 2 or tops[0] != first:
        return None
    down, along = ("age", "year") if across is years_across else ("year", "age")
    rows: list[tuple[int, dict[str, Cell]]] = []
    for number, (top, end) in enumerate(zip(tops, [*tops[1:], len(grid.rows)], strict=True), 1):
        names = [label(cell) for cell in grid.rows[top]]
        places = across(names)
        for line, row in zip(grid.lines[top + 1 : end], grid.rows[top + 1 : end], strict=True):
            if not any(map(is_number, row[key + 1 :])):
                text = " ".join(map(label, row)).strip()
                rows += [(line, {"year": text})] * any(map(is_text, row))
                continue
            is_short = len(row) < len(names) and grid.delimiter in SPACES
            if is_short or any(map(is_number, row[len(names) :])):
                raise InputError(
                    f"{grid.source}, row {line}: {len(row)} cells, where the header has "
                    f"{len(names)}. Give it one cell for each column, with NA for a missing value."
                )
            if any(is_number(row[k]) for k in range(key + 1, len(row)) if k not in places):
                return None
            for k in (k for k in places if k < len(row)):
                heading = str(places[k]) if along == "year" else names[k]
                cells = {down: row[key], along: heading, "value": row[k], TABLE: str(number)}
                rows.append((line, cells))
    return table_of(grid.source, grid.lines[first], rows)._replace(delimiter=grid.delimiter.strip())


def _go_by_one(values: list[int]) -> bool:
    return bool(values) and values == [*range(values[0], values[0] + len(values))]
