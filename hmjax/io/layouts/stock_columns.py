"""Several stocks side by side, each with its own column of SSB and of recruits."""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest

from hmjax.errors import listed
from hmjax.io.formats.grid import HEADER_WITHIN, Grid, label
from hmjax.io.formats.numbers import Cell, is_number
from hmjax.io.layouts.plain import Plain, table_of
from hmjax.io.tables.names import (
    RECRUITS,
    SSB,
    YEAR,
    Role,
    age_in,
    is_a_limit,
    unit_called,
    unit_in,
)

NOTE = "Each stock has its own columns. They are told apart by the column 'stock'."
_MOST_WORDS = 12
_MOST_HEADER_ROWS = 3


def by_stock(grid: Grid) -> Plain | None:
    """Stack stocks that stand side by side into one table with a column `stock`; else None.

    They are known by names such as `cod_ssb` and `cod_rec`, or by a stock's name above `SSB` and
    `Recruits`.
    """
    firsts = (row[:2] for row in grid.rows[:HEADER_WITHIN])
    top = next((k for k, cells in enumerate(firsts) if any(map(is_number, cells))), 0)
    for depth in range(1, min(top, _MOST_HEADER_ROWS) + 1):
        names = _names(grid.rows[top - depth : top])
        best = [[role.rank(names[k]) for k in role.candidates(names)] for role in (SSB, RECRUITS)]
        if all(len(own) == 1 for own in best) and max(best) == [2]:
            return None
        if all(len(row) == len(names) + 1 for row in grid.rows[top:]):  # R's row names
            names.insert(0, "" if YEAR.candidates(names) else "year")
        if found := _stacked(grid, top, names):
            return found
    return None


def of_two_tables(source: str, grids: Mapping[str, Grid]) -> Grid | None:
    """Join a sheet or object of SSB to one of recruits, each with a column for each stock.

    It is None unless exactly one of `grids` is named as each.
    """
    titles, rows = [*grids], dict[tuple[str, str], tuple[int, dict[str, Cell]]]()
    for role, quantity in ((SSB, "ssb"), (RECRUITS, "recruits")):
        own = role.candidates([title.removesuffix(".data") for title in titles])
        if len(own) != 1 or (values := _by_stock_and_year(grids[titles[own[0]]])) is None:
            return None
        for (stock, year), (line, cell) in values.items():
            start: dict[str, Cell] = {"stock": stock, "year": year}
            rows.setdefault((stock, year), (line, start))[1][quantity] = cell
    return table_of(source, 0, [*rows.values()])


def _by_stock_and_year(grid: Grid) -> dict[tuple[str, str], tuple[int, Cell]] | None:
    """Each value's line and cell by (stock, year), or None if the grid is not laid out so.

    Years may run down or across. Columns of lower or upper limits are left out.
    """
    if len(grid.rows) < 2:
        return None
    rows, lines = grid.rows, grid.lines
    if all(re.fullmatch(r"[12]\d{3}", label(cell)) for cell in rows[0][1:]):
        rows = [[*column] for column in zip_longest(*rows, fillvalue="")]
        rows[0][0], lines = "year", [*range(1, len(rows) + 1)]
    header = [label(cell) for cell in rows[0]]
    of_years = YEAR.candidates(header) or [0] * (not header[0])
    if len(of_years) != 1 or len({*header}) < len(header):
        return None
    years = [label(row[of_years[0]]) if of_years[0] < len(row) else "" for row in rows[1:]]
    if len({*years}) < len(years):
        return None
    return {
        (stock, year): (line, cell)
        for line, year, row in zip(lines[1:], years, rows[1:], strict=True)
        for stock, cell in zip(header, row, strict=False)
        if stock and cell != "" and stock != header[of_years[0]] and not is_a_limit(stock)
    }


def _names(heads: Sequence[Sequence[Cell]]) -> list[str]:
    """A name for each column, from a header of one or more rows.

    If there are several, a cell of the top row also stands over the empty cells to its right.
    """
    names, over = [], ""
    for column in zip_longest(*heads, fillvalue=""):
        top, *lower = texts = [label(cell) for cell in column]
        over = top or (over if lower else "")
        parts = [f"({text})" if unit_called(text) else text for text in lower if text]
        years = (text for text in texts if YEAR.rank(text) == 2)
        names.append(next(years, " ".join([over, *parts]).strip()))
    return names


def _stacked(grid: Grid, top: int, names: list[str]) -> Plain | None:
    """A row for each stock and year, from the rows from `top` down, whose columns have `names`.

    It is None unless at least two stocks have both SSB and recruits.
    """
    ssb, recruits = (by_stem(role, names) for role in (SSB, RECRUITS))
    stocks = [stem for stem in ssb if stem in recruits]
    if len(stocks) < 2 or (years := _years_of([ssb[stem] for stem in stocks], names)) is None:
        return None
    rows = []
    for stock, year in zip(stocks, years, strict=True):
        about: dict[str, Cell] = {"stock": stock}
        for quantity, name in (("SSB", names[ssb[stock]]), ("Recruits", names[recruits[stock]])):
            about[f"{quantity} units"] = unit_in(name) or ""
        age = age_in(names[recruits[stock]])
        about["recruit_age"] = "" if age is None else str(age)
        places = {"year": year, "ssb": ssb[stock], "recruits": recruits[stock]}
        for line, row in zip(grid.lines[top:], grid.rows[top:], strict=True):
            if len(row) > len(names):
                return None  # its values may have slipped
            cells = {name: row[k] if k < len(row) else "" for name, k in places.items()}
            if is_number(cells["ssb"]) or is_number(cells["recruits"]) or is_number(cells["year"]):
                rows.append((line, about | cells))
            elif not any(map(is_number, row)):  # it may be the subheading of a forecast
                rows.append((line, {"year": " ".join(map(label, row)).strip()}))
    stacked = table_of(grid.source, grid.lines[top - 1], rows)
    used = {*years, *(own[stock] for own in (ssb, recruits) for stock in stocks)}
    numeric = {k for row in grid.rows[top:] for k, cell in enumerate(row) if is_number(cell)}
    unused = [names[k] for k in sorted(numeric - used) if names[k]]
    notes = [NOTE, *[f"Numbers not used: {listed(unused, 20)}."] * bool(unused)]
    return Plain(stacked._replace(delimiter=grid.delimiter.strip()), notes)


def _years_of(columns: list[int], names: list[str]) -> list[int] | None:
    """The column of years for each of `columns`: the only one, or each one's own before it."""
    years = [k for k, name in enumerate(names) if YEAR.resembles(name.rstrip("._ 0123456789"))]
    if len(years) == 1:
        return years * len(columns)
    before = [max((k for k in years if k < column), default=-1) for column in columns]
    return before if before == years else None


def by_stem(role: Role, names: list[str]) -> dict[str, int]:
    """The columns that hold this quantity, by what is left of their names without it."""
    found: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        bare = re.sub(r"[(\[].*?[)\]]", lambda part: "" if unit_in(part[0]) else part[0], name)
        words = re.findall(r"[^\s_.()\[\]]+", re.sub(r"(?<=[a-z])(?=SSB|Rec)", " ", bare))
        if is_a_limit(name) or len(words) > _MOST_WORDS:
            continue
        cuts = [(" ".join(words[:k]), " ".join(words[k:])) for k in range(1, len(words))]
        readings = [*cuts, *((end, start) for start, end in cuts)]
        stems = [stem for stem, quantity in readings if role.rank(quantity)]
        if stems:
            found.setdefault(min(stems, key=len), []).append(column)
    return {stem: columns[0] for stem, columns in found.items() if len(columns) == 1}
