"""Find the log densities that a traced likelihood adds, where an nll should subtract them.

A density is a call of any `logpdf` or `logpmf`. It is followed only through sums, and through
factors whose sign is known.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from hmjax.core.arrays import Numbers
from hmjax.core.backend.interpreter import MOVES, Sources, loop_of
from hmjax.core.objective.call_sites import Line, Run, interpret_by_line

_KEEP_SIGNS = MOVES | {"convert_element_type", "copy", "dynamic_slice", "reduce_sum", "cumsum"}
_SUMS = frozenset(["add", "add_any", "sub", "neg", "concatenate", "stack", "select_n"])
_PRODUCTS = frozenset(["mul", "div", "dot_general"])


class SignedDensity(NamedTuple):
    """A log density, as a part of a sum."""

    line: Line
    sign: int
    """Of its factor in the sum. It is 0 if that is not known, or the sum is not linear in it."""
    sources: Sources


class _Signed(NamedTuple):
    sign: int
    """1 if no entry is under 0, −1 if none is over, and 0 if neither is known."""
    sources: Sources = frozenset()
    terms: tuple[SignedDensity, ...] = ()

    def times(self, sign: int) -> "_Signed":
        terms = tuple(one._replace(sign=one.sign * sign) for one in self.terms)
        return _Signed(self.sign * sign, self.sources, terms)


def densities_in(
    program: Any, names: Sequence[str], leaves: Sequence[Numbers]
) -> tuple[SignedDensity, ...]:
    """The log densities in the result of a closed jaxpr, at these inputs."""
    given = [_Signed(_sign(a), frozenset([name])) for name, a in zip(names, leaves, strict=True)]
    return interpret_by_line(program, given, _rule, lambda one: _Signed(_sign(one)))[0].terms


def _sign(array: Numbers) -> int:
    if not isinstance(getattr(array, "dtype", np.dtype(float)), np.dtype):  # a random key
        return 0
    array = np.asarray(array)
    return 1 if not (array < 0).any() else -int(not (array > 0).any())


def _rule(equation: JaxprEqn, given: list[_Signed], line: Line | None, run: Run) -> list[_Signed]:
    name, sources = equation.primitive.name, frozenset().union(*(one.sources for one in given))
    parts, sign = [one.times(0) for one in given], 0
    if line and line.density:
        parts = [_Signed(0, sources, (SignedDensity(line, 1, sources),))]
    elif loop := loop_of(equation):
        given[loop.carried] = [_Signed(0, sources, one.terms) for one in given[loop.carried]]
        return run(loop.body, given[loop.constants.start :])
    elif name in _KEEP_SIGNS:
        parts, sign = given[:1], given[0].sign
    elif name in _SUMS:
        parts = given[name == "select_n" :]
        parts[-1] = parts[-1].times(-1 if name in ("sub", "neg") else 1)
        sign = parts[0].sign * (len({one.sign for one in parts}) == 1)
    elif name in _PRODUCTS:
        parts = [given[0].times(given[1].sign), given[1].times(given[0].sign * (name != "div"))]
        sign = prod(one.sign for one in given)
    elif name in ("lt", "le", "gt", "ge", "eq", "ne", "not", "and", "or", "is_finite", "exp"):
        sign = 1
    terms = tuple(dict.fromkeys(term for one in parts for term in one.terms))
    return [_Signed(sign, sources, terms)] * len(equation.outvars)
