"""What a recommendation rests on: an assumption, the curves, Blim, and the projections."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.advice.population import projection
from hmjax.advice.population.history import Cohorts
from hmjax.advice.population.per_recruit import Life, Start
from hmjax.advice.population.projection import Future
from hmjax.advice.population.resampling import PastYears
from hmjax.advice.recommended.by_outlook import OutlookEnsemble
from hmjax.advice.recommended.corners import ERRORS, Corner, Corners, blended, corners_of, highest
from hmjax.advice.recommended.ensemble import Draws, Ensemble, Pairs, ensemble_of
from hmjax.advice.recommended.shapes import AnyCurve
from hmjax.advice.settings import OUTLOOK, RECENT, REGIMES, SHIFT, TEST, Settings
from hmjax.changepoint.result import Finding, find
from hmjax.changepoint.shifts import Shift, describe_shifts
from hmjax.core.arrays import Floats, Numbers
from hmjax.errors import InputError
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.fisheries.recruitment.outlook import covariate_values
from hmjax.fisheries.recruitment.series import Covariate
from hmjax.fisheries.recruitment.yearly import estimated_years
from hmjax.io.tables.cells import checked_span
from hmjax.outlook.posterior import FEWEST_YEARS
from hmjax.outlook.result import Outlook
from hmjax.outlook.summaries import STRONG_EVIDENCE

_DRAWS, _NOISE, _BIOLOGY, _SPELLS = range(10, 14)
"""Streams of random numbers."""
_MOST_PHI = 0.97
_FEWEST_A_LEVEL = 3


@dataclass(frozen=True, eq=False)
class Basis:
    """The curves, Blim and simulated futures behind a recommendation.

    Each part is computed when it is first needed.
    """

    cohorts: Cohorts
    how: Settings
    measurement_sd: float
    """The standard deviation of measurement error in log recruits, which is not projected."""
    assumption: str = TEST
    """One of `ASSUMPTIONS`. The default is that of a basis that 0.2.0 pickled."""
    covariates: tuple[Covariate, ...] = ()
    own_fit: object = None
    """A user's fit, whose curve the change-point test takes."""

    def _model(self, covariates: Sequence[Covariate] = ()) -> Recruitment:
        """As `hmjax recruitment` has it, with the curve that was asked for if there is just one."""
        curves = self.how.curves
        return Recruitment(curves[0] if len(curves) == 1 else defaults.CURVE, covariates=covariates)

    @cached_property
    def finding(self) -> Finding:
        """The change-point test."""
        fit = self.own_fit
        if isinstance(fit, RecruitmentFit) and (series := fit.model.yearly_series(fit.rows)):
            return find(series, self.how.seed)
        return self._model().finding(self.cohorts.stock, seed=self.how.seed)

    @cached_property
    def outlook(self) -> Outlook | None:
        """None if there are too few years."""
        if len(self.every_pair.years) < FEWEST_YEARS:
            return None
        return self._model(self.covariates).outlook(self.cohorts.stock)

    @property
    def catch_unit(self) -> str | None:
        """The label of catches and yields. It is that of SSB, unless SSB is counted in eggs."""
        return "by weight" if self.cohorts.biology.tables.in_eggs else self.how.ssb_unit

    @property
    def recurs(self) -> bool:
        """Whether productivity switches to and fro, between two Markov regimes."""
        return self.assumption == REGIMES

    @cached_property
    def shifts(self) -> tuple[Shift, ...]:
        """Those that are assumed, but for any that leave a level too few years."""
        years, found = self.pairs.years, []
        if len(years) < FEWEST_YEARS:
            return ()
        if self.recurs:
            fit = self._model().fit(self.cohorts.stock)
            path = fit.path[years].to_numpy() if fit.status.is_maximum else 0 * years
            switches = years[1:][np.diff(path) != 0]
            is_usable = np.unique(path, return_counts=True)[1].min() >= _FEWEST_A_LEVEL
            return tuple(map(_in_year, switches.tolist())) if is_usable else ()
        if self.assumption == TEST and not self.how.ignore_shift:
            found = list(self.finding.changes)
        elif self.assumption == SHIFT:
            year = self.how.shift_year
            year = self.outlook.history.step_year if year is None and self.outlook else year
            found = [] if year is None else [_in_year(year)]
        first, last = years[_FEWEST_A_LEVEL], years[-_FEWEST_A_LEVEL]
        return tuple(shift for shift in found if first <= shift.year <= last)

    @property
    def objection(self) -> str | None:
        """Why the data cannot carry the assumption, if they cannot."""
        if self.assumption == RECENT and len(self.pairs.years) < FEWEST_YEARS:
            return f"The recent years must have {FEWEST_YEARS} with data. Change --recent."
        if self.assumption == SHIFT and not self.shifts:
            return f"A shift needs {_FEWEST_A_LEVEL} years on each side. Change --shift-year."
        if self.recurs and not self.shifts:
            return "Two Markov regimes have no usable fit. Assume something else."
        return None

    @cached_property
    def every_pair(self) -> Pairs:
        """SSB and recruits, without the years that an assessment filled in from its own curve."""
        stock = self.cohorts.stock
        has_both = ~np.isnan(stock.ssb * stock.recruits)
        every = Pairs(
            np.array(stock.years)[has_both], stock.ssb[has_both], stock.recruits[has_both]
        )
        kept = estimated_years(every.ssb, np.log(every.recruits))
        return Pairs._make(part[kept] for part in every)

    @cached_property
    def pairs(self) -> Pairs:
        """Those to which the curves are fitted."""
        every, recent = self.every_pair, self.how.recent
        if self.assumption != RECENT:
            return every
        span = (every.years[-1] - recent + 1, None) if isinstance(recent, Integral) else recent
        first, last = checked_span("recent", span)
        return Pairs._make(part[(every.years >= first) & (every.years <= last)] for part in every)

    @cached_property
    def ensemble(self) -> Ensemble:
        """The curves with AR(1) errors about any assumed levels."""
        if len(self.pairs.years) < FEWEST_YEARS:
            raise InputError(
                f"Advice needs {FEWEST_YEARS} years with SSB and recruits, and there are "
                f"{len(self.pairs.years)}."
            )
        how = self.how
        return ensemble_of(self.pairs, how.curves, self.shifts, how.recruit_phi, recurs=self.recurs)

    @cached_property
    def posterior(self) -> Ensemble | OutlookEnsemble:
        """What the draws come from."""
        if self.assumption != OUTLOOK:
            return self.ensemble
        values = covariate_values([self.cohorts.stock], self.covariates)
        return OutlookEnsemble.of(self.ensemble, values)

    @property
    def _is_bootstrap(self) -> bool:
        return self.how.fit_error == "bootstrap" and self.assumption != OUTLOOK

    @property
    def weights(self) -> pd.DataFrame:
        """By curve: its `aicc`, and its `weight`. In a bootstrap: its share of replicates."""
        weights = self.posterior.weights()
        if not self._is_bootstrap:
            return weights
        wins = np.bincount(self.ensemble.shapes.curve[self.draws.shape], minlength=len(weights))
        return weights.assign(weight=wins / wins.sum())

    def log_recruits(self, ssb: Floats) -> Floats:
        """(run, SSB): each draw's curve, at its present level."""
        return self.ensemble.log_recruits(self.draws, ssb)

    @cached_property
    def corners(self) -> Corners:
        """Of the hockey stick, over all years, with a level for each assumed regime."""
        pairs, shifts = self.every_pair, self.shifts
        if len(pairs.years) < FEWEST_YEARS:
            return dict.fromkeys(ERRORS)
        if self.assumption == RECENT and self.pairs.years[0] >= pairs.years[_FEWEST_A_LEVEL]:
            shifts = (_in_year(int(self.pairs.years[0])),)
        corners = corners_of(pairs, shifts, self.recurs)
        history = self.outlook.history if self.assumption == OUTLOOK and self.outlook else None
        if history is None or history.step_year is None:
            return corners
        with_step = corners_of(pairs, (_in_year(history.step_year),))
        # A step can explain away the poor recruits of low SSB, so it takes strong evidence.
        share = history.step_odds / (history.step_odds + STRONG_EVIDENCE)
        return blended(corners, with_step, share, pairs.ssb.max())

    @property
    def corner(self) -> Corner | None:
        return highest(self.corners)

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
        if self.assumption != TEST or self.how.ignore_shift:
            return None
        if self.finding.changes or not self.finding.is_borderline:
            return None
        year = describe_shifts(self.finding.series).shifts[-1].year
        other = replace(self, assumption=SHIFT, how=replace(self.how, shift_year=year))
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
        if self._is_bootstrap:
            draws = self.ensemble.bootstrap(random, count, [shift.year for shift in self.shifts])
        else:
            draws = self.posterior.draw(random, count)
        real = np.maximum(1 - (self.measurement_sd / draws.sd) ** 2, 1e-12)
        phi = np.clip(draws.phi / real, -_MOST_PHI, _MOST_PHI)
        if self.how.recruit_phi is not None:
            phi = np.full(count, self.how.recruit_phi)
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

    @property
    def hockey_stick_parameters(self) -> dict[str, Floats]:
        """In place of `curve_parameters`: a hockey stick with its corner at Blim.

        Each draw keeps its productivity: its mean log recruits over the present regime's SSB.
        """
        ssb, p = self.pairs.ssb, self.curve_parameters
        if self.shifts and not self.recurs:
            ssb = ssb[self.pairs.years >= self.shifts[-1].year]
        plateau = (self.log_recruits(ssb) - np.log(np.minimum(ssb / self.blim, 1))).mean(1)
        no_curve, corner = np.full_like(p["curve"], -1), np.full_like(p["level"], self.blim)
        return p | {"curve": no_curve, "level": plateau[:, None], "corner": corner}

    @cached_property
    def today(self) -> Start:
        """The numbers at age, in one lane."""
        return self.cohorts.today(1)

    def future(self, years: int, long_run: bool = False) -> Future:
        """From today, a draw a run: in the present regime, or moving among all those seen."""
        changes = self.changes_of_level(years) if long_run or self.recurs else 0
        deviation = self._errors(years) + changes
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

    def changes_of_level(self, years: int) -> Floats:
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


def _in_year(year: int) -> Shift:
    """A shift whose year is taken as known."""
    return Shift(year, year, year, np.nan, np.nan, np.nan)
