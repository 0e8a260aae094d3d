"""The Shapiro-Wilk test, by Royston's (1992) approximations.

It equals `scipy.stats.shapiro`, whose package takes most of a second to import.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr, ndtri

from hmjax.core.arrays import Floats

_END_CORRECTIONS = np.array(
    [
        [0, 0.221157, -0.147981, -2.07119, 4.434685, -2.706056],
        [0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633],
    ]
)
"""To the weights of the two largest values, as polynomials in 1/√n."""


def shapiro_wilk(sample: Floats) -> float:
    """The p-value of the test that 6 to 5,000 values are normal."""
    n = len(sample)
    scores = ndtri((np.arange(1, n + 1) - 3 / 8) / (n + 1 / 4))
    ends = scores[:-3:-1] / np.linalg.norm(scores) + polyval(n**-0.5, _END_CORRECTIONS.T)
    middle = scores[2:-2] / np.linalg.norm(scores[2:-2]) * np.sqrt(1 - 2 * ends @ ends)
    weights = np.concatenate([-ends, middle, ends[::-1]])
    w = (weights @ np.sort(sample - sample.mean())) ** 2 / (n * sample.var())

    # Under normality this transform of W is itself about normal.
    statistic = np.log(max(1 - w, 1e-300))
    if n < 12:
        statistic = -np.log(0.459 * n - 2.273 - statistic)
        mean = polyval(n, [0.544, -0.39978, 0.025054, -0.0006714])
        log_sd = polyval(n, [1.3822, -0.77857, 0.062767, -0.0020322])
    else:
        mean = polyval(np.log(n), [-1.5861, -0.31082, -0.083751, 0.0038915])
        log_sd = polyval(np.log(n), [-0.4803, -0.082676, 0.0030302])
    return float(ndtr((mean - statistic) / np.exp(log_sd)))
