"""Given that a series shifted: how often, when, by how much, and would a trend do as well?

The answers are the posterior over the steps' years and sizes, the curve and φ together. So each
interval carries the error in all the others.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from hmjax.changepoint.mixture import Mixture
from hmjax.changepoint.regression import LOG_PRIOR, PHIS, AR1Regression, Change
from hmjax.changepoint.series import LASTING_YEARS, YearlySeries
from hmjax.changepoint.statistic import SIZE_SD, TWO_STEPS
from hmjax.core.arrays import Floats, Ints

_TAIL = 0.025
_VAGUE_SIZE_SD = 20.0
"""For estimates, so that the prior does not shrink them."""
_MOST_PAIRS = 2000
_CLEARLY_BETTER = np.log(3)
"""In log evidence."""


class Shift(NamedTuple):
    """A lasting change of level, with 95% intervals. `Finding.changes` holds these.

    Attributes:
        year: The likeliest first year of the new level.
        year_lower: The earliest year of its interval.
        year_upper: The latest year of its interval.
        ratio: The new level over the one before it, as a posterior median. 0.5 is a halving.
        ratio_lower: The lower limit of that ratio.
        ratio_upper: The upper limit of that ratio.
    """

    year: int
    year_lower: int
    year_upper: int
    ratio: float
    ratio_lower: float
    ratio_upper: float

    @property
    def direction(self) -> str:
        """Either "up" or "down"."""
        return "up" if self.ratio > 1 else "down"


class Shifts(NamedTuple):
    """What the model with steps says of a series."""

    shifts: tuple[Shift, ...]
    trend: str
    """How a straight line in time fits beside the steps: "worse", "as well" or "better"."""
    phi: float
    """The autocorrelation that is left about the steps."""
    curve: int
    """The likeliest of the series' curves."""


def describe_shifts(series: YearlySeries) -> Shifts:
    """One step, or two if the evidence favours two."""
    regression = AR1Regression(series, PHIS, LOG_PRIOR)
    places = series.step_places
    steps = series.steps(places)
    for_one = _mean_evidence(regression.with_each(steps, SIZE_SD), len(places))

    first, second, every_pair = _likely_pairs(regression, steps, places)
    for_two = -np.inf
    if every_pair:
        for_two = _mean_evidence(
            regression.with_pairs(steps, first, second, SIZE_SD)[0], every_pair
        )
    changes: tuple[Change, ...]
    if for_two + np.log(TWO_STEPS) > for_one + np.log1p(-TWO_STEPS):
        changes = regression.with_pairs(steps, first, second, _VAGUE_SIZE_SD)
        places_of_each = [places[first], places[second]]
    else:
        changes = (regression.with_each(steps, _VAGUE_SIZE_SD),)
        places_of_each = [places]

    changes = _in_likeliest_directions(changes)
    weights = softmax(changes[0].log_evidence)
    return Shifts(
        shifts=tuple(
            _shift(regression, *each) for each in zip(changes, places_of_each, strict=True)
        ),
        trend=_trend(regression, for_two if len(changes) == 2 else for_one),
        phi=float(weights.sum((1, 2)) @ (PHIS if series.shows_sign_of_phi else np.abs(PHIS))),
        curve=int(weights.sum((0, 2)).argmax()),
    )


def _in_likeliest_directions(changes: tuple[Change, ...]) -> tuple[Change, ...]:
    """A fall in one year and a rise in another are rivals, and must not share an interval."""
    directions = sum((change.size > 0) * 2**k for k, change in enumerate(changes))
    log_evidence = changes[0].log_evidence
    likeliest = np.bincount(np.ravel(directions), softmax(log_evidence).ravel()).argmax()
    kept = np.where(directions == likeliest, log_evidence, -np.inf)
    return tuple(change._replace(log_evidence=kept) for change in changes)


def _mean_evidence(change: Change, places: int) -> float:
    """Over so many equally likely places. Any that `change` lacks count for nothing."""
    return float(logsumexp(change.log_evidence) - np.log(places))


def _likely_pairs(regression: AR1Regression, steps: Floats, places: Ints) -> tuple[Ints, Ints, int]:
    """The columns of `steps` to try as first and second, and how many pairs there are in all.

    A long series has too many. There only the best under one curve are kept.
    """
    first, second = np.triu_indices(len(places), LASTING_YEARS)
    every_pair = len(first)
    if every_pair > _MOST_PAIRS:
        curve = regression.with_each(steps, SIZE_SD).log_evidence.max((0, 2)).argmax()
        coarse = AR1Regression(regression.series.with_curve(int(curve)), PHIS[::4], LOG_PRIOR[::4])
        evidence = coarse.with_pairs(steps, first, second, SIZE_SD)[0].log_evidence.max((0, 1))
        best_pairs = np.argsort(-evidence)[:_MOST_PAIRS]
        first, second = first[best_pairs], second[best_pairs]
    return first, second, every_pair


def _shift(regression: AR1Regression, change: Change, places: Ints) -> Shift:
    """One step's year and ratio, with their intervals. `places` are those of `change`'s columns."""
    years = regression.series.years
    probability = np.bincount(places, softmax(change.log_evidence).sum((0, 1)))
    earliest, latest = np.searchsorted(np.cumsum(probability), [_TAIL, 1 - _TAIL])
    likeliest = int(probability.argmax())

    scales = np.sqrt(change.squares / regression.spare / change.precision)
    size = Mixture.of(change.log_evidence, change.size, scales, regression.spare)
    ratio, lower, upper = np.exp([size.quantile(share) for share in (0.5, _TAIL, 1 - _TAIL)])
    return Shift(
        year=int(years[likeliest]),
        year_lower=int(years[min(earliest, likeliest) - 1]) + 1,  # it may have come in a gap
        year_upper=int(years[max(latest, likeliest)]),
        ratio=float(ratio),
        ratio_lower=float(lower),
        ratio_upper=float(upper),
    )


def _trend(regression: AR1Regression, for_steps: float) -> str:
    """The line's prior gives its two halves the same difference as a step's gives."""
    years = regression.series.years
    line = 2 * (years - years[0]) / (years[-1] - years[0])
    lead = _mean_evidence(regression.with_each(line[:, None], SIZE_SD), 1) - for_steps
    if abs(lead) < _CLEARLY_BETTER:
        return "as well"
    return "better" if lead > 0 else "worse"
