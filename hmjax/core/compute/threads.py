"""Spreading work over the cores and devices.

Compiled code releases the interpreter's lock, so one Python thread a core keeps a CPU busy.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import numpy as np

from hmjax.core.arrays import Floats, Progress
from hmjax.cores import cores
from hmjax.precision import require_float64

T = TypeVar("T")

Device: TypeAlias = jax.Device

Job: TypeAlias = Callable[[threading.Event], T]
"""A piece of work. The event is set once its result is no longer wanted, so a long job can stop."""

_SECONDS_A_WAIT = 0.2
"""On Windows, Ctrl-C cannot break into a wait that has no limit."""

_this_thread = threading.local()
"""In a thread of `run_one_per_worker`, `device` is the only one that it may use."""


def is_debugging() -> bool:
    """Under `jax.disable_jit()`, all is run in the caller's thread, a fit at a time."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def worker_devices() -> list[Device]:
    """The device of each worker thread: there is one for each accelerator, or for each CPU core."""
    if hasattr(_this_thread, "device"):
        return [_this_thread.device]
    devices = jax.local_devices()
    if is_debugging():
        return [devices[0]]
    if devices[0].platform != "cpu":
        return list(devices)
    threads = max(cores(), len(devices))
    return [devices[k % len(devices)] for k in range(threads)]


def submit(threads: ThreadPoolExecutor, function: Callable[[], T]) -> Future[T]:
    """Start `function` in one of `threads`, in float64 and with the effort of its caller.

    What `with jax.enable_x64()` sets holds in one thread alone, so it has to be handed on.
    """
    require_float64()

    def in_float64() -> T:
        with jax.enable_x64(True):
            return function()

    return threads.submit(copy_context().run, in_float64)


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
