"""A table of several series, split by the column that names them."""

from typing import Protocol, TypeVar

import numpy as np

from hmjax.errors import InputError
from hmjax.io.tables.cells import Ints
from hmjax.io.tables.table import Table

MOST_SERIES = 100_000

T = TypeVar("T", covariant=True)


class SeriesRows(Protocol[T]):
    table: Table

    def series(self, rows: Ints) -> T: ...


def each_series(rows: SeriesRows[T], by: str) -> dict[str, T | InputError]:
    """A series for each value of the column `by`, or the reason why it cannot be used."""
    table = rows.table
    column = table.named(by, "by")
    groups: dict[str, list[int]] = {}
    for k, name in enumerate(table.labels(column)):
        if not name:
            raise InputError(f"{table.at(k, column)} empty. Name the row's series.")
        groups.setdefault(name, []).append(k)
    if len(groups) > MOST_SERIES:
        raise InputError(f"{table.source} has over {MOST_SERIES:,} series, the limit. Split it.")
    found: dict[str, T | InputError] = {}
    for name, own in groups.items():
        try:
            found[name] = rows.series(np.array(own))
        except InputError as error:
            found[name] = error.with_traceback(None)
    return found
