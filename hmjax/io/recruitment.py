"""Series of spawning biomass and recruitment, from a file or a data frame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hmjax.errors import InputError, choice, whole_number
from hmjax.io.table import read_table

MOST_YEARS = 1000
FEWEST_YEARS = 3

_NAMES = {"year": "year", "ssb": "ssb", "recruits": r"recruit(s|ment)?([ _.]?age[ _.]?\d+)?"}
_MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"])
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True, eq=False)
class Stock:
    """Consecutive years from `first_year`. SSB is paired with the recruits that it produced."""

    first_year: int
    ssb: NDArray[np.float64]
    recruits: NDArray[np.float64]
    covariates: pd.DataFrame
    """By the file's own years, all of them, since a lag may reach outside the stock's."""

    @property
    def years(self) -> range:
        return range(self.first_year, self.first_year + len(self.ssb))

    def during(self, years: range) -> "Stock":
        """The part in `years`, which lie within its own."""
        own = slice(years.start - self.first_year, years.stop - self.first_year)
        return Stock(years.start, self.ssb[own], self.recruits[own], self.covariates)

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame({"ssb": self.ssb, "recruits": self.recruits}, self.years)
        if len(self.covariates.columns):
            frame = frame.join(self.covariates, how="outer")
        return frame.rename_axis("year").reset_index()


@dataclass(frozen=True)
class Reading:
    """How to read a table. The column names are found when not given."""

    lag: int = 0
    years: tuple[int, int] | None = None
    zeros: str = "error"
    year: str | None = None
    ssb: str | None = None
    recruits: str | None = None
    covariates: Sequence[str] = ()

    def __post_init__(self) -> None:
        whole_number("lag", self.lag, 0, 100)
        choice("treatment of zeros", self.zeros, dict.fromkeys(["error", "missing"]))


def read_recruitment(path: str | PathLike[str], **options: Any) -> pd.DataFrame:
    """A file as a frame of year, ssb and recruits, ready for `Recruitment.fit`.

    `lag=N` pairs the SSB of year t with the recruits of year t + N, under the later year.
    `years=(first, last)` keeps those years. `zeros="missing"` treats zeros as gaps. `year`, `ssb`
    and `recruits` name the columns, and `covariates` lists more to keep.
    """
    return stock_of(read_table(path), Reading(**options), str(path)).frame()


def stocks_of(
    table: pd.DataFrame, by: str, reading: Reading, source: str
) -> dict[str, Stock | InputError]:
    """A stock for each value of the column `by`, or the reason why it cannot be used."""
    _columns(table, reading, source)
    names = table[_column(table, "by", by, source)]
    if (blank := names.isna() | (names == "")).any():
        raise InputError(f"{source}, row {blank.idxmax()}: {by} is empty. Name the row's series.")
    stocks: dict[str, Stock | InputError] = {}
    for name, rows in table.groupby(names, sort=False):
        try:
            stocks[str(name)] = stock_of(rows, reading, source)
        except InputError as error:
            stocks[str(name)] = error
    return stocks


def stock_of(table: pd.DataFrame, reading: Reading, source: str) -> Stock:
    """Check one stock's rows, and lay them out by year."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Expected a data frame with year, ssb and recruits; got {type(table).__name__}."
        )
    if table.empty:
        raise InputError(f"{source} has no rows.")
    columns = _columns(table, reading, source)
    years = _years(table[columns["year"]], source)
    first, last = reading.years or (-np.inf, np.inf)
    placed = []
    for role, paired in (("ssb", years + reading.lag), ("recruits", years)):
        used = (paired >= max(first, years.min() + reading.lag)) & (
            paired <= min(last, years.max())
        )
        values = _amounts(table[columns[role]][used], years[used], reading.zeros, source)
        placed.append(pd.Series(values, paired[used]))
    both = pd.concat(placed, axis=1).dropna()
    if len(both) < FEWEST_YEARS:
        raise InputError(
            f"{source}: {len(both)} years have both SSB and recruits, and a fit needs at least "
            f"{FEWEST_YEARS}. Check the columns, the lag and the years."
        )
    span = range(both.index.min(), both.index.max() + 1)
    if len(span) > MOST_YEARS:
        raise InputError(
            f"{source}: the years run from {span[0]} to {span[-1]}, over the limit of "
            f"{MOST_YEARS:,}. Look for a mistyped year."
        )
    ssb, recruits = both.reindex(span).to_numpy().T
    covariates = {
        name: _values(table[_column(table, "covariate", name, source)], years, source)
        for name in reading.covariates
    }
    return Stock(span[0], ssb, recruits, pd.DataFrame(covariates, years).sort_index())


def _columns(table: pd.DataFrame, reading: Reading, source: str) -> dict[str, Any]:
    columns = {role: _column(table, role, getattr(reading, role), source) for role in _NAMES}
    if len(set(columns.values())) < len(columns):
        raise InputError(f"{source}: year, SSB and recruits must be three different columns.")
    for name in reading.covariates:
        _column(table, "covariate", name, source)
    return columns


def _column(table: pd.DataFrame, role: str, given: str | None, source: str) -> Any:
    pattern = _NAMES[role] if given is None else re.escape(given)
    found = [name for name in table.columns if name == given] or [
        name for name in table.columns if re.fullmatch(pattern, str(name).strip(), re.IGNORECASE)
    ]
    if len(found) == 1:
        return found[0]
    if found:
        problem = f"{' and '.join(map(repr, found))} could each be {role}"
    else:
        listed = ", ".join(repr(name)[:40] for name in table.columns[:30])
        problem = f"no column is called {given or role!r}; the header has {listed}"
    raise InputError(f"{source}: {problem}. Rename it, or choose with --{role}.")


def _number(cell: object) -> float | None:
    """NaN for a missing cell, and None for one that is not a number."""
    text = str(cell).strip()
    if text.lower() in _MISSING:
        return np.nan
    return float(text) if _NUMBER.fullmatch(text) and np.isfinite(float(text)) else None


def _years(column: pd.Series, source: str) -> NDArray[np.int64]:
    rows: dict[int, object] = {}
    for row, cell in column.items():
        year = _number(cell)
        if year is None or not year.is_integer() or abs(year) > 10**6:
            raise InputError(
                f"{source}, row {row}: {column.name} is {str(cell)[:40]!r}, which is not a year. "
                "Correct it, or remove the row."
            )
        if year in rows:
            raise InputError(
                f"{source}, row {row}: {column.name} {year:.0f} is also in row {rows[int(year)]}. "
                "Remove one, or pass --by if there are several stocks."
            )
        rows[int(year)] = row
    return np.array(list(rows))


def _values(column: pd.Series, years: NDArray[np.int64], source: str) -> NDArray[np.float64]:
    values = [_number(cell) for cell in column]
    if None in values:
        k = values.index(None)
        raise InputError(
            f"{_cell(column, years, k, source)} {str(column.iloc[k])[:40]!r}, which is not a "
            "number. Write it plainly, with a decimal point, or leave the cell empty."
        )
    return np.array(values, float)


def _cell(column: pd.Series, years: NDArray[np.int64], k: int, source: str) -> str:
    return f"{source}, row {column.index[k]} ({years[k]}): {column.name} is"


def _amounts(
    column: pd.Series, years: NDArray[np.int64], zeros: str, source: str
) -> NDArray[np.float64]:
    amounts = _values(column, years, source)
    for k in np.flatnonzero((amounts < 0) | (amounts == 0) & (zeros == "error"))[:1].tolist():
        where = f"{_cell(column, years, k, source)} {amounts[k]:g}"
        if amounts[k] < 0:
            raise InputError(f"{where}. Correct it, or leave the cell empty if unknown.")
        raise InputError(
            f"{where}, and the model takes its logarithm. "
            "Correct it, leave the cell empty, or pass --zeros missing."
        )
    return np.where(amounts == 0, np.nan, amounts)


def checked_batch(ssb: Any, recruits: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Two (series, year) arrays of positive numbers, NaN where missing."""
    arrays: dict[str, NDArray[np.float64]] = {}
    for name, given in (("ssb", ssb), ("recruits", recruits)):
        try:
            arrays[name] = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numbers, with short series padded by NaN.") from None
        array = arrays[name]
        if array.ndim != 2 or not array.size or array.shape[1] > MOST_YEARS:
            raise InputError(
                f"{name} must have a row a series and a column a year, up to {MOST_YEARS:,}; "
                f"got shape {array.shape}."
            )
        for series, year in np.argwhere((array <= 0) | np.isinf(array))[:1]:
            raise InputError(
                f"{name} is {array[series, year]:g} in series {series}, year {year}, and the model "
                "takes its logarithm. Correct it, or put NaN if it is unknown."
            )
    if arrays["ssb"].shape != arrays["recruits"].shape:
        raise InputError(
            f"ssb has shape {arrays['ssb'].shape} and recruits {arrays['recruits'].shape}. "
            "Give both for every year, with NaN where one is unknown."
        )
    return arrays["ssb"], arrays["recruits"]
