"""Spline bases, each with the matrix S for which bᵀSb is the integral of the squared curvature."""

from typing import Protocol

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, null_space
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from hmjax.core.arrays import Floats

_MOST_KNOTS, _MOST_KNOTS_IF_DENSE, _ROWS_AT_ONCE = 2000, 300, 2000


class Basis(Protocol):
    """Functions of points, which are (row, dimension)."""

    penalty: Floats
    unpenalised: int
    """The dimension of the penalty's null space."""

    def __call__(self, points: Floats) -> Floats:
        """(row, function)."""


class Cubic:
    """A cubic spline by its values at `size` knots, which are spread evenly through `points`.

    It is straight beyond the end knots or, if cyclic, repeats with those two as one point.
    """

    def __init__(self, points: Floats, size: int, is_cyclic: bool) -> None:
        knots = np.quantile(points[:, 0], np.linspace(0, 1, size))
        values = np.eye(size - 1)[np.arange(size) % (size - 1)] if is_cyclic else np.eye(size)
        self._spline = CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")
        self._is_cyclic, self.unpenalised = is_cyclic, 1 if is_cyclic else 2
        # The second derivative is linear between knots, so Simpson's rule is exact for its square.
        curvature, widths = self._spline(knots, 2), np.diff(knots)[:, None]
        left, right = curvature[:-1], curvature[1:]
        squares = [one.T @ (widths * one) for one in (left, left + right, right)]
        self.penalty: Floats = np.sum(squares, axis=0) / 6

    def __call__(self, points: Floats) -> Floats:
        x = points[:, 0]
        if self._is_cyclic:
            return self._spline(x)
        inside = x.clip(*self._spline.x[[0, -1]])
        return self._spline(inside) + (x - inside)[:, None] * self._spline(inside, 1)


class ThinPlate:
    """A thin-plate regression spline in one or two dimensions (Wood 2003).

    It is the spline with a knot at each of `points`, cut down to the `size` leading eigenvectors of
    its radial functions.
    """

    def __init__(self, points: Floats, size: int) -> None:
        if len(points) > _MOST_KNOTS:
            points = points[np.linspace(0, len(points) - 1, _MOST_KNOTS).round().astype(int)]
        self._knots, self.unpenalised = points, 1 + points.shape[1]
        radial = self._radial(points)
        if len(points) <= max(_MOST_KNOTS_IF_DENSE, 3 * size):
            values, vectors = np.linalg.eigh(radial)
        else:
            values, vectors = eigsh(radial, size, v0=np.random.default_rng(0).random(len(points)))
        leading = np.argsort(-np.abs(values))[:size]
        values, vectors = values[leading], vectors[:, leading]
        # Weights that are orthogonal to the planes give a finite penalty.
        free = null_space(self._plane(points).T @ vectors, 0.0)
        self._weights = vectors @ free
        self.penalty = block_diag(free.T * values @ free, np.zeros((self.unpenalised,) * 2))

    def __call__(self, points: Floats) -> Floats:
        parts = np.array_split(points, 1 + len(points) // _ROWS_AT_ONCE)
        curved = np.vstack([self._radial(part) @ self._weights for part in parts])
        return np.hstack([curved, self._plane(points)])

    def _plane(self, points: Floats) -> Floats:
        return np.column_stack([np.ones(len(points)), points - self._knots.mean(0)])

    def _radial(self, points: Floats) -> Floats:
        distance = cdist(points, self._knots)
        if points.shape[1] == 1:
            return distance**3 / 12
        return xlogy(distance**2, distance) / (8 * np.pi)
