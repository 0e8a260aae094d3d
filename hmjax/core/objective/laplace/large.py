"""The joint nll of one large fit, by optimised programs that make few passes over the data.

They take the parts that do not depend on the effects once for many steps, and find the Hessian in
the effects' `copies`.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Tree
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import worker_devices
from hmjax.core.objective.laplace.assembly import Assembly
from hmjax.core.objective.laplace.copies import WithCopies
from hmjax.core.objective.laplace.marginal import JointNll
from hmjax.core.objective.laplace.staging import fixed_parts, from_parts
from hmjax.core.objective.plain import (
    PlainObjective,
)


class LargeJoint:
    """A `JointOnHost` for one series."""

    borrows = True

    def __init__(
        self, joint: PlainObjective, assembly: Assembly, constants: Floats, row: Tree
    ) -> None:
        self._device, self._programs = worker_devices(1)[0], _programs(joint, assembly.colours)
        one_lane = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], row)
        given = _Given(constants, one_lane, assembly.owners, assembly.colour)
        self._given = jax.device_put(given, self._device)
        self._parts: tuple[bytes | None, Tree] = None, None

    def value_and_gradient(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        return self._run(self._programs.value_and_gradient, x, u, self._parts_at(x, u))

    def gradient(self, x: Floats, u: Floats) -> Floats:
        return self._run(self._programs.gradient, x, u, self._parts_at(x, u))

    def products(self, x: Floats, u: Floats) -> Floats:
        return self._run(self._programs.products, x, u)

    def partials(self, x: Floats, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return self._run(self._programs.partials, x, u, weights)

    def through_mode(self, x: Floats, u: Floats, vector: Floats) -> Floats:
        return self._run(self._programs.through_mode, x, u, vector)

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
