"""Logarithms of factorials, in a few operations that XLA vectorises.

Its own `gammaln` takes a sine and two logarithms for each element, and a difference of two such
values loses its digits as they grow.
"""

from math import prod

import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Numbers

_SHIFT = 8
_STIRLING = 1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12
"""Stirling's series in 1 / z², the highest power first. From `_SHIFT` up it is good to 1e-15."""


def log_rising(a: Numbers, steps: Numbers) -> Array:
    """log Γ(a + steps) − log Γ(a) − steps log a, which stays accurate as it tends to 0 with 1/a.

    It is NaN unless `a` is above 0. Negative `steps` count as none.
    """
    a, steps = jnp.where(a > 0, a, jnp.nan), jnp.where(steps < 0, 0.0, steps)
    large = a + _SHIFT
    by_stirling = (large + steps - 0.5) * jnp.log1p(steps / large) - steps
    by_stirling += _stirling(large + steps) - _stirling(large)
    # Back from `large` to `a`, by Γ(z + 1) = z Γ(z). The factors pair off from both ends.
    last = _SHIFT - 1
    outer, growth = a * (a + last), steps * (2 * a + last + steps)
    skipped = prod(1 + growth * (1 / (outer + k * (last - k))) for k in range(_SHIFT // 2))
    return by_stirling + steps * jnp.log1p(_SHIFT / a) - jnp.log(skipped)


def log_factorial(counts: Numbers) -> Array:
    """log(counts!)."""
    return log_rising(1.0, counts)


def log_choose(total: Numbers, counts: Numbers) -> Array:
    """The logarithm of the binomial coefficient."""
    return log_factorial(total) - log_factorial(counts) - log_factorial(total - counts)


def _stirling(z: Array) -> Array:
    """log Γ(z), less (z − ½) log z − z + ½ log 2π."""
    inverse = 1 / z
    square = inverse * inverse
    series = _STIRLING[0] * square + _STIRLING[1]
    for coefficient in _STIRLING[2:]:
        series = series * square + coefficient
    return series * inverse
