"""Rows of cells as a file has them, and which of them is the header."""

import shlex
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from hmjax.io.formats.numbers import Cell, is_number

HEADER_WITHIN = 500
"""The header is among the first this many rows that are not empty."""

Score: TypeAlias = Callable[[Sequence[str]], float]
"""The share of the wanted columns that a row names, from 0 to 1."""


class Grid(NamedTuple):
    """A file's rows of cells, before any header is found. Messages call it `source`."""

    source: str
    lines: list[int]
    """Where each row is in the file, counted from 1. Empty rows are left out."""
    rows: list[list[Cell]]
    delimiter: str = ""


def label(cell: Cell) -> str:
    """A cell as a name. Workbooks store 3 as 3.0."""
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"


def choices(option: str, values: Iterable[object], most: int = 12) -> str:
    """`--ssb 'a' or --ssb 'b'`, each as it can be typed in a shell. Beyond `most`, "and so on"."""
    quoted = [shlex.quote(str(value)) for value in values]
    typed = [f"--{option} {text if text[0] == chr(39) else repr(text)}" for text in quoted[:most]]
    return " or ".join(typed) + ", and so on" * (len(quoted) > most)


def find_header(rows: Sequence[Sequence[Cell]], score: Score) -> tuple[int, float]:
    """The row that scores best, and its score. Of a title and a header that tie, the header."""
    best, top, open_ended = 0, (-1.0, 0), False
    for k, row in enumerate(rows[:HEADER_WITHIN]):
        has_numbers = any(map(is_number, row))
        filled = sum(cell != "" for cell in row)
        share = score([label(cell) for cell in row]) if filled > 1 else 0.0
        rank = share, 0 if share or has_numbers else filled
        if rank > top or (share and rank == top and open_ended and not has_numbers):
            best, top, open_ended = k, rank, True
        elif has_numbers:
            open_ended = False
            if top[0] >= 1:
                break
    return best, max(top[0], 0.0)
