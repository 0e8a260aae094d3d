"""The model's parameters, with starts from a virtual population analysis."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Named
from hmjax.core.parameters.declaring import bounded, free, random
from hmjax.fisheries.catch_at_age.likelihood import Structure, predicted
from hmjax.io.catch_at_age.folder import AgeData

LEAST_SD, _MOST_CORRELATION = 0.005, 0.999
"""Nearer to 0 or to 1, the fit is all but the same, and rounding spoils its Hessian."""
_TERMINAL_F = 0.4


@dataclass(frozen=True, eq=False)
class Declarations:
    """Makes the parameters for `hmjax.fit`. `groups` has the ties of those that are by age."""

    model: Structure
    groups: Mapping[str, Any]
    years: list[int]
    ages: list[int]

    def parameters(self, start: Named, observed: Floats) -> dict[str, Any]:
        """Starting at `start`. Those that no observation bears on are held there."""
        model, states = self.model, len(start["f_sd"])
        seen, fleets = (
            np.asarray(np.isfinite(observed).any(0)),
            [fleet.name for fleet in model.fleets],
        )
        by_fleet = {"labels": (fleets, self.ages)}
        first_ages = [self.ages[[*model.f_state].index(state)] for state in range(states)]

        def sd(name: str, **options: Any) -> Any:
            return bounded(np.maximum(start[name], 2 * LEAST_SD), LEAST_SD, np.inf, **options)

        def correlation(name: str, least: float, **options: Any) -> Any:
            inside = np.clip(start[name], least + 0.01, 0.99)
            return bounded(inside, least, _MOST_CORRELATION, **options)

        def where_seen(name: str) -> list[list[Hashable]]:
            labels = self.groups[name]
            informed = {labels[k][age] for k, age in np.argwhere(seen[:, : len(labels[0])])}
            return [[one if one in informed else None for one in row] for row in labels]

        found = {
            "log_q": free(start["log_q"], groups=where_seen("log_q"), **by_fleet),
            "sd": sd("sd", groups=where_seen("sd"), **by_fleet),
            "f_sd": sd("f_sd", groups=self.groups["f_sd"], labels=first_ages),
            "n_sd": sd("n_sd", groups=self.groups["n_sd"], labels=self.ages),
            "log_n": random(start["log_n"], labels=(self.years, self.ages)),
            "log_f": random(start["log_f"], labels=(self.years, first_ages)),
        }
        if any(fleet.is_correlated for fleet in model.fleets):
            found["correlation"] = correlation(
                "correlation",
                0.0,
                groups=where_seen("correlation"),
                labels=(fleets, self.ages[:-1]),
            )
        if model.f_correlation != "independent":
            least = -0.999 / (states - 1 if model.f_correlation == "equal" else 1)
            found["f_rho"] = correlation("f_rho", least)
        if model.curve is not None:
            beta = model.curve.parameters["beta"]
            inside = np.clip(start["beta"], 0.01, beta.upper - 0.01)
            found |= {"level": start["level"], "beta": bounded(inside, beta.lower, beta.upper)}
        if "drift" in start:
            found["drift_sd"] = bounded(max(start["drift_sd"], 0.02), 0.0, np.inf)
            found["drift"] = random(start["drift"], labels=self.years)
        return found

    def first_start(self, log_n: Floats, f: Floats, observed: Floats, drift: bool) -> Named:
        """From the (year, age) results of `virtual_population`."""
        states, shape = range(self.model.f_state.max() + 1), observed.shape[1:]
        log_f = [np.log(f[:, self.model.f_state == state]).mean() for state in states]
        start = {
            "log_n": log_n,
            "log_f": np.tile(log_f, (len(f), 1)),
            "log_q": np.zeros(shape),
            "sd": np.full(shape, 0.6),
            "correlation": np.full((shape[0], shape[1] - 1), 0.5),
            "f_sd": np.full(len(states), 0.3),
            "f_rho": 0.5,
            "n_sd": np.r_[0.7, np.full(shape[1] - 1, 0.3)],
            "level": log_n[:, 0].mean(),
            "beta": 0.6,
        }
        errors = observed - np.stack(predicted(self.model, start, np), 1)
        start["log_q"] = np.nansum(errors, 0) / np.isfinite(errors).sum(0).clip(1)
        start["log_q"][0] = 0  # the catch has none
        return start | ({"drift": np.zeros(len(f)), "drift_sd": 0.4} if drift else {})


def virtual_population(data: AgeData) -> tuple[Floats, Floats]:
    """Rough log numbers and F as (year, age), by Pope's cohort analysis. Gaps are filled."""
    logs: pd.DataFrame = np.log(data.catch.reindex(data.years))
    logs = logs.interpolate(limit_direction="both").fillna(logs.min(axis=None))
    catch, m = np.exp(logs.to_numpy()), data.biology["M"].to_numpy()
    numbers = catch * (_TERMINAL_F + m) / _TERMINAL_F / -np.expm1(-_TERMINAL_F - m)
    for age in range(catch.shape[1] - 3, -1, -1):
        growth = np.exp(m[:-1, age] / 2)
        numbers[:-1, age] = (numbers[1:, age + 1] * growth + catch[:-1, age]) * growth
        numbers[-1, age] = numbers[-2, age]
    return np.log(numbers), (catch / numbers * np.exp(m / 2)).clip(1e-4, 1)
