"""Profile-likelihood limits for the fits of a study that need them."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from hmjax.core.arrays import Bools, Floats
from hmjax.core.backend.parallel import select_rows
from hmjax.core.optimise.status import Status
from hmjax.core.results.fit import BatchFit


def with_hidden_bounds(batch: BatchFit) -> BatchFit:
    """Count as on a bound whatever has an error of 0 only because a parameter is on one.

    The square of a standard deviation of 0 is such a quantity, since its derivative is 0 too.
    """
    seems_exact = (batch.status == Status.BOUNDARY)[:, None] & (batch._errors == 0)
    if batch.origin is None or not seems_exact.any():
        return batch
    is_estimated = _depends_on(batch, batch.origin.problem.layout.moves)
    return replace(batch, at_bound=batch.at_bound | (seems_exact & is_estimated))


def limits_where(batch: BatchFit, wanted: Bools) -> Floats:
    """The (side, fit, element) 95% profile limits at the (fit, element) places that are `wanted`.

    The others are NaN, as are those of a quantity that has no profile.
    """
    limits = np.full((2, *wanted.shape), np.nan)
    if batch.origin is None or not wanted.any():
        return limits
    is_integrated = _depends_on(batch, batch.origin.problem.layout.effect >= 0)
    wanted = wanted & ~is_integrated & ~(batch.scatter > 0).any(0)
    patterns, pattern_of = np.unique(wanted, axis=1, return_inverse=True)
    for k in np.flatnonzero(patterns.any(0)):
        elements = np.flatnonzero(pattern_of.ravel() == k)
        # A fit that is no maximum is not profiled, and so costs nothing.
        status = batch.status.copy()
        status[~patterns[:, k]] = Status.FAILED
        labels = [batch.elements.labels[element] for element in elements]
        found = replace(batch, status=status).profile_intervals(labels).value
        limits[:, :, elements] = np.moveaxis(found, -1, 0)
    return np.where(wanted, limits, np.nan)


def _depends_on(batch: BatchFit, marked: Bools) -> Bools:
    """(element,): which of the batch's quantities are functions of the `marked` parameters.

    A derivative may vanish on a bound, but a NaN still spreads.
    """
    origin, layout = batch._origin, batch._origin.problem.layout
    if not marked.any():
        return np.zeros(batch.values.shape[1], bool)
    p = layout.elements.split(jnp.where(marked, np.nan, layout.start))
    return np.isnan(batch.elements.join(origin.derivation(p, select_rows(origin.data, 0))))
