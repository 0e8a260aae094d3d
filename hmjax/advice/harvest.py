"""Harvest rules, run forward from today."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax.advice.methods.switching import Switching
from hmjax.advice.population import projection
from hmjax.advice.population.per_recruit import Start
from hmjax.advice.population.projection import Fishing, Future, Paths
from hmjax.advice.rules import Rule
from hmjax.core.arrays import Floats
from hmjax.densities import AR1
from hmjax.display import Shown
from hmjax.errors import InputError

_ADVICE = 3
"""A stream of random numbers."""


@dataclass(frozen=True, eq=False, repr=False)
class Harvest(Shown):
    """Every rule meets the same futures, under the fit's estimates."""

    rules: Mapping[str, Rule]
    years: range
    blim: float
    advice_sd: float
    runs: Paths
    """(run, year, rule)."""

    def table(self) -> pd.DataFrame:
        """By rule: the mean `catch`, its Monte Carlo error, and more.

        `variability` is the mean change in catch from year to year, over the mean catch. `risk` is
        the highest chance of SSB under Blim in any year, and `final_risk` that in the last.
        `final_ssb` is the median over the runs.
        """
        catch, ssb = self.runs.catch, self.runs.ssb
        mean, under = catch.mean((0, 1)), (ssb < self.blim).mean(0) + 0 * self.blim
        columns = {
            "setting": [str(rule) for rule in self.rules.values()],
            "catch": mean,
            "catch_mc": catch.mean(1).std(0, ddof=1) / np.sqrt(len(catch)),
            "variability": np.abs(np.diff(catch, axis=1)).mean((0, 1))
            / np.where(mean > 0, mean, np.nan),
            "risk": under.max(0),
            "final_risk": under[-1],
            "final_ssb": np.median(ssb[:, -1], axis=0),
        }
        return pd.DataFrame(columns, pd.Index(self.rules, name="rule"))

    def paths(self) -> pd.DataFrame:
        """A row for each rule, replicate and year."""
        frames = [paths_frame(self.runs, k, self.years) for k in range(len(self.rules))]
        joined = pd.concat(frames, keys=self.rules, names=["rule"])
        return joined.reset_index("rule").reset_index(drop=True)

    def _parts(self) -> list[object]:
        return [self.table()]


def paths_frame(runs: Paths, lane: int, years: range) -> pd.DataFrame:
    replicate, year = np.indices(runs.ssb.shape[:2]).reshape(2, -1)
    columns = {name: part[..., lane].ravel() for name, part in runs._asdict().items()}
    return pd.DataFrame({"replicate": replicate, "year": year + years.start, **columns})


def advice_error(sd: float, phi: float, seed: int, runs: int, years: int) -> Floats:
    """(run, year) factors with median 1, whose logarithm is AR(1)."""
    scores = projection.normal_scores(seed, _ADVICE, runs, years)
    return np.exp(AR1(phi, sd).coloured(scores.T).T)


def run_rules(
    rules: Sequence[Rule], stock: Switching, future: Future, start: Start, error: Floats
) -> Paths:
    regimes, targets = stock.fit.regimes, []
    for rule in rules:
        own = np.ravel(0.0 if rule.f is None else rule.f).astype(float)
        if len(own) not in (1, regimes):
            raise InputError(f"The rule {rule} needs one F, or one for each of {regimes} regimes.")
        targets.append(np.broadcast_to(own, regimes))
    fishing = Fishing(
        np.transpose(targets),
        np.array([rule.trigger for rule in rules], float),
        np.array([rule.catch for rule in rules], float),
        error,
        stock.belief,
        stock.emission.noise.log_density,
    )
    return projection.paths(future, start, fishing)
