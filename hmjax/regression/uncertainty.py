"""The joint normal approximation of all coefficients and effects, for errors of predictions.

A linear combination aᵀc has the variance |aᵀR|² + gᵀH⁻¹g. R is the change of c along a root of the
parameters' covariance, with the effects at their mode. H is the Hessian of the standardised
effects, and g the combination's gradient in them. It is all sparse algebra, and compiles nothing.
"""

from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hmjax.core.arrays import Floats
from hmjax.core.objective.laplace.integration import hessian
from hmjax.core.optimise.diagnostics import moves_along_flat
from hmjax.core.results.fit import Fit
from hmjax.regression.likelihood import natural
from hmjax.regression.setup import Setup

_STEP = 1e-30
"""Of complex-step differentiation, which is exact to rounding."""
_NUMBERS_AT_ONCE = 2**22


class Coefficients:
    """Each part's `Predictor.coefficients` in turn, at a fit's estimates.

    Attributes:
        parameters: The estimates by name, in the data's units, with the standardised effects.
        values: (coefficient,).
        firsts: By part, the place of its first.
    """

    def __init__(self, setup: Setup, working: Fit) -> None:
        assert working.origin is not None
        predictors, elements, problem = (
            setup.predictors,
            working.elements,
            working.origin.problem,
        )

        def at(values: Floats) -> list[Floats]:
            p = natural(elements.split(values), setup.scales)
            return [one.coefficients(p) for one in predictors]

        self.parameters = p = natural(working.estimates, setup.scales)
        parts = at(working.values)
        self.values = np.concatenate(parts)
        self.firsts = dict(zip(setup.terms, accumulate(map(len, parts), initial=0), strict=False))
        self._flat, self._root = working.flat, np.empty((len(self.values), len(working.flat)))
        for k, column in enumerate(working.root.T):
            self._root[:, k] = np.concatenate(at(working.values + 1j * _STEP * column)).imag / _STEP

        self._hessian = None
        if problem.layout.n_random:
            slopes, names = [], []
            for one in predictors:
                if one.width:
                    slopes.append(setup.scales[one.name][1])
                    names.append(one.name)
                for block in one.blocks:
                    slopes.append(sparse.kron(sparse.eye_array(block.levels), block.factor(p, np)))
                    names.append(f"{block.name}.u")
            effect = problem.layout.effect[
                np.concatenate([np.r_[elements.slices[name]] for name in names])
            ]
            in_order = np.argsort(effect)[(effect < 0).sum() :]
            self._slopes = sparse.csc_array(sparse.block_diag(slopes))[:, in_order]
            self._hessian = hessian(problem, working.origin.points[0], 0)

    def placed(self, part: str, matrix: sparse.csr_array) -> sparse.csr_array:
        """A matrix over one part's coefficients, as one over them all."""
        entries = matrix.data, matrix.indices + self.firsts[part], matrix.indptr
        return sparse.csr_array(entries, (matrix.shape[0], len(self.values)))

    @np.errstate(all="ignore")
    def errors(self, combinations: sparse.csr_array) -> Floats:
        """The standard error of each row times `values`; NaN if the data leave that arbitrary."""
        squares = (combinations @ self._root) ** 2
        variance = squares[:, ~self._flat].sum(1)
        if self._hessian is not None:
            variance += _quadratic_forms(
                sparse.csr_array(combinations @ self._slopes), self._hessian
            )
        is_arbitrary = moves_along_flat(squares[:, self._flat].sum(1), variance)
        return np.where(is_arbitrary, np.nan, np.sqrt(variance))


def _quadratic_forms(rows: sparse.csr_array, precision: sparse.csc_array) -> Floats:
    """The diagonal of G H⁻¹ Gᵀ, by a solve for each row of G or each column, if those are fewer."""
    factor = splu(precision, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    (count, size), step = rows.shape, max(1, _NUMBERS_AT_ONCE // max(rows.shape))
    forms, by_column = np.zeros(count), rows.tocsc()
    for first in range(0, min(count, size), step):
        if count <= size:
            part = rows[first : first + step].toarray().T
            forms[first : first + step] = (part * factor.solve(part)).sum(0)
        else:
            own = by_column[:, first : first + step].tocoo()
            inverse = factor.solve(np.eye(size, own.shape[1], -first))
            forms += np.bincount(own.row, own.data * (rows @ inverse)[own.row, own.col], count)
    return forms
