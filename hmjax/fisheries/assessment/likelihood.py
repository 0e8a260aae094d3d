"""What the population should show in the data, and the likelihood of what it does show.

Data are by year, with NaN nowhere. Each kind of composition covers the last so many years.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Named
from hmjax.core.compute.logarithm import log
from hmjax.fisheries.assessment import population
from hmjax.fisheries.assessment.population import Run

MOST_F = 10.0
COMPOSITIONS = ("fishery", "survey", "ages")

_CATCH_SD = 0.01
"""Of log catch. It acts only if the stock is too small to give the catch."""
_ADDED = 1e-4
"""To each observed and expected share, so that one odd fish does not rule the fit."""

# Each estimate is its start plus so many of these, or times their exponential. They are about a
# standard error each, which spares the search from having to learn the scales.
STEPS = dict.fromkeys(["l_zero", "l_inf"], 0.005) | dict.fromkeys(["k", "beta_k"], 0.02)
STEPS |= dict.fromkeys(["cv_young", "cv_old", "fishery_peak", "survey_peak"], 0.03)
STEPS |= {"beta_l": 0.01, "log_r0": 0.2, "fishery_width": 0.06, "survey_width": 0.3}
ADDITIVE = ("beta_l", "beta_k", "log_r0")


def natural(steps: Named, given: Named) -> dict[str, Array]:
    """The species' values, moved by the searched `steps`."""
    p = dict(given)
    for name in STEPS.keys() & steps.keys():
        change = STEPS[name] * steps[name]
        p[name] = p[name] + change if name in ADDITIVE else p[name] * jnp.exp(change)
    return p


class Expected(NamedTuple):
    run: Run
    biomass: Array
    """That the survey can catch."""
    fishery: Array
    survey: Array
    """(bin, year, sex) numbers."""
    ages: Array
    """(bin, year, sex, age) numbers in the sea."""


def expected(
    p: Named,
    oldest: int,
    index: Array | None,
    deviations: Array,
    catches: Array,
    spans: Mapping[str, int],
    most_f: float = MOST_F,
) -> Expected:
    fish, under = population.fish_by_year(p, oldest, index)
    run = population.run(p, fish, deviations, catches, most_f)

    def last(values: Array, kind: str, axis: int = 0) -> Array:
        first = max(values.shape[axis] - spans[kind], 0)
        return jax.lax.slice_in_dim(values, first, None, axis=axis)

    def caught(numbers: Array, fleet: str) -> Array:
        own = last(numbers, fleet)
        shares = population.at_length((last(under, fleet, 1) * own).sum(3), own.sum(2))
        return shares * population.selectivity(p, fleet)[:, None, None]

    ages = population.at_length(last(under, "ages", 1), 1.0) * last(run.numbers, "ages")
    biomass = (run.numbers * fish.surveyed).sum((1, 2))
    return Expected(
        run, biomass, caught(run.exposed, "fishery"), caught(run.numbers, "survey"), ages
    )


def log_catchability(biomass: Array, data: Named) -> Array:
    weights = data["survey_weight"]
    return (weights * (data["log_survey"] - log(biomass))).sum() / (weights.sum() + 1e-300)


def _composition(numbers: Array, counts: Array, axes: tuple[int, ...]) -> Array:
    """Multinomial, less its value at a perfect fit."""
    size = counts.sum(axes, keepdims=True)
    seen = counts / jnp.where(size > 0, size, 1.0) + _ADDED
    shares = numbers / (numbers.sum(axes, keepdims=True) + 1e-9 * numbers.mean()) + _ADDED
    return (size * (seen * log(seen / shares) + shares - seen)).sum()


@dataclass(frozen=True)
class AssessmentLikelihood:
    """Called as a lanewise nll. Equal ones share compiled code."""

    oldest: int
    has_index: bool

    def __call__(self, steps: Named, data: Named) -> Array:
        def one(steps: Named, data: Named) -> Array:
            return sum(self.parts(steps, data).values(), jnp.zeros(()))

        if data["catch"].shape[-1] > 1:
            return jax.vmap(one, -1)(steps, data)
        return one(*jax.tree.map(lambda leaf: leaf[..., 0], (steps, data)))[None]

    def expected(self, steps: Named, data: Named) -> tuple[Named, Expected]:
        p, spans = natural(steps, data["species"]), {n: data[n].shape[1] for n in COMPOSITIONS}
        deviations = steps["deviations"] - data["bias"] * p["sigma_r"] ** 2 / 2
        index = data["index"] if self.has_index else None
        return p, expected(p, self.oldest, index, deviations, data["catch"], spans)

    def parts(self, steps: Named, data: Named) -> dict[str, Array]:
        """Each is 0 at a perfect fit."""
        p, found = self.expected(steps, data)
        misses = data["log_survey"] - log(found.biomass) - log_catchability(found.biomass, data)
        short = log((found.run.catch + 1e-100) / (data["catch"] + 1e-100))
        parts = {
            "survey": 0.5 * (data["survey_weight"] * misses**2).sum(),
            "catch": 0.5 * ((short / _CATCH_SD) ** 2).sum(),
            "deviations": 0.5 * ((steps["deviations"] / p["sigma_r"]) ** 2).sum(),
        }
        for kind, numbers in zip(COMPOSITIONS, found[2:], strict=True):
            pooled = data[f"{kind}_unsexed"].reshape(-1, *[1] * (numbers.ndim - 2))
            numbers = numbers + pooled * jnp.flip(numbers, 2)
            name, axes = ("ages", (3,)) if kind == "ages" else (f"{kind}_lengths", (0, 2))
            parts[name] = _composition(numbers, data[kind], axes)
        return parts

    def report(self, steps: Named, data: Named) -> dict[str, Array]:
        p, found = self.expected(steps, data)
        points = population.reference_points(p, self.oldest)
        own = {name: p[name] for name in STEPS if self.has_index or "beta" not in name}
        own |= points | {"catchability": jnp.exp(log_catchability(found.biomass, data))}
        by_year = {
            "ssb": found.run.ssb,
            "depletion": found.run.ssb / points["b0"],
            "f": found.run.f,
        }
        by_year |= {
            "recruits": found.run.numbers[:, :, 0].sum(1),
            "deviations": steps["deviations"],
        }
        return own | by_year
