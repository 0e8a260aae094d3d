"""The further tables that can be asked of a selected fit, as text and as JSON."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hmjax.report.document import Listing, Section
from hmjax.report.layout import fixed, number


@dataclass(frozen=True, eq=False)
class Extra:
    key: str
    """Its name in JSON."""
    title: str
    frame: pd.DataFrame
    note: str = ""
    result: object = None
    """What the table came from, if that has plots of its own."""

    def records(self) -> list[dict[str, Any]]:
        return self.frame.to_dict("records")

    def section(self) -> Section:
        columns = [
            [_cell(name, value) for value in self.frame[name].tolist()] for name in self.frame
        ]
        align = "".join(
            "<" if any(isinstance(cell, str | list) for cell in self.frame[name]) else ">"
            for name in self.frame
        )
        header = [str(name).replace("_", " ") for name in self.frame]
        rows = list(zip(*columns, strict=True))
        return Section(self.title, [Listing(header, rows, align), self.note])


def _cell(column: str, value: Any) -> object:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if not isinstance(value, float):
        return "-" if value is None or value is pd.NA else value
    short = column.startswith(("regime_", "shift_within", "quantile", "standardised"))
    return fixed(value, 3) if short else number(value + 0.0)
