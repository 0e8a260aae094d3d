"""Whether one fit is better served by the general sparse factor, and finding what that needs."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import map_blocks, to_lanes
from hmjax.core.objective.laplace import probing
from hmjax.core.objective.laplace.arrangement import PRODUCT_COST, arrange
from hmjax.core.objective.laplace.assembly import Assembly, pattern_of_effects
from hmjax.core.objective.laplace.copies import WithCopies
from hmjax.core.objective.laplace.marginal import split_into_lanes
from hmjax.core.objective.laplace.on_host import LaplaceOnHost
from hmjax.core.objective.laplace.structure import PRODUCT_TOLERANCE
from hmjax.core.objective.plain import PlainObjective
from hmjax.core.objective.problem import Problem
from hmjax.core.sparse.supernodes import eliminate

_LEAST_COST = 2.5e8
"""Under this `Arrangement.cost`, the compiled form is quicker than any calls from Python."""
_COST_OF_A_NANOSECOND = 6
_MOST_WORK_A_HESSIAN, _MOST_WORK_TO_PROBE = 3e7, 1e9
"""In `OnData.work`. Beyond these, better programs would repay their compiling."""
_MOST_STORED, _MOST_STORED_AN_EFFECT = 300_000, 40
"""Likewise for the numbers in the factor, which those of a mere chain never exceed."""


def owners_of(joint: Problem, points: Floats) -> Ints | None:
    """The effect behind each effect and copy, or None if that differs among the series."""

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return points[rows], joint.layout.constants, joint.rows(rows)

    owners = map_blocks(_owners_kernel(joint.joint), 1, len(points), arguments)
    return owners[0] if (owners == owners[0]).all() else None


def pattern_of_copies(
    joint: Problem, owners: Ints, points: Floats, series: Ints
) -> sparse.csr_array:
    """The Hessian's pattern among the effects and their copies, at these points and around them."""
    around, series = probing.around(joint, points, series)
    size, has_copies = joint.layout.size, len(owners) > joint.layout.n_random
    around = np.hstack([around[:, :size], around[:, size:][:, owners]])
    objective = WithCopies(joint.joint) if has_copies else None
    multiply = partial(probing.products, joint, around, series, objective=objective)
    return probing.pattern_from(multiply, len(owners), len(around))


def small_if_quicker(joint: Problem, start: Floats) -> LaplaceOnHost | None:
    """The objective over the two small programs, or None if its Hessian is too much work."""
    size, (points, series) = joint.layout.n_random, probing.around(joint, start[None], np.arange(1))
    work, used = 0 if joint.options.stay_on_host else probing.on_data(joint, 0).work, [0]

    def multiply(vectors: Floats) -> Floats:
        used[0] += len(vectors)
        if used[0] * work > _MOST_WORK_TO_PROBE:
            raise OverflowError
        return probing.products(joint, points, series, vectors)

    try:
        assembly = Assembly(probing.pattern_from(multiply, size, len(points)), np.arange(size))
    except OverflowError:
        return None
    if assembly.colours * work > _MOST_WORK_A_HESSIAN:
        return None
    if assembly.analysis.stored > max(_MOST_STORED, _MOST_STORED_AN_EFFECT * size):
        return None
    return LaplaceOnHost(joint.joint, assembly, is_large=False)


def large_if_quicker(
    joint: Problem, owners: Ints, of_copies: sparse.csr_array
) -> LaplaceOnHost | None:
    """The objective with a general sparse factor, or None if chains and a border serve as well."""
    pattern, spans = pattern_of_effects(of_copies, owners), joint.layout.blocks.random_spans
    compiled_cost = arrange(pattern, [*spans.values()], joint.numbers).cost
    if compiled_cost < _LEAST_COST:
        return None
    elimination = eliminate(pattern)
    if (cost := _COST_OF_A_NANOSECOND * elimination.cost) > compiled_cost:
        return None
    assembly = Assembly(of_copies, owners, elimination)
    if cost + assembly.colours * PRODUCT_COST * (len(owners) + joint.numbers) > compiled_cost:
        return None
    return LaplaceOnHost(joint.joint, assembly, is_large=True)


@np.errstate(all="ignore")
def holds(joint: Problem, large: LaplaceOnHost, points: Floats) -> Bools:
    """For each series, whether the Hessian that `large` assembles is right at its point.

    As in `probing.holds`, its product with a vector is checked against that of the nll as written.
    """
    vector, answers = np.random.default_rng(0).uniform(1, 2, joint.layout.n_random), []
    true = probing.products(joint, points, np.arange(len(points)), vector[None])[:, 0]
    for series, point in enumerate(points):
        hessian = hessian_of(joint, large, point, series)
        is_wrong = np.abs(hessian @ vector - true[series]) > PRODUCT_TOLERANCE * abs(hessian).sum(1)
        answers.append(not is_wrong.any())
    return np.array(answers)


def hessian_of(
    problem: Problem, large: LaplaceOnHost, point: Floats, series: int
) -> sparse.csr_array:
    """The sparse (effect, effect) Hessian of one series' joint nll at `point`."""
    evaluator = large.evaluator(problem.layout.constants, problem.rows(np.array(series)))
    return large.assembly.analysis.matrix(evaluator.entries(point))


def widened(joint: Problem, old: LaplaceOnHost, points: Floats, series: Ints) -> LaplaceOnHost:
    """`old`, with the Hessian's entries around these points too, or itself if there are no more."""
    owners = old.assembly.owners
    of_copies = old.assembly.pattern + pattern_of_copies(joint, owners, points, series)
    if of_copies.nnz == old.assembly.pattern.nnz:
        return old
    return replace(old, assembly=Assembly(of_copies, owners))


@made_once
def _owners_kernel(objective: PlainObjective) -> Kernel:
    def owners(points: Tree, constants: Tree, rows: Tree) -> Tree:
        _, x, u = split_into_lanes(objective, points, constants, rows)
        return WithCopies(objective).owners(x, u, constants, to_lanes(rows))[None]

    return Kernel(owners)
