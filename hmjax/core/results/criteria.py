"""Information criteria, for any model that counts its observations."""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Numbers


class Criteria(NamedTuple):
    """A fit's information criteria, from `Fit.criteria`. Lower is better.

    Attributes:
        aic: Akaike's, 2 nll + 2k for k parameters.
        aicc: That, plus 2k(k + 1)/(n − k − 1) for n observations. NaN unless n is over k + 1.
        bic: Schwarz's, 2 nll + k log n.
    """

    aic: Numbers
    aicc: Numbers
    bic: Numbers


def aicc(nll: Numbers, parameters: Numbers, observations: Numbers) -> Numbers:
    """Akaike's, corrected for small samples. NaN with under two observations to spare."""
    spare = np.where(observations >= parameters + 2, observations - parameters - 1, np.nan)
    return (2 * nll + 2 * parameters + 2 * parameters * (parameters + 1) / spare)[()]


def bic(nll: Numbers, parameters: Numbers, observations: Numbers) -> Numbers:
    """Schwarz's Bayesian criterion."""
    return 2 * nll + parameters * np.log(np.maximum(observations, 1))
