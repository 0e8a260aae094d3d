"""The blocks of all of a model's parameters, laid end to end.

`block_types` has the block of one parameter, and explains elements, coordinates and `constants`. A
point holds the coordinates that the optimiser searches, and after them the random effects.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import ArrayModule, Ints, Numbers
from hmjax.core.parameters.block_types import (
    Block,
    ProbabilityBlock,
    RandomEffectsBlock,
    SearchedBlock,
)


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
