"""Years that are far out of line with the rest, as a slip of units or of the pen would be."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_NEIGHBOURS, _NEARBY_YEARS = 3, 10
"""On each side."""
_FEWEST_YEARS, _MOST_OUTLIERS = 10, 3
_LEAST_FACTOR_OF_A_CELL = 3.0
_LEAST_SDS = 3.5
"""Of the change from one year to the next. With independent errors that is 5 of their own."""
_KEPT_SHARE, _RMS_OF_KEPT = 0.9, 0.789
"""The smallest changes give their standard deviation. Of a normal's, they have this RMS."""


class Outlier(NamedTuple):
    """A year whose value is far outside those of the years about it.

    Attributes:
        year: The year.
        quantity: What is out of line, such as "recruits", "SSB" or "size at age 5".
        ratio: The value over the median of its neighbours.
        kept: Whether the answer uses that year all the same.
    """

    year: int
    quantity: str
    ratio: float
    kept: bool

    @property
    def sentence(self) -> str:
        """The year, and what was done about it."""
        factor = float(f"{max(self.ratio, 1 / self.ratio):.2g}")
        size = f"{factor:,g} times {'higher' if self.ratio > 1 else 'lower'}"
        done = "kept, as asked" if self.kept else "left out (--keep-outliers keeps it)"
        return (
            f"Check {self.year} ({self.quantity}): {size} than in the years about it. It is {done}."
        )


def outliers_of(logs: pd.Series, quantity: str, least_factor: float, kept: bool) -> list[Outlier]:
    """The years that lie beyond all their neighbours, by `least_factor` and far beyond chance.

    `logs` is by year. A step is no outlier, since each of its years has a neighbour at its own
    level. Nor are the great year classes of a stock that has many.
    """
    years, values = logs.dropna().index, logs.dropna().to_numpy()
    if len(values) < _FEWEST_YEARS:
        return []
    padded = np.pad(values, _NEIGHBOURS, constant_values=np.nan)
    others = np.delete(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), _NEIGHBOURS, 1)
    beyond = np.maximum(values - np.nanmax(others, 1), np.nanmin(others, 1) - values)

    def is_beyond_chance(k: int) -> bool:
        changes = np.diff(np.delete(values, k))
        first = np.clip(k - _NEARBY_YEARS, 0, max(len(changes) - 2 * _NEARBY_YEARS, 0))
        # An assessment's early years are often smoother than the rest.
        sd = max(_robust_sd(changes), _robust_sd(changes[first : first + 2 * _NEARBY_YEARS]))
        return beyond[k] > _LEAST_SDS * sd * (1 + 6 / len(values))  # that sd has its own error

    found = [
        Outlier(int(years[k]), quantity, float(np.exp(values[k] - np.nanmedian(others[k]))), kept)
        for k in np.flatnonzero(beyond > np.log(least_factor)).tolist()
        if is_beyond_chance(k)
    ]
    return found if len(found) <= _MOST_OUTLIERS else []


def outlying_cells(logs: pd.DataFrame, kept: bool) -> dict[tuple[int, int], Outlier]:
    """By (year, age): the log sizes that are far from what their age and their year would give."""
    residuals = logs - logs.median()
    residuals = residuals.sub(residuals.median(axis=1), axis=0)
    return {
        (one.year, age): one
        for age, own in residuals.items()
        for one in outliers_of(own, f"size at age {age}", _LEAST_FACTOR_OF_A_CELL, kept)
    }


def _robust_sd(changes: NDArray[np.float64]) -> float:
    squares = np.sort(changes**2)[: round(_KEPT_SHARE * len(changes))]
    return float(np.sqrt(squares.mean()) / _RMS_OF_KEPT)
