"""Series of spawning biomass and recruitment, from a file or a data frame."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.errors import InputError, choice, listed, options_of, warn, whole_number
from hmjax.io import pairing
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import MARKS, is_number, is_text
from hmjax.io.formats.source import Place
from hmjax.io.layouts import stock_columns, stock_synthesis
from hmjax.io.layouts.series import plain_series
from hmjax.io.other_tables import refuse_if_of_another_kind
from hmjax.io.outliers import Outlier, outliers_of
from hmjax.io.pairing import LONGEST_LAG
from hmjax.io.tables import cells
from hmjax.io.tables.cells import Floats, Ints, positive_array
from hmjax.io.tables.files import Opening, read_table, selected
from hmjax.io.tables.names import (
    MATURE,
    RECRUIT_AGE,
    RECRUIT_KIND,
    RECRUIT_UNIT,
    RECRUITS,
    SSB,
    SSB_UNIT,
    STOCK_NAME,
    STOCK_SIZE_KIND,
    YEAR,
    Role,
    age_in,
    by_birth,
    same_name,
    score_of,
    unit_called,
    unit_in,
)
from hmjax.io.tables.rows import Ragged, spans, without_notes, without_stars
from hmjax.io.tables.table import Table

_LEAST_OUTLYING_FACTOR = 3.0
FEWEST_YEARS = 3


@dataclass(frozen=True, eq=False)
class Stock:
    """One stock's checked series, in which each SSB is paired with the recruits that it produced.

    Attributes:
        first_year: The year of the first pair. The rest follow year by year.
        ssb: The parents' spawning biomass, of shape (year,), with NaN in gaps.
        recruits: Their recruits, of shape (year,), with NaN in gaps.
        covariates: A data frame by all of the file's own years, since a covariate's lag may reach
            outside the stock's.
        lag: The years by which SSB was moved to pair it with its recruits.
        notes: Sentences on how it was read.
        warnings: Sentences on what is doubtful in it.
        recruit_age: The age of the recruits, if the file gives one.
        later_ssb: The SSB of the parents whose recruits are yet to come. That is the SSB of the
            last `lag` years, and of any after them.
        is_pairing_known: False if no lag was given, and the years are not named as those of
            spawning.
        units: The names of the units of SSB and of recruits, where the file has them.
        outliers: The years that are far out of line, or None until it has been `screened`.
    """

    first_year: int
    ssb: Floats
    recruits: Floats
    covariates: pd.DataFrame
    lag: int = 0
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    recruit_age: int | None = None
    later_ssb: tuple[float, ...] = ()
    is_pairing_known: bool = True
    units: tuple[str | None, str | None] = (None, None)
    outliers: tuple[Outlier, ...] | None = None

    def screened(self, keep: bool = False) -> "Stock":
        """With its `outliers` named, and made gaps unless it is to `keep` them."""
        if self.outliers is not None:
            return self
        # SSB goes on after the last recruits, and a slip there would set today's stock.
        columns = {"SSB": np.append(self.ssb, self.later_ssb), "recruits": self.recruits.copy()}
        found = []
        for name, values in columns.items():
            logs = pd.Series(np.log(values), self.first_year + np.arange(len(values)))
            for one in outliers_of(logs, name, _LEAST_OUTLYING_FACTOR, keep):
                found.append(one._replace(year=one.year - self.lag * (name == "SSB")))
                values[one.year - self.first_year] *= 1 if keep else np.nan
        if keep or not found:
            return replace(self, outliers=tuple(found))
        ssb, recruits = columns.values()
        first, last = np.flatnonzero(np.isfinite(ssb[: len(recruits)] + recruits))[[0, -1]].tolist()
        return replace(
            self,
            first_year=self.first_year + first,
            ssb=ssb[first : last + 1],
            recruits=recruits[first : last + 1],
            later_ssb=tuple(ssb[last + 1 :].tolist()),
            outliers=tuple(found),
        )

    @property
    def years(self) -> range:
        """The years of `ssb` and `recruits`."""
        return range(self.first_year, self.first_year + len(self.ssb))

    def during(self, years: range) -> "Stock":
        """The part of the series in `years`, which must lie within its own."""
        own = slice(years.start - self.first_year, years.stop - self.first_year)
        part = replace(self, first_year=years.start, ssb=self.ssb[own], recruits=self.recruits[own])
        return part if years.stop == self.years.stop else replace(part, later_ssb=())

    @property
    def next_ssb(self) -> float:
        """The SSB of next year's parents if it is known, and else the latest SSB."""
        return float(self.coming_ssb(1)[0])

    def coming_ssb(self, years: int) -> Floats:
        """The parents' SSB for each of the next `years`. An unknown one repeats the one before."""
        known = pd.Series([*self.ssb, *self.later_ssb, *[np.nan] * years]).ffill()
        return known.to_numpy()[len(self.ssb) :][:years]

    def with_covariates(self, more: Mapping[str, pd.Series]) -> "Stock":
        """The same stock with `more` covariates, each a series indexed by year."""
        joined = pd.concat([self.covariates, pd.DataFrame(more)], axis=1).sort_index()
        return replace(self, covariates=joined) if more else self

    def frame(self) -> pd.DataFrame:
        """A data frame of `year`, `ssb`, `recruits` and any covariates."""
        frame = pd.DataFrame({"ssb": self.ssb, "recruits": self.recruits}, self.years)
        if len(self.covariates.columns):
            frame = frame.join(self.covariates, how="outer")
        return frame.rename_axis("year").reset_index()


@dataclass(frozen=True, kw_only=True)
class Reading(Opening):
    """The options of `read_recruitment`, which describes them, and the layouts that it knows."""

    lag: int | str | None = None
    years: tuple[int | None, int | None] | None = None
    zeros: str = defaults.ZEROS
    year: str | None = None
    ssb: str | None = None
    recruits: str | None = None
    covariates: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.lag not in (None, "age"):
            whole_number("lag", self.lag, 0, LONGEST_LAG)
        cells.checked_span("years", self.years)
        choice("treatment of zeros", self.zeros, dict.fromkeys(["error", "missing"]))

    @property
    def roles(self) -> dict[Role, str | None]:
        return {YEAR: self.year, SSB: self.ssb, RECRUITS: self.recruits}

    def score(self, names: Sequence[str]) -> float:
        return score_of(self.roles)(names)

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
        recruits: The name of the column of recruits, if it is not found.
        covariates: The names of more columns to keep. They stay in the file's own years.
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


def _with_spare_ssb(table: Table, roles: dict[Role, str | None]) -> dict[Role, str | None]:
    """Where no column is named as SSB: mature biomass, or a `stock` that holds amounts."""
    if roles[SSB] or SSB.candidates(table.names):
        return roles
    spare = MATURE.candidates(table.names)
    for column, name in enumerate(table.names):
        amounts = same_name(name, "stock") and {*filter(is_number, table.cells(column))}
        if not spare and amounts and 2 * len(amounts) > len(table.rows):
            spare = [column]
    return roles | {SSB: table.names[spare[0]]} if len(spare) == 1 else roles


class StockRows:
    """A table that has been read as far as all its stocks have in common."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.reading = reading
        roles = _with_spare_ssb(table, reading.roles)
        if not any(roles[role] or role.candidates(table.names) for role in (SSB, RECRUITS)):
            refuse_if_of_another_kind(table)
        self._year, self._ssb, self._recruits = main = table.find(roles)
        given = [reading.covariates] if isinstance(reading.covariates, str) else reading.covariates
        self._covariates = {name: table.named(name, "covariate") for name in given}
        self.columns = {
            role.option: table.names[k] for role, k in zip(reading.roles, main, strict=True)
        }
        year, ssb, recruits = self.columns.values()
        table.notes.insert(0, f"Years from {year!r}, SSB from {ssb!r}, recruits from {recruits!r}.")
        table = selected(without_notes(table, main[0], main[1:]), reading.where)
        self.table = table = without_stars(table, main[1:])
        if not table.rows:
            raise InputError(f"{table.source} has no data. It needs a row for each year.")
        used = [*main, *self._covariates.values()]
        self._ragged = Ragged(table, used)
        self._values = {column: table.numbers(column)[:, 0] for column in used}
        self._ages = table.numbers(*RECRUIT_AGE.candidates(table.names))
        described = re.match(r"stock.?size", ssb, re.IGNORECASE)
        self._kinds = STOCK_SIZE_KIND.candidates(table.names) if described else []

    def whole(self) -> Stock:
        """All the rows as one stock. Years that do not overlap can hide that there are several."""
        table = self.table
        stock = self.series(np.arange(len(table.rows)))
        for column in STOCK_NAME.candidates(table.names)[:1]:
            first, *others = dict.fromkeys(filter(is_text, table.labels(column))) or [""]
            if others:
                fault = f"{table.source} names the stocks {listed([first, *others], 4)}."
                error = cells.several_series(fault, table.names[column], first)
                if stock_columns.NOTE in table.notes:
                    raise error
                doubt = f"{listed([first, *others], 4)} in {error.column!r} are read as one stock."
                return replace(stock, warnings=[*stock.warnings, doubt])
        return stock

    def series(self, rows: Ints) -> Stock:
        """Check one stock's rows, and lay them out by year."""
        table, warnings = self.table, self._ragged.check(rows.tolist())
        years = cells.whole_numbers(table, rows, self._year, self._values[self._year], "a year")
        cells.refuse_repeats(table, rows, [self._year], years)
        for column in (self._ssb, self._recruits):
            if np.isnan(self._values[column][rows]).all():
                raise InputError(f"{table.source}: {table.names[column]} is empty in every year.")
        age = self._recruit_age(rows)
        paired, stated = (
            pairing.lag_in(table, rows, n) for n in (pairing.LAG, pairing.LAG_TO_APPLY)
        )
        given = stated if self.reading.lag is None else self.reading.lag
        lag = self._lag(given, age, paired, warnings)
        first, last = cells.checked_span("years", self.reading.years)
        first, last = max(first, years.min() + lag), min(last, years.max())
        found = np.full((len(rows), 2), np.nan)
        for k, (column, under) in enumerate([(self._ssb, years + lag), (self._recruits, years)]):
            used = (under >= first) & (under <= last)
            found[used, k] = cells.amounts(
                table, rows[used], column, self._values[column], years[used], self.reading.zeros
            )
        has_ssb, has_recruits = ~np.isnan(found).T
        both, spawned, recruited = np.intersect1d(
            years[has_ssb] + lag, years[has_recruits], return_indices=True
        )
        if len(both) < FEWEST_YEARS:
            raise InputError(
                f"{table.source}: {len(both)} years have both SSB and recruits ({has_ssb.sum()} "
                f"have {self.columns['ssb']}, and {has_recruits.sum()} {self.columns['recruits']}),"
                f" and a fit needs {FEWEST_YEARS}. Check the columns, the lag and the years."
            )
        span = cells.year_span(table.source, both)
        ssb, recruits = np.full((2, len(span)), np.nan)
        ssb[both - span.start] = found[has_ssb, 0][spawned]
        recruits[both - span.start] = found[has_recruits, 1][recruited]
        covariates = {
            name: cells.real_numbers(table, rows, column, self._values[column], years)
            for name, column in self._covariates.items()
        }
        lacking = np.setdiff1d(np.arange(max(first, years.min()), last + 1), both)
        notes = [f"No pair of SSB and recruits in {spans(lacking)}."] if len(lacking) else []
        warnings += self._doubts(rows, years, found)
        by_year = pd.DataFrame(covariates, years).sort_index()
        later = None if lag else pairing.later_ssb(table, rows, years, pd.Series(ssb, span))
        if later is None:
            later = self._later_ssb(rows, years, range(span.stop - lag, span.stop), last)
        is_known = (given, paired) != (None, None) or by_birth(self.columns["year"])
        return Stock(
            span.start,
            ssb,
            recruits,
            by_year,
            lag or paired or 0,
            notes,
            warnings,
            age,
            later_ssb=tuple(np.where((later > 0) & (later < np.inf), later, np.nan).tolist()),
            is_pairing_known=is_known,
            units=(self._unit(rows, "ssb", SSB_UNIT), self._unit(rows, "recruits", RECRUIT_UNIT)),
        )

    def _unit(self, rows: Ints, quantity: str, role: Role) -> str | None:
        """From its column's name, or else from a column of units that gives one for this stock."""
        columns = role.candidates(self.table.names)
        given = {str(self.table.rows[k][column]) for k in rows for column in columns} - {""}
        plain = unit_called(given.pop()) if len(given) == 1 else None
        return unit_in(self.columns[quantity]) or plain

    def _later_ssb(self, rows: Ints, years: Ints, unpaired: range, last: int) -> Floats:
        """The SSB of the `unpaired` years, and of any more up to `last` that lack only recruits."""
        ssb = pd.Series(self._values[self._ssb][rows], years)
        known = ssb.index[(ssb > 0) & (ssb < np.inf) & (ssb.index <= last)]
        stop = min(max(unpaired.stop, known.max() + 1), unpaired.stop + LONGEST_LAG)
        return ssb.reindex(range(unpaired.start, stop)).to_numpy()

    def _recruit_age(self, rows: Ints) -> int | None:
        own, named = self._ages[rows], age_in(self.columns["recruits"])
        ages = [named] if named is not None else np.unique(own[np.isfinite(own)]).tolist()
        return int(ages[0]) if len(ages) == 1 and ages[0] in range(LONGEST_LAG + 1) else None

    def _lag(
        self, given: int | str | None, age: int | None, paired: int | None, warnings: list[str]
    ) -> int:
        """By which to pair the rows. `paired` is that by which they have been paired already."""
        source, year = self.table.source, self.columns["year"]
        if paired and given:
            raise InputError(f"{source} was read with a lag of {paired} already. Leave out lag.")
        if isinstance(given, str):
            if age is None:
                raise InputError(f"{source} gives no single recruitment age. Pass --lag a number.")
            given = age
        if given and by_birth(year):
            warnings.append(
                f"The years are in {year!r}, so each row seems to pair spawners with their own "
                f"recruits already, and a lag of {given} moves the recruits twice. Leave out --lag."
            )
        elif age and given is None and paired is None and not by_birth(year):
            warnings.append(
                f"The file gives a recruitment age of {age}, and no --lag was passed. Pass --lag "
                f"{age} (or --lag age), or --lag 0 if each row already pairs SSB with its recruits."
            )
        elif age is not None and given and given != age:
            warnings.append(f"The file gives a recruitment age of {age}, and the lag is {given}.")
        return given or 0

    def _doubts(self, rows: Ints, years: Ints, found: Floats) -> list[str]:
        """Warnings of columns that the file describes as something else, and of repeated values."""
        doubts = []
        for kind in sorted({str(self.table.rows[k][c]) for k in rows for c in self._kinds}):
            if kind and not SSB.rank(kind) and not MATURE.rank(kind):
                doubts.append(f"The file describes {self.columns['ssb']} as {kind!r}, not as SSB.")
        described = RECRUIT_KIND.candidates(self.table.names)
        for kind in sorted({str(self.table.rows[k][c]) for k in rows for c in described}):
            if "biomass" in kind.casefold():
                doubts.append(f"The file describes the recruits as {kind!r}, and not as numbers.")
        whole = ~np.isnan(found).any(1)
        if runs := cells.repeated_runs(years[whole], found[whole], 1):
            doubts.append(f"Rows repeat: {runs}. They look copied or assumed, and not estimated.")
        alone = cells.repeated_runs(years, found[:, 1:], 2)
        if alone and alone != runs:
            doubts.append(f"Recruits repeat: {alone}. They look assumed, and not estimated.")
        return doubts


def checked_batch(ssb: Any, recruits: Any) -> tuple[Floats, Floats]:
    """Two (series, year) arrays of positive numbers, NaN where missing."""
    given = {"ssb": ssb, "recruits": recruits}
    arrays = {name: positive_array(name, one, ("series", "year")) for name, one in given.items()}
    if arrays["ssb"].shape != arrays["recruits"].shape:
        raise InputError(
            f"ssb has shape {arrays['ssb'].shape} and recruits {arrays['recruits'].shape}. "
            "Give both for every year, with NaN where one is unknown."
        )
    return arrays["ssb"], arrays["recruits"]
