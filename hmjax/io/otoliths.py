"""Otolith increments and yearly climate series, from files or data frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.errors import InputError, choice, options_of, warn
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
        return None if self._names_columns else increments.of_tucson(source, text, warnings)

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        return grid if self._names_columns else increments.of_wide(grid, warnings) or grid

    @property
    def _names_columns(self) -> bool:
        return any(self.roles.values())


def read_otoliths(path: Place, **options: Any) -> pd.DataFrame:
    """A file with a row for each fish and year, as a frame ready for `Otoliths.fit`.

    `years` and `ages` are (first, last). `fish`, `year`, `age`, `increment` and `width_before` name
    the columns. `zeros`, `sheet`, `decimal` and `where` are as for `read_at_age`.
    """
    reading = options_of(OtolithReading, options)
    table = read_table(path, reading, reading.score)
    found = increments_of(table, reading)
    warn(table.source, found.warnings)
    found.frame.attrs["notes"] = list(found.notes)
    return found.frame


def increments_of(table: Table, reading: OtolithReading) -> Increments:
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
    cells.refuse_repeats(table, every, [fish, year], codes * 10**7 + years)
    _check_ages(table, age, codes, years, ages)

    (first, last), (youngest, oldest) = (
        cells.checked_span(name, getattr(reading, name)) for name in ("years", "ages")
    )
    rows = every[(years >= first) & (years <= last) & (ages >= youngest) & (ages <= oldest)]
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


def _own_widths(frame: pd.DataFrame, names: Any, years: Any) -> pd.DataFrame:
    """A width that is repeated down a fish's rows is that before its first increment alone."""
    first = pd.Series(years).groupby(names).transform("min")[frame.index]
    repeated = frame.groupby("fish")["width_before"].transform(lambda w: (w == w.iloc[0]).all())
    several = frame.groupby("fish")["year"].transform("size") > 1
    stale = repeated.astype(bool) & several & (frame["year"] > first)
    return frame.assign(width_before=frame["width_before"].mask(stale))


def _check_ages(table: Table, column: int, fish: Any, years: Any, ages: Any) -> None:
    for k in np.flatnonzero((ages < 1) | (ages > OLDEST))[:1]:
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
