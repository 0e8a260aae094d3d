"""The one way in for every file: from a path to a table under its header."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from hmjax.errors import InputError, choice, listed
from hmjax.io.formats import asap, lowestoft
from hmjax.io.formats.grid import HEADER_WITHIN, Grid, Score, find_header, label
from hmjax.io.formats.numbers import MARKS, Cell, is_number, is_text
from hmjax.io.formats.r_data import is_of_r, r_grids, unpacked
from hmjax.io.formats.r_prints import as_one_table
from hmjax.io.formats.source import Place, Source, decoded, load
from hmjax.io.formats.text import SPACES, text_grid
from hmjax.io.formats.workbook import best_grid, is_workbook, sheet_grids
from hmjax.io.formats.xml_records import is_xml, xml_grid
from hmjax.io.tables.names import YEAR, is_a_corner, same_name
from hmjax.io.tables.table import Table

MOST_COLUMNS = 2000

_MOST_HEADER_ROWS, _TITLE_ROWS = 4, 3
_AGE_OR_YEAR = re.compile(r"\d\d?([.,]\d)?|[12]\d{3}")


@dataclass(frozen=True, kw_only=True)
class Opening:
    """What any reader can be told of its file."""

    sheet: str | int | None = None
    decimal: str | None = None
    """"point" or "comma", where the file leaves it in doubt."""
    where: Mapping[str, object] = field(default_factory=dict)
    """Keep only the rows that have these values in these columns."""

    def own_text(
        self, source: str, text: str, notes: list[str], warnings: list[str]
    ) -> Grid | None:
        """The grid of a kind of text file that only this reader knows."""
        return None

    def joined(self, source: str, grids: Mapping[str, Grid], notes: list[str]) -> Grid | None:
        """One table from several sheets or objects, where none would serve alone."""
        return None

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        """A header and its rows, from any layout that only this reader knows."""
        return grid


def read_table(
    path: Place, how: Opening, score: Score, header_rows: int = _MOST_HEADER_ROWS
) -> Table:
    """Open a file of any format as a table. `score` picks the sheet, delimiter and header.

    Rows of units or of subheadings join the header, up to `header_rows` in all.
    """
    mark = None if how.decimal is None else choice("decimal mark", how.decimal, MARKS)
    source, notes, warnings = unpacked(load(path)), list[str](), list[str]()
    grid = how.as_plain(_grid_of(source, how, score, notes, warnings), notes, warnings)
    if max(map(len, grid.rows), default=0) > MOST_COLUMNS:
        raise InputError(f"{grid.source} has over {MOST_COLUMNS:,} columns, the limit.")
    top, share = find_header(grid.rows, score)
    if (
        not share
        and len(grid.rows) > HEADER_WITHIN
        and not any(map(is_number, grid.rows[HEADER_WITHIN - 1]))
    ):
        raise InputError(
            f"{grid.source} has no header in its first {HEADER_WITHIN} rows. Delete the rows above "
            "the table."
        )
    first = top + 1
    while first < min(len(grid.rows), top + header_rows) and _is_heading(grid.rows, top, first):
        first += 1
    if first >= len(grid.rows):
        raise InputError(f"{grid.source} has no data. It needs a header and a row for each year.")
    heads = [[label(cell) for cell in row] for row in grid.rows[top:first]]
    above = [[label(cell) for cell in row] for row in grid.rows[max(top - _TITLE_ROWS, 0) : top]]
    if grid.delimiter in SPACES:
        # Blanks cannot show which column a unit is under.
        heads = [heads[0][heads[0][0] == "#" :]]
    elif above and any(above[-1][1:]) and score(_names([above[-1], *heads])) > share:
        heads = [above.pop(), *heads] if len(heads) < header_rows else heads
    rows = grid.rows[first:]
    if _has_row_names(heads[0], rows):
        heads = [["", *head] for head in heads]
    names = _names(heads)
    names[0] = "" if is_a_corner(names[0]) else names[0]
    if not names[0] and not YEAR.candidates(names) and _are_years([row[0] for row in rows]):
        names[0] = "year"
    sizes = [len(row) for row in rows]
    for row in rows:
        row += [""] * (len(names) - len(row))
    lines: list[object] = [*grid.lines[first:]]
    table = Table(
        grid.source, names, lines, rows, sizes, heads[0], grid.delimiter, mark, notes, warnings
    )
    return replace(table, title=" ".join(text for row in above for text in row if text))


def _grid_of(
    source: Source, how: Opening, score: Score, notes: list[str], warnings: list[str]
) -> Grid:
    """The cells of one of R's files, a workbook or a text file, as they are laid out there."""
    if is_of_r(source):
        grids = r_grids(source, how.sheet, warnings)
        shares = {name: _share_once_plain(one, how, score) for name, one in grids.items()}
        joined = (
            None if how.sheet or 1 in shares.values() else how.joined(source.name, grids, notes)
        )
        grid = joined or best_grid(source, grids, how.sheet, shares, "objects")
    elif is_workbook(source):
        grids = {name: _split(g, score) for name, g in sheet_grids(source, how.sheet).items()}
        shares = {
            name: find_header(g.rows, score)[1] if _has_data(g) else -1 for name, g in grids.items()
        }
        joined = None if 1 in shares.values() else how.joined(source.name, grids, notes)
        grid = joined or best_grid(source, grids, None, shares, "sheets")
    elif how.sheet is not None:
        raise InputError(f"{source.name} is text, and has no sheets. Leave out --sheet.")
    else:
        text, code_page = decoded(source)
        if code_page:
            notes.append(f"The encoding is taken to be {code_page}.")
        grid = (
            how.own_text(source.name, text, notes, warnings)
            or (xml_grid(source.name, text) if is_xml(text) else None)
            or asap.grid_of(source.name, text, notes)
            or lowestoft.grid_of(source.name, text, warnings)
            or text_grid(source.name, as_one_table(text), score)
        )
    return grid


def _has_data(sheet: Grid) -> bool:
    return any(sum(map(is_number, row)) > 1 for row in sheet.rows)


def _split(sheet: Grid, score: Score) -> Grid:
    """A sheet that has a whole line of delimited text in each row's first cell, as that text."""
    if not all(isinstance(row[0], str) and len(row) == 1 for row in sheet.rows) or not sheet.rows:
        return sheet
    lines = {line: label(row[0]) for line, row in zip(sheet.lines, sheet.rows, strict=True)}
    text = "\n".join(lines.get(line, "") for line in range(1, sheet.lines[-1] + 1))
    with suppress(InputError):
        if find_header((grid := text_grid(sheet.source, text, score)).rows, score)[1] >= 1:
            return grid if grid.delimiter not in SPACES else sheet
    return sheet


def _share_once_plain(grid: Grid, how: Opening, score: Score) -> float:
    """The share of the wanted columns that a grid has, once it is laid out plainly.

    A layout that is known, but needs an option, could serve too, and so counts as 1.
    """
    try:
        return find_header(how.as_plain(grid, [], []).rows, score)[1]
    except InputError:
        return 1.0


def selected(table: Table, where: Mapping[str, object]) -> Table:
    """The rows that match `where`. Case and blanks are ignored if nothing matches exactly."""
    for name, value in where.items():
        own = table.labels(table.named(name, "where"))
        wanted = label(value) if isinstance(value, float) else str(value)
        if {"0", "1"} & {*own}:  # as R's and Excel's logical values are read
            wanted = {"true": "1", "false": "0"}.get(wanted.casefold(), wanted)
        kept = [k for k, text in enumerate(own) if text == wanted] or [
            k for k, text in enumerate(own) if same_name(text, wanted)
        ]
        if not kept:
            raise InputError(
                f"{table.source}: no row has {name} {wanted!r}. "
                f"Choose from {listed(dict.fromkeys(own))} with --where."
            )
        table = table.take(sorted([*kept, *_slipped_among(table, kept)]))
    return table


def _slipped_among(table: Table, kept: list[int]) -> list[int]:
    """Rows amid those `kept` that have more or fewer cells, and so may match in another column."""
    sizes, runs = table.sizes or [], zip(kept, kept[1:], kept[2:], kept[3:], strict=False)
    lone = (b + 1 for a, b, c, d in runs if (b - a, c - b, d - c) == (1, 2, 1))
    return [k for k in lone if sizes and sizes[k - 1] == sizes[k + 1] != sizes[k]]


def that_apply(table: Table, where: Mapping[str, object]) -> dict[str, object]:
    """The conditions on columns that this table has."""
    return {
        key: value for key, value in where.items() if any(same_name(key, n) for n in table.names)
    }


def _is_heading(rows: list[list[Cell]], top: int, k: int) -> bool:
    """A row of units, or the lower half of a header, and not a subheading of the rows below.

    It may hold ages or years, if it fills a gap in the row above and has no number where the data
    have their first.
    """
    row = rows[k]
    if not (numbers := [label(cell) for cell in row if is_number(cell)]):
        return any(map(is_text, row[1:]))
    if k + 1 == len(rows) or not all(map(_AGE_OR_YEAR.fullmatch, numbers)):
        return False
    key = next((place for place, cell in enumerate(rows[k + 1]) if is_number(cell)), len(row))
    spanned = [
        cell != "" and over == "" for over, cell in zip_longest(rows[top], row, fillvalue="")
    ]
    return key < len(row) and not is_number(row[key]) and any(spanned[key + 1 :])


def _names(heads: list[list[str]]) -> list[str]:
    """A name over several columns, as of a merged cell, goes with each of the names under it."""
    names = heads[0]
    for lower in heads[1:]:
        joined, over = [], ""
        for upper, under in zip_longest(names, lower, fillvalue=""):
            over = upper or (over if under else "")
            joined.append(over if same_name(over, under) else f"{over} {under}".strip())
        names = joined
    counts = Counter(names)
    return [f"{n} (column {k})" if n and counts[n] > 1 else n for k, n in enumerate(names, 1)]


def _are_years(cells: list[Cell]) -> bool:
    years = [cell for cell in cells if re.fullmatch(r"[12]\d{3}", label(cell))]
    return 2 * len(years) > len(cells)


def _has_row_names(header: list[str], rows: list[list[Cell]]) -> bool:
    """R writes one more cell in each row than in the header, and no two of them alike."""
    longer = [row for row in rows if len(row) == len(header) + 1]
    firsts = [row[0] for row in longer]
    if 2 * len(longer) <= len(rows) or len(set(firsts)) < len(firsts):
        return False
    for year in YEAR.candidates(header)[:1]:
        shifted, in_place = (_are_years([row[year + k] for row in longer]) for k in (1, 0))
        if shifted != in_place:
            return shifted
    return any(row[-1] != "" for row in longer)
