"""How SSB was paired with recruits, as columns that travel with a data frame.

A frame's `attrs` are lost in a merge, and do not follow a change of units. Columns survive the
first, and these are free of units:

- `paired_lag`: the years from the parents' `ssb` to the row's `recruits`.
- `ssb_change_in_3_years`, or in however many: the SSB that much after the parents', over theirs;
  0 where it is unknown. The last rows so give the SSB whose recruits are yet to come.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.tables.cells import Floats, Ints
from hmjax.io.tables.table import Table

LONGEST_LAG = 100

LAG = "paired_lag"
LAG_TO_APPLY = "recruit_lag"
"""The column by which an assessment's rows, which are calendar years, say how to pair them."""
_CHANGE = re.compile(r"ssb_change_in_(\d{1,3})_years")


def change_column(ssb: pd.Series, later_ssb: Sequence[float]) -> dict[str, pd.Series]:
    """From the parents' `ssb` in consecutive years, and that of the years after them."""
    if not (ahead := len(later_ssb)):
        return {}
    ratios = np.append(ssb, later_ssb)[ahead:] / ssb
    return {f"ssb_change_in_{ahead}_years": ratios.fillna(0.0)}


def columns_in(table: Table) -> list[int]:
    """The places of the columns that record a pairing."""
    names = enumerate(table.names)
    return [k for k, name in names if name in (LAG, LAG_TO_APPLY) or _CHANGE.fullmatch(name)]


def lag_in(table: Table, rows: Ints, column: str) -> int | None:
    """The `LAG` or `LAG_TO_APPLY` of these rows, or None if the table does not say."""
    if column not in table.names:
        return None
    values = table.numbers(table.names.index(column))[rows]
    lags = np.unique(values[~np.isnan(values)]).tolist()
    if len(lags) > 1 or any(lag not in range(LONGEST_LAG + 1) for lag in lags):
        raise InputError(
            f"{table.source}: {column} must be one whole number of years, and is "
            f"{', '.join(f'{lag:g}' for lag in lags[:5])}. Leave that column as it was read."
        )
    return int(lags[0]) if lags else None


def later_ssb(table: Table, rows: Ints, years: Ints, ssb: pd.Series) -> Floats | None:
    """Undo `change_column`, for `rows` in these `years`. None if the table has no such column."""
    for column, name in enumerate(table.names):
        if match := _CHANGE.fullmatch(name):
            ratios = pd.Series(table.numbers(column)[rows, 0], years)
            last_years = range(ssb.index[-1] + 1 - int(match[1]), ssb.index[-1] + 1)
            return (ratios * ssb).reindex(last_years).to_numpy()
    return None
