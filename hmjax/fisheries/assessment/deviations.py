"""The penalty on each year's deviation in recruitment, made to stand in for an integral over it.

Recruits are their mean times exp(d − σ²/2), where d is normal with variance σ². The fit takes the
mode of d and not the integral over it. That is close to the integral if the penalty allows for the
variance v that the data leave in d:

- The data see the expected recruits, which are exp(v/2) times those at the mean of d. So only the
  share 1 − v/σ² of σ²/2 is taken off (Methot and Taylor 2011).
- Old year classes are seen only as a sum. Each adds the lognormal's variance exp(v) − 1 to it,
  where the Hessian counts v. So the penalty's variance is widened by the difference.

Both leave a year class that the data know well as it is in the model.
"""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.core.backend import blas

_MOST_WIDENING = 2.0
"""A σ of 1.12 reaches it. Beyond that a sum of year classes is far from normal."""


class Penalty(NamedTuple):
    """The normal distribution of log recruits less the log of their mean. Arrays are (year,)."""

    bias: Floats
    """The mean, as a share of −σ²/2."""
    widening: Floats
    """The variance, as a multiple of σ²."""


def information_on_recruits(
    hessian: Floats, deviations: Floats, penalty_variance: Floats
) -> Floats:
    """The data's (year, year) information on relative changes in recruits, with all else held.

    `hessian` is that of the penalised nll in the `deviations`, at their mode. The data are close to
    linear in the recruits and not in their logarithms. So the curvature on the natural scale is
    wanted: the data's own Hessian less their slope, which at the mode is minus the penalty's.
    """
    return hessian + np.diag((deviations - 1) / penalty_variance)


def penalty_for(information: Floats, sigma: float) -> Penalty:
    """The penalty that suits data with this `information_on_recruits`."""
    variance = np.full(len(information), sigma**2)
    left = _variance_left(information, variance)
    widened = np.minimum(variance + np.expm1(left) - left, _MOST_WIDENING * variance)
    removed = widened - _variance_left(information, widened)
    return Penalty(bias=removed / variance, widening=widened / variance)


def _variance_left(information: Floats, prior_variance: Floats) -> Floats:
    """The posterior variance by year. Information that noise made negative counts as 0."""
    sd = np.sqrt(prior_variance)
    with blas.one_thread():
        sizes, directions = np.linalg.eigh(sd[:, None] * information * sd)
    return prior_variance * (directions**2 @ (1 / (1 + np.maximum(sizes, 0))))
