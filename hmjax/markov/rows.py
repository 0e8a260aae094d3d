"""The data of regime models: a dict of arrays with one row a series."""

from collections.abc import Sequence
from dataclasses import replace
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from hmjax.core.arrays import Floats, Ints, Named, Numbers
from hmjax.markov.sequences.calendar import YEAR, Calendar
from hmjax.terms.centred import FORMULA

Rows: TypeAlias = dict[str, Numbers]
"""Arrays of (series, step, ...), or of (series,) for a series' constants.

`observed` is 1 at a time step with data, and 0 at a missing or padded one, where the rest must
still be harmless numbers. `first_year` and `length` say which times the columns are. The number of
columns, padding included, is the *width*. What is under a `kept` key stays on the host.
"""

_Index: TypeAlias = int | slice | Ints | Sequence[int] | EllipsisType | None

RESTART = "restart"
"""Where a series holds several sequences end to end: 1 at the first step of each."""

KNOWN = "regime observed"
"""Where some regimes are known: their numbers from 1, and 0 at the other steps."""

CALENDAR, TRANSITION = "kept calendar", "transition"

_WIDTHS = (64, 160, 400, 1000)
_MOST_PADDING = 8


def padded_width(steps: int) -> int:
    """The width for a series of so many steps: one of a few, so that few programs are compiled."""
    for width in _WIDTHS:
        if steps <= width:
            return width
    step = _WIDTHS[-1] * 2 ** max(0, (steps // 10_000).bit_length() - 1)
    return steps + -steps % step


def width_of(rows: Named) -> int:
    """The number of columns, padding included."""
    return rows["observed"].shape[1]


def column(name: str) -> str:
    """The key of one of the user's columns, with harmless numbers in its gaps."""
    return f"column {name}"


def kept(name: str) -> str:
    """The key of something that results need, and compiled code does not."""
    return f"kept {name}"


def given(name: str) -> str:
    """The key of a column as it came, with NaN in its own gaps only."""
    return kept(column(name))


def cells(name: str) -> str:
    """The key of a column that a formula reads, which may be text."""
    return kept(f"cells of {name}")


def predictor(name: str, regime: int, element: int = 0) -> str:
    """The key of a formula's linear predictor. For `transition`, they are from and to."""
    return f"{FORMULA}{name} at {regime}, {element}"


def elapsed_in(rows: Named) -> Ints:
    """For each step of the first series, how many have passed since its sequence began."""
    steps = np.arange(width_of(rows))
    return steps - np.maximum.accumulate(steps * (rows[RESTART][0] > 0 if RESTART in rows else 0))


def side_by_side(rows: Named) -> tuple[int, int] | None:
    """The longest sequence and their number, if all series have the same and little is padding."""
    if RESTART not in rows or (rows[RESTART] != rows[RESTART][:1]).any():
        return None
    lengths = np.diff(np.flatnonzero(rows[RESTART][0]), append=rows["length"].max())
    longest, count = int(lengths.max()), len(lengths)
    return (longest, count) if longest * count <= _MOST_PADDING * lengths.sum() else None


def calendar_of(rows: Named) -> Calendar:
    """The first series' calendar, shortened if the rows were cut. By default it is of years."""
    length = int(rows["length"][0])
    if CALENDAR not in rows:
        counted = Calendar.counted(int(rows["first_year"][0]), length)
        return replace(counted, source=YEAR if counted.times[0] else None)
    calendar: Calendar = rows[CALENDAR][0]
    return calendar if len(calendar) == length else calendar.part(slice(length))


def for_engine(rows: Named) -> Rows:
    """Without what is `kept`."""
    return {name: array for name, array in rows.items() if not name.startswith(kept(""))}


def covariate(name: str) -> str:
    """The key of a covariate, less its mean and over its standard deviation."""
    return f"covariate {name}"


def centre(name: str) -> str:
    """The key of that mean."""
    return f"centre {name}"


def spread(name: str) -> str:
    """The key of that standard deviation."""
    return f"spread {name}"


def covariate_rows(name: str, values: Floats, like: Named | None = None) -> Rows:
    """From (series, step) values, NaN where unused, on their own scale or that of `like`."""
    mean = np.nanmean(values, 1) if like is None else like[centre(name)]
    sd = np.nanstd(values, 1) if like is None else like[spread(name)]
    scores = np.nan_to_num((values - mean[:, None]) / sd[:, None])
    return {covariate(name): scores, centre(name): mean, spread(name): sd}


def take(arrays: Named, index: _Index | tuple[_Index, ...]) -> Rows:
    """`array[index]` for each of the named arrays."""
    return {name: array[index] for name, array in arrays.items()}


def stacked(parts: Sequence[Named]) -> Rows:
    """Series of one width, as one batch."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def constants(rows: Named) -> Rows:
    """The (series,) arrays alone."""
    return {name: array for name, array in for_engine(rows).items() if array.ndim == 1}


def lanes_last(rows: Named) -> Rows:
    """With the series on the last axis, as a likelihood takes them."""
    return {name: np.moveaxis(array, 0, -1) for name, array in for_engine(rows).items()}


def against_regimes(data: Named) -> Rows:
    """(step, lane) arrays as (step, 1, lane), to broadcast with (regime, lane) parameters."""
    return {name: array[:, None] if array.ndim > 1 else array for name, array in data.items()}


def resized(rows: Named, length: int, width: int) -> Rows:
    """One series with its data cut at `length` steps, in `width` columns. New steps are gaps."""
    steps_kept = min(length, rows["length"][0])
    result = dict(rows) | {"length": np.array([length])}
    for name, array in rows.items():
        if array.ndim > 1:
            last_repeated = np.minimum(np.arange(width), array.shape[1] - 1)
            result[name] = array[:, last_repeated]
            if name.endswith("observed") and not name.startswith((column(""), covariate(""))):
                result[name][:, steps_kept:] = 0
    return result
