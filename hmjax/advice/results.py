"""What `msy` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.advice.harvest import Harvest, paths_frame, run_rules
from hmjax.advice.methods.points import Outcome, Points, Scope
from hmjax.advice.methods.regime_fit import curve_name
from hmjax.advice.methods.running import MethodResults, MethodsAsked
from hmjax.advice.methods.switching import Switching
from hmjax.advice.population import projection
from hmjax.advice.population.checks import starting_point
from hmjax.advice.population.history import Cohorts
from hmjax.advice.population.long_term import equilibrium_start
from hmjax.advice.population.projection import Fishing, Future
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.decisions import decision_table
from hmjax.advice.recommended.result import Recommendation, recommend
from hmjax.advice.recommended.words import level_of
from hmjax.advice.rules import Rule
from hmjax.advice.settings import TEST, Settings
from hmjax.changepoint.result import Finding
from hmjax.core.arrays import Progress
from hmjax.core.results.fit import Fit
from hmjax.display import Shown
from hmjax.errors import InputError, choice, real_number, whole_number
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.io.biology import Biology
from hmjax.outlook.posterior import FEWEST_YEARS
from hmjax.outlook.result import Outlook


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Shown):
    """One stock's reference points, as `msy` returns them.

    `recommendation` is the set to adopt, and `outlook` is what it expects of productivity.
    `decision_table()` sets other assumptions beside it, and `harvest()` runs harvest rules. The
    eight methods run when one of their results is first read, such as `table()` or `points`.
    Biomasses are in the unit of the data's SSB, as are catches unless that is eggs. F is a rate a
    year.

    Attributes:
        per_recruit: The values of F that need no stock-recruit curve. `fmax` gives the most yield
            per recruit, at `f01` that yield has a tenth of its first slope, and `fspr` leaves the
            share `settings.spr` of the unfished SSB per recruit. One that does not exist is NaN.
        ssb_ratio: The SSB that the recruits and the biology imply, over the SSB in the data. A
            value far from 1 suggests a slip in the units or ages.
        settings: The :class:`~hmjax.advice.settings.Settings` that were used.
        cohorts: The stock and its biology, from which today's numbers at age are worked out.
        given_basis: The stored value of `basis`. Read that, since an older pickle has None here.
        has_own_model: Whether the model of "regime" was given to `msy`, so that harvest rules
            follow it.
    """

    per_recruit: dict[str, float]
    ssb_ratio: float
    settings: Settings
    cohorts: Cohorts
    given_basis: Basis | None = None
    has_own_model: bool = True
    _asked: MethodsAsked | None = None

    @cached_property
    def basis(self) -> Basis:
        """The curves, Blim and draws of parameters on which the recommendation rests."""
        if self.given_basis is not None:
            return self.given_basis
        measurement_sd = self.settings.measurement_sd or 0.0
        return Basis(self.cohorts, self.settings, measurement_sd, own_fit=self.fits.get("regime"))

    @property
    def outlook(self) -> Outlook | None:
        """Where productivity stands, as `Recruitment.outlook` gives it. None under seven years."""
        return self.basis.outlook

    @property
    def finding(self) -> Finding:
        """The test of whether the stock's productivity shifted for good, and when."""
        return self.basis.finding

    def _run_methods(self, progress: Progress = None) -> MethodResults:
        """Their results then stand in place of the properties below, as in a pickle of 0.2.0."""
        basis, curves = self.basis, self.settings.curves

        def best_curve() -> str:
            if len(curves) == 1 or len(basis.pairs.years) < FEWEST_YEARS:
                return curves[0]
            return replace(basis, assumption=TEST).ensemble.weights()["weight"].idxmax()

        assert self._asked is not None
        results = self._asked.run(best_curve, progress)
        vars(self).update(results._asdict(), _asked=None)
        return results

    @cached_property
    def points(self) -> dict[str, Points]:
        """Each method's :class:`~hmjax.advice.methods.points.Points`, by its name.

        Those of "regime" are for the long run, in which the regimes come and go.
        """
        return self._run_methods().points

    @cached_property
    def regimes(self) -> pd.DataFrame:
        """The points of the method "regime", as a data frame.

        If there are several regimes, each has a row in which it holds for ever. The last row, with
        no `regime`, is the long run. Columns such as `fmsy_lower` and `fmsy_upper` are 95% limits.
        """
        return self._run_methods().regimes

    @cached_property
    def fits(self) -> dict[str, Fit]:
        """The methods' fits: of "whole", "recent", "time-varying", "hockey-stick" and "regime"."""
        return self._run_methods().fits

    @cached_property
    def notes(self) -> list[str]:
        """Sentences on what was assumed, and on what the methods selected."""
        return self._run_methods().notes

    @cached_property
    def warnings(self) -> list[str]:
        """Sentences on what is doubtful in the data and the methods."""
        return self._run_methods().warnings

    @cached_property
    def scope(self) -> Scope:
        """What the methods' projections share, such as their Blim and the errors in F."""
        return self._run_methods().scope

    @cached_property
    def futures(self) -> dict[str, Future]:
        """Each method's simulated recruitment, which `paths` projects again."""
        return self._run_methods().futures

    @cached_property
    def switching(self) -> Switching | None:
        """The model that the method "regime" projects, or None if there is none."""
        return self._run_methods().switching

    def decision_table(self) -> pd.DataFrame:
        """The points under each assumption about productivity, and the risk of being wrong.

        Returns:
            A data frame with a row for each value of the setting `assume` that the data allow.
            "test" has one only if it is `recommended`. The other rows have at most 250 replicates.

            - `title` names the assumption, with its years, and `status` is as a recommendation's.
            - `recruits` is their level in the next five years, at the SSB of next year's parents.
            - `f_advised`, `fmsy`, `msy`, `bmsy`, `blim` and `btrigger` are its points.
            - `catch` is the first year's catch by ICES's advice rule, with those points. It is 0
              if the stock cannot reach Blim in the year after.
            - `risk_if_outlook`, `risk_if_long-term` and so on are the long-term shares of years
              under Blim, if this row's rule is followed and that row, with its Blim, is true. As
              for Fp.05, that rule has its trigger alone, and never closes the fishery.
        """
        return self._decisions.copy()

    @cached_property
    def _decisions(self) -> pd.DataFrame:
        return decision_table(self.recommendation)

    @cached_property
    def recommendation(self) -> Recommendation:
        """The one set of points to adopt. It is projected when it is first asked for.

        It is a :class:`~hmjax.advice.recommended.result.Recommendation`.
        """
        return recommend(self.basis)

    @property
    def blim(self) -> float:
        """The Blim of the methods' risks, in the unit of SSB, or NaN if there is none.

        Unless it was given, it is the corner of a hockey stick fitted by least squares. The
        recommendation and the harvest rules use `recommendation["blim"]`, which allows for shifts
        and for autocorrelation.
        """
        return self.scope.blim

    @property
    def biology(self) -> Biology:
        """The biology that was projected, from the age of recruits up."""
        return self.cohorts.biology

    def table(self) -> pd.DataFrame:
        """The points of each method, with a row a method.

        The columns are the attributes of :class:`~hmjax.advice.methods.points.Points`, but for
        `curve`.
        """
        records = [one.record() for one in self.points.values()]
        columns = list(Points(Outcome.OK).record())
        return pd.DataFrame(records, pd.Index(self.points, name="method"), columns)

    @property
    def curve_names(self) -> dict[str, str]:
        """The name of each method's stock-recruit curve."""
        fit = self.fits.get("regime")
        of_regime = curve_name(fit) if isinstance(fit, RecruitmentFit) else ""
        return {name: of_regime if name == "regime" else "ricker" for name in self.points}

    def curves(self) -> pd.DataFrame:
        """The long-term catch, SSB and risk against F, with a row for each `method` and `f`.

        `catch` and `ssb` are means, and their `_lower` and `_upper` columns hold 90% of the
        replicates' own means. `risk` is the share of years with SSB under `blim`.
        """
        found = {name: one.curve for name, one in self.points.items() if len(one.curve)}
        if not found:
            return pd.DataFrame(columns=["method", "f"])
        return pd.concat(found, names=["method"]).reset_index()

    def paths(self, method: str, f: float | None = None) -> pd.DataFrame:
        """The simulated replicates behind a method's points, year by year.

        Args:
            method: One of the methods that were run.
            f: The constant F to fish at. By default it is the method's FMSY.

        Returns:
            A data frame with a row for each `replicate` (from 0) and `year` (from 1), and the
            columns `recruits`, `ssb`, `catch`, `f`, `deviation` and `regime`. `deviation` is log
            productivity, or for the method "regime" the log of recruits over the regime's curve.

        Raises:
            InputError: If the method has no usable fit, or has no FMSY and `f` is not given.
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
        """Project harvest rules from today's numbers at age and the last residual of recruits.

        Today is the year after the last SSB. Its numbers are the assessment's if the biology has
        them, and are otherwise rebuilt from the recruits. Recruitment follows the recommendation's
        curves and level, or the model that was given to `msy`. Each run draws its own parameters,
        so the risks include the error in the fit.

        Args:
            rules: A list of `Rule`, or a dict of them by name. By default they are the
                `usual_rules()`.
            years: The number of years to project.

        Returns:
            A :class:`~hmjax.advice.harvest.Harvest`, whose `table()` compares the rules.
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
            recruitment = f"the recommendation's curves, at {level_of(basis)}"
        by_regime = any(rule.f is not None and np.size(rule.f) > 1 for rule in named.values())
        runs = run_rules([*named.values()], future, basis, self.switching if by_regime else None)
        ahead = range(cohorts.years.stop, cohorts.years.stop + years)
        words = recruitment, how.ssb_unit, starting_point(cohorts), basis.catch_unit
        return Harvest(named, ahead, basis.blim, how.error_sd, runs, *words)

    def usual_rules(self) -> dict[str, Rule]:
        """The rules that `harvest` runs by default, by name.

        They are "no fishing", "constant F" at FMSY, "constant catch" at MSY, the advice rule of
        ICES as "trigger", and "follow the regime", which has each Markov regime's FMSY. A rule is
        left out if its points do not exist. A regime that cannot replace itself gets F = 0.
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
            blim = float(np.nan_to_num(self.basis.blim))
            rules["trigger"] = Rule(f=advised, trigger=trigger, delay=0, blim=blim)
        held = self.regimes.dropna(subset="regime")
        targets = held["fmsy"].mask(held["status"] == Outcome.CANNOT_REPLACE, 0.0)
        if held["regime"].nunique() > 1 and targets.notna().all():
            rules["follow the regime"] = Rule(f=tuple(targets.groupby(held["regime"]).mean()))
        return {"no fishing": Rule(f=0.0)} | rules

    def _parts(self) -> list[object]:
        outlook, asked = self.outlook, self._asked
        first = [*(one.sentence for one in outlook.outliers), outlook.sentence] if outlook else []
        said = [*first, *self.recommendation._parts()]
        if asked is not None:  # printing does not run the methods
            return [*said, *(text for text in asked.warnings if text not in first)]
        main = ["status", "msy", "fmsy", "bmsy", "msy_mc", "fmsy_mc", "bmsy_mc"]
        table = self.table()[main].assign(curve=self.curve_names)
        checks = [part for part in (table, self.regimes) if len(part)]
        return [*said, *checks, *(text for text in self.warnings if text not in first)]
