"""The last stage of a search: from where it came to rest, to estimates and a status."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmjax.core.arrays import Bools, Floats, Ints
from hmjax.core.parameters.layout import Layout
from hmjax.core.search.ranking import distinct_optima
from hmjax.core.search.settling import Settled
from hmjax.core.search.status import Status


class Optima(NamedTuple):
    """Every distinct optimum of a batch, a row each, by series and then by nll."""

    series: Ints
    nll: Floats
    starts: Ints
    """How many ended there."""
    degenerate: Bools
    values: Floats
    """(optimum, element)."""
    points: Floats | None = None
    """(optimum, coordinate and effect). None in a result that an earlier release stored."""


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
    ends, best, found = settled.ends, settled.best, settled.findings
    return Solution(
        nll=np.where(np.isfinite(ends.value[best]), ends.value[best], np.nan),
        status=np.array([*Status], object)[found.status],
        steps=max_steps - ends.budget[best],
        values=found.values,
        at_bound=found.at_bound,
        root=found.root,
        flat=found.flat,
        trouble=np.full(len(best), "", object),
        points=found.points,
        effect_variance=found.effect_variance,
        optima=_optima(layout, settled),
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


def _optima(layout: Layout, settled: Settled) -> Optima:
    """The distinct ends of the searches that did not run out of steps."""
    ends, best, found = settled.ends, settled.best, settled.findings
    tasks = np.arange(len(ends.value)).reshape(len(best), -1)
    leaders, reached = distinct_optima(ends.value, tasks)
    series = leaders // tasks.shape[1]
    is_the_fit = leaders == best[series]
    kept = (ends.budget[leaders] > 0) | (is_the_fit & found.is_minimum[series])
    leaders, reached, series, is_the_fit = (a[kept] for a in (leaders, reached, series, is_the_fit))

    values = found.values[series]
    if not is_the_fit.all():
        values[~is_the_fit] = layout.decode(ends.x[leaders[~is_the_fit]])
    return Optima(
        series, ends.value[leaders], reached, settled.degenerate[leaders], values, ends.x[leaders]
    )
