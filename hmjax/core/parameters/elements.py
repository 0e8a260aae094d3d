"""Named arrays laid end to end in one vector, with each element's label and range."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers, Tree
from hmjax.core.parameters.nesting import Nest, nested
from hmjax.errors import choice


@dataclass(frozen=True, eq=False)
class Elements:
    """What each place in a flat vector of parameters, or of derived quantities, stands for.

    Attributes:
        shapes: Each array's shape, in the vector's order. An array is flattened by rows.
        lower: (element,) lower bounds, on the natural scale.
        upper: (element,) upper bounds.
        nest: The user's pytree around the arrays, unless it is a plain dict.
    """

    shapes: Mapping[str, tuple[int, ...]]
    lower: Floats
    upper: Floats
    nest: Nest | None = None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each array lies in the vector."""
        ends = np.cumsum([0] + [prod(shape) for shape in self.shapes.values()]).tolist()
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.shapes)}

    @cached_property
    def labels(self) -> list[str]:
        """`sd` for a scalar, `transition[0, 1]` for an element of an array."""
        return [
            f"{name}{list(place)}" if shape else name
            for name, shape in self.shapes.items()
            for place in np.ndindex(shape)
        ]

    def named(self, which: Bools) -> tuple[str, ...]:
        """The labels of the elements that an (element,) mask picks."""
        return tuple(self.labels[k] for k in np.flatnonzero(which))

    def places(self, names: Iterable[str]) -> Ints:
        """The places in the vector of all the elements of these arrays, or of one array.

        The name of a container stands for all that it holds.
        """
        spans = []
        for name in [names] if isinstance(names, str) else names:
            inside = [span for own, span in self.slices.items() if own.startswith(f"{name}.")]
            is_container = inside and name not in self.slices
            spans += inside if is_container else [choice("quantity", name, self.slices)]
        return np.array([k for span in spans for k in range(span.start, span.stop)], int)

    def split(self, vector: Numbers) -> dict[str, Numbers]:
        """(..., element) to a dict of (..., *shape). Lone scalars come back as numbers."""
        leading = vector.shape[:-1]
        return {
            name: vector[..., self.slices[name]].reshape(leading + shape)[()]
            for name, shape in self.shapes.items()
        }

    def as_written(self, vector: Numbers) -> Tree:
        """`split`, in the user's pytree."""
        return nested(self.nest, self.split(vector))

    def join(self, named: Named, leading: tuple[int, ...] = (), xp: ArrayModule = np) -> Numbers:
        """The inverse of `split`: arrays that broadcast to (*leading, *shape), as one vector."""
        parts = [
            xp.broadcast_to(xp.asarray(named[name], float), leading + shape).reshape(
                *leading, prod(shape)
            )
            for name, shape in self.shapes.items()
        ]
        return xp.concatenate([xp.zeros((*leading, 0)), *parts], axis=-1)
