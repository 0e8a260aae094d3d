"""What `msy` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.advice.harvest import Harvest, paths_frame, run_rules
from hmjax.advice.methods.points import Outcome, Points, Scope
from hmjax.advice.methods.regime_fit import curve_name
from hmjax.advice.methods.switching import Switching
from hmjax.advice.population import projection
from hmjax.advice.population.history import Cohorts
from hmjax.advice.population.long_term import equilibrium_start
from hmjax.advice.population.projection import Fishing, Future
from hmjax.advice.recommended.basis import Basis, finding_of
from hmjax.advice.recommended.result import Recommendation, recommend
from hmjax.advice.rules import Rule
from hmjax.advice.settings import Settings
from hmjax.core.results.fit import Fit
from hmjax.display import Shown
from hmjax.errors import InputError, choice, real_number, whole_number
from hmjax.finding.result import Finding
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.io.biology import Biology


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Shown):
    """The `finding`, the `recommendation` that follows, and in `table()` each method's points.

    advice = hmjax.msy(stock, biology)
    print(advice.recommendation, advice.harvest())
    """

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
    given_basis: Basis | None = None
    """None in a pickle from before there was a recommendation: use `basis`."""
    has_own_model: bool = True
    """Whether the user gave the model of `regime`, which harvest rules then follow."""

    @cached_property
    def basis(self) -> Basis:
        """What the recommendation rests on."""
        if self.given_basis is not None:
            return self.given_basis
        finding = finding_of(self.cohorts.stock, self.fits.get("regime"), self.settings)
        return Basis(self.cohorts, finding, self.settings, self.settings.measurement_sd or 0.0)

    @property
    def finding(self) -> Finding:
        """Whether productivity shifted for good."""
        return self.basis.finding

    @cached_property
    def recommendation(self) -> Recommendation:
        """The one set of points to adopt. It is projected when it is first asked for."""
        return recommend(self.basis)

    @property
    def blim(self) -> float:
        """That of the methods' risks: the given one, or a hockey stick's by least squares.

        The recommendation and the rules have their own, which allows for shifts and runs.
        """
        return self.scope.blim

    @property
    def biology(self) -> Biology:
        return self.cohorts.biology

    def table(self) -> pd.DataFrame:
        """A row a method, with the fields of `Points`. `curve_names` has their curves."""
        records = [one.record() for one in self.points.values()]
        columns = list(Points(Outcome.OK).record())
        return pd.DataFrame(records, pd.Index(self.points, name="method"), columns)

    @property
    def curve_names(self) -> dict[str, str]:
        """The stock-recruit curve of each method."""
        fit = self.fits.get("regime")
        of_regime = curve_name(fit) if isinstance(fit, RecruitmentFit) else ""
        return {name: of_regime if name == "regime" else "ricker" for name in self.points}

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
        """Run rules from today's numbers and the last residual, with the error in the fit.

        They meet the recommendation's present regime, or the user's own model. By default they are
        the `usual_rules`.
        """
        if self.has_own_model and self.switching is None:
            raise InputError("Harvest rules need the method regime, with a usable fit.")
        named = self.usual_rules() if rules is None else rules
        if not isinstance(named, Mapping):
            named = {str(rule): rule for rule in ([named] if isinstance(named, Rule) else named)}
        if not named or not all(isinstance(rule, Rule) for rule in named.values()):
            raise InputError("Give the rules to run, each a Rule, such as --rule f=0.2.")
        how, basis, cohorts = self.settings, self.basis, self.cohorts
        years = whole_number("The years of harvest", years, 2, how.horizon)
        if self.has_own_model and self.switching is not None:
            unseen = len(cohorts.years) - len(cohorts.recruited)
            future = self.switching.from_today(how.replicates, years, how.seed, how.draws, unseen)
            recruitment = "the regime fit" + ", taken as known" * (not how.draws)
        else:
            future = basis.future(years)
            recruitment = "the recommendation's curves" + " and present level" * bool(basis.shifts)
        runs = run_rules([*named.values()], future, basis, self.switching)
        ahead = range(cohorts.years.stop, cohorts.years.stop + years)
        return Harvest(named, ahead, basis.blim, how.error_sd, runs, recruitment, how.ssb_unit)

    def usual_rules(self) -> dict[str, Rule]:
        """No fishing, FMSY, MSY, ICES's rule as `trigger`, and each Markov regime's FMSY.

        They are those that the points allow. A regime that cannot replace itself gets F = 0.
        """
        if self.has_own_model:
            own = self.points.get("regime", Points(Outcome.NO_FIT))
            fmsy, advised, catch, trigger = own.fmsy, own.fmsy, own.msy, self.basis.bpa
        else:
            names = "fmsy", "f_advised", "catch", "btrigger"
            fmsy, advised, catch, trigger = (self.recommendation[name] for name in names)
        rules = {}
        if np.isfinite(fmsy):
            rules = {"constant F": Rule(f=fmsy), "constant catch": Rule(catch=catch)}
        if advised > 0 and trigger > 0:
            rules["trigger"] = Rule(f=advised, trigger=trigger, delay=0)
        held = self.regimes.dropna(subset="regime")
        targets = held["fmsy"].mask(held["status"] == Outcome.CANNOT_REPLACE, 0.0)
        if held["regime"].nunique() > 1 and targets.notna().all():
            rules["follow the regime"] = Rule(f=tuple(targets.groupby(held["regime"]).mean()))
        return {"no fishing": Rule(f=0.0)} | rules

    def _parts(self) -> list[object]:
        main = ["status", "msy", "fmsy", "bmsy", "msy_mc", "fmsy_mc", "bmsy_mc"]
        table = self.table()[main].assign(curve=self.curve_names)
        checks = [part for part in (table, self.regimes) if len(part)]
        return [self.finding.sentence, *self.recommendation._parts(), *checks, *self.warnings]
