"""The transform of a covariance or a correlation matrix, by partial correlations.

A matrix has a coordinate for each variance, if those are estimated, and then one for each entry
under the diagonal: the correlation of that row and column, given the variables before the column.
Any values of those from −1 to 1 give a valid matrix. The reflecting transforms pass smoothly
through the singular matrices, so that an optimum among those is an ordinary minimum.
"""

from dataclasses import dataclass

import numpy as np

from hmjax.core.arrays import ArrayModule, Floats, Ints, Numbers

_SINGULAR = 1e-6
"""A variable is a combination of others if they leave less than this share of its variance."""
_IMAGINARY_STEP, _STEP = 1e-30, 1e-5


@dataclass(frozen=True)
class MatrixBlock:
    """A symmetric, positive semi-definite matrix. Its methods are those of the other blocks.

    Attributes:
        shape: The matrix's shape.
        has_variances: Whether its diagonal is estimated. Otherwise that is 1.
        reflects: Whether the transforms are the reflecting ones. Otherwise the coordinates are log
            variances, and logits of the partial correlations on their range.
        kinds: The `Kind` of each coordinate.
    """

    shape: tuple[int, ...]
    has_variances: bool
    reflects: bool
    kinds: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.kinds)

    @property
    def leads(self) -> Ints:
        """The element that each coordinate stands for."""
        return np.concatenate([self._variances, np.flatnonzero(np.tri(self.shape[0], k=-1))])

    def decode(self, coordinates: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(coordinate, lane) to (element, lane)."""
        side, count = self.shape[0], len(self._variances)
        factor = self._correlation_factor(coordinates[count:], xp)
        matrix = (factor[:, None] * factor).sum(2)
        matrix = xp.where(np.eye(side, dtype=bool)[..., None], 1.0, matrix)
        if self.has_variances:
            u, width = coordinates[:count], constants[2, self._variances]
            sds = xp.sqrt(width) * xp.sinh(u) if self.reflects else xp.exp(u / 2)
            matrix = matrix * (sds[:, None] * sds)
        return matrix.reshape(side * side, -1)

    def encode(
        self, values: Numbers, constants: Numbers, margin: float, xp: ArrayModule
    ) -> Numbers:
        """(element, point) to (coordinate, point)."""
        side, width = self.shape[0], constants[2, self._variances]
        left, parts = values.reshape(side, side, -1), []
        if self.has_variances:
            variances = xp.maximum(values[self._variances], margin * width)
            parts = [xp.arcsinh(xp.sqrt(variances / width)) if self.reflects else xp.log(variances)]
            left = left / xp.sqrt(variances[:, None] * variances)
        columns, most = [], 1 - max(2 * margin, 1e-15)
        for _ in range(side - 1):
            columns.append(partial := xp.clip(left[1:, 0], -most, most))
            rest = xp.sqrt(1 - partial**2)
            left = (left[1:, 1:] - partial[:, None] * partial) / (rest[:, None] * rest)
        by_rows = np.argsort(np.triu_indices(side, 1)[1], kind="stable")
        partials = xp.concatenate([values[:0], *columns])[by_rows]
        of_pairs = xp.arccos(-partials) / np.pi if self.reflects else 2 * xp.arctanh(partials)
        return xp.concatenate([*parts, of_pairs])

    def log_jacobian(self, coordinates: Numbers, constants: Numbers, xp: ArrayModule) -> Numbers:
        """(lane,): log |d distinct elements / d coordinates| of the one-to-one transforms."""
        side, count = self.shape[0], len(self._variances)
        logits, powers = coordinates[count:], side - np.tril_indices(side, -1)[1][:, None]
        log_rest = np.log(2) + logits / 2 - xp.logaddexp(0, logits)
        return (powers * log_rest - np.log(2)).sum(0) + (side + 1) / 2 * coordinates[:count].sum(0)

    def curvature(
        self, coordinates: Numbers, information: Numbers, constants: Numbers, xp: ArrayModule
    ) -> Numbers:
        """(coordinate, point): none is known, so a search begins with its default."""
        return 0 * coordinates

    def is_singular(self, coordinates: Numbers, xp: ArrayModule) -> Numbers:
        """(element, lane): the entries between each variable and earlier ones that determine it."""
        side = self.shape[0]
        factor = self._correlation_factor(coordinates[len(self._variances) :], xp)
        is_determined = xp.einsum("iin->in", factor) ** 2 < _SINGULAR
        later = np.maximum.outer(np.arange(side), np.arange(side)).ravel()
        return is_determined[later] & ~np.eye(side, dtype=bool).reshape(-1, 1)

    def jacobian(self, coordinates: Floats, constants: Floats) -> Floats:
        """(element, coordinate, lane), in NumPy. A complex step gives it exactly."""
        steps = 1j * _IMAGINARY_STEP * np.eye(self.size)[..., None]
        moved = self.decode((coordinates[:, None] + steps).reshape(self.size, -1), constants, np)
        return moved.imag.reshape(len(moved), self.size, -1) / _IMAGINARY_STEP

    def hessian(self, point: Floats, constants: Floats, weights: Floats) -> Floats:
        """That of a weighted sum of the elements, by central differences of `jacobian`."""
        steps = _STEP * np.eye(self.size)
        ahead, behind = (self.jacobian(point[:, None] + s, constants) for s in (steps, -steps))
        return np.tensordot(weights, ahead - behind, 1) / (2 * _STEP)

    @property
    def _variances(self) -> Ints:
        """The places of the estimated variances among the elements."""
        return np.arange(self.shape[0] * self.has_variances) * (self.shape[0] + 1)

    def _correlation_factor(self, coordinates: Numbers, xp: ArrayModule) -> Numbers:
        """The correlations' (row, column, lane) Cholesky factor, from the pairs' coordinates."""
        if self.reflects:
            partial, rest = -xp.cos(np.pi * coordinates), xp.sin(np.pi * coordinates)
        else:
            partial, rest = xp.tanh(coordinates / 2), 1 / xp.cosh(coordinates / 2)
        side, ones = self.shape[0], xp.ones((1, coordinates.shape[1]))
        # On the diagonal and above it, all that is left of a row's length goes into the entry.
        pair = np.full(self.shape, len(coordinates))
        pair[np.tril_indices(side, -1)] = np.arange(len(coordinates))
        partial, rest = xp.concatenate([partial, ones]), xp.concatenate([rest, 0 * ones])
        columns, left = [], ones
        for column in pair.T:
            columns.append(left * partial[column])
            left = left * rest[column]
        return xp.stack(columns, 1)
