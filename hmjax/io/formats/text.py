"""Delimited text as a grid. The delimiter is the one under which the file looks like a table."""

import csv
import re
from collections.abc import Iterator

from hmjax.errors import InputError
from hmjax.io.formats.grid import HEADER_WITHIN, Grid, Score, find_header
from hmjax.io.formats.numbers import Cell, is_number

SPACES = (" ", "  ")
"""Any run of blanks, and runs of two or more, which allow blanks within a name."""

_DELIMITERS = (",", ";", "\t", "|", *SPACES)
_AGE_IN_A_NAME = re.compile(r"^( *R\(age) (\d+\) )", re.MULTILINE)
"""SAM prints its summary with blanks between the columns, and one inside this name."""
_ONE_CELL = re.compile(r'"((?:[^"]|"")*+)"[,;\t ]*')


def text_grid(source: str, text: str, score: Score) -> Grid:
    """Split the text by the delimiter that it declares, or else by the one with most merit."""
    text, is_printed = _AGE_IN_A_NAME.subn(r"\1_\2", text)
    lines = _unquoted(text.split("\n"))
    if is_printed:
        return _split(source, lines, " ")
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0].strip(" "), re.IGNORECASE):
        return _split(source, ["", *lines[1:]], declared[1])
    sample = [line for line in lines if line.strip()][: HEADER_WITHIN + 100]
    present = [d for d in _DELIMITERS if any(d in line for line in sample)] or [","]
    return _split(source, lines, max(present, key=lambda d: _merit(sample, d, score)))


def _unquoted(lines: list[str]) -> list[str]:
    """Undo what a spreadsheet does when it holds each line in one cell, and quotes that."""
    sample = [line for line in lines[: HEADER_WITHIN + 100] if line.strip()]
    if 2 * sum(bool(_ONE_CELL.fullmatch(line)) for line in sample) <= len(sample):
        return lines
    return [m[1].replace('""', '"') if (m := _ONE_CELL.fullmatch(one)) else one for one in lines]


def _merit(sample: list[str], delimiter: str, score: Score) -> tuple[bool, bool, float, int]:
    """How well a delimiter splits the sample into a table, as a key to sort by.

    First comes whether it gives rows of numbers. Next is whether it is no blank and gives a regular
    table, since blanks can make a header of any title. Then come the share of the wanted columns in
    the header, and how many rows are as wide as that.
    """
    try:
        rows = [cells for _, cells in _rows(sample, delimiter)]
    except csv.Error:
        rows = []
    if not rows:
        return False, False, 0.0, 0
    header, share = find_header(rows, score)
    width, below = len(rows[header]), rows[header + 1 : header + 100]
    with_numbers = [len(row) for row in below if len(row) > 1 and any(map(is_number, row))]
    matching = sum(2 if size == width else abs(size - width) == 1 for size in with_numbers)
    if delimiter == " " and {*with_numbers} == {width + 1}:  # R prints a name before each row
        matching = 2 * len(with_numbers)
    full = sum(len(row) == width and sum(map(is_number, row)) > 2 for row in below)
    is_regular = delimiter not in SPACES and 2 * full > len(below)
    return width > 1 and 4 * len(with_numbers) >= len(below), is_regular, share, matching


def _rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[Cell]]]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    elif delimiter == "  ":
        lines, delimiter = (
            [re.sub(r"[ \t]{2,}|\t", "\t", line.strip(" \t")) for line in lines],
            "\t",
        )
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells: list[Cell] = [cell.strip() for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(line) from None


def _split(source: str, lines: list[str], delimiter: str) -> Grid:
    grid = Grid(source, [], [], delimiter)
    try:
        for line, cells in _rows(lines, delimiter):
            if '"' in lines[line - 1] and any(_holds_rows(str(c), delimiter) for c in cells):
                raise csv.Error(line)
            grid.lines.append(line)
            grid.rows.append(cells)
    except csv.Error as error:
        raise InputError(
            f"{source}, row {error}: a quotation mark is never closed, or a cell is very long. "
            "Correct it, or save the file again as CSV."
        ) from None
    return grid


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a stray quotation mark has swallowed rows of data."""
    later = cell.split("\n")[1:]
    return any(sum(map(is_number, line.split(delimiter))) > 1 for line in later)
