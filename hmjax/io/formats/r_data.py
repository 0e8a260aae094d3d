"""R's `.rds`, `.rda` and `.RData`: the tables in them, as grids.

The library `rdata` parses them as data. No function or promise in a file is ever run.
"""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from functools import partial
from typing import Any

import numpy as np

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.r_objects import CLASSES, MOST_CELLS, tables_in
from hmjax.io.formats.source import MOST_BYTES, Source

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_SERIALISED = re.compile(rb"(RD[XA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n)")
_CODE = ("CLO", "ENV", "PROM", "LANG", "BCODE", "EXTPTR", "BUILTIN", "SPECIAL", "EXPR")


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


def r_grids(source: Source) -> dict[str, Grid]:
    """Each table in the file, by name. One inside a list is named as in R, `fit$summary`."""
    from rdata import conversion, parser  # it brings xarray, which is slow to import

    class DataAlone(conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            data = data.object if isinstance(data, parser.RData) else data
            if data.info.type.name in _CODE:
                return None
            converted = super()._convert_next(data)
            is_named_list = data.info.type.name == "VEC" and isinstance(converted, dict)
            if is_named_list and len({*converted}) < len(data.value):
                return [*map(self._convert_next, data.value)]  # its names repeat
            return converted

    classes: Any = {**conversion.DEFAULT_CLASS_MAP, **CLASSES}
    limited = {name: partial(_expanded, make) for name, make in parser.DEFAULT_ALTREP_MAP.items()}
    extension = ".rda" if source.contents.startswith(b"RD") else ".rds"
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes that it takes as plain data
            parsed = parser.parse_data(
                source.contents, altrep_constructor_dict=limited, extension=extension
            )
            tables = dict(
                tables_in("", DataAlone(classes, default_encoding="utf-8").convert(parsed))
            )
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise InputError(
            f"{source.name} cannot be read as R's data ({type(error).__name__}: "
            f"{str(error)[:80]}). In R, save the table alone with write.csv."
        ) from None
    if not tables:
        raise InputError(
            f"{source.name} holds no data frame, matrix with names, vectors with their years, or "
            "FLStock. In R, save the table with write.csv."
        )
    return {
        name or "1": Grid(
            f"{source.name}, object {name!r}" if name else source.name, [*range(len(rows))], rows
        )
        for name, rows in tables.items()
    }


def _expanded(make: Any, state: Any) -> Any:
    """R stores a sequence such as 1:n as its length, so a small file could fill the memory."""
    if (
        isinstance(state.value, np.ndarray)
        and state.value.size == 3
        and state.value[0] > MOST_CELLS
    ):
        raise ValueError("a sequence is over the limit")
    return make(state)
