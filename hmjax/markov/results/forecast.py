"""The years ahead. Forecasts take the parameters as known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level, whole_number
from hmjax.markov.emission import Predictive
from hmjax.markov.results.decoding import Decoding, by_year
from hmjax.markov.rows import Rows, centre, covariate, covariate_rows, resized

MOST_YEARS_AHEAD = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """Arrays have a row for each year ahead."""

    years: pd.Index
    weights: Floats
    """(year, regime now, regime then)."""
    staying: Floats
    """(year, regime now): the chance of being in it now, and in every year until then."""
    predictive: Predictive | None
    quantity: str
    """What is observed."""

    @staticmethod
    def of(decoding: Decoding, ahead: Rows, observable: bool) -> "Forecast":
        """`ahead` is the decoded series, lengthened by gaps. `observable`: are its inputs known?"""
        known, now = len(decoding.years), decoding.filtered.to_numpy()[-1]
        transitions = decoding.chain(ahead)[1][known - 1 :]
        weights = now[:, None] * np.array([*accumulate(transitions, np.matmul)])
        staying = now * np.cumprod(np.einsum("tii->ti", transitions), axis=0)
        years = pd.Index(decoding.years[-1] + 1 + np.arange(len(weights)), name="year")
        emission = decoding.likelihood.emission
        predictive = emission.predictive(decoding.p, ahead)[None] if observable else None
        then = predictive and predictive.last(len(years))
        return Forecast(years, weights, staying, then, emission.quantity)

    @property
    def observable(self) -> bool:
        """Whether it is of the observations too, and not of the regimes alone."""
        return self.predictive is not None

    @property
    def probabilities(self) -> pd.DataFrame:
        """Of each regime."""
        return by_year(self.weights.sum(1), self.years.to_numpy())

    @property
    def shift_within(self) -> pd.Series:
        """The chance of at least one shift, from the last year with data up to each year."""
        return pd.Series(np.maximum(0, 1 - self.staying.sum(1)), self.years, name="shift_within")

    @property
    def mean(self) -> pd.Series:
        return self._mixed(self._known.mean)

    def cdf(self, value: ArrayLike) -> pd.Series:
        """The chance of at most `value`, which is one number or one a year."""
        return self._mixed(self._known.cdf(self._each_year(value)))

    def density(self, value: ArrayLike) -> pd.Series:
        return self._mixed(np.exp(self._known.log_density(self._each_year(value))))

    def quantile(self, share: float) -> pd.Series:
        """By bisection: a mixture's quantile lies between those of its parts."""
        parts = self._known.quantile(checked_level(share))
        low, high = parts.min((1, 2)), parts.max((1, 2))
        for _ in range(100):
            middle = (low + high) / 2
            under = self.cdf(middle).to_numpy() < share
            low, high = np.where(under, middle, low), np.where(under, high, middle)
        return pd.Series(high, self.years)

    def update(self, value: float) -> pd.Series:
        """Next year's regime probabilities, once its observation turns out to be `value`."""
        with np.errstate(divide="ignore"):
            joint = np.log(self.weights[0]) + self._known.log_density(self._each_year(value))[0]
        return by_year(softmax(joint).sum(0)[None], self.years[:1].to_numpy()).iloc[0]

    def table(self, level: float = 0.9) -> pd.DataFrame:
        table = self.probabilities.add_prefix("regime_").assign(shift_within=self.shift_within)
        if self.observable:
            tail = (1 - checked_level(level)) / 2
            shares = {"median": 0.5, "lower": tail, "upper": 1 - tail}
            table = table.assign(mean=self.mean, **{n: self.quantile(q) for n, q in shares.items()})
        return table.rename_axis(columns=None)

    def _parts(self) -> list[object]:
        return [self.table()]

    @property
    def _known(self) -> Predictive:
        if self.predictive is None:
            raise InputError(
                "This forecast is of the regimes alone. Give it the SSB, or the other covariates."
            )
        return self.predictive

    def _each_year(self, value: ArrayLike) -> Floats:
        return per_year("The value", value, len(self.years))[:, None, None]

    def _mixed(self, parts: Floats) -> pd.Series:
        return pd.Series((self.weights * parts).sum((1, 2)), self.years)


def lengthened(
    decoding: Decoding, years: int, names: Sequence[str], covariates: Mapping[str, ArrayLike]
) -> Rows:
    """The rows with gaps for the years ahead. Any of `names` not given is at its mean."""
    known = len(decoding.years)
    length = known + whole_number("years ahead", years, 1, MOST_YEARS_AHEAD)
    ahead = resized(decoding.rows, length, length)
    for name in covariates:
        if name not in names:
            raise InputError(f"This fit has no covariate {name!r}. It has: {', '.join(names)}.")
    for name in (name for name in names if covariate(name) in ahead):
        values = per_year(name, covariates.get(name, ahead[centre(name)]), years)
        scores = covariate_rows(name, values[None], ahead)
        ahead[covariate(name)][:, known:] = scores[covariate(name)]
    return ahead


def per_year(name: str, value: ArrayLike, years: int) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(value, float), years)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be one number, or one for each of the {years} years ahead.")
    return values
