"""The grid of models for the errors about a series' curve, each as two states.

Most are a passing AR(1) error plus slow drift, which is AR(1) at 0.9. Two are AR(2), for the
output of an assessment that smooths its recruits. All are scaled so that, with a long series, the
error of a forecast one year ahead has a variance of 1.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Floats

_PASSING_PHIS = (0.0, 0.3, 0.6)
_DRIFT_PHI = 0.9
_DRIFT_SDS = (0.0, 0.15, 0.3, 0.6, 1.2)
"""Of the drift's innovations, over those of the passing error."""
_SMOOTHING_ROOT = 0.5
_YEARS_TO_SETTLE = 80


class ErrorModels(NamedTuple):
    """Arrays with a row a model."""

    transition: Floats
    """(model, state, state)."""
    disturbance: Floats
    """(model, state, state): the covariance of the innovations."""
    loading: Floats
    """(model, state): the error, as a sum of the states."""
    drift: Floats
    """(model, state): the part of that which lasts."""
    passing: Floats
    """(model, state): what varies about the drift, from year to year."""

    @property
    def drifts(self) -> Bools:
        return self.drift.sum(1) > 0

    @property
    def stationary(self) -> Floats:
        """(model, state, state): the states' covariance."""
        both = np.einsum("kij,klm->kiljm", self.transition, self.transition).reshape(-1, 4, 4)
        solved = np.linalg.solve(np.eye(4) - both, self.disturbance.reshape(-1, 4, 1))
        return solved.reshape(-1, 2, 2)

    def passing_as_ar1(self) -> tuple[Floats, Floats]:
        """(model,): the standard deviation of the passing part, and its lag-1 autocorrelation."""
        variance, lagged = (
            np.einsum("ki,kij,kj->k", self.passing, covariance, self.passing)
            for covariance in (self.stationary, self.transition @ self.stationary)
        )
        return np.sqrt(variance), lagged / variance

    def ahead(self, weights: Floats, drift_only: bool = False) -> tuple[Floats, Floats]:
        """A sum of the coming years' errors, with these `weights`, from next year on.

        Gives its (model, state) loading on today's states, and the (model,) variance that later
        innovations add: to all of it, or with `drift_only` to the part that lasts.
        """
        loadings = np.stack([self.loading, self.drift if drift_only else self.loading])
        carried, variance = np.zeros(loadings.shape), np.zeros(len(self.loading))
        for weight in weights[::-1]:
            carried = carried + weight * loadings
            variance += np.einsum("ki,kij,kj->k", carried[1], self.disturbance, carried[1])
            carried = np.einsum("lki,kij->lkj", carried, self.transition)
        return carried[0], variance


@cache
def error_models() -> ErrorModels:
    """All 17, which are equally likely beforehand."""
    rows = [
        (np.diag([phi, _DRIFT_PHI]), np.diag([1, sd**2]), (1, 1), (0, sd > 0), (1, 0))
        for phi, sd in product(_PASSING_PHIS, _DRIFT_SDS)
    ]
    # The second state is AR(1) with the first as its innovation, and so is AR(2).
    for root, lasts in ((_SMOOTHING_ROOT, False), (_DRIFT_PHI, True)):
        transition = np.array([[_SMOOTHING_ROOT, 0], [_SMOOTHING_ROOT, root]])
        rows.append((transition, np.ones((2, 2)), (0, 1), (0, lasts), (lasts, not lasts)))
    models = ErrorModels._make(np.array(field, float) for field in zip(*rows, strict=True))

    covariance, transition = models.stationary, models.transition
    for _ in range(_YEARS_TO_SETTLE):
        with_error = covariance @ models.loading[..., None]
        variance = models.loading[:, None] @ with_error
        left = covariance - with_error @ with_error.mT / variance
        covariance = transition @ left @ transition.mT + models.disturbance
    return models._replace(disturbance=models.disturbance / variance)
