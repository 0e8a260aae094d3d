"""Making the regimes' labels mean the same in every draw of a posterior."""

from itertools import permutations

import numpy as np

from hmjax.core.arrays import Floats, Ints

_MOST_ROUNDS = 50
_LEAST_PROBABILITY = 1e-12
"""Keeps the logarithm of a mean probability finite."""


def consistent_order(probabilities: Floats, level: Floats) -> Ints:
    """(draw, label): which of a draw's regimes gets each label.

    Sorting each draw by its `level` alone would mix regimes whose curves cross, so that is only the
    start. Each draw then takes the labels that bring its `probabilities` closest to the mean over
    draws, in Kullback-Leibler divergence, until none changes. Labels then go up with mean level.

    Args:
        probabilities: (draw, step, regime) smoothed probabilities.
        level: (draw, regime) values by which regimes are ordered.
    """
    labels = np.arange(level.shape[1])
    candidates = np.array([*permutations(range(len(labels)))])
    order = level.argsort(1)
    for _ in range(_MOST_ROUNDS):
        mean_probabilities = np.take_along_axis(probabilities, order[:, None], 2).mean(0)
        log_mean = np.log(np.maximum(mean_probabilities, _LEAST_PROBABILITY))
        agreement = probabilities.mT @ log_mean  # (draw, regime, label)
        scores = agreement[:, candidates, labels].sum(2)  # (draw, candidate)
        previous, order = order, candidates[scores.argmax(1)]
        if (order == previous).all():
            break
    mean_level = np.take_along_axis(level, order, 1).mean(0)
    return order[:, mean_level.argsort()]
