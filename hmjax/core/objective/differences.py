"""Hessians by finite differences of an exact gradient, for objectives that take them so."""

from collections.abc import Callable

import jax
import numpy as np

from hmjax.core.arrays import ArrayModule, Floats, Numbers, Tree

FORWARD_STEP = 1e-6
"""Of differences that step one way only."""

_MOST_ERRORS_A_STEP = 1e-3
_NEARLY_SINGULAR = 1e-5
"""Differences cannot be trusted with an eigenvalue under this, on a unit diagonal."""


def finite_differences(
    at_each: Callable[[Numbers], Tree],
    x: Numbers,
    directions: Numbers,
    steps: Numbers,
    xp: ArrayModule,
    *,
    central: bool = True,
) -> tuple[Tree, Tree]:
    """A function's results at `x`, and their slopes along each direction.

    Args:
        at_each: From (point, coordinate, ...) points to a pytree of (point, result, ...) arrays,
            such as gradients. It gets `x`, then the points ahead, and then any behind, in one call.
        x: (coordinate, ...), where any further axis is the lane.
        directions: (direction, coordinate) unit vectors.
        steps: (direction, ...) lengths of the steps.
        xp: `numpy` or `jax.numpy`.
        central: Step both ways. Forward differences take half the evaluations.
    """
    count, steps = len(directions), steps[:, None]
    moves = directions.reshape(directions.shape + (1,) * (x.ndim - 1)) * steps
    results = at_each(xp.concatenate([x[None], x + moves, *([x - moves] if central else [])]))

    def slopes(result: Numbers) -> Numbers:
        ahead, behind = result[1 : count + 1], result[count + 1 :]
        return (ahead - behind) / (2 * steps) if central else (ahead - result[0]) / steps

    return jax.tree.map(lambda result: result[0], results), jax.tree.map(slopes, results)


def is_in_doubt(hessian: Floats, spans: Floats) -> bool:
    """Whether the error of differences could change a standard error, or hide a flat direction.

    The Hessian's asymmetry shows that error. `spans` are the moves that matter in each coordinate.
    """
    if not np.isfinite(hessian).all():
        return True
    counts = np.abs(diagonal := np.diag(hessian)) * spans**2 > 1e-7
    scale = np.abs(diagonal[counts]) ** -0.5
    scaled = hessian[np.ix_(counts, counts)] * scale * scale[:, None]
    error = np.abs(scaled - scaled.T).max(initial=0)
    least = np.abs(np.linalg.eigvalsh((scaled + scaled.T) / 2)).min(initial=1)
    return bool(least < max(_NEARLY_SINGULAR, 1e3 * error))


def forward_is_in_doubt(hessian: Floats, x: Floats) -> bool:
    """`is_in_doubt`, or the step was too long, or the nll is flat along a coordinate of `x`."""
    curvature, spans = np.abs(np.diag(hessian)), np.maximum(np.abs(x), 1)
    is_sound = (curvature * FORWARD_STEP**2 < _MOST_ERRORS_A_STEP**2) & (curvature > 0.1)
    return not is_sound.all() or is_in_doubt(hessian, spans)
