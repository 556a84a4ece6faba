"""Graded triangles over points: nodes from a quadtree, and at the points if they are regular."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, cKDTree

from xspde._types import Array
from xspde.geometry.cloud import Cloud
from xspde.geometry.grid_triangulation import GridTriangulation
from xspde.geometry.sites import EARTH_RADIUS_KM, embed, lon_lat
from xspde.geometry.sizing import Sizing, known_points
from xspde.geometry.triangulation import Triangulation

# Edges lengthen by this much for each unit of distance from the data.
_GRADING = 0.45
_CLEARANCE = 0.75
_WIDEST_OPEN_CAP = np.radians(100)


@dataclass(frozen=True)
class _Chart:
    """The plane itself, or a stereographic map of the sphere, which keeps Delaunay triangles."""

    centre: Array
    axes: Array | None = None

    def to_space(self, flat: Array) -> Array:
        if self.axes is None:
            return flat + self.centre
        shrink = self.shrink(flat)[:, None]
        return shrink * (flat @ self.axes) + (2 * shrink - 1) * self.centre

    def to_chart(self, positions: Array) -> Array:
        if self.axes is None:
            return positions - self.centre
        height = positions @ self.centre / EARTH_RADIUS_KM**2
        return positions @ self.axes.T * (2 / (1 + height))[:, None]

    def shrink(self, flat: Array) -> Array:
        """True length for each unit of length on the chart."""
        if self.axes is None:
            return np.ones(len(flat))
        return 1 / (1 + (flat**2).sum(axis=1) / (2 * EARTH_RADIUS_KM) ** 2)


class _EdgeLengths:
    """The edge length wanted anywhere: short among dense data, and longer away from it."""

    def __init__(self, cloud: Cloud, sizing: Sizing, targets: Array) -> None:
        nodes, self.tree = cloud.positions, cloud.tree
        self._own = cloud.spacing if cloud.regular else cloud.edge_lengths(sizing.refinement)
        self._regular = cloud.regular
        self._resolution = max(sizing.resolution, cloud.extent / 150)
        self._targets = None
        if np.isfinite(self._resolution):
            self._targets = cKDTree(np.concatenate([nodes, targets]))
        self._longest = EARTH_RADIUS_KM / 3 if nodes.shape[1] == 3 else np.inf

    def __call__(self, positions: Array) -> tuple[Array, Array]:
        """The length at each position, and the largest cell there that is clear of data nodes."""
        distance, nearest = self.tree.query(positions, k=[1, 2])
        own = self._own[nearest]
        wanted = (own + _GRADING * np.maximum(distance - 2.5 * own, 0)).min(axis=1)
        if self._targets is not None:
            beyond = np.maximum(self._targets.query(positions)[0] - 2 * self._resolution, 0)
            wanted = np.minimum(wanted, self._resolution + _GRADING * beyond)
        room = distance[:, 0] / _CLEARANCE if self._regular else np.full(len(wanted), np.inf)
        return np.minimum(wanted, self._longest), room


def point_mesh(cloud: Cloud, sizing: Sizing) -> Triangulation:
    manifold, nodes = cloud.manifold, cloud.positions
    targets = nodes[:0] if sizing.targets is None else embed(known_points(sizing.targets), manifold)
    lengths = _EdgeLengths(cloud, sizing, targets)
    chart = _chart_around(nodes)
    radius = np.linalg.norm(nodes - chart.centre, axis=1).max()
    if not cloud.regular:
        nodes = nodes[:0]
    if manifold == "sphere":
        angle = (
            2 * np.arcsin(min(radius / (2 * EARTH_RADIUS_KM), 1)) + sizing.buffer / EARTH_RADIUS_KM
        )
        if angle > _WIDEST_OPEN_CAP:
            far_side = lengths(-chart.centre[None])[0][0]
            half_width = 4 * EARTH_RADIUS_KM**2 / far_side
            positions = np.concatenate(
                [nodes, chart.to_space(_fillers(chart, half_width, lengths))]
            )
            return _without_unused(cloud, lon_lat(positions), ConvexHull(positions).simplices)
        radius = 2 * EARTH_RADIUS_KM * np.tan(angle / 2)
    else:
        radius += sizing.buffer

    turns = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    rim = radius * np.column_stack([np.cos(turns), np.sin(turns)])
    rim_edge = (lengths(chart.to_space(rim))[0] / chart.shrink(rim)).min()
    rim = rim[:: 2 ** int(np.clip(np.log2(rim_edge / (radius * turns[1])), 0, 3))]
    fillers = _fillers(chart, radius, lengths)
    fillers = fillers[np.hypot(*fillers.T) < radius - 0.7 * np.linalg.norm(rim[1] - rim[0])]
    added = np.concatenate([fillers, rim])
    triangles = Delaunay(np.concatenate([chart.to_chart(nodes), added])).simplices
    positions = np.concatenate([nodes, chart.to_space(added)])
    return _without_unused(
        cloud, lon_lat(positions) if manifold == "sphere" else positions, triangles
    )


def _without_unused(cloud: Cloud, points: Array, triangles: Array) -> Triangulation:
    """Qhull leaves out points that it cannot tell apart from others."""
    used, renumbered = np.unique(triangles, return_inverse=True)
    kind = GridTriangulation if cloud.regular else Triangulation
    return kind(cloud.manifold, points[used], renumbered.reshape(-1, 3), corrected=True)


def _chart_around(nodes: Array) -> _Chart:
    centre = nodes.mean(axis=0)
    if nodes.shape[1] == 2:
        return _Chart(centre)
    if np.linalg.norm(centre) < 1e-6 * EARTH_RADIUS_KM:
        centre = np.array([0.0, 0.0, 1.0])
    up = centre / np.linalg.norm(centre)
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    return _Chart(EARTH_RADIUS_KM * up, np.array([east, np.cross(up, east)]))


def _fillers(chart: _Chart, half_width: float, lengths: _EdgeLengths) -> Array:
    """The centres of the leaves of a quadtree over the chart, where no data node is near."""
    quarters = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4
    centres, side, leaves = np.zeros((1, 2)), 2 * half_width, []
    while len(centres):
        wanted, room = lengths(chart.to_space(centres))
        true_side = side * chart.shrink(centres)
        split = true_side > 1.4 * wanted
        if chart.axes is not None:  # the scale changes too much across so large a cell
            split |= side > 0.5 * np.maximum(np.hypot(*centres.T), EARTH_RADIUS_KM)
        leaves.append(centres[~split & (room > np.maximum(wanted, true_side))])
        centres = (centres[split, None] + side * quarters).reshape(-1, 2)
        side /= 2
    return np.concatenate(leaves)
