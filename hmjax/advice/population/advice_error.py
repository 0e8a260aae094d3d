"""The errors between what a manager intends or sees, and what is so."""

import numpy as np

from hmjax.advice.population.projection import normal_scores
from hmjax.advice.settings import Settings
from hmjax.core.arrays import Floats
from hmjax.densities import AR1

_OF_F, _OF_SSB = 3, 4
"""Streams of random numbers."""


def f_error(sd: float, how: Settings, years: int) -> Floats:
    """(run, year) factors on F with median 1, whose logarithm is AR(1) with this marginal `sd`."""
    scores = normal_scores(how.seed, _OF_F, how.replicates, years)
    return np.exp(AR1(how.advice_phi, sd).coloured(scores.T).T)


def ssb_error(how: Settings, years: int) -> Floats:
    """(run, year) independent factors, with median 1, on the SSB that a trigger reads."""
    return np.exp(how.ssb_cv * normal_scores(how.seed, _OF_SSB, how.replicates, years))
