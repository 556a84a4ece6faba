"""Reading ``where=``, and other maps that a user lays over a result."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xspde.families.base import Family, Target
from xspde.geometry.sites import embed
from xspde.inference.screening import screen
from xspde.labels import conventions as cf
from xspde.labels.places import companion
from xspde.verbs.transforms import by_slice


def named_map(data: xr.Dataset, target: Target, name: str, role: str) -> xr.DataArray:
    """A variable of ``at=``, or else of the data."""
    source = target.source if name in target.source.variables else data
    cf.require_variable(source, name, role)
    return source[name]


def matched_map(
    family: Family, data: xr.Dataset, target: Target, given: xr.DataArray, role: str
) -> xr.Variable:
    """With its coordinates matched to the result's."""
    labels: dict[Hashable, Any] = {**data.indexes, **target.carried}
    for dim in set(given.indexes) & set(labels):
        if not np.array_equal(given[dim], labels[dim]):
            try:
                given = given.sel({dim: np.asarray(labels[dim])})
            except KeyError:
                raise ValueError(
                    f"The {role} lacks some of the result's {dim!r}. Put it on the same grid "
                    "with .interp()."
                ) from None
    allowed = family.places.loop(data.variables[family.names[0]]) | target.places.sizes
    return companion(xr.Dataset({"map": given.variable}), "map", role, allowed)


def mask_of(
    ds: xr.Dataset, family: Family, data: xr.Dataset, target: Target, where: Any
) -> list[xr.Variable]:
    """For each field, true or false at the targets. ``data`` is a selection of ``ds``."""
    if isinstance(where, str) and where == "observed":
        seen = (_observed(ds, family, data, names) for names in family.fields)
        return [_at_targets(one, family, target) for one in seen]
    if isinstance(where, str):
        where = named_map(data, target, where, "mask")
    if not isinstance(where, xr.DataArray):
        raise TypeError(
            "where= takes 'observed', a DataArray such as ds.lat > 60, or the name of a mask, and "
            f"not {type(where).__name__}."
        )
    mask = matched_map(family, data, target, where, "mask")
    if mask.dtype.kind != "b":
        # A packed 0 or 1 is not exact.
        is_other = (abs(mask) > 1e-3) & (abs(mask - 1) > 1e-3)
        if is_other.any():
            raise ValueError("where= holds more than 0 and 1. Make it true or false, as by > 0.5.")
        mask = mask > 0.5
    return [mask] * len(family.fields)


def _observed(
    ds: xr.Dataset, family: Family, data: xr.Dataset, names: list[Hashable]
) -> xr.Variable:
    """Where the whole record has a value at some time. Each level has its own mask."""
    field, coords = ds[names[0]], family.recipe.coords or {}
    own = family.places.site_sizes
    times = [dim for dim in field.dims if dim not in own and cf.is_time_dim(ds, dim, coords)]
    times += [dim for dim in family.places.sizes if dim not in own and dim not in times]
    others = [dim for dim in field.indexes if dim in field.dims and dim not in (*own, *times)]
    chosen = {dim: data[dim] for dim in others if not data[dim].equals(ds[dim])}
    seen = xr.Variable((), False)
    for name in names:
        values = by_slice(_screened, ds[name].sel(chosen).variable, family)
        seen = seen | values.notnull().any(times)
    return seen


def _screened(values: np.ndarray) -> np.ndarray:
    return screen(values)[0]


def _at_targets(seen: xr.Variable, family: Family, target: Target) -> xr.Variable:
    """Each target takes the value of the nearest of the data's positions."""
    space, to = family.space, target.places.space
    if to is None or to is space:
        return seen
    own, wanted = (embed(one.sites.points(), one.sites.manifold) for one in (space, to))
    known = np.flatnonzero(~np.isnan(own).any(axis=1))
    nearest = known[cKDTree(own[known]).query(np.nan_to_num(wanted))[1]]
    others = {dim: size for dim, size in seen.sizes.items() if dim not in space.dims}
    flat = seen.transpose(*others, *space.dims).data.reshape(*others.values(), -1)
    return xr.Variable((*others, *to.dims), flat[..., nearest].reshape(*others.values(), *to.shape))
