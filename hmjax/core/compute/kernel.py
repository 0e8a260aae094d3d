"""Compiling array programs."""

import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import take_current_trace
from jax.stages import Compiled, Traced

from hmjax.core.arrays import Tree
from hmjax.core.compute import cache, effort, xla
from hmjax.core.compute.fingerprint import fingerprint
from hmjax.core.compute.threads import Device, is_debugging
from hmjax.errors import InputError
from hmjax.precision import require_float64

Shapes: TypeAlias = tuple[Tree, ...]
Options: TypeAlias = dict[str, Any]

_TRACING = threading.RLock()
"""Programs share traced functions, and two threads at once would each run the user's code."""
_ALONE = threading.Lock()
"""Held while a program runs that `xla.waits_on_its_own_threads`."""


_on_one_device = getattr(jax.sharding, "make_single_device_sharding", None) or (
    jax.sharding.SingleDeviceSharding  # its name before JAX 0.12
)


class Kernel:
    """A function of arrays that is compiled once for each device and shape, from any thread.

    With `fuse`, a CPU runs the whole program as one machine-code function. XLA otherwise schedules
    each small operation on its thread pool, which costs as much as the arithmetic. It is the mark
    that XLA itself puts on small loops, and changes how code is emitted, not what it computes.

    A kernel that one fit calls only `seldom` is not optimised for `Effort.ONE_ANSWER`.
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
        more = xla.UNOPTIMISED if self._seldom and effort.is_least() else {}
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
        """The program for these shapes, from the store if it is there, and else compiled."""
        name = None
        if cache.is_keeping() and device.platform == "cpu":
            name = fingerprint(
                self._untraced, self._fuse, more, effort.is_least(), device.id, str(shapes)
            )
        program = cache.kept(name, device) if name else None
        if program is not None:
            return partial(_results_of, program)
        with _TRACING:
            traced = self.function.trace(*shapes)
        if device.platform != "cpu":
            return partial(_results_of, traced.lower().compile())
        run = _results_alone if xla.waits_on_its_own_threads(traced.jaxpr.jaxpr) else _results_of
        return partial(run, self._compile(traced, shapes, more, name))

    def _compile(self, traced: Traced, shapes: Shapes, more: Options, name: str | None) -> Compiled:
        """Compile a traced program for a CPU. With a `name`, store it too."""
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
        """Compile it as one call, marked so that XLA emits it as a single function."""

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


def _results_alone(program: Compiled, *arguments: Tree) -> Tree:
    with _ALONE:
        return jax.block_until_ready(_results_of(program, *arguments))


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
        if is_transformed() or jax.default_backend() != "cpu":
            return inner(*arguments)
        return xla.with_offered(
            xla.SAFE_OPTIONS, lambda own: outermost((*own.items(),))(*arguments)
        )

    return safely


def is_transformed() -> bool:
    """Whether this is called under `jit`, `vmap`, `grad` or the like."""
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function as a key for compiled code: itself, or a new wrapper if it has no hash."""
    if not callable(function):
        raise InputError(f"Expected a function, and got {type(function).__name__}.")
    try:
        hash(function)
    except TypeError:
        return lambda *arguments: function(*arguments)
    return function
