"""An order of the random effects in which their Hessian is cheap to factor.

One form serves every pattern: independent chains of blocks, each block tied only to the next, and a
dense border. Independent effects are many chains of one block; a time series or a lattice is one
long chain; of two crossed effects, one is the border; a dense Hessian is a single block.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from hmjax.core.arrays import Ints
from hmjax.core.laplace.dense import SMALL

_A_PRODUCT = 60
"""Arithmetic for one Hessian-vector product, for each number in the data and each effect."""
_A_SMALL_STEP, _A_LARGE_STEP = 100, 1_000_000
"""What a step along the chains costs besides its arithmetic. A large one calls libraries."""


class Arrangement(NamedTuple):
    cost: float
    border: Ints
    inner: Ints
    """The other effects. The next two arrays have an entry for each."""
    group: Ints
    """Effects of different groups meet only through the border."""
    rank: Ints
    """The place in its group."""
    band: int
    """The greatest difference in rank between two effects that meet."""
    block: int

    def slots(self) -> Ints:
        """The effect at each (step, place in the block, chain); -1 for padding."""
        sizes = np.bincount(self.group)
        room = self.block
        if sizes.max() > self.block:
            sizes = -(-sizes // self.block) * self.block
            room = sizes.max() if sizes.sum() >= 4 * sizes.max() else sizes.sum()
        first, used = np.empty(len(sizes), int), 0
        for group in np.argsort(-sizes, kind="stable").tolist():
            if used % room + sizes[group] > room:
                used += -used % room
            first[group], used = used, used + sizes[group]
        slots = np.full(used + -used % room, -1)
        slots[first[self.group] + self.rank] = self.inner
        return slots.reshape(-1, room // self.block, self.block).transpose(1, 2, 0)


def arrange(pattern: Any, named: Sequence[slice], numbers: int) -> Arrangement:
    """The cheapest that is found. `named` are the parameters, and `numbers` counts the data."""
    size = pattern.shape[0]
    product = _A_PRODUCT * (size + numbers)
    best = _with_border(pattern, np.arange(0), product)
    if 2 * pattern.nnz > size**2:
        return best

    def could_win(width: int) -> bool:
        return 2 * width < size and width * (product + size * width) < best.cost

    for border in (np.arange(size)[own] for own in named):
        if could_win(len(border)):
            best = min(best, _with_border(pattern, border, product), key=lambda a: a.cost)
    for border in _hubs(pattern):
        if not could_win(len(border)):
            break
        best = min(best, _with_border(pattern, border, product), key=lambda a: a.cost)
    return best


def _hubs(pattern: Any) -> Iterator[Ints]:
    """Ever larger sets of the effects that meet the most others."""
    inner = np.ones(pattern.shape[0], int)
    while (degree := (pattern @ inner) * inner).max() > 1:
        most = np.argsort(-degree, kind="stable")[: 1 + (len(inner) - inner.sum()) // 6]
        inner[most[degree[most] > degree.max() / 2]] = 0
        yield np.flatnonzero(inner == 0)


def _with_border(pattern: Any, border: Ints, product: int) -> Arrangement:
    inner, width = np.setdiff1d(np.arange(pattern.shape[0]), border), len(border)
    graph = pattern[inner][:, inner] if width else pattern
    group = csgraph.connected_components(graph, directed=False)[1]
    sizes, (rows, columns) = np.bincount(group), graph.nonzero()
    products = min(1.5 * np.diff(graph.indptr).max(), sizes.max()) + width

    def cost(block: int) -> float:
        steps = -(-sizes.max() // block)
        slots = max(len(inner), block) if steps == 1 else (-(-sizes // block) * block).sum()
        each = (block + width) ** 2 + (4 * block**2 if steps > 1 else 0)
        stepping = (steps - 1) * (_A_SMALL_STEP if block <= SMALL else _A_LARGE_STEP)
        return float(products * product + 4 * (slots * each + 2 * width**3) + stepping)

    options = []
    for order in (np.arange(len(inner)), csgraph.reverse_cuthill_mckee(graph, True)):
        order = order[np.argsort(group[order], kind="stable")]
        rank = np.empty(len(inner), int)
        rank[order] = np.arange(len(inner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        lowest = rank.copy()
        np.minimum.at(lowest, rows, rank[columns])
        band = int((rank - lowest).max())
        # Blocks under the band's width will do where they fall in line with the model's own.
        far = rank - lowest > band // 2
        late, early = rank[far], lowest[far]
        fitting = (b for b in range(band // 2 + 1, band) if (late // b - early // b <= 1).all())
        for block in (int(sizes.max()), next(fitting, max(band, 1))):
            options.append(Arrangement(cost(block), border, inner, group, rank, band, block))
    return min(options, key=lambda option: option.cost)
