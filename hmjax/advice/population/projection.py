"""The one age-structured projection, behind every reference point and harvest rule.

A replicate (`run` in the code) is one sequence of recruitment deviations. It is fished in several
ways at once, such as at each F of a grid or by each harvest rule. Throughout `hmjax.advice`, each
way is called a lane. Lanes are the last axis of an array, so that they share their random numbers
and a replicate's whole population stays in the processor's cache.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.advice.population.per_recruit import Life, Start, rates
from hmjax.advice.settings import MOST_F
from hmjax.core.arrays import Floats, Ints, Named, Numbers, Tree
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import map_blocks

MOST_QUOTA_F = 3.0
"""A fixed catch that would take a higher F is not taken in full."""

_REPLICATES_A_CALL = 25
_LEAST_SSB = 1e-250

Recruits: TypeAlias = Callable[[Named, Numbers, Numbers], Numbers]
"""Recruits from one regime's parameters, SSB and a log deviation. Hashable, to be static in jit."""


def ricker(p: Named, ssb: Numbers, deviation: Numbers) -> Array:
    """The deviation is the log of productivity itself."""
    return ssb * jnp.exp(deviation - p["beta"] * ssb)


@dataclass(frozen=True, eq=False)
class Future:
    """How a stock's recruitment and biology go on. Arrays are (run, year)."""

    curve: Recruits
    p: Named
    """(regime,) arrays, or (run, regime) ones where each run has parameters of its own."""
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
    p: Named | None = None
    """The parameters of the regimes' curves, if they are not the future's own."""


@dataclass(frozen=True, eq=False)
class Fishing:
    """The ways in which each run is fished. Arrays are by lane, unless they say otherwise."""

    f: Floats
    """With a `belief`, (regime, lane): the target is their mean under it."""
    trigger: Floats | None = None
    """Where SSB is seen to be under this, F falls in proportion."""
    catch: Floats | None = None
    """Where it is not NaN, this catch is the target, and not F."""
    error: Floats | None = None
    """(run, year): the factor between the target and what is taken."""
    belief: Belief | None = None
    log_density: Callable[[Array, Array], Array] | None = None
    """Of a log residual and sigma, to update the belief."""
    believed_curve: Recruits | None = None
    """That of the belief's `p`."""
    delay: Floats | None = None
    """1 where the trigger reads last year's SSB, as by default. 0 where it reads this year's, as
    it would be at spawning if the full target were taken."""
    ssb_error: Floats | None = None
    """(run, year): the factor between the SSB that the rule reads and the true one."""
    blim: Floats | None = None
    """Where it is above 0, the target is at most the F that leaves this SSB in the next year."""
    max_change: Floats | None = None
    """Where it is not NaN, the catch changes by at most this share, unless under the trigger."""
    last_catch: Floats | None = None
    """With `max_change`: that of the year before the first."""


class Paths(NamedTuple):
    """What happened in a projection, as (run, year, lane) arrays."""

    recruits: Numbers
    ssb: Numbers
    catch: Numbers
    f: Numbers
    landings: Numbers = None
    """None if nothing is discarded."""


class LongTermMeans(NamedTuple):
    """(run, lane), over the last years."""

    catch: Numbers
    ssb: Numbers
    risk: Numbers
    """The share of years with SSB under the limit."""


class _Targets(NamedTuple):
    """The arrays of `Fishing` that all replicates share."""

    f: Numbers
    trigger: Numbers
    catch: Numbers
    delay: Numbers
    belief: Belief | None
    blim: Numbers
    max_change: Numbers
    last_catch: Numbers


class _Drivers(NamedTuple):
    """What differs by run and year."""

    deviation: Numbers
    regime: Numbers
    state: Numbers
    error: Numbers
    ssb_error: Numbers


def paths(future: Future, start: Start, fishing: Fishing) -> Paths:
    """Every year of every run."""
    return _project(future, start, fishing, future.deviation.shape[1], None)


def last_years(
    future: Future, start: Start, fishing: Fishing, kept: int, runs: int | None = None
) -> Paths:
    """SSB, catch and landings in the last `kept` years, fewer than all, of the first `runs`."""
    return _project(future, start, fishing, kept, None, runs)


def means(future: Future, start: Start, fishing: Fishing, kept: int, limit: float) -> LongTermMeans:
    """Each run's means over the last `kept` years, and their share with SSB under `limit`."""
    return _project(future, start, fishing, kept, np.array(float(limit)))


def _project(
    future: Future, start: Start, fishing: Fishing, kept: int, limit: Any, most: int | None = None
) -> Any:
    drivers = _Drivers(
        future.deviation, future.regime, future.state, fishing.error, fishing.ssb_error
    )
    targets = _Targets._make(getattr(fishing, name) for name in _Targets._fields)
    runs = len(future.deviation)
    p = {name: np.broadcast_to(own, (runs, own.shape[-1])) for name, own in future.p.items()}
    believed = fishing.believed_curve or future.curve
    kernel = projection_kernel(future.curve, future.lag, kept, believed, fishing.log_density)
    life = future.life if future.life.f_before.any() else future.life._replace(f_before=None)
    by_run = jax.tree.map(itemgetter(slice(most)), (drivers, p))
    return each_run(kernel, by_run, life, start, targets, limit)


def each_run(kernel: Kernel, years: Tree, *common: Tree) -> Any:
    """Call `kernel` on blocks of replicates. `years` has a row for each, and all share `common`."""

    def arguments(runs: Ints) -> tuple[Tree, ...]:
        return jax.tree.map(lambda leaf: leaf[runs], years), *common

    return map_blocks(kernel, _REPLICATES_A_CALL, len(jax.tree.leaves(years)[0]), arguments)


@lru_cache(maxsize=64)
def projection_kernel(
    curve: Recruits, lag: int, kept: int, believed_curve: Recruits, log_density: Any
) -> Kernel:
    """The compiled projection by age: `LongTermMeans` given a `limit`, and otherwise `Paths`."""

    def project(runs: Tree, life: Life, start: Start, targets: _Targets, limit: Any) -> Tree:
        belief = targets.belief
        f_varies = any(part is not None for part in (*targets[1:], runs[0].error))
        steady_rates = None if f_varies else rates(life, targets.f, jnp)

        def year(p: Named, before: Tree, drivers: _Drivers) -> tuple[Tree, Paths]:
            """Recruit, set F, fish and age. The state is a `Start`, a belief and the catch."""
            older, spawners, probabilities, last_catch = before
            pick = itemgetter(0 if drivers.state is None else drivers.state)
            now = jax.tree.map(pick, life)

            def with_recruits(ssb: Array) -> Array:
                recruits = recruits_of(curve, p, drivers.regime, ssb, drivers.deviation)
                return jnp.concatenate([recruits[None], older])

            # With no lag, F is set before spawning, and so from the SSB at the start of the year.
            parents = spawners[0] if lag else weighed(older, now.spawner_weight[1:])
            numbers = with_recruits(parents)
            if steady_rates is not None:
                f, each = targets.f, jax.tree.map(pick, steady_rates)
            else:
                target = targets.f if belief is None else (probabilities * targets.f).sum(0)
                own = targets._replace(f=target, last_catch=last_catch)
                f = _taken(own, drivers, spawners[-1], numbers, now)
                each = rates(now, f, jnp)
            ssb = weighed(numbers, each.ssb)
            if not lag:
                parents, numbers = ssb, with_recruits(ssb)
            landings = None if each.landings is None else weighed(numbers, each.landings)
            found = Paths(numbers[0], ssb, weighed(numbers, each.catch), f, landings)
            if belief is not None:
                curves = recruits_of(believed_curve, belief.p or p, (..., None), parents, 0.0)
                scores = log_density(jnp.log(found.recruits / curves), belief.sigma[:, None])
                probabilities = _updated(probabilities, scores, belief)
            older = _aged(numbers * each.survival, now)
            spawners = jnp.concatenate([spawners[1:], ssb[None]])
            last_catch = None if last_catch is None else found.catch
            return (older, spawners, probabilities, last_catch), found

        def run(own: tuple[_Drivers, Named]) -> Tree:
            drivers, each_year = own[0], partial(year, own[1])
            probabilities = belief and jnp.broadcast_to(belief.first[:, None], targets.f.shape)
            first = *start, probabilities, targets.last_catch
            if limit is not None:
                return last_means(each_year, first, drivers, kept, limit, start.ssb[0])
            if kept == len(drivers.deviation):
                return lax.scan(each_year, first, drivers)[1]
            found = lax.scan(each_year, *_burnt_in(each_year, first, drivers, kept))[1]
            return found._replace(recruits=None, f=None)

        return lax.map(run, runs)

    return Kernel(project, fuse=is_plain(curve) and is_plain(believed_curve))


def is_plain(curve: Recruits) -> bool:
    """Whether the curve is a built-in one, and not a user's code."""
    return curve is ricker or getattr(curve, "is_plain", False)


def recruits_of(curve: Recruits, p: Named, regime: Any, ssb: Array, deviation: Numbers) -> Any:
    own = {name: value[0 if regime is None else regime] for name, value in p.items()}
    return curve(own, jnp.maximum(ssb, _LEAST_SSB), deviation)


def last_means(
    year: Callable[..., Tree], state: Tree, drivers: Tree, kept: int, limit: Any, like: Array
) -> LongTermMeans:
    """Scan `year` over the drivers, and keep only the sums."""

    def summed(before: Tree, drivers: Tree) -> tuple[Tree, None]:
        after, found = year(before[0], drivers)
        more = LongTermMeans(found.catch, found.ssb, jnp.where(found.ssb < limit, 1.0, 0.0))
        return (after, jax.tree.map(jnp.add, before[1], more)), None

    state, late = _burnt_in(year, state, drivers, kept)
    totals = lax.scan(summed, (state, LongTermMeans._make([jnp.zeros_like(like)] * 3)), late)[0][1]
    return LongTermMeans._make(total / kept for total in totals)


def _burnt_in(
    year: Callable[..., Tree], state: Tree, drivers: Tree, kept: int
) -> tuple[Tree, Tree]:
    """The state before the last `kept` years, and their drivers."""
    early, late = (
        jax.tree.map(itemgetter(part), drivers) for part in (slice(-kept), slice(-kept, None))
    )
    return lax.scan(lambda *given: (year(*given)[0], None), state, early)[0], late


def weighed(numbers: Any, weights: Any) -> Array:
    """The sum over ages of numbers times weights.

    It is unrolled, since XLA does not vectorise a sum over the first axis.
    """
    return reduce(jnp.add, (numbers[row] * weights[row] for row in range(len(numbers))))


def _aged(left: Array, life: Life) -> Array:
    """Next year's (age, lane) numbers but for the recruits, from this year's survivors."""
    return left[:-1] + life.stays[1:, None] * left[-1]


def _taken(
    targets: _Targets, drivers: _Drivers, last_ssb: Array, numbers: Array, life: Life
) -> Array:
    """This year's F: the target after the trigger and the error, and then within its limits."""
    f, error = targets.f, 1.0 if drivers.error is None else drivers.error
    ssb_error = 1.0 if drivers.ssb_error is None else drivers.ssb_error
    factor, is_low = error, jnp.array(False)
    if targets.trigger is not None:
        seen = last_ssb
        if targets.delay is not None:
            seen = jnp.where(targets.delay > 0, seen, weighed(numbers, rates(life, f, jnp).ssb))
        seen = seen * ssb_error
        is_low = seen < targets.trigger
        factor = factor * jnp.where(is_low, seen / targets.trigger, 1)
    f, quota = f * factor, None if targets.catch is None else targets.catch * factor

    def catch(f: Array) -> Array:
        return weighed(numbers, rates(life, f, jnp).catch)

    def log_next_ssb(f: Array) -> Array:
        """As a forecast has it, with this year's biology, recruits and F again."""
        each = rates(life, f, jnp)
        after = jnp.concatenate([numbers[:1], _aged(numbers * each.survival, life)])
        return jnp.log(jnp.maximum(weighed(after, each.ssb) * ssb_error, _LEAST_SSB))

    if targets.max_change is not None:
        quota = jnp.full_like(f, jnp.nan) if quota is None else quota
        wanted, last = jnp.where(jnp.isnan(quota), catch(f), quota), targets.last_catch
        is_limited = ~is_low & (last > 0) & (jnp.abs(wanted - last) > targets.max_change * last)
        nearest = last * (1 + jnp.sign(wanted - last) * targets.max_change)
        quota = jnp.where(is_limited, nearest, quota)
    if quota is not None:
        filling = _rising_to(catch, jnp.nan_to_num(quota), MOST_QUOTA_F)
        f = jnp.where(jnp.isnan(quota), f, filling)
    if targets.blim is not None:
        log_blim = jnp.log(jnp.maximum(targets.blim, _LEAST_SSB))
        most = _rising_to(lambda f: -log_next_ssb(f), -log_blim, MOST_F)
        f = jnp.where(targets.blim > 0, jnp.minimum(f, most * error), f)
    return f


def _rising_to(function: Callable[[Array], Array], wanted: Array, most: float) -> Array:
    """The F from 0 to `most` at which a rising function is nearest to `wanted`, by lane.

    The function is concave, so from 0 no step of Newton's overshoots.
    """

    def newton(_: Array, at: Array) -> Array:
        value, slope = jax.jvp(function, (at,), (jnp.ones_like(at),))
        return jnp.clip(at + (wanted - value) / jnp.maximum(slope, 1e-300), 0, most)

    return lax.fori_loop(0, 12, newton, jnp.zeros_like(wanted))


def _updated(probabilities: Array, log_density: Array, belief: Belief) -> Array:
    """Next year's (regime, lane) probabilities, after this year's recruits."""
    joint = jnp.log(probabilities) + jnp.where(jnp.isfinite(log_density).all(0), log_density, 0.0)
    weights = jnp.exp(joint - joint.max(0))
    return (belief.transition[..., None] * (weights / weights.sum(0))[:, None]).sum(0)


def normal_scores(seed: int, stream: int, runs: int, years: int) -> Floats:
    """(run, year) standard normal draws. A run's depend only on the seed, stream and its number."""
    return np.stack(
        [generator.standard_normal(years) for generator in generators(seed, stream, runs)]
    )


def generators(seed: int, stream: int, runs: int) -> list[np.random.Generator]:
    return [np.random.default_rng([seed, stream, run]) for run in range(runs)]
