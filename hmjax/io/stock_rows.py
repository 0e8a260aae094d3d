"""From the rows of a table to each stock's series: checking them, and pairing SSB with recruits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.errors import InputError, choice, listed, whole_number
from hmjax.io import pairing
from hmjax.io.broods import SUM, Returns
from hmjax.io.formats.numbers import is_text
from hmjax.io.layouts import stock_columns
from hmjax.io.pairing import LONGEST_LAG
from hmjax.io.recruitment_columns import columns_of, refuse_a_run_as_recruits, without_limits
from hmjax.io.stock import FEWEST_YEARS, Stock
from hmjax.io.tables import cells, sense
from hmjax.io.tables.assumed import Assumed
from hmjax.io.tables.cells import Floats, Ints
from hmjax.io.tables.files import Opening, selected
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
    unit_called,
    unit_in,
    words_of,
)
from hmjax.io.tables.rows import Ragged, spans, without_notes
from hmjax.io.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class StockOptions(Opening):
    """The options of `read_recruitment`, which describes them."""

    lag: int | str | None = None
    years: tuple[int | None, int | None] | None = None
    zeros: str = defaults.ZEROS
    year: str | None = None
    ssb: str | None = None
    recruits: str | None = None
    covariates: Sequence[str] = ()
    keep_assumed: bool = False

    def __post_init__(self) -> None:
        if self.lag not in (None, "age"):
            whole_number("lag", self.lag, 0, LONGEST_LAG)
        cells.checked_span("years", self.years)
        choice("treatment of zeros", self.zeros, dict.fromkeys(["error", "missing"]))

    @property
    def roles(self) -> dict[Role, str | None]:
        return {YEAR: self.year, SSB: self.ssb, RECRUITS: self.recruits}


class StockRows:
    """A table that has been read as far as all its stocks have in common."""

    def __init__(self, table: Table, reading: StockOptions) -> None:
        self.reading = reading
        self._found = found = columns_of(table, reading.roles)
        given = [reading.covariates] if isinstance(reading.covariates, str) else reading.covariates
        self._covariates = {name: table.named(name, "covariate") for name in given}
        year, ssb, recruits = (SUM if k is None else table.name(k) for k in found[:3])
        self.columns = {"year": year, "ssb": ssb, "recruits": recruits}
        by_age = listed(map(table.name, found.classes.columns)) if found.classes else ""
        source = f"the sum of {by_age}" if found.recruits is None else repr(recruits)
        table.notes.insert(0, f"Years from {year!r}, SSB from {ssb!r}, recruits from {source}.")
        self.table = table = selected(without_notes(table, found.year, found.values), reading.where)
        if not table.rows:
            raise InputError(f"{table.source} has no data. It needs a row for each year.")
        # Summed recruits have no column, and go by that of their first age.
        self._pair = found.values[:2]
        titles = dict(zip(self._pair, ("SSB", "recruits"), strict=True))
        self._assumed = Assumed(table, titles, *without_limits(table, found.recruits))
        self._returns = found.classes and Returns(table, found.classes)
        if not (reading.recruits or reading.lag):
            refuse_a_run_as_recruits(table, found)
        used = [found.year, *found.values, *self._covariates.values()]
        sense.check_own_years(table, found.year, found.values)
        self._ragged = Ragged(table, used)
        own = [*(k for k in found[:3] if k is not None), *self._covariates.values()]
        self._values = {column: table.numbers(column)[:, 0] for column in own}
        of_pairing = [*RECRUIT_AGE.candidates(table.names), *pairing.columns_in(table)]
        table.name_the_unused([*used, *of_pairing])
        self._ages = table.numbers(*RECRUIT_AGE.candidates(table.names))
        described = re.match(r"stock.?size", ssb, re.IGNORECASE)
        self._kinds = STOCK_SIZE_KIND.candidates(table.names) if described else []

    def whole(self) -> Stock:
        """All the rows as one stock. Years that do not overlap can hide that there are several."""
        table = self.table
        doubts = []
        for column in STOCK_NAME.candidates(table.names)[:1]:
            if len(names := [*dict.fromkeys(filter(is_text, table.labels(column)))]) > 1:
                if stock_columns.NOTE in table.notes:
                    fault = f"{table.source} names the stocks {listed(names, 4)}."
                    raise cells.several_series(fault, table.names[column], names[0])
                doubts = [f"{listed(names, 4)} in {table.names[column]!r} are read as one stock."]
        stock = self.series(np.arange(len(table.rows)))
        return replace(stock, warnings=[*stock.warnings, *doubts])

    def series(self, rows: Ints) -> Stock:
        """Check one stock's rows, and lay them out by year."""
        table, warnings, notes = self.table, self._ragged.check(rows.tolist()), list[str]()
        years = self._years(rows)
        age = self._recruit_age(rows)
        paired, stated = (
            pairing.lag_in(table, rows, n) for n in (pairing.LAG, pairing.LAG_TO_APPLY)
        )
        given = stated if self.reading.lag is None else self.reading.lag
        lag = self._lag(given, age, paired, warnings)
        first, last = cells.checked_span("years", self.reading.years)
        values = self._data(rows, years, (first - lag * (first > -(10**6)), last), notes, warnings)
        first, last = max(first, years.min() + lag), min(last, years.max())
        found, own = np.full((len(rows), 2), np.nan), table.take(rows.tolist())
        for k, (column, under) in enumerate(zip(self._pair, (years + lag, years), strict=True)):
            used = np.flatnonzero((under >= first) & (under <= last))
            found[used, k] = cells.amounts(
                own, used, column, values[:, k], years[used], self.reading.zeros
            )
            where = partial(own.at, column=column)
            fault = None if table.mark else sense.lost_thousands(where, found[:, k])
            fault = fault or sense.change_of_unit(where, years, found[:, k])
            warnings += sense.refused_in_a_file(table, fault)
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
        notes += [f"No pair of SSB and recruits in {spans(lacking)}."] if len(lacking) else []
        warnings += self._doubts(rows, years, found)
        by_year = pd.DataFrame(covariates, years).sort_index()
        later = None if lag else pairing.later_ssb(table, rows, years, pd.Series(ssb, span))
        if later is None:
            later = _later_ssb(
                pd.Series(values[:, 0], years), range(span.stop - lag, span.stop), last
            )
        is_known = (given, paired) != (None, None) or self._is_by_brood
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

    @property
    def _is_by_brood(self) -> bool:
        return self._returns is not None or by_birth(self.columns["year"])

    def _years(self, rows: Ints) -> Ints:
        """The rows' years, none of which may repeat."""
        table, column = self.table, self._found.year
        years = cells.whole_numbers(table, rows, column, self._values[column], "a year")
        try:
            cells.refuse_repeats(table, rows, [column], years)
        except cells.SeveralSeriesError as error:
            is_by_age = re.search(r"\bages?\b", words_of(f"{error.also} {error.column}"))
            if not is_by_age or RECRUIT_AGE.rank(error.column):
                raise
            raise InputError(
                f"{table.source} has a row for each year and age, and one age is only a "
                "part of the stock. Give a row for each year, with the total or a column for each "
                "age of return."
            ) from None
        return years

    def _data(
        self, rows: Ints, years: Ints, span: tuple[int, int], notes: list[str], warnings: list[str]
    ) -> Floats:
        """(row, SSB or recruits), without assumed values and incomplete broods.

        `span` is the file's years that were asked for.
        """
        table, found = self.table, self._found

        warnings += sense.check_years(table, lambda k: table.at(rows[k], found.year), years, span)
        recruits = None if found.recruits is None else self._values[found.recruits][rows]
        if self._returns is not None:
            asked = (years >= span[0]) & (years <= span[1])
            recruits, more, doubts = self._returns.recruits(rows, years, asked, recruits)
            notes += more
            warnings += doubts
        values = np.column_stack([self._values[found.ssb][rows], np.asarray(recruits)])
        for name in np.array([*self.columns.values()][1:])[np.isnan(values).all(0)][:1]:
            raise InputError(f"{table.source}: {name} is empty in every year.")
        keep = self.reading.keep_assumed
        out, said = self._assumed.among(rows, years, ~np.isnan(values), span, keep)
        warnings += said
        return np.where(out, np.nan, values)

    def _unit(self, rows: Ints, quantity: str, role: Role) -> str | None:
        """From its column's name, or else from a column of units that gives one for this stock."""
        columns = role.candidates(self.table.names)
        given = {str(self.table.rows[k][column]) for k in rows for column in columns} - {""}
        plain = unit_called(given.pop()) if len(given) == 1 else None
        return unit_in(self.columns[quantity]) or plain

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
        if given and self._is_by_brood:
            warnings.append(
                f"The years are in {year!r}, so each row seems to pair spawners with their own "
                f"recruits already, and a lag of {given} moves the recruits twice. Leave out --lag."
            )
        elif age and given is None and paired is None and not self._is_by_brood:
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
            if kind and not SSB.resembles(kind) and not MATURE.resembles(kind):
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


def _later_ssb(ssb: pd.Series, unpaired: range, last: int) -> Floats:
    """The SSB of the `unpaired` years, and of any more up to `last` that lack only recruits."""
    known = ssb.index[(ssb > 0) & (ssb < np.inf) & (ssb.index <= last)]
    stop = min(max(unpaired.stop, known.max() + 1), unpaired.stop + LONGEST_LAG)
    return ssb.reindex(range(unpaired.start, stop)).to_numpy()
