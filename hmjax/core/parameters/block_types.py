"""The structure of one declared parameter: which coordinates make which values, and how.

An *element* is one number of a parameter's array, on its natural scale. A *coordinate* is one
unbounded number that the optimiser moves. A fixed element has no coordinate, and the elements of
one group share theirs. Each parameter has a *block*, which knows only this structure:

- `decode` takes its (coordinate, lane) array to (element, lane), in NumPy or JAX. A *lane* is
  one of the searches that run side by side;
- `encode` goes back, and stays a share `margin` of the range off any bound.

Starts and bounds are passed separately, so that new ones compile nothing. They are `constants`, a
(3, element, 1) array of each element's start, origin and width. A bounded element is
origin + width × fold(coordinate); see `folds`.
"""

from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby
from math import prod
from typing import TypeAlias

import numpy as np

from hmjax.core.arrays import ArrayModule, Ints, Numbers
from hmjax.core.parameters import folds
from hmjax.core.parameters.declaring import FIXED, Parameter

_START, _ORIGIN, _WIDTH = range(3)
"""The rows of `constants`."""

_INFORMATION_OF_A_TRIAL = 9
"""Folded, a trial's Fisher information is 9 at a corner, and never much more."""

_LARGEST_MASK = 4096
"""The most entries of a (value, element) mask that stands in for indexing."""


class Kind(IntEnum):
    """The range of the value that a coordinate moves. Its number counts the finite bounds."""

    REAL = 0
    HALF_LINE = 1
    INTERVAL = 2


@dataclass(frozen=True)
class ElementwiseBlock:
    """An array whose elements are bounded one by one.

    Attributes:
        shape: The array's shape.
        index: The coordinate of each element, or `FIXED`, as in `Parameter`.
        kinds: The kind of each coordinate.
    """

    shape: tuple[int, ...]
    index: tuple[int, ...]
    kinds: tuple[Kind, ...]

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
        for kind, fold in ((Kind.HALF_LINE, folds.half_line), (Kind.INTERVAL, folds.unit)):
            if set(self.kinds) == {kind}:
                values = origin + width * fold(coordinates, xp)
            elif kind in self.kinds:
                is_kind = np.array(self.kinds)[:, None] == kind
                # The others are masked first, since a fold that overflows spoils the gradient.
                folded = origin + width * fold(xp.where(is_kind, coordinates, 0.0), xp)
                values = xp.where(is_kind, folded, values)
        return expand_to_elements(values, np.array(self.index, int), start, xp)

    def encode(
        self, values: Numbers, constants: Numbers, margin: float, xp: ArrayModule
    ) -> Numbers:
        """(element, point) to (coordinate, point). A group takes its first element's value."""
        leads, kinds = self.leads, np.array(self.kinds)[:, None]
        coordinates = values[leads]
        share = (coordinates - constants[_ORIGIN, leads]) / constants[_WIDTH, leads]
        inside, complement = xp.maximum(share, margin), xp.maximum(1 - share, margin)
        if Kind.HALF_LINE in self.kinds:
            unfolded = folds.half_line_inverse(inside, xp)
            coordinates = xp.where(kinds == Kind.HALF_LINE, unfolded, coordinates)
        if Kind.INTERVAL in self.kinds:
            unfolded = folds.unit_inverse(inside, complement, xp)
            coordinates = xp.where(kinds == Kind.INTERVAL, unfolded, coordinates)
        return coordinates

    def curvature(
        self, coordinates: Numbers, information: Numbers, constants: Numbers, xp: ArrayModule
    ) -> Numbers:
        """(coordinate, point): the information of a coordinate's elements, times its slope²."""
        kinds, index = np.array(self.kinds)[:, None], np.array(self.index)
        fold_slope = xp.where(
            kinds == Kind.INTERVAL,
            folds.unit_slope(coordinates),
            folds.half_line_slope(coordinates, xp),
        )
        slope = xp.where(kinds == Kind.REAL, 1.0, constants[_WIDTH, self.leads] * fold_slope)
        pooled = xp.stack([information[index == group].sum(0) for group in range(self.size)])
        return pooled * slope**2


@dataclass(frozen=True)
class ProbabilityBlock:
    """An array whose rows are probabilities that sum to one.

    Attributes:
        shape: The array's shape.
        rows: For each row that is not fixed, the flat places of its possible outcomes. The first
            is the pole of `folds.simplex`, and each of the others has a coordinate.
    """

    shape: tuple[int, ...]
    rows: tuple[tuple[int, ...], ...]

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
            pole, others = folds.simplex(xp.swapaxes(by_row, 0, 1), xp)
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
        parts = [folds.simplex_inverse(values[row[0]], values[row[1:]], xp) for row in rows]
        return xp.concatenate([values[:0], *parts])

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


SearchedBlock: TypeAlias = ElementwiseBlock | ProbabilityBlock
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


def block_of(parameter: Parameter) -> Block:
    """The structure of a declared parameter, without its numbers."""
    shape, index = parameter.start.shape, parameter.index.ravel()
    if parameter.is_random:
        size = int(index.max(initial=FIXED)) + 1
        packed_index = b"" if size == len(index) else index.astype(np.int64).tobytes()
        return RandomEffectsBlock(shape, size, packed_index)
    if parameter.sums_to_one:
        return ProbabilityBlock(shape, _possible_outcomes(index.reshape(-1, shape[-1])))
    finite_bounds = np.isfinite(parameter.lower).astype(int) + np.isfinite(parameter.upper)
    kinds = tuple(Kind(count) for count in np.ravel(finite_bounds)[_first_of_each_group(index)])
    return ElementwiseBlock(shape, tuple(index.tolist()), kinds)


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
