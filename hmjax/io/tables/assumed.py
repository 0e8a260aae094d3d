"""The values that a file itself marks as forecast or assumed, and so as no data."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmjax.io.formats.numbers import is_number
from hmjax.io.tables.cells import Ints
from hmjax.io.tables.names import words_of
from hmjax.io.tables.rows import FORECAST, STARS, spans
from hmjax.io.tables.table import Table

Mask = NDArray[np.bool_]

_MOST_WORDS_OF_A_LABEL = 3
_YES, _NO = {"1", "true", "t", "yes", "y", "x"}, {"0", "false", "f", "no", "n"}
_FLAG_OF_USE = re.compile(r"use( ?flag)?|(\w+ )*completed?( \w+)*")
_ANY = 10**6
_OF_A_STAR = "Such values are often assumed. If so, leave them out with --years."
_OF_ALL = "Every year is marked so, and all are used."


class Mark(NamedTuple):
    """What shows some rows to be no data. Rows of a series that all have it stay."""

    reason: str
    rows: Mask
    column: int | None = None
    """The column of the values that it is about, or None for whole rows."""
    last_years: int | None = None
    """If it could mean something else, it counts only in up to this many years at a series' end."""
    if_kept: str = ""
    """What to say of the rows that have it, and stay."""


class Assumed:
    """A table's marks. The stars of footnotes are taken off the cells of its `quantities`."""

    def __init__(self, table: Table, quantities: Mapping[int, str], *more: Mark) -> None:
        self._table, self._quantities = table, quantities
        marks = [*_remarks(table), *_stars(table, [*quantities]), *_labels(table), *more]
        self._marks = [mark for mark in marks if mark.rows.any()]

    def among(
        self, rows: Ints, years: Ints, given: Mask, span: tuple[int, int], keep: bool
    ) -> tuple[Mask, list[str]]:
        """Which (row, quantity) of a series to leave out, and warnings about those within `span`.

        `given` says which have a value. A data frame's rows were chosen by its maker, and stay.
        """
        out, said = np.zeros(given.shape, bool), []
        asked = (years >= span[0]) & (years <= span[1])
        for mark in self._marks:
            own = np.array([mark.column in (None, column) for column in self._quantities])
            has_value = given[:, own].any(1)
            marked = sure = mark.rows[rows] & has_value
            if not (others := years[has_value & ~marked]).size:
                sure = np.zeros(len(rows), bool)
            elif mark.last_years is not None:
                sure = marked & (years > others.max())
                sure &= len({*years[sure]}) <= mark.last_years
            if mark.if_kept and (kept := marked & ~sure & asked).any():
                said.append(f"{spans(years[kept])}: {mark.reason}. {mark.if_kept}")
            if not (new := sure & asked & (given & ~out)[:, own].any(1)).any():
                continue
            what = "" if mark.column is None else f"{self._quantities[mark.column]} in "
            what += f"{spans(years[new])} ({mark.reason})"
            if keep or self._table.sizes is None:
                said.append(f"Used as data, though it looks assumed: {what}.")
            else:
                said.append(f"Left out as assumed: {what}. --keep-assumed keeps it.")
                out |= sure[:, None] & own
        return out, [*dict.fromkeys(said)]


def _remarks(table: Table) -> Iterator[Mark]:
    remarks = np.array(table.remarks or [""] * len(table.rows), object)
    starred = np.array([bool(text) and text[0] in STARS for text in remarks], bool)
    yield Mark("a footnote's mark", starred, None, _ANY, _OF_A_STAR)
    for text in dict.fromkeys(remarks[~starred & (remarks != "")]):
        yield Mark(f"marked {text!r}", remarks == text, if_kept=_OF_ALL)


def _stars(table: Table, columns: list[int]) -> Iterator[Mark]:
    for column in columns:
        starred = np.zeros(len(table.rows), bool)
        for k, row in enumerate(table.rows):
            cell = row[column]
            if isinstance(cell, str) and cell[-1:] in (*STARS,) and is_number(cell.rstrip(STARS)):
                row[column], starred[k] = cell.rstrip(STARS), True
        yield Mark("a footnote's mark", starred, column, _ANY, _OF_A_STAR)


def _labels(table: Table) -> Iterator[Mark]:
    """Columns that call rows forecasts in words or by a flag, or flag those that are to be used."""
    for column, name in enumerate(table.names):
        words = words_of(name)
        of_use = bool(_FLAG_OF_USE.fullmatch(words)) and not {"not", "non"} & {*words.split()}
        if of_use or FORECAST.search(words):
            flags = np.array([text.casefold() for text in table.labels(column)], object)
            if {*flags} <= {*_YES, *_NO, "", "na", "nan"}:
                rows = np.isin(flags, [*(_NO if of_use else _YES)])
                yield Mark(f"flagged in {name!r}", rows, if_kept=_OF_ALL)
        texts = {cell for cell in table.cells(column) if isinstance(cell, str)}
        if FORECAST.search("\n".join(texts)):
            found = {*filter(FORECAST.search, texts)}
            short = {text for text in found if len(text.split()) <= _MOST_WORDS_OF_A_LABEL}
            for own, last_years in ((short, None), (found, _ANY)):
                rows = np.array([cell in own for cell in table.cells(column)], bool)
                yield Mark(f"by its {table.name(column)!r}", rows, None, last_years)
