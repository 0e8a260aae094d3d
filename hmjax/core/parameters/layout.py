"""Between named parameters on their natural scale and the optimiser's vector of coordinates.

The structure (`Blocks`) is hashable and is all that compilation depends on. Starts, bounds and
fixed values travel as an array (`Layout.constants`), so changing them compiles nothing.

A point has the coordinates that are searched first, and then the random effects.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import ArrayModule, Floats, Ints, Numbers
from hmjax.core.parameters.block_types import block_of
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.parameters.declaring import (
    FIXED,
    Parameter,
    Parameters,
    Tied,
    declared_in_pytree,
    restricted,
)
from hmjax.core.parameters.elements import Elements
from hmjax.core.parameters.nesting import Nest
from hmjax.errors import InputError

USE_SOLVE = "Under jit, vmap or grad, use hmjax.solve."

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

    @property
    def elements(self) -> Elements:
        """The elements without their bounds, which serve to split and join vectors."""
        shapes = {name: block.shape for name, block in self.blocks.of_each_name.items()}
        return Elements(shapes, np.empty(0), np.empty(0), self.nest)


class Layout:
    """A set of declared parameters, as the optimiser sees it. Arrays here have one row a point.

    Attributes:
        parameters: The declarations by flat name, checked.
        blocks: Their structure.
        elements: The name, shape and bounds behind each element.
        size: The number of coordinates that are searched.
        n_random: The number of random effects.
        kinds: The `Kind` of each searched coordinate.
        start: (element,) starts, on the natural scale.
        moves: (element,) whether each is estimated, and not fixed.
        effect: (element,) which of the random effects each is; -1 for any other.
        range: (element,) a typical distance from the bound: the interval's length, or the start's
            distance.
        constants: (3, element, 1) starts, origins and widths, as `Blocks.decode` takes them.
    """

    def __init__(
        self, parameters: Parameters, reml: Iterable[str] = (), *, may_be_traced: bool = False
    ) -> None:
        by_name, nest = declared_in_pytree(parameters)
        self.parameters = restricted(by_name, reml)
        for name, parameter in self.parameters.items():
            if getattr(parameter, "traced", None) is not None and not may_be_traced:
                raise InputError(f"The start of {name} is traced. {USE_SOLVE}")
        self.blocks = Blocks(
            tuple(
                (name, parameter.to if isinstance(parameter, Tied) else block_of(parameter))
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
        self.elements = Elements(shapes, lower, upper, nest)
        self.start = _end_to_end(p.start for p in resolved.values())
        self.moves = _end_to_end(p.index for p in resolved.values()) != FIXED
        self.effect = self._effect_of_each_element(resolved)

        self.constants, self.range = self.scaled_to(self.start, np)

    @property
    def shape(self) -> Shape:
        """All that compiled code depends on."""
        return Shape(self.blocks, self.elements.nest)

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

        A fold has no slope, so a point exactly on one could never leave it.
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
    """Each element's origin and width for its fold, and its `Layout.range`.

    The origin is a bound. The width is negative where the only bound is the upper one.
    """
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    has_both = has_lower & has_upper
    origin = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
    distance = xp.abs(start - origin)
    typical = xp.where(has_both, upper - origin, xp.where(distance > 0, distance, 1.0))
    share = np.select(
        [has_both, has_lower, has_upper], [1.0, _HALF_LINE_WIDTH, -_HALF_LINE_WIDTH], 0.0
    )
    width = share * typical
    return origin, xp.where(width == 0, 1.0, width), typical
