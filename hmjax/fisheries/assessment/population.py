"""The population: growth, numbers and catches by year, and its equilibrium.

`p` is like `Species.values`. Arrays are (year, sex, age), with any bins of length in front. A fish
has one length through a year, and spawns and is surveyed at its start.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Named, Numbers, Tree
from hmjax.core.compute.normal import normal_cdf

_EASING = 0.005
"""Growth fades out over this share of L∞, since a kink there would stall the search."""
_F_GRID = np.geomspace(0.002, 20, 60)


class Fish(NamedTuple):
    """Means over the lengths of an age."""

    spawning: Array
    fishery: Array
    """Selectivity."""
    landed: Array
    """Selectivity times weight."""
    surveyed: Array


class Run(NamedTuple):
    """By year."""

    numbers: Array
    exposed: Array
    """The mean numbers through the year."""
    ssb: Array
    f: Array
    """Of fully selected fish."""
    catch: Array


def _eased(x: Array, width: Numbers) -> Array:
    """0 under 0, and x from `width` up, with no kink between."""
    share = jnp.clip(x / width, 0, 1)
    return x * share**2 * (3 - 2 * share)


def mean_lengths(p: Named, oldest: int, index: Array | None) -> Array:
    """A year's index acts on the growth into the next. With none, there is one year for all.

    The plus group mixes its old and new fish in the shares that natural mortality alone gives.
    """
    l_inf, l_zero, k = (p[name][:, None] for name in ("l_inf", "l_zero", "k"))
    stay, usual = jnp.exp(-p["natural_mortality"])[:, None], 1 - jnp.exp(-k)

    def grown(lengths: Array, limit: Array = l_inf, share: Array = usual) -> Array:
        return lengths + share * _eased(limit - lengths, _EASING * l_inf)

    entering, young = lax.scan(lambda own, _: (grown(own), own[:, 0]), l_zero, length=oldest)

    def newton(_: Array, plus: Array) -> Array:
        gap, slope = jax.jvp(
            lambda x: (1 - stay) * entering + stay * grown(x) - x, (plus,), (1 + 0 * plus,)
        )
        return plus - gap / slope

    first = jnp.concatenate([young.T, lax.fori_loop(0, 8, newton, entering)], 1)
    if index is None:
        return first[None]

    def year(lengths: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        after = grown(lengths, *rates)
        plus = (1 - stay) * after[:, -2:-1] + stay * after[:, -1:]
        return jnp.concatenate([l_zero, after[:, :-2], plus], 1), lengths

    on_l, on_k = (jnp.exp(p[name][:, None] * index[:, None, None]) for name in ("beta_l", "beta_k"))
    return lax.scan(year, first, (l_inf * on_l, 1 - jnp.exp(-k * on_k)))[1]


def under_edges(p: Named, lengths: Array) -> Array:
    """(edge, ...): the share of fish under each inner edge. The CV is linear in length, to L∞."""
    l_inf, l_zero, young, old = (p[n][:, None] for n in ("l_inf", "l_zero", "cv_young", "cv_old"))
    sd = lengths * (
        old + (young - old) * _eased((l_inf - lengths) / (l_inf - l_zero), 10 * _EASING)
    )
    return normal_cdf((p["edges"][:, None, None, None] - lengths) * (1 / sd))


def at_length(under: Array, total: Numbers) -> Array:
    """(bin, ...) amounts, from those under each edge."""
    return jnp.concatenate([under[:1], under[1:] - under[:-1], total - under[-1:]])


def selectivity(p: Named, fleet: str) -> Array:
    short = jnp.minimum(p["middles"] - p[f"{fleet}_peak"], 0)
    return p["least_selected"] + (1 - p["least_selected"]) * jnp.exp(
        -(short**2) / p[f"{fleet}_width"]
    )


def fish_of(p: Named, under: Array) -> Fish:
    fishery, survey = selectivity(p, "fishery"), selectivity(p, "survey")
    by_bin = p["spawning"], fishery + 0 * p["weight"], fishery * p["weight"], survey * p["weight"]
    return Fish._make(
        own[:, -1:] - ((own[:, 1:] - own[:, :-1]).T[:, None, :, None] * under).sum(0)
        for own in by_bin
    )


def per_recruit(p: Named, fish: Fish, f: Numbers) -> tuple[Array, Array, Array]:
    """Numbers, SSB and catch for each recruit, in the equilibrium of one year's fish."""
    total = p["natural_mortality"][:, None] + f * fish.fishery
    before = (total[:, None] * np.tri(total.shape[1], k=-1)).sum(2)
    plus = np.arange(total.shape[1]) == total.shape[1] - 1
    numbers = 0.5 * jnp.exp(-before) / (1 - plus * jnp.exp(-total))
    catch = _catch(f, numbers * fish.landed, fish.fishery, p["natural_mortality"][:, None])
    return numbers, (numbers * fish.spawning).sum(), catch


def _catch(f: Numbers, biomass: Array, selected: Array, natural: Array) -> Array:
    """Baranov's. `biomass` is weighted by selectivity."""
    total = natural + f * selected
    return f * (biomass * (1 - jnp.exp(-total)) / total).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _taking(most: float, catch: Array, stock: Tree) -> Array:
    """The F that takes this catch. Catch is concave in F, so from 0 no Newton step overshoots."""

    def step(state: Tree) -> Tree:
        f, _, count = state
        value, slope = jax.jvp(lambda at: _catch(at, *stock), (f,), (jnp.ones(()),))
        return jnp.minimum(f + (catch - value) / slope, most), f, count + 1

    def rising(state: Tree) -> Array:
        return (state[0] - state[1] > 1e-8 * state[0]) & (state[2] < 40)

    return lax.while_loop(rising, step, (jnp.zeros(()), -jnp.ones(()), 0))[0]


@_taking.defjvp
def _taking_slope(most: float, given: Tree, change: Tree) -> tuple[Array, Array]:
    f = _taking(most, *given)
    slope = jax.jvp(lambda at: _catch(at, *given[1]), (f,), (jnp.ones(()),))[1]
    moved = jax.jvp(partial(_catch, f), given[1], change[1])[1]
    return f, (change[0] - moved) * jnp.where(f < most, 1 / slope, 0.0)


def run(p: Named, fish: Fish, deviations: Array, catches: Array, most_f: float) -> Run:
    """From the unfished equilibrium. `deviations` are added to log Beverton-Holt recruitment."""
    r0, h = jnp.exp(p["log_r0"]), p["steepness"]
    unfished, phi, _ = per_recruit(p, Fish(*(part[0] for part in fish)), 0.0)
    young, natural = np.arange(unfished.shape[1]) == 0, p["natural_mortality"][:, None]

    def year(older: Array, now: Tree) -> tuple[Array, Tree]:
        own = now[0] if len(fish.fishery) > 1 else Fish(*(part[0] for part in fish))
        ssb = (older * own.spawning).sum()
        recruits = 4 * h * r0 * ssb / (r0 * phi * (1 - h) + ssb * (5 * h - 1))
        numbers = older + young * (0.5 * recruits * jnp.exp(now[1]))
        f = _taking(most_f, now[2], (numbers * own.landed, own.fishery, natural))
        left = numbers * jnp.exp(-natural - f * own.fishery)
        aged = jnp.concatenate([0 * left[:, :1], left[:, :-2], left[:, -2:-1] + left[:, -1:]], 1)
        return aged, (numbers, ssb, f)

    yearly = fish if len(fish.fishery) > 1 else None
    numbers, ssb, f = lax.scan(year, r0 * unfished * ~young, (yearly, deviations, catches))[1]
    total = natural + f[:, None, None] * fish.fishery
    exposed = numbers * (1 - jnp.exp(-total)) / total
    return Run(numbers, exposed, ssb, f, f * (exposed * fish.landed).sum((1, 2)))


def fish_by_year(p: Named, oldest: int, index: Array | None) -> tuple[Fish, Array]:
    """And the shares under each edge. Recruits do not spawn: they would be their own parents."""
    under = under_edges(p, mean_lengths(p, oldest, index))
    fish = fish_of(p, under)
    return fish._replace(spawning=fish.spawning * (np.arange(oldest + 1) > 0)), under


def reference_points(p: Named, oldest: int) -> dict[str, Array]:
    """Under base growth: `b0`, `msy`, `fmsy` and `bmsy`. NaN if the catch has no peak."""
    fish = Fish(*(part[0] for part in fish_by_year(p, oldest, None)[0]))
    r0, h, phi = jnp.exp(p["log_r0"]), p["steepness"], per_recruit(p, fish, 0.0)[1]

    def equilibrium(log_f: Numbers) -> tuple[Array, Array]:
        _, ssb, catch = per_recruit(p, fish, jnp.exp(log_f))
        recruits = r0 * (4 * h * ssb - phi * (1 - h)) / ((5 * h - 1) * ssb)
        return recruits * catch, recruits * ssb

    def newton(_: Array, at: Array) -> Array:
        slope, bend = jax.value_and_grad(jax.grad(lambda x: equilibrium(x)[0]))(at)
        return at - slope / bend

    peak = jax.vmap(equilibrium)(np.log(_F_GRID))[0].argmax()
    inside = (peak > 0) & (peak < len(_F_GRID) - 1)
    log_f = lax.fori_loop(0, 5, newton, jnp.where(inside, jnp.log(_F_GRID)[peak], jnp.nan))
    msy, bmsy = equilibrium(log_f)
    return {"b0": r0 * phi, "msy": msy, "fmsy": jnp.exp(log_f), "bmsy": bmsy}
