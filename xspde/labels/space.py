"""The horizontal space of a field: its dimensions, its sites and its place on the Earth."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.sites import Sites
from xspde.labels import charts, frames
from xspde.labels import conventions as cf
from xspde.labels.placeholders import is_all_zero, without_placeholders
from xspde.labels.positions import Pair, find_pairs, is_intact, read_positions, steady
from xspde.status import warn


@dataclass(frozen=True, eq=False)
class Space(frames.Georeference):
    """A field's positions, which can also place a prediction's targets in their own frame."""

    def to_lon_lat(self, points: Array) -> Array | None:
        """True longitude and latitude of points in the frame of ``sites``, such as a mesh's."""
        if self.scale is None or self.frame == "geographic":
            return points
        return self.chart.to_lon_lat(points / self.scale) if self.chart else None

    def carried(self, ds: Any) -> dict[Hashable, xr.Variable]:
        """The positions, grid mapping and site labels of ``ds`` that an output must keep."""
        ds = as_dataset(ds)
        labels = {
            name: ds.variables[name].to_base_variable()
            for name in ds.coords
            if ds.variables[name].dims
            and set(ds.variables[name].dims) <= set(self.dims)
            and not (name in ds.dims and ds.xindexes.is_multi(name))
        }
        own = {name: v.copy(deep=False) for name, v in self.variables.items()}
        if self.frame == "geographic" and self.pair.kind == "geographic":
            pairs = zip(
                self.pair.names, cf.GEOGRAPHIC_ATTRS, (self.native.x, self.native.y), strict=True
            )
            for name, attrs, degrees in pairs:  # CF asks for these, which a name only implies.
                if not cf.units(own[name]) and np.nanmax(degrees) in own[name].values:
                    own[name].attrs = attrs | own[name].attrs
        return labels | own

    def locate(self, at: xr.Dataset | xr.DataArray | Mapping[Hashable, Any]) -> "Space":
        """The space of a prediction's target, with its ``sites`` in this space's frame."""
        ds = self._described(as_dataset(at))
        coords = {key: name for key, name in self.coords.items() if name in ds.variables}
        if all(name in ds.variables for name in self.pair.names) and (
            self.frame in ("cartesian", "geographic") or ds.variables[self.pair.x].ndim == 0
        ):
            coords |= dict(zip("xy", self.pair.names, strict=False))
        try:
            target = _find(ds, None, coords, self.geometry, allow_point=True)
        except ValueError as error:
            hint = f"The data are located by {cf.listed(self.pair.names)}."
            raise ValueError(f"In at=: {error} {hint}") from None
        sites = self._in_frame(target)
        grid = sites if sites.rectilinear else None
        return replace(target, sites=sites, grid=grid, length_units=self.length_units)

    def _described(self, ds: xr.Dataset) -> xr.Dataset:
        """Bare coordinates that are named like the data's mean what the data's mean."""
        ds = ds.copy()
        shared = [name for name in self.names if name in ds.variables]
        for name in shared:
            variable = ds.variables[name]
            if not (cf.units(variable) or cf.declares_role(variable)):
                variable.attrs = {**self.variables[name].attrs, **variable.attrs}
        is_ours = set(shared) == set(self.pair.names) and all(
            cf.units(ds.variables[name]) in ("", cf.units(self.variables[name])) for name in shared
        )
        if is_ours and self.grid_mapping and charts.find_mapping(ds, None, self.pair.x) is None:
            mapping = self.variables[self.grid_mapping].copy()
            mapping.attrs.pop("GeoTransform", None)  # GDAL's description of the data's own cells
            if cf.text(mapping, "grid_mapping_name") != "healpix":
                ds = ds.assign_coords({self.grid_mapping: mapping})
        return ds

    def _in_frame(self, target: "Space") -> Sites:
        manifold = self.sites.manifold
        if (manifold == "line") != (target.sites.manifold == "line"):
            raise self._mismatch(target)
        if self._shares_coordinates(target):
            native = self._in_own_units(target)
        elif (true := target.lon_lat()) is None or not (self.chart or self.lon_lat() is not None):
            raise self._mismatch(target)
        elif self.scale is None:
            if target.frame == "geographic":
                return replace(target.native, manifold="sphere")
            return frames.point_sites("sphere", true)
        else:
            native = frames.point_sites(
                manifold, self.chart.from_lon_lat(true) if self.chart else true
            )
        if self.scale is None:
            if self.chart is None:
                raise self._mismatch(target)
            return frames.point_sites("sphere", self.chart.to_lon_lat(native.points()))
        x = native.x
        if manifold != "sphere" and self.frame in ("geographic", "rotated"):
            low, high = np.nanmin(self.sites.x), np.nanmax(self.sites.x)
            west = (low + high) / 2 - 180
            x = np.where((x < low) | (x > high), (x - west) % 360 + west, x)
        return Sites(manifold, x * self.scale[0], native.y * self.scale[1], native.rectilinear)

    def _shares_coordinates(self, target: "Space") -> bool:
        if self.frame == target.frame == "geographic":
            return True
        if self.crs is not None and target.crs is not None:
            return bool(self.crs == target.crs)
        flat = {self.frame, target.frame} <= {"projected", "cartesian"}
        comparable = flat or self.frame == target.frame
        both_placed = self.chart is not None and target.chart is not None
        if comparable and both_placed and target.native.rectilinear:
            # With a lost mapping, only the positions can show that the chart is the same.
            assert self.chart is not None
            points, true = self._in_own_units(target).points(), target.lon_lat()
            assert true is not None
            pick = slice(None, None, max(1, len(points) // 500))
            gap = charts.separation_km(self.chart.to_lon_lat(points[pick]), true[pick])
            return bool(np.all(gap < 0.05))
        return comparable and not both_placed and (self.scale is not None or not target.chart)

    def _in_own_units(self, target: "Space") -> Sites:
        ratios = [1.0, 1.0]
        for axis, (ours, theirs) in enumerate(
            zip(self.pair.names, target.pair.names, strict=False)
        ):
            own, other = cf.units(self.variables[ours]), cf.units(target.variables[theirs])
            sizes = self._unit_size(ours), target._unit_size(theirs)
            if sizes[0] and sizes[1]:
                ratios[axis] = sizes[1] / sizes[0]
            elif own and other and own != other and self.frame == "cartesian":
                raise ValueError(f"at= gives {theirs!r} in {other}, but the data use {own}.")
        native = target.native
        return replace(native, x=native.x * ratios[0], y=native.y * ratios[1])

    def _unit_size(self, name: Hashable) -> float | None:
        """Metres in one unit of a coordinate."""
        if self.frame != "projected" or self.crs is None:
            return cf.metres(self.variables[name])
        units = charts.crs_units(self.crs, self.variables[self.grid_mapping], self.variables[name])
        return units * self.crs.axis_info[0].unit_conversion_factor

    def _mismatch(self, target: "Space") -> ValueError:
        def describe(space: Space) -> str:
            return f"{cf.listed(space.pair.names)} ({space.frame}, on a {space.sites.manifold})"

        cure = f"Give at= the coordinates {cf.listed(self.pair.names)}"
        if self.frame in ("rotated", "projected") and self.chart is None:
            cure += ", or use the Dataset that holds the data's grid mapping"
        return ValueError(
            f"at= is located by {describe(target)}, but the data by {describe(self)}. {cure}."
        )


def as_dataset(obj: Any) -> xr.Dataset:
    """A Dataset of a DataArray or of a mapping of coordinates."""
    if isinstance(obj, xr.Dataset):
        return obj
    if isinstance(obj, xr.DataArray):
        if obj.name is not None and obj.name in obj.coords:
            return obj.coords.to_dataset()
        return obj.to_dataset(name="field" if obj.name is None else obj.name)
    if isinstance(obj, Mapping):
        return xr.Dataset(coords=obj)
    raise TypeError(
        "at= takes a Dataset, a DataArray or a dict of coordinates such as "
        f"{{'lon': [...], 'lat': [...]}}, not {type(obj).__name__}."
    )


def find_space(
    ds: xr.Dataset,
    name: Hashable | None = None,
    coords: cf.Coords | None = None,
    geometry: str | None = None,
) -> Space:
    """The space of the variable ``name``, or with None that of the Dataset's coordinates."""
    return _find(ds, name, cf.checked_coords(ds, coords), geometry, allow_point=False)


def _find(
    ds: xr.Dataset, name: Hashable, coords: cf.Coords, geometry: str | None, allow_point: bool
) -> Space:
    if geometry not in (None, "plane", "sphere"):
        raise ValueError(f"geometry= is 'plane', 'sphere' or None, not {geometry!r}.")
    pairs = find_pairs(ds, name, coords, allow_point)
    geographic = pairs.get("geographic")
    pair = pairs.get("rotated") or pairs.get("cartesian") or next(iter(pairs.values()))
    if geographic and not _is_chart_of(ds, pair, geographic):
        pair = geographic
    if geographic and pair is not geographic and is_all_zero(ds, geographic):
        geographic = None  # as in an idealised run
    used = pair.names + (geographic.names if geographic else ())
    variables = {n: steady(ds, n, coords) for n in dict.fromkeys(used)}
    order = tuple(ds.dims if name is None else ds.variables[name].dims)

    mapping, crs = charts.find_mapping(ds, name, pair.x), None
    if mapping is not None:
        source = ds.variables[mapping]
        # Only its attributes mean anything, and merging files may have given it a dimension.
        value = source.values.ravel()[0] if source.chunks is None else np.int32(0)
        variables[mapping] = xr.Variable((), value, source.attrs)
        is_plain = cf.text(source, "grid_mapping_name") == "latitude_longitude"
        is_beside = pair is geographic and cf.declares_role(variables[pair.x]) and not is_plain
        if pair.y is not None and not is_beside:
            crs = charts.read_crs(mapping, source, variables[pair.x])
    frame = _frame(ds, name, pair, variables, mapping, crs, geometry, geographic is not None)
    unit = charts.crs_degrees(crs) if crs is not None and crs.is_geographic else 1.0
    if frame == "geographic":
        crs = None
    at = read_positions(pair, variables, frame in ("geographic", "rotated"), order, unit)
    if frame == "geographic" and not allow_point:
        at = without_placeholders(at, pair)
    native = Sites("line" if pair.y is None else "plane", at.x, at.y, at.rectilinear)
    space = Space(
        *(at.dims, at.shape, native, None, "km", pair, frame, native, variables),
        grid_mapping=mapping,
        crs=crs,
        coords=coords,
        geometry=geometry,
    )
    # A grid mapping places every site, so damaged longitudes and latitudes beside it are no loss.
    if geographic and pair is not geographic and (crs is None or is_intact(geographic, variables)):
        true = read_positions(geographic, variables, True, at.dims)
        true = without_placeholders(true, geographic)
        space = replace(space, true_points=frames.points_along(true, at.dims))
    return frames.with_sites(space)


def _is_chart_of(ds: xr.Dataset, pair: Pair, geographic: Pair) -> bool:
    """Whether ``pair`` are meaningful axes of a grid whose true positions are also given."""
    if pair is geographic or pair.y is None:
        return False
    x, y = ds.variables[pair.x], ds.variables[pair.y]
    if not (x.ndim == y.ndim == 1 and x.dims != y.dims and min(x.size, y.size) > 1):
        return False
    lon = ds.variables[geographic.x]
    if not pair.dims(ds) <= set(lon.dims):
        return False
    if any(not cf.is_time_dim(ds, dim, {}) for dim in geographic.dims(ds) - pair.dims(ds)):
        return False
    return (
        pair.kind == "rotated"
        or cf.metres(x) is not None
        or cf.text(x, "standard_name").startswith("projection_")
    )


def _frame(
    ds: xr.Dataset,
    name: Hashable,
    pair: Pair,
    variables: Mapping[Hashable, xr.Variable],
    mapping: Hashable | None,
    crs: Any,
    geometry: str | None,
    has_lon_lat: bool,
) -> frames.Frame:
    x = variables[pair.x]
    if pair.y is None:
        return "cartesian"
    if crs is not None and crs.is_geographic:
        return "geographic" if charts.is_true_lon_lat(crs) else "rotated"
    if pair.kind in ("geographic", "rotated"):
        return "geographic" if pair.kind == "geographic" else "rotated"
    if crs is not None or has_lon_lat:
        return "projected"
    is_length = cf.metres(x) is not None
    in_degrees = mapping is not None and (
        cf.text(variables[mapping], "grid_mapping_name") == "latitude_longitude"
    )
    if geometry == "sphere" or (in_degrees and not is_length):
        return "geographic"
    if cf.units(x).startswith("deg") and not cf.text(x, "standard_name").startswith("projection_"):
        return "rotated"
    fields = ds.data_vars if name is None else [name]
    mapped = any(cf.text(ds.variables[other], "grid_mapping") for other in fields)
    if (is_length or cf.degrees(x)) and mapped and mapping is None and name is not None:
        warn(
            f"The grid mapping of {name!r} is missing, so distances are the map's and not the "
            "Earth's. Use the whole Dataset, or open the file with decode_coords='all'."
        )
    is_projection = mapped or cf.text(x, "standard_name").startswith("projection_")
    return "projected" if is_length and is_projection else "cartesian"
