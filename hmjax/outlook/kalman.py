"""The Kalman filter and smoother, for many linear models and many series at once.

Models lie along the leading axes. Series that share a model's covariances lie along the last.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Floats


class StateSpace(NamedTuple):
    """(..., state, state) arrays. The states begin with a mean of 0."""

    transition: Floats
    disturbance: Floats
    first_covariance: Floats


class Filtered(NamedTuple):
    """One time step, given the data up to it."""

    mean: Floats
    """(..., state, series)."""
    covariance: Floats
    """(..., state, state)."""
    loading: Floats
    """(..., 1, state): the observation, as a sum of the states."""
    gain: Floats
    """(..., state, 1)."""
    innovation: Floats | None
    """(..., 1, series): the observation less its forecast. None in a gap."""
    variance: Floats
    """(..., 1, 1): of the innovation."""


def filtered(model: StateSpace, data: Iterable[tuple[Floats, Floats | None]]) -> Iterator[Filtered]:
    """Each step in turn, from its (..., state) loading and its (..., series) values, or None."""
    mean, covariance = np.zeros((model.transition.shape[-1], 1)), model.first_covariance
    for row, values in data:
        loading = row[..., None, :]
        with_observation = covariance @ loading.mT
        variance = loading @ with_observation
        gain, innovation = with_observation / variance, None
        if values is not None:
            innovation = values[..., None, :] - loading @ mean
            mean = mean + gain * innovation
            covariance = covariance - gain * with_observation.mT
        yield Filtered(mean, covariance, loading, gain, innovation, variance)
        mean = model.transition @ mean
        covariance = model.transition @ covariance @ model.transition.mT + model.disturbance


def smoothed(
    model: StateSpace, data: Iterable[tuple[Floats, Floats | None]]
) -> Iterator[tuple[Floats, Floats]]:
    """The states' means and covariances given all the data, from the last step to the first.

    This is the modified Bryson-Frazier smoother, which inverts no matrix.
    """
    steps, transition = list(filtered(model, data)), model.transition
    score, information = np.zeros_like(steps[-1].mean), np.zeros_like(steps[-1].covariance)
    for step in reversed(steps):
        own = step.covariance
        yield step.mean + own @ score, own - own @ information @ own
        if step.innovation is not None:
            kept = np.eye(transition.shape[-1]) - step.gain * step.loading
            score = step.loading.mT * step.innovation / step.variance + kept.mT @ score
            information = step.loading.mT * step.loading / step.variance + (
                kept.mT @ information @ kept
            )
        score, information = transition.mT @ score, transition.mT @ information @ transition
