"""Parameter transforms: from unbounded coordinates to one parameter's natural scale, and back.

An *element* is one number of a parameter, and a *coordinate* one number that is searched or
sampled. A fixed element has no coordinate, and the elements of one group share theirs. Each
parameter has a *block*, which knows only this structure. Its `decode` takes (coordinate, lane) to
(element, lane), and `encode` goes back, staying a share `margin` of the range off any bound.

Starts and bounds are passed apart, so that new ones compile nothing. They are `constants`, a
(3, element, 1) array of each element's start, origin and width. `xp` is `numpy` or `jax.numpy`.

A sampler, and `hmjax.objective`, use the usual one-to-one transforms: logs, logits and log odds.
Those put a bound at infinity, where an optimiser approaches it for ever and sees no gradient back.
So a fit uses *reflecting* transforms, in which the distance from a bound grows as the square of the
coordinate. An optimum on a bound is then an ordinary minimum, and a wrong stop there is a saddle,
which the Hessian reveals.
"""

from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby
from math import prod
from typing import TypeAlias

import numpy as np

from hmjax.core.arrays import ArrayModule, Ints, Numbers
from hmjax.core.parameters.declaring import FIXED, Parameter
from hmjax.core.parameters.matrices import MatrixBlock

_TINY_SQUARE = 1e-40
"""Keeps a radius off 0, where the square root has no derivative."""


def half_line(u: Numbers, xp: ArrayModule) -> Numbers:
    """Onto [0, ∞), as sinh² u: quadratic at 0, and exponential, like a log scale, far from it."""
    exponential = xp.exp(u)
    return (0.5 * (exponential - 1 / exponential)) ** 2


def half_line_inverse(distance: Numbers, xp: ArrayModule) -> Numbers:
    """The u ≥ 0 that `half_line` takes to `distance`."""
    return xp.arcsinh(xp.sqrt(distance))


def half_line_slope(u: Numbers, xp: ArrayModule) -> Numbers:
    """The derivative of `half_line`."""
    return xp.sinh(2 * u)


def unit(u: Numbers, xp: ArrayModule) -> Numbers:
    """Onto [0, 1], as a wave that is 0 at even u and 1 at odd u: like sin², at a tenth of the cost.

    From 0 to 1 it is 3u² − 2u³.
    """
    from_even = u - 2 * xp.round(0.5 * u)
    return from_even * from_even * (3 - 2 * xp.abs(from_even))


def unit_slope(u: Numbers) -> Numbers:
    """The derivative of `unit`, for u in [0, 1]."""
    return 6 * u * (1 - u)


def unit_inverse(share: Numbers, complement: Numbers, xp: ArrayModule) -> Numbers:
    """The u in [0, 1] that `unit` takes to `share`: the trigonometric root of its cubic.

    `complement` is 1 − share, given apart to keep its precision.
    """
    angle = 2 / 3 * xp.arcsin(xp.sqrt(xp.minimum(share, complement)))
    from_nearer_end = xp.sin(angle / 2) ** 2 + np.sqrt(0.75) * xp.sin(angle)
    return xp.where(share <= complement, from_nearer_end, 1 - from_nearer_end)


def simplex(u: Numbers, xp: ArrayModule) -> tuple[Numbers, Numbers]:
    """(n, ...) coordinates to the probability of one outcome, the pole, and (n, ...) of n others.

    The length of u sets how much leaves the pole, and its direction how that is shared: outcome i
    gets unit(|u|) u[i]² / |u|². Unlike in stick-breaking, every coordinate still acts at every
    corner, so no corner is a false optimum.
    """
    if len(u) == 1:
        return unit(1 - u[0], xp), unit(u, xp)
    squares = u * u + _TINY_SQUARE
    squared_radius = squares.sum(0)
    radius = xp.sqrt(squared_radius)
    # Inside the unit ball the ratio cancels by hand, which keeps derivatives exact at the pole.
    # The floor under the divisor acts only there, and keeps the unused branch finite.
    ratio = xp.where(radius < 1, 3 - 2 * radius, unit(radius, xp) / xp.maximum(squared_radius, 0.5))
    return unit(1 - radius, xp), squares * ratio


def simplex_inverse(pole: Numbers, others: Numbers, xp: ArrayModule) -> Numbers:
    """The (n, ...) coordinates that `simplex` takes to these positive probabilities."""
    leaving = others.sum(0)
    total = pole + leaving
    radius = unit_inverse(leaving / total, pole / total, xp)
    return radius * xp.sqrt(others / leaving)


def _exp(u: Numbers, xp: ArrayModule) -> Numbers:
    return xp.exp(u)


def _expit(u: Numbers, xp: ArrayModule) -> Numbers:
    return xp.exp(-xp.logaddexp(0, -u))


def _from_log_odds(u: Numbers, xp: ArrayModule) -> tuple[Numbers, Numbers]:
    """As `simplex`, from each outcome's log odds against the pole."""
    peak = u.max(0, initial=0)
    pole, others = xp.exp(-peak), xp.exp(u - peak)
    total = pole + others.sum(0)
    return pole / total, others / total


def _log_odds(pole: Numbers, others: Numbers, xp: ArrayModule) -> Numbers:
    return xp.log(others / pole)


_START, _ORIGIN, _WIDTH = range(3)
"""The rows of `constants`."""

_INFORMATION_OF_A_TRIAL = 9
"""Under `simplex`, a trial's Fisher information is 9 at a corner, and never much more."""

_LARGEST_MASK = 4096
"""The most entries of a (value, element) mask that stands in for indexing."""


class Kind(IntEnum):
    """The range of the value that a coordinate moves. Its number counts the finite bounds."""

    REAL = 0
    HALF_LINE = 1
    INTERVAL = 2


_REFLECTING = {Kind.HALF_LINE: half_line, Kind.INTERVAL: unit}
_ONE_TO_ONE = {Kind.HALF_LINE: _exp, Kind.INTERVAL: _expit}


@dataclass(frozen=True)
class ElementwiseBlock:
    """An array whose elements are bounded one by one.

    Attributes:
        shape: The array's shape.
        index: The coordinate of each element, or `FIXED`, as in `Parameter`.
        kinds: The kind of each coordinate.
        reflects: Whether the transforms are the reflecting ones.
    """

    shape: tuple[int, ...]
    index: tuple[int, ...]
    kinds: tuple[Kind, ...]
    reflects: bool

    @property
    def leads(self) -> Ints:
        """The first element that each coordinate moves."""
        return _first_of_each_group(np.array(self.index, int))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.kinds)

    def decode(self, coordinates: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(coordinate, lane) to (element, lane)."""
        start, origin, width = constants
        one_coordinate_each = self.index == tuple(range(len(self.index)))
        if not one_coordinate_each:
            origin, width = origin[self.leads], width[self.leads]

        values = coordinates
        for kind, transform in (_REFLECTING if self.reflects else _ONE_TO_ONE).items():
            scale = xp.sign(width) if transform is _exp else width  # so that x is the plain log
            if set(self.kinds) == {kind}:
                values = origin + scale * transform(coordinates, xp)
            elif kind in self.kinds:
                is_kind = np.array(self.kinds)[:, None] == kind
                # The others are masked first, since an overflow spoils the gradient.
                bounded = origin + scale * transform(xp.where(is_kind, coordinates, 0.0), xp)
                values = xp.where(is_kind, bounded, values)
        return expand_to_elements(values, np.array(self.index, int), start, xp)

    def encode(
        self, values: Numbers, constants: Numbers, margin: float, xp: ArrayModule
    ) -> Numbers:
        """(element, point) to (coordinate, point). A group takes its first element's value."""
        leads, kinds = self.leads, np.array(self.kinds)[:, None]
        coordinates = values[leads]
        share = (coordinates - constants[_ORIGIN, leads]) / constants[_WIDTH, leads]
        inside, complement = xp.maximum(share, margin), xp.maximum(1 - share, margin)
        if not self.reflects:
            per_unit = xp.where(
                kinds == Kind.INTERVAL, 1 / complement, abs(constants[_WIDTH, leads])
            )
            return xp.where(kinds == Kind.REAL, coordinates, xp.log(inside * per_unit))
        if Kind.HALF_LINE in self.kinds:
            inverse = half_line_inverse(inside, xp)
            coordinates = xp.where(kinds == Kind.HALF_LINE, inverse, coordinates)
        if Kind.INTERVAL in self.kinds:
            inverse = unit_inverse(inside, complement, xp)
            coordinates = xp.where(kinds == Kind.INTERVAL, inverse, coordinates)
        return coordinates

    def log_jacobian(self, coordinates: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(lane,): log |d elements / d coordinates| of the one-to-one transforms."""
        kinds, width = np.array(self.kinds, int)[:, None], constants[_WIDTH, self.leads]
        of_logit = xp.log(abs(width)) + coordinates - 2 * xp.logaddexp(0, coordinates)
        return xp.where(kinds == Kind.INTERVAL, of_logit, coordinates * (kinds != Kind.REAL)).sum(0)

    def curvature(
        self, coordinates: Numbers, information: Numbers, constants: Numbers, xp: ArrayModule
    ) -> Numbers:
        """(coordinate, point): the information of a coordinate's elements, times its slope²."""
        kinds, index = np.array(self.kinds)[:, None], np.array(self.index)
        own_slope = xp.where(
            kinds == Kind.INTERVAL,
            unit_slope(coordinates),
            half_line_slope(coordinates, xp),
        )
        slope = xp.where(kinds == Kind.REAL, 1.0, constants[_WIDTH, self.leads] * own_slope)
        pooled = xp.stack([information[index == group].sum(0) for group in range(self.size)])
        return pooled * slope**2


@dataclass(frozen=True)
class ProbabilityBlock:
    """An array whose rows are probabilities that sum to one.

    Attributes:
        shape: The array's shape.
        rows: For each row that is not fixed, the flat places of its possible outcomes. The first
            is the pole of `simplex`, and each of the others has a coordinate.
        reflects: Whether the transform is `simplex`. Otherwise it is the log odds against the pole.
    """

    shape: tuple[int, ...]
    rows: tuple[tuple[int, ...], ...]
    reflects: bool

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The kind of each coordinate."""
        return (Kind.INTERVAL,) * self.size

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.leads)

    @property
    def leads(self) -> Ints:
        """The element that each coordinate stands for: every outcome but the poles."""
        return np.array([place for _pole, *others in self.rows for place in others], int)

    def decode(self, coordinates: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(coordinate, lane) to (element, lane)."""
        lanes, used = coordinates.shape[1], 0
        parts, places = [], []
        for outcomes, same_length in groupby(self.rows, len):  # rows of one length go together
            rows = np.array(list(same_length))
            count = len(rows) * (outcomes - 1)
            by_row = coordinates[used : used + count].reshape(len(rows), outcomes - 1, lanes)
            transform = simplex if self.reflects else _from_log_odds
            pole, others = transform(xp.swapaxes(by_row, 0, 1), xp)
            parts += [pole, others.reshape(count, lanes)]
            places += rows.T.ravel().tolist()
            used += count
        index = np.full(prod(self.shape), FIXED)
        index[places] = np.arange(len(places))
        probabilities = xp.concatenate([coordinates[:0], *parts])  # there may be no parts
        return expand_to_elements(probabilities, index, constants[_START], xp)

    def encode(
        self, values: Numbers, constants: Numbers, margin: float, xp: ArrayModule
    ) -> Numbers:
        """(element, point) to (coordinate, point)."""
        values = xp.maximum(values, margin)
        rows = map(np.array, self.rows)
        inverse = simplex_inverse if self.reflects else _log_odds
        parts = [inverse(values[row[0]], values[row[1:]], xp) for row in rows]
        return xp.concatenate([values[:0], *parts])

    def log_jacobian(self, coordinates: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(lane,): that of the log odds, which is the sum of the probabilities' logs."""
        estimated = np.array([place for row in self.rows for place in row], int)
        return xp.log(self.decode(coordinates, constants, xp)[estimated]).sum(0)

    def curvature(
        self, coordinates: Numbers, trials: Numbers, constants: Numbers, xp: ArrayModule
    ) -> Numbers:
        """(coordinate, point), from the (element, point) number of trials in each one's row."""
        return _INFORMATION_OF_A_TRIAL * trials[self.leads]


@dataclass(frozen=True)
class RandomEffectsBlock:
    """An array of random effects, which have no bounds.

    Attributes:
        shape: The array's shape.
        size: The number of distinct effects.
        packed_index: `index` as bytes, since there may be millions. It is empty if each element
            is an effect of its own.
    """

    shape: tuple[int, ...]
    size: int
    packed_index: bytes

    @property
    def index(self) -> Ints:
        """The effect of each element, or `FIXED`."""
        if not self.packed_index:
            return np.arange(self.size)
        return np.frombuffer(self.packed_index, np.int64)

    def decode(self, effects: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(effect, lane) to (element, lane)."""
        if not self.packed_index:
            return effects
        return expand_to_elements(effects, self.index, constants[_START], xp)

    def encode(
        self, values: Numbers, constants: Numbers, margin: float, xp: ArrayModule
    ) -> Numbers:
        """(element, point) to (effect, point)."""
        return values[_first_of_each_group(self.index)] if self.packed_index else values


SearchedBlock: TypeAlias = ElementwiseBlock | ProbabilityBlock | MatrixBlock
Block: TypeAlias = SearchedBlock | RandomEffectsBlock


def expand_to_elements(values: Numbers, index: Ints, fixed: Numbers, xp: ArrayModule) -> Numbers:
    """(value, lane) to (element, lane): `values[index]`, or `fixed` where the index is `FIXED`."""
    if np.array_equal(index, np.arange(len(values))):
        return values
    largest_mask = 0 if xp is np else _LARGEST_MASK
    if len(values) * len(index) > largest_mask:
        picked = values[index]
    else:  # the derivative of indexing is a scatter, which a kernel cannot fuse
        mask = (np.arange(len(values))[:, None] == index)[..., None]
        picked = xp.where(mask, values[:, None], 0.0).sum(0)
    is_fixed = index[:, None] == FIXED
    return xp.where(is_fixed, fixed, picked) if is_fixed.any() else picked


def block_of(parameter: Parameter, reflects: bool) -> Block:
    """The structure of a declared parameter, without its numbers."""
    shape, index = parameter.start.shape, parameter.index.ravel()
    if parameter.is_random:
        size = int(index.max(initial=FIXED)) + 1
        packed_index = b"" if size == len(index) else index.astype(np.int64).tobytes()
        return RandomEffectsBlock(shape, size, packed_index)
    if parameter.is_matrix:
        variances, pairs = shape[0] * bool(index[0] != FIXED), shape[0] * (shape[0] - 1) // 2
        of_matrix = (Kind.HALF_LINE,) * variances + (Kind.INTERVAL,) * pairs
        return MatrixBlock(shape, variances > 0, reflects, of_matrix)
    if parameter.sums_to_one:
        return ProbabilityBlock(shape, _possible_outcomes(index.reshape(-1, shape[-1])), reflects)
    finite_bounds = np.isfinite(parameter.lower).astype(int) + np.isfinite(parameter.upper)
    kinds = tuple(Kind(count) for count in np.ravel(finite_bounds)[_first_of_each_group(index)])
    return ElementwiseBlock(shape, tuple(index.tolist()), kinds, reflects)


def _possible_outcomes(index: Ints) -> tuple[tuple[int, ...], ...]:
    """`ProbabilityBlock.rows`, from a (row, outcome) index."""
    rows = []
    for number, row in enumerate(index):
        # The pole is the diagonal where it can be: in a transition matrix, most mass is there.
        from_diagonal = np.roll(row, -(number % len(row)))
        possible = from_diagonal[from_diagonal != FIXED]
        if len(possible):
            rows.append(tuple(possible.tolist()))
    return tuple(rows)


def _first_of_each_group(index: Ints) -> Ints:
    groups, first = np.unique(index, return_index=True)
    return first[groups != FIXED]
