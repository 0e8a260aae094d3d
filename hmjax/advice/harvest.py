"""Harvest rules, run forward from today."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.methods.switching import Switching
from hmjax.advice.population import projection
from hmjax.advice.population.advice_error import f_error, ssb_error
from hmjax.advice.population.projection import Fishing, Future, Paths
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.points import RISK
from hmjax.advice.rules import Rule
from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import InputError

PERIODS = {"short": slice(0, 5), "medium": slice(5, 10), "long": slice(10, None)}
"""The years of each, counted from 0."""


@dataclass(frozen=True, eq=False, repr=False)
class Harvest(Shown):
    """Harvest rules projected from today, as `Advice.harvest` returns them.

    Every rule meets the same simulated futures, so their differences are not a matter of luck.
    Biomasses are in the unit of SSB, as are catches unless SSB is counted in eggs.

    Attributes:
        rules: Each `Rule`, by its name.
        years: The calendar years that were projected.
        blim: The SSB against which risks are counted. If there is none, it and the risks are NaN.
        advice_sd: The standard deviation of log F about its target.
        runs: A named tuple of `recruits`, `ssb`, `catch`, `f` and `landings`, each of shape
            (replicate, year, rule). `landings` is None if nothing is discarded.
        recruitment: What future recruitment follows, in words.
        unit: The name of the unit of SSB, or None if it is not known.
        start: Where the first year's numbers at age come from, and what was assumed of any
            intermediate year, in words.
        catch_unit: The label of catches. It differs from `unit` if SSB is counted in eggs.
    """

    rules: Mapping[str, Rule]
    years: range
    blim: float
    advice_sd: float
    runs: Paths
    recruitment: str = "the regime fit"
    unit: str | None = None
    start: str = ""
    catch_unit: str | None = None

    @property
    def starts_under_blim(self) -> bool:
        """Whether the first year's SSB is likely under Blim, whatever the rule."""
        return bool((np.median(self.runs.ssb[:, 0], axis=0) < self.blim).all())

    def table(self) -> pd.DataFrame:
        """The catch and the risk of each rule, with a row a rule.

        Returns:
            A data frame with these columns.

            - `setting` is the rule, as the command's `--rule` takes it.
            - `first_catch` is the median catch in `first_year`, the first year of the projection.
            - `catch` is the mean catch a year over all the years, and `catch_mc` its Monte Carlo
              standard error. `median_catch` is the median of the replicates' own means. A stock
              with discards also has its mean `landings`. None of these is a catch for next year.
            - `variability` is the mean change in catch from year to year, over the mean catch.
            - `risk` is the highest probability, in any one year, that SSB is under Blim.
              `risk_short`, `risk_medium` and `risk_long` are the same in years 1-5, 6-10 and after,
              and `final_risk` in the last year. `risk_mc` is the largest Monte Carlo standard error
              of any year's risk.
            - `years_to_rebuild` is the number of years after which the risk stays at or under 5%,
              or NaN if it never does.
            - `final_ssb` is the median SSB in the last year.
        """
        catch, risks = self.runs.catch, risk_columns(self.runs.ssb, self.blim)
        columns = {
            "setting": [str(rule) for rule in self.rules.values()],
            "catch": catch.mean((0, 1)),
            "catch_mc": catch.mean(1).std(0, ddof=1) / np.sqrt(len(catch)),
            "variability": variability(catch),
            "risk": risks.pop("risk"),
            "final_risk": risks.pop("final_risk"),
            "final_ssb": np.median(self.runs.ssb[:, -1], axis=0),
            "median_catch": np.median(catch.mean(1), axis=0),
            **risks,
            "first_year": self.years[0],
            "first_catch": np.median(catch[:, 0], axis=0),
        }
        if self.runs.landings is not None:
            columns["landings"] = self.runs.landings.mean((0, 1))
        return pd.DataFrame(columns, pd.Index(self.rules, name="rule"))

    def paths(self) -> pd.DataFrame:
        """`runs` as a data frame, with a row for each `rule`, `replicate` and `year`."""
        frames = [paths_frame(self.runs, k, self.years) for k in range(len(self.rules))]
        joined = pd.concat(frames, keys=self.rules, names=["rule"])
        return joined.reset_index("rule").reset_index(drop=True)

    def _parts(self) -> list[object]:
        note = "The stock starts under Blim, so every rule has that risk: see the later periods."
        catches = (
            f"first_catch is the median catch in {self.years[0]}. catch and median_catch are "
            f"averages over {len(self.years)} years."
        )
        return [
            self.table(),
            catches,
            *filter(None, [self.start]),
            *[note] * self.starts_under_blim,
        ]


def variability(catch: Floats) -> Floats:
    """The mean change in (run, year, ...) catches from year to year, over their mean."""
    mean = catch.mean((0, 1))
    return np.abs(np.diff(catch, axis=1)).mean((0, 1)) / np.where(mean > 0, mean, np.nan)


def risk_columns(ssb: Floats, blim: float) -> dict[str, Any]:
    """The risks and `years_to_rebuild` of `Harvest.table`, from (run, year, ...) SSB."""
    by_year = (ssb < blim).mean(0) + 0 * blim
    columns = {
        "risk": by_year.max(0),
        "final_risk": by_year[-1],
        "risk_mc": np.sqrt((by_year * (1 - by_year)).max(0) / len(ssb)),
    }
    for name, years in PERIODS.items():
        columns[f"risk_{name}"] = by_year[years].max(0) if len(by_year[years]) else np.nan
    stays_safe = np.logical_and.accumulate(by_year[::-1] <= RISK)
    years_to_rebuild = np.where(stays_safe[0], len(by_year) - stays_safe.sum(0), np.nan)
    return columns | {"years_to_rebuild": years_to_rebuild}


def paths_frame(runs: Paths, lane: int, years: range) -> pd.DataFrame:
    """One way of fishing, at place `lane` of the last axis, with a row for each run and year."""
    replicate, year = np.indices(runs.ssb.shape[:2]).reshape(2, -1)
    parts = {name: part for name, part in runs._asdict().items() if part is not None}
    columns = {name: part[..., lane].ravel() for name, part in parts.items()}
    return pd.DataFrame({"replicate": replicate, "year": year + years.start, **columns})


def run_rules(
    rules: Sequence[Rule], future: Future, basis: Basis, regimes: Switching | None
) -> Paths:
    """Project the rules from today's numbers, as (run, year, rule) arrays.

    A rule with an F for each regime tells the regimes apart by the fit in `regimes`.
    """
    how, years = basis.how, future.deviation.shape[1]
    targets = [np.ravel(0.0 if rule.f is None else rule.f).astype(float) for rule in rules]
    count = 1 if regimes is None else regimes.fit.regimes
    for rule, own in zip(rules, targets, strict=True):
        if len(own) > 1 and regimes is None:
            raise InputError(f"The rule {rule} needs the method regime, with a usable fit.")
        if len(own) not in (1, count):
            raise InputError(f"The rule {rule} needs one F, or one for each of {count} regimes.")
    fishing = Fishing(
        np.array([own[0] for own in targets]),
        trigger=np.array([rule.trigger for rule in rules], float),
        catch=np.array([rule.catch for rule in rules], float),
        error=f_error(how.error_sd, how, years),
        delay=np.array([rule.delay for rule in rules], float),
        ssb_error=ssb_error(how, years),
    )
    if any(rule.blim for rule in rules):
        fishing = replace(fishing, blim=np.array([rule.blim for rule in rules], float))
    if any(rule.max_change is not None for rule in rules):
        usual = basis.cohorts.present.last_catch
        last = [usual if rule.last_catch is None else rule.last_catch for rule in rules]
        changes = np.array([rule.max_change for rule in rules], float)
        fishing = replace(fishing, max_change=changes, last_catch=np.array(last, float))
    if regimes is not None and max(map(len, targets)) > 1:
        fishing = replace(
            fishing,
            f=np.transpose([np.broadcast_to(own, count) for own in targets]),
            belief=regimes.belief,
            log_density=regimes.emission.noise.log_density,
            believed_curve=regimes.curve,
        )
    return projection.paths(
        basis.with_todays_fish(future), basis.cohorts.today(len(rules)), fishing
    )
