"""From a problem with random effects to its marginal, with a structure that is always checked.

The `Structure` says where the effects' Hessian is not zero. It is found by probing, which can miss
an entry. So it is checked wherever a computation ends, and that is done again if it fell short.
The same holds for a `LaplaceOnHost` fit, which has a general sparse factor in its place.
"""

import zlib
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TypeVar

import jax
import numpy as np
from scipy import sparse

from hmjax.core.arrays import Floats, Ints, Tree
from hmjax.core.backend.blas import for_blocks_of
from hmjax.core.backend.parallel import map_blocks
from hmjax.core.objective.laplace import choosing, probing
from hmjax.core.objective.laplace.assembly import pattern_of_effects
from hmjax.core.objective.laplace.dense import SMALL
from hmjax.core.objective.laplace.marginal import Conditional, LaplaceObjective, conditional_kernel
from hmjax.core.objective.laplace.on_host import LaplaceOnHost
from hmjax.core.objective.laplace.structure import Structure
from hmjax.core.objective.problem import Problem
from hmjax.errors import InputError

T = TypeVar("T")

_MOST_WIDENED_AT_ONCE = 16
_FEWEST_IF_LARGE, _MOST_IF_DENSE = 200, 2000


def on_marginal(
    joint: Problem, starts: Floats, compute: Callable[[Problem], T], ends_of: Callable[[T], Floats]
) -> T:
    """`compute(marginal problem)`, under a structure that holds where it starts and where it ends.

    `starts` has a point for each series, and `ends_of(result)` must give the same. With no
    random effects, the problem is its own marginal.
    """
    if not joint.layout.n_random:
        return compute(joint)
    memory = _memory_of(_identity(joint))
    series = np.arange(joint.count)
    noise = np.random.default_rng(0).normal(size=starts.shape[1])
    near_starts = probing.nearby(joint, starts, series, np.broadcast_to(noise, starts.shape))
    if joint.options.on_host and memory.on_host is None and not memory.is_too_much:
        memory.on_host = choosing.small_if_quicker(joint, starts[0])
        memory.is_too_much = memory.on_host is None
    if memory.is_too_much:
        compiling = replace(joint, options=replace(joint.options, on_host=False))
        return on_marginal(compiling, starts, compute, ends_of)
    may_be_large = joint.options.host_factor and joint.layout.n_random >= _FEWEST_IF_LARGE
    is_large = joint.options.on_host or (may_be_large and _choose(joint, starts, memory))

    def holding_at(points: Floats) -> Problem:
        """The marginal problem, with its pattern widened where it misses an entry at the points."""
        if is_large and (large := memory.on_host) is not None:
            failing = np.flatnonzero(~choosing.holds(joint, large, points))[:_MOST_WIDENED_AT_ONCE]
            if len(failing):
                memory.on_host = large = choosing.widened(joint, large, points[failing], failing)
            return joint.with_function(large, 1)
        structure = memory.structure or _widened(joint, None, starts[:1], series[:1])
        memory.structure = structure = _holding_at(joint, structure, points)
        return _marginal_problem(joint, structure)

    marginal = holding_at(near_starts)
    while True:
        if isinstance(function := _laplace(marginal), LaplaceOnHost):
            widest = max(stack.columns.shape[1] for stack in function.assembly.analysis.stacks) // 2
        else:
            widest = max(function.structure.slots.shape[1], len(function.structure.border))
        with for_blocks_of(widest) if is_large or widest > SMALL else nullcontext():
            result = compute(used := marginal)
        if (marginal := holding_at(ends_of(result))).function == used.function:
            return result


def _choose(joint: Problem, starts: Floats, memory: "_Memory") -> bool:
    """Put the quicker form in `memory`, and say whether that is the large one."""
    if memory.structure is not None:
        return False
    if (owners := choosing.owners_of(joint, starts)) is None:
        return False
    if memory.on_host is None or not np.array_equal(owners, memory.on_host.assembly.owners):
        of_copies = choosing.pattern_of_copies(joint, owners, starts[:1], np.arange(1))
        memory.on_host = choosing.large_if_quicker(joint, owners, of_copies)
        if memory.on_host is None:
            memory.structure = _structure_of(joint, pattern_of_effects(of_copies, owners))
    return memory.on_host is not None


def with_any_data(joint: Problem, starts: Floats | None) -> Problem:
    """The marginal problem for data that are not known yet, and for which `joint`'s stand in.

    It has every entry that probing finds near any series' start. With no `starts`, or where the nll
    is finite at none, the Hessian is taken as dense.
    """
    size, series = joint.layout.n_random, np.arange(joint.count)
    ones = np.ones((1, size))
    if starts is not None and np.isfinite(probing.products(joint, starts, series, ones)).any():
        return _marginal_problem(joint, _widened(joint, None, starts, series))
    if size > _MOST_IF_DENSE:
        raise InputError(
            f"The sparsity of these {size:,} random effects depends on data that are traced, so it "
            "cannot be found. Let the likelihood close over its indices as NumPy arrays, or make "
            "hmjax.objective outside jit and vmap."
        )
    dense = sparse.csr_array(np.ones((size, size), bool))
    return _marginal_problem(joint, _structure_of(joint, dense))


def conditional(
    marginal: Problem, points: Floats, series: Ints, with_gradient: bool = True
) -> Conditional:
    """Search for the effects' mode from each point, with the other parameters held there."""
    function, constants = _laplace(marginal), marginal.layout.constants
    if isinstance(function, LaplaceOnHost):
        return function.at_each(
            "conditional" if with_gradient else "mode", points, constants, marginal.rows(series)
        )

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return points[rows], constants, marginal.rows(series[rows])

    return map_blocks(conditional_kernel(function), marginal.lanes, len(points), arguments)


def conditional_of(joint: Problem, points: Floats, with_gradient: bool = True) -> Conditional:
    """`conditional` for a joint problem, with a point for each series."""

    def at_mode(marginal: Problem) -> Conditional:
        return conditional(marginal, points, np.arange(len(points)), with_gradient)

    return on_marginal(joint, points, at_mode, ends_of=lambda found: found.x)


def hessian(marginal: Problem, point: Floats, series: int) -> sparse.csc_array:
    """The (effect, effect) Hessian, at a point where the problem's structure holds."""
    if isinstance(function := _laplace(marginal), LaplaceOnHost):
        return choosing.hessian_of(marginal, function, point, series).tocsc()
    structure = function.structure
    products = probing.products(marginal, point[None], np.array([series]), structure.seeds(np))
    return structure.matrix(products).tocsc()


def pattern_of(marginal: Problem) -> sparse.csr_array:
    """The (effect, effect) pattern of the entries of the effects' Hessian that can be nonzero."""
    if isinstance(function := _laplace(marginal), LaplaceOnHost):
        return pattern_of_effects(function.assembly.pattern, function.assembly.owners)
    return function.structure.pattern


def _marginal_problem(joint: Problem, structure: Structure) -> Problem:
    objective = LaplaceObjective(joint.joint, structure)
    return joint.with_function(objective, joint.lanes_for(structure.numbers))


def _laplace(marginal: Problem) -> LaplaceObjective | LaplaceOnHost:
    assert isinstance(marginal.function, LaplaceObjective | LaplaceOnHost)
    return marginal.function


@dataclass
class _Memory:
    """The structure last found for a problem, which saves the probing and the compilation."""

    structure: Structure | None = None
    on_host: LaplaceOnHost | None = None
    is_too_much: bool = False
    """For the two small programs."""


@lru_cache(maxsize=32)
def _memory_of(identity: Hashable) -> _Memory:
    return _Memory()


def _identity(joint: Problem) -> Hashable:
    """The key under which a problem's structure is remembered.

    It includes the whole numbers in the data, since they may be indices, which decide the pattern.
    """
    first_series = jax.tree.leaves(joint.rows(np.arange(1)))
    marks = [
        (array.shape, None if array.dtype.kind == "f" else zlib.crc32(array.tobytes()))
        for array in first_series
    ]
    return (
        joint.joint,
        joint.options.on_host,
        joint.options.host_factor,
        jax.tree.structure(joint.data),
        *marks,
    )


def _holding_at(joint: Problem, structure: Structure, points: Floats) -> Structure:
    """`structure`, widened until it holds at each series' point.

    What mends one series often mends the rest, so ever more are taken at a time.
    """
    series, at_once = np.arange(len(points)), 1
    while len(series):
        failing = series[~probing.holds(joint, structure, points[series], series)]
        taken, series = failing[:at_once], failing[at_once:]
        if len(taken):
            structure = _widened(joint, structure, points[taken], taken)
        at_once = min(2 * at_once, _MOST_WIDENED_AT_ONCE)
    return structure


def _widened(joint: Problem, old: Structure | None, points: Floats, series: Ints) -> Structure:
    """`old`, with the Hessian's entries at these points and on opposite sides of them."""
    points, series = probing.around(joint, points, series)
    multiply = partial(probing.products, joint, points, series)
    pattern = probing.pattern_from(multiply, joint.layout.n_random, len(points))
    if old is not None:
        pattern = pattern + old.pattern
        if pattern.nnz == old.pattern.nnz:
            return old
    return _structure_of(joint, pattern)


def _structure_of(joint: Problem, pattern: sparse.csr_array) -> Structure:
    pattern.sort_indices()
    return Structure(pattern, [*joint.layout.blocks.random_spans.values()], joint.numbers)
