"""What happens to one fish in a year, and to one recruit in its life."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from hmjax.advice.settings import MOST_F
from hmjax.core.arrays import Floats, Numbers
from hmjax.errors import InputError, real_number
from hmjax.io.biology import Biology


class Life(NamedTuple):
    """Biology as (state, age) arrays. A state is one of several that a stock switches between."""

    spawner_weight: Numbers
    """Weight times maturity."""
    catch_weight: Numbers
    natural: Numbers
    """M, the rate of natural mortality."""
    selectivity: Numbers
    f_before: Numbers
    """The share of F before spawning. None is 0, and spares a kernel its exponentials."""
    m_before: Numbers
    stays: Numbers
    """1 in a plus group, and 0 at any other age."""
    landed_weight: Numbers = None
    """The weight landed for each fish caught. None if nothing is discarded."""

    @staticmethod
    def of(biologies: Sequence[Biology]) -> "Life":
        def column(name: str) -> Floats:
            return np.stack([one.table[name].to_numpy(float) for one in biologies])

        stays = np.zeros(column("M").shape)
        stays[:, -1] = [one.plus_group for one in biologies]
        return Life(
            spawner_weight=column("stock_weight") * column("maturity"),
            catch_weight=column("catch_weight"),
            natural=column("M"),
            selectivity=column("selectivity"),
            f_before=column("F_before_spawning"),
            m_before=column("M_before_spawning"),
            stays=stays,
        )

    def state(self, which: Any) -> "Life":
        return Life._make(None if field is None else field[which] for field in self)

    def mean(self) -> "Life":
        """(age,) arrays: the mean over the states."""
        return Life._make(None if field is None else field.mean(0) for field in self)


class Start(NamedTuple):
    """The stock with which a projection begins."""

    older: Numbers
    """(age, lane): the fish of the first year, but for its recruits."""
    ssb: Numbers
    """(year, lane): of the years before it, as many as the lag and at least one."""


class Rates(NamedTuple):
    """(..., age, F): for each fish that is alive at the start of a year."""

    survival: Numbers
    ssb: Numbers
    catch: Numbers
    landings: Numbers = None


def rates(life: Life, f: Numbers, xp: Any = np) -> Rates:
    """One fish's survival, SSB and catch in a year at each F, by Baranov's equation.

    `xp` is NumPy, or JAX's NumPy inside a compiled projection.
    """
    life = life.state((..., None))
    fishing = life.selectivity * f
    total = fishing + life.natural
    survival = xp.exp(-total)
    caught = fishing / total * (1 - survival)
    before_spawning = life.m_before * life.natural
    if life.f_before is not None:
        before_spawning = before_spawning + life.f_before * fishing
    return Rates(
        survival,
        life.spawner_weight * xp.exp(-before_spawning) * xp.ones_like(survival),
        life.catch_weight * caught,
        None if life.landed_weight is None else life.landed_weight * caught,
    )


def aged(left: Floats, stays: Floats) -> Floats:
    """Next year's (..., age) numbers, without recruits, from this year's survivors."""
    return np.insert(left[..., :-1], 0, 0, axis=-1) + stays * left


def survivors(life: Life, f: Floats) -> Floats:
    """(age, F): the numbers in equilibrium with one recruit a year, in one state."""
    survival = rates(life, f).survival
    alive = np.cumprod(np.concatenate([np.ones((1, len(f))), survival[:-1]]), axis=0)
    return alive / (1 - life.stays[:, None] * survival)


def sums(life: Life, f: ArrayLike) -> tuple[Floats, Floats]:
    """Yield and SSB per recruit at each F, in one state."""
    at = np.atleast_1d(np.asarray(f, float))
    alive, each = survivors(life, at), rates(life, at)
    return (alive * each.catch).sum(0), (alive * each.ssb).sum(0)


def per_recruit(biology: Biology, f: ArrayLike) -> pd.DataFrame:
    """By F: `catch` and `ssb` per recruit, and `spr`, the share of unfished SSB per recruit."""
    at, life = np.atleast_1d(np.asarray(f, float)), Life.of([biology]).state(0)
    if at.ndim > 1 or not ((at >= 0) & (at < np.inf)).all():
        raise InputError("f must be numbers from 0 up.")
    catch, ssb = sums(life, at)
    columns = {"catch": catch, "ssb": ssb, "spr": ssb / sums(life, 0)[1]}
    return pd.DataFrame(columns, pd.Index(at, name="f"))


def per_recruit_points(biology: Biology, spr: float = 0.4) -> dict[str, float]:
    """`fmax`, `f01`, and `fspr`, the F that leaves the share `spr`. NaN if none is under 10."""
    return points_of_life(Life.of([biology]).state(0), real_number("spr", spr, 0.001, 0.999))


def points_of_life(life: Life, spr: float) -> dict[str, float]:
    """`per_recruit_points` of one state."""
    grid = np.append(0, np.geomspace(1e-4, MOST_F, 400))

    def slope(f: Numbers) -> Floats:
        return (sums(life, f + 1e-6)[0] - sums(life, f - 1e-6)[0]) / 2e-6

    def first_root(function: Callable[[Numbers], Floats]) -> float:
        for k in np.flatnonzero(function(grid) < 0)[:1]:
            return float(brentq(lambda f: function(f)[0], grid[k - 1], grid[k], xtol=1e-12))
        return np.nan

    fmax, peak = np.nan, int(sums(life, grid)[0].argmax())
    if 0 < peak < len(grid) - 1:
        bracket = tuple(grid[peak - 1 : peak + 2])
        fmax = float(minimize_scalar(lambda f: -sums(life, f)[0][0], bracket).x)
    return {
        "fmax": fmax,
        "f01": first_root(lambda f: slope(f) - 0.1 * slope(0.0)),
        "fspr": first_root(lambda f: sums(life, f)[1] - spr * sums(life, 0)[1]),
    }
