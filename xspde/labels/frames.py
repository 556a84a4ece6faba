"""From a file's own coordinates to the sites that engines work on, for each kind of frame."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.axes import longitude_axis
from xspde.geometry.sites import Manifold, Sites
from xspde.geometry.sizing import KM_PER_DEGREE
from xspde.labels import charts
from xspde.labels import conventions as cf
from xspde.labels.positions import Pair, Positions

_FLAT_ENOUGH_TO_FIT = 0.03
_FLAT_ENOUGH_TO_BE_A_GRID = 0.25
_SAMPLES_PER_AXIS = 24


Frame = Literal["geographic", "rotated", "projected", "cartesian"]


@dataclass(frozen=True, eq=False)
class Georeference:
    """Values transposed to ``dims`` and flattened match ``sites`` one to one.

    ``native`` holds the coordinates of ``pair`` as the file has them, angles in degrees, and
    ``frame`` says what they are. ``sites`` are those times ``scale``; where ``scale`` is None they
    are true longitude and latitude instead. ``grid`` is the rectilinear chart, if there is one.
    """

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    sites: Sites
    grid: Sites | None
    length_units: str
    pair: Pair
    frame: Frame
    native: Sites
    variables: Mapping[Hashable, xr.Variable]
    scale: tuple[float, float] | None = (1.0, 1.0)
    grid_mapping: Hashable | None = None
    crs: Any = None
    chart: charts.Chart | None = None
    true_points: Array | None = None
    coords: cf.Coords = field(default_factory=dict)
    geometry: str | None = None

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The position variables: x and y first, then any true longitude and latitude."""
        return tuple(name for name in self.variables if name != self.grid_mapping)

    def lon_lat(self) -> Array | None:
        """The ``(size, 2)`` true longitude and latitude, or None off the Earth."""
        if self.true_points is not None:
            return self.true_points
        if self.frame == "geographic":
            return self.native.points()
        return self.chart.to_lon_lat(self.native.points()) if self.chart else None


Located = TypeVar("Located", bound=Georeference)


def with_sites(space: Located) -> Located:
    """Complete a space that so far knows only its native coordinates."""
    if space.pair.y is None:
        return _on_line(space)
    if space.frame == "cartesian":
        return _on_plane(space)
    if space.frame == "geographic":
        return _on_sphere(space)
    space = _with_chart(space)
    return _on_sphere(space) if space.frame == "rotated" else _on_projection(space)


def point_sites(manifold: Manifold, points: Array) -> Sites:
    return Sites(manifold, points[:, 0].copy(), points[:, 1].copy())


def points_along(at: Positions, dims: tuple[Hashable, ...]) -> Array:
    points = Sites("sphere", at.x, at.y, at.rectilinear).points().reshape(*at.shape, 2)
    return points.transpose(*map(at.dims.index, dims), len(dims)).reshape(-1, 2)


def _scaled(space: Located, scale: tuple[float, float], units: str) -> Located:
    native = space.native
    sites = replace(native, x=native.x * scale[0], y=native.y * scale[1])
    grid = sites if sites.rectilinear else None
    return replace(space, sites=sites, grid=grid, scale=scale, length_units=units)


def _on_line(space: Located) -> Located:
    pair = space.pair
    if space.geometry != "plane" and pair.kind == "meridian":
        degrees = cf.degrees(space.variables[pair.x]) or 1.0
        return _scaled(space, (degrees * KM_PER_DEGREE, 1.0), "km")
    if space.geometry != "plane" and pair.kind != "cartesian":
        raise ValueError(
            f"{pair.x!r} is a longitude without a latitude, so distances are unknown. Add one with "
            "assign_coords(latitude=...), or pass geometry='plane' to work in degrees."
        )
    return _scaled(space, (1.0, 1.0), cf.text(space.variables[pair.x], "units"))


def _on_plane(space: Located) -> Located:
    x, y = (space.variables[name] for name in space.pair.names)
    along_x, along_y = cf.metres(x), cf.metres(y)
    ratio = along_y / along_x if along_x and along_y else 1.0
    return _scaled(space, (1.0, ratio), cf.text(x, "units"))


def _on_sphere(space: Located) -> Located:
    native = space.native
    if space.geometry == "plane":
        sites = replace(native, x=_unbroken(native.x))
        grid = sites if sites.rectilinear else None
        return replace(space, sites=sites, grid=grid, length_units="degrees")
    sites = replace(native, manifold="sphere")
    if space.frame == "rotated" and space.true_points is not None and space.chart is None:
        return replace(space, sites=point_sites("sphere", space.true_points), scale=None)
    return replace(space, sites=sites, grid=sites if sites.rectilinear else _implied_grid(space))


def _unbroken(longitudes: Array) -> Array:
    """Longitudes without a jump of 360 inside the region, for use as a Cartesian axis."""
    known = longitudes[~np.isnan(longitudes)]
    if np.ptp(known) <= 180 or (axis := longitude_axis(known)).periodic:
        return longitudes
    if np.ptp(axis.values) > np.ptp(known) - 1e-3:
        return longitudes
    west = (axis.values[0] + 180) % 360 - 180 - 1e-3
    return longitudes - 360 * np.floor((longitudes - west) / 360)


def _implied_grid(space: Georeference) -> Sites | None:
    """The plane of a curvilinear grid whose cells are all much alike, as WRF's are."""
    if len(space.shape) != 2 or min(space.shape) < 2 or np.isnan(space.native.x).any():
        return None
    y, x = (np.arange(size, dtype=float) for size in space.shape)
    scale, error = charts.map_scale(x, y, space.native.points().reshape(*space.shape, 2))
    if error > _FLAT_ENOUGH_TO_BE_A_GRID:
        return None
    return Sites("plane", x * scale[0], y * scale[1], rectilinear=True)


def _sample(space: Georeference) -> tuple[Array, Array, Array]:
    """A coarse copy of a grid: its two axes and the flat index of each of its points."""
    rows, columns = (
        first[np.unique(np.linspace(0, first.size - 1, _SAMPLES_PER_AXIS).round().astype(int))]
        for first in (np.unique(a, return_index=True)[1] for a in (space.native.y, space.native.x))
    )
    index = (rows[:, None] * space.shape[1] + columns).ravel()
    return space.native.x[columns], space.native.y[rows], index


def _with_chart(space: Located) -> Located:
    """Use the grid mapping if it agrees with the file's true positions; else recover one."""
    chart: charts.Chart | None = None
    if space.crs is not None:
        unit = np.ones(2)
        if space.frame == "projected":
            mapping = space.variables[space.grid_mapping]
            unit[:] = [
                charts.crs_units(space.crs, mapping, space.variables[n]) for n in space.pair.names
            ]
        else:
            unit /= charts.crs_degrees(space.crs)
        chart = charts.DeclaredChart(space.crs, unit)
    if space.true_points is None:
        return replace(space, chart=chart)
    x, y, index = _sample(space)
    own, true = Sites("plane", x, y, True).points(), space.true_points[index]
    known = ~np.isnan(true).any(axis=1)
    own, true = own[known], true[known]
    if len(own) < 4:
        return replace(space, chart=chart)
    tolerance = 0.005 * charts.separation_km(true, true[0]).max()

    def agrees(candidate: charts.Chart) -> bool:
        return bool(np.all(charts.separation_km(candidate.to_lon_lat(own), true) < tolerance))

    if chart is not None and agrees(chart):
        return replace(space, chart=chart)
    recover = charts.RecoveredRotation if space.frame == "rotated" else charts.RecoveredProjection
    try:
        chart = recover(own, true)
    except np.linalg.LinAlgError:
        return replace(space, chart=None, crs=None)
    return replace(space, chart=chart if agrees(chart) else None, crs=None)


def _on_projection(space: Located) -> Located:
    if space.chart is None and space.true_points is None:
        x_km, y_km = ((cf.metres(space.variables[n]) or 1.0) / 1000 for n in space.pair.names)
        return _scaled(space, (x_km, y_km), "km")
    grid = None
    if space.native.rectilinear and space.chart is not None:
        x, y, index = _sample(space)
        if space.true_points is None:
            true = space.chart.to_lon_lat(Sites("plane", x, y, True).points())
        else:
            true = space.true_points[index]
        scale, error = charts.map_scale(x, y, true.reshape(y.size, x.size, 2))
        flat = _scaled(space, (float(scale[0]), float(scale[1])), "km")
        is_flat = space.geometry is None and error <= _FLAT_ENOUGH_TO_FIT
        if is_flat or (space.geometry == "plane" and np.isfinite(error)):
            return flat
        grid = flat.grid if np.isfinite(error) else None
    points = space.lon_lat()
    assert points is not None
    return replace(space, sites=point_sites("sphere", points), grid=grid, scale=None)
