"""The distribution of a scalar observation, worked out from its density alone.

The density is summed over cells that are fine near its centre and widen into the tails. A way of
laying the cells is used only if the sum comes to 1, so nothing rests on a guess at the support.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit, logit

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError
from hmjax.markov.observations.distribution import ColumnDistribution

Densities: TypeAlias = Callable[[Floats], Floats]
"""Log densities at (row, point) values. Each row has a distribution of its own."""

_STANDARD_EDGES = np.sinh(np.linspace(-13, 13, 2049))
"""The cells' edges for a centre of 0 and a scale of 1."""
_ROUGHLY = 8
"""The first passes keep one edge in so many."""
_TOLERANCE = 2e-3
"""How far from 1 the sum over the cells may be."""
_ROUGH_PASSES = 3
"""Each lays the cells by the median and the interquartile range that the last one found."""
_LARGEST_LOG = 300
"""Keeps the edges of a positive observation's cells, and their squares, finite."""
_NARROWEST_CELL = 1e-300
"""Keeps a cell of no width from being divided by."""
_MOST_CATEGORIES = 256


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
    """As in `Tabulated`, with the (row, 1) sum that `below` was divided by."""

    edges: Floats
    below: Floats
    total: Floats
    whole: bool


@dataclass(frozen=True)
class Tabulated(ColumnDistribution):
    """Tables of CDFs, which are linear within each cell.

    Attributes:
        edges: (row, edge) edges of the cells, in the observation's units.
        below: The probability of a value under each edge.
        is_whole: Whether observations are whole numbers. Edges then lie halfway between them.
        rows: The row of each distribution, in the shape with which arguments broadcast.
        exact: The model's own log density, at values that broadcast with `rows`.
    """

    edges: Floats
    below: Floats
    rows: Ints
    exact: Callable[[Floats], Floats]
    is_whole: bool

    @property
    def mean(self) -> Floats:
        return self._expectation(_midpoints(self.edges))[self.rows]

    def cdf(self, value: Floats) -> Floats:
        edge = np.floor(value) + 0.5 if self.is_whole else value
        return _interpolate(self.edges, self.below, self.rows, edge)

    def atom(self, value: Floats) -> Floats:
        return self.is_whole * (self.cdf(value) - self.cdf(value - 1))

    def quantile(self, share: float | Floats) -> Floats:
        value = _interpolate(self.below, self.edges, self.rows, share)
        return np.round(value) + 0.0 if self.is_whole else value  # adding 0 turns −0 into 0

    def log_density(self, value: Floats) -> Floats:
        return self.exact(value)

    @np.errstate(all="ignore")
    def standardised(self, value: Floats) -> Floats:
        middles = _midpoints(self.edges)
        variance = self._expectation((middles - self._expectation(middles)[:, None]) ** 2)
        return (value - self.mean) / np.sqrt(variance[self.rows])

    def _expectation(self, by_cell: Floats) -> Floats:
        return (np.diff(self.below) * by_cell).sum(-1)


@np.errstate(all="ignore")
def tabulate(
    densities: Densities, seen: Floats, rows: Ints, exact: Callable[[Floats], Floats]
) -> Tabulated:
    """Tabulate densities over the first support on which they all sum to 1.

    Args:
        densities: With as many rows as `rows` numbers.
        seen: Some observations, which say where to look first.
        rows: As in `Tabulated`.
        exact: Likewise.
    """
    for table in _attempts(densities, seen, rows.size):
        if (np.abs(table.total - 1) < _TOLERANCE).all():
            return Tabulated(table.edges, table.below, rows, exact, table.whole)
    raise InputError(
        "The density does not sum or integrate to 1 over the observation, so it cannot be sampled "
        "or forecast. Include its constants, or pass draw to simulate from it."
    )


def _attempts(densities: Densities, seen: Floats, count: int) -> Iterator[_Table]:
    """Around all the observations first, and then around those that each row finds likeliest."""
    supports = _possible_supports(seen)
    for support in supports:
        on_line = support.to_line(seen)
        centre, scale = np.full((count, 1), np.median(on_line)), on_line.std() or 1.0
        yield _table_on(support, densities, centre, scale)
        if support.whole and np.ptp(seen) < _MOST_CATEGORIES:
            # A density that looks its value up has none worth the name outside the list.
            edges = np.arange(seen.min(), seen.max() + 2) - 0.5
            yield _sum_over_cells(support, densities, np.tile(edges, (count, 1)))
        places = np.quantile(seen, np.linspace(0, 1, 257), method="nearest")
        likeliest = places[
            np.nan_to_num(densities(np.tile(places, (count, 1))), nan=-np.inf).argmax(1)
        ]
        yield _table_on(support, densities, support.to_line(likeliest)[:, None], 1e-3 * scale)
    if np.abs(seen).max() < 2 * np.pi + 0.01:
        first = -np.pi if seen.min() < 0 else 0.0
        once_round = first + np.linspace(0, 2 * np.pi, len(_STANDARD_EDGES))
        yield _sum_over_cells(_LINE, densities, np.tile(once_round, (count, 1)))


def _possible_supports(seen: Floats) -> list[_Support]:
    """The supports that hold every observation, the narrowest first."""
    supports = []
    if (seen % 1 == 0).all():
        supports.append(_COUNTS)
    if ((seen > 0) & (seen < 1)).all():
        supports.append(_SHARES)
    if (seen > 0).all():
        supports.append(_POSITIVE)
    return [*supports, _LINE]


def _table_on(
    support: _Support, densities: Densities, centre: Floats, first_scale: float
) -> _Table:
    """Lay cells around the (row, 1) centres, and then move them to where each row's mass is."""
    least_scale = 1.0 if support.whole else 0.0
    scale, rows = np.full(centre.shape, first_scale), np.arange(len(centre))[:, None]
    for _ in range(_ROUGH_PASSES):
        grid = centre + scale * _STANDARD_EDGES[::_ROUGHLY]
        table = _sum_over_cells(support, densities, grid)
        lower, median, upper = (
            _interpolate(table.below, grid, rows, quartile) for quartile in (0.25, 0.5, 0.75)
        )
        has_mass = table.total > 0
        centre = np.where(has_mass, median, centre)
        scale = np.where(has_mass, np.maximum(upper - lower, least_scale), scale)
    return _sum_over_cells(support, densities, centre + scale * _STANDARD_EDGES)


def _sum_over_cells(support: _Support, densities: Densities, grid: Floats) -> _Table:
    """The midpoint rule, on the cells whose edges are at `grid` on the whole line."""
    edges = np.floor(grid) + 0.5 if support.whole else support.from_line(grid)
    points = np.round(_midpoints(edges)) if support.whole else _midpoints(edges)
    mass = np.nan_to_num(np.exp(densities(points)) * np.diff(edges), posinf=0.0)
    total = mass.sum(-1, keepdims=True)
    return _Table(edges, np.pad(mass.cumsum(-1), [(0, 0), (1, 0)]) / total, total, support.whole)


def _midpoints(edges: Floats) -> Floats:
    return (edges[..., 1:] + edges[..., :-1]) / 2


@np.errstate(all="ignore")
def _interpolate(x: Floats, y: Floats, rows: Ints, target: float | Floats) -> Floats:
    """y where x is `target`, linearly along these rows of (row, edge) arrays. x never falls."""
    shape = np.broadcast_shapes(rows.shape, np.shape(target))
    left, right = np.zeros(shape, int), np.full(shape, x.shape[1] - 1)
    for _ in range(x.shape[1].bit_length()):
        middle = np.maximum((left + right) // 2, left)
        is_under = (x[rows, middle] < target) | (middle == left)
        left, right = np.where(is_under, middle, left), np.where(is_under, right, middle)
    width = np.maximum(x[rows, right] - x[rows, left], _NARROWEST_CELL)
    share = np.clip((target - x[rows, left]) / width, 0, 1)
    return y[rows, left] + share * (y[rows, right] - y[rows, left])
