"""The fitted stock as one of a single sex and fleet, by year and age, as projections take it."""

from collections.abc import Callable
from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hmjax.core.arrays import Named
from hmjax.core.backend.kernel import jit
from hmjax.core.results.fit import Fit
from hmjax.fisheries.assessment import fleets, lengths, population
from hmjax.fisheries.assessment.estimation import rows_of
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood

_FULLY_FISHED = 0.9
"""Fbar is over the ages whose mean F is at least this share of the most fished age's."""


def _combined(likelihood: AssessmentLikelihood, steps: Named, data: Named) -> dict[str, Array]:
    """(year, age) arrays that give the survivors, SSB, catch and landings of all sexes and fleets.

    M and F are the rates that leave the right survivors, without fishing and with it. The weights
    in the catch are then those that make Baranov's equation exact.
    """
    p, found = likelihood.expected(steps, data)
    run, index = found.run, data["index"] if likelihood.has_index else None
    at_length = lengths.at_age(p, likelihood.oldest, index, likelihood.nodes)
    killed = fleets.killing(p)[:, None] * np.ones((2, 1))
    kept = (fleets.selectivity(p, "fishery") * fleets.retention(p))[:, None] * np.ones((2, 1))

    def by_fisheries(by_bin: Array) -> Array:
        """From (fishery, sex, bin) to (year, sex, age): the sum of each F times its mean."""
        return (run.f.T[..., None, None] * at_length.means(by_bin)).sum(0)

    def caught(by_bin: Array) -> Array:
        return (run.exposed * by_fisheries(by_bin)).sum(1)

    numbers = run.numbers.sum(1)
    unfished = run.numbers * jnp.exp(-p["natural_mortality"])[:, None]
    natural = -jnp.log(unfished.sum(1) / numbers)
    fishing = -jnp.log1p((unfished * jnp.expm1(-by_fisheries(killed))).sum(1) / unfished.sum(1))
    deaths = numbers * fishing / (fishing + natural) * -jnp.expm1(-fishing - natural)
    biomass = (run.numbers * at_length.means(p["weight"][None])[0]).sum(1)
    landed_share = jnp.minimum(caught(kept) / caught(killed), 1)
    return {
        "N": numbers,
        "F": jnp.abs(fishing),  # not -0
        "M": natural,
        "stock_weight": biomass / numbers,
        "catch_weight": caught(killed * p["weight"]) / deaths,
        "maturity": (run.numbers * population.fish_of(p, at_length).spawning).sum(1) / biomass,
        "F_before_spawning": jnp.zeros_like(numbers),
        "M_before_spawning": jnp.zeros_like(numbers),
        "landed_share": landed_share,
        "landings_weight": caught(kept * p["weight"]) / (landed_share * deaths),
    }


@lru_cache(maxsize=16)
def _compiled(likelihood: AssessmentLikelihood) -> Callable[[Named, Named], dict[str, Array]]:
    return jit(partial(_combined, likelihood))


def table(
    likelihood: AssessmentLikelihood, steps: Named, data: Named, years: range
) -> pd.DataFrame:
    """The table of `AssessmentFit.at_age`."""
    found = {name: np.asarray(own) for name, own in _compiled(likelihood)(steps, data).items()}
    fishing = found["F"].sum(0)
    first, last = np.flatnonzero(~(fishing < _FULLY_FISHED * fishing.max()))[[0, -1]]
    ages = np.arange(likelihood.oldest + 1)
    labels = [*map(str, ages[:-1]), f"{ages[-1]}+"]
    order = ["N", "F", "M", "stock_weight", "catch_weight", "maturity"]
    order += ["F_before_spawning", "M_before_spawning", "landed_share", "landings_weight"]
    return pd.DataFrame(
        {
            "year": np.repeat(years, len(ages)),
            "age": labels * len(years),
            **{name: found[name].ravel() for name in order},
            "in_fbar": np.tile((ages >= first) & (ages <= last), len(years)).astype(int),
        }
    )


@lru_cache(maxsize=16)
def _last_logs(likelihood: AssessmentLikelihood) -> Callable[[Named, Named], Array]:
    """A function that gives the last year's log N and then log F. Where F is 0 it gives 0."""

    def logs(steps: Named, data: Named) -> Array:
        found = _combined(likelihood, steps, data)
        last = jnp.concatenate([found["N"][-1], found["F"][-1]])
        return jnp.log(jnp.where(last == 0, 1.0, last))

    return logs


def last_year_covariance(likelihood: AssessmentLikelihood, fit: Fit, data: Named) -> pd.DataFrame:
    """The table of `AssessmentFit.last_year_covariance`, from the `fit` of the searched steps."""
    derived = fit.as_batch().derive(_last_logs(likelihood), rows_of([data]))[0]
    labels = [f"{name} {age}" for name in "NF" for age in range(likelihood.oldest + 1)]
    return pd.DataFrame(derived.covariance.to_numpy(), labels, labels)
