"""The long term at each F of a grid, and reading an F off a curve over that grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from hmjax.advice.population import projection
from hmjax.advice.population.advice_error import f_error, ssb_error
from hmjax.advice.population.per_recruit import Start, rates, survivors
from hmjax.advice.population.projection import Fishing, Future, Paths
from hmjax.advice.recommended.basis import Basis
from hmjax.core.arrays import Floats

KEPT = 100
"""The last years of a run, which make the long term."""

_LANES = 56
"""The values of F in the grid. Each is a lane of the projection."""
_CALM_REPLICATES, _PILOT_REPLICATES = 500, 100
_GENERATIONS_TO_SETTLE = 8
_AROUND_A_PEAK = np.arange(-2, 3)


@dataclass(frozen=True, eq=False)
class Scan:
    """Projections of the present regime, or of the `long_run`. All meet the same futures."""

    basis: Basis
    long_run: bool

    @cached_property
    def f(self) -> Floats:
        """(lane,), from 0, and then in even steps of about a tenth."""
        how = self.basis.how
        return np.append(0, np.geomspace(how.f_max / 100, how.highest_f, _LANES - 1))

    @cached_property
    def years(self) -> int:
        """The length of a replicate. A long-lived stock needs more years to forget its start."""
        life, biology = self.basis.life.mean(), self.basis.cohorts.biology
        spawners = survivors(life, np.zeros(1))[:, 0] * life.spawner_weight
        ages = biology.ages + life.stays / np.expm1(life.natural)
        generation = np.average(ages, weights=spawners)
        return KEPT + 100 * max(round(_GENERATIONS_TO_SETTLE * generation / 100), 1)

    def run(self, with_error: bool, trigger: float = 0.0, calm: bool = False) -> Paths:
        """(run, year, lane), with the error of advice or without, and ICES's rule at `trigger`.

        A `calm` run has no more good years than bad, so that it shows its own draw's long term.
        """
        future, runs = (self._calm_future, _CALM_REPLICATES) if calm else (self._future, None)
        return self._project(future, self.f, runs, with_error, trigger)

    def on_hockey_stick(self, calm: bool = False) -> Floats:
        """(run, year, lane) SSB at each of `f_near_flim`, taken exactly, with a corner at Blim."""
        future, runs = (self._calm_future, _CALM_REPLICATES) if calm else (self._future, None)
        future = replace(future, p=self.basis.hockey_stick_parameters)
        return self._project(future, self.f_near_flim, runs).ssb

    @cached_property
    def f_near_flim(self) -> Floats:
        """A grid that is finer about a pilot run's Flim, since the stock collapses just past it."""
        future = replace(self._future, p=self.basis.hockey_stick_parameters)
        ssb = np.median(self._project(future, self.f, _PILOT_REPLICATES).ssb, (0, 1))
        if not 0 < (pilot := crossings(self.f, ssb - self.basis.blim)) < np.inf:
            return self.f
        coarse = np.append(0, self.f[1::2])
        return np.sort(np.append(coarse, pilot * np.geomspace(0.75, 1.35, _LANES - len(coarse))))

    def _project(
        self,
        future: Future,
        f: Floats,
        runs: int | None,
        with_error: bool = False,
        trigger: float = 0.0,
    ) -> Paths:
        """Every call has the same form, so that one compiled projection serves them all."""
        how = self.basis.how
        fishing = Fishing(
            f,
            trigger=np.full(_LANES, trigger if trigger > 0 else 0.0),
            error=self._f_error if with_error else np.ones(future.deviation.shape),
            delay=np.zeros(_LANES),
            ssb_error=ssb_error(how, self.years) if how.ssb_cv else np.ones(future.deviation.shape),
        )
        return projection.last_years(future, self._start(f), fishing, KEPT, runs)

    @cached_property
    def _future(self) -> Future:
        future = self.basis.future(self.years, self.long_run)
        return replace(future, p={**future.p, "corner": np.zeros_like(future.p["level"])})

    @property
    def _calm_future(self) -> Future:
        future = self._future
        luck = future.deviation[:, -KEPT:].mean(1) - self.basis.mean_deviation(self.long_run)
        return replace(future, deviation=future.deviation - luck[:, None])

    @cached_property
    def _f_error(self) -> Floats:
        return f_error(self.basis.how.error_sd, self.basis.how, self.years)

    def _start(self, f: Floats) -> Start:
        """The stock in equilibrium with the present regime's usual recruits."""
        life = self.basis.life.mean()
        numbers = np.exp(np.median(self.basis.draws.levels[:, -1])) * survivors(life, f)
        ssb = (numbers * rates(life, f).ssb).sum(0)
        return Start(numbers[1:], np.tile(ssb, (max(self.basis.cohorts.lag, 1), 1)))


def peaks(f: Floats, curves: Floats) -> Floats:
    """The F at the top of each (..., lane) curve, by a parabola through the five points there.

    It is infinite where the curve still rises at the last F.
    """
    best = curves.argmax(-1)
    near = np.clip(best, 3, len(f) - 3)[..., None] + _AROUND_A_PEAK
    heights = np.take_along_axis(curves, near, -1)
    slope, bend = heights @ _AROUND_A_PEAK / 10, heights @ (_AROUND_A_PEAK**2 - 2) / 7
    place = near[..., 2] - slope / np.where(bend < 0, bend, -np.inf)
    place = np.clip(place, best - 1, best + 1)  # beside a cliff, a parabola is a poor guide
    return np.where(best < len(f) - 1, np.interp(place, np.arange(len(f)), f), np.inf)


def crossings(f: Floats, curves: Floats) -> Floats:
    """The F at which each (..., lane) curve first falls under 0.

    It is 0 if it starts there, and infinite if it never does.
    """
    is_under = curves < 0
    after = np.maximum(is_under.argmax(-1), 1)[..., None]
    above, below = (np.take_along_axis(curves, lane, -1)[..., 0] for lane in (after - 1, after))
    share = above / np.where(above > below, above - below, np.inf)
    between = np.interp(after[..., 0] - 1 + share, np.arange(len(f)), f)
    return np.where(is_under[..., 0], 0.0, np.where(is_under.any(-1), between, np.inf))


def value_at(f: Floats, curve: Floats, at: float) -> float:
    """A (lane,) `curve` over the grid `f`, interpolated at `at`. NaN beyond the grid."""
    if np.isnan(curve).any():
        return np.nan
    with np.errstate(all="ignore"):  # slopes underflow where a stock has died out
        return float(PchipInterpolator(f, curve, extrapolate=False)(at))
