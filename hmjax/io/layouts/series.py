"""Which layout a grid of SSB and recruits has."""

import re
from collections.abc import Mapping
from itertools import pairwise, zip_longest

from hmjax.io.formats.grid import HEADER_WITHIN, Grid, Score, find_header, label
from hmjax.io.formats.numbers import Cell, is_number
from hmjax.io.formats.text import SPACES
from hmjax.io.layouts import flr, stock_smart, stock_synthesis
from hmjax.io.layouts.blocks import one_of_several
from hmjax.io.layouts.plain import Plain

_FEWEST_YEARS_ACROSS = 3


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
    return one_of_several(grid, score, where) or Plain(_without_lone_numbers(grid))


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


def _years_across(grid: Grid) -> Grid | None:
    """The grid transposed, if years run along one of its top rows, and otherwise None.

    The cells to the left of the years' columns name each row.
    """
    for top, row in enumerate(grid.rows[:HEADER_WITHIN]):
        years = [re.fullmatch(r"X?([12]\d{3}\**)", label(cell)) for cell in row]
        places = [k for k, year in enumerate(years) if year]
        steps = [b - a for a, b in pairwise(int(year[1][:4]) for year in years if year)]
        is_of_years = any(2 * steps.count(step) >= len(steps) for step in (1, -1, 2, -2))
        if len(places) >= max(_FEWEST_YEARS_ACROSS, len(row) / 2) and is_of_years:
            below = [own for own in grid.rows[top + 1 :] if len(own) > 1]
            lacks_corner = places[0] == 0  # as R writes it
            first = places[0] + lacks_corner
            names = ["year", *(" ".join(map(label, own[:first])).strip() for own in below)]
            heads = [year[1] if year else cell for year, cell in zip(years, row, strict=True)]
            columns = zip_longest(heads[places[0] :], *(own[first:] for own in below), fillvalue="")
            rows: list[list[Cell]] = [[*names], *([*column] for column in columns)]
            return Grid(grid.source, [*range(first, first + len(rows))], rows, grid.delimiter)
    return None
