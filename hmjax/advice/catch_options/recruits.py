"""The recruits of the years to come: by the outlook, or a geometric mean."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hmjax.advice.catch_options.assessed import Assessed
from hmjax.advice.catch_options.settings import OUTLOOK, ForecastSettings
from hmjax.core.arrays import Floats
from hmjax.errors import InputError
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.io.tables.cells import checked_span
from hmjax.io.tables.rows import spans

_YEARS_OF_A_MEAN = 10
_SCORES = np.linspace(-3, 3, 13)


class Recruits(NamedTuple):
    """(draw, year) from the first year that the assessment lacks. Draw 0 is the median."""

    values: Floats
    words: str


def correlated_scores(
    stock: Assessed, years: int, draws: int, random: np.random.Generator
) -> Floats:
    """(draw, year) standard normal scores, as autocorrelated as past log recruits. Draw 0 is 0."""
    phi = np.clip(np.nan_to_num(np.log(stock.numbers.iloc[:, 0].clip(1e-300)).autocorr()), 0, 0.95)
    scores = random.standard_normal((draws, years))
    for year in range(1, years):
        scores[:, year] = phi * scores[:, year - 1] + np.sqrt(1 - phi**2) * scores[:, year]
    return np.vstack([np.zeros(years), scores])


def by_mean(stock: Assessed, how: ForecastSettings, scores: Floats) -> Recruits:
    """About the geometric mean, or about any number that is given, with those years' spread."""
    usual = stock.last_year + 1 - _YEARS_OF_A_MEAN, stock.last_year
    first, last = checked_span("recruit_years", how.recruit_years or usual)
    logs = np.log(stock.numbers.iloc[:, 0].loc[first:last].loc[lambda own: own > 0])
    if len(logs) < 2:
        raise InputError("The geometric mean needs two years with recruits. Choose other years.")
    spread = np.exp(logs.std() * np.sqrt(1 + 1 / len(logs)) * scores)
    if isinstance(how.recruits, str):
        return Recruits(np.exp(logs.mean()) * spread, f"the geometric mean of {spans(logs.index)}")
    return Recruits(how.recruits * spread, "as given")


def by_outlook(stock: Assessed, parents: Floats, scores: Floats) -> Recruits:
    """The outlook's forecast of each year, at the SSB of its `parents`."""
    forecast = Recruitment().forecast(stock.stock, len(parents), ssb=parents, method=OUTLOOK)
    logs = [
        np.interp(own, _SCORES, [one.quantile(share) for share in ndtr(_SCORES)])
        for one, own in zip(forecast.logs, scores.T, strict=True)
    ]
    return Recruits(np.exp(logs).T, "by the outlook")
