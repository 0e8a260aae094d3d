"""An emission made from a user's function for one year and one regime."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.core.compute.kernel import jit
from hmjax.core.parameters.declaring import Parameter
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError
from hmjax.markov.custom.tabulated import Tabulated, tabulate
from hmjax.markov.emission import Emission, Predictive
from hmjax.markov.rows import Rows
from hmjax.precision import require_float64
from hmjax.stored_functions import storable

LogDensity: TypeAlias = Callable[[Any, Any], ArrayLike]
"""A user's `density(p, data)`, of one year in one regime."""

LONE = "y"
"""The column of data that came as a bare array."""


def column(name: str) -> str:
    """The key in `Rows` of one of the user's columns."""
    return f"column {name}"


@dataclass(frozen=True)
class Density(Emission):
    """A user's log density. Its last three fields are known once it has met data."""

    autocorrelated = False

    function: LogDensity
    names: tuple[str, ...]
    """Of its parameters."""
    declared: dict[str, Parameter] = field(compare=False)
    sampler: Callable[..., Any] | None = field(compare=False)
    """The user's `draw`. Without it, draws come from a table of the density."""
    ordered_by: tuple[str, ...] = field(compare=False)
    """The parameters that sort the regimes."""
    observed: tuple[str, ...] = ()
    """The columns that are modelled."""
    columns: tuple[str, ...] = ()
    """All that the function reads: the `observed`, and then the covariates."""
    bare: bool = False
    """The data are one array, so the function takes a number and not a dict."""

    def __getstate__(self) -> dict[str, object]:
        sampler = None if self.sampler is None else storable(self.sampler)
        return vars(self) | {"function": storable(self.function), "sampler": sampler}

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return "Observation" if self.bare else ", ".join(self.observed)

    def parameters(self) -> dict[str, Parameter]:
        return self.declared

    def of_one_year(self, p: Named, year: Named) -> Array:
        """The user's function, for a number of each parameter and of each column."""
        value = jnp.asarray(self.function(p, self._as_given(year)), float)
        if value.shape:
            raise InputError(
                f"The density must return one number a year, and returned shape {value.shape}."
            )
        return value

    def log_density(self, p: Named, data: Named) -> Array:
        by_year = {name: data[column(name)][:, 0] for name in self.columns}
        over_lanes = jax.vmap(self.of_one_year)
        over_regimes = jax.vmap(over_lanes, in_axes=(0, None))
        over_years = jax.vmap(over_regimes, in_axes=(None, 0))
        return over_years(self._own(p), by_year)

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
            return {column(self.observed[0]): _drawn_from(self._table(p, rows), paths, random)}
        by_year = self._as_given({name: rows[column(name)][0] for name in self.columns})
        series = [
            self.sampler({name: p[name][path] for name in self.names}, by_year, generator)
            for path, generator in zip(paths, random, strict=True)
        ]
        try:
            by_column = [
                one if isinstance(one, dict) else dict(zip(self.observed, [one], strict=True))
                for one in series
            ]
            return {
                column(name): np.array([one[name] for one in by_column], float).reshape(paths.shape)
                for name in self.observed
            }
        except (KeyError, ValueError):
            raise InputError(
                "draw must give a value for each year: an array, or a dict of them with the keys "
                f"{list(self.observed)}."
            ) from None

    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        return {None: self._table(p, rows)}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        return self._own(p)

    def report_bounds(self) -> Bounds:
        return {name: (float(p.lower), float(p.upper)) for name, p in self.declared.items()}

    def _own(self, p: Named) -> Rows:
        """Without the chain's parameters."""
        return {name: p[name] for name in self.names}

    def _as_given(self, columns: Named) -> object:
        return columns[LONE] if self.bare else columns

    def _table(self, p: Named, rows: Rows) -> Tabulated:
        if len(self.observed) > 1:
            raise InputError(
                "Several observed columns have no residuals or forecast distribution, and need "
                "draw for simulation and the bootstrap test."
            )
        observed_name, *covariate_names = self.columns
        covariates = {name: rows[column(name)][0] for name in covariate_names}
        observed = np.where(rows["observed"][0] > 0, rows[column(observed_name)][0], np.nan)
        regimes = len(p[self.names[0]])
        density = _OfObservation(self, self._own(p), covariates)
        return tabulate(density, observed, regimes, bool(covariates))


@dataclass(frozen=True, eq=False)
class _OfObservation:
    """The log density at given (regime,) parameters and (year,) covariates, for `tabulate`."""

    density: Density
    p: Named
    covariates: Named

    def __call__(self, values: Floats) -> Floats:
        """At (year, 1, regime, point) observations, for the last so many years."""
        require_float64()
        last_years = {name: array[-len(values) :] for name, array in self.covariates.items()}
        return np.asarray(_on_grid(self.density)(self.p, last_years, values[:, 0]))[:, None]


@lru_cache(maxsize=64)
def _on_grid(density: Density) -> Callable[..., Array]:
    """For (regime,) parameters, (year,) covariates and (year, regime, point) observations."""

    def one(p: Named, year: Named, value: Array) -> Array:
        return density.of_one_year(p, {**year, density.observed[0]: value})

    over_points = jax.vmap(one, in_axes=(None, None, 0))
    over_regimes = jax.vmap(over_points, in_axes=(0, None, 0))
    return jit(jax.vmap(over_regimes, in_axes=(None, 0, 0)))


def _drawn_from(table: Tabulated, paths: Ints, random: list[np.random.Generator]) -> Floats:
    """(path, year) observations, by inverting each year's and regime's distribution."""
    uniform = np.stack([generator.random(paths.shape[1]) for generator in random])
    drawn = np.empty(paths.shape)
    for year, _, regime in np.ndindex(table.edges.shape[:-1]):
        in_regime = paths[:, year] == regime
        below, edges = table.below[year, 0, regime], table.edges[year, 0, regime]
        drawn[in_regime, year] = np.interp(uniform[in_regime, year], below, edges)
    return np.round(drawn) if table.whole else drawn
