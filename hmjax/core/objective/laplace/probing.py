"""Which entries of the effects' Hessian are not zero, from its products with vectors.

Probing sees what the model computes, so it sees through indexing by the data, masks and scans. It
can miss an entry that is zero wherever it looked. So `holds` checks a structure at any other point.

Throughout, `points` is (point, coordinate), and `series` says whose data each point goes with.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import map_blocks, to_lanes, to_rows
from hmjax.core.objective.laplace.marginal import JointFunction, JointNll
from hmjax.core.objective.laplace.small import SmallJoint
from hmjax.core.objective.laplace.structure import PRODUCT_TOLERANCE, Structure
from hmjax.core.objective.problem import Problem
from hmjax.core.objective.programs import OnData
from hmjax.core.parameters.transforms import Kind

_VECTORS_AT_ONCE = 6
"""Every compiled call takes this many vectors, so that one program serves any number of them."""
_NUMBERS_AT_ONCE = 2**22
"""About the most numbers in one of `chunks`."""
_MODULI = (7, 17, 37, 79, 163, 331, 673, 1361, 2729)
"""The number of classes in each round of `pattern_from`: primes, each about twice the last."""
_FEWEST_ROWS_A_CLASS = 12
"""With no more ambiguous rows than this for each class, a round gives way to a probe for each."""

_UNBOUNDED_REACH, _BOUNDED_REACH, _EFFECT_REACH = 0.5, 0.1, 1.0
"""How far `nearby` moves each kind of coordinate, for a noise of 1."""
_SHARES_OF_REACH = (1, 0.1, 1e-2, 1e-4, 1e-7)


@made_once
def _products_kernel(objective: JointFunction, searched: int) -> Kernel:
    """The program for the effects' Hessian times some vectors. NaN where the nll is not finite."""

    def products(points: Array, vectors: Array, constants: Array, rows: Tree) -> Array:
        point, data = to_lanes((points, rows))
        x, u = jnp.split(point, [searched])
        derivatives = JointNll(objective, constants, data).derivatives(x, u, vectors)
        return to_rows(jnp.where(jnp.isfinite(derivatives.value), derivatives.products, jnp.nan))

    return Kernel(products)


def products(
    problem: Problem,
    points: Floats,
    series: Ints,
    vectors: Floats,
    objective: JointFunction | None = None,
) -> Floats:
    """The Hessian at each point times (vector, effect) `vectors`, as (point, vector, effect).

    They are NaN where the nll is not finite. Another `objective` may stand in for the problem's.
    """
    if problem.options.on_host and objective is None:
        return _products_on_host(problem, points, series, vectors)
    kernel = _products_kernel(objective or problem.joint, problem.layout.size)
    lanes = problem.lanes_for(_VECTORS_AT_ONCE * (problem.numbers + points.shape[1]))

    lanes = 1 if objective else lanes

    def arguments(batch: Floats, rows: Ints) -> tuple[Tree, ...]:
        return points[rows], batch, problem.layout.constants, problem.rows(series[rows])

    parts = []
    for first in range(0, len(vectors), _VECTORS_AT_ONCE):
        # The last batch is filled up with repeats of the last vector.
        batch = vectors[np.minimum(first + np.arange(_VECTORS_AT_ONCE), len(vectors) - 1)]
        parts.append(map_blocks(kernel, lanes, len(points), partial(arguments, batch)))
    return np.concatenate(parts, axis=1)[:, : len(vectors)]


def on_data(problem: Problem, series: int) -> OnData:
    """The joint nll of one series, for the small programs."""
    return OnData(problem.joint, 1, problem.layout.constants, problem.rows(np.array(series)))


@np.errstate(all="ignore")
def _products_on_host(problem: Problem, points: Floats, series: Ints, vectors: Floats) -> Floats:
    found, size = np.empty((len(points), *vectors.shape)), problem.layout.size
    for row in np.unique(series):
        joint = SmallJoint(on_data(problem, row), vectors)
        for k in np.flatnonzero(series == row):
            found[k] = joint.products(x := points[k, :size], u := points[k, size:])
            found[k] += 0 * joint.value_and_gradient(x, u)[0]
    return found


def nearby(problem: Problem, points: Floats, series: Ints, noise: Floats) -> Floats:
    """Each point moved along its row of `noise`, as far as the Hessian stays finite.

    A point stays where it is if even the shortest move fails.
    """
    layout = problem.layout
    searched_reach = np.where(layout.kinds == Kind.REAL, _UNBOUNDED_REACH, _BOUNDED_REACH)
    reach = np.concatenate([searched_reach, np.full(layout.n_random, _EFFECT_REACH)])
    ones = np.ones((1, layout.n_random))
    moved, pending = points.copy(), np.arange(len(points))
    for share in _SHARES_OF_REACH:
        trial = points[pending] + share * reach * noise[pending]
        finite = np.isfinite(products(problem, trial, series[pending], ones)).all((1, 2))
        moved[pending[finite]] = trial[finite]
        pending = pending[~finite]
        if not len(pending):
            break
    return moved


@np.errstate(all="ignore")
def holds(problem: Problem, structure: Structure, points: Floats, series: Ints) -> Bools:
    """Whether the Hessian, as `structure` has it, gives the true product with a random vector.

    There is an answer for each point. One whose products are NaN passes: it shows no missing entry.
    """
    test_vector = structure.test_vector
    vectors = np.vstack([structure.seeds(np), test_vector])
    answers = []
    for chunk in chunks(len(points), vectors.size):
        probed = products(problem, points[chunk], series[chunk], vectors)
        with_seeds, true_product = probed[:, :-1], probed[:, -1]
        hessians = structure.matrix(with_seeds)
        error = np.abs(hessians @ np.tile(test_vector, len(chunk)) - true_product.ravel())
        row_sums = np.bincount(hessians.row, np.abs(hessians.data), len(error))
        wrong_rows = error > PRODUCT_TOLERANCE * row_sums
        answers.append(~wrong_rows.reshape(len(chunk), -1).any(1))
    return np.concatenate(answers)


def chunks(count: int, numbers_each: int) -> Iterator[Ints]:
    """The indices of `count` items that hold `numbers_each`, in runs that fit in memory."""
    size = max(1, _NUMBERS_AT_ONCE // numbers_each)
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


def around(problem: Problem, points: Floats, series: Ints) -> tuple[Floats, Ints]:
    """These points and others on opposite sides of them, with the series of each."""
    noise = np.random.default_rng(2).normal(size=(2, *points.shape))
    moves = [*noise, *-noise, 0 * points]
    series = np.tile(series, len(moves))
    return nearby(problem, np.tile(points, (len(moves), 1)), series, np.concatenate(moves)), series


@np.errstate(all="ignore")
def pattern_from(multiply: Callable[[Floats], Floats], size: int, count: int) -> sparse.csr_array:
    """Where the Hessian is not zero at any of `count` points, whose products `multiply` gives.

    Effects are sorted into classes by a remainder, and each class is probed with three sets of
    weights. Where a row meets just one effect of the class, two of the products tell which, and the
    third confirms it. Rows that stay ambiguous get more classes, and the last few a probe each.
    """
    effects = np.arange(size)
    pattern, ambiguous = sparse.eye_array(size, dtype=bool, format="csr"), effects
    for modulus in _MODULI:
        if len(ambiguous) <= _FEWEST_ROWS_A_CLASS * modulus:
            break
        entries, unresolved = _probe_classes(multiply, size, count, modulus)
        pattern = pattern + entries
        ambiguous = ambiguous[unresolved[ambiguous]]
    for chunk in chunks(len(ambiguous), size * count):
        rows = ambiguous[chunk]
        is_entry = (np.abs(multiply((rows[:, None] == effects) * 1.0)) > 0).any(0)
        probe, columns = np.nonzero(is_entry)
        pattern = pattern + _pattern_of(rows[probe], columns, size)
    return (pattern + pattern.T).tocsr()


def _probe_classes(
    multiply: Callable[[Floats], Floats], size: int, count: int, modulus: int
) -> tuple[sparse.csr_array, Bools]:
    """One round of `pattern_from`: the entries that it finds, and which rows stay ambiguous.

    If a row's only entry h in a class is in column j, its three products are h, h (j // modulus)
    and h weight[j]. An entry between two rows that are both ambiguous may have been missed. One
    that any other row has was found in that row.
    """
    effects, weight = np.arange(size), np.random.default_rng(1).uniform(1, 2, size)
    entries, unresolved = sparse.csr_array((size, size), dtype=bool), np.zeros(size, bool)
    for classes in chunks(modulus, 3 * size * count // 8):
        member = effects % modulus == classes[:, None]
        vectors = np.vstack([member, member * (effects // modulus), member * weight])
        plain, numbered, weighted = np.split(multiply(vectors), 3, 1)
        hits = np.nonzero(np.abs(plain) + np.abs(weighted) > 0)
        _, which_class, rows = hits
        quotient = np.nan_to_num(np.round(numbered[hits] / plain[hits])).clip(0, size)
        columns = np.minimum(classes[which_class] + modulus * quotient.astype(int), size - 1)
        confirmed = np.abs(weighted[hits] / plain[hits] - weight[columns]) < PRODUCT_TOLERANCE
        entries = entries + _pattern_of(rows[confirmed], columns[confirmed], size)
        unresolved[rows[~confirmed]] = True

    if unresolved.any():  # a row that meets no other ambiguous one is a multiple of its own weight
        plain, weighted = np.moveaxis(multiply(np.stack([unresolved, unresolved * weight])), 1, 0)
        unresolved &= (np.abs(weighted - plain * weight) > 1e-13 * np.abs(weighted)).any(0)
    return entries, unresolved


def _pattern_of(rows: Ints, columns: Ints, size: int) -> sparse.coo_array:
    return sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
