"""From the derivatives where a search ended, to its estimates, their covariance and its status.

Arrays have one row a point, and are NumPy's or JAX's as `xp` is.
"""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Numbers
from hmjax.core.likelihood.objective import Derivatives
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.parameters.layout import Ranges
from hmjax.core.search.bfgs import Ends, Start
from hmjax.core.search.judging import Curvature, judge
from hmjax.core.search.status import status_codes

RETRIES = 12
"""The most searches that follow the first, while the Hessian doubts their end."""
FRUITLESS_RETRIES = 3


class Findings(NamedTuple):
    """What to do next, and the result if nothing more is done.

    `Curvature` and `Result` explain the fields that they share.
    """

    doubtful: Bools
    """(point,): another search might go lower, or settle a flat ridge."""
    points: Floats
    """(point, coordinate and effect): the estimates, as the optimiser sees them."""
    onward: Floats
    """Where the next search begins."""
    direction: Floats
    variance: Floats
    is_minimum: Bools
    is_flat: Bools
    slack: Floats
    status: Ints
    """(point,): a `Status.code`."""
    values: Floats
    at_bound: Bools
    root: Floats
    flat: Bools
    effect_variance: Floats
    """(point, effect): of each random effect, given the other parameters."""

    def restart(self, budget: Numbers) -> Start:
        """Where and how the next search should begin."""
        return Start(self.onward, self.variance, self.direction, budget)

    def is_fruitless(self, gained: Numbers, value: Numbers) -> Bools:
        """Whether that search, which came down to `value`, was not worth making.

        The least gain may tell a ridge from a minimum, which matters little once one is found.
        """
        is_unidentified = self.is_minimum & self.flat.any(1)
        return gained <= 1e-13 * (1 + abs(value)) + 1e-8 * is_unidentified


@np.errstate(all="ignore")
def findings_of(
    blocks: Blocks,
    xp: ArrayModule,
    common: tuple[Numbers, Ranges],
    rows: tuple[Derivatives, Ends, Bools],
) -> Findings:
    """Judge the end of each search, and give its estimates, their covariance and its status.

    `common` is `Layout.constants` and `Layout.ranges`. `rows` holds the derivatives at the ends,
    the ends themselves, and which of them are degenerate.
    """
    (constants, ranges), (derivatives, ends, degenerate) = common, rows
    curvature = judge(ends.x[:, : blocks.size], derivatives, blocks.kinds, xp)
    failed = ~xp.isfinite(ends.value)
    is_minimum = curvature.is_minimum & ~failed
    curvature = curvature._replace(is_minimum=is_minimum)

    points = ends.x + curvature.correction
    # The Hessian is that of the end, so a long last step along a flat ridge is not taken.
    is_unidentified = curvature.flat.any(1, keepdims=True)
    estimates = xp.where(is_unidentified & curvature.doubtful[:, None], ends.x, points)
    values = blocks.decode_flat(estimates.T, constants, xp).T
    values, at_bound = _snapped_to_bounds(blocks, ranges, values, curvature, xp)
    root, flat = _given_bounds(ranges, at_bound, curvature, xp)
    status = status_codes(
        failed=failed,
        is_minimum=is_minimum,
        out_of_steps=ends.budget <= 0,
        degenerate=degenerate,
        is_flat=flat.any(1),
        on_bound=at_bound.any(1),
        xp=xp,
    )
    return Findings(
        doubtful=curvature.doubtful,
        points=estimates,
        onward=points,
        direction=curvature.direction,
        variance=curvature.variance,
        is_minimum=is_minimum,
        is_flat=curvature.is_flat,
        slack=curvature.slack,
        status=status,
        values=xp.where(failed[:, None], np.nan, values),
        at_bound=at_bound,
        root=xp.where(is_minimum[:, None, None], root, np.nan),
        flat=flat,
        effect_variance=xp.where(is_minimum[:, None], curvature.effect_variance, np.nan),
    )


def moves_along_flat(along_flat: Numbers, along_rest: Numbers) -> Bools:
    """Whether an element is unidentified, from its variance along flat columns and the others."""
    return along_flat > 1e-8 * (along_flat + along_rest)


def _snapped_to_bounds(
    blocks: Blocks, ranges: Ranges, values: Numbers, curvature: Curvature, xp: ArrayModule
) -> tuple[Floats, Bools]:
    """(point, element) `values` with those on a bound put exactly on it, and which those are.

    A value is on a bound if it is close to it for its range, and so close for its error that no
    data could tell.
    """
    lower, upper = ranges.lower, ranges.upper
    nearer_bound = xp.where(values - lower <= upper - values, lower, upper)
    distance = xp.abs(values - nearer_bound)

    flat_as_wide = xp.where(curvature.flat, 1e3, 1.0)[:, None]
    error = xp.linalg.norm(curvature.root * flat_as_wide, axis=2)
    share_of_error = xp.sqrt(1e-6 + 4 * curvature.slack)[:, None]
    share_of_range = xp.where(curvature.slack > 1e-7, 0.1, 1e-3)[:, None]
    close = (distance <= share_of_range * ranges.typical) & (distance <= share_of_error * error)
    at_bound = ranges.moves & close & curvature.is_minimum[:, None]

    values = blocks.summing_to_one(xp.where(at_bound, nearer_bound, values), xp)
    return values, at_bound | (ranges.moves & (values == nearer_bound))


def _given_bounds(
    ranges: Ranges, at_bound: Bools, curvature: Curvature, xp: ArrayModule
) -> tuple[Floats, Bools]:
    """The covariance's root and its flat columns, with the values on a bound taken as known."""
    root = xp.where(at_bound[..., None], 0.0, curvature.root)

    def length(columns: Floats) -> Floats:
        return xp.linalg.norm(xp.where(ranges.is_random[:, None], 0.0, columns), axis=1)

    # A flat direction that only moves values on their bounds is the bound itself.
    flat = curvature.flat & (length(root) > 1e-2 * length(curvature.root))
    is_the_bound = curvature.flat & ~flat
    return xp.where(is_the_bound[:, None], 0.0, root), flat
