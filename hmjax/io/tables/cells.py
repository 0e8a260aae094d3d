"""Checks on the years and amounts of any table, with messages that name the row and the column."""

from collections.abc import Mapping, Sequence
from itertools import chain, combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hmjax.errors import InputError, whole_number
from hmjax.io.formats.grid import choices
from hmjax.io.formats.numbers import is_text
from hmjax.io.tables.names import STOCK_NAME
from hmjax.io.tables.rows import spans
from hmjax.io.tables.table import Table

MOST_YEARS = 1000

_ROWS_FOR_A_SLIP, _MOST_NAMING_COLUMNS = 20, 12

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]


def positive_array(name: str, given: Any, axes: Sequence[str]) -> Floats:
    """Positive numbers, NaN where missing, with these axes. The second is the year."""
    try:
        array: Floats = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with short series padded by NaN.") from None
    if array.ndim != len(axes) or not array.size or array.shape[1] > MOST_YEARS:
        raise InputError(
            f"{name} must be ({', '.join(axes)}), with a row a series and up to {MOST_YEARS:,} "
            f"years; got shape {array.shape}."
        )
    for place in np.argwhere((array <= 0) | np.isinf(array))[:1]:
        where = ", ".join(f"{axis} {k}" for axis, k in zip(axes, place, strict=True))
        raise InputError(
            f"{name} is {array[tuple(place)]:g} in {where}, and the model takes its logarithm. "
            "Correct it, or put NaN if it is unknown."
        )
    return array


def checked_span(name: str, span: Any) -> tuple[int, int]:
    """(first, last), where None leaves an end open."""
    if span is None:
        span = None, None
    if not isinstance(span, tuple | list) or len(span) != 2:
        raise InputError(f"{name} must be the first and the last, as a pair; got {span!r}.")
    first, last = (
        end if given is None else whole_number(f"Each end of {name}", given, -(10**6), 10**6)
        for given, end in zip(span, (-(10**6), 10**6), strict=True)
    )
    return first, last


def whole_numbers(table: Table, rows: Ints, column: int, values: Floats, what: str) -> Ints:
    """The `rows` of a column's `values` as integers. A refusal says that a cell is not `what`."""
    own = values[rows]
    for k in rows[~((np.abs(own) <= 10**6) & (own == np.round(own)))][:1]:
        raise InputError(
            f"{table.at(k, column)} {table.quoted(k, column)}, which is not {what}. "
            "Correct it, or remove the row."
        )
    return own.astype(np.int64)


def year_span(source: str, years: Ints) -> range:
    """Every year from the first to the last. Too long a span is refused, as a likely slip."""
    span = range(years.min(), years.max() + 1)
    if len(span) > MOST_YEARS:
        raise InputError(
            f"{source}: the years run from {span[0]} to {span[-1]}, over the limit of "
            f"{MOST_YEARS:,}. Look for a mistyped year."
        )
    return span


class SeveralSeriesError(InputError):
    """Rows repeat, and the values of `column` would tell them apart."""

    column: str
    also: str = ""
    """The options that choose among the values of any other columns that are needed."""


def refuse_repeats(table: Table, rows: Ints, keys: Sequence[int], codes: Ints) -> None:
    """Refuse two `rows` that are equal in the columns `keys`, as their `codes` show."""
    first_of: dict[int, int] = {}
    for row, code in zip(rows.tolist(), codes.tolist(), strict=True):
        if (earlier := first_of.setdefault(code, row)) != row:
            which = " and ".join(f"{table.names[c]} {table.quoted(row, c)[1:-1]}" for c in keys)
            is_one_row = table.sizes is not None and table.lines[earlier] == table.lines[row]
            again = "has several series" if is_one_row else f"is also in row {table.lines[earlier]}"
            fault = f"{table.source}, row {table.lines[row]}: {which} {again}."
            raise _with_remedy(fault, table.take(rows.tolist()), codes)


def _with_remedy(fault: str, table: Table, codes: Ints) -> InputError:
    """Name the columns that tell the repeats apart, if they look like the names of series.

    A few repeats are slips, which no option should hide, and a few may remain within the series.
    """
    count, keys = len(codes), pd.factorize(codes)[0]
    repeats = count - keys.max() - 1
    is_slip = repeats <= max(1, count // _ROWS_FOR_A_SLIP)
    labels = {
        column: pd.factorize(np.array(table.labels(column), object))
        for column in (STOCK_NAME.candidates(table.names) if is_slip else range(len(table.names)))
    }
    naming = sorted(
        (k for k, (_, names) in labels.items() if 1 < len(names) <= count / 2),
        key=lambda k: (not is_text(labels[k][1][0]), len(labels[k][1])),
    )[:_MOST_NAMING_COLUMNS]
    ways = []
    for columns in chain.from_iterable(combinations(naming, size) for size in (1, 2, 3)):
        series = np.zeros(count, np.int64)
        for column in columns:
            series = pd.factorize(series * count + labels[column][0])[0]
        left, found = count - len(pd.unique(series * count + keys)), series.max() + 1
        if 2 * found <= count and 2 * left < repeats:
            numeric = sum(not is_text(labels[k][1][0]) for k in columns)
            ways.append(
                ((left > repeats // _ROWS_FOR_A_SLIP, numeric, left, len(columns), found), columns)
            )
    if not ways:
        return InputError(f"{fault} Remove one, or add a column that names each row's series.")
    *others, column = min(ways)[1]
    also = {table.name(k): labels[k][1][0] for k in others}
    return several_series(fault, table.name(column), labels[column][1][0], also)


def several_series(
    fault: str, column: str, example: str, also: Mapping[str, str] | None = None
) -> SeveralSeriesError:
    """An error that offers the series called `example`, among the rows that match `also`."""
    pairs = [*(also or {}).items(), (column, example)]
    options = [choices("where", [f"{name}={value}"]) for name, value in pairs]
    error = SeveralSeriesError(f"{fault} Pass {' '.join(options)} for one series.")
    error.column, error.also = column, " ".join(options[:-1])
    return error


def real_numbers(table: Table, rows: Ints, column: int, values: Floats, years: Ints) -> Floats:
    """The `rows` of a column's `values`, refusing text. `years` are the rows', for the message."""
    own = values[rows]
    for k in np.flatnonzero(np.isinf(own))[:1]:
        raise InputError(
            f"{table.at(rows[k], column, years[k])} {table.quoted(rows[k], column)}, which is not "
            "a number like the others. Correct it, or leave the cell empty."
        )
    return own


def amounts(
    table: Table, rows: Ints, column: int, values: Floats, years: Ints, zeros: str
) -> Floats:
    """As `real_numbers`, and none negative. `zeros` is "error", "missing" or "keep"."""
    own = real_numbers(table, rows, column, values, years)
    for k in np.flatnonzero((own < 0) | (own == 0) & (zeros == "error"))[:1]:
        where = f"{table.at(rows[k], column, years[k])} {own[k]:g}"
        if own[k] < 0:
            raise InputError(f"{where}. Correct it, or leave the cell empty if unknown.")
        raise InputError(
            f"{where}, and the model takes its logarithm. "
            "Correct it, leave the cell empty, or pass --zeros missing."
        )
    return np.where(own == 0, np.nan, own) if zeros == "missing" else own


def repeated_runs(years: Ints, values: Floats, fewest: int) -> str:
    """The runs of at least `fewest` years whose (year, column) values are the year before's."""
    order = np.argsort(years)
    years, values = years[order], values[order]
    alike = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    same = alike.all(1) & ~np.isnan(values[1:]).all(1) & (np.diff(years) == 1)
    edges = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2)
    runs = [(a, b) for a, b in edges if b - a >= fewest]
    texts = [f"{spans(years[a + 1 : b + 1])} as in {years[a]}" for a, b in runs]
    return "; ".join(texts[:8]) + "; ..." * (len(texts) > 8)
