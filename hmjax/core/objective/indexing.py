"""Refuse a function whose result depends on an index that is out of range.

JAX raises no error for that. A read takes the last entry or NaN, and a write is dropped, so codes
that count from 1 would give a fit that looks sound. Usually `index_ranges` shows that no index is
bad. Otherwise the traced function is compiled with a *taint* beside each array: a code for the bad
index that each entry depends on, or 0. A mask made from the data alone, by `where` or by a factor
of 0, takes the taint away.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.extend.core import JaxprEqn
from jax.tree_util import keystr

from hmjax.core.arrays import ArrayModule, Floats, Ints, Numbers, Tree
from hmjax.core.backend import interpreter
from hmjax.core.backend.fingerprint import fingerprint
from hmjax.core.backend.interpreter import CALLS, ELEMENTWISE, MOVES, Loop, Sources, is_indexing
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import is_debugging, map_blocks, select_rows
from hmjax.core.backend.traced import Traced
from hmjax.core.objective.call_sites import Call, indexing_call
from hmjax.core.objective.columns import broadcast_columns
from hmjax.core.objective.index_ranges import are_in_range, span_of
from hmjax.core.parameters.elements import Elements
from hmjax.errors import InputError

_NUMBERS_A_CALL = 2**18
PARAMETER = "the parameter "
_FARTHEST = 2**31
"""A taint is 2 × this × the number of its site, counting from 1, plus the index plus this."""
_JOINS = frozenset(["concatenate", "stack", "pad", "tile"])


def check_indices(
    function: Callable[..., Tree], elements: Elements, values: Floats, rows: Tree, count: int
) -> None:
    """Refuse `function(p, data)` if a bad index reaches its result on any of `count` rows.

    `values` are the parameters, as (row, element).
    """
    if not is_debugging():
        checker, leaves = checker_for(function, elements, off_zero(values), rows, count)
        checker.check_indices(leaves, count)


def is_misindexed(
    function: Callable[..., Tree], elements: Elements, values: Array, row: Tree
) -> Tree:
    """The same test of one row that may be traced, or None if no index can be bad."""
    checker, leaves = checker_for(function, elements, off_zero(values), row, 1, jnp)
    if checker.is_in_range(leaves):
        return None
    return checker.kernel.function(lax.stop_gradient(leaves))[0] > 0


def off_zero(values: Numbers) -> Numbers:
    """A write of 0 is lost harmlessly, so none must be 0 just because a start is."""
    return values + 1e-6 * np.sqrt(np.arange(2, 2 + values.shape[1]))


def checker_for(
    function: Hashable,
    elements: Elements,
    values: Numbers,
    rows: Tree,
    count: int,
    xp: ArrayModule = np,
) -> tuple["Checker", list[Numbers]]:
    """The function's checker, which equal functions share, and its inputs with a row a series."""
    p = elements.split(xp.broadcast_to(values, (count, values.shape[1])))
    leaves, structure = jax.tree.flatten((p, rows))
    return _checker(function, structure, tuple((a.shape[1:], a.dtype) for a in leaves)), leaves


@lru_cache(maxsize=64)
def _checker(function: Callable[..., Tree], structure: Any, kinds: Sequence[Any]) -> "Checker":
    """The one place where a function is traced for a check."""
    p, data = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
    names = [PARAMETER + name for name in sorted(p)]
    names += [f"data{keystr(path)}" for path, _ in jax.tree.leaves_with_path(data)]
    return Checker(jax.make_jaxpr(lambda *given: function(*given))(p, data), names)


def is_built_in(function: object) -> bool:
    """Whether it is one of hmjax's models. What `core` wraps around a user's function is none."""
    home = str(getattr(function, "__module__", ""))
    return home.startswith("hmjax.") and not home.startswith("hmjax.core.")


def is_hmjaxs_own(function: object) -> bool:
    """Whether it holds no code of a user's, and so need not be traced for a check."""
    is_ours = str(getattr(function, "__module__", "")).startswith("hmjax.")
    return is_ours and not isinstance(function, Traced) and bool(fingerprint(function))


class _Site(NamedTuple):
    """One axis of one indexing."""

    call: Call
    array: Sources
    indices: Sources
    length: int
    last: int
    """The highest index allowed. For a slice, it is less than the last entry's."""

    def complaint(self, index: int, row: Ints | None) -> str:
        """The error's message, for an `index` that is out of range in a `row` of any batch."""
        index -= self.length * (index < 0)  # JAX has added the length once
        whose = f" from {' and '.join(sorted(self.indices))}" if 0 < len(self.indices) <= 3 else ""
        array = next(iter(self.array)) if len(self.array) == 1 else "the array"
        in_row = "" if row is None else f" in row {row} of the batch"
        from_one = " Indices count from 0: subtract 1 from R's codes." * int(index == self.last + 1)
        return (
            f"An index{whose} is {index}{in_row}, but there {array} takes only 0 to {self.last} "
            f"({self.call.place}). JAX would silently use another entry, or none.{from_one} If it "
            'is meant, say so, as in x.at[i].get(mode="clip") or x.at[i].add(y, mode="drop").'
        )


class _Tainted(NamedTuple):
    array: Any
    sources: Sources = frozenset()
    taint: Array | None = None

    @property
    def codes(self) -> Array:
        return jnp.zeros(jnp.shape(self.array)) if self.taint is None else self.taint

    @property
    def is_data(self) -> bool:
        """Whether no parameter changes it, so that as a mask it holds throughout a search."""
        return not any(name.startswith(PARAMETER) for name in self.sources)


class Checker:
    """What the checks know of one closed jaxpr, whose inputs have these names.

    Attributes:
        reads: The names of the inputs that the result depends on.
        columns: A line and a warning for each column that is silently broadcast.
    """

    def __init__(self, program: Any, names: Sequence[str]) -> None:
        self.program, self.names = program, names
        inputs = [frozenset([name]) for name in names]
        self.reads = frozenset().union(*interpreter.sources_of(program, inputs))
        made: Any = (a for one in interpreter.equations_in(program.jaxpr) for a in one.outvars)
        has_matrix = any(getattr(one.aval, "ndim", 0) > 1 for one in made)
        self.columns = broadcast_columns(program, names) if has_matrix else []
        self.sites: list[_Site] = []
        self._passes = lru_cache(maxsize=16)(partial(are_in_range, program))

    def check_indices(self, leaves: list[Numbers], count: int) -> None:
        """Refuse inputs, of `count` rows each, with which a bad index reaches the result."""
        if self.is_in_range(leaves):
            return
        numbers = max(1, sum(leaf[0].size for leaf in leaves))
        block = 1 if count == 1 else int(np.clip(_NUMBERS_A_CALL // numbers, 1, 128))
        taints = map_blocks(self.kernel, block, count, lambda some: (select_rows(leaves, some),))
        for row in np.flatnonzero(taints)[:1]:
            site, index = divmod(int(taints[row]), 2 * _FARTHEST)
            complaint = self.sites[site - 1].complaint
            raise InputError(complaint(index - _FARTHEST, None if count == 1 else row))

    def is_in_range(self, leaves: list[Numbers]) -> bool:
        """Whether NumPy alone can show that no index is bad, for any values of the parameters."""
        if self._behind_indices is None:
            return True
        pairs = zip(leaves, self._behind_indices, strict=True)
        known = [
            np.asarray(a) if needed and not isinstance(a, Tracer) else None for a, needed in pairs
        ]
        # New data mostly have the same least and greatest code, and so an answer that is kept.
        return any(
            self._passes(tuple(None if a is None else values_of(a).tobytes() for a in known))
            for values_of in (span_of, np.unique)
        )

    @cached_property
    def _behind_indices(self) -> list[bool] | None:
        """For each input, whether it is data from which an index is made. None with no index."""
        if not any(map(is_indexing, interpreter.equations_in(self.program.jaxpr))):
            return None
        found: set[str] = set()

        def visit(equation: JaxprEqn, operands: list[Sources]) -> None:
            if is_indexing(equation):
                found.update(*operands[1 : 2 if "dimension_numbers" in equation.params else None])

        interpreter.sources_of(self.program, [frozenset([name]) for name in self.names], visit)
        return [name in found and not name.startswith(PARAMETER) for name in self.names]

    @cached_property
    def kernel(self) -> Kernel:
        """The program that gives the taint of the result, for each row."""
        return Kernel(jax.vmap(self._taint), level=0)

    def _taint(self, leaves: list[Array]) -> Array:
        given = [_Tainted(a, frozenset([n])) for a, n in zip(leaves, self.names, strict=True)]
        return _worst(self._run(self.program, given, None))

    def _run(self, program: Any, given: Sequence[_Tainted], outer: Call | None) -> list[_Tainted]:
        return interpreter.interpret(
            program, given, partial(self._rule, outer), _Tainted, inlined=()
        )

    def _rule(
        self, outer: Call | None, equation: JaxprEqn, given: list[_Tainted]
    ) -> list[_Tainted]:
        name, call = equation.primitive.name, indexing_call(equation, outer)
        sources = frozenset().union(*(one.sources for one in given))
        if not equation.outvars:  # it only prints
            return []
        if name in CALLS:
            return self._run(equation.params[CALLS[name]], given, call)
        if name == "cond":
            pairs = self._switch(equation.params["branches"], given, call)
        elif loop := interpreter.loop_of(equation):
            pairs = self._loop(equation, loop, given, call)
        else:
            arrays = interpreter.bind(equation, *(one.array for one in given))
            if is_indexing(equation):
                taints = [self._indexed(equation, given, call, arrays[0])]
            else:
                taints = [*_spread(equation, given, arrays)]
            pairs = [*zip(arrays, taints, strict=True)]
        return [_Tainted(array, sources, taint) for array, taint in pairs]

    def _indexed(
        self, equation: JaxprEqn, given: list[_Tainted], call: Call | None, result: Array
    ) -> Array | None:
        """The taint of a read or a write: that of its array, and that of its indices."""
        name, parameters, (array, *rest) = equation.primitive.name, equation.params, given
        is_checked = call is not None and call.is_plain_indexing
        if not is_checked and all(one.taint is None for one in given):
            return None
        numbers, shape = parameters.get("dimension_numbers"), jnp.shape(array.array)
        if numbers is None:  # a slice, with one index for each axis
            indices, axes, bad = [one.array for one in rest], range(len(shape)), _worst(rest)
        else:
            indices, bad = [*jnp.moveaxis(rest[0].array, -1, 0)], rest[0].codes.max(-1, initial=0)
            axes, rest = numbers[2], rest[:1]  # the axes of the array that the indices count along
        sizes = parameters.get("slice_sizes", [1] * len(shape))
        for axis, index in zip(axes, indices, strict=True) if call and is_checked else ():
            assert call is not None
            whose, last = (
                frozenset().union(*(one.sources for one in rest)),
                shape[axis] - sizes[axis],
            )
            self.sites.append(_Site(call, array.sources, whose, shape[axis], last))
            index = jnp.clip(jnp.asarray(index, float), 1 - _FARTHEST, _FARTHEST - 1)
            # A segment's number under 0 is JAX's usual way to leave a value out.
            is_out = (index > last) | ((index < 0) & (not call.function.startswith("segment")))
            bad = jnp.maximum(bad, is_out * (index + _FARTHEST * (2.0 * len(self.sites) + 1)))

        if numbers is None:
            return jnp.maximum(bad, interpreter.bind(equation, array.codes, *indices)[0])
        spread_to = result if name == "gather" else given[2].array
        by_index = [axis for axis in range(jnp.ndim(spread_to)) if axis not in numbers[0]]
        bad = lax.broadcast_in_dim(bad, jnp.shape(spread_to), by_index)
        if name == "gather":
            unfilled = equation.replace(params=parameters | {"fill_value": 0})
            return jnp.maximum(bad, interpreter.bind(unfilled, array.codes, rest[0].array)[0])
        lost = jnp.max(bad * (spread_to != 0) if name == "scatter-add" else bad, initial=0)
        written = lax.scatter_max(array.codes, rest[0].array, given[2].codes, numbers)
        return jnp.maximum(lost, written)

    def _switch(self, branches: Sequence[Any], given: list[_Tainted], call: Call | None) -> Tree:
        def branch(program: Any) -> Tree:
            results = self._run(program, given[1:], call)
            return [(one.array, jnp.maximum(one.codes, given[0].codes)) for one in results]

        return lax.switch(given[0].array, [partial(branch, one) for one in branches])

    def _loop(
        self, equation: JaxprEqn, loop: Loop, given: list[_Tainted], call: Call | None
    ) -> Tree:
        """A scan or a while, which carries each array's taint from one turn to the next."""
        sources = loop.sources([one.sources for one in given])[loop.carried.start :]
        first, steps = (
            [(a.array, a.codes) for a in given[k]] for k in (loop.carried, loop.scanned)
        )

        def run(program: Any, constants: list[_Tainted], pairs: Tree) -> Tree:
            own = [_Tainted(a, of, t) for (a, t), of in zip(pairs, sources, strict=True)]
            return [(one.array, one.codes) for one in self._run(program, constants + own, call)]

        def step(carry: Tree, own: Tree) -> Tree:
            results = run(loop.body, given[loop.constants], carry + own)
            return results[: len(carry)], results[len(carry) :]

        if equation.primitive.name == "scan":
            options = equation.params["length"], equation.params["reverse"]
            last, stacked = lax.scan(step, first, steps, *options)
            return last + stacked
        test = partial(run, equation.params["cond_jaxpr"], given[: loop.constants.start])
        last = lax.while_loop(lambda now: test(now)[0][0], lambda now: step(now, [])[0], first)
        return [(array, jnp.maximum(taint, test(last)[0][1])) for array, taint in last]


def _spread(equation: JaxprEqn, given: list[_Tainted], results: list[Array]) -> Sequence[Tree]:
    """The taints of an operation's results. With no rule here, any taint reaches them all."""
    name = equation.primitive.name
    if all(one.taint is None for one in given):
        return [None] * len(results)
    codes = [one.codes for one in given]
    if name in MOVES | _JOINS:
        return interpreter.bind(equation, *codes)
    if name == "select_n" and given[0].is_data:
        taint = jnp.maximum(codes[0], lax.select_n(given[0].array, *codes[1:]))
    elif name in ("mul", "and"):
        pairs = zip(codes, given[::-1], strict=True)
        taint = jnp.maximum(*(own * _lets_through(other) for own, other in pairs))
    elif name in ELEMENTWISE:
        taint = reduce(jnp.maximum, codes)
    elif name.startswith(("reduce_", "arg")) and "axes" in equation.params:
        taint = codes[0].max(equation.params["axes"], initial=0)
    elif name == "dot_general":
        times = partial(lax.dot_general, dimension_numbers=equation.params["dimension_numbers"])
        left, right = (_lets_through(one) for one in given)
        taint = _worst(given) * (times(codes[0], right) + times(left, codes[1]) > 0)
    else:
        taint = _worst(given)
    return [jnp.broadcast_to(taint, jnp.shape(one)) for one in results]


def _lets_through(factor: _Tainted) -> Array:
    """0 where a factor is a sound 0 of the data, and 1 elsewhere."""
    return jnp.asarray((factor.array != 0) | (factor.codes > 0) | (not factor.is_data), float)


def _worst(values: Sequence[_Tainted]) -> Array:
    taints = (one.taint.max(initial=0) for one in values if one.taint is not None)
    return reduce(jnp.maximum, taints, jnp.zeros(()))
