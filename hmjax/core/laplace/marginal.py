"""The Laplace approximation to the marginal nll, with its exact derivatives.

With f the joint nll, û(x) its mode in the n effects and H its Hessian there, the nll is
f + ½ log det H − ½ n log 2π. Its gradient needs H⁻¹ only where H can be nonzero, and one solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Numbers, Tree, to_lanes, to_rows
from hmjax.core.compute.kernel import Kernel
from hmjax.core.laplace import cholesky
from hmjax.core.laplace.cholesky import Factor
from hmjax.core.laplace.newton import MOST_STEPS, Mode, Outcome, find_mode
from hmjax.core.laplace.structure import Structure
from hmjax.core.likelihood.forms import Likelihood
from hmjax.core.likelihood.objective import Derivatives, Evaluation, Objective
from hmjax.core.parameters.blocks import Blocks

_NUMBERS_AT_ONCE = 2**24
_STEPS_A_TURN = 4


class Conditional(NamedTuple):
    """The effects given the other parameters. A row a point."""

    value: Numbers
    gradient: Numbers
    x: Numbers
    """The whole point, with the effects where their search ended."""
    variance: Numbers
    outcome: Numbers
    noise: Numbers


@lru_cache(maxsize=64)
def _traced(joint: Objective) -> Callable[..., Array]:
    """One traced function, so that the user's code runs once for all the programs that use it."""
    return jax.jit(lambda x, u, constants, data: joint.value(x, constants, data, u))


def joint_slope(joint: Objective, x: Array, u: Array, given: Tree) -> tuple[Array, Array]:
    """f, and its gradient in the effects. `given` is the constants and the data."""
    value, pull_back = jax.vjp(lambda at: _traced(joint)(x, at, *given), u)
    return value, pull_back(jnp.ones_like(value))[0]


def joint_products(
    joint: Objective, vectors: Array, x: Array, u: Array, given: Tree
) -> tuple[Array, Array, Array]:
    """f, its gradient, and the (vector, effect, lane) products of H with `vectors`."""
    (value, gradient), along = jax.linearize(lambda at: joint_slope(joint, x, at, given), u)

    def product(vector: Array) -> Array:
        return along(jnp.broadcast_to(vector[:, None], u.shape))[1]

    at_once = max(1, _NUMBERS_AT_ONCE // sum(leaf.size for leaf in jax.tree.leaves((u, given[1]))))
    if len(vectors) <= at_once:
        return value, gradient, jax.vmap(product)(vectors)
    return value, gradient, lax.map(jax.checkpoint(product), vectors, batch_size=at_once)


@dataclass(frozen=True)
class Marginal:
    """Stands in for an `Objective`. Equal ones share their compiled programs."""

    joint: Objective
    structure: Structure

    @property
    def nll(self) -> Likelihood:
        return self.joint.nll

    @property
    def blocks(self) -> Blocks:
        return self.joint.blocks

    def evaluate(
        self,
        x: Array,
        u: Array,
        wanted: Array,
        constants: Array,
        data: Tree,
        waited: Numbers = None,
    ) -> Evaluation:
        """The nll is NaN without a mode.

        As a random walk's steps shrink to nothing, H loses the data to rounding. The nll is taken
        at its worst, so that the search stops short of there and never follows the noise.
        """
        # Lanes wait for the slowest search, so in a block a long one is done in turns.
        most = MOST_STEPS if waited is None or len(wanted) == 1 else _STEPS_A_TURN
        waited = 0 if waited is None else waited
        found = self._at_mode(x, u, wanted, (constants, data), waited == 0, most)
        unfinished = (found.outcome == Outcome.UNFINISHED) & ((waited + 1) * most < MOST_STEPS)
        value, effects = found.value + found.noise, found.x[len(x) :]
        return Evaluation(value, found.gradient, effects, found.noise, unfinished)

    def conditional(self, points: Array, constants: Array, rows: Tree) -> Conditional:
        point, data = to_lanes((points, rows))
        x, u = jnp.split(point, [self.blocks.size])
        return to_rows(
            self._at_mode(x, u, jnp.ones(len(points), bool), (constants, data), True, MOST_STEPS)
        )

    def derivatives(self, points: Array, constants: Array, rows: Tree) -> Derivatives:
        """At rows of points whose effects are at their mode."""
        point, data = to_lanes((points, rows))
        x, u = jnp.split(point, [self.blocks.size])
        given = constants, data

        def slopes(x: Array, u: Array) -> Tree:
            value, gradient, variance, factor = self._slopes(x, u, given)
            elements = self.blocks.decode_flat(jnp.concatenate([x, u]), constants, jnp)
            return (gradient, elements), (value, variance, factor)

        (gradient, elements), along, (value, variance, factor) = jax.linearize(
            slopes, x, u, has_aux=True
        )

        def column(k: Array) -> Tree:
            unit = jnp.broadcast_to((jnp.arange(len(x)) == k)[:, None] * 1.0, x.shape)
            push = jax.jvp(lambda at: joint_slope(self.joint, at, u, given)[1], (x,), (unit,))[1]
            following = -cholesky.solve(self.structure, factor, push)
            return *along(unit, following), following

        hessian, jacobian, following = (
            lax.map(column, jnp.arange(len(x)))
            if len(x)
            else (a[None][:0] for a in (x, elements, u))
        )
        jacobian, following = jnp.swapaxes(jacobian, 0, 1), jnp.swapaxes(following, 0, 1)
        noise = cholesky.rounding(self.structure, factor, variance)
        return to_rows(Derivatives(value, gradient, hessian, jacobian, following, variance, noise))

    def _at_mode(
        self, x: Array, start: Array, wanted: Array, given: Tree, fresh: Numbers, most: int
    ) -> Conditional:
        mode: Mode = find_mode(
            self.structure,
            lambda u: _traced(self.joint)(x, u, *given),
            lambda u: joint_products(self.joint, self.structure.seeds(jnp), x, u, given),
            start,
            wanted,
            fresh,
            most,
        )
        value, gradient, variance, _ = self._slopes(x, mode.u, given, mode.factor)
        found = mode.outcome == Outcome.FOUND
        point = jnp.concatenate([x, jnp.where(found, mode.u + mode.step, mode.u)])
        value = jnp.where(found, value, jnp.nan)
        noise = cholesky.rounding(self.structure, mode.factor, variance)
        return Conditional(value, gradient, point, variance, mode.outcome, noise)

    def _slopes(
        self, x: Array, u: Array, given: Tree, factor: Factor | None = None
    ) -> tuple[Array, Array, Array, Factor]:
        """The nll, its gradient, and the effects' variances, at the mode `u`."""
        structure = self.structure
        pieces = partial(joint_products, self.joint, structure.seeds(jnp), given=given)
        (value, products), pull_back = jax.vjp(lambda *at: pieces(*at)[::2], x, u)
        if factor is None:
            factor = cholesky.factorise(cholesky.blocks_of(structure, products))
        variance, weights = cholesky.inverse(structure, factor)
        direct, in_effects = pull_back((jnp.ones_like(value), weights / 2))
        # The mode moves by −H⁻¹ times the change in its gradient.
        adjoint = cholesky.solve(structure, factor, in_effects)
        left, through_mode = jax.vjp(lambda at: joint_slope(self.joint, at, u, given)[1], x)
        value += 0.5 * (factor.log_determinant - len(u) * np.log(2 * np.pi))
        value -= (left * adjoint).sum(0)  # for the last step, which is too small to take
        return value, direct - through_mode(adjoint)[0], variance, factor


@lru_cache(maxsize=64)
def conditional_kernel(marginal: Marginal) -> Kernel:
    return Kernel(marginal.conditional, fuse=False)
