"""The columns of one of an assessment's tables, checked as they are taken."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, listed
from hmjax.io.tables import cells
from hmjax.io.tables.rows import spans
from hmjax.io.tables.table import Table


class YearlyTable:
    """A data frame, or a file's table, with a column of years. Its names may be in any case."""

    def __init__(self, name: str, frame: Any, years: range = range(0)) -> None:
        """`name` is the table's, for errors. If `years` are given, any other year is refused."""
        frame = (
            frame.rename(frame.name or "value").rename_axis("year").to_frame()
            if isinstance(frame, pd.Series)
            else frame
        )
        self.table = frame if isinstance(frame, Table) else Table.of(frame, name)
        self.every = np.arange(len(self.table.rows))
        self.year = self.whole("year")
        for k in np.flatnonzero(~np.isin(self.year, years))[:1] if years else ():
            raise self.refusal(k, "year", f"outside the years of catch, {spans(years)}")

    def has(self, name: str) -> bool:
        return name in (own.strip().lower() for own in self.table.names)

    def place(self, name: str) -> int:
        """The position of the one column that has this name."""
        names = [own.strip().lower() for own in self.table.names]
        if names.count(name) != 1:
            raise InputError(
                f"{self.table.source} needs one column {name!r}, and has {listed(names)}."
            )
        return names.index(name)

    def refusal(self, row: Any, name: str, why: str) -> InputError:
        """An error that quotes the cell in this row and column, and says `why` it is wrong."""
        column = self.place(name)
        return InputError(f"{self.table.at(row, column)} {self.table.quoted(row, column)}, {why}.")

    def whole(self, name: str) -> Ints:
        """A column's values, which must be whole numbers."""
        column = self.place(name)
        return cells.whole_numbers(
            self.table, self.every, column, self.table.numbers(column)[:, 0], "a whole number"
        )

    def numbers(self, name: str, least: float = 0.0) -> Floats:
        """A column's values, which must be finite and at least `least`."""
        values = self.table.numbers(self.place(name))[:, 0]
        for k in np.flatnonzero(~((values >= least) & (values < np.inf)))[:1]:
            wanted = "a number" + " from 0 up" * (least == 0) + " above 0" * (least > 0)
            raise self.refusal(k, name, f"and must be {wanted}. Correct it, or remove the row")
        return values

    def coded(self, name: str, codes: Mapping[str, int]) -> Ints:
        """The code of each row's text in a column. Text that is not in `codes` is refused."""
        found = np.array(
            [codes.get(text.strip().lower(), -1) for text in self.table.labels(self.place(name))],
            int,
        )
        for k in np.flatnonzero(found < 0)[:1]:
            raise self.refusal(k, name, f"and must be one of {', '.join(codes)}")
        return found

    def names(self, column: str, usual: str) -> tuple[str, ...]:
        """The distinct names in a column, in order, or `usual` alone if the column is absent."""
        texts = self.table.labels(self.place(column)) if self.has(column) else []
        for k in [k for k, text in enumerate(texts) if not text.strip()][:1]:
            raise self.refusal(k, column, "and must be a name")
        by_key = {text.strip().lower(): text.strip() for text in texts}
        return tuple(by_key.values()) or (usual,)

    def by_year(
        self, values: Floats, years: range, fleet: Ints | None = None, count: int = 1
    ) -> Floats:
        """Lay out the rows' `values` as (year,), or as (fleet, year) if `count` is above 1.

        `fleet` numbers each row's fleet, of which there are `count`. A year with no row gets 0.
        """
        fleet = 0 * self.year if fleet is None else fleet
        cells.refuse_repeats(
            self.table, self.every, [self.place("year")], self.year * count + fleet
        )
        laid, within = np.zeros((count, len(years))), np.isin(self.year, years)
        laid[fleet[within], self.year[within] - years.start] = values[within]
        return laid[0] if count == 1 else laid
