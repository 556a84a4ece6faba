"""Wind vectors: their true bearing, and which of them a map has room for."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from xspde._types import Array
from xspde.geometry.sites import embed, lon_lat
from xspde.labels.grid_angle import UnknownAngleError
from xspde.labels.space import Space
from xspde.labels.vectors import Vectors
from xspde.plot.canvas import Canvas
from xspde.status import warn

_STEP_KM = 0.5


def _unit(vectors: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _east(places: Array) -> Array:
    lon = np.radians(places[:, 0])
    return np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])


def _width(ax: Axes, text: str) -> float:
    """In pixels."""
    return Text(text=text, figure=ax.figure).get_window_extent().width


def as_drawn(found: Vectors, space: Space, coords: Any) -> list[xr.DataArray]:
    """The components along east and north on a map, and along the file's own axes otherwise."""
    parts = found.u, found.v
    if space.lon_lat() is not None:
        try:
            parts = found.east_and_north(coords)
        except UnknownAngleError:
            warn(
                "These vectors are relative to a grid that the data no longer describe, so they "
                "are drawn as if eastward and northward."
            )
    return [found.ds.assign({found.name: found.labelled(part)})[found.name] for part in parts]


class Arrows:
    """Arrows on a canvas, about ``count`` along its longer side, scaled to ``fastest``."""

    def __init__(self, canvas: Canvas, count: int, fastest: float) -> None:
        self.canvas, self.count, self.fastest = canvas, count, fastest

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
        """A reference arrow above the right corner of the map."""
        ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, self.fastest)
        speed = max(tick for tick in ticks if tick <= self.fastest)
        key = quiver.axes.quiverkey(
            quiver, 1.0, 1.0, speed, f"{speed:g} {units}".strip(), labelpos="W", labelsep=0.05
        )
        key.text.set_fontsize("small")
        ax, dpi = quiver.axes, quiver.figure.dpi
        ax.apply_aspect()
        length = 1.3 / self.count * max(ax.bbox.size)
        key.X, key.Y = 1 - length / ax.bbox.width, 1 + 0.11 * dpi / ax.bbox.height
        # On a narrow map the title moves up a line. The slack allows for the layout still to come.
        title = ax.get_title("left")
        needed = _width(ax, title) + _width(ax, key.text.get_text()) + length
        if title.strip() and needed > 0.9 * ax.bbox.width:
            ax.set_title(title, fontsize="medium", loc="left", y=1.0, pad=20)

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
        here, along = embed(canvas.places[sites], "sphere"), _east(canvas.places[sites])
        step = _STEP_KM * _unit(u[:, None] * along + v[:, None] * np.cross(_unit(here), along))
        forward = canvas.project(lon_lat(here + step)) - canvas.xy[sites]
        backward = canvas.xy[sites] - canvas.project(lon_lat(here - step))
        # One of the two steps may cross the edge of the map.
        use_forward = ~(np.hypot(*forward.T) > 2 * np.hypot(*backward.T)) & ~np.isnan(forward[:, 0])
        direction = _unit(np.where(use_forward[:, None], forward, backward))
        return np.nan_to_num(direction) * np.hypot(u, v)[:, None]
