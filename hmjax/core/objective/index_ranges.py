"""Show in NumPy that a traced function's indices are in range, so that no check need be compiled.

Each array is stood for by the set of values that its entries can take, over all the series of a
batch and all the turns of a loop. A set may be too wide, and is never too narrow. So a function
that passes has no bad index, and one that does not may still have none.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from hmjax.core.arrays import Numbers
from hmjax.core.backend.interpreter import CALLS, MOVES, Loop, interpret, is_indexing, loop_of
from hmjax.core.objective.call_sites import Call, indexing_call

_MOST_COMBINATIONS = 2**20
_WIDEST_SPAN = 2**16
_MOST_AXES = 8
_IN_NUMPY: dict[str, Callable[..., Numbers]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod,
    "max": np.maximum, "min": np.minimum, "abs": np.abs, "sign": np.sign, "floor": np.floor,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or,
    "not": np.invert, "convert_element_type": np.asarray, "copy": np.asarray,
    "div": lambda a, b: (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else None,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}  # fmt: skip


class _Set(NamedTuple):
    """The values that the entries of an array can take."""

    values: Numbers
    origin: object
    """Arrays that were made entry by entry from one array share it, and their values pair up."""
    columns: "Sequence[_Set | None]" = ()
    """For indices into several axes, the set at each place on the last axis."""


def are_in_range(program: Any, distinct: Sequence[bytes | None]) -> bool:
    """Whether every plain index of a closed jaxpr is sure to be in range.

    `distinct` has the bytes of the values that each input holds, or None where they are not known.
    """
    doubts: list[Call] = []

    def run(outer: Call | None, inner: Any, given: Sequence[_Set | None]) -> list[_Set | None]:
        return interpret(inner, given, partial(rule, outer), _of_constant, inlined=())

    def rule(outer: Call | None, equation: JaxprEqn, given: list[Any]) -> Sequence[_Set | None]:
        name, parameters = equation.primitive.name, equation.params
        if name in CALLS:
            return run(indexing_call(equation, outer), parameters[CALLS[name]], given)
        if is_indexing(equation) and not _fits(equation, given):
            call = indexing_call(equation, outer)
            doubts.extend([call] if call and call.is_plain_indexing else [])
        elif name == "cond":
            for branch in parameters["branches"]:
                run(outer, branch, given[1:])
        elif loop := loop_of(equation):
            carried = _counters(loop, given[loop.carried], parameters.get("length"))
            run(
                outer,
                loop.body,
                [*given[loop.constants], *carried, *map(_moved, given[loop.scanned])],
            )
            if name == "while":
                run(outer, parameters["cond_jaxpr"], [*given[: loop.constants.start], *carried])
        elif equation.outvars:
            return [_result(equation, given) for _ in equation.outvars]
        return [None] * len(equation.outvars)

    inputs = [
        None if one is None else _Set(np.frombuffer(one, kind.dtype), object())
        for one, kind in zip(distinct, program.in_avals, strict=True)
    ]
    with np.errstate(all="ignore"):
        run(None, program, inputs)
    return not doubts


def span_of(array: Numbers) -> Numbers:
    """Every code from an array's least to its greatest. If they are no codes, its own values."""
    if array.dtype.kind in "iu" and array.size:
        least, most = int(array.min()), int(array.max())
        if most - least < _WIDEST_SPAN:
            return np.arange(least, most + 1, dtype=array.dtype)
    return np.unique(array)


def _set_of(array: Numbers, columns: Sequence[_Set | None] = ()) -> _Set:
    return _Set(np.unique(array), object(), columns)


def _of_constant(constant: Any) -> _Set | None:
    """None for an array of floats, which is seldom an index and may be long, or for a tracer."""
    kind = getattr(getattr(constant, "dtype", np.dtype(float)), "kind", "")
    if not kind or kind not in ("biu" if np.ndim(constant) else "biuf"):
        return None
    try:
        array = np.asarray(constant)
    except TypeError:
        return None
    is_narrow = array.ndim and 1 < array.shape[-1] <= _MOST_AXES
    return _set_of(array, [*map(_set_of, np.moveaxis(array, -1, 0))] if is_narrow else ())


def _moved(one: _Set | None) -> _Set | None:
    return one and _Set(one.values, object())


def _fits(equation: JaxprEqn, given: list[_Set | None]) -> bool:
    """Whether a read or a write stays inside its array."""
    shape, indices = equation.invars[0].aval.shape, given[1:]  # type: ignore[attr-defined]
    axes: Sequence[int] = range(len(shape))
    if numbers := equation.params.get("dimension_numbers"):
        axes = numbers[2]
        indices = [*given[1].columns] if given[1] and given[1].columns else [given[1]] * len(axes)
    sizes = equation.params.get("slice_sizes", [1] * len(shape))
    return all(
        one is not None and ((one.values >= 0) & (one.values <= shape[axis] - sizes[axis])).all()
        for axis, one in zip(axes, indices, strict=True)
    )


def _result(equation: JaxprEqn, given: list[Any]) -> _Set | None:
    """The set of an operation's result, if there is a rule for it and its operands are known."""
    name, parameters = equation.primitive.name, equation.params
    result: Any = equation.outvars[0].aval
    if name == "iota":
        return _set_of(np.arange(result.shape[parameters["dimension"]], dtype=result.dtype))
    if name in ("argmax", "argmin"):
        return _set_of(np.arange(equation.invars[0].aval.shape[parameters["axes"][0]]))  # type: ignore[attr-defined]
    if name in MOVES or name == "dynamic_slice":
        return _moved(given[0])
    if any(one is None for one in given):
        return None
    if name == "concatenate":
        is_by_axis = parameters["dimension"] == result.ndim - 1 and result.shape[-1] == len(given)
        is_by_axis &= all(one.aval.size for one in equation.invars)  # type: ignore[attr-defined]
        return _set_of(np.concatenate([one.values for one in given]), given * is_by_axis)
    if name not in _IN_NUMPY:
        return None

    # Values of different origins can meet in any combination, so each origin gets an axis.
    sizes = {one.origin: one.values.size for one in given if one.values.size != 1}
    if prod(sizes.values()) > _MOST_COMBINATIONS:
        return None
    grids = [
        one.values.reshape([-1 if o is one.origin else 1 for o in sizes] or 1) for one in given
    ]
    if (values := _IN_NUMPY[name](*grids)) is None:
        return None
    values = values.astype(result.dtype)
    return _Set(values, *sizes) if len(sizes) == 1 else _set_of(values)


def _counters(loop: Loop, first: list[_Set | None], turns: int | None) -> list[_Set | None]:
    """The set of each value that a loop carries, if it only gains a constant at each turn."""
    body = loop.body.jaxpr
    makers = {id(one.outvars[0]): one for one in body.eqns if one.primitive.name in ("add", "sub")}
    carried = body.invars[loop.constants.stop - loop.constants.start :]

    def counter(start: _Set | None, before: Any, after: Any) -> _Set | None:
        if start is None or turns is None or not (maker := makers.get(id(after))):
            return None
        own, step = maker.invars
        if own is not before or not isinstance(step, Literal) or before.aval.dtype.kind != "i":
            return None
        gains = np.arange(turns) * int(step.val) * (1 if maker.primitive.name == "add" else -1)
        return _set_of(np.add.outer(start.values, gains).astype(before.aval.dtype))

    return [*map(counter, first, carried, body.outvars)]
