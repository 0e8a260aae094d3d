"""The tables among R's objects: data frames, matrices, time series, vectors and FLR's classes."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.formats.numbers import Cell

MOST_CELLS = 5_000_000

Rows: TypeAlias = list[list[Cell]]

_FLR_DIMENSIONS = ["age", "year", "unit", "season", "area", "iter"]
_ENDS = ("plusgroup", "minfbar", "maxfbar")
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
    return values.assign_attrs(units="".join(map(str, attributes.get("units", [])[:1])))


def _data_frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """A matrix that stands as one column gives several, named as R prints them: `ssb.Low`."""
    from rdata.conversion import dataframe_constructor

    if not isinstance(columns, Mapping):
        return dataframe_constructor(columns, attributes)
    flat: dict[str, Any] = {}
    for name, column in columns.items():
        if isinstance(column, Exception):
            raise column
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


def tables_in(name: str, thing: Any, depth: int = 0) -> Iterator[tuple[str, Rows | Exception]]:
    """Each table in an object of R's, with its name as R would write it, such as `fit$summary`.

    An object that cannot be made a table gives its error, and the others are still read.
    """
    members: dict[str, Any] = {}
    if isinstance(thing, Mapping):
        loose = {key: one for key, one in thing.items() if _is_quantity(one)}
        members = {f"{name}${k}" if name else str(k): thing[k] for k in thing if k not in loose}
        if loose:
            members[name or ("quantities" if members else "")] = _Quantities(loose)
        with suppress(ValueError, TypeError):  # they are no table
            if (vectors := _joined_vectors(thing)) is not None:
                members.setdefault(name or "vectors", vectors)
    elif isinstance(thing, list):
        members = {f"{name}[[{number}]]": inner for number, inner in enumerate(thing, 1)}
    elif isinstance(thing, SimpleNamespace) and not any(map(_is_quantity, vars(thing).values())):
        slots = vars(thing).items()  # such as an operating model, which holds a stock
        members = {f"{name}@{k}": one for k, one in slots if isinstance(one, SimpleNamespace)}
    else:
        try:
            if rows := _table(name, thing):
                yield name, rows
        except Exception as error:
            yield name, error
    for inner_name, inner in members.items() if depth < _MOST_DEPTH else ():
        yield from tables_in(inner_name, inner, depth + 1)


class _Quantities(NamedTuple):
    """An FLQuants, or the FLQuant objects that lie loose in a list or a workspace."""

    by_name: Mapping[str, Any]


def _table(name: str, thing: Any) -> Rows | None:
    if isinstance(thing, Exception):
        raise thing
    if isinstance(thing, pd.DataFrame):
        return _rows(thing)
    if getattr(thing, "ndim", 0) == 2 and hasattr(thing, "coords"):
        return _rows(thing.to_pandas())
    if isinstance(thing, SimpleNamespace):
        return _flr_object(vars(thing))
    if isinstance(thing, _Quantities):
        return _flr_rows(thing.by_name, {}, {})
    return _flr_rows({name or "data": thing}, {}, {}) if _is_quantity(thing) else None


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


def _is_quantity(thing: Any) -> bool:
    return [*getattr(thing, "dims", ())][1:] == _FLR_DIMENSIONS[1:]


def _flr_object(slots: Mapping[str, Any]) -> Rows:
    """The quantities of an FLStock, an FLSR or their like, with what its range says of them."""
    for error in (one for one in slots.values() if isinstance(one, Exception)):
        raise error  # the rest could be misread without it
    quantities = {slot: one for slot, one in slots.items() if _is_quantity(one)}
    if {"ssb.obs", "rec.obs"} <= quantities.keys():  # an FLBRP, whose other years are levels of F
        return _flr_rows({name: quantities[f"{name}.obs"] for name in ("ssb", "rec")}, {}, {})
    about: dict[str, Cell] = {}
    if {"ssb", "rec"} <= quantities.keys():  # an FLSR pairs them by place, whatever their years
        parents, recruits = (quantities[n]["year"].to_numpy().astype(int) for n in ("ssb", "rec"))
        if len(parents) == len(recruits):
            about["recruit_lag"] = float(recruits[0] - parents[0])
    ends: Any = slots.get("range")
    return _flr_rows(quantities, dict(ends.to_pandas()) if hasattr(ends, "dims") else {}, about)


def _flr_rows(
    quantities: Mapping[str, Any], ends: Mapping[str, float], about: Mapping[str, Cell]
) -> Rows:
    """As FLR's own long table has them, with the cells `about` in every row.

    `ends` is the object's `range`, by which the plus group and the ages of Fbar are marked.
    """
    if sum(quantity.size for quantity in quantities.values()) > MOST_CELLS // 8:
        raise InputError(
            f"has over {MOST_CELLS // 8:,} values, the limit. In R, save one iteration of it."
        )
    if any(one.dims[0] in ("len", "length") and len(one) > 1 for one in quantities.values()):
        raise InputError("is by length, and hmjax takes FLR's objects by age. Slice it to ages.")
    plus_group, youngest, oldest = (ends.get(end, np.nan) for end in _ENDS)
    rows: Rows = [["slot", *_FLR_DIMENSIONS, "data", "units", "in_fbar", *about]]
    for slot, quantity in quantities.items():
        places = product(*(map(str, quantity[axis].to_numpy()) for axis in quantity.dims))
        units = quantity.attrs.get("units", "")
        for (age, *place), value in zip(places, quantity.to_numpy().ravel(), strict=True):
            in_fbar = float(age.isdecimal() and youngest <= int(age) <= oldest)
            marked = age + "+" * (age == f"{plus_group:g}")
            rows.append([slot, marked, *place, _cell(value), units, in_fbar, *about.values()])
    return rows


def _rows(frame: pd.DataFrame) -> Rows:
    """A data frame's cells, with the rows' names first unless they only count the rows."""
    if frame.size > MOST_CELLS:
        raise InputError(f"has over {MOST_CELLS:,} cells, the limit. Save a part of it.")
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
