"""Forecasts of a regime model, which take the parameters as known."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level, whole_number
from hmjax.markov.emission import Predictive
from hmjax.markov.results.decoding import Decoding, by_year
from hmjax.markov.rows import Rows, centre, covariate, covariate_rows, lanes_last, resized, take
from hmjax.markov.states import IMPOSSIBLE, LOGARITHMS, Moves, pooled

MOST_STEPS_AHEAD = 1000

_BISECTIONS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """The regimes of the steps ahead, and the observation as a mixture over them.

    A fit's `forecast` returns one. It takes the estimates as known. Each result is indexed by the
    step ahead, and is in the data's own units. Unless it is `observable`, it has only the regimes,
    and asking for the observation's distribution raises an `InputError`.

    Attributes:
        years: The times of the steps ahead.
        weights: (step, regime now, regime then) joint probabilities. Where the forecast is a
            mixture over simulated paths, the second axis is the path.
        staying: (step, regime now) probabilities of being in a regime now, and at every step until
            then.
        predictive: The observation's distribution given each entry of `weights`, or None if its
            inputs are not known.
        quantity: The name of what is observed.

    Example:
        >>> import hmjax
        >>> fit = hmjax.Recruitment().fit(hmjax.example("recruitment"))  # simulated
        >>> ahead = fit.forecast(2, ssb=60_000)
        >>> print(ahead.probabilities.round(2))
        regime    1    2
        year
        2021    1.0  0.0
        2022    1.0  0.0
        >>> ahead.quantile(0.5).round(-3).tolist()  # the median of recruits
        [40000.0, 40000.0]
    """

    years: pd.Index
    weights: Floats
    staying: Floats
    predictive: Predictive | None
    quantity: str

    @staticmethod
    def of(
        decoding: Decoding, ahead: Rows, observable: bool, member: str | None = None
    ) -> "Forecast":
        """Build the forecast that follows a decoded series.

        Args:
            decoding: The series so far.
            ahead: Its rows, lengthened by a gap for each step ahead.
            observable: Whether the inputs of the observation, such as SSB, are known at those
                steps.
            member: The series to forecast, where several share the path.
        """
        emission, regimes = decoding.likelihood.emission, decoding.likelihood.chain.regimes
        steps = int(ahead["length"][0]) - len(decoding.index)
        weights = pooled(states_ahead(decoding, ahead, steps), regimes).mT
        staying = states_ahead(decoding, ahead, steps, shifting=False).sum(1)
        predictive = None
        if observable:
            predictive = emission.predictive(decoding.p, ahead)[member].part(slice(-steps, None))
        times = decoding.calendar.ahead(steps)
        return Forecast(times, weights, staying, predictive, emission.quantity)

    @property
    def observable(self) -> bool:
        """Whether it is of the observations too, and not of the regimes alone."""
        return self.predictive is not None

    @property
    def probabilities(self) -> pd.DataFrame:
        """The regimes' probabilities, with a row a step and a column a regime."""
        return by_year(self.weights.sum(1), self.years)

    @property
    def shift_within(self) -> pd.Series:
        """The probability of at least one shift, from the last observation up to each step."""
        return pd.Series(np.maximum(0, 1 - self.staying.sum(1)), self.years, name="shift_within")

    @property
    def mean(self) -> pd.Series:
        """The expected observation at each step."""
        return self._mixed(self._given_regimes.mean)

    def cdf(self, value: ArrayLike) -> pd.Series:
        """By step, P(observation ≤ `value`), where `value` is one number or one a step."""
        return self._mixed(self._given_regimes.cdf(self._each_step(value)))

    def density(self, value: ArrayLike) -> pd.Series:
        """By step, the density at `value`, which is as for `cdf`. A count's is a probability."""
        return self._mixed(np.exp(self._given_regimes.log_density(self._each_step(value))))

    def quantile(self, share: float) -> pd.Series:
        """By step, the value that `share` of outcomes lie under. `share` is between 0 and 1."""
        # A mixture's quantile lies between those of its parts.
        of_parts = self._given_regimes.quantile(checked_level(share))
        low, high = of_parts.min((1, 2)), of_parts.max((1, 2))
        high = np.where(self.cdf(low).to_numpy() >= share, low, high)  # as a count's may be
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = self.cdf(middle).to_numpy() < share
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return pd.Series(high, self.years)

    def update(self, value: float) -> pd.Series:
        """The next step's regime probabilities, once its observation turns out to be `value`."""
        with np.errstate(divide="ignore"):
            log_likelihood = self._given_regimes.log_density(self._each_step(value))[0]
            log_joint = np.log(self.weights[0]) + log_likelihood
        by_regime = softmax(log_joint).sum(0)
        return by_year(by_regime[None], self.years[:1]).iloc[0]

    def table(self, level: float = 0.9) -> pd.DataFrame:
        """The forecast as a data frame, with a row a step.

        Args:
            level: The share of outcomes that lie between the limits.

        Returns:
            The probabilities `regime_1`, `regime_2` and so on, and `shift_within`. If it is
            `observable`, the observation's `mean`, `median`, `lower` and `upper` follow.
        """
        table = self.probabilities.add_prefix("regime_").assign(shift_within=self.shift_within)
        if self.observable:
            tail = (1 - checked_level(level)) / 2
            table = table.assign(
                mean=self.mean,
                median=self.quantile(0.5),
                lower=self.quantile(tail),
                upper=self.quantile(1 - tail),
            )
        return table.rename_axis(columns=None)

    def _parts(self) -> list[object]:
        return [self.table()]

    @property
    def _given_regimes(self) -> Predictive:
        if self.predictive is None:
            raise InputError(
                "This forecast is of the regimes alone. Give it the SSB, or the other covariates; "
                "or of several columns, name one."
            )
        return self.predictive

    def _each_step(self, value: ArrayLike) -> Floats:
        return per_year("The value", value, len(self.years))[:, None, None]

    def _mixed(self, given_regimes: Floats) -> pd.Series:
        return pd.Series((self.weights * given_regimes).sum((1, 2)), self.years)


def states_ahead(decoding: Decoding, ahead: Rows, steps: int, shifting: bool = True) -> Floats:
    """(step, state, regime): joint probabilities of each later state and the last regime seen.

    Without `shifting`, they are of the paths that stay in that regime.
    """
    states, by_step = decoding.likelihood.states, []
    last_and_ahead = {k: a[-steps - 1 :] if a.ndim > 1 else a for k, a in lanes_last(ahead).items()}
    moves = decoding.likelihood.moves(take(decoding.p, (..., None)), last_and_ahead)
    moves = Moves(*(None if field is None else np.asarray(field) for field in moves))
    is_open = np.eye(states.regimes, dtype=bool)[..., None] | shifting
    regime = np.arange(states.size) // (states.size // states.regimes)
    is_own = regime[:, None] == np.arange(states.regimes)
    now = np.where(is_own, decoding.inside.last[0][:, None], IMPOSSIBLE)
    for transition in np.broadcast_to(moves.transition, (steps, *is_open.shape)):
        now = states.advance(LOGARITHMS, now, np.where(is_open, transition, IMPOSSIBLE), moves)
        by_step.append(np.exp(now))
    return np.array(by_step)


def lengthened(
    rows: Rows, years: int, names: Sequence[str], covariates: Mapping[str, ArrayLike]
) -> Rows:
    """One series with gaps for the steps ahead, and the `covariates` that act at them.

    `names` are the model's covariates. Any of them that is not given stays at its mean.
    """
    known = rows["length"][0]
    length = known + whole_number("years ahead", years, 1, MOST_STEPS_AHEAD)
    ahead = resized(rows, length, length)
    for name in covariates:
        if name not in names:
            raise InputError(f"This fit has no covariate {name!r}. It has: {', '.join(names)}.")
    # Each member of a joint series has its own copy, under its prefix.
    prefixes = [key.removesuffix("observed") for key in ahead if re.fullmatch(r"\d+/observed", key)]
    for prefix, name in product(["", *prefixes], names):
        own = {key.removeprefix(prefix): ahead[key] for key in ahead if key.startswith(prefix)}
        if covariate(name) in own:
            given = in_years_ahead(covariates.get(name, own[centre(name)]), rows, years)
            scaled = covariate_rows(name, per_year(name, given, years)[None], like=own)
            own[covariate(name)][:, known:] = scaled[covariate(name)]
    return ahead


def in_years_ahead(value: ArrayLike, rows: Rows, years: int) -> ArrayLike:
    """A pandas Series by year gives the years after `rows`. Anything else is taken in its order."""
    first = int(rows["first_year"][0] + rows["length"][0])
    is_by_year = isinstance(value, pd.Series) and (
        value.index.name == "year" or (first >= 1000 and first in value.index)
    )
    return pd.Series(value).reindex(range(first, first + years)) if is_by_year else value


def per_year(name: str, value: ArrayLike, years: int) -> Floats:
    """(step,), from a user's one number or one for each step ahead."""
    try:
        values = np.broadcast_to(np.asarray(value, float), years)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be one number, or one for each of the {years} steps ahead.")
    return values
