"""What the layouts share: the table that they make, and the reading of a grid's columns."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import HEADER_WITHIN, Grid, label
from hmjax.io.formats.numbers import Cell, evidence, value_of


class Plain(NamedTuple):
    """A grid whose first row is its header, and what to say of how it was made."""

    grid: Grid
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Records:
    """The rows under a header, read by its names in any case and spacing."""

    def __init__(self, grid: Grid, top: int, mark: str | None) -> None:
        self.source, self.header_line = grid.source, grid.lines[top]
        self.header = [label(cell) for cell in grid.rows[top]]
        self.lines, self.rows = grid.lines[top + 1 :], grid.rows[top + 1 :]
        if self.rows and all(
            len(row) == len(self.header) + 1 and row[-1] != "" for row in self.rows
        ):
            self.rows = [row[1:] for row in self.rows]  # R's row names
        self._places = {_key(name): k for k, name in reversed([*enumerate(self.header)])}
        votes, doubtful = evidence(cell for row in self.rows[:2000] for cell in row)
        if doubtful and not votes and not mark and grid.delimiter == ";":
            raise InputError(
                f"{self.source}: {doubtful[0]!r} could have decimals or thousands. Pass --decimal "
                "point or --decimal comma."
            )
        self._mark = mark or max(".,", key=votes.__getitem__)

    @staticmethod
    def under(grid: Grid, names: set[str], mark: str | None) -> "Records | None":
        """The records below the first row that has all these names, or None if no row has."""
        for top, row in enumerate(grid.rows[:HEADER_WITHIN]):
            if {*map(_key, names)} <= {_key(label(cell)) for cell in row}:
                return Records(grid, top, mark)
        return None

    def has(self, name: str) -> bool:
        """Whether the header has a column of this name."""
        return _key(name) in self._places

    def name(self, name: str) -> str:
        """A column's name as the file spells it."""
        return self.header[self._places[_key(name)]]

    def cell(self, row: int, name: str) -> Cell:
        """The cell in this row and column, or "" if the row or the header lacks that column."""
        place, cells = self._places.get(_key(name), math.inf), self.rows[row]
        return cells[int(place)] if place < len(cells) else ""

    def text(self, row: int, name: str) -> str:
        """A cell as text."""
        return label(self.cell(row, name))

    def number(self, row: int, name: str) -> float:
        """A cell as a number, or NaN if it is missing. Other text is an error."""
        cell = self.cell(row, name)
        if math.isinf(value := math.nan if cell == "_" else value_of(cell, self._mark)):
            raise InputError(
                f"{self.source}, row {self.lines[row]}: {self.name(name)} is {label(cell)[:40]!r}, "
                "which is not a number. Correct it, or leave the cell empty."
            )
        return value

    def matching(self, where: Mapping[str, object]) -> tuple[list[int], dict[str, Cell]]:
        """The rows that meet the conditions in `where`, and the conditions that were applied.

        A condition on a column that the table lacks is passed over.
        """
        kept, met = [*range(len(self.rows))], {}
        for name, value in where.items():
            if self.has(key := name.casefold()):
                met[self.name(key)] = wanted = label(
                    value if isinstance(value, float) else str(value)
                )
                found = dict.fromkeys(self.text(k, key) for k in kept)
                kept = [k for k in kept if self.text(k, key).casefold() == wanted.casefold()]
                if not kept:
                    raise InputError(
                        f"{self.source}: no row has {name} {wanted!r}. Choose from {listed(found)} "
                        "with --where."
                    )
        return kept, {**met}


@lru_cache(maxsize=1024)
def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def table_of(source: str, header_line: int, rows: Sequence[tuple[int, Mapping[str, Cell]]]) -> Grid:
    """A grid with a header, from each row's line in the file and its cells by name.

    NaN becomes an empty cell.
    """
    names = list(dict.fromkeys(name for _, cells in rows for name in cells))
    filled = [[cells.get(name, "") for name in names] for _, cells in rows]
    cleaned = [["" if cell != cell else cell for cell in row] for row in filled]
    return Grid(source, [header_line, *(line for line, _ in rows)], [[*names], *cleaned])
