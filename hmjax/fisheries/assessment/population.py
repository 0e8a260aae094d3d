"""The population: numbers and catches by year, and its equilibrium.

`p` is like `Species.values`. Arrays are (year, sex, age), with any fleets after the year. A fish
has one length through a year, and spawns and is surveyed at its start.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Named, Numbers, Tree
from hmjax.fisheries.assessment import fleets
from hmjax.fisheries.assessment.lengths import Exact, Interpolated, at_age

_F_GRID = np.geomspace(0.002, 20, 60)


class Fish(NamedTuple):
    """What an average fish of each age contributes, as a mean over the lengths of that age.

    `spawning` is its mature female weight, as (year, sex, age). `killed` and `landed` are (year,
    fishery, sex, age).
    """

    spawning: Array
    killed: Array
    """Selectivity, less the discards that survive."""
    landed: Array
    """Selectivity times retention times weight."""


class Run(NamedTuple):
    """The history of a population.

    `numbers`, at the start of the year, and `exposed` are (year, sex, age). `ssb` is (year,), and
    `f` and `catch` are (year, fishery).
    """

    numbers: Array
    exposed: Array
    """The mean numbers through the year."""
    ssb: Array
    f: Array
    """The fishing mortality of fully selected fish."""
    catch: Array
    """The weight that is landed."""


def fish_of(p: Named, lengths: Exact | Interpolated) -> Fish:
    """Average spawning weight, mortality from fishing and landed weight over each age's lengths.

    Recruits do not spawn, since they would be their own parents.
    """
    killed = fleets.killing(p)[:, None] * np.ones((2, 1))
    landed = (fleets.selectivity(p, "fishery") * fleets.retention(p))[:, None] * p["weight"]
    means = lengths.means(jnp.concatenate([p["spawning"][None], killed, landed]))
    spawning, by_fleet = means[0], jnp.split(jnp.swapaxes(means[1:], 0, 1), 2, axis=1)
    return Fish(spawning * (np.arange(spawning.shape[2]) > 0), *by_fleet)


def _first_year(fish: Fish) -> Fish:
    return Fish(*(part[0] for part in fish))


def _mortality(f: Array, killed: Array, natural: Array) -> Array:
    """The total mortality Z: natural mortality plus each fishery's F times what it kills."""
    return natural + sum(own * selected for own, selected in zip(f, killed, strict=True))


def _catch(f: Array, biomass: Array, killed: Array, natural: Array) -> Array:
    """Each fishery's landings, by the Baranov catch equation.

    `biomass` is (fishery, sex, age), and is weighted by each one's selectivity and retention.
    """
    total = _mortality(f, killed, natural)
    return f * (biomass * ((1 - jnp.exp(-total)) / total)).sum((1, 2))


def per_recruit(p: Named, fish: Fish, f: Array) -> tuple[Array, Array, Array]:
    """Numbers, SSB and landings for each recruit, in the equilibrium of one year's fish."""
    natural = p["natural_mortality"][:, None]
    total = _mortality(f, fish.killed, natural)
    before = (total[:, None] * np.tri(total.shape[1], k=-1)).sum(2)
    plus = np.arange(total.shape[1]) == total.shape[1] - 1
    numbers = 0.5 * jnp.exp(-before) / (1 - plus * jnp.exp(-total))
    catch = _catch(f, numbers * fish.landed, fish.killed, natural)
    return numbers, (numbers * fish.spawning).sum(), catch.sum()


def _catch_and_slopes(f: Array, stock: Tree) -> tuple[Array, list[Array]]:
    """The catches at `f`, and for each fishery the slope of every catch in that fishery's F.

    `stock` holds the other arguments of `_catch`.
    """
    catch, along = jax.linearize(lambda at: _catch(at, *stock), f)
    return catch, [along(direction) for direction in jnp.eye(len(f))]


def _solved(columns: list[Array], right: Array, is_held: Array) -> Array:
    """The changes in F that change the catches by `right`; 0 for a fishery that `is_held`.

    It is Gauss-Jordan elimination, written out since a call to LAPACK could not be fused.
    """
    count = len(right)
    rows = jnp.where(is_held[:, None], np.eye(count), jnp.stack(columns, 1))
    right = jnp.where(is_held, 0.0, right)
    for k in range(count):
        multiples = jnp.where(np.arange(count) == k, 0.0, rows[:, k] / rows[k, k])
        rows, right = rows - multiples[:, None] * rows[k], right - multiples * right[k]
    return right / jnp.stack([rows[k, k] for k in range(count)])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _taking(most: float, catch: Array, stock: Tree) -> Array:
    """Solve the catch equation for each fishery's F, which is capped at `most`.

    Catch is concave in F, so Newton's steps rise from 0.
    """

    def step(state: Tree) -> Tree:
        f, _, count = state
        value, slopes = _catch_and_slopes(f, stock)
        change = _solved(slopes, catch - value, (f >= most) & (value < catch))
        return jnp.clip(jnp.where(change < -f, most, f + change), 0, most), f, count + 1

    def moving(state: Tree) -> Array:
        return (jnp.abs(state[0] - state[1]) > 1e-8 * state[0]).any() & (state[2] < 40)

    return lax.while_loop(moving, step, (0 * catch, 0 * catch - 1, 0))[0]


@_taking.defjvp
def _taking_slope(most: float, given: Tree, change: Tree) -> tuple[Array, Array]:
    """The derivative of `_taking`, by the implicit function theorem."""
    f = _taking(most, *given)
    moved = jax.jvp(partial(_catch, f), given[1], change[1])[1]
    return f, _solved(_catch_and_slopes(f, given[1])[1], change[0] - moved, f >= most)


def fished_before(p: Named, fish: Fish) -> tuple[Array, Array]:
    """Numbers and landings in the equilibrium at `initial_f`, before the first year."""
    own, f, h = _first_year(fish), p["initial_f"] * p["initial_shares"], p["steepness"]
    numbers, ssb, catch = per_recruit(p, own, f)
    share = (4 * h - per_recruit(p, own, 0 * f)[1] / ssb * (1 - h)) / (5 * h - 1)
    recruits = jnp.exp(p["log_r0"]) * jnp.maximum(share, 1e-3)
    return recruits * numbers, recruits * catch


def run(p: Named, fish: Fish, deviations: Array, catches: Array, most_f: float) -> Run:
    """Project the population through the (year, fishery) `catches`, with no F above `most_f`.

    It starts from an equilibrium, unfished or at `initial_f`. Recruitment follows the Beverton-Holt
    curve, and the (year,) `deviations` are added to its logarithm.
    """
    r0, h = jnp.exp(p["log_r0"]), p["steepness"]
    unfished, phi, _ = per_recruit(p, _first_year(fish), jnp.zeros(catches.shape[1]))
    young, natural = np.arange(unfished.shape[1]) == 0, p["natural_mortality"][:, None]
    first = fished_before(p, fish)[0] if "initial_f" in p else r0 * unfished
    yearly = fish if len(fish.killed) > 1 else None

    def year(older: Array, now: Tree) -> tuple[Array, Tree]:
        its_fish, deviation, catch = now
        own = its_fish or _first_year(fish)
        ssb = (older * own.spawning).sum()
        recruits = 4 * h * r0 * ssb / (r0 * phi * (1 - h) + ssb * (5 * h - 1))
        numbers = older + young * (0.5 * recruits * jnp.exp(deviation))
        f = _taking(most_f, catch, (numbers * own.landed, own.killed, natural))
        left = numbers * jnp.exp(-_mortality(f, own.killed, natural))
        aged = jnp.concatenate([0 * left[:, :1], left[:, :-2], left[:, -2:-1] + left[:, -1:]], 1)
        return aged, (numbers, ssb, f)

    numbers, ssb, f = lax.scan(year, first * ~young, (yearly, deviations, catches))[1]
    total = _mortality(f.T[..., None, None], jnp.swapaxes(fish.killed, 0, 1), natural)
    exposed = numbers * (1 - jnp.exp(-total)) / total
    return Run(numbers, exposed, ssb, f, f * (exposed[:, None] * fish.landed).sum((2, 3)))


def reference_points(p: Named, oldest: int, shares: Numbers = (1.0,)) -> dict[str, Array]:
    """`b0`, `msy`, `fmsy` and `bmsy`, under growth with no effect of the index.

    All but `b0` are NaN if the landings have no peak in F. F is the sum over the fisheries, which
    keep these `shares` of it.
    """
    fish, shares = _first_year(fish_of(p, at_age(p, oldest, None))), jnp.asarray(shares)
    r0, h, phi = jnp.exp(p["log_r0"]), p["steepness"], per_recruit(p, fish, 0 * shares)[1]

    def equilibrium(log_f: Numbers) -> tuple[Array, Array]:
        _, ssb, catch = per_recruit(p, fish, jnp.exp(log_f) * shares)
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
