"""An order of the random effects in which their Hessian is cheap to factor.

One form serves every pattern: independent chains of blocks, each block tied only to the next, and a
dense border. Independent effects are many chains of one block; a time series or a lattice is one
long chain; of two crossed effects, one is the border; a dense Hessian is a single block.

Two effects *meet* if their entry of the Hessian can be nonzero. Costs are rough counts of
arithmetic, which serve only to compare arrangements.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hmjax.core.arrays import Floats, Ints
from hmjax.core.objective.laplace.dense import SMALL

PADDING = -1
"""Stands in place of an effect, in a slot that only fills up its block or its chain."""

PRODUCT_COST = 60
"""Arithmetic for one Hessian-vector product, for each number in the data and each effect."""
_SMALL_STEP_COST, _LARGE_STEP_COST = 100, 300_000
"""What a step along the chains costs besides its arithmetic. A large one calls libraries."""
_COLOURS_A_NEIGHBOUR = 1.5
"""About how many colours, and so products, are needed for each entry in the fullest row."""
_FEWEST_CHAINS = 4
"""Groups that would fill fewer chains than this go end to end in one."""
_HUB_GROWTH = 6
"""From one border of hubs to the next, it grows by at most 1 + its size over this."""

_by_cost = attrgetter("cost")


class Arrangement(NamedTuple):
    """A split of the effects into a border and ordered groups, with a size for the blocks."""

    cost: float
    """The cost of finding the Hessian and factoring it once."""
    border: Ints
    """The effects whose rows and columns are taken to be dense."""
    inner: Ints
    """The other effects. The next two arrays have an entry for each."""
    group: Ints
    """Each inner effect's group. Effects of different groups meet only through the border."""
    rank: Ints
    """Each inner effect's position in its group."""
    bandwidth: int
    """The greatest difference in rank between two effects that meet."""
    block_size: int

    def slots(self) -> Ints:
        """The effect at each (step, place in the block, chain), or `PADDING`.

        Chains are all of one length, so small groups share a chain.
        """
        sizes = np.bincount(self.group)
        chain_length = self.block_size
        if sizes.max() > self.block_size:
            sizes = _rounded_up(sizes, self.block_size)
            fills_enough_chains = sizes.sum() >= _FEWEST_CHAINS * sizes.max()
            chain_length = sizes.max() if fills_enough_chains else sizes.sum()
        first_slot, n_slots = _pack(sizes, chain_length)
        slots = np.full(n_slots, PADDING)
        slots[first_slot[self.group] + self.rank] = self.inner
        steps = chain_length // self.block_size
        return slots.reshape(-1, steps, self.block_size).transpose(1, 2, 0)


def arrange(pattern: sparse.csr_array, parameters: Sequence[slice], data_size: int) -> Arrangement:
    """The cheapest arrangement that is found among several borders.

    Those tried are none, each random parameter's effects, and the effects that meet most others.

    Args:
        pattern: (effect, effect), true where two effects meet.
        parameters: Where each random parameter lies among the effects.
        data_size: How many numbers one series' data hold, which sets the cost of a product.
    """
    size = pattern.shape[0]
    product_cost = PRODUCT_COST * (size + data_size)
    arranged = partial(_with_border, pattern, _share_along(parameters, size), product_cost)
    best = arranged(np.arange(0))
    mostly_dense = 2 * pattern.nnz > size**2
    if mostly_dense:
        return best

    def could_win(border: Ints) -> bool:
        width = len(border)
        cost_of_border_alone = width * (product_cost + size * width)
        return 2 * width < size and cost_of_border_alone < best.cost

    for span in parameters:
        border = np.arange(size)[span]
        if could_win(border):
            best = min(best, arranged(border), key=_by_cost)
    for border in _hubs(pattern):
        if not could_win(border):
            break
        best = min(best, arranged(border), key=_by_cost)
    return best


def _share_along(parameters: Sequence[slice], size: int) -> Floats:
    """How far along its parameter each effect lies. Several by year then sort year by year."""
    shares = np.zeros(size)
    for span in parameters:
        shares[span] = (np.arange(len(shares[span])) + 0.5) / len(shares[span])
    return shares


def _hubs(pattern: sparse.csr_array) -> Iterator[Ints]:
    """Ever larger sets of the effects that meet the most others."""
    is_inner = np.ones(pattern.shape[0], int)
    while (degree := (pattern @ is_inner) * is_inner).max() > 1:
        n_hubs = len(is_inner) - is_inner.sum()
        candidates = np.argsort(-degree, kind="stable")[: 1 + n_hubs // _HUB_GROWTH]
        new_hubs = candidates[degree[candidates] > degree.max() / 2]
        is_inner[new_hubs] = 0
        yield np.flatnonzero(is_inner == 0)


def _with_border(
    pattern: sparse.csr_array, along: Floats, product_cost: int, border: Ints
) -> Arrangement:
    """The cheapest of a few arrangements with this border.

    The other effects keep the model's order, take one that narrows the band, or sort by `along`.
    Each group is then one dense block, or a chain of the smallest blocks that will do.
    """
    inner, width = np.setdiff1d(np.arange(pattern.shape[0]), border), len(border)
    graph = pattern[inner][:, inner] if width else pattern
    _, group = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(group)
    rows, columns = graph.nonzero()
    fullest_row = np.diff(graph.indptr).max()
    products = min(_COLOURS_A_NEIGHBOUR * fullest_row, sizes.max()) + width

    options, narrowed = [], csgraph.reverse_cuthill_mckee(graph, True)
    for order in (np.arange(len(inner)), narrowed, np.argsort(along[inner], kind="stable")):
        rank = _ranks_in_groups(order, group, sizes)
        earliest_met = rank.copy()
        np.minimum.at(earliest_met, rows, rank[columns])
        bandwidth = int((rank - earliest_met).max())
        for block_size in (int(sizes.max()), _smallest_block(rank, earliest_met, bandwidth)):
            cost = _cost(sizes, block_size, width, products * product_cost)
            options.append(Arrangement(cost, border, inner, group, rank, bandwidth, block_size))
    return min(options, key=_by_cost)


def _ranks_in_groups(order: Ints, group: Ints, sizes: Ints) -> Ints:
    """Each effect's place within its group, when the effects come in `order`."""
    by_group = order[np.argsort(group[order], kind="stable")]
    group_starts = np.cumsum(sizes) - sizes
    rank = np.empty(len(order), int)
    rank[by_group] = np.arange(len(order)) - np.repeat(group_starts, sizes)
    return rank


def _smallest_block(rank: Ints, earliest_met: Ints, bandwidth: int) -> int:
    """A size of block at which effects meet only those of their own block and the next.

    The bandwidth always does. Smaller blocks will do where they fall in line with the model's own.
    """
    reaches_far = rank - earliest_met > bandwidth // 2
    late, early = rank[reaches_far], earliest_met[reaches_far]
    for size in range(bandwidth // 2 + 1, bandwidth):
        if (late // size - early // size <= 1).all():
            return size
    return max(bandwidth, 1)


def _cost(sizes: Ints, block_size: int, width: int, cost_of_products: float) -> float:
    """`Arrangement.cost`, for groups of these `sizes` and a border of this `width`."""
    padded_sizes = _rounded_up(sizes, block_size)
    steps = padded_sizes.max() // block_size
    slots = max(sizes.sum(), block_size) if steps == 1 else padded_sizes.sum()
    links_a_slot = 4 * block_size**2 if steps > 1 else 0
    cost_a_slot = (block_size + width) ** 2 + links_a_slot
    factoring = 4 * (slots * cost_a_slot + 2 * width**3)
    stepping = (steps - 1) * (_SMALL_STEP_COST if block_size <= SMALL else _LARGE_STEP_COST)
    return float(cost_of_products + factoring + stepping)


def _pack(sizes: Ints, chain_length: int) -> tuple[Ints, int]:
    """Fill chains with groups, the largest first. Gives each group's first slot, and the total."""
    first_slot, used = np.empty(len(sizes), int), 0
    for group in np.argsort(-sizes, kind="stable").tolist():
        if used % chain_length + sizes[group] > chain_length:
            used += -used % chain_length  # on to the next chain
        first_slot[group] = used
        used += sizes[group]
    return first_slot, used + -used % chain_length


def _rounded_up(sizes: Ints, multiple: int) -> Ints:
    return -(-sizes // multiple) * multiple
