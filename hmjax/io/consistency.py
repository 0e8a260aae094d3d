"""An assessment says the same thing twice: its M and F must give back its numbers, SSB and catch.

Every table is a data frame with a row a year and a column an age, and every total a series by year.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hmjax.errors import InputError


@dataclass(frozen=True)
class Tolerance:
    """The largest differences in logs that are accepted."""

    numbers: float
    totals: float
    scatter: float | None = None
    """None if each value must agree. Otherwise only their median must, and this limits the median
    of the differences' sizes."""


EXACT = Tolerance(numbers=0.001, totals=0.01)
"""For a model whose equations hold as they stand, but for the rounding of what it prints."""
ON_AVERAGE = Tolerance(numbers=0.01, totals=0.3, scatter=0.25)
"""For one that may have process error, and whose catch may be the one observed, not fitted."""
_MOST_BIAS = 0.05
"""Process error excuses a median difference within its own spread, up to this."""


def share_caught(fishing: Any, total: Any) -> Any:
    """Baranov's equation: the share of a year's first fish that `fishing` takes, of `total` Z."""
    return fishing / total * -np.expm1(-total)


def survivors(numbers: pd.DataFrame, total: pd.DataFrame) -> pd.DataFrame:
    """The numbers a year later and an age older. The last age is a plus group."""
    left = numbers * np.exp(-total)
    older = left.shift(1, axis=1)
    older.iloc[:, -1] += left.iloc[:, -1]
    return older.set_axis(older.index + 1)


@dataclass(frozen=True)
class Consistency:
    """Refuses the biology of `source` where it does not give back the assessment's own values.

    Values that the assessment lacks are passed over.
    """

    source: str
    tolerance: Tolerance
    remedy: str

    def check_numbers(
        self, given: pd.DataFrame, total: pd.DataFrame, cause: str, title: str
    ) -> None:
        """Each cohort must fall by the `total` mortality. `cause` and `title` name the two."""
        expected = survivors(given, total).stack()
        self._compare(expected, given.stack(), self.tolerance.numbers, cause, title)

    def check_totals(self, found: pd.Series, given: pd.Series, cause: str, title: str) -> None:
        """What was `found` from `cause` must be the assessment's own `title`, such as its SSB."""
        self._compare(found, given, self.tolerance.totals, cause, title)

    def _compare(
        self, found: pd.Series, given: pd.Series, limit: float, cause: str, title: str
    ) -> None:
        pairs = pd.DataFrame({"found": found, "given": given}).dropna()
        is_exact = self.tolerance.scatter is None
        pairs = pairs[(pairs != 0).any(axis=1) if is_exact else (pairs > 0).all(axis=1)]
        if pairs.empty:
            return
        with np.errstate(all="ignore"):
            errors = np.log(pairs["found"] / pairs["given"]).fillna(np.inf)
        if is_exact:
            if not (wrong := errors.abs() > limit).any():
                return
            extent = f"{wrong.sum():,} of {len(errors):,} values differ"
            example = errors.abs().idxmax()
        else:
            bias, scatter = errors.median(), errors.abs().median()
            limit = max(limit, min((errors - bias).abs().median(), _MOST_BIAS))
            if abs(bias) <= limit and scatter <= max(limit, self.tolerance.scatter or 0):
                return
            extent = f"half of the values differ by a factor of {np.exp(scatter):.3g} or more"
            example = (errors.abs() - scatter).abs().idxmin()
        place = "{:g} at age {:g}".format(*example) if isinstance(example, tuple) else example
        ours, theirs = pairs.loc[example]
        raise InputError(
            f"{self.source}: {cause} do not give back {title}: {extent}. In {place} they give "
            f"{ours:.6g}, and it has {theirs:.6g}. {self.remedy}"
        )


def check_flstock(source: str, tables: Mapping[str, pd.DataFrame]) -> None:
    """Check `M` and `F` against any `N` and `catch_n`, which is taken in its nearest unit of 1,000.

    The last age is passed over, since programs fill a plus group in ways of their own.
    """
    if not {"N", "M", "F"} <= tables.keys():
        return
    remedy = (
        "Check that the slots are of one fit, and that units(harvest) is right: 'f' or 'hr'. With "
        "stock.n set to NA, the biology is read unchecked."
    )
    check, numbers, f = Consistency(source, ON_AVERAGE, remedy), tables["N"], tables["F"]
    total = (f + tables["M"]).reindex_like(numbers)
    younger = numbers.copy()
    younger.iloc[:, -1] = np.nan
    check.check_numbers(younger, total, "its m and harvest", "its stock.n")
    if (catch := tables.get("catch_n")) is not None:
        found, given = (numbers * share_caught(f, total)).align(catch)
        # Catches of a few fish are the most erratic, so each year's is summed, by weight if known.
        weight = tables.get("catch_weight", 1.0) * (0 * found * given + 1)
        ours, theirs = ((one * weight).sum(axis=1) for one in (found, given))
        if len(ratios := (ours / theirs)[(ours > 0) & (theirs > 0)]):
            ours /= 1000.0 ** round(np.log10(ratios.median()) / 3)
            check.check_totals(ours, theirs, "its stock.n, m and harvest", "the sum of its catch.n")
