"""Tables by year and age: wide either way round, long, or Lowestoft."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hmjax.errors import InputError, choice, listed, options_of, warn, whole_number
from hmjax.io import age_columns, size_columns
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import MARKS, is_number
from hmjax.io.formats.source import Place
from hmjax.io.layouts import age_blocks, blocks, flr
from hmjax.io.outliers import Outlier, outliers_of, outlying_cells
from hmjax.io.tables import cells, headings, sense
from hmjax.io.tables.assumed import Assumed
from hmjax.io.tables.cells import Ints
from hmjax.io.tables.files import Opening, read_table, selected
from hmjax.io.tables.headings import OLDEST, ages_across, ages_in, years_across
from hmjax.io.tables.names import AGE, YEAR, is_a_corner, score_of, unit_in
from hmjax.io.tables.rows import Ragged, spans, without_notes
from hmjax.io.tables.table import TABLE, Table

__all__ = ["OLDEST", "AgeReading", "AgeRows", "AtAge", "ages_in", "read_at_age"]

_LEAST_OUTLYING_FACTOR = 1.5


@dataclass(frozen=True, eq=False)
class AtAge:
    """`values` has every year from the first to the last, and NaN in its gaps."""

    values: pd.DataFrame
    plus_group: int | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    outliers: tuple[Outlier, ...] | None = None
    """The years that are far out of line, or None until the sizes have been `screened`."""

    def screened(self, keep: bool = False) -> "AtAge":
        """Sizes with their `outliers` named, and made gaps unless they are to `keep` them."""
        if self.outliers is not None:
            return self
        values, alone = self.values.copy(), outlying_cells(np.log(self.values), keep)
        for cell in alone:
            values.loc[cell] = np.nan
        by_year = np.log(values / values.median()).mean(axis=1)
        years = outliers_of(by_year, "all sizes", _LEAST_OUTLYING_FACTOR, keep)
        values.loc[[one.year for one in years]] = np.nan
        found, values = [*years, *alone.values()], self.values if keep else values
        within = values.loc[values.first_valid_index() : values.last_valid_index()]
        return replace(self, values=within, outliers=tuple(found))


@dataclass(frozen=True, kw_only=True)
class AgeReading(Opening):
    """The options of `read_at_age`, which describes them."""

    years: tuple[int | None, int | None] | None = None
    ages: tuple[int | None, int | None] | None = None
    zeros: str = "keep"
    year: str | None = None
    age: str | None = None
    value: str | None = None
    first_age: int | None = None
    keep_assumed: bool = False
    sizes: bool | str = False
    """Whether the values are for a growth curve; "weight" or "length" if the user said which."""

    def __post_init__(self) -> None:
        cells.checked_span("years", self.years)
        cells.checked_span("ages", self.ages)
        choice("treatment of zeros", self.zeros, dict.fromkeys(["error", "missing", "keep"]))
        if self.first_age is not None:
            whole_number("first_age", self.first_age, 0, OLDEST)

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        mark = MARKS.get(self.decimal or "")
        if (own := flr.one_quantity(grid, self.where, mark, bool(self.sizes), notes)) is not None:
            return own
        stacked = blocks.one_below_another(grid, self.score)
        if (long := age_blocks.of_blocks(stacked, self.score)) is None:
            return stacked
        notes.append(f"The file's blocks are numbered in the column {TABLE!r}.")
        return long

    def score(self, names: Sequence[str]) -> float:
        long = score_of({YEAR: self.year, AGE: self.age})(names)
        across = max(*map(len, headings.age_sets(names).values()), len(years_across(names)), 0)
        is_in_order = max(len(ages_across(names)), len(years_across(names))) > 1
        wide = across > 1 and (
            long > 0
            or is_a_corner(names[0])
            or (is_in_order and (not is_number(names[0]) or across == len(names)))
        )
        return 1.0 if wide else long


def read_at_age(path: Place, **options: Any) -> pd.DataFrame:
    """Read a table by year and age, such as mean weights for `Growth`.

    The file may have a column for each age, a column for each year, or a row for each year and age
    (a long table), or be in the Lowestoft format. Ages may be written `3`, `X3`, `Age 3` or `12+`.

    Args:
        path: A file in any format that `read_recruitment` opens. "-" is standard input.

    Keyword Args:
        years: The (first, last) years to keep. None leaves an end open.
        ages: The (first, last) ages to keep. None leaves an end open.
        zeros: "keep", the default, takes a zero as a value. "missing" treats it as a gap, and
            "error" refuses it.
        year: The name of the column of years, if it is not found.
        age: The name of a long table's column of ages, if it is not found.
        value: The name of a long table's column of values, if it has several. In a table with
            several sets of columns by age, such as `W1` and `L1`, it is any column of the set.
        first_age: The age of the first column, where they are only numbered, as `V1` and `V2` are.
        keep_assumed: Whether to use rows that the file marks as forecast or assumed. By default
            they are left out, with a warning.
        sizes: Whether the values are for a growth curve. A column of weights or lengths is then
            preferred to others, they must grow with age, and a plus group gets a warning.
        where: A dict such as `{"stock": "cod"}`, which keeps the rows that have those values.
        sheet: A workbook's sheet, by name or by its number from 1, or an object in an R file.
        decimal: "point" or "comma", for a file that leaves the decimal mark in doubt.

    Returns:
        A data frame with a row for every year from the first to the last, a column an age, and NaN
        in gaps. Values keep the file's unit. `attrs["plus_group"]` is the last age if the file
        marks it as a plus group, or else None. `attrs["notes"]` says how the file was read.

    Raises:
        InputError: If the file cannot be read, or could be read in two ways.

    Example:
        >>> from pathlib import Path
        >>> import hmjax
        >>> rows = ["Year,Age 3,Age 4,Age 5+", "2001,0.8,1.4,2.9", "2002,0.7,,3.1"]
        >>> _ = Path("weights.csv").write_text("\\n".join(rows))
        >>> weights = hmjax.read_at_age("weights.csv")
        >>> weights
        age     3    4    5
        year
        2001  0.8  1.4  2.9
        2002  0.7  NaN  3.1
        >>> weights.attrs["plus_group"]
        5
    """
    reading = options_of(AgeReading, options)
    rows = AgeRows(read_table(path, reading, reading.score), reading, is_alone=True)
    found = rows.whole()
    warn(rows.table.source, [*rows.table.warnings, *found.warnings])
    found.values.attrs = {
        "plus_group": found.plus_group,
        "notes": [*rows.table.notes, *found.notes],
    }
    return found.values


class AgeRows:
    """A table that has been read as far as all its series have in common.

    One that `is_alone`, as sizes are, is checked against itself. The tables of an assessment are
    checked against each other, and must keep the same years.
    """

    def __init__(self, table: Table, reading: AgeReading, is_alone: bool = False) -> None:
        self.reading, names = reading, table.names
        self._is_alone = is_alone or bool(reading.sizes)
        # "Age 10" heads the values of one age, though it could pass for an age with a unit.
        has_age = bool(reading.age or set(AGE.candidates(names)) - set(ages_across(names)))
        has_year = bool(reading.year or YEAR.candidates(names))
        if not reading.year and len(years_across(names)) > 1 and YEAR.candidates(names) == [0]:
            names = ["", *names[1:]]  # in the corner, it names the years beside it
            has_year = False
        self._ages = {} if has_age and has_year else self._ages_of(table)
        self._years = {} if has_year or len(self._ages) > 1 else years_across(names)
        if len(self._years) > 1:
            self._ages = {}
            self._keys = table.find({AGE: reading.age}) if has_age or names[0] else [0]
            self._columns, layout = list(self._years), "a column a year"
        elif len(self._ages) > 1:
            self._years = {}
            self._keys = table.find({YEAR: reading.year})
            self._columns, layout = list(self._ages), "a column an age"
        else:
            self._ages, self._years = {}, {}
            self._keys = table.find({YEAR: reading.year, AGE: reading.age})
            self._columns = [self._value_column(table)]
            layout = f"values from {names[self._columns[0]]!r}"
        if reading.value and self._years:
            raise InputError(f"{table.source} has {layout}. Leave out --value.")
        if reading.first_age is not None and not self._ages:
            raise InputError(f"{table.source} has {layout}. Leave out --first-age.")
        table.notes.insert(0, f"Rows by {listed(map(table.name, self._keys))}, with {layout}.")
        used = [*self._keys, *self._columns]
        if self._ages or self._years:
            own, what = (self._ages, "age") if self._ages else (self._years, "year")
            age_columns.check_headings(table, self._keys[0], own, what, self._span(what))
        table.name_the_unused(used)
        table = without_notes(table, self._keys[0], self._columns)
        self.table = table = selected(table, reading.where)
        self._ragged = Ragged(table, used)
        self._assumed = None
        if self._is_alone and not self._years:
            titles = {k: self._titles()[k] for k in self._columns}
            self._assumed = Assumed(table, titles)
        self._values = table.numbers(*self._columns)
        self._named = size_columns.size_named(table, table.names[self._columns[0]])

    def _span(self, what: str) -> sense.Span | None:
        """The years or ages asked for, or None if they cannot be."""
        given = self.reading.ages if what == "age" else self.reading.years
        return cells.checked_span(f"{what}s", given) if self._is_alone else None

    def _ages_of(self, table: Table) -> dict[int, int]:
        stem, ages = age_columns.ages_of(table, self.reading.value)
        if (first := self.reading.first_age) is not None:
            return {k: age - min(ages.values()) + first for k, age in ages.items()}
        if headings.is_a_default(stem):
            raise InputError(
                f"{table.source}: {listed((table.names[k] for k in ages), 3)} only number the "
                "columns, and do not give their ages. Head each with its age"
                + ", or else pass --first-age with that of the first" * self._is_alone
                + "."
            )
        return ages

    def _value_column(self, table: Table) -> int:
        if self.reading.value:
            return table.named(self.reading.value, "value")
        if {"iter", "data"} <= {*table.names}:  # FLR's
            return table.names.index("data")
        others = [k for k, name in enumerate(table.names) if name not in ("", TABLE)]
        numeric = [k for k in others if k not in self._keys and table.has_numbers(k)]
        if not numeric:
            raise InputError(f"{table.source} has years and ages, and no column of values.")
        if self.reading.sizes:  # an assessment's table has weights among much else
            numeric = size_columns.size_column(table, numeric, self._size_asked)
        return table.only(numeric, "the values", "value")

    @property
    def _size_asked(self) -> str | None:
        return self.reading.sizes if isinstance(self.reading.sizes, str) else None

    @property
    def size(self) -> str:
        """What the values measure: as the user says, or else as the file does, or else weight."""
        return self._size_asked or (self._named[0] if self._named else "weight")

    @property
    def unit(self) -> str | None:
        """That of the values, if their headings give one."""
        units = {unit_in(self.table.names[k]) for k in self._columns}
        return units.pop() if len(units) == 1 else None

    def whole(self) -> AtAge:
        return self.series(np.arange(len(self.table.rows)))

    def series(self, rows: Ints) -> AtAge:
        reading, warnings = self.reading, self._ragged.check(rows.tolist())
        table, values = self.table.take(rows.tolist()), self._values[rows]
        years, ages, plus_group = self._places(table)
        (first, last), (youngest, oldest) = (
            cells.checked_span("years", reading.years),
            cells.checked_span("ages", reading.ages),
        )
        if not self._years:
            where = partial(table.at, column=self._keys[0])
            warnings += sense.check_years(table, where, years[:, 0], self._span("year"))
        if self._assumed is not None:
            out, said = self._assumed.among(
                rows, years[:, 0], ~np.isnan(values), (first, last), reading.keep_assumed
            )
            values, warnings = np.where(out, np.nan, values), warnings + said
        used = (years >= first) & (years <= last) & (ages >= youngest) & (ages <= oldest)
        found, named = np.full(values.shape, np.nan), replace(table, names=self._titles())
        for k, column in enumerate(self._columns):
            own = np.flatnonzero(used[:, k])
            found[own, k] = cells.amounts(
                named, own, column, values[:, k], years[own, k], reading.zeros
            )
        if np.isnan(found).all():
            raise InputError(f"{table.source} has no values for the years and ages asked for.")
        seen = ~np.isnan(found)
        span, held = cells.year_span(table.source, years[seen]), np.unique(ages[seen])
        grid = np.full((len(span), len(held)), np.nan)
        grid[years[seen] - span.start, np.searchsorted(held, ages[seen])] = found[seen]
        frame = pd.DataFrame(grid, pd.Index(span, name="year"), pd.Index(held, name="age"))

        if runs := cells.repeated_runs(np.array(span), grid, 1):
            warnings.append(f"Rows repeat: {runs}. They look copied, and not measured.")
        notes: list[str] = []
        if reading.sizes:
            warnings += size_columns.check_growth(table, frame, bool(reading.ages or reading.value))
            notes, doubts = size_columns.on_what_they_are(
                table, frame, self._size_asked, self._named
            )
            warnings += doubts
        zero = used & (values == 0) & (reading.zeros == "missing")
        if zero.any():
            warnings.append(f"Zeros taken as missing: {_by_age(years[zero], ages[zero])}.")
        empty = frame.isna().stack()
        empty = empty[empty].index.difference([*zip(years[zero], ages[zero], strict=True)])
        if len(empty):
            notes.append(f"No value: {_by_age(*np.array(empty.tolist()).T)}.")
        blank = used & np.isnan(values)
        for what, asked, kept in (("at ages", ages, held), ("in", years, span)):
            if len(lost := np.setdiff1d(asked[blank], kept)):
                notes.append(f"No value at all {what} {spans(lost)}.")
        plus_group = plus_group if plus_group in held else None
        if plus_group is not None and reading.sizes:
            warnings.append(
                f"Age {plus_group} is a plus group, whose fish are older than that. Consider "
                "leaving it out with --ages."
            )
        return AtAge(frame, plus_group, notes, warnings)

    def _titles(self) -> list[str]:
        return [
            f"age {self._ages[k]}" if k in self._ages else name
            for k, name in enumerate(self.table.names)
        ]

    def _places(self, table: Table) -> tuple[Ints, Ints, int | None]:
        """The year and the age of each (row, column) of values, and the plus group."""
        every, shape = np.arange(len(table.rows)), (len(table.rows), len(self._columns))
        if self._years:
            years = np.array([[*self._years.values()]])
        else:
            column = table.numbers(self._keys[0])[:, 0]
            years = cells.whole_numbers(table, every, self._keys[0], column, "a year")[:, None]
        if self._ages:
            ages = np.array([[*self._ages.values()]])
            marked = headings.has_plus_group(table, ages, [table.names[k] for k in self._ages])
        else:
            own, marked = ages_in(table, self._keys[-1])
            ages = own[:, None]
        years, ages = np.broadcast_to(years, shape), np.broadcast_to(ages, shape)
        cells.refuse_repeats(table, every, self._keys, years[:, 0] * (OLDEST + 1) + ages[:, 0])
        return years, ages, int(ages.max()) if marked else None


def _by_age(years: Ints, ages: Ints) -> str:
    """Cells in words, such as "age 3 in 1990-1992; age 4 in 1995"."""
    texts = [f"age {age} in {spans(years[ages == age])}" for age in np.unique(ages)]
    return "; ".join(texts[:20]) + "; ..." * (len(texts) > 20)
