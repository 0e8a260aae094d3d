"""Zhang et al.'s (2021) ways to carry a Ricker curve's log productivity into the future."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from hmjax.core.arrays import Floats
from hmjax.densities import AR1

_SCORES = np.linspace(-8, 8, 3201)
_WEIGHTS = np.exp(-0.5 * _SCORES**2) / np.exp(-0.5 * _SCORES**2).sum()
_WIDEST = 100.0


class History(NamedTuple):
    """The estimated log productivity of past years, and its autocorrelation."""

    values: Floats
    phi: float


def resampled(past: History, scores: Floats) -> Floats:
    """Past years' values, drawn independently.

    Each process takes (run, year) standard normal scores, and gives log productivity of that shape.
    """
    places = (ndtr(scores) * len(past.values)).astype(int)
    return np.sort(past.values)[np.minimum(places, len(past.values) - 1)]


def autocorrelated(past: History, scores: Floats) -> Floats:
    """AR(1), with the past's mean and standard deviation."""
    return past.values.mean() + AR1(past.phi, past.values.std(ddof=1)).coloured(scores.T).T


def cut_off(past: History, scores: Floats) -> Floats:
    """AR(1), cut at the lowest and the highest value of the past."""
    return np.clip(autocorrelated(past, scores), past.values.min(), past.values.max())


def bounded(past: History, scores: Floats) -> Floats:
    """AR(1) on a logit scale between the past's extremes, with its mean and standard deviation."""
    low, width = past.values.min(), np.ptp(past.values)
    if width < 1e-9:
        return np.full(scores.shape, low)
    centre, sd = logit_normal((past.values.mean() - low) / width, past.values.std(ddof=1) / width)
    return low + width * expit(centre + AR1(past.phi, sd).coloured(scores.T).T)


def logit_normal(mean: float, sd: float) -> tuple[float, float]:
    """The mean and sd of a normal variable whose inverse logit has these, or the nearest."""

    def centre(spread: float) -> float:
        reach = 40 + 8 * spread
        return brentq(lambda at: _WEIGHTS @ expit(at + spread * _SCORES) - mean, -reach, reach)

    def excess(spread: float) -> float:
        return np.sqrt(_WEIGHTS @ (expit(centre(spread) + spread * _SCORES) - mean) ** 2) - sd

    spread = brentq(excess, 0, _WIDEST, xtol=1e-9) if excess(_WIDEST) > 0 else _WIDEST
    return centre(spread), spread


PROCESSES = {"resample": resampled, "ar1": autocorrelated, "cut-off": cut_off, "bounded": bounded}
