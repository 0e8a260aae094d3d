"""The exact derivatives at the ends of a batch's searches, and the findings on them."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.compute import effort
from hmjax.core.compute.batches import select_rows
from hmjax.core.compute.blocks import InTurns, map_blocks, rows_in
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.threads import Device, worker_devices
from hmjax.core.likelihood.objective import Derivatives, OnHost, Surface
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.search.bfgs import Ends
from hmjax.core.search.findings import Findings, findings_of

_MOST_POINTS_A_TURN = 256
_TURNS_A_CALL = 8


def derivatives_at(problem: Problem, x: Floats, series: Ints) -> Derivatives:
    """The exact derivatives at each row of `x`, on the data of its series."""
    if isinstance(problem.objective, OnHost):
        return problem.objective.derivatives(x, problem.layout.constants, problem.rows(series))

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return rows_in(rows), problem.layout.constants, (x[rows], problem.rows(series[rows]))

    return map_blocks(_derivatives_kernel_of(problem), _points_a_call(problem), len(x), arguments)


def examine(problem: Problem, ends: Ends, degenerate: Bools, series: Ints) -> Findings:
    """The findings at each row of `ends`, on the data of its series."""
    layout = problem.layout
    common = layout.constants, layout.ranges
    if isinstance(problem.objective, OnHost) or not problem.compiles_every_stage:
        derivatives = derivatives_at(problem, ends.x, series)
        return findings_of(layout.blocks, np, common, (derivatives, ends, degenerate))

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        own = select_rows((ends, degenerate), rows)
        return rows_in(rows), common, *own, problem.rows(series[rows])

    judging = _findings_kernel(layout.blocks, _points_a_turn(problem))
    both = _Examiner(_derivatives_kernel_of(problem), judging)
    return map_blocks(both, _points_a_call(problem), len(series), arguments)


def compile_ahead(problem: Problem) -> None:
    """Compile the program of `derivatives_at`, which takes longer than all else on a first fit."""
    if isinstance(problem.objective, OnHost):
        return
    rows = np.zeros(_points_a_call(problem), int)
    x = np.zeros((len(rows), problem.layout.size + problem.layout.n_random))
    arguments = rows_in(rows), problem.layout.constants, (x, problem.rows(rows))
    _derivatives_kernel_of(problem).compiled(worker_devices()[0], *arguments)


class _Examiner(NamedTuple):
    """Two kernels, between which the Hessians stay on the device. The first alone can be fused."""

    derivatives: Kernel
    findings: Kernel

    def compiled(self, device: Device, *arguments: Tree) -> Callable[..., Tree]:
        def run(count: Ints, common: Tree, ends: Ends, degenerate: Bools, data: Tree) -> Findings:
            first = count, common[0], (ends.x, data)
            derivatives = self.derivatives.compiled(device, *first)(*first)
            second = count, common, (derivatives, ends, degenerate)
            return self.findings.compiled(device, *second)(*second)

        return run


def _points_a_turn(problem: Problem) -> int:
    return min(problem.lanes, _MOST_POINTS_A_TURN)


def _points_a_call(problem: Problem) -> int:
    """The points that one call takes. Fewer if each is much work, so that every core gets some."""
    in_turns = problem.fuse_derivatives and not effort.is_least()
    return _points_a_turn(problem) * (_TURNS_A_CALL if in_turns else 1)


def _derivatives_kernel_of(problem: Problem) -> Kernel:
    return _derivatives_kernel(problem.surface, problem.fuse_derivatives, _points_a_turn(problem))


def _derivatives(objective: Surface, constants: Tree, rows: Tree) -> Derivatives:
    points, data = rows
    return objective.derivatives(points, constants, data)


@lru_cache(maxsize=64)
def _derivatives_kernel(objective: Surface, fuse: bool, turn: int) -> Kernel:
    return Kernel(InTurns(partial(_derivatives, objective), turn), fuse=fuse, seldom=True)


def _findings_in_jax(blocks: Blocks, common: Tree, rows: Tree) -> Findings:
    return findings_of(blocks, jnp, common, rows)


@lru_cache(maxsize=64)
def _findings_kernel(blocks: Blocks, turn: int) -> Kernel:
    return Kernel(InTurns(partial(_findings_in_jax, blocks), turn), fuse=False)
