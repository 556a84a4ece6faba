"""The grid that ``--resolution`` asks for, or that suits a network of stations."""

import re

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.sizing import KM_PER_DEGREE
from xspde.labels import conventions as cf
from xspde.labels.space import Space
from xspde.limits import MAX_SITES, require_count

# By default: enough for a smooth picture, and a border that keeps the stations off its edge.
_CELLS_ACROSS = 60
_BORDER = 0.08


def grid_around(space: Space, resolution: str | None, has_border: bool) -> xr.Dataset:
    """In longitude and latitude if the positions are on the Earth, and else in their own axes."""
    true = space.lon_lat()
    points = space.native.points() if true is None else true
    points = points[np.isfinite(points).all(axis=1)]
    if true is None:
        axes = {name: space.variables[name].attrs for name in space.pair.names}
        km = np.full(2, (cf.metres(space.variables[space.pair.x]) or np.nan) / 1000)
        shape = np.ones(2)
    else:
        is_axes = space.frame == "geographic" and space.sites.rectilinear
        x, y = space.pair.names if is_axes else ("lon", "lat")
        axes = dict(zip((x, y), cf.GEOGRAPHIC_ATTRS, strict=True))
        points = np.column_stack([_unbroken(points[:, 0]), points[:, 1]])
        middle = (points[:, 1].min() + points[:, 1].max()) / 2
        shape = np.array([max(np.cos(np.radians(middle)), 0.1), 1.0])
        km = KM_PER_DEGREE * shape
    low, high = points.min(axis=0), points.max(axis=0)
    extent = ((high - low) * shape[: low.size]).max()
    if extent == 0:
        raise ValueError("A grid needs values at two or more positions.")
    if resolution is None:
        steps = np.array([float(f"{step:.1g}") for step in extent / _CELLS_ACROSS / shape])
    else:
        steps = _steps(resolution, km)
    border = has_border * _BORDER * extent / shape
    limits = [(-np.inf, np.inf), (-np.inf, np.inf) if true is None else (-90, 90)]
    require_count(int(np.prod((high - low) / steps[: low.size])), MAX_SITES, "cells in the grid")
    coords = {}
    for i, (name, attrs) in enumerate(axes.items()):
        first = np.ceil(max(low[i] - border[i], limits[i][0]) / steps[i] - 1e-6)
        last = np.floor(min(high[i] + border[i], limits[i][1]) / steps[i] + 1e-6)
        values = np.round(np.arange(first, last + 1) * steps[i], 10)
        if values.size < 2:
            raise ValueError(f"--resolution {resolution} is too coarse for the data's {name!r}.")
        is_once = (values < values[0] + 360) | (true is None)
        coords[name] = (name, values[is_once], attrs)
    return xr.Dataset(coords=coords)


def _steps(resolution: str, km: Array) -> Array:
    match = re.fullmatch(r"(\d*\.?\d+(?:e-?\d+)?) ?(km|m|deg|°|)", resolution.strip().lower())
    if not match or float(match[1]) == 0:
        raise ValueError(f"--resolution takes such as 0.1 or 5km, not {resolution!r}.")
    if match[2] not in ("km", "m"):
        return np.full(2, float(match[1]))
    if np.isnan(km).any():
        raise ValueError("The positions have no units of length. Give --resolution in their own.")
    return float(match[1]) / (1 if match[2] == "km" else 1000) / km


def _unbroken(lon: Array) -> Array:
    """Longitudes that go on across the meridian where the data's jump, if there is one."""
    ordered = np.unique(lon)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() <= 1.5 * gaps[-1]:
        return lon
    west = ordered[gaps.argmax() + 1]
    return (lon - west) % 360 + west - 360 * (west > 180)
