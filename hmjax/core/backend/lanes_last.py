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
from jax.extend.core import JaxprEqn

from hmjax.core.arrays import Tree
from hmjax.core.backend.interpreter import Loop, bind, interpret, loop_of, sources_of
from hmjax.core.backend.lane_rules import RULES, Value, as_written, with_lanes


def over_lanes(function: Callable[..., Tree], common: Tree, own: Tree) -> Tree:
    """`function(common, own)` for each lane. The arrays of `own`, and the results, have lanes."""
    (lanes,) = {leaf.shape[-1] for leaf in jax.tree.leaves(own)}
    one_lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), own)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(common, one_lane)
    given = [Value(leaf, False) for leaf in jax.tree.leaves(common)]
    given += [Value(leaf, True) for leaf in jax.tree.leaves(own)]
    results = _Batcher(lanes).run(program, given)
    return jax.tree.unflatten(jax.tree.structure(shapes), [with_lanes(r, lanes) for r in results])


def with_quick_sums(function: Callable[..., Tree], lanes: int, *arguments: Tree) -> Tree:
    """Call a function that handles the lanes itself, with its sums written to vectorise."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    given = [Value(leaf, False) for leaf in jax.tree.leaves(arguments)]
    results = _Batcher(lanes, has_own_lanes=True).run(program, given)
    return jax.tree.unflatten(jax.tree.structure(shapes), [result.array for result in results])


class _Batcher(NamedTuple):
    """Runs a traced program an operation at a time, on values that may have an axis of lanes."""

    lanes: int
    has_own_lanes: bool = False
    """Whether the program handles the lanes itself, so that no axis is added to any value."""

    def run(self, program: Any, given: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr on the `given` inputs."""
        inlined = "jit", "custom_jvp_call", "custom_vjp_call"
        return interpret(program, given, self._apply, lambda one: Value(one, False), inlined)

    def _apply(self, equation: JaxprEqn, given: list[Value]) -> list[Value]:
        """One operation's results, by a rule that keeps the lanes last if there is one."""
        name, parameters = equation.primitive.name, equation.params
        if name == "scan" and (loop := loop_of(equation)):
            return self._scan(loop, parameters, given)
        if self.has_own_lanes and (quicker := as_written(equation, self.lanes, given)) is not None:
            return [Value(quicker, False)]
        if not any(value.has_lanes for value in given):
            return [Value(one, False) for one in bind(equation, *(v.array for v in given))]
        if name == "cond" and not given[0].has_lanes:
            return self._cond(parameters["branches"], given)
        result = RULES[name](equation, self.lanes, *given) if name in RULES else None
        return self._by_vmap(equation, given) if result is None else [Value(result, True)]

    def _by_vmap(self, equation: JaxprEqn, given: list[Value]) -> list[Value]:
        """The results of an operation that has no such rule."""
        axes = tuple(-1 if value.has_lanes else None for value in given)
        spread = partial(jax.vmap, partial(bind, equation), axes)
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

    def _scan(self, loop: Loop, parameters: dict[str, Any], given: list[Value]) -> list[Value]:
        """A scan in which only what may differ between the lanes has them."""
        # A counter must stay without lanes, or each use of it as an index would be a gather.
        of_inputs = loop.sources([frozenset(["lanes"] * value.has_lanes) for value in given])
        inputs_vary, first = [*map(bool, of_inputs[loop.carried.start :])], given[loop.carried]
        outputs_vary = [*map(bool, sources_of(loop.body, of_inputs))]
        outputs_vary[: len(first)] = inputs_vary[: len(first)]

        def shaped(values: Sequence[Value]) -> list[Array]:
            pairs = zip(values, outputs_vary, strict=False)
            return [with_lanes(one, self.lanes) if varies else one.array for one, varies in pairs]

        def step(carry: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
            inputs = [*given[loop.constants], *map(Value, carry + own, inputs_vary)]
            results = shaped(self.run(loop.body, inputs))
            return results[: len(first)], results[len(first) :]

        options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
        steps = [one.array for one in given[loop.scanned]]
        last, stacked = lax.scan(step, shaped(first), steps, **options)
        return [*map(Value, last + stacked, outputs_vary)]
