"""Recruitment in one regime, as the regime engine sees it."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax import defaults
from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers, module_of
from hmjax.core.backend.logarithm import log
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, bounded, free
from hmjax.core.results.delta import Bounds
from hmjax.fisheries.noise import ERRORS, Noise, Scatter
from hmjax.fisheries.recruitment.curves import Curve, CurveShape
from hmjax.markov.emission import Emission, Headline, Predictive
from hmjax.markov.rows import Rows, against_regimes, covariate, lanes_last, predictor, spread, take
from hmjax.terms.links import RangeLink

LEVEL = "recruits_at_median"

_PHI = (-0.999, 0.999)

Memory = tuple[Numbers, Numbers]
"""Next year's expected error, measured from each regime's curve, and its variance / σ²."""


def remember(
    memory: Memory, residual: Numbers, seen: Numbers, phi: Numbers, xp: ArrayModule
) -> Memory:
    """The `Memory` of AR(1) errors a year on. In a gap the error fades, and its variance grows."""
    carried, variance = memory
    last_error = xp.where(seen > 0, residual, carried)
    return phi * last_error, 1 + xp.where(seen > 0, 0.0, phi**2 * variance)


def effect(name: str) -> str:
    """The name of the parameter for a covariate's effect on log recruits."""
    return f"effect_{name}"


@dataclass(frozen=True)
class RecruitmentEmission(Emission):
    """A curve with noise about it. Subclasses give the curve."""

    quantity = "Recruits"
    headline = Headline("productivity", "recruits_at_median", "recruitment at the median SSB")
    starts = defaults.RECRUITMENT_STARTS

    noise: Noise
    min_sigma: float = field(compare=False)
    autocorrelated: bool
    covariates: tuple[str, ...]

    @abstractmethod
    def curve_at(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        """Log expected recruitment at the covariates' means, less the series' `log_unit`."""

    @abstractmethod
    def curve_parameters(self) -> dict[str, Parameter]:
        """The curve's working parameters, for one regime."""

    def mean(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        """`curve_at`, plus any drift and the effects of the covariates in `data`."""
        effects = (p[effect(name)] * data[covariate(name)] for name in self.covariates)
        drift = [data[key] for key in [predictor(LEVEL, 0)] if key in data]
        return sum([*effects, *drift], self.curve_at(p, data, xp))

    @property
    def links(self) -> dict[str, RangeLink]:
        return {LEVEL: RangeLink(0.0)}

    def parameters(self) -> dict[str, Parameter]:
        declared = self.curve_parameters() | {effect(name): free(0.0) for name in self.covariates}
        declared["sigma"] = bounded(self.min_sigma + 0.5, self.min_sigma, np.inf)
        return declared | ({"phi": bounded(0.3, *_PHI)} if self.autocorrelated else {})

    def held_in_common(self, shared: frozenset[str]) -> frozenset[str]:
        return shared | {"phi"}

    def with_autocorrelation(self) -> Self:
        return replace(self, noise=ERRORS["lognormal"], autocorrelated=True)

    def log_density(self, p: Named, data: Named) -> Array:
        residual = data["log_recruits"] - self.mean(p, data)
        if not self.autocorrelated:
            return self.noise.log_density(residual, p["sigma"])
        phi = p["phi"][:1]

        def step(memory: Memory, year: tuple[Array, Array]) -> tuple[Memory, Memory]:
            return remember(memory, *year, phi, jnp), memory

        first = (jnp.zeros_like(residual[0]), 1 / (1 - phi**2))
        carried, variance = lax.scan(step, first, (residual, data["observed"]))[1]
        innovation = residual[:, None] - carried[:, :, None]
        scaled = innovation * lax.rsqrt(variance)[:, None]
        return self.noise.log_density(scaled, p["sigma"]) - 0.5 * log(variance)[:, None]

    def means(self, p: Named, rows: Rows) -> Floats:
        """`mean` as a (year, regime) array, for one series."""
        mean = self.mean(take(p, (..., None)), against_regimes(lanes_last(rows)), np)
        return np.broadcast_to(mean, (rows["ssb"].shape[1], len(p["sigma"]), 1))[..., 0]

    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        means, values, seen = self.means(p, rows), rows["log_recruits"][0], rows["observed"][0]
        carried, variance = np.zeros((len(means), 1)), np.ones(len(means))
        if self.autocorrelated:
            phi, carried = p["phi"][0], np.zeros_like(means)
            memory: Memory = (0.0, 1 / (1 - phi**2))
            for year, residual in enumerate(values[:, None] - means):
                carried[year], variance[year] = memory
                memory = remember(memory, residual, seen[year], phi, np)
        curve = np.exp(means[:, None] + carried[..., None] + rows["log_unit"])
        observed = np.where(seen > 0, np.exp(values + rows["log_unit"]), np.nan)
        sigma = np.sqrt(variance)[:, None, None] * p["sigma"]
        return {None: Scatter(self.noise, curve, sigma, observed[:, None, None])}

    def at_median(self, p: Named, row: Named, xp: ArrayModule = jnp) -> Numbers:
        """`curve_at` the series' median SSB, for each regime."""
        return self.curve_at(p, {**row, "ssb": 1.0}, xp) + 0 * p["sigma"]

    @np.errstate(all="ignore")
    def order(self, p: Named, rows: Rows) -> list[Floats]:
        xp = module_of(p["sigma"])
        constants = {name: rows[name][:, None] for name in ("median_ssb", "log_unit")}
        return [self.at_median(p, constants, xp), p["sigma"]]

    def collapsed(self, p: Named) -> Bools:
        return p["sigma"] < 1.001 * self.min_sigma

    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        means, seen = self.means(p, rows), rows["observed"][0]
        noise = np.stack(
            [self.noise.draw(*each) for each in zip(random, p["sigma"][paths], strict=True)]
        )
        drawn = means[np.arange(len(means)), paths]
        if self.autocorrelated:
            phi, every = p["phi"][0], np.arange(len(paths))
            memory: Memory = (np.zeros((len(paths), means.shape[1])), 1 / (1 - phi**2))
            for year, mean in enumerate(means):
                carried, variance = memory
                of_last_regime = carried[every, paths[:, year - 1]]
                drawn[:, year] += of_last_regime + noise[:, year] * variance**0.5
                memory = remember(memory, drawn[:, year, None] - mean, seen[year], phi, np)
        else:
            drawn += noise
        return {"log_recruits": np.where(seen > 0, drawn, 0.0)}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        effects = {effect(name): p[effect(name)] / row[spread(name)] for name in self.covariates}
        of_errors = {name: p[name] for name in ("sigma", "phi") if name in p}
        typical = jnp.exp(self.at_median(p, row) + row["log_unit"])
        return effects | of_errors | {"recruits_at_median": typical}

    def report_bounds(self) -> Bounds:
        ranges = {"sigma": (self.min_sigma, np.inf), "recruits_at_median": (0.0, np.inf)}
        return ranges | ({"phi": _PHI} if self.autocorrelated else {})


@dataclass(frozen=True)
class BuiltIn(RecruitmentEmission):
    """The working alpha is log recruitment at the median SSB.

    Only where α is shared and the shape is not must it be α itself, less the units: `true_alpha`.
    """

    logarithms = frozenset(["alpha"])
    takes_jax = True

    shape: CurveShape
    true_alpha: bool

    def curve_parameters(self) -> dict[str, Parameter]:
        return {"alpha": free(0.0), **self.shape.parameters}

    def curve_at(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        return self.at_median(p, data, xp) + self.shape.log_relative(p, data["ssb"], xp)

    def at_median(self, p: Named, row: Named, xp: ArrayModule = jnp) -> Numbers:
        return p["alpha"] - self.shape.log_slope(p, xp) if self.true_alpha else p["alpha"]

    def for_starts(self, rows: Rows) -> Rows:
        return {**rows, "residuals": self._residuals(rows)[1]}

    def signals(self, rows: Rows) -> Floats:
        """Residuals from each shape of the grid, the best first."""
        xp = module_of(rows["ssb"])
        residuals, observed = self._residuals(rows)[1], rows["observed"]
        best = _moments(observed[:, None], residuals)[1][:, 0].argmin(1)
        return xp.concatenate([residuals[np.arange(len(best)), best][:, None], residuals], axis=1)

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Guess:
        """For each regime, the grid's shape with the least squares, and its level and sd."""
        xp = module_of(weights)
        size, count, regimes, length = weights.shape
        grid, residuals = self._residuals(rows)
        moments = _moments(weights.reshape(size, count * regimes, length), residuals)
        level, variance = (moment.reshape(size, count, regimes, -1) for moment in moments)
        years = weights.sum(3)
        share = years / xp.maximum(years.sum(2, keepdims=True), 1)
        if regimes == 1:  # each further start takes another shape
            each_start = np.arange(count)
            every_third_best = each_start * 3 % level.shape[3]
            best = variance.argsort(3)[:, each_start, 0, every_third_best][..., None]
        elif shared & set(grid):
            best = (variance * share[..., None]).sum(2, keepdims=True).argmin(3)
        else:
            best = variance.argmin(3)
        best = xp.broadcast_to(best, years.shape)

        def chosen(table: Floats) -> Floats:
            return xp.take_along_axis(table.reshape(level.shape), best[..., None], 3)[..., 0]

        start = {name: xp.asarray(values)[best] for name, values in grid.items()}
        start["alpha"] = chosen(level) + (self.shape.log_slope(start, xp) if self.true_alpha else 0)
        start["sigma"] = xp.sqrt(chosen(variance) + (2 * self.min_sigma) ** 2)
        start = {
            name: (value * share).sum(2, keepdims=True) if name in shared else value
            for name, value in start.items()
        }
        # Each parameter's information, were the regimes known: squared slopes over the variance.
        squares = dict.fromkeys(["alpha", *map(effect, self.covariates)], years)
        squares["sigma"] = 2 * years
        for name, slopes in self._slopes(grid, residuals).items():
            squares[name] = chosen(weights.reshape(size, -1, length) @ (slopes**2).mT)
        information = {name: value / start["sigma"] ** 2 for name, value in squares.items()}
        return Guess(start, information | ({"phi": years} if self.autocorrelated else {}))

    def _slopes(self, grid: Named, residuals: Floats) -> dict[str, Floats]:
        """The residuals' derivatives in each of the shape's parameters, by finite differences."""
        if self.true_alpha:
            residuals = residuals + self.shape.log_slope(grid, np)[:, None]
        axes, shapes = self.shape.grid, residuals.shape[1]
        each = np.eye(shapes).reshape(*map(len, axes.values()), shapes)
        return {
            name: np.gradient(each, values, axis=k).reshape(shapes, shapes) @ residuals
            for k, (name, values) in enumerate(axes.items())
        }

    def _residuals(self, rows: Rows) -> tuple[dict[str, Floats], Floats]:
        """The grid of shapes, and (series, shape, year) residuals from each at level 0."""
        xp = module_of(rows["ssb"])
        grid = dict(
            zip(self.shape.grid, np.array([*product(*self.shape.grid.values())]).T, strict=True)
        )
        if "residuals" in rows:
            return grid, rows["residuals"]
        columns = {name: xp.asarray(values)[:, None] for name, values in grid.items()}
        curves = self.shape.log_relative(columns, rows["ssb"][:, None], xp)
        return grid, rows["log_recruits"][:, None] - curves

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        slope = p["alpha"] if self.true_alpha else p["alpha"] + self.shape.log_slope(p, jnp)
        alpha = slope + row["log_unit"] - jnp.log(row["median_ssb"])
        return {"alpha": alpha} | self.shape.report(p, row["median_ssb"]) | super().report(p, row)

    def report_bounds(self) -> Bounds:
        return {**self.shape.report_bounds(), **super().report_bounds()}


def _moments(weights: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The (series, weighting, shape) mean and variance of the residuals."""
    xp = module_of(residuals)
    years = xp.maximum(weights.sum(2, keepdims=True), 1e-9)
    mean = weights @ residuals.mT / years
    return mean, xp.maximum(weights @ (residuals**2).mT / years - mean**2, 0.0)


@dataclass(frozen=True)
class Custom(RecruitmentEmission):
    """Recruitment about a user's `curve`, whose parameters are in the user's units."""

    curve: Curve

    def curve_parameters(self) -> dict[str, Parameter]:
        return self.curve.parameters

    def curve_at(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        own = {name: p[name] for name in self.curve.parameters}
        return self.curve.log_recruits(own, data["ssb"] * data["median_ssb"]) - data["log_unit"]

    def signals(self, rows: Rows) -> Floats:
        """Residuals from powers of SSB, the best first, since the curve's own shape is unknown."""
        powers = np.linspace(0, 1, 5)[:, None] * np.log(rows["ssb"])[:, None]
        residuals = rows["log_recruits"][:, None] - powers
        order = _moments(rows["observed"][:, None], residuals)[1][:, 0].argsort(1)
        return np.take_along_axis(residuals, order[..., None], 1)

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        return {name: p[name] for name in self.curve.parameters} | super().report(p, row)

    def report_bounds(self) -> Bounds:
        own = {name: (float(p.lower), float(p.upper)) for name, p in self.curve.parameters.items()}
        return {**own, **super().report_bounds()}
