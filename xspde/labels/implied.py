"""Positions and grid mappings that a file implies, written out as CF coordinates."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.sites import embed, lon_lat
from xspde.labels import charts
from xspde.labels import conventions as cf

Variables = dict[Hashable, xr.Variable]

_ROMS_DIM = re.compile(r"(xi|eta)_(u|v|psi)")
_ROMS_STAGGERED = ("xi_u", "xi_psi", "eta_v", "eta_psi")


def with_implied_positions(ds: xr.Dataset) -> xr.Dataset:
    """``ds``, with coordinates for the fields whose place only follows from something else."""
    ds = _with_metpy_mapping(ds)
    for find in (_stated_mapping, _ugrid, _healpix, _staggered, _radar):
        if found := find(ds):
            ds = ds.assign_coords(found)
    return ds


def _free_name(ds: xr.Dataset, name: str) -> str:
    return _free_name(ds, f"{name}_") if name in ds.variables or name in ds.dims else name


def _longitudes(ds: xr.Dataset, kinds: tuple[str, ...] = ("geographic",)) -> Variables:
    roles = {name: cf.role_of(name, variable) for name, variable in ds.variables.items()}
    return {
        name: ds.variables[name]
        for name, role in roles.items()
        if role and role.kind in kinds and role.axis == "x"
    }


def _is_located(ds: xr.Dataset, dim: Hashable) -> bool:
    found = _longitudes(ds, ("geographic", "rotated", "cartesian"))
    return any(variable.dims == (dim,) for variable in found.values())


def _geographic(names: Any, dims: Any, points: Array) -> Variables:
    return {
        name: xr.Variable(dims, points[..., axis], attrs)
        for axis, (name, attrs) in enumerate(zip(names, cf.GEOGRAPHIC_ATTRS, strict=True))
    }


def _with_metpy_mapping(ds: xr.Dataset) -> xr.Dataset:
    """MetPy keeps the mapping as a Python object, which no file can hold."""
    if "metpy_crs" not in ds.variables or ds.variables["metpy_crs"].dtype != object:
        return ds
    attrs = dict(ds.variables["metpy_crs"].values.ravel()[0].to_dict())
    ds = ds.drop_vars("metpy_crs")
    if any(map(cf.is_grid_mapping, ds.variables.values())):
        return ds
    return ds.assign_coords({_free_name(ds, "crs"): xr.Variable((), np.int32(0), attrs)})


def _stated_mapping(ds: xr.Dataset) -> Variables:
    """A CRS that is given as text, on the fields or on the whole file."""
    keys = (*cf.CRS_ATTRIBUTES, "crs", "grid_mapping")
    texts = {
        attrs[key]
        for attrs in (ds.attrs, *(ds.variables[name].attrs for name in ds.data_vars))
        for key in keys
        if isinstance(attrs.get(key), str) and re.search(r"proj=|\[|^[A-Za-z]+:\d+$", attrs[key])
    }
    if not texts or _longitudes(ds) or any(map(cf.is_grid_mapping, ds.variables.values())):
        return {}
    if (crs := charts.common_crs(sorted(texts))) is None:
        return {}
    return {_free_name(ds, "crs"): xr.Variable((), np.int32(0), {"crs_wkt": crs.to_wkt()})}


def _ugrid(ds: xr.Dataset) -> Variables:
    """The centres of a UGRID mesh's faces and edges."""
    found: Variables = {}
    for name, mesh in ds.variables.items():
        nodes = [ds.variables.get(word) for word in cf.text(mesh, "node_coordinates").split()[:2]]
        if cf.text(mesh, "cf_role") != "mesh_topology" or len(nodes) < 2:
            continue
        for part in ("face", "edge"):
            table = ds.variables.get(cf.text(mesh, f"{part}_node_connectivity"))
            if table is None or table.ndim != 2 or any(node is None for node in nodes):
                continue
            stated = cf.text(mesh, f"{part}_dimension")
            dim = stated if stated in table.dims else table.dims[0]
            is_used = any(v.dims != table.dims and dim in v.dims for v in ds.data_vars.values())
            if is_used and not _is_located(ds, dim):
                found |= _centres(ds, f"{name}_{part}", mesh, table.transpose(dim, ...))
    return found


def _centres(ds: xr.Dataset, stem: str, mesh: xr.Variable, table: xr.Variable) -> Variables:
    names = cf.text(mesh, "node_coordinates").split()[:2]
    roles = [cf.role_of(name, ds.variables[name]) for name in names]
    if roles[0] and roles[0].axis == "y":
        names.reverse()
    nodes = [ds.variables[name] for name in names]
    points = np.column_stack([cf.loaded(node) for node in nodes]).astype(float)
    stored = cf.loaded(table)
    index = stored.astype(float) - int(table.attrs.get("start_index", 0))
    # Faces with fewer corners than the most are padded.
    is_corner = (index >= 0) & (stored != table.attrs.get("_FillValue"))
    if (index[is_corner] >= len(points)).any():
        raise ValueError(
            f"The mesh refers to nodes that {names[0]!r} lacks. Select along its faces or edges, "
            "and keep all its nodes."
        )
    corners = np.where(is_corner, index, 0).astype(int)
    share = is_corner / np.where(is_corner.any(axis=1), is_corner.sum(axis=1), np.nan)[:, None]
    names = [_free_name(ds, f"{stem}_{axis}") for axis in "xy"]
    if roles[0] and roles[0].kind == "geographic":
        directions = embed(points * (cf.degrees(nodes[0]) or 1.0), "sphere")[corners]
        return _geographic(names, table.dims[:1], lon_lat((share[..., None] * directions).sum(1)))
    return {
        name: xr.Variable(
            table.dims[:1], (share * along[corners]).sum(axis=1), node.attrs | {"axis": axis}
        )
        for name, node, along, axis in zip(names, nodes, points.T, "XY", strict=True)
    }


def _healpix(ds: xr.Dataset) -> Variables:
    """HEALPix as CF, the ``healpix_nside`` attributes of ICON's output, or xdggs describe it."""
    grids = [
        variable.attrs
        for variable in ds.variables.values()
        if "healpix" in (cf.text(variable, "grid_mapping_name"), cf.text(variable, "grid_name"))
    ]
    if len(grids) != 1 or any(variable.ndim for variable in _longitudes(ds).values()):
        return {}
    (attrs,) = grids
    level = attrs.get("refinement_level", attrs.get("level"))
    nside = int(attrs.get("healpix_nside", 0) if level is None else 2 ** int(level))
    scheme = str(attrs.get("indexing_scheme", attrs.get("healpix_order"))).lower()
    if scheme not in ("ring", "nest", "nested") or nside < 1:
        raise ValueError(
            "A HEALPix grid mapping needs a refinement_level, and an indexing_scheme of 'ring' or "
            f"'nested', but this has {dict(attrs)}. Correct it, or add longitude and latitude."
        )
    cells = _healpix_cells(ds, 12 * nside**2)
    try:
        import healpix
    except ImportError:
        raise ImportError("HEALPix grids need an extra: pip install 'xspde[healpix]'") from None
    lon, lat = healpix.pix2ang(nside, cells.values, nest=scheme != "ring", lonlat=True)
    names = [_free_name(ds, name) for name in ("lon", "lat")]
    return _geographic(names, cells.dims, np.stack([lon, lat], axis=-1))


def _healpix_cells(ds: xr.Dataset, count: int) -> xr.Variable:
    found = [
        variable
        for name, variable in ds.variables.items()
        if variable.ndim == 1 and cf.is_numeric(variable)
        if cf.text(variable, "standard_name") == "healpix_index"
        or name in ("cell", "cells", "cell_ids", "healpix_index")
    ] or [xr.Variable([dim], np.arange(count)) for dim, size in ds.sizes.items() if size == count]
    cells = cf.loaded(found[0]).astype(np.int64) if found else np.array([-1])
    if ((cells < 0) | (cells >= count)).any():
        raise ValueError(
            f"These are not the {count} cells of the HEALPix grid mapping. Number them before "
            f"selecting, with .assign_coords(cell=range({count}))."
        )
    return xr.Variable(found[0].dims, cells)


def _staggered(ds: xr.Dataset) -> Variables:
    """The sides of ROMS's and WRF's cells, where only the centres have positions."""
    found: Variables = {}
    for names in (("lon_rho", "lat_rho"), ("XLONG", "XLAT")):
        if not all(name in ds.variables for name in names):
            continue
        centres = [ds.variables[name] for name in names]
        for dims in dict.fromkeys(variable.dims for variable in ds.data_vars.values()):
            own = {_centred(dim): dim for dim in dims}
            sides = tuple(own.get(str(dim)) for dim in centres[0].dims)
            if None in sides or sides == centres[0].dims or centres[0].ndim < 2:
                continue
            there = [name for name, v in _longitudes(ds).items() if v.dims[-2:] == sides[-2:]]
            if any(_first_map(ds.variables[name]).any() for name in there):
                continue
            suffix = _side_name(sides)
            new = [f"{name.removesuffix('_rho')}_{suffix}" for name in names]
            if new[0] not in found and (points := _at_sides(ds, centres, sides)) is not None:
                found |= _geographic(new, sides, points)
    return found


def _centred(dim: Hashable) -> str:
    return _ROMS_DIM.sub(r"\1_rho", str(dim)).removesuffix("_stag")


def _side_name(dims: tuple) -> str:
    points = [match[2] for dim in dims if (match := _ROMS_DIM.fullmatch(str(dim)))]
    if points:
        return points[0] if len(set(points)) == 1 else "psi"
    return "U" * ("west_east_stag" in dims) + "V" * ("south_north_stag" in dims)


def _first_map(variable: xr.Variable) -> Array:
    return np.nan_to_num(cf.loaded(variable[(slice(1),) * (variable.ndim - 2)]))


def _at_sides(ds: xr.Dataset, centres: list[xr.Variable], dims: tuple) -> Array | None:
    """None if the sizes show that centres and sides were selected differently."""
    points = embed(np.stack([cf.loaded(one) for one in centres], axis=-1).astype(float), "sphere")
    for axis, dim in enumerate(dims):
        count, size = points.shape[axis], ds.sizes[dim]
        # WRF's first side comes before the first centre, and ROMS's after it.
        shift = -0.5 if str(dim).endswith("_stag") else 0.5 * (dim in _ROMS_STAGGERED)
        if size not in (count, count - 2 * shift) or count < 1 + bool(shift):
            return None
        if shift:
            wanted = np.arange(size) + shift
            left = wanted.astype(int).clip(0, count - 2)
            along = np.moveaxis(points, axis, -1)
            along = along[..., left] + (wanted - left) * (along[..., left + 1] - along[..., left])
            points = np.moveaxis(along, -1, axis)
    return lon_lat(points)


def _radar(ds: xr.Dataset) -> Variables:
    """The gates of a radar sweep, as distances east and north of the antenna."""
    azimuth, distance = ds.variables.get("azimuth"), ds.variables.get("range")
    if azimuth is None or distance is None or distance.dims != ("range",) or azimuth.ndim != 1:
        return {}
    if not cf.metres(distance) or {"x", "y"} & {*ds.variables, *ds.dims}:
        return {}
    site = [ds.variables.get(name) for name in ("longitude", "latitude")]
    if any(variable.ndim for variable in _longitudes(ds).values()):
        return {}
    elevation = ds.variables.get("elevation", xr.Variable((), 0.0))
    bearing, tilt = (
        np.radians(cf.loaded(angle) * (cf.degrees(angle) or 1.0)).reshape(-1, 1)
        for angle in (azimuth, elevation)
    )
    ground = cf.loaded(distance) * cf.metres(distance) * np.cos(tilt)
    found: Variables = {
        name: xr.Variable(
            (*azimuth.dims, "range"),
            ground * part(bearing),
            {"standard_name": f"projection_{name}_coordinate", "units": "m"},
        )
        for name, part in (("x", np.sin), ("y", np.cos))
    }
    if all(one is not None and not one.ndim for one in site):
        lon, lat = (float(cf.loaded(one)) for one in site if one is not None)
        attrs = {"proj4": f"+proj=aeqd +lon_0={lon} +lat_0={lat} +datum=WGS84"}
        found[_free_name(ds, "crs")] = xr.Variable((), np.int32(0), attrs)
    return found
