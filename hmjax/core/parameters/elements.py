"""Named arrays laid end to end in one vector, with each element's label and range."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Named, Numbers
from hmjax.errors import choice


@dataclass(frozen=True, eq=False)
class Elements:
    """What each place in a flat vector of parameters, or of derived quantities, stands for.

    Attributes:
        shapes: Each array's shape, in the vector's order. An array is flattened by rows.
        lower: (element,) lower bounds, on the natural scale.
        upper: (element,) upper bounds.
    """

    shapes: Mapping[str, tuple[int, ...]]
    lower: Floats
    upper: Floats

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
        """The places in the vector of all the elements of these arrays, or of one array."""
        if isinstance(names, str):
            names = [names]
        spans = [choice("quantity", name, self.slices) for name in names]
        return np.array([k for span in spans for k in range(span.start, span.stop)], int)

    def split(self, vector: Numbers) -> dict[str, Numbers]:
        """(..., element) to a dict of (..., *shape). Lone scalars come back as numbers."""
        leading = vector.shape[:-1]
        return {
            name: vector[..., self.slices[name]].reshape(leading + shape)[()]
            for name, shape in self.shapes.items()
        }

    def join(self, named: Named, leading: tuple[int, ...] = ()) -> Floats:
        """The inverse of `split`: arrays that broadcast to (*leading, *shape), as one vector."""
        vector = np.empty((*leading, len(self.lower)))
        for name, shape in self.shapes.items():
            array = np.broadcast_to(named[name], leading + shape)
            vector[..., self.slices[name]] = array.reshape(*leading, prod(shape))
        return vector
