"""What `msy` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.advice.harvest import Harvest, advice_error, paths_frame, run_rules
from hmjax.advice.methods.points import Outcome, Points, Scope
from hmjax.advice.methods.switching import Switching
from hmjax.advice.population import projection
from hmjax.advice.population.history import Cohorts
from hmjax.advice.population.long_term import equilibrium_start
from hmjax.advice.population.projection import Fishing, Future
from hmjax.advice.rules import Rule
from hmjax.advice.settings import Settings
from hmjax.core.results.fit import Fit
from hmjax.display import Shown
from hmjax.errors import InputError, choice, real_number, whole_number
from hmjax.finding.result import Finding, find
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.io.biology import Biology

_TRIGGER = 1.4
"""Times Blim: ICES's usual precautionary margin."""


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Shown):
    points: dict[str, Points]
    """By method. That of `regime` is for the long run."""
    regimes: pd.DataFrame
    """A row for each regime, held for ever, and one for the long run, with 95% limits."""
    per_recruit: dict[str, float]
    fits: dict[str, Fit]
    """Those of `whole`, `recent`, `time-varying`, `hockey-stick` and `regime` that were needed."""
    ssb_ratio: float
    """The SSB that the recruits and the biology imply, over that in the data."""
    settings: Settings
    notes: list[str]
    warnings: list[str]
    scope: Scope
    cohorts: Cohorts
    futures: dict[str, Future]
    switching: Switching | None

    @cached_property
    def finding(self) -> Finding:
        """Whether productivity shifted for good, by the curve of `regime`, or else the default."""
        fit = self.fits.get("regime")
        if isinstance(fit, RecruitmentFit) and (series := fit.model.yearly_series(fit.rows)):
            return find(series, self.settings.seed)
        return Recruitment().finding(self.cohorts.stock, seed=self.settings.seed)

    @property
    def blim(self) -> float:
        return self.scope.blim

    @property
    def biology(self) -> Biology:
        return self.cohorts.biology

    def table(self) -> pd.DataFrame:
        """A row a method, with the fields of `Points`."""
        records = [one.record() for one in self.points.values()]
        return pd.DataFrame(records, pd.Index(self.points, name="method"))

    def curves(self) -> pd.DataFrame:
        """A row for each method and F: the long-term catch, SSB and risk."""
        found = {name: one.curve for name, one in self.points.items() if len(one.curve)}
        if not found:
            return pd.DataFrame(columns=["method", "f"])
        return pd.concat(found, names=["method"]).reset_index()

    def paths(self, method: str, f: float | None = None) -> pd.DataFrame:
        """The very runs behind a method's points, at FMSY or at `f`. Years count from 1.

        `deviation` is log productivity, or for `regime` the log distance from the regime's curve.
        """
        found = choice("method", method, self.points)
        if method not in self.futures or (f is None and found.status != Outcome.OK):
            raise InputError(f"{method} has no FMSY to run. {found.status.remedy}")
        future, error = self.futures[method], self.scope.error
        at = np.array([found.fmsy if f is None else real_number("f", f, 0, 10)])
        start = equilibrium_start(future, at, np.array([self.scope.recruits]))
        runs = projection.paths(future, start, Fishing(at, error=error))
        frame = paths_frame(runs, 0, range(1, self.settings.horizon + 1))
        regime = 1 if future.regime is None else future.regime.ravel() + 1
        return frame.assign(deviation=future.deviation.ravel(), regime=regime)

    def harvest(
        self,
        rules: Mapping[str, Rule] | Sequence[Rule] | None = None,
        years: int = defaults.HARVEST_YEARS,
    ) -> Harvest:
        """Run rules from today's numbers and regime probabilities, under the `regime` fit.

        By default they are FMSY, MSY, FMSY with a trigger of 1.4 Blim, and each regime's FMSY.
        """
        if self.switching is None:
            raise InputError("Harvest rules need the method regime, with a usable fit.")
        named = self.usual_rules() if rules is None else rules
        if not isinstance(named, Mapping):
            named = {str(rule): rule for rule in ([named] if isinstance(named, Rule) else named)}
        if not named or not all(isinstance(rule, Rule) for rule in named.values()):
            raise InputError("Give the rules to run, each a Rule, such as --rule f=0.2.")
        how = self.settings
        size = how.replicates, whole_number("The years of harvest", years, 2, how.horizon)
        sd = defaults.ADVICE_SD if how.advice_sd is None else how.advice_sd
        error = advice_error(sd, how.advice_phi, how.seed, *size)
        future, start = self.switching.future(*size, how.seed, None), self.cohorts.today(len(named))
        runs = run_rules([*named.values()], self.switching, future, start, error)
        first = self.cohorts.years.stop
        return Harvest(named, range(first, first + years), self.blim, sd, runs)

    def usual_rules(self) -> dict[str, Rule]:
        """Those that the reference points allow. A stock that cannot replace itself gets F = 0."""
        rules, long_run = {}, self.points.get("regime", Points(Outcome.NO_FIT))
        if long_run.status == Outcome.OK:
            rules = {
                "constant F": Rule(f=long_run.fmsy),
                "constant catch": Rule(catch=long_run.msy),
            }
            if np.isfinite(self.blim):
                rules["trigger"] = Rule(f=long_run.fmsy, trigger=_TRIGGER * self.blim)
        held = self.regimes.dropna(subset="regime")
        targets = held["fmsy"].mask(held["status"] == Outcome.CANNOT_REPLACE, 0.0)
        if held["regime"].nunique() > 1 and targets.notna().all():
            rules["follow the regime"] = Rule(f=tuple(targets.groupby(held["regime"]).mean()))
        return {"no fishing": Rule(f=0.0)} | rules

    def _parts(self) -> list[object]:
        main = ["status", "msy", "fmsy", "bmsy", "msy_mc", "fmsy_mc", "bmsy_mc"]
        by_regime = [self.regimes] if len(self.regimes) else []
        return [self.finding.sentence, self.table()[main], *by_regime, *self.warnings]
