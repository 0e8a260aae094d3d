"""The tables among R's objects: data frames, matrices, time series, vectors and FLR's classes."""

import re
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hmjax.io.formats.numbers import Cell

MOST_CELLS = 5_000_000

Rows: TypeAlias = list[list[Cell]]

_FLR_DIMENSIONS = ["age", "year", "unit", "season", "area", "iter"]
_YEAR = re.compile(r"[12]\d{3}")
_MOST_DEPTH = 20
_FEWEST_VALUES = 3


def _dates(unit: Any, numbers: Any) -> Any:
    """R's dates as text, so that a count of days is never taken for a year."""
    return np.array(pd.to_datetime(np.ma.filled(numbers * 1.0, np.nan), unit=unit).astype(str))


def _time_series(values: Any, attributes: Mapping[str, Any]) -> Any:
    """R's `ts` as a series or frame by year. One of months or quarters gives None."""
    first, _, per_year = attributes["tsp"]
    if per_year != 1:
        return None
    years = [f"{first + k:g}" for k in range(len(values))]
    if values.ndim == 1:
        return pd.Series(np.ma.filled(values * 1.0, np.nan), years)
    return pd.DataFrame(np.asarray(values), years, values[values.dims[1]].to_numpy())


def _quantity(values: Any, attributes: Mapping[str, Any]) -> Any:
    """An FLQuant keeps its units, which tell a harvest rate from F."""
    return values.assign_attrs(units=str(attributes.get("units", [""])[0]))


def _data_frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """A matrix that stands as one column gives several, named as R prints them: `ssb.Low`."""
    from rdata.conversion import dataframe_constructor

    if not isinstance(columns, Mapping):
        return dataframe_constructor(columns, attributes)
    flat: dict[str, Any] = {}
    for name, column in columns.items():
        if isinstance(column, pd.DataFrame) or getattr(column, "ndim", 1) == 2:
            inner = column.to_pandas() if hasattr(column, "dims") else pd.DataFrame(column)
            flat |= {f"{name}.{part}": inner[part].to_numpy() for part in inner}
        else:
            flat[name] = column.to_numpy() if isinstance(column, pd.Series) else column
    return dataframe_constructor(flat, attributes)


CLASSES = {
    "Date": lambda days, _: _dates("D", days),
    "POSIXct": lambda seconds, _: _dates("s", seconds),
    "ts": _time_series,
    "FLQuant": _quantity,
    "data.frame": _data_frame,
}
"""What to make of each of R's classes, from its values and attributes."""


def tables_in(name: str, thing: Any, depth: int = 0) -> Iterator[tuple[str, Rows]]:
    """Each table in an object of R's, with its name as R would write it, such as `fit$summary`."""
    if isinstance(thing, pd.DataFrame):
        yield name, _rows(thing)
    elif getattr(thing, "ndim", 0) == 2 and hasattr(thing, "coords"):
        yield name, _rows(thing.to_pandas())
    elif quantities := _flr_quantities(name, thing):
        yield name, _flr_rows(quantities, _plus_group(thing))
    elif isinstance(thing, Mapping) and depth < _MOST_DEPTH:
        for key, inner in thing.items():
            yield from tables_in(f"{name}${key}" if name else str(key), inner, depth + 1)
        if (vectors := _joined_vectors(thing)) is not None:
            yield name or "vectors", _rows(vectors)
    elif isinstance(thing, list) and depth < _MOST_DEPTH:
        for number, inner in enumerate(thing, 1):
            yield from tables_in(f"{name}[[{number}]]", inner, depth + 1)


def _joined_vectors(members: Mapping[str, Any]) -> pd.DataFrame | None:
    """A list's vectors as one table, joined by their own years or beside a vector of years."""
    dated, bare = {}, {}
    for name, member in members.items():
        if getattr(member, "ndim", 0) != 1 or len(member) < _FEWEST_VALUES:
            continue
        vector = member.to_pandas() if hasattr(member, "dims") else pd.Series(member)
        if all(_YEAR.fullmatch(str(year)) for year in vector.index):
            dated[name] = vector
        else:
            bare[name] = vector.reset_index(drop=True).rename(lambda k: k + 1)
    if len(dated) > 1 and all(vector.index.is_unique for vector in dated.values()):
        return pd.DataFrame(dated).sort_index()
    years = [one for name, one in bare.items() if re.fullmatch(r"(?i)(year|yr)s?", name)]
    if len(years) != 1:
        return None
    return pd.DataFrame({name: one for name, one in bare.items() if len(one) == len(years[0])})


def _flr_quantities(name: str, thing: Any) -> dict[str, Any]:
    """The slots of an FLStock, the members of an FLQuants, or a lone FLQuant."""

    def is_quantity(one: Any) -> bool:
        return [*getattr(one, "dims", ())][1:] == _FLR_DIMENSIONS[1:]

    if is_quantity(thing):
        return {name or "data": thing}
    members = thing if isinstance(thing, Mapping) else getattr(thing, "__dict__", {})
    return {str(slot): one for slot, one in members.items() if is_quantity(one)}


def _plus_group(stock: Any) -> str | None:
    """The age that an FLStock's `range` names as one."""
    ends = getattr(stock, "range", None)
    age = ends.to_pandas().get("plusgroup") if hasattr(ends, "dims") and ends is not None else None
    return None if age is None or pd.isna(age) else f"{age:g}"


def _flr_rows(quantities: Mapping[str, Any], plus_group: str | None) -> Rows:
    """As FLR's own long table has them, with a plus group marked."""
    if sum(quantity.size for quantity in quantities.values()) > MOST_CELLS // 8:
        raise ValueError("it has too many values; save one iteration")
    rows: Rows = [["slot", *_FLR_DIMENSIONS, "data", "units"]]
    for slot, quantity in quantities.items():
        places = product(*(map(str, quantity[axis].to_numpy()) for axis in quantity.dims))
        units = quantity.attrs.get("units", "")
        for (age, *place), value in zip(places, quantity.to_numpy().ravel(), strict=True):
            rows.append([slot, age + "+" * (age == plus_group), *place, _cell(value), units])
    return rows


def _rows(frame: pd.DataFrame) -> Rows:
    """A data frame's cells, with the rows' names first unless they only count the rows."""
    if frame.size > MOST_CELLS:
        raise ValueError("a table is over the limit")
    names, header = [*map(str, frame.index)], [*map(str, frame.columns)]
    rows: Rows = [[*header], *([*map(_cell, row)] for row in frame.astype(object).to_numpy())]
    are_counts = all(name.isdecimal() and int(name) <= len(names) for name in names[:1])
    if are_counts and "year" in " ".join(header).lower():
        return rows
    are_years = all(map(_YEAR.fullmatch, names)) and not re.search(r"(?i)year|yr", " ".join(header))
    corner = "year" if are_years else ""
    return [[name, *row] for name, row in zip([corner, *names], rows, strict=True)]


def _cell(value: Any) -> Cell:
    if pd.isna(value) is True or value is np.ma.masked:
        return ""
    return float(value) if isinstance(value, int | float | np.number) else str(value)
