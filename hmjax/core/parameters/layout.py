"""Between all of a model's named parameters and one vector of unbounded coordinates.

A *point* holds the coordinates that are searched, and then the random effects. The structure
(`Blocks`) is hashable, and is all that compiling depends on. Starts, bounds and fixed values travel
as an array, `Layout.constants`, which `transforms` explains.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import ArrayModule, Floats, Ints, Numbers
from hmjax.core.parameters.declaring import (
    FIXED,
    Parameter,
    Parameters,
    Tied,
    concrete,
    declared_in_pytree,
    restricted,
)
from hmjax.core.parameters.elements import AxesByName, Elements, Nest
from hmjax.core.parameters.matrices import MatrixBlock
from hmjax.core.parameters.transforms import (
    Block,
    ProbabilityBlock,
    RandomEffectsBlock,
    SearchedBlock,
    block_of,
)
from hmjax.errors import InputError


class Span(NamedTuple):
    """Where one parameter lies among a point's coordinates, and among all the elements."""

    name: str
    block: Block
    coordinates: slice
    elements: slice


@dataclass(frozen=True)
class Blocks:
    """The structure of all of a model's parameters. It is hashable, as a key for compiled code.

    Attributes:
        named: In the order declared, each name with its block, or with the name it is tied to.
    """

    named: tuple[tuple[str, Block | str], ...]

    @cached_property
    def size(self) -> int:
        """How many coordinates are searched. The random effects come after these."""
        return sum(block.size for block in self._searched)

    @property
    def kinds(self) -> Ints:
        """The `Kind` of each searched coordinate."""
        return np.array([kind for block in self._searched for kind in block.kinds], int)

    @property
    def leads(self) -> list[int]:
        """The element that stands for each searched coordinate."""
        return [
            span.elements.start + lead
            for span in self.spans()
            if not isinstance(span.block, RandomEffectsBlock)
            for lead in span.block.leads
        ]

    @property
    def random_spans(self) -> dict[str, slice]:
        """Where each name's effects are among all the effects."""
        return {
            name: slice(coordinates.start - self.size, coordinates.stop - self.size)
            for name, block, coordinates, _ in self.spans()
            if isinstance(block, RandomEffectsBlock)
        }

    def spans(self) -> list[Span]:
        """One for each name that is not tied. A tied name has elements, but no coordinates."""
        by_name, spans = dict(self.named), []
        next_searched, next_effect, next_element = 0, self.size, 0
        for name, block in self.named:
            source = by_name[block] if isinstance(block, str) else block
            assert not isinstance(source, str)
            elements = slice(next_element, next_element + prod(source.shape))
            next_element = elements.stop
            if isinstance(block, str):
                continue
            if isinstance(block, RandomEffectsBlock):
                coordinates = slice(next_effect, next_effect + block.size)
                next_effect = coordinates.stop
            else:
                coordinates = slice(next_searched, next_searched + block.size)
                next_searched = coordinates.stop
            spans.append(Span(name, block, coordinates, elements))
        return spans

    def decode(
        self, x: Numbers, constants: Numbers, xp: ArrayModule, u: Numbers = None
    ) -> dict[str, Numbers]:
        """(coordinate, lane) to a dict of (*shape, lane) parameters on their natural scale.

        The random effects can be passed separately, as `u`. Derivatives in them then skip the rest.
        """
        spans_in_u = {} if u is None else self.random_spans
        values = {}
        for name, block, coordinates, elements in self.spans():
            part = u[spans_in_u[name]] if name in spans_in_u else x[coordinates]
            flat = block.decode(part, constants[:, elements], xp)
            values[name] = flat.reshape(*block.shape, x.shape[1])
        return self.with_tied(values)

    def decode_flat(self, x: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(coordinate, lane) to (element, lane)."""
        lanes = x.shape[1]
        values = self.decode(x, constants, xp).values()
        flat = (value.reshape(prod(value.shape[:-1]), lanes) for value in values)
        return xp.concatenate([x[:0], *flat])  # there may be no parameters

    def encode(
        self, values: Numbers, constants: Numbers, margin: float, xp: ArrayModule
    ) -> Numbers:
        """(element, point) to (coordinate, point), a share `margin` of the range off any bound."""
        in_order = sorted(self.spans(), key=lambda span: span.coordinates.start)
        parts = [
            block.encode(values[elements], constants[:, elements], margin, xp)
            for _, block, _, elements in in_order
            if block.size
        ]
        return xp.concatenate([values[:0], *parts])  # there may be no parts

    def curvature(
        self, x: Numbers, information: Numbers, constants: Numbers, xp: ArrayModule
    ) -> Numbers:
        """The nll's curvature in each searched coordinate, as (coordinate, point).

        `information` is (element, point): the curvature on the natural scale, or for a row of
        probabilities its number of trials.
        """
        parts = [
            block.curvature(x[coordinates], information[elements], constants[:, elements], xp)
            for _, block, coordinates, elements in self.spans()
            if block.size and not isinstance(block, RandomEffectsBlock)
        ]
        return xp.concatenate([x[:0], *parts])  # there may be no parts

    def log_jacobian(self, x: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(lane,): log |d elements / d x|, where the transforms are one to one."""
        parts = [
            block.log_jacobian(x[coordinates], constants[:, elements], xp)
            for _, block, coordinates, elements in self.spans()
            if block.size and not isinstance(block, RandomEffectsBlock)
        ]
        return sum(parts, xp.zeros(x.shape[1]))

    def summing_to_one(self, values: Numbers, xp: ArrayModule) -> Numbers:
        """(point, element) values, with each row of probabilities divided by its sum."""
        parts, used = [values[:, :0]], 0
        for block in self.of_each_name.values():
            part = values[:, used : used + prod(block.shape)]
            used += part.shape[1]
            if isinstance(block, ProbabilityBlock):
                rows = part.reshape(len(part), -1, block.shape[-1])
                part = (rows / rows.sum(2, keepdims=True)).reshape(part.shape)
            parts.append(part)
        return xp.concatenate(parts, axis=1)

    def in_singular_matrices(self, x: Numbers, xp: ArrayModule) -> Numbers:
        """(point, element) from (point, coordinate): the entries that make a matrix singular."""
        parts = {
            name: block.is_singular(x.T[coordinates], xp).T
            if isinstance(block, MatrixBlock)
            else xp.zeros((len(x), prod(block.shape)), bool)
            for name, block, coordinates, _ in self.spans()
        }
        return xp.concatenate(list(self.with_tied(parts).values()), axis=1)

    @property
    def has_matrices(self) -> bool:
        """Whether any parameter is a covariance or a correlation matrix."""
        return any(isinstance(block, MatrixBlock) for _, block in self.named)

    @property
    def of_each_name(self) -> dict[str, Block]:
        """Each name's block, in the order declared. A tied name has that of its source."""
        return self.with_tied(dict(self.named))

    @property
    def not_random(self) -> list[str]:
        """The names that are neither random effects, nor tied to any."""
        blocks = self.of_each_name
        return [name for name in blocks if not isinstance(blocks[name], RandomEffectsBlock)]

    def with_tied(self, values: dict[str, Numbers]) -> dict[str, Numbers]:
        """Every name's value in the order declared, from those of the names that are not tied."""
        return {
            name: values[block if isinstance(block, str) else name] for name, block in self.named
        }

    @property
    def _searched(self) -> list[SearchedBlock]:
        return [block for _, block in self.named if isinstance(block, SearchedBlock)]


USE_SOLVE = "Under jit, vmap or grad, use hmjax.solve or hmjax.objective."

START_MARGIN = 1e-3
"""A start on a bound is moved this share of its range inside, where its transform has a slope."""
_HALF_LINE_WIDTH = 0.1
"""A half line acts as a log scale down to this share of the start's distance from the bound."""


class Ranges(NamedTuple):
    """What compiled code needs to know of each element's range. `Layout` explains them."""

    lower: Numbers
    upper: Numbers
    typical: Numbers
    moves: Numbers
    is_random: Numbers


@dataclass(frozen=True)
class Shape:
    """A layout without its numbers. It is hashable, as a key for compiled code."""

    blocks: Blocks
    nest: Nest | None
    axes: AxesByName = field(default=None, compare=False, repr=False)
    """The labels, which are no part of the key."""

    @property
    def elements(self) -> Elements:
        """The elements without their bounds, which serve to split and join vectors."""
        shapes = {name: block.shape for name, block in self.blocks.of_each_name.items()}
        return Elements(shapes, np.empty(0), np.empty(0), self.nest, self.axes)


class Layout:
    """A set of declared parameters, as the optimiser sees it. Arrays here have one row a point.

    Attributes:
        parameters: The declarations by flat name, checked. A traced start has a stand-in.
        blocks: Their structure.
        elements: The name, shape and bounds behind each element.
        size: The number of coordinates that are searched.
        n_random: The number of random effects.
        n_restricted: How many of those are parameters that REML integrates out.
        reml: The names of those parameters, and of any that are tied to them.
        kinds: The `Kind` of each searched coordinate.
        start: (element,) starts, on the natural scale.
        moves: (element,) whether each is estimated, and not fixed.
        effect: (element,) which of the random effects each is; -1 for any other.
        range: (element,) a typical distance from the bound: the interval's length, or the start's
            distance.
        constants: (3, element, 1) starts, origins and widths, as `Blocks.decode` takes them.
    """

    def __init__(
        self,
        parameters: Parameters,
        reml: Iterable[str] = (),
        *,
        reflects: bool = True,
        may_be_traced: bool = False,
    ) -> None:
        by_name, nest = declared_in_pytree(parameters)
        self.parameters = restricted(by_name, reml)
        self.n_restricted = 0
        for name, one in self.parameters.items():
            if isinstance(one, Parameter):
                if one.traced is not None and not may_be_traced:
                    raise InputError(f"The start of {name} is traced. {USE_SOLVE}")
                if one.is_random != getattr(by_name[name], "is_random", False):
                    self.n_restricted += int(one.index.max(initial=FIXED)) + 1
                self.parameters[name] = concrete(name, one)
        self.blocks = Blocks(
            tuple(
                (
                    name,
                    parameter.to if isinstance(parameter, Tied) else block_of(parameter, reflects),
                )
                for name, parameter in self.parameters.items()
            )
        )
        self.kinds = self.blocks.kinds
        self.size = len(self.kinds)
        self.n_random = sum(span.stop - span.start for span in self.blocks.random_spans.values())

        # A tied name has elements too, which repeat those of the parameter that it is tied to.
        untied = {name: p for name, p in self.parameters.items() if isinstance(p, Parameter)}
        resolved: dict[str, Parameter] = self.blocks.with_tied(untied)
        lower = _end_to_end(p.lower for p in resolved.values())
        upper = _end_to_end(p.upper for p in resolved.values())
        shapes = {name: parameter.start.shape for name, parameter in resolved.items()}
        axes = {name: p.labels for name, p in resolved.items() if p.labels}
        self.elements = Elements(shapes, lower, upper, nest, axes or None)
        as_declared = self.blocks.with_tied(by_name)
        self.reml = tuple(n for n, p in resolved.items() if p.is_random > as_declared[n].is_random)
        self.start = _end_to_end(p.start for p in resolved.values())
        self.moves = _end_to_end(p.index for p in resolved.values()) != FIXED
        self.effect = self._effect_of_each_element(resolved)

        self.constants, self.range = self.scaled_to(self.start, np)

    @property
    def shape(self) -> Shape:
        """All that compiled code depends on."""
        return Shape(self.blocks, self.elements.nest, self.elements.axes)

    @property
    def ranges(self) -> Ranges:
        """The bounds, with `range`, `moves` and which are random effects."""
        bounds = self.elements.lower, self.elements.upper
        return Ranges(*bounds, self.range, self.moves, self.effect >= 0)

    @property
    def without_effects(self) -> dict[str, Parameter | Tied]:
        """The other declarations, by flat name. They have the same searched coordinates."""
        return {name: self.parameters[name] for name in self.blocks.not_random}

    def scaled_to(self, start: Numbers, xp: ArrayModule) -> tuple[Numbers, Numbers]:
        """`constants` and `range`, for these (element,) starts."""
        origin, width, typical = _scales(start, self.elements.lower, self.elements.upper, xp)
        return xp.stack([start, origin, width])[..., None], typical

    def decode(self, x: Floats) -> Floats:
        """(point, coordinate) to (point, element)."""
        with np.errstate(all="ignore"):
            return self.blocks.decode_flat(x.T, self.constants, np).T

    def encode(self, values: Floats, margin: float) -> Floats:
        """(point, element) to (point, coordinate), a share `margin` of the range off any bound.

        A transform has no slope there, so a point exactly on a bound could never leave it.
        """
        with np.errstate(all="ignore"):
            return self.blocks.encode(values.T, self.constants, margin, np).T

    def _effect_of_each_element(self, resolved: dict[str, Parameter]) -> Ints:
        """(element,): the number of the random effect that each one is, or −1 if it is none."""
        effect = np.full(len(self.start), -1)
        for name, declaration in self.parameters.items():
            if resolved[name].is_random:
                source = declaration.to if isinstance(declaration, Tied) else name
                first = self.blocks.random_spans[source].start
                index = resolved[name].index.ravel()
                effect[self.elements.slices[name]] = np.where(index == FIXED, -1, first + index)
        return effect


def _end_to_end(arrays: Iterable[Floats | Ints]) -> Floats:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def _scales(
    start: Numbers, lower: Floats, upper: Floats, xp: ArrayModule
) -> tuple[Floats, Numbers, Numbers]:
    """Each element's origin and width for its transform, and its `Layout.range`.

    The origin is a bound. The width is negative where the only bound is the upper one.
    """
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    has_both = has_lower & has_upper
    origin = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
    distance = xp.abs(start - origin)
    typical = xp.where(
        has_both, upper - origin, xp.where((distance > 0) & (distance < np.inf), distance, 1.0)
    )
    share = np.select(
        [has_both, has_lower, has_upper], [1.0, _HALF_LINE_WIDTH, -_HALF_LINE_WIDTH], 0.0
    )
    width = share * typical
    return origin, xp.where(width == 0, 1.0, width), typical
