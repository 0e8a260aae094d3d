"""Otolith increments and yearly climate series, from files or data frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.errors import InputError, choice, listed, options_of, warn
from hmjax.io.at_age import OLDEST
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.source import Place
from hmjax.io.layouts import increments
from hmjax.io.tables import cells
from hmjax.io.tables.files import Opening, read_table, selected
from hmjax.io.tables.names import AGE, FISH, INCREMENT, WIDTH_BEFORE, YEAR, Role, score_of
from hmjax.io.tables.rows import Ragged, without_notes
from hmjax.io.tables.table import Table

FEWEST_FISH = 3
MOST_CELLS = 2_000_000
"""Fish times years."""


@dataclass(frozen=True, eq=False)
class Increments:
    """`frame` has fish, year, age, increment and width_before, by fish and then by year."""

    frame: pd.DataFrame
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class OtolithReading(Opening):
    """The options of `read_otoliths`, which describes them, and the layouts that it knows."""

    years: tuple[int | None, int | None] | None = None
    ages: tuple[int | None, int | None] | None = None
    zeros: str = defaults.ZEROS
    fish: str | None = None
    year: str | None = None
    age: str | None = None
    increment: str | None = None
    width_before: str | None = None

    def __post_init__(self) -> None:
        cells.checked_span("years", self.years)
        cells.checked_span("ages", self.ages)
        choice("treatment of zeros", self.zeros, dict.fromkeys(["error", "missing", "keep"]))

    @property
    def roles(self) -> dict[Role, str | None]:
        return {FISH: self.fish, YEAR: self.year, AGE: self.age, INCREMENT: self.increment}

    def score(self, names: Sequence[str]) -> float:
        return score_of(self.roles)(names)

    def own_text(
        self, source: str, text: str, notes: list[str], warnings: list[str]
    ) -> Grid | None:
        is_named = any(self.roles.values())
        return None if is_named else increments.of_tucson(source, text, notes, warnings)

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        if self.fish or self.age or self.increment:
            return grid
        return increments.of_wide(grid, self.year, notes, warnings) or grid


def read_otoliths(path: Place, **options: Any) -> pd.DataFrame:
    """Read the yearly increments of otoliths from a file, ready for `Otoliths.fit`.

    The file has a row for each fish and year, with the age at which the increment formed, which is
    1 for the first year of life. A table with a column for each fish, or a Tucson `.rwl` file, is
    read too. Those give no ages, so each fish's first increment is taken to be of age 1, with a
    warning.

    Args:
        path: A file in any format that `read_recruitment` opens. "-" is standard input.

    Keyword Args:
        years: The (first, last) years to keep. None leaves an end open.
        ages: The (first, last) ages to keep. None leaves an end open.
        zeros: "error", the default, refuses an increment of zero. "missing" treats it as a gap, and
            "keep" takes it as a value.
        fish: The name of the column that identifies each fish, if it is not found.
        year: The name of the column of years, if it is not found.
        age: The name of the column of ages, if it is not found.
        increment: The name of the column of increments, if it is not found.
        width_before: The name of a column of the otolith's width before the increment, in the unit
            of the increments. The file need not have one.
        where: A dict such as `{"site": "north"}`, which keeps the rows that have those values.
        sheet: A workbook's sheet, by name or by its number from 1, or an object in an R file.
        decimal: "point" or "comma", for a file that leaves the decimal mark in doubt.

    Returns:
        A data frame with a row an increment, by fish and then by year, and the columns `fish`,
        `year`, `age`, `increment` and `width_before`, which is NaN where it is not known.
        `attrs["notes"]` says how the file was read.

    Raises:
        InputError: If the file cannot be read, a fish's ages do not keep step with its years, or
            there are fewer than 10 increments, or than 3 fish, years or ages.

    Example:
        >>> import hmjax
        >>> hmjax.example("otoliths").to_csv("increments.csv", index=False)  # simulated
        >>> increments = hmjax.read_otoliths("increments.csv", ages=(3, 12))
        >>> list(increments.columns)
        ['fish', 'year', 'age', 'increment', 'width_before']
        >>> increments["fish"].nunique(), len(increments)
        (40, 400)
    """
    reading = options_of(OtolithReading, options)
    table = read_table(path, reading, reading.score)
    found = increments_of(table, reading)
    warn(table.source, found.warnings)
    found.frame.attrs["notes"] = list(found.notes)
    return found.frame


def increments_of(table: Table, reading: OtolithReading) -> Increments:
    """Find a table's columns, check its rows, and keep the years and ages that were asked for."""
    roles = reading.roles
    if reading.width_before or WIDTH_BEFORE.candidates(table.names):
        roles[WIDTH_BEFORE] = reading.width_before
    fish, year, age, increment, *width = used = table.find(roles)
    sources = (f"{role.title} from {table.names[k]!r}" for role, k in zip(roles, used, strict=True))
    table.notes.insert(0, f"Columns: {', '.join(sources)}.")
    table = selected(without_notes(table, year, [increment]), reading.where)
    every = np.arange(len(table.rows))
    table.warnings.extend(Ragged(table, used).check(every.tolist()))
    names = table.labels(fish)
    for k in (k for k, name in enumerate(names) if name in ("", "NA", "nan")):
        raise InputError(f"{table.at(k, fish)} empty. Name the row's fish.")
    years, ages = (
        cells.whole_numbers(table, every, column, table.numbers(column)[:, 0], what)
        for column, what in ((year, "a year"), (age, "an age"))
    )
    codes = pd.factorize(np.array(names, object))[0]
    if reading.fish is None:
        _refuse_a_counter(table, used, years, ages)
    cells.refuse_repeats(table, every, [fish, year], codes * 10**7 + years)
    _check_ages(table, age, codes, years, ages)

    (first, last), (youngest, oldest) = (
        cells.checked_span(name, getattr(reading, name)) for name in ("years", "ages")
    )
    rows = every[(years >= first) & (years <= last) & (ages >= youngest) & (ages <= oldest)]
    for k in rows[ages[rows] > OLDEST][:1]:
        raise InputError(
            f"{table.at(k, age, years[k])} {ages[k]}, over the limit of {OLDEST}. Correct it, or "
            f"pass --ages 1-{OLDEST}."
        )
    frame = pd.DataFrame({"fish": names, "year": years, "age": ages}).iloc[rows]
    for name, column, zeros in [("increment", increment, reading.zeros)] + [
        ("width_before", column, "keep") for column in width
    ]:
        values = table.numbers(column)[:, 0]
        frame[name] = cells.amounts(table, rows, column, values, years[rows], zeros)
    frame = _own_widths(frame, np.array([names[k] for k in every]), years) if width else frame
    if gaps := int(frame["increment"].isna().sum()):
        table.notes.append(f"No increment in {gaps} row{'s' * (gaps > 1)}.")
    frame = frame.iloc[np.lexsort((years[rows], codes[rows]))].dropna(
        subset="increment", ignore_index=True
    )
    _check_size(table.source, frame)
    frame = frame.reindex(columns=["fish", "year", "age", "increment", "width_before"])
    return Increments(frame, table.notes, table.warnings)


def _refuse_a_counter(table: Table, used: list[int], years: Any, ages: Any) -> None:
    """A column with another value in each row tells no fish apart, unless each has one row."""
    fish, rows = used[0], len(table.rows)
    if len({*table.labels(fish)}) < rows:
        return
    others = []
    for column in (k for k in range(len(table.names)) if k not in used and table.names[k]):
        own = table.labels(column)
        is_born_once = len({*zip(own, years - ages, strict=True)}) == len({*own}) < rows
        if is_born_once and len({*zip(own, years, strict=True)}) == rows:
            others.append(table.names[column])
    name, numbers = table.names[fish], [int(own) for own in table.labels(fish) if own.isdecimal()]
    fault = f"{table.source}: {name!r} differs in every row, as a counter does"
    if others:
        raise InputError(
            f"{fault}, and {listed(others)} could name the fish. Choose with --fish, as in --fish "
            f"{others[0]!r}."
        )
    if name != "fish" and len(numbers) == rows > 1 and max(numbers) - min(numbers) == rows - 1:
        raise InputError(
            f"{fault}. Add a column that names the fish, or pass --fish {name!r} if each fish has "
            "one increment."
        )


def _own_widths(frame: pd.DataFrame, names: Any, years: Any) -> pd.DataFrame:
    """A width that is repeated down a fish's rows is that before its first increment alone."""
    first = pd.Series(years).groupby(names).transform("min")[frame.index]
    repeated = frame.groupby("fish")["width_before"].transform(lambda w: (w == w.iloc[0]).all())
    several = frame.groupby("fish")["year"].transform("size") > 1
    stale = repeated.astype(bool) & several & (frame["year"] > first)
    return frame.assign(width_before=frame["width_before"].mask(stale))


def _check_ages(table: Table, column: int, fish: Any, years: Any, ages: Any) -> None:
    """Refuse an impossible age, and a fish whose rows disagree on the year of its birth."""
    for k in np.flatnonzero(ages < 1)[:1]:
        raise InputError(
            f"{table.at(k, column, years[k])} {ages[k]}. It must be from 1, for the first year of "
            f"life, to {OLDEST}."
        )
    born = years - ages
    earlier = np.unique(fish, return_index=True)[1][fish]
    for k in np.flatnonzero(born != born[earlier])[:1]:
        raise InputError(
            f"{table.at(k, column, years[k])} {ages[k]}, and that fish is {ages[earlier[k]]} in "
            f"{years[earlier[k]]} (row {table.lines[earlier[k]]}). Give the age at which each "
            "increment formed, and each fish its own name."
        )


def _check_size(source: str, frame: pd.DataFrame) -> None:
    fish, years = frame["fish"].nunique(), frame["year"].nunique()
    if min(fish, years, frame["age"].nunique()) < FEWEST_FISH or len(frame) < 10:
        raise InputError(
            f"{source} has {len(frame)} increments of {fish} fish in {years} years. A fit needs "
            f"10, of {FEWEST_FISH} fish, years and ages."
        )
    cells.year_span(source, frame["year"].to_numpy())
    if fish * years > MOST_CELLS:
        raise InputError(f"{source}: {fish:,} fish in {years} years is over {MOST_CELLS:,} cells.")
