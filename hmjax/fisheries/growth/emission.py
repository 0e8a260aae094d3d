"""Size at age in one regime, as the regime engine sees it.

With b = 3 for weights and 1 for lengths, size^(1/b) rises from its value at birth by a multiple of
1 − e^(−ka). The working parameters are k and the log size at the mean age. Those are nearly
independent, and k = 0, where the asymptote is infinite, is an ordinary bound.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax import defaults
from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers, module_of
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, bounded, free, positive
from hmjax.core.results.delta import Bounds
from hmjax.fisheries.noise import ERRORS, Scatter
from hmjax.markov.emission import Emission, Headline, Predictive
from hmjax.markov.rows import Rows, predictor
from hmjax.terms.links import RangeLink

POWERS = {"weight": 3, "length": 1}
GROWTH_ERRORS = dict.fromkeys(["age", "year", "year+age"])

LEVEL = "mean_size"

_DRIFT = predictor(LEVEL, 0)
_RATES = np.geomspace(0.02, 1.5, 12)
_LOG_2PI = np.log(2 * np.pi)


def _rise(z: Numbers, xp: ArrayModule) -> Numbers:
    """(1 − e^(−z)) / z."""
    large = xp.maximum(z, 1e-2)
    series = 1 - z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5 * (1 - z / 6))))
    return xp.where(z < 1e-2, series, (1 - xp.exp(-large)) / large)


def drift_of(rows: Rows) -> Floats:
    """(year, 1): what any drift adds to one series' log size at every age."""
    return rows.get(_DRIFT, 0 * rows["observed"]).T


@dataclass(frozen=True)
class GrowthEmission(Emission):
    """Rows hold (series, year, age) `log_size` less the series' `log_unit`, and `cell_observed`."""

    autocorrelated = False
    takes_jax = True
    starts = defaults.GROWTH_STARTS

    size: str
    errors: str
    min_sigma: float = field(compare=False)
    ages: tuple[int, ...] = ()

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return f"Mean {self.size}"

    @property
    def headline(self) -> Headline:  # type: ignore[override]
        return Headline("growth", "mean_size", f"the mean {self.size} over the ages")

    @property
    def asymptote(self) -> str:
        """The name of the asymptotic size, `w_inf` or `l_inf`."""
        return f"{self.size[0]}_inf"

    @property
    def links(self) -> dict[str, RangeLink]:
        return {LEVEL: RangeLink(0.0)}

    def curve_at(self, p: Named, birth: Numbers, ages: Numbers, xp: ArrayModule = jnp) -> Numbers:
        """Log size less `log_unit`, elementwise. `birth` is size^(1/b) at age 0, in that unit."""
        power, middle = POWERS[self.size], np.mean(self.ages)
        share = ages / middle * _rise(p["k"] * ages, xp) / _rise(p["k"] * middle, xp)
        return power * xp.log(birth + (xp.exp(p["level"] / power) - birth) * share)

    def curves(self, p: Named, birth: Numbers, xp: ArrayModule = np) -> Numbers:
        """(..., regime, age), from (..., regime) parameters."""
        own = {name: p[name][..., None] for name in ("k", "level")}
        return self.curve_at(own, birth, np.array(self.ages, float), xp)

    def parameters(self) -> dict[str, Parameter]:
        sigma = bounded(self.min_sigma + 0.2, self.min_sigma, np.inf)
        declared = {"level": free(0.0), "k": positive(0.3), "sigma": sigma}
        return declared | ({"sigma_year": positive(0.1)} if self.errors == "year+age" else {})

    def held_in_common(self, shared: frozenset[str]) -> frozenset[str]:
        return shared | ({"sigma", "sigma_year"} if self.errors == "year+age" else set())

    def for_simulation(self) -> Self:
        """Ages rise and fall together. A test that ignored that would take it for regimes."""
        return replace(self, errors="year+age")

    def log_density(self, p: Named, data: Named) -> Array:
        own = {name: p[name][:, None] for name in ("k", "level")}
        curves = self.curve_at(own, data["birth"], np.array(self.ages, float)[:, None])
        if _DRIFT in data:
            curves = curves + data[_DRIFT][:, :, None]
        residuals = (data["log_size"] - curves) * data["cell_observed"]
        count = jnp.maximum(data["cell_observed"].sum(2), 1)
        total, variance = residuals.sum(2), p["sigma"] ** 2
        if self.errors == "year":
            return -0.5 * ((total / count) ** 2 / variance + jnp.log(variance) + _LOG_2PI)
        terms = (residuals**2).sum(2) / variance + count * (jnp.log(variance) + _LOG_2PI)
        if self.errors == "year+age":  # both sds are common, so one logarithm serves every regime
            ratio = p["sigma_year"][:1] ** 2 / variance[:1]
            terms += jnp.log(1 + count * ratio) - ratio / (1 + count * ratio) * total**2 / variance
        return -0.5 * terms

    def _moments(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """(series, rate, year) counts, sums and squares of residuals from a grid of curves."""
        xp = module_of(rows["birth"])
        curves = self.curves({"k": _RATES, "level": 0 * _RATES}, rows["birth"][:, None, None], xp)
        seen, values = rows["cell_observed"], rows["log_size"]
        sums = values.sum(2)[:, None] - curves @ seen.mT
        squares = (values**2).sum(2)[:, None] - 2 * curves @ values.mT + curves**2 @ seen.mT
        return xp.broadcast_to(seen.sum(2)[:, None], sums.shape), sums, squares

    def signals(self, rows: Rows) -> Floats:
        """Each year's level under the best common shape, its own best rate, and its sd."""
        xp = module_of(rows["birth"])
        count, sums, squares = self._moments(rows)
        level = sums / xp.maximum(count, 1)
        within = xp.maximum(squares - sums * level, 0)
        best = within.sum(2).argmin(1)[:, None, None]
        rate = xp.log(_RATES)[within.argmin(1)] + 1e-3 * within.min(1)
        common = [xp.take_along_axis(a, best, 1)[:, 0] for a in (level, within)]
        return xp.stack([common[0], rate, common[1]], 1)

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Guess:
        """For each regime, the grid's rate with the least squares, and its level and sd."""
        xp = module_of(weights)
        count, sums, squares = (weights @ m.mT[:, None] for m in self._moments(rows))
        level = sums / xp.maximum(count, 1)
        variance = xp.maximum(squares / xp.maximum(count, 1) - level**2, 0)
        best = variance.argmin(3)[..., None]
        level, variance = (xp.take_along_axis(a, best, 3)[..., 0] for a in (level, variance))
        sigma = xp.sqrt(variance + (2 * self.min_sigma) ** 2)
        start = {"level": level, "k": xp.asarray(_RATES)[best[..., 0]], "sigma": sigma}
        if self.errors == "year+age":
            start["sigma"] = sigma.mean(2, keepdims=True)
            start["sigma_year"] = start["sigma"] / 2
        return Guess(start)

    @np.errstate(all="ignore")
    def order(self, p: Named, rows: Rows) -> list[Floats]:
        return [
            self.curves(p, rows["birth"][:, None, None], module_of(p["k"])).mean(-1),
            p["sigma"],
        ]

    def collapsed(self, p: Named) -> Bools:
        return p["sigma"] < 1.001 * self.min_sigma

    def spreads(self, p: Named) -> tuple[Floats, Floats]:
        """Each regime's sd for a whole year, and for each age besides."""
        if self.errors == "year":
            return p["sigma"], 0 * p["sigma"]
        return p.get("sigma_year", 0 * p["sigma"]), p["sigma"]

    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        noise = np.stack([own.normal(size=(paths.shape[1], 1 + len(self.ages))) for own in random])
        of_year, of_age = (sd[paths][..., None] for sd in self.spreads(p))
        drawn = self.curves(p, rows["birth"][0])[paths] + drift_of(rows)
        drawn += of_year * noise[..., :1] + of_age * noise[..., 1:]
        return {"log_size": drawn * rows["cell_observed"]}

    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        """The distribution of a year's geometric mean size. In a gap: of all ages, or `asked`."""
        seen = rows["observed"][0] > 0
        cells = np.where(seen[:, None], rows["cell_observed"][0], rows.get("asked", 1.0))
        count = cells.sum(1)[:, None]
        logs = (
            cells @ self.curves(p, rows["birth"][0]).T / count + rows["log_unit"] + drift_of(rows)
        )
        of_year, of_age = self.spreads(p)
        sigma = np.sqrt(of_year**2 + of_age**2 / count)
        mean = rows["log_size"][0].sum(1) / count[:, 0] + rows["log_unit"]
        observed = np.where(seen, np.exp(mean), np.nan)[:, None, None]
        return {None: Scatter(ERRORS["lognormal"], np.exp(logs)[:, None], sigma[:, None], observed)}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        power, birth, unit = POWERS[self.size], row["birth"], jnp.exp(row["log_unit"])
        gain = (jnp.exp(p["level"] / power) - birth) / -jnp.expm1(-p["k"] * np.mean(self.ages))
        own = {name: p[name] for name in self.parameters() if name != "level"}
        mean = unit * jnp.exp(self.curves(p, birth, jnp).mean(-1))
        return {self.asymptote: unit * (birth + gain) ** power, **own, "mean_size": mean}

    def report_bounds(self) -> Bounds:
        names = [self.asymptote, *(name for name in self.parameters() if name != "level")]
        ranges = dict.fromkeys([*names, "mean_size"], (0.0, np.inf))
        return ranges | {"sigma": (self.min_sigma, np.inf)}

    def observations(self, rows: Rows) -> Ints:
        if self.errors == "year":
            return super().observations(rows)
        return np.asarray((rows["cell_observed"] > 0).sum((1, 2)))
