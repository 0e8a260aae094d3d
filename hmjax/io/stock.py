"""One stock's checked series of spawning biomass and recruits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.outliers import Outlier, outliers_of
from hmjax.io.tables.cells import Floats, positive_array

FEWEST_YEARS = 3

_LEAST_OUTLYING_FACTOR = 3.0


@dataclass(frozen=True, eq=False)
class Stock:
    """One stock's checked series, in which each SSB is paired with the recruits that it produced.

    Attributes:
        first_year: The year of the first pair. The rest follow year by year.
        ssb: The parents' spawning biomass, of shape (year,), with NaN in gaps.
        recruits: Their recruits, of shape (year,), with NaN in gaps.
        covariates: A data frame by all of the file's own years, since a covariate's lag may reach
            outside the stock's.
        lag: The years by which SSB was moved to pair it with its recruits.
        notes: Sentences on how it was read.
        warnings: Sentences on what is doubtful in it.
        recruit_age: The age of the recruits, if the file gives one.
        later_ssb: The SSB of the parents whose recruits are yet to come. That is the SSB of the
            last `lag` years, and of any after them.
        is_pairing_known: False if no lag was given, and the years are not named as those of
            spawning.
        units: The names of the units of SSB and of recruits, where the file has them.
        outliers: The years that are far out of line, or None until it has been `screened`.
    """

    first_year: int
    ssb: Floats
    recruits: Floats
    covariates: pd.DataFrame
    lag: int = 0
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    recruit_age: int | None = None
    later_ssb: tuple[float, ...] = ()
    is_pairing_known: bool = True
    units: tuple[str | None, str | None] = (None, None)
    outliers: tuple[Outlier, ...] | None = None

    def screened(self, keep: bool = False) -> "Stock":
        """With its `outliers` named, and made gaps unless it is to `keep` them."""
        if self.outliers is not None:
            return self
        # SSB goes on after the last recruits, and a slip there would set today's stock.
        columns = {"SSB": np.append(self.ssb, self.later_ssb), "recruits": self.recruits.copy()}
        found = []
        for name, values in columns.items():
            logs = pd.Series(np.log(values), self.first_year + np.arange(len(values)))
            for one in outliers_of(logs, name, _LEAST_OUTLYING_FACTOR, keep):
                found.append(one._replace(year=one.year - self.lag * (name == "SSB")))
                values[one.year - self.first_year] *= 1 if keep else np.nan
        if keep or not found:
            return replace(self, outliers=tuple(found))
        ssb, recruits = columns.values()
        first, last = np.flatnonzero(np.isfinite(ssb[: len(recruits)] + recruits))[[0, -1]].tolist()
        return replace(
            self,
            first_year=self.first_year + first,
            ssb=ssb[first : last + 1],
            recruits=recruits[first : last + 1],
            later_ssb=tuple(ssb[last + 1 :].tolist()),
            outliers=tuple(found),
        )

    @property
    def years(self) -> range:
        """The years of `ssb` and `recruits`."""
        return range(self.first_year, self.first_year + len(self.ssb))

    def during(self, years: range) -> "Stock":
        """The part of the series in `years`, which must lie within its own."""
        own = slice(years.start - self.first_year, years.stop - self.first_year)
        part = replace(self, first_year=years.start, ssb=self.ssb[own], recruits=self.recruits[own])
        return part if years.stop == self.years.stop else replace(part, later_ssb=())

    @property
    def next_ssb(self) -> float:
        """The SSB of next year's parents if it is known, and else the latest SSB."""
        return float(self.coming_ssb(1)[0])

    def coming_ssb(self, years: int) -> Floats:
        """The parents' SSB for each of the next `years`. An unknown one repeats the one before."""
        known = pd.Series([*self.ssb, *self.later_ssb, *[np.nan] * years]).ffill()
        return known.to_numpy()[len(self.ssb) :][:years]

    def with_covariates(self, more: Mapping[str, pd.Series]) -> "Stock":
        """The same stock with `more` covariates, each a series indexed by year."""
        joined = pd.concat([self.covariates, pd.DataFrame(more)], axis=1).sort_index()
        return replace(self, covariates=joined) if more else self

    def frame(self) -> pd.DataFrame:
        """A data frame of `year`, `ssb`, `recruits` and any covariates."""
        frame = pd.DataFrame({"ssb": self.ssb, "recruits": self.recruits}, self.years)
        if len(self.covariates.columns):
            frame = frame.join(self.covariates, how="outer")
        return frame.rename_axis("year").reset_index()


def checked_batch(ssb: Any, recruits: Any) -> tuple[Floats, Floats]:
    """Two (series, year) arrays of positive numbers, NaN where missing."""
    given = {"ssb": ssb, "recruits": recruits}
    arrays = {name: positive_array(name, one, ("series", "year")) for name, one in given.items()}
    if arrays["ssb"].shape != arrays["recruits"].shape:
        raise InputError(
            f"ssb has shape {arrays['ssb'].shape} and recruits {arrays['recruits'].shape}. "
            "Give both for every year, with NaN where one is unknown."
        )
    return arrays["ssb"], arrays["recruits"]
