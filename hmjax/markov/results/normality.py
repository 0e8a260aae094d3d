"""The Shapiro-Wilk test, by the approximations of Royston (1992).

SciPy has it, but importing `scipy.stats` would take a sixth of a command's time.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr, ndtri

from hmjax.core.arrays import Floats

_OUTER_CORRECTIONS = np.array(
    [
        [0.0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633],
        [0.0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056],
    ]
)
"""To the last two weights, as polynomials in 1/√n."""
_FEWEST_FOR_LARGE = 12


def normality_p_value(values: Floats) -> float:
    """Of six or more values that are not all equal."""
    size, ordered = len(values), np.sort(values) - np.mean(values)
    log_gap = np.log(max(1 - (_weights(size) @ ordered) ** 2 / (ordered @ ordered), 1e-300))
    if size >= _FEWEST_FOR_LARGE:
        mean = polyval(np.log(size), [-1.5861, -0.31082, -0.083751, 0.0038915])
        log_sd = polyval(np.log(size), [-0.4803, -0.082676, 0.0030302])
        return float(ndtr((mean - log_gap) / np.exp(log_sd)))
    if (room := 0.459 * size - 2.273 - log_gap) <= 0:
        return 0.0
    mean = polyval(size, [0.5440, -0.39978, 0.025054, -0.0006714])
    log_sd = polyval(size, [1.3822, -0.77857, 0.062767, -0.0020322])
    return float(ndtr((mean + np.log(room)) / np.exp(log_sd)))


def _weights(size: int) -> Floats:
    """Normal scores, with the outer two on each side corrected, and squares that sum to 1."""
    scores = ndtri((np.arange(1, size + 1) - 0.375) / (size + 0.25))
    outer = scores[-2:] / np.linalg.norm(scores) + polyval(size**-0.5, _OUTER_CORRECTIONS.T)
    inner = scores[2:-2] * np.sqrt(1 - 2 * outer @ outer) / np.linalg.norm(scores[2:-2])
    return np.concatenate([-outer[::-1], inner, outer])
