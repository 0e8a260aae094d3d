"""Running a user's choice of optax optimiser in place of the pool."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from hmjax.core.arrays import Ints, Tree
from hmjax.core.compute.batches import select_rows
from hmjax.core.compute.blocks import map_blocks
from hmjax.core.compute.kernel import Kernel
from hmjax.core.likelihood.objective import Surface
from hmjax.core.likelihood.problem import Problem
from hmjax.core.search import bfgs
from hmjax.errors import InputError

_SMALL_GRADIENT = 1e-7


class _Loop(NamedTuple):
    """One search. It keeps its lowest point apart, since an optimiser need not go down."""

    x: Array
    effects: Array | None
    optimiser_state: Tree
    best_point: Array
    best_value: Array
    budget: Array
    going: Array


def minimise(
    optimiser: object,
    problem: Problem,
    starts: bfgs.Start,
    series: Ints,
    finished: Callable[[int], None],
) -> bfgs.Ends:
    """As `pool.minimise`, by an optax `optimiser`. Each block of lanes waits for its slowest."""
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            f"optimiser must come from optax, such as optax.adam(0.05); got {optimiser!r}."
        )

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return select_rows(starts, rows), problem.layout.constants, problem.rows(series[rows])

    ends = map_blocks(_kernel(problem.surface, optimiser), problem.lanes, len(series), arguments)
    finished(len(series))
    return bfgs.Ends(*ends)


@lru_cache(maxsize=16)
def _kernel(objective: Surface, optimiser: optax.GradientTransformation) -> Kernel:
    """The program that runs a block of searches to a small gradient, or out of steps."""
    optimiser = optax.with_extra_args_support(optimiser)

    def search(start: bfgs.Start, constants: Array, data: Tree) -> tuple[Array, Array, Array]:
        """From one start, with no axis of lanes, to the fields of `Ends`."""
        one_lane = jax.tree.map(lambda leaf: leaf[..., None], data)

        def evaluate(x: Array, effects: Array | None) -> tuple[Array, Array, Array | None]:
            x, u = jax.tree.map(lambda leaf: leaf[:, None], (x, effects))
            found = objective.evaluate(x, u, jnp.ones(1, bool), constants, one_lane)
            wanted = found.value, found.gradient, found.effects
            return jax.tree.map(lambda leaf: leaf[..., 0], wanted)

        def step(now: _Loop) -> _Loop:
            value, gradient, effects = evaluate(now.x, now.effects)

            def nll(at: Array) -> Array:
                """For line searches, which may differentiate it."""
                here = lax.stop_gradient(at)
                level, slope, _ = evaluate(here, effects)
                return level + jnp.nan_to_num(slope) @ (at - here)

            point = now.x if effects is None else jnp.concatenate([now.x, effects])
            steepest = jnp.abs(gradient).max()
            finite = jnp.isfinite(value + steepest)
            better = finite & (value <= now.best_value)
            budget = now.budget - 1
            update, optimiser_state = optimiser.update(
                gradient, now.optimiser_state, now.x, value=value, grad=gradient, value_fn=nll
            )
            return _Loop(
                x=now.x + update,
                effects=effects,
                optimiser_state=optimiser_state,
                best_point=jnp.where(better, point, now.best_point),
                best_value=jnp.where(better, value, now.best_value),
                budget=budget,
                going=finite & (steepest > _SMALL_GRADIENT) & (budget > 0),
            )

        size = len(start.direction)
        x = start.x[:size] + start.direction
        first = _Loop(
            x=x,
            effects=start.x[size:] if len(start.x) > size else None,
            optimiser_state=optimiser.init(x),
            best_point=start.x,
            best_value=jnp.array(jnp.inf),
            budget=start.budget,
            going=jnp.array(True),
        )
        last = lax.while_loop(lambda now: now.going, step, first)
        return last.best_point, last.best_value, last.budget

    return Kernel(jax.vmap(search, in_axes=(0, None, 0)), fuse=False)
