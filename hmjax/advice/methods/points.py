"""From long projections over a grid of F to reference points."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

from hmjax import defaults
from hmjax.advice.population.long_term import equilibrium_start, long_term_means
from hmjax.advice.population.projection import Future, LongTermMeans
from hmjax.advice.settings import MOST_F
from hmjax.core.arrays import Floats

GRID = 101
KEPT = defaults.MSY_KEPT_YEARS
"""Long-term means are over so many last years."""

_LANES = 104
"""The values of F in every projection, so that all share one compiled program."""
_FINE = 21
_RARE = 1e-100
"""A stock this far under its usual size feels no density dependence, and shows its growth rate."""
_RESAMPLES = 200


class Outcome(StrEnum):
    """The status of a set of reference points, which says whether an MSY exists.

    Each member equals its text, so `status == "ok"` is a valid test.

    Attributes:
        OK: The long-term yield has a maximum.
        NO_DENSITY_DEPENDENCE: Recruitment rises in proportion to SSB, so nothing limits the stock.
        CANNOT_REPLACE: The stock declines even with no fishing.
        AT_EDGE: The yield still rises at `f_max`.
        UNIDENTIFIED: Other curves or chains fit as well, as when SSB hardly varies.
        NO_FIT: The stock-recruit model has no usable fit.
    """

    OK = "ok"
    NO_DENSITY_DEPENDENCE = "no-density-dependence"
    CANNOT_REPLACE = "cannot-replace-itself"
    AT_EDGE = "maximum-at-edge"
    UNIDENTIFIED = "unidentified"
    NO_FIT = "no-fit"

    def __repr__(self) -> str:
        """As its text, so that a list or a dict of them reads plainly."""
        return repr(self.value)

    @property
    def remedy(self) -> str:
        """What the status means and what to do about it, in a sentence or two."""
        return _REMEDIES[self]


_REMEDIES = {
    Outcome.OK: "The long-term yield has a maximum.",
    Outcome.NO_DENSITY_DEPENDENCE: (
        "The fitted recruitment rises in proportion to SSB, so nothing limits the stock and no MSY "
        "exists. Use the per-recruit points."
    ),
    Outcome.CANNOT_REPLACE: (
        "The stock declines even with no fishing, so no catch is sustainable. If that is a "
        "surprise, check the units and ages."
    ),
    Outcome.AT_EDGE: "The yield still rises at the highest F tried. Raise --f-max, or use F0.1.",
    Outcome.UNIDENTIFIED: (
        "Other curves or chains fit as well, so any MSY would be arbitrary. Check that SSB varies, "
        "or use a simpler model."
    ),
    Outcome.NO_FIT: "The stock-recruit model has no usable fit. See the warnings.",
}


class Scope(NamedTuple):
    """What all projections of one stock have in common."""

    recruits: float
    """A usual number, to start from."""
    f_max: float
    blim: float
    """NaN if there is none."""
    error: Floats | None
    """(run, year) factors on F."""


@dataclass(frozen=True, eq=False)
class Points:
    """One method's reference points, from means over the last 100 years of its replicates.

    Every number is NaN unless the status is `ok`. Catches and biomasses are in the unit of SSB, and
    F is a rate a year.

    Attributes:
        status: An :class:`~hmjax.advice.methods.points.Outcome`, which says whether an MSY exists.
        msy: The highest long-term mean catch a year.
        fmsy: The constant F that gives it.
        bmsy: The mean SSB at FMSY.
        msy_mc: The Monte Carlo standard error of `msy`.
        fmsy_mc: The Monte Carlo standard error of `fmsy`.
        bmsy_mc: The Monte Carlo standard error of `bmsy`.
        f_lower: The lowest F that gives 95% of MSY.
        f_upper: The highest F that gives 95% of MSY.
        fcrash: The F above which even a very small stock declines.
        risk: The share of years with SSB under Blim, at FMSY.
        f_p05: The highest F at which that share is at most 5%.
        curve: A data frame by F, with the mean `catch` and `ssb`, their `_lower` and `_upper`
            limits, which hold 90% of the replicates' own means, and `risk`.
    """

    status: Outcome
    msy: float = np.nan
    fmsy: float = np.nan
    bmsy: float = np.nan
    msy_mc: float = np.nan
    fmsy_mc: float = np.nan
    bmsy_mc: float = np.nan
    f_lower: float = np.nan
    f_upper: float = np.nan
    fcrash: float = np.nan
    risk: float = np.nan
    f_p05: float = np.nan
    curve: pd.DataFrame = field(default_factory=pd.DataFrame)

    def record(self) -> dict[str, object]:
        """The status and the numbers as a dict, without `curve`."""
        return {name: value for name, value in vars(self).items() if name != "curve"}


def reference_points(future: Future, scope: Scope, brief: bool = False) -> Points:
    """Project a future over a grid of F, and then over a finer one about the highest catch.

    The future must have density dependence. With `brief`, only MSY, FMSY and BMSY are found, from
    the first grid.
    """
    grid = np.linspace(0, scope.f_max, GRID)
    found, growth = _pass(future, scope, grid, np.zeros(_LANES - GRID))
    if not np.isfinite(found.catch).all():
        return Points(Outcome.NO_DENSITY_DEPENDENCE)
    if not growth[0] > 0:
        return Points(Outcome.CANNOT_REPLACE)
    catch, ssb, risk = (part.mean(0) for part in found)
    peak, curve = int(catch.argmax()), pd.DataFrame() if brief else _curve(grid, found, scope)
    if peak == GRID - 1:
        return Points(Outcome.AT_EDGE, curve=curve)
    if brief:
        return Points(Outcome.OK, *_peaks(grid, catch[None], ssb[None])[:, 0])

    fine = np.linspace(grid[max(peak - 1, 0)], grid[peak + 1], _FINE)
    wide = np.append(0, np.geomspace(0.005, MOST_F, _LANES - _FINE - 1))
    close, growth = _pass(future, scope, fine, wide)
    msy, fmsy, bmsy = _peaks(fine, close.catch.mean(0)[None], close.ssb.mean(0)[None])[:, 0]
    runs = len(found.catch)
    weights = np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), _RESAMPLES) / runs
    errors = _peaks(grid, weights @ found.catch, weights @ found.ssb).std(1, ddof=1) * (runs > 1)
    outside = (grid < fine[0]) | (grid > fine[-1])
    order = np.argsort(both := np.append(grid[outside], fine))
    f, short = both[order], np.append(catch[outside], close.catch.mean(0))[order] - 0.95 * msy
    has_limit = np.isfinite(scope.blim)
    return Points(
        Outcome.OK,
        msy,
        fmsy,
        bmsy,
        errors[0],
        errors[1],
        errors[2],
        f_lower=_crossing(f, -short),
        f_upper=_crossing(f[f >= fmsy], short[f >= fmsy]),
        fcrash=_crossing(wide, growth),
        risk=float(np.interp(fmsy, fine, close.risk.mean(0))) if has_limit else np.nan,
        f_p05=_f_at_five_percent(grid, risk) if has_limit else np.nan,
        curve=curve,
    )


def with_risks_of(points: Points, future: Future, scope: Scope) -> Points:
    """The points of a future without noise, with the risks of this one, which has it."""
    if points.status != Outcome.OK or np.isnan(scope.blim):
        return points
    grid = np.linspace(0, scope.f_max, GRID)
    risk = _pass(future, scope, grid, np.zeros(_LANES - GRID))[0].risk.mean(0)
    return replace(
        points,
        risk=float(np.interp(points.fmsy, grid, risk)),
        f_p05=_f_at_five_percent(grid, risk),
        curve=points.curve.assign(risk=risk),
    )


def _f_at_five_percent(grid: Floats, risk: Floats) -> float:
    # An unfished Ricker stock can swing so widely that some fishing lowers its risk.
    safest = risk.argmin()
    return _crossing(grid[safest:], 0.05 - risk[safest:])


def _pass(
    future: Future, scope: Scope, usual: Floats, rare: Floats
) -> tuple[LongTermMeans, Floats]:
    """Means at the `usual` F, and at the `rare` ones the mean log growth of a tiny stock."""
    f, count = np.append(usual, rare), len(usual)
    recruits = scope.recruits * np.where(np.arange(len(f)) < count, 1.0, _RARE)
    start = equilibrium_start(future, f, recruits)
    error = None if scope.error is None else scope.error[: len(future.deviation)]
    found = long_term_means(future, recruits, f, error, KEPT, scope.blim)
    growth = np.log(np.maximum(found.ssb[:, count:], 1e-300) / start.ssb[0, count:]).mean(0)
    return LongTermMeans._make(part[:, :count] for part in found), growth


def _peaks(f: Floats, catch: Floats, ssb: Floats) -> Floats:
    """MSY, FMSY and BMSY of each row, by a parabola through the three highest points."""
    middle = np.clip(catch.argmax(1), 1, len(f) - 2)
    near = middle[:, None] + np.array([-1, 0, 1])
    left, centre, right = np.take_along_axis(catch, near, 1).T
    bend = left - 2 * centre + right
    shift = np.clip((left - right) / (2 * np.where(bend < 0, bend, -np.inf)), -1, 1)
    weights = np.stack([shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2], 1)
    top, size = ((np.take_along_axis(a, near, 1) * weights).sum(1) for a in (catch, ssb))
    return np.stack([top, f[middle] + shift * (f[1] - f[0]), size])


def _crossing(f: Floats, values: Floats) -> float:
    """Where the values first fall under 0. NaN if they start there, or never do."""
    under = np.flatnonzero(values < 0)
    if not len(under) or under[0] == 0:
        return np.nan
    return float(brentq(PchipInterpolator(f, values), f[under[0] - 1], f[under[0]]))


def _curve(grid: Floats, found: LongTermMeans, scope: Scope) -> pd.DataFrame:
    columns: dict[str, Floats] = {}
    for name, runs in (("catch", found.catch), ("ssb", found.ssb)):
        lower, upper = np.quantile(runs, [0.05, 0.95], axis=0)
        columns |= {name: runs.mean(0), f"{name}_lower": lower, f"{name}_upper": upper}
    columns["risk"] = found.risk.mean(0) + 0 * scope.blim
    return pd.DataFrame(columns, pd.Index(grid, name="f"))
