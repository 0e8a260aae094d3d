"""Compiling array programs: `Kernel`, and what it asks of XLA."""

import gc
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial, wraps
from math import prod
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, get_opaque_trace_state
from jax.stages import Compiled

from hmjax.core.arrays import Ints, Tree
from hmjax.core.backend import cache
from hmjax.core.backend.fingerprint import fingerprint, machine_key
from hmjax.core.backend.interpreter import equations_in
from hmjax.core.backend.missing_derivatives import advise
from hmjax.core.backend.parallel import (
    Device,
    is_debugging,
    require_float64,
    select_rows,
    worker_devices,
)
from hmjax.core.backend.traced import key_of
from hmjax.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
Shapes: TypeAlias = tuple[Tree, ...]

_TRACING = threading.RLock()
"""Programs share traced functions, and two threads at once would each run the user's code."""
_ALONE = threading.Lock()
"""Held while a program runs that `waits_on_its_own_threads`."""


_on_one_device = getattr(jax.sharding, "make_single_device_sharding", None) or (
    jax.sharding.SingleDeviceSharding  # its name before JAX 0.12
)


class Kernel:
    """A function of arrays that is compiled once for each device and shape, from any thread.

    With `fuse`, a CPU runs the whole program as one machine-code function. XLA otherwise schedules
    each small operation on its thread pool, which costs as much as the arithmetic. The `level`
    of optimisation is 2 for a batch. At 1 it compiles a little sooner, and at 0 several times.
    For an `accelerator`, each scan is made one GPU kernel.
    """

    def __init__(
        self,
        function: Callable[..., Tree],
        *,
        fuse: bool = False,
        level: int = 2,
        accelerator: bool = False,
    ) -> None:
        if accelerator:
            from hmjax.core.backend.scan_kernels import with_scan_kernels  # Pallas loads slowly

            function = partial(with_scan_kernels, function)
        # With every argument kept, the program's text says all that the cache needs to know.
        self.function = jax.jit(function, keep_unused=True)
        self._untraced, self._fuse, self._level = function, fuse, level
        self._compiled: dict[Hashable, Callable[..., Tree]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Tree) -> Tree:
        """Run it on this thread's device."""
        return self.compiled(worker_devices(1)[0], *arguments)(*arguments)

    def compiled(self, device: Device, *arguments: Tree) -> Callable[..., Tree]:
        """The program for `device`, which takes arrays of the shapes and types of `arguments`."""
        require_float64()
        if is_debugging():
            return lambda *given: self.function(*jax.tree.map(jnp.asarray, given))
        leaves, structure = jax.tree.flatten(arguments)
        key = (device, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            if key not in self._compiled:
                here = _on_one_device(device)
                shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=here) for a in leaves]
                self._compiled[key] = self._load(device, jax.tree.unflatten(structure, shapes))
            return self._compiled[key]

    def _load(self, device: Device, shapes: Shapes) -> Callable[..., Tree]:
        """The program for these shapes, from the cache if it is there, and else compiled."""
        target = device.id, device.device_kind, device.client.platform_version
        described = self._untraced, self._fuse, self._level, target
        alias = fingerprint(described, str(shapes)) if cache.folder else None
        if alias and (program := cache.load_alias(alias, device)):
            return partial(_results_of, program)
        on_cpu, none_empty = device.platform == "cpu", all(a.size for a in jax.tree.leaves(shapes))
        with _tracing():
            traced = self.function.trace(*shapes)
            # Models that differ only in what is declared, such as a fixed value, share a program.
            same = []
            if self._level < 2:
                how = device, self._fuse, self._level, str(shapes), traced.out_tree
                same = _shared(*how, key_of(traced.jaxpr))
            if same:
                return same[0]
            is_plain = is_plain_loops(traced.jaxpr.jaxpr)
            fuses = on_cpu and self._fuse and is_plain and none_empty and can_fuse()
            lowered = self._marked().lower(*shapes) if fuses else traced.lower()
        options: dict[str, Any] = {}
        if on_cpu:
            is_vast = sum(1 for _ in equations_in(traced.jaxpr.jaxpr)) > _MOST_OPTIMISED
            options = {"xla_backend_optimization_level": 0 if is_vast else self._level}
            options = (FUSED_OPTIONS if fuses else PLAIN_OPTIONS) | options
            options |= _SMALL_OPTIONS if self._level < 2 else {}
        program = _compile(lowered, options, device, target, alias, is_plain)
        runs_alone = on_cpu and waits_on_its_own_threads(traced.jaxpr.jaxpr)
        same.append(partial(_results_alone if runs_alone else _results_of, program))
        return same[0]

    def _marked(self) -> Any:
        """The function as one call, with the mark that XLA itself puts on small loops."""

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

        return jax.jit(marked, keep_unused=True)


_gather = Kernel(select_rows)


def gathered(rows: Tree, which: Ints) -> Tree:
    """`select_rows`, by one program if the arrays are on a device, where the result then stays."""
    is_on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rows))
    return _gather(rows, which) if is_on_device else select_rows(rows, which)


def made_once(make: Callable[P, T]) -> Callable[P, T]:
    """Keep the kernels that `make` gives. Under `lru_cache` alone, two threads may each get one."""
    kept, lock = lru_cache(maxsize=64)(make), threading.Lock()

    @wraps(make)
    def once(*arguments: Any, **named: Any) -> T:
        with lock:
            return kept(*arguments, **named)

    return once


@lru_cache(maxsize=128)
def _shared(*key: Hashable) -> list[Callable[..., Tree]]:
    """A place for the compiled program that has this key."""
    return []


@contextmanager
def _tracing() -> Iterator[None]:
    """For the part of compiling that runs in Python.

    Threads take turns at it, so that the first is in XLA, on its own core, while the next traces.
    It makes millions of small objects, and collecting them meanwhile costs an eighth of its time.
    """
    with _TRACING:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        except (NotImplementedError, ValueError) as error:
            advise(error)
            raise
        finally:
            if was_collecting:
                gc.enable()


def _compile(
    lowered: Any, options: Tree, device: Device, target: Tree, alias: str | None, is_plain: bool
) -> Compiled:
    """Compile a program, unless the cache has the same one."""
    if cache.folder is None or "callback" in (text := lowered.as_text()):  # it holds an address
        return with_offered(options, lowered.compile)
    # Later releases of JAX pass constants as hidden arguments, whose values the text lacks.
    main = next(one for one in lowered.compiler_ir().body if hasattr(one, "arguments"))
    has_hidden = len(main.arguments) != lowered.in_tree.num_leaves
    if has_hidden and alias is None:
        return with_offered(options, lowered.compile)
    key = machine_key(text, options, target, has_hidden and alias)
    entry = cache.Entry(key, lowered.in_tree, lowered.out_tree)
    if (program := cache.load_program(entry, device)) is None:
        cache.store_program(entry, program := with_offered(options, lowered.compile))
    if alias and is_plain:  # JAX loads a library only when it lowers a call to it
        cache.store(alias, entry)
    return program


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


def jit(function: Callable[..., Tree], static: int | None = None) -> Callable[..., Tree]:
    """`jax.jit` inside a transformation, and a `Kernel` outside. One argument may be `static`."""
    inner = jax.jit(function, static_argnums=static)

    @lru_cache(maxsize=64)
    def kernel(*fixed: Hashable) -> Kernel:
        return Kernel(partial(_with_static, function, static or 0, fixed))

    def call(*arguments: Tree) -> Tree:
        require_float64()
        if is_transformed():
            return inner(*arguments)
        rest = [*arguments]
        fixed = () if static is None else (rest.pop(static),)
        arrays = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else np.asarray(a), rest)
        return kernel(*fixed)(*arrays)

    return call


def _with_static(function: Callable[..., Tree], place: int, fixed: Tree, *rest: Tree) -> Tree:
    return function(*rest[:place], *fixed, *rest[place:])


def is_transformed() -> bool:
    """Whether this is called under `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function as a key for compiled code: itself, or a new wrapper if it has no hash."""
    if not callable(function):
        raise InputError(f"Expected a function, and got {type(function).__name__}.")
    try:
        hash(function)
    except TypeError:
        return lambda *arguments: function(*arguments)
    return function


_TUNED_OPTIONS: dict[str, Any] = {
    # Keep reductions from the library YNNPACK. With it JAX 0.10.2 can give a wrong sum of products
    # over long arrays, and it is slower than plain loops on small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    # Level 3 takes twice as long to compile, for no gain that we could measure.
    "xla_backend_optimization_level": 2,
}
# XLA's older emitters compile a program of many small loops in half the time, and it runs as fast.
PLAIN_OPTIONS = _TUNED_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
# A marked program needs no marks of XLA's own inside it.
FUSED_OPTIONS = _TUNED_OPTIONS | {"xla_disable_hlo_passes": "small-while-loop-hoisting"}

_SMALL_OPTIONS = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
    # Its operations then mostly run in turn, and not each in another thread.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_MOST_OPTIMISED = 20_000
"""Operations, as in a long loop of Python's. More would take minutes to optimise."""

NEWEST_THAT_FUSES = (0, 12)
"""The last minor release on which fusing was tested. A fault in it would end the process, so it
cannot be tried at run time, and later releases take the ordinary way."""

# Operations that XLA can emit as plain loops. Matrix products, scatters, sorts and library calls
# need its runtime, so a program with any other operation is compiled the ordinary way.
_PLAIN_LOOPS = frozenset(
    """abs add add_any and argmax argmin bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim clamp concatenate
    cond convert_element_type copy cos custom_jvp_call custom_vjp_call custom_vmap_call digamma div
    dynamic_slice dynamic_update_slice empty2 eq erf erfc exp expm1 floor gather ge gt integer_pow
    iota is_finite jit
    le lgamma log log1p logistic lt max min mul ne neg not or pad polygamma pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    tile transpose unstack while""".split()  # noqa: SIM905
)

_LAPACK_WORK = {"cholesky": 0.5, "triangular_solve": 1.0, "lu": 1.0} | dict.fromkeys(
    ["eig", "eigh", "geqrf", "householder_product", "qr", "schur", "svd"], 30.0
)
"""At most so many operations for each of n³."""
_WORK_THAT_IS_SHARED = 2e5

_refused: set[str] = set()
"""The options that this release was found to lack."""


def with_offered(options: Mapping[str, Any], compile: Callable[..., Compiled]) -> Compiled:
    """`compile` with those of the options that XLA has."""
    while True:
        offered = {name: value for name, value in options.items() if name not in _refused}
        try:
            return compile(offered)
        except jax.errors.JaxRuntimeError as error:
            unknown = re.search(r"No such compile option: '?(\w+)", str(error))
            if not unknown or unknown[1] not in offered:
                raise
            _refused.add(unknown[1])


def can_fuse() -> bool:
    """Whether this release of XLA is known to emit a marked program as one function."""
    return tuple(map(int, jaxlib.version.__version__.split(".")[:2])) <= NEWEST_THAT_FUSES


def is_plain_loops(program: Jaxpr) -> bool:
    """Whether it needs nothing of XLA's runtime, as a program that is fused must not."""
    return all(equation.primitive.name in _PLAIN_LOOPS for equation in equations_in(program))


def waits_on_its_own_threads(program: Jaxpr) -> bool:
    """Whether it has a large batch of matrices for LAPACK.

    JAX hands those to XLA's threads, and waits in one of them. With such a program on every core,
    all the threads wait for ever.
    """
    for equation in equations_in(program):
        if (work := _LAPACK_WORK.get(equation.primitive.name)) is not None:
            shapes = [getattr(one.aval, "shape", ()) for one in equation.invars]
            batch, side = prod(shapes[0][:-2]), max(max(shape[-2:]) for shape in shapes)
            if batch > 1 and batch * work * side**3 >= _WORK_THAT_IS_SHARED:
                return True
    return False
