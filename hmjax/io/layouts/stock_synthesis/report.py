"""The sections of a `Report.sso`. Each is searched from its own title up to the next title."""

import io
import re
from dataclasses import dataclass, field

import pandas as pd

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell

OF_A_REPORT = "report"
"""Stands in a grid's `delimiter` to mark it as a section of a whole report."""

_GAP = r"[ \t,;]+"
"""Blanks, or what a spreadsheet saves in their place."""
_TITLE = (
    rf"\n[ \t]*(?:[^\s,;]+{_GAP}report:\d|[A-Z][A-Z_]{{6,}}(?:_\d)?[\s,;]"
    r"|Natural_Mortality|Report_Z|Z_AT_AGE|NUMBERS_AT_AGE|RECRUITMENT_DIST)"
)
_NEXT_TITLE = re.compile(_TITLE)
_END_OF_TABLE = re.compile(rf"\n[ \t,;]*(?:\n(?![\s,;]*\d)|Note:)|{_TITLE}")
_HEADERS = {
    "TIME_SERIES": "Area Yr Era Seas",
    "SPAWN_RECRUIT": "(?:Yr|year) (?:SpawnBio|spawn_bio) exp_recr",
    "RECRUITMENT_DIST": "Settle#",
    "AGE_SELEX": "Factor Fleet",
    "F_AT_AGE": "Area Fleet",
    "CATCH_AT_AGE": "Area Fleet",
    "NUMBERS_AT_AGE": "Area Bio_Pattern",
    "Natural_Mortality": "(?:Area )?Bio_Pattern",
    "Z_AT_AGE_Annual_1": "Bio_Pattern",
    "Report_Z_by_area_morph_platoon_2": "Area Bio_Pattern",
}
"""How the header of each table begins."""
_LATER_NAMES = {"gender": "sex", "year": "yr"}
_FEWEST_IN_TIME_SERIES = 8
_AS_WRITTEN = "Use the report as Stock Synthesis wrote it."


def is_report(text: str) -> bool:
    """Whether the text is a `Report.sso`: a version, and then a time series or a list of tables."""
    return bool(re.match(r'\s*"?(#V3\.\d|SS-V3\.\d)', text[:200])) and bool(
        re.search(rf"\n[ \t]*(?:[XYN]{_GAP})?TIME_SERIES\b", text)
    )


@dataclass(frozen=True)
class Report:
    """The `text` of a report, which messages call `source`. Only the rows wanted are copied."""

    source: str
    text: str
    _titles: dict[str, re.Match[str] | None] = field(default_factory=dict)
    _tables: dict[str, tuple[int, int] | None] = field(default_factory=dict)

    def title(self, name: str) -> re.Match[str] | None:
        """The line that begins a section."""
        if name not in self._titles:
            self._titles[name] = re.search(rf"\n[ \t]*{name}\b.*", self.text)
        return self._titles[name]

    def value(self, label: str) -> float | None:
        """The setting or parameter after the pattern `label`. They come before the time series."""
        pattern = re.compile(rf"(?:{label}){_GAP}(-?\d+\.?\d*(?:e[-+]?\d+)?)[\s,;]")
        series = self.title("TIME_SERIES")
        found = pattern.search(self.text, 0, series.end() if series else 0)
        return float(found[1]) if found else None

    def grid(self, name: str) -> Grid | None:
        """A section's table as cells, or None if the report lacks it."""
        if (bounds := self._bounds(name)) is None:
            return None
        first = self.text.count("\n", 0, bounds[0]) + 1
        lines = self.text[slice(*bounds)].split("\n")
        rows: list[list[Cell]] = [[*re.findall(r"[^\s,;]+", line)] for line in lines]
        if name == "TIME_SERIES" and rows[1:] and len(rows[-1]) < _FEWEST_IN_TIME_SERIES:
            raise self._cut_short(bounds[1])
        kept = [k for k, row in enumerate(rows) if row and not str(row[0]).startswith("#")]
        return Grid(self.source, [first + k for k in kept], [rows[k] for k in kept], OF_A_REPORT)

    def frame(self, name: str, start: str = r"\d+") -> pd.DataFrame | None:
        """The rows of a section's table that begin with the pattern `start`, or None.

        The columns have the latest version's names, in lower case. Cells that are no numbers are
        NaN, but for those of `era`.
        """
        if (bounds := self._bounds(name)) is None:
            if self.title(name):
                raise InputError(
                    f"{self.source} has no table under its title {name}. {_AS_WRITTEN}"
                )
            return None
        header = self.text[bounds[0] : self.text.index("\n", bounds[0])]
        names = [_LATER_NAMES.get(one, one) for one in re.findall(r"[^\s,;]+", header.lower())]
        cells, pattern = io.BytesIO(), re.compile(rf"\n[ \t]*{start.replace(' ', _GAP)}{_GAP}.*")
        for row in pattern.finditer(self.text, *bounds):
            cells.write(row[0].replace(",", " ").replace(";", " ").encode())
        if not cells.tell():
            return None
        cells.seek(0)
        try:
            frame = pd.read_csv(cells, sep=r"\s+", header=None, quoting=3, low_memory=False)
            frame.columns = pd.Index(names)
        except ValueError:
            raise InputError(
                f"{self.source}: the rows of {name} do not each have a value for every name in its "
                f"header. {_AS_WRITTEN}"
            ) from None
        frame = frame.loc[:, ~frame.columns.duplicated()]
        words = frame.select_dtypes(exclude="number").columns.difference(["era"])
        return frame.assign(**{one: pd.to_numeric(frame[one], errors="coerce") for one in words})

    def _bounds(self, name: str) -> tuple[int, int] | None:
        """Where a section's table begins, with its header, and where it ends."""
        if name not in self._tables:
            self._tables[name] = self._search(name)
        return self._tables[name]

    def _search(self, name: str) -> tuple[int, int] | None:
        if (title := self.title(name)) is None:
            return None
        pattern = re.compile(r"\n[ \t]*" + _HEADERS[name].replace(" ", _GAP), re.IGNORECASE)
        if not (header := pattern.search(self.text, title.end(), self._end(title, _NEXT_TITLE))):
            return None
        if (end := self._end(header, _END_OF_TABLE)) >= len(self.text) - 1:
            raise self._cut_short(end)
        return header.start() + 1, end

    def _end(self, after: re.Match[str], pattern: re.Pattern[str]) -> int:
        found = pattern.search(self.text, after.end())
        return found.start() if found else len(self.text)

    def _cut_short(self, place: int) -> InputError:
        row = self.text.count("\n", 0, place) + 1
        return InputError(f"{self.source} ends within a table, at row {row}. It is cut short.")
