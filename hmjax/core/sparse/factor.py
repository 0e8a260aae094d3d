"""The Cholesky factor of a sparse matrix, its solutions, and the needed entries of its inverse.

A supernode with the square block A over the rows B has the factor L Lᵀ = A over B L⁻ᵀ. Here L⁻¹ is
kept in place of L, so that all that follows is products of matrices.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from hmjax.core.arrays import Floats
from hmjax.core.sparse.analysis import Analysis

_SINGULAR = 1e12
"""A pivot so many times smaller than its diagonal entry is mostly rounding."""
_WIDE, _FEW = 14, 4
"""From this width, or for so few, a loop over LAPACK's triangular inverse beats NumPy's own."""


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """The Cholesky factor of a sparse, positive definite matrix. Build one with `factorise`."""

    analysis: Analysis
    panels: list[tuple[Floats, Floats]]
    """For each stack, L⁻¹ and B L⁻ᵀ."""
    log_determinant: float

    def solve(self, right: Floats) -> Floats:
        """The inverse times a vector, or times a (row, column) matrix."""
        x = self._by_place(right)
        for stack, (inverse_factor, below) in zip(self.analysis.stacks, self.panels, strict=True):
            x[stack.columns] = solved = _times(inverse_factor, x.take(stack.columns, 0))
            if below.size:
                change = _times(below, solved).reshape(-1, *x.shape[1:])
                np.subtract.at(x, stack.rows.ravel(), change)
        return self._solve_upper(x)

    def coloured(self, scores: Floats) -> Floats:
        """From standard normal scores, to draws whose precision is the matrix."""
        return self._solve_upper(self._by_place(scores))

    def selected_inverse(self) -> Floats:
        """The inverse at the matrix's own entries, from the last supernode back.

        With G = B A⁻¹ and Z the inverse among the rows below, the inverse is −Z G in the rows, and
        A⁻¹ + Gᵀ Z G in the square block: Takahashi's recursion.
        """
        storage = np.zeros(self.analysis.stored)
        pairs = zip(self.analysis.stacks[::-1], self.panels[::-1], strict=True)
        for stack, (inverse_factor, below) in pairs:
            width, panels = inverse_factor.shape[1], stack.panels(storage)
            gain = below @ inverse_factor
            pulled = storage.take(stack.among_rows, mode="clip") @ gain
            panels[:, :width] = inverse_factor.mT @ inverse_factor + gain.mT @ pulled
            np.negative(pulled, out=panels[:, width:])
        return storage[self.analysis.kept_at]

    def _by_place(self, right: Floats) -> Floats:
        """`right` in the order of elimination, with a last row of zeros for the padding."""
        return np.concatenate([right[self.analysis.order], np.zeros((1, *right.shape[1:]))])

    def _solve_upper(self, x: Floats) -> Floats:
        """Back substitution, which overwrites `x`. The result is in the matrix's own order."""
        pairs = zip(self.analysis.stacks[::-1], self.panels[::-1], strict=True)
        for stack, (inverse_factor, below) in pairs:
            left = x.take(stack.columns, 0)
            if below.size:
                left -= _times(below.mT, x.take(stack.rows, 0))
            x[stack.columns] = _times(inverse_factor.mT, left)
        by_row = np.empty_like(x[:-1])
        by_row[self.analysis.order] = x[:-1]
        return by_row


@np.errstate(all="ignore")
def factorise(analysis: Analysis, entries: Floats) -> SparseFactor | None:
    """The matrix's factor, or None unless it is finite and positive definite beyond rounding."""
    if not np.isfinite(entries).all():
        return None
    storage = np.zeros(analysis.stored)
    storage[analysis.spare_pivots] = 1.0
    storage[analysis.kept_at] = entries
    scales, factored = np.ones(analysis.size + 1), []  # each 1 / √pivot, by place
    for stack in analysis.stacks:
        panels, width = stack.panels(storage), stack.columns.shape[1]
        if (inverse_factor := _inverse_roots(panels[:, :width])) is None:
            return None
        below = panels[:, width:] @ inverse_factor.mT
        if below.size:
            update = (below @ below.mT).reshape(len(below), -1).take(stack.triangle, 1, mode="clip")
            np.subtract.at(storage, stack.updated, update.ravel())
        scales[stack.columns] = inverse_factor.diagonal(0, 1, 2)
        factored.append((inverse_factor, below))
    diagonal = entries[analysis.diagonal][analysis.order]
    if not (diagonal * scales[:-1] ** 2 < _SINGULAR).all():
        return None
    return SparseFactor(analysis, factored, -2 * float(np.log(scales).sum()))


def _times(matrices: Floats, right: Floats) -> Floats:
    """Each of a stack, times its own vector or matrix."""
    return (matrices @ right[..., None])[..., 0] if right.ndim == 2 else matrices @ right


def _inverse_roots(blocks: Floats) -> Floats | None:
    """L⁻¹ for each of a stack, of which only the lower triangles are read."""
    if blocks.shape[1] == 1:
        return blocks**-0.5 if blocks.min() > 0 else None
    if blocks.shape[1] < _WIDE and len(blocks) > _FEW:
        try:
            return np.tril(np.linalg.inv(np.linalg.cholesky(blocks)))
        except np.linalg.LinAlgError:
            return None
    inverses = np.empty(blocks.shape)
    for block, inverse in zip(blocks, inverses, strict=True):
        root, failed = lapack.dpotrf(block.T)  # LAPACK stores arrays by columns
        if failed:
            return None
        inverse[:] = lapack.dtrtri(root, overwrite_c=True)[0].T
    return inverses
