"""Compiling array programs, and running them on every core and device."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from hmjax.core.arrays import Floats, Ints, Tree

T = TypeVar("T")

THREADS = "HMJAX_THREADS"
"""The environment variable that sets how many CPU cores are used."""

_CPU_OPTIONS: dict[str, Any] = {
    # The library that XLA hands reductions to is slower than plain loops on arrays this small.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    # Level 3 takes twice as long to compile, for no gain that we could measure.
    "xla_backend_optimization_level": 2,
}
# XLA's older emitters compile a program of many small loops in half the time, and it runs as fast.
_PLAIN_OPTIONS = _CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
# A marked program needs no marks of XLA's own inside it.
_FUSED_OPTIONS = _CPU_OPTIONS | {"xla_disable_hlo_passes": "small-while-loop-hoisting"}

# Operations that XLA can emit as plain loops. Matrix products, scatters, sorts and library calls
# need its runtime, so a program with any other operation is compiled the ordinary way.
_PLAIN_LOOPS = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim clamp concatenate
    cond convert_element_type copy cos custom_jvp_call digamma div dynamic_slice
    dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit
    le lgamma log log1p logistic lt max min mul ne neg not or pad polygamma pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    tile transpose unstack while""".split()  # noqa: SIM905
)


_TRACING = threading.RLock()
"""Programs share traced functions, and two threads at once would each run the user's code."""

_OWN = threading.local()
"""In a thread of `each_alone`, the one device that it may use."""


class Kernel:
    """A function that is compiled once for each device and shape, from any thread.

    With `fuse`, a CPU runs the whole program as one machine-code function. XLA otherwise schedules
    each small operation on its thread pool, which costs as much as the arithmetic. It is the mark
    that XLA itself puts on small loops, and changes how code is emitted, not what it computes.
    """

    def __init__(self, function: Callable[..., Tree], *, fuse: bool) -> None:
        self.function = jax.jit(function)
        self._fuse = fuse
        self._compiled: dict[Any, Callable[..., Tree]] = {}
        self._lock = threading.Lock()

    def compiled(self, device: Any, *arguments: Tree) -> Callable[..., Tree]:
        leaves, structure = jax.tree.flatten(arguments)
        key = (device, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            if key not in self._compiled:
                here = jax.sharding.SingleDeviceSharding(device)
                shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=here) for a in leaves]
                self._compiled[key] = self._compile(device, jax.tree.unflatten(structure, shapes))
            return self._compiled[key]

    def _compile(self, device: Any, shapes: tuple[Tree, ...]) -> Callable[..., Tree]:
        with _TRACING:
            traced = self.function.trace(*shapes)
        if device.platform != "cpu":
            return traced.lower().compile()
        plain = _operations(traced.jaxpr.jaxpr) <= _PLAIN_LOOPS
        if not (self._fuse and plain and all(leaf.size for leaf in jax.tree.leaves(shapes))):
            return traced.lower().compile(_PLAIN_OPTIONS)

        @jax.jit
        def whole(*arguments: Tree) -> Tree:
            # XLA aborts if a marked call never reads one of its arguments, so read them all.
            read = sum(leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(arguments))
            return self.function(*arguments), read

        def marked(*arguments: Tree) -> Tree:
            results, read = whole(*arguments)
            # The mark lands on the call that produced the value.
            return results, set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")

        program = jax.jit(marked).lower(*shapes).compile(_FUSED_OPTIONS)
        return lambda *arguments: program(*arguments)[0]


def _operations(program: Any) -> set[str]:
    names = set()
    for equation in program.eqns:
        names.add(equation.primitive.name)
        for inner in jaxprs_in_params(equation.params):
            names |= _operations(inner)
    return names


def workers() -> list[Any]:
    """The device of each worker thread: one an accelerator, or one a CPU core."""
    if hasattr(_OWN, "device"):
        return [_OWN.device]
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (asked := os.environ.get(THREADS, "")).isdecimal():
        cores = min(int(asked), 1024)
    return [devices[k % len(devices)] for k in range(max(cores or 1, len(devices)))]


def side_by_side(jobs: Sequence[Callable[[threading.Event], T]]) -> list[T]:
    """Run each job in a thread. The event tells long jobs that the caller has been interrupted."""
    stop = threading.Event()
    if len(jobs) <= 1:
        return [job(stop) for job in jobs]
    with ThreadPoolExecutor(len(jobs)) as threads:
        try:
            running = [threads.submit(job, stop) for job in jobs]
            for future in as_completed(running):
                future.result()  # the first error stops the rest
            return [future.result() for future in running]
        finally:
            stop.set()


def each_alone(jobs: Sequence[Callable[[threading.Event], T]]) -> list[T]:
    """Give each job to the next free worker, which does all of it with no help from the rest."""
    waiting, results = deque(enumerate(jobs)), {}

    def work(device: Any, stop: threading.Event) -> None:
        _OWN.device = device
        while not stop.is_set():
            try:
                k, job = waiting.popleft()
            except IndexError:
                return
            results[k] = job(stop)

    if len(workers()) == 1:
        return [job(threading.Event()) for job in jobs]
    side_by_side([partial(work, device) for device in workers()])
    return [results[k] for k in range(len(jobs))]


def shared_work(
    jobs: Sequence[Callable[[Callable[[float], None]], T]],
    costs: Floats,
    progress: Callable[[float], None] | None,
) -> list[T]:
    """Run jobs side by side, so that they compile side by side. The costly go first.

    Each is given a function to call with its share done, which ends it if the caller has stopped.
    """
    shares, stopped = np.zeros(len(jobs)), False

    def note(k: int, share: float) -> None:
        if stopped:
            raise InterruptedError
        shares[k] = share
        if progress is not None:
            progress(float(shares @ costs / costs.sum()))

    threads = ThreadPoolExecutor(len(workers()))
    try:
        order = np.argsort(costs, kind="stable")[::-1].tolist()
        running = {k: threads.submit(jobs[k], partial(note, k)) for k in order}
        return [running[k].result() for k in range(len(jobs))]
    finally:
        stopped = True
        threads.shutdown(cancel_futures=True)


def map_blocks(
    kernel: Kernel, block: int, count: int, arguments: Callable[[Ints], tuple[Tree, ...]]
) -> Tree:
    """Run `kernel` on `count` rows, `block` at a time, and join the results' first axes.

    `arguments(rows)` builds one call. The last block repeats its last row, to keep one shape.
    """

    def rows(first: int) -> Ints:
        return np.minimum(np.arange(first, first + block), count - 1)

    def work(device: Any, firsts: Ints, stop: threading.Event) -> list[Tree]:
        run = kernel.compiled(device, *arguments(rows(0)))
        return [
            jax.tree.map(np.asarray, run(*arguments(rows(first))))
            for first in firsts
            if not stop.is_set()
        ]

    firsts = np.arange(0, count, block)
    devices = workers()[: len(firsts)]
    shares = zip(devices, np.array_split(firsts, len(devices)), strict=True)
    parts = side_by_side([partial(work, *share) for share in shares])
    blocks = [result for part in parts for result in part]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *blocks)
