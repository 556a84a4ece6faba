"""Reading ``at=`` and ``times=``: where results are wanted, and which coordinates they carry."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xspde.families.base import Family, Target
from xspde.families.registry import family_of
from xspde.labels import conventions as cf
from xspde.labels.places import Places
from xspde.labels.space import as_dataset
from xspde.labels.time import NoTimeError, Time, find_time
from xspde.limits import MAX_SITES, require_count
from xspde.status import warn


def select_slices(family: Family, data: xr.Dataset, at: Any) -> xr.Dataset:
    """The data's slices that ``at`` lists. A Dataset of fields serves only as a grid."""
    given, field = as_dataset(at), data[family.names[0]]
    is_template = isinstance(at, xr.Dataset | xr.DataArray)
    for dim in given.coords:
        is_other = dim in family.places.sizes or dim not in field.coords or field[dim].ndim > 1
        if is_other or given[dim].dims not in ((), (dim,)) or (is_template and not given[dim].ndim):
            continue
        if field[dim].dims not in ((), (dim,)) or (family.space and dim in family.space.variables):
            continue
        own, wanted = (xr.IndexVariable(dim, np.atleast_1d(a[dim].values)) for a in (field, given))
        if own.equals(wanted):
            continue
        if is_template and given.data_vars:
            if not set(own.values.tolist()) <= set(wanted.values.tolist()):
                warn(
                    f"at= serves as a grid: the result is for the data's {dim!r}, not for its own."
                )
            continue
        try:
            data = data if field[dim].ndim else data.expand_dims(dim)
            data = data.sel({dim: given[dim].values})
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"{type(family.model).__name__} does not span {dim!r}, so at= may only pick among "
                f"the data's values of it. Drop {dim!r} from at=, or for new times use smooth()."
            ) from None
    return data


def find_target(family: Family, data: xr.Dataset, at: Any = None, times: Any = None) -> Target:
    space, time, own = family.space, family.time, family.places
    carried, source, dim = _carried(family, data), data, own.time_dim
    replaced: list[Hashable] = []
    if at is not None:
        is_template, at = isinstance(at, xr.Dataset | xr.DataArray), as_dataset(at)
        stamp = _time_in(at, time) if time else None
        # One step picked from a Dataset serves as a grid, and not as a time.
        if stamp is not None and (at.variables[stamp].ndim or not is_template):
            times = at.variables[stamp].values
        if _moves(family, data, at, times is not None):
            family_of(family.model, "places")
            space, source = space.locate(at), at
            require_count(space.sites.size, MAX_SITES, "points in at=", "Predict tile by tile.")
            replaced = [*family.space.dims, *family.space.variables]
            carried = {k: v for k, v in carried.items() if time and k == time.name}
            carried |= space.carried(at)
            if times is not None and set(at.variables[stamp].dims) & set(space.dims):
                dim = at.variables[stamp].dims[0]
            elif own.is_scattered:
                dim = time.name
            if clash := [d for d in space.dims if d in own.loop(data.variables[family.names[0]])]:
                raise ValueError(
                    f"at= lies along {clash[0]!r}, as the data's slices do. Rename it."
                )
            if times is not None:
                carried.pop(stamp, None)
        names = family.recipe.covariates
        if names and (source is at or all(name in at.variables for name in names)):
            source = _same_slices(at, data, own)
    if own.is_scattered and (space is family.space) != (times is None):
        raise ValueError(
            "Each observation has its own position and time, so a target needs both, as in "
            f"predict(fit, at={{{family.space.names[0]!r}: [...], {time.name!r}: [...]}})."
        )
    if times is None:
        return Target(Places(space, dim, own.times), source, carried, tuple(replaced))
    carried[time.name] = xr.Variable([dim], time.labels(times), time.coordinate.attrs)
    places = Places(space, dim, time.offsets(times))
    return Target(places, source, carried, (*replaced, time.dim), times)


def _moves(family: Family, data: xr.Dataset, at: xr.Dataset, sets_times: bool) -> bool:
    """Whether ``at`` asks for other positions than the data's."""
    if not family.time:
        return True
    field = data[family.names[0]]
    names = [key for key, coord in field.coords.items() if coord.ndim and not family.space]
    names = [key for key in names if family.time.dim not in field[key].dims]
    names += family.space.names if family.space else []
    given = [key for key, v in at.variables.items() if key in names or cf.role_of(key, v)]
    if not (given or sets_times):
        raise ValueError(f"at= must hold {cf.listed([*names, family.time.name])}, or some.")
    if "places" in family.supports:
        return bool(given)
    return not all(key in data and np.array_equal(at[key], data[key]) for key in given)


def _carried(family: Family, data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The times, positions and grid mapping, which a file may hold as data variables."""
    name, time = family.names[0], family.time
    carried = {}
    if time and time.name in data.variables and time.name not in data.indexes:
        carried[time.name] = data.variables[time.name].to_base_variable()
    if family.space:
        return family.space.carried(data) | carried
    field = data.variables[name]
    mappings = cf.text(field, "grid_mapping").replace(":", "").split()
    return carried | {
        key: variable.to_base_variable()
        for key, variable in data.variables.items()
        if key != name and key not in data.indexes and set(variable.dims) <= set(field.dims)
        if (key in mappings and cf.is_grid_mapping(variable))
        or (time.dim not in variable.dims and cf.role_of(key, variable))
    }


def _same_slices(at: xr.Dataset, data: xr.Dataset, places: Places) -> xr.Dataset:
    """Pick from ``at`` the data's times, levels and so on, so that its covariates match."""
    labels = {
        dim: data[dim].values
        for dim in at.indexes
        if dim in data.coords and dim not in places.sizes and data[dim].dims in ((), (dim,))
        if not at[dim].variable.equals(data[dim].variable)
    }
    try:
        return at.sel(labels)
    except KeyError:
        raise ValueError(
            f"at= lacks covariates for some of the data's {list(labels)}. Add them."
        ) from None


def _time_in(at: xr.Dataset, time: Time) -> Hashable | None:
    if time.name in at.variables:
        return time.name
    try:
        return find_time(at).name
    except NoTimeError:
        return None
