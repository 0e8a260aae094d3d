"""The one age-structured projection, behind every reference point and harvest rule.

A run is one sequence of good and bad years. Its lanes, the last axis, are ways of fishing it, so
that they share their random numbers and a run's whole population stays in the processor's cache.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.advice.population.per_recruit import Life, Start, rates
from hmjax.core.arrays import Floats, Ints, Named, Numbers, Tree
from hmjax.core.compute.kernel import Kernel, map_blocks

MOST_QUOTA_F = 3.0
"""A fixed catch that would take a higher F is not taken in full."""

_RUNS_A_CALL = 25
_LEAST_SSB = 1e-250

Recruits: TypeAlias = Callable[[Named, Numbers, Numbers], Numbers]
"""From one regime's parameters, SSB and a log deviation, in JAX. Equal ones share compiled code."""


def ricker(p: Named, ssb: Numbers, deviation: Numbers) -> Array:
    """The deviation is the log of productivity itself."""
    return ssb * jnp.exp(deviation - p["beta"] * ssb)


@dataclass(frozen=True, eq=False)
class Future:
    """How a stock's recruitment and biology go on. Arrays are (run, year)."""

    curve: Recruits
    p: Named
    """(regime,) arrays."""
    life: Life
    lag: int
    """The years from spawning to recruitment."""
    deviation: Floats
    regime: Ints | None = None
    state: Ints | None = None
    """Of `life`."""


class Belief(NamedTuple):
    """What a manager who follows the regime knows."""

    first: Numbers
    """Regime probabilities in the first year."""
    transition: Numbers
    sigma: Numbers


@dataclass(frozen=True, eq=False)
class Fishing:
    """Arrays are by lane."""

    f: Floats
    """With a `belief`, (regime, lane): the target is their mean under it."""
    trigger: Floats | None = None
    """Where last year's SSB is under this, F falls in proportion."""
    catch: Floats | None = None
    """Where it is not NaN, this catch is the target, and not F."""
    error: Floats | None = None
    """(run, year): the factor between the target and what is taken."""
    belief: Belief | None = None
    log_density: Callable[[Array, Array], Array] | None = None
    """Of a log residual and sigma, to update the belief."""


class Paths(NamedTuple):
    """(run, year, lane)."""

    recruits: Numbers
    ssb: Numbers
    catch: Numbers
    f: Numbers


class Means(NamedTuple):
    """(run, lane), over the last years."""

    catch: Numbers
    ssb: Numbers
    risk: Numbers
    """The share of years with SSB under the limit."""


def paths(future: Future, start: Start, fishing: Fishing) -> Paths:
    return _project(future, start, fishing, future.deviation.shape[1], None)


def means(future: Future, start: Start, fishing: Fishing, kept: int, limit: float) -> Means:
    return _project(future, start, fishing, kept, np.array(float(limit)))


def _project(future: Future, start: Start, fishing: Fishing, kept: int, limit: Any) -> Any:
    years = future.deviation, future.regime, future.state, fishing.error
    targets = fishing.f, fishing.trigger, fishing.catch, fishing.belief
    kernel = projection_kernel(future.curve, future.lag, kept, fishing.log_density)
    return each_run(kernel, years, dict(future.p), future.life, start, targets, limit)


def each_run(kernel: Kernel, years: Tree, *common: Tree) -> Any:
    def arguments(runs: Ints) -> tuple[Tree, ...]:
        return jax.tree.map(lambda leaf: leaf[runs], years), *common

    return map_blocks(kernel, _RUNS_A_CALL, len(years[0]), arguments)


@lru_cache(maxsize=64)
def projection_kernel(curve: Recruits, lag: int, kept: int, log_density: Any) -> Kernel:
    def project(runs: Tree, p: Named, life: Life, start: Start, targets: Tree, limit: Any) -> Tree:
        f, trigger, quota, belief = targets
        steady = all(part is None for part in (trigger, quota, belief, runs[3]))
        table = rates(life, f, jnp) if steady else None

        def year(before: Tree, drivers: Tree) -> tuple[Tree, Paths]:
            (older, spawners, chances), (deviation, regime, state, error) = before, drivers
            pick = itemgetter(0 if state is None else state)
            now = jax.tree.map(pick, life)

            def recruited(ssb: Array) -> Array:
                return jnp.concatenate([recruits_of(curve, p, regime, ssb, deviation)[None], older])

            # With no lag, F is set before spawning, and so from the SSB at the start of the year.
            parents = spawners[0] if lag else weighed(older, now.spawner_weight[1:])
            numbers = recruited(parents)
            if table is not None:
                taken, each = f, jax.tree.map(pick, table)
            else:
                target = f if belief is None else (chances * f).sum(0)
                taken = _taken(target, trigger, quota, error, spawners[-1], numbers, now)
                each = rates(now, taken, jnp)
            ssb = weighed(numbers, each.ssb)
            if not lag:
                parents, numbers = ssb, recruited(ssb)
            found = Paths(numbers[0], ssb, weighed(numbers, each.catch), taken)
            if belief is not None:
                curves = recruits_of(curve, p, (..., None), parents, 0.0)
                scores = log_density(jnp.log(found.recruits / curves), belief.sigma[:, None])
                chances = _updated(chances, scores, belief)
            left = numbers * each.survival
            older = left[:-1] + now.stays[1:, None] * left[-1]
            return (older, jnp.concatenate([spawners[1:], ssb[None]]), chances), found

        def run(drivers: Tree) -> Tree:
            chances = None if belief is None else jnp.broadcast_to(belief.first[:, None], f.shape)
            if limit is None:
                return lax.scan(year, (*start, chances), drivers)[1]
            return last_means(year, (*start, chances), drivers, kept, limit, start.ssb[0])

        return lax.map(run, runs)

    return Kernel(project, fuse=is_plain(curve))


def is_plain(curve: Recruits) -> bool:
    return curve is ricker or getattr(curve, "is_plain", False)


def recruits_of(curve: Recruits, p: Named, regime: Any, ssb: Array, deviation: Numbers) -> Any:
    own = {name: value[0 if regime is None else regime] for name, value in p.items()}
    return curve(own, jnp.maximum(ssb, _LEAST_SSB), deviation)


def last_means(
    year: Callable[..., Tree], state: Tree, drivers: Tree, kept: int, limit: Any, like: Array
) -> Means:
    """Scan `year` over the drivers, and keep only the sums."""

    def summed(before: Tree, drivers: Tree) -> tuple[Tree, None]:
        after, found = year(before[0], drivers)
        more = Means(found.catch, found.ssb, jnp.where(found.ssb < limit, 1.0, 0.0))
        return (after, jax.tree.map(jnp.add, before[1], more)), None

    early, late = (
        jax.tree.map(itemgetter(part), drivers) for part in (slice(-kept), slice(-kept, None))
    )
    state = lax.scan(lambda *given: (year(*given)[0], None), state, early)[0]
    totals = lax.scan(summed, (state, Means._make([jnp.zeros_like(like)] * 3)), late)[0][1]
    return Means._make(total / kept for total in totals)


def weighed(numbers: Any, weights: Any) -> Array:
    """Unrolled, since XLA does not vectorise a sum over the first axis."""
    return reduce(jnp.add, (numbers[row] * weights[row] for row in range(len(numbers))))


def _taken(
    f: Array, trigger: Any, quota: Any, error: Any, last_ssb: Array, numbers: Array, life: Life
) -> Array:
    """The year's F."""
    error = 1.0 if error is None else error
    factor = error * (
        1.0 if trigger is None else jnp.where(last_ssb < trigger, last_ssb / trigger, 1)
    )
    if quota is None:
        return f * factor
    wanted = jnp.where(jnp.isnan(quota), 0.0, quota) * factor

    def newton(_: Array, at: Array) -> Array:
        def catch(f: Array) -> Array:
            return weighed(numbers, rates(life, f, jnp).catch)

        value, slope = jax.jvp(catch, (at,), (jnp.ones_like(at),))
        return jnp.clip(at + (wanted - value) / jnp.maximum(slope, 1e-300), 0, MOST_QUOTA_F)

    # The catch is concave in F, so from 0 no step overshoots.
    return jnp.where(jnp.isnan(quota), f * factor, lax.fori_loop(0, 12, newton, 0 * f))


def _updated(chances: Array, log_density: Array, belief: Belief) -> Array:
    """Next year's (regime, lane) probabilities, after this year's recruits."""
    joint = jnp.log(chances) + jnp.where(jnp.isfinite(log_density).all(0), log_density, 0.0)
    weights = jnp.exp(joint - joint.max(0))
    return (belief.transition[..., None] * (weights / weights.sum(0))[:, None]).sum(0)


def normal_scores(seed: int, stream: int, runs: int, years: int) -> Floats:
    """(run, year). A run's depend only on the seed, the stream and its number."""
    return np.stack(
        [generator.standard_normal(years) for generator in generators(seed, stream, runs)]
    )


def generators(seed: int, stream: int, runs: int) -> list[np.random.Generator]:
    return [np.random.default_rng([seed, stream, run]) for run in range(runs)]
