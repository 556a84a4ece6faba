"""Finding the two components of a wind, a current or a drift, and what they are relative to."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.positions import find_pairs

_WIND_STANDARD_NAMES = ("eastward_wind", "x_wind", "grid_eastward_wind")
# A usual name of u, in lower case, and how to spell its v.
_WIND_NAMES = (
    (r"u((wnd|wind|grd|_wind|_component_of_wind)(_.*|\d+m?)?|as?|a?_?\d+[mn]?|bot|)", r"v\1"),
    (r"(\d+|wind_?)u", r"\1v"),
    (r"(.*_)u(_component_of_wind)", r"\1v\2"),
    (r"u(-component_of_wind.*)", r"v\1"),
    (r"x(_wind.*)", r"y\1"),
    (r"(.*)eastward(_wind.*)", r"\1northward\2"),
    (r"(.*)zonal(_wind.*|)", r"\1meridional\2"),
)
_CURRENT_NAMES = (
    (r"u(o|os|oce|vel|gos|_?cur(r|rent)?)", r"v\1"),
    (r"(water_|ss)u", r"\1v"),
    (r"u(.*)_eastward", r"v\1_northward"),
    (r"vozocrtx", r"vomecrty"),
)
_OTHER_NAMES = ((r"u(bar|_?ice|si)", r"v\1"), (r"siu", r"siv"), (r"(.*drift)_x", r"\1_y"))
# Each row is tried only if those before it find nothing: a file's wind comes before its currents.
_SEARCHES = (
    (_WIND_NAMES, "|".join(_WIND_STANDARD_NAMES)),
    (_CURRENT_NAMES, r".*sea_water.*velocity.*"),
    (_OTHER_NAMES, r".*(velocity|wind)"),
)
EAST_NORTH = ("eastward_wind", "northward_wind")
OTHER_GRID = "xspde_relative_to_grid"


@dataclass(frozen=True)
class Quantity:
    """What moves: a noun for labels, and its CF standard names, of which some do not exist."""

    noun: str
    velocity: str = ""
    speed: str = ""
    from_direction: str = ""
    to_direction: str = ""


WIND = Quantity("wind", "wind", "wind_speed", "wind_from_direction", "wind_to_direction")
_CURRENT = Quantity(
    "current",
    "sea_water_velocity",
    "sea_water_speed",
    "sea_water_velocity_from_direction",
    "sea_water_velocity_to_direction",
)
_ICE = Quantity(
    "ice drift", "sea_ice_velocity", "sea_ice_speed", "", "direction_of_sea_ice_velocity"
)
_QUANTITIES = (
    (r"wind", WIND),
    (r"(\b|_)ice(\b|_)|^(uice|usi|siu)$", _ICE),
    (r"sea.water|current|momentum|ocean|^(uo|uos|uoce|ubar|water_u|ssu|vozocrtx)$", _CURRENT),
    (r"drift", Quantity("drift")),
)


class NoWindError(ValueError):
    """The data hold no pair of wind components."""


@dataclass(frozen=True)
class Wind:
    """If ``grid_relative``, the components run along the grid's axes and not east and north."""

    u: Hashable
    v: Hashable
    grid_relative: bool


def find_wind(ds: xr.Dataset, u: Hashable | None = None, v: Hashable | None = None) -> Wind:
    """As `find_components`, for two that lie on one grid."""
    wind = find_components(ds, u, v)
    first, second = ds.variables[wind.u], ds.variables[wind.v]
    if is_staggered(ds, wind.u, wind.v):
        problem = f"dimensions {cf.listed(first.dims)}, but {wind.v!r} has {cf.listed(second.dims)}"
        if set(first.dims) == set(second.dims):
            problem = f"other positions than {wind.v!r}"
        raise ValueError(
            f"{wind.u!r} has {problem}. Put them on one grid first, with "
            ".spde.assign_wind_components() if they are staggered."
        )
    return wind


def is_staggered(ds: xr.Dataset, u: Hashable, v: Hashable) -> bool:
    """Whether they have different dimensions, or as in NEMO name different positions."""
    first, second = ds.variables[u], ds.variables[v]
    if set(first.dims) != set(second.dims):
        return True
    if cf.text(first, "coordinates") == cf.text(second, "coordinates"):
        return False
    try:
        ours, theirs = (find_pairs(ds, name, {})["geographic"].names for name in (u, v))
    except (KeyError, ValueError):
        return False
    return not all(
        ds.variables[a].equals(ds.variables[b]) for a, b in zip(ours, theirs, strict=False)
    )


def find_components(ds: xr.Dataset, u: Hashable | None = None, v: Hashable | None = None) -> Wind:
    """The components that are named, or the one pair with standard or usual names."""
    for name in (u, v):
        if name is not None and not cf.is_numeric(cf.require_variable(ds, name)):
            raise ValueError(f"{name!r} is not numeric, so it cannot be a wind component.")
    if u is None or v is None:
        u, v = _only_pair(ds, u, v)
    if u == v:
        raise ValueError(f"u= and v= both name {u!r}.")
    first, second = ds.variables[u], ds.variables[v]
    if len({cf.spelling(cf.units(first)), cf.spelling(cf.units(second))} - {""}) > 1:
        raise ValueError(
            f"{u!r} is in {cf.text(first, 'units')}, but {v!r} is in {cf.text(second, 'units')}: "
            "convert one of them."
        )
    return Wind(u, v, _is_grid_relative(u, first, is_staggered(ds, u, v)))


def quantity_of(name: Hashable, variable: xr.Variable) -> Quantity:
    """What a component, a speed or a direction belongs to; the wind, unless it says otherwise."""
    for text in (cf.text(variable, "standard_name"), cf.text(variable, "long_name"), str(name)):
        for pattern, quantity in _QUANTITIES:
            if re.search(pattern, text.lower()):
                return quantity
    return WIND


def moved_off_grid(field: xr.DataArray, grid: tuple[Hashable, ...]) -> xr.DataArray:
    """Mark a u that is relative to ``grid``, so that it is not drawn against another one."""
    if not _is_grid_relative(field.name, field.variable):
        return field
    return field.assign_attrs({OTHER_GRID: ", ".join(map(str, grid))})


def _is_grid_relative(name: Hashable, u: xr.Variable, on_faces: bool = False) -> bool:
    if "GRIB_uvRelativeToGrid" in u.attrs:  # cfgrib calls these eastward_wind all the same.
        return str(u.attrs["GRIB_uvRelativeToGrid"]) == "1"
    standard_name, long_name = cf.text(u, "standard_name"), cf.text(u, "long_name").lower()
    if re.search(r"(^|_)x_(.*_)?(wind|velocity)|grid_eastward", standard_name):
        return True
    if "along the grid" in long_name:
        return True
    if "eastward" in f"{standard_name} {long_name} {name}".lower():
        return False
    is_wrf = "MemoryOrder" in u.attrs and "stagger" in u.attrs
    is_roms = bool(re.search(r"u-(momentum|component of ice)|surface u-wind comp", long_name))
    is_named = bool(re.match("x_wind|vozocrtx", str(name).lower()))
    return on_faces or is_wrf or is_roms or is_named


def _pairs(ds: xr.Dataset, names: Any, standard_names: str) -> list[tuple[Hashable, Hashable]]:
    fields = {
        name: ds.variables[name]
        for name in ds.data_vars
        if cf.is_numeric(ds.variables[name]) and not str(name).endswith("_sd")
    }
    pairs = []
    for u, variable in fields.items():
        matches = ((re.fullmatch(usual, str(u).lower()), v) for usual, v in names)
        spellings = {match.expand(v) for match, v in matches if match}
        partners = [v for v in fields if str(v).lower() in spellings]
        if len(partners) > 1:
            partners = [v for v in partners if str(v).islower() == str(u).islower()]
        own = cf.text(variable, "standard_name")
        wanted = re.sub(r"(^|_)x_", r"\1y_", own.replace("eastward", "northward"))
        if not partners and wanted != own and re.fullmatch(standard_names, own):
            partners = [v for v in fields if cf.text(fields[v], "standard_name") == wanted]
        pairs += [(u, v) for v in partners]
    return pairs


def _only_pair(ds: xr.Dataset, u: Hashable, v: Hashable) -> tuple[Hashable, Hashable]:
    for search in _SEARCHES:
        if pairs := [(a, b) for a, b in _pairs(ds, *search) if u in (None, a) and v in (None, b)]:
            break
    if EAST_NORTH in pairs:  # as assign_wind_components leaves them, beside their source
        return EAST_NORTH
    pairs = [(a, b) for a, b in pairs if set(ds[a].dims) == set(ds[b].dims)] or pairs
    if not pairs:
        raise NoWindError(
            f"Found no pair of wind components among {cf.listed(ds.data_vars)}. Name them with "
            "u= and v=; if they are in separate files, join those with xr.merge. From a speed and "
            "a direction, make them with .spde.assign_wind_components(speed=..., direction=...)."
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
    quantity = quantity_of(wind.u, first)
    attrs = {
        "standard_name": quantity.speed,
        "long_name": f"{quantity.noun.capitalize()} speed",
        "units": cf.text(first, "units") or cf.text(second, "units"),
    }
    return ds.assign({name: placed_like(first, xr.Variable(first.dims, data), attrs)})


def placed_like(source: xr.Variable, values: xr.Variable, attrs: dict[str, str]) -> xr.Variable:
    """``values`` with the ``attrs`` that are not empty, and the positions that ``source`` names."""
    result = xr.Variable(values.dims, values.data, {k: text for k, text in attrs.items() if text})
    for key in ("grid_mapping", "coordinates"):
        if key in source.attrs:
            result.attrs[key] = source.attrs[key]
        elif key in source.encoding:
            result.encoding[key] = source.encoding[key]
    return result
