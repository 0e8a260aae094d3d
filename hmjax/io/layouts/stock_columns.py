"""Several stocks side by side, each with its own column of SSB and of recruits."""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest

from hmjax.io.formats.grid import HEADER_WITHIN, Grid, label
from hmjax.io.formats.numbers import Cell, is_number
from hmjax.io.layouts.plain import Plain, table_of
from hmjax.io.tables.names import RECRUITS, SSB, YEAR, Role, age_in, is_a_limit, unit_in

_NOTE = "Each stock has its own columns. They are told apart by the column 'stock'."
_MOST_WORDS = 12


def by_stock(grid: Grid) -> Plain | None:
    """From names such as `cod_ssb` and `cod_rec`, or a stock's name above `SSB` and `Recruits`."""
    top = next((k for k, row in enumerate(grid.rows[:HEADER_WITHIN]) if _is_data(row)), 0)
    if not top:
        return None
    names = [label(cell) for cell in grid.rows[top - 1]]
    if len(SSB.candidates(names)) == len(RECRUITS.candidates(names)) == 1:
        return None
    found = _stacked(grid, top, names)
    if found is None and top > 1 and len(grid.rows[top - 2]) > 1:
        found = _stacked(grid, top, _under(grid.rows[top - 2], names))
    return found


def of_two_tables(source: str, grids: Mapping[str, Grid]) -> Grid | None:
    """One sheet or object named as SSB and one as recruits, each with a column a stock."""
    titles, rows = [*grids], dict[str, tuple[int, dict[str, Cell]]]()
    for role, quantity in ((SSB, "ssb"), (RECRUITS, "recruits")):
        own = role.candidates([title.removesuffix(".data") for title in titles])
        if len(own) != 1 or not (grid := grids[titles[own[0]]]).rows:
            return None
        header = [label(cell) for cell in grid.rows[0]]
        if header[0] and not YEAR.rank(header[0]):
            return None
        years = [label(row[0]) for row in grid.rows[1:]]
        if len({*years}) < len(years) or len({*header}) < len(header):
            return None
        for line, year, row in zip(grid.lines[1:], years, grid.rows[1:], strict=True):
            for stock, cell in zip(header[1:], row[1:], strict=False):
                if stock and cell != "":
                    start: dict[str, Cell] = {"stock": stock, "year": year}
                    rows.setdefault(f"{stock} {year}", (line, start))[1][quantity] = cell
    return table_of(source, 0, [*rows.values()])


def _is_data(row: Sequence[Cell]) -> bool:
    return any(map(is_number, row[:2]))


def _under(upper: Sequence[Cell], names: list[str]) -> list[str]:
    """A merged cell is over each column up to the next."""
    joined, over = [], ""
    for above, name in zip_longest(map(label, upper), names, fillvalue=""):
        over = above or over
        joined.append(name if YEAR.rank(name) else f"{over} {name}".strip())
    return joined


def _stacked(grid: Grid, top: int, names: list[str]) -> Plain | None:
    ssb, recruits = (_by_stem(role, names) for role in (SSB, RECRUITS))
    stocks, years = [stem for stem in ssb if stem in recruits], YEAR.candidates(names)
    if len(stocks) < 2 or len(years) != 1:
        return None
    rows = []
    for stock in stocks:
        about: dict[str, Cell] = {"stock": stock}
        for quantity, name in (("SSB", names[ssb[stock]]), ("Recruits", names[recruits[stock]])):
            about[f"{quantity} units"] = unit_in(name) or ""
        age = age_in(names[recruits[stock]])
        about["recruit_age"] = "" if age is None else str(age)
        places = {"year": years[0], "ssb": ssb[stock], "recruits": recruits[stock]}
        for line, row in zip(grid.lines[top:], grid.rows[top:], strict=True):
            if len(row) > len(names):
                return None  # its values may have slipped
            cells = {name: row[k] if k < len(row) else "" for name, k in places.items()}
            if is_number(cells["year"]):
                rows.append((line, about | cells))
    stacked = table_of(grid.source, grid.lines[top - 1], rows)
    return Plain(stacked._replace(delimiter=grid.delimiter.strip()), [_NOTE])


def _by_stem(role: Role, names: list[str]) -> dict[str, int]:
    """The columns that hold this quantity, by what is left of their names without it."""
    found: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        words = re.findall(r"[^\s_.]+", re.sub(r"\(.*?\)|\[.*?\]", " ", name))
        if is_a_limit(name) or len(words) > _MOST_WORDS:
            continue
        cuts = [(" ".join(words[:k]), " ".join(words[k:])) for k in range(1, len(words))]
        readings = [*cuts, *((end, start) for start, end in cuts)]
        stems = [stem for stem, quantity in readings if role.is_all_of(quantity)]
        if stems:
            found.setdefault(min(stems, key=len), []).append(column)
    return {stem: columns[0] for stem, columns in found.items() if len(columns) == 1}
