"""The numbers that the outlook reports."""

from typing import NamedTuple

import numpy as np

from hmjax.outlook.model import OutlookModel
from hmjax.outlook.posterior import FEWEST_YEARS, STEP, GridPosterior

RECENT_YEARS = 5
LIMITS = (0.1, 0.9)
SOME_EVIDENCE, STRONG_EVIDENCE = 3.0, 10.0
"""Bayes factors, at which the words change."""

_MOST_LOG_ODDS = 700
_FAR = 1.1
"""In prior standard deviations. For recruits that is a factor of 1.4."""


class Period(NamedTuple):
    """The mean level to expect over some years, as a ratio to the long-term average.

    Attributes:
        first: The first of the years, where 1 is the year after the data.
        last: The last of them.
        ratio: The median.
        lower: The lower 80% limit.
        upper: The upper 80% limit.
        below: The probability that the level is below the long-term average.
    """

    first: int
    last: int
    ratio: float
    lower: float
    upper: float
    below: float


class History(NamedTuple):
    """What the series says of how its level has changed.

    Attributes:
        lasting_odds: The Bayes factor of drift or a step, against passing errors alone.
        step_odds: The Bayes factor of a step, against none.
        step_year: If there was a step, the likeliest first year of the new level. It is None for a
            series of under ten years.
        step_ratio: The new level over the old one, if there was a step in that year.
    """

    lasting_odds: float
    step_odds: float
    step_year: int | None
    step_ratio: float

    @property
    def change(self) -> str:
        """As `Outlook.change`."""
        if self.lasting_odds > SOME_EVIDENCE:
            return "lasting"
        return "none" if self.lasting_odds < 1 / SOME_EVIDENCE else "unclear"

    @property
    def abrupt(self) -> int | None:
        """As `Outlook.abrupt`."""
        return self.step_year if self.step_odds > STRONG_EVIDENCE else None


class Effect(NamedTuple):
    """What a covariate does.

    Attributes:
        sd: Its standard deviation, in its own unit.
        ratio: The factor on recruits at the same SSB when it rises by that much.
        lower: The lower 80% limit of that factor.
        upper: The upper 80% limit.
        odds: The Bayes factor for the model with it. Its logarithm is the total gain in the log
            scores of each year's forecast from the years before, given that year's covariate.
        passing_odds: The same if the errors only pass, with neither drift nor a step.
    """

    sd: float
    ratio: float
    lower: float
    upper: float
    odds: float
    passing_odds: float


def period_of(model: OutlookModel, first: int, last: int) -> Period:
    logs = model.period(first, last)
    ratios = np.exp([logs.quantile(share) for share in (0.5, *LIMITS)]).tolist()
    return Period(first, last, ratios[0], ratios[1], ratios[2], logs.cdf(0.0))


def without_last_year(model: OutlookModel, period: Period) -> float | None:
    """The period's ratio without the last year, if that one year moves it far.

    An assessment knows it least well, and a slip there may be too small to stand out.
    """
    years = model.series.years
    if len(years) < FEWEST_YEARS + model.series.design.shape[1]:
        return None
    gap = int(years[-1] - years[-2])
    ratio = period_of(model.without_last_year(), period.first + gap, period.last + gap).ratio
    return ratio if abs(np.log(ratio / period.ratio)) > _FAR * model.posterior.prior_sd else None


def history_of(posterior: GridPosterior) -> History:
    # Years on an exact curve are a model's output, and no evidence of anything.
    logs = (0.0, 0.0) if posterior.series.is_exact else posterior.log_bayes_factors()
    lasting, step = map(_odds, logs)
    if not len(posterior.step_years):
        return History(lasting, step, None, np.nan)
    joint = (posterior.log_evidence + posterior.log_prior)[:, :, 1:]
    weights = np.exp(joint - joint.max()).sum(0)
    best = int(weights.sum((0, 2)).argmax())
    size = np.average(posterior.mean[:, 1 + best, STEP], weights=weights[:, best])
    return History(lasting, step, int(posterior.step_years[best]), float(np.exp(size)))


def effect_of(model: OutlookModel, covariate: int) -> Effect:
    logs = model.posterior.effect(covariate)
    ratio, lower, upper = np.exp([logs.quantile(share) for share in (0.5, *LIMITS)]).tolist()
    with_it, without = model.posterior, model.without([covariate])
    odds = _odds(with_it.log_marginal - without.log_marginal)
    passing_odds = _odds(with_it.log_marginal_if_passing - without.log_marginal_if_passing)
    return Effect(model.paths[covariate].sd, ratio, lower, upper, odds, passing_odds)


def _odds(log_odds: float) -> float:
    return float(np.exp(np.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)))
