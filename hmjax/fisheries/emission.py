"""Recruitment in one regime, as the regime engine sees it."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named, Numbers
from hmjax.core.delta import Bounds
from hmjax.core.parameters import Parameter, bounded, free
from hmjax.fisheries.curves import Curve, Shape
from hmjax.fisheries.noise import Noise
from hmjax.markov.emission import Emission, Rows


def rows_of(ssb: Floats, recruits: Floats, first_year: Ints, length: Ints) -> Rows:
    """(series, year) data, NaN where missing, in units of each series' medians."""
    observed = ~np.isnan(ssb + recruits)
    empty = ~observed.any(1, keepdims=True)
    log_recruits = np.log(recruits)
    median_ssb, log_unit = (_median(values, observed) for values in (ssb, log_recruits))
    return {
        "ssb": np.where(observed, ssb / median_ssb[:, None], 1.0),
        # A series with no data has no likelihood, where the empty product would make it 1.
        "log_recruits": np.where(observed | empty, log_recruits - log_unit[:, None], 0.0),
        "observed": observed * 1.0,
        "median_ssb": median_ssb,
        "log_unit": log_unit,
        "first_year": first_year,
        "length": length,
    }


def _median(values: Floats, observed: Bools) -> Floats:
    ordered = np.sort(np.where(observed, values, np.nan), axis=1)
    count = observed.sum(1, keepdims=True)
    return np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), 1).mean(1)


@dataclass(frozen=True)
class RecruitmentEmission(Emission):
    """A curve with noise about it. Subclasses give the curve."""

    noise: Noise
    min_sigma: float = field(compare=False)

    def mean(self, p: Named, data: Named, xp: Any = jnp) -> Numbers:
        """Log expected recruitment, less the series' `log_unit`."""
        raise NotImplementedError

    def curve_parameters(self) -> dict[str, Parameter]:
        raise NotImplementedError

    def parameters(self) -> dict[str, Parameter]:
        sigma = bounded(self.min_sigma + 0.5, self.min_sigma, np.inf)
        return self.curve_parameters() | {"sigma": sigma}

    def log_density(self, p: Named, data: Named) -> Array:
        return self.noise.log_density(data["log_recruits"] - self.mean(p, data), p["sigma"])

    def at_median(self, p: Named, row: Named, xp: Any = jnp) -> Numbers:
        return self.mean(p, {**row, "ssb": 1.0}, xp) + 0 * p["sigma"]

    @np.errstate(all="ignore")
    def order(self, p: Named, rows: Rows) -> list[Floats]:
        constants = {name: rows[name][:, None] for name in ("median_ssb", "log_unit")}
        return [np.asarray(self.at_median(p, constants, np)), p["sigma"]]

    def collapsed(self, p: Named) -> Bools:
        return p["sigma"] < 1.001 * self.min_sigma

    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        now = {name: p[name][paths] for name in self.parameters()}
        noise = np.stack(
            [self.noise.draw(*each) for each in zip(random, now["sigma"], strict=True)]
        )
        drawn = np.asarray(self.mean(now, rows, np)) + noise
        same = {name: np.repeat(leaf, len(paths), axis=0) for name, leaf in rows.items()}
        return same | {"log_recruits": np.where(rows["observed"] > 0, drawn, 0.0)}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        typical = jnp.exp(self.at_median(p, row) + row["log_unit"])
        return {"sigma": p["sigma"], "recruits_at_median": typical}

    def report_bounds(self) -> Bounds:
        return {"sigma": (self.min_sigma, np.inf), "recruits_at_median": (0.0, np.inf)}


@dataclass(frozen=True)
class BuiltIn(RecruitmentEmission):
    """The working alpha is log recruitment at the median SSB.

    Only where α is shared and the shape is not must it be α itself, less the units: `true_alpha`.
    """

    shape: Shape
    true_alpha: bool

    def curve_parameters(self) -> dict[str, Parameter]:
        return {"alpha": free(0.0), **self.shape.parameters}

    def mean(self, p: Named, data: Named, xp: Any = jnp) -> Numbers:
        level = p["alpha"] - self.shape.log_slope(p, xp) if self.true_alpha else p["alpha"]
        return level + self.shape.log_relative(p, data["ssb"], xp)

    def at_median(self, p: Named, row: Named, xp: Any = jnp) -> Numbers:
        return p["alpha"] - self.shape.log_slope(p, xp) if self.true_alpha else p["alpha"]

    def signals(self, rows: Rows) -> Floats:
        """Residuals from each shape of the grid, the best first."""
        residuals, observed = self._residuals(rows)[1], rows["observed"]
        best = _moments(observed[:, None], residuals)[1][:, 0].argmin(1)
        return np.concatenate([residuals[np.arange(len(best)), best][:, None], residuals], axis=1)

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Named:
        """For each regime, the grid's shape with the least squares, and its level and scatter."""
        size, count, regimes, length = weights.shape
        grid, residuals = self._residuals(rows)
        moments = _moments(weights.reshape(size, count * regimes, length), residuals)
        level, variance = (moment.reshape(size, count, regimes, -1) for moment in moments)
        years = weights.sum(3)
        share = years / np.maximum(years.sum(2, keepdims=True), 1)
        if regimes == 1:  # each further start takes another shape
            best = variance.argsort(3)[
                :, np.arange(count), 0, np.arange(count) * 3 % level.shape[3]
            ]
            best = best[..., None]
        elif shared & set(grid):
            best = (variance * share[..., None]).sum(2, keepdims=True).argmin(3)
        else:
            best = variance.argmin(3)
        best = np.broadcast_to(best, years.shape)
        level, variance = (
            np.take_along_axis(m, best[..., None], 3)[..., 0] for m in (level, variance)
        )
        start = {name: values[best] for name, values in grid.items()}
        start["alpha"] = level + self.shape.log_slope(start, np) if self.true_alpha else level
        start["sigma"] = np.sqrt(variance + (2 * self.min_sigma) ** 2)
        return {
            name: (value * share).sum(2, keepdims=True) if name in shared else value
            for name, value in start.items()
        }

    def _residuals(self, rows: Rows) -> tuple[dict[str, Floats], Floats]:
        """The grid of shapes, and (series, shape, year) residuals from each at level 0."""
        grid = dict(
            zip(self.shape.grid, np.array([*product(*self.shape.grid.values())]).T, strict=True)
        )
        columns = {name: values[:, None] for name, values in grid.items()}
        curves = self.shape.log_relative(columns, rows["ssb"][:, None], np)
        return grid, rows["log_recruits"][:, None] - curves

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        slope = p["alpha"] if self.true_alpha else p["alpha"] + self.shape.log_slope(p, jnp)
        alpha = slope + row["log_unit"] - jnp.log(row["median_ssb"])
        return {"alpha": alpha} | self.shape.report(p, row["median_ssb"]) | super().report(p, row)

    def report_bounds(self) -> Bounds:
        ranges = dict.fromkeys(self.shape.report({"beta": 0.5, "gamma": 1.0}, 1.0), (0.0, np.inf))
        if gamma := self.shape.parameters.get("gamma"):
            ranges["gamma"] = (float(gamma.lower), float(gamma.upper))
        return {**ranges, **super().report_bounds()}


def _moments(weights: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The (series, weighting, shape) mean and variance of the residuals."""
    years = np.maximum(weights.sum(2, keepdims=True), 1e-9)
    mean = weights @ residuals.mT / years
    return mean, np.maximum(weights @ (residuals**2).mT / years - mean**2, 0.0)


@dataclass(frozen=True)
class Custom(RecruitmentEmission):
    curve: Curve

    def curve_parameters(self) -> dict[str, Parameter]:
        return self.curve.parameters

    def mean(self, p: Named, data: Named, xp: Any = jnp) -> Numbers:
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
