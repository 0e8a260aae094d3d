"""Writing files that appear whole or not at all, and tables whose text stays text."""

import contextlib
import os
import secrets
from pathlib import Path
from typing import TYPE_CHECKING

from hmjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = ("=", "+", "-", "@")


def write_whole(target: Path, contents: bytes | None, remedy: str) -> None:
    """With None, only find out whether its folder can be written."""
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            file.write(contents or b"")
            file.flush()
            os.fsync(file.fileno())
        if contents is not None:
            partial.replace(target)
    except OSError as error:
        place = target.parent if contents is None else target
        raise InputError(f"{place} cannot be written: {error.strerror}. {remedy}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def csv_bytes(frame: "pd.DataFrame") -> bytes:
    """UTF-8, marked as such where a spreadsheet would otherwise garble it."""
    texts = {name: frame[name].map(_inert) for name in frame.select_dtypes(exclude="number")}
    text = frame.assign(**texts).rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def _inert(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, list | tuple):
        cell = " ".join(map(str, cell))
    is_formula = isinstance(cell, str) and cell.lstrip("'").lstrip().startswith(_FORMULA)
    return f"'{cell}" if is_formula else cell


def as_written(cell: str) -> str:
    """Text that `csv_bytes` wrote, without the apostrophe that it may have added."""
    return cell[1:] if cell[:1] == "'" and _inert(cell) != cell else cell
