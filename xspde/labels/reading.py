"""The one step between a user's object and every verb and plot."""

from typing import Any

import xarray as xr
from xarray.indexes import PandasIndex

from xspde.labels.implied import with_implied_positions
from xspde.labels.values import decoded


def as_declared(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with the values and positions that it declares. No field is read or changed."""
    return with_implied_positions(with_plain_values(ds))


def with_plain_values(obj: Any) -> Any:
    """A Dataset or DataArray whose variables are `decoded`, and whose axes have an index."""
    if isinstance(obj, xr.DataArray):
        return with_plain_values(obj.to_dataset(name="__values__"))["__values__"].rename(obj.name)
    obj = with_indexes(obj)
    stacked = {name for name in obj.xindexes if obj.xindexes.is_multi(name)}
    found = {name: decoded(name, v) for name, v in obj.variables.items() if name not in stacked}
    changed = {name: v for name, v in found.items() if v is not obj.variables[name]}
    if not changed:
        return obj
    coords = {name: changed.pop(name) for name in list(changed) if name in obj.coords}
    return obj.assign_coords(coords).assign(changed)


def with_indexes(ds: xr.Dataset) -> xr.Dataset:
    """Slices are matched by pandas indexes, which an axis may lack or have another kind of."""
    other = [k for k, index in ds.xindexes.items() if not isinstance(index, PandasIndex)]
    ds = ds.drop_indexes(other) if other else ds
    bare = {
        name: xr.IndexVariable(v.dims, decoded(name, v).values, decoded(name, v).attrs, v.encoding)
        for name, v in ds.variables.items()
        if v.dims == (name,) and name not in ds.xindexes
    }
    return ds.assign_coords(bare) if bare else ds
