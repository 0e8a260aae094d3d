"""The entries of the effects' Hessian, from a few products of the Hessian in their `copies`.

Two effects *meet* if their entry of the Hessian can be nonzero. That entry is read in the row of
the one that meets fewer others. So a full row costs only a colour of its own, and none for the many
that it meets.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from hmjax.core.arrays import Bools, Floats, Ints, Numbers
from hmjax.core.objective.laplace.structure import greedy_colours
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.supernodes import Elimination


def pattern_of_effects(of_copies: sparse.csr_array, owners: Ints) -> sparse.csr_array:
    """The (effect, effect) pattern of the Hessian: two effects meet if any of their copies do."""
    rows, columns = of_copies.nonzero()
    size = owners.max() + 1
    return sparse.csr_array(
        (np.ones(len(rows), bool), (owners[rows], owners[columns])), (size, size)
    )


class Assembly:
    """How to read the effects' Hessian from a few of its products with vectors.

    Attributes:
        pattern: The symmetric pattern of the Hessian in the effects and their copies.
        owners: For each effect and copy, the effect that it stands for.
        colour: The colour of each effect and copy. Each product is with the sum of the unit vectors
            of one colour.
        colours: The number of colours, and so of products.
    """

    def __init__(
        self, pattern: sparse.csr_array, owners: Ints, elimination: Elimination | None = None
    ) -> None:
        self.pattern, self.owners, self._elimination = pattern, owners, elimination
        rows, columns = (axis.astype(int) for axis in pattern.nonzero())
        rank = np.argsort(np.argsort(np.diff(pattern.indptr), kind="stable"))
        is_read = rank[rows] <= rank[columns]
        self._rows, self._columns = rows[is_read], columns[is_read]

        # What a row reads must not share its colour with anything else in that row.
        read = sparse.csr_array((is_read[is_read], (self._rows, self._columns)), pattern.shape)
        rivals = read.T @ pattern
        self.colour = greedy_colours((rivals + rivals.T).tocsr())
        self.colours = int(self.colour.max()) + 1

    @property
    def seeds(self) -> Bools:
        """(colour, effect and copy): the vector of each product."""
        return np.arange(self.colours)[:, None] == self.colour

    @cached_property
    def analysis(self) -> Analysis:
        """How the effects' Hessian is factored."""
        return Analysis(pattern_of_effects(self.pattern, self.owners), self._elimination)

    def entries(self, products: Floats) -> Numbers:
        """The entries that `analysis` takes, from (colour, effect and copy) products."""
        entry, product, times = self._summing
        return np.bincount(entry, products.ravel()[product] * times, len(self.analysis.rows))

    def weights(self, by_entry: Floats) -> Numbers:
        """The transpose of `entries`."""
        entry, product, times = self._summing
        size = self.colours * len(self.owners)
        return np.bincount(product, by_entry[entry] * times, size).reshape(self.colours, -1)

    @cached_property
    def _summing(self) -> tuple[Ints, Ints, Floats]:
        """For each number that is read: its entry, its flat place in the products, and a factor."""
        analysis = self.analysis
        one, other = self.owners[self._rows], self.owners[self._columns]
        wanted = np.minimum(one, other) * analysis.size + np.maximum(one, other)
        entry = np.searchsorted(analysis.rows * analysis.size + analysis.columns, wanted)
        # Two copies of one effect meet twice, and both count on its diagonal.
        times: Floats = np.where((one == other) & (self._rows != self._columns), 2.0, 1.0)
        product = self.colour[self._columns] * len(self.owners) + self._rows
        return entry, product, times
