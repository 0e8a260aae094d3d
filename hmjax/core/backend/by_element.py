"""A small program written out element by element, as the body of a GPU kernel must be.

One axis of its arrays, known by its length, runs over the lanes. Each other element becomes a value
of its own, a vector of lanes. A program that mixes lanes, or indexes by data, is `Unsupported`.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import starmap
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from hmjax.core.arrays import Ints
from hmjax.core.backend.interpreter import CALLS, bind, interpret

_MOST_VALUES = 8000
"""A longer kernel takes too long to compile, and its values do not fit in registers."""

_OF_FLOATS = frozenset(
    """abs atan2 ceil cos div exp expm1 floor integer_pow log log1p logistic pow rsqrt sin sqrt
    square tanh""".split()  # noqa: SIM905
)
_OF_ANY = frozenset(
    "add add_any and convert_element_type eq ge gt le lt mul ne not or select_n sub".split()  # noqa: SIM905
)


def _max(a: Array, b: Array) -> Array:
    return lax.select((a > b) | (a != a), a, b)


def _min(a: Array, b: Array) -> Array:
    return lax.select((a < b) | (a != a), a, b)


_REWRITTEN: dict[str, Callable[..., Array]] = {
    # Triton's own maximum and minimum drop a NaN, and its negation drops the sign of a zero.
    "max": _max,
    "min": _min,
    "neg": lambda a: a * -1,
    "sign": lambda a: jnp.where(a > 0, 1, jnp.where(a < 0, -1, a)),
    "is_finite": lambda a: abs(a) < np.inf,
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": _max,
    "reduce_min": _min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


class Unsupported(Exception):
    """The program cannot be written out by element."""


class ByElement:
    """Runs programs on arrays of *numbers*, each of which stands for one of `values`.

    Such an array has the shape of the program's own, with 1 in place of the `lanes`. Each value is
    a vector of `block` lanes. With no `block`, the program is only checked.
    """

    def __init__(self, lanes: int, block: int | None = None) -> None:
        self.values: list[Any] = []
        self._lanes, self._block = lanes, block

    def lane_axis(self, shape: Sequence[int]) -> int | None:
        """The axis of the lanes, if there is one."""
        axes = [axis for axis, length in enumerate(shape) if length == self._lanes]
        if len(axes) > 1:
            raise Unsupported
        return axes[0] if axes else None

    def without_lanes(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of an array's numbers."""
        axis = self.lane_axis(shape)
        return tuple(1 if own == axis else length for own, length in enumerate(shape))

    def numbered(self, values: Sequence[Any], shape: Sequence[int]) -> Ints:
        """Keep the `values` of an array of this shape, and give their numbers."""
        first = len(self.values)
        self.values += values
        return np.arange(first, len(self.values)).reshape(self.without_lanes(shape))

    def run(self, program: Any, given: Sequence[Ints]) -> list[Ints]:
        """The numbers of a jaxpr's results, from those of its inputs."""
        return interpret(program, given, self._rule, self._constant, [*CALLS])

    def _each(self, function: Callable[..., Array], *arrays: Any, numbered: bool = True) -> Ints:
        """`function` of the corresponding elements of some arrays, which are broadcast."""
        each = np.broadcast(*arrays)
        if len(self.values) + each.size > _MOST_VALUES:
            raise Unsupported
        operands = ([self.values[k] for k in own] if numbered else own for own in each)
        first = len(self.values)
        self.values += [*starmap(function, operands)] if self._block else [None] * each.size
        return np.arange(first, len(self.values)).reshape(each.shape)

    def _constant(self, array: Any) -> Ints:
        if self.lane_axis(np.shape(array)) is not None or not hasattr(array, "__float__"):
            raise Unsupported
        array = np.asarray(array)
        return self._each(partial(jnp.full, self._block, dtype=array.dtype), array, numbered=False)

    def _rule(self, equation: JaxprEqn, given: list[Ints]) -> list[Ints]:
        name, parameters = equation.primitive.name, equation.params
        kinds: Any = [one.aval for one in (*equation.invars, *equation.outvars)]
        if not equation.outvars or any(np.dtype(one.dtype).kind not in "fib" for one in kinds):
            raise Unsupported
        axes = [self.lane_axis(one.shape) for one in kinds]
        shapes = [self.without_lanes(one.shape) for one in kinds[len(given) :]]

        if name in _REWRITTEN:
            return [self._each(_REWRITTEN[name], *given)]
        is_of_floats = name in _OF_FLOATS and all(one.dtype.kind == "f" for one in kinds)
        if is_of_floats or (name in _OF_ANY and (name != "select_n" or kinds[0].dtype == bool)):
            return [self._each(lambda *own: bind(equation, *own)[0], *given)]
        if name in _REDUCTIONS and axes[0] not in parameters["axes"] and given[0].size:
            terms = np.moveaxis(given[0], parameters["axes"], range(len(parameters["axes"])))
            return [reduce(partial(self._each, _REDUCTIONS[name]), terms.reshape(-1, *shapes[0]))]
        if name == "dot_general" and {one.dtype for one in kinds} == {np.dtype(float)}:
            return [self._product(given, parameters["dimension_numbers"], axes).reshape(shapes[0])]
        if name == "iota" and parameters["dimension"] != axes[0]:
            counts = np.indices(shapes[0], parameters["dtype"])[parameters["dimension"]]
            return [self._constant(counts)]
        if _keeps_lanes_apart(name, parameters, [one.shape for one in kinds], axes, len(given)):
            return _moved(name, parameters, given, shapes)
        raise Unsupported

    def _product(self, given: list[Ints], dimensions: Any, axes: list[int | None]) -> Ints:
        """A `dot_general`, as (batch, row, column)."""
        matrices = []
        for array, summed, batch, lane_axis in zip(given, *dimensions, axes, strict=False):
            if lane_axis in summed or not array.size:
                raise Unsupported
            free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
            counts = (prod(array.shape[axis] for axis in own) for own in (summed, batch, free))
            matrices.append(array.transpose(*summed, *batch, *free).reshape(*counts))
        terms = self._each(lax.mul, matrices[0][..., None], matrices[1][:, :, None])
        return reduce(partial(self._each, lax.add), terms)


def _keeps_lanes_apart(
    name: str, parameters: Any, shapes: list[Any], axes: list[int | None], inputs: int
) -> bool:
    """Whether an operation only moves elements, and none to another lane.

    `shapes`, and the `axes` of the lanes, are those of its inputs and then of its results.
    """
    first, last = axes[0], axes[-1]
    if name in ("broadcast_in_dim", "transpose", "squeeze"):
        return inputs == 1
    if name == "reshape" and parameters["dimensions"] is None:
        if first is None or last is None:
            return first is last
        return prod(shapes[0][:first]) == prod(shapes[-1][:last])
    if name == "pad":
        return first == last and (first is None or not any(parameters["padding_config"][first]))
    if name == "rev":
        return first not in parameters["dimensions"]
    if name in ("stack", "unstack"):
        return (last if name == "stack" else first) != parameters["axis"]
    if name in ("slice", "split", "concatenate"):
        along = parameters.get("axis", parameters.get("dimension", -1))
        return len(set(axes)) == 1 and first != along
    return False


def _moved(name: str, parameters: Any, given: list[Ints], shapes: list[Any]) -> list[Ints]:
    """The results, of these `shapes`, of an operation that `_keeps_lanes_apart`."""
    array, shape = given[0], shapes[0]
    match name:
        case "broadcast_in_dim":
            new = [k for k in range(len(shape)) if k not in parameters["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(array, tuple(new)), shape)]
        case "transpose":
            return [array.transpose(parameters["permutation"])]
        case "rev":
            return [np.flip(array, parameters["dimensions"])]
        case "slice":
            strides = parameters["strides"] or [1] * array.ndim
            spans = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
            return [array[*spans]]
        case "split":
            return np.split(array, np.cumsum(parameters["sizes"])[:-1], parameters["axis"])
        case "unstack":
            return [*np.moveaxis(array, parameters["axis"], 0)]
        case "stack":
            return [np.stack(given, parameters["axis"])]
        case "concatenate":
            return [np.concatenate(given, parameters["dimension"])]
        case "pad":
            padded = np.full(shape, given[1])
            for place in np.ndindex(array.shape):
                steps = zip(place, parameters["padding_config"], strict=True)
                to = tuple(before + k * (1 + between) for k, (before, _, between) in steps)
                if all(0 <= k < length for k, length in zip(to, shape, strict=True)):
                    padded[to] = array[place]
            return [padded]
    return [array.reshape(shape)]
