"""Starts for a regime model: split the years among the regimes, in many ways.

Each regime after the first claims the years that lie nearest a random year in some feature: time,
a signal, or its running mean. Large claims find shifts in level, and small ones the tight regimes
that give many real series their highest likelihood. All series use the same random numbers, so a
series' starts do not depend on its batch, and more starts only add to fewer.
"""

import numpy as np
from scipy.ndimage import convolve1d

from hmjax.core.arrays import Floats, Ints

_TIME, _TREND, _LEVEL, _OTHER = range(4)
_FEATURE_CHANCES = np.cumsum([0.4, 0.15, 0.15])
_AT_AN_END = 0.4
_SMALL = 0.4
_FEWEST_YEARS = 5


def partitions(signals: Floats, observed: Floats, regimes: int, count: int, seed: int) -> Ints:
    """A regime for each (series, start, year). The first start cuts the trend into equal parts."""
    size, others, length = signals.shape
    seen = observed > 0
    years = seen.sum(1)[:, None]
    time = np.broadcast_to(np.arange(length, dtype=float), seen.shape)
    window = np.array([1.0, 2, 3, 4, 3, 2, 1])
    weight = convolve1d(seen * 1.0, window, mode="constant")
    trend = convolve1d(signals[:, 0] * seen, window, mode="constant") / np.maximum(weight, 1)
    rank = np.where(seen, np.nan_to_num(trend), np.inf).argsort(1, kind="stable").argsort(1)
    equal_parts = np.minimum(rank * regimes // np.maximum(years, 1), regimes - 1)
    if count == 1:
        return equal_parts[:, None]

    features = np.concatenate([time[:, None], trend[:, None], signals], axis=1)
    features = np.where(seen[:, None], np.nan_to_num(features), np.inf)
    ordered = np.sort(features, axis=2)
    series = np.arange(size)[:, None]

    labels = np.zeros((size, count, length), np.int8)
    draws = np.random.default_rng([seed, regimes]).random((count, regimes - 1, 6))
    for regime in range(1, regimes):
        kind, which, at_end, place, small, share = draws[:, regime - 1].T
        feature = np.searchsorted(_FEATURE_CHANCES, kind)
        feature = np.where(feature == _OTHER, _LEVEL + (which * others).astype(int), feature)
        place = np.where(at_end < _AT_AN_END, np.round(place), place)
        centre = ordered[series, feature, np.round(place * np.maximum(years - 1, 0)).astype(int)]
        distance = np.abs(features[:, feature] - np.nan_to_num(centre, posinf=0.0)[..., None])

        # Leave earlier claims alone, and always leave some years for the rest.
        distance[labels > 0] = np.inf
        unclaimed = (seen[:, None] & (labels == 0)).sum(2)
        most = np.maximum(unclaimed - _FEWEST_YEARS * (regimes - regime), unclaimed // 2)
        least = np.minimum(_FEWEST_YEARS, most)
        most = np.where(small < _SMALL, np.minimum(most, 2 * _FEWEST_YEARS), most)
        claim = least + (share * (most - least + 1)).astype(int)
        limit = np.take_along_axis(np.sort(distance, 2), np.maximum(claim - 1, 0)[..., None], 2)
        labels[(distance <= limit) & np.isfinite(distance)] = regime

    labels[:, 0] = equal_parts
    return labels.astype(np.int64)


def spells(observed: Floats, regimes: int, count: int, seed: int) -> Ints:
    """As `partitions`, for regimes that follow one another. The first start has equal spells."""
    cuts = np.random.default_rng([seed, regimes]).random((count, regimes - 1))
    cuts[0] = np.arange(1, regimes) / regimes
    elapsed = np.cumsum(observed, 1) / np.maximum(observed.sum(1, keepdims=True), 1)
    return (elapsed[:, None, :, None] > 0.05 + 0.9 * cuts[:, None]).sum(3)


def weights_of(labels: Ints, observed: Floats, regimes: int) -> Floats:
    """(series, start, regime, year): 1 for a regime's own years."""
    return (labels[:, :, None] == np.arange(regimes)[:, None]) * observed[:, None, None]


def transitions_of(weights: Floats) -> Floats:
    """The share of each step from one regime to another, with none ruled out."""
    steps = weights[..., :-1] @ weights[..., 1:].mT + 0.3
    return steps / steps.sum(-1, keepdims=True)


def by_first_year(labels: Ints, regimes: int) -> Ints:
    """Rename regimes in order of appearance, then rotate the names from one start to the next."""
    own = labels[:, :, None] == np.arange(regimes)[:, None]
    names = np.where(own.any(3), own.argmax(3), labels.shape[2]).argsort(2).argsort(2)
    turn = np.arange(labels.shape[1])[:, None]
    return np.take_along_axis((names + turn // 2 * (turn % 2)) % regimes, labels, 2)
