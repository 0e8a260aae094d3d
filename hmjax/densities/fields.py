"""Normal fields with a sparse precision: any, over a mesh, and over a graph of neighbours."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Numbers
from hmjax.core.sparse.determinant import entries_of, log_determinant
from hmjax.core.sparse.factor import SparseFactor, factorise
from hmjax.core.sparse.matrix import Sparse
from hmjax.densities.mesh import Mesh
from hmjax.densities.normal import ByPrecision, ByWhitening
from hmjax.errors import InputError


class GMRF(ByPrecision):
    """With a sparse, symmetric and positive definite `precision`, and then scaled by `sd`.

    field = GMRF(p["kappa"] ** 2 * data["C"] + data["G"], sd=p["sd"])
    """

    def __init__(self, precision: Any, sd: Numbers = 1.0) -> None:
        self.precision, self.sd = _square(precision, "precision"), sd
        if jnp.ndim(sd):
            raise InputError("A field's sd is one number.")

    def times_precision(self, x: Array) -> tuple[Array, Array]:
        _check_length(x, self.precision.shape[0])
        of_each = log_determinant(self.precision) / 2 - len(x) * jnp.log(self.sd)
        return self.precision @ x / self.sd**2, x.size // len(x) * of_each

    def coloured(self, scores: Floats) -> Floats:
        _check_length(scores, self.precision.shape[0])
        drawn = _factor_of(self.precision).coloured(_as_columns(scores))
        return drawn.reshape(scores.shape) * np.asarray(self.sd)


class CAR(GMRF):
    """Conditionally autoregressive, over a symmetric matrix of `neighbours`: 0 and 1, or weights.

    Given the others, a value has `rho` times its neighbours' mean, and the variance sd² over their
    number. `rho` is between −1 and 1. One with no neighbours has the variance sd².
    """

    def __init__(self, neighbours: Any, rho: Numbers, sd: Numbers = 1.0) -> None:
        weights = _square(neighbours, "matrix of neighbours")
        counts = weights.sum(1)
        super().__init__(Sparse.diagonal_of(jnp.where(counts == 0, 1, counts)) - rho * weights, sd)


@dataclass(frozen=True, eq=False)
class Matern(ByWhitening):
    """The Matérn field of smoothness 1 at a mesh's nodes, by the SPDE of Lindgren et al. (2011).

    At the distance `range` the correlation is 0.14, and `sd` is the marginal one. Both hold where
    the mesh is finer than a third of the range, and farther than one range from its edge.
    """

    mesh: Mesh
    range: Numbers
    sd: Numbers = 1.0

    @property
    def kappa(self) -> Numbers:
        """The SPDE's inverse scale."""
        return np.sqrt(8) / self.range

    @property
    def tau(self) -> Numbers:
        """The precision is τ² (κ² C + G) C⁻¹ (κ² C + G), for the mesh's mass C and stiffness G."""
        return 1 / (np.sqrt(4 * np.pi) * self.kappa * self.sd)

    def whitened(self, x: Array) -> tuple[Array, Array]:
        _check_length(x, len(self.mesh))
        operator, areas = self._operator, self.mesh.areas
        scores = self.tau * ((operator @ x).T / np.sqrt(areas)).T
        log_tau = -jnp.log(np.sqrt(4 * np.pi) * self.kappa) - jnp.log(self.sd)
        of_each = log_determinant(operator) + len(x) * log_tau - np.log(areas).sum() / 2
        return scores, x.size // len(x) * of_each

    def coloured(self, scores: Floats) -> Floats:
        _check_length(scores, len(self.mesh))
        noise = _as_columns(scores) * np.sqrt(self.mesh.areas)[:, None]
        return _factor_of(self._operator).solve(noise).reshape(scores.shape) / np.asarray(self.tau)

    @property
    def _operator(self) -> Sparse:
        return self.kappa**2 * Sparse.of(self.mesh.mass) + self.mesh.stiffness


def _square(matrix: Any, name: str) -> Sparse:
    given = Sparse.of(matrix)
    if given.shape[0] != given.shape[1]:
        raise InputError(f"A {name} must be square, and this has the shape {given.shape}.")
    if given.pattern.transposed[0] != given.pattern:
        raise InputError(
            f"A {name} must be symmetric, and this has an entry whose mirror image is missing. "
            "If it holds one triangle, add the other."
        )
    return given


def _check_length(x: Numbers, size: int) -> None:
    if x.shape[:1] != (size,):
        raise InputError(f"This field has {size} values along its axis, and got {x.shape}.")


def _as_columns(scores: Floats) -> Floats:
    return scores.reshape(len(scores), -1)


def _factor_of(matrix: Sparse) -> SparseFactor:
    if (factor := factorise(matrix.pattern.analysis, np.asarray(entries_of(matrix)))) is None:
        raise InputError("The precision is not positive definite, so there is nothing to draw.")
    return factor
