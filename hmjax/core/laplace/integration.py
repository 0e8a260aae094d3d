"""From a problem with random effects to its marginal, with a structure that is always checked."""

import zlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import jax
import numpy as np

from hmjax.core.arrays import Floats, Ints, Tree
from hmjax.core.compute.blas import one_thread
from hmjax.core.compute.kernel import map_blocks
from hmjax.core.laplace import probing
from hmjax.core.laplace.dense import SMALL
from hmjax.core.laplace.marginal import Conditional, Marginal, conditional_kernel
from hmjax.core.laplace.newton import MOST_STEPS, Outcome
from hmjax.core.laplace.structure import Structure
from hmjax.core.likelihood.objective import Objective
from hmjax.core.likelihood.problem import Problem

T = TypeVar("T")

_WORTH_THREADS = 1000

TROUBLES = {
    Outcome.FOUND: "",
    Outcome.NOT_FINITE: "",
    Outcome.SADDLE: (
        "The search for the random effects ends on a saddle or a flat ridge, where the Laplace "
        "approximation does not exist. Check that each has a density, or start them elsewhere."
    ),
    Outcome.LOST: (
        f"The random effects reach no mode within {MOST_STEPS} Newton steps. Check that each has "
        "a density and that the likelihood is smooth in them, or try other starts."
    ),
}
TROUBLES[Outcome.UNFINISHED] = TROUBLES[Outcome.LOST]


def integrated(
    problem: Problem, starting: Callable[[], Floats], attempt: Callable[[Problem], tuple[T, Floats]]
) -> T:
    """Call `attempt` with the marginal problem. `starting` gives a point for each series.

    `attempt` gives its result, and the point that it ended at for each series. If the Hessian has
    an entry at one of them that the structure lacks, it is called again with a wider structure.
    """
    if not problem.layout.n_random:
        return attempt(problem)[0]
    known, starts, series = _known(_identity(problem)), starting(), np.arange(problem.count)
    noise = np.random.default_rng(0).normal(size=starts.shape[1])
    moved = probing.nearby(problem, starts, series, np.broadcast_to(noise, starts.shape))
    structure = known[0] if known else _widened(problem, None, starts[:1], series[:1])
    structure = _holding(problem, structure, moved)
    while True:
        known[:] = [structure]
        marginal = Marginal(Objective(problem.objective.nll, problem.layout.blocks), structure)
        lanes = problem.lanes_for(structure.numbers)
        widest = max(structure.slots.shape[1], len(structure.border))
        with one_thread() if SMALL < widest < _WORTH_THREADS else nullcontext():
            result, ends = attempt(replace(problem, objective=marginal, lanes=lanes))
        if (structure := _holding(problem, structure, ends)) == marginal.structure:
            return result


def conditional(problem: Problem, points: Floats, series: Ints) -> Conditional:
    """Search for the effects' mode from each point of a marginal problem."""
    assert isinstance(problem.objective, Marginal)

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return points[rows], problem.layout.constants, problem.rows(series[rows])

    return map_blocks(conditional_kernel(problem.objective), problem.lanes, len(points), arguments)


def conditional_of(problem: Problem, points: Floats) -> Conditional:
    """The same for a joint problem, with a point for each series."""

    def attempt(marginal: Problem) -> tuple[Conditional, Floats]:
        found = conditional(marginal, points, np.arange(len(points)))
        return found, found.x

    return integrated(problem, lambda: points, attempt)


def hessian(problem: Problem, point: Floats, series: int) -> Any:
    """The sparse Hessian of the effects, at a point where the problem's structure holds."""
    assert isinstance(problem.objective, Marginal)
    structure = problem.objective.structure
    found = probing.products(problem, point[None], np.array([series]), structure.seeds(np))
    return structure.matrix(found).tocsc()


def _identity(problem: Problem) -> tuple[object, ...]:
    """Whole numbers in the data may be indices, which make another pattern."""
    leaves = jax.tree.leaves(problem.rows(np.arange(1)))
    marks = [(a.shape, a.dtype.kind == "f" or zlib.crc32(a.tobytes())) for a in leaves]
    return problem.objective, *marks


@lru_cache(maxsize=32)
def _known(identity: tuple[object, ...]) -> list[Structure]:
    """A place for the structure last found, which saves the search and the compilation."""
    return []


def _holding(problem: Problem, structure: Structure, points: Floats) -> Structure:
    """`structure`, widened until it holds at each series' point."""
    series, count = np.arange(len(points)), 1
    while len(series):
        series = series[~probing.holds(problem, structure, points[series], series)]
        if len(some := series[:count]):
            structure = _widened(problem, structure, points[some], some)
        series, count = series[count:], min(2 * count, 16)
    return structure


def _widened(problem: Problem, old: Structure | None, points: Floats, series: Ints) -> Structure:
    """With the entries at these points, and on opposite sides of them."""
    noise = np.random.default_rng(2).normal(size=(2, *points.shape))
    noise, series = np.concatenate([*noise, *-noise, 0 * points]), np.tile(series, 5)
    around = probing.nearby(problem, np.tile(points, (5, 1)), series, noise)
    pattern = probing.pattern_at(problem, around, series)
    if old is not None and (pattern := pattern + old.pattern).nnz == old.pattern.nnz:
        return old
    pattern.sort_indices()
    return Structure(pattern, [*problem.layout.blocks.random_spans.values()], problem.numbers)
