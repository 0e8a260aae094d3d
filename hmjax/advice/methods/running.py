"""Running the eight methods, which wait until something asks for their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.advice.methods import regime_fit
from hmjax.advice.methods.doubts import doubts
from hmjax.advice.methods.points import Outcome, Points, Scope, reference_points, with_risks_of
from hmjax.advice.methods.regime import NO_REGIMES, regime_points
from hmjax.advice.methods.ricker import RickerMethods
from hmjax.advice.methods.switching import Switching
from hmjax.advice.methods.usable import objection
from hmjax.advice.population.advice_error import f_error
from hmjax.advice.population.history import Cohorts
from hmjax.advice.population.projection import Future
from hmjax.advice.settings import Settings
from hmjax.core.arrays import Progress
from hmjax.core.results.fit import Fit
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.io.biology import Biology
from hmjax.io.recruitment import Stock


class MethodResults(NamedTuple):
    """`Advice` describes each part."""

    points: dict[str, Points]
    regimes: pd.DataFrame
    fits: dict[str, Fit]
    notes: list[str]
    warnings: list[str]
    scope: Scope
    futures: dict[str, Future]
    switching: Switching | None


@dataclass(frozen=True, eq=False)
class MethodsAsked:
    """The methods to run, and what they need. The last three are the user's own models, or None."""

    names: Sequence[str]
    cohorts: Cohorts
    how: Settings
    rickers: RickerMethods
    notes: Sequence[str]
    warnings: Sequence[str]
    fit: Any
    growth: Any
    regime_biology: Sequence[Biology] | str | None

    def run(self, curve: Callable[[], str], progress: Progress = None) -> MethodResults:
        """`curve` gives the name of the one that the method "regime" fits."""
        names, how, rickers, stock = self.names, self.how, self.rickers, self.cohorts.stock
        notes, warnings, regimes_fit, sizes = [*self.notes], [*self.warnings], self.fit, self.growth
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
                    test: dict[str, Any] = {
                        "bootstrap": how.bootstrap,
                        "null": how.null,
                        "seed": how.seed,
                    }
                    compared = Recruitment(curve()).compare(stock, how.regimes, **test)
                    regimes_fit = regime_fit.selected("Recruitment", compared, notes, warnings)
                    regime_fit.check_fits(regimes_fit, sizes, stock)
                fits[name] = regimes_fit
                if reason := objection(regimes_fit):
                    points[name], future = Points(reason), reason
                else:
                    switching = regime_fit.switching_of(
                        regimes_fit,
                        sizes,
                        self.regime_biology,
                        self.cohorts,
                        how,
                        rickers.measurement_sd,
                    )
                    points[name], future, regimes = regime_points(switching, scope, how, note)
            futures |= {} if isinstance(future, Outcome) else {name: future}
            note(1)
        warnings += doubts(stock, points, regimes, fits, sizes)
        return MethodResults(points, regimes, fits, notes, warnings, scope, futures, switching)


def _ricker_points(
    name: str, future: Future | Outcome, rickers: RickerMethods, scope: Scope
) -> Points:
    if isinstance(future, Outcome):
        return Points(future)
    points = reference_points(future, scope)
    if name in ("whole", "recent"):
        return with_risks_of(points, rickers.with_its_noise(name, future), scope)
    return points


def _plain_blim(stock: Stock, fits: dict[str, Fit]) -> float:
    """That of the eight methods' risks: the corner of a hockey stick, by least squares."""
    fits["hockey-stick"] = fit = Recruitment("hockey-stick", 1).fit(stock)
    corner, lowest = float(fit.estimates["breakpoint"][0]), float(np.nanmin(stock.ssb))
    if not (fit.status.is_maximum and corner < np.nanmax(stock.ssb)):
        return np.nan
    return max(corner, lowest)
