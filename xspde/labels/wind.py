"""The two components of the wind, and its speed."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.labels import conventions as cf

_STANDARD_NAMES = {
    "eastward_wind": "northward_wind",
    "x_wind": "y_wind",
    "grid_eastward_wind": "grid_northward_wind",
}
# A usual name of u, in lower case, and how to spell its v.
_USUAL_NAMES = (
    (r"u((wnd|wind|grd|_wind|_component_of_wind)(_.*|\d+m?)?|as?|a?_?\d+[mn]?|bot|)", r"v\1"),
    (r"(\d+|wind_?)u", r"\1v"),
    (r"(.*_)u(_component_of_wind)", r"\1v\2"),
    (r"u(-component_of_wind.*)", r"v\1"),
    (r"x(_wind.*)", r"y\1"),
    (r"(.*)eastward(_wind.*)", r"\1northward\2"),
    (r"(.*)zonal(_wind.*|)", r"\1meridional\2"),
)


class NoWindError(ValueError):
    """The data hold no pair of wind components."""


OTHER_GRID = "xspde_relative_to_grid"


@dataclass(frozen=True)
class Wind:
    """If ``grid_relative``, the components run along the grid's axes and not east and north."""

    u: Hashable
    v: Hashable
    grid_relative: bool


def find_wind(ds: xr.Dataset, u: Hashable | None = None, v: Hashable | None = None) -> Wind:
    """The wind components: those named, or the one pair with standard or usual names."""
    for name in (u, v):
        if name is not None and not cf.is_numeric(cf.require_variable(ds, name)):
            raise ValueError(f"{name!r} is not numeric, so it cannot be a wind component.")
    if u is None or v is None:
        u, v = _only_pair(ds, u, v)
    if u == v:
        raise ValueError(f"u= and v= both name {u!r}.")
    first, second = ds.variables[u], ds.variables[v]
    if set(first.dims) != set(second.dims):
        raise ValueError(
            f"{u!r} has dimensions {cf.listed(first.dims)}, but {v!r} has {cf.listed(second.dims)}."
            " Put them on one grid first, for instance with predict(fit, at=...)."
        )
    if len({cf.spelling(cf.units(first)), cf.spelling(cf.units(second))} - {""}) > 1:
        raise ValueError(
            f"{u!r} is in {cf.text(first, 'units')}, but {v!r} is in {cf.text(second, 'units')}: "
            "convert one of them."
        )
    return Wind(u, v, _is_grid_relative(u, first))


def moved_off_grid(field: xr.DataArray, grid: tuple[Hashable, ...]) -> xr.DataArray:
    """Mark a u that is relative to ``grid``, so that it is not drawn against another one."""
    if not _is_grid_relative(field.name, field.variable):
        return field
    return field.assign_attrs({OTHER_GRID: ", ".join(map(str, grid))})


def _is_grid_relative(name: Hashable, u: xr.Variable) -> bool:
    if "GRIB_uvRelativeToGrid" in u.attrs:  # cfgrib calls these eastward_wind all the same.
        return str(u.attrs["GRIB_uvRelativeToGrid"]) == "1"
    if (standard_name := cf.text(u, "standard_name")) in _STANDARD_NAMES:
        return standard_name != "eastward_wind"
    is_wrf = "MemoryOrder" in u.attrs and "stagger" in u.attrs
    return is_wrf or str(name).lower().startswith("x_wind")


def _pairs(ds: xr.Dataset) -> list[tuple[Hashable, Hashable]]:
    fields = {
        name: ds.variables[name]
        for name in ds.data_vars
        if cf.is_numeric(ds.variables[name]) and not str(name).endswith("_sd")
    }
    pairs = []
    for u, variable in fields.items():
        matches = ((re.fullmatch(usual, str(u).lower()), v) for usual, v in _USUAL_NAMES)
        spellings = {match.expand(v) for match, v in matches if match}
        partners = [v for v in fields if str(v).lower() in spellings]
        if len(partners) > 1:
            partners = [v for v in partners if str(v).islower() == str(u).islower()]
        if not partners and (wanted := _STANDARD_NAMES.get(cf.text(variable, "standard_name"))):
            partners = [v for v in fields if cf.text(fields[v], "standard_name") == wanted]
        pairs += [(u, v) for v in partners]
    return pairs


def _only_pair(ds: xr.Dataset, u: Hashable, v: Hashable) -> tuple[Hashable, Hashable]:
    pairs = [(a, b) for a, b in _pairs(ds) if u in (None, a) and v in (None, b)]
    pairs = [(a, b) for a, b in pairs if set(ds[a].dims) == set(ds[b].dims)] or pairs
    if not pairs:
        raise NoWindError(
            f"Found no pair of wind components among {cf.listed(ds.data_vars)}. Name them with "
            "u= and v=; if they are in separate files, join those with xr.merge."
        )
    if len(pairs) > 1:
        raise ValueError(
            f"There are several pairs of wind components: {cf.listed(pairs)}. "
            f"Choose with u={pairs[0][0]!r}, v={pairs[0][1]!r}."
        )
    return pairs[0]


def assign_wind_speed(
    ds: xr.Dataset,
    u: Hashable | None = None,
    v: Hashable | None = None,
    name: Hashable = "wind_speed",
) -> xr.Dataset:
    """A copy of ``ds`` with the wind speed, which is lazy if the components are chunked."""
    wind = find_wind(ds, u, v)
    if name in (wind.u, wind.v) or name in ds.coords:
        raise ValueError(f"name={name!r} would replace a component or a coordinate.")
    first, second = ds.variables[wind.u], ds.variables[wind.v]
    dtype = np.result_type(first.dtype, second.dtype, np.float32)
    data = np.hypot(first.astype(dtype).data, second.transpose(*first.dims).astype(dtype).data)
    attrs = {"standard_name": "wind_speed", "long_name": "Wind speed"}
    if units := cf.text(first, "units") or cf.text(second, "units"):
        attrs["units"] = units
    speed = xr.Variable(first.dims, data, attrs)
    for key in ("grid_mapping", "coordinates"):
        if key in first.attrs:
            speed.attrs[key] = first.attrs[key]
        elif key in first.encoding:
            speed.encoding[key] = first.encoding[key]
    return ds.assign({name: speed})
