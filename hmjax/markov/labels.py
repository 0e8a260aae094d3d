"""Making the regimes' labels mean the same in every draw of a posterior."""

from itertools import permutations

import numpy as np

from hmjax.core.arrays import Floats, Ints

_MOST_ROUNDS = 50


def consistent_order(chances: Floats, level: Floats) -> Ints:
    """(draw, regime): which of a draw's regimes gets each label.

    `chances` is (draw, year, regime). Each draw takes the labels that bring
    it closest to the mean. Sorting each by a `level` alone would mix regimes whose curves cross.
    Labels then go up with the mean level.
    """
    orders, order = np.array([*permutations(range(level.shape[1]))]), level.argsort(1)
    for _ in range(_MOST_ROUNDS):
        mean = np.take_along_axis(chances, order[:, None], 2).mean(0)
        agreement = chances.mT @ np.log(np.maximum(mean, 1e-12))
        scores = agreement[:, orders, np.arange(orders.shape[1])].sum(2)
        order, before = orders[scores.argmax(1)], order
        if (order == before).all():
            break
    return order[:, np.take_along_axis(level, order, 1).mean(0).argsort()]
