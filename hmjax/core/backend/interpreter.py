"""The one interpreter of traced programs (jaxprs), and what it knows of their operations.

A transformation is a *rule*, which takes an equation and its operands and gives its results. The
values may be arrays, or anything that stands for them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from hmjax.core.arrays import Tree

T = TypeVar("T")
Sources: TypeAlias = frozenset[str]
"""The names of the inputs that a value depends on."""

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type copy cos digamma div eq erf erfc
    exp expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    not or polygamma pow rem round rsqrt select_n sign sin sqrt square stop_gradient sub tanh
    xor""".split()  # noqa: SIM905
)
MOVES = frozenset(
    "broadcast_in_dim gather reshape rev slice split squeeze transpose unstack".split()  # noqa: SIM905
)
"""Operations that only move the entries of their first operand."""
CALLS = {"jit": "jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"} | dict.fromkeys(
    ["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"
)
"""Operations that call another program, with the parameter that holds it."""


def interpret(
    program: Any,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any], T],
    inlined: Sequence[str] = ("jit",),
) -> list[T]:
    """Run a jaxpr, open or closed, an equation at a time.

    Args:
        program: The jaxpr.
        inputs: A value for each of its inputs.
        rule: From an equation and its operands to its results.
        constant: From a literal or a constant of the program to a value.
        inlined: The `CALLS` whose own equations go to `rule`, in place of the call.
    """
    jaxpr = getattr(program, "jaxpr", program)
    given = [*map(constant, getattr(program, "consts", ())), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(name: Any) -> T:
        return constant(name.val) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(read, equation.invars)]
        results: Sequence[T]
        if name in inlined:
            results = interpret(equation.params[CALLS[name]], operands, rule, constant, inlined)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def bind(equation: JaxprEqn, *operands: Any) -> list[Array]:
    """Apply the equation's own operation to arrays."""
    primitive = equation.primitive
    bound: Any = primitive.get_bind_params(equation.params)
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's release
    results = primitive.bind(*functions, *operands, **parameters)
    return [*results] if primitive.multiple_results else [results]


def equations_in(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr, with those inside its loops and calls."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def is_indexing(equation: JaxprEqn) -> bool:
    """Whether an operation reads or writes at indices that it is given."""
    name = equation.primitive.name
    return name in ("gather", "dynamic_slice") or name.startswith("scatter")


class Loop(NamedTuple):
    """A `scan` or a `while`: its body, and which of its operands play each part."""

    body: Any
    constants: slice
    carried: slice
    scanned: slice

    def sources(self, operands: Sequence[Sources]) -> list[Sources]:
        """The sources of each operand, with those that the carried ones gain in later turns."""
        now, before = [*operands], None
        while now != before:
            before = [*now]
            after = sources_of(self.body, now[self.constants.start :])
            now[self.carried] = map(frozenset.union, now[self.carried], after)
        return now


def loop_of(equation: JaxprEqn) -> Loop | None:
    """None for any other operation, or for a scan whose layout this release of JAX hides."""
    name, parameters, first = equation.primitive.name, equation.params, 0
    if name == "while":
        body, first = parameters["body_jaxpr"], parameters["cond_nconsts"]
        fixed, carried = parameters["body_nconsts"], len(equation.outvars)
    elif name == "scan" and "num_carry" in parameters:
        body, fixed, carried = (parameters[key] for key in ("jaxpr", "num_consts", "num_carry"))
    elif name == "scan" and hasattr(parameters.get("ft_in"), "unpack"):  # as JAX 0.12 has them
        body, (fixed, carried, _) = parameters["jaxpr"], map(len, parameters["ft_in"].unpack())
    else:
        return None
    inputs, outputs = first + len(body.jaxpr.invars), len(body.jaxpr.outvars)
    if (inputs, outputs) != (len(equation.invars), len(equation.outvars)):
        return None
    ends = first + fixed, first + fixed + carried
    return Loop(body, slice(first, ends[0]), slice(*ends), slice(ends[1], None))


def sources_of(
    program: Any,
    inputs: Sequence[Sources],
    visit: Callable[[JaxprEqn, list[Sources]], None] | None = None,
) -> list[Sources]:
    """What each output of a jaxpr may depend on. `visit` sees each equation's operands."""

    def rule(equation: JaxprEqn, operands: list[Sources]) -> list[Sources]:
        if visit is not None:
            visit(equation, operands)
            if loop := loop_of(equation):
                sources_of(loop.body, loop.sources(operands)[loop.constants.start :], visit)
            for branch in equation.params.get("branches", ()):
                sources_of(branch, operands[1:], visit)
        return [frozenset().union(*operands)] * len(equation.outvars)

    return interpret(program, inputs, rule, lambda _: frozenset(), [*CALLS])


def jvp_of_moving(
    function: Callable[[Tree], Tree], given: Tree, tangent: Tree
) -> tuple[Tree, Tree]:
    """`jax.jvp` in only those leaves whose tangents, from `custom_jvp`, are not symbolic zeros."""
    leaves, structure = jax.tree.flatten(given)
    moving = {
        place: change
        for place, change in enumerate(jax.tree.leaves(tangent))
        if not isinstance(change, SymbolicZero)
    }

    def of_moving_leaves(moved: dict[int, Array]) -> Tree:
        merged = [moved.get(place, leaf) for place, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving_leaves, ({place: leaves[place] for place in moving},), (moving,))
