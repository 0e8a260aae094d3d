"""The exact derivatives at the ends of a batch's searches, and the findings on them."""

import threading
from functools import partial

import numpy as np

from hmjax.core.arrays import Floats, Ints, Tree
from hmjax.core.compute.batches import select_rows
from hmjax.core.compute.kernel import map_blocks
from hmjax.core.compute.threads import run_in_threads, worker_devices
from hmjax.core.likelihood.objective import Derivatives, derivatives_kernel
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.blocks import Kind
from hmjax.core.search.judging import Curvature, judge

_POINTS_A_THREAD = 256


def derivatives_at(problem: Problem, x: Floats, series: Ints) -> Derivatives:
    """The exact derivatives at each row of `x`, on the data of its series."""

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return x[rows], problem.layout.constants, problem.rows(series[rows])

    kernel = derivatives_kernel(problem.objective, problem.fuse_derivatives)
    return map_blocks(kernel, problem.lanes, len(x), arguments)


def compile_ahead(problem: Problem) -> None:
    """Have `derivatives_at` ready. This takes longer than all else on a first fit."""
    x = np.zeros((problem.lanes, problem.layout.size + problem.layout.n_random))
    data = problem.rows(np.zeros(problem.lanes, int))
    kernel = derivatives_kernel(problem.objective, problem.fuse_derivatives)
    kernel.compiled(worker_devices()[0], x, problem.layout.constants, data)


def examine(problem: Problem, x: Floats, series: Ints) -> Curvature:
    """Judge each row of `x`, on the data of its series."""
    derivatives = derivatives_at(problem, x, series)
    unbounded = problem.layout.kinds == Kind.REAL
    searched = x[:, : problem.layout.size]

    def judge_share(share: Ints, stop: threading.Event) -> Curvature:
        return judge(searched[share], select_rows(derivatives, share), unbounded, np)

    threads = min(len(worker_devices()), 1 + len(x) // _POINTS_A_THREAD)
    shares = np.array_split(np.arange(len(x)), threads)
    parts = run_in_threads([partial(judge_share, share) for share in shares])
    return Curvature(*map(np.concatenate, zip(*parts, strict=True)))
