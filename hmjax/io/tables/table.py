"""A table with named columns, from any kind of file or from a data frame."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hmjax.errors import InputError, listed
from hmjax.io.formats import numbers
from hmjax.io.formats.grid import choices, label
from hmjax.io.formats.numbers import Cell, Evidence
from hmjax.io.tables.names import STOCK_NAME, Role, same_name, unit_in, words_of

TABLE = "table"
"""The column that numbers the tables of a file that has several."""

_MOST_DOUBTFUL_FOR_A_VOTE = 50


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
    title: str = ""
    """The text just above the header."""
    remarks: list[str] | None = None
    """For each row, the subheading of a forecast that it is under, or what was beside its year."""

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
        remarks = None if self.remarks is None else [self.remarks[k] for k in which]
        return replace(self, lines=lines, rows=rows, sizes=sizes, remarks=remarks)

    def cells(self, column: int) -> list[Cell]:
        return [row[column] for row in self.rows]

    def labels(self, column: int) -> list[str]:
        return [cell if isinstance(cell, str) else label(cell) for cell in self.cells(column)]

    def has_numbers(self, column: int) -> bool:
        return any(map(numbers.is_number, {*self.cells(column)}))

    def name(self, column: int) -> str:
        """What an option can call a column, even if it has no heading."""
        return self.names[column] or f"column {column + 1}"

    def name_the_unused(self, used: Sequence[int]) -> None:
        """Note a file's other columns of numbers. A first one with no heading counts the rows."""
        named = (k for k, name in enumerate(self.names) if name != TABLE and (name or k))
        others = [k for k in named if k not in used]
        if self.sizes is not None and (unused := [*filter(self.has_numbers, others)]):
            self.notes.append(f"Numbers not used: {listed(map(self.name, unused), 20)}.")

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
            or [k for k in range(len(self.names)) if same_name(f"column {k + 1}", name)]
        )
        if not found:
            raise self._lacks(f"is called {name!r}", [option])
        return self.only(found, repr(name), option)

    def find(self, wanted: Mapping[Role, str | None], among: Sequence[int] = ()) -> list[int]:
        """A column for each role: the one given, or else the only one that could serve.

        If there is any column in `among`, no other is chosen by its name.
        """
        chosen = {role: self.named(name, role.option) for role, name in wanted.items() if name}
        taken = {*chosen.values(), *({*range(len(self.names))} - {*among} if among else ())}
        free = ["" if k in taken else name for k, name in enumerate(self.names)]
        rivals = {role: self.rivals(role, free) for role in wanted if role not in chosen}
        if absent := [role for role, found in rivals.items() if not found]:
            titles = " or ".join(role.title for role in absent)
            raise self._lacks(f"is recognised as {titles}", [role.option for role in absent])
        for role, found in rivals.items():
            # Under a whole name in a header's top row, the rest only describes it.
            if not any(role.rank(n) for k in found for n in (free[k], *self.aliases[k : k + 1])):
                names = [free[k] for k in found]
                raise InputError(
                    f"{self.source}: no column is recognised as {role.title}, though "
                    f"{listed(names)} may be; the header has {listed(filter(None, self.names))}. "
                    f"Choose with {choices(role.option, names)}, or name another."
                )
            chosen[role] = self.only(found, role.title, role.option)
        if len(set(chosen.values())) < len(chosen):
            titles = ", ".join(role.title for role in wanted)
            raise InputError(f"{self.source}: {titles} must be different columns.")
        return [chosen[role] for role in wanted]

    def rivals(self, role: Role, names: Sequence[str]) -> list[int]:
        """The columns that could have a role. Only a total is a rival to a usual name."""
        best = role.candidates(names)
        others = [k for k, name in enumerate(names) if k not in best and role.resembles(name)]
        if best and role.rank(names[best[0]]) == 2:
            totals = (k for k in others if re.search(r"\btot(al)?\b", words_of(names[k])))
            others = [k for k in totals if role.rank(names[k])]
        return sorted([*best, *filter(self.has_numbers, others)])

    def _lacks(self, what: str, options: list[str]) -> InputError:
        return InputError(
            f"{self.source}: no column {what}; the header has {listed(filter(None, self.names))}. "
            f"If it is there, choose it with {' and '.join(f'--{name}' for name in options)}."
        )

    def only(self, found: list[int], what: str, option: str) -> int:
        """The one column that was `found`. Several are refused, with the option that chooses."""
        if len(found) > 1:
            names = [*map(self.name, found)]
            raise InputError(
                f"{self.source}: {listed(names)} could each be {what}. "
                f"Choose with {choices(option, names)}."
            )
        return found[0]

    def numbers(self, *columns: int) -> NDArray[np.float64]:
        """(row, column), with one decimal mark. NaN is missing, and infinity is not a number."""
        cells = [row[column] for row in self.rows for column in columns]
        mark = self.mark or self._decimal_mark(cells, columns)
        return numbers.values_of(cells, mark).reshape(len(self.rows), len(columns))

    @cached_property
    def _evidence(self) -> Evidence:
        return numbers.evidence(cell for row in self.rows for cell in row)

    def _decimal_mark(self, cells: list[Cell], columns: Sequence[int]) -> str:
        """The decimal mark, by the cells themselves, then the rest of the table, then custom.

        One cell could be a slip, so it decides nothing. Nor does a mark stand that would put the
        cells that have it a factor of 1,000 from the others.
        """

        def shown_by(found: Evidence) -> list[str]:
            least = max(2, len(found.doubtful) / _MOST_DOUBTFUL_FOR_A_VOTE)
            return [mark for mark, count in found.votes.items() if count >= least]

        def where(cell: Cell, among: Iterable[int] = columns) -> str:
            row, k = next(
                (r, k) for k in among for r, own in enumerate(self.rows) if own[k] == cell
            )
            return f"row {self.lines[row]}: {self.name(k)} is {cell!r}"

        votes, doubtful = own = numbers.evidence(cells)
        if not doubtful or shown_by(own):
            return max(".,", key=votes.__getitem__)
        custom, example = "," if self.delimiter == ";" else ".", doubtful[0]
        by_size, whole = numbers.mark_by_size(cells, doubtful), self._evidence
        if len(shown_by(whole)) == 1:
            marks = {*shown_by(whole), by_size}
        elif votes:
            marks = {*votes, by_size or custom}
        else:
            # Semicolons come with decimal points about as often as with points in thousands.
            marks = {custom, by_size or ("." if "." in example else custom)}
            marks |= {*whole.votes} if len(whole.votes) == 1 else set()
        if len(marks - {None}) > 1:
            every, beside = range(len(self.names)), ""
            for cell in (row[k] for row in self.rows for k in every):
                if not beside and not shown_by(whole) and numbers.evidence([cell]).votes:
                    beside = f" See {where(cell, every)}, which is unlike the rest."
            raise InputError(
                f"{self.source}, {where(example)}, which could have decimals or thousands.{beside} "
                "Pass --decimal point or --decimal comma."
            )
        (mark,) = filter(None, marks)
        is_by_custom = not whole.votes[mark] and ("," in example or mark == ",")
        if is_by_custom or (mark == "." != custom and not (votes or by_size)):
            self.warnings.append(
                f"In {where(example)}, read as {numbers.value_of(example, mark):g}. "
                f"If that is wrong, pass --decimal {'point' if mark == ',' else 'comma'}."
            )
        return mark

    def at(self, row: int, column: int, year: object = None) -> str:
        """The start of a message about a cell."""
        when = "" if year is None else f" ({year})"
        return f"{self.source}, row {self.lines[row]}{when}: {self.names[column]} is"

    def quoted(self, row: int, column: int) -> str:
        return repr(label(self.rows[row][column])[:40])
