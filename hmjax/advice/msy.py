"""`msy`: one stock's recommended reference points, and those of each method beside them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.methods import regime_fit
from hmjax.advice.methods.doubts import doubts
from hmjax.advice.methods.points import Outcome, Points, Scope, reference_points, with_risks_of
from hmjax.advice.methods.regime import NO_REGIMES, regime_points
from hmjax.advice.methods.ricker import RickerMethods
from hmjax.advice.methods.usable import objection
from hmjax.advice.population.advice_error import f_error
from hmjax.advice.population.checks import checked
from hmjax.advice.population.history import cohorts_of
from hmjax.advice.population.per_recruit import Life, per_recruit_points
from hmjax.advice.population.projection import Future
from hmjax.advice.recommended.basis import FEWEST_YEARS, Basis, finding_of
from hmjax.advice.results import Advice
from hmjax.advice.settings import METHODS, Settings, checked_methods
from hmjax.core.arrays import Progress
from hmjax.core.results.fit import Fit
from hmjax.errors import InputError, choice, options_of
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.io.biology import Biology
from hmjax.io.recruitment import Stock, stock_of
from hmjax.markov.model_selection.comparison import Comparison


def msy(
    data: pd.DataFrame | Stock,
    biology: Biology | pd.DataFrame,
    methods: str | Iterable[str] = METHODS,
    *,
    lag: int | None = None,
    recruit_age: int | None = None,
    fit: RecruitmentFit | Comparison | None = None,
    growth: GrowthFit | Comparison | None = None,
    regime_biology: Sequence[Biology] | str | None = None,
    progress: Progress = None,
    **settings: Any,
) -> Advice:
    """Reference points for one stock, such as FMSY and Blim, from long projections by age.

    The result has one recommended set of points, which follows any lasting shift in productivity.
    Eight other methods show how much the points depend on what future recruitment is taken to be.
    Catches and biomasses are in the unit of the data's spawning stock biomass (SSB), and F is an
    instantaneous rate a year.

    Args:
        data: A data frame with the columns `year`, `ssb` and `recruits`, such as one from
            `read_recruitment`.
        biology: Weights, maturity and mortality at age, from `read_biology`, or a data frame that
            it can read. Recruits times weight must be in the unit of SSB.
        methods: The methods to run beside the recommendation, from "whole", "recent", "noise",
            "resample", "ar1", "cut-off", "bounded" and "regime". They take most of the time, and
            `[]` leaves them all out.
        lag: The years from spawning to recruitment, if the rows of `data` are calendar years and
            have yet to be paired. 0 says that each row pairs SSB with its own recruits already.
        recruit_age: The age of the recruits. By default it is the one that the data give, or else
            the lag, or else the biology's youngest age.
        fit: A recruitment fit or comparison of the same data, for the method "regime". By default
            a test selects one or two regimes of the curve that fits best.
        growth: A growth fit or comparison. In the method "regime", its regimes scale the weights
            at age, and follow a Markov chain of their own.
        regime_biology: For the method "regime", a biology for each regime from the lowest
            recruitment up, or "years" to average `biology` over each regime's own years.
        progress: A function that is called with the share of the methods' work that is done.
        **settings: Any attributes of :class:`~hmjax.advice.settings.Settings`, such as `curve`,
            `blim`, `replicates` and `seed`.

    Returns:
        An :class:`~hmjax.advice.results.Advice`, whose `recommendation` has the points to adopt and
        whose `harvest` runs harvest rules. If `fit`, `growth` or `regime_biology` is given, the
        rules follow that model of recruitment, while the recommendation keeps its own curves.

    Raises:
        InputError: If a setting is out of range, or the biology does not match the data's ages or
            units.

    Example:
        >>> import hmjax
        >>> stock = hmjax.example("recruitment")  # simulated, like the biology
        >>> biology = hmjax.read_biology(hmjax.example("biology"), plus_group=True)
        >>> advice = hmjax.msy(stock, biology, [], lag=0, replicates=200)
        >>> print(advice.finding.shifts, advice.recommendation.status)
        [1998] ok
        >>> print(f"FMSY is {advice.recommendation['fmsy']:.2f}")
        FMSY is 0.24
    """
    names, how = checked_methods(methods), options_of(Settings, settings)
    for curve in how.curves:
        choice("curve", curve, CURVES)
    has_own_model = any(given is not None for given in (fit, growth, regime_biology))
    if has_own_model and "regime" not in names:
        raise InputError("Regimes of recruitment, growth or biology need the method regime.")
    cohorts = cohorts_of(stock_of(data, lag=lag), biology, recruit_age)
    stock, own = cohorts.stock, cohorts.biology
    how = replace(
        how,
        ssb_unit=how.ssb_unit or stock.units[0],
        recruit_unit=how.recruit_unit or stock.units[1],
    )
    ratio, assumptions, warnings = checked(cohorts)
    notes = list(assumptions.values())
    sizes = regime_fit.selected("Growth", growth, notes, warnings)
    if regimes_fit := regime_fit.selected("Recruitment", fit, notes, warnings):
        regime_fit.check_fits(regimes_fit, sizes, stock)
    rickers = RickerMethods(stock, Life.of([own]), cohorts.lag, how)
    basis = Basis(cohorts, finding_of(stock, regimes_fit, how), how, rickers.measurement_sd)

    fits: dict[str, Fit] = {}
    blim = how.blim or (_plain_blim(stock, fits) if names else np.nan)
    error = f_error(how.methods_error_sd, how, how.horizon) if how.methods_error_sd else None
    scope = Scope(float(np.nanmedian(stock.recruits)), how.f_max, blim, error)
    points: dict[str, Points] = {}
    futures: dict[str, Future] = {}
    regimes, switching = NO_REGIMES, None
    for done, name in enumerate(names):

        def note(share: float, done: int = done) -> None:
            if progress is not None:
                progress((done + share) / len(names))

        future: Future | Outcome
        if name != "regime":
            future = rickers.future(name)
            points[name] = _ricker_points(name, future, rickers, scope)
            fits |= rickers.fit_of(name)
            warnings += [] if rickers.fit_of(name) else [f"{name} needs 7 years with data."]
        else:
            if regimes_fit is None:
                regimes_fit = regime_fit.selected("Recruitment", _compared(basis), notes, warnings)
                regime_fit.check_fits(regimes_fit, sizes, stock)
            fits[name] = regimes_fit
            if reason := objection(regimes_fit):
                points[name], future = Points(reason), reason
            else:
                switching = regime_fit.switching_of(
                    regimes_fit, sizes, regime_biology, cohorts, how, basis.measurement_sd
                )
                points[name], future, regimes = regime_points(switching, scope, how, note)
        futures |= {} if isinstance(future, Outcome) else {name: future}
        note(1)
    return Advice(
        points,
        regimes,
        per_recruit_points(own, how.spr),
        fits,
        ratio,
        how,
        notes,
        [*warnings, *doubts(stock, points, regimes, fits, sizes)],
        scope,
        cohorts,
        futures,
        switching,
        basis,
        has_own_model,
    )


def _ricker_points(
    name: str, future: Future | Outcome, rickers: RickerMethods, scope: Scope
) -> Points:
    if isinstance(future, Outcome):
        return Points(future)
    points = reference_points(future, scope)
    if name in ("whole", "recent"):
        return with_risks_of(points, rickers.with_its_noise(name, future), scope)
    return points


def _compared(basis: Basis) -> Comparison:
    """The numbers of regimes, under the curve that fits best."""
    how, curve = basis.how, basis.how.curves[0]
    if len(how.curves) > 1 and len(basis.pairs.years) >= FEWEST_YEARS:
        curve = basis.ensemble.weights()["weight"].idxmax()
    return Recruitment(curve).compare(
        basis.cohorts.stock, how.regimes, bootstrap=how.bootstrap, null=how.null, seed=how.seed
    )


def _plain_blim(stock: Stock, fits: dict[str, Fit]) -> float:
    """That of the eight methods' risks: the corner of a hockey stick, by least squares."""
    fits["hockey-stick"] = fit = Recruitment("hockey-stick", 1).fit(stock)
    corner, lowest = float(fit.estimates["breakpoint"][0]), float(np.nanmin(stock.ssb))
    if not (fit.status.is_maximum and corner < np.nanmax(stock.ssb)):
        return np.nan
    return max(corner, lowest)
