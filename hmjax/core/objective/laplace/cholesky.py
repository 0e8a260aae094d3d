"""The Cholesky factor of chains of blocks with a border, and the parts of the inverse that count.

With the chains A, the border's columns B and its corner D, the Hessian is H = [[A, B], [Bᵀ, D]].
A is block tridiagonal, so A = L Lᵀ, where L has blocks only on its diagonal and just to the left.
The border then needs only the factor of the Schur complement S = D − Bᵀ A⁻¹ B.

Vectors are (effect, lane), and stacks of matrices are as in `dense`, with the steps first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.objective.laplace import dense
from hmjax.core.objective.laplace.arrangement import PADDING
from hmjax.core.objective.laplace.dense import diagonal, matmul, transposed
from hmjax.core.objective.laplace.structure import Structure

_SINGULAR = 1e12
"""A pivot so many times smaller than its diagonal entry is mostly rounding."""


class BlockHessian(NamedTuple):
    """The parts of H that can be nonzero."""

    within: Array
    """The blocks on A's diagonal, as (step, row, column, chain, lane)."""
    between: Array | None
    """Each step's rows, in the columns of the step before. None if chains have one step."""
    edge: Array | None
    """B, as (step, row, border, chain, lane). None, like the corner, without a border."""
    corner: Array | None
    """D, as (border, border, 1, lane)."""


class Factor(NamedTuple):
    """H, factored. The first four fields have the shapes of those of `BlockHessian`."""

    inverse_factors: Array
    """The inverses of L's diagonal blocks."""
    links: Array | None
    """L's blocks to the left of those."""
    edge: Array | None
    """L⁻¹ B."""
    corner: Array | None
    """The inverse of the Cholesky factor of S."""
    log_determinant: Array
    """log det H, for each lane."""
    diagonals: list[Array]
    """The Hessian's own diagonals: that of A, and that of D if there is a border."""
    failed: Array
    """Which parts are not positive definite, as (chain and then the border, lane)."""


class Inverse(NamedTuple):
    """What the Laplace approximation needs of H⁻¹."""

    variance: Array
    """The (effect, lane) diagonal of H⁻¹."""
    weights: Array
    """(colour, effect, lane): the derivative of log det H in each of the products with the seeds.

    The sum of the weights times any change in the products is the change in the log-determinant.
    """


def blocks_of(structure: Structure, products: Array) -> BlockHessian:
    """H, from its (colour, effect, lane) products with the structure's seeds."""
    within, *between = structure.to_blocks(products)
    is_padding = structure.slots == PADDING
    if is_padding.any():  # a 1 on the diagonal changes neither the determinant nor a solution
        within = dense.plus_diagonal(within, jnp.asarray(is_padding[..., None], float))
    edge = corner = None
    if len(structure.border):
        border_columns = products[structure.inner_colours :]
        edge = jax.vmap(structure.to_slots, out_axes=2)(border_columns)
        corner = jax.vmap(structure.to_border)(border_columns)
    return BlockHessian(within, between[0] if between else None, edge, corner)


def damped(
    structure: Structure, hessian: BlockHessian, scale: Array, damping: Array
) -> BlockHessian:
    """H, with `scale` times `damping` added to its diagonal.

    `scale` is (effect, lane), and `damping` is (chain and then the border, lane).
    """
    within = dense.plus_diagonal(hessian.within, structure.to_slots(scale) * damping[:-1])
    corner = hessian.corner
    if corner is not None:
        corner = dense.plus_diagonal(corner, structure.to_border(scale) * damping[-1])
    return hessian._replace(within=within, corner=corner)


def factorise(hessian: BlockHessian) -> Factor:
    """Factor H. Where it is not positive definite, `failed` says so and the rest is of no use."""
    inverse_factors, links = _factorise_chains(hessian.within, hessian.between)
    diagonals = [diagonal(hessian.within)]
    log_determinant, chains_failed = _read_pivots(diagonals[0], inverse_factors)
    border_failed = jnp.zeros_like(chains_failed[:1])
    edge = corner = None
    if hessian.edge is not None and hessian.corner is not None:
        edge = _solve_lower(inverse_factors, links, hessian.edge)
        corner_diagonal = diagonal(hessian.corner)
        diagonals.append(corner_diagonal)
        corner = dense.inverse_cholesky(hessian.corner - _cross_product(edge, edge))
        of_border, border_failed = _read_pivots(corner_diagonal[None], corner[None])
        log_determinant += of_border
    failed = jnp.vstack([chains_failed, border_failed])
    return Factor(inverse_factors, links, edge, corner, log_determinant, diagonals, failed)


def rounding(structure: Structure, factor: Factor, variance: Array) -> Array:
    """About the most that rounding in H moves its log-determinant: ε diag(H)·diag(H⁻¹)."""
    hessian_diagonal = _by_effect(structure, *factor.diagonals)
    return np.finfo(float).eps * (hessian_diagonal * variance).sum(0)


def solve(structure: Structure, factor: Factor, vector: Array) -> Array:
    """H⁻¹ times an (effect, lane) vector."""
    as_columns = structure.to_slots(vector)[:, :, None]
    inner = _solve_lower(factor.inverse_factors, factor.links, as_columns)
    if factor.edge is None or factor.corner is None:
        return _by_effect(structure, _solve_upper(factor.inverse_factors, factor.links, inner))
    remainder = structure.to_border(vector)[:, None] - _cross_product(factor.edge, inner)
    border = matmul(transposed(factor.corner), matmul(factor.corner, remainder))
    inner = inner - _times_border_matrix(factor.edge, border)
    return _by_effect(structure, _solve_upper(factor.inverse_factors, factor.links, inner), border)


def inverse(structure: Structure, factor: Factor) -> Inverse:
    """H⁻¹ where H can be nonzero, which is all that the derivative of log det H needs."""
    by_lag = _inverse_of_chains(factor.inverse_factors, factor.links)
    if factor.edge is None or factor.corner is None:
        variance = _by_effect(structure, diagonal(by_lag[0]))
        return Inverse(variance, structure.from_blocks(jnp.stack(by_lag)))

    # With W Wᵀ = A⁻¹ B S⁻¹ Bᵀ A⁻¹, the chains' part of H⁻¹ is A⁻¹ + W Wᵀ. W is the loadings.
    solved_edge = _solve_upper(factor.inverse_factors, factor.links, factor.edge)
    loadings = _times_border_matrix(solved_edge, transposed(factor.corner))
    by_lag = [
        blocks + matmul(loadings, transposed(_shifted(loadings, lag)))
        for lag, blocks in enumerate(by_lag)
    ]
    corner_inverse = matmul(transposed(factor.corner), factor.corner)
    # A product with the border's seed holds B, and stands for Bᵀ as well: hence the 2.
    edge_weights = -2 * _times_border_matrix(loadings, factor.corner)
    each_column_by_effect = jax.vmap(lambda *parts: _by_effect(structure, *parts), (2, 0))
    border_weights = each_column_by_effect(edge_weights, corner_inverse)
    variance = _by_effect(structure, diagonal(by_lag[0]), diagonal(corner_inverse))
    inner_weights = structure.from_blocks(jnp.stack(by_lag))
    return Inverse(variance, jnp.concatenate([inner_weights, border_weights]))


def _factorise_chains(within: Array, between: Array | None) -> tuple[Array, Array | None]:
    """The block Cholesky factor of the chains, as `Factor.inverse_factors` and `Factor.links`."""
    if between is None:
        return dense.inverse_cholesky(within[0])[None], None

    def step(previous: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        on_diagonal, to_the_left = blocks
        link = matmul(to_the_left, transposed(previous))
        inverse_factor = dense.inverse_cholesky(on_diagonal - matmul(link, transposed(link)))
        return inverse_factor, (inverse_factor, link)

    _, factors_and_links = lax.scan(step, jnp.zeros_like(within[0]), (within, between))
    return factors_and_links


def _read_pivots(hessian_diagonal: Array, inverse_factors: Array) -> tuple[Array, Array]:
    """Each lane's log-determinant, and which (chain, lane) are not positive definite."""
    scales = diagonal(inverse_factors)  # (step, row, chain, lane), each 1 / √pivot
    log_determinant = -2 * jnp.log(scales).sum((0, 1, 2))
    sound = jnp.abs(hessian_diagonal) * scales**2 < _SINGULAR  # false for NaN too
    return log_determinant, ~sound.all((0, 1))


def _inverse_of_chains(inverse_factors: Array, links: Array | None) -> list[Array]:
    """The blocks of A⁻¹ on its diagonal and, if there are links, those to their left.

    They follow from the last step back, by Takahashi's recursion.
    """
    unlinked = matmul(transposed(inverse_factors), inverse_factors)
    if links is None:
        return [unlinked]

    def step(following: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        alone, gain = blocks
        below = -matmul(following, gain)
        within = alone - matmul(transposed(gain), below)
        return within, (within, below)

    gains = matmul(_shifted(links, -1), inverse_factors)
    after_last = jnp.zeros_like(unlinked[0])
    _, stacks = lax.scan(step, after_last, (unlinked, gains), reverse=True)
    within, below = stacks
    return [within, _shifted(below, 1)]


def _solve_lower(inverse_factors: Array, links: Array | None, right: Array) -> Array:
    """L⁻¹ times `right`, by forward substitution."""
    if links is None:
        return matmul(inverse_factors, right)

    def step(previous: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse_factor, link, rows = blocks
        solved = matmul(inverse_factor, rows - matmul(link, previous))
        return solved, solved

    _, solution = lax.scan(step, jnp.zeros_like(right[0]), (inverse_factors, links, right))
    return solution


def _solve_upper(inverse_factors: Array, links: Array | None, right: Array) -> Array:
    """L⁻ᵀ times `right`, by back substitution."""
    if links is None:
        return matmul(transposed(inverse_factors), right)

    def step(from_following: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        rows, inverse_factor, link = blocks
        solved = matmul(transposed(inverse_factor), rows - from_following)
        return matmul(transposed(link), solved), solved

    after_last = jnp.zeros_like(right[0])
    _, solution = lax.scan(step, after_last, (right, inverse_factors, links), reverse=True)
    return solution


def _shifted(stack: Array, steps: int) -> Array:
    """The stack moved so many `steps` later along the chains, with zeros coming in."""
    widths = [(steps, -steps, 0), *[(0, 0, 0)] * (stack.ndim - 1)]
    return lax.pad(stack, np.float64(0), widths)


def _cross_product(a: Array, b: Array) -> Array:
    """aᵀ b, summed over every step and chain."""
    return jnp.einsum("tbicl,tbjcl->ijl", a, b)[:, :, None]


def _times_border_matrix(stack: Array, matrix: Array) -> Array:
    """Each step's and chain's matrix in `stack`, times one `matrix` of the border."""
    return jnp.einsum("tbicl,ijl->tbjcl", stack, matrix[:, :, 0])


def _by_effect(structure: Structure, *parts: Array) -> Array:
    """Values by slot, and then any border's, as (effect, lane)."""
    flat = [part.reshape(-1, part.shape[-1]) for part in parts]
    return structure.from_slots(jnp.concatenate(flat))
