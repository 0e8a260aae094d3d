"""Plain text: tables, paragraphs and numbers, the same on a terminal and in a file."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from hmjax.errors import printable

WIDTH = 100


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]], align: str) -> str:
    """A table as indented lines of text. `align` has `<` or `>` for each column."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        )
        for row in cells
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


def number(value: float, digits: int = 4) -> str:
    """A number to `digits` significant figures, or whole where that is as short.

    Commas mark thousands, and NaN is a dash.
    """
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e7 else f"{value:,.{digits}g}"


def unit_label(unit: str | None) -> str:
    """The unit for a table or an axis, or words that stand for it if the data name none."""
    return unit or "data's unit"


def percent(share: float) -> str:
    """A share in percent. Under 10% it has a decimal, which shows a risk's side of 5%."""
    return "-" if math.isnan(share) else f"{share:.{1 if 0 < share < 0.0995 else 0}%}"


def fixed(value: float, places: int = 2) -> str:
    """A number to so many decimal `places`, or a dash for NaN."""
    return "-" if math.isnan(value) else f"{value:.{places}f}"
