"""Refuse a function that reads or writes outside an array.

JAX raises no error for that. A read takes the last entry or NaN, and a write is dropped, so codes
that count from 1 would give a fit that looks sound. The traced function is run again, an operation
at a time, to find the range of each index that its author wrote with no `mode`.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jax.tree_util import keystr

from hmjax.core.arrays import Ints, Tree
from hmjax.core.compute.batches import select_rows
from hmjax.core.compute.blocks import map_blocks
from hmjax.core.compute.fingerprint import fingerprint
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.lane_rules import as_is
from hmjax.core.compute.lanes_last import scan_counts
from hmjax.core.compute.threads import is_debugging
from hmjax.core.likelihood.call_sites import Call, users_call
from hmjax.errors import InputError

_NUMBERS_A_CALL = 2**18
_NONE_SEEN = np.array([-(2**40), -(2**40)])
"""An index's *extremes* are the negative of its lowest value, and its highest."""
_INNER_PROGRAM = {"jit": "jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"} | dict.fromkeys(
    ["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"
)


def check_indices(function: Callable[..., Tree], p_rows: Tree, rows: Tree, count: int) -> None:
    """Refuse `function(p, data)` if it indexes outside an array on any of `count` rows.

    Equal functions are traced once.
    """
    if is_debugging() or fingerprint(function) is not None:  # hmjax's own code
        return
    leaves, structure = jax.tree.flatten((p_rows, rows))
    checker = _checker(function, structure, tuple((one.shape[1:], one.dtype) for one in leaves))
    if not checker.sites:
        return
    numbers = max(1, sum(leaf[0].size for leaf in leaves))
    block = 1 if count == 1 else int(np.clip(_NUMBERS_A_CALL // numbers, 1, 128))
    extremes = map_blocks(checker.kernel, block, count, lambda some: (select_rows(leaves, some),))
    for site, of_site in zip(checker.sites, extremes, strict=True):
        too_low = (of_site[:, 0] > 0) & (not site.call.may_be_negative)
        for row in np.flatnonzero(too_low | (of_site[:, 1] > site.last))[:1]:
            index = -of_site[row, 0] - site.length if too_low[row] else of_site[row, 1]
            raise InputError(site.complaint(index, None if count == 1 else row))


class _Site(NamedTuple):
    """One axis of one indexing."""

    call: Call
    array: frozenset[str]
    """The parameters and data that the indexed array comes from."""
    indices: frozenset[str]
    length: int
    last: int
    """The highest index allowed. For a slice, it is less than the last entry's."""

    def complaint(self, index: Ints, row: int | None) -> str:
        """The error's message, for an `index` that is out of range in a `row` of any batch."""
        whose = f" from {' and '.join(sorted(self.indices))}" if 0 < len(self.indices) <= 3 else ""
        array = next(iter(self.array)) if len(self.array) == 1 else "the array"
        in_row = "" if row is None else f" in row {row} of the batch"
        from_one = " Indices count from 0: subtract 1 from R's codes." * int(index == self.last + 1)
        return (
            f"An index{whose} is {index}{in_row}, but there {array} takes only 0 to {self.last} "
            f"({self.call.place}). JAX would silently use another entry, or none.{from_one} If it "
            'is meant, say so, as in x.at[i].get(mode="clip") or x.at[i].add(y, mode="drop").'
        )


class _Checker:
    """The sites of one function, and the program that gives each one's (row, 2) extremes."""

    def __init__(self, function: Callable[..., Tree], structure: Any, kinds: Sequence[Any]) -> None:
        p, data = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
        self._program = jax.make_jaxpr(lambda *given: function(*given))(p, data)
        names = [
            f"the parameter {keystr(path, simple=True)}" for path, _ in jax.tree.leaves_with_path(p)
        ]
        names += [f"data{keystr(path)}" for path, _ in jax.tree.leaves_with_path(data)]
        self.sites = _sites_in(self._program.jaxpr, [frozenset([name]) for name in names], None)
        self.kernel = Kernel(jax.vmap(self._extremes), fuse=False, seldom=True)

    def _extremes(self, leaves: list[Array]) -> list[Array]:
        return _run(self._program, leaves, None)[1]


_checker = lru_cache(maxsize=64)(_Checker)


def _indexed_axes(equation: JaxprEqn, call: Call | None) -> list[tuple[int, int]]:
    """The length of each axis that must be checked, and its highest index allowed."""
    name, parameters = equation.primitive.name, equation.params
    if call is None or not call.is_plain_indexing or not equation.invars:
        return []
    shape = getattr(equation.invars[0].aval, "shape", ())
    if name == "dynamic_slice":
        return [(n, n - size) for n, size in zip(shape, parameters["slice_sizes"], strict=True)]
    if name == "gather":
        axes, sizes = parameters["dimension_numbers"].start_index_map, parameters["slice_sizes"]
        return [(shape[axis], shape[axis] - sizes[axis]) for axis in axes]
    if name.startswith("scatter"):
        axes = parameters["dimension_numbers"].scatter_dims_to_operand_dims
        return [(shape[axis], shape[axis] - 1) for axis in axes]
    return []


def _call_of(equation: JaxprEqn, outer: Call | None) -> Call | None:
    """The user's line behind an operation, if the operation may index.

    Inside one of JAX's own indexing functions the trace may be that of an earlier caller, so there
    the `outer` call counts.
    """
    if outer is not None and outer.is_of_indexing:
        return outer
    name = equation.primitive.name
    matters = name in ("gather", "dynamic_slice", "jit") or name.startswith("scatter")
    return users_call(equation) if matters else None


def _sites_in(program: Any, given: Sequence[frozenset[str]], outer: Call | None) -> list[_Site]:
    """A program's indexings, in `_run`'s order. `given` names what each input comes from."""
    sources, sites = dict(zip(program.invars, given, strict=True)), []
    for equation in program.eqns:
        own = [
            frozenset() if isinstance(v, Literal) else sources.get(v, frozenset())
            for v in equation.invars
        ]
        call = _call_of(equation, outer)
        index = frozenset().union(
            *own[1 : None if equation.primitive.name == "dynamic_slice" else 2]
        )
        sites += [_Site(call, own[0], index, *axis) for axis in _indexed_axes(equation, call)]  # type: ignore[arg-type]
        for inner in _programs_in(equation):
            inner = getattr(inner, "jaxpr", inner)
            sites += _sites_in(inner, own[len(own) - len(inner.invars) :], call)
        sources.update(dict.fromkeys(equation.outvars, frozenset().union(*own)))
    return sites


def _programs_in(equation: JaxprEqn) -> Sequence[Any]:
    """The inner programs of a loop, a branch or a call. Each takes the equation's last inputs."""
    name, parameters = equation.primitive.name, equation.params
    if name == "cond":
        return parameters["branches"]
    if name == "while":
        return [parameters["body_jaxpr"]]
    if name == "scan" and scan_counts(equation):
        return [parameters["jaxpr"]]
    return [parameters[_INNER_PROGRAM[name]]] if name in _INNER_PROGRAM else []


def _run(program: Any, given: Sequence[Any], outer: Call | None) -> tuple[list[Any], list[Array]]:
    """A program's results, and the extremes at each site. XLA drops what no index depends on."""
    inner = getattr(program, "jaxpr", program)
    inputs = [*getattr(program, "consts", ()), *given]
    known = dict(zip([*inner.constvars, *inner.invars], inputs, strict=True))
    extremes: list[Array] = []

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else known[name]

    for equation in inner.eqns:
        operands, call = [*map(read, equation.invars)], _call_of(equation, outer)
        if not equation.outvars and not any(jaxprs_in_params(equation.params)):  # it only prints
            continue
        if _indexed_axes(equation, call):
            is_slice = equation.primitive.name == "dynamic_slice"
            extremes += map(
                _extremes, operands[1:] if is_slice else jnp.moveaxis(operands[1], -1, 0)
            )
        results, more = _run_equation(equation, operands, call)
        known.update(zip(equation.outvars, results, strict=True))
        extremes += more
    return [*map(read, inner.outvars)], extremes


def _extremes(index: Array) -> Array:
    index = jnp.asarray(index, int)
    return jnp.stack([jnp.max(each, initial=_NONE_SEEN[0]) for each in (-index, index)])


def _run_equation(
    equation: JaxprEqn, operands: list[Any], call: Call | None
) -> tuple[list[Any], list[Array]]:
    """As `_run`, for one operation. A loop carries the extremes from one turn to the next."""
    name, parameters, programs = equation.primitive.name, equation.params, _programs_in(equation)
    if not programs:
        return as_is(equation, *operands), []
    if name in _INNER_PROGRAM:
        return _run(programs[0], operands, call)

    inner = [getattr(one, "jaxpr", one) for one in programs]
    counts = [len(_sites_in(one, [frozenset()] * len(one.invars), call)) for one in inner]
    unseen = [jnp.asarray(_NONE_SEEN)] * sum(counts)
    if name == "cond":

        def branch(k: int) -> tuple[list[Any], list[Array]]:
            results, own = _run(programs[k], operands[1:], call)
            return results, unseen[: sum(counts[:k])] + own + unseen[sum(counts[: k + 1]) :]

        return lax.switch(operands[0], [lambda k=k: branch(k) for k in range(len(programs))])
    if name == "while":
        of_test = parameters["cond_nconsts"]
        first = of_test + parameters["body_nconsts"]

        def goes_on(state: Tree) -> Array:
            return _run(parameters["cond_jaxpr"], operands[:of_test] + state[0], call)[0][0]

        def turn(state: Tree) -> Tree:
            results, own = _run(programs[0], operands[of_test:first] + state[0], call)
            return results, [*map(jnp.maximum, state[1], own)]

        return lax.while_loop(goes_on, turn, (operands[first:], unseen))

    fixed, carried = scan_counts(equation)  # type: ignore[misc]

    def step(state: Tree, own_inputs: list[Any]) -> Tree:
        results, own = _run(programs[0], operands[:fixed] + state[0] + own_inputs, call)
        return (results[:carried], [*map(jnp.maximum, state[1], own)]), results[carried:]

    first_state, steps = (operands[fixed:][:carried], unseen), operands[fixed + carried :]
    (last, extremes), stacked = lax.scan(
        step, first_state, steps, parameters["length"], parameters["reverse"]
    )
    return last + stacked, extremes
