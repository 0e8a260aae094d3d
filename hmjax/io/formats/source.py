"""A file's bytes, and the text that they spell."""

import sys
from itertools import islice
from math import inf
from os import PathLike, fspath
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias

from charset_normalizer import from_bytes

from hmjax.errors import InputError

MOST_BYTES = 100_000_000
STANDARD_INPUT = "-"
SYNTHESIS_MARKS = (b"#V3.", b"SS-V3.")
"""How a report of Stock Synthesis begins."""

Place: TypeAlias = str | PathLike[str]

_UNICODE = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CODE_PAGES = ["cp1252", "latin_1"]
"""A table has too few words to tell more of them apart: with any other among the candidates, some
Western European names come out wrong. Latin-1 takes every byte, so any table's numbers are read."""


class Source(NamedTuple):
    name: str
    contents: bytes


def load(path: Place) -> Source:
    """The file at `path`, or standard input if that is "-"."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"Expected the path of a file; got {type(path).__name__}.")
    name = "standard input" if path == STANDARD_INPUT else fspath(path)
    try:
        if path == STANDARD_INPUT:
            contents = _until_past_the_limit(sys.stdin.buffer)
        else:
            with open(path, "rb") as file:
                contents = _until_past_the_limit(file)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    if len(contents) > _most_bytes(contents):
        raise InputError(
            f"{name} is over the limit of {_most_bytes(contents) // 10**6} MB. Split it."
        )
    return Source(name, contents)


def files_of(folder: Path) -> list[Path]:
    """A folder's files in order of name, without hidden ones and editors' lock files."""
    try:
        return sorted(f for f in folder.iterdir() if f.is_file() and f.name[0] not in ".~")
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None


def _until_past_the_limit(file: BinaryIO) -> bytes:
    """In pieces, since one read of the limit would set that much memory aside."""
    pieces = iter(lambda: file.read(10**6), b"")
    first = next(pieces, b"")
    return b"".join([first, *islice(pieces, _most_bytes(first) // 10**6)])


def _most_bytes(contents: bytes) -> int:
    """Stock Synthesis's reports can be larger, since only a few of their tables are read."""
    return MOST_BYTES * (2 if contents.startswith(SYNTHESIS_MARKS) else 1)


def decoded(source: Source) -> tuple[str, str | None]:
    """The text, with every line ended by a newline, and its code page if it is not Unicode."""
    match = from_bytes(
        source.contents,
        cp_isolation=_UNICODE + _CODE_PAGES,
        threshold=inf,  # the default rejects text with as much punctuation as a table can have
        preemptive_behaviour=False,  # a file's own declaration may predate its last saving
    ).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(
            f"{source.name} is not text in a known encoding. Save it as text in UTF-8."
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    code_page = match.encoding if match.encoding in _CODE_PAGES else None
    return text.replace("\ufeff", "").rstrip("\x1a"), code_page
