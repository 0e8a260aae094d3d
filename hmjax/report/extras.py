"""The further tables that can be asked of a selected fit, as text and as JSON."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hmjax.report.document import Listing, Section
from hmjax.report.layout import fixed, number


@dataclass(frozen=True, eq=False)
class Extra:
    """A data frame that is printed as a section, and goes into JSON and CSV under its `key`."""

    key: str
    """Its name in JSON."""
    title: str
    frame: pd.DataFrame
    note: str = ""
    result: object = None
    """What the table came from, if that has plots of its own."""
    is_detail: bool = False
    """Whether it belongs in the appendix."""

    def records(self) -> list[dict[str, Any]]:
        return self.frame.to_dict("records")

    def section(self) -> Section:
        return Section(self.title, [listing_of(self.frame), self.note])


def listing_of(frame: pd.DataFrame) -> Listing:
    """A data frame as a table of text, with numbers rounded and aligned to the right."""
    columns = [[_cell(name, value) for value in frame[name].tolist()] for name in frame]
    align = "".join(
        "<" if any(isinstance(cell, str | list) for cell in frame[name]) else ">" for name in frame
    )
    header = [str(name).replace("_", " ") for name in frame]
    return Listing(header, list(zip(*columns, strict=True)), align)


def _cell(column: str, value: Any) -> object:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if not isinstance(value, float):
        return "-" if value is None or value is pd.NA else value
    if value.is_integer() and 1000 <= value < 3000:  # a year, in a column that has gaps
        return int(value)
    short = column.startswith(("regime_", "shift_within", "quantile", "standardised"))
    return fixed(value, 3) if short else number(value + 0.0)
