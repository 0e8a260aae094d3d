"""Trace a NaN or an infinity in a likelihood, or in its derivatives, back to where it was made.

The program is run an operation at a time, and every array is kept. One bad entry of the result is
then followed backward, so that a NaN which is masked on the way is never blamed. A derivative is
only another program, whose operations keep the lines of those that they differentiate.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from hmjax.core.arrays import Bools, Numbers
from hmjax.core.backend.interpreter import ELEMENTWISE, MOVES, Loop, bind, loop_of
from hmjax.core.objective.call_sites import Line, Run, interpret_by_line
from hmjax.core.parameters.elements import Axes

_MOST_IN_A_LOOP = 50_000
"""Operations. A longer loop is run whole, and is blamed whole."""
_MOST_VISITED, _MOST_NAMED = 300, 3
_CLOSED_OVER = "an array from outside the function"
_JOINS = frozenset(["concatenate", "stack"])
_WHAT = "likelihood", "gradient", "Hessian"
_OPERATIONS = {
    "log": "the logarithm of {}",
    "log1p": "the logarithm of 1 + {}",
    "sqrt": "the square root of {}",
    "exp": "the exponential of {}",
    "div": "{} / {}",
    "pow": "{} to the power {}",
    "lgamma": "the log gamma function of {}",
    "cholesky": "the Cholesky factor of a matrix that is not positive definite",
}
_MASK_FIRST = (
    "To leave a term out, put a harmless number in first: a jnp.where afterwards does not protect "
    "the derivative."
)


@dataclass(frozen=True, eq=False)
class _Node:
    """An array, with the operation that made it. An input has only a name."""

    array: Any
    name: str = ""
    operands: Sequence["_Node"] = ()
    operation: Callable[..., Numbers] | None = None
    line: Line | None = None
    axes: Sequence[int] = ()
    """Those that a reduction removes."""
    labels: Axes | None = None

    @property
    def is_literal(self) -> bool:
        """Whether it is a number written in the code, perhaps broadcast."""
        node = self
        while len(node.operands) == 1:
            node = node.operands[0]
        return not node.name

    def at(self, place: int) -> Any:
        return np.asarray(self.array).flat[place]

    def bad(self, or_zero: bool = False) -> Numbers:
        """The flat places of the entries that are not finite."""
        if not jnp.issubdtype(jnp.result_type(self.array), jnp.inexact):
            return np.zeros(0, int)
        return np.flatnonzero(_is_bad(np.asarray(self.array), or_zero))


def _is_bad(array: Numbers, or_zero: bool) -> Numbers:
    return ~np.isfinite(array) | (or_zero & (array == 0))


_Entry: TypeAlias = tuple[_Node, int]


def why_not_finite(
    program: Any,
    names: Sequence[str],
    leaves: Sequence[Numbers],
    moves: Sequence[Bools],
    labels: Mapping[str, Axes],
    where: str,
) -> str:
    """What made a closed jaxpr's result, gradient or Hessian not finite, or "" if they all are.

    The parameters are the first inputs, and `moves` marks the entries of each that are estimated.
    Some `names` have `labels`. `where` says what point this is, such as "at the start".
    """
    inputs = [
        _Node(np.asarray(leaf), name, labels=labels.get(name))
        for name, leaf in zip(names, leaves, strict=True)
    ]
    for order, derivative in enumerate(_derivatives(program, leaves, moves)):
        results = interpret_by_line(derivative, inputs, _rule, _constant)
        for result, matters in zip(results, moves if order else [np.ones(1, bool)], strict=True):
            for place in np.intersect1d(result.bad(), np.flatnonzero(matters))[:1]:
                cause = _cause(_trail(result, place), order)
                return f"The {_WHAT[order]} is {result.at(place)} {where}. {cause}"
    return ""


def _derivatives(program: Any, leaves: Sequence[Numbers], moves: Sequence[Bools]) -> Iterator[Any]:
    """The program, that of its gradient, and that of the gradient's change along a line."""

    def gradient(*given: Numbers) -> Any:
        def value(*own: Numbers) -> Numbers:
            return jaxpr_as_fun(program)(*own)[0].sum().astype(float)

        return jax.grad(value, range(len(moves)))(*given)

    def change(*given: Numbers) -> Any:
        def of_moving(step: Numbers) -> Any:
            moved = [jnp.where(m, a + step, a) for m, a in zip(moves, given, strict=False)]
            return gradient(*moved, *given[len(moves) :])

        return jax.jvp(of_moving, (0.0,), (1.0,))[1]

    yield program
    for function in (gradient, change) if moves else ():
        yield jax.make_jaxpr(function)(*leaves)


def _constant(array: Numbers) -> _Node:
    return _Node(array, _CLOSED_OVER if np.ndim(array) else "")


def _rule(equation: JaxprEqn, given: list[_Node], line: Line | None, run: Run) -> list[_Node]:
    name = equation.primitive.name
    if not equation.outvars:  # it only prints
        return []
    if name == "cond":
        return run(equation.params["branches"][int(given[0].array)], given[1:])
    if (loop := loop_of(equation)) and (results := _unrolled(equation, loop, given, run)):
        return results

    def operation(k: int, *arrays: Numbers) -> Numbers:
        return bind(equation, *arrays)[k]

    arrays = bind(equation, *(one.array for one in given))
    axes = equation.params.get("axes", ())
    return [_Node(a, name, given, partial(operation, k), line, axes) for k, a in enumerate(arrays)]


def _unrolled(equation: JaxprEqn, loop: Loop, given: list[_Node], run: Run) -> list[_Node]:
    """A loop's results, a turn at a time. None of them if it is too long."""
    parameters, carried = equation.params, given[loop.carried]
    most = _MOST_IN_A_LOOP // (1 + _work(loop.body.jaxpr))
    if equation.primitive.name == "while":
        for turn in count():
            if not run(parameters["cond_jaxpr"], given[: loop.constants.start] + carried)[0].array:
                return carried
            if turn > most:
                break
            carried = run(loop.body, given[loop.constants] + carried)
    if not 0 < parameters.get("length", 0) <= most:
        return []

    def moved(name: str, operation: Callable[..., Numbers], nodes: Sequence[_Node]) -> _Node:
        return _Node(operation(*(one.array for one in nodes)), name, nodes, operation)

    order, outputs = -1 if parameters["reverse"] else 1, []
    for turn in range(parameters["length"])[::order]:
        take = partial(np.take, indices=turn, axis=0)
        own = [moved("slice", lambda a, f=take: f(np.asarray(a)), [x]) for x in given[loop.scanned]]
        results = run(loop.body, given[loop.constants] + carried + own)
        carried = results[: len(carried)]
        outputs.append(results[len(carried) :])
    stacks = zip(*outputs[::order], strict=True)
    return carried + [moved("stack", lambda *each: np.stack(each), nodes) for nodes in stacks]


def _work(program: Jaxpr) -> int:
    """About how many operations it runs."""
    return sum(
        1 + one.params.get("length", 1) * sum(map(_work, jaxprs_in_params(one.params)))
        for one in program.eqns
    )


def _trail(node: _Node, place: int) -> list[_Entry]:
    """From an entry that is not finite, back through such entries to the first.

    It may pass through zeros, as from the logarithm of a mixture to a log density of −∞.
    """
    trail = [(node, place)]
    while earlier := _spoiled_by(*trail[-1]):
        trail.append(earlier)
    while trail[-1][0].at(trail[-1][1]) == 0:
        trail.pop()
    return trail


def _spoiled_by(node: _Node, place: int) -> _Entry | None:
    """The operand's entry that makes this one 0 or not finite, and is so itself, if any."""
    or_zero = node.name == "log" or node.at(place) == 0
    if (sources := _sources(node, place)) is not None:
        if node.name == "select_n" and sources[1][0].is_literal:  # what did the test look at?
            tested = (one for one in _ancestors(sources[:1]) if not one[0].is_literal)
            return next(((a, k) for a, k in tested if not np.isfinite(a.at(k))), None)
        bad = [(a, k) for a, k in sources[node.name == "select_n" :] if _is_bad(a.at(k), or_zero)]
        return min(bad, key=lambda one: one[0].at(one[1]) == 0, default=None)
    suspects = [(k, own) for k, one in enumerate(node.operands) for own in one.bad(or_zero)]

    def spoils(last: int) -> bool:
        """Whether the entry is still bad when the suspects after this one are mended."""
        assert node.operation is not None
        arrays = [np.array(one.array) for one in node.operands]
        for k, own in suspects[last + 1 :]:
            arrays[k].flat[own] = 0.5
        return _is_bad(np.asarray(node.operation(*arrays)).flat[place], or_zero)

    # A factor or a loop may be spoiled by the mending itself, and then mixes all its entries.
    is_all_bad = not or_zero and len(node.bad()) == np.size(node.array)
    if not suspects or (not is_all_bad and spoils(-1)):
        return None
    k, own = suspects[bisect_left(range(len(suspects) - 1), True, key=spoils)]
    return node.operands[k], own


def _sources(node: _Node, place: int) -> list[_Entry] | None:
    """The entries that this one was made from. None for an operation that mixes many."""
    if node.operation is None:
        return None
    if node.name in ELEMENTWISE:
        index, entries = np.unravel_index(place, np.shape(node.array)), []
        for one in node.operands:
            shape = np.shape(one.array)
            own = np.ravel_multi_index(index, shape, mode="clip") if shape else 0
            entries.append((one, int(own)))
        if node.name == "select_n":
            return [entries[0], entries[1 + int(entries[0][0].at(entries[0][1]))]]
        if node.name in ("or", "and"):  # only those that decide it
            return [(one, k) for one, k in entries if one.at(k) == node.at(place)]
        return entries
    if node.name in ("reduce_and", "reduce_or"):
        (one,) = node.operands
        places = np.arange(np.size(one.array)).reshape(np.shape(one.array))
        groups = np.moveaxis(places, node.axes, range(len(node.axes))).reshape(
            -1, np.size(node.array)
        )
        return [(one, int(k)) for k in groups[:, place] if one.at(k) == node.at(place)]
    if node.name not in MOVES | _JOINS and node.name != "dynamic_slice":
        return None

    # Move the entries' own numbers in the same way.
    moved = node.operands if node.name in _JOINS else node.operands[:1]
    ends = np.cumsum([0, *(np.size(one.array) for one in moved)])
    arrays = [one.array for one in node.operands]
    for k, one in enumerate(moved):
        arrays[k] = np.arange(ends[k], ends[k + 1], 1.0).reshape(np.shape(one.array))
    number = np.asarray(node.operation(*arrays)).flat[place]
    if not 0 <= number < ends[-1]:  # a read out of range
        return []
    k = int(np.searchsorted(ends, number, "right")) - 1
    return [(moved[k], int(number - ends[k]))]


def _cause(trail: list[_Entry], order: int) -> str:
    """In words, how the last entry of a trail came about."""
    node, place = trail[-1]
    lines = [one.line for one, _ in trail[::-1] if one.line]
    line = str(lines[0]) if lines else "the likelihood"
    if node.name and not node.operation:
        uses = [one.line for one, _ in trail[::-1] if one.line and one.name not in MOVES]
        remedy = _MASK_FIRST if order else "Drop it, or put in a number and mask its term."
        remedy = remedy if node.name.startswith(("data", _CLOSED_OVER)) else ""
        return (
            f"{_named(node, place)}, and is used in {uses[0] if uses else line}. {remedy}".strip()
        )

    if node.is_literal:
        node, place = next((one for one in trail[::-1] if not one[0].is_literal), trail[0])
        line = str(node.line or line)
    first = _sources(node, place) or []
    nearest = _ancestors(first[:1] if node.name == "select_n" else first)
    named = (_named(one, k) for one, k in nearest if one.name and not one.operation)
    inputs = " and ".join(islice(named, _MOST_NAMED))
    there = f" where {inputs}" if inputs else ""
    if order:
        return (
            f"{line} has no finite derivative{there}. Keep it away from that point. {_MASK_FIRST}"
        )
    made = f"{line} gives {node.at(place)}"
    if node.name in _OPERATIONS:
        operands = (f"{one.at(k):.6g}" for one, k in first)
        made += f", from {_OPERATIONS[node.name].format(*operands)}{',' * bool(there)}"
    if node.name == "select_n" and node.line and node.line.density:
        whole = ", and counts must be whole" * (node.line.density == "logpmf")
        return f"{made}{there}. Values and parameters must be in the density's range{whole}."
    return f"{made}{there}. Check the data, the starts and the bounds."


def _ancestors(entries: list[_Entry]) -> Iterator[_Entry]:
    """These entries and those that they were made from, the nearest first."""
    queue, seen = deque(entries), set(entries)
    while queue and len(seen) < _MOST_VISITED:
        node, place = queue.popleft()
        yield node, place
        new = [one for one in _sources(node, place) or () if one not in seen]
        seen.update(new)
        queue.extend(new)


def _named(node: _Node, place: int) -> str:
    index = [int(k) for k in np.unravel_index(place, np.shape(node.array))]
    if node.labels:
        own = ", ".join(axis[k] for axis, k in zip(node.labels, index, strict=True))
        return f"{node.name}[{own}] is {node.at(place):.10g}"
    name = f"entry {index} of {node.name}" if node.name == _CLOSED_OVER else node.name
    return f"{name}{index if index and name == node.name else ''} is {node.at(place):.10g}"
