"""The further tables that can be asked of a selected fit, as text and as JSON."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hmjax.report.layout import fixed, number, paragraph, table


@dataclass(frozen=True, eq=False)
class Extra:
    key: str
    """Its name in JSON."""
    title: str
    frame: pd.DataFrame
    note: str = ""

    def records(self) -> list[dict[str, Any]]:
        return self.frame.to_dict("records")

    def text(self) -> str:
        columns = [
            [_cell(name, value) for value in self.frame[name].tolist()] for name in self.frame
        ]
        align = "".join("<" if name in ("series", "name", "shifts") else ">" for name in self.frame)
        header = [str(name).replace("_", " ") for name in self.frame]
        body = table(header, zip(*columns, strict=True), align) if len(self.frame) else "  None."
        return "\n".join(filter(None, [self.title, body, paragraph(self.note, "  ")]))


def _cell(column: str, value: Any) -> object:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if not isinstance(value, float):
        return "-" if value is None else value
    short = column.startswith(("regime_", "shift_within", "quantile", "standardised"))
    return fixed(value, 3) if short else number(value)
