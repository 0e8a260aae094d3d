"""The reflecting transforms and their derivatives in NumPy, for a search that runs on the host.

Its programs take every parameter on its natural scale. So to fix, tie or bound one changes only
what is here, and compiles nothing.
"""

from itertools import groupby
from math import prod

import numpy as np

from hmjax.core.arrays import Floats, Ints
from hmjax.core.parameters.declaring import FIXED
from hmjax.core.parameters.layout import Blocks
from hmjax.core.parameters.matrices import MatrixBlock
from hmjax.core.parameters.transforms import (
    ElementwiseBlock,
    Kind,
    ProbabilityBlock,
    RandomEffectsBlock,
    simplex,
    unit,
)


def on_natural_scale(blocks: Blocks) -> Blocks:
    """The same names, where every element but the random effects is a coordinate of its own."""
    sources, named = blocks.of_each_name, dict(blocks.named)
    for name in blocks.not_random:
        size = prod(shape := sources[name].shape)
        named[name] = ElementwiseBlock(shape, tuple(range(size)), (Kind.REAL,) * size, True)
    return Blocks(tuple(named.items()))


class ChainRule:
    """From (coordinate, lane) `x` to the coordinates of `on_natural_scale`, and derivatives back.

    Attributes:
        places: Where each of those lies among all the elements.
    """

    def __init__(self, blocks: Blocks, constants: Floats) -> None:
        self._size, self._rows = blocks.size, list[tuple[Ints, Ints]]()
        self._origin, self._width = np.zeros((self._size, 1)), np.ones((self._size, 1))
        self._matrices: list[tuple[MatrixBlock, slice, Floats, Ints]] = []
        kinds, outputs, self._count = blocks.kinds.copy(), {}, self._size
        # The outputs of the transforms are a value for each coordinate, and then those of arrays.
        for name, block, coordinates, elements in blocks.spans():
            outputs[name] = own = np.full(prod(block.shape), FIXED)
            if isinstance(block, ElementwiseBlock):
                index = np.array(block.index, int)
                own[:] = np.where(index == FIXED, FIXED, index + coordinates.start)
                scales = constants[1:, elements][:, block.leads]
                self._origin[coordinates], self._width[coordinates] = scales
            elif isinstance(block, ProbabilityBlock):
                kinds[coordinates] = Kind.REAL
                self._add_rows(block, coordinates.start, own)
            elif isinstance(block, MatrixBlock):
                kinds[coordinates], own[:] = Kind.REAL, self._count + np.arange(len(own))
                self._matrices.append((block, coordinates, constants[:, elements], own))
                self._count += len(own)
        self._kinds = [np.flatnonzero(kinds == kind) for kind in (Kind.HALF_LINE, Kind.INTERVAL)]

        sources, outputs = blocks.of_each_name, blocks.with_tied(outputs)
        is_kept = [
            np.full(len(outputs[n]), not isinstance(sources[n], RandomEffectsBlock))
            for n in outputs
        ]
        self.places = np.flatnonzero(np.concatenate([np.empty(0), *is_kept]))
        output = np.concatenate([np.empty(0, int), *outputs.values()])[self.places]
        self._moving = np.flatnonzero(output != FIXED)
        self._output, self._fixed = output[self._moving], constants[0, self.places]

    def _add_rows(self, block: ProbabilityBlock, first: int, outputs: Ints) -> None:
        """Note the (outcome, row) coordinates and outputs of each run of rows of one length."""
        for _, same_length in groupby(block.rows, len):
            rows = np.array([*same_length])
            coordinates = first + np.arange(rows[:, 1:].size).reshape(len(rows), -1)
            outputs[rows] = self._count + np.arange(rows.size).reshape(rows.shape)
            self._rows.append((coordinates.T, outputs[rows].T))
            first, self._count = first + coordinates.size, self._count + rows.size

    def values(self, x: Floats) -> Floats:
        """The (element, lane) parameters."""
        (half_line, interval), outputs = self._kinds, np.empty((self._count, x.shape[1]))
        outputs[: self._size] = x
        if len(own := half_line):
            outputs[own] = self._origin[own] + self._width[own] * np.sinh(x[own]) ** 2
        if len(own := interval):
            outputs[own] = self._origin[own] + self._width[own] * unit(x[own], np)
        for coordinates, own in self._rows:
            outputs[own[0]], outputs[own[1:]] = simplex(x[coordinates], np)
        for block, span, constants, own in self._matrices:
            outputs[own] = block.decode(x[span], constants, np)
        values = self._fixed.repeat(x.shape[1], 1)
        values[self._moving] = outputs[self._output]
        return values

    def gradient(self, x: Floats, by_element: Floats) -> Floats:
        """The (coordinate, lane) gradient, from the (element, lane) one. `x` may have one lane."""
        (half_line, interval), by_output = self._kinds, self._by_output(by_element)
        gradient = by_output[: self._size]
        if len(own := half_line):
            gradient[own] *= self._width[own] * np.sinh(2 * x[own])
        if len(own := interval):
            gradient[own] *= self._width[own] * _unit_derivatives(x[own])[0]
        for coordinates, own in self._rows:
            u, weights = x[coordinates], by_output[own[1:]] - by_output[own[0]]
            radius, ratio, slope, _ = _radial(u)
            gradient[coordinates] = u * (
                2 * ratio * weights + slope / radius * (weights * u * u).sum(0)
            )
        for block, span, constants, own in self._matrices:
            gradient[span] = (block.jacobian(x[span], constants) * by_output[own, None]).sum(0)
        return gradient

    def jacobian(self, x: Floats) -> Floats:
        """(element, coordinate), at one (coordinate,) point."""
        units = np.zeros((len(self.places), len(self._moving)))
        units[self._moving, np.arange(len(self._moving))] = 1
        jacobian = np.zeros((len(self.places), self._size))
        jacobian[self._moving] = self.gradient(x[:, None], units).T
        return jacobian

    def curvature(self, x: Floats, by_element: Floats) -> Floats:
        """What the transforms add to the Hessian at one point: Σ gradient × second derivatives."""
        (half_line, interval), by_output = self._kinds, self._by_output(by_element[:, None])[:, 0]
        second = np.zeros(self._size)
        second[half_line] = 2 * np.cosh(2 * x[half_line])
        second[interval] = _unit_derivatives(x[interval])[1]
        added = np.diag(second * self._width[:, 0] * by_output[: self._size])
        for rows in self._rows:
            for coordinates, own in zip(*(one.T for one in rows), strict=True):
                # The row's term is ratio(|u|) Σ weights u², plus a constant.
                u, weights = x[coordinates], by_output[own[1:]] - by_output[own[0]]
                radius, ratio, slope, bend = _radial(u)
                along, mixed = np.outer(u, u) / radius**2, np.outer(u / radius, weights * u)
                of_ratio = bend * along + slope / radius * (np.eye(len(u)) - along)
                added[np.ix_(coordinates, coordinates)] = (
                    weights @ u**2 * of_ratio
                    + 2 * slope * (mixed + mixed.T)
                    + np.diag(2 * ratio * weights)
                )
        for block, span, constants, own in self._matrices:
            added[span, span] = block.hessian(x[span], constants, by_output[own])
        return added

    def _by_output(self, by_element: Floats) -> Floats:
        """A fixed element is left out, and not multiplied by 0, since its derivative may be NaN."""
        by_output = np.zeros((self._count, by_element.shape[1]))
        np.add.at(by_output, self._output, by_element[self._moving])
        return by_output


def _unit_derivatives(u: Floats) -> tuple[Floats, Floats]:
    from_even = u - 2 * np.rint(0.5 * u)
    return 6 * from_even * (1 - abs(from_even)), 6 - 12 * abs(from_even)


def _radial(u: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """r = |u|, and unit(r) / r² with its first two derivatives, as in `simplex`."""
    radius = np.sqrt((u * u).sum(0) + 1e-40)
    r = np.maximum(radius, 1)
    value, (slope, bend), inside = unit(r, np), _unit_derivatives(r), radius < 1
    return (
        radius,
        np.where(inside, 3 - 2 * radius, value / r**2),
        np.where(inside, -2, (slope - 2 * value / r) / r**2),
        np.where(inside, 0, (bend - 4 * slope / r + 6 * value / r**2) / r**2),
    )
