"""Labelling predicted, smoothed and drawn fields."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.fit_format import plain_coordinate

# These name variables that an output does not have, or codes that an estimate does not take.
_STALE = {
    *("ancillary_variables", "cell_measures", "grid_mapping", "quantization"),
    *("mesh", "location", "geometry", "flag_values", "flag_masks", "flag_meanings"),
    "xspde_model",  # the one that smooth chose for the input
}


def field_attrs(field: xr.DataArray) -> dict[str, Any]:
    """The attributes of ``field`` that still hold for an estimate of it."""
    return {
        key: value
        for key, value in field.attrs.items()
        if key not in cf.STORAGE_ATTRIBUTES | _STALE
        and not str(key).startswith("_Quantize")
        and (not str(key).startswith("GRIB_") or key == "GRIB_uvRelativeToGrid")
        and not (key == "standard_name" and value == "unknown")
    }


def labelled_field(
    field: xr.DataArray,
    values: xr.Variable,
    sd: xr.Variable | None,
    carried: Mapping[Hashable, xr.Variable],
    *,
    replaced: tuple[Hashable, ...] = (),
) -> xr.Dataset:
    """``name`` and, given ``sd``, ``name_sd``, labelled like ``field``.

    ``carried`` holds the positions, grid mapping and any new coordinate of the output. The field's
    own coordinates are kept, but for those that are named in, or lie along, ``replaced``.
    """
    name = str(field.name)
    coords: dict[Hashable, xr.Variable] = {
        key: coord.variable
        for key, coord in field.coords.items()
        if key not in replaced
        and not set(coord.dims) & set(replaced)
        and set(coord.dims) <= set(values.dims)
    } | dict(carried)
    stacked = xr.Dataset()
    for dim in field.dims:
        if dim in coords and dim in field.xindexes and field.xindexes.is_multi(dim):
            stacked = stacked.assign_coords(field[dim].reset_coords(drop=True).coords)
    coords = {key: coord for key, coord in coords.items() if key not in stacked.coords}
    order: list[Any] = [dim for dim in field.dims if dim in values.dims]
    if len(order) < field.ndim:  # on new points, which come last
        order = [dim for dim in order if dim not in replaced]
    order = [*(dim for dim in values.dims if dim == "draw" and dim not in order), *order, ...]

    attrs = field_attrs(field)
    mappings = [str(key) for key, coord in carried.items() if cf.is_grid_mapping(coord)]
    if mappings:
        attrs["grid_mapping"] = mappings[0]
    data = {name: (values, attrs)}
    if sd is not None:
        if f"{name}_sd" in coords:
            raise ValueError(f"The result needs the name '{name}_sd'. Rename that coordinate.")
        sd_attrs = {key: value for key, value in attrs.items() if key in ("units", "grid_mapping")}
        sd_attrs["long_name"] = f"standard deviation of {attrs.get('long_name', name)}"
        if " " not in attrs.get("standard_name", " "):
            sd_attrs["standard_name"] = f"{attrs['standard_name']} standard_error"
        attrs["ancillary_variables"] = f"{name}_sd"
        data[f"{name}_sd"] = (sd, sd_attrs)
    arranged = {key: (part.transpose(*order), attrs) for key, (part, attrs) in data.items()}
    encoding = _own_positions(field, coords)
    return xr.Dataset(
        {key: (part.dims, part.data, attrs, encoding) for key, (part, attrs) in arranged.items()},
        {key: plain_coordinate(coord) for key, coord in coords.items()},
        {"Conventions": "CF-1.11"},
    ).assign_coords(stacked.coords)


def _own_positions(field: xr.DataArray, coords: Mapping[Hashable, xr.Variable]) -> dict[str, str]:
    """Among several longitudes and latitudes, an encoding that names those of ``field``."""
    roles = {name: cf.role_of(name, v) for name, v in coords.items() if v.dims != (name,)}
    positions = {name for name, role in roles.items() if role and role.kind == "geographic"}
    own = positions & set(cf.text(field.variable, "coordinates").split())
    if len(own) < 2 or own == positions:
        return {}
    named = [n for n in roles if n not in positions - own and not cf.is_grid_mapping(coords[n])]
    return {"coordinates": " ".join(map(str, named))}


def merge_fields(parts: list[xr.Dataset]) -> xr.Dataset:
    """One Dataset of the outputs for several variables."""
    names = [name for part in parts for name in part.data_vars]
    repeated = sorted({str(name) for name in names if names.count(name) > 1})
    if repeated:
        raise ValueError(
            f"{repeated} would be both a field and another field's sd. Rename it, or leave it out."
        )
    return xr.merge(parts, compat="override", join="exact", combine_attrs="override")
