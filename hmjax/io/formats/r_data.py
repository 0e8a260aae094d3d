"""R's `.rds`, `.rda` and `.RData`: the tables in them, as grids."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from typing import Any
from warnings import catch_warnings

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.r_objects import tables_in
from hmjax.io.formats.source import MOST_BYTES, Source

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_SERIALISED = re.compile(rb"(RD[XA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n)")


def unpacked(source: Source) -> Source:
    """The same, or what it holds if it is compressed. The limit on a file's size holds for that."""
    for mark, module in _PACKED.items():
        if source.contents.startswith(mark):
            try:
                with module.open(io.BytesIO(source.contents)) as file:
                    contents = file.read(MOST_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(
                    f"{source.name} cannot be unpacked ({error}). Copy it again."
                ) from None
            if len(contents) > MOST_BYTES:
                raise InputError(
                    f"{source.name} unpacks to over {MOST_BYTES // 10**6} MB, the limit. Save only "
                    "the table that you need."
                )
            return Source(source.name, contents)
    return source


def is_of_r(source: Source) -> bool:
    """Whether an `unpacked` file is one of R's data files."""
    return bool(_SERIALISED.match(source.contents))


def r_grids(source: Source, wanted: str | int | None, warnings: list[str]) -> dict[str, Grid]:
    """Each table in the file, by name. One inside a list is named as in R, `fit$summary`.

    An object that cannot be read costs a warning, unless it is the one `wanted` or the only one.
    """
    from hmjax.io.formats.r_serialised import objects_in  # it brings xarray, which is slow

    try:
        with catch_warnings(action="ignore"):  # of classes that rdata takes as plain data
            found = dict(tables_in("", objects_in(source.contents)))
    except Exception as error:  # a damaged file can fail anywhere in the library
        found = {"": error}
    titles = {name: f"{source.name}, object {name!r}" if name else source.name for name in found}
    grids = {
        name or "1": Grid(titles[name], [*range(len(rows))], rows)
        for name, rows in found.items()
        if not isinstance(rows, Exception)
    }
    unread = {name: one for name, one in found.items() if isinstance(one, Exception)}
    for name in unread:
        if name == wanted or not grids:
            raise InputError(f"{titles[name]} {_why(unread[name])}")
    if not grids:
        raise InputError(
            f"{source.name} holds no data frame, matrix with names, vectors with their years, or "
            "FLStock. In R, save the table with write.csv."
        )
    if unread and wanted is None:
        warnings.append(f"Left out, as unreadable: {listed(unread, 5)}. --sheet NAME says why.")
    return grids


def _why(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    return (
        f"cannot be read as R's data ({type(error).__name__}: {str(error)[:80]}). In R, save the "
        "table alone with write.csv."
    )
