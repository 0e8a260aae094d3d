"""What the population should show in the data, and the likelihood of what it does show.

Data are by year, with NaN nowhere. Each kind of composition covers the last so many years. Where
there are several fisheries or surveys, their data and parameters have a first axis for them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Named
from hmjax.core.backend.logarithm import log
from hmjax.fisheries.assessment import fleets, population
from hmjax.fisheries.assessment.lengths import at_age
from hmjax.fisheries.assessment.population import Run
from hmjax.fisheries.assessment.steps import OPTIONAL, STEPS, natural, steepness_logit

MOST_F = 10.0
LENGTHS = ("fishery", "survey", "discarded")
"""The kinds of length composition. Those of a fishery are of its landings."""
RECENT_YEARS = 5
"""MSY keeps each fishery's share of F in the last so many years."""

_CATCH_SD = 0.01
"""The standard deviation of log catch. It acts only if the stock is too small to give the catch."""
_INITIAL_CATCH_SD = 0.5
"""The standard deviation of log equilibrium catch, about the log of the first years' mean catch."""
_ADDED = 1e-4
"""Added to each observed and expected share, so that one odd fish does not rule the fit."""


class Expected(NamedTuple):
    """The population's history, and what each kind of data would show of it without error."""

    run: Run
    biomass: Array
    """The (survey, year) biomass that each survey can catch."""
    fishery: Array
    survey: Array
    """The length compositions of landings and surveys, as (fleet, bin, year, sex), unscaled."""
    ages: Array
    """The (bin, year, sex, age) numbers in the sea."""
    discarded: Array | None = None
    """The length composition of the discards, shaped like `fishery`."""
    discards: Array | None = None
    mean_weights: Array | None = None
    """The weight discarded and the mean weight of a landed fish, each as (fishery, year)."""
    initial_catch: Array | None = None


def by_fleet(values: Array, axes: int = 1) -> Array:
    """`values` with a first axis of fleets before its last `axes` axes, even for a single fleet."""
    return values.reshape(-1, *values.shape[values.ndim - axes :])


def spans_of(data: Named) -> dict[str, int]:
    """How many of the last years each kind of data covers. A kind that is absent has none."""
    spans = {kind: data[kind].shape[-2] for kind in LENGTHS if kind in data}
    yearly = [kind for kind in ("discards", "mean_weights") if f"log_{kind}" in data]
    return (
        spans
        | {kind: data[f"log_{kind}"].shape[-1] for kind in yearly}
        | {"ages": data["ages"].shape[1]}
    )


def expected(
    p: Named,
    oldest: int,
    index: Array | None,
    deviations: Array,
    catches: Array,
    spans: Mapping[str, int],
    most_f: float = MOST_F,
    nodes: int = 0,
    for_gradient: bool = False,
) -> Expected:
    """Run the population through the `catches`, and work out what the data should show.

    `deviations` are added to log recruits, and `spans` is as from `spans_of`. With an `index` and
    `nodes`, lengths at age are read from a table.
    """
    lengths = at_age(p, oldest, index, nodes, for_gradient)
    fish = population.fish_of(p, lengths)
    run = population.run(p, fish, deviations, by_fleet(catches).T, most_f)
    surveyed, selected = fleets.selectivity(p, "survey"), fleets.selectivity(p, "fishery")
    at_sea = lengths.by_length(run.numbers[-spans["survey"] :])
    in_survey = lengths.means(surveyed[:, None] * p["weight"])

    longest = max(years for kind, years in spans.items() if kind not in ("survey", "ages"))
    caught = selected[..., None, None] * lengths.by_length(run.exposed[-longest:])
    landed = caught * fleets.retention(p)[..., None, None]
    weight, more = p["weight"].T[:, None], {}
    if "initial_f" in p:
        more["initial_catch"] = population.fished_before(p, fish)[1]
    if "discarded" in spans:
        more["discarded"] = (caught - landed)[:, :, -spans["discarded"] :]
    if "discards" in spans:
        thrown = run.f[-longest:].T * ((caught - landed) * weight).sum((1, 3))
        more["discards"] = thrown[:, -spans["discards"] :]
    if "mean_weights" in spans:
        means = (landed * weight).sum((1, 3)) / landed.sum((1, 3))
        more["mean_weights"] = means[:, -spans["mean_weights"] :]
    return Expected(
        run=run,
        biomass=(run.numbers * in_survey).sum((2, 3)),
        fishery=landed[:, :, -spans["fishery"] :],
        survey=surveyed[..., None, None] * at_sea,
        ages=lengths.shares(spans["ages"]) * run.numbers[-spans["ages"] :],
        **more,
    )


def log_catchability(biomass: Array, data: Named) -> Array:
    """Each survey's log catchability, in closed form: the value that fits best, given all else."""
    weights, misses = by_fleet(data["survey_weight"]), by_fleet(data["log_survey"]) - log(biomass)
    return (weights * misses).sum(1) / (weights.sum(1) + 1e-300)


def lognormal_residuals(found: Expected, data: Named) -> dict[str, Array]:
    """The (fleet, year) standardised residuals of survey biomass, discards and mean weights.

    They are on the log scale, and are 0 in a year with no observation.
    """
    fitted = {"survey": log(found.biomass) + log_catchability(found.biomass, data)[:, None]}
    for kind in ("discards", "mean_weights"):
        if f"log_{kind}" in data:
            fitted[kind] = log(getattr(found, kind) + 1e-100)
    return {
        kind: jnp.sqrt(by_fleet(data[f"{kind}_weight"])) * (by_fleet(data[f"log_{kind}"]) - logs)
        for kind, logs in fitted.items()
    }


def compositions(found: Expected, data: Named) -> dict[str, tuple[Array, Array, Array]]:
    """For each kind: the observed and the expected shares, and the size of each sample.

    In a sample that is unsexed, each sex has half of each fish.
    """
    each = {}
    for kind in (*LENGTHS, "ages"):
        if kind not in data:
            continue
        numbers, unsexed = getattr(found, kind), data[f"{kind}_unsexed"]
        axes = (3,) if kind == "ages" else (1, 3)
        if kind == "ages":
            counts = data[kind]
            numbers = numbers + unsexed[:, None, None] * jnp.flip(numbers, 2)
        else:
            counts = by_fleet(data[kind], 3)
            numbers = numbers + by_fleet(unsexed)[:, None, :, None] * jnp.flip(numbers, 3)
        size = counts.sum(axes, keepdims=True)
        shares = numbers / (numbers.sum(axes, keepdims=True) + 1e-9 * numbers.mean())
        each[kind] = counts / jnp.where(size > 0, size, 1.0) + _ADDED, shares + _ADDED, size
    return each


def _priors(steps: Named, p: Named, given: Named) -> Array:
    """The negative log prior of natural mortality and steepness, where estimated, 0 at the start.

    M is lognormal. Steepness is beta from 0.2 to 1, as a density of its logit.
    """
    total = jnp.zeros(())
    if "natural_mortality" in steps:
        moved = OPTIONAL["natural_mortality"] * steps["natural_mortality"]
        total += 0.5 * (moved / given["natural_mortality_sd"]) ** 2
    if "steepness" in steps:
        mean, variance = (given["steepness"] - 0.2) / 0.8, (given["steepness_sd"] / 0.8) ** 2
        size = mean * (1 - mean) / variance - 1
        here, start = (
            jax.nn.softplus(logit) - mean * logit
            for logit in map(steepness_logit, (p["steepness"], given["steepness"]))
        )
        total += size * (here - start)
    return total


@dataclass(frozen=True)
class AssessmentLikelihood:
    """An assessment's negative log-likelihood. Equal instances share compiled code.

    It is called as `lanewise` asks: the parameters and data have a last axis of fits, and it
    returns one value for each. Its other methods take one fit, whose `steps` are the searched
    coordinates of `steps.natural`.
    """

    oldest: int
    has_index: bool
    nodes: int = 0
    """The nodes in the table of lengths at age. With 0 they are exact, and slower with an index."""

    def __call__(self, steps: Named, data: Named) -> Array:
        if data["catch"].shape[-1] > 1:
            return jax.vmap(self.total, -1)(steps, data)
        return self.total(*jax.tree.map(lambda leaf: leaf[..., 0], (steps, data)))[None]

    def total(self, steps: Named, data: Named) -> Array:
        """The nll of one stock.

        For a profile, `data["pin"]` is (value, force), and adds a quadratic penalty that holds the
        step of log R0 near that value.
        """
        value, force = data.get("pin", (0.0, 0.0))
        pull = 0.5 * force * (steps.get("log_r0", 0.0) - value) ** 2
        return sum(self.parts(steps, data, for_gradient=True).values(), pull)

    def expected(
        self, steps: Named, data: Named, for_gradient: bool = False
    ) -> tuple[Named, Expected]:
        """The parameters on their natural scale, and what the data should show under them."""
        p = natural(steps, data["species"])
        deviations = steps["deviations"] - data["bias"] * p["sigma_r"] ** 2 / 2
        index, spans = data["index"] if self.has_index else None, spans_of(data)
        return p, expected(
            p,
            self.oldest,
            index,
            deviations,
            data["catch"],
            spans,
            MOST_F,
            self.nodes,
            for_gradient,
        )

    def parts(self, steps: Named, data: Named, for_gradient: bool = False) -> dict[str, Array]:
        """The nll of each kind of data, and of each penalty.

        Each is 0 at a perfect fit. That of a composition is multinomial.
        """
        p, found = self.expected(steps, data, for_gradient)
        short = log((found.run.catch.T + 1e-100) / (by_fleet(data["catch"]) + 1e-100))
        residuals = lognormal_residuals(found, data)
        deviation_sd = p["sigma_r"] * jnp.sqrt(data.get("widening", 1.0))
        residuals |= {"catch": short / _CATCH_SD, "deviations": steps["deviations"] / deviation_sd}
        if "initial_f" in steps:
            residuals["initial_catch"] = (
                log(found.initial_catch / p["first_catch"]) / _INITIAL_CATCH_SD
            )
        parts = {kind: 0.5 * (own**2).sum() for kind, own in residuals.items()}
        for kind, (seen, shares, size) in compositions(found, data).items():
            name = kind if kind == "ages" else f"{kind}_lengths"
            parts[name] = (size * (seen * log(seen / shares) + shares - seen)).sum()
        if steps.keys() & {"natural_mortality", "steepness"}:
            parts["priors"] = _priors(steps, p, data["species"])
        return parts

    def points(self, steps: Named, data: Named) -> dict[str, Array]:
        """The reference points `b0`, `msy`, `fmsy` and `bmsy`, at recent shares of F."""
        shares = jnp.ones(1)
        if data["catch"].ndim > 1:
            f = self.expected(steps, data)[1].run.f[::-1]
            is_fished = f.sum(1) > 0
            recent = (f * (is_fished.cumsum() <= RECENT_YEARS)[:, None]).sum(0)
            shares = recent / recent.sum()
        return population.reference_points(natural(steps, data["species"]), self.oldest, shares)

    def report(self, steps: Named, data: Named) -> dict[str, Array]:
        """All that a fit reports: natural parameters, reference points and the series by year."""
        (p, found), points = self.expected(steps, data), self.points(steps, data)
        run = found.run
        own = {name: p[name] for name in STEPS if self.has_index or "beta" not in name}
        own |= points | {name: p[name] for name in OPTIONAL if name in steps}
        catchability = jnp.exp(log_catchability(found.biomass, data))
        return own | {
            "catchability": catchability.reshape(data["log_survey"].shape[:-1]),
            "ssb": run.ssb,
            "depletion": run.ssb / points["b0"],
            "f": run.f.sum(1),
            "recruits": run.numbers[:, :, 0].sum(1),
            "deviations": steps["deviations"],
        }
