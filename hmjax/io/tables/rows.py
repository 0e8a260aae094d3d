"""Which rows of a table are data, and whether their cells can be trusted to be in place."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import dropwhile

import numpy as np

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import label
from hmjax.io.formats.numbers import Cell, is_number, is_text, value_of
from hmjax.io.formats.text import SPACES
from hmjax.io.tables.table import Table

STARS = "*^†‡"
FORECAST = re.compile(
    r"(?<![a-z])(fore?casts?|forecasted|project(ed|ions?)|predict(ed|ions?)|prognos[ei]s?|assumed"
    r"|assumptions?|intermediate year|geom(etric |\. ?)?mean|incomplete (brood|cohort)s?)(?![a-z])"
    r"|^(?-i:GM)[\d ()-]*$|^incomplete$",
    re.I | re.M,
)
"""Words by which a file says that a value was not estimated from data."""

_MOST_WORDS_OF_A_SUBHEADING, _MOST_SLIPS = 8, 3
_REMARK = re.compile(rf"(\d+\+?) *([{STARS}]+|\(?[^\W\d]{{4}}[^\d]*)")
_MISTYPED_YEAR = re.compile(r"(?=(\D?\d){3})\S{4,5}")
_SUMMARY = re.compile(
    r"\b(totals?|sum|average|avg|(geo)?mean|median|min(imum)?|max(imum)?|sd|stdev|cv)\b", re.I
)


def spans(values: Iterable[int]) -> str:
    """1, 2, 3, 7 as "1-3, 7"."""
    ordered = np.unique(list(values))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run)]
    return ", ".join(texts[:12]) + ", ..." * (len(texts) > 12)


def rows_called(table: Table, which: Sequence[int]) -> str:
    return f"row{'s' * (len(which) > 1)} {spans(int(str(table.lines[k])) for k in which)}"


def without_notes(table: Table, key: int, values: Sequence[int]) -> Table:
    """The table without notes and summaries, which have no number in `key`, usually the year.

    A row that could be data with a mistyped key is kept, so that it is refused when it is read.
    """
    if table.sizes is None:
        return table
    remarks = [_taken_off(row, key) for row in table.rows]
    keyed = [is_number(label(cell).removesuffix("+")) for cell in table.cells(key)]
    last = max((k for k, ok in enumerate(keyed) if ok), default=len(keyed))
    first, notes, doubtful = keyed.index(True) if any(keyed) else last, [], []
    for k in (k for k, ok in enumerate(keyed) if not ok):
        row, text = table.rows[k], label(table.rows[k][key])
        whole = " ".join(map(label, row)).strip()
        has_values = any(is_number(row[column]) for column in values)
        if has_values and _MISTYPED_YEAR.fullmatch(text) and text[0] != "#":
            continue
        if text.startswith("#") or _SUMMARY.search(whole):
            notes.append(k)
        elif not has_values:
            # Numbers that are parted by another delimiter land in one cell.
            numbers, words = (len(re.findall(one, whole)) for one in (r"\d+", r"[^\W\d]{3,}"))
            if numbers < 2 or (words and (k > last or numbers <= max(words, 2))):
                notes.append(k)
        elif k > last and not re.match(r"\W*\d", text):
            doubtful.append(k)
    _refuse_another_header(table, [key, *values], [k for k in notes if first < k < last])
    _mark_forecasts(table, key, notes, remarks)
    if notes:
        table.notes.append(f"Not data: {rows_called(table, notes)}.")
    if doubtful:
        table.warnings.append(
            f"Left out: {rows_called(table, doubtful)}, below the table, with numbers but no "
            f"{table.names[key]}."
        )
    dropped = {*notes, *doubtful}
    return replace(table, remarks=remarks).take([k for k in range(len(keyed)) if k not in dropped])


def _taken_off(row: list[Cell], key: int) -> str:
    """Take a footnote's mark or a word such as `forecast` off a row's key, and return it."""
    cell = row[key]
    match = isinstance(cell, str) and not cell.isdecimal() and _REMARK.fullmatch(cell)
    if not match or not (match[2][0] in STARS or FORECAST.search(match[2])):
        return ""
    row[key] = match[1]
    return match[2]


def _refuse_another_header(table: Table, used: list[int], amid_data: list[int]) -> None:
    """Other names over all the columns that are `used` start a table of something else."""
    for k in amid_data if table.delimiter not in SPACES and used[1:] else ():
        cells = [table.rows[k][column] for column in used]
        if not all(map(is_text, cells)) or label(table.rows[k][0]).startswith("#"):
            continue
        if any(
            label(cell).casefold() not in table.names[c].casefold()
            for c, cell in zip(used, cells, strict=True)
        ):
            raise InputError(
                f"{table.source}, row {table.lines[k]}: {listed(cells, 4)} look like the header of "
                "another table. Remove that table, or this row if the same table goes on."
            )


def _mark_forecasts(table: Table, key: int, notes: list[int], remarks: list[str]) -> None:
    """Give the rows under a forecast's subheading its text, until the years turn or it ends."""
    is_note = {*notes}
    for top in notes:
        text = " ".join(map(label, table.rows[top])).strip()
        is_footnote = text[:1] in STARS or re.match(r"\W*(notes?|sources?)\b", text, re.I)
        if is_footnote or any(map(is_number, table.rows[top][key + 1 :])):
            continue
        if not FORECAST.search(" ".join(text.split()[:_MOST_WORDS_OF_A_SUBHEADING])):
            continue
        before, directions = None, set()
        for k in dropwhile(is_note.__contains__, range(top, len(table.rows))):
            year = value_of(table.rows[k][key], ".")
            step = 0.0 if before is None else year - before
            directions |= {np.sign(step)} - {0}
            if k in is_note or not abs(step) <= 2 or len(directions) > 1:
                break
            before, remarks[k] = year, text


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
        ends = {0, len(sizes) - 1, *(k + 1 for k in self._odd)}
        self._are_lone = len(self._odd) <= _MOST_SLIPS and not self._odd & ends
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
            if not self._in_place(k, sizes[k]):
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

    def _in_place(self, k: int, size: int) -> bool:
        """Whether row `k`, with an unusual number of cells, has the used ones in place."""
        row, width, slip = self._table.rows[k], len(self._table.names), size - self._size
        for column in range(self._reach + 1, min(size, width)):
            cell = row[column]
            if is_text(cell) and cell in self._seen(column) - self._seen(column - slip):
                return True  # a word that belongs here, so all before it is in place
        if size < width:
            lost = any(map(self._has_numbers, range(size, width)))
            if self._table.delimiter in SPACES:
                return not lost and size > self._reach
            # Empty cells may be left off a row's end. Amid full rows, any cell may be the lost one.
            rows = self._table.rows
            return size < 2 or not self._are_lone or "" in (rows[k - 1][size], rows[k + 1][size])
        strays = (
            is_number(row[column]) and (column >= width or not self._has_numbers(column))
            for column in range(self._reach + 1, size)
        )
        return not any(strays)
