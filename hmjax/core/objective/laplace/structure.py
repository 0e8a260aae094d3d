"""How a sparse Hessian is got from a few products with vectors, and laid out in blocks.

Effects that meet no effect in common share a colour. The product of the Hessian with a colour's
*seed*, the sum of its effects' unit vectors, then holds each of their columns apart. Each effect of
the border has its own colour. `arrangement` explains the chains, the blocks and the border.
"""

import hashlib
from collections.abc import Sequence
from itertools import pairwise
from math import prod

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hmjax.core.arrays import ArrayModule, Floats, Ints, Numbers
from hmjax.core.objective.laplace.arrangement import PADDING, Arrangement, arrange

PRODUCT_TOLERANCE = 1e-9
"""The relative difference between two products that is put down to rounding."""
_LEAST_FILL_TO_GATHER = 0.25
"""A result with a smaller share of its entries filled is scattered into zeros instead."""


class IndexMap:
    """A fixed copying of entries from one array to another, the same in every lane.

    Flat place `sources[k]` of a (..., lane) array goes to flat place `targets[k]` of a
    (*shape, lane) one, which is 0 elsewhere.
    """

    def __init__(self, sources: Ints, targets: Ints, shape: tuple[int, ...]) -> None:
        order = np.argsort(targets)
        self._sources = sources[order].astype(np.int32)
        self._targets = targets[order].astype(np.int32)
        self._shape = shape

    def __call__(self, array: Array) -> Array:
        size, lanes = prod(self._shape), array.shape[-1]
        sources, targets = self._sources, self._targets
        flat = array.reshape(-1, lanes)
        if len(targets) == size and np.array_equal(sources, targets):
            copied = flat[:size]
        elif len(targets) >= _LEAST_FILL_TO_GATHER * size:
            index = np.full(size, len(flat), np.int32)  # out of range, and so filled with 0
            index[targets] = sources
            copied = flat.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        else:
            empty = jnp.zeros((size, lanes))
            copied = empty.at[targets].set(
                flat[sources], indices_are_sorted=True, unique_indices=True
            )
        return copied.reshape(*self._shape, lanes)


class Structure:
    """All that is fixed about the effects' sparse Hessian. Hashable, as a static argument.

    Args:
        pattern: (effect, effect), true where the Hessian can be nonzero. It is symmetric, and has
            its whole diagonal.
        named: Where each random parameter lies among the effects.
        numbers: How many numbers one series' data hold.

    Attributes:
        size: The number of effects.
        border: The effects in the border.
        slots: The effect at each (step, place in the block, chain), or `PADDING`.
        colour: Each effect's colour. The border's come last.
        colours: The number of colours, and so of products.
        inner_colours: The number of them outside the border.
        numbers: About how many numbers a lane holds at once.
        to_slots: From (effect, lane) to (step, place, chain, lane).
        to_border: From (effect, lane) to (effect of the border, 1, lane).
        from_slots: From the flat slots, followed by the border, to (effect, lane).
        to_blocks: From (colour, effect, lane) products to (lag, step, row, column, chain, lane).
            Lag 0 has the blocks on the diagonal. Lag 1, if chains have several steps, has those
            to their left.
        from_blocks: From such blocks to (inner colour, effect, lane).
    """

    def __init__(self, pattern: sparse.csr_array, named: Sequence[slice], numbers: int) -> None:
        self.pattern, self.size = pattern, pattern.shape[0]
        arrangement = arrange(pattern, named, numbers)
        self.border, self.slots = arrangement.border, arrangement.slots()
        inner, width = arrangement.inner, len(self.border)
        graph = pattern[inner][:, inner]
        # The entries of the Hessian outside the border.
        self._rows, self._columns = (inner[axis] for axis in graph.nonzero())

        self.colour = np.empty(self.size, int)
        self.colour[inner] = _colours(graph, arrangement)
        self.inner_colours = int(self.colour[inner].max()) + 1
        self.colour[self.border] = self.inner_colours + np.arange(width)
        self.colours = self.inner_colours + width

        in_blocks = 2 * self.slots.size * (arrangement.block_size + width)
        in_products = self.colours * (self.size + numbers)
        self.numbers = in_blocks + in_products

        self.to_slots, self.to_border, self.from_slots = self._vector_maps()
        self.to_blocks, self.from_blocks = self._block_maps()
        compiled = np.array(self.slots.shape), self.slots, self.border, self.colour
        parts = *compiled, self._rows, self._columns  # all that a program depends on
        self._key = hashlib.sha256(b"|".join(part.tobytes() for part in parts)).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def seeds(self, xp: ArrayModule) -> Numbers:
        """(colour, effect): 1 where the effect has the colour, and 0 elsewhere."""
        return (xp.arange(self.colours)[:, None] == self.colour) * 1.0

    @property
    def test_vector(self) -> Floats:
        """(effect,): a product with this shows any entry that the structure lacks."""
        return np.random.default_rng(0).uniform(1, 2, self.size)

    def entries(self) -> tuple[Ints, Ints, tuple[Ints, Ints]]:
        """Each entry's row and column, and the colour and effect of the product that holds it."""
        border_rows = np.repeat(self.border, self.size)
        border_columns = np.tile(np.arange(self.size), len(self.border))
        # The border's rows are read whole, and mirrored to give its columns above the corner.
        off_corner = self.colour[border_columns] < self.inner_colours
        edge_rows, edge_columns = border_rows[off_corner], border_columns[off_corner]

        read_rows = np.concatenate([self._rows, border_rows, edge_rows])
        read_columns = np.concatenate([self._columns, border_columns, edge_columns])

        rows = np.concatenate([self._rows, border_rows, edge_columns])
        columns = np.concatenate([self._columns, border_columns, edge_rows])
        return rows, columns, (self.colour[read_rows], read_columns)

    def matrix(self, products: Floats) -> sparse.coo_array:
        """The Hessians of (point, colour, effect) products, down the diagonal of one matrix."""
        rows, columns, (colours, effects) = self.entries()
        values = products[:, colours, effects].ravel()
        offsets = self.size * np.arange(len(products))[:, None]
        places = (offsets + rows).ravel(), (offsets + columns).ravel()
        side = self.size * len(products)
        return sparse.coo_array((values, places), shape=(side, side))

    def _filled_slots(self) -> tuple[Ints, Ints]:
        """The flat places of the slots that are not padding, and the effect in each."""
        filled = np.flatnonzero(self.slots != PADDING)
        return filled, self.slots.ravel()[filled]

    def _vector_maps(self) -> tuple[IndexMap, IndexMap, IndexMap]:
        """`to_slots`, `to_border` and `from_slots`."""
        filled, effects = self._filled_slots()
        width = len(self.border)
        slots_then_border = np.concatenate([filled, self.slots.size + np.arange(width)])
        return (
            IndexMap(effects, filled, self.slots.shape),
            IndexMap(self.border, np.arange(width), (width, 1)),
            IndexMap(slots_then_border, np.concatenate([effects, self.border]), (self.size,)),
        )

    def _block_maps(self) -> tuple[IndexMap, IndexMap]:
        """`to_blocks` and `from_blocks`."""
        filled, effects = self._filled_slots()
        slot = np.zeros(self.size, int)
        slot[effects] = filled
        step, place, chain = np.unravel_index(slot, self.slots.shape)

        # An entry in a block to the right of the diagonal is kept as its mirror image on the left.
        rows, columns = self._rows, self._columns
        lag = step[rows] - step[columns]
        mirrored = lag < 0
        late, early = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)

        steps, block_size, chains = self.slots.shape
        shape = (min(steps, 2), steps, block_size, block_size, chains)
        index = np.abs(lag), step[late], place[late], place[early], chain[late]
        in_blocks = np.ravel_multi_index(index, shape)
        in_products = self.colour[rows] * self.size + columns
        return (
            IndexMap(in_products[~mirrored], in_blocks[~mirrored], shape),
            IndexMap(in_blocks, in_products, (self.inner_colours, self.size)),
        )


def _colours(graph: sparse.csr_array, arrangement: Arrangement) -> Ints:
    """A colour for each inner effect: cycling along the band, or greedily if that takes fewer."""
    by_band = arrangement.rank % (2 * arrangement.bandwidth + 1)
    fullest_row = np.diff(graph.indptr).max()
    if by_band.max() < fullest_row:  # no colouring can take fewer
        return by_band
    return min(by_band, greedy_colours(graph @ graph), key=np.max)


def greedy_colours(rivals: sparse.csr_array) -> Ints:
    """Colour a graph: each node in turn takes the lowest colour that none of its `rivals` has."""
    earlier = sparse.tril(rivals, -1, format="csr")
    starts, indices = earlier.indptr.tolist(), earlier.indices
    colour: list[int] = []
    for first, stop in pairwise(starts):
        taken = {colour[rival] for rival in indices[first:stop].tolist()}
        lowest = 0
        while lowest in taken:
            lowest += 1
        colour.append(lowest)
    return np.array(colour)
