"""Running a user's choice of optax optimiser in place of the pool."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from hmjax.core import bfgs
from hmjax.core.arrays import Ints, Tree
from hmjax.core.kernel import Kernel, map_blocks
from hmjax.core.objective import Objective
from hmjax.core.problem import Ends, Problem
from hmjax.errors import InputError

_SMALL_GRADIENT = 1e-7


@lru_cache(maxsize=16)
def _kernel(objective: Objective, optimiser: Any) -> Kernel:
    optimiser = optax.with_extra_args_support(optimiser)

    def search(start: bfgs.Start, constants: Array, data: Tree) -> Ends:
        lane = jax.tree.map(lambda leaf: leaf[..., None], data)

        def nll(x: Array) -> Array:
            return objective.value(x[:, None], constants, lane)[0]

        def step(carry: Tree) -> Tree:
            x, state, best, _ = carry
            value, gradient = jax.value_and_grad(nll)(x)
            steepest = jnp.abs(gradient).max()
            finite = jnp.isfinite(value + steepest)
            better = finite & (value <= best.value)
            best = Ends(
                jnp.where(better, x, best.x), jnp.where(better, value, best.value), best.budget - 1
            )
            update, state = optimiser.update(
                gradient, state, x, value=value, grad=gradient, value_fn=nll
            )
            going = finite & (steepest > _SMALL_GRADIENT) & (best.budget > 0)
            return x + update, state, best, going

        x = start.x + start.direction
        first = (x, optimiser.init(x), Ends(x, jnp.array(jnp.inf), start.budget), jnp.array(True))
        return lax.while_loop(lambda carry: carry[3], step, first)[2]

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
