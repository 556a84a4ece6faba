"""Drawing one value per site: as quadrilaterals, as pixels, as dots or as a curve."""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection
from matplotlib.image import AxesImage
from scipy.spatial import KDTree

from xspde._types import Array
from xspde.geometry.axes import longitude_axis, ordered_axis
from xspde.geometry.sites import Sites, embed
from xspde.plot.canvas import Canvas

_MOST_PIXELS = 1600
_FEWEST_CELLS = 200
# Third-nearest over nearest neighbour: near 1 on a model's mesh, and near 2 for random points.
_EVEN_SPACING = 1.45


class Cells:
    """The shapes of a space's sites on a canvas, worked out once for all panels.

    A regional grid is a mesh of quadrilaterals. A grid that the map's edge would tear, or an
    unstructured one, is an image in which each pixel looks up its own cell, so no seam can show.
    """

    def __init__(self, canvas: Canvas) -> None:
        self.canvas = canvas
        space = canvas.space
        self.known = np.flatnonzero(~np.isnan(canvas.places).any(axis=1))
        self.cell_of_pixels = functools.lru_cache(maxsize=2)(self._cell_of_pixels)
        self.corners = None
        if space.pair.y is None:
            self.kind = "curve"
        elif space.native.rectilinear or (len(space.shape) == 2 and min(space.shape) > 1):
            self.corners = self._corners()
            self.kind = "pixels" if self.corners is None else "quadrilaterals"
        else:
            self.kind = "pixels" if self._is_a_mesh() else "dots"
        if self.corners is not None:
            self.view = canvas.view(self.corners.reshape(-1, 2), margin=0)
        else:
            self.view = canvas.view(canvas.xy, 0.01 if self.kind == "pixels" else 0.05)

    def draw(self, ax: Any, values: Array, **style: Any) -> Any:
        """Draw ``values``, flattened like the sites, and return the artist."""
        self.canvas.frame(ax, self.view)
        xy = self.canvas.xy
        if self.kind == "curve":
            order = np.argsort(xy[:, 0], kind="stable")
            dots = {"marker": "." if np.isnan(values).any() else ""}
            return ax.plot(xy[order, 0], values[order], **dots | style)[0]
        # The methods of Axes, since the positions are projected already.
        if self.kind == "dots":
            shown = np.isfinite(values) & ~np.isnan(xy[:, 0])
            size = np.clip(0.35 * np.prod(ax.bbox.size) / ax.figure.dpi**2 * 72**2 / len(xy), 6, 45)
            dot = {"s": size, "linewidth": size / 120, "edgecolor": "0.3", "zorder": 4}
            style = dot | normalize_kwargs(style, PathCollection)
            return Axes.scatter(ax, xy[shown, 0], xy[shown, 1], c=values[shown], **style)
        if self.corners is None:
            return ax.add_image(_CellImage(ax, self, values, **style))
        grid = values.reshape(self.canvas.space.shape)
        if self.canvas.space.native.rectilinear:
            grid = grid[np.ix_(self._axes[1][1], self._axes[0][1])]
        x, y = np.moveaxis(self.corners, -1, 0)
        style.setdefault("rasterized", True)
        return Axes.pcolormesh(ax, x, y, grid, **style)

    @functools.cached_property
    def _axes(self) -> list[tuple[Array, Array]]:
        """For x and y of a rectilinear grid: ascending cell edges, and each cell's input index."""
        space = self.canvas.space
        angular = space.frame in ("geographic", "rotated")
        x = longitude_axis(space.native.x) if angular else ordered_axis(space.native.x)
        y = ordered_axis(space.native.y)
        x_edges, y_edges = _edges(x.values), _edges(y.values)
        if x.periodic:
            x_edges[0] = (x.values[-1] - 360 + x.values[0]) / 2
            x_edges[-1] = x_edges[0] + 360
        elif angular and self.canvas.projection is None:
            x_edges += 360 * np.round((space.native.x.mean() - x.values.mean()) / 360)
        if angular:
            y_edges = y_edges.clip(-90, 90)
            # A Gaussian grid stops short of the poles by less than one row.
            reaches = 90 - np.abs(y_edges[[0, -1]]) < np.diff(y_edges)[[0, -1]]
            if x.periodic:
                ends = y_edges[[0, -1]]
                y_edges[[0, -1]] = np.where(reaches & (ends * [-1, 1] > 0), [-90, 90], ends)
        firsts = [np.unique(axis.index, return_index=True)[1] for axis in (x, y)]
        return list(zip((x_edges, y_edges), firsts, strict=True))

    @property
    def _has_axes(self) -> bool:
        space = self.canvas.space
        is_placed = space.frame == "geographic" or space.chart is not None
        return space.native.rectilinear and (is_placed or self.canvas.projection is None)

    def _corners(self) -> Array | None:
        """The cells' corners in axes coordinates, or None if the map does not hold them whole."""
        canvas, space = self.canvas, self.canvas.space
        if canvas.is_global or (space.native.rectilinear and not self._has_axes):
            return None
        if self._has_axes:
            (x, _), (y, _) = self._axes
            places, shape = Sites("plane", x, y, True).points(), (y.size, x.size, 2)
            if canvas.projection is not None and space.chart is not None:
                places = space.chart.to_lon_lat(places)
        else:
            places, shape = canvas.places, (*space.shape, 2)  # type: ignore[assignment]
        xy, grid = canvas.project(places).reshape(shape), places.reshape(shape)
        if np.isnan(xy).any():
            return None
        for lines in (grid, grid.swapaxes(0, 1)):
            if canvas.torn(lines[:-1].reshape(-1, 2), lines[1:].reshape(-1, 2)).any():
                return None
        return xy if self._has_axes else _edges(_edges(xy).swapaxes(0, 1)).swapaxes(0, 1)

    def _embedded(self, places: Array) -> Array:
        return embed(places, "plane" if self.canvas.projection is None else "sphere")

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._embedded(self.canvas.places[self.known]))

    @functools.cached_property
    def _neighbours(self) -> Array:
        return self._tree.query(self._tree.data, k=[2, 4, 5])[0]

    def _is_a_mesh(self) -> bool:
        if self.known.size < _FEWEST_CELLS:
            return False
        nearest, third, _ = self._neighbours.T
        return bool(np.mean(third < _EVEN_SPACING * nearest) > 0.5)

    @functools.cached_property
    def _reach(self) -> Array:
        """How far each cell extends from its centre."""
        shape = self.canvas.space.shape
        reach = 1.05 * self._neighbours[:, 2]
        if len(shape) == 2 and min(shape) > 1:  # Its cells may be long and thin.
            centres = self._embedded(self.canvas.places).reshape(*shape, -1)
            steps = [np.linalg.norm(np.gradient(centres, axis=axis), axis=-1) for axis in (0, 1)]
            reach = np.fmax(reach, 0.7 * np.hypot(*steps).ravel()[self.known])
        return reach

    def _cell_of_pixels(self, extent: tuple[float, ...], width: int, height: int) -> Array:
        """The site that each pixel shows, or -1."""
        x = np.linspace(extent[0], extent[1], 2 * width + 1)[1::2]
        y = np.linspace(extent[2], extent[3], 2 * height + 1)[1::2]
        places = self.canvas.unproject(Sites("plane", x, y, True).points())
        seen = ~np.isnan(places).any(axis=1)
        cells = np.full(len(places), -1)
        lookup = self._cell_on_axes if self._has_axes else self._nearest_cell
        cells[seen] = lookup(places[seen])
        return cells.reshape(height, width)

    def _cell_on_axes(self, places: Array) -> Array:
        space = self.canvas.space
        x, y = (space.chart.from_lon_lat(places) if space.chart else places).T
        (x_edges, columns), (y_edges, rows) = self._axes
        if space.frame in ("geographic", "rotated"):
            x = (x - x_edges[0]) % 360 + x_edges[0]
        inside = (x >= x_edges[0]) & (x <= x_edges[-1]) & (y >= y_edges[0]) & (y <= y_edges[-1])
        column, row = np.searchsorted(x_edges[1:-1], x), np.searchsorted(y_edges[1:-1], y)
        return np.where(inside, rows[row] * space.shape[1] + columns[column], -1)

    def _nearest_cell(self, places: Array) -> Array:
        distance, nearest = self._tree.query(
            self._embedded(places), distance_upper_bound=self._reach.max()
        )
        nearest = nearest.clip(max=self.known.size - 1)
        return np.where(distance <= self._reach[nearest], self.known[nearest], -1)


class _CellImage(AxesImage):
    """An image that is made again for each view and resolution, so that zooming stays sharp."""

    def __init__(self, ax: Any, cells: Cells, values: Array, **style: Any) -> None:
        style = {"origin": "lower", "interpolation": "nearest"} | style
        super().__init__(ax, **style)
        self._cells, self._values = cells, np.append(values, np.nan)
        self.set_clip_path(ax.patch)
        self._resample_to(np.array([200, 200]))

    def _resample_to(self, pixels: Array) -> None:
        ax: Any = self.axes
        extent = (*ax.get_xlim(), *ax.get_ylim())
        width, height = np.clip(np.ceil(pixels / 50) * 50, 50, _MOST_PIXELS).astype(int)
        self.set_data(self._values[self._cells.cell_of_pixels(extent, width, height)])
        self.set_extent(extent)

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        ax: Any = self.axes
        self._resample_to(ax.bbox.size * magnification)
        return super().make_image(renderer, magnification, unsampled)


def _edges(centres: Array) -> Array:
    """The edges between centres along the first axis, with the outer two extrapolated."""
    if len(centres) == 1:
        return np.concatenate([centres - 0.5, centres + 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([2 * centres[:1] - middles[:1], middles, 2 * centres[-1:] - middles[-1:]])
