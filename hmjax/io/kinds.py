"""Which kind of data a file holds, where it has neither SSB nor recruits."""

from collections.abc import Sequence
from dataclasses import dataclass

from hmjax.io.at_age import AgeReading
from hmjax.io.biology_tables import ROLES
from hmjax.io.formats import lowestoft
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import MARKS
from hmjax.io.formats.source import Place
from hmjax.io.layouts import flr, increments
from hmjax.io.recruitment import Reading
from hmjax.io.tables.files import Opening, read_table
from hmjax.io.tables.names import AGE, FISH, INCREMENT, RECRUITS, SSB, YEAR, score_of, size_columns


@dataclass(frozen=True, kw_only=True)
class _AnyReading(Opening):
    """Knows the layouts of every reader but that of SSB and recruits."""

    def own_text(
        self, source: str, text: str, notes: list[str], warnings: list[str]
    ) -> Grid | None:
        surveys = lowestoft.survey_grid(source, text, notes)
        return surveys or increments.of_tucson(source, text, notes, warnings)

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        return flr.by_year_and_age(grid, self.where, MARKS.get(self.decimal or "")) or grid


def other_kind(path: Place, reading: Reading) -> str | None:
    """By the file's header: "otoliths", "surveys", "biology", "sizes", "at-age" or "series".

    It is None if the file has SSB or recruits, or is of no kind that is known. A column of years
    beside others is a "series", though it could also be of increments with a column for each fish.
    """
    names = read_table(path, reading, reading.score).names
    if reading.ssb or reading.recruits or SSB.candidates(names) or RECRUITS.candidates(names):
        return None
    by_age, by_year = AgeReading(year=reading.year).score, score_of({YEAR: reading.year})

    def score(names: Sequence[str]) -> float:
        return max(by_age(names), score_of({AGE: None})(names), by_year(names))

    how = _AnyReading(sheet=reading.sheet, decimal=reading.decimal, where=reading.where)
    names = read_table(path, how, score).names
    has_ages = bool(AGE.candidates(names))
    if INCREMENT.candidates(names) and (has_ages or FISH.candidates(names)):
        return "otoliths"
    if {"time", "index"} <= {name.casefold() for name in names}:
        return "surveys"
    if has_ages and sum(bool(role.candidates(names)) for role in ROLES.values()) > 1:
        return "biology"
    if by_age(names) >= 1:
        return "sizes" if has_ages and size_columns(names) else "at-age"
    return "series" if by_year(names) >= 1 and len(names) > 1 else None
