"""Where each number of a sparse Cholesky factor is kept. It is worked out once for a pattern.

Supernodes of one height and of about one size are padded to a *stack*, so that one call of NumPy
serves them all. Rows and columns are numbered by their *place* in the order of elimination. The
place after the last is padding, and so is the last number of the storage.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hmjax.core.arrays import Floats, Ints
from hmjax.core.sparse.supernodes import Elimination, Supernode, eliminate

_GROWTH = 1.4
"""Between one class of sizes and the next."""
_SMALLEST_CLASS = 4


class Stack(NamedTuple):
    """Some supernodes. Each one's panel is its square block, over its rows."""

    columns: Ints
    """(supernode, column)."""
    rows: Ints
    """(supernode, row), rising."""
    first: int
    """Where its panels begin in the storage."""
    among_rows: Ints
    """(supernode, row, row): where the entry for each pair of its rows is stored."""
    triangle: Ints
    """The flat places of a lower triangle, in a square of the rows."""
    updated: Ints
    """`among_rows` on that triangle, flat."""

    def panels(self, storage: Floats) -> Floats:
        """(supernode, column and row, column): a view."""
        (count, width), below = self.columns.shape, self.rows.shape[1]
        end = self.first + count * (width + below) * width
        return storage[self.first : end].reshape(count, width + below, width)


class Analysis:
    """The symbolic factor of a symmetric pattern that has its whole diagonal.

    A matrix of that pattern is given as its *entries*: those on and above the diagonal, by rows.

    Attributes:
        size: The number of rows.
        rows, columns: Of each entry.
        diagonal: Which entry is each row's diagonal one.
        order: The row at each place.
        stacks: In the order in which they are factored.
        stored: How many numbers the storage holds.
        kept_at: Where in it each entry is.
        spare_pivots: Where the diagonal of the padded columns is.
    """

    def __init__(self, pattern: sparse.csr_array, elimination: Elimination | None = None) -> None:
        self.size = size = pattern.shape[0]
        upper = sparse.triu(pattern, format="csr")
        upper.sort_indices()
        self.rows, self.columns = (axis.astype(int) for axis in upper.tocoo().coords)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

        _, first_order, supernodes = elimination or eliminate(pattern)
        merged_order = np.concatenate([one.columns for one in supernodes])
        self.order = first_order[merged_order]
        renumbered = np.append(np.argsort(merged_order), size)
        groups = [
            (renumbered[_padded(columns, size)], np.sort(renumbered[_padded(rows, size)]))
            for columns, rows in _grouped(supernodes)
        ]

        addresses = _Addresses(groups, size)
        self.stored = addresses.stored
        self.stacks = [addresses.stack(*group, k) for k, group in enumerate(groups)]
        place = np.argsort(self.order)
        self.kept_at = addresses.of(place[self.rows], place[self.columns])
        self.spare_pivots = np.concatenate([_spare_pivots(one, size) for one in self.stacks])

    def matrix(self, entries: Floats) -> sparse.csr_array:
        """The whole symmetric matrix."""
        upper = sparse.csr_array((entries, (self.rows, self.columns)), (self.size, self.size))
        return upper + sparse.triu(upper, 1).T


def _grouped(supernodes: list[Supernode]) -> list[tuple[list[list[int]], list[list[int]]]]:
    """The columns and the rows of each stack's supernodes."""

    def size_class(count: int) -> int:
        return int(np.log(max(count / _SMALLEST_CLASS, 1)) / np.log(_GROWTH))

    classes = [size_class(count) for count in range(_longest(supernodes) + 1)]

    def kind(one: Supernode) -> tuple[int, int, int]:
        return one.height, classes[len(one.columns)], classes[len(one.rows)]

    groups = [list(group) for _, group in groupby(sorted(supernodes, key=kind), kind)]
    return [([one.columns for one in group], [one.rows for one in group]) for group in groups]


def _longest(supernodes: list[Supernode]) -> int:
    return max(max(len(one.columns), len(one.rows)) for one in supernodes)


def _padded(lists: list[list[int]], padding: int) -> Ints:
    width = max(map(len, lists))
    return np.array([one + [padding] * (width - len(one)) for one in lists], int)


def _spare_pivots(stack: Stack, size: int) -> Ints:
    width, below = stack.columns.shape[1], stack.rows.shape[1]
    supernode, column = np.nonzero(stack.columns == size)
    return stack.first + (supernode * (width + below) + column) * width + column


class _Addresses:
    """From a pair of places to the storage. A supernode is known by its first column."""

    def __init__(self, groups: list[tuple[Ints, Ints]], size: int) -> None:
        self._size, self._firsts = size, [0]
        self._supernode = np.zeros(size + 1, int)
        keys, starts = [], []
        for columns, rows in groups:
            self._supernode[columns] = columns[:, :1]
            of_panel = np.hstack([columns, rows])
            is_real = of_panel < size
            start = self._firsts[-1] + np.arange(of_panel.size) * columns.shape[1]
            keys.append((columns[:, :1] * size + of_panel)[is_real])
            starts.append(start[is_real.ravel()])
            self._firsts.append(self._firsts[-1] + of_panel.size * columns.shape[1])
        order = np.argsort(np.concatenate(keys))
        self._keys, self._starts = np.concatenate(keys)[order], np.concatenate(starts)[order]
        self.stored = self._firsts[-1] + 1

    def of(self, one: Ints, other: Ints) -> Ints:
        row, column = np.maximum(one, other), np.minimum(one, other)
        supernode = self._supernode[column]
        found = np.searchsorted(self._keys, supernode * self._size + row)
        start = self._starts[np.minimum(found, len(self._keys) - 1)]
        return np.where(row < self._size, start + column - supernode, self.stored - 1)

    def stack(self, columns: Ints, rows: Ints, number: int) -> Stack:
        count, below = rows.shape
        late, early = np.tril_indices(below)
        updated = self.of(rows[:, late], rows[:, early])
        among_rows = np.empty((count, below, below), int)
        among_rows[:, late, early] = among_rows[:, early, late] = updated
        triangle = late * below + early
        return Stack(columns, rows, self._firsts[number], among_rows, triangle, updated.ravel())
