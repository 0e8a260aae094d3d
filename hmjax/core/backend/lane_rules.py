"""How each operation of one fit is done for all the lanes at once, with the lanes last.

A rule takes the operation, the number of lanes and the operands, of which some have lanes. It gives
the result, or None to leave this case to `vmap`.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from hmjax.core.backend import logarithm
from hmjax.core.backend.interpreter import ELEMENTWISE, bind

_MOST_UNROLLED = 8
"""A sum of so few terms is written out."""
_MOST_PRODUCTS = 2**13
"""A product of matrices with more multiplications than this is left to the library."""


class Value(NamedTuple):
    """An array in the interpreter."""

    array: Any
    has_lanes: bool
    """Without them, it is the same in every lane."""


def with_lanes(value: Value, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
    """The array of `value` with a last axis of lanes, broadcast to any `shape` before that."""
    array = value.array if value.has_lanes else jnp.expand_dims(value.array, -1)
    return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), lanes))


def _shape_of(equation: JaxprEqn) -> tuple[int, ...]:
    """The shape of an operation's result for one fit."""
    result: Any = equation.outvars[0].aval
    return tuple(result.shape)


def _elementwise(equation: JaxprEqn, lanes: int, *operands: Value) -> Array:
    arrays = [with_lanes(one, lanes, _shape_of(equation)) for one in operands]
    quicker = _QUICKER.get(equation.primitive.name)
    if quicker is not None and arrays[0].dtype == np.float64:
        return quicker(*arrays)
    return bind(equation, *arrays)[0]


def _broadcast(equation: JaxprEqn, lanes: int, operand: Value) -> Array:
    shape, axes = _shape_of(equation), equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(operand.array, (*shape, lanes), (*axes, len(shape)))


def _reshape(equation: JaxprEqn, lanes: int, operand: Value) -> Array | None:
    if equation.params.get("dimensions") is not None:
        return None
    return operand.array.reshape(*_shape_of(equation), lanes)


def _transpose(equation: JaxprEqn, lanes: int, operand: Value) -> Array:
    order = equation.params["permutation"]
    return lax.transpose(operand.array, (*order, len(order)))


def _joined(equation: JaxprEqn, lanes: int, *operands: Value) -> Array:
    """Arrays end to end, or stacked: their axes count from the front, and so stay as they are."""
    return bind(equation, *(with_lanes(one, lanes) for one in operands))[0]


def _reduction(combine: Callable[[Array, Array], Array]) -> Callable[..., Array | None]:
    """The rule for an operation that reduces an array along some axes by `combine`."""

    def rule(equation: JaxprEqn, lanes: int, operand: Value) -> Array | None:
        if not operand.array.size:
            return None
        return reduced(combine, operand.array, equation.params["axes"])

    return rule


def reduced(combine: Callable[[Array, Array], Array], array: Array, axes: Any) -> Array:
    """XLA's own reductions do not vectorise over the lanes."""

    def add_term(total: Array, term: Array) -> tuple[Array, None]:
        return combine(total, term), None

    for axis in sorted(axes, reverse=True):
        terms = jnp.moveaxis(array, axis, 0)
        if len(terms) <= _MOST_UNROLLED:
            array = reduce(combine, (terms[k] for k in range(len(terms))))
        elif combine is lax.add:  # a first term taken apart would have its whole formula compiled
            array, _ = lax.scan(add_term, lax.full(terms.shape[1:], 0, terms.dtype), terms)
        else:
            array, _ = lax.scan(add_term, terms[0], terms)
    return array


def _product(equation: JaxprEqn, lanes: int, left: Value, right: Value) -> Array | None:
    """A small product of matrices, as a sum of elementwise products."""
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    a, b = with_lanes(left, lanes), with_lanes(right, lanes)
    shape, terms = _shape_of(equation), prod(a.shape[axis] for axis in left_summed)
    if not 0 < terms * prod(shape) <= _MOST_PRODUCTS or not a.dtype == b.dtype == np.float64:
        return None

    def laid_out(array: Array, summed: Any, batch: Any) -> Array:
        """(term, batch, own, lane)."""
        own = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *batch)]
        in_order = array.transpose(*summed, *batch, *own, array.ndim - 1)
        return in_order.reshape(terms, prod(array.shape[axis] for axis in batch), -1, lanes)

    a, b = laid_out(a, left_summed, left_batch), laid_out(b, right_summed, right_batch)
    return reduced(lax.add, a[:, :, :, None] * b[:, :, None], [0]).reshape(*shape, lanes)


_QUICKER: dict[str, Callable[..., Array]] = {"log": logarithm.log, "log1p": logarithm.log1p}


def as_written(equation: JaxprEqn, lanes: int, operands: Sequence[Value]) -> Array | None:
    """A quicker form of an operation whose arrays have their lanes already, if there is one."""
    name, array = equation.primitive.name, operands[0].array if operands else None
    if not isinstance(array, Array) or array.shape[-1:] != (lanes,) or array.dtype != np.float64:
        return None
    if name in _QUICKER:
        return _QUICKER[name](array)
    axes = equation.params.get("axes", ())
    if name != "reduce_sum" or array.ndim - 1 in axes or not array.size:
        return None
    if max((array.shape[axis] for axis in axes), default=0) <= _MOST_UNROLLED:
        return None
    return reduced(lax.add, array, axes)


RULES: dict[str, Callable[..., Array | None]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "concatenate": _joined,
    "stack": _joined,
    "reduce_sum": _reduction(lax.add),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "dot_general": _product,
}
