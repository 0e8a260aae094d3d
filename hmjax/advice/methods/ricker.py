"""Zhang et al.'s seven methods, each from its Ricker fit to its future."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hmjax.advice.methods.points import Outcome
from hmjax.advice.methods.productivity import PROCESSES, History
from hmjax.advice.methods.usable import objection
from hmjax.advice.population.per_recruit import Life
from hmjax.advice.population.projection import Future, normal_scores, ricker
from hmjax.advice.settings import Settings
from hmjax.core.arrays import Floats
from hmjax.core.results.fit import Fit
from hmjax.densities import AR1
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.fisheries.recruitment.time_varying import TimeVaryingFit, TimeVaryingRicker
from hmjax.io.recruitment import Stock
from hmjax.io.tables.cells import checked_span

_FEWEST_YEARS = 7


@dataclass(frozen=True, eq=False)
class RickerMethods:
    """The Ricker fits behind the seven methods, and the futures that follow from them.

    Each model is fitted when a method first needs it. It is None if there are too few years.
    """

    stock: Stock
    life: Life
    lag: int
    how: Settings

    @cached_property
    def whole(self) -> Fit | None:
        return self._constant(self.stock.years)

    @cached_property
    def recent(self) -> Fit | None:
        years, recent = self.stock.years, self.how.recent
        if not isinstance(recent, tuple | list):
            return self._constant(years[-recent:])
        first, last = checked_span("recent", recent)
        return self._constant(range(max(first, years.start), min(last + 1, years.stop)))

    @cached_property
    def varying(self) -> TimeVaryingFit | None:
        model = TimeVaryingRicker(self.how.process, self.how.measurement_sd)
        return model.fit(self.stock) if _has_enough(self.stock) else None

    def fit_of(self, method: str) -> dict[str, Fit]:
        """The one fit that a method rests on, by its name; or nothing."""
        name = "time-varying" if method in PROCESSES else "whole" if method == "noise" else method
        fit = self.varying if method in PROCESSES else getattr(self, name)
        return {} if fit is None else {name: fit}

    def future(self, method: str) -> Future | Outcome:
        """The method's simulated recruitment, or the reason why it has no MSY."""
        fit, how = next(iter(self.fit_of(method).values()), None), self.how
        if fit is None:
            return Outcome.NO_FIT
        if reason := objection(fit):
            return reason
        alpha, beta = (np.ravel(fit.estimates.get(name, 0.0)) for name in ("alpha", "beta"))
        if not beta[0] > 0:
            return Outcome.NO_DENSITY_DEPENDENCE
        if method in ("whole", "recent"):  # advice error alone makes their replicates differ
            levels = np.full((how.replicates if how.methods_error_sd else 1, how.horizon), alpha)
        else:
            if method == "noise":
                centre, variance = alpha, self._process_variance(fit)
                levels = centre + np.sqrt(variance) * self._scores
            else:
                levels = PROCESSES[method](self._past, self._scores)
                centre = self._past.values.mean()
            if how.bias_correct:  # the mean of productivity becomes its fitted median
                levels = levels - np.log(np.exp(levels - centre).mean())
        return Future(ricker, {"beta": beta}, self.life, self.lag, levels)

    def with_its_noise(self, method: str, future: Future) -> Future:
        """The future of `whole` or `recent`, with errors like its residuals, to count risks in."""
        fit: Any = self.fit_of(method)[method]
        fitted = fit.fitted()
        residuals = np.log(fitted["recruits"] / fitted["fitted"])
        phi = np.clip(np.nan_to_num(residuals.autocorr()), -0.95, 0.95) if residuals.std() else 0.0
        sd = np.sqrt(self._process_variance(fit))
        errors = AR1(phi, sd).coloured(self._scores.T).T - self.how.bias_correct * sd**2 / 2
        return replace(future, deviation=future.deviation + errors)

    @cached_property
    def measurement_sd(self) -> float:
        """That of the settings, or else the time-varying fit's estimate."""
        if self.how.measurement_sd is not None:
            return self.how.measurement_sd
        return float(self.varying.estimates["measurement_sd"]) if self.varying else 0.0

    @cached_property
    def _scores(self) -> Floats:
        return normal_scores(self.how.seed, 0, self.how.replicates, self.how.horizon)

    @cached_property
    def _past(self) -> History:
        assert self.varying is not None
        by_year = self.varying.productivity
        values = by_year["value"].where(by_year["observed"])
        phi = self.varying.estimates.get("phi")
        if phi is None:  # a random walk has none, so take that of its path
            phi = values.autocorr() if values.std() > 1e-9 else 0.0
        return History(
            values.dropna().to_numpy(), float(np.clip(np.nan_to_num(phi), -0.999, 0.999))
        )

    def _process_variance(self, fit: Fit) -> float:
        return max(float(fit.estimates["sigma"][0] ** 2 - self.measurement_sd**2), 0.0)

    def _constant(self, years: range) -> Fit | None:
        if not (years and _has_enough(part := self.stock.during(years))):
            return None
        return Recruitment("ricker", 1).fit(part)


def _has_enough(stock: Stock) -> bool:
    return bool((~np.isnan(stock.ssb)).sum() >= _FEWEST_YEARS)
