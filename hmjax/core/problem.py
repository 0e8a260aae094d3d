"""A likelihood, its parameters and a batch of data, sized for the machine."""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints, Numbers, Tree
from hmjax.core.kernel import workers
from hmjax.core.layout import Layout
from hmjax.core.objective import Likelihood, Objective, Surface, hashable, lanewise
from hmjax.errors import InputError, whole_number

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
        lanes = on_cpu if workers()[0].platform == "cpu" else _ACCELERATOR_LANES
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


def as_arrays(data: Tree) -> Tree:
    """`data` with NumPy leaves, floats in float64. A data frame becomes a dict of its columns."""

    def is_array(node: object) -> bool:
        if not isinstance(node, list) or not node:
            return False
        return all(np.isscalar(item) or is_array(item) for item in node)

    def convert(path: Tree, leaf: object) -> Tree:
        if isinstance(leaf, pd.DataFrame):
            return {n: convert((*path, jax.tree_util.DictKey(n)), leaf[n]) for n in leaf.columns}
        where = f"data{jax.tree_util.keystr(path)}"
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = np.ma.filled(leaf.astype(float), np.nan)
        try:
            array = np.asarray(leaf)
        except ValueError:
            raise InputError(f"{where} has rows of unequal length. Pad them.") from None
        if array.dtype.kind not in "biuf":
            raise InputError(f"{where} must hold numbers. Leave it out, or code it as integers.")
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map_with_path(convert, data, is_leaf=is_array)


def batch_size(data: Tree) -> int:
    sizes = {
        f"data{jax.tree_util.keystr(path)}": leaf.shape[0] if leaf.ndim else 0
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items()) or "there are none"
        raise InputError(f"Every array of a batch needs one row for each fit; {found}.")
    return next(iter(sizes.values()))
