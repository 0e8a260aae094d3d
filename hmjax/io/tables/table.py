"""A table with named columns, from any kind of file or from a data frame."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hmjax.errors import InputError, listed
from hmjax.io.formats import numbers
from hmjax.io.formats.grid import label
from hmjax.io.formats.numbers import Cell
from hmjax.io.tables.names import STOCK_NAME, Role, same_name, unit_in


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are known by their place. Every row has a cell for each name, and may have more."""

    source: str
    names: list[str]
    lines: list[object]
    """What messages call each row."""
    rows: list[list[Cell]]
    sizes: list[int] | None = None
    """How many cells the file gave each row. None for a data frame, whose rows are all data."""
    aliases: Sequence[str] = ()
    """The names without their units, where those have a row of their own."""
    delimiter: str = ""
    mark: str | None = None
    """The decimal mark, if the user gave it."""
    notes: list[str] = field(default_factory=list)
    """How it was read. Tables cut from one table share these, and `warnings`."""
    warnings: list[str] = field(default_factory=list)

    @staticmethod
    def of(frame: pd.DataFrame, source: str) -> "Table":
        """A data frame as a table, which messages call `source`. A named index becomes a column."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"Expected a data frame; got {type(frame).__name__}.")
        lines = frame.index.tolist()
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        rows: list[list[Cell]] = [
            [float(c) if isinstance(c, Real) and not isinstance(c, bool) else str(c) for c in row]
            for row in frame.itertuples(index=False)
        ]
        return Table(source, [str(name) for name in frame.columns], lines, rows)

    def take(self, which: Sequence[int]) -> Self:
        lines, rows = [self.lines[k] for k in which], [self.rows[k] for k in which]
        sizes = None if self.sizes is None else [self.sizes[k] for k in which]
        return replace(self, lines=lines, rows=rows, sizes=sizes)

    def cells(self, column: int) -> list[Cell]:
        return [row[column] for row in self.rows]

    def labels(self, column: int) -> list[str]:
        return [cell if isinstance(cell, str) else label(cell) for cell in self.cells(column)]

    @property
    def stock_name(self) -> str | None:
        """From a column of stocks' names, if all the rows have the same one."""
        for column in STOCK_NAME.candidates(self.names):
            name, *others = dict.fromkeys(self.labels(column)) or [""]
            if not others and numbers.is_text(name):
                return name
        return None

    def unit_of(self, role: Role, given: str | None = None) -> str | None:
        """From the name of the column `given`, or else of the only one that has this role."""
        columns = [self.named(given, role.option)] if given else role.candidates(self.names)
        return unit_in(self.names[columns[0]]) if len(columns) == 1 else None

    def named(self, name: str, option: str) -> int:
        """The column that the user named with `option`."""
        found = (
            [k for k, own in enumerate(self.names) if own == name]
            or [k for k, own in enumerate(self.names) if same_name(own, name)]
            or [k for k, own in enumerate(self.aliases) if same_name(own, name)]
        )
        if not found:
            raise self._lacks(f"is called {name!r}", [option])
        return self.only(found, repr(name), option)

    def find(self, wanted: Mapping[Role, str | None]) -> list[int]:
        """A column for each role: the one given, or else the only one with a fitting name."""
        chosen = {role: self.named(name, role.option) for role, name in wanted.items() if name}
        free = ["" if k in chosen.values() else name for k, name in enumerate(self.names)]
        candidates = {role: role.candidates(free) for role in wanted if role not in chosen}
        if absent := [role for role, found in candidates.items() if not found]:
            titles = " or ".join(role.title for role in absent)
            raise self._lacks(f"is recognised as {titles}", [role.option for role in absent])
        for role, found in candidates.items():
            chosen[role] = self.only(found, role.title, role.option)
        if len(set(chosen.values())) < len(chosen):
            titles = ", ".join(role.title for role in wanted)
            raise InputError(f"{self.source}: {titles} must be different columns.")
        return [chosen[role] for role in wanted]

    def _lacks(self, what: str, options: list[str]) -> InputError:
        return InputError(
            f"{self.source}: no column {what}; the header has {listed(filter(None, self.names))}. "
            f"If it is there, choose it with {' and '.join(f'--{name}' for name in options)}."
        )

    def only(self, found: list[int], what: str, option: str) -> int:
        """The one column that was `found`. Several are refused, with the option that chooses."""
        if len(found) > 1:
            raise InputError(
                f"{self.source}: {listed(self.names[k] for k in found)} could each be {what}. "
                f"Choose with --{option}."
            )
        return found[0]

    def numbers(self, *columns: int) -> NDArray[np.float64]:
        """(row, column), with one decimal mark. NaN is missing, and infinity is not a number."""
        cells = [row[column] for row in self.rows for column in columns]
        mark = self.mark or self._decimal_mark(cells, columns)
        return numbers.values_of(cells, mark).reshape(len(self.rows), len(columns))

    @cached_property
    def _votes(self) -> Counter[str]:
        return numbers.evidence(cell for row in self.rows for cell in row).votes

    def _decimal_mark(self, cells: list[Cell], columns: Sequence[int]) -> str:
        """The decimal mark, by the cells themselves, then the rest of the table, then custom."""
        votes, doubtful = numbers.evidence(cells)
        if votes or not doubtful:
            return max(".,", key=votes.__getitem__)
        if len(self._votes) == 1:
            return next(iter(self._votes))
        custom, example = "," if self.delimiter == ";" else ".", doubtful[0]
        row, place = divmod(cells.index(example), len(columns))
        where = f"row {self.lines[row]}: {self.names[columns[place]]} is {example!r}"
        by_size = numbers.mark_by_size(cells, doubtful)
        # Files with semicolons come with decimal points about as often as with points in thousands.
        if (by_size or ("." if "." in example else custom)) != custom:
            raise InputError(
                f"{self.source}, {where}, which could have decimals or thousands. "
                "Pass --decimal point or --decimal comma."
            )
        if "," in example or custom == ",":
            other = "point" if custom == "," else "comma"
            self.warnings.append(
                f"In {where}, read as {numbers.value_of(example, custom):g}. "
                f"If that is wrong, pass --decimal {other}."
            )
        return custom

    def at(self, row: int, column: int, year: object = None) -> str:
        """The start of a message about a cell."""
        when = "" if year is None else f" ({year})"
        return f"{self.source}, row {self.lines[row]}{when}: {self.names[column]} is"

    def quoted(self, row: int, column: int) -> str:
        return repr(label(self.rows[row][column])[:40])
