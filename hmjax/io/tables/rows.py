"""Which rows of a table are data, and whether their cells can be trusted to be in place."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from hmjax.errors import InputError
from hmjax.io.formats.grid import label
from hmjax.io.formats.numbers import Cell, is_number, is_text
from hmjax.io.formats.text import SPACES
from hmjax.io.tables.table import Table

_STARS = "*^†‡"
_SUMMARY = re.compile(
    r"\b(totals?|sum|average|avg|(geo)?mean|median|min(imum)?|max(imum)?|sd|stdev|cv)\b", re.I
)


def spans(values: Iterable[int]) -> str:
    """1, 2, 3, 7 as "1-3, 7"."""
    ordered = np.unique(list(values))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(texts[:12]) + ", ..." * (len(texts) > 12)


def rows_called(table: Table, which: Sequence[int]) -> str:
    return f"row{'s' * (len(which) > 1)} {spans(int(str(table.lines[k])) for k in which)}"


def without_notes(table: Table, key: int, values: Sequence[int]) -> Table:
    """The table without notes and summaries, which have no number in `key`, usually the year.

    A row that could be data with a mistyped key is kept, so that it is refused when it is read.
    """
    if table.sizes is None:
        return table
    for row in table.rows:
        if isinstance(cell := row[key], str) and cell.endswith(("*", "+")):
            row[key] = cell.rstrip("* ")  # a footnote's mark
    keyed = [is_number(label(cell).removesuffix("+")) for cell in table.cells(key)]
    last = max((k for k, ok in enumerate(keyed) if ok), default=len(keyed))
    notes, doubtful = [], []
    for k in (k for k, ok in enumerate(keyed) if not ok):
        row, text = table.rows[k], label(table.rows[k][key])
        whole = " ".join(map(label, row))
        if text.startswith("#") or _SUMMARY.search(whole):
            notes.append(k)
        elif not any(is_number(row[column]) for column in values):
            # Numbers that are parted by another delimiter land in one cell.
            if len(re.findall(r"\d+", whole)) < 2 or re.search(r"[^\W\d]{3}", whole):
                notes.append(k)
        elif k > last and not re.match(r"\W*\d", text):
            doubtful.append(k)
    if notes:
        table.notes.append(f"Not data: {rows_called(table, notes)}.")
    if doubtful:
        table.warnings.append(
            f"Left out: {rows_called(table, doubtful)}, below the table, with numbers but no "
            f"{table.names[key]}."
        )
    dropped = {*notes, *doubtful}
    return table.take([k for k in range(len(keyed)) if k not in dropped])


def without_stars(table: Table, columns: Sequence[int]) -> Table:
    """With the marks of footnotes taken off the numbers in these columns."""
    starred = []
    for k, row in enumerate(table.rows):
        for column in columns:
            cell = row[column]
            if isinstance(cell, str) and cell[-1:] in (*_STARS,) and is_number(cell.rstrip(_STARS)):
                row[column] = cell.rstrip(_STARS)
                starred.append(k)
    if starred:
        table.warnings.append(
            f"There is a footnote's mark in {rows_called(table, [*dict.fromkeys(starred)])}. Such "
            "values are often assumed, and not estimated. If so, leave them out with --years."
        )
    return table


class Ragged:
    """The rows with more or fewer cells than the rest, judged for the columns that are `used`."""

    def __init__(self, table: Table, used: Sequence[int]) -> None:
        self._table, self._reach = table, max(used)
        sizes, width = table.sizes or [], len(table.names)
        named = max((k + 1 for k, name in enumerate(table.names) if name), default=width)
        common = Counter(sizes).most_common(1)[0][0] if sizes else width
        self._size = common if common >= named else width
        self._odd = {
            k
            for k, size in enumerate(sizes)
            if size != self._size or any(cell != "" for cell in table.rows[k][width:])
        }
        self._regular = [row for k, row in enumerate(table.rows) if k not in self._odd]
        self._seen, self._has_numbers = cache(self._cells_in), cache(self._any_number_in)

    def _cells_in(self, column: int) -> set[Cell]:
        return {row[column] for row in self._regular if 0 <= column < len(row)}

    def _any_number_in(self, column: int) -> bool:
        return any(map(is_number, self._seen(column)))

    def check(self, rows: Iterable[int]) -> list[str]:
        """Refuse a row whose used cells may have slipped. Gives a warning about any others."""
        table, odd = self._table, [k for k in rows if k in self._odd]
        sizes = table.sizes or []
        for k in odd:
            if not self._in_place(table.rows[k], sizes[k]):
                raise InputError(
                    f"{table.source}, row {table.lines[k]}: {sizes[k]} cells, where the header has "
                    f"{len(table.names)}, so its values may be under the wrong names. Give it one "
                    "cell for each column, with NA for a missing value."
                )
        if not odd:
            return []
        return [
            f"In {rows_called(table, odd)} the number of cells differs from the header's. "
            "They are matched to its names from the left."
        ]

    def _in_place(self, row: list[Cell], size: int) -> bool:
        """Whether a row with an unusual number of cells, `size`, has the used ones in place."""
        width, slip = len(self._table.names), size - self._size
        for column in range(self._reach + 1, min(size, width)):
            cell = row[column]
            if is_text(cell) and cell in self._seen(column) - self._seen(column - slip):
                return True  # a word that belongs here, so all before it is in place
        if size < width:
            lost = any(map(self._has_numbers, range(size, width)))
            return not (self._table.delimiter in SPACES and (lost or size <= self._reach))
        strays = (
            is_number(row[column]) and (column >= width or not self._has_numbers(column))
            for column in range(self._reach + 1, size)
        )
        return not any(strays)
