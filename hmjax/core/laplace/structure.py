"""How a sparse Hessian is got from a few products with vectors, and laid out in blocks.

Effects that meet no effect in common share a colour. The product of the Hessian with the sum of one
colour's unit vectors then holds each of their columns apart. Each of the border has its own colour.
"""

import hashlib
from collections.abc import Sequence
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hmjax.core.arrays import Floats, Ints
from hmjax.core.laplace.arrangement import Arrangement, arrange


class Move:
    """Copies rows of a (row, lane) array to `places` in one of `shape` + (lane,), 0 elsewhere."""

    def __init__(self, sources: Ints, places: Ints, shape: tuple[int, ...]) -> None:
        order = np.argsort(places)
        self._sources, self._places = (a[order].astype(np.int32) for a in (sources, places))
        self._shape = shape

    def __call__(self, array: Array) -> Array:
        size, lanes = prod(self._shape), array.shape[-1]
        sources, places, array = self._sources, self._places, array.reshape(-1, lanes)
        if len(places) == size and np.array_equal(sources, places):
            moved = array[:size]
        elif 4 * len(places) >= size:
            index = np.full(size, len(array), np.int32)
            index[places] = sources
            moved = array.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        else:
            empty = jnp.zeros((size, lanes)).at[places]
            moved = empty.set(array[sources], indices_are_sorted=True, unique_indices=True)
        return moved.reshape(*self._shape, lanes)


class Structure:
    """Equal ones share compiled code. `pattern` is symmetric, and has its whole diagonal."""

    def __init__(self, pattern: Any, named: Sequence[slice], numbers: int) -> None:
        self.pattern, self.size = pattern, pattern.shape[0]
        arrangement = arrange(pattern, named, numbers)
        self.border, self.slots = arrangement.border, arrangement.slots()
        steps, block, chains = self.slots.shape
        inner, width = arrangement.inner, len(self.border)
        graph = pattern[inner][:, inner]

        self.colour = np.empty(self.size, int)
        self.colour[inner] = _colours(graph, arrangement)
        self.inner_colours = int(self.colour[inner].max()) + 1
        self.colour[self.border] = self.inner_colours + np.arange(width)
        self.colours = self.inner_colours + width
        self.numbers = 2 * self.slots.size * (block + width) + self.colours * (self.size + numbers)
        """About how many a lane holds at once."""

        self._rows, self._columns = rows, columns = [inner[axis] for axis in graph.nonzero()]
        filled = np.flatnonzero(self.slots >= 0)
        effects = self.slots.ravel()[filled]
        self.to_slots = Move(effects, filled, self.slots.shape)
        self.to_border = Move(self.border, np.arange(width), (width, 1))
        every = np.concatenate([filled, self.slots.size + np.arange(width)])
        self.from_slots = Move(every, np.concatenate([effects, self.border]), (self.size,))
        """Takes the slots and then the border."""

        slot = np.zeros(self.size, int)
        slot[effects] = filled
        step, place, chain = np.unravel_index(slot, self.slots.shape)
        # Entries lie in a stack of the blocks on the diagonal and those to their left.
        shape = (min(steps, 2), steps, block, block, chains)
        lag = step[rows] - step[columns]
        late, early = np.where(lag < 0, columns, rows), np.where(lag < 0, rows, columns)
        index = np.abs(lag), step[late], place[late], place[early], chain[late]
        entries, products = (
            np.ravel_multi_index(index, shape),
            self.colour[rows] * self.size + columns,
        )
        self.to_blocks = Move(products[lag >= 0], entries[lag >= 0], shape)
        self.from_blocks = Move(entries, products, (self.inner_colours, self.size))

        parts = np.array(self.slots.shape), self.slots, self.border, self.colour, rows, columns
        self._key = hashlib.sha256(b"|".join(part.tobytes() for part in parts)).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def seeds(self, xp: Any) -> Any:
        """(colour, effect)."""
        return (xp.arange(self.colours)[:, None] == self.colour) * 1.0

    def matrix(self, products: Floats) -> Any:
        """The Hessians of (point, colour, effect) products, down the diagonal of one matrix."""
        edge = np.repeat(self.border, self.size)
        other = np.tile(np.arange(self.size), len(self.border))
        is_inner = self.colour[other] < self.inner_colours
        rows = np.concatenate([self._rows, edge, edge[is_inner]])
        columns = np.concatenate([self._columns, other, other[is_inner]])
        values = products[:, self.colour[rows], columns].ravel()
        mirrored = slice(len(self._rows) + len(edge), None)
        rows[mirrored], columns[mirrored] = other[is_inner], edge[is_inner]
        first = self.size * np.arange(len(products))[:, None]
        places = (first + rows).ravel(), (first + columns).ravel()
        return sparse.coo_array((values, places), shape=(self.size * len(products),) * 2)


def _colours(graph: Any, arrangement: Arrangement) -> Ints:
    by_band = arrangement.rank % (2 * arrangement.band + 1)
    if by_band.max() < np.diff(graph.indptr).max():
        return by_band
    near, colour = graph @ graph, np.full(len(by_band), -1)
    for effect in range(len(colour)):
        taken = colour[near.indices[near.indptr[effect] : near.indptr[effect + 1]]]
        colour[effect] = np.bincount(taken + 1, minlength=taken.max() + 3)[1:].argmin()
    return min(by_band, colour, key=np.max)
