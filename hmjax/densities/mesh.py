"""A mesh of triangles, its finite elements, and the way from its nodes to any points."""

import hashlib
from functools import cached_property

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hmjax.core.arrays import Floats, Ints, Numbers
from hmjax.errors import InputError, real_number

_MOST_NODES = 2_000_000
_USUAL_NODES = 500
_COARSER = 2.5
"""The margin's triangles, beside those among the points."""


@jax.tree_util.register_static
class Mesh:
    """Triangles over a plane, at whose corners a `densities.Matern` field has its values.

    `Mesh.around` makes one for your points. Call `Mesh` itself for a mesh from another program,
    such as R's fmesher. Coordinates must be in one unit of distance, so project longitude and
    latitude to kilometres first. A mesh may stand in the data of a fit, and `len(mesh)` is its
    number of nodes.

    Args:
        nodes: (node, 2) coordinates. They are kept as `mesh.nodes`.
        triangles: (triangle, 3) numbers of each triangle's nodes, counting from 0, so subtract 1
            from R's. They are kept as `mesh.triangles`.

    Raises:
        InputError: If a triangle has no area or names no node, or a node is in no triangle.

    Example:
        A square of two triangles, and the weight of each node at a point inside it:

        >>> import hmjax
        >>> mesh = hmjax.Mesh([[0, 0], [10, 0], [0, 10], [10, 10]], [[0, 1, 2], [1, 3, 2]])
        >>> mesh
        Mesh(4 nodes, 2 triangles)
        >>> print(mesh.projection([[2, 3]]).toarray().round(2))
        [[0.5 0.2 0.3 0. ]]
    """

    def __init__(self, nodes: ArrayLike, triangles: ArrayLike) -> None:
        self.nodes, corners = _points(nodes, "nodes"), np.array(triangles)
        if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners) or (corners % 1).any():
            raise InputError("triangles must be whole numbers, with the shape (triangle, 3).")
        self.triangles: Ints = corners.astype(int)
        if self.triangles.min() < 0 or self.triangles.max() >= len(self):
            raise InputError(
                f"triangles must name the nodes from 0 to {len(self) - 1}, and run from "
                f"{self.triangles.min()} to {self.triangles.max()}. From R's, subtract 1."
            )
        if len(flat := np.flatnonzero(~(self._triangle_areas > 0))):
            raise InputError(f"Triangle {flat[0]} has no area.")
        if len(unused := np.flatnonzero(self.areas == 0)):
            raise InputError(f"Node {unused[0]} is in no triangle.")
        self._digest = hashlib.sha256(self.nodes.tobytes() + self.triangles.tobytes()).digest()

    @staticmethod
    def around(
        points: ArrayLike, spacing: float | None = None, margin: float | None = None
    ) -> "Mesh":
        """Lay even triangles over the convex hull of some points, with coarser ones in a margin.

        Args:
            points: (point, 2) coordinates, of the observations and of any places to predict at.
            spacing: The side of a triangle among the points, in their units. Keep it under a third
                of the field's range. By default it is chosen to give about 500 nodes.
            margin: How far the mesh reaches beyond the points. Make it about one range, since the
                field's variance is too large near the edge. By default it is a fifth of the points'
                extent.

        Raises:
            InputError: If there are under three points, or all are on one line.
        """
        from scipy.spatial import Delaunay  # slow to import

        points = _points(points, "points")
        outline = _Outline(points)
        if margin is None:
            margin = 0.2 * outline.extent
        margin = real_number("margin", margin, 0, np.inf)
        if spacing is None:
            area = outline.area + outline.perimeter * margin / _COARSER**2
            spacing = float(np.sqrt(area / (np.sqrt(0.75) * _USUAL_NODES)))
        least = (outline.extent + 2 * margin) / np.sqrt(_MOST_NODES)
        spacing = real_number("spacing", spacing, least, np.inf)

        inner_edge, coarse = 1.2 * spacing, _COARSER * spacing
        nodes = [outline.lattice(spacing, inner_edge)]
        rings = max(1, round((margin - inner_edge) / coarse))
        outer_edge = max(margin, inner_edge + spacing)
        for distance in np.linspace(inner_edge, outer_edge, rings + 1)[1:]:
            nodes.append(outline.ring(distance, min(coarse, 1.5 * (distance - inner_edge))))
        every = np.vstack(nodes)
        triangles = Delaunay(every - every.mean(0)).simplices
        # Along a straight edge there are slivers, with no area to speak of.
        return Mesh(every, triangles[_areas(every, triangles) > 1e-3 * spacing**2])

    def __len__(self) -> int:
        return len(self.nodes)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Mesh({len(self)} nodes, {len(self.triangles)} triangles)"

    @cached_property
    def areas(self) -> Numbers:
        """The area that each node stands for, a third of each of its triangles, as (node,)."""
        return np.bincount(
            self.triangles.ravel(), np.repeat(self._triangle_areas / 3, 3), len(self)
        )

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The finite-element matrix C, which is (node, node) with the `areas` on its diagonal."""
        return sparse.diags_array(self.areas, format="csr")

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The finite-element matrix G, which is (node, node).

        An entry is the integral of the product of the gradients of two nodes' basis functions.
        """
        corners = self.nodes[self.triangles]
        opposite_sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        each = opposite_sides @ opposite_sides.mT / (4 * self._triangle_areas[:, None, None])
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        return sparse.csr_array((each.ravel(), (rows.ravel(), columns.ravel())), (len(self),) * 2)

    def projection(self, points: ArrayLike) -> sparse.csr_array:
        """The matrix that interpolates a field linearly from the nodes to some points.

        It is fmesher's `fm_basis`, often called A. Make it once, and pass it in the data.

        Args:
            points: (point, 2) coordinates inside the mesh.

        Returns:
            A SciPy sparse array of (point, node). `projection @ field` is the field at the points.

        Raises:
            InputError: If a point is outside the mesh.
        """
        from matplotlib.tri import Triangulation  # slow to import

        points = _points(points, "points")
        x, y = self.nodes.T
        find = Triangulation(x, y, self.triangles).get_trifinder()
        within = np.array(find(*points.T))
        # A point on the edge may be outside it by rounding.
        for offset in 1e-10 * np.ptp(self.nodes, axis=0).max() * np.vstack([np.eye(2), -np.eye(2)]):
            within[within < 0] = find(*(points[within < 0] + offset).T)
        if len(outside := np.flatnonzero(within < 0)):
            raise InputError(
                f"{len(outside)} points are outside the mesh. The first is number {outside[0]}, at "
                f"{points[outside[0]].tolist()}. Make the mesh around these points too."
            )
        corners = self.triangles[within]
        to_corners = self.nodes[corners] - points[:, None]
        shares = _cross(np.roll(to_corners, 1, axis=1), np.roll(to_corners, -1, axis=1))
        shares /= shares.sum(1, keepdims=True)
        places = np.repeat(np.arange(len(points)), 3), corners.ravel()
        return sparse.csr_array((shares.ravel(), places), (len(points), len(self)))

    @cached_property
    def _triangle_areas(self) -> Floats:
        return _areas(self.nodes, self.triangles)


class _Outline:
    """The convex hull of some points."""

    def __init__(self, points: Floats) -> None:
        from scipy.spatial import ConvexHull, QhullError

        try:
            hull = ConvexHull(points)
        except QhullError:
            raise InputError("A mesh needs three or more points, not all on one line.") from None
        self._corners = points[hull.vertices]  # anticlockwise
        self.area, self.perimeter = hull.volume, hull.area
        self.extent = float(np.ptp(points, axis=0).max())

    def lattice(self, spacing: float, reach: float) -> Floats:
        """The corners of equal triangles, out to `reach` from the hull."""
        (west, south), (east, north) = self._corners.min(0) - reach, self._corners.max(0) + reach
        x, y = np.meshgrid(
            np.arange(west, east, spacing), np.arange(south, north, np.sqrt(0.75) * spacing)
        )
        x[1::2] += spacing / 2
        nodes = np.c_[x.ravel(), y.ravel()]
        is_inside, distance = np.ones(len(nodes), bool), np.full(len(nodes), np.inf)
        for start, end in zip(self._corners, np.roll(self._corners, -1, axis=0), strict=True):
            side, to_nodes = end - start, nodes - start
            is_inside &= _cross(side, to_nodes) >= 0
            nearest = np.clip(to_nodes @ side / (side @ side), 0, 1)[:, None] * side
            distance = np.minimum(distance, np.linalg.norm(to_nodes - nearest, axis=1))
        return nodes[is_inside | (distance <= reach)]

    def ring(self, distance: float, spacing: float) -> Floats:
        """Evenly spaced points at `distance` from the hull."""
        angles = np.linspace(0, 2 * np.pi, 721)
        outward = np.c_[np.cos(angles), np.sin(angles)]
        curve = self._corners[(outward @ self._corners.T).argmax(1)] + distance * outward
        along = np.append(0, np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum())
        stops = np.linspace(0, along[-1], max(12, round(along[-1] / spacing)), endpoint=False)
        return np.column_stack([np.interp(stops, along, axis) for axis in curve.T])


def _points(given: ArrayLike, name: str) -> Floats:
    """`given` as an (n, 2) array of finite coordinates. An error calls it `name`."""
    try:
        points = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with the shape (n, 2).") from None
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise InputError(f"{name} must have the shape (n, 2); got {points.shape}.")
    if len(missing := np.flatnonzero(~np.isfinite(points).all(1))):
        raise InputError(f"Row {missing[0]} of {name} lacks a coordinate.")
    return points


def _areas(nodes: Floats, triangles: Ints) -> Floats:
    first, second, third = nodes[triangles.T]
    return np.abs(_cross(second - first, third - first)) / 2


def _cross(a: Floats, b: Floats) -> Floats:
    """The cross product of vectors in the plane, which is twice their triangle's signed area."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
