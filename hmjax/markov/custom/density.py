"""An emission made from a user's function for one year and one regime."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.core.parameters.declaring import Parameter
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError
from hmjax.markov.custom.tabulated import Tabulated, tabulate
from hmjax.markov.emission import Emission, Predictive
from hmjax.markov.rows import Rows

LONE = "y"
"""The column of data that came as a bare array."""


def column(name: str) -> str:
    return f"column {name}"


@dataclass(frozen=True)
class Density(Emission):
    """Once it has met data it knows the `columns` that the function reads, the `observed` first."""

    autocorrelated = False

    function: Callable[[Any, Any], Any]
    names: tuple[str, ...]
    declared: dict[str, Parameter] = field(compare=False)
    sampler: Callable[..., Any] | None = field(compare=False)
    ordered_by: tuple[str, ...] = field(compare=False)
    observed: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    bare: bool = False

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return "Observation" if self.bare else ", ".join(self.observed)

    def parameters(self) -> dict[str, Parameter]:
        return self.declared

    def one(self, p: Named, year: Named) -> Array:
        value = jnp.asarray(self.function(p, year[LONE] if self.bare else year), float)
        if value.shape:
            raise InputError(
                f"The density must return one number a year, and returned shape {value.shape}."
            )
        return value

    def log_density(self, p: Named, data: Named) -> Array:
        own, years = {n: p[n] for n in self.names}, {n: data[column(n)][:, 0] for n in self.columns}
        lanes = jax.vmap(self.one)
        return jax.vmap(jax.vmap(lanes, (0, None)), (None, 0))(own, years)

    def signals(self, rows: Rows) -> Floats:
        """Each observed column, and its distance from its mean, for regimes of variance."""
        values = np.stack([rows[column(name)] for name in self.observed], 1)
        seen = rows["observed"][:, None]
        mean = (values * seen).sum(2, keepdims=True) / np.maximum(seen.sum(2, keepdims=True), 1)
        return np.concatenate([values, np.abs(values - mean)], axis=1)

    def order(self, p: Named, rows: Rows) -> list[Floats]:
        return [p[name] for name in self.ordered_by]

    def collapsed(self, p: Named) -> Bools:
        """Which parameter is a variance is not known."""
        return np.zeros(p[self.names[0]].shape, bool)

    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        if self.sampler is None:
            table, drawn = self._table(p, rows), np.empty(paths.shape)
            shares = np.stack([generator.random(paths.shape[1]) for generator in random])
            for year, _, regime in np.ndindex(table.edges.shape[:-1]):
                own, at = paths[:, year] == regime, (year, 0, regime)
                drawn[own, year] = np.interp(shares[own, year], table.below[at], table.edges[at])
            return {column(self.observed[0]): np.round(drawn) if table.whole else drawn}
        years = {name: rows[column(name)][0] for name in self.columns}
        series = [
            self.sampler(
                {n: p[n][path] for n in self.names}, years[LONE] if self.bare else years, own
            )
            for path, own in zip(paths, random, strict=True)
        ]
        try:
            named = [
                s if isinstance(s, dict) else dict(zip(self.observed, [s], strict=True))
                for s in series
            ]
            return {
                column(n): np.array([s[n] for s in named], float).reshape(paths.shape)
                for n in self.observed
            }
        except (KeyError, ValueError):
            raise InputError(
                "draw must give a value for each year: an array, or a dict of them with the keys "
                f"{list(self.observed)}."
            ) from None

    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        return {None: self._table(p, rows)}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        return {name: p[name] for name in self.names}

    def report_bounds(self) -> Bounds:
        return {name: (float(p.lower), float(p.upper)) for name, p in self.declared.items()}

    def _table(self, p: Named, rows: Rows) -> Tabulated:
        if len(self.observed) > 1:
            raise InputError(
                "Several observed columns have no residuals or forecast distribution, and need "
                "draw for simulation and the bootstrap test."
            )
        own, (name, *others) = {n: p[n] for n in self.names}, self.columns

        def density(values: Floats) -> Floats:
            years = {n: rows[column(n)][0, -len(values) :] for n in others}
            return np.asarray(_on_grid(self)(own, years, values[:, 0]))[:, None]

        observed = np.where(rows["observed"][0] > 0, rows[column(name)][0], np.nan)
        return tabulate(density, observed, len(own[self.names[0]]), bool(others))


@lru_cache(maxsize=64)
def _on_grid(density: Density) -> Callable[..., Array]:
    """For (regime,) parameters, (year,) covariates and (year, regime, point) observations."""

    def one(p: Named, year: Named, value: Array) -> Array:
        return density.one(p, {**year, density.observed[0]: value})

    return jax.jit(jax.vmap(jax.vmap(jax.vmap(one, (None, None, 0)), (0, None, 0)), (None, 0, 0)))
