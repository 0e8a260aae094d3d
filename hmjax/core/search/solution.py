"""The last stage of a search: from where it came to rest, to estimates and a status."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Numbers
from hmjax.core.parameters.layout import Layout
from hmjax.core.search.judging import Curvature
from hmjax.core.search.settling import Settled, distinct_optima
from hmjax.core.search.status import Status, status_codes


class Optima(NamedTuple):
    """Every distinct optimum of a batch, a row each, by series and then by nll."""

    series: Ints
    nll: Floats
    starts: Ints
    """How many ended there."""
    degenerate: Bools
    values: Floats
    """(optimum, element)."""


class Solution(NamedTuple):
    """What a search found, with a row a series. `Result` explains the fields that it shares."""

    nll: Floats
    status: NDArray[np.object_]
    steps: Ints
    values: Floats
    at_bound: Bools
    root: Floats
    flat: Bools
    trouble: NDArray[np.object_]
    points: Floats
    """(series, coordinate and effect): the estimates as the optimiser sees them."""
    effect_variance: Floats
    """(series, effect): of each random effect, given the other parameters."""
    optima: Optima


def solution_of(layout: Layout, settled: Settled, max_steps: int) -> Solution:
    """Each series' estimates at the end of its best search, which had `max_steps` to take."""
    ends, best = settled.ends, settled.best
    failed = ~np.isfinite(ends.value[best])
    is_minimum = settled.curvature.is_minimum & ~failed
    curvature = settled.curvature._replace(is_minimum=is_minimum)

    points = ends.x[best] + curvature.correction
    values, at_bound = snapped_to_bounds(layout, layout.range, layout.decode(points), curvature, np)
    root, flat = given_bounds(layout, at_bound, curvature, np)
    values[failed] = np.nan
    root[~is_minimum] = np.nan

    codes = status_codes(
        failed=failed,
        is_minimum=is_minimum,
        out_of_steps=ends.budget[best] <= 0,
        degenerate=settled.degenerate[best],
        is_flat=flat.any(1),
        on_bound=at_bound.any(1),
        xp=np,
    )
    return Solution(
        nll=np.where(failed, np.nan, ends.value[best]),
        status=np.array([*Status], object)[codes],
        steps=max_steps - ends.budget[best],
        values=values,
        at_bound=at_bound,
        root=root,
        flat=flat,
        trouble=np.full(len(best), "", object),
        points=points,
        effect_variance=np.where(is_minimum[:, None], curvature.effect_variance, np.nan),
        optima=_optima(layout, settled, is_minimum, values),
    )


def concatenate(chunks: Sequence[Solution]) -> Solution:
    """The solutions of consecutive chunks of series, as one."""
    first_series, renumbered = 0, []
    for chunk in chunks:
        renumbered.append(chunk.optima._replace(series=chunk.optima.series + first_series))
        first_series += len(chunk.nll)
    optima = Optima(*map(np.concatenate, zip(*renumbered, strict=True)))
    by_series = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name in Solution._fields
        if name != "optima"
    }
    return Solution(**by_series, optima=optima)


@np.errstate(all="ignore")
def snapped_to_bounds(
    layout: Layout, ranges: Numbers, values: Numbers, curvature: Curvature, xp: ArrayModule
) -> tuple[Floats, Bools]:
    """(series, element) `values` with those on a bound put exactly on it, and which those are.

    A value is on a bound if it is close to it for its range, and so close for its error that no
    data could tell.
    """
    elements = layout.elements
    lower, upper = elements.lower, elements.upper
    nearer_bound = xp.where(values - lower <= upper - values, lower, upper)
    distance = xp.abs(values - nearer_bound)

    flat_as_wide = xp.where(curvature.flat, 1e3, 1.0)[:, None]
    error = xp.linalg.norm(curvature.root * flat_as_wide, axis=2)
    share_of_error = xp.sqrt(1e-6 + 4 * curvature.slack)[:, None]
    share_of_range = xp.where(curvature.slack > 1e-7, 0.1, 1e-3)[:, None]
    close = (distance <= share_of_range * ranges) & (distance <= share_of_error * error)
    at_bound = layout.moves & close & curvature.is_minimum[:, None]

    values = xp.where(at_bound, nearer_bound, values)
    if layout.sums_to_one:
        arrays = elements.split(values)
        for name in layout.sums_to_one:
            arrays[name] = arrays[name] / arrays[name].sum(-1, keepdims=True)
        values = xp.hstack([own.reshape(len(values), -1) for own in arrays.values()])
    return values, at_bound | (layout.moves & (values == nearer_bound))


@np.errstate(all="ignore")
def given_bounds(
    layout: Layout, at_bound: Bools, curvature: Curvature, xp: ArrayModule
) -> tuple[Floats, Bools]:
    """The covariance's root and its flat columns, with the values on a bound taken as known."""
    root = xp.where(at_bound[..., None], 0.0, curvature.root)
    # A flat direction that only moves values on their bounds is the bound itself.
    not_random = layout.effect < 0
    whole_length = xp.linalg.norm(curvature.root[:, not_random], axis=1)
    length_off_bounds = xp.linalg.norm(root[:, not_random], axis=1)
    flat = curvature.flat & (length_off_bounds > 1e-2 * whole_length)
    is_the_bound = curvature.flat & ~flat
    return xp.where(is_the_bound[:, None], 0.0, root), flat


def _optima(layout: Layout, settled: Settled, is_minimum: Bools, estimates: Floats) -> Optima:
    """The distinct ends of the searches that did not run out of steps."""
    ends, best = settled.ends, settled.best
    tasks = np.arange(len(ends.value)).reshape(len(best), -1)
    leaders, reached = distinct_optima(ends.value, tasks)
    came_to_rest = (ends.budget[leaders] > 0) | np.isin(leaders, best[is_minimum])
    leaders, reached = leaders[came_to_rest], reached[came_to_rest]

    series = leaders // tasks.shape[1]
    is_the_fit = np.isin(leaders, best)[:, None]
    values = np.where(is_the_fit, estimates[series], layout.decode(ends.x[leaders]))
    return Optima(series, ends.value[leaders], reached, settled.degenerate[leaders], values)
