"""An order of elimination with little fill, and the runs of columns that are then stored as one.

A *supernode* is some columns of the Cholesky factor that are kept as one dense panel: a square
block, over the rows below it that are not zero. Merging columns stores some zeros, and saves
moving numbers about. Costs are rough nanoseconds for one evaluation of a marginal likelihood.
"""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from hmjax.core.arrays import Ints

_COST_A_PANEL, _COST_A_LEVEL = 5e3, 1e6
_COST_TO_MOVE, _COST_TO_STORE, _COST_TO_MULTIPLY = 10.0, 20.0, 0.25
_MOST_FOR_MINIMUM_DEGREE = 20_000
"""On larger graphs, nested dissection is the better order."""


class Supernode(NamedTuple):
    """Columns of the factor that are eliminated together, and the rows below them.

    Both are given as places in the order of elimination.
    """

    columns: list[int]
    rows: list[int]
    height: int
    """0 for a leaf. Those of one height do not depend on one another."""


class Elimination(NamedTuple):
    """A way to factor one pattern."""

    cost: float
    order: Ints
    """The row of the matrix at each place."""
    supernodes: list[Supernode]
    """Each comes after all those that it depends on."""


def eliminate(pattern: sparse.csr_array) -> Elimination:
    """The cheapest that is found for a symmetric pattern."""
    options = []
    for order in _orders(pattern):
        supernodes = _supernodes(sparse.triu(pattern[order][:, order], 1, format="csr"))
        cost = sum(_cost(len(one.columns), len(one.rows)) for one in supernodes)
        cost += _COST_A_LEVEL * max(one.height for one in supernodes)
        options.append(Elimination(cost, order, supernodes))
    return min(options, key=lambda option: option.cost)


def _orders(pattern: sparse.csr_array) -> Iterator[Ints]:
    """By METIS's nested dissection, where it is installed, and by SuperLU's minimum degree."""
    size = pattern.shape[0]
    above = sparse.triu(pattern, 1).astype(float)
    graph = (above + above.T).tocsr()
    if not graph.nnz:
        yield np.arange(size)
        return
    if has_metis := find_spec("pymetis") is not None:
        import pymetis

        order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
        yield np.array(order)
    if size <= _MOST_FOR_MINIMUM_DEGREE or not has_metis:
        # SciPy gives an order only with a factor, so ask for one that keeps next to nothing.
        dominant = sparse.csc_matrix(graph + sparse.diags_array(graph.sum(1) + 1.0))
        dominant.indices, dominant.indptr = np.int32(dominant.indices), np.int32(dominant.indptr)
        rough = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        yield np.argsort(rough.perm_c)


class _Growing(NamedTuple):
    """A supernode that may yet be merged into its parent: the first of its rows."""

    columns: list[int]
    rows: set[int]
    height: int


def _supernodes(later: sparse.csr_array) -> list[Supernode]:
    """From the strict upper triangle, in order.

    A column's rows in the factor are its own, and those of its children in the elimination tree.
    """
    starts, neighbours = later.indptr.tolist(), later.indices.tolist()
    children: dict[int, list[_Growing]] = {}
    finished: list[Supernode] = []

    for column in range(later.shape[0]):
        own = sorted(children.pop(column, ()), key=lambda child: -len(child.rows))
        rows = set(neighbours[starts[column] : starts[column + 1]])
        rows = rows.union(*(child.rows for child in own))
        rows.discard(column)

        columns, height = [column], 0
        for child in own:
            apart = _cost(len(columns), len(rows)) + _cost(len(child.columns), len(child.rows))
            if _cost(len(columns) + len(child.columns), len(rows)) <= apart:
                columns, height = child.columns + columns, max(height, child.height)
            else:
                finished.append(Supernode(sorted(child.columns), [*child.rows], child.height))
                height = max(height, child.height + 1)

        if rows:
            children.setdefault(min(rows), []).append(_Growing(columns, rows, height))
        else:
            finished.append(Supernode(sorted(columns), [], height))
    return sorted(finished, key=lambda one: one.columns[-1])


def _cost(columns: int, rows: int) -> float:
    stored = columns * (columns + rows)
    arithmetic = _COST_TO_MULTIPLY * (stored * columns + columns * rows * rows)
    return _COST_A_PANEL + _COST_TO_MOVE * rows * rows + _COST_TO_STORE * stored + arithmetic
