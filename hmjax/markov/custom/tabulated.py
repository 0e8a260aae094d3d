"""The distribution of a scalar observation, worked out from its density alone.

The density is summed over cells that are fine near its centre and widen into the tails. A way of
laying the cells is used only if the sum comes to 1, so nothing rests on a guess at the support.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from hmjax.core.arrays import Floats
from hmjax.errors import InputError

_STANDARD_EDGES = np.sinh(np.linspace(-13, 13, 2049))
"""The cells' edges for a centre of 0 and a scale of 1."""
_TOLERANCE = 2e-3
"""How far from 1 the sum over the cells may be."""
_PASSES = 4
"""Each lays the cells by the median and the interquartile range that the last one found."""
_LARGEST_LOG = 300
"""Keeps the edges of a positive observation's cells, and their squares, finite."""
_NARROWEST_CELL = 1e-300
"""Keeps a cell of no width from being divided by."""


class _Support(NamedTuple):
    """A set of possible observations, with a map onto the whole line and the map back."""

    to_line: Callable[[Floats], Floats]
    from_line: Callable[[Floats], Floats]
    whole: bool = False
    """Whether it holds only whole numbers."""


_identity = np.positive
_COUNTS = _Support(_identity, _identity, whole=True)
_SHARES = _Support(logit, expit)
_POSITIVE = _Support(np.log, lambda logs: np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)))
_LINE = _Support(_identity, _identity)


class _Table(NamedTuple):
    """`edges` and `below` as in `Tabulated`, and the sum that `below` was divided by."""

    edges: Floats
    below: Floats
    total: Floats


@dataclass(frozen=True)
class Tabulated:
    """A `Predictive` that reads a table of the CDF, which is linear within each cell.

    Its methods take and give arrays that broadcast to (year, 1, regime).

    Attributes:
        edges: (year, 1, regime, edge) edges of the cells, in the observation's units.
        below: The chance of a value under each edge.
        whole: Whether observations are whole numbers. Edges then lie halfway between them.
        density: The log density at (year, 1, regime, point) values, for the last so many years.
        observed: (year, 1, 1) observations, with NaN in the gaps.
    """

    edges: Floats
    below: Floats
    whole: bool
    density: Callable[[Floats], Floats]
    observed: Floats

    def last(self, years: int) -> Self:
        """The same for the last `years` alone."""
        kept = slice(-years, None)
        return replace(
            self, edges=self.edges[kept], below=self.below[kept], observed=self.observed[kept]
        )

    @property
    def place(self) -> Floats:
        """The chance of less than what was seen.

        A count gets a place drawn within its own probability, which makes it uniform.
        """
        jitter = np.random.default_rng(0).uniform(-0.5, 0.5, self.observed.shape)
        return _interpolate(self.edges, self.below, self.observed + self.whole * jitter)

    @property
    def mean(self) -> Floats:
        """The expected observation."""
        return self._expectation(_midpoints(self.edges))

    def cdf(self, value: Floats) -> Floats:
        """The chance of `value` or less."""
        edge = np.floor(value) + 0.5 if self.whole else value
        return _interpolate(self.edges, self.below, edge)

    def quantile(self, share: float | Floats) -> Floats:
        """The value at which the CDF reaches `share`."""
        value = _interpolate(self.below, self.edges, share)
        return np.round(value) + 0.0 if self.whole else value  # adding 0 turns −0 into 0

    def log_density(self, value: Floats) -> Floats:
        """The model's own log density at `value`, not the table's."""
        one_point = np.broadcast_to(value, self.edges.shape[:-1])[..., None]
        return self.density(one_point)[..., 0]

    def standardised(self, value: Floats) -> Floats:
        """The distance of `value` from the mean, in standard deviations."""
        mean = self.mean
        variance = self._expectation((_midpoints(self.edges) - mean[..., None]) ** 2)
        return (value - mean) / np.sqrt(variance)

    def _expectation(self, by_cell: Floats) -> Floats:
        return (np.diff(self.below) * by_cell).sum(-1)


@np.errstate(all="ignore")
def tabulate(
    density: Callable[[Floats], Floats], observed: Floats, regimes: int, varying: bool
) -> Tabulated:
    """Tabulate a density over the first support on which it sums to 1.

    Args:
        density: The log density, as in `Tabulated`.
        observed: (year,) observations, with NaN in the gaps. They say where to look first.
        regimes: The number of regimes.
        varying: Whether the density changes from year to year. If not, one table serves them all.
    """
    years, seen = len(observed), observed[~np.isnan(observed)]
    shape = (years if varying else 1, 1, regimes, 1)
    for support in _possible_supports(seen):
        table = _table_on(support, density, seen, shape)
        if (np.abs(table.total - 1) < _TOLERANCE).all():
            every_year = (years, *table.edges.shape[1:])
            edges = np.broadcast_to(table.edges, every_year)
            below = np.broadcast_to(table.below, every_year)
            return Tabulated(edges, below, support.whole, density, observed[:, None, None])
    raise InputError(
        "The density does not sum or integrate to 1 over the observation, so it cannot be sampled "
        "or forecast. Include its constants, or pass draw to simulate from it."
    )


def _possible_supports(seen: Floats) -> list[_Support]:
    """Those that hold every observation, the narrowest first."""
    supports = []
    if (seen % 1 == 0).all():
        supports.append(_COUNTS)
    if ((seen > 0) & (seen < 1)).all():
        supports.append(_SHARES)
    if (seen > 0).all():
        supports.append(_POSITIVE)
    return [*supports, _LINE]


def _table_on(
    support: _Support, density: Callable[[Floats], Floats], seen: Floats, shape: tuple[int, ...]
) -> _Table:
    """Lay cells around the observations, and then move them to where each regime's mass is."""
    on_line = support.to_line(seen)
    centre, scale = np.full(shape, np.median(on_line)), np.full(shape, on_line.std() or 1.0)
    least_scale = 1.0 if support.whole else 0.0
    for _ in range(_PASSES):
        grid = centre + scale * _STANDARD_EDGES
        table = _sum_over_cells(support, density, grid)
        lower, median, upper = (
            _interpolate(table.below, grid, quartile)[..., None] for quartile in (0.25, 0.5, 0.75)
        )
        has_mass = table.total > 0
        centre = np.where(has_mass, median, centre)
        scale = np.where(has_mass, np.maximum(upper - lower, least_scale), scale)
    return table


def _sum_over_cells(support: _Support, density: Callable[[Floats], Floats], grid: Floats) -> _Table:
    """The midpoint rule, on the cells whose edges are at `grid` on the whole line."""
    edges = np.floor(grid) + 0.5 if support.whole else support.from_line(grid)
    points = np.round(_midpoints(edges)) if support.whole else _midpoints(edges)
    mass = np.nan_to_num(np.exp(density(points)) * np.diff(edges), posinf=0.0)
    total = mass.sum(-1, keepdims=True)
    from_zero = np.pad(mass.cumsum(-1), [(0, 0), (0, 0), (0, 0), (1, 0)])
    return _Table(edges, from_zero / total, total)


def _midpoints(edges: Floats) -> Floats:
    return (edges[..., 1:] + edges[..., :-1]) / 2


@np.errstate(all="ignore")
def _interpolate(x: Floats, y: Floats, target: float | Floats) -> Floats:
    """y where x is `target`, linearly along the last axis, in which `x` never falls."""
    target = np.broadcast_to(target, x.shape[:-1])[..., None]
    right = np.clip((x < target).sum(-1, keepdims=True), 1, x.shape[-1] - 1)
    x_left, x_right = np.take_along_axis(x, right - 1, -1), np.take_along_axis(x, right, -1)
    y_left, y_right = np.take_along_axis(y, right - 1, -1), np.take_along_axis(y, right, -1)
    share = np.clip((target - x_left) / np.maximum(x_right - x_left, _NARROWEST_CELL), 0, 1)
    return (y_left + share * (y_right - y_left))[..., 0]
