"""`msy`: one stock's reference points by each method."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.advice.harvest import advice_error
from hmjax.advice.methods.points import Outcome, Points, Scope, reference_points
from hmjax.advice.methods.regime import NO_REGIMES, regime_points
from hmjax.advice.methods.ricker import RickerMethods
from hmjax.advice.methods.switching import Switching
from hmjax.advice.methods.usable import objection
from hmjax.advice.population.history import Cohorts, cohorts_of
from hmjax.advice.population.per_recruit import Life, per_recruit_points
from hmjax.advice.population.projection import Future
from hmjax.advice.results import Advice
from hmjax.advice.settings import METHODS, Settings, checked_methods
from hmjax.core.arrays import Progress
from hmjax.core.results.fit import Fit
from hmjax.errors import InputError, options_of
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.io.biology import Biology
from hmjax.io.recruitment import Stock, stock_of
from hmjax.markov.verdict.comparison import Comparison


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
    """MSY, FMSY and BMSY by long projections, under each method's view of future recruitment.

    - `data`: year, ssb and recruits. With `lag`, they are by calendar year and are paired here.
    - `recruit_age`: by default the data's own, else the lag, else the biology's youngest age.
    - `fit`: a fit or comparison for `regime`. Else the test picks 1 or 2 Beverton-Holt regimes.
    - `growth`: a fit or comparison whose regimes scale the weights at age, by a chain of their own.
    - `regime_biology`: one for each regime of `fit`, or "years" to average each over its own.
    - `settings`: `recent`, `measurement_sd`, `process`, `bias_correct`, `blim`, `spr`, `f_max`,
      `advice_sd`, `advice_phi`, `replicates`, `horizon`, `draws` and `seed`.
    """
    names, how = checked_methods(methods), options_of(Settings, settings)
    if "regime" not in names and any(given is not None for given in (fit, growth, regime_biology)):
        raise InputError("Regimes of recruitment, growth or biology need the method regime.")
    cohorts = cohorts_of(stock_of(data, lag=lag), biology, recruit_age)
    stock, own = cohorts.stock, cohorts.biology
    ratio, warnings = cohorts.checked()
    notes = [f"Recruits are of age {own.ages[0]}, {cohorts.lag} years after spawning."]
    fits: dict[str, Fit] = {}
    blim = how.blim or _blim(stock, fits, notes)
    size = how.seed, how.replicates, how.horizon
    error = advice_error(how.advice_sd, how.advice_phi, *size) if how.advice_sd else None
    scope = Scope(float(np.nanmedian(stock.recruits)), how.f_max, blim, error)

    rickers = RickerMethods(stock, Life.of([own]), cohorts.lag, how)
    points: dict[str, Points] = {}
    futures, regimes, switching = {}, NO_REGIMES, None
    sizes = _selected("Growth", growth, notes, warnings)
    for done, name in enumerate(names):

        def note(share: float, done: int = done) -> None:
            if progress is not None:
                progress((done + share) / len(names))

        future: Future | Outcome
        if name != "regime":
            future = rickers.future(name)
            fits |= rickers.fit_of(name)
            warnings += [] if rickers.fit_of(name) else [f"{name} needs 7 years with data."]
        else:
            given = fit or Recruitment().compare(stock, defaults.MSY_REGIMES, seed=how.seed)
            fits[name] = _selected("Recruitment", given, notes, warnings)
            _check_fits(fits[name], sizes, stock)
            if reason := objection(fits[name]):
                future = reason
            else:
                switching = _switching(fits[name], sizes, regime_biology, cohorts, how)
                points[name], future, regimes = regime_points(switching, scope, how, note)
        if isinstance(future, Outcome):
            points[name] = Points(future)
        else:
            points[name], futures[name] = (
                points.get(name) or reference_points(future, scope),
                future,
            )
        note(1)
    warnings += _doubts(stock, points, regimes, fits, sizes)
    per_recruit = per_recruit_points(own, how.spr)
    found = points, regimes, per_recruit, fits, ratio, how, notes, warnings
    return Advice(*found, scope, cohorts, futures, switching)


def _blim(stock: Stock, fits: dict[str, Fit], notes: list[str]) -> float:
    fits["hockey-stick"] = fit = Recruitment("hockey-stick", 1).fit(stock)
    corner, lowest = float(fit.estimates["breakpoint"][0]), float(np.nanmin(stock.ssb))
    if not (fit.status.is_maximum and corner < np.nanmax(stock.ssb)):
        notes.append("The hockey stick has no corner in the SSB seen. For risks, pass --blim.")
        return np.nan
    notes.append(
        "Blim is the corner of the hockey stick."
        if corner > lowest
        else "Recruitment does not fall at low SSB, so Blim is the lowest SSB seen."
    )
    return max(corner, lowest)


def _selected(what: str, given: Any, notes: list[str], warnings: list[str]) -> Any:
    if not isinstance(given, Comparison):
        return given
    if not given.fits:
        raise InputError(f"{what} has too few years for the method regime. {given.left_out[0][1]}")
    notes.append(f"{what}: {given.verdict}")
    warnings += [f"{what}: {text}" for text in given.warnings]
    return given.best or given.every_fit[0]


def _switching(
    fit: Any, growth: Any, given: Sequence[Biology] | str | None, cohorts: Cohorts, how: Settings
) -> Switching:
    own = cohorts.biology
    if given is None:
        biologies = [own]
    elif isinstance(given, str):
        if given != "years" or not own.years:
            raise InputError("regime_biology must be a list, or 'years' for a biology by year.")
        years = fit.years + (cohorts.years.start - cohorts.stock.years.start)
        biologies = [own.during(years[fit.path == k + 1]) for k in range(fit.regimes)]
    else:
        biologies = [cohorts_of(cohorts.stock, one, own.ages[0]).biology for one in given]
        if len(biologies) != fit.regimes or any(one.ages != own.ages for one in biologies):
            raise InputError(
                f"The fit has {fit.regimes} regime{'s' * (fit.regimes > 1)}. Give each a biology, "
                f"of ages {own.ages[0]}-{own.ages[-1]}, from the lowest recruitment up."
            )
    sizes: Any = growth, growth and growth.working.estimates
    return Switching(fit, fit.working.estimates, biologies, cohorts.lag, how.bias_correct, *sizes)


def _check_fits(fit: Any, growth: Any, stock: Stock) -> None:
    """`fit` may begin in another year, but its curves must be of these fish, in these units."""
    if not (isinstance(fit, RecruitmentFit) and fit.stocks == [None]):
        raise InputError("fit must be one stock's, from Recruitment.fit.")
    if growth is not None and not (isinstance(growth, GrowthFit) and growth.status.has_estimates):
        raise InputError("growth must be a fit from Growth.fit that is converged or on a bound.")
    remedy = "Fit the same data, with the same lag."
    if fit.years[-1] != stock.years[-1]:
        raise InputError(
            f"The fit ends in {fit.years[-1]} and the data in {stock.years[-1]}. {remedy}"
        )
    fitted = fit.fitted().reindex(stock.years)
    for name in ("ssb", "recruits"):
        theirs, ours = fitted[name].to_numpy(), getattr(stock, name)
        for k in np.flatnonzero(np.abs(theirs / ours - 1) > 1e-6):
            raise InputError(
                f"The fit has {name} {theirs[k]:.7g} in {stock.years[k]}, and the data have "
                f"{ours[k]:.7g}. {remedy}"
            )


def _doubts(
    stock: Stock,
    points: dict[str, Points],
    regimes: pd.DataFrame,
    fits: dict[str, Fit],
    growth: GrowthFit | None,
) -> list[str]:
    doubts, highest = [], np.nanmax(stock.ssb)
    for name, fit in fits.items():
        if name != "hockey-stick" and not fit.status.is_maximum:
            doubts.append(f"The {name} fit is {fit.message}")
        elif name in ("whole", "recent", "time-varying"):
            beta, error = (np.ravel(part["beta"])[0] for part in (fit.estimates, fit.se))
            if 0 < beta < 2 * error:
                doubts.append(
                    f"In the {name} fit, β is within two standard errors of 0. MSY and BMSY are in "
                    "proportion to 1/β, so the data set them no upper limit."
                )
    sizes = {name: one.bmsy for name, one in points.items()}
    sizes |= {f"regime {r.regime}": r.bmsy for r in regimes.dropna(subset="regime").itertuples()}
    if beyond := [name for name, size in sizes.items() if size > highest]:
        doubts.append(f"BMSY is above any SSB seen, so it is extrapolated: {', '.join(beyond)}.")
    if rough := [name for name, one in points.items() if one.msy_mc > 0.05 * one.msy]:
        doubts.append(
            f"The Monte Carlo error is over 5% for {', '.join(rough)}: raise --replicates."
        )
    for what, chain in (("Regime", fits.get("regime")), ("Growth regime", growth)):
        stays = getattr(chain, "durations", [])
        doubts += [
            f"{what} {k} was never seen to end, so the long run is that regime alone. Its limits "
            "allow for a return."
            for k, years in enumerate(stays, 1)
            if len(stays) > 1 and years == np.inf
        ]
    return doubts
