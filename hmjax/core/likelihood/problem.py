"""A likelihood, its parameters and a batch of data, sized for the machine."""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import jax

from hmjax.core.arrays import Ints, Numbers, Tree
from hmjax.core.compute.kernel import hashable
from hmjax.core.compute.threads import worker_devices
from hmjax.core.likelihood.forms import Likelihood, lanewise
from hmjax.core.likelihood.objective import Objective, Surface
from hmjax.core.parameters.layout import Layout
from hmjax.errors import whole_number

_CPU_LANES = 32
_CPU_LANES_WITH_EFFECTS = 4
"""So few wait less for one another, and XLA makes one loop of each pass along their chains."""
_ACCELERATOR_LANES = 2048


class Ends(NamedTuple):
    """Where searches ended, a row each."""

    x: Numbers
    value: Numbers
    budget: Numbers
    """The evaluations left."""


@dataclass(frozen=True, eq=False)
class Problem:
    objective: Surface
    layout: Layout
    data: Tree
    """Arrays with one row a series."""
    count: int
    most_lanes: int
    lanes: int

    @staticmethod
    def of(nll: Likelihood, layout: Layout, data: Tree, count: int, alone: bool) -> "Problem":
        on_cpu = _CPU_LANES_WITH_EFFECTS if layout.n_random else _CPU_LANES
        if isinstance(nll, lanewise) and nll.lanes is not None:
            on_cpu = whole_number("lanes", nll.lanes, 1, 1024)
        lanes = on_cpu if worker_devices()[0].platform == "cpu" else _ACCELERATOR_LANES
        # A batch keeps its width, so that one program serves every size of it and a series' result
        # does not depend on its company. So does one fit of a lanewise likelihood.
        if alone and not isinstance(nll, lanewise):
            lanes = 1
        widest = Problem(Objective(hashable(nll), layout.blocks), layout, data, count, lanes, lanes)
        return replace(widest, lanes=widest.lanes_for(widest.numbers))

    @property
    def numbers(self) -> int:
        """In one series' data."""
        return sum(prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.data))

    def lanes_for(self, numbers: int) -> int:
        """Few enough to stay in the cache, if each holds so many besides the search's own."""
        lanes = self.most_lanes
        while lanes > 1 and lanes * (numbers + self.layout.size**2) > 2**14 * max(
            lanes, _CPU_LANES
        ):
            lanes = max(1, lanes // 4)
        return lanes

    @property
    def fuse(self) -> bool:
        """Only for code that asked for it: a fault in XLA's path for this ends the process."""
        return isinstance(self.objective.nll, lanewise) and not self.layout.n_random

    @property
    def fuse_derivatives(self) -> bool:
        """Those of a large likelihood would take twice as long to compile, and run no faster."""
        return self.fuse and getattr(self.objective.nll, "lanes", None) is None

    def rows(self, series: Ints) -> Tree:
        return jax.tree.map(lambda leaf: leaf[series], self.data)
