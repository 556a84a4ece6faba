"""Between a grid's own coordinates and true longitude and latitude."""

import functools
import json
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.sites import EARTH_RADIUS_KM, embed, lon_lat
from xspde.labels import conventions as cf
from xspde.status import warn

# Beyond the largest in use, which is that of Gauss-Krüger zone 64.
_FARTHEST_ORIGIN_M = 7e7


class Chart(Protocol):
    """Both methods take and give ``(n, 2)`` arrays, with NaN where there is no image."""

    def to_lon_lat(self, points: Array) -> Array: ...

    def from_lon_lat(self, points: Array) -> Array: ...


class DeclaredChart:
    """The chart of a grid mapping. One unit of the file is ``unit`` of the CRS's units."""

    def __init__(self, crs: Any, unit: Array | float = 1.0) -> None:
        self.crs, self.unit = crs, unit

    def _transform(self, points: Array, direction: str) -> Array:
        result = np.column_stack(_transformer(self.crs).transform(*points.T, direction=direction))
        return np.where(np.isfinite(result).all(axis=1, keepdims=True), result, np.nan)

    def to_lon_lat(self, points: Array) -> Array:
        return self._transform(points * self.unit, "FORWARD")

    def from_lon_lat(self, points: Array) -> Array:
        return self._transform(points, "INVERSE") / self.unit


class RecoveredRotation:
    """A rotated pole whose grid mapping is lost, from matching rotated and true positions."""

    def __init__(self, rotated: Array, true: Array) -> None:
        from scipy.linalg import orthogonal_procrustes

        self.matrix = orthogonal_procrustes(embed(rotated, "sphere"), embed(true, "sphere"))[0]

    def to_lon_lat(self, points: Array) -> Array:
        return lon_lat(embed(points, "sphere") @ self.matrix)

    def from_lon_lat(self, points: Array) -> Array:
        return lon_lat(embed(points, "sphere") @ self.matrix.T)


class RecoveredProjection:
    """A projection whose grid mapping is lost, as a spline through matching positions.

    The spline starts from a stereographic plane, so it is nearly affine, and far places stay far.
    """

    def __init__(self, projected: Array, true: Array) -> None:
        from scipy.interpolate import RBFInterpolator

        positions = embed(true, "sphere")
        self.centre = positions.mean(axis=0) / np.linalg.norm(positions.mean(axis=0))
        self.tangents = np.linalg.svd(self.centre[None])[2][1:]
        self.span = np.ptp(projected, axis=0).max()
        flat = self._flatten(true)
        self.forward = RBFInterpolator(flat, projected)
        self.backward = RBFInterpolator(projected / self.span, flat)

    def _flatten(self, points: Array) -> Array:
        directions = embed(points, "sphere") / EARTH_RADIUS_KM
        return (
            directions @ self.tangents.T / np.maximum(1 + directions @ self.centre, 1e-9)[:, None]
        )

    def to_lon_lat(self, points: Array) -> Array:
        flat = self.backward(points / self.span)
        height = 1 - (flat**2).sum(axis=1, keepdims=True)
        return lon_lat(2 * flat @ self.tangents + height * self.centre)

    def from_lon_lat(self, points: Array) -> Array:
        return self.forward(self._flatten(points))


@functools.lru_cache(maxsize=16)
def _transformer(crs: Any) -> Any:
    """To degrees from Greenwich, whatever the angles and the meridian of the CRS's own datum."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:  # a sphere too unlike the Earth
        shape = {"a": crs.ellipsoid.semi_major_metre, "b": crs.ellipsoid.semi_minor_metre}
        return pyproj.Transformer.from_crs(crs, pyproj.CRS(proj="longlat", **shape), always_xy=True)


def find_mapping(ds: xr.Dataset, name: Hashable | None, x: Hashable) -> Hashable | None:
    """The name of the grid mapping that describes the coordinate ``x``."""
    stated: list[Hashable] = []
    for field in ds.data_vars if name is None else [name]:
        words = cf.text(ds.variables[field], "grid_mapping").split()
        if len(words) > 1:  # CF's long form, "crs_a: x y crs_b: lat lon".
            before = words[: words.index(str(x))] if x in words else []
            words = [word[:-1] for word in before if word.endswith(":")][-1:]
        stated += [word for word in words if word in ds.variables]
    options = list(dict.fromkeys(stated)) or [
        other for other, variable in ds.variables.items() if cf.is_grid_mapping(variable)
    ]
    return options[0] if len(options) == 1 else None


def read_crs(name: Hashable, mapping: xr.Variable, x: xr.Variable) -> Any:
    """The ``pyproj.CRS`` of a grid mapping; None if it is plain degrees or cannot be read."""
    kind = cf.text(mapping, "grid_mapping_name")
    says_more = mapping.attrs.get("longitude_of_prime_meridian") or "crs_wkt" in mapping.attrs
    if kind == "healpix" or (kind == "latitude_longitude" and not says_more):
        return None
    crs = _crs_of(mapping, cf.metres(x) or 1.0)
    if isinstance(crs, str):
        warn(f"The grid mapping {name!r} cannot be read and is ignored: {crs}")
        return None
    return crs


def _crs_of(mapping: xr.Variable, metres: float = 1.0) -> Any:
    attrs = {key: np.asarray(value).tolist() for key, value in mapping.attrs.items()}
    keys = ("false_easting", "false_northing")
    origin = {key: attrs[key] * metres for key in keys if isinstance(attrs.get(key), int | float)}
    # CF gives these in the coordinates' units, but files in km often keep them in metres.
    if all(abs(value) < _FARTHEST_ORIGIN_M for value in origin.values()):
        attrs |= origin
    return _parsed_crs(json.dumps(attrs, sort_keys=True, default=str))


@functools.lru_cache(maxsize=16)
def _parsed_crs(attributes: str) -> Any:
    """The horizontal CRS, or as text the reason why there is none."""
    import pyproj

    attrs = json.loads(attributes)
    # Naming the meridian spares pyproj a search of its database that takes half a second.
    if not attrs.get("longitude_of_prime_meridian") and "prime_meridian_name" not in attrs:
        attrs["longitude_of_prime_meridian"] = 0.0
    reasons = []
    for source in (attrs, *(attrs[key] for key in cf.CRS_ATTRIBUTES if key in attrs)):
        try:
            crs = pyproj.CRS.from_cf(attrs) if source is attrs else pyproj.CRS(source)
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
            reasons.append(f"{type(error).__name__}: {error}")
            continue
        crs = crs.sub_crs_list[0] if crs.is_compound else crs
        return crs if crs.is_geographic or crs.is_projected else f"{crs.name} is not a map."
    return reasons[-1]


def common_crs(texts: Sequence[str]) -> Any:
    """The CRS that all these texts describe, if there is one."""
    first, *others = (_parsed_crs(json.dumps({"proj4": text})) for text in texts)
    return None if isinstance(first, str) or any(first != one for one in others) else first


def cf_attributes(mapping: xr.Variable) -> dict[Hashable, Any]:
    """Its attributes, with CF's added if it has only WKT, a PROJ string or a code."""
    if "grid_mapping_name" in mapping.attrs or isinstance(crs := _crs_of(mapping), str):
        return mapping.attrs
    with warnings.catch_warnings(action="ignore"):  # of what only the WKT among them can say
        return crs.to_cf() | mapping.attrs


def is_true_lon_lat(crs: Any) -> bool:
    """Whether a geographic CRS is neither rotated nor measured from another meridian."""
    own = crs.source_crs if crs.is_bound else crs
    return not own.is_derived and own.prime_meridian.longitude == 0


def crs_degrees(crs: Any) -> float:
    """How many degrees make one unit of a geographic CRS."""
    return round(float(np.degrees(crs.axis_info[0].unit_conversion_factor)), 12)


def crs_units(crs: Any, mapping: xr.Variable, coordinate: xr.Variable) -> float:
    """How many of a projected CRS's units make one unit of a coordinate."""
    metres = cf.metres(coordinate)
    if degrees := cf.degrees(coordinate):  # A satellite's scan angle.
        height = cf_attributes(mapping).get("perspective_point_height")
        metres = None if height is None else float(height) * np.radians(degrees)
    return 1.0 if metres is None else metres / crs.axis_info[0].unit_conversion_factor


def separation_km(a: Array, b: Array) -> Array:
    """Chords between two lists of longitude and latitude."""
    return np.linalg.norm(embed(a, "sphere") - embed(b, "sphere"), axis=-1)


def map_scale(x: Array, y: Array, true: Array) -> tuple[Array, float]:
    """The mean km per unit of each axis, and the worst relative error in distance they leave.

    ``true`` is the ``(y.size, x.size, 2)`` longitude and latitude of the grid.
    """
    positions = embed(true, "sphere")
    with np.errstate(divide="ignore", invalid="ignore"):
        along_x = (np.diff(positions, axis=1) / np.diff(x)[None, :, None])[:-1]
        along_y = (np.diff(positions, axis=0) / np.diff(y)[:, None, None])[:, :-1]
    tangents = np.stack([along_x, along_y], axis=-2).reshape(-1, 2, 3)
    tangents = tangents[np.isfinite(tangents).all(axis=(1, 2))]
    scale = np.linalg.norm(tangents, axis=-1).mean(axis=0) if tangents.size else np.zeros(2)
    if not scale.all():
        return np.ones(2), np.inf
    stretches = np.linalg.svd(tangents / scale[:, None], compute_uv=False)
    return scale, float(np.abs(stretches - 1).max())
