"""The fits behind the method `regime`: the user's own, checked, or else ones selected here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hmjax.advice.methods.switching import Switching
from hmjax.advice.population.history import Cohorts, cohorts_of
from hmjax.advice.settings import Settings
from hmjax.errors import InputError
from hmjax.fisheries import drift
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.io.biology import Biology
from hmjax.io.recruitment import Stock
from hmjax.markov.model_selection.comparison import Comparison


def curve_name(fit: RecruitmentFit) -> str:
    """The name of a fit's curve as `--curve` takes it, or "own"."""
    shape = getattr(fit.model.emission, "shape", None)
    return next((name for name, one in CURVES.items() if isinstance(shape, type(one))), "own")


def selected(what: str, given: Any, notes: list[str], warnings: list[str]) -> Any:
    """A fit as it is, or a comparison's selected fit, with its reasons and warnings as notes."""
    for fit in given.every_fit if isinstance(given, Comparison) else [given]:
        drift.refuse(getattr(fit, "model", None), "advice, whose outlook allows for drift itself")
    if not isinstance(given, Comparison):
        return given
    if not given.fits:
        raise InputError(f"{what} has too few years for the method regime. {given.left_out[0][1]}")
    notes.append(f"{what}: {given.verdict}")
    warnings += [f"{what}: {text}" for text in given.warnings]
    return given.best or given.every_fit[0]


def switching_of(
    fit: Any,
    growth: Any,
    given: Sequence[Biology] | str | None,
    cohorts: Cohorts,
    how: Settings,
    measurement_sd: float,
) -> Switching:
    """The model that the method `regime` projects. `given` is the `regime_biology` of `msy`."""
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
    return Switching(
        fit,
        fit.working.estimates,
        biologies,
        cohorts.lag,
        how.bias_correct,
        growth,
        growth and growth.working.estimates,
        measurement_sd,
    )


def check_fits(fit: Any, growth: Any, stock: Stock) -> None:
    """Refuse a user's fits unless they are of this stock, in these units.

    `fit` may begin in another year than the stock does.
    """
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
        of_fit, of_data = fitted[name].to_numpy(), getattr(stock, name)
        for k in np.flatnonzero(np.abs(of_fit / of_data - 1) > 1e-6):
            raise InputError(
                f"The fit has {name} {of_fit[k]:.7g} in {stock.years[k]}, and the data have "
                f"{of_data[k]:.7g}. {remedy}"
            )
