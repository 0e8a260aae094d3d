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
    """A Gaussian Markov random field, which is normal with mean 0 and a sparse precision matrix.

    The covariance is `sd**2` times the inverse of `precision`. TMB's `GMRF(Q)(x)` is
    `-GMRF(Q).logpdf(x)`.

    Args:
        precision: A symmetric, positive definite (n, n) matrix, for a first axis of length n. It is
            a `Sparse`, a SciPy sparse matrix or an array, and may depend on parameters.
        sd: One number that scales the field. It is the marginal standard deviation only if the
            inverse of `precision` has ones on its diagonal.

    Raises:
        InputError: If `precision` is not square or holds only one triangle, or `sd` is an array.

    Example:
        >>> import numpy as np
        >>> from scipy import sparse
        >>> from hmjax.densities import GMRF
        >>> precision = sparse.csr_array([[2, -1, 0], [-1, 2, -1], [0, -1, 2]])
        >>> print(f"{GMRF(precision, sd=0.5).logpdf(np.array([0.5, 0.2, -0.3])):.3f}")
        -1.344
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
    """A conditionally autoregressive field, over areas that have neighbours.

    Given all the others, a value is normal about `rho` times its neighbours' mean, and its variance
    is `sd**2` over their number. One with no neighbours has the variance `sd**2`.

    Args:
        neighbours: A symmetric (area, area) matrix, sparse or dense, with 1 where two areas are
            neighbours and 0 elsewhere. It may hold weights, whose sum then stands for their number.
        rho: The strength of the dependence, between −1 and 1 and at neither.
        sd: One number, the conditional standard deviation of an area with one neighbour.

    Example:
        Three areas in a row:

        >>> import numpy as np
        >>> from hmjax.densities import CAR
        >>> neighbours = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
        >>> print(f"{CAR(neighbours, rho=0.9).logpdf(np.array([0.5, 0.2, -0.3])):.3f}")
        -3.415
    """

    def __init__(self, neighbours: Any, rho: Numbers, sd: Numbers = 1.0) -> None:
        weights = _square(neighbours, "matrix of neighbours")
        counts = weights.sum(1)
        super().__init__(Sparse.diagonal_of(jnp.where(counts == 0, 1, counts)) - rho * weights, sd)


@dataclass(frozen=True, eq=False)
class Matern(ByWhitening):
    """A spatial field at a mesh's nodes, with mean 0 and a Matérn correlation of smoothness 1.

    It is the approximation by a stochastic partial differential equation (SPDE) of Lindgren et al.
    (2011), like `GMRF(Q_spde(...))` in TMB. `range` and `sd` have their meaning where the mesh is
    finer than a third of the range, and farther than one range from its edge. `Mesh.projection`
    takes the field from the nodes to the places that were observed.

    Attributes:
        mesh: The `Mesh`. The field's first axis has a value for each of its nodes.
        range: The distance at which the correlation is 0.14, in the units of the mesh.
        sd: The marginal standard deviation, as one number.

    Example:
        A draw of the field, and its values at four places:

        >>> import hmjax
        >>> from hmjax.densities import Matern
        >>> places = [[0, 0], [100, 0], [0, 100], [100, 100]]
        >>> mesh = hmjax.Mesh.around(places, spacing=12, margin=40)
        >>> field = Matern(mesh, range=40.0, sd=0.8)
        >>> at_nodes = field.sample(0, len(mesh))
        >>> (mesh.projection(places) @ at_nodes).shape
        (4,)
        >>> print(field.kappa.round(3))
        0.071
    """

    mesh: Mesh
    range: Numbers
    sd: Numbers = 1.0

    @property
    def kappa(self) -> Numbers:
        """The SPDE's inverse scale, `sqrt(8) / range`."""
        return np.sqrt(8) / self.range

    @property
    def tau(self) -> Numbers:
        """The SPDE's precision scale, `1 / (sqrt(4 * pi) * kappa * sd)`.

        The field's precision is τ² (κ² C + G) C⁻¹ (κ² C + G), for the mesh's mass C and stiffness
        G.
        """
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
        """κ² C + G, which takes the field to white noise."""
        return self.kappa**2 * Sparse.of(self.mesh.mass) + self.mesh.stiffness


def _square(matrix: Any, name: str) -> Sparse:
    """`matrix` as a `Sparse`, if it is square and its pattern of entries is symmetric."""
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
    """The Cholesky factor of `matrix`, on the host, for drawing samples."""
    if (factor := factorise(matrix.pattern.analysis, np.asarray(entries_of(matrix)))) is None:
        raise InputError("The precision is not positive definite, so there is nothing to draw.")
    return factor
