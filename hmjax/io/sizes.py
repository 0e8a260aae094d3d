"""Sizes at age that come from Python, as a data frame or an array."""

from dataclasses import replace
from typing import Any

import pandas as pd

from hmjax.errors import InputError
from hmjax.io.at_age import AgeReading, AgeRows, AtAge
from hmjax.io.tables.cells import Floats, positive_array
from hmjax.io.tables.names import YEAR
from hmjax.io.tables.table import Table


def sizes_of(frame: pd.DataFrame, size: str | None = None) -> AtAge:
    """A data frame of sizes, wide or long. `size` is "weight" or "length", if that is known."""
    if isinstance(frame, pd.DataFrame) and not YEAR.candidates([*map(str, frame.columns)]):
        frame = frame.rename_axis(frame.index.name or "year")
    table = Table.of(frame, "The data frame")
    found = AgeRows(table, AgeReading(zeros="error", sizes=size or True)).whole()
    return replace(found, warnings=[*table.warnings, *found.warnings])


def checked_sizes(sizes: Any, ages: int) -> Floats:
    """A (series, year, age) array of positive numbers, NaN where missing."""
    array = positive_array("sizes", sizes, ("series", "year", "age column"))
    if array.shape[2] != ages:
        raise InputError(f"sizes must be (series, year, age), with {ages} ages; got {array.shape}.")
    return array
