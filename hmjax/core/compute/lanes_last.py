"""`vmap` that keeps the lanes on the last axis, where a CPU vectorises over them.

JAX's own `vmap` moves them to the front at the first broadcast. This traces the function of one
fit, and runs it again an operation at a time. An operation with no rule here goes through `vmap`.
It is for functions that will not be differentiated again, so it may also put a quicker form of an
operation in its place.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from hmjax.core.arrays import Tree
from hmjax.core.compute.lane_rules import RULES, Value, as_is, as_written, with_lanes


def over_lanes(function: Callable[..., Tree], common: Tree, own: Tree) -> Tree:
    """`function(common, own)` for each lane. The arrays of `own`, and the results, have lanes."""
    (lanes,) = {leaf.shape[-1] for leaf in jax.tree.leaves(own)}
    one_lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), own)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(common, one_lane)
    given = [Value(leaf, False) for leaf in jax.tree.leaves(common)]
    given += [Value(leaf, True) for leaf in jax.tree.leaves(own)]
    results = _Interpreter(lanes).run(program, given)
    return jax.tree.unflatten(jax.tree.structure(shapes), [with_lanes(r, lanes) for r in results])


def with_quick_sums(function: Callable[..., Tree], lanes: int, *arguments: Tree) -> Tree:
    """Call a function that handles the lanes itself, with its sums written to vectorise."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    given = [Value(leaf, False) for leaf in jax.tree.leaves(arguments)]
    results = _Interpreter(lanes, has_own_lanes=True).run(program, given)
    return jax.tree.unflatten(jax.tree.structure(shapes), [result.array for result in results])


class _Interpreter(NamedTuple):
    """Runs a traced program an operation at a time, on values that may have an axis of lanes."""

    lanes: int
    has_own_lanes: bool = False
    """Whether the program handles the lanes itself, so that no axis is added to any value."""

    def run(self, program: Any, given: Sequence[Value]) -> list[Value]:
        """The results of `program`, a jaxpr with its constants, on the `given` inputs."""
        inner = program.jaxpr
        constants = [Value(one, False) for one in program.consts]
        known = dict(zip([*inner.constvars, *inner.invars], [*constants, *given], strict=True))

        def read(name: Any) -> Value:
            return Value(name.val, False) if isinstance(name, Literal) else known[name]

        for equation in inner.eqns:
            results = self._apply(equation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, inner.outvars)]

    def _apply(self, equation: JaxprEqn, given: list[Value]) -> list[Value]:
        """One operation's results, by a rule that keeps the lanes last if there is one."""
        name, parameters = equation.primitive.name, equation.params
        if name == "jit":
            return self.run(parameters["jaxpr"], given)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self.run(parameters["call_jaxpr"], given)
        if name == "scan" and (counts := scan_counts(equation)):
            return self._scan(parameters, *counts, given)
        if self.has_own_lanes and (quicker := as_written(equation, self.lanes, given)) is not None:
            return [Value(quicker, False)]
        if name == "cond" and not given[0].has_lanes and not self.has_own_lanes:
            return self._cond(parameters["branches"], given)
        if not any(value.has_lanes for value in given):
            return [Value(one, False) for one in as_is(equation, *(v.array for v in given))]
        result = RULES[name](equation, self.lanes, *given) if name in RULES else None
        return self._by_vmap(equation, given) if result is None else [Value(result, True)]

    def _by_vmap(self, equation: JaxprEqn, given: list[Value]) -> list[Value]:
        """The results of an operation that has no such rule."""
        axes = tuple(-1 if value.has_lanes else None for value in given)
        spread = partial(jax.vmap, partial(as_is, equation), axes)
        arrays = [value.array for value in given]
        if equation.primitive.name == "custom_vmap_call":
            try:  # its own rule may give one answer for all the lanes
                return [Value(one, False) for one in spread(out_axes=None)(*arrays)]
            except ValueError:
                pass
        return [Value(one, True) for one in spread(out_axes=-1)(*arrays)]

    def _cond(self, branches: Sequence[Any], given: list[Value]) -> list[Value]:
        def branch(program: Any) -> list[Array]:
            return [with_lanes(one, self.lanes) for one in self.run(program, given[1:])]

        results = lax.switch(given[0].array, [partial(branch, one) for one in branches])
        return [Value(one, True) for one in results]

    def _scan(
        self, parameters: dict[str, Any], fixed: int, carried: int, given: list[Value]
    ) -> list[Value]:
        """A scan whose operands are `fixed` constants, `carried` values, and each step's inputs."""
        body = parameters["jaxpr"]
        constants, first, steps = given[:fixed], given[fixed:][:carried], given[fixed + carried :]

        # A counter must stay without lanes, or each use of it as an index would be a gather.
        varies, before = [value.has_lanes for value in given], None
        while varies != before:
            before, after = [*varies], _outputs_that_vary(body.jaxpr, varies)
            after = [flag and not self.has_own_lanes for flag in after]
            for k in range(carried):
                varies[fixed + k] |= after[k]
        flags = varies[fixed:][:carried] + after[carried:]

        def shaped(values: Sequence[Value]) -> list[Array]:
            pairs = zip(values, flags, strict=False)
            return [with_lanes(one, self.lanes) if flag else one.array for one, flag in pairs]

        def step(carry: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
            results = shaped(self.run(body, [*constants, *map(Value, carry + own, varies[fixed:])]))
            return results[:carried], results[carried:]

        options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
        last, stacked = lax.scan(step, shaped(first), [one.array for one in steps], **options)
        return [*map(Value, last + stacked, flags)]


def scan_counts(equation: JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's operands are constants, and how many are carried. None if unknown."""
    parameters, body = equation.params, equation.params["jaxpr"].jaxpr
    if (len(body.invars), len(body.outvars)) != (len(equation.invars), len(equation.outvars)):
        return None
    if "num_carry" in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    if hasattr(parameters.get("ft_in"), "unpack"):  # as JAX 0.12 has them
        constants, carried, _ = parameters["ft_in"].unpack()
        return len(constants), len(carried)
    return None


def _outputs_that_vary(program: Any, inputs_vary: Sequence[bool]) -> list[bool]:
    """Which may depend on the inputs that vary by lane."""
    varying = {name for name, varies in zip(program.invars, inputs_vary, strict=True) if varies}

    def varies(name: Any) -> bool:
        return not isinstance(name, Literal) and name in varying

    for equation in program.eqns:
        if equation.primitive.name in ("scan", "cond") or any(map(varies, equation.invars)):
            varying.update(equation.outvars)
    return [*map(varies, program.outvars)]
