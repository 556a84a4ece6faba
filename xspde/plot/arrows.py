"""Wind vectors: their true bearing, and which of them a map has room for."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xspde._types import Array
from xspde.geometry.sites import embed, lon_lat
from xspde.labels.space import Space
from xspde.plot.canvas import Canvas
from xspde.status import warn

_X_DIMENSIONS = re.compile(r"n?[xi]|x[ct_].*|west_east.*|xi_.*|r?n?lon.*|ncols?")
_STEP_KM = 0.5


def _unit(vectors: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _east(places: Array) -> Array:
    lon = np.radians(places[:, 0])
    return np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])


def u_direction(space: Space, places: Array, grid_relative: bool) -> Array:
    """At each site, the 3-D unit vector that u is measured along; v is 90 degrees to its left."""
    if not grid_relative or (space.frame == "geographic" and space.native.rectilinear):
        return _east(places)
    if space.chart is not None:
        native = space.native.points()
        step = np.array([1e-5 * max(np.nanmax(native) - np.nanmin(native), 1.0), 0.0])
        ahead, behind = (space.chart.to_lon_lat(native + sign * step) for sign in (1, -1))
        return _unit(embed(ahead, "sphere") - embed(behind, "sphere"))
    if len(space.shape) == 2 and min(space.shape) > 1:
        axis = 0 if _X_DIMENSIONS.fullmatch(str(space.dims[0]).lower()) else 1
        positions = embed(places, "sphere").reshape(*space.shape, 3)
        return _unit(np.asarray(np.gradient(positions, axis=axis))).reshape(-1, 3)
    warn(
        "These winds are relative to a grid that the data no longer describe, so they are drawn "
        "as if eastward and northward."
    )
    return _east(places)


class Arrows:
    """Arrows on a canvas, about ``count`` along its longer side, scaled to ``fastest``."""

    def __init__(self, canvas: Canvas, grid_relative: bool, count: int, fastest: float) -> None:
        self.canvas, self.count, self.fastest = canvas, count, fastest
        if canvas.projection is not None:
            self.along = u_direction(canvas.space, canvas.places, grid_relative)

    def draw(self, ax: Any, u: Array, v: Array, **style: Any) -> Any:
        chosen = self._thinned(ax, np.isfinite(u) & np.isfinite(v))
        vectors = self._on_axes(chosen, u[chosen], v[chosen])
        view = np.abs([np.diff(ax.get_xlim())[0], np.diff(ax.get_ylim())[0]])
        side = "width" if self.canvas.aspect(np.array([0 * view, view])) <= 1 else "height"
        defaults: dict[str, Any] = {
            "scale": self.fastest * self.count / 1.2,
            "scale_units": side,
            "units": side,
            "width": 0.075 / self.count,
            "pivot": "middle",
            "zorder": 5,
            "angles": "xy" if self.canvas.projection is None else "uv",
        }
        return Axes.quiver(ax, *self.canvas.xy[chosen].T, *vectors.T, **defaults | style)

    def add_key(self, quiver: Any, units: str) -> None:
        """A reference arrow in the lower left corner of the map."""
        ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, self.fastest)
        speed = max(tick for tick in ticks if tick <= self.fastest)
        key = quiver.axes.quiverkey(
            quiver, 1.0, 1.0, speed, f"{speed:g} {units}".strip(), labelpos="W", labelsep=0.05
        )
        key.text.set_fontsize("small")
        key.X, key.Y = 1 - 1.3 / self.count, 1 + 0.11 * quiver.figure.dpi / quiver.axes.bbox.height

    def _thinned(self, ax: Any, valid: Array) -> Array:
        """The valid site nearest to the middle of each square of a lattice over the view."""
        low, high = np.sort([ax.get_xlim(), ax.get_ylim()]).T
        aspect = self.canvas.aspect(np.array([low, high]))
        squares = np.ceil(self.count * np.array([1, aspect]) / max(1, aspect))
        position = (self.canvas.xy - low) / (high - low)
        sites = np.flatnonzero(valid & ((position >= 0) & (position < 1)).all(axis=1))
        square, offset = np.divmod(position[sites] * squares, 1)
        order = np.argsort(np.hypot(*(offset - 0.5).T), kind="stable")
        return sites[order[np.unique((square @ [1, squares[0]])[order], return_index=True)[1]]]

    def _on_axes(self, sites: Array, u: Array, v: Array) -> Array:
        """Vectors as long as the wind is fast, pointing where a short step downwind leads."""
        canvas = self.canvas
        if canvas.projection is None:
            return np.column_stack([u, v])
        here, along = embed(canvas.places[sites], "sphere"), self.along[sites]
        step = _STEP_KM * _unit(u[:, None] * along + v[:, None] * np.cross(_unit(here), along))
        forward = canvas.project(lon_lat(here + step)) - canvas.xy[sites]
        backward = canvas.xy[sites] - canvas.project(lon_lat(here - step))
        # One of the two steps may cross the edge of the map.
        use_forward = ~(np.hypot(*forward.T) > 2 * np.hypot(*backward.T)) & ~np.isnan(forward[:, 0])
        direction = _unit(np.where(use_forward[:, None], forward, backward))
        return np.nan_to_num(direction) * np.hypot(u, v)[:, None]
