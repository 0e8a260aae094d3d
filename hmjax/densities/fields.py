"""Normal fields with a sparse precision: any, over a mesh, and over a graph of neighbours."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from hmjax.core.arrays import Numbers, module_of
from hmjax.core.sparse.factor import SparseFactor, factorise
from hmjax.core.sparse.matrix import Sparse
from hmjax.densities.determinant import entries_of, log_determinant
from hmjax.densities.generators import is_traced
from hmjax.densities.mesh import Mesh
from hmjax.densities.normal import ByPrecision, ByWhitening
from hmjax.densities.pytrees import pytree
from hmjax.errors import InputError

_MOST_ROWS_IF_DENSE = 2000
"""Up to this size a draw from a key takes a dense factor, which JAX can trace."""


@pytree()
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
        precision = self._precision_for(x)
        of_each = log_determinant(precision) / 2 - len(x) * jnp.log(self.sd)
        return precision @ x / self.sd**2, x.size // len(x) * of_each

    def coloured(self, scores: Numbers) -> Numbers:
        xp = module_of(scores)
        drawn = _factor_for(self._precision_for(scores), scores).coloured(_as_columns(scores))
        return xp.asarray(drawn).reshape(scores.shape) * xp.asarray(self.sd)

    def _precision_for(self, x: Numbers) -> Sparse:
        """The precision, if this is one field and `x` has its length."""
        if jnp.ndim(self.sd):
            raise InputError("These are several fields, stacked. Map over them with jax.vmap.")
        precision = self.precision
        _check_length(x, precision.shape[0])
        return precision


@pytree()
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
        self.neighbours, self.rho, self.sd = _square(neighbours, "matrix of neighbours"), rho, sd
        if jnp.ndim(rho) or jnp.ndim(sd):
            raise InputError("A field's rho and sd are one number each.")

    @property
    def precision(self) -> Sparse:  # type: ignore[override]
        """D − `rho` W, for the `neighbours` W and the diagonal matrix D of their numbers."""
        if "precision" in vars(self):  # A pickle of 0.2.0 holds it in place of W and rho.
            return vars(self)["precision"]
        counts = self.neighbours.sum(1)
        return Sparse.diagonal_of(jnp.where(counts == 0, 1, counts)) - self.rho * self.neighbours


@pytree()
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

    def coloured(self, scores: Numbers) -> Numbers:
        _check_length(scores, len(self.mesh))
        xp, noise = module_of(scores), _as_columns(scores) * np.sqrt(self.mesh.areas)[:, None]
        drawn = _factor_for(self._operator, scores).solve(noise)
        return xp.asarray(drawn).reshape(scores.shape) / xp.asarray(self.tau)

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


def _as_columns(scores: Numbers) -> Numbers:
    return scores.reshape(len(scores), -1)


class _DenseFactor:
    """The Cholesky factor L Lᵀ of a matrix, in JAX, with the methods of a `SparseFactor`."""

    def __init__(self, matrix: Sparse) -> None:
        places = matrix.pattern.rows, matrix.pattern.columns
        self._lower = jnp.linalg.cholesky(jnp.zeros(matrix.shape).at[places].set(matrix.values))

    def solve(self, right: Numbers) -> Array:
        """The inverse times a (row, column) matrix."""
        return cho_solve((self._lower, True), right)

    def coloured(self, scores: Numbers) -> Array:
        """L⁻ᵀ times standard normal scores, which gives draws whose precision is the matrix."""
        return solve_triangular(self._lower, scores, trans="T", lower=True)


def _factor_for(matrix: Sparse, scores: Numbers) -> SparseFactor | _DenseFactor:
    """The Cholesky factor of `matrix`, of the kind that can turn these `scores` into draws."""
    if isinstance(scores, Array) and matrix.shape[0] <= _MOST_ROWS_IF_DENSE:
        return _DenseFactor(matrix)
    if is_traced((matrix, scores)):
        raise InputError(
            f"This field of {matrix.shape[0]:,} values is drawn with a sparse factor in NumPy, "
            "which JAX cannot trace. Call sample outside jit, vmap and grad, or use a JAX key "
            f"and a field of at most {_MOST_ROWS_IF_DENSE:,} values."
        )
    if (factor := factorise(matrix.pattern.analysis, np.asarray(entries_of(matrix)))) is None:
        raise InputError("The precision is not positive definite, so there is nothing to draw.")
    return factor
