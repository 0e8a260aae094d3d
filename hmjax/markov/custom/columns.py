"""The data of a user's regime model, from an array or named columns to rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from hmjax.core.arrays import Floats, Ints, Named
from hmjax.core.likelihood.forms import explained
from hmjax.errors import InputError, choice, listed
from hmjax.markov.custom.density import LONE, Density, column
from hmjax.markov.rows import Rows, covariate_rows, padded_width

YEAR = "year"
MOST_STEPS = 20_000

Columns: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame


def with_columns_of(density: Density, data: Columns | ArrayLike) -> Density:
    """`density`, knowing which columns it reads. Gaps in any others then cost no years."""
    density = replace(density, bare=not isinstance(data, Mapping | pd.DataFrame))
    read = _columns_read(density, _as_columns(data))
    if density.bare:
        observed: tuple[str, ...] = (LONE,)
    else:
        observed = density.observed or tuple(name for name in read if name != YEAR)
    is_ambiguous = len(observed) > 1 and not density.observed
    if not observed or is_ambiguous or not set(observed) <= set(read):
        raise InputError(
            f"The density reads the columns {listed(read)}. Say which is the observation, with "
            "observed=; any others are covariates."
        )
    return replace(density, observed=observed, columns=tuple(dict.fromkeys([*observed, *read])))


def series_rows(
    density: Density, drivers: Sequence[str], data: Columns | ArrayLike, like: Named | None = None
) -> Rows:
    """One series, whose column `year`, if it has one, is its calendar.

    `drivers` act on the transitions. With `like`, the first year and their scales are that fit's.
    """
    given = _as_columns(data)
    values = _values(given, [*density.columns, *drivers], is_batch=False)
    length = values[density.columns[0]].shape[1]
    years = _calendar(given, length) if YEAR in given else np.arange(length)
    first = years.min() if like is None else like["first_year"][0]
    if years.min() < first:
        raise InputError(f"The fitted chain starts in {first}. Leave out the years before.")
    if np.isnan([values[name] for name in density.columns]).any(0).all():
        raise InputError(f"No row has a value in all of {listed(density.columns)}.")
    return _rows(density, drivers, values, years, first, like)


def batch_rows(density: Density, drivers: Sequence[str], data: Columns | ArrayLike) -> Rows:
    """Series in the rows of (series, year) arrays, whose years count from 0."""
    values = _values(_as_columns(data), [*density.columns, *drivers], is_batch=True)
    years = np.arange(values[density.columns[0]].shape[1])
    return _rows(density, drivers, values, years, 0, None)


def _rows(
    density: Density,
    drivers: Sequence[str],
    values: Mapping[str, Floats],
    years: Ints,
    first: int,
    like: Named | None,
) -> Rows:
    """Lay (series, year) `values` on a padded calendar that starts at `first`."""
    if (length := years.max() + 1 - first) > MOST_STEPS:
        raise InputError(f"The series has {length:,} steps, over the limit of {MOST_STEPS:,}.")
    count = len(values[density.columns[0]])
    padded = {name: np.full((count, padded_width(length)), np.nan) for name in values}
    for name, array in values.items():
        padded[name][:, years - first] = array

    observed = ~np.isnan([padded[name] for name in density.columns]).any(0)
    rows = {
        "observed": observed * 1.0,
        "first_year": np.full(count, first),
        "length": np.full(count, length),
    }
    for name in density.columns:  # a gap needs harmless numbers, and a real year's are
        first_seen = padded[name][np.arange(count), observed.argmax(1), None]
        rows[column(name)] = np.where(observed, padded[name], first_seen)
    for name in drivers:
        within = padded[name][:, :length]
        varies = like is not None or (np.ptp(within, axis=1) > 0).all()
        if np.isnan(within).any() or not varies:
            raise InputError(f"{name} must have a number for every year, and must vary.")
        rows |= covariate_rows(name, padded[name], like)
    return rows


def _as_columns(data: Columns | ArrayLike) -> Columns:
    return data if isinstance(data, Mapping | pd.DataFrame) else {LONE: data}


class _WatchedYear(dict[str, Array]):
    """One year's columns, which notes in `read` those that are asked for."""

    def __init__(self, names: Iterable[str], value: Array, read: list[str]) -> None:
        super().__init__(dict.fromkeys(names, value))
        self._read = read

    def __getitem__(self, name: str) -> Array:
        value = choice("column", name, dict(self.items()))
        self._read.append(name)
        return value


def _columns_read(density: Density, names: Iterable[str]) -> list[str]:
    """Those of `names` that the user's function reads, found by tracing it once."""
    read: list[str] = []

    def one_year(value: Array) -> Array:
        p = dict.fromkeys(density.names, value)
        return density.of_one_year(p, _WatchedYear(names, value, read))

    with explained():
        jax.eval_shape(one_year, 0.0)
    return list(dict.fromkeys(read))


def _values(given: Columns, names: Iterable[str], is_batch: bool) -> dict[str, Floats]:
    """The named columns, each as (series, year)."""
    values = {name: _numbers(given, name, is_batch) for name in names}
    if len({array.shape for array in values.values()}) > 1:
        sizes = ", ".join(f"{name} has {array.shape}" for name, array in values.items())
        raise InputError(f"Every column needs the same shape; {sizes}.")
    return {name: np.atleast_2d(array) for name, array in values.items()}


def _numbers(given: Columns, name: str, is_batch: bool) -> Floats:
    """One column, as (year,), or for a batch (series, year)."""
    cells = choice("column", name, {key: given[key] for key in given})
    try:
        if isinstance(cells, pd.Series):
            cells = cells.to_numpy(float, na_value=np.nan)
        array: Floats = np.ma.filled(np.ma.asarray(cells, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with NaN for a gap.") from None
    if array.ndim != (2 if is_batch else 1) or not array.size or np.isinf(array).any():
        form = "a row a series and a column a year" if is_batch else "one value a year"
        raise InputError(f"{name} must have {form}, none infinite; got shape {array.shape}.")
    return array


def _calendar(given: Columns, length: int) -> Ints:
    years = _numbers(given, YEAR, is_batch=False)
    if len(np.unique(years)) != length or len(years) != length or (years % 1 != 0).any():
        raise InputError("year must have a different whole number in each row.")
    return years.astype(int)
