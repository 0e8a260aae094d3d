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
_NODES = np.append(-(_INWARD[0] + 1), _OUTWARD[0] + 1) / 2
"""From −1, the inner end of the window, through the peak to 1."""
_WEIGHTS = np.append(_INWARD[1], _OUTWARD[1]) / 2


def exponent(y: Numbers, alpha: Numbers, beta: Numbers) -> Numbers:
    """The log density, αy + βy²/2 − y⁴/4, before `log_constant` is taken off."""
    return y * (alpha + y * (beta / 2 - y * y / 4))


def discriminant(alpha: Numbers, beta: Numbers) -> Numbers:
    """Cardan's. Under 0 there are two stable states."""
    return 27 * alpha**2 - 4 * beta**3


@jax.custom_jvp
def log_constant(alpha: Array, beta: Array) -> Array:
    """The log of the integral over y, for arrays of one shape."""
    return moments(alpha, beta, 0)[0]


@log_constant.defjvp
def _slope(at: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
    """The derivatives of the log constant in α and β are the means of y and of y²/2."""
    value, mean, square = _first_moments(*at)
    return value, mean * change[0] + square / 2 * change[1]


@jax.custom_jvp
def _first_moments(alpha: Array, beta: Array) -> list[Array]:
    """The log constant, and the means of y and y²."""
    return moments(alpha, beta, 2)


@_first_moments.defjvp
def _bend(at: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[list[Array], list[Array]]:
    """A mean changes by its covariance with the change in the exponent."""
    value, *m = moments(*at, 4)
    shifts = [m[k] * change[0] + m[k + 1] / 2 * change[1] for k in range(3)]
    return [value, *m[:2]], [shifts[0], shifts[1] - m[0] * shifts[0], shifts[2] - m[1] * shifts[0]]


def moments(alpha: Numbers, beta: Numbers, order: int, xp: Any = jnp) -> list[Numbers]:
    """The log constant, and the means of the powers of y up to `order`."""
    still = (alpha, beta) if xp is np else lax.stop_gradient((alpha, beta))
    peak, side = _largest_root(xp.abs(still[0]), still[1], xp), xp.where(still[0] < 0, -1.0, 1.0)
    bend = xp.maximum(peak**2 - still[1], 0) / 2 + 1e-30
    inward = xp.minimum(peak, xp.sqrt(_DROP / (bend + peak**2 / 4)))
    outward = xp.minimum((4 * _DROP) ** 0.25, xp.sqrt(_DROP / (bend + peak**2)))
    top = exponent(side * peak, *still)

    def add(sums: list[Numbers], node: tuple[Numbers, Numbers]) -> tuple[list[Numbers], None]:
        reach = xp.where(node[0] < 0, inward, outward)
        y = side * (peak + reach * node[0])
        here, mirror = (xp.exp(exponent(at, alpha, beta) - top) for at in (y, -y))
        terms = (y**k * (here + (-1) ** k * mirror) for k in range(order + 1))
        return [own + node[1] * reach * term for own, term in zip(sums, terms, strict=True)], None

    sums = [0 * peak] * (order + 1)
    if xp is np:
        for node in zip(_NODES, _WEIGHTS, strict=True):
            sums = add(sums, node)[0]
    else:
        sums = lax.scan(add, sums, (_NODES, _WEIGHTS))[0]
    return [top + xp.log(sums[0]), *(own / sums[0] for own in sums[1:])]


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
