"""Which layout a grid of SSB and recruits has."""

import re
from collections.abc import Mapping
from itertools import zip_longest

from hmjax.errors import InputError
from hmjax.io.formats.grid import HEADER_WITHIN, Grid, Score, find_header, label
from hmjax.io.formats.numbers import Cell, is_number, is_text
from hmjax.io.formats.text import SPACES
from hmjax.io.layouts import flr, stock_smart, stock_synthesis
from hmjax.io.layouts.plain import Plain
from hmjax.io.tables.names import YEAR, same_name

_FEWEST_YEARS_ACROSS = 3
_TABLE = "table"


def plain_series(grid: Grid, score: Score, where: Mapping[str, object], mark: str | None) -> Plain:
    """Recognise a grid's layout, and turn it into a plain table with a row for each year.

    A program's own layout is used if it gives at least as many of the columns that `score` wants as
    the grid does as it is. `mark` is the decimal mark, if known.
    """

    def share(candidate: Grid) -> float:
        return find_header(candidate.rows, score)[1]

    known = (
        stock_synthesis.yearly(grid, where, mark)
        or stock_smart.by_assessment(grid)
        or flr.yearly(grid, score, where, mark)
    )
    if known and share(known.grid) >= share(grid):
        return known
    if share(grid) < 1 and (turned := _years_across(grid)) and share(turned) > share(grid):
        return Plain(turned, ["The years run across the top, so rows here are the file's columns."])
    grid = _as_sms_means_it(grid)
    return _one_of_several(grid, score, where) or Plain(_without_lone_numbers(grid))


def _as_sms_means_it(grid: Grid) -> Grid:
    """Mend the summary tables of SMS, the stochastic multispecies model, so that columns line up.

    Each species' table ends with a year that has only its SSB, after blanks, which become NA. The
    units are in a row of their own, whose first two are added to the names of recruits and SSB.
    """
    if grid.delimiter not in SPACES:
        return grid
    rows: list[list[Cell]] = []
    width = 0
    firsts = [row[0] for row in grid.rows[1:]]
    for row, next_first in zip(grid.rows, [*firsts, ""], strict=False):
        if [label(cell).casefold() for cell in row[:4]] == ["year", "recruits", "ssb", "tsb"]:
            width = len(row)
        elif width and len(row) > 1 and all(re.fullmatch(r"\(.+\)", label(c)) for c in row[:2]):
            year, recruits, ssb, *others = rows[-1]
            if label(ssb).casefold() == "ssb":
                rows[-1] = [year, f"{recruits} {row[0]}", f"{ssb} {row[1]}", *others]
        is_next = width and len(row) == 2 and all(map(is_number, row)) and not is_number(next_first)
        filled: list[Cell] = [*row[:1], "NA", *row[1:], *["NA"] * (width - 3)]
        rows.append(filled if is_next else row)
    return grid._replace(rows=rows)


def _without_lone_numbers(grid: Grid) -> Grid:
    """Make a comment of a last row of one number: SMS ends so, with next year's SSB and no year."""
    last = grid.rows[-1] if grid.rows else []
    is_lone = (
        len(last) == 1 and is_number(last[0]) and not re.fullmatch(r"[12]\d{3}", label(last[0]))
    )
    if is_lone and grid.delimiter in SPACES:
        return grid._replace(rows=[*grid.rows[:-1], [f"# {last[0]}"]])
    return grid


def _one_of_several(grid: Grid, score: Score, where: Mapping[str, object]) -> Plain | None:
    """Read a file in which tables follow one another, each under its own header; else None.

    If several have the columns that are wanted, they are numbered in a new column `table`.
    """
    tops: list[int] = []
    has_data = True
    for k, row in enumerate(grid.rows):
        if any(map(is_number, row[:3])):
            has_data = True
        elif has_data and sum(map(is_text, row)) > 1 and _heads_a_table(grid, k):
            tops, has_data = [*tops, k], False
    spans = [slice(*ends) for ends in zip(tops, [*tops[1:], None], strict=False)]
    serving = [span for span in spans if score([*map(label, grid.rows[span.start])]) >= 1]
    headers = [grid.rows[span.start] for span in serving]
    if len(tops) < 2 or not serving or any(same_name(label(c), _TABLE) for h in headers for c in h):
        return None
    numbered = dict(zip(map(str, range(1, len(serving) + 1)), serving, strict=True))
    if (wanted := str(where.get(_TABLE))) in numbered:
        numbered = {wanted: numbered[wanted]}
    elif any(header != headers[0] for header in headers):
        lines = ", ".join(str(grid.lines[span.start]) for span in serving)
        raise InputError(
            f"{grid.source} has tables of SSB and recruits under different headers, at rows "
            f"{lines}. Choose one with --where {_TABLE}=1, and so on."
        )
    first = next(iter(numbered.values())).start
    if len(serving) == 1 and _TABLE not in where:
        own = grid._replace(lines=grid.lines[serving[0]], rows=grid.rows[serving[0]])
        return Plain(own, [f"Of {len(tops)} tables, the one at row {grid.lines[first]} is read."])
    lines_kept = [grid.lines[first]]
    rows: list[list[Cell]] = [[_TABLE, *grid.rows[first]]]
    for number, span in numbered.items():
        for line, row in [*zip(grid.lines[span], grid.rows[span], strict=True)][1:]:
            if any(map(is_number, row)):
                lines_kept.append(line)
                rows.append([number, *row])
    note = f"The file's {len(serving)} tables are numbered in the column {_TABLE!r}."
    return Plain(grid._replace(lines=lines_kept, rows=rows), [note])


def _heads_a_table(grid: Grid, k: int) -> bool:
    """Whether row `k` is a header: it names a column of years, and has numbers just below it."""
    names, below = [*map(label, grid.rows[k])], grid.rows[k + 1 : k + 4]
    is_named = any(YEAR.rank(name) == 2 for name in names) and not any(map(is_number, names))
    return is_named and any(is_number(cell) for row in below for cell in row)


def _years_across(grid: Grid) -> Grid | None:
    """The grid transposed, if years run along one of its top rows, and otherwise None.

    The cells to the left of the years' columns name each row.
    """
    for top, row in enumerate(grid.rows[:HEADER_WITHIN]):
        years = [re.fullmatch(r"X?([12]\d{3}\**)", label(cell)) for cell in row]
        places = [k for k, year in enumerate(years) if year]
        if len(places) >= max(_FEWEST_YEARS_ACROSS, len(row) / 2):
            below = [own for own in grid.rows[top + 1 :] if len(own) > 1]
            lacks_corner = places[0] == 0  # as R writes it
            first = places[0] + lacks_corner
            names = ["year", *(" ".join(map(label, own[:first])).strip() for own in below)]
            heads = [year[1] if year else cell for year, cell in zip(years, row, strict=True)]
            columns = zip_longest(heads[places[0] :], *(own[first:] for own in below), fillvalue="")
            rows: list[list[Cell]] = [[*names], *([*column] for column in columns)]
            return Grid(grid.source, [*range(first, first + len(rows))], rows, grid.delimiter)
    return None
