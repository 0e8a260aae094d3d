"""Maps from the optimiser's unbounded coordinates onto bounded ranges.

A logit puts a bound at infinity, so an optimum on it is approached for ever, and a lane that strays
there sees no gradient back. These maps fold at the bound instead: the distance from it grows as the
square of the coordinate. An optimum on a bound is then an ordinary minimum, reached in a few steps,
and a wrong stop on a bound is a saddle, which the Hessian reveals.

`xp` is `numpy` or `jax.numpy`.
"""

from typing import Any

import numpy as np

from hmjax.core.arrays import Floats, Numbers


def half_line(u: Numbers, xp: Any) -> Numbers:
    """sinh² u: quadratic at 0, and exponential, like a log scale, far from it."""
    grown = xp.exp(u)
    return (0.5 * (grown - 1 / grown)) ** 2


def half_line_inverse(distance: Floats) -> Floats:
    return np.arcsinh(np.sqrt(distance))


def half_line_slope(u: Floats) -> Floats:
    return np.sinh(2 * u)


def unit(u: Numbers, xp: Any) -> Numbers:
    """A wave that is 0 at even u and 1 at odd u: like sin², at a tenth of the cost."""
    w = u - 2 * xp.round(0.5 * u)
    return w * w * (3 - 2 * xp.abs(w))


def unit_slope(u: Floats) -> Floats:
    """For u in [0, 1]."""
    return 6 * u * (1 - u)


def unit_inverse(share: Floats, rest: Floats) -> Floats:
    """The u in [0, 1] of `share`. `rest` is 1 − share, given apart to keep its precision."""
    angle = 2 / 3 * np.arcsin(np.sqrt(np.minimum(share, rest)))
    near = np.sin(angle / 2) ** 2 + np.sqrt(0.75) * np.sin(angle)
    return np.where(share <= rest, near, 1 - near)


def simplex(u: Numbers, xp: Any) -> tuple[Numbers, Numbers]:
    """n coordinates (first axis) to the probability of one outcome, the pole, and of n others.

    The length of u sets how much leaves the pole, and its direction how that is shared. Unlike in
    stick-breaking, every coordinate still acts at every corner, so no corner is a false optimum.
    """
    if len(u) == 1:
        return unit(1 - u[0], xp), unit(u, xp)
    squares = u * u + 1e-40
    total = squares.sum(0)
    radius = xp.sqrt(total)
    # Inside the unit ball the ratio cancels by hand, which keeps derivatives exact at the pole.
    leaving = xp.where(radius < 1, 3 - 2 * radius, unit(radius, xp) / xp.maximum(total, 0.5))
    return unit(1 - radius, xp), squares * leaving


def simplex_inverse(pole: Floats, others: Floats) -> Floats:
    """The coordinates of positive probabilities."""
    leaving = others.sum(0)
    total = pole + leaving
    return unit_inverse(leaving / total, pole / total) * np.sqrt(others / leaving)
