"""Joining several files into one lazy Dataset."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.reading import with_plain_values
from xspde.labels.time import find_time

_OPTIONS: Any = {
    "join": "exact",
    "combine_attrs": "drop_conflicts",
    "coords": "different",
    "compat": "equals",
    "data_vars": "minimal",
}


def chunked_in_time(ds: xr.Dataset) -> xr.Dataset:
    """Text and cftime dates are small, and dask cannot size their chunks."""
    chunks = {dim: "auto" if cf.is_time_dim(ds, dim, {}) else -1 for dim in ds.dims}
    fields = {name: ds.variables[name] for name in ds.data_vars if ds[name].dtype.kind != "O"}
    return ds.assign({name: v.chunk({d: chunks[d] for d in v.dims}) for name, v in fields.items()})


def joined(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Files of the same variables continue each other, and others add variables."""
    groups: dict[frozenset, list[xr.Dataset]] = {}
    for part in parts:  # Each has its own packing, to which its valid range refers.
        part = with_plain_values(chunked_in_time(part))
        groups.setdefault(frozenset(part.data_vars), []).append(part)
    for group in groups.values():
        _require_same_units(group)
    try:
        first, *others = (_continued(group) for group in groups.values())
        for number, other in enumerate(others, 2):
            pair = [first, _with_own_positions(other, first, number)]
            first = xr.merge(
                pair, join="exact", compat="no_conflicts", combine_attrs="drop_conflicts"
            )
    except ValueError as error:
        raise ValueError(
            f"Cannot join the files, which must share a grid and differ in their times, levels or "
            f"variables: {error}"
        ) from None
    return first


def _require_same_units(parts: list[xr.Dataset]) -> None:
    for name, variable in parts[0].variables.items():
        if name in parts[0].data_vars or " since " in str(variable.attrs.get("units")):
            units = {cf.spelling(str(p[name].attrs.get("units", ""))) for p in parts if name in p}
            if len(units) > 1:
                raise ValueError(f"The files give {name!r} in different units. Convert them.")


def _continued(parts: list[xr.Dataset]) -> xr.Dataset:
    first = parts[0]
    if len(parts) == 1:
        return first
    for name in first.coords:  # Each file may hold one step, as a scalar.
        steps = {part[name].values.item() for part in parts if name in part and not part[name].ndim}
        if len(steps) == len(parts):
            fields = [key for key in first.data_vars if _has_steps([part[key] for part in parts])]
            return xr.concat(parts, name, **_OPTIONS | {"data_vars": fields}).sortby(name)
    differing = {
        dim
        for dim, index in first.indexes.items()
        if not all(index.equals(part.indexes.get(dim)) for part in parts)
    }
    for dim in first.dims:
        if cf.is_time_dim(first, dim, {}) and differing <= {dim}:
            if (record := _in_order(xr.concat(parts, dim, **_OPTIONS), dim)) is not None:
                return record
            raise ValueError(f"they hold the same {dim!r} twice.")
    whole = xr.combine_by_coords(parts, **_OPTIONS)
    assert isinstance(whole, xr.Dataset)
    widest = max(first.data_vars, key=lambda name: first[name].size)
    if whole[widest].size < sum(part[widest].size for part in parts):
        raise ValueError("they overlap.")
    return whole


def _has_steps(parts: list[xr.DataArray]) -> bool:
    """Maps do. The values at stations do, but not their names."""
    return parts[0].ndim > 1 or not all(parts[0].variable.equals(one.variable) for one in parts)


def _in_order(ds: xr.Dataset, dim: Hashable) -> xr.Dataset | None:
    """None if a time repeats. WRF and NEMO keep the times in a variable beside the dimension."""
    time = find_time(ds, coords={"time": dim})
    if dim in ds.indexes and not ds.indexes[dim].is_unique:
        time = find_time(ds.drop_vars([dim]), coords={"time": dim})
        if not time.in_seconds:
            return None
        ds = ds.assign_coords({dim: time.coordinate.values})
    order = np.argsort(time.values, kind="stable")
    if not np.diff(time.values[order]).all():
        return None
    return ds if (np.diff(order) > 0).all() else ds.isel({dim: order})


def _with_own_positions(ds: xr.Dataset, other: xr.Dataset, number: int) -> xr.Dataset:
    """NEMO's files of u and of v use the same names for the positions of different points."""
    names = {
        name: f"{name}_{number}"
        for name, variable in ds.variables.items()
        if variable.ndim == 2 and name in other.variables and cf.role_of(name, variable)
        if not variable.equals(other.variables[name])
    }
    if not names:
        return ds
    of_cells = cf.bounds_names(ds) | cf.measure_names(ds)
    grid = set(ds[next(iter(names))].dims)
    ds = ds.drop_vars([n for n in of_cells if n in ds and grid <= set(ds[n].dims)]).rename(names)
    for name in ds.data_vars:
        variable = ds.variables[name]
        words = [names.get(word, word) for word in cf.text(variable, "coordinates").split()]
        variable.attrs.pop("coordinates", None)
        variable.encoding["coordinates"] = " ".join(words)
    return ds
