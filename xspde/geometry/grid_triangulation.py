"""Triangles whose nodes are a model's own grid: curvilinear, icosahedral or reduced."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xspde._types import Array
from xspde.geometry.aliasing import grid_blur
from xspde.geometry.triangulation import Triangulation

# The weight of a diagonal at which two triangles no longer count as a rectangle at all.
_SHEAR = 0.4


@dataclass(frozen=True, eq=False)
class GridTriangulation(Triangulation):
    """Where two triangles make a rectangle, it gets the operator and the blur of a `Lattice`, so
    that a grid gives the same answer as rows and columns or as a list of points."""

    @cached_property
    def blended_mass(self) -> sp.csr_array:  # type: ignore[override]
        links = self._on_edges(self._edge_weights * self._squared_lengths / 12)
        links.data = np.maximum(links.data, 0)
        # At most a third of a node's mass may move, which keeps the matrix positive definite.
        room = np.minimum(self.mass / (3 * links.sum(axis=1)), 1)
        entries = links.tocoo()
        entries.data *= np.minimum(room[entries.row], room[entries.col])
        return sp.csr_array(sp.diags_array(self.mass - entries.sum(axis=1)) + entries)

    @cached_property
    def stiffness(self) -> sp.csr_array:
        twists, squareness, conductance = self._rectangles
        return sp.csr_array(
            self._linear_stiffness()
            - twists.T @ sp.diags_array(squareness * conductance / 12) @ twists
        )

    def _blur(self, alpha: float) -> sp.csr_array:
        twists, squareness, conductance = self._rectangles
        aspect = conductance / 2 + np.sqrt(np.maximum(conductance**2 / 4 - 1, 0))
        fine, coarse, across = grid_blur(alpha, aspect)
        touches = (twists != 0).T.astype(float)
        weight = touches @ squareness
        among = np.minimum(weight / 4, 1)
        on_rectangles = touches @ (squareness * 2 * (fine + coarse)) / np.maximum(weight, 4)
        elsewhere = 3.1 * grid_blur(alpha, np.ones(1))[0] * (1 - among)
        # Among rectangles each direction counts alike, however long its edges.
        evenly = self._weighted_mean(self._edge_weights * self._squared_lengths)
        return sp.csr_array(
            sp.diags_array(elsewhere) @ self._weighted_mean(self._edge_weights)
            + sp.diags_array(on_rectangles) @ evenly
            - sp.diags_array(elsewhere + on_rectangles)
            + twists.T @ sp.diags_array(across * squareness) @ twists
        )

    @cached_property
    def _rectangles(self) -> tuple[sp.csr_array, Array, Array]:
        """For each pair of triangles that share their longest edge: the mixed second difference,
        which is zero for a linear field; how near a rectangle it is; and aspect + 1 / aspect."""
        apex = self._squared_lengths.argmax(axis=1)
        turned = np.take_along_axis(self.corners, (apex[:, None] + np.arange(3)) % 3, axis=1)
        keys = turned[:, 1:].min(axis=1).astype(np.int64) * self.size + turned[:, 1:].max(axis=1)
        order = np.argsort(keys, kind="stable")
        paired = np.flatnonzero(np.diff(keys[order]) == 0)
        first, second = order[paired], order[paired + 1]
        diagonal = self._edge_weights[np.arange(apex.size), apex]
        squareness = 1 - (np.abs(diagonal[first]) + np.abs(diagonal[second])) / _SHEAR
        first, second, squareness = (part[squareness > 0] for part in (first, second, squareness))

        nodes = np.column_stack(
            [turned[first, 1], turned[first, 0], turned[first, 2], turned[second, 0]]
        )
        corners = self.positions[nodes]
        spokes = (np.roll(corners, -step, axis=1) - np.roll(corners, -2, axis=1) for step in (1, 3))
        opposite = np.linalg.norm(np.cross(*spokes), axis=2)
        weights = opposite / opposite.mean(axis=1, keepdims=True) * [1, -1, 1, -1]
        weights -= weights.mean(axis=1, keepdims=True)
        rows = (weights.ravel(), nodes.ravel(), 4 * np.arange(len(nodes) + 1))
        conductance = (self._edge_weights[first] + self._edge_weights[second]).sum(axis=1)
        return sp.csr_array(rows, shape=(len(nodes), self.size)), squareness, conductance
