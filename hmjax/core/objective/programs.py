"""The two small programs of one fit, and the objective of a plain likelihood over the first.

One fit would never repay compiling its optimiser. So only the likelihood's derivatives are
compiled, and NumPy does the rest. Each program loops over as many vectors as it is told to, which
lets it serve a gradient, a probe and a whole Hessian alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from hmjax.core.arrays import Bools, Floats, Numbers, Tree
from hmjax.core.backend import cache
from hmjax.core.backend.fingerprint import fingerprint
from hmjax.core.backend.interpreter import bind, equations_in, interpret
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import calling_device
from hmjax.core.objective.plain import (
    Derivatives,
    Evaluation,
    HostEvaluator,
    HostObjective,
    PlainObjective,
)
from hmjax.core.parameters.chain_rule import ChainRule, on_natural_scale

_NUMBERS_AT_ONCE, _MOST_VECTORS = 2**15, 64
_WORTH_OPTIMISING = int(__import__("os").environ.get("WO", 2000))
"""The mean numbers in an operation, from which an optimised program repays its compiling."""


class Programs(NamedTuple):
    """The derivatives of a joint nll, for data of one shape. See `_second` and `_third`."""

    second: Kernel
    third: Kernel
    vectors: tuple[int, int, int]
    """The shape (vector, effect, lane) of what one call takes."""
    work: int
    """The numbers that one evaluation of the nll computes."""


class BoundPrograms:
    """The programs, on one series' data. Their `point` is (element and then effect, lane).

    Products are in the random effects, or in the parameters if there are none.
    """

    def __init__(self, joint: PlainObjective, lanes: int, constants: Floats, row: Tree) -> None:
        leaves, structure = jax.tree.flatten((constants, row))
        kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self.programs = _programs(joint, lanes, structure, kinds)
        self.chain_rule, self._device = ChainRule(joint.blocks, constants), calling_device()
        self._given = jax.device_put((constants, row), self._device)
        self._compiled: dict[Kernel, Callable[..., Tree]] = {}

    def blocks_of(self, vectors: Floats) -> list[tuple[int, Floats]]:
        """(vector, effect, lane) vectors as the calls take them, each with how many it holds."""
        shape, blocks = self.programs.vectors, []
        for first in range(0, max(1, len(vectors)), shape[0]):
            own, padded = vectors[first : first + shape[0]], np.zeros(shape)
            padded[: len(own)] = own
            blocks.append((len(own), padded))
        return blocks

    def second(self, point: Floats, blocks: Sequence[tuple[int, Floats]]) -> tuple[Floats, ...]:
        """The (lane,) nll, its gradient, and its Hessian times each of the vectors."""
        products, packed = [], np.empty((len(point) + 1, point.shape[1]))
        packed[1:] = point
        for packed[0], vectors in blocks:
            first, more = self._run(self.programs.second, packed, vectors)
            count = int(packed[0, 0])
            products.append(np.asarray(more)[:count] if count else vectors[:0])
        first = np.asarray(first)
        return first[0], first[1:], products[0] if len(blocks) == 1 else np.concatenate(products)

    def third(self, point: Floats, vectors: Floats, weights: Floats, *terms: float) -> Floats:
        """One call of `_third`. The `terms` are its count and its two factors."""
        packed = np.concatenate([terms, point])[:, None]
        return np.asarray(self._run(self.programs.third, packed, vectors, weights))[:, 0]

    def _run(self, kernel: Kernel, *arrays: Floats) -> Tree:
        if kernel not in self._compiled:
            self._compiled[kernel] = kernel.compiled(self._device, self._given, *arrays)
        return self._compiled[kernel](self._given, *arrays)


@dataclass(frozen=True)
class PlainOnHost(HostObjective):
    """A likelihood as it is written, evaluated in so many `lanes` at a time."""

    joint: PlainObjective
    lanes: int

    def evaluator(self, constants: Floats, row: Tree) -> "PlainEvaluator":
        return PlainEvaluator(BoundPrograms(self.joint, self.lanes, constants, row))


class PlainEvaluator(HostEvaluator):
    """The objective of one series with no random effects. Its searches go side by side."""

    searches = 1024

    def __init__(self, bound: BoundPrograms) -> None:
        self._bound, self._rule, self._lanes = bound, bound.chain_rule, bound.programs.vectors[2]
        self._no_vectors = bound.blocks_of(np.zeros((0, 1, 1)))

    def __call__(self, x: Floats, u: None, wanted: Bools, waited: None = None) -> Evaluation:
        values, which = self._rule.values(x), wanted.nonzero()[0]
        value, gradient = np.zeros(len(wanted)), np.zeros(values.shape)
        for first in range(0, len(which), self._lanes):
            own = which.take(np.arange(first, first + self._lanes), mode="clip")
            value[own], gradient[:, own], _ = self._bound.second(values[:, own], self._no_vectors)
        both: tuple[Numbers, Numbers] = value, self._rule.gradient(x, gradient)
        return Evaluation(*both)

    @np.errstate(all="ignore")
    def derivatives(self, point: Floats) -> Derivatives:
        rule, lanes, size = self._rule, self._lanes, len(point)
        x, jacobian = point[:, None], rule.jacobian(point)
        turns = -(-size // lanes)
        columns = np.pad(jacobian, ((0, 0), (0, turns * lanes - size)))
        vectors = self._bound.blocks_of(columns.reshape(len(columns), turns, lanes).swapaxes(0, 1))
        value, gradient, products = self._bound.second(rule.values(x).repeat(lanes, 1), vectors)
        by_column = products.swapaxes(0, 1).reshape(columns.shape)[:, :size]
        hessian = rule.gradient(x, by_column) + rule.curvature(point, gradient[:, 0])
        return Derivatives(value[0], rule.gradient(x, gradient)[:, 0], hessian, jacobian)


@lru_cache(maxsize=64)
def _programs(joint: PlainObjective, lanes: int, structure: Any, kinds: Tree) -> Programs:
    """The programs of a likelihood, which do not depend on what is fixed, tied or bounded."""
    if (natural := replace(joint, blocks=on_natural_scale(joint.blocks))) != joint:
        return _programs(natural, lanes, structure, kinds)
    size = joint.blocks.size
    effects = sum(span.stop - span.start for span in joint.blocks.random_spans.values())

    def by_tracing() -> tuple[int, int]:
        given = structure.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
        x, u = (jax.ShapeDtypeStruct((count, lanes), float) for count in (size, effects))
        program = _program_of(joint, given, x, u).jaxpr
        return _work_of(program), sum(1 for _ in equations_in(program))

    known = fingerprint(joint, lanes, str((structure, kinds))) if cache.folder else None
    work, operations = cache.remembered(known, by_tracing)
    level = int(work > _WORTH_OPTIMISING * operations)
    room = _NUMBERS_AT_ONCE // max(1, lanes * (effects or size))
    vectors = max(1, min(effects or -(-size // lanes), _MOST_VECTORS, room))
    second, third = (Kernel(partial(one, joint), level=level) for one in (_second, _third))
    return Programs(second, third, (vectors, effects or size, lanes), work)


def _work_of(program: Any) -> int:
    def of_one(equation: JaxprEqn) -> int:
        if inner := [*jaxprs_in_params(equation.params)]:
            return int(equation.params.get("length", 1)) * sum(map(_work_of, inner))
        arrays: Any = equation.outvars if equation.primitive.name == "gather" else equation.invars
        return max((prod(one.aval.shape) for one in [*arrays, *equation.outvars]), default=0)

    return sum(map(of_one, program.eqns))


@lru_cache(maxsize=64)
def _jitted(joint: PlainObjective) -> Any:
    @jax.jit
    def value(given: Tree, x: Array, u: Array) -> Array:
        constants, row = given
        data = jax.tree.map(
            lambda a: lax.broadcast_in_dim(a, (*a.shape, x.shape[1]), range(a.ndim)), row
        )
        return joint.value(x, constants, data, u)

    return value


def _program_of(joint: PlainObjective, *arguments: Tree) -> Any:
    """The (lane,) nll of the constants and data, the parameters and the effects. Traced once."""
    return (
        _jitted(joint)
        .trace(*jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments))
        .jaxpr
    )


def _value_and_gradient(
    joint: PlainObjective, given: Tree, x: Array, u: Array, wrt: tuple[int, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """The (lane,) nll, and its gradients in `x` (0), `u` (1) or both."""
    program = _program_of(joint, given, x, u)

    def total(x: Array, u: Array) -> tuple[Array, Array]:
        # JAX differentiates a flat program sooner than one with calls in it.
        arrays = [*jax.tree.leaves(given), x, u]
        (value,) = interpret(program, arrays, lambda one, own: bind(one, *own), lambda a: a)
        return lax.reduce_sum(value, [0]), value

    gradients, value = jax.grad(total, wrt, has_aux=True)(x, u)
    return value, gradients


def _second(joint: PlainObjective, given: Tree, packed: Array, vectors: Array) -> Tree:
    """The nll over its gradient, and the products. `packed` is their count over the point."""
    size = joint.blocks.size
    count, *point = lax.split(packed, [1, size, len(packed) - 1 - size])
    moving = int(len(point[1]) > 0)

    def first_order(own: Array) -> tuple[Array, Array]:
        x, u = (point[0], own) if moving else (own, point[1])
        value, (gradient,) = _value_and_gradient(joint, given, x, u, (moving,))
        return gradient, value

    gradient, times, value = jax.linearize(first_order, point[moving], has_aux=True)

    def one_product(k: Array, done: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            done, times(_row(done, k)), k, 0, allow_negative_indices=False
        )

    first = lax.concatenate([lax.expand_dims(value, [0]), gradient], 0)
    return first, lax.fori_loop(0, lax.reshape(count[:, :1], ()).astype(int), one_product, vectors)


def _third(
    joint: PlainObjective, given: Tree, packed: Array, vectors: Array, weights: Array
) -> Array:
    """The gradient, in the whole point, of a f + Σ (b vᵀ∇f + wᵀ H v), for one lane.

    `packed` is the count of the vectors v and their weights w, then a and b, and then the point.
    """
    size = joint.blocks.size
    *terms, x, u = lax.split(packed, [1, 1, 1, size, len(packed) - 3 - size])
    count, of_value, of_slope = (lax.reshape(one, ()) for one in terms)

    def gradient(u: Array) -> Array:
        return lax.concatenate(_value_and_gradient(joint, given, x, u, (0, 1))[1], 0)

    def one_term(k: Array, total: Array) -> Array:
        def along(u: Array) -> tuple[Array, Array]:
            return jax.jvp(gradient, (u,), (_row(vectors, k),))

        (first, second), (_, third) = jax.jvp(along, (u,), (_row(weights, k),))
        return total + third + of_slope * second + (k == 0) * of_value * first

    zeros = jnp.zeros((len(packed) - 3, 1))
    return lax.fori_loop(0, count.astype(int), _hoisted(one_term, np.int64(0), zeros), zeros)


def _row(array: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


class _Value(NamedTuple):
    array: Any
    is_known: bool


def _hoisted(body: Callable[..., Array], *like: Numbers) -> Callable[..., Array]:
    """A loop's `body`, with all that does not depend on its arguments done now. XLA would not."""
    program, done = jax.make_jaxpr(body)(*like), list[list[_Value]]()

    def before(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        if all(one.is_known for one in operands):
            done.append([_Value(a, True) for a in bind(equation, *(a for a, _ in operands))])
            return done[-1]
        return [_Value(None, False)] * len(equation.outvars)

    known = partial(_Value, is_known=True)
    interpret(program, [_Value(None, False)] * len(like), before, known)

    def rest(*arguments: Array) -> Array:
        results = iter(done)

        def inside(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
            if all(one.is_known for one in operands):
                return next(results)
            return [_Value(a, False) for a in bind(equation, *(a for a, _ in operands))]

        return interpret(program, [_Value(a, False) for a in arguments], inside, known)[0].array

    return rest
