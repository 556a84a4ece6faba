"""The angle from east to a grid's x axis, by which its components are turned."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.sites import embed
from xspde.labels import conventions as cf
from xspde.labels.positions import find_pairs
from xspde.labels.space import find_space

_X_DIMENSIONS = re.compile(r"n?[xi]|[xi][cgtu_].*|west_east.*|xi_.*|s?r?n?lon.*|ncols?")
# The cosine and the sine of the angle, as WRF and MITgcm store them.
_COSINES = (("COSALPHA", "SINALPHA"), ("AngleCS", "AngleSN"), ("CS", "SN"))


class UnknownAngleError(ValueError):
    """Nothing in the data says which way the grid's axes point."""


def y_and_x(dims: Sequence[Hashable]) -> tuple[Hashable, Hashable]:
    """A grid's two dimensions: x is the last, unless the first is named like it."""
    first, last = dims
    return (last, first) if _X_DIMENSIONS.fullmatch(str(first).lower()) else (first, last)


def grid_angle(ds: xr.Dataset, name: Hashable, coords: cf.Coords | None) -> xr.Variable:
    """Radians anticlockwise from east, at each position of ``name``: the file's own, if given."""
    if (stored := _stored(ds, set(ds.variables[name].dims))) is not None:
        return stored
    coords = cf.checked_coords(ds, coords)
    pair = find_pairs(ds, name, coords).get("geographic")
    if pair and ds.variables[pair.x].ndim > 2:  # A nest may move, so each step has its own.
        lon, lat = (ds.variables[key].to_base_variable().compute() for key in pair.names)
        flat = [dim for dim in lon.dims if not cf.is_time_dim(ds, dim, coords)][-2:]
        places = np.stack([lon.values, lat.transpose(*lon.dims).values], axis=-1).astype(float)
        return xr.Variable(lon.dims, _along_index(places, lon.dims.index(y_and_x(flat)[1])))
    space = find_space(ds, name, coords)
    true = space.lon_lat()
    if space.frame == "cartesian" or (space.frame == "geographic" and space.native.rectilinear):
        return xr.Variable((), 0.0)
    if true is not None and space.chart is not None:
        native = space.native.points()
        step = np.array([1e-5 * max(np.nanmax(native) - np.nanmin(native), 1.0), 0.0])
        ahead, behind = (space.chart.to_lon_lat(native + sign * step) for sign in (1, -1))
        angle = _from_east(true, embed(ahead, "sphere") - embed(behind, "sphere"))
        return xr.Variable(space.dims, angle.reshape(space.shape))
    if true is not None and len(space.shape) == 2 and min(space.shape) > 1:
        axis = space.dims.index(y_and_x(space.dims)[1])
        return xr.Variable(space.dims, _along_index(true.reshape(*space.shape, 2), axis))
    raise UnknownAngleError(
        "These components run along a grid that the data no longer describe. Turn them before "
        "selecting points or dropping the grid mapping, or pass grid_relative=False if they are "
        "east and north already."
    )


def _stored(ds: xr.Dataset, dims: set[Hashable]) -> xr.Variable | None:
    own = {key: v.to_base_variable() for key, v in ds.variables.items() if set(v.dims) <= dims}
    for cosine, sine in _COSINES:
        if cosine in own and sine in own:
            return xr.apply_ufunc(np.arctan2, own[sine], own[cosine], dask="allowed")
    for angle in (own[key] for key in ("angle", "ANGLE") if key in own):  # ROMS and POP
        if re.search(r"xi.axis|grid|^$", cf.text(angle, "long_name").lower()):
            return angle * (np.pi / 180 if cf.units(angle).startswith("deg") else 1.0)
    return None


def _along_index(places: Array, axis: int) -> Array:
    positions = embed(places.reshape(-1, 2), "sphere").reshape(*places.shape[:-1], 3)
    return _from_east(places, np.asarray(np.gradient(positions, axis=axis)))


def _from_east(places: Array, tangents: Array) -> Array:
    """The angle of ``(..., 3)`` vectors at ``(..., 2)`` longitudes and latitudes."""
    (lon, lat), (x, y, z) = np.moveaxis(np.radians(places), -1, 0), np.moveaxis(tangents, -1, 0)
    north = z * np.cos(lat) - (x * np.cos(lon) + y * np.sin(lon)) * np.sin(lat)
    return np.arctan2(north, y * np.cos(lon) - x * np.sin(lon))
