"""A sparse matrix whose values JAX can differentiate. SciPy's become one when they are data."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hmjax.core.arrays import Ints, Numbers
from hmjax.core.sparse import pattern as patterns
from hmjax.core.sparse.pattern import Pattern
from hmjax.errors import InputError


@dataclass(frozen=True, eq=False)
class Sparse:
    """A sparse matrix whose values JAX can differentiate.

    A SciPy sparse matrix in the data reaches the likelihood as one of these, as with TMB's
    `DATA_SPARSE_MATRIX`. To make one yourself, use `Sparse.of` or `Sparse.diagonal_of`.

    `@` with an array gives an array, and with another sparse matrix a sparse one. `+` and `-` take
    a sparse matrix of the same shape, and `*` and `/` take one number. The values may depend on
    parameters, but each new pattern of entries compiles a new program.

    Attributes:
        values: (entry,) values of the stored entries, row by row.
        pattern: The shape, and the `rows` and `columns` of those entries.

    Example:
        A precision matrix, built as a likelihood would build it from a parameter `kappa`:

        >>> import numpy as np
        >>> from scipy import sparse
        >>> import hmjax
        >>> stiffness = hmjax.Sparse.of(sparse.csr_array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]))
        >>> kappa = 2.0
        >>> precision = kappa**2 * hmjax.Sparse.diagonal_of(np.ones(3)) + stiffness
        >>> print(precision.diagonal(), precision @ np.array([1.0, 0.0, 0.0]))
        [5. 6. 5.] [ 5. -1.  0.]
    """

    values: Numbers
    pattern: Pattern

    __array_ufunc__ = None  # NumPy's arrays and numbers then leave operators to this class

    @staticmethod
    def of(matrix: Any) -> "Sparse":
        """Convert a matrix, such as one that a likelihood closes over and does not get as data.

        Args:
            matrix: A SciPy sparse matrix, or any array of two axes. The zeros of a NumPy array are
                dropped. Every entry of a JAX array is kept, since its values may not be known yet.
        """
        if isinstance(matrix, Sparse):
            return matrix
        if not sparse.issparse(matrix) and not isinstance(matrix, Array):
            matrix = np.asarray(matrix, float)
        if matrix.ndim != 2:
            raise InputError(f"A sparse matrix has two axes, and this has {matrix.ndim}.")
        if isinstance(matrix, Array):
            return Sparse(matrix.ravel(), Pattern(np.arange(matrix.size), (*matrix.shape,)))  # type: ignore[arg-type]
        given = sparse.coo_array(matrix)
        pattern, entry = Pattern.of(given.row, given.col, given.shape)
        return Sparse(np.bincount(entry, given.data.astype(float), len(pattern)) * 1.0, pattern)

    @staticmethod
    def diagonal_of(values: Numbers) -> "Sparse":
        """A square matrix with these values on its diagonal, and zeros elsewhere.

        Args:
            values: A vector, which may depend on parameters.
        """
        size = len(values)
        return Sparse(
            jnp.asarray(values, float), Pattern(np.arange(size) * (size + 1), (size, size))
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of its rows and of its columns."""
        return self.pattern.shape

    @property
    def T(self) -> "Sparse":
        """The transpose."""
        pattern, entry = self.pattern.transposed
        return Sparse(self.values[entry], pattern)

    def at(self, rows: Ints, columns: Ints) -> Array:
        """The values at some places, with 0 where no entry is stored.

        Args:
            rows: The row of each place, counting from 0, as a NumPy array that is not traced.
            columns: The column of each place, in an array of the same shape.
        """
        return jnp.append(self.values, 0.0)[self.pattern.find(rows, columns)]

    def diagonal(self) -> Array:
        """The main diagonal, as a dense vector."""
        places = np.arange(min(self.shape))
        return self.at(places, places)

    def sum(self, axis: int | None = None) -> Array:
        """The sum of all its values, or a dense vector of sums along an axis.

        Args:
            axis: 0 for the sum of each column, 1 for that of each row, or None for one number.
        """
        if axis is None:
            return jnp.sum(self.values)
        return (self.T, self)[axis] @ np.ones(self.shape[axis])

    def toarray(self) -> Array:
        """The matrix as a dense JAX array."""
        return self.at(*np.indices(self.shape))

    def __matmul__(self, other: Any) -> Any:
        is_sparse = isinstance(other, Sparse) or sparse.issparse(other)
        other = Sparse.of(other) if is_sparse else jnp.asarray(other, float)
        if other.shape[:1] != self.shape[1:]:
            raise InputError(f"A matrix of shape {self.shape} cannot multiply {other.shape}.")
        if not is_sparse:
            return self._times_array(other)
        pattern, of_left, of_right, entry = patterns.product(self.pattern, other.pattern)
        terms = self.values[of_left] * other.values[of_right]
        return Sparse(jax.ops.segment_sum(terms, entry, len(pattern)), pattern)

    def __rmatmul__(self, other: Any) -> Any:
        if sparse.issparse(other):
            return Sparse.of(other) @ self
        return (self.T @ jnp.asarray(other, float).T).T

    def __add__(self, other: Any) -> "Sparse":
        if isinstance(other, int) and other == 0:  # where Python's `sum` begins
            return self
        if not (isinstance(other, Sparse) or sparse.issparse(other)) or other.shape != self.shape:
            raise InputError(
                f"A sparse matrix of shape {self.shape} can be added only to another like it. For "
                "a diagonal one, use hmjax.Sparse.diagonal_of(values)."
            )
        other = Sparse.of(other)
        both = patterns.union(self.pattern, other.pattern)
        return Sparse(self._values_in(both) + other._values_in(both), both)

    def __mul__(self, factor: Numbers) -> "Sparse":
        if isinstance(factor, Sparse) or sparse.issparse(factor) or jnp.ndim(factor):
            raise InputError("* takes a sparse matrix and one number. For a product, use @.")
        return Sparse(self.values * factor, self.pattern)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Numbers) -> "Sparse":
        return self * (1 / divisor)

    def __neg__(self) -> "Sparse":
        return self * -1.0

    def __sub__(self, other: Any) -> "Sparse":
        return self + -other

    def __rsub__(self, other: Any) -> "Sparse":
        return -self + other

    def _values_in(self, wider: Pattern) -> Numbers:
        """Its values at the entries of a pattern that holds its own."""
        return self.values if wider == self.pattern else self.at(wider.rows, wider.columns)

    def _times_array(self, array: Array) -> Array:
        """The product with a dense array, along that array's first axis."""
        pattern, further_axes = self.pattern, (..., *[None] * (array.ndim - 1))
        if pattern.padded is None:
            terms = self.values[further_axes] * array[pattern.columns]
            return jax.ops.segment_sum(terms, pattern.rows, self.shape[0], indices_are_sorted=True)
        entry, is_real = pattern.padded
        values = jnp.where(is_real, self.values[entry], 0.0)
        return (values[further_axes] * array[pattern.columns[entry]]).sum(0)


jax.tree_util.register_dataclass(Sparse, data_fields=["values"], meta_fields=["pattern"])
