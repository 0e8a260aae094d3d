"""The last stage of a search: from where it came to rest, to estimates and a status."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmjax.core.arrays import Bools, Floats, Ints
from hmjax.core.parameters.layout import Layout
from hmjax.core.search.curvature import Curvature
from hmjax.core.search.settling import Settled, distinct_optima
from hmjax.core.search.status import statuses_of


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
    values, at_bound = _snapped_to_bounds(layout, layout.decode(points), curvature)
    root, flat = _given_bounds(layout, at_bound, curvature)
    values[failed] = np.nan
    root[~is_minimum] = np.nan

    status = statuses_of(
        failed=failed,
        is_minimum=is_minimum,
        out_of_steps=ends.budget[best] <= 0,
        degenerate=settled.degenerate[best],
        is_flat=np.asarray(flat.any(1)),
        on_bound=np.asarray(at_bound.any(1)),
    )
    return Solution(
        nll=np.where(failed, np.nan, ends.value[best]),
        status=status,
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
def _snapped_to_bounds(
    layout: Layout, values: Floats, curvature: Curvature
) -> tuple[Floats, Bools]:
    """(series, element) `values` with those on a bound put exactly on it, and which those are.

    A value is on a bound if it is close to it for its range, and so close for its error that no
    data could tell.
    """
    elements = layout.elements
    lower, upper = elements.lower, elements.upper
    nearer_bound = np.where(values - lower <= upper - values, lower, upper)
    distance = np.abs(values - nearer_bound)

    flat_as_wide = np.where(curvature.flat, 1e3, 1.0)[:, None]
    error = np.linalg.norm(curvature.root * flat_as_wide, axis=2)
    share_of_error = np.sqrt(1e-6 + 4 * curvature.slack)[:, None]
    share_of_range = np.where(curvature.slack > 1e-7, 0.1, 1e-3)[:, None]
    close = (distance <= share_of_range * layout.range) & (distance <= share_of_error * error)
    at_bound = layout.moves & close & curvature.is_minimum[:, None]

    values = np.where(at_bound, nearer_bound, values)
    for name in layout.sums_to_one:
        probabilities = elements.split(values)[name]
        probabilities = probabilities / probabilities.sum(-1, keepdims=True)
        values[:, elements.slices[name]] = probabilities.reshape(len(values), -1)
    return values, at_bound | (layout.moves & (values == nearer_bound))


@np.errstate(all="ignore")
def _given_bounds(layout: Layout, at_bound: Bools, curvature: Curvature) -> tuple[Floats, Bools]:
    """The covariance's root and its flat columns, with the values on a bound taken as known."""
    root = np.where(at_bound[..., None], 0.0, curvature.root)
    # A flat direction that only moves values on their bounds is the bound itself.
    not_random = layout.effect < 0
    whole_length = np.linalg.norm(curvature.root[:, not_random], axis=1)
    length_off_bounds = np.linalg.norm(root[:, not_random], axis=1)
    flat = curvature.flat & (length_off_bounds > 1e-2 * whole_length)
    is_the_bound = curvature.flat & ~flat
    return np.where(is_the_bound[:, None], 0.0, root), flat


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
