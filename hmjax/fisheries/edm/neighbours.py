"""Forecasts from the nearest points of an embedding: the kernels of empirical dynamic modelling.

Points are (..., time, coordinate). One with a NaN neither forecasts nor is forecast.
"""

import numpy as np

from hmjax.core.arrays import Bools, Floats


def lagged(values: Floats, lag: int) -> Floats:
    """Along the last axis, each time gets the value from `lag` before it."""
    source = np.arange(values.shape[-1]) - lag
    known = (source >= 0) & (source < values.shape[-1])
    return np.where(known, values[..., np.where(known, source, 0)], np.nan)


def delays(values: Floats, size: int, step: int = 1) -> Floats:
    """(..., time, coordinate) points: each value, and the `size` − 1 before it, `step` apart."""
    return np.stack([lagged(values, k * step) for k in range(size)], -1)


def distances(points: Floats, library: Bools, exclusion: int = 0) -> Floats:
    """(..., time, neighbour). Infinite outside the library, and within `exclusion` steps."""
    squares = sum((own[..., None] - own[..., None, :]) ** 2 for own in np.moveaxis(points, -1, 0))
    time = np.arange(points.shape[-2])
    allowed = library[..., None, :] & (np.abs(time[:, None] - time) > exclusion)
    return np.where(allowed & ~np.isnan(squares), np.sqrt(squares), np.inf)


@np.errstate(invalid="ignore", divide="ignore")
def simplex_forecast(apart: Floats, target: Floats, count: int) -> Floats:
    """The mean of the `count` nearest targets, weighted by exp(−distance / the least distance)."""
    if count > apart.shape[-1]:
        return np.full(apart.shape[:-1], np.nan)
    nearest = np.argsort(apart, axis=-1, kind="stable")[..., :count]
    own = np.take_along_axis(apart, nearest, -1)
    weights = np.where(own == 0, 1.0, np.exp(-own / own[..., :1]))
    values = np.take_along_axis(np.broadcast_to(target[..., None, :], apart.shape), nearest, -1)
    return np.where(own[..., -1] < np.inf, (weights * values).sum(-1) / weights.sum(-1), np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def smap_forecast(points: Floats, apart: Floats, target: Floats, thetas: Floats) -> Floats:
    """(theta, time): regressions whose rows are multiplied by exp(−θ distance / mean distance)."""
    usable = apart < np.inf
    relative = np.where(usable, apart, 0) / np.where(usable, apart, 0).sum(1, keepdims=True)
    relative = np.nan_to_num(relative * usable.sum(1, keepdims=True))
    design = np.nan_to_num(np.column_stack([np.ones(len(points)), points]))
    every = np.column_stack([design, np.nan_to_num(target)])
    products = (design[:, :, None] * every[:, None]).reshape(len(points), -1)
    nearest = np.where(usable, relative, np.inf).min(1, keepdims=True, initial=1e300)
    weights = usable * np.exp(-2 * thetas[:, None, None] * np.maximum(relative - nearest, 0))
    sums = (weights @ products).reshape(len(thetas), len(points), design.shape[1], -1)
    ridge = (1e-14 * sums[..., :1, :1] + 1e-300) * np.eye(design.shape[1])
    slopes = np.linalg.solve(sums[..., :-1] + ridge, sums[..., -1:])[..., 0]
    return np.where(usable.sum(1) > design.shape[1], (slopes * design).sum(2), np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def correlation(a: Floats, b: Floats) -> Floats:
    """Pearson's, along the last axis, where both are known. NaN if either is constant."""
    known = ~np.isnan(a + b)
    pair = np.where(known, np.broadcast_arrays(a, b), 0.0)
    centred = (pair - pair.sum(-1, keepdims=True) / known.sum(-1, keepdims=True)) * known
    squares = (centred**2).sum(-1)
    varies = (squares > 1e-24 * (pair**2).sum(-1)).all(0) & (known.sum(-1) > 2)
    return np.where(varies, centred.prod(0).sum(-1) / np.sqrt(squares.prod(0)), np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def scores(values: Floats, among: Bools) -> Floats:
    """Less the mean and over the sd of those `among`, along the last axis."""
    used = among & ~np.isnan(values)
    count = used.sum(-1, keepdims=True)
    centred = values - np.where(used, values, 0).sum(-1, keepdims=True) / count
    spread = np.sqrt((np.where(used, centred, 0) ** 2).sum(-1, keepdims=True) / count)
    return centred / np.where(
        spread > 1e-12 * np.abs(np.nan_to_num(values) * used).max(-1, keepdims=True), spread, np.inf
    )
