"""Stocks and their covariates as the rows that the regime engine takes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.errors import InputError, whole_number
from hmjax.io.recruitment import FEWEST_YEARS, Stock, checked_batch
from hmjax.io.tables.cells import MOST_YEARS
from hmjax.markov.rows import Rows, covariate_rows, padded_width


class Covariate(NamedTuple):
    """Year t of the fit takes the column's value in year t − lag."""

    column: str
    lag: int

    @property
    def name(self) -> str:
        """Its name in the results, such as `sst` or `sst_lag1`."""
        return f"{self.column}_lag{self.lag}" if self.lag else self.column

    def values(self, stock: Stock, years: Sequence[int]) -> Floats:
        """The (year,) values that act in these `years`, with NaN where the stock has none."""
        return stock.covariates[self.column].reindex(np.array(years) - self.lag).to_numpy()


Covariates = Iterable[str | tuple[str, int]] | Mapping[str, int]


def covariates_of(given: Covariates) -> tuple[Covariate, ...]:
    """The covariates, from names, (name, lag) pairs, or a dict of lags."""
    items: Iterable[str | tuple[str, int]] = [given] if isinstance(given, str) else given
    if isinstance(given, Mapping):
        items = given.items()
    pairs = [(item, 0) if isinstance(item, str) else item for item in items]
    if not all(
        isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], str) for pair in pairs
    ):
        raise InputError(
            f"Covariates are names of columns, or a dict of their lags; got {given!r}."
        )
    lagged = (
        Covariate(name, whole_number("A covariate's lag", lag, 0, 100)) for name, lag in pairs
    )
    return tuple(dict.fromkeys(lagged))


def covered_years(stock: Stock, covariates: Sequence[Covariate]) -> range:
    """The stock's years, less those at either end that lack a covariate."""
    usable = ~np.isnan(stock.ssb + stock.recruits)
    for one in covariates:
        usable &= ~np.isnan(one.values(stock, stock.years))
    if usable.sum() < FEWEST_YEARS:
        raise InputError(
            f"Only {usable.sum()} years have data and every covariate. Check the lags."
        )
    first, last = np.flatnonzero(usable)[[0, -1]].tolist()
    return stock.years[first : last + 1]


def stock_rows(stock: Stock, years: range, like: Named | None = None) -> Rows:
    """One stock within `years`, in its own units or in those of `like`."""
    if len(years) > MOST_YEARS:
        raise InputError(f"The years {years[0]}-{years[-1]} are over the limit of {MOST_YEARS:,}.")
    ssb, recruits = np.full((2, 1, padded_width(len(years))), np.nan)
    own = slice(stock.years.start - years.start, stock.years.stop - years.start)
    ssb[0, own], recruits[0, own] = stock.ssb, stock.recruits
    return _rows(ssb, recruits, np.array([years[0]]), np.array([len(years)]), like)


def covariate_columns(
    one: Covariate, stocks: Sequence[Stock], years: range, needed: Bools, like: Named | None = None
) -> Rows:
    """A covariate over `years`, on which the stocks must agree. `needed` is padded."""
    own = np.array([one.values(stock, years) for stock in stocks])
    low, high = np.fmin.reduce(own), np.fmax.reduce(own)
    for k in np.flatnonzero(high > low)[:1]:
        raise InputError(
            f"{one.column} differs between the stocks in {years[k] - one.lag}. They must agree."
        )
    values = np.pad(low, (0, len(needed) - len(years)), constant_values=np.nan)
    for k in np.flatnonzero(needed & np.isnan(values))[:1]:
        raise InputError(
            f"{one.column} is missing in {years[k] - one.lag}. Fill it in, or choose other years."
        )
    if like is None and not np.nanmax(values) > np.nanmin(values):
        raise InputError(f"{one.column} is the same in every year, so it can have no effect.")
    return covariate_rows(one.name, values[None], like)


def batch_rows(ssb: ArrayLike, recruits: ArrayLike) -> Rows:
    """Series whose years are their columns' numbers. Each ends at its last year with data."""
    ssb, recruits = checked_batch(ssb, recruits)
    trailing = (~np.isnan(ssb + recruits))[:, ::-1].argmax(1)
    return _rows(ssb, recruits, np.zeros(len(ssb), int), ssb.shape[1] - trailing, None)


def _rows(
    ssb: Floats, recruits: Floats, first_year: Ints, length: Ints, like: Named | None
) -> Rows:
    """(series, year) data, NaN where missing, in units of each series' medians."""
    observed = ~np.isnan(ssb + recruits)
    empty = ~observed.any(1, keepdims=True)
    log_recruits = np.log(recruits)
    median_ssb = _median(ssb, observed) if like is None else like["median_ssb"]
    log_unit = _median(log_recruits, observed) if like is None else like["log_unit"]
    return {
        "ssb": np.where(observed, ssb / median_ssb[:, None], 1.0),
        # A series with no data has no likelihood, where the empty product would make it 1.
        "log_recruits": np.where(observed | empty, log_recruits - log_unit[:, None], 0.0),
        "observed": observed * 1.0,
        "median_ssb": median_ssb,
        "log_unit": log_unit,
        "first_year": first_year,
        "length": length,
    }


def _median(values: Floats, observed: Bools) -> Floats:
    """The (series,) median of (series, year) values, over the years that were observed."""
    ordered = np.sort(np.where(observed, values, np.nan), axis=1)
    count = observed.sum(1, keepdims=True)
    return np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), 1).mean(1)
