"""Which entries of the effects' Hessian are not zero, from its products with vectors.

Probing sees what the model computes, so it sees through indexing by the data, masks and scans. It
can miss an entry that is zero wherever it looked. So `holds` checks a structure at any other point.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hmjax.core.arrays import Bools, Floats, Ints, Tree, to_lanes, to_rows
from hmjax.core.compute.kernel import Kernel, map_blocks
from hmjax.core.laplace.marginal import joint_products
from hmjax.core.laplace.structure import Structure
from hmjax.core.likelihood.objective import Objective
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.blocks import Kind

_AT_ONCE = 6
_NUMBERS_AT_ONCE = 2**22
_MODULI = (7, 17, 37, 79, 163, 331, 673, 1361, 2729)
_SAME = 1e-9


@lru_cache(maxsize=64)
def _kernel(joint: Objective) -> Kernel:
    def products(points: Array, vectors: Array, constants: Array, rows: Tree) -> Array:
        point, data = to_lanes((points, rows))
        x, u = jnp.split(point, [joint.blocks.size])
        value, _, found = joint_products(joint, vectors, x, u, (constants, data))
        return to_rows(jnp.where(jnp.isfinite(value), found, jnp.nan))

    return Kernel(products, fuse=False)


def products(problem: Problem, points: Floats, series: Ints, vectors: Floats) -> Floats:
    """(point, vector, effect). NaN where the nll is not finite."""
    kernel = _kernel(Objective(problem.objective.nll, problem.layout.blocks))
    block, parts = problem.lanes_for(_AT_ONCE * (problem.numbers + points.shape[1])), []
    for first in range(0, len(vectors), _AT_ONCE):
        some = vectors[np.minimum(first + np.arange(_AT_ONCE), len(vectors) - 1)]

        def arguments(rows: Ints, some: Floats = some) -> tuple[Tree, ...]:
            return points[rows], some, problem.layout.constants, problem.rows(series[rows])

        parts.append(map_blocks(kernel, block, len(points), arguments))
    return np.concatenate(parts, axis=1)[:, : len(vectors)]


def nearby(problem: Problem, points: Floats, series: Ints, noise: Floats) -> Floats:
    """Each point moved along its `noise`, as far as the Hessian stays finite."""
    layout, moved = problem.layout, points.copy()
    reach = np.pad(np.where(layout.kinds == Kind.REAL, 0.5, 0.1), (0, layout.n_random))
    reach[layout.size :] = 1.0
    left, ones = np.arange(len(points)), np.ones((1, layout.n_random))
    for scale in (1, 0.1, 1e-2, 1e-4, 1e-7):
        trial = points[left] + scale * reach * noise[left]
        finite = np.isfinite(products(problem, trial, series[left], ones)).all((1, 2))
        moved[left[finite]], left = trial[finite], left[~finite]
        if not len(left):
            break
    return moved


@np.errstate(all="ignore")
def holds(problem: Problem, structure: Structure, points: Floats, series: Ints) -> Bools:
    """Whether the Hessian, as `structure` has it, gives the true product with a random vector."""
    vector = np.random.default_rng(0).uniform(1, 2, structure.size)
    vectors, verdicts = np.vstack([structure.seeds(np), vector]), []
    for own in chunks(len(points), vectors.size):
        found = products(problem, points[own], series[own], vectors)
        matrix = structure.matrix(found[:, :-1])
        miss = np.abs(matrix @ np.tile(vector, len(own)) - found[:, -1].ravel())
        size = np.bincount(matrix.row, np.abs(matrix.data), len(miss))
        verdicts.append(~(miss > _SAME * size).reshape(len(own), -1).any(1))
    return np.concatenate(verdicts)


def chunks(count: int, numbers_each: int) -> Iterator[Ints]:
    size = max(1, _NUMBERS_AT_ONCE // numbers_each)
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


@np.errstate(all="ignore")
def pattern_at(problem: Problem, points: Floats, series: Ints) -> Any:
    """The entries that are not zero at any of the points.

    Effects are sorted into classes by a remainder, and each class is probed with three sets of
    weights. Where a row meets just one effect of the class, two of the products tell which, and the
    third confirms it. Rows that stay in doubt get more classes, and the last few a probe each.
    """
    size = problem.layout.n_random
    effects, weight = np.arange(size), np.random.default_rng(1).uniform(1, 2, size)
    pattern, doubtful = sparse.eye_array(size, dtype=bool, format="csr"), effects

    def add(rows: Ints, columns: Ints) -> Any:
        return pattern + sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (size, size))

    for modulus in _MODULI:
        if len(doubtful) <= 12 * modulus:
            break
        mixed = np.zeros(size, bool)
        for classes in chunks(modulus, 3 * size * len(points)):
            member = effects % modulus == classes[:, None]
            vectors = np.vstack([member, member * (effects // modulus), member * weight])
            plain, counted, weighted = np.split(products(problem, points, series, vectors), 3, 1)
            at = _, which, rows = np.nonzero(np.abs(plain) + np.abs(weighted) > 0)
            guess = np.nan_to_num(np.round(counted[at] / plain[at])).clip(0, size)
            columns = np.minimum(classes[which] + modulus * guess.astype(int), size - 1)
            alone = np.abs(weighted[at] / plain[at] - weight[columns]) < _SAME
            pattern = add(rows[alone], columns[alone])
            mixed[rows[~alone]] = True
        doubtful = doubtful[mixed[doubtful]]
    for own in chunks(len(doubtful), size * len(points)):
        found = products(problem, points, series, (doubtful[own, None] == effects) * 1.0)
        which, columns = np.nonzero((np.abs(found) > 0).any(0))
        pattern = add(doubtful[own][which], columns)
    return (pattern + pattern.T).tocsr()
