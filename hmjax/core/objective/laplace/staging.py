"""The parts of a joint nll that do not depend on the effects, worked out once for many steps.

A precision matrix, its determinant and a Tweedie's series can cost more than all the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.extend.core import JaxprEqn

from hmjax.core.arrays import Tree
from hmjax.core.backend.interpreter import bind, interpret


class _Value(NamedTuple):
    array: Any
    varies: bool

    @property
    def is_part(self) -> bool:
        is_computed = isinstance(self.array, Tracer)
        return not self.varies and is_computed and jnp.issubdtype(self.array.dtype, jnp.floating)


def fixed_parts(function: Callable[[Tree, Array], Array], fixed: Tree, u: Array) -> list[Array]:
    """What `function(fixed, u)` makes from `fixed` alone, and then combines with `u`."""
    parts: list[Array] = []

    def noted(part: Array) -> Array:
        parts.append(part)
        return part

    _call(function, fixed, u, noted)
    return parts


def from_parts(
    function: Callable[[Tree, Array], Array], fixed: Tree, u: Array, parts: Sequence[Array]
) -> Array:
    """`function(fixed, u)`, given its `fixed_parts`. XLA drops the work that made them."""
    remaining = iter(parts)
    return _call(function, fixed, u, lambda part: next(remaining))


def _call(
    function: Callable[[Tree, Array], Array], fixed: Tree, u: Array, swap: Callable[[Array], Array]
) -> Array:
    """`function(fixed, u)`, passing each fixed float through `swap` where it meets `u`."""

    def rule(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        varies = any(one.varies for one in operands)
        arrays = [swap(one.array) if varies and one.is_part else one.array for one in operands]
        return [_Value(one, varies) for one in bind(equation, *arrays)]

    given = [*(_Value(leaf, False) for leaf in jax.tree.leaves(fixed)), _Value(u, True)]
    program = jax.make_jaxpr(function)(fixed, u)
    return interpret(program, given, rule, lambda one: _Value(one, False))[0].array
