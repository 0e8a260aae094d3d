"""One yearly series from several, such as the ages of a stock, that rise and fall together."""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Floats


class YearEffects(NamedTuple):
    """A table as the sum of an effect for each year and one for each column."""

    of_year: Floats
    """(year,): what the mean over all the columns would be, had all been seen."""
    of_column: Floats
    """(column,): these sum to 0."""
    sd: float
    """Of a cell about the sum."""


def year_effects(table: Floats, seen: Bools) -> YearEffects:
    """By least squares, from the `seen` cells of a (year, column) table. Each year has some.

    A plain mean would jump in a year when the youngest or the oldest age goes missing.
    """
    values, cells_a_year = np.where(seen, table, 0.0), seen.sum(1, keepdims=True)
    shares = seen / cells_a_year
    about_year_means = values - seen * (values.sum(1, keepdims=True) / cells_a_year)
    normal_matrix = np.diag(seen.sum(0)) - seen.T @ shares
    of_column, _, rank, _ = np.linalg.lstsq(normal_matrix, about_year_means.sum(0), rcond=1e-10)
    of_year = ((values - of_column) * shares).sum(1)
    residuals = (values - of_column - of_year[:, None]) * seen
    spare = max(seen.sum() - len(table) - rank, 1)
    return YearEffects(of_year, of_column, float(np.sqrt((residuals**2).sum() / spare)))
