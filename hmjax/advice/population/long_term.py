"""Long projections at constant F, from equilibrium.

With one biology and no advice error, every cohort meets the same fate. SSB and catch are then
weighted sums of past recruits, and no fish need be aged. Anything else goes to `projection`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.advice.population import projection
from hmjax.advice.population.per_recruit import Rates, Start, rates, survivors
from hmjax.advice.population.projection import (
    Fishing,
    Future,
    LongTermMeans,
    Paths,
    Recruits,
    weighed,
)
from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.backend.kernel import Kernel, made_once

_FORWARD: dict[str, Any] = {"allow_negative_indices": False}


def equilibrium_start(future: Future, f: Floats, recruits: Floats) -> Start:
    """The stock after many years of these recruits, at each F."""
    life = future.life.state(0 if future.state is None else future.state[0, 0])
    numbers = recruits * survivors(life, f)
    ssb = (numbers * rates(life, f).ssb).sum(0)
    return Start(numbers[1:], np.tile(ssb, (max(future.lag, 1), 1)))


def long_term_means(
    future: Future, recruits: Floats, f: Floats, error: Floats | None, kept: int, limit: float
) -> LongTermMeans:
    """Each run's mean catch and SSB in the last `kept` years, and the share with SSB under `limit`.

    `recruits` and `f` are by lane, and `error` holds (run, year) factors on F.
    """
    start = equilibrium_start(future, f, recruits)
    if error is not None or (future.state is not None and np.ptp(future.state)):
        return projection.means(future, start, Fishing(f, error=error), kept, limit)
    life = future.life.state(0 if future.state is None else future.state[0, 0])
    each, alive = rates(life, f), survivors(life, f)
    fate = Rates(life.stays[-1] * each.survival[-1], alive * each.ssb, alive * each.catch)
    common = dict(future.p), fate, recruits, start.ssb[0], np.array(float(limit))
    kernel = cohort_kernel(future.curve, future.lag, kept)
    return projection.each_run(kernel, (future.deviation, future.regime), *common)


@made_once
def cohort_kernel(curve: Recruits, lag: int, kept: int) -> Kernel:
    """The compiled projection that keeps only past recruits, and ages no fish."""

    def project(runs: Tree, p: Named, fate: Rates, usual: Array, ssb: Array, limit: Array) -> Tree:
        """`fate` is per recruit. Its `survival` is that of a plus group, or 0."""
        ages, years = len(fate.ssb), runs[0].shape[1]

        def put(past: Array, t: Array, parents: Array, drivers: Tree) -> Array:
            new = projection.recruits_of(curve, p, drivers[1], parents, drivers[0])
            return lax.dynamic_update_index_in_dim(past, new, t + ages - 1, 0, **_FORWARD)

        def year(before: Tree, drivers: Tree) -> tuple[Tree, Paths]:
            # The oldest age is a moving mean of recruits, which in equilibrium equals them.
            (past, oldest, spawners), (t, *later) = before, drivers
            past = put(past, t + lag, spawners, later)  # before any read, or XLA copies it all
            window = lax.dynamic_slice_in_dim(past, t + 1, ages, **_FORWARD)
            young = [window[-1 - age] for age in range(ages)]  # by next year's age
            catch = weighed([*young[1:], oldest], fate.catch)
            oldest = young[-1] + fate.survival * (oldest - young[-1])
            after = past, oldest, weighed([*young[:-1], oldest], fate.ssb)
            return after, Paths(young[1], spawners, catch, 0.0)

        def run(drivers: Tree) -> LongTermMeans:
            past = jnp.broadcast_to(usual, (ages + years + lag, len(usual)))
            past = lax.fori_loop(
                0, lag, lambda t, own: put(own, t, ssb, jax.tree.map(lambda a: a[t], drivers)), past
            )
            later = jnp.arange(years), *jax.tree.map(lambda a: jnp.roll(a, -lag), drivers)
            first = ssb + (past[ages - 1] - usual) * fate.ssb[0]
            return projection.last_means(year, (past, usual, first), later, kept, limit, usual)

        return lax.map(run, runs)

    return Kernel(project, fuse=projection.is_plain(curve))
