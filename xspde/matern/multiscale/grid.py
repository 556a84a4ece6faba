"""The cells of any grid: where they are, how large, and which is nearest to a point."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from xspde._types import Array
from xspde.geometry.axes import longitude_axis, ordered_axis
from xspde.geometry.cloud import Cloud
from xspde.geometry.meshing import is_lattice
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites, embed
from xspde.geometry.sizing import KM_PER_DEGREE, diameter

# The lower quartile of the distance to the nearest point over that to the second is 0.5 for random
# points, and 0.71 or more for a lattice from which up to half of the cells are gone.
_LEAST_EVENNESS = 0.62


class Grid:
    """The distinct cells, in an order that does not depend on that of the ``sites``.

    ``index`` gives each cell's site, and ``positions`` are ``(cells, 3)``: see `embed`.
    """

    def __init__(self, sites: Sites) -> None:
        self.manifold, self.diameter = sites.manifold, diameter(sites)
        self.dimension = 1 if sites.manifold == "line" else 2
        if self.diameter <= (1e-6 if sites.manifold == "sphere" else 0):
            raise ValueError(
                "A spatial model needs values at two or more known positions. Select a region, "
                "not a single point."
            )
        self.axes: tuple[Array, Array] | None = None
        self.is_scattered = False
        if is_lattice(sites):
            self._from_axes(sites)
        else:
            self._from_points(sites)
        sample = np.sort(self.areas[:: 1 + self.areas.size // 5000])
        middle = np.searchsorted(np.cumsum(sample), sample.sum() / 2)
        # The side of the typical cell.
        self.spacing = float(sample[middle] ** (1 / self.dimension))

    def _from_axes(self, sites: Sites) -> None:
        on_sphere = self.manifold == "sphere"
        axes = (longitude_axis if on_sphere else ordered_axis)(sites.x), ordered_axis(sites.y)
        columns, rows = (np.unique(axis.index, return_index=True)[1] for axis in axes)
        x, y = (axis.values for axis in axes)
        widths, heights = (np.minimum(g, 2 * np.median(g)) for g in map(np.gradient, (x, y)))
        positions = np.zeros((y.size, x.size, 3))
        if on_sphere:
            ring = np.cos(np.radians(y))
            # At a pole, a wind's component has no one value. A cell without area is left out.
            heights = heights * KM_PER_DEGREE**2 * np.where(ring > 1e-5, ring, 0.0)
            positions[..., 0] = EARTH_RADIUS_KM * np.outer(ring, np.cos(np.radians(x)))
            positions[..., 1] = EARTH_RADIUS_KM * np.outer(ring, np.sin(np.radians(x)))
            positions[..., 2] = EARTH_RADIUS_KM * np.sin(np.radians(y))[:, None]
        else:
            positions[..., 0], positions[..., 1] = x, y[:, None]
        self.axes, self.positions = (x, y), positions.reshape(-1, 3)
        self.index = (rows[:, None] * sites.x.size + columns).ravel()
        self.areas = np.outer(heights, widths).ravel()

    def _from_points(self, sites: Sites) -> None:
        cloud, points = Cloud(sites), sites.points()
        known = np.flatnonzero(~np.isnan(points).any(axis=1))
        distances, cells = cloud.tree.query(embed(points[known], self.manifold))
        order = np.lexsort((distances, cells))
        self.index = known[order[np.unique(cells[order], return_index=True)[1]]]
        self.positions = np.pad(cloud.positions, ((0, 0), (0, 3 - cloud.positions.shape[1])))
        if self.dimension == 1:
            order, self.areas = np.argsort(self.positions[:, 0]), np.empty(self.index.size)
            self.areas[order] = np.gradient(self.positions[order, 0])
            return
        # A cell on a rim has its neighbours on one side, and a stray one has none near.
        self.areas = np.minimum(cloud.spacing**2, 2 * np.quantile(cloud.spacing**2, 0.9))
        nearest, second = cloud.tree.query(cloud.positions, k=[2, 3])[0].T
        self.is_scattered = bool(np.quantile(nearest / second, 0.25) < _LEAST_EVENNESS)

    def offset(self, cells: Array, east: Array, north: Array) -> Array:
        """The ``(cells, offsets, 3)`` positions that lie so far from each cell."""
        here = self.positions[cells][:, None]
        if self.manifold != "sphere":
            return here + np.stack([east, north, np.zeros_like(east)], axis=-1)
        up = here[:, 0] / EARTH_RADIUS_KM
        to_east = np.cross([1e-12, 0.0, 1.0], up)
        to_east /= np.linalg.norm(to_east, axis=-1, keepdims=True)
        angles = np.sqrt(east**2 + north**2) / EARTH_RADIUS_KM
        chord = np.sin(angles) / angles
        local = np.stack([east * chord, north * chord, EARTH_RADIUS_KM * np.cos(angles)], axis=-1)
        return local @ np.stack([to_east, np.cross(up, to_east), up], axis=1)

    def nearest(self, positions: Array) -> Array:
        """The cell at each position, on a rectilinear grid."""
        assert self.axes is not None
        (x, y), (first, second, third) = self.axes, np.moveaxis(positions, -1, 0)
        if self.manifold == "sphere":
            first = np.degrees(np.arctan2(second, first))
            first -= 360 * np.rint((first - (x[0] + x[-1]) / 2) / 360)
            second = np.degrees(np.arcsin((third / EARTH_RADIUS_KM).clip(-1, 1)))
        column, row = (
            np.rint(np.interp(values, axis, np.arange(axis.size))).astype(np.intp)
            for values, axis in ((first, x), (second, y))
        )
        return row * x.size + column


class Observed:
    """The cells of a grid that have a value, given the ``(sites,)`` mask of those that do."""

    def __init__(self, grid: Grid, has_value: Array) -> None:
        self.grid, self._mask = grid, has_value[grid.index] & (grid.areas > 0)
        self.cells = np.flatnonzero(self._mask)
        self._cumulative = np.cumsum(grid.areas[self.cells])
        self.area = float(self._cumulative[-1]) if self.cells.size else 0.0

    def at_shares(self, shares: Array) -> Array:
        """The cells at these shares, from 0 to 1, of the observed area."""
        return self.cells[np.searchsorted(self._cumulative, shares * self.area)]

    def extent(self) -> float:
        """The greatest distance between two cells, from the outermost of a sample."""
        positions = self.grid.positions[self.cells[:: 1 + self.cells.size // 5000]]
        directions = np.random.default_rng(0).standard_normal((3, 64))
        return float(pdist(positions[(positions @ directions).argmax(axis=0)]).max())

    def nearest(self, positions: Array, reach: float) -> Array:
        """The cell nearest to each position, or -1. One beyond ``reach`` need not be found."""
        found = np.full(positions.shape[:-1], -1)
        if self.grid.axes is not None:
            found = self.grid.nearest(positions)
            found[~self._mask[found]] = -1
            if self.cells.size == np.count_nonzero(self.grid.areas):
                return found
        lacking = found < 0
        near = self._tree.query(positions[lacking], distance_upper_bound=reach)[1]
        found[lacking] = np.append(self.cells, -1)[near]
        return found

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.grid.positions[self.cells], balanced_tree=False)
