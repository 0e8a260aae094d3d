"""Starts for a regime model: split the steps among the regimes, in many ways.

Each regime after the first claims the steps that lie nearest a random step in some feature: time, a
signal, or its running mean. Large claims find shifts in level, and small ones the tight regimes
that give many real series their highest likelihood. All series use the same random numbers, so a
series' starts do not depend on its batch, and more starts only add to fewer.

Arrays may be NumPy's or JAX's.
"""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Bools, Floats, Ints, Numbers, module_of

_TIME, _TREND, _FIRST_SIGNAL, _ANY_SIGNAL = range(4)
"""The choices of a feature. The first three are also places among the features."""
_FEATURE_PROBABILITIES = np.cumsum([0.4, 0.15, 0.15])
"""Of the first three choices, cumulatively. `_ANY_SIGNAL` has the rest."""
_END_PROBABILITY = 0.4
"""That a claim is centred on the feature's lowest or highest value."""
_SMALL_PROBABILITY = 0.4
"""That a claim is held to `_SMALL_CLAIM` steps."""
_FEWEST_STEPS = 5
"""In a claim, where the series is long enough."""
_SMALL_CLAIM = 2 * _FEWEST_STEPS
_UNIFORMS_A_CLAIM = 6

_TREND_WINDOW = np.array([1.0, 2, 3, 4, 3, 2, 1])
"""The weights of the running mean."""
_EARLIEST_CUT, _CUT_RANGE = 0.05, 0.9
"""Where one spell may give way to the next, as shares of the observed steps."""
_PSEUDOCOUNT = 0.3
"""Added to the count of each kind of step."""
_MOST_COMPARED = 160
"""XLA sorts slowly. Up to this length, it is quicker to compare every pair."""


def uniforms_for(regimes: int, count: int, seed: int, *, in_spells: bool) -> Floats:
    """The random numbers of `spells` or of `partitions`, as (start, later regime, ...)."""
    generator = np.random.default_rng([seed, regimes])
    if not in_spells and regimes > 1:
        return generator.random((count, regimes - 1, _UNIFORMS_A_CLAIM))
    cuts = generator.random((count, regimes - 1))
    cuts[0] = np.arange(1, regimes) / regimes
    return cuts


def partitions(signals: Floats, observed: Floats, uniforms: Floats) -> Ints:
    """A regime for each (series, start, step). The first start cuts the trend into equal parts.

    Args:
        signals: (series, signal, step) values in which the steps of one regime lie close together.
            The trend is the running mean of the first.
        observed: (series, step), 1 for a step with data and 0 for a gap or padding.
        uniforms: From `uniforms_for`.
    """
    xp, (n_series, n_signals, length) = module_of(signals), signals.shape
    others, regimes = len(uniforms) - 1, uniforms.shape[1] + 1
    seen = observed > 0
    trend = _running_mean(signals[:, 0], seen)
    equal_parts = _equal_parts(trend, seen, regimes)[:, None]
    if not others:
        return equal_parts

    time = xp.broadcast_to(xp.arange(length, dtype=float), seen.shape)
    features = xp.concatenate([time[:, None], trend[:, None], signals], axis=1)
    features = xp.where(seen[:, None], xp.nan_to_num(features), np.inf)  # gaps sort last
    ranks = _ranks(features)

    labels = xp.zeros((n_series, others, length), np.int8)
    for regime in range(1, regimes):
        of_claim = uniforms[1:, regime - 1].T
        for_feature, for_signal, for_end, for_centre, for_small, for_size = of_claim
        feature = _choose_features(for_feature, for_signal, n_signals)
        quantile = xp.where(for_end < _END_PROBABILITY, xp.round(for_centre), for_centre)
        centre = _centres(features[:, feature], ranks[:, feature], seen, quantile)
        distance = xp.abs(features[:, feature] - centre[..., None])
        distance = xp.where(labels > 0, np.inf, distance)  # leave earlier claims alone

        unclaimed = (seen[:, None] & (labels == 0)).sum(2)
        sizes = _claim_sizes(unclaimed, regimes - regime, for_small < _SMALL_PROBABILITY, for_size)
        labels = xp.where(_nearest(distance, sizes), np.int8(regime), labels)
    return xp.concatenate([equal_parts, labels.astype(np.int64)], axis=1)


def spells(observed: Floats, uniforms: Floats) -> Ints:
    """As `partitions`, for regimes that follow one another. The first start has equal spells."""
    xp, cuts = module_of(observed), _EARLIEST_CUT + _CUT_RANGE * uniforms
    elapsed = xp.cumsum(observed, 1) / xp.maximum(observed.sum(1, keepdims=True), 1)
    is_past_cut = elapsed[:, None, :, None] > cuts[:, None]  # (series, start, year, cut)
    return is_past_cut.sum(3)


def weights_of(labels: Ints, observed: Floats, regimes: int) -> Floats:
    """From (series, start, step) labels to (series, start, regime, step) indicators."""
    return _in_regime(labels, regimes) * observed[:, None, None]


def transitions_of(weights: Floats) -> Floats:
    """(series, start, from, to): the share of each step between regimes, with none ruled out."""
    counts = weights[..., :-1] @ weights[..., 1:].mT + _PSEUDOCOUNT
    return counts / counts.sum(-1, keepdims=True)


def by_first_step(labels: Ints, regimes: int) -> Ints:
    """Rename the regimes of (series, start, step) labels, for a chain in which names matter.

    Even starts name them in order of appearance. Odd starts rotate those names, each by one more
    than the last.
    """
    xp, (_, count, length) = module_of(labels), labels.shape
    in_regime = _in_regime(labels, regimes)
    order_of_appearance = _ranks(xp.where(in_regime.any(3), in_regime.argmax(3), length))
    start = np.arange(count)[:, None]
    rotation = start // 2 * (start % 2)
    return xp.take_along_axis((order_of_appearance + rotation) % regimes, labels, 2)


def agreeing_with(known: Floats, labels: Ints, regimes: int) -> Ints:
    """Labels renamed to agree best with the (series, step) regimes that are `known`, from 1."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    renamed = np.empty_like(labels)
    agreement = _in_regime(labels, regimes) @ (
        known[:, None, :, None] == 1.0 + np.arange(regimes)
    ).astype(float)
    for place in np.ndindex(labels.shape[:2]):
        renamed[place] = linear_sum_assignment(agreement[place], maximize=True)[1][labels[place]]
    return np.where(known[:, None] > 0, known[:, None].astype(int) - 1, renamed)


def _in_regime(labels: Ints, regimes: int) -> Bools:
    """(series, start, regime, step)."""
    return labels[:, :, None] == np.arange(regimes)[:, None]


def _running_mean(signal: Floats, seen: Bools) -> Floats:
    """(series, step), over the steps that were seen."""
    xp, length, reach = module_of(signal), signal.shape[1], len(_TREND_WINDOW) // 2
    both = xp.pad(xp.stack([signal * seen, seen * 1.0]), ((0, 0), (0, 0), (reach, reach)))
    shifted = (share * both[..., k : k + length] for k, share in enumerate(_TREND_WINDOW))
    total, weight = reduce(xp.add, shifted)
    return total / xp.maximum(weight, 1)


def _ranks(values: Floats) -> Ints:
    """Along the last axis, from 0. Of equal values, the earlier ranks first."""
    xp, place = module_of(values), np.arange(values.shape[-1])
    if xp is np:
        ranks = np.empty(values.shape, int)
        np.put_along_axis(ranks, values.argsort(stable=True), place, -1)
        return ranks
    if len(place) > _MOST_COMPARED:
        return xp.argsort(xp.argsort(values, stable=True))
    return _count(values, lambda k, other: xp.where(k < place, other <= values, other < values))


def _count(values: Numbers, holds: Callable[[Array, Array], Array]) -> Numbers:
    """For each value, of how many along the last axis it `holds(their place, their value)`."""

    def add_one(k: Array, count: Array) -> Array:
        return count + holds(k, lax.dynamic_index_in_dim(values, k, values.ndim - 1))

    return lax.fori_loop(0, values.shape[-1], add_one, jnp.zeros(values.shape, int), unroll=4)


def _equal_parts(trend: Floats, seen: Bools, regimes: int) -> Ints:
    """(series, step) labels that rise with the trend, with as many steps in each regime."""
    xp, n_seen = module_of(trend), seen.sum(1)[:, None]
    rank = _ranks(xp.where(seen, xp.nan_to_num(trend), np.inf))
    return xp.minimum(rank * regimes // xp.maximum(n_seen, 1), regimes - 1)


def _choose_features(for_feature: Floats, for_signal: Floats, n_signals: int) -> Ints:
    """Each start's feature, from two uniform numbers."""
    choice = (for_feature[:, None] > _FEATURE_PROBABILITIES).sum(1)
    random_signal = _FIRST_SIGNAL + (for_signal * n_signals).astype(int)
    return module_of(choice).where(choice == _ANY_SIGNAL, random_signal, choice)


def _centres(features: Floats, ranks: Ints, seen: Bools, quantile: Floats) -> Floats:
    """(series, start): each start's `quantile` of its feature, among the steps that were seen."""
    xp = module_of(features)
    last_rank = xp.maximum(seen.sum(1)[:, None] - 1, 0)
    is_centre = ranks == xp.round(quantile * last_rank)[..., None]
    return xp.nan_to_num(xp.where(is_centre, features, 0.0).sum(2), posinf=0.0)


def _claim_sizes(unclaimed: Ints, other_regimes: int, is_small: Bools, for_size: Floats) -> Ints:
    """(series, start): how many steps to claim. Some are always left for the `other_regimes`."""
    xp = module_of(unclaimed)
    most = xp.maximum(unclaimed - _FEWEST_STEPS * other_regimes, unclaimed // 2)
    least = xp.minimum(_FEWEST_STEPS, most)
    most = xp.where(is_small, xp.minimum(most, _SMALL_CLAIM), most)
    return least + (for_size * (most - least + 1)).astype(int)


def _nearest(distance: Floats, sizes: Ints) -> Bools:
    """(series, start, step): the `sizes` steps at the least finite distance, and any ties."""
    xp = module_of(distance)
    farthest_rank = xp.maximum(sizes - 1, 0)[..., None]
    if xp is np or distance.shape[2] > _MOST_COMPARED:
        is_near = distance <= xp.take_along_axis(xp.sort(distance, 2), farthest_rank, 2)
    else:
        is_near = _count(distance, lambda _, other: other < distance) <= farthest_rank
    return is_near & xp.isfinite(distance)
