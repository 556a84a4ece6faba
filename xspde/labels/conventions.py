"""What a variable is, judged by its CF attributes first and its name second."""

import difflib
import functools
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cftime
import dask
import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xspde._types import Array

Coords = Mapping[str, Hashable]


@dataclass(frozen=True)
class Role:
    """A kind of horizontal coordinate: the CF attributes that declare it and its usual names."""

    kind: str
    axis: str
    criteria: Mapping[str, tuple[str, ...]]
    names: str


def _geographic_names(short: str, full: str) -> str:
    stem = f"({short}|{full})s?"
    prefix = "([xctuv]|geo|nav_|grid_|station_|stn_)?"
    suffix = r"(cell|edge|vertex|_?\d+d?|_(rho|psi|deg|[tuvwmc]))?"
    return f"{prefix}{stem}{suffix}"


# The first row that fits wins, so the specific comes before the general.
ROLES = (
    Role("rotated", "x", {"standard_name": ("grid_longitude",)}, "s?rlon|grid_longitude"),
    Role("rotated", "y", {"standard_name": ("grid_latitude",)}, "s?rlat|grid_latitude"),
    Role(
        "geographic",
        "x",
        coordinate_criteria["longitude"],
        _geographic_names("long?|lng", "longitude") + "|glam[tuvf]",
    ),
    Role(
        "geographic",
        "y",
        coordinate_criteria["latitude"],
        _geographic_names("lat", "latitude") + "|gphi[tuvf]",
    ),
    Role("cartesian", "x", coordinate_criteria["X"], "x[c01]?|easting|projection_x_coordinate"),
    Role("cartesian", "y", coordinate_criteria["Y"], "y[c01]?|northing|projection_y_coordinate"),
)

GEOGRAPHIC_ATTRS = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
# These describe how an input was stored, and are not true of a result.
STORAGE_ATTRIBUTES = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_ChunkSizes"),
    *("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range"),
    "coordinates",
}
# Holds the units that UDUNITS cannot express, in place of "units".
FRACTIONAL_UNITS = "fractional_units"
# Those in which files give a CRS as text or as a code, the most exact first.
CRS_ATTRIBUTES = (
    *("crs_wkt", "spatial_ref", "esri_pe_string", "wkt", "proj4", "proj4_params", "proj4text"),
    *("proj4_string", "proj4string", "proj4_str", "pyproj_srs", "epsg_code", "EPSG_code", "epsg"),
)

_PREFIXES = {
    "": 1.0,
    "mega": 1e6,
    **dict.fromkeys(("k", "kilo"), 1e3),
    **dict.fromkeys(("h", "hecto"), 1e2),
    **dict.fromkeys(("da", "deca", "deka"), 10.0),
    **dict.fromkeys(("d", "deci"), 0.1),
    **dict.fromkeys(("c", "centi"), 1e-2),
    **dict.fromkeys(("m", "milli"), 1e-3),
    **dict.fromkeys(("u", "\u00b5", "\u03bc", "micro"), 1e-6),
}
_METRES = {
    "m|met(er|re)s?": 1.0,
    "ft|(international_)?f(oo|ee)t": 0.3048,
    "us[_ ]survey[_ ]f(oo|ee)t|us-ft|ftus": 1200 / 3937,
    "yd|yards?": 0.9144,
    "mi|miles?": 1609.344,
    "nmi|nmile|nautical[_ ]miles?": 1852.0,
}
_DEGREES = {
    "rad(ians?)?": 180 / np.pi,
    "(arc_?)?deg(rees?)?([_ ]?(e|n|east|north))?": 1.0,
    "grad(e|ian)?s?|gons?": 0.9,
    "arc[_-]?min(utes?)?": 1 / 60,
    "arc[_-]?sec(onds?)?": 1 / 3600,
}

_SAME_UNITS = {
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("sec", "second", "seconds"), "s"),
    **dict.fromkeys(("celsius", "degc"), "degC"),
    "kelvin": "K",
    "per": "/",
}

_TIME_NAMES = re.compile(
    r"x?times?|t|dates?|datetime|(valid|lead|forecast|ocean|init)_?time|time_?(steps?|counter|\d)"
    r"|steps?|lead|forecast_period|years?|months?|days?|hours?|dayofyear"
)
_TIME_STANDARD_NAMES = ("forecast_period", "forecast_reference_time")
_LAYER_NAMES = re.compile(
    r"p?lev(el)?s?|pressure_level|isobaricinhpa|depth|height|number|member|ensemble|realization"
    r"|expver|draw|variable|stations?|site|report|obs|index|n?cells?|points?|values"
)
_BOUNDS_NAMES = re.compile(r".*_(bnds|bounds|vertices)|(bounds|vertices)_.*")


def text(variable: xr.Variable, key: str) -> str:
    """A text attribute, wherever decoding left it; empty if absent."""
    value = variable.attrs.get(key, variable.encoding.get(key))
    return value.strip() if isinstance(value, str) else ""


def units(variable: xr.Variable) -> str:
    return text(variable, "units").lower()


def stated_units(variable: xr.Variable) -> str:
    """Its units for a reader, also those that UDUNITS cannot express."""
    return text(variable, "units") or text(variable, FRACTIONAL_UNITS)


def metres(variable: xr.Variable) -> float | None:
    """How many metres its unit is, if that is a length."""
    stated = text(variable, "units")
    return _size("megametre" if stated == "Mm" else stated.lower(), tuple(_METRES.items()))


def degrees(variable: xr.Variable) -> float | None:
    """How many degrees its unit is, if that is an angle."""
    return _size(units(variable), tuple(_DEGREES.items()))


@functools.lru_cache(maxsize=256)
def _size(units: str, known: tuple[tuple[str, float], ...]) -> float | None:
    """Of a unit with any factor and prefix, such as "100 km"."""
    factor = r"(?:(\d+\.?\d*(?:e[-+]?\d+)?)[ *]*)?"
    for names, size in known:
        if found := re.fullmatch(f"{factor}({'|'.join(_PREFIXES)})(?:{names})", units):
            return float(found[1] or 1) * _PREFIXES[found[2]] * size
    return None


def spelling(units: str) -> str:
    """One spelling for m/s, m s-1 and m s**-1."""
    units = re.sub(r"[A-Za-z]+", lambda word: _SAME_UNITS.get(word[0].lower(), word[0]), units)
    units = re.sub(r"\*\*|\^", "", units)
    units = re.sub(r"/\s*([A-Za-z]+)(\d*)", lambda m: f" {m[1]}-{m[2] or 1}", units)
    return re.sub(r"[\s.*]", "", units)


def is_numeric(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iuf"


def _declares(variable: xr.Variable, criteria: Mapping[str, tuple[str, ...]]) -> bool:
    return any(
        text(variable, key).lower() in [value.lower() for value in values]
        for key, values in criteria.items()
    )


def role_of(name: Hashable, variable: xr.Variable) -> Role | None:
    """The horizontal coordinate that a variable is, if any."""
    if not is_numeric(variable):
        return None
    named = next((role for role in ROLES if re.fullmatch(role.names, str(name).lower())), None)
    role = next((role for role in ROLES if _declares(variable, role.criteria)), named)
    if role is None:
        return None
    if named and named.axis == role.axis:
        # axis="X" says less than the name "lon", and files often give "rlon" degrees_east.
        vague = role.kind == "cartesian" or named.kind == "rotated"
        if vague and not text(variable, "standard_name"):
            role = named
    if role.kind != "cartesian" and metres(variable):
        return next(row for row in ROLES if (row.kind, row.axis) == ("cartesian", role.axis))
    return role


def declares_role(variable: xr.Variable) -> bool:
    """Whether attributes, and not merely its name, make a variable a horizontal coordinate."""
    return any(_declares(variable, role.criteria) for role in ROLES)


def holds_dates(variable: xr.Variable) -> bool:
    """Whether a variable holds NumPy or cftime dates."""
    if variable.dtype.kind == "O" and variable.size and variable.chunks is None:
        return isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)
    return variable.dtype.kind == "M" or " since " in str(variable.encoding.get("units", ""))


def has_time_name(name: Hashable) -> bool:
    return bool(_TIME_NAMES.fullmatch(str(name).lower()))


def declares_time(variable: xr.Variable) -> bool:
    return (
        variable.dtype.kind == "m"
        or holds_dates(variable)
        or _declares(variable, coordinate_criteria["T"])
        or text(variable, "standard_name") in _TIME_STANDARD_NAMES
        or " since " in units(variable)
    )


def is_time_dim(ds: xr.Dataset, dim: Hashable, coords: Coords) -> bool:
    if "time" in coords and coords["time"] in ds.variables:
        return ds.variables[coords["time"]].dims == (dim,)
    return has_time_name(dim) or (dim in ds.variables and declares_time(ds.variables[dim]))


def has_layer_name(name: Hashable) -> bool:
    return bool(_LAYER_NAMES.fullmatch(str(name).lower()))


def is_layer_dim(ds: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension counts levels, members or stations, and so measures no distance."""
    variable = ds.variables[dim]
    return (
        has_layer_name(dim)
        or _declares(variable, coordinate_criteria["Z"])
        or _declares(variable, coordinate_criteria["vertical"])
    )


def measure_names(ds: xr.Dataset) -> set[Hashable]:
    """The variables that hold the areas and volumes of cells."""
    return {word for v in ds.variables.values() for word in text(v, "cell_measures").split()}


def bounds_names(ds: xr.Dataset) -> set[Hashable]:
    """The variables that hold the edges of cells."""
    names: set[Hashable] = {
        name
        for name, variable in ds.variables.items()
        if _BOUNDS_NAMES.fullmatch(str(name).lower())
        and any(dim not in ds.variables or ds.sizes[dim] == 2 for dim in variable.dims)
    }
    for variable in ds.variables.values():
        names.update(text(variable, key) for key in ("bounds", "climatology"))
    return names - {""}


def is_grid_mapping(variable: xr.Variable) -> bool:
    keys = ("grid_mapping_name", *CRS_ATTRIBUTES)
    return variable.size == 1 and any(key in variable.attrs for key in keys)


def loaded(variable: xr.Variable) -> Array:
    """The values of a coordinate, read here unless they may live on a cluster."""
    if variable.chunks is None or dask.config.get("scheduler", None) == "dask.distributed":
        return variable.values
    return np.asarray(variable.compute(scheduler="synchronous").values)


def listed(names: Iterable[Hashable], limit: int = 12) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:limit] + ["..."] * (len(shown) > limit)) or "none"


def require_variable(
    ds: xr.Dataset, name: Hashable, what: str = "variable", where: str = "the data"
) -> xr.Variable:
    """The variable called ``name``, or an error that offers the nearest name."""
    if name in ds.variables:
        return ds.variables[name]
    known = {str(other).lower(): other for other in ds.variables}
    near = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f"Did you mean {known[near[0]]!r}?" if near else "Add it with .assign()."
    raise ValueError(
        f"There is no {what} {name!r}. {hint} {name!r} is not in {where}, among "
        f"{listed(ds.variables)}."
    )


def checked_coords(ds: xr.Dataset, coords: Any) -> dict[str, Hashable]:
    """A user's ``coords=``, with its keys and its horizontal names verified."""
    if coords is None:
        return {}
    if not isinstance(coords, Mapping) or not set(coords) <= {"x", "y", "time"}:
        raise ValueError(
            "coords= maps 'x', 'y' or 'time' to the name of a variable, as in "
            f"coords={{'x': 'lon', 'y': 'lat'}}; got {coords!r}."
        )
    for key, name in coords.items():
        if not isinstance(name, Hashable):
            raise TypeError(f"coords[{key!r}] must be the name of a variable, not its values.")
        if key != "time":
            require_variable(ds, name, f"coordinate (coords[{key!r}])")
    return dict(coords)
