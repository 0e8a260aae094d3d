"""What a recommendation rests on: the change-point test, the curves, Blim, and the projections."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.advice.population import projection
from hmjax.advice.population.history import Cohorts
from hmjax.advice.population.per_recruit import Life, Start
from hmjax.advice.population.projection import Future
from hmjax.advice.population.resampling import PastYears
from hmjax.advice.recommended.ensemble import Draws, Ensemble, Pairs, ensemble_of
from hmjax.advice.recommended.shapes import HOCKEY_STICK, AnyCurve
from hmjax.advice.settings import Settings
from hmjax.changepoint.result import Finding, find
from hmjax.changepoint.shifts import Shift, describe_shifts
from hmjax.core.arrays import Floats, Numbers
from hmjax.errors import InputError
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.fisheries.recruitment.yearly import estimated_years
from hmjax.io.recruitment import Stock

FEWEST_YEARS = 7
TAILS = (0.05, 0.95)
"""Of the 90% limits."""

_DRAWS, _NOISE, _BIOLOGY, _SPELLS = range(10, 14)
"""Streams of random numbers."""
_MOST_PHI = 0.97
_CORNERS = 300
_FEWEST_A_LEVEL = 3


def finding_of(stock: Stock, fit: object, how: Settings) -> Finding:
    """The change-point test, by the curve of a user's `fit`, the one asked for, or the default."""
    if isinstance(fit, RecruitmentFit) and (series := fit.model.yearly_series(fit.rows)):
        return find(series, how.seed)
    model = Recruitment(how.curves[0]) if len(how.curves) == 1 else Recruitment()
    return model.finding(stock, seed=how.seed)


class Corner(NamedTuple):
    """The SSB at the corner of the hockey stick, with its 90% limits."""

    ssb: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Basis:
    """The curves, Blim and simulated futures behind a recommendation.

    Each part is computed when it is first needed.
    """

    cohorts: Cohorts
    finding: Finding
    how: Settings
    measurement_sd: float
    """The standard deviation of measurement error in log recruits, which is not projected."""

    @property
    def shifts(self) -> tuple[Shift, ...]:
        """The shifts that the test found, but for any that leave a level too few years."""
        years = self.pairs.years
        if self.how.ignore_shift or len(years) < FEWEST_YEARS:
            return ()
        first, last = years[_FEWEST_A_LEVEL], years[-_FEWEST_A_LEVEL]
        return tuple(shift for shift in self.finding.changes if first <= shift.year <= last)

    @cached_property
    def pairs(self) -> Pairs:
        """SSB and recruits, without the years that an assessment filled in from its own curve."""
        stock = self.cohorts.stock
        has_both = ~np.isnan(stock.ssb * stock.recruits)
        every = Pairs(
            np.array(stock.years)[has_both], stock.ssb[has_both], stock.recruits[has_both]
        )
        kept = estimated_years(every.ssb, np.log(every.recruits))
        return Pairs._make(part[kept] for part in every)

    @cached_property
    def ensemble(self) -> Ensemble:
        if len(self.pairs.years) < FEWEST_YEARS:
            raise InputError(
                f"Advice needs {FEWEST_YEARS} years with SSB and recruits, and there are "
                f"{len(self.pairs.years)}."
            )
        return ensemble_of(self.pairs, self.how.curves, self.shifts, self.how.recruit_phi)

    @property
    def weights(self) -> pd.DataFrame:
        """By curve: its `aicc`, and its `weight`. In a bootstrap: its share of replicates."""
        weights = self.ensemble.weights()
        if self.how.fit_error != "bootstrap":
            return weights
        wins = np.bincount(self.ensemble.shapes.curve[self.draws.shape], minlength=len(weights))
        return weights.assign(weight=wins / wins.sum())

    @cached_property
    def corners(self) -> dict[str, Corner | None]:
        """With "independent" errors, as ICES fits it, and with "autocorrelated" ones.

        One is None if recruitment rises over all the SSB seen, or there are too few years.
        """
        return {"independent": self._corner(0.0), "autocorrelated": self._corner(None)}

    def _corner(self, phi: float | None) -> Corner | None:
        if len(self.pairs.years) < FEWEST_YEARS:
            return None
        sticks = ensemble_of(self.pairs, (HOCKEY_STICK,), self.shifts, phi, _CORNERS)
        corners = sticks.median_ssb * (1 / sticks.shapes.p["beta"] - 1)
        best = int(sticks.log_likelihood.argmax())
        if best == len(corners) - 1:
            return None
        lower, upper = np.searchsorted(np.cumsum(sticks.chances.sum((0, 1))), TAILS)
        return Corner(corners[best], corners[min(lower, best)], corners[max(upper, best)])

    @property
    def corner(self) -> Corner | None:
        """The higher of the `corners`, with limits that hold those of both.

        Where SSB and recruits drift together, autocorrelated errors can explain away a fall in
        recruitment that low SSB caused. The data cannot tell, so this is the cautious choice.
        """
        if not (found := [one for one in self.corners.values() if one is not None]):
            return None
        ssb, lower, upper = zip(*found, strict=True)
        return Corner(max(ssb), min(lower), max(upper))

    @property
    def blim(self) -> float:
        """The given Blim, or else the hockey stick's corner, or NaN if there is none."""
        return self.how.blim or (np.nan if self.corner is None else float(self.corner.ssb))

    @property
    def bpa(self) -> float:
        return self.how.bpa or self.blim * self.margin

    @property
    def if_it_shifted(self) -> "Basis | None":
        """Where the test all but found a shift: the same, with that shift."""
        finding = self.finding
        if finding.changes or self.how.ignore_shift or not finding.is_borderline:
            return None
        other = replace(
            self, finding=replace(finding, changes=describe_shifts(finding.series).shifts)
        )
        return other if other.shifts else None

    @property
    def margin(self) -> float:
        """A stock assessed at this many times Blim is over Blim with a probability of 95%."""
        return float(np.exp(1.645 * self.how.bpa_sd))

    @cached_property
    def past_years(self) -> PastYears:
        return PastYears.of(self.cohorts.biology)

    @cached_property
    def life(self) -> Life:
        return self.past_years.life(self.how.constant_biology, self.how.constant_selectivity)

    @cached_property
    def draws(self) -> Draws:
        """A curve and its parameters for each run."""
        return self.draw(np.random.default_rng([self.how.seed, _DRAWS]), self.how.replicates)

    def draw(self, random: np.random.Generator, count: int) -> Draws:
        """`count` draws from the ensemble, with measurement error taken out of the deviations.

        Error of measurement is independent from year to year, so the rest is the more correlated.
        """
        if self.how.fit_error == "bootstrap":
            draws = self.ensemble.bootstrap(random, count, [shift.year for shift in self.shifts])
        else:
            draws = self.ensemble.draw(random, count)
        real = np.maximum(1 - (self.measurement_sd / draws.sd) ** 2, 1e-12)
        phi = draws.phi
        if self.how.recruit_phi is None:
            phi = np.clip(phi / real, -_MOST_PHI, _MOST_PHI)
        sd, last_residual = draws.sd * np.sqrt(real), draws.last_residual * real
        return draws._replace(sd=sd, phi=phi, last_residual=last_residual)

    @cached_property
    def curve_parameters(self) -> dict[str, Floats]:
        """(run, 1) arrays: those of each draw's present regime, as `AnyCurve` takes them."""
        draws, shapes = self.draws, self.ensemble.shapes
        p: dict[str, Numbers] = {name: values[draws.shape] for name, values in shapes.p.items()}
        p["curve"], p["level"] = shapes.curve[draws.shape], draws.levels[:, -1]
        p["median_ssb"] = np.full(self.how.replicates, self.ensemble.median_ssb)
        return {name: values[:, None] for name, values in p.items()}

    @cached_property
    def today(self) -> Start:
        """The numbers at age, in one lane."""
        return self.cohorts.today(1)

    def future(self, years: int, long_run: bool = False) -> Future:
        """From today, a draw a run: in the present regime, or moving among all those seen."""
        deviation = self._errors(years) + (self._changes_of_level(years) if long_run else 0)
        states = self._uniform(_BIOLOGY, years) * len(self.life.natural)
        return Future(
            AnyCurve(self.how.curves),
            self.curve_parameters,
            self.life,
            self.cohorts.lag,
            deviation,
            state=states.astype(int),
        )

    def with_todays_fish(self, future: Future) -> Future:
        """The future with the last weights and maturity in its first year, as today's SSB has."""
        if not self.past_years.of_biology or future.state is None:
            return future
        pairs = zip(self._latest_life, future.life, strict=True)
        life = Life._make(None if rest is None else np.vstack([now, rest]) for now, rest in pairs)
        state = future.state + 1
        state[:, 0] = 0
        return replace(future, life=life, state=state)

    @cached_property
    def _latest_life(self) -> Life:
        return self.past_years.latest(self.cohorts.years.stop)

    def mean_deviation(self, long_run: bool) -> Floats:
        """(run,): that which the deviations of `future` have in the long term."""
        draws = self.draws
        changes = draws.levels - draws.levels[:, -1:]
        of_level = np.average(changes, 1, draws.spells) if long_run else 0.0
        return of_level - self.how.bias_correct * draws.sd**2 / 2

    def _errors(self, years: int) -> Floats:
        """(run, year): AR(1), going on from the last residual, and then trimmed."""
        draws, how = self.draws, self.how
        scores = projection.normal_scores(how.seed, _NOISE, how.replicates, years)
        unseen = len(self.cohorts.years) - (
            self.pairs.years[-1] + 1 - self.cohorts.stock.first_year
        )
        errors, error, gap = np.empty_like(scores), draws.last_residual, unseen + 1
        for year in range(years):
            carried = draws.phi**gap
            error = carried * error + draws.sd * np.sqrt(1 - carried**2) * scores[:, year]
            errors[:, year], gap = error, 1
        below, above = (sds * draws.sd[:, None] for sds in how.recruit_limits)
        return np.clip(errors, -below, above) + self.mean_deviation(False)[:, None]

    def _changes_of_level(self, years: int) -> Floats:
        """(run, year), from the present level. A regime lasts, on average, as long as it has."""
        draws, uniform = self.draws, self._uniform(_SPELLS, years)
        runs, regimes = np.arange(len(uniform)), draws.levels.shape[1]
        changes, regime = np.empty_like(uniform), np.full(len(uniform), regimes - 1)
        for year in range(years):
            over_hazard = uniform[:, year] * draws.spells[runs, regime]
            onward = 1 + (over_hazard * (regimes - 1)).astype(int)  # to any other alike
            regime = np.where(over_hazard < 1, (regime + onward) % regimes, regime)
            changes[:, year] = draws.levels[runs, regime] - draws.levels[:, -1]
        return changes

    def _uniform(self, stream: int, years: int) -> Floats:
        """(run, year). A run's first years do not depend on how many there are."""
        return np.random.default_rng([self.how.seed, stream]).random((years, self.how.replicates)).T
