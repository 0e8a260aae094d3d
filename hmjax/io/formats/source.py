"""A file's bytes, and the text that they spell."""

import codecs
import re
import sys
from itertools import islice
from os import PathLike, fspath
from typing import BinaryIO, NamedTuple, TypeAlias

from hmjax.errors import InputError

MOST_BYTES = 100_000_000
STANDARD_INPUT = "-"
SYNTHESIS_MARKS = (b"#V3.", b"SS-V3.")
"""How a report of Stock Synthesis begins."""

Place: TypeAlias = str | PathLike[str]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def _until_past_the_limit(file: BinaryIO) -> bytes:
    """In pieces, since one read of the limit would set that much memory aside."""
    pieces = iter(lambda: file.read(10**6), b"")
    first = next(pieces, b"")
    return b"".join([first, *islice(pieces, _most_bytes(first) // 10**6)])


def _most_bytes(contents: bytes) -> int:
    """Stock Synthesis's reports can be larger, since only a few of their tables are read."""
    return MOST_BYTES * (2 if contents.startswith(SYNTHESIS_MARKS) else 1)


def decoded(source: Source) -> tuple[str, str | None]:
    """The text, with every line ended by a newline, and its code page if that was a guess."""
    encoding, guessed = _encoding(source.contents)
    try:
        text = source.contents.decode(encoding or "ascii")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(
            f"{source.name} is not text in a known encoding, nor a workbook. "
            "Save it as CSV in UTF-8."
        )
    text = re.sub(r"\r\r?\n?", lambda end: "\n\n" if end[0] == "\r\r" else "\n", text)
    return text.replace("\ufeff", "").rstrip("\x1a"), encoding if guessed else None


def _encoding(contents: bytes) -> tuple[str | None, bool]:
    """The encoding, or None for what is not text, and whether it is a guess."""
    for mark, encoding in _MARKS.items():
        if contents.startswith(mark):
            return encoding, False
    head = contents[:4096]
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        wide = max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20
        return ("utf-16-le" if odd > even else "utf-16-be") if wide else None, False
    try:
        contents.decode()
        return "utf-8", False
    except UnicodeDecodeError:
        pass
    # Detectors need more words than a table has. Accents that stand alone are Western European.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", contents):
        return "cp1252", True
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][^\t\r\n,;]*", contents[:1_000_000]))
    best = from_bytes(words, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be"]).best()
    return best.encoding if best else "latin-1", True
