"""Information criteria, for any model that counts its observations."""

import numpy as np

from hmjax.core.arrays import Numbers


def aicc(nll: Numbers, parameters: Numbers, observations: Numbers) -> Numbers:
    """Akaike's, corrected for small samples. NaN with under two observations to spare."""
    spare = np.where(observations >= parameters + 2, observations - parameters - 1, np.nan)
    return (2 * nll + 2 * parameters + 2 * parameters * (parameters + 1) / spare)[()]


def bic(nll: Numbers, parameters: Numbers, observations: Numbers) -> Numbers:
    """Schwarz's Bayesian criterion."""
    return 2 * nll + parameters * np.log(np.maximum(observations, 1))
