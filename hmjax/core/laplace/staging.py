"""The parts of a joint nll that do not depend on the effects, worked out once for many steps.

A precision matrix, its determinant and a Tweedie's series can cost more than all the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from hmjax.core.arrays import Tree
from hmjax.core.compute.lane_rules import as_is


class _Value(NamedTuple):
    array: Any
    varies: bool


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
    given = [*(_Value(leaf, False) for leaf in jax.tree.leaves(fixed)), _Value(u, True)]
    (result,) = _run(jax.make_jaxpr(function)(fixed, u), given, swap)
    return result.array


def _run(program: Any, given: Sequence[_Value], swap: Callable[[Array], Array]) -> list[_Value]:
    """Evaluate a jaxpr, passing each fixed float through `swap` where it meets one that varies."""
    inner = program.jaxpr
    constants = [_Value(one, False) for one in program.consts]
    known = dict(zip([*inner.constvars, *inner.invars], [*constants, *given], strict=True))

    def read(name: Any) -> _Value:
        return _Value(name.val, False) if isinstance(name, Literal) else known[name]

    def operand(name: Any, meets_effects: bool) -> Any:
        array, varies = read(name)
        is_part = not isinstance(name, Literal) and jnp.issubdtype(name.aval.dtype, jnp.floating)
        return swap(array) if is_part and meets_effects and not varies else array

    for equation in inner.eqns:
        if equation.primitive.name == "jit":
            results = _run(equation.params["jaxpr"], [*map(read, equation.invars)], swap)
        else:
            varies = any(read(name).varies for name in equation.invars)
            operands = [operand(name, varies) for name in equation.invars]
            results = [_Value(one, varies) for one in as_is(equation, *operands)]
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, inner.outvars)]
