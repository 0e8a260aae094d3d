"""Writing files that appear whole or not at all, and tables whose text stays text."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hmjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = ("=", "+", "-", "@")


def write_whole(target: Path, contents: bytes, remedy: str) -> None:
    """Replace `target` in one step. If that fails, the error ends with `remedy`."""
    with writing_to(target, remedy), _partial_in(target.parent) as partial:
        write_new(partial, contents)
        partial.replace(target)


def make_writable_folder(folder: Path, remedy: str) -> None:
    """Make the folder, and find out now whether files can be written in it."""
    with writing_to(folder, remedy), _partial_in(folder) as partial:
        write_new(partial, b"")


def write_new(path: Path, contents: bytes) -> None:
    """Make a file that does not exist yet, and wait until it is on the disk."""
    with path.open("xb") as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def writing_to(place: Path, remedy: str) -> Iterator[None]:
    """Turn the system's refusal into an error that names the place and a remedy."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place} cannot be written: {error.strerror}. {remedy}") from None


@contextlib.contextmanager
def _partial_in(folder: Path) -> Iterator[Path]:
    """An unused, hidden path in `folder`. Any file that is left there is removed afterwards."""
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".{secrets.token_hex(8)}.partial"
    try:
        yield partial
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def csv_bytes(frame: "pd.DataFrame") -> bytes:
    """A table as a CSV file in UTF-8.

    Unless it is all ASCII, it has a byte order mark, without which a spreadsheet would garble it.
    """
    texts = {name: frame[name].map(_inert) for name in frame.select_dtypes(exclude="number")}
    # Python writes the same digits as NumPy does, sooner.
    cells = frame.assign(**texts).astype(dict.fromkeys(frame.select_dtypes("float64"), object))
    text = cells.rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def _inert(cell: object) -> object:
    """A cell with an apostrophe before any text that a spreadsheet would run as a formula."""
    if isinstance(cell, list | tuple):
        cell = " ".join(map(str, cell))
    is_formula = isinstance(cell, str) and cell.lstrip("'").lstrip().startswith(_FORMULA)
    return f"'{cell}" if is_formula else cell


def as_written(cell: str) -> str:
    """Text that `csv_bytes` wrote, without the apostrophe that it may have added."""
    return cell[1:] if cell[:1] == "'" and _inert(cell) != cell else cell
