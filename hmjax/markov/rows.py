"""The data of regime models: a dict of arrays with one row a series."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from hmjax.core.arrays import Floats, Named, Numbers

Rows: TypeAlias = dict[str, Numbers]
"""Arrays of (series, year, ...), or of (series,) for a series' constants.

`observed` is 1 in a year with data, and 0 in a missing or padded one, where the rest must still be
harmless numbers. `first_year` and `length` say which calendar years the columns are.
"""


_WIDTHS = (64, 160, 400, 1000)


def padded_width(years: int) -> int:
    """One of a few, so that few programs are compiled."""
    return next((width for width in _WIDTHS if width >= years), years + -years % _WIDTHS[-1])


def covariate(name: str) -> str:
    """The key of a covariate, less its mean and over its standard deviation."""
    return f"covariate {name}"


def centre(name: str) -> str:
    return f"centre {name}"


def spread(name: str) -> str:
    return f"spread {name}"


def covariate_rows(name: str, values: Floats, like: Named | None = None) -> Rows:
    """From (series, year) values, NaN where unused, in their own units or those of `like`."""
    mean = np.nanmean(values, 1) if like is None else like[centre(name)]
    deviation = np.nanstd(values, 1) if like is None else like[spread(name)]
    scores = np.nan_to_num((values - mean[:, None]) / deviation[:, None])
    return {covariate(name): scores, centre(name): mean, spread(name): deviation}


def take(rows: Named, which: Any) -> Rows:
    return {name: leaf[which] for name, leaf in rows.items()}


def stacked(parts: Sequence[Named]) -> Rows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def constants(rows: Named) -> Rows:
    return {name: leaf for name, leaf in rows.items() if leaf.ndim == 1}


def lanes_last(rows: Named) -> Rows:
    return {name: np.moveaxis(leaf, 0, -1) for name, leaf in rows.items()}


def against_regimes(data: Named) -> Rows:
    """(year, lane) arrays as (year, 1, lane), to broadcast with (regime, lane) parameters."""
    return {name: leaf[:, None] if leaf.ndim > 1 else leaf for name, leaf in data.items()}


def resized(rows: Named, length: int, width: int) -> Rows:
    """One series with its data cut at `length` years, in `width` columns. New years are gaps."""
    result = {}
    for name, leaf in rows.items():
        if leaf.ndim > 1:
            leaf = leaf[:, np.minimum(np.arange(width), leaf.shape[1] - 1)]
            if name.endswith("observed"):
                leaf[:, min(length, rows["length"][0]) :] = 0
        result[name] = leaf
    return result | {"length": np.array([length])}
