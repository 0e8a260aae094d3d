"""R's `.rds`, `.rda` and `.RData`: the tables in them, as grids.

The library `rdata` parses them as data. No function or promise in a file is ever run.
"""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections import defaultdict
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any
from warnings import catch_warnings

import numpy as np

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.r_objects import CLASSES, MOST_CELLS, tables_in
from hmjax.io.formats.source import MOST_BYTES, Source

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_SERIALISED = re.compile(rb"(RD[XA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n)")
_NO_DATA = ("CLO", "ENV", "PROM", "LANG", "BCODE", "EXTPTR", "BUILTIN", "SPECIAL", "EXPR", "RAW")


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
    try:
        with catch_warnings(action="ignore"):  # of classes that rdata takes as plain data
            found = dict(tables_in("", _contents(source)))
    except Exception as error:  # a damaged file can fail anywhere in the library
        found = {"": error}
    titles = {name: f"{source.name}, object {name!r}" if name else source.name for name in found}
    grids = {
        name or "1": Grid(titles[name], [*range(len(rows))], rows)
        for name, rows in found.items()
        if not isinstance(rows, Exception)
    }
    unread = {name: error for name, error in found.items() if isinstance(error, Exception)}
    for name, error in unread.items():
        if name == wanted or not grids:
            raise InputError(f"{titles[name]} {_why(error)}")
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


def _contents(source: Source) -> Any:
    """The file's objects in Python. One that cannot be converted is the error that it raised."""
    from rdata import conversion, parser  # it brings xarray, which is slow to import

    class DataAlone(conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            try:
                return self._converted(data.object if isinstance(data, parser.RData) else data)
            except Exception as error:
                return error.with_traceback(None)

        def _converted(self, data: Any) -> Any:
            kind = data.info.type.name
            if kind in _NO_DATA:
                return None
            if kind == "LIST":
                return self._pairs(data)
            if kind == "VEC" and not data.value and data.attributes:  # as old R stored S4 objects
                return SimpleNamespace(**self._pairs(data.attributes))
            converted = super()._convert_next(data)
            if kind == "VEC" and isinstance(converted, dict) and len(converted) < len(data.value):
                return [*map(self._convert_next, data.value)]  # its names repeat
            return converted.decode("latin_1") if isinstance(converted, bytes) else converted

        def _pairs(self, data: Any) -> dict[str, Any]:
            """A workspace or attributes. rdata's recursion would overflow on a long one."""
            found: dict[str, Any] = {}
            while data.info.type.name == "LIST":
                name = str(self._convert_next(data.tag) if data.tag else len(found) + 1)
                found[name], data = self._convert_next(data.value[0]), data.value[1]
            # rdata takes neither a shape with names, nor a named dimension without labels.
            if hasattr(found.get("dim"), "dims"):
                found["dim"] = found["dim"].to_numpy()
            labels = found.get("dimnames")
            if isinstance(labels, dict) and any(own is None for own in labels.values()):
                found["dimnames"] = [*labels.values()]
            return found

    makers = {name: partial(_expanded, make) for name, make in parser.DEFAULT_ALTREP_MAP.items()}
    parsed = parser.parse_data(
        source.contents,
        altrep_constructor_dict=defaultdict(lambda: _nothing, makers),
        extension=".rda" if source.contents.startswith(b"RD") else ".rds",
    )
    classes: Any = {**conversion.DEFAULT_CLASS_MAP, **CLASSES}
    return DataAlone(classes, default_encoding="utf-8").convert(parsed)


def _expanded(make: Any, state: Any) -> Any:
    """R stores a sequence such as 1:n as its length, so a small file could fill the memory."""
    is_sequence = isinstance(state.value, np.ndarray) and state.value.size == 3
    return (_nothing if is_sequence and state.value[0] > MOST_CELLS else make)(state)


def _nothing(state: Any) -> Any:
    """In place of a compact vector that cannot be expanded, one that fails to convert."""
    from rdata.parser import RObjectType

    return replace(state.info, type=RObjectType.ALTREP, object=False), None
