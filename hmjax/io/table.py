"""A delimited text file as a table of text, which remembers the line of each row."""

import codecs
import csv
import io
from os import PathLike
from pathlib import Path

import pandas as pd

from hmjax.errors import InputError

MOST_BYTES = 200_000_000


def read_table(path: str | PathLike[str]) -> pd.DataFrame:
    """Every cell as trimmed text. The index is the line in the file, counted from 1."""
    text = _decoded(_contents(Path(path)), path)
    header = next((line for line in text.splitlines() if line.strip(" \t,;")), "")
    delimiter = max(",;\t", key=header.count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows[reader.line_num] = cells
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}. Save it again as CSV.") from None
    if len(rows) < 2:
        raise InputError(f"{path} has no data. It needs a header and a row for each year.")
    names = rows.pop(min(rows))
    for line, cells in rows.items():
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise InputError(
                f"{path}, row {line}: {len(cells)} cells, where the header has {len(names)}. "
                "Make the first row the header, and give every row a cell for each column."
            )
    return pd.DataFrame([cells[: len(names)] for cells in rows.values()], list(rows), names, object)


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            contents = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(contents) > MOST_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_BYTES // 10**6} MB. Split it.")
    return contents


def _decoded(contents: bytes, path: object) -> str:
    wide = contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if wide else ["utf-8-sig", "cp1252"]:
        try:
            text = contents.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not text in a known encoding. Save it as CSV in UTF-8.")
