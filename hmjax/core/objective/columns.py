"""Find where a column of shape (n, 1) is silently broadcast against a vector of shape (n,).

That gives an (n, n) array, whose sum is a likelihood of every pair of rows. A vector counts only if
broadcasting itself laid it along the second axis, and a column if it came in as one. So an outer
product that the author spelled out, on either side, is left alone. A column that is sliced from a
matrix or closed over may be spelled out too, and counts only if a density of the pairs is summed.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from hmjax.core.backend.interpreter import ELEMENTWISE, loop_of
from hmjax.core.objective.call_sites import Line, Run, interpret_by_line

_SLICED, _CLOSED_OVER = "A slice", "An array from outside the function"


class _Mark(NamedTuple):
    column: str | None
    """The input whose shape an array has inherited. None for a vector that was made a row."""
    within: Line | None = None
    """The call that broadcast it, outside which the mark means nothing."""


class _Pairs(NamedTuple):
    """An (n, n) array from a column that may be meant, and the line that made it."""

    column: str
    line: Line
    is_density: bool


def broadcast_columns(program: Any, names: Sequence[str]) -> list[tuple[Line, str]]:
    """For each input of a closed jaxpr that is broadcast so, the first such line and a warning."""
    shapes = dict(zip(names, (one.shape for one in program.in_avals), strict=True))
    found: dict[str, tuple[Line, str]] = {}

    def rule(equation: JaxprEqn, given: list[Any], line: Line | None, run: Run) -> list[Any]:
        name, results = equation.primitive.name, [_shape(one) for one in equation.outvars]
        if loop := loop_of(equation):
            steps = [None] * len(given[loop.scanned])
            run(loop.body, [*given[loop.constants], *given[loop.carried], *steps])
        for branch in equation.params["branches"] if name == "cond" else ():
            run(branch, given[1:])
        for pairs in (one for one in given if isinstance(one, _Pairs)):
            if name == "reduce_sum" and pairs.is_density and {0, 1} <= {*equation.params["axes"]}:
                note(pairs.column, pairs.line, _shape(equation.invars[0])[0])
            pairs = pairs._replace(is_density=pairs.is_density or bool(line and line.density))
            return [pairs if name in ELEMENTWISE else None] * len(results)
        marks = [one for one in given if one and one.within in (None, line)]
        columns = (one for one in marks if one.column)
        column = max(columns, key=lambda one: one.column in shapes, default=None)
        row = next((one for one in marks if not one.column), None)

        if name == "broadcast_in_dim" and line:
            was, (now,) = _shape(equation.invars[0]), results
            axes = tuple(equation.params["broadcast_dimensions"])
            if axes[:1] == (1,) and prod(was) == was[0] > 1 and not column:
                return [_Mark(None, line)]
            if marks and axes[:2] == (0, 1) and _is_square(now):
                return [marks[0]._replace(within=line)]
        if name in ELEMENTWISE and column and row and line and _is_square(results[0]):
            if column.column not in shapes:
                return [_Pairs(column.column, line, bool(line.density))]
            note(column.column, line, results[0][0])
            return [None]
        if name in ELEMENTWISE and len(marks) == 1 and marks[0].within:
            return [marks[0] if results[0] in map(_shape, equation.invars) else None]
        column = column or (_Mark(_SLICED) if name in ("slice", "gather") else None)
        return [column if _is_column(shape) else None for shape in results]

    def note(name: str, line: Line, n: int) -> None:
        warning = (
            f"{name} has the shape {shapes.get(name, (n, 1))}, so {line} broadcasts a column "
            f"against a vector and pairs every row with every other, as ({n}, {n}). Give it one "
            "axis, as with .ravel(). If all the pairs are meant, write the vector as x[None, :]."
        )
        found.setdefault(name, (line, warning))

    def mark(name: str, shape: tuple[int, ...]) -> _Mark | None:
        return _Mark(name) if _is_column(shape) and shape[0] > 1 else None

    inputs = [mark(name, shape) for name, shape in shapes.items()]
    interpret_by_line(program, inputs, rule, lambda array: mark(_CLOSED_OVER, np.shape(array)))
    return [*found.values()]


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _is_column(shape: tuple[int, ...]) -> bool:
    """Here and below, a further axis of length 1 is the lane."""
    return len(shape) > 1 and prod(shape) == shape[0]


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and shape[0] == shape[1] > 1 and prod(shape[2:]) == 1
