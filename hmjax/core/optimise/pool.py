"""The driver for batches: a fixed pool of lanes on each core, refilled from a queue as they finish.

A *task* is one search: one start on one series. The host hands tasks to the compiled program
`advance` a queue at a time, and reads from its log where they ended.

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

from hmjax.core.arrays import Ints, Numbers, Tree
from hmjax.core.backend import parallel
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import Device, select_rows
from hmjax.core.objective.plain import Evaluate, ObjectiveFunction
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.optimiser import Ends, Optimiser, Start

_STEPS_A_ROUND = 4
_ROUNDS_A_CALL = 48
_QUEUE_A_LANE = 8
_IDLE = -1


class Pool(NamedTuple):
    """The searches under way, a lane each."""

    search: Any
    data: Tree
    task: Numbers
    """(lane,): the number of each one's task, or `_IDLE`."""


class Queue(NamedTuple):
    """The tasks that wait, a row each."""

    start: Start
    data: Tree
    task: Numbers
    length: Numbers
    """How many wait in all. Rows past that are padding, and tasks past the rows come later."""


class Log(NamedTuple):
    """Each lane after each round, as (round, ..., lane)."""

    task: Numbers
    """The task whose search ended in that round, or `_IDLE`."""
    x: Numbers
    value: Numbers
    budget: Numbers


class _Loop(NamedTuple):
    rounds: Array
    taken: Array
    """How many tasks have left the queue."""
    pool: Pool
    log: Log


def minimise(
    optimiser: Optimiser,
    problem: Problem,
    starts: Start,
    series: Ints,
    finished: Callable[[int], None],
) -> Ends:
    """Run each row of `starts` on its series. `finished` hears how many have just ended."""
    count = len(series)
    ends = Ends(np.empty_like(starts.x), np.empty(count), np.empty(count, int))
    kernel = pool_kernel(optimiser, problem.compiled, problem.options.fuse_search)
    constants = problem.layout.constants

    def feed_pool(device: Device, waiting: Ints, stop: threading.Event) -> None:
        unfinished = len(waiting)
        pool, queue = idle_pool(optimiser, problem), queue_of(problem, starts, series, waiting)
        compiled_advance = kernel.compiled(device, pool, queue, constants)
        while not stop.is_set():
            taken, pool, logs = compiled_advance(pool, queue, constants)
            just_ended = sum(_copy_ends(log, ends) for log in logs)
            unfinished -= just_ended
            finished(just_ended)
            if not unfinished:
                break
            if len(waiting):
                waiting = waiting[int(taken) :]
                queue = queue_of(problem, starts, series, waiting)
                if problem.options.accelerator and not len(waiting):
                    queue = jax.device_put(queue, device)  # or every later call would copy it

    pools_to_fill = -(-count // problem.lanes)
    devices = parallel.worker_devices(pools_to_fill)
    shares = [np.arange(k, count, len(devices)) for k in range(len(devices))]
    parallel.run_in_threads(
        [partial(feed_pool, *pair) for pair in zip(devices, shares, strict=True)]
    )
    return ends


def _copy_ends(log: Log, ends: Ends) -> int:
    """Write the searches that ended in `log` to their rows of `ends`, and count them."""
    task = np.asarray(log.task)
    rounds, lanes = np.nonzero(task != _IDLE)
    if not len(ended := task[rounds, lanes]):
        return 0
    x, value, budget = (np.asarray(field) for field in log[1:])
    ends.x[ended] = x[rounds, :, lanes]
    ends.value[ended] = value[rounds, lanes]
    ends.budget[ended] = budget[rounds, lanes]
    return len(ended)


def queue_of(problem: Problem, starts: Start, series: Ints, tasks: Ints) -> Queue:
    """The first of `tasks`, as many as a queue holds."""
    size = _QUEUE_A_LANE * problem.lanes if problem.lanes > 1 else 1
    held = tasks[:size]
    padded = np.concatenate([held, np.zeros(size - len(held), int)])
    start = Start(*(field[padded] for field in starts))
    return Queue(start, problem.rows_for_kernel(series[padded]), padded, np.array(len(tasks)))


@lru_cache(maxsize=64)
def _shapes_of_state(optimiser: Optimiser, lanes: int, size: int, n_random: int) -> Any:
    """The shape and type of each array of the optimiser's state, for so many lanes."""
    vector, point = np.zeros((size, lanes)), np.zeros((size + n_random, lanes))
    start = Start(point, vector, vector, np.zeros(lanes, int))
    return jax.eval_shape(lambda own: optimiser.begin(own, np.zeros(size, int)), start)


def idle_pool(optimiser: Optimiser, problem: Problem) -> Pool:
    """A pool with no task in any lane, as NumPy arrays of the right shapes."""
    lanes, zeros = problem.lanes, np.zeros(problem.lanes, int)
    shapes = _shapes_of_state(optimiser, lanes, problem.layout.size, problem.layout.n_random)
    search = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    search.done[:] = True
    data = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), problem.rows(zeros))
    return Pool(search, data, np.full(lanes, _IDLE))


@made_once
def pool_kernel(optimiser: Optimiser, function: ObjectiveFunction, fuse: bool) -> Kernel:
    """`advance`, compiled for one optimiser and one objective."""
    steps = partial(advance, optimiser, function)
    return Kernel(steps, fuse=fuse, accelerator=function.joint.accelerator)


def advance(
    optimiser: Optimiser, function: ObjectiveFunction, pool: Pool, queue: Queue, constants: Array
) -> tuple[Array, Pool, list[Log]]:
    """The kernel of every fit: some rounds of refilling the lanes and taking steps.

    Gives the number of tasks that it took from the queue, the pool, and the log of its rounds.
    """
    in_queue = jnp.minimum(queue.length, len(queue.task))
    kinds, steps = function.joint.blocks.kinds, steps_a_round(function)

    def one_round(loop: _Loop) -> _Loop:
        pool, taken = _refill(loop.pool, queue, loop.taken, in_queue, optimiser, kinds)
        evaluate = Evaluate(function, constants, pool.data)
        search = lax.fori_loop(
            0, steps, lambda _, now: optimiser.step(now, evaluate, kinds), pool.search
        )
        ended = jnp.where(search.done, pool.task, _IDLE)
        log = jax.tree.map(
            lambda rounds, entry: lax.dynamic_update_index_in_dim(rounds, entry, loop.rounds, 0),
            loop.log,
            Log(ended, search.point, search.value, search.budget),
        )
        rounds = loop.rounds + 1
        going_on = jnp.where(search.done, _IDLE, pool.task)
        return _Loop(rounds, taken, Pool(search, pool.data, going_on), log)

    def has_work(loop: _Loop) -> Array:
        working = loop.pool.task >= 0
        # While the host has more tasks, go back for them as soon as a lane has none.
        occupied = jnp.where(in_queue < queue.length, working.all(), working.any())
        return (loop.rounds < _ROUNDS_A_CALL) & (occupied | (loop.taken < in_queue))

    one_entry = Log(pool.task, pool.search.point, pool.search.value, pool.search.budget)
    empty_log = jax.tree.map(
        lambda leaf: jnp.full((_ROUNDS_A_CALL, *leaf.shape), _IDLE, leaf.dtype), one_entry
    )
    last = lax.while_loop(has_work, one_round, _Loop(jnp.array(0), jnp.array(0), pool, empty_log))
    logs = _packed(last.log) if function.joint.accelerator else [last.log]
    return last.taken, last.pool, logs


def _packed(log: Log) -> list[Log]:
    """The searches that ended, side by side in logs of one round. The host copies no empty one."""
    lanes = log.task.shape[1]
    most = lanes * (1 + _QUEUE_A_LANE)
    places = jnp.nonzero(log.task != _IDLE, size=most, fill_value=_ROUNDS_A_CALL)
    ended = [
        field.at[places[0], ..., places[1]].get(mode="fill", fill_value=_IDLE) for field in log
    ]
    return [
        Log(*(field[first : first + lanes].T[None] for field in ended))
        for first in range(0, most, lanes)
    ]


def steps_a_round(function: ObjectiveFunction) -> int:
    """Between refills. With random effects a step costs far more than a refill."""
    return 1 if function.joint.blocks.random_spans else _STEPS_A_ROUND


def _refill(
    pool: Pool, queue: Queue, taken: Array, in_queue: Array, optimiser: Optimiser, kinds: Ints
) -> tuple[Pool, Array]:
    """Give the idle lanes the queue's next tasks, in order. Also gives the new count `taken`."""
    idle = pool.task < 0
    place_in_queue = taken + _count_before(idle)
    gets_task = idle & (place_in_queue < in_queue)
    rows = jnp.minimum(place_in_queue, len(queue.task) - 1)
    start, data, task = parallel.to_lanes(select_rows((queue.start, queue.data, queue.task), rows))
    fresh = Pool(optimiser.begin(start, kinds), data, task)
    return jax.tree.map(partial(jnp.where, gets_task), fresh, pool), taken + gets_task.sum()


def _count_before(flags: Array) -> Array:
    """For each lane, how many lanes before it are flagged."""
    if len(flags) > 64:
        return jnp.cumsum(flags) - flags
    lane = jnp.arange(len(flags))  # cumsum is not among the operations that a kernel can fuse
    return (flags[:, None] & (lane[:, None] < lane)).sum(0)
