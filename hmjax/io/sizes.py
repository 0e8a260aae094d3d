"""Sizes at age that come from Python, as a data frame or an array."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.at_age import AgeReading, AgeRows, AtAge
from hmjax.io.cells import MOST_YEARS, Floats
from hmjax.io.names import YEAR
from hmjax.io.table import Table


def sizes_of(frame: pd.DataFrame) -> AtAge:
    """A data frame of sizes, wide or long."""
    if isinstance(frame, pd.DataFrame) and not YEAR.candidates([*map(str, frame.columns)]):
        frame = frame.rename_axis(frame.index.name or "year")
    table = Table.of(frame, "The data frame")
    found = AgeRows(table, AgeReading(zeros="error", sizes=True)).whole()
    return replace(found, warnings=[*table.warnings, *found.warnings])


def checked_sizes(sizes: Any, ages: int) -> Floats:
    """A (series, year, age) array of positive numbers, NaN where missing."""
    try:
        array: Floats = np.ma.filled(np.ma.asarray(sizes, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError("sizes must be numbers, with short series padded by NaN.") from None
    if array.ndim != 3 or not array.size or array.shape[2] != ages or array.shape[1] > MOST_YEARS:
        raise InputError(
            f"sizes must be (series, year, age), with {ages} ages and up to {MOST_YEARS:,} years; "
            f"got shape {array.shape}."
        )
    for place in np.argwhere((array <= 0) | np.isinf(array))[:1]:
        raise InputError(
            f"sizes{place.tolist()} is {array[tuple(place)]:g}, and the model takes its logarithm. "
            "Correct it, or put NaN if it is unknown."
        )
    return array
