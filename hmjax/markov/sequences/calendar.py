"""Which step of which sequence each row of a user's data is. Sequences lie end to end."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Bools, Ints
from hmjax.errors import InputError, listed, warn
from hmjax.markov.sequences.spacing import later, spacing_of

YEAR = "year"
MOST_STEPS = 20_000_000

_MOST_STEPS_A_ROW = 50
"""Times that leave more gaps than this are not on one calendar."""
_FEW_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class Calendar:
    """The steps of one series, gaps included.

    Attributes:
        times: What the user calls each step.
        stride: What one step adds to a time; None if they are only labels.
        firsts: The first step of each sequence.
        sequences: Their names, with the name of their column; None without `by`.
        source: The column that gave the times, if one did.
    """

    times: pd.Index
    stride: Any
    firsts: Ints
    sequences: pd.Index | None = None
    source: str | None = None

    @staticmethod
    def counted(first: int, length: int) -> "Calendar":
        """One sequence of whole numbers."""
        return Calendar(pd.RangeIndex(first, first + length, name=YEAR), 1, np.zeros(1, np.int64))

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def index(self) -> pd.Index:
        """For results: the times, under the sequences' names if there are any."""
        if self.sequences is None:
            return self.times
        return pd.MultiIndex.from_arrays([self.sequences.repeat(self.lengths), self.times])

    @property
    def lengths(self) -> Ints:
        """The number of steps in each sequence."""
        return np.diff(self.firsts, append=len(self))

    @cached_property
    def elapsed(self) -> Ints:
        """(step,): since the first of its sequence."""
        return np.arange(len(self)) - np.repeat(self.firsts, self.lengths)

    def span(self, sequence: object) -> slice:
        """The steps of one sequence. It need not be named if it is the only one."""
        if sequence is None and len(self.firsts) == 1:
            return slice(0, len(self))
        if self.sequences is None:
            raise InputError("These data are one sequence, so leave out sequence=.")
        if sequence not in self.sequences:
            raise InputError(f"Name one with sequence=. They are {listed(self.sequences, 10)}.")
        number = self.sequences.get_loc(sequence)
        return slice(self.firsts[number], self.firsts[number] + self.lengths[number])

    def part(self, steps: slice) -> "Calendar":
        """Some steps of one sequence, as a calendar of their own."""
        return Calendar(self.times[steps], self.stride, self.firsts[:1], None, self.source)

    def ahead(self, count: int) -> pd.Index:
        """The times after the last. Where they are only labels: 1, 2 and so on."""
        steps = np.arange(1, count + 1)
        if self.stride is None:
            return pd.Index(steps, name="steps ahead")
        return later(self.times[-1:].repeat(count), steps, self.stride).rename(self.times.name)

    def since(self, first: int) -> "Calendar":
        """One sequence of years, begun earlier."""
        return replace(Calendar.counted(first, self.times[-1] + 1 - first), source=self.source)


class Times(NamedTuple):
    """A time for each row of the data."""

    values: pd.Index
    source: str | None = None
    """The column that they came from. Then they must make a calendar, and an index need not."""


def placed(times: Times | None, groups: pd.Index | None, rows: int) -> tuple[Calendar, Ints]:
    """The calendar, and each row's step on it. `groups` names each row's sequence.

    Without `times`, the rows of a sequence are its steps, in order.
    """
    if times is None and groups is None:
        return Calendar.counted(0, rows), np.arange(rows)
    codes, sequences = np.zeros(rows, np.int64), None
    if groups is not None:
        if groups.hasnans:
            raise InputError(f"{groups.name} is missing in some rows, so they are in no sequence.")
        codes, names = groups.factorize()
        sequences = pd.Index(names, name=groups.name)
    if times is not None and (times.source or _are_times(times.values)):
        try:
            return _on_a_grid(times, codes, sequences)
        except InputError as error:
            if times.source:
                raise
            warn("The calendar", [f"{error} Each row is taken as the step after the row above it."])

    order = np.argsort(codes, kind="stable")
    firsts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    counted = Calendar(pd.RangeIndex(rows), 1, firsts, sequences)
    steps = pd.Index(counted.elapsed, name=YEAR if groups is None else "time")
    if times is not None and not _has_repeats(times.values, codes):
        counted, steps = replace(counted, stride=None), times.values[order]
    return replace(counted, times=steps), np.argsort(order)


def _on_a_grid(times: Times, codes: Ints, sequences: pd.Index | None) -> tuple[Calendar, Ints]:
    """As `placed`. It is an error if the times make no calendar."""
    values, name = times.values, times.source or "The index"
    if not _are_times(values):
        raise InputError(f"{name} must be numbers or dates.")
    if values.hasnans:
        raise InputError(f"{name} is missing in some rows.")
    if _has_repeats(values, codes):
        raise InputError(f"{name} has a time twice. If there are several sequences, use by=.")

    order = np.lexsort((values.asi8 if values.dtype.kind in "mMO" else values.to_numpy(), codes))
    ordered, goes_on = values[order], np.diff(codes[order]) == 0
    spacing = spacing_of(ordered, goes_on, 1 if str(values.name).lower() == YEAR else None)
    most = min(MOST_STEPS, max(_FEW_STEPS, _MOST_STEPS_A_ROW * len(values)))
    if spacing is None:
        raise InputError(f"{name} is not evenly spaced. Resample the data to even steps.")
    if (length := int(spacing.steps.sum()) + int((~goes_on).sum()) + 1) > most:
        raise InputError(f"{name} spans {length:,} steps, over the limit of {most:,}.")

    if 2 * len(values) <= length:
        warn(
            name,
            [
                f"Its {len(values):,} times span {length:,} steps of {spacing.stride}, so most "
                "are gaps, through which the chain moves. If each row is one step, pass the values "
                "without it, or number the rows and pass that column as time=."
            ],
        )

    between = np.ones(len(goes_on), np.int64)
    between[goes_on] = spacing.steps
    places = np.append(0, between.cumsum())
    latest_row = np.repeat(np.arange(len(places)), np.append(between, 1))
    filled = later(ordered[latest_row], np.arange(length) - places[latest_row], spacing.stride)
    firsts = places[np.append(True, ~goes_on)]
    calendar = Calendar(filled.rename(values.name), spacing.stride, firsts, sequences, times.source)
    return calendar, places[np.argsort(order)]


def _are_times(values: pd.Index) -> bool:
    return values.dtype.kind in "iufmM" or isinstance(values, pd.PeriodIndex)


def _has_repeats(values: pd.Index, codes: Ints) -> bool:
    """Whether a time occurs twice in one sequence. `codes` number each row's sequence."""
    if not codes.any():
        return not values.is_unique
    repeats: Bools = pd.MultiIndex.from_arrays([codes, values]).duplicated()
    return bool(repeats.any())
