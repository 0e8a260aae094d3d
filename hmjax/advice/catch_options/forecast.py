"""Baranov's equation over the intermediate year, the advice year and the next.

Arrays have a row for each draw. Draw 0 has the estimates and no errors, and gives every figure of
the table but the risk.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmjax.advice.catch_options.assessed import Assessed
from hmjax.advice.catch_options.settings import ForecastSettings
from hmjax.advice.population.per_recruit import Life, aged, rates
from hmjax.advice.population.projection import MOST_QUOTA_F
from hmjax.core.arrays import Floats, Numbers
from hmjax.errors import InputError

_HALVINGS = 45


class Outcome(NamedTuple):
    """(draw,): one year at some F."""

    f: Floats
    ssb: Floats
    catch: Floats
    landings: Floats
    survivors: Floats
    """(draw, age) at the start of the next year, without recruits."""


@dataclass(frozen=True, eq=False)
class Year:
    """The (draw, age) `numbers` at its start, and a `life` whose selectivity is (draw, age)."""

    numbers: Floats
    life: Life

    def fished(self, f: Numbers) -> Outcome:
        f = np.broadcast_to(f, len(self.numbers))
        each = rates(self.life, f[:, None, None])
        landed = each.catch if each.landings is None else each.landings
        ssb, catch, landings, left = (
            self.numbers * one[..., 0] for one in (each.ssb, each.catch, landed, each.survival)
        )
        return Outcome(f, ssb.sum(1), catch.sum(1), landings.sum(1), aged(left, self.life.stays))

    def taking(self, catch: float) -> Outcome:
        """At the F that takes this catch, or else at `MOST_QUOTA_F`."""
        return self.fished(rising_to(lambda f: self.fished(f).catch, catch))

    def estimate(self) -> "Year":
        """Draw 0 alone."""
        return Year(self.numbers[:1], self.life._replace(selectivity=self.life.selectivity[:1]))


class Errors(NamedTuple):
    """Factors on the estimates, as (draw, age)."""

    numbers: Floats
    f: Floats
    survival: Floats
    """With a first axis for the three years to come."""

    @staticmethod
    def of(stock: Assessed, ssb_sd: float, draws: int, random: np.random.Generator) -> "Errors":
        ages = stock.biology.ages
        names = [f"{name} {age}" for name in ("N", "F", "survival") for age in ages]
        covariance = np.zeros((len(names), len(names)))
        covariance[: len(ages), : len(ages)] = ssb_sd**2
        if stock.covariance is not None:
            covariance = stock.covariance.reindex(index=names, columns=names).fillna(0.0).to_numpy()
        variances, axes = np.linalg.eigh(covariance)  # tied F makes it singular
        scores = random.standard_normal((3, 1 + draws, len(names)))
        scores[:, 0] = 0
        numbers, f, survival = np.split(np.exp(scores * np.sqrt(variances.clip(0)) @ axes.T), 3, 2)
        return Errors(numbers[0], f[0], survival)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The stock at the start of the advice year, and what the year after adds to it."""

    intermediate: Outcome
    year: Year
    next_recruits: Floats
    next_survival: Floats

    @staticmethod
    def of(stock: Assessed, how: ForecastSettings, errors: Errors, recruits: Floats) -> "Forecast":
        """`recruits` is (draw, year), and ends with the year after the advice year."""
        first, usual = (stock.life(stock.last_year + k, how.mean_years) for k in (1, 2))
        in_fbar = stock.in_fbar(usual.selectivity)
        varied = usual.selectivity * errors.f
        selectivity = varied / (varied @ in_fbar)[:, None]
        last_f = stock.last_f_at_age * errors.f

        numbers = stock.numbers.iloc[-1].to_numpy() * errors.numbers
        if stock.numbers.index[-1] == stock.last_year:
            left = numbers * np.exp(-last_f - stock.past("M")[-1])
            numbers = aged(left, usual.stays) * errors.survival[0]
        if recruits.shape[1] > 2:
            numbers[:, 0] = recruits[:, -3]
        year = Year(numbers, first._replace(selectivity=selectivity))
        if how.intermediate_catch is None:
            given = how.intermediate_f
            intermediate = year.fished(last_f @ in_fbar if given is None else given)
        elif (intermediate := year.taking(how.intermediate_catch)).f[0] >= MOST_QUOTA_F:
            raise InputError(
                f"The stock cannot give a catch of {how.intermediate_catch:,.6g} in "
                f"{stock.last_year + 1}: F = {MOST_QUOTA_F:g} takes {intermediate.catch[0]:,.6g}. "
                "Give --intermediate-catch in that unit."
            )
        numbers = intermediate.survivors * errors.survival[1]
        numbers[:, 0] = recruits[:, -2]
        year = Year(numbers, usual._replace(selectivity=selectivity))
        return Forecast(intermediate, year, recruits[:, -1], errors.survival[2])

    def next_ssb(self, advised: Outcome) -> Floats:
        """At spawning in the year after. Any fishing before that is at the advice year's F."""
        numbers = advised.survivors * self.next_survival
        numbers[:, 0] = self.next_recruits
        return Year(numbers, self.year.life).fished(advised.f).ssb

    def f_leaving(self, ssb: float) -> float:
        """The F that leaves this SSB in the year after: 0 if none does, at most `MOST_QUOTA_F`."""
        own = replace(
            self,
            year=self.year.estimate(),
            next_recruits=self.next_recruits[:1],
            next_survival=self.next_survival[:1],
        )
        return float(rising_to(lambda f: -own.next_ssb(own.year.fished(f)), -ssb)[0])


def rising_to(function: Callable[[Numbers], Floats], wanted: float) -> Floats:
    """Each draw's highest F, up to `MOST_QUOTA_F`, with a rising function under `wanted`."""
    f, step = np.zeros_like(function(0.0)), MOST_QUOTA_F
    for _ in range(_HALVINGS):
        f = np.where(function(trial := np.minimum(f + step, MOST_QUOTA_F)) < wanted, trial, f)
        step /= 2
    return f
