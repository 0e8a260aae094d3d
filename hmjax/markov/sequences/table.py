"""A user's data, in any of their forms, as named columns on a calendar."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, choice, listed
from hmjax.markov.sequences.calendar import MOST_STEPS, YEAR, Calendar, Times, placed

LONE = "y"
"""The column of data that came as a bare array. Those of a matrix are y0, y1 and so on."""

COLUMNS, NUMBER, VECTOR = "columns", "number", "vector"
"""The forms in which a step's data can come."""

_PARTS_OF_A_YEAR = {"month": ("M", 12), "quarter": ("Q", 4)}


@dataclass(frozen=True, eq=False)
class SequenceTable:
    """One series, or a batch of them on one calendar.

    Attributes:
        cells: The columns as they came: (row,), or for a batch (series, row).
        form: `COLUMNS`, `NUMBER` or `VECTOR`.
        places: Each row's step on the `calendar`.
    """

    cells: Mapping[str, Any]
    form: str
    calendar: Calendar
    places: Ints
    is_batch: bool = False

    @staticmethod
    def of(data: Any, by: str | None = None, time: str | None = None) -> "SequenceTable":
        """A table from an array, a series, a dict of columns or a data frame.

        The calendar is the column `time`, or else a column `year`, or else the index.
        """
        if isinstance(data, SequenceTable):
            return data
        cells, form = _cells_of(data, 1)
        rows = _common_shape(cells, 1)[0]
        index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
        groups = None if by is None else _named(by, cells, index)
        if time is not None:
            times: Times | None = Times(_as_times(_named(time, cells, index)), time)
        else:
            index = None if index is None else _without(index, by)
            times = _by_years(cells, groups, index) if YEAR in cells and by != YEAR else None
            times = times or _by_index(index, groups)
        return SequenceTable(cells, form, *placed(times, groups, rows))

    @staticmethod
    def of_batch(data: Any) -> "SequenceTable":
        """A table from (series, step) arrays, whose steps count from 0."""
        if isinstance(data, SequenceTable):
            return data
        cells, form = _cells_of(data, 2)
        steps = _common_shape(cells, 2)[1]
        return SequenceTable(cells, form, Calendar.counted(0, steps), np.arange(steps), True)

    @property
    def unspoken_for(self) -> list[str]:
        """The columns that are not of the calendar."""
        sequences = self.calendar.sequences
        taken = [YEAR, self.calendar.source, None if sequences is None else sequences.name]
        if isinstance(self.calendar.times, pd.PeriodIndex) and self.calendar.source == YEAR:
            taken += _PARTS_OF_A_YEAR
        return [name for name in self.cells if name not in taken]

    def since(self, first: int) -> "SequenceTable":
        """The same table, with gaps from an earlier `first` year."""
        if (late := self.calendar.times[0] - first) < 0:
            raise InputError(f"The fitted chain starts in {first}. Leave out the years before.")
        return replace(self, calendar=self.calendar.since(first), places=self.places + late)

    def values(self, name: str, labels: Sequence[str] = ()) -> Floats:
        """(series, step) with NaN in the gaps. Text becomes its place among `labels`."""
        cells = choice("column", name, self.cells)
        numbers = np.atleast_2d(_codes(name, cells, labels) if labels else _numbers(name, cells))
        if numbers.shape[1:] != self.places.shape:
            form = "a row a series and a column a step" if self.is_batch else "one value a step"
            raise InputError(f"{name} must have {form}; got shape {np.shape(cells)}.")
        spread_out = np.full((len(numbers), len(self.calendar)), np.nan)
        spread_out[:, self.places] = numbers
        return spread_out

    def frame(self, names: Sequence[str]) -> pd.DataFrame:
        """Columns of any type, with a row for each series and step.

        The calendar's are among them. A column with one value in a sequence has it in the gaps too.
        """
        calendar = self.calendar
        count = len(next(iter(self.cells.values()))) if self.is_batch else 1
        steps = np.arange(count * len(calendar))
        places = (steps[:: len(calendar), None] + self.places).ravel()
        sequence = np.cumsum(np.tile(calendar.elapsed == 0, count))
        known = {k: np.tile(v, count) for k, v in calendar.index.to_frame(index=False).items()}
        columns = {}
        for name in dict.fromkeys(names):
            if name == "pi" and name not in self.cells:
                continue
            cells = choice("column", name, {**known, **self.cells})
            is_time = name == calendar.source and name in known and known[name].dtype.kind in "if"
            if is_time or name not in self.cells:
                columns[name] = pd.Series(cells if not is_time else known[name])
                continue
            own = pd.Series(np.ravel(cells) if self.is_batch else cells).set_axis(places)
            by_sequence = (own := own.reindex(steps)).groupby(sequence)
            is_constant = (by_sequence.nunique() <= 1).all()
            columns[name] = by_sequence.transform("first") if is_constant else own
        return pd.DataFrame(columns, steps)

    def where(self, series: int, step: int) -> str:
        """A step as a message names it: by its time, with any sequence or series."""
        calendar = self.calendar
        name = calendar.times.name if calendar.source or calendar.times.name != YEAR else None
        owner = f" of series {series}" * self.is_batch
        if calendar.sequences is not None:
            owner = f" of {calendar.sequences.name} {calendar.index[step][0]}"
        return f"At {name or 'step'} {calendar.times[step]}{owner}"

    def lagged(self, values: Floats, steps: int) -> Floats:
        """(series, step) values so many steps later, within each sequence."""
        return np.where(self.calendar.elapsed >= steps, np.roll(values, steps, 1), np.nan)


def _cells_of(data: Any, axes: int) -> tuple[dict[str, Any], str]:
    """The data's columns by name, and their form. `axes` is 1 for a series, and 2 for a batch."""
    if isinstance(data, pd.DataFrame) and not data.columns.is_unique:
        twice = data.columns[data.columns.duplicated()].unique()
        raise InputError(f"Each column needs a name of its own, and {listed(twice)} is repeated.")
    if isinstance(data, Mapping | pd.DataFrame):
        return {str(name): data[name] for name in data}, COLUMNS
    if _shape_of(LONE, data)[axes:]:
        matrix = _numbers(LONE, data)
        return {f"{LONE}{k}": matrix[..., k] for k in range(matrix.shape[-1])}, VECTOR
    return {LONE: data}, NUMBER


def _shape_of(name: str, cells: Any) -> tuple[int, ...]:
    try:
        return np.shape(cells)
    except ValueError:
        raise InputError(
            f"{name} has rows of unequal length. For many sequences, pass `fit` a data frame and "
            "by=. For `fit_batch`, pad the short ones with NaN."
        ) from None


def _common_shape(cells: Mapping[str, Any], axes: int) -> tuple[int, ...]:
    """That of most columns. Any other is refused only if it is read."""
    shapes = [_shape_of(name, one) for name, one in cells.items()]
    usable = [shape for shape in shapes if len(shape) == axes and 0 not in shape]
    if not usable:
        form = "a row a series and a column a step" if axes == 2 else "one value a step"
        raise InputError(f"The data must have {form}; got shape {shapes[0] if shapes else (0,)}.")
    shape = max(usable, key=usable.count)
    if shape[-1] > MOST_STEPS:
        raise InputError(f"The series has {shape[-1]:,} steps, over the limit of {MOST_STEPS:,}.")
    return shape


def _numbers(name: str, cells: Any) -> Floats:
    try:
        if isinstance(cells, pd.Series):
            cells = cells.to_numpy(float, na_value=np.nan)
        array: Floats = np.ma.filled(np.ma.asarray(cells, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with NaN for a gap.") from None
    if np.isinf(array).any():
        raise InputError(f"{name} must be finite, with NaN for a gap, and has an infinite value.")
    return array


def _codes(name: str, cells: Any, labels: Sequence[str]) -> Floats:
    """Each cell's position among `labels`, with NaN for a gap."""
    flat = pd.Series(np.asarray(cells, object).ravel())
    codes = pd.Index(labels).get_indexer(flat.map(str))
    if (is_unknown := (codes < 0) & flat.notna()).any():
        unknown = flat[is_unknown].iloc[0]
        raise InputError(f"{name} must be one of {listed(labels)}, and has {unknown!r}.")
    return np.where(flat.notna(), codes, np.nan).reshape(np.shape(cells))


def _named(name: str, cells: Mapping[str, Any], index: pd.Index | None) -> pd.Index:
    """A column, or a level of the index."""
    if name not in cells and index is not None and name in index.names:
        return index.get_level_values(name)
    return pd.Index(choice("column", name, cells), name=name)


def _without(index: pd.Index, by: str | None) -> pd.Index | None:
    """The index less its level `by`, or None if it has no other."""
    if by is None or by not in index.names:
        return index
    return index.droplevel(by) if index.nlevels > 1 else None


def _as_times(values: pd.Index) -> pd.Index:
    """Whole numbers as integers, and dates that were read as text as dates."""
    if values.dtype.kind in "iuf" and not values.hasnans:
        numbers = values.to_numpy(float)
        years, months = np.divmod(numbers, 100)
        is_by_month = (
            np.isin(months, range(1, 13)).all() and np.isin(years, range(1000, 3000)).all()
        )
        if is_by_month and np.ptp(years):  # such as 198412
            ordinals = ((years - 1970) * 12 + months - 1).astype(np.int64)
            return pd.PeriodIndex.from_ordinals(ordinals, freq="M", name=values.name)
        return pd.Index(
            numbers if (numbers % 1).any() else values.astype(np.int64), name=values.name
        )
    if values.inferred_type in ("string", "date", "datetime"):
        try:
            if values.inferred_type == "string" and values.str.isdecimal().all():
                return values.astype(np.int64)
            return pd.to_datetime(values, format="ISO8601")
        except (ValueError, OverflowError):
            pass
    return values


def _by_years(
    cells: Mapping[str, Any], groups: pd.Index | None, index: pd.Index | None
) -> Times | None:
    """The column `year`, with any `month` or `quarter`. None if it is too coarse to serve."""
    years = _as_times(pd.Index(_numbers(YEAR, cells[YEAR]), name=YEAR))
    of_group = pd.Series(years).groupby(
        np.zeros(len(years)) if groups is None else groups.to_numpy()
    )
    if years.dtype.kind != "i" or (of_group.nunique() == of_group.size()).all():
        return Times(years, YEAR)
    for name, (frequency, count) in _PARTS_OF_A_YEAR.items():
        if name in cells and np.isin(np.asarray(cells[name], object), range(1, count + 1)).all():
            ordinals = (years.to_numpy() - 1970) * count + np.asarray(cells[name], np.int64) - 1
            periods = pd.PeriodIndex.from_ordinals(ordinals, freq=frequency, name=name)
            if not pd.MultiIndex.from_arrays([of_group.ngroup(), periods]).has_duplicates:
                return Times(periods, YEAR)
    has_dates = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    return None if has_dates or not (of_group.diff() < 0).any() else Times(years, YEAR)


def _by_index(index: pd.Index | None, groups: pd.Index | None) -> Times | None:
    """Whole numbers without a name may be just what sorting or selecting left of row numbers."""
    if index is None:
        return None
    if index.nlevels > 1:
        raise InputError(
            f"The index has the levels {listed(index.names)}. Name the sequences' with by=, or the "
            "calendar's with time=."
        )
    values = _as_times(index)
    if values.name is not None or values.dtype.kind != "i":
        return Times(values.rename(values.name or "time"))
    is_in_order = values.is_monotonic_increasing or (
        values.is_monotonic_decreasing and values[-1] > 1000
    )
    is_dense = values.is_unique and values.max() - values.min() + 1 < 2 * len(values) - 1
    is_counted = is_dense and values[0] == 0 and values[-1] == len(values) - 1
    if groups is not None or not (is_in_order and is_dense) or is_counted:
        return None
    return Times(values.rename(YEAR))
