"""R's `.rds`, `.rda` and `.RData`: their data frames, matrices and FLStocks, as grids.

The library `rdata` parses them as data. No function or promise in a file is ever run.
"""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell
from hmjax.io.formats.source import MOST_BYTES, Source

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_SERIALISED = re.compile(rb"(RD[XA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n)")
_FLR_DIMENSIONS = ["age", "year", "unit", "season", "area", "iter"]
_MOST_CELLS = 5_000_000
_MOST_DEPTH = 20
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
    """For one that is `unpacked`."""
    return bool(_SERIALISED.match(source.contents))


def r_grids(source: Source) -> dict[str, Grid]:
    """By the name of each table in it. One inside a list is named as in R, `fit$summary`."""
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

    dates = {"Date": partial(_dates, "D"), "POSIXct": partial(_dates, "s")}
    classes: Any = {**conversion.DEFAULT_CLASS_MAP, **dates, "ts": lambda values, _: None}
    limited = {name: partial(_expanded, make) for name, make in parser.DEFAULT_ALTREP_MAP.items()}
    extension = ".rda" if source.contents.startswith(b"RD") else ".rds"
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes that it takes as plain data
            parsed = parser.parse_data(
                source.contents, altrep_constructor_dict=limited, extension=extension
            )
            tables = dict(
                _tables_in("", DataAlone(classes, default_encoding="utf-8").convert(parsed), 0)
            )
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise InputError(
            f"{source.name} cannot be read as R's data ({type(error).__name__}: "
            f"{str(error)[:80]}). In R, save the table alone with write.csv."
        ) from None
    if not tables:
        raise InputError(
            f"{source.name} holds no data frame, matrix with names, or FLStock. In R, save the "
            "table with write.csv."
        )
    return {
        name or "1": Grid(
            f"{source.name}, object {name!r}" if name else source.name, [*range(len(rows))], rows
        )
        for name, rows in tables.items()
    }


def _dates(unit: Any, numbers: Any, attributes: Any) -> Any:
    """As text, so that a count of days is never taken for a year."""
    return np.array(pd.to_datetime(np.ma.filled(numbers * 1.0, np.nan), unit=unit).astype(str))


def _expanded(make: Any, state: Any) -> Any:
    """R stores a sequence such as 1:n as its length, so a small file could fill the memory."""
    if (
        isinstance(state.value, np.ndarray)
        and state.value.size == 3
        and state.value[0] > _MOST_CELLS
    ):
        raise ValueError("a sequence is over the limit")
    return make(state)


def _tables_in(name: str, thing: Any, depth: int) -> Iterator[tuple[str, list[list[Cell]]]]:
    if isinstance(thing, pd.DataFrame):
        yield name, _rows([*thing.columns], thing.index, thing.astype(object).to_numpy())
    elif getattr(thing, "ndim", 0) == 2 and hasattr(thing, "coords"):
        down, across = (thing[axis].to_numpy() for axis in thing.dims)
        yield name, _rows([*across], down, thing.to_numpy())
    elif quantities := _flr_quantities(thing):
        if sum(quantity.size for quantity in quantities.values()) > _MOST_CELLS // 8:
            raise ValueError("it has too many values; save one iteration")
        header: list[Cell] = ["slot", *_FLR_DIMENSIONS, "data"]
        yield name, [header, *(row for pair in quantities.items() for row in _long(*pair))]
    elif isinstance(thing, Mapping) and depth < _MOST_DEPTH:
        for key, inner in thing.items():
            yield from _tables_in(f"{name}${key}" if name else str(key), inner, depth + 1)
    elif isinstance(thing, list) and depth < _MOST_DEPTH:
        for number, inner in enumerate(thing, 1):
            yield from _tables_in(f"{name}[[{number}]]", inner, depth + 1)


def _flr_quantities(thing: Any) -> dict[str, Any]:
    """The slots of an FLStock, or the members of an FLQuants, that have FLR's six dimensions."""
    members = thing if isinstance(thing, Mapping) else getattr(thing, "__dict__", {})
    return {
        str(name): one
        for name, one in members.items()
        if [*getattr(one, "dims", ())][1:] == _FLR_DIMENSIONS[1:]
    }


def _long(slot: str, quantity: Any) -> Iterator[list[Cell]]:
    places = product(*(map(str, quantity[axis].to_numpy()) for axis in quantity.dims))
    for place, value in zip(places, quantity.to_numpy().ravel(), strict=True):
        yield [slot, *place, _cell(value)]


def _rows(columns: list[Any], index: Any, values: Any) -> list[list[Cell]]:
    """With the rows' names first, under an empty heading, unless they only count the rows."""
    if values.size > _MOST_CELLS:
        raise ValueError("a table is over the limit")
    names = [str(name) for name in index]
    rows: list[list[Cell]] = [[*map(str, columns)], *([*map(_cell, row)] for row in values)]
    if (
        all(name.isdecimal() and int(name) <= len(names) for name in names[:1])
        and "year" in str(columns).lower()
    ):
        return rows
    return [[name, *row] for name, row in zip(["", *names], rows, strict=True)]


def _cell(value: Any) -> Cell:
    if pd.isna(value) is True or value is np.ma.masked:
        return ""
    return float(value) if isinstance(value, int | float | np.number) else str(value)
