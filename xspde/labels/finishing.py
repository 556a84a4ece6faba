"""The last step of every verb: a result that conforms to CF, and that Zarr can store."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xspde.labels import charts
from xspde.labels import conventions as cf

_EDGES = ("bounds", "climatology")
# Each names other variables, and means nothing without them.
_REFERENCES = (*_EDGES, "ancillary_variables", "cell_measures", "formula_terms", "grid_mapping")
_TEMPERATURE = re.compile(
    r"(?<![a-z])(k|kelvins?|celsius|fahrenheit|(deg(rees?)?[_ ]?|°)[cfk])(?![a-z])", re.IGNORECASE
)
_FRACTIONAL_POWER = re.compile(r"[A-Za-z)]-?\d+\.\d")
_CELL_METHOD = re.compile(r"((?:\w+: +)+)(?:\([^)]*\)|(?!\w+: )[^(])*")
# CF lets a cell method name these without a coordinate.
_GENERAL_AXES = {"area", "time", "longitude", "latitude"}
_LONG_NAMES = {
    "variable": "name of the variable",
    "variable_units": "units of the variable",
    "parameter": "name of the parameter",
    "statistic": "statistic of the posterior",
    "probability": "probability of the quantile",
    "recipe": "model, likelihood and options of the fit",
    "draw": "number of the draw",
}


def finished(result: xr.Dataset, sources: Sequence[xr.Dataset]) -> xr.Dataset:
    """``sources`` are the inputs whose coordinates ``result`` may have taken."""
    result = result.copy()
    is_fit = "xspde_format_version" in result.attrs
    if not is_fit:
        result = _with_bounds(result, sources)
    edges = cf.bounds_names(result)
    for name, variable in result.variables.items():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in cf.STORAGE_ATTRIBUTES}
        _drop_dangling(result, variable)
        _mend_units(name, variable, is_fit)
        if "flag_values" in variable.attrs and cf.is_numeric(variable):
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], variable.dtype)
        if variable.dims == (name,):
            variable.encoding["_FillValue"] = None
        if cf.is_grid_mapping(variable):
            variable.attrs = charts.cf_attributes(variable)
        is_own = (is_fit or name in result.coords) and not any(name in one for one in sources)
        if not {"long_name", "standard_name"} & set(variable.attrs) and name not in edges:
            variable.attrs |= _description(name, variable, is_own)
    return _evenly_chunked(result)


def _description(name: Hashable, variable: xr.Variable, is_own: bool) -> dict[Hashable, str]:
    """CF wants every variable named. The user's own get a name only if it is certain."""
    if cf.holds_dates(variable) and name in ("time", "valid_time"):
        return {"standard_name": "time"}
    role = cf.role_of(name, variable)
    for attrs in cf.GEOGRAPHIC_ATTRS:
        if role and role.kind == "geographic" and cf.units(variable) == attrs["units"]:
            return {"standard_name": attrs["standard_name"]}
    if cf.is_grid_mapping(variable):
        return {"long_name": "grid mapping"}
    return {"long_name": _LONG_NAMES.get(str(name), str(name).replace("_", " "))} if is_own else {}


def _with_bounds(result: xr.Dataset, sources: Sequence[xr.Dataset]) -> xr.Dataset:
    """The edges of the cells that the result shares with a source."""
    for name in list(result.coords):
        for source in (one for one in sources if name in one.variables):
            key = next((key for key in _EDGES if cf.text(source.variables[name], key)), "bounds")
            edges = cf.text(source.variables[name], key)
            if edges not in source.variables or edges in result.variables:
                continue
            if (found := _edges_of(result, name, source, edges)) is not None:
                result = result.assign_coords({edges: found})
                result.variables[name].attrs[key] = edges
                _share_time_units(result.variables[name], result.variables[edges])
                break
    return result


def _edges_of(
    result: xr.Dataset, name: Hashable, source: xr.Dataset, edges_name: str
) -> xr.Variable | None:
    wanted, own, edges = (
        result.variables[name],
        source.variables[name],
        source.variables[edges_name],
    )
    # Joining files repeats the bounds of the grid along time.
    edges = edges.isel({dim: 0 for dim in edges.dims[:-1] if dim not in own.dims})
    if edges.dims[:-1] != own.dims or not edges.ndim:
        return None
    corners, count = edges.dims[-1], edges.shape[-1]
    if corners in result.variables or result.sizes.get(corners, count) != count:
        edges = xr.Variable((*own.dims, f"{edges_name}_vertex"), edges.data)
    own, wanted = (xr.Variable(one.dims, cf.loaded(one)) for one in (own, wanted))
    if not own.equals(wanted):
        if own.dims != (name,) or wanted.dims not in ((), own.dims):
            return None
        if not (index := source.indexes[name]).is_unique:
            return None
        rows = index.get_indexer(wanted.values.ravel())
        if (rows < 0).any():
            return None
        edges = edges.isel({name: rows.reshape(wanted.shape)})
    return xr.Variable(edges.dims, cf.loaded(edges), encoding={"_FillValue": None})


def _share_time_units(coordinate: xr.Variable, edges: xr.Variable) -> None:
    """Left to itself, the writer would choose units for each."""
    if coordinate.dtype.kind == "m":
        units = "seconds"
    elif cf.holds_dates(edges):
        units = f"seconds since {str(edges.values.flat[0])[:10]}"
    else:
        return
    for variable in (coordinate, edges):
        variable.encoding |= {"units": units, "dtype": "float64", "_FillValue": None}


def _drop_dangling(result: xr.Dataset, variable: xr.Variable) -> None:
    attrs = variable.attrs
    for key in _REFERENCES:
        named = [word for word in str(attrs.get(key, "")).split() if not word.endswith(":")]
        if not all(word in result.variables for word in named):
            del attrs[key]
            if key == "formula_terms" and "standard_name" in attrs:  # which demands the terms
                attrs.setdefault("long_name", attrs["standard_name"].replace("_", " "))
                del attrs["standard_name"]
                attrs.pop("computed_standard_name", None)
    if isinstance(stated := attrs.get("cell_methods"), str):
        known = {*variable.dims, *result.coords, *_GENERAL_AXES}
        entries = _CELL_METHOD.finditer(stated)
        kept = [one[0] for one in entries if known.issuperset(one[1].replace(":", " ").split())]
        attrs["cell_methods"] = "".join(kept).strip()
        if not kept:
            del attrs["cell_methods"]


def _mend_units(name: Hashable, variable: xr.Variable, is_fit: bool) -> None:
    attrs, units = variable.attrs, str(variable.attrs.get("units", ""))
    if _FRACTIONAL_POWER.search(units):  # UDUNITS would read "s-1.5" as 0.5 s-1
        attrs[cf.FRACTIONAL_UNITS] = attrs.pop("units")
    elif _TEMPERATURE.search(units):
        is_spread = str(name).endswith("_sd") or name in ("rmse", "crps")
        if is_spread or (is_fit and name != "intercept"):
            attrs["units_metadata"] = "temperature: difference"


def _evenly_chunked(result: xr.Dataset) -> xr.Dataset:
    """One size of chunk along each dimension, for all variables."""
    lazy = {name: v for name, v in result.variables.items() if v.chunks is not None}
    sizes: dict[Hashable, int] = {}
    for name in sorted(lazy, key=lambda name: (name in result.coords, -lazy[name].ndim)):
        for dim, chunks in lazy[name].chunksizes.items():
            sizes.setdefault(dim, max(chunks))
    for variable in lazy.values():
        variable.data = variable.data.rechunk([sizes[d] for d in variable.dims], method="tasks")
    return result
