"""The finite-element mesh with the observations on it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import LineCollection

from xspde._types import Array
from xspde.families.registry import bind, family_of
from xspde.geometry.sites import embed, lon_lat
from xspde.labels.fields import field_names
from xspde.models.matern import Matern
from xspde.plot.canvas import Canvas
from xspde.plot.panels import make_panels
from xspde.verbs.fit import make_recipe


def mesh(
    ds: xr.Dataset,
    name: Hashable | None,
    model: Any,
    given: Any,
    coords: Any,
    geometry: str | None,
    projection: Any = None,
    ax: Any = None,
    figsize: tuple[float, float] | None = None,
    **style: Any,
) -> LineCollection:
    name = field_names(ds, name, coords)[0]
    recipe = make_recipe(model or Matern(), mesh=given).placed(coords, geometry)
    (family,) = bind(family_of(recipe.model, "mesh"), ds, [name], recipe, given)
    space, built = family.space, family.elements(ds)
    canvas = Canvas(space, projection, ax)
    vertices = np.asarray(built.vertices, dtype=float).reshape(len(built.vertices), -1)
    places = None if canvas.projection is None else space.to_lon_lat(vertices)
    if space.pair.y is None:
        x = vertices[:, 0] / (space.scale or (1.0,))[0]
        segments = np.stack([np.column_stack([x, np.full(x.size, y)]) for y in (-1, 1)], axis=1)
    else:
        if places is None:
            places = vertices / space.scale
        corners = np.asarray(built.triangles)
        edges = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], -1).reshape(-1, 2), axis=1)
        edges = edges[np.unique(edges @ [len(vertices), 1], return_index=True)[1]]
        ends = places[edges]
        if canvas.projection is not None:  # An edge reaches a pole along its other end's meridian.
            at_pole = np.abs(ends[..., 1]) > 90 - 1e-6
            ends[..., 0] = np.where(at_pole, ends[:, ::-1, 0], ends[..., 0])
        ends = _without_tears(ends, canvas)
        segments = canvas.project(ends.reshape(-1, 2)).reshape(ends.shape)

    view = canvas.view(segments.reshape(-1, 2), margin=0.02)
    (ax,) = make_panels(1, 1, canvas.aspect(view), canvas.projection, ax, figsize)
    canvas.frame(ax, view)
    width = np.clip(40 / np.sqrt(len(segments)), 0.08, 0.7)
    style = {"color": "tab:blue", "linewidth": width} | normalize_kwargs(style, LineCollection)
    lines = LineCollection(list(segments), **style)
    ax.add_collection(lines, autolim=False)

    first = ds[name].isel({dim: 0 for dim in ds[name].dims if dim not in space.dims})
    observed = first.notnull().transpose(*space.dims).values.ravel() & ~np.isnan(canvas.xy[:, 0])
    size = np.clip(4000 / max(observed.sum(), 1), 0.15, 14)
    x, y = canvas.xy[observed].T
    Axes.scatter(ax, x, y, s=size, color="tab:red", linewidths=0, zorder=4)
    if space.pair.y is None:
        ax.set(ylim=(-4, 4), yticks=[])
    canvas.decorate(ax)
    title = f"{len(vertices):,} mesh nodes, {observed.sum():,} observations"
    ax.set_title(title, fontsize="medium", y=1.0)
    return lines


def _without_tears(ends: Array, canvas: Canvas) -> Array:
    """Edges that the map's edge cuts become short pieces, so that each side draws its share."""
    torn = canvas.torn(ends[:, 0], ends[:, 1])
    if not torn.any():
        return ends
    start, stop = (embed(ends[torn, side], "sphere") for side in (0, 1))
    along = start + np.linspace(0, 1, 17)[:, None, None] * (stop - start)
    places = lon_lat(along.reshape(-1, 3)).reshape(len(along), -1, 2)
    pieces = np.stack([places[:-1], places[1:]], axis=2).reshape(-1, 2, 2)
    return np.concatenate([ends[~torn], pieces[~canvas.torn(pieces[:, 0], pieces[:, 1])]])
