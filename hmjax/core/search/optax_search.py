"""Running a user's choice of optax optimiser in place of the pool."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from hmjax.core.arrays import Ints, Tree
from hmjax.core.compute.kernel import Kernel, map_blocks
from hmjax.core.likelihood.objective import Surface
from hmjax.core.likelihood.problem import Ends, Problem
from hmjax.core.search import bfgs
from hmjax.errors import InputError

_SMALL_GRADIENT = 1e-7


@lru_cache(maxsize=16)
def _kernel(objective: Surface, optimiser: Any) -> Kernel:
    optimiser = optax.with_extra_args_support(optimiser)

    def search(start: bfgs.Start, constants: Array, data: Tree) -> Ends:
        lane = jax.tree.map(lambda leaf: leaf[..., None], data)

        def evaluate(x: Array, effects: Tree) -> Tree:
            at = jax.tree.map(lambda leaf: leaf[:, None], (x, effects))
            found = objective.evaluate(at[0], at[1], jnp.ones(1, bool), constants, lane)
            return jax.tree.map(lambda leaf: leaf[..., 0], found[:3])

        def step(carry: Tree) -> Tree:
            x, effects, state, best, _ = carry
            value, gradient, effects = evaluate(x, effects)

            def nll(at: Array) -> Array:
                """For line searches, which may differentiate it."""
                here = lax.stop_gradient(at)
                level, slope, _ = evaluate(here, effects)
                return level + jnp.nan_to_num(slope) @ (at - here)

            point = x if effects is None else jnp.concatenate([x, effects])
            steepest = jnp.abs(gradient).max()
            finite = jnp.isfinite(value + steepest)
            better = finite & (value <= best.value)
            best = Ends(
                jnp.where(better, point, best.x),
                jnp.where(better, value, best.value),
                best.budget - 1,
            )
            update, state = optimiser.update(
                gradient, state, x, value=value, grad=gradient, value_fn=nll
            )
            going = finite & (steepest > _SMALL_GRADIENT) & (best.budget > 0)
            return x + update, effects, state, best, going

        size = len(start.direction)
        x, effects = (
            start.x[:size] + start.direction,
            start.x[size:] if len(start.x) > size else None,
        )
        best = Ends(start.x, jnp.array(jnp.inf), start.budget)
        first = x, effects, optimiser.init(x), best, jnp.array(True)
        return lax.while_loop(lambda carry: carry[4], step, first)[3]

    return Kernel(jax.vmap(search, (0, None, 0)), fuse=False)


def minimise(
    optimiser: Any,
    problem: Problem,
    starts: bfgs.Start,
    series: Ints,
    finished: Callable[[int], None],
) -> Ends:
    """As `pool.minimise`. Each block of lanes waits for its slowest."""
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            f"optimiser must come from optax, such as optax.adam(0.05); got {optimiser!r}."
        )

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        start = bfgs.Start(*(field[rows] for field in starts))
        return start, problem.layout.constants, problem.rows(series[rows])

    ends = map_blocks(_kernel(problem.objective, optimiser), problem.lanes, len(series), arguments)
    finished(len(series))
    return ends
