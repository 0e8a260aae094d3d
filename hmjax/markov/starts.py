"""Starts for a regime model: split the years among the regimes, in many ways.

Each regime after the first claims the years that lie nearest a random year in some feature: time,
a signal, or its running mean. Large claims find shifts in level, and small ones the tight regimes
that give many real series their highest likelihood. All series use the same random numbers, so a
series' starts do not depend on its batch, and more starts only add to fewer.
"""

import numpy as np
from scipy.ndimage import convolve1d

from hmjax.core.arrays import Bools, Floats, Ints

_TIME, _TREND, _FIRST_SIGNAL, _ANY_SIGNAL = range(4)
"""The choices of a feature. The first three are also places among the features."""
_FEATURE_CHANCES = np.cumsum([0.4, 0.15, 0.15])
"""Of the first three choices, cumulatively. `_ANY_SIGNAL` has the rest."""
_END_CHANCE = 0.4
"""That a claim is centred on the feature's lowest or highest value."""
_SMALL_CHANCE = 0.4
"""That a claim is held to `_SMALL_CLAIM` years."""
_FEWEST_YEARS = 5
"""In a claim, where the series is long enough."""
_SMALL_CLAIM = 2 * _FEWEST_YEARS
_UNIFORMS_A_CLAIM = 6

_TREND_WINDOW = np.array([1.0, 2, 3, 4, 3, 2, 1])
"""The weights of the running mean."""
_EARLIEST_CUT, _CUT_RANGE = 0.05, 0.9
"""Where one spell may give way to the next, as shares of the observed years."""
_PSEUDOCOUNT = 0.3
"""Added to the count of each kind of step."""


def partitions(signals: Floats, observed: Floats, regimes: int, count: int, seed: int) -> Ints:
    """A regime for each (series, start, year). The first start cuts the trend into equal parts.

    Args:
        signals: (series, signal, year) values in which the years of one regime lie close together.
            The trend is the running mean of the first.
        observed: (series, year), 1 for a year with data and 0 for a gap or padding.
        regimes: The number of regimes.
        count: The number of starts.
        seed: The seed of the random claims.
    """
    n_series, n_signals, length = signals.shape
    seen = observed > 0
    trend = _running_mean(signals[:, 0], seen)
    equal_parts = _equal_parts(trend, seen, regimes)
    if count == 1:
        return equal_parts[:, None]

    time = np.broadcast_to(np.arange(length, dtype=float), seen.shape)
    features = np.concatenate([time[:, None], trend[:, None], signals], axis=1)
    features = np.where(seen[:, None], np.nan_to_num(features), np.inf)  # gaps sort last
    sorted_features = np.sort(features, axis=2)

    labels = np.zeros((n_series, count, length), np.int8)
    generator = np.random.default_rng([seed, regimes])
    uniforms = generator.random((count, regimes - 1, _UNIFORMS_A_CLAIM)).transpose(1, 2, 0)
    for regime in range(1, regimes):
        for_feature, for_signal, for_end, for_centre, for_small, for_size = uniforms[regime - 1]
        feature = _choose_features(for_feature, for_signal, n_signals)
        quantile = np.where(for_end < _END_CHANCE, np.round(for_centre), for_centre)
        centre = _centres(sorted_features, seen, feature, quantile)
        distance = np.abs(features[:, feature] - centre[..., None])
        distance[labels > 0] = np.inf  # leave earlier claims alone

        unclaimed = (seen[:, None] & (labels == 0)).sum(2)
        sizes = _claim_sizes(unclaimed, regimes - regime, for_small < _SMALL_CHANCE, for_size)
        labels[_nearest(distance, sizes)] = regime

    labels[:, 0] = equal_parts
    return labels.astype(np.int64)


def spells(observed: Floats, regimes: int, count: int, seed: int) -> Ints:
    """As `partitions`, for regimes that follow one another. The first start has equal spells."""
    cuts = np.random.default_rng([seed, regimes]).random((count, regimes - 1))
    cuts[0] = np.arange(1, regimes) / regimes
    cuts = _EARLIEST_CUT + _CUT_RANGE * cuts
    elapsed = np.cumsum(observed, 1) / np.maximum(observed.sum(1, keepdims=True), 1)
    is_past_cut = elapsed[:, None, :, None] > cuts[:, None]  # (series, start, year, cut)
    return is_past_cut.sum(3)


def weights_of(labels: Ints, observed: Floats, regimes: int) -> Floats:
    """From (series, start, year) labels to (series, start, regime, year): 1 in a regime's years."""
    return _in_regime(labels, regimes) * observed[:, None, None]


def transitions_of(weights: Floats) -> Floats:
    """(series, start, from, to): the share of each step between regimes, with none ruled out."""
    counts = weights[..., :-1] @ weights[..., 1:].mT + _PSEUDOCOUNT
    return counts / counts.sum(-1, keepdims=True)


def by_first_year(labels: Ints, regimes: int) -> Ints:
    """Rename the regimes of (series, start, year) labels, for a chain in which names matter.

    Even starts name them in order of appearance. Odd starts rotate those names, each by one more
    than the last.
    """
    _, count, length = labels.shape
    in_regime = _in_regime(labels, regimes)
    first_year = np.where(in_regime.any(3), in_regime.argmax(3), length)
    order_of_appearance = first_year.argsort(2).argsort(2)
    start = np.arange(count)[:, None]
    rotation = start // 2 * (start % 2)
    return np.take_along_axis((order_of_appearance + rotation) % regimes, labels, 2)


def _in_regime(labels: Ints, regimes: int) -> Bools:
    """(series, start, regime, year)."""
    return labels[:, :, None] == np.arange(regimes)[:, None]


def _running_mean(signal: Floats, seen: Bools) -> Floats:
    """(series, year), over the years that were seen."""
    weight = convolve1d(seen * 1.0, _TREND_WINDOW, mode="constant")
    return convolve1d(signal * seen, _TREND_WINDOW, mode="constant") / np.maximum(weight, 1)


def _equal_parts(trend: Floats, seen: Bools, regimes: int) -> Ints:
    """(series, year) labels that rise with the trend, with as many years in each regime."""
    years = seen.sum(1)[:, None]
    gaps_last = np.where(seen, np.nan_to_num(trend), np.inf)
    rank = gaps_last.argsort(1, kind="stable").argsort(1)
    return np.minimum(rank * regimes // np.maximum(years, 1), regimes - 1)


def _choose_features(for_feature: Floats, for_signal: Floats, n_signals: int) -> Ints:
    """Each start's feature, from two uniform numbers."""
    choice = np.searchsorted(_FEATURE_CHANCES, for_feature)
    random_signal = _FIRST_SIGNAL + (for_signal * n_signals).astype(int)
    return np.where(choice == _ANY_SIGNAL, random_signal, choice)


def _centres(sorted_features: Floats, seen: Bools, feature: Ints, quantile: Floats) -> Floats:
    """(series, start): each start's `quantile` of its `feature`, among the years that were seen."""
    last_rank = np.maximum(seen.sum(1)[:, None] - 1, 0)
    rank = np.round(quantile * last_rank).astype(int)
    series = np.arange(len(seen))[:, None]
    return np.nan_to_num(sorted_features[series, feature, rank], posinf=0.0)


def _claim_sizes(unclaimed: Ints, other_regimes: int, is_small: Bools, for_size: Floats) -> Ints:
    """(series, start): how many years to claim. Some are always left for the `other_regimes`."""
    most = np.maximum(unclaimed - _FEWEST_YEARS * other_regimes, unclaimed // 2)
    least = np.minimum(_FEWEST_YEARS, most)
    most = np.where(is_small, np.minimum(most, _SMALL_CLAIM), most)
    return least + (for_size * (most - least + 1)).astype(int)


def _nearest(distance: Floats, sizes: Ints) -> Bools:
    """(series, start, year): the `sizes` years at the least finite distance, and any ties."""
    farthest_rank = np.maximum(sizes - 1, 0)[..., None]
    limit = np.take_along_axis(np.sort(distance, 2), farthest_rank, 2)
    return (distance <= limit) & np.isfinite(distance)
