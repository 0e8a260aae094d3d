"""Series of spawning biomass and recruitment, from a file or a data frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hmjax.errors import options_of, warn
from hmjax.io import pairing
from hmjax.io.broods import SUM
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import MARKS
from hmjax.io.formats.source import Place
from hmjax.io.layouts import blocks, stock_columns, stock_synthesis
from hmjax.io.layouts.plain import Plain
from hmjax.io.layouts.series import plain_series
from hmjax.io.stock import FEWEST_YEARS, Stock, checked_batch
from hmjax.io.stock_rows import StockOptions, StockRows
from hmjax.io.tables.files import read_table
from hmjax.io.tables.names import score_of
from hmjax.io.tables.table import Table

__all__ = [
    "FEWEST_YEARS",
    "Reading",
    "Stock",
    "StockRows",
    "checked_batch",
    "read_recruitment",
    "stock_of",
]


@dataclass(frozen=True, kw_only=True)
class Reading(StockOptions):
    """The options of `read_recruitment`, and the layouts that it knows."""

    def score(self, names: Sequence[str]) -> float:
        is_summed = self.recruits == SUM
        return score_of({r: n for r, n in self.roles.items() if not (is_summed and n == SUM)})(
            names
        )

    def own_text(
        self, source: str, text: str, notes: list[str], warnings: list[str]
    ) -> Grid | None:
        is_report = stock_synthesis.is_report(text)
        return stock_synthesis.report_grid(source, text, notes, warnings) if is_report else None

    def joined(self, source: str, grids: Mapping[str, Grid], notes: list[str]) -> Grid | None:
        grid = stock_columns.of_two_tables(source, grids)
        notes += [stock_columns.NOTE] if grid else []
        return grid

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        plain = plain_series(grid, self.score, self.where, MARKS.get(self.decimal or ""))
        if not (self.year or self.ssb or self.recruits or self.covariates):
            plain = stock_columns.by_stock(plain.grid) or plain
        notes += plain.notes
        warnings += plain.warnings
        if any("(column " in name for name in self.roles.values() if name):
            return plain.grid  # the user chose among names that repeat
        stacked = blocks.one_below_another(plain.grid, self.score)
        if stacked is plain.grid:
            return stacked
        notes.append("Tables stand side by side, each with its own years.")
        plain = blocks.one_of_several(stacked, self.score, self.where) or Plain(stacked)
        notes += plain.notes
        return plain.grid


def read_recruitment(path: Place, **options: Any) -> pd.DataFrame:
    """Read one stock's spawning biomass (SSB) and recruits from a file, ready to fit.

    The columns are found by their usual names. Values may be in any units, and results come back in
    those units. Anything doubtful, such as rows that repeat, gives an `InputWarning`.

    Args:
        path: A text table such as CSV, a workbook, an ICES export, a report of Stock Synthesis or
            one of R's data files. "-" is standard input.

    Keyword Args:
        lag: The years from spawning to recruitment. The SSB of year t is paired with the recruits
            of year t + `lag`, under the later year. "age" takes the age of recruits that the file
            gives. Without a lag, each row is taken to pair SSB with its own recruits already.
        years: The (first, last) years to keep, after pairing. None leaves an end open.
        zeros: "error", the default, refuses a zero, since the models take logarithms. "missing"
            treats it as a gap.
        year: The name of the column of years, if it is not found.
        ssb: The name of the column of SSB, if it is not found.
        recruits: The name of the column of recruits, if it is not found. "sum" adds up a brood
            table's returns by age.
        covariates: The names of more columns to keep. They stay in the file's own years.
        keep_assumed: Whether to use values that the file marks as forecast or assumed. By default
            they are left out, with a warning.
        where: A dict such as `{"stock": "cod"}`, which keeps the rows that have those values.
        sheet: A workbook's sheet, by name or by its number from 1, or an object in an R file.
        decimal: "point" or "comma", for a file that leaves the decimal mark in doubt.

    Returns:
        A data frame with a row a year and the columns `year`, `ssb`, `recruits` and any covariates.
        Gaps are NaN, and `attrs["notes"]` says how the file was read. With a `lag`, more columns
        record the pairing, such as `paired_lag`. They have no units, so to change units rescale
        only `ssb` and `recruits`.

    Raises:
        InputError: If the file cannot be read, or could be read in two ways. The message names the
            row and the column, or the option that chooses.

    Example:
        >>> from pathlib import Path
        >>> import hmjax
        >>> rows = ["Year,SSB (t),Recruits", "2001,50,7", "2002,60,9", "2003,40,8", "2004,45,6"]
        >>> _ = Path("cod.csv").write_text("\\n".join(rows))
        >>> stock = hmjax.read_recruitment("cod.csv", lag=1)
        >>> stock[["year", "ssb", "recruits"]]
           year   ssb  recruits
        0  2002  50.0       9.0
        1  2003  60.0       8.0
        2  2004  40.0       6.0
        >>> print(stock.attrs["notes"][0])
        Years from 'Year', SSB from 'SSB (t)', recruits from 'Recruits'.
    """
    reading = options_of(Reading, options)
    rows = StockRows(read_table(path, reading, reading.score), reading)
    stock = rows.whole()
    warn(rows.table.source, [*rows.table.warnings, *stock.warnings])
    frame = stock.frame()
    if stock.lag or reading.lag is not None:
        frame = frame.assign(**_pairing_columns(stock, frame["year"]))
    frame.attrs["notes"] = [*rows.table.notes, *stock.notes]
    frame.attrs |= {name: getattr(stock, name) for name in ("lag", "recruit_age", "later_ssb")}
    frame.attrs["last_year"] = stock.years[-1]
    return frame


def _pairing_columns(stock: Stock, years: pd.Series) -> dict[str, Any]:
    """The columns that record how SSB and recruits were paired. See `hmjax.io.pairing`."""
    columns: dict[str, Any] = {pairing.LAG: stock.lag}
    if stock.recruit_age is not None and (stock.recruit_age != stock.lag or not stock.lag):
        columns["recruit_age"] = stock.recruit_age
    changes = pairing.change_column(pd.Series(stock.ssb, stock.years), stock.later_ssb)
    by_row = {name: own.reindex(years, fill_value=0.0).to_numpy() for name, own in changes.items()}
    return columns | by_row


def stock_of(data: "pd.DataFrame | Stock", source: str = "The data frame", **options: Any) -> Stock:
    """A frame of year, ssb and recruits, checked. One from `read_recruitment` keeps its lag."""
    if isinstance(data, Stock):
        return data
    table = Table.of(_with_pairing(data), source)
    stock = StockRows(table, Reading(**options)).whole()
    warn(table.source, [*table.warnings, *stock.warnings])
    return stock


def _with_pairing(frame: pd.DataFrame) -> pd.DataFrame:
    """Restore the lag and the age of a frame that has lost those columns, or was stored without."""
    if not isinstance(frame, pd.DataFrame):
        return frame
    lag, age = frame.attrs.get("lag"), frame.attrs.get("recruit_age")
    if age is not None and "recruit_age" not in frame:
        frame = frame.assign(recruit_age=age)
    if pairing.LAG in frame:
        return frame
    return frame.assign(**{pairing.LAG: lag or 0}) if lag or age is not None else frame
