"""The Cholesky factor of chains of blocks with a border, and the parts of the inverse that count.

With the chains A, the border's columns B and its corner D, the Hessian is [[A, B], [Bᵀ, D]].
Vectors are (effect, lane), and stacks of matrices are as in `dense`, with the steps first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Tree
from hmjax.core.laplace.dense import diagonal, inverse_root, plus_diagonal, times, transposed
from hmjax.core.laplace.structure import Structure

_SINGULAR = 1e12
"""A pivot so many times smaller than its diagonal entry is mostly rounding."""


class Blocks(NamedTuple):
    within: Array
    between: Array | None
    """Each step's rows, in the columns of the step before. None if chains have one step."""
    edge: Array | None
    """B. None, like the corner, without a border."""
    corner: Array | None


class Factor(NamedTuple):
    roots: Array
    """The inverses of the factor's diagonal blocks."""
    links: Array | None
    """Its blocks to the left of those."""
    edge: Array | None
    """The inverse of the chains' factor, times B."""
    corner: Array | None
    """The inverse of the factor of D − Bᵀ A⁻¹ B."""
    log_determinant: Array
    diagonals: list[Array]
    """The Hessian's own, of A and of D."""
    failed: Array
    """(chain and then the border, lane): which are not positive definite."""


def blocks_of(structure: Structure, products: Array) -> Blocks:
    """From (colour, effect, lane) products of the Hessian with the structure's seeds."""
    within, *between = structure.to_blocks(products)
    if (padding := structure.slots < 0).any():
        within = plus_diagonal(within, jnp.asarray(padding[..., None], float))
    edge = corner = None
    if len(structure.border):
        columns = products[structure.inner_colours :]
        edge = jax.vmap(structure.to_slots, out_axes=2)(columns)
        corner = jax.vmap(structure.to_border)(columns)
    return Blocks(within, between[0] if between else None, edge, corner)


def stiffened(structure: Structure, blocks: Blocks, scale: Array, damping: Array) -> Blocks:
    """With `scale` times each chain's `damping`, and the border's, added to the diagonal."""
    within = plus_diagonal(blocks.within, structure.to_slots(scale) * damping[:-1])
    corner = blocks.corner
    if corner is not None:
        corner = plus_diagonal(corner, structure.to_border(scale) * damping[-1])
    return blocks._replace(within=within, corner=corner)


def factorise(blocks: Blocks) -> Factor:
    def step(before: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        link = times(own[1], transposed(before))
        root = inverse_root(own[0] - times(link, transposed(link)))
        return root, (root, link)

    within, between, edge, corner = blocks
    if between is None:
        roots, links = inverse_root(within[0])[None], None
    else:
        roots, links = lax.scan(step, jnp.zeros_like(within[0]), (within, between))[1]
    diagonals = [diagonal(within)]
    log_determinant, failed = _pivots(diagonals[0], roots)
    border = jnp.zeros_like(failed[:1])
    if edge is not None and corner is not None:
        edge = _forward(roots, links, edge)
        diagonals.append(diagonal(corner))
        corner = inverse_root(corner - _across(edge, edge))
        more, border = _pivots(diagonals[1][None], corner[None])
        log_determinant += more
    return Factor(
        roots, links, edge, corner, log_determinant, diagonals, jnp.vstack([failed, border])
    )


def _pivots(entries: Array, roots: Array) -> tuple[Array, Array]:
    scales = diagonal(roots)
    return -2 * jnp.log(scales).sum((0, 1, 2)), ~(jnp.abs(entries) * scales**2 < _SINGULAR).all(
        (0, 1)
    )


def rounding(structure: Structure, factor: Factor, variance: Array) -> Array:
    """About the most that rounding in the Hessian's entries moves the log-determinant."""
    return np.finfo(float).eps * (_gathered(structure, *factor.diagonals) * variance).sum(0)


def solve(structure: Structure, factor: Factor, vector: Array) -> Array:
    inner = _forward(factor.roots, factor.links, structure.to_slots(vector)[:, :, None])
    border = []
    if factor.edge is not None and factor.corner is not None:
        rest = structure.to_border(vector)[:, None] - _across(factor.edge, inner)
        border = [times(transposed(factor.corner), times(factor.corner, rest))]
        inner = inner - _spread(factor.edge, border[0])
    return _gathered(structure, _backward(factor.roots, factor.links, inner), *border)


def inverse(structure: Structure, factor: Factor) -> tuple[Array, Array]:
    """The inverse's diagonal, and (colour, effect, lane) weights for the products.

    The sum of the weights times any change in the products is the change in the log-determinant.
    """
    roots, links, edge, corner = factor[:4]
    stack = [times(transposed(roots), roots)]
    if links is not None:

        def step(after: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            between = -times(after, own[1])
            within = own[0] - times(transposed(own[1]), between)
            return within, (within, between)

        gains = times(_moved(links, -1), roots)
        within, between = _reversed(step, (stack[0], gains))
        stack = [within, _moved(between, 1)]
    if edge is None or corner is None:
        return _gathered(structure, diagonal(stack[0])), structure.from_blocks(jnp.stack(stack))

    loadings = _spread(_backward(roots, links, edge), transposed(corner))
    stack = [s + times(loadings, transposed(_moved(loadings, k))) for k, s in enumerate(stack)]
    corner_inverse = times(transposed(corner), corner)
    # A product with the border's seed holds B, and stands for Bᵀ as well.
    gather = jax.vmap(lambda *parts: _gathered(structure, *parts), (2, 0))
    of_border = gather(-2 * _spread(loadings, corner), corner_inverse)
    variance = _gathered(structure, diagonal(stack[0]), diagonal(corner_inverse))
    return variance, jnp.concatenate([structure.from_blocks(jnp.stack(stack)), of_border])


def _forward(roots: Array, links: Array | None, right: Array) -> Array:
    def step(before: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        solved = times(own[0], own[2] - times(own[1], before))
        return solved, solved

    if links is None:
        return times(roots, right)
    return lax.scan(step, jnp.zeros_like(right[0]), (roots, links, right))[1]


def _backward(roots: Array, links: Array | None, right: Array) -> Array:
    def step(owed: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        solved = times(transposed(own[1]), own[0] - owed)
        return times(transposed(own[2]), solved), solved

    if links is None:
        return times(transposed(roots), right)
    return _reversed(step, (right, roots, links))


def _reversed(step: Callable[..., Tree], stacks: tuple[Array, ...]) -> Tree:
    return lax.scan(step, jnp.zeros_like(stacks[0][0]), stacks, reverse=True)[1]


def _moved(stack: Array, steps: int) -> Array:
    """Later along the chains, with zeros coming in."""
    widths = [(steps, -steps, 0), *[(0, 0, 0)] * (stack.ndim - 1)]
    return lax.pad(stack, np.float64(0), widths)


def _across(a: Array, b: Array) -> Array:
    """aᵀ b, summed over every step and chain."""
    return jnp.einsum("tbicl,tbjcl->ijl", a, b)[:, :, None]


def _spread(stack: Array, matrix: Array) -> Array:
    """Every step and chain, times one matrix of the border."""
    return jnp.einsum("tbicl,ijl->tbjcl", stack, matrix[:, :, 0])


def _gathered(structure: Structure, *parts: Array) -> Array:
    """Values by slot, and then the border's, in the order of the effects."""
    return structure.from_slots(jnp.concatenate([a.reshape(-1, a.shape[-1]) for a in parts]))
