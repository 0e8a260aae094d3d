"""Spreading rows of work over the cores and devices.

On the host, arrays have one *row* for each fit: the first axis. Inside a compiled program each fit
has a *lane*: the last axis, over which a CPU vectorises. Compiled code releases the interpreter's
lock, so one Python thread a core keeps a CPU busy.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxlib import xla_client

from hmjax.core.arrays import Bools, Floats, Ints, Progress, Tree
from hmjax.cores import cores
from hmjax.errors import InputError

T = TypeVar("T")

Device: TypeAlias = jax.Device

Job: TypeAlias = Callable[[threading.Event], T]
"""A piece of work. The event is set once its result is no longer wanted, so a long job can stop."""

_SECONDS_A_WAIT = 0.2
"""On Windows, Ctrl-C cannot break into a wait that has no limit."""
_NUMBERS_IN_CACHE = 2**19

_MAKING_A_DEVICE = threading.Lock()
_this_thread = threading.local()
"""In a thread of `run_one_per_worker`, `device` is the only one that it may use."""


def require_float64() -> None:
    """Refuse to compute if float64 has been turned off again, for the process or this thread."""
    if not jax.enable_x64.value:
        raise InputError(
            "JAX's float64 was turned off after hmjax was imported, and float32 is too coarse for "
            "optima and standard errors. Call hmjax inside `with jax.enable_x64(True):`, or turn "
            'it on again with jax.config.update("jax_enable_x64", True).'
        )


def is_debugging() -> bool:
    """Under `jax.disable_jit()`, all is run in the caller's thread, a fit at a time."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def platform() -> str:
    """The kind of device in use, "cpu" or "gpu". As in JAX, `jax.default_device` can choose it."""
    asked = jax.default_device.value
    return str(getattr(asked, "platform", asked) or jax.default_backend())


def worker_devices(most: int | None = None) -> list[Device]:
    """The device of each worker thread, one for each accelerator or CPU core, up to `most`."""
    if hasattr(_this_thread, "device"):
        return [_this_thread.device]
    asked = jax.default_device.value
    devices = jax.local_devices(backend=asked) if isinstance(asked, str | None) else [asked]
    if most == 1 or is_debugging():
        return [devices[0]]
    threads = max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    return [devices[k % len(devices)] for k in range(threads)][:most]


def calling_device() -> Device:
    """The CPU, as a device that runs a program in the thread that calls it.

    JAX's own hands each call to another thread, which takes longer than a small program does.
    """
    with _MAKING_A_DEVICE:  # a program that is compiled for one cannot run on a second
        return _calling_device()


@cache
def _calling_device() -> Device:
    client: Tree = xla_client.make_cpu_client(asynchronous=False)
    device: Device = client.local_devices()[0]
    return device


def submit(threads: ThreadPoolExecutor, function: Callable[[], T]) -> Future[T]:
    """Start `function` in one of `threads`, in float64 and on the same devices.

    What JAX's `with` blocks set holds in one thread alone, so it has to be handed on.
    """
    require_float64()
    device = jax.default_device.value

    def in_float64() -> T:
        with jax.enable_x64(True), jax.default_device(device):
            return function()

    return threads.submit(in_float64)


def run_in_threads(jobs: Sequence[Job[T]]) -> list[T]:
    """Run all the jobs at once, each in a thread. The first error stops the rest."""
    stop = threading.Event()
    if len(jobs) <= 1:
        return [job(stop) for job in jobs]
    with ThreadPoolExecutor(len(jobs)) as threads:
        try:
            return _results([submit(threads, partial(job, stop)) for job in jobs])
        finally:
            stop.set()


def run_in_turn(jobs: Sequence[Job[T]]) -> list[T]:
    """Run the jobs one after another in this thread. Each may spread itself over the workers."""
    return [job(threading.Event()) for job in jobs]


def run_one_per_worker(jobs: Sequence[Job[T]]) -> list[T]:
    """Give each job to the next free worker, which does all of it on its own core or device."""
    devices = worker_devices()
    if len(devices) == 1:
        return run_in_turn(jobs)
    waiting = deque(enumerate(jobs))
    results: dict[int, T] = {}

    def work(device: Device, stop: threading.Event) -> None:
        _this_thread.device = device
        while not stop.is_set():
            try:
                number, job = waiting.popleft()
            except IndexError:
                return
            results[number] = job(stop)

    run_in_threads([partial(work, device) for device in devices])
    return [results[number] for number in range(len(jobs))]


def run_with_progress(
    jobs: Sequence[Callable[[Callable[[float], None]], T]], costs: Floats, progress: Progress
) -> list[T]:
    """Run jobs in threads, so that they also compile at the same time. The costly go first.

    Each job is given a function to call with its share done, which ends it if the caller has
    stopped. `progress` hears the mean of the shares, weighted by `costs`.
    """
    shares = np.zeros(len(jobs))
    stop = threading.Event()

    def note_share(number: int, share: float) -> None:
        if stop.is_set():
            raise InterruptedError
        shares[number] = share
        if progress is not None:
            progress(float(shares @ costs / costs.sum()))

    if is_debugging():
        return [job(partial(note_share, number)) for number, job in enumerate(jobs)]
    threads = ThreadPoolExecutor(len(worker_devices()))
    try:
        costliest_first = np.argsort(costs, kind="stable")[::-1].tolist()
        running = {
            number: submit(threads, partial(jobs[number], partial(note_share, number)))
            for number in costliest_first
        }
        return _results([running[number] for number in range(len(jobs))])
    finally:
        stop.set()
        threads.shutdown(cancel_futures=True)


def _results(running: Sequence[Future[T]]) -> list[T]:
    """Wait for all of them, or raise the error of the first that fails."""
    unfinished = set(running)
    while unfinished:
        finished, unfinished = wait(unfinished, _SECONDS_A_WAIT, FIRST_EXCEPTION)
        for future in finished:
            future.result()
    return [future.result() for future in running]


class Compilable(Protocol):
    """A `Kernel`, or several that pass their results on."""

    def compiled(self, device: Device, *arguments: Tree) -> Callable[..., Tree]: ...


def map_blocks(
    kernel: Compilable, block: int, count: int, arguments: Callable[[Ints], tuple[Tree, ...]]
) -> Tree:
    """Run `kernel` on `count` rows, `block` at a time on every worker, and join the results.

    `arguments(rows)` builds one call from the rows' numbers. The last block repeats its last row,
    so that every call has one shape. Results are NumPy arrays whose first axis is the row.
    """

    def work(device: Device, firsts: Ints, stop: threading.Event) -> list[Tree]:
        run, results = None, []
        for first in firsts:
            if stop.is_set():
                break
            given = arguments(np.minimum(np.arange(first, first + block), count - 1))
            run = run or kernel.compiled(device, *given)
            results.append(jax.tree.map(np.asarray, run(*given)))
        return results

    firsts = np.arange(0, count, block)
    devices = worker_devices(len(firsts))
    shares = zip(devices, np.array_split(firsts, len(devices)), strict=True)
    by_worker = run_in_threads([partial(work, device, share) for device, share in shares])
    blocks = [result for results in by_worker for result in results]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *blocks)


def in_blocks(function: Callable[[Tree], Tree], rows: Tree, numbers: int) -> Tree:
    """`function(rows)` in NumPy, on so few at a time that arrays of `numbers` a row stay cached."""
    count, block = len(jax.tree.leaves(rows)[0]), max(1, _NUMBERS_IN_CACHE // max(numbers, 1))
    if count <= block:
        return function(rows)
    parts = [function(select_rows(rows, slice(k, k + block))) for k in range(0, count, block)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def rows_in(block: Ints) -> Ints:
    """How many of a block's rows are not repeats, as `InTurns` takes it."""
    return np.asarray(block[-1] - block[0] + 1)


@dataclass(frozen=True)
class InTurns:
    """`function(common, rows)` for a long block, `size` rows at a time and only as far as needed.

    One call then does much work, yet costs little when few rows are left.
    """

    function: Callable[[Tree, Tree], Tree]
    size: int

    def __call__(self, count: Array, common: Tree, rows: Tree) -> Tree:
        """The results of the first `count` rows. The others' mean nothing."""
        length = len(jax.tree.leaves(rows)[0])
        if length == self.size:
            return self.function(common, rows)
        traced_once = jax.jit(self.function)

        def part(turn: Array) -> Tree:
            first = turn * self.size
            return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, self.size), rows)

        def one_turn(turn: Array, results: Tree) -> Tree:
            write = partial(lax.dynamic_update_slice_in_dim, start_index=turn * self.size, axis=0)
            return jax.tree.map(write, results, traced_once(common, part(turn)))

        shapes = traced_once.eval_shape(common, part(0 * count))
        blank = jax.tree.map(lambda like: jnp.zeros((length, *like.shape[1:]), like.dtype), shapes)
        return lax.fori_loop(0, lax.div(count + self.size - 1, self.size), one_turn, blank)


def to_lanes(rows: Tree) -> Tree:
    """Move each array's first axis to the end: from a row a fit to a lane a fit."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)


def copied_to_lanes(rows: Tree) -> Tree:
    """As `to_lanes`, by a loop. XLA would leave the rows in place, and read each with a stride."""

    def copy(k: Array, lanes: Tree) -> Tree:
        def write(to: Array, leaf: Array) -> Array:
            row = lax.dynamic_index_in_dim(leaf, k, keepdims=False)
            return lax.dynamic_update_index_in_dim(to, row, k, to.ndim - 1)

        return jax.tree.map(write, lanes, rows)

    blank = jax.tree.map(jnp.zeros_like, to_lanes(rows))
    return lax.fori_loop(0, len(jax.tree.leaves(rows)[0]), copy, blank)


def to_rows(lanes: Tree) -> Tree:
    """The inverse of `to_lanes`."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), lanes)


def select_rows(rows: Tree, which: Ints | Bools | Array | slice | int) -> Tree:
    """Some rows of each array."""
    return jax.tree.map(lambda leaf: leaf[which], rows)


def as_one_row(arrays: Tree) -> Tree:
    """One fit's arrays as a batch of one."""
    return jax.tree.map(lambda leaf: leaf[None], arrays)


def in_one_lane(arrays: Tree) -> Tree:
    """One fit's arrays as a block of one lane."""
    return jax.tree.map(lambda leaf: leaf[..., None], arrays)
