"""Tables by year and age: wide either way round, long, or Lowestoft."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hmjax.errors import InputError, choice, listed, options_of, warn
from hmjax.io.formats.grid import Grid, label
from hmjax.io.formats.numbers import MARKS, is_number, value_of
from hmjax.io.formats.source import Place
from hmjax.io.layouts import flr
from hmjax.io.outliers import Outlier, outliers_of, outlying_cells
from hmjax.io.tables import cells
from hmjax.io.tables.cells import Ints
from hmjax.io.tables.files import Opening, read_table, selected
from hmjax.io.tables.names import AGE, YEAR, score_of, size_columns, words_of
from hmjax.io.tables.rows import Ragged, spans, without_notes
from hmjax.io.tables.table import Table

OLDEST = 300

_LEAST_OUTLYING_FACTOR = 1.5
_AGE = re.compile(r"(?:[^\W\d_]{1,12}[ ._-]?){0,2}(\d{1,3})(?:\.0+)? ?(\+|\.|plus|p|\+ ?gp)?", re.I)
_PLUS_GROUP = re.compile(r"(\+|plus)[ ._]?(gp|group)?", re.I)
_YEAR = re.compile(r"[XY]?([12]\d{3})", re.I)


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
    sizes: bool = False
    """Whether the values are for a growth curve."""

    def __post_init__(self) -> None:
        cells.checked_span("years", self.years)
        cells.checked_span("ages", self.ages)
        choice("treatment of zeros", self.zeros, dict.fromkeys(["error", "missing", "keep"]))

    def score(self, names: Sequence[str]) -> float:
        long = score_of({YEAR: self.year, AGE: self.age})(names)
        across = max(len(_ages_across(names)), len(_years_across(names)))
        wide = across > 1 and (long > 0 or not is_number(names[0]) or across == len(names))
        return 1.0 if wide else long

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        mark = MARKS.get(self.decimal or "")
        return flr.one_quantity(grid, self.where, mark, self.sizes, notes) or grid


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
        value: The name of a long table's column of values, if it has several.
        sizes: Whether the values are for a growth curve. A column of weights or lengths is then
            preferred to others, and a plus group gets a warning.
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
    rows = AgeRows(read_table(path, reading, reading.score), reading)
    found = rows.whole()
    warn(rows.table.source, [*rows.table.warnings, *found.warnings])
    found.values.attrs = {
        "plus_group": found.plus_group,
        "notes": [*rows.table.notes, *found.notes],
    }
    return found.values


def _ages_across(names: Sequence[str]) -> dict[int, int]:
    """The age of each column that has one, if they rise along the header."""
    plain = [
        label(value_of(name, ".")) if is_number(name) and "e" in name.lower() else name
        for name in names
    ]
    found = {k: match for k, name in enumerate(plain) if (match := _AGE.fullmatch(name))}
    stems = [words_of(m.string[: m.start(1)]) for m in found.values()]
    stem = max(stems, key=stems.count, default="")
    ages = {k: int(m[1]) for (k, m), own in zip(found.items(), stems, strict=True) if own == stem}
    if ages and _PLUS_GROUP.fullmatch("".join(names[max(ages) + 1 :][:1])):
        ages[max(ages) + 1] = ages[max(ages)] + 1
    steps = [b - a for a, b in pairwise(ages.values())]
    in_order = all(step > 0 for step in steps) or len(set(ages.values())) == len(ages) == (
        max(ages.values()) - min(ages.values()) + 1
    )
    return ages if in_order else {}


def _years_across(names: Sequence[str]) -> dict[int, int]:
    """The year of each column that has one, unless a year is repeated."""
    years = {k: int(match[1]) for k, name in enumerate(names) if (match := _YEAR.fullmatch(name))}
    return years if len(set(years.values())) == len(years) else {}


class AgeRows:
    """A table that has been read as far as all its series have in common."""

    def __init__(self, table: Table, reading: AgeReading) -> None:
        self.reading, names = reading, table.names
        # "Age 10" heads the values of one age, though it could pass for an age with a unit.
        has_age = bool(reading.age or set(AGE.candidates(names)) - set(_ages_across(names)))
        has_year = bool(reading.year or YEAR.candidates(names))
        if not reading.year and len(_years_across(names)) > 1 and YEAR.candidates(names) == [0]:
            names = ["", *names[1:]]  # in the corner, it names the years beside it
            has_year = False
        self._ages = {} if has_age and has_year else _ages_across(names)
        self._years = {} if has_year or len(self._ages) > 1 else _years_across(names)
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
        if reading.value and (self._ages or self._years):
            raise InputError(f"{table.source} has {layout}. Leave out --value.")
        table.notes.insert(0, f"Rows by {listed(names[k] for k in self._keys)}, with {layout}.")
        used = [*self._keys, *self._columns]
        if self._ages or self._years:
            _name_the_unused(table, used)
        table = without_notes(table, self._keys[0], self._columns)
        self.table = table = selected(table, reading.where)
        self._ragged = Ragged(table, used)
        self._values = table.numbers(*self._columns)

    @property
    def value_name(self) -> str:
        """Empty in a wide table."""
        return "" if self._ages or self._years else self.table.names[self._columns[0]]

    def _value_column(self, table: Table) -> int:
        if self.reading.value:
            return table.named(self.reading.value, "value")
        numeric = [
            k
            for k, name in enumerate(table.names)
            if name and k not in self._keys and any(map(is_number, table.cells(k)))
        ]
        if {"iter", "data"} <= {*table.names}:  # FLR's
            return table.names.index("data")
        if self.reading.sizes:  # an assessment's table has weights among much else
            numeric = [k for k in size_columns(table.names) if k in numeric] or numeric
        if not numeric:
            raise InputError(f"{table.source} has years and ages, and no column of values.")
        return table.only(numeric, "the values", "value")

    @property
    def size(self) -> str:
        """What the values measure, by their name."""
        return "length" if "length" in self.value_name.lower() else "weight"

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
        notes = []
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
            marked = _checked_ages(table, ages, [table.names[k] for k in self._ages])
        else:
            own, marked = ages_in(table, self._keys[-1])
            ages = own[:, None]
        years, ages = np.broadcast_to(years, shape), np.broadcast_to(ages, shape)
        cells.refuse_repeats(table, every, self._keys, years[:, 0] * (OLDEST + 1) + ages[:, 0])
        return years, ages, int(ages.max()) if marked else None


def ages_in(table: Table, column: int) -> tuple[Ints, bool]:
    """A column of ages, and whether one is marked as a plus group."""
    labels, every = table.labels(column), np.arange(len(table.rows))
    parsed = np.array([m[1] if (m := _AGE.fullmatch(a)) else "nan" for a in labels], float)
    ages = cells.whole_numbers(table, every, column, parsed, "an age")
    return ages, _checked_ages(table, ages, labels)


def _checked_ages(table: Table, ages: Ints, labels: Sequence[str]) -> bool:
    """Gives whether a label marks a plus group."""
    if ages.max(initial=0) > OLDEST:
        raise InputError(f"{table.source}: age {ages.max()} is over the limit of {OLDEST}.")
    marked = [re.search(r"(?<![\d.]e)\+|plus|\d[.p]$", text, re.I) for text in set(labels)]
    return any(marked) and not all(marked)


def _name_the_unused(table: Table, used: list[int]) -> None:
    """Numbers right after the labels, or among the values, may be under a mistyped heading."""
    others = [k for k in range(len(table.names)) if k not in used]
    if named := [table.names[k] for k in others if table.names[k]]:
        table.notes.append(f"Not used: {listed(named)}.")
    for k in others:
        if used[0] < k <= max(used) + 1 and any(map(is_number, table.cells(k))):
            table.warnings.append(
                f"Column {k + 1} has numbers and is left out, since its heading, "
                f"{table.names[k]!r}, is not like the other ages or years."
            )


def _by_age(years: Ints, ages: Ints) -> str:
    """Cells in words, such as "age 3 in 1990-1992; age 4 in 1995"."""
    texts = [f"age {age} in {spans(years[ages == age])}" for age in np.unique(ages)]
    return "; ".join(texts[:20]) + "; ..." * (len(texts) > 20)
