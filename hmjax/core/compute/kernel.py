"""Compiling array programs, and running them over many rows."""

import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from hmjax.core.arrays import Ints, Tree
from hmjax.core.compute.threads import Device, run_in_threads, worker_devices
from hmjax.errors import InputError
from hmjax.precision import require_float64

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


class Kernel:
    """A function of arrays that is compiled once for each device and shape, from any thread.

    With `fuse`, a CPU runs the whole program as one machine-code function. XLA otherwise schedules
    each small operation on its thread pool, which costs as much as the arithmetic. It is the mark
    that XLA itself puts on small loops, and changes how code is emitted, not what it computes.
    """

    def __init__(self, function: Callable[..., Tree], *, fuse: bool) -> None:
        self.function = jax.jit(function)
        self._fuse = fuse
        self._compiled: dict[Hashable, Callable[..., Tree]] = {}
        self._lock = threading.Lock()

    def compiled(self, device: Device, *arguments: Tree) -> Callable[..., Tree]:
        """The program for `device`, which takes arrays of the shapes and types of `arguments`."""
        require_float64()
        leaves, structure = jax.tree.flatten(arguments)
        key = (device, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            if key not in self._compiled:
                here = jax.sharding.SingleDeviceSharding(device)
                shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=here) for a in leaves]
                self._compiled[key] = self._compile(device, jax.tree.unflatten(structure, shapes))
            return self._compiled[key]

    def _compile(self, device: Device, shapes: tuple[Tree, ...]) -> Callable[..., Tree]:
        with _TRACING:
            traced = self.function.trace(*shapes)
        if device.platform != "cpu":
            return traced.lower().compile()
        only_plain_loops = _operations(traced.jaxpr.jaxpr) <= _PLAIN_LOOPS
        none_empty = all(leaf.size for leaf in jax.tree.leaves(shapes))
        if self._fuse and only_plain_loops and none_empty:
            return self._compile_fused(shapes)
        return traced.lower().compile(_PLAIN_OPTIONS)

    def _compile_fused(self, shapes: tuple[Tree, ...]) -> Callable[..., Tree]:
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


def jit(function: Callable[..., Tree], **options: Any) -> Callable[..., Tree]:
    """`jax.jit` for a function that the host calls itself. Like a kernel, it refuses float32."""
    compiled = jax.jit(function, **options)

    def in_float64(*arguments: Tree) -> Tree:
        require_float64()
        return compiled(*arguments)

    return in_float64


def _operations(program: Jaxpr) -> set[str]:
    """The names of the operations in a traced program, those inside its loops and calls too."""
    names = set()
    for equation in program.eqns:
        names.add(equation.primitive.name)
        for inner in jaxprs_in_params(equation.params):
            names |= _operations(inner)
    return names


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
