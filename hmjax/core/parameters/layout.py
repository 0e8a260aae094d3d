"""Between named parameters on their natural scale and the optimiser's vector of coordinates.

The structure (`Blocks`) is hashable and is all that compilation depends on. Starts, bounds and
fixed values travel as an array (`Layout.constants`), so changing them compiles nothing.

A point has the coordinates that are searched first, and then the random effects.
"""

import numpy as np

from hmjax.core.arrays import Floats, Numbers
from hmjax.core.parameters.blocks import Blocks, Effects, block_of
from hmjax.core.parameters.declaring import Parameter, Parameters, Tied, declared
from hmjax.core.parameters.elements import Elements


class Layout:
    """A set of declared parameters, as the optimiser sees it. Arrays here have one row a point."""

    def __init__(self, parameters: Parameters) -> None:
        given = declared(parameters)
        own = {name: p for name, p in given.items() if isinstance(p, Parameter)}
        sources = {name: own[p.to if isinstance(p, Tied) else name] for name, p in given.items()}

        def joined(field: str) -> Numbers:
            return np.concatenate([[], *(getattr(p, field).ravel() for p in sources.values())])

        self.blocks = Blocks(
            tuple((n, p.to if isinstance(p, Tied) else block_of(p)) for n, p in given.items())
        )
        self.kinds = self.blocks.kinds
        self.size = len(self.kinds)
        self.n_random = sum(b.size for _, b in self.blocks.named if isinstance(b, Effects))
        self.parameters = given
        self.start, lower, upper = joined("start"), joined("lower"), joined("upper")
        self.moves = joined("index") >= 0
        self.elements = Elements({n: p.start.shape for n, p in sources.items()}, lower, upper)
        self.effect = np.full(len(self.start), -1)
        """Which of the random effects each element is; -1 for any other."""
        for name, p in given.items():
            if sources[name].is_random:
                index = sources[name].index.ravel()
                first = self.blocks.random_spans[p.to if isinstance(p, Tied) else name].start
                self.effect[self.elements.slices[name]] = np.where(index < 0, -1, first + index)
        self.sums_to_one = [name for name, p in sources.items() if p.sums_to_one]

        below, above = np.isfinite(lower), np.isfinite(upper)
        origin = np.where(below, lower, np.where(above, upper, 0.0))
        gap = np.abs(self.start - origin)
        self.range = np.where(below & above, upper - origin, np.where(gap > 0, gap, 1.0))
        """A typical distance from the bound: the interval's length, or the start's distance."""
        # A half line acts as a log scale down to a tenth of the start's distance from the bound.
        width = np.select([below & above, below, above], [1.0, 0.1, -0.1], 0.0) * self.range
        self.constants = np.stack([self.start, origin, np.where(width == 0, 1.0, width)])[..., None]

    def decode(self, x: Floats) -> Floats:
        """(point, coordinate) to (point, element)."""
        with np.errstate(all="ignore"):
            return self.blocks.decode_flat(x.T, self.constants, np).T

    def encode(self, values: Floats, margin: float) -> Floats:
        """(point, element) to (point, coordinate), a share `margin` of the range off any bound.

        A fold has no slope, so a point exactly on one could never leave it.
        """
        x = np.empty((self.size + self.n_random, len(values)))
        for _, block, own, elements in self.blocks.spans():
            if block.size:
                x[own] = block.encode(values.T[elements], self.constants[:, elements], margin)
        return x.T

    @np.errstate(all="ignore")
    def curvature(self, x: Floats, information: Floats) -> Floats:
        """The nll's curvature in each searched coordinate, from each element's `information`."""
        parts = [
            block.curvature(x.T[own], information.T[elements], self.constants[:, elements])
            for _, block, own, elements in self.blocks.spans()
            if block.size and not isinstance(block, Effects)
        ]
        return np.concatenate([x.T[:0], *parts]).T
