"""The cusp's density, which is in proportion to exp(αy + βy²/2 − y⁴/4).

Folded onto y ≥ 0 it has one peak, at the largest root m of y³ − βy − |α|. At a distance d from
there the exponent has fallen by d²(q/2 + (m ± d/2)²), where q = m² − β. That bounds a window on
each side for Gauss-Legendre nodes, however narrow or far out the peak is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Floats, Numbers

_DROP = 32.0
_INWARD, _OUTWARD = (np.polynomial.legendre.leggauss(count) for count in (32, 20))


def exponent(y: Numbers, alpha: Numbers, beta: Numbers) -> Numbers:
    return y * (alpha + y * (beta / 2 - y * y / 4))


def discriminant(alpha: Numbers, beta: Numbers) -> Numbers:
    """Cardan's. Under 0 there are two stable states."""
    return 27 * alpha**2 - 4 * beta**3


@jax.custom_jvp
def log_constant(alpha: Array, beta: Array) -> Array:
    """The log of the integral over y, for arrays of one shape."""
    return moments(alpha, beta)[0]


@log_constant.defjvp
def _slope(at: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
    value, mean, square = moments(*at)
    return value, mean * change[0] + square / 2 * change[1]


def moments(alpha: Numbers, beta: Numbers, xp: Any = jnp) -> tuple[Numbers, Numbers, Numbers]:
    """The log constant, and the means of y and y²."""
    still = (alpha, beta) if xp is np else lax.stop_gradient((alpha, beta))
    peak, side = _largest_root(xp.abs(still[0]), still[1], xp), xp.where(still[0] < 0, -1.0, 1.0)
    bend = xp.maximum(peak**2 - still[1], 0) / 2 + 1e-30
    inward = xp.minimum(peak, xp.sqrt(_DROP / (bend + peak**2 / 4)))
    outward = xp.minimum((4 * _DROP) ** 0.25, xp.sqrt(_DROP / (bend + peak**2)))
    top, total, first, second = exponent(side * peak, *still), 0.0, 0.0, 0.0
    for reach, rule in ((-inward, _INWARD), (outward, _OUTWARD)):
        nodes, weights = (part.reshape(-1, *[1] * peak.ndim) for part in rule)
        y = side * (peak + reach * (nodes + 1) / 2)
        mass = weights * xp.abs(reach) / 2 * xp.exp(exponent(y, alpha, beta) - top)
        mirror = mass * xp.exp(-2 * alpha * y)
        total += (mass + mirror).sum(0)
        first += (y * (mass - mirror)).sum(0)
        second += (y * y * (mass + mirror)).sum(0)
    return top + xp.log(total), first / total, second / total


def _largest_root(alpha: Numbers, beta: Numbers, xp: Any) -> Numbers:
    """For α ≥ 0, by Newton's steps from above, which never overshoot."""
    root = xp.sqrt(xp.maximum(beta, 0)) + xp.exp(xp.log(alpha + 1e-90) / 3)
    root = xp.where(beta * root < -alpha, alpha / xp.maximum(-beta, 1e-300), root)
    for _ in range(7):
        root = (2 * root**3 + alpha) / (3 * root**2 - beta + 1e-300)
    return root


def stable_states(alpha: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """The lower and the upper mode. They are equal where there is only one."""
    main = _largest_root(np.abs(alpha), beta, np)
    room = 4 * beta - 3 * main**2
    other = np.where(discriminant(alpha, beta) < 0, -(main + np.sqrt(np.abs(room))) / 2, main)
    return np.where(alpha < 0, -main, other), np.where(alpha < 0, -other, main)
