"""The rows of effects by group and of AR(1) series: each row's level, and what multiplies it."""

import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints, Named
from hmjax.errors import InputError
from hmjax.terms.blocks import Ar1Block, Block, CorrelatedBlock
from hmjax.terms.columns import Columns, check_rank
from hmjax.terms.formula import Ar1Term, GroupTerm
from hmjax.terms.variables import WITHOUT_GROUPS, Grouping, Variable

_MOST_IN_SERIES = 2_000_000


class Groups:
    """One `(columns | factors)` term. `levels` and `columns` label its effects."""

    def __init__(self, term: GroupTerm, frame: pd.DataFrame) -> None:
        self._grouping, self._columns = Grouping(term.factors, frame), Columns(term.columns, frame)
        self.text, self.levels = self._grouping.text, self._grouping.labels
        self.columns = self._columns.names
        self._kind = CorrelatedBlock if term.is_correlated and self.columns[1:] else Block
        if len(self.levels) < 2 or not self.columns:
            raise InputError(f"Effects by {self.text} need two levels or more, and a column.")
        check_rank(self._columns.matrix(frame), self.columns)

    def block(self, name: str) -> Block:
        """Its block, under that name."""
        return self._kind(name, len(self.levels), len(self.columns))

    def rows(self, frame: pd.DataFrame) -> Named:
        """What the block needs of `frame`."""
        return {"index": self._grouping.codes(frame), "values": self._columns.matrix(frame)}


class Series:
    """One `ar1(time | factors)` term. Every group has each time from the first to the last."""

    def __init__(self, term: Ar1Term, frame: pd.DataFrame) -> None:
        self._grouping, self._time = Grouping(term.factors, frame), Variable(term.time, frame)
        self.text = f"ar1({' | '.join(filter(None, [self._time.text, self._grouping.text]))})"
        times = self._times(frame)
        self._span = range(times.min(), times.max() + 1)
        if len(self._span) * len(self._grouping.labels) > _MOST_IN_SERIES:
            raise InputError(f"{self.text} spans {len(self._span):,} steps. Use a longer step.")
        if np.gcd.reduce(times - times.min()) != 1:
            raise InputError(f"{self.text} needs several times, counted in steps of 1.")
        self.columns: list[str] = []
        self.levels = [
            f"{group}:{time}" if term.factors else str(time)
            for group in self._grouping.labels
            for time in self._span
        ]

    def block(self, name: str) -> Block:
        """Its block, under that name."""
        return Ar1Block(name, len(self.levels), times=len(self._span))

    def rows(self, frame: pd.DataFrame) -> Named:
        """What the block needs of `frame`."""
        span, times = self._span, self._times(frame)
        for row in np.flatnonzero((times < span[0]) | (times > span[-1]))[:1]:
            raise InputError(
                f"Row {frame.index[row]}: {self._time.text} is {times[row]}, and the fitted series "
                f"runs from {span[0]} to {span[-1]}.{WITHOUT_GROUPS}"
            )
        index = self._grouping.codes(frame) * len(span) + times - span[0]
        return {"index": index, "values": np.ones((len(frame), 1))}

    def _times(self, frame: pd.DataFrame) -> Ints:
        times = self._time.vector(frame)
        if (times != times.round()).any():
            raise InputError(f"The times of {self.text} must be whole numbers.")
        return times.astype(int)
