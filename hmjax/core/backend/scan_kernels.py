"""Each `scan` of a program as one GPU kernel, with a thread for each lane.

XLA launches every step of a scan as kernels of its own, at some microseconds each. Here a program
is rewritten once all its derivatives have been taken. So derivatives of every order, and a user's
own scans, need no rules. A scan whose step `ByElement` cannot write out stays as it is.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import gcd, prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas
from jax.experimental.pallas import triton
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from hmjax.core.arrays import Tree
from hmjax.core.backend.by_element import ByElement, Unsupported
from hmjax.core.backend.interpreter import CALLS, Loop, bind, equations_in, interpret, loop_of

_FEWEST_LANES, _LANES_A_BLOCK, _LANES_A_WARP = 8, 64, 32
_MOST_ELEMENTS = 1000
"""That a step reads and writes."""


def with_scan_kernels(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`, not to be differentiated again. A CPU interprets the kernels."""
    program, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(
        jax.tree.structure(results), _run(program, *jax.tree.leaves(arguments))
    )


def _run(program: Any, *given: Array) -> list[Array]:
    return interpret(program, given, _rule, lambda array: array, [*CALLS])


def _rule(equation: JaxprEqn, given: list[Array]) -> Sequence[Array]:
    if equation.primitive.name == "scan" and (kernel := _ScanKernel.of(equation)):
        return lax.platform_dependent(
            *given,
            cuda=partial(kernel, interpret=False),
            cpu=partial(kernel, interpret=True),
            default=partial(bind, equation),
        )
    inner = (one for body in jaxprs_in_params(equation.params) for one in equations_in(body))
    if equation.primitive.name in ("scan", "while", "cond") and any(map(loop_of, inner)):
        parameters = {name: _rewritten(value) for name, value in equation.params.items()}
        equation = equation.replace(params=parameters)
    return bind(equation, *given)


def _rewritten(parameter: Any) -> Any:
    """A parameter of a loop or a branch, with any program in it rewritten."""
    if isinstance(parameter, ClosedJaxpr):
        return jax.make_jaxpr(partial(_run, parameter))(*parameter.in_avals)
    return tuple(map(_rewritten, parameter)) if type(parameter) is tuple else parameter


class _ScanKernel:
    """A scan as a Pallas kernel. That gets each array as (step, element, lane).

    Only the scanned arrays and the stacked results have several steps.
    """

    def __init__(self, equation: JaxprEqn, loop: Loop, lanes: int) -> None:
        self._loop, self._lanes, self._block = loop, lanes, gcd(lanes, _LANES_A_BLOCK)
        self._length, self._is_reversed = equation.params["length"], equation.params["reverse"]
        self._takes, self._gives = loop.body.in_avals, loop.body.out_avals
        self._carried = len(self._takes[loop.carried])
        self._layout = ByElement(lanes)

    @staticmethod
    def of(equation: JaxprEqn) -> "_ScanKernel | None":
        """None if the scan is no matter of separate lanes, or is too large."""
        if (loop := loop_of(equation)) is None or not equation.params["length"]:
            return None
        kinds = [*loop.body.in_avals, *loop.body.out_avals]
        lanes = max((length for one in kinds for length in one.shape), default=1)
        if gcd(lanes, _LANES_A_BLOCK) < _FEWEST_LANES:
            return None
        kernel, check = _ScanKernel(equation, loop, lanes), ByElement(lanes)
        try:
            sizes = [prod(check.without_lanes(one.shape)) for one in kinds]
            is_plain = all(one.dtype in (float, int, bool, jnp.int32) for one in kinds)
            if not (is_plain and all(sizes) and sum(sizes) <= _MOST_ELEMENTS):
                return None
            each = zip(sizes, loop.body.in_avals, strict=False)
            check.run(loop.body, [check.numbered([None] * n, one.shape) for n, one in each])
        except Unsupported:
            return None
        return kernel

    def __call__(self, *given: Array, interpret: bool) -> list[Array]:
        inputs = [*map(self._laid_out, given, self._takes)]
        outputs = [
            jax.ShapeDtypeStruct(
                (1 if k < self._carried else self._length, self._size(one), self._lanes), one.dtype
            )
            for k, one in enumerate(self._gives)
        ]

        def block_of(array: Any) -> pallas.BlockSpec:
            if array.shape[2] == 1:
                return pallas.BlockSpec(array.shape, lambda _: (0, 0, 0))
            return pallas.BlockSpec((*array.shape[:2], self._block), lambda block: (0, 0, block))

        results = pallas.pallas_call(
            self._kernel,
            out_shape=outputs,
            grid=(self._lanes // self._block,),
            in_specs=[*map(block_of, inputs)],
            out_specs=[*map(block_of, outputs)],
            compiler_params=triton.CompilerParams(num_warps=max(1, self._block // _LANES_A_WARP)),
            interpret=interpret,
            name="scan",
        )(*inputs)
        stacks = [*map(self._as_given, results, self._gives)]
        return [one[0] for one in stacks[: self._carried]] + stacks[self._carried :]

    def _kernel(self, *arrays: Any) -> None:
        loop, inputs, outputs = self._loop, arrays[: len(self._takes)], arrays[len(self._takes) :]

        def read(some: Sequence[Any], step: Array | int) -> list[list[Array]]:
            return [
                [jnp.broadcast_to(one[step, k, :], self._block) for k in range(one.shape[1])]
                for one in some
            ]

        def write(some: Sequence[Any], step: Array | int, results: list[list[Array]]) -> None:
            for one, values in zip(some, results, strict=True):
                for k, value in enumerate(values):
                    one[step, k, :] = value

        def one_step(count: Array, carried: list[list[Array]]) -> list[list[Array]]:
            step = self._length - 1 - count if self._is_reversed else count
            given = [*constants, *carried, *read(inputs[loop.scanned], step)]
            body = ByElement(self._lanes, self._block)
            numbers = map(body.numbered, given, (one.shape for one in self._takes))
            results = [
                [body.values[k] for k in one.flat] for one in body.run(loop.body, [*numbers])
            ]
            write(outputs[self._carried :], step, results[self._carried :])
            return results[: self._carried]

        constants, first = read(inputs[loop.constants], 0), read(inputs[loop.carried], 0)
        write(outputs[: self._carried], 0, lax.fori_loop(0, self._length, one_step, first))

    def _size(self, kind: Any) -> int:
        return prod(self._layout.without_lanes(kind.shape))

    def _laid_out(self, array: Array, kind: Any) -> Array:
        """An operand of the scan as the kernel takes it. `kind` is that of one step of it."""
        array = jnp.asarray(array, kind.dtype).reshape(-1, *kind.shape)
        axis = self._layout.lane_axis(kind.shape)
        lanes_last = array if axis is None else jnp.moveaxis(array, axis + 1, -1)
        return lanes_last.reshape(len(array), self._size(kind), -1)

    def _as_given(self, result: Array, kind: Any) -> Array:
        """The inverse of `_laid_out`, with the axis of the steps kept."""
        if (axis := self._layout.lane_axis(kind.shape)) is None:
            return result[..., 0].reshape(len(result), *kind.shape)
        others = kind.shape[:axis] + kind.shape[axis + 1 :]
        return jnp.moveaxis(result.reshape(len(result), *others, self._lanes), -1, axis + 1)
