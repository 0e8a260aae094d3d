"""A user's function as what it computes, so that programs are keyed by meaning and not by name.

The function is traced on every fit. One that is defined again then finds its old programs, and one
that reads a changed value never does.
"""

import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from hmjax.core.arrays import Tree
from hmjax.core.backend.interpreter import bind, equations_in

_OF_JAX, _OF_HMJAX = str(Path(jax.__file__).parent), str(Path(__file__).parents[2])
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
_DEEPEST = 8

_afresh, _turns = jax.make_user_context(0), itertools.count(1)
"""Under a new value, JAX reuses no trace of its own."""


class Traced:
    """`function`, frozen as it is now, for arguments like these. Hashable by what it computes.

    With arguments of other shapes or types, it calls the function itself. Dicts keep their order
    on the way in, where JAX would sort them, and on the way out.
    """

    def __init__(self, function: Callable[..., Tree], *arguments: Tree) -> None:
        function = getattr(function, "untraced", function)
        order: list[Tree] = [_order_of(arguments)]

        def in_order(*given: Tree) -> Tree:
            results = function(*_in_order(order[0], given))
            order[1:] = [_order_of(results)]
            return results

        def trace() -> tuple[Any, Tree, "_Meaning"]:
            # JAX would not call a function that it has seen before.
            anew = jax.make_jaxpr(lambda *given: in_order(*given), return_shape=True)
            program, results = anew(*arguments)
            return program, results, _Meaning(program)

        program, results, meaning = trace()
        # For the same reason, the body of a loop or a `jit` may be as it was in an earlier call.
        if meaning.bodies and meaning.bodies.keys() & trace()[2].bodies.keys():
            with _afresh(next(_turns)):
                program, results, meaning = trace()
        constants = [np.array(a) if isinstance(a, np.ndarray) else a for a in program.consts]
        self.untraced, self.program = function, ClosedJaxpr(program.jaxpr, constants)
        self._gives: Any
        self._given = order[0]
        self._takes, self._gives, self._order = (
            _kinds(arguments),
            jax.tree.structure(results),
            order[1],
        )
        self._token = _token_of((self._takes, self._gives, self._order, meaning.key))

    def __call__(self, *arguments: Tree) -> Tree:
        if not self.takes(*arguments):
            return self.untraced(*arguments)
        results = jaxpr_as_fun(self.program)(*jax.tree.leaves(arguments))
        return _in_order(self._order, self._gives.unflatten(results))

    def takes(self, *arguments: Tree) -> bool:
        """Whether it was traced for arguments like these."""
        return _kinds(arguments) == self._takes

    def has_changed(self) -> bool:
        """Whether the function itself now computes something else, or fails."""
        kinds = (jax.ShapeDtypeStruct(one.shape, one.dtype) for one in self.program.in_avals)
        try:
            return Traced(self, *_in_order(self._given, self._takes[0].unflatten(kinds))) != self
        except Exception:  # as when a name that it reads was deleted
            return True

    @cached_property
    def places(self) -> int:
        """A hash of each operation's place in the source, which equal functions need not share."""
        records: Any = (one.source_info.traceback for one in equations_in(self.program.jaxpr))
        frames = (record.raw_frames() for record in records if record is not None)
        return hash(tuple((*map(id, codes), *offsets) for codes, offsets in frames))

    def __repr__(self) -> str:
        return f"Traced({hash(self)})"

    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._token is other._token


def key_of(program: ClosedJaxpr) -> Hashable:
    """Equal for programs with the same results, which will not be differentiated again."""
    return _Meaning(program, with_rules=False).key


@lru_cache(maxsize=256)
def _token_of(key: Hashable) -> object:
    """The same object for equal keys, which are slow to compare."""
    return object()


def _order_of(tree: Tree) -> Any:
    """The keys of any dicts, through tuples and other dicts."""
    if type(tree) is dict:
        return tuple((key, _order_of(value)) for key, value in tree.items())
    return tuple(map(_order_of, tree)) if type(tree) is tuple else None


def _in_order(order: Any, tree: Tree) -> Tree:
    if type(tree) is dict:
        return {key: _in_order(own, tree[key]) for key, own in order}
    return tuple(map(_in_order, order, tree)) if type(tree) is tuple else tree


def _kinds(arguments: Tree) -> tuple[Any, Hashable]:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)


class _Meaning:
    """A `key` that is equal only for programs with the same results and derivatives.

    `bodies` identifies the traces of those of the user's functions that JAX itself called.
    """

    def __init__(self, program: ClosedJaxpr, with_rules: bool = True) -> None:
        self._with_rules = with_rules
        self.bodies: dict[int, object] = {}
        self._rules_begun: list[str] = []
        self.key = self._of_program(program)

    def _of_program(self, program: Any) -> Hashable:
        jaxpr = getattr(program, "jaxpr", program)
        numbers = {name: k for k, name in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def read(name: Any) -> Hashable:
            return (name.aval, _of_array(name.val)) if isinstance(name, Literal) else numbers[name]

        parts: list[Hashable] = [name.aval for name in numbers]
        parts += map(_of_array, getattr(program, "consts", ()))
        for equation in jaxpr.eqns:
            parts.append((equation.primitive, *map(read, equation.invars), self._how(equation)))
            first = len(parts) * 2**32
            numbers.update(zip(equation.outvars, itertools.count(first)))
        return *parts, *map(read, jaxpr.outvars)

    def _how(self, equation: JaxprEqn) -> Hashable:
        """The parameters of an operation. Those that are rules stand for what they compute."""
        name, parameters = equation.primitive.name, equation.params
        if name == "custom_vmap_call":
            return self._of(parameters["call"], 0)
        if name not in _RULES:
            return tuple((key, self._of(value, 0)) for key, value in parameters.items())
        rule = parameters[_RULES[name]].debug_info.func_src_info
        function = self._of_program(parameters["call_jaxpr"])
        # These two of JAX's modules pass a user's rule on.
        is_fixed = _is_of_a_library(rule) and not ("custom_" in rule or "control_flow" in rule)
        if is_fixed or not self._with_rules or rule in self._rules_begun:
            return function, is_fixed and rule
        self._rules_begun.append(rule)
        derivative = self._of_program(_gradient_of(equation))
        self._rules_begun.pop()
        return function, derivative

    def _of(self, thing: Any, depth: int) -> Hashable:
        if isinstance(thing, int | str | np.dtype | None):
            return thing
        if isinstance(thing, Jaxpr | ClosedJaxpr):
            jaxpr = getattr(thing, "jaxpr", thing)
            if jaxpr.eqns and not _is_of_a_library(jaxpr.debug_info.func_src_info):
                record = jaxpr.eqns[-1].source_info.traceback
                self.bodies[id(record)] = record
            return self._of_program(thing)
        if isinstance(thing, np.ndarray | np.generic | float):
            return _of_array(thing)
        if depth < _DEEPEST and (parts := _parts_of(thing)) is not None:
            return type(thing), *(self._of(part, depth + 1) for part in parts)
        return thing if isinstance(thing, Hashable) else object()


def _parts_of(thing: Any) -> list[Any] | None:
    """What a container, or a callback that was made during the trace, consists of."""
    if isinstance(thing, tuple | list):
        return [*thing]
    if isinstance(thing, partial):
        return [thing.func, thing.args, [*thing.keywords.items()]]
    if isinstance(thing, FunctionType) and "<locals>" in thing.__qualname__:
        held = [cell.cell_contents for cell in thing.__closure__ or ()]
        defaults = thing.__defaults__, [*(thing.__kwdefaults__ or {}).items()]
        return [thing.__code__, id(thing.__globals__), held, *defaults]
    if callable(thing) and dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    return None


def _of_array(value: Any) -> Hashable:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _is_of_a_library(place: str) -> bool:
    """Whether a function, as JAX describes it, is JAX's or hmjax's and so is never edited."""
    return place.partition(" at ")[2].startswith((_OF_JAX, _OF_HMJAX))


def _gradient_of(equation: JaxprEqn) -> Any:
    """The program that an operation's own rule for its derivative gives."""
    closed_over = equation.params["num_consts"]

    def total(moving: list[Any], constants: list[Any]) -> Any:
        results = bind(equation, *constants, *moving)
        return sum((one.sum() for one in results if one.dtype.kind == "f"), 0.0)

    kinds: Any = [name.aval for name in equation.invars]
    gradient = jax.grad(total, allow_int=True)
    return jax.make_jaxpr(gradient)(kinds[closed_over:], kinds[:closed_over])
