"""Piecewise-linear elements on triangles, or on the segments of a line."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xspde._compile import inner, kernel
from xspde._types import Array
from xspde.geometry.elements import Elements, Stencils, outside_error, stacked_rows
from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import Manifold, Sites, embed

_ON_NODE = 1e-4
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class PlainLine(Lattice):
    """A user's mesh on a line: plain hat functions."""

    @property
    def blended_mass(self) -> sp.csr_array:  # type: ignore[override]
        return sp.diags_array(self.mass, format="csr")

    def projector(self, sites: Sites, alpha: float, *, smooth: bool = False) -> sp.csr_array:
        known, on_x, _ = self._place(sites)
        return stacked_rows(on_x.nodes, on_x.hats(), known, self.size)

    def stencils(self, sites: Sites, alpha: float) -> None:  # type: ignore[override]
        return None


@dataclass(frozen=True, eq=False)
class Triangulation(Elements):
    """On the sphere the triangles are flat, with their corners on it.

    A ``corrected`` mesh stands for the continuous field: it has Voronoi masses, is read through a
    slight blur (see `aliasing`), and reports the variance between its nodes.
    """

    manifold: Manifold
    points: Array
    corners: Array
    corrected: bool = False
    _located: dict = field(default_factory=dict, repr=False)

    @property
    def vertices(self) -> Array:
        return self.points

    @property
    def triangles(self) -> Array:
        return self.corners

    @cached_property
    def positions(self) -> Array:
        positions = embed(self.points, self.manifold)
        return positions if positions.shape[1] == 3 else np.pad(positions, ((0, 0), (0, 1)))

    @cached_property
    def edges(self) -> Array:
        """The vector of the edge opposite each corner of each triangle."""
        corners = self.positions[self.corners]
        return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]

    @cached_property
    def areas(self) -> Array:
        areas = np.linalg.norm(np.cross(self.edges[:, 0], self.edges[:, 1]), axis=1) / 2
        flat = areas <= 1e-12 * self._squared_lengths.max(axis=1)
        if flat.any():
            raise ValueError(
                f"Mesh triangle {flat.argmax()} has no area. Remove it, or merge its vertices."
            )
        return areas

    @cached_property
    def mass(self) -> Array:
        shares = np.repeat(self.areas[:, None] / 3, 3, axis=1)
        if self.corrected:
            # Voronoi areas do not depend on which diagonal splits a cell. Obtuse triangles are
            # shared out as by Meyer et al. (2003), which keeps every mass positive.
            by_edge = self._edge_weights * self._squared_lengths / 4
            obtuse = self._edge_weights < 0
            shares = np.where(
                obtuse.any(axis=1, keepdims=True),
                self.areas[:, None] * np.where(obtuse, 0.5, 0.25),
                by_edge.sum(axis=1, keepdims=True) - by_edge,
            )
        return np.bincount(self.corners.ravel(), shares.ravel(), len(self.points))

    @cached_property
    def stiffness(self) -> sp.csr_array:
        return self._linear_stiffness()

    @property
    def directions(self) -> Array:
        x, y, z = self.positions.T
        flat = [x, y, x + y, x - y]
        return np.array([*flat, z, x + z, x - z, y + z, y - z] if z.any() else flat)

    def projector(self, sites: Sites, alpha: float, *, smooth: bool = False) -> sp.csr_array:
        known, nodes, weights = self._locate(sites)
        rows = stacked_rows(nodes, weights, known, self.size)
        if not self.corrected:
            return rows
        # Interpolation blurs by itself, so only the rest of the blur's second moment is added.
        corners = self.positions[nodes]
        spokes = corners - (weights[:, :, None] * corners).sum(axis=1, keepdims=True)
        supplied = (weights * (spokes**2).sum(axis=2)).sum(axis=1, keepdims=True)
        shares = weights if smooth else np.arange(3) == weights.argmax(axis=1)[:, None]
        mean = self._weighted_mean(self._edge_weights).tocoo()
        lengths = ((self.positions[mean.row] - self.positions[mean.col]) ** 2).sum(axis=1)
        moments = np.bincount(mean.row, mean.data * lengths, self.size)
        excess = stacked_rows(
            nodes, shares * np.minimum(supplied / moments[nodes], 0.35), known, self.size
        )
        picks = stacked_rows(nodes, shares.astype(float), known, self.size)
        return sp.csr_array(rows + picks @ self._blur(alpha) + excess - excess @ mean.tocsr())

    def stencils(self, sites: Sites, alpha: float) -> Stencils | None:
        if not self.corrected:
            return None
        known, nodes, weights = self._locate(sites)
        off = weights.max(axis=1) < 1
        between = np.flatnonzero(known)[off]
        positions = embed(sites.points()[between], self.manifold)
        share = float(np.interp(alpha, [1.3, 2, 3, 4], [0.95, 0.9, 0.22, 0.08]))
        return Stencils(between, positions, nodes[off], weights[off], share)

    def edge_lengths(self, sites: Sites) -> Array:
        _, nodes, weights = self._locate(sites)
        return (np.sqrt(self.mass)[nodes] * weights).sum(axis=1)

    def _linear_stiffness(self) -> sp.csr_array:
        links = self._on_edges(self._edge_weights)
        return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)

    def _blur(self, alpha: float) -> sp.csr_array:
        """What reading a node adds to it. The neighbours' share cancels the error of order h² on
        a regular mesh, alpha/8, less what aliasing supplies for rough fields."""
        share = np.interp(alpha, [1.1, 1.5, 2, 3, 4], [-0.6, 0.0, 0.25, 0.42, 0.5])
        return share * (
            self._weighted_mean(self._edge_weights) - sp.eye_array(self.size, format="csr")
        )

    @cached_property
    def _squared_lengths(self) -> Array:
        return (self.edges**2).sum(axis=2)

    @cached_property
    def _edge_weights(self) -> Array:
        """Half the cotangent of the angle opposite each edge."""
        dots = (self.edges[:, [1, 2, 0]] * self.edges[:, [2, 0, 1]]).sum(axis=2)
        return -dots / (4 * self.areas[:, None])

    def _weighted_mean(self, edge_weights: Array) -> sp.csr_array:
        """Over each node's neighbours. With the Laplacian's weights it keeps a linear field."""
        links = self._on_edges(edge_weights)
        links.data = np.maximum(links.data, 0)
        return sp.csr_array(sp.diags_array(1 / links.sum(axis=1)) @ links)

    def _on_edges(self, values: Array) -> sp.csr_array:
        ends = self.corners[:, [1, 2, 0]].ravel(), self.corners[:, [2, 0, 1]].ravel()
        half = sp.csr_array((values.ravel(), ends), shape=(len(self.points),) * 2)
        return sp.csr_array(half + half.T)

    def _locate(self, sites: Sites) -> tuple[Array, Array, Array]:
        """Which sites are known, and the corners and barycentric weights of those."""
        if (found := self._located.get(sites)) is None:
            points = sites.points()
            known = np.isfinite(points.sum(axis=1))
            targets = embed(points[known], self.manifold)
            targets = np.pad(targets, ((0, 0), (0, 3 - targets.shape[1])))
            corners = self.positions[self.corners]
            tree = cKDTree(corners.mean(axis=1))
            nearby = tree.query(targets, k=list(range(1, min(8, len(corners)) + 1)))[1]
            inside, weights = _find_triangles(corners, targets, nearby, self.manifold == "sphere")
            if (inside < 0).any():
                raise outside_error(points[known][np.argmax(inside < 0)], self.manifold)
            weights[weights < _ON_NODE] = 0
            weights /= weights.sum(axis=1, keepdims=True)
            found = self._located[sites] = known, self.corners[inside], weights
        return found


@kernel
def _find_triangles(
    corners: Array, targets: Array, nearby: Array, radial: bool
) -> tuple[Array, Array]:
    """Try the ``nearby`` triangles, then all. It stops at the first target that is in none."""
    inside = np.full(len(targets), -1)
    weights = np.zeros((len(targets), 3))
    for target in range(len(targets)):
        for attempt in range(nearby.shape[1] + len(corners)):
            listed = attempt < nearby.shape[1]
            triangle = nearby[target, attempt] if listed else attempt - nearby.shape[1]
            if _contains(corners[triangle], targets[target], radial, weights[target]):
                inside[target] = triangle
                break
        if inside[target] < 0:
            break
    return inside, weights


@inner
def _contains(corners: Array, p: Array, radial: bool, weights: Array) -> bool:
    """Whether the triangle holds ``p``, seen from the sphere's centre or along z."""
    dx, dy, dz = (p[0], p[1], p[2]) if radial else (0.0, 0.0, 1.0)
    if radial and corners[0, 0] * dx + corners[0, 1] * dy + corners[0, 2] * dz < 0:
        return False
    for i in range(3):
        a, b = corners[(i + 1) % 3], corners[(i + 2) % 3]
        ax, ay, az = a[0] - p[0], a[1] - p[1], a[2] - p[2]
        bx, by, bz = b[0] - p[0], b[1] - p[1], b[2] - p[2]
        weights[i] = dx * (ay * bz - az * by) + dy * (az * bx - ax * bz) + dz * (ax * by - ay * bx)
    total = weights[0] + weights[1] + weights[2]
    for i in range(3):
        weights[i] /= total
    return weights[0] > -_TOLERANCE and weights[1] > -_TOLERANCE and weights[2] > -_TOLERANCE
