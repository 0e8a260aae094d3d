"""How far apart times are, in steps: years, months, working days or any even interval."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Bools, Floats, Ints

_JITTER = 0.2
"""A time may be this share of a step off its place, as those of a GPS collar are."""
_FEWEST_WORKING_DAYS = 10


class Spacing(NamedTuple):
    """The step of a calendar, and where some times lie on it."""

    stride: Any
    """What one step adds to a time."""
    steps: Ints
    """From each time to the next one in its sequence."""


def spacing_of(times: pd.Index, goes_on: Bools, unit: int | None = None) -> Spacing | None:
    """None if the times are not on an even grid.

    They rise within each sequence. `goes_on` says whether each but the last is followed by another
    of its sequence. `unit` is the step of whole numbers, if it is known.
    """
    if isinstance(times, pd.PeriodIndex):
        return _of_whole_numbers(np.diff(times.asi8)[goes_on], unit)
    if pd.api.types.is_integer_dtype(times):
        return _of_whole_numbers(np.diff(times.to_numpy(np.int64))[goes_on], unit)
    if pd.api.types.is_float_dtype(times):
        return _nearly_even(np.diff(times.to_numpy(float))[goes_on])
    if isinstance(times, pd.DatetimeIndex) and (by_month := _of_months(times, goes_on)):
        return by_month
    seconds = (times[1:] - times[:-1])[goes_on].total_seconds().to_numpy()
    if (even := _nearly_even(seconds)) is None:
        return None
    if even.stride == 86_400 and isinstance(times, pd.DatetimeIndex):
        return _of_working_days(times, goes_on) or Spacing(pd.DateOffset(days=1), even.steps)
    return Spacing(pd.Timedelta(seconds=even.stride), even.steps)


def later(times: pd.Index, steps: Ints, stride: Any) -> pd.Index:
    """Each time, so many steps on."""
    if isinstance(stride, pd.Timedelta):
        return times + pd.to_timedelta(steps * stride.total_seconds(), "s")
    if not isinstance(stride, pd.offsets.BaseOffset):
        return times + steps * stride
    moved = times.to_series(index=range(len(times)))
    for count in np.unique(steps[steps > 0]).tolist():
        moved[steps == count] = times[steps == count] + count * stride
    return pd.Index(moved, name=times.name)


def _of_whole_numbers(differences: Ints, unit: int | None) -> Spacing:
    """The spacing whose stride is `unit`, or else the differences' greatest common divisor."""
    stride = unit or int(np.gcd.reduce(differences)) or 1
    return Spacing(stride, differences // stride)


def _nearly_even(differences: Floats) -> Spacing | None:
    """The spacing of times that lie on an even grid to within `_JITTER`, or None if they do not."""
    if not len(differences):
        return Spacing(1.0, np.empty(0, np.int64))
    stride = float(np.median(differences[differences < 1.5 * differences.min()]))
    steps = np.round(differences / stride)
    # With a stride far under the usual difference, any times would seem to lie on the grid.
    is_even = (np.abs(differences / stride - steps) <= _JITTER).all() and np.median(steps) <= 3
    return Spacing(stride, steps.astype(np.int64)) if is_even else None


def _of_months(times: pd.DatetimeIndex, goes_on: Bools) -> Spacing | None:
    """The spacing of dates that are whole months apart, or None if they are not."""
    months = np.diff(times.year.to_numpy(np.int64) * 12 + times.month.to_numpy())[goes_on]
    at_ends = bool(times.is_month_end.all())
    drift = np.abs(np.diff(times.day.to_numpy(np.int64))[goes_on])
    if not len(months) or (months < 1).any() or not (at_ends or np.median(drift) <= 1):
        return None
    count, steps = _of_whole_numbers(months, None)
    return Spacing(pd.offsets.MonthEnd(count) if at_ends else pd.DateOffset(months=count), steps)


def _of_working_days(times: pd.DatetimeIndex, goes_on: Bools) -> Spacing | None:
    """Where no date falls on a weekend, Monday follows Friday."""
    if len(times) < _FEWEST_WORKING_DAYS or (times.day_of_week >= 5).any():
        return None
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    steps = np.busday_count(days[:-1], days[1:])[goes_on].astype(np.int64)
    return Spacing(pd.offsets.BusinessDay(), steps) if (steps > 0).all() else None
