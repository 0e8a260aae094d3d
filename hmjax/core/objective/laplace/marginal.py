"""The Laplace approximation to the marginal nll, with its exact derivatives.

With f the joint nll, û(x) its mode in the n effects and H its Hessian there, the nll is
f + ½ log det H − ½ n log 2π. Its gradient needs H⁻¹ only where H can be nonzero, and one solve.

Throughout, `x` is (searched coordinate, lane) and `u` is (effect, lane).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Numbers, Tree
from hmjax.core.backend.interpreter import jvp_of_moving
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import to_lanes, to_rows
from hmjax.core.objective.differences import FORWARD_STEP
from hmjax.core.objective.laplace import cholesky
from hmjax.core.objective.laplace.cholesky import Factor
from hmjax.core.objective.laplace.dense import SMALL
from hmjax.core.objective.laplace.newton import MOST_STEPS, JointDerivatives, ModeStatus, find_mode
from hmjax.core.objective.laplace.structure import PRODUCT_TOLERANCE, Structure
from hmjax.core.objective.plain import Derivatives, Evaluation, PlainObjective

_NUMBERS_AT_ONCE = 2**24
"""Products with the Hessian are taken in batches of about so many numbers, to bound the memory."""
_STEPS_A_TURN = 4
"""The Newton steps in one evaluation, where a long search for the mode is spread over several."""
_FEWEST_FOR_DIFFERENCES = 10
MOST_FOR_LAST_STEP = 0.01
"""If the last, tiny Newton step would change the nll by more, the Hessian is all but singular."""


class Conditional(NamedTuple):
    """The effects' mode given the other parameters, and the nll there. Each point has a row."""

    value: Numbers
    """The marginal nll, or NaN without a mode."""
    gradient: Numbers
    """The gradient of the marginal nll in the searched coordinates."""
    x: Numbers
    """The whole point, with the effects where their search ended."""
    variance: Numbers
    """Each effect's conditional variance: the diagonal of H⁻¹."""
    outcome: Numbers
    """The `ModeStatus` of the search for the mode."""
    noise: Numbers
    """About how much rounding in H moves the value."""


class _Laplace(NamedTuple):
    """The approximation at a mode, with the lanes last."""

    value: Array
    gradient: Array
    variance: Array
    factor: Factor


class JointFunction(Protocol):
    """A `PlainObjective`, or one whose effects are followed by copies of them."""

    def value(self, x: Array, constants: Array, data: Tree, u: Array) -> Array: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class JointNll:
    """f(x, u), for the data of one block of lanes, and its derivatives in the effects."""

    objective: JointFunction
    constants: Array
    data: Tree

    def value(self, x: Array, u: Array) -> Array:
        """The joint nll f, for each lane."""
        return _traced(self.objective)(x, u, self.constants, self.data)

    def value_and_gradient(self, x: Array, u: Array) -> tuple[Array, Array]:
        """f, and its (effect, lane) gradient in the effects."""
        value, pull_back = jax.vjp(lambda effects: self.value(x, effects), u)
        (gradient,) = pull_back(jnp.ones_like(value))
        return value, gradient

    def gradient(self, x: Array, u: Array) -> Array:
        """The gradient in the effects alone."""
        _, gradient = self.value_and_gradient(x, u)
        return gradient

    def derivatives(self, x: Array, u: Array, vectors: Array) -> JointDerivatives:
        """f, its gradient, and the products of H with (vector, effect) `vectors`."""
        (value, gradient), change_along = jax.linearize(
            lambda effects: self.value_and_gradient(x, effects), u
        )

        def product(vector: Array) -> Array:
            _, gradient_change = change_along(jnp.broadcast_to(vector[:, None], u.shape))
            return gradient_change

        numbers_a_product = sum(leaf.size for leaf in jax.tree.leaves((u, self.data)))
        batch_size = max(1, _NUMBERS_AT_ONCE // numbers_a_product)
        if len(vectors) <= batch_size:
            products = jax.vmap(product)(vectors)
        else:
            products = lax.map(jax.checkpoint(product), vectors, batch_size=batch_size)
        return JointDerivatives(value, gradient, products)


@lru_cache(maxsize=64)
def _traced(joint: JointFunction) -> Callable[[Array, Array, Array, Tree], Array]:
    """One traced function, so that the user's code runs once for all the programs that use it."""
    return jax.jit(lambda x, u, constants, data: joint.value(x, constants, data, u))


@dataclass(frozen=True)
class LaplaceObjective:
    """The nll with the random effects integrated out. It is an `ObjectiveFunction`.

    Attributes:
        joint: The joint nll of the data and the effects.
        structure: The structure of its Hessian in the effects.
        by_differences: Whether `derivatives` takes the Hessian by differences of the gradient.
    """

    joint: PlainObjective
    structure: Structure
    by_differences: bool = False

    def evaluate(
        self,
        x: Array,
        u: Array,
        wanted: Array,
        constants: Array,
        data: Tree,
        waited: Array | None = None,
    ) -> Evaluation:
        """The nll and its gradient in the `wanted` lanes, searching for the mode from `u`.

        The nll is NaN without a mode. With `waited`, the turns that each lane has already had at
        this `x`, a search may be left unfinished.

        As a random walk's steps shrink to nothing, H loses the data to rounding. The nll is taken
        at its worst, so that the search stops short of there and never follows the noise.
        """
        # Lanes wait for the slowest search, so in a block a long one is done in turns.
        in_turns = waited is not None and len(wanted) > 1
        most_steps = _STEPS_A_TURN if in_turns else MOST_STEPS
        turns = 0 if waited is None else waited
        joint = JointNll(self.joint, constants, data)
        result = self._integrate(joint, x, u, wanted, fresh=turns == 0, most_steps=most_steps)

        interrupted = result.outcome == ModeStatus.UNFINISHED
        unfinished = interrupted & ((turns + 1) * most_steps < MOST_STEPS)
        worst_value = result.value + result.noise
        effects = result.x[len(x) :]
        return Evaluation(worst_value, result.gradient, effects, result.noise, unfinished)

    def conditional(self, points: Array, constants: Array, rows: Tree) -> Conditional:
        """Search for the mode from each row of (point, coordinate) `points`, to the end."""
        joint, x, u = split_into_lanes(self.joint, points, constants, rows)
        every_lane = jnp.ones(len(points), bool)
        return to_rows(self._integrate(joint, x, u, every_lane, fresh=True, most_steps=MOST_STEPS))

    def derivatives(self, points: Array, constants: Array, rows: Tree) -> Derivatives:
        """The nll's Hessian and the elements' Jacobian, at points whose effects are at their mode.

        Both are total derivatives: as x moves, the mode follows by dû/dx = −H⁻¹ d²f/(du dx).
        """
        joint, x, u = split_into_lanes(self.joint, points, constants, rows)
        if self.by_differences:
            return to_rows(self._differences(joint, x, u))

        def gradient_and_elements(x: Array, u: Array) -> tuple[tuple[Array, Array], _Laplace]:
            laplace = self._laplace(joint, x, u)
            elements = self.joint.blocks.decode_flat(jnp.concatenate([x, u]), constants, jnp)
            return (laplace.gradient, elements), laplace

        (gradient, elements), change_along, laplace = jax.linearize(
            gradient_and_elements, x, u, has_aux=True
        )

        def column(coordinate: Array) -> tuple[Array, Array, Array]:
            unit = jnp.broadcast_to((jnp.arange(len(x)) == coordinate)[:, None] * 1.0, x.shape)
            mode_change = self._mode_change(joint, x, u, laplace.factor, unit)
            gradient_change, element_change = change_along(unit, mode_change)
            return gradient_change, element_change, mode_change

        if len(x):
            hessian, jacobian, mode_jacobian = lax.map(column, jnp.arange(len(x)))
        else:  # nothing is searched, so there are no columns
            hessian, jacobian, mode_jacobian = (like[None][:0] for like in (x, elements, u))
        jacobian, mode_jacobian = jnp.swapaxes(jacobian, 0, 1), jnp.swapaxes(mode_jacobian, 0, 1)
        value, variance = laplace.value, laplace.variance
        noise = cholesky.rounding(self.structure, laplace.factor, variance)
        return to_rows(
            Derivatives(value, gradient, hessian, jacobian, mode_jacobian, variance, noise)
        )

    def quicker(self) -> "LaplaceObjective":
        """By differences where they take under half the time: with LAPACK's factors, on a CPU."""
        is_large = self.structure.slots.shape[1] > SMALL and not self.joint.accelerator
        has_many = self.joint.blocks.size >= _FEWEST_FOR_DIFFERENCES
        return replace(self, by_differences=is_large and has_many)

    def _mode_change(
        self, joint: JointNll, x: Array, u: Array, factor: Factor, move: Array
    ) -> Array:
        _, mixed_derivative = jax.jvp(lambda x: joint.gradient(x, u), (x,), (move,))
        return -cholesky.solve(self.structure, factor, mixed_derivative)

    def _differences(self, joint: JointNll, x: Array, u: Array) -> Derivatives:
        """`derivatives` with the lanes last, by one step in each coordinate. The mode follows."""
        _, factor = self.factor_at(x, u, joint.constants, joint.data)

        def elements(x: Array, u: Array) -> Array:
            return self.joint.blocks.decode_flat(jnp.concatenate([x, u]), joint.constants, jnp)

        def moved(unit: Array) -> tuple[Array, ...]:
            unit = jnp.broadcast_to(unit[:, None], x.shape)
            mode_change = self._mode_change(joint, x, u, factor, unit)
            step = FORWARD_STEP
            found = self._laplace(joint, x + step * unit, u + step * mode_change)
            return *found[:3], jax.jvp(elements, (x, u), (unit, mode_change))[1], mode_change

        value, gradient, variance, *changes = lax.map(moved, jnp.eye(len(x) + 1, len(x), -1))
        hessian = (gradient[1:] - gradient[0]) / FORWARD_STEP
        of_elements, of_mode = (jnp.swapaxes(one[1:], 0, 1) for one in changes)
        noise = cholesky.rounding(self.structure, factor, variance[0])
        return Derivatives(value[0], gradient[0], hessian, of_elements, of_mode, variance[0], noise)

    def factor_at(self, x: Array, u: Array, constants: Array, data: Tree) -> tuple[Array, Factor]:
        """The joint nll and the factor of H, by operations that JAX can differentiate."""
        found = JointNll(self.joint, constants, data).derivatives(x, u, self.structure.seeds(jnp))
        return found.value, cholesky.factorise(cholesky.blocks_of(self.structure, found.products))

    def value_at_mode(self, x: Array, u: Array, constants: Array, data: Tree) -> Array:
        """The (lane,) marginal nll where `u` is the mode. Its derivatives are JAX's own."""
        value, factor = self.factor_at(x, u, constants, data)
        return value + 0.5 * (factor.log_determinant - len(u) * np.log(2 * np.pi))

    def holds(self, x: Array, u: Array, constants: Array, data: Tree) -> Array:
        """(lane,): whether H has no entry outside the structure, as `probing.holds` checks."""
        vectors = jnp.vstack([self.structure.seeds(jnp), self.structure.test_vector])
        products = JointNll(self.joint, constants, data).derivatives(x, u, vectors).products
        rows, columns, read_at = self.structure.entries()
        terms = products[read_at] * self.structure.test_vector[columns, None]
        product, row_sums = (jnp.zeros_like(u).at[rows].add(one) for one in (terms, abs(terms)))
        return ~(abs(product - products[-1]) > PRODUCT_TOLERANCE * row_sums).any(0)

    def _integrate(
        self,
        joint: JointNll,
        x: Array,
        start: Array,
        wanted: Array,
        *,
        fresh: Array | bool,
        most_steps: int,
    ) -> Conditional:
        """Search for the mode from `start`, and take the approximation there. Lanes are last."""
        mode = find_mode(
            self.structure,
            lambda u: joint.value(x, u),
            lambda u: joint.derivatives(x, u, self.structure.seeds(jnp)),
            start,
            wanted,
            fresh,
            most_steps,
        )
        laplace = self._laplace(joint, x, mode.u, mode.factor)
        has_mode = mode.outcome == ModeStatus.FOUND
        point = jnp.concatenate([x, jnp.where(has_mode, mode.u + mode.step, mode.u)])
        value = jnp.where(has_mode, laplace.value, jnp.nan)
        noise = cholesky.rounding(self.structure, mode.factor, laplace.variance)
        return Conditional(value, laplace.gradient, point, laplace.variance, mode.outcome, noise)

    def _laplace(
        self, joint: JointNll, x: Array, u: Array, factor: Factor | None = None
    ) -> _Laplace:
        """The approximation at the mode `u`. `factor` is that of H there, if it is known."""
        structure = self.structure
        seeds = structure.seeds(jnp)

        def value_and_products(x: Array, u: Array) -> tuple[Array, Array]:
            derivatives = joint.derivatives(x, u, seeds)
            return derivatives.value, derivatives.products

        (value, products), pull_back = jax.vjp(value_and_products, x, u)
        if factor is None:
            factor = cholesky.factorise(cholesky.blocks_of(structure, products))
        variance, weights = cholesky.inverse(structure, factor)
        # The partial derivatives of f + ½ log det H.
        partial_in_x, partial_in_u = pull_back((jnp.ones_like(value), weights / 2))

        # The mode moves by −H⁻¹ times the change in its gradient.
        adjoint = cholesky.solve(structure, factor, partial_in_u)
        remaining_gradient, pull_back_to_x = jax.vjp(lambda x: joint.gradient(x, u), x)
        value += 0.5 * (factor.log_determinant - len(u) * np.log(2 * np.pi))
        for_last_step = (remaining_gradient * adjoint).sum(0)  # which was too small to take
        value = jnp.where(
            jnp.abs(for_last_step) < MOST_FOR_LAST_STEP, value - for_last_step, jnp.nan
        )
        (through_mode,) = pull_back_to_x(adjoint)
        return _Laplace(value, partial_in_x - through_mode, variance, factor)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def mode_of(laplace: LaplaceObjective, is_known: bool, start: Array, given: Tree) -> Array:
    """The effects' mode, or NaN, as a function of `given`: x, the constants and the data.

    It is searched for from `start`, unless it `is_known` to be there. Its derivatives of every
    order are by the implicit function theorem.
    """
    if is_known:
        return start
    (x, constants, data), structure = given, laplace.structure
    joint = JointNll(laplace.joint, constants, data)
    at = partial(joint.value, x), lambda u: joint.derivatives(x, u, structure.seeds(jnp))
    mode = find_mode(structure, *at, start, jnp.ones(x.shape[1], bool), True, MOST_STEPS)
    return jnp.where(mode.outcome == ModeStatus.FOUND, mode.u + mode.step, jnp.nan)


@partial(mode_of.defjvp, symbolic_zeros=True)
def _mode_jvp(
    laplace: LaplaceObjective, is_known: bool, primals: Tree, tangents: Tree
) -> tuple[Array, Array]:
    u, (x, constants, data) = mode_of(laplace, is_known, *primals), primals[1]

    def gradient(given: Tree) -> Array:
        return JointNll(laplace.joint, *given[1:]).gradient(given[0], u)

    _, change = jvp_of_moving(gradient, primals[1], tangents[1])
    return u, -cholesky.solve(
        laplace.structure, laplace.factor_at(x, u, constants, data)[1], change
    )


def split_into_lanes(
    objective: PlainObjective, points: Array, constants: Array, rows: Tree
) -> tuple[JointNll, Array, Array]:
    """From points and data with a row each, to their joint nll, `x` and `u`, with a lane each."""
    point, data = to_lanes((points, rows))
    x, u = jnp.split(point, [objective.blocks.size])
    return JointNll(objective, constants, data), x, u


@made_once
def conditional_kernel(marginal: LaplaceObjective) -> Kernel:
    """The compiled program of `LaplaceObjective.conditional`."""
    return Kernel(marginal.conditional, accelerator=marginal.joint.accelerator)
