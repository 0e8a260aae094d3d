"""The batch optimiser: a fixed pool of lanes on each core, refilled from a queue as they finish.

One shape means one compilation for any number of fits, and memory that does not grow with it. The
pool lives on between calls, so lanes stand idle only at the very end, and no call runs for long.
"""

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Ints, Numbers, Tree, to_lanes
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.threads import run_in_threads, worker_devices
from hmjax.core.likelihood.objective import Surface
from hmjax.core.likelihood.problem import Ends, Problem
from hmjax.core.search import bfgs

_STEPS_A_ROUND = 4
_ROUNDS_A_CALL = 48
_QUEUE_A_LANE = 8


class Pool(NamedTuple):
    search: bfgs.State
    data: Tree
    task: Numbers
    """What each lane works on; -1 when it is idle."""


class Queue(NamedTuple):
    """Tasks, a row each. Rows past `length` are padding, and tasks past the rows come later."""

    start: bfgs.Start
    data: Tree
    task: Numbers
    length: Numbers


class Log(NamedTuple):
    """Each lane after each round. `task` is -1 except where a search ended in that round."""

    task: Numbers
    x: Numbers
    value: Numbers
    budget: Numbers


def advance(
    objective: Surface, pool: Pool, queue: Queue, constants: Array
) -> tuple[Array, Pool, Log]:
    """Work through the queue for some rounds. Gives the number of tasks taken from it first."""
    held = jnp.minimum(queue.length, len(queue.task))

    def refill(pool: Pool, taken: Array) -> tuple[Pool, Array]:
        idle = pool.task < 0
        place = taken + _count_before(idle)
        load = idle & (place < held)
        rows = jnp.minimum(place, len(queue.task) - 1)
        start, data, task = to_lanes(jax.tree.map(lambda leaf: leaf[rows], queue[:3]))
        fresh = Pool(bfgs.begin(start), data, task)
        return jax.tree.map(partial(jnp.where, load), fresh, pool), taken + load.sum()

    def one_round(carry: tuple[Array, Array, Pool, Log]) -> tuple[Array, Array, Pool, Log]:
        number, taken, pool, log = carry
        pool, taken = refill(pool, taken)
        evaluate = partial(objective.evaluate, constants=constants, data=pool.data)
        kinds = objective.blocks.kinds
        # With random effects a step costs far more than a refill.
        steps = _STEPS_A_ROUND if pool.search.effects is None else 1
        search = lax.fori_loop(
            0, steps, lambda _, now: bfgs.step(now, evaluate, kinds), pool.search
        )
        entry = Log(
            jnp.where(search.done, pool.task, -1), search.point, search.value, search.budget
        )
        log = jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, number, 0), log, entry
        )
        return (
            number + 1,
            taken,
            Pool(search, pool.data, jnp.where(search.done, -1, pool.task)),
            log,
        )

    def busy(carry: tuple[Array, Array, Pool, Log]) -> Array:
        number, taken, pool, _ = carry
        working = pool.task >= 0
        # While the host has more tasks, go back for them as soon as a lane has none.
        occupied = jnp.where(held < queue.length, working.all(), working.any())
        return (number < _ROUNDS_A_CALL) & (occupied | (taken < held))

    like = Log(pool.task, pool.search.point, pool.search.value, pool.search.budget)
    log = jax.tree.map(lambda leaf: jnp.full((_ROUNDS_A_CALL, *leaf.shape), -1, leaf.dtype), like)
    return lax.while_loop(busy, one_round, (jnp.array(0), jnp.array(0), pool, log))[1:]


def _count_before(flags: Array) -> Array:
    if len(flags) > 64:
        return jnp.cumsum(flags) - flags
    lane = jnp.arange(len(flags))  # cumsum is not among the operations that a kernel can fuse
    return (flags[:, None] & (lane[:, None] < lane)).sum(0)


@lru_cache(maxsize=64)
def pool_kernel(objective: Surface, fuse: bool) -> Kernel:
    return Kernel(partial(advance, objective), fuse=fuse)


def queue_of(problem: Problem, starts: bfgs.Start, series: Ints, tasks: Ints) -> Queue:
    """The first of `tasks`, as many as a queue holds."""
    size = _QUEUE_A_LANE * problem.lanes if problem.lanes > 1 else 1
    held = tasks[:size]
    rows = np.concatenate([held, np.zeros(size - len(held), int)])
    start = bfgs.Start(*(field[rows] for field in starts))
    return Queue(start, problem.rows(series[rows]), rows, np.array(len(tasks)))


_begin = jax.jit(bfgs.begin)


def idle_pool(problem: Problem) -> Pool:
    lanes, size = problem.lanes, problem.layout.size
    vector, count = np.zeros((size, lanes)), np.zeros(lanes, int)
    point = np.zeros((size + problem.layout.n_random, lanes))
    shapes = _begin.eval_shape(bfgs.Start(point, vector, vector, count))
    search = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    search.done[:] = True
    data = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), problem.rows(count))
    return Pool(search, data, count - 1)


def minimise(
    problem: Problem, starts: bfgs.Start, series: Ints, finished: Callable[[int], None]
) -> Ends:
    """Run each row of `starts` on its series. `finished` hears how many have just ended."""
    count = len(series)
    ends = Ends(np.empty_like(starts.x), np.empty(count), np.empty(count, int))
    kernel = pool_kernel(problem.objective, problem.fuse)
    constants = problem.layout.constants

    def work(device: Any, tasks: Ints, stop: threading.Event) -> None:
        pool, left = idle_pool(problem), len(tasks)
        queue = queue_of(problem, starts, series, tasks)
        run = kernel.compiled(device, pool, queue, constants)
        while left and not stop.is_set():
            taken, pool, log = run(pool, queue, constants)
            task, x, value, budget = (np.asarray(field) for field in log)
            number, lane = np.nonzero(task >= 0)
            ended = task[number, lane]
            ends.x[ended] = x[number, :, lane]
            ends.value[ended] = value[number, lane]
            ends.budget[ended] = budget[number, lane]
            left -= len(ended)
            finished(len(ended))
            if len(tasks):
                tasks = tasks[int(taken) :]
                queue = queue_of(problem, starts, series, tasks)

    devices = worker_devices()[: -(-count // problem.lanes)]
    run_in_threads(
        [partial(work, d, np.arange(k, count, len(devices))) for k, d in enumerate(devices)]
    )
    return ends
