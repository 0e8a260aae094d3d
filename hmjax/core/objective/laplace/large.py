"""The Laplace approximation for one large fit, with a general sparse factor on the host.

The mathematics is that of `marginal`. Compiled programs give the joint nll's derivatives, and NumPy
does the linear algebra between them. Here `x` and `u` are plain vectors.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Tree
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import worker_devices
from hmjax.core.objective.differences import finite_differences
from hmjax.core.objective.laplace.assembly import Assembly
from hmjax.core.objective.laplace.copies import WithCopies
from hmjax.core.objective.laplace.large_newton import CLOSE, EXACT, find_mode
from hmjax.core.objective.laplace.marginal import MOST_FOR_LAST_STEP, Conditional, JointNll
from hmjax.core.objective.laplace.newton import ModeStatus
from hmjax.core.objective.laplace.staging import fixed_parts, from_parts
from hmjax.core.objective.plain import (
    Derivatives,
    Evaluation,
    HostEvaluator,
    HostObjective,
    PlainObjective,
)
from hmjax.core.parameters.transforms import Kind
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.factor import SparseFactor

_STEP = 2e-4
"""The step of the differences that give the Hessian, as a share of a coordinate's natural span."""
_MOST_ERRORS_A_STEP = 0.05
"""A step of more standard errors than this is taken again, shorter."""
_ERROR_OF_DIFFERENCES = 1e-7
_FIRST_STEP = 1e-5
_LEAST_CURVATURE = 10.0
"""A floor on a coordinate's first curvature, since one with less may have much more nearby."""
_MOST_FOR_FIRST_CURVATURE = 40
"""With more parameters, BFGS learns their scales sooner itself."""


class LargeObjective(HostObjective):
    """The marginal nll of `joint`, whose Hessian `assembly` finds and `analysis` factors."""

    def __init__(self, joint: PlainObjective, assembly: Assembly, analysis: Analysis) -> None:
        super().__init__(joint)
        self.assembly, self.analysis = assembly, analysis
        self.summing = assembly.summing(analysis)

    def evaluator(self, constants: Floats, row: Tree) -> "LargeEvaluator":
        return LargeEvaluator(self, constants, row)


class LargeEvaluator(HostEvaluator):
    """The approximation for one series. Its last factor shortens the next search for a mode."""

    def __init__(self, large: LargeObjective, constants: Floats, data: Tree) -> None:
        self._large, self._constants, self.analysis = large, constants, large.analysis
        self._device = worker_devices(1)[0]
        one_lane = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], data)
        copies = large.assembly.owners, large.assembly.colour
        self._given = jax.device_put(_Given(constants, one_lane, *copies), self._device)
        self._programs = _programs(large.joint, large.assembly.colours)
        self._last_factor: SparseFactor | None = None
        self._parts: tuple[bytes | None, Tree] = None, None

    def value_and_gradient(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The joint nll, and its gradient in the effects."""
        return self._run(self._programs.value_and_gradient, x, u, self._parts_at(x, u))

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """The gradient in the effects alone, which skips the densities' constants."""
        return self._run(self._programs.gradient, x, u, self._parts_at(x, u))

    def hessian(self, x: Floats, u: Floats) -> Floats:
        """The entries of the joint nll's Hessian in the effects, as `analysis` takes them."""
        return self._large.summing @ self._run(self._programs.products, x, u).ravel()

    @np.errstate(all="ignore")
    def conditional(self, point: Floats, aim: float = CLOSE) -> Conditional:
        """Search for the mode from `point`, and take the approximation there."""
        x, start = np.split(point, [self._large.joint.blocks.size])
        mode = find_mode(self, x, start, self._last_factor, aim)
        if mode.outcome != ModeStatus.FOUND or mode.factor is None:
            ended = np.concatenate([x, mode.u])
            return Conditional(np.nan, x * np.nan, ended, start * np.nan, int(mode.outcome), 0.0)
        self._last_factor = factor = mode.factor

        inverse, diagonal = factor.selected_inverse(), self.analysis.diagonal
        variance = inverse[diagonal]
        inverse[diagonal] /= 2  # now the derivative of ½ log det H in each entry
        weights = (inverse @ self._large.summing).reshape(self._large.assembly.colours, -1)
        partial_in_x, partial_in_u = self._run(self._programs.partials, x, mode.u, weights)
        adjoint = factor.solve(partial_in_u)
        gradient = partial_in_x - self._run(self._programs.through_mode, x, mode.u, adjoint)

        value = mode.value + 0.5 * (factor.log_determinant - len(start) * np.log(2 * np.pi))
        for_last_step = partial_in_u @ mode.step  # which was too small to take
        value += for_last_step if abs(for_last_step) < MOST_FOR_LAST_STEP else np.nan
        noise = np.finfo(float).eps * (mode.entries[diagonal] @ variance)
        ended = np.concatenate([x, mode.u + mode.step])
        return Conditional(value, gradient, ended, variance, int(mode.outcome), noise)

    def evaluate(self, point: Floats) -> Evaluation:
        """As `LaplaceObjective.evaluate`, the nll is taken at its worst."""
        self._last = found = self.conditional(point)
        mode = found.x[self._large.joint.blocks.size :]
        return Evaluation(found.value + found.noise, found.gradient, mode, found.noise)

    @np.errstate(all="ignore")
    def first_curvature(self, point: Floats, guess: Floats) -> tuple[Floats, bool]:
        """Each coordinate's own curvature, by differences. This halves the evaluations."""
        if (size := len(guess)) > _MOST_FOR_FIRST_CURVATURE:
            return guess, False
        steps = np.full(size, _FIRST_STEP)
        hessian, *_ = self._differences(self._last, np.arange(size), steps, CLOSE, central=False)
        least = _LEAST_CURVATURE / np.diag(guess)
        return np.diag(1 / np.fmax(np.abs(np.diag(hessian)), least)), False

    @np.errstate(all="ignore")
    def derivatives(self, point: Floats) -> Derivatives:
        """The marginal nll's derivatives at one point, whose effects are near their mode."""
        blocks, centre = self._large.joint.blocks, self.conditional(point, EXACT)
        size = blocks.size
        steps = _STEP * np.where(blocks.kinds == Kind.REAL, np.maximum(1, np.abs(point[:size])), 1)
        hessian, of_mode = np.full((size, size), np.nan), np.zeros((size, len(point) - size))
        of_elements = np.zeros((size, self._constants.shape[1]))
        again = np.arange(size if np.isfinite(centre.value) else 0)
        for _ in range(4):
            if len(again):
                slopes = self._differences(centre, again, steps[again], EXACT, central=True)
                hessian[again], of_elements[again], of_mode[again] = slopes
                errors = steps * np.sqrt(np.abs(np.diag(hessian)))
                again = np.flatnonzero(~(errors <= _MOST_ERRORS_A_STEP))
                steps[again] *= np.nan_to_num(0.2 * _MOST_ERRORS_A_STEP / errors[again], nan=0.01)
        noise = max(centre.noise, _ERROR_OF_DIFFERENCES)
        second = hessian, of_elements.T, of_mode.T
        return Derivatives(centre.value, centre.gradient, *second, centre.variance, noise)

    def _differences(
        self, centre: Conditional, coordinates: Ints, steps: Floats, aim: float, *, central: bool
    ) -> Tree:
        """The slopes of the gradient, the parameters and the mode, a row for each coordinate."""
        blocks, factor = self._large.joint.blocks, self._last_factor

        def at_each(points: Floats) -> Tree:
            found = [centre]
            for place, point in enumerate(points[1:], 1 - len(coordinates)):
                if place > 0:  # the mode behind is about the mirror image of that ahead
                    point = 2 * centre.x - found[place].x
                found.append(self.conditional(point, aim))
                self._last_factor = factor
            gradients, ends = np.array([a.gradient for a in found]), np.array([a.x for a in found])
            elements = blocks.decode_flat(ends.T, self._constants, np).T
            return gradients, elements, ends[:, blocks.size :]

        directions = 1.0 * (coordinates[:, None] == np.arange(len(centre.x)))
        return finite_differences(at_each, centre.x, directions, steps, np, central=central)[1]

    def _parts_at(self, x: Floats, u: Floats) -> Tree:
        """What in the nll does not depend on the effects. It is kept on the device for one `x`."""
        if self._parts[0] != x.tobytes():
            program = self._programs.parts.compiled(self._device, self._given, x, u)
            self._parts = x.tobytes(), program(self._given, x, u)
        return self._parts[1]

    def _run(self, kernel: Kernel, *arrays: Tree) -> Tree:
        program = kernel.compiled(self._device, self._given, *arrays)
        return jax.tree.map(np.asarray, program(self._given, *arrays))


class _Given(NamedTuple):
    constants: Tree
    data: Tree
    owners: Tree
    colour: Tree


class _Programs(NamedTuple):
    """The compiled parts of the approximation. Each takes `_Given`, `x` and `u`."""

    parts: Kernel
    """The nll's `fixed_parts`, which the next two take as well."""
    value_and_gradient: Kernel
    gradient: Kernel
    products: Kernel
    """Gives the products of the Hessian in the copies with each colour's seed."""
    partials: Kernel
    """Also takes `weights`, and gives the gradients in x and u of the nll plus weighted products.
    """
    through_mode: Kernel
    """Also takes a vector, and gives the gradient in x of its product with the gradient in u."""


@lru_cache(maxsize=32)
def _programs(joint: PlainObjective, colours: int) -> _Programs:
    """The programs of a joint nll whose Hessian takes `colours` products to find."""

    def value(given: _Given, x: Array, u: Array) -> Array:
        return JointNll(joint, given.constants, given.data).value(x[:, None], u[:, None])[0]

    def of_effects(fixed: tuple[_Given, Array], u: Array) -> Array:
        return value(*fixed, u)

    def parts(given: _Given, x: Array, u: Array) -> list[Array]:
        return fixed_parts(of_effects, (given, x), u)

    def quick_value(given: _Given, x: Array, u: Array, own_parts: list[Array]) -> Array:
        return from_parts(of_effects, (given, x), u, own_parts)

    def products(given: _Given, x: Array, u: Array) -> Array:
        seeds = (jnp.arange(colours)[:, None] == given.colour) * 1.0
        in_copies = JointNll(WithCopies(joint), given.constants, given.data)
        return in_copies.derivatives(x[:, None], u[given.owners, None], seeds).products[..., 0]

    def weighted(given: _Given, x: Array, u: Array, weights: Array) -> Array:
        return value(given, x, u) + (weights * products(given, x, u)).sum()

    def slope_along(given: _Given, x: Array, u: Array, vector: Array) -> Array:
        return jax.grad(value, 2)(given, x, u) @ vector

    in_u = parts, jax.value_and_grad(quick_value, 2), jax.grad(quick_value, 2)
    functions: Tree = *in_u, products, jax.grad(weighted, (1, 2)), jax.grad(slope_along, 1)
    return _Programs(*map(Kernel, functions))
