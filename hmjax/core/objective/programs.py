"""One fit's likelihood as small programs, and the objective of one with no random effects.

One fit would never repay compiling its optimiser. So only the likelihood's derivatives are
compiled, and NumPy does the rest. The programs take every parameter on its natural scale.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import prod
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from hmjax.core.arrays import Bools, Floats, Numbers, Tree
from hmjax.core.backend import cache
from hmjax.core.backend.fingerprint import fingerprint
from hmjax.core.backend.interpreter import bind, equations_in, interpret
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import calling_device
from hmjax.core.objective.differences import finite_differences, is_in_doubt
from hmjax.core.objective.indexing import is_built_in
from hmjax.core.objective.plain import (
    NOISE_OF_DIFFERENCES,
    STEP,
    Derivatives,
    Evaluation,
    HostEvaluator,
    HostObjective,
    PlainObjective,
)
from hmjax.core.parameters.chain_rule import ChainRule, on_natural_scale

_CALLS_THAT_REPAY_A_COPY = 12
_WORTH_OPTIMISING = 2000
"""The mean numbers in an operation, from which an optimised program repays its compiling."""


class OnData:
    """A joint nll on one series' data, in programs of so many `lanes`.

    Attributes:
        natural: The nll of the parameters on their natural scale, which keys the programs.
        chain_rule: Between those and the searched coordinates.
        work: The numbers that one evaluation of one lane computes.
        level: How far its programs are worth optimising, as in `Kernel`.
    """

    def __init__(self, joint: PlainObjective, lanes: int, constants: Floats, row: Tree) -> None:
        leaves, structure = jax.tree.flatten((constants, row))
        kinds = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        self.natural = replace(joint, blocks=on_natural_scale(joint.blocks))
        self.work, operations = _size_of(self.natural, lanes, kinds)
        self.level = int(self.work > _WORTH_OPTIMISING * operations)
        self.chain_rule = ChainRule(joint.blocks, constants)
        self._given, self._calls = (constants, row), 0
        self._compiled: dict[Kernel, Callable[..., Tree]] = {}

    def run(self, kernel: Kernel, *arrays: Floats) -> Tree:
        """Call a program, which takes the constants and the data before these `arrays`."""
        self._calls += 1
        if self._calls == _CALLS_THAT_REPAY_A_COPY:
            self._given = jax.device_put(self._given, calling_device())
        if kernel not in self._compiled:
            self._compiled[kernel] = kernel.compiled(calling_device(), self._given, *arrays)
        return self._compiled[kernel](self._given, *arrays)


@dataclass(frozen=True)
class PlainOnHost(HostObjective):
    """A likelihood as it is written, evaluated in so many `lanes` at a time."""

    joint: PlainObjective
    lanes: int

    def evaluator(self, constants: Floats, row: Tree) -> "PlainEvaluator":
        return PlainEvaluator(OnData(self.joint, self.lanes, constants, row), self.lanes)


class PlainEvaluator(HostEvaluator):
    """The objective of one series with no random effects. Its searches go side by side."""

    searches = 1024

    def __init__(self, on_data: OnData, lanes: int) -> None:
        self._on_data, self._rule, self._lanes = on_data, on_data.chain_rule, lanes
        self._first, self._second = _kernels(on_data.natural, lanes > 1, on_data.level)

    def __call__(self, x: Floats, u: None, wanted: Bools, waited: None = None) -> Evaluation:
        values = self._rule.values(x)
        found = np.zeros((1 + len(values), len(wanted)))
        found[:, wanted] = self._in_blocks(self._first, values[:, wanted])
        both: tuple[Numbers, Numbers] = found[0], self._rule.gradient(x, found[1:])
        return Evaluation(*both)

    @np.errstate(all="ignore")
    def derivatives(self, point: Floats) -> Derivatives:
        """A built-in model's Hessian is by differences, unless that leaves any doubt."""
        rule, x, size = self._rule, point[:, None], len(point)
        values, jacobian, nll = rule.values(x), rule.jacobian(point), self._on_data.natural.nll

        def at_each(points: Floats) -> tuple[Numbers, Numbers]:
            found = self(points.T, None, np.ones(len(points), bool))
            return found.value[:, None], found.gradient.T

        if nll.by_differences or is_built_in(nll.nll):
            spans = np.maximum(np.abs(point), 1)
            ((value,), gradient), (_, hessian) = finite_differences(
                at_each, point, np.eye(size), STEP * spans, np
            )
            if nll.by_differences or not is_in_doubt(hessian, spans):
                noise = NOISE_OF_DIFFERENCES if nll.by_differences else None
                return Derivatives(value, gradient, hessian, jacobian, noise=noise)

        (value,), gradient = np.split(self._in_blocks(self._first, values), [1])
        products = (
            self._in_blocks(self._second, values.repeat(size, 1), jacobian) if size else jacobian
        )
        hessian = rule.gradient(x, products) + rule.curvature(point, gradient[:, 0])
        return Derivatives(value[0], rule.gradient(x, gradient)[:, 0], hessian, jacobian)

    def _in_blocks(self, kernel: Kernel, *arrays: Floats) -> Floats:
        """The program's result for any number of lanes. The last block repeats its last lane."""
        count, lanes = arrays[0].shape[1], self._lanes
        if count == lanes:
            return np.asarray(self._on_data.run(kernel, *arrays))
        blocks = np.arange(-(-count // lanes) * lanes).reshape(-1, lanes)
        each = [
            self._on_data.run(kernel, *(a.take(own, 1, mode="clip") for a in arrays))
            for own in blocks
        ]
        return np.concatenate([*map(np.asarray, each)], 1)[:, :count]


@made_once
def _kernels(natural: PlainObjective, has_lanes: bool, level: int) -> tuple[Kernel, Kernel]:
    """Many starts always repay an optimised gradient. The Hessian is taken only a few times."""
    first = Kernel(
        partial(_first, natural),
        fuse=has_lanes and not natural.nll.is_large,
        level=int(level or has_lanes),
    )
    return first, Kernel(partial(_second, natural), level=level)


def _first(natural: PlainObjective, given: Tree, x: Array) -> Array:
    """The (lane,) nll, over its gradient."""
    unused: Numbers = None
    found = natural.evaluate(x, None, unused, given[0], _in_lanes(given[1], x))
    return lax.concatenate([lax.expand_dims(found.value, [0]), found.gradient], 0)


def _second(natural: PlainObjective, given: Tree, x: Array, vectors: Array) -> Array:
    """The Hessian times each lane's vector."""

    def gradient(at: Array) -> Array:
        return gradients(natural, given, at, at[:0], (0,))[1][0]

    return jax.jvp(gradient, (x,), (vectors,))[1]


def gradients(
    natural: PlainObjective, given: Tree, x: Array, u: Array, wrt: tuple[int, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """The (lane,) nll, and its gradients in `x` (0), in the effects `u` (1) or in both."""
    program = _program_of(natural, given, x, u)

    def total(x: Array, u: Array) -> tuple[Array, Array]:
        # JAX differentiates a flat program sooner than one with calls in it.
        arrays = [*jax.tree.leaves(given), x, u]
        (value,) = interpret(program, arrays, lambda one, own: bind(one, *own), lambda a: a)
        return lax.reduce_sum(value, [0]), value

    found, value = jax.grad(total, wrt, has_aux=True)(x, u)
    return value, found


def _in_lanes(row: Tree, x: Array) -> Tree:
    return jax.tree.map(
        lambda a: lax.broadcast_in_dim(a, (*a.shape, x.shape[1]), range(a.ndim)), row
    )


@lru_cache(maxsize=64)
def _jitted(natural: PlainObjective) -> Any:
    return jax.jit(lambda given, x, u: natural.value(x, given[0], _in_lanes(given[1], x), u))


def _program_of(natural: PlainObjective, *arguments: Tree) -> Any:
    """The nll as a jaxpr of the constants and data, the parameters and the effects."""
    kinds = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
    return _jitted(natural).trace(*kinds).jaxpr


@lru_cache(maxsize=64)
def _size_of(natural: PlainObjective, lanes: int, kinds: Tree) -> tuple[int, int]:
    """`OnData.work`, and the number of operations."""

    def by_tracing() -> tuple[int, int]:
        given = kinds[0].unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds[1:]])
        effects = sum(span.stop - span.start for span in natural.blocks.random_spans.values())
        x, u = (jax.ShapeDtypeStruct((n, lanes), float) for n in (natural.blocks.size, effects))
        program = _program_of(natural, given, x, u).jaxpr
        return _work_of(program) // lanes, sum(1 for _ in equations_in(program))

    if cache.folder is None:
        return by_tracing()
    return cache.remembered(fingerprint(natural, lanes, str(kinds)), by_tracing)


def _work_of(program: Any) -> int:
    def of_one(equation: JaxprEqn) -> int:
        if inner := [*jaxprs_in_params(equation.params)]:
            return int(equation.params.get("length", 1)) * sum(map(_work_of, inner))
        is_read_whole = equation.primitive.name not in ("gather", "dynamic_slice")
        arrays: Any = [*equation.outvars, *(equation.invars if is_read_whole else ())]
        return max((prod(one.aval.shape) for one in arrays), default=0)

    return sum(map(of_one, program.eqns))
