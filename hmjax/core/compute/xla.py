"""What is asked of XLA's compiler for a CPU, and what is done where a release does not offer it."""

import re
from collections.abc import Callable, Iterator, Mapping
from math import prod
from typing import Any, TypeVar

import jax
import jaxlib.version
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

T = TypeVar("T")

SAFE_OPTIONS: dict[str, Any] = {
    # Keep reductions from the library YNNPACK. With it JAX 0.10.2 can give a wrong sum of products
    # over long arrays, and it is slower than plain loops on small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_TUNED_OPTIONS = SAFE_OPTIONS | {
    "xla_cpu_prefer_vector_width": 512,
    # Level 3 takes twice as long to compile, for no gain that we could measure.
    "xla_backend_optimization_level": 2,
}
# XLA's older emitters compile a program of many small loops in half the time, and it runs as fast.
PLAIN_OPTIONS = _TUNED_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
# A marked program needs no marks of XLA's own inside it.
FUSED_OPTIONS = _TUNED_OPTIONS | {"xla_disable_hlo_passes": "small-while-loop-hoisting"}

UNOPTIMISED = {"xla_backend_optimization_level": 0}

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


def with_offered(options: Mapping[str, Any], compile: Callable[[dict[str, Any]], T]) -> T:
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


def equations_in(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation of a traced program, with those inside its loops and calls."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)
