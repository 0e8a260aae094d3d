"""The joint nll of one fit with random effects, by two small programs.

Each loops over as many vectors as it is told to. So the first serves a gradient, a probe and a
whole Hessian alike, and neither depends on the Hessian's pattern.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from hmjax.core.arrays import Floats, Numbers, Tree
from hmjax.core.backend.interpreter import bind, interpret
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.objective.plain import (
    PlainObjective,
)
from hmjax.core.objective.programs import OnData, gradients

_NUMBERS_AT_ONCE, _MOST_VECTORS = 2**15, 64
_FEWEST_COLOURS_TO_BORROW = 8


class SmallJoint:
    """A `JointOnHost` for one series. Its `products` are with the (vector, effect) `seeds`."""

    def __init__(self, on_data: OnData, seeds: Numbers) -> None:
        self._on_data, self._rule, size = on_data, on_data.chain_rule, seeds.shape[1]
        self._second, self._third = _kernels(on_data.natural, on_data.level)
        self._shape = max(1, min(size, _MOST_VECTORS, _NUMBERS_AT_ONCE // size)), size, 1
        self._seeds, self._zeros = self._blocks_of(seeds), np.zeros(self._shape)
        self.borrows = len(seeds) >= _FEWEST_COLOURS_TO_BORROW
        self._values: tuple[bytes | None, Numbers] = None, None
        self._last: tuple[Tree, Tree] = None, None

    def value_and_gradient(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        first, _ = self._at(x, u, with_products=not self.borrows)
        return first[0], first[1:]

    def gradient(self, x: Floats, u: Floats) -> Floats:
        return self._at(x, u, with_products=False)[0][1:]

    def products(self, x: Floats, u: Floats) -> Floats:
        return self._at(x, u, with_products=True)[1]

    def partials(self, x: Floats, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        blocks = enumerate(zip(self._seeds, self._blocks_of(weights), strict=True))
        total: Numbers = sum(
            np.asarray(
                self._on_data.run(self._third, self._packed(x, u, count, k == 0, 0), seeds, own)
            )
            for k, ((count, seeds), (_, own)) in blocks
        )
        return self._in_x(x, total), total[-len(u) :, 0]

    def through_mode(self, x: Floats, u: Floats, vector: Floats) -> Floats:
        ((_, vectors),) = self._blocks_of(vector[None])
        found = self._on_data.run(self._third, self._packed(x, u, 1, 0, 1), vectors, self._zeros)
        return self._in_x(x, np.asarray(found))

    def _at(self, x: Floats, u: Floats, *, with_products: bool) -> tuple[Floats, Floats]:
        """The nll followed by its gradient, and any products. The last results may serve."""
        (last, found), here = self._last, (x.tobytes(), u.tobytes())
        if last != here or (with_products and found[1] is None):
            products = []
            for count, seeds in self._seeds if with_products else [(0, self._zeros)]:
                first, more = self._on_data.run(self._second, self._packed(x, u, count), seeds)
                products += [np.asarray(more)[:count, :, 0]] if count else []
            found = np.asarray(first)[:, 0], np.concatenate(products) if products else None
            self._last = here, found
        return found

    def _blocks_of(self, vectors: Floats) -> list[tuple[int, Floats]]:
        """The vectors as the calls take them, each with how many it holds."""
        most, blocks = self._shape[0], []
        for first in range(0, len(vectors), most):
            own, padded = vectors[first : first + most], np.zeros(self._shape)
            padded[: len(own), :, 0] = own
            blocks.append((len(own), padded))
        return blocks

    def _packed(self, x: Floats, u: Floats, *first: float) -> Floats:
        """One column, since each array that is passed costs about as much as a small nll."""
        if self._values[0] != x.tobytes():
            self._values = x.tobytes(), self._rule.values(x[:, None])[:, 0]
        return np.concatenate([first, self._values[1], u])[:, None]

    def _in_x(self, x: Floats, by_point: Floats) -> Floats:
        return self._rule.gradient(x[:, None], by_point[: len(self._rule.places)])[:, 0]


@made_once
def _kernels(natural: PlainObjective, level: int) -> list[Kernel]:
    return [Kernel(partial(one, natural), level=level) for one in (_second, _third)]


def _second(joint: PlainObjective, given: Tree, packed: Array, vectors: Array) -> Tree:
    """The nll over its gradient, and the products. `packed` is their count over the point."""
    size = joint.blocks.size
    count, x, u = lax.split(packed, [1, size, len(packed) - 1 - size])

    def first_order(u: Array) -> tuple[Array, Array]:
        value, (gradient,) = gradients(joint, given, x, u, (1,))
        return gradient, value

    gradient, times, value = jax.linearize(first_order, u, has_aux=True)

    def one_product(k: Array, done: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            done, times(_row(done, k)), k, 0, allow_negative_indices=False
        )

    first = lax.concatenate([lax.expand_dims(value, [0]), gradient], 0)
    return first, lax.fori_loop(0, lax.reshape(count, ()).astype(int), one_product, vectors)


def _third(
    joint: PlainObjective, given: Tree, packed: Array, vectors: Array, weights: Array
) -> Array:
    """The gradient, in the whole point, of a f + Σ (b vᵀg + wᵀ H v), where g is that of f.

    It is for one lane. `packed` is the count of the vectors v and their weights w,
    then a and b, and then the point.
    """
    size = joint.blocks.size
    *terms, x, u = lax.split(packed, [1, 1, 1, size, len(packed) - 3 - size])
    count, of_value, of_slope = (lax.reshape(one, ()) for one in terms)

    def gradient(u: Array) -> Array:
        return lax.concatenate(gradients(joint, given, x, u, (0, 1))[1], 0)

    def one_term(k: Array, total: Array) -> Array:
        def along(u: Array) -> tuple[Array, Array]:
            return jax.jvp(gradient, (u,), (_row(vectors, k),))

        (first, second), (_, third) = jax.jvp(along, (u,), (_row(weights, k),))
        return total + third + of_slope * second + (k == 0) * of_value * first

    zeros = jnp.zeros((len(packed) - 3, 1))
    return lax.fori_loop(0, count.astype(int), _hoisted(one_term, np.int64(0), zeros), zeros)


def _row(array: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


class _Operand(NamedTuple):
    array: Any
    is_known: bool


def _hoisted(body: Callable[..., Array], *like: Numbers) -> Callable[..., Array]:
    """A loop's `body`, with all that does not depend on its arguments done now. XLA would not."""
    program, done = jax.make_jaxpr(body)(*like), list[list[_Operand]]()

    def before(equation: JaxprEqn, operands: list[_Operand]) -> list[_Operand]:
        if all(one.is_known for one in operands):
            done.append([_Operand(a, True) for a in bind(equation, *(a for a, _ in operands))])
            return done[-1]
        return [_Operand(None, False)] * len(equation.outvars)

    known = partial(_Operand, is_known=True)
    interpret(program, [_Operand(None, False)] * len(like), before, known)

    def rest(*arguments: Array) -> Array:
        results = iter(done)

        def inside(equation: JaxprEqn, operands: list[_Operand]) -> list[_Operand]:
            if all(one.is_known for one in operands):
                return next(results)
            return [_Operand(a, False) for a in bind(equation, *(a for a, _ in operands))]

        return interpret(program, [_Operand(a, False) for a in arguments], inside, known)[0].array

    return rest
