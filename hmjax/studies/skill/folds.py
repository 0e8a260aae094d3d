"""Training folds, from which the held-out recruits have been removed before any model sees them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Bools, Floats, Numbers
from hmjax.errors import InputError, checked_seed, choice, whole_number
from hmjax.fisheries.recruitment.series import Covariate, batch_rows
from hmjax.io.recruitment import Stock
from hmjax.markov.rows import Rows

FEWEST = 12
"""Years to train on: two regimes have nine parameters."""
_PARTS = 5


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """How years are held out. `skill` describes the options."""

    scheme: str = defaults.SKILL_SCHEME
    train_years: int = defaults.SKILL_TRAIN_YEARS
    ahead: int = defaults.SKILL_AHEAD
    repeats: int = defaults.SKILL_REPEATS
    seed: int = defaults.SEED

    def __post_init__(self) -> None:
        choice("scheme", self.scheme, dict.fromkeys(["future", "five-fold"]))
        whole_number("train_years", self.train_years, FEWEST, 1000)
        whole_number("ahead", self.ahead, 1, 50)
        whole_number("repeats", self.repeats, 1, 1000)
        checked_seed(self.seed)
        if self.ahead > 1 and self.scheme != "future":
            raise InputError("Years ahead are for the scheme future alone.")

    def splits(self, stock: Stock) -> tuple[Bools, Bools]:
        """(fold, year): what is trained on, and what is forecast."""
        seen = ~np.isnan(stock.ssb + stock.recruits)
        year, count = np.arange(len(seen)), int(seen.sum())
        if self.scheme == "future":
            train, test = seen & (year <= year[seen, None] - self.ahead), year == year[seen, None]
            enough = train.sum(1) >= self.train_years
            train, test, needed = train[enough], test[enough], self.train_years + self.ahead + 2
        else:
            part, needed = (
                np.full((self.repeats, 1, len(seen)), -1),
                -(-FEWEST * _PARTS // (_PARTS - 1)),
            )
            for k in range(self.repeats):
                part[k, 0, seen] = np.random.default_rng([self.seed, k]).permutation(count) % _PARTS
            test = (part == np.arange(_PARTS)[:, None]).reshape(-1, len(seen))
            train = seen & ~test
        if count < needed:
            raise InputError(
                f"This test of skill needs {needed} years with data, and there are {count}."
            )
        return train, test


@dataclass(frozen=True, eq=False)
class Folds:
    """What the models may see of each fold. Arrays are (fold, year), with NaN for the unknown."""

    ssb: Floats
    """Of the training years and of those to forecast."""
    log_recruits: Floats
    """Of the training years alone."""
    climate: Floats
    """(candidate, fold, year): each covariate at each lag."""
    names: tuple[str, ...]
    seed: int
    ahead: int = 1
    """From the last training year to the year forecast."""

    @property
    def train(self) -> Bools:
        return ~np.isnan(self.log_recruits)

    @property
    def wanted(self) -> Bools:
        """The years to forecast."""
        return ~np.isnan(self.ssb) & ~self.train

    @cached_property
    def rows(self) -> Rows:
        """The folds as a batch for a regime model, each scaled by its own training years.

        The chain of regimes runs on through the years that are held out.
        """
        rows = batch_rows(self.ssb, np.exp(self.log_recruits))
        return rows | {"length": np.full(len(self.ssb), self.ssb.shape[1])}

    @cached_property
    def last(self) -> tuple[Floats, Numbers]:
        """The latest training value before each year, and how many years before it was."""
        year = np.arange(self.ssb.shape[1])
        latest = np.maximum.accumulate(np.where(self.train, year, -1), axis=1)
        latest = np.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
        values = np.take_along_axis(self.log_recruits, latest, 1)
        return np.where(latest < 0, np.nan, values), year - latest


def lagged_covariates(
    stock: Stock, lags: Mapping[str, Iterable[int] | None]
) -> dict[Covariate, Floats]:
    """Each column at each of its lags, in the stock's years."""
    every = [Covariate(name, lag) for name, own in lags.items() for lag in lags_of(own, stock)]
    found = {one: one.values(stock, stock.years) for one in every}
    for one, values in found.items():
        known = values[~np.isnan(values + stock.ssb)]
        if 2 * len(known) < (~np.isnan(stock.ssb)).sum() or not np.ptp(known):
            raise InputError(f"{one.name} must vary, and be known in at least half of the years.")
    return found


def lags_of(given: Iterable[int] | None, stock: Stock) -> list[int]:
    """The lags at which to try a covariate. By default they run from spawning to recruitment.

    In a file that is paired already, a row's year may be either of those. So the lags reach both
    ways, by the age of recruits if that is known.
    """
    reach = stock.recruit_age or defaults.SKILL_LONGEST_LAG
    usual = range(stock.lag + 1) if stock.lag else range(-reach, reach + 1)
    lags = usual if given is None else given
    if not (checked := [whole_number("A lag", lag, -100, 100) for lag in lags]):
        raise InputError("A covariate needs at least one lag.")
    return checked
