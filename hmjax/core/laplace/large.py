"""The Laplace approximation for one large fit, with a general sparse factor on the host.

The mathematics is that of `marginal`. Compiled programs give the joint nll's derivatives, and NumPy
does the linear algebra between them. Here `x` and `u` are plain vectors.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Tree
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.threads import worker_devices
from hmjax.core.laplace.assembly import Assembly
from hmjax.core.laplace.copies import WithCopies
from hmjax.core.laplace.large_newton import CLOSE, EXACT, find_mode
from hmjax.core.laplace.marginal import MOST_FOR_LAST_STEP, Conditional, JointNll
from hmjax.core.laplace.newton import Outcome
from hmjax.core.laplace.staging import fixed_parts, from_parts
from hmjax.core.likelihood.objective import Derivatives, Objective, OnHost
from hmjax.core.parameters.block_types import Kind
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.factor import SparseFactor

_STEP = 2e-4
"""The step of the differences that give the Hessian, as a share of a coordinate's natural span."""
_MOST_ERRORS_A_STEP = 0.05
"""A step of more standard errors than this is taken again, shorter."""
_ERROR_OF_DIFFERENCES = 1e-7


class Large(OnHost):
    """The marginal nll of `joint`, whose Hessian `assembly` finds and `analysis` factors."""

    def __init__(self, joint: Objective, assembly: Assembly, analysis: Analysis) -> None:
        super().__init__(joint)
        self.assembly, self.analysis = assembly, analysis
        self.summing = assembly.summing(analysis)

    def derivatives(self, points: Floats, constants: Floats, rows: Tree) -> Derivatives:
        """The marginal nll's derivatives at each of the (point, coordinate) `points`.

        The Hessian is by central differences of the exact gradient.
        """
        each = [one.derivatives(point) for point, one in self._each(points, constants, rows)]
        return Derivatives(*map(np.array, zip(*each, strict=True)))

    def conditional(self, points: Floats, constants: Floats, rows: Tree) -> Conditional:
        """Search for the effects' mode from each of the (point, coordinate) `points`, in turn."""
        each = [one.conditional(point) for point, one in self._each(points, constants, rows)]
        return Conditional(*map(np.array, zip(*each, strict=True)))

    def _each(self, points: Floats, constants: Floats, rows: Tree) -> Tree:
        for k, point in enumerate(points):
            yield point, Evaluator(self, constants, jax.tree.map(lambda leaf: leaf[k], rows))  # noqa: B023


class Evaluator:
    """The approximation for one series. Its last factor shortens the next search for a mode."""

    def __init__(self, large: Large, constants: Floats, data: Tree) -> None:
        self._large, self._constants, self.analysis = large, constants, large.analysis
        self._device = worker_devices()[0]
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
        x, start = np.split(point, [self._large.blocks.size])
        mode = find_mode(self, x, start, self._last_factor, aim)
        if mode.outcome != Outcome.FOUND or mode.factor is None:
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

    @np.errstate(all="ignore")
    def derivatives(self, point: Floats) -> Derivatives:
        """The marginal nll's derivatives at one point, whose effects are near their mode."""
        blocks, centre = self._large.blocks, self.conditional(point, EXACT)
        size, factor = blocks.size, self._last_factor
        spans = np.where(blocks.kinds == Kind.REAL, np.maximum(1, np.abs(point[:size])), 1.0)

        def differences(k: int, step: float) -> list[Floats]:
            """Central differences in coordinate `k` of the gradient, parameters and mode."""
            self._last_factor = factor
            ahead = self.conditional(centre.x + step * (np.arange(len(point)) == k), EXACT)
            behind = self.conditional(2 * centre.x - ahead.x, EXACT)
            both = np.stack([ahead.x, behind.x], 1)
            gradients = np.stack([ahead.gradient, behind.gradient], 1)
            changing = gradients, blocks.decode_flat(both, self._constants, np), both[size:]
            return [(pair[:, 0] - pair[:, 1]) / (2 * step) for pair in changing]

        hessian, mode_jacobian = np.full((size, size), np.nan), np.zeros((len(point) - size, size))
        jacobian = np.zeros((self._constants.shape[1], size))
        for k in range(size if np.isfinite(centre.value) else 0):
            step = _STEP * spans[k]
            for _ in range(4):
                hessian[:, k], jacobian[:, k], mode_jacobian[:, k] = differences(k, step)
                if (errors := step * np.sqrt(abs(hessian[k, k]))) <= _MOST_ERRORS_A_STEP:
                    break
                step *= np.nan_to_num(0.2 * _MOST_ERRORS_A_STEP / errors, nan=0.01)
        noise = max(centre.noise, _ERROR_OF_DIFFERENCES)
        return Derivatives(
            centre.value, centre.gradient, hessian, jacobian, mode_jacobian, centre.variance, noise
        )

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
def _programs(joint: Objective, colours: int) -> _Programs:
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
    functions = *in_u, products, jax.grad(weighted, (1, 2)), jax.grad(slope_along, 1)
    return _Programs(*map(partial(Kernel, fuse=False), functions))
