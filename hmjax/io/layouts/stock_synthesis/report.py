"""The sections of a `Report.sso`. Each is searched from its own title up to the next title."""

import io
import re
from dataclasses import dataclass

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
_NEXT_TITLE = re.compile(rf"{_TITLE}|\Z")
_END_OF_TABLE = re.compile(rf"\n[ \t,;]*(?:\n|Note:)|{_TITLE}|\Z")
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

    def title(self, name: str) -> re.Match[str] | None:
        """The line that begins a section."""
        return re.search(rf"\n[ \t]*{name}\b.*", self.text)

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
        """The rows of a section's table whose first cell matches `start`, or None if none does.

        The columns have the latest version's names, in lower case. Cells that are no numbers are
        NaN, but for those of `era` and `beg/mid`.
        """
        if (bounds := self._bounds(name)) is None:
            return None
        header = self.text[bounds[0] : self.text.index("\n", bounds[0])]
        names = [_LATER_NAMES.get(one, one) for one in re.findall(r"[^\s,;]+", header.lower())]
        rows = re.compile(rf"\n[ \t]*{start}{_GAP}.*").findall(self.text, *bounds)
        if not rows:
            return None
        cells = io.BytesIO("".join(rows).replace(",", " ").replace(";", " ").encode())
        try:
            frame = pd.read_csv(cells, sep=r"\s+", header=None, quoting=3, low_memory=False)
            frame.columns = pd.Index(names)
        except ValueError:
            raise InputError(
                f"{self.source}: the rows of {name} do not each have a value for every name in its "
                "header. Use the report as Stock Synthesis wrote it."
            ) from None
        frame = frame.loc[:, ~frame.columns.duplicated()]
        words = frame.select_dtypes(exclude="number").columns.difference(["era", "beg/mid"])
        return frame.assign(**{one: pd.to_numeric(frame[one], errors="coerce") for one in words})

    def _bounds(self, name: str) -> tuple[int, int] | None:
        """Where a section's table begins, with its header, and where it ends."""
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
        assert found is not None
        return found.start()

    def _cut_short(self, place: int) -> InputError:
        row = self.text.count("\n", 0, place) + 1
        return InputError(f"{self.source} ends within a table, at row {row}. It is cut short.")
