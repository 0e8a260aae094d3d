"""The data of a user's regime model, from an array or named columns to rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Named
from hmjax.core.likelihood.forms import explained
from hmjax.errors import InputError, choice, listed
from hmjax.markov.custom.density import LONE, Density, column
from hmjax.markov.rows import Rows, covariate_rows, padded_width

YEAR = "year"
MOST_STEPS = 20_000


def is_named(data: Any) -> bool:
    return isinstance(data, Mapping | pd.DataFrame)


class _Watched(dict[str, Any]):
    def __init__(self, names: Iterable[str], value: Any, read: dict[str, None]) -> None:
        super().__init__(dict.fromkeys(names, value))
        self._read = read

    def __getitem__(self, name: str) -> Any:
        value = choice("column", name, dict(self.items()))
        self._read[name] = None
        return value


def fitted_to(density: Density, data: Any) -> Density:
    """`density`, knowing which columns it reads. Gaps in any others then cost no years."""
    read: dict[str, None] = {}
    bare = replace(density, bare=not is_named(data))
    with explained():
        jax.eval_shape(
            lambda x: bare.one(
                dict.fromkeys(density.names, x), _Watched([LONE] if bare.bare else data, x, read)
            ),
            0.0,
        )
    observed = (LONE,) if bare.bare else density.observed or tuple(n for n in read if n != YEAR)
    if (
        not observed
        or not set(observed) <= set(read)
        or (len(observed) > 1 and not density.observed)
    ):
        raise InputError(
            f"The density reads the columns {listed(read)}. Say which is the observation, with "
            "observed=; any others are covariates."
        )
    return replace(bare, observed=observed, columns=tuple(dict.fromkeys([*observed, *read])))


def rows_of(
    density: Density, drivers: Sequence[str], data: Any, batch: bool, like: Named | None = None
) -> Rows:
    """`drivers` act on the transitions. With `like`, the years and their scale are that fit's."""
    given = data if is_named(data) else {LONE: data}
    names = [*dict.fromkeys([*density.columns, *drivers])]
    values = {name: _numbers(given, name, batch) for name in names}
    if len({array.shape for array in values.values()}) > 1:
        sizes = ", ".join(
            f"{name} has {array.shape[not batch :]}" for name, array in values.items()
        )
        raise InputError(f"Every column needs the same shape; {sizes}.")
    count, length = values[names[0]].shape
    years = (
        _years(_numbers(given, YEAR, False)[0], length)
        if YEAR in given and not batch
        else np.arange(length)
    )
    first = years.min() if like is None else like["first_year"][0]
    if years.min() < first:
        raise InputError(f"The fitted chain starts in {first}. Leave out the years before.")
    if (length := years.max() + 1 - first) > MOST_STEPS:
        raise InputError(f"The series has {length:,} steps, over the limit of {MOST_STEPS:,}.")

    laid = np.full((len(names), count, padded_width(length)), np.nan)
    laid[..., years - first] = list(values.values())
    by_name = dict(zip(names, laid, strict=True))
    observed = ~np.isnan(laid[: len(density.columns)]).any(0)
    if not batch and not observed.any():
        raise InputError(f"No row has a value in all of {listed(density.columns)}.")
    rows = {
        "observed": observed * 1.0,
        "first_year": np.full(count, first),
        "length": np.full(count, length),
    }
    for name in density.columns:  # a gap needs harmless numbers, and a real year's are
        filler = by_name[name][np.arange(count), observed.argmax(1), None]
        rows[column(name)] = np.where(observed, by_name[name], filler)
    for name in drivers:
        own = by_name[name][:, :length]
        if np.isnan(own).any() or (like is None and not (np.ptp(own, axis=1) > 0).all()):
            raise InputError(f"{name} must have a number for every year, and must vary.")
        rows |= covariate_rows(name, by_name[name], like)
    return rows


def _numbers(given: Any, name: str, batch: bool) -> Floats:
    """(series, year)."""
    own = choice("column", name, {key: given[key] for key in given})
    try:
        if isinstance(own, pd.Series):
            own = own.to_numpy(float, na_value=np.nan)
        array: Floats = np.ma.filled(np.ma.asarray(own, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with NaN for a gap.") from None
    if array.ndim != 1 + batch or not array.size or np.isinf(array).any():
        form = "a row a series and a column a year" if batch else "one value a year"
        raise InputError(f"{name} must have {form}, none infinite; got shape {array.shape}.")
    return np.atleast_2d(array)


def _years(years: Floats, length: int) -> Any:
    if len(np.unique(years)) != length or len(years) != length or (years % 1 != 0).any():
        raise InputError("year must have a different whole number in each row.")
    return years.astype(int)
