"""Where a sparse matrix has entries, and how those of sums, products and transposes follow."""

import hashlib
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from hmjax.core.arrays import Bools, Ints
from hmjax.core.sparse.analysis import Analysis


class Pattern:
    """The `rows` and `columns` of the entries, by rows. Hashable, as a static argument."""

    def __init__(self, flat_places: Ints, shape: tuple[int, int]) -> None:
        """`flat_places` rise."""
        self.flat_places, self.shape = flat_places, shape
        self.rows, self.columns = np.divmod(flat_places, max(shape[1], 1))
        self._digest = hashlib.sha256(repr(shape).encode() + flat_places.tobytes()).digest()

    @staticmethod
    def of(rows: Ints, columns: Ints, shape: tuple[int, int]) -> tuple["Pattern", Ints]:
        """The pattern of these places, and the entry that each became. A place may come twice."""
        places, entry = np.unique(rows.astype(int) * shape[1] + columns, return_inverse=True)
        return Pattern(places, shape), entry

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Pattern({len(self)} entries of {self.shape})"

    def find(self, rows: Ints, columns: Ints) -> Ints:
        """The entry at each pair, or the number of entries where there is none."""
        wanted = rows * self.shape[1] + columns
        found = np.searchsorted(self.flat_places, wanted)
        return np.where(np.append(self.flat_places, -1)[found] == wanted, found, len(self))

    @cached_property
    def starts(self) -> Ints:
        """Each row's first entry, and then the number of them."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    @cached_property
    def padded(self) -> tuple[Ints, Bools] | None:
        """The entries as (place in the row, row), and which are real. None if rows differ much."""
        lengths = np.diff(self.starts)
        if not len(self) or not lengths.all() or lengths.max() * len(lengths) > 2 * len(self):
            return None
        place = np.arange(lengths.max())[:, None]
        return self.starts[:-1] + np.minimum(place, lengths - 1), place < lengths

    @cached_property
    def transposed(self) -> tuple["Pattern", Ints]:
        """The transpose's pattern, and for each of its entries the entry of this one."""
        pattern, entry = Pattern.of(self.columns, self.rows, (self.shape[1], self.shape[0]))
        return pattern, np.argsort(entry)

    @cached_property
    def analysis(self) -> Analysis:
        """The plan for factorising a symmetric matrix with this pattern."""
        given = sparse.csr_array((np.ones(len(self), bool), (self.rows, self.columns)), self.shape)
        return Analysis(given + given.T + sparse.eye_array(self.shape[0], dtype=bool))


@lru_cache(maxsize=32)
def union(one: Pattern, other: Pattern) -> Pattern:
    """The pattern of a sum."""
    return Pattern(np.union1d(one.flat_places, other.flat_places), one.shape)


@lru_cache(maxsize=32)
def product(left: Pattern, right: Pattern) -> tuple[Pattern, Ints, Ints, Ints]:
    """The pattern of a product. For each term: its two factors, and where it is added."""
    counts = np.diff(right.starts)[left.columns]
    of_left = np.repeat(np.arange(len(left)), counts)
    along_row = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    of_right = right.starts[left.columns[of_left]] + along_row
    shape = left.shape[0], right.shape[1]
    pattern, entry = Pattern.of(left.rows[of_left], right.columns[of_right], shape)
    return pattern, of_left, of_right, entry
