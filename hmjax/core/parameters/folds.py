"""Maps from the optimiser's unbounded coordinates onto bounded ranges.

A logit puts a bound at infinity, so an optimum on it is approached for ever, and a search that
strays there sees no gradient back. These maps fold at the bound instead: the distance from it grows
as the square of the coordinate. An optimum on a bound is then an ordinary minimum, reached in a few
steps, and a wrong stop on a bound is a saddle, which the Hessian reveals.

`u` is a coordinate, and `xp` is `numpy` or `jax.numpy`.
"""

import numpy as np

from hmjax.core.arrays import ArrayModule, Numbers

_TINY_SQUARE = 1e-40
"""Keeps a radius off 0, where the square root has no derivative."""


def half_line(u: Numbers, xp: ArrayModule) -> Numbers:
    """Onto [0, ∞), as sinh² u: quadratic at 0, and exponential, like a log scale, far from it."""
    exponential = xp.exp(u)
    return (0.5 * (exponential - 1 / exponential)) ** 2


def half_line_inverse(distance: Numbers, xp: ArrayModule) -> Numbers:
    """The u ≥ 0 that `half_line` takes to `distance`."""
    return xp.arcsinh(xp.sqrt(distance))


def half_line_slope(u: Numbers, xp: ArrayModule) -> Numbers:
    """The derivative of `half_line`."""
    return xp.sinh(2 * u)


def unit(u: Numbers, xp: ArrayModule) -> Numbers:
    """Onto [0, 1], as a wave that is 0 at even u and 1 at odd u: like sin², at a tenth of the cost.

    From 0 to 1 it is 3u² − 2u³.
    """
    from_even = u - 2 * xp.round(0.5 * u)
    return from_even * from_even * (3 - 2 * xp.abs(from_even))


def unit_slope(u: Numbers) -> Numbers:
    """The derivative of `unit`, for u in [0, 1]."""
    return 6 * u * (1 - u)


def unit_inverse(share: Numbers, complement: Numbers, xp: ArrayModule) -> Numbers:
    """The u in [0, 1] that `unit` takes to `share`: the trigonometric root of its cubic.

    `complement` is 1 − share, given apart to keep its precision.
    """
    angle = 2 / 3 * xp.arcsin(xp.sqrt(xp.minimum(share, complement)))
    from_nearer_end = xp.sin(angle / 2) ** 2 + np.sqrt(0.75) * xp.sin(angle)
    return xp.where(share <= complement, from_nearer_end, 1 - from_nearer_end)


def simplex(u: Numbers, xp: ArrayModule) -> tuple[Numbers, Numbers]:
    """(n, ...) coordinates to the probability of one outcome, the pole, and (n, ...) of n others.

    The length of u sets how much leaves the pole, and its direction how that is shared: outcome i
    gets unit(|u|) u[i]² / |u|². Unlike in stick-breaking, every coordinate still acts at every
    corner, so no corner is a false optimum.
    """
    if len(u) == 1:
        return unit(1 - u[0], xp), unit(u, xp)
    squares = u * u + _TINY_SQUARE
    squared_radius = squares.sum(0)
    radius = xp.sqrt(squared_radius)
    # Inside the unit ball the ratio cancels by hand, which keeps derivatives exact at the pole.
    # The floor under the divisor acts only there, and keeps the unused branch finite.
    ratio = xp.where(radius < 1, 3 - 2 * radius, unit(radius, xp) / xp.maximum(squared_radius, 0.5))
    return unit(1 - radius, xp), squares * ratio


def simplex_inverse(pole: Numbers, others: Numbers, xp: ArrayModule) -> Numbers:
    """The (n, ...) coordinates that `simplex` takes to these positive probabilities."""
    leaving = others.sum(0)
    total = pole + leaving
    radius = unit_inverse(leaving / total, pole / total, xp)
    return radius * xp.sqrt(others / leaving)
