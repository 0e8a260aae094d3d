"""Whether one fit is better served by the general sparse factor, and finding what that needs."""

from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.compute.batches import to_lanes
from hmjax.core.compute.blocks import map_blocks
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.threads import is_debugging, worker_devices
from hmjax.core.laplace import probing
from hmjax.core.laplace.arrangement import PRODUCT_COST, arrange
from hmjax.core.laplace.assembly import Assembly, pattern_of_effects
from hmjax.core.laplace.copies import WithCopies
from hmjax.core.laplace.large import Evaluator, Large
from hmjax.core.laplace.marginal import split_into_lanes
from hmjax.core.likelihood.objective import Objective
from hmjax.core.likelihood.problem import Problem
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.supernodes import eliminate

_FEWEST_EFFECTS = 200
_LEAST_COST = 2.5e8
"""Under this `Arrangement.cost`, the compiled form is quicker than any calls from Python."""
_COST_OF_A_NANOSECOND = 6


def may_be_large(joint: Problem) -> bool:
    """Whether the general sparse factor could serve: it needs the CPU, and enough effects."""
    on_cpu = worker_devices()[0].platform == "cpu" and not is_debugging()
    return joint.may_call_host and on_cpu and joint.layout.n_random >= _FEWEST_EFFECTS


def owners_of(joint: Problem, points: Floats) -> Ints | None:
    """The effect behind each effect and copy, or None if that differs among the series."""

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return points[rows], joint.layout.constants, joint.rows(rows)

    owners = map_blocks(_owners_kernel(joint.joint_objective), 1, len(points), arguments)
    return owners[0] if (owners == owners[0]).all() else None


def pattern_of_copies(
    joint: Problem, owners: Ints, points: Floats, series: Ints
) -> sparse.csr_array:
    """The Hessian's pattern among the effects and their copies, at these points and around them."""
    around, series = probing.around(joint, points, series)
    size, has_copies = joint.layout.size, len(owners) > joint.layout.n_random
    around = np.hstack([around[:, :size], around[:, size:][:, owners]])
    objective = WithCopies(joint.joint_objective) if has_copies else None
    multiply = partial(probing.products, joint, around, series, objective=objective)
    return probing.pattern_from(multiply, len(owners), len(around))


def large_if_quicker(joint: Problem, owners: Ints, of_copies: sparse.csr_array) -> Large | None:
    """The objective with a general sparse factor, or None if chains and a border serve as well."""
    pattern, spans = pattern_of_effects(of_copies, owners), joint.layout.blocks.random_spans
    compiled_cost = arrange(pattern, [*spans.values()], joint.numbers).cost
    if compiled_cost < _LEAST_COST:
        return None
    elimination = eliminate(pattern)
    if (cost := _COST_OF_A_NANOSECOND * elimination.cost) > compiled_cost:
        return None
    assembly = Assembly(of_copies, owners)
    if cost + assembly.colours * PRODUCT_COST * (len(owners) + joint.numbers) > compiled_cost:
        return None
    return Large(joint.joint_objective, assembly, Analysis(pattern, elimination))


@np.errstate(all="ignore")
def holds(joint: Problem, large: Large, points: Floats) -> Bools:
    """For each series, whether the Hessian that `large` assembles is right at its point.

    As in `probing.holds`, its product with a vector is checked against that of the nll as written.
    """
    vector, verdicts = np.random.default_rng(0).uniform(1, 2, joint.layout.n_random), []
    true = probing.products(joint, points, np.arange(len(points)), vector[None])[:, 0]
    for series, point in enumerate(points):
        hessian = hessian_of(joint, large, point, series)
        is_wrong = np.abs(hessian @ vector - true[series]) > probing.TOLERANCE * abs(hessian).sum(1)
        verdicts.append(not is_wrong.any())
    return np.array(verdicts)


def hessian_of(problem: Problem, large: Large, point: Floats, series: int) -> sparse.csr_array:
    """The sparse (effect, effect) Hessian of one series' joint nll at `point`."""
    evaluator = Evaluator(large, problem.layout.constants, problem.rows(np.array(series)))
    return large.analysis.matrix(evaluator.hessian(*np.split(point, [problem.layout.size])))


def widened(joint: Problem, old: Large, points: Floats, series: Ints) -> Large:
    """`old`, with the Hessian's entries around these points too, or itself if there are no more."""
    owners = old.assembly.owners
    of_copies = old.assembly.pattern + pattern_of_copies(joint, owners, points, series)
    if of_copies.nnz == old.assembly.pattern.nnz:
        return old
    analysis = Analysis(pattern_of_effects(of_copies, owners))
    return Large(old.joint, Assembly(of_copies, owners), analysis)


@lru_cache(maxsize=32)
def _owners_kernel(objective: Objective) -> Kernel:
    def owners(points: Tree, constants: Tree, rows: Tree) -> Tree:
        _, x, u = split_into_lanes(objective, points, constants, rows)
        return WithCopies(objective).owners(x, u, constants, to_lanes(rows))[None]

    return Kernel(owners, fuse=False)
