"""Long tables and CF ragged arrays, which hold all stations and times along one dimension."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels.dates import from_seconds
from xspde.labels.positions import find_pairs
from xspde.labels.rounds import (
    LONGEST_ROUND,
    first_rows,
    group_codes,
    is_too_sparse,
    nominal_times,
)
from xspde.labels.time import find_time, times_along
from xspde.status import warn

# With fewer stations at a time, it is a track or a mooring and no network.
_FEWEST_ON_A_MAP = 3
# The dimension of a padded array's values. Its coordinate says where in the array each lay.
_UNPADDED = "padded_index"


def without_ragged_arrays(ds: xr.Dataset) -> xr.Dataset:
    """With what a ragged array says of each station repeated for each of its observations."""
    pointers = [
        name
        for name, variable in ds.variables.items()
        if variable.ndim == 1
        if cf.text(variable, "sample_dimension") in ds.dims
        or cf.text(variable, "instance_dimension") in ds.dims
    ]
    if not pointers:
        return _without_padding(ds)
    # Counts come last: a profile takes its station's position before its levels take both.
    name = min(pointers, key=lambda name: bool(cf.text(ds.variables[name], "sample_dimension")))
    pointer = ds.variables[name]
    numbers = np.nan_to_num(cf.loaded(pointer), nan=-1).astype(int)
    if sample := cf.text(pointer, "sample_dimension"):
        instance, index = pointer.dims[0], np.repeat(np.arange(numbers.size), numbers.clip(0))
        if index.size != ds.sizes[sample]:
            raise ValueError(
                f"{name!r} counts {index.size} observations, but {sample!r} has "
                f"{ds.sizes[sample]}. A ragged array cannot be selected from: use all of it."
            )
    else:
        sample, instance = str(pointer.dims[0]), cf.text(pointer, "instance_dimension")
        ds, index = ds.isel({sample: numbers >= 0}), numbers[numbers >= 0]
        if index.max(initial=0) >= ds.sizes[instance]:
            raise ValueError(f"{name!r} points beyond {instance!r}. Use all of the ragged array.")
    ds = ds.drop_vars([name])
    labels = [key for key, variable in ds.data_vars.items() if instance in variable.dims]
    ds = ds.set_coords(labels).isel({instance: xr.Variable(sample, index)}, missing_dims="ignore")
    return without_ragged_arrays(ds)


def _padded_times(ds: xr.Dataset) -> xr.Variable | None:
    """CF's ``time(station, obs)``, in which each station has its own times and then padding."""
    roles = [(cf.role_of(n, v), v.dims) for n, v in ds.variables.items() if v.ndim == 1]
    along = [{dims[0] for role, dims in roles if role and role.axis == axis} for axis in "xy"]
    for name, times in ds.variables.items():
        is_named = cf.has_time_name(name) or cf.text(times, "standard_name") == "time"
        others = [dim for dim in times.dims if dim not in along[0] & along[1]]
        if times.ndim != 2 or len(others) != 1 or not (is_named and cf.declares_time(times)):
            continue
        (dim,) = others
        is_labelled = any(v.dims == (dim,) and cf.declares_time(v) for v in ds.variables.values())
        if dim in ds.indexes:  # Unless it only counts, it says which values belong on one map.
            is_labelled |= cf.has_time_name(dim) or not ds.indexes[dim].equals(
                pd.RangeIndex(ds.sizes[dim])
            )
        if not is_labelled:
            return times.transpose(..., dim)
    return None


def _without_padding(ds: xr.Dataset) -> xr.Dataset:
    if (times := _padded_times(ds)) is None:
        return ds
    index = np.flatnonzero(~pd.isna(cf.loaded(times)))
    cells = zip(times.dims, np.unravel_index(index, times.shape), strict=True)
    labels = [key for key, v in ds.data_vars.items() if times.dims[1] not in v.dims and v.ndim]
    rows = ds.set_coords(labels).isel({dim: xr.Variable(_UNPADDED, own) for dim, own in cells})
    return rows.assign_coords({_UNPADDED: index})


def with_padding(result: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """What lies at the values of ``ds``, in their own shape if that is a padded array."""
    if _UNPADDED not in result.indexes or (times := _padded_times(ds)) is None:
        return result
    found = result.indexes[_UNPADDED].get_indexer(np.arange(times.size)).reshape(times.shape)
    rows = xr.Variable(times.dims, found)
    fields = {
        name: field.variable.isel({_UNPADDED: rows}).where(rows >= 0)
        for name, field in result.data_vars.items()
        if _UNPADDED in field.dims
    }
    labels = {
        name: ds.variables[name]
        for name, label in result.coords.items()
        if _UNPADDED in label.dims and name in ds.variables
    }
    return result.drop_dims(_UNPADDED).assign(fields).assign_coords(labels)


@dataclass(frozen=True, eq=False)
class LongTable:
    """Each row along ``dim`` has a ``place``, numbered from 0, and one of ``times``."""

    ds: xr.Dataset
    dim: Hashable
    time: Hashable
    times: Array
    positions: tuple[Hashable, ...]
    place: Array

    def rounds(self) -> Array | None:
        """The time of each row's map, or None if positions do not repeat in time."""
        known = ~pd.isna(self.times)
        times, place = self.times[known], group_codes(self.place[known])
        if times.dtype.kind == "M":
            seconds = (times.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        else:
            attrs = self.ds.variables[self.time].attrs
            axis = find_time(xr.Dataset(coords={"time": ("time", times, attrs)}))
            # Steps that have no unit are a round each.
            seconds = axis.values if axis.in_seconds else group_codes(times) * 9 * LONGEST_ROUND
        nominal = nominal_times(place, seconds)
        if nominal is None:
            return None
        labels = self.times.copy()
        if times.dtype.kind == "M":
            labels[known] = np.where(nominal == seconds, times, from_seconds(nominal))
        else:  # The time of the report that is nearest to its round's.
            order, which = np.argsort(abs(seconds - nominal)), group_codes(nominal)
            labels[known] = times[order][first_rows(which[order])][which]
        return labels

    def are_maps(self, rounds: Array) -> bool:
        """Whether there are several ``rounds``, each with enough stations to be fitted."""
        step = group_codes(rounds)
        if pd.Series(rounds).nunique() == 1:
            return False
        if np.median(np.bincount(step)[step]) >= _FEWEST_ON_A_MAP:
            return True
        warn(
            f"Positions repeat at different {self.time!r}, but too few share a time to make a map "
            "of each, so all are fitted as one. xspde.Heat() allows for their times."
        )
        return False


def find_long_table(ds: xr.Dataset, name: Hashable, coords: cf.Coords) -> LongTable | None:
    """If the positions and the times of ``name`` all lie along one dimension."""
    try:
        pairs = find_pairs(ds, name, coords)
    except ValueError:  # The verb says what is wrong, if it needs positions.
        return None
    pair = pairs.get("geographic") or next(iter(pairs.values()))
    dim, *others = pair.dims(ds)
    if others or pair.x == dim or ds.sizes[dim] == 0:
        return None
    if any(cf.is_time_dim(ds, other, coords) for other in set(ds[name].dims) - {dim}):
        return None
    found = times_along(ds, name, dim, coords)
    if found is None or found[0] in pair.names or pd.isna(found[1]).all():
        return None
    positions = [cf.loaded(ds.variables[n]) for n in pair.names if ds.variables[n].ndim]
    return LongTable(ds, dim, *found, pair.names, group_codes(*positions))


class Unstacked:
    """A long ``table`` over time and station, given each row's time in ``labels``."""

    def __init__(self, table: LongTable, labels: Array, fields: Sequence[Hashable]) -> None:
        self.table = table
        ds, dim, time = table.ds, table.dim, table.time
        self.station_dim = next(d for d in ("station", "site", "__site__") if d not in ds.dims)
        self.step, steps = pd.factorize(labels, sort=True)
        if lost := (self.step < 0).sum():
            warn(f"{lost} value(s) have no {time!r}, and are left out.")
        place = table.place
        # A second report from one place in one round counts as another station there.
        cell = pd.Series(group_codes(self.step, place))
        self.station = group_codes(place, cell.groupby(cell).cumcount().to_numpy())
        shape = len(steps), self.station.max() + 1
        if is_too_sparse(shape, labels.size):
            raise ValueError(
                f"These {labels.size} values lie at {shape[1]} positions and {shape[0]} times, too "
                "scattered to be fitted time by time. Select fewer times, or use xspde.Heat()."
            )
        rows = np.full((shape[0] + 1, shape[1]), -1)
        rows[self.step, self.station] = np.arange(labels.size)
        grid = xr.Variable((time, self.station_dim), rows[:-1])
        first = xr.Variable(self.station_dim, first_rows(self.station))

        def arranged(name: Hashable, variable: xr.Variable) -> xr.Variable:
            variable = variable.to_base_variable()
            is_label = name not in fields and variable.ndim == 1
            if is_label and (name in table.positions or _is_steady(variable, self.station)):
                return variable.isel({dim: first})
            spread = variable.isel({dim: grid})
            # Covariates stay finite in the gaps, which take the last row's.
            return spread.where(grid >= 0) if name in fields else spread

        along = {n: v for n, v in ds.variables.items() if dim in v.dims}
        moved = {n: arranged(n, v) for n, v in along.items() if n not in (dim, time)}
        attrs = {k: v for k, v in along[time].attrs.items() if k != "bounds"}
        if steps.dtype.kind == "M":
            attrs.pop("units", None)
        data = ds.drop_vars(list(along)).assign_coords({time: (time, np.asarray(steps), attrs)})
        self.data = data.assign(moved).set_coords([n for n in moved if n in ds.coords])

    def along_rows(self, result: xr.Dataset) -> xr.Dataset:
        """What lies at the data's own times and stations, put back in the table's rows."""
        ds, dim, time = self.table.ds, self.table.dim, self.table.time
        if self.station_dim not in result.dims:
            return result
        steps = result if time in result.dims else result.expand_dims(time)
        found = steps.indexes[time].get_indexer(self.data.indexes[time])
        step = np.append(found, -1)[self.step]
        rows = np.flatnonzero((step >= 0) | (self.step < 0))  # A fit may cover only some times.
        indexes = {time: step, self.station_dim: self.station}
        cells = {key: xr.Variable(dim, index[rows]) for key, index in indexes.items()}
        fields = {
            name: field.variable.isel(cells).where(xr.Variable(dim, step[rows] >= 0))
            for name, field in steps.data_vars.items()
            if self.station_dim in field.dims
        }
        kept = [n for n in ds.variables if n in ds.coords or n in result.coords]
        labels = {n: ds.variables[n].isel({dim: rows}) for n in kept if dim in ds.variables[n].dims}
        rest = result.drop_dims(self.station_dim)
        if any(time in field.dims for field in rest.data_vars.values()):
            labels.pop(time, None)  # It labels the scores of each map.
        else:
            rest = rest.drop_vars([time])
        plain = {n: v.to_base_variable() for n, v in labels.items()}
        return rest.assign(fields).assign_coords(plain)


def as_maps(ds: xr.Dataset, names: Sequence[Hashable], coords: cf.Coords) -> xr.Dataset:
    """Over time and station, if it is a long table that holds several maps."""
    table = find_long_table(ds, names[0], coords)
    rounds = None if table is None else table.rounds()
    if table is None or rounds is None or not table.are_maps(rounds):
        return ds
    return Unstacked(table, rounds, names).data


def _is_steady(variable: xr.Variable, station: Array) -> bool:
    is_loaded = variable.chunks is None
    return is_loaded and group_codes(station, variable.values).max() == station.max()
