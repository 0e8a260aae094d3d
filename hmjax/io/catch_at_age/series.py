"""One quantity by year and age, with the place in its file that messages point to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.errors import InputError, listed
from hmjax.io.at_age import AgeReading, AgeRows
from hmjax.io.formats import lowestoft
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import is_number, value_of
from hmjax.io.tables import cells
from hmjax.io.tables.names import AGE, YEAR, Role, same_name
from hmjax.io.tables.rows import without_notes
from hmjax.io.tables.table import Table

BIOMASS = -1
"""The age of an index of biomass."""

_FEWEST_ROWS = 3
_SURVEY = Role("survey", "the survey", r"survey(name)?|fleet|name")
_TIME = Role("time", "the time of year", r"(survey|sample)?tim(e|ing)")
_INDEX = Role("index", "the index", r"index|value|cpue|biomass")


class Located(NamedTuple):
    """`values` has a row a year and a column an age."""

    values: pd.DataFrame
    source: str
    rows: dict[int, object]
    """The first row of the file for each year, if its years run down."""
    plus_group: bool = False
    time: float = 0.0
    """For a survey, the share of the year that has gone by."""

    def at(self, year: int | None = None) -> str:
        """The start of a message about a year, or else about the first row."""
        row = self.rows.get(self.values.index[0] if year is None else year)
        where = self.source if row is None else f"{self.source}, row {row}"
        return where if year is None else f"{where} ({year})"


@dataclass(frozen=True, kw_only=True)
class AssessmentReading(AgeReading):
    """A table by year and age, in which a Lowestoft header must fit its rows exactly."""

    def own_text(
        self, source: str, text: str, notes: list[str], warnings: list[str]
    ) -> Grid | None:
        found = lowestoft.survey_grid(source, text, warnings)
        return found or lowestoft.grid_of(source, text, warnings, exact=True)

    def score(self, names: Sequence[str]) -> float:
        is_of_biomass = all(role.candidates(names) for role in (YEAR, _INDEX))
        return 1.0 if is_of_biomass else super().score(names)


def located(table: Table, value: str | None = None, is_observed: bool = False) -> Located:
    """A wide or long table. In one that `is_observed`, a value of zero or less is missing."""
    if is_observed:
        table = _without_negatives(table)
    rows = AgeRows(table, AgeReading(value=value))
    found = rows.whole()
    table.warnings.extend(text for text in found.warnings if not text.startswith("Rows repeat"))
    values = found.values.where(found.values > 0) if is_observed else found.values
    return Located(values, table.source, _first_rows(rows.table), found.plus_group is not None)


def surveys_in(table: Table, name: str) -> dict[str, Located]:
    """The surveys of a table, which is of one called `name` unless it has a column of names."""
    if not (times := [k for k, own in enumerate(table.names) if _TIME.rank(own)]):
        raise InputError(
            f"{table.source} has no column time, with the share of the year that has gone by at "
            f"the survey, such as 0.25. The header has {listed(table.names)}."
        )
    named = _SURVEY.candidates(table.names)
    for year in YEAR.candidates(table.names)[:1]:
        table = without_notes(table, year, [k for k in range(len(table.names)) if k != year])
    labels = table.labels(named[0]) if named else [name] * len(table.rows)
    surveys = dict[str, Located]()
    for label in dict.fromkeys(labels):
        if any(same_name(label, other) for other in surveys):
            continue
        own = table.take([k for k, one in enumerate(labels) if same_name(one, label)])
        if len(own.rows) < _FEWEST_ROWS:
            raise InputError(
                f"{own.source}, row {own.lines[0]}: the survey {label!r} has too few years to fit. "
                "Correct its name, or leave it out."
            )
        time = own.numbers(times[0])[:, 0]
        for k in np.flatnonzero(~((time == time[0]) & (time >= 0) & (time <= 1)))[:1]:
            raise InputError(
                f"{own.at(k, times[0])} {own.quoted(k, times[0])}. Give each survey one time, as a "
                "share of the year from 0 to 1."
            )
        surveys[label] = _survey(_without(own, [times[0], *named]))._replace(time=float(time[0]))
    return surveys


def _survey(table: Table) -> Located:
    index, ages = _INDEX.candidates(table.names), AGE.candidates(table.names)
    if not index or any(text.strip() not in ("", "NA", "nan", "-1") for text in _ages(table, ages)):
        return located(table, table.names[index[0]] if index else None, is_observed=True)
    table, (year,) = _without_negatives(table), table.find({YEAR: None})
    every = np.arange(len(table.rows))
    years = cells.whole_numbers(table, every, year, table.numbers(year)[:, 0], "a year")
    cells.refuse_repeats(table, every, [year], years)
    values = cells.amounts(table, every, index[0], table.numbers(index[0])[:, 0], years, "missing")
    frame = pd.DataFrame({BIOMASS: values}, years).reindex(cells.year_span(table.source, years))
    return Located(frame, table.source, _first_rows(table))


def _ages(table: Table, columns: list[int]) -> list[str]:
    return table.labels(columns[0]) if columns else []


def _without(table: Table, columns: list[int]) -> Table:
    kept = [k for k in range(len(table.names)) if k not in columns]
    sizes = table.sizes and [size - len(columns) for size in table.sizes]
    rows = [[cell for k, cell in enumerate(row) if k not in columns] for row in table.rows]
    return replace(table, names=[table.names[k] for k in kept], rows=rows, sizes=sizes, aliases=())


def _without_negatives(table: Table) -> Table:
    """Assessments write −1 or −99 for a missing observation. It becomes 0."""

    def is_negative(cell: str | float) -> bool:
        return is_number(cell) and min(value_of(cell, "."), value_of(cell, ",")) < 0

    rows = [[0.0 if is_negative(cell) else cell for cell in row] for row in table.rows]
    return replace(table, rows=rows)


def _first_rows(table: Table) -> dict[int, object]:
    for column in YEAR.candidates(table.names)[:1]:
        pairs = zip(table.numbers(column)[::-1, 0], table.lines[::-1], strict=True)
        return {int(year): line for year, line in pairs if np.isfinite(year)}
    return {}
