"""Compiling array programs, and running them over many rows."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import take_current_trace
from jax.stages import Compiled

from hmjax.core.arrays import Ints, Tree
from hmjax.core.compute import cache, xla
from hmjax.core.compute.fingerprint import fingerprint
from hmjax.core.compute.threads import Device, is_debugging, run_in_threads, worker_devices
from hmjax.errors import InputError
from hmjax.precision import require_float64

Shapes: TypeAlias = tuple[Tree, ...]
Options: TypeAlias = dict[str, Any]

_TRACING = threading.RLock()
"""Programs share traced functions, and two threads at once would each run the user's code."""


_on_one_device = getattr(jax.sharding, "make_single_device_sharding", None) or (
    jax.sharding.SingleDeviceSharding  # its name before JAX 0.12
)

QUICK = "HMJAX_QUICK_COMPILE"
"""An environment variable. If it is not empty, kernels that are seldom called are not optimised."""

_one_answer = threading.Event()


@contextmanager
def for_one_answer() -> Iterator[None]:
    """As `QUICK`, for a command that fits one series. It holds for the whole process.

    Optimising a Hessian's program takes seconds, and saves hundredths of one on each call.
    """
    _one_answer.set()
    try:
        yield
    finally:
        _one_answer.clear()


class Kernel:
    """A function of arrays that is compiled once for each device and shape, from any thread.

    With `fuse`, a CPU runs the whole program as one machine-code function. XLA otherwise schedules
    each small operation on its thread pool, which costs as much as the arithmetic. It is the mark
    that XLA itself puts on small loops, and changes how code is emitted, not what it computes.

    A kernel that one fit calls only `seldom` is not optimised inside `for_one_answer`.
    """

    def __init__(self, function: Callable[..., Tree], *, fuse: bool, seldom: bool = False) -> None:
        self.function = jax.jit(function)
        self._untraced, self._fuse, self._seldom = function, fuse, seldom
        self._compiled: dict[Hashable, Callable[..., Tree]] = {}
        self._lock = threading.Lock()

    def compiled(self, device: Device, *arguments: Tree) -> Callable[..., Tree]:
        """The program for `device`, which takes arrays of the shapes and types of `arguments`."""
        require_float64()
        if is_debugging():
            return lambda *given: self.function(*jax.tree.map(jnp.asarray, given))
        leaves, structure = jax.tree.flatten(arguments)
        is_quick = _one_answer.is_set() or os.environ.get(QUICK)
        more = xla.UNOPTIMISED if self._seldom and is_quick else {}
        key = (device, bool(more), structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            if key not in self._compiled:
                here = _on_one_device(device)
                shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=here) for a in leaves]
                self._compiled[key] = self._loaded(
                    device, jax.tree.unflatten(structure, shapes), more
                )
            return self._compiled[key]

    def _loaded(self, device: Device, shapes: Shapes, more: Options) -> Callable[..., Tree]:
        """From the store if it is there, and else compiled."""
        name = None
        if cache.is_keeping() and device.platform == "cpu":
            name = fingerprint(self._untraced, self._fuse, more, device.id, str(shapes))
        program = cache.kept(name, device) if name else None
        return partial(_results_of, program or self._compile(device, shapes, more, name))

    def _compile(self, device: Device, shapes: Shapes, more: Options, name: str | None) -> Compiled:
        """With a `name`, it is stored too."""
        with _TRACING:
            traced = self.function.trace(*shapes)
        if device.platform != "cpu":
            return traced.lower().compile()
        is_plain = xla.is_plain_loops(traced.jaxpr.jaxpr)
        none_empty = all(leaf.size for leaf in jax.tree.leaves(shapes))
        name = name if is_plain else None  # JAX loads a library only when it traces a call to it
        with cache.compiling_afresh() if name else nullcontext():
            if self._fuse and is_plain and none_empty and xla.can_fuse():
                program = self._compile_fused(shapes, more)
            else:
                program = xla.with_offered(xla.PLAIN_OPTIONS | more, traced.lower().compile)
        if name:
            cache.keep(name, program)
        return program

    def _compile_fused(self, shapes: Shapes, more: Options) -> Compiled:
        @jax.jit
        def whole(*arguments: Tree) -> Tree:
            # XLA aborts if a marked call never reads one of its arguments, so read them all.
            read = sum(leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(arguments))
            return self.function(*arguments), read

        def marked(*arguments: Tree) -> Tree:
            results, read = whole(*arguments)
            # The mark lands on the call that produced the value.
            mark = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
            return _Marked(results, mark)

        return xla.with_offered(xla.FUSED_OPTIONS | more, jax.jit(marked).lower(*shapes).compile)


class _Marked(NamedTuple):
    """What a fused program gives."""

    results: Tree
    mark: Tree


def _results_of(program: Compiled, *arguments: Tree) -> Tree:
    given = program(*arguments)
    return given.results if isinstance(given, _Marked) else given


def jit(function: Callable[..., Tree], **options: Any) -> Callable[..., Tree]:
    """`jax.jit` for a function that the host calls itself, as safely compiled as a kernel.

    Like a kernel, it refuses float32. Inside a transformation, the options are its caller's.
    """
    inner = jax.jit(function, **options)

    @lru_cache
    def outermost(offered: tuple[tuple[str, Any], ...]) -> Callable[..., Tree]:
        return jax.jit(function, compiler_options=dict(offered), **options)

    def safely(*arguments: Tree) -> Tree:
        require_float64()
        if _is_transformed() or jax.default_backend() != "cpu":
            return inner(*arguments)
        return xla.with_offered(
            xla.SAFE_OPTIONS, lambda own: outermost((*own.items(),))(*arguments)
        )

    return safely


def _is_transformed() -> bool:
    """Whether this is called under `jit`, `vmap`, `grad` or the like."""
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def map_blocks(
    kernel: Kernel, block: int, count: int, arguments: Callable[[Ints], tuple[Tree, ...]]
) -> Tree:
    """Run `kernel` on `count` rows, `block` at a time on every worker, and join the results.

    `arguments(rows)` builds one call from the rows' numbers. The last block repeats its last row,
    so that every call has one shape. Results are NumPy arrays whose first axis is the row.
    """

    def rows_from(first: int) -> Ints:
        return np.minimum(np.arange(first, first + block), count - 1)

    def work(device: Device, firsts: Ints, stop: threading.Event) -> list[Tree]:
        run = kernel.compiled(device, *arguments(rows_from(0)))
        return [
            jax.tree.map(np.asarray, run(*arguments(rows_from(first))))
            for first in firsts
            if not stop.is_set()
        ]

    firsts = np.arange(0, count, block)
    devices = worker_devices()[: len(firsts)]
    shares = zip(devices, np.array_split(firsts, len(devices)), strict=True)
    by_worker = run_in_threads([partial(work, device, share) for device, share in shares])
    blocks = [result for results in by_worker for result in results]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *blocks)


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function as a key for compiled code: itself, or a new wrapper if it has no hash."""
    if not callable(function):
        raise InputError(f"Expected a function, and got {type(function).__name__}.")
    try:
        hash(function)
    except TypeError:
        return lambda *arguments: function(*arguments)
    return function
