"""``--select`` and ``--every``."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels.time import Time

# Selecting by a coordinate of two dimensions leaves a box, in which this marks the matches.
REGION = "__region__"


def select(ds: xr.Dataset, text: str) -> xr.Dataset:
    """By NAME=VALUE, NAME=FIRST..LAST or a list of those. A bare dimension counts from 0."""
    name, _, wanted = (part.strip() for part in text.partition("="))
    if not wanted:
        raise ValueError(f"--select takes such as level=500 or latitude=40..50, not {text!r}.")
    if name not in ds.dims:
        cf.require_variable(ds, name, "coordinate")
    coordinate = ds[name].variable
    is_kept = np.zeros(coordinate.shape, dtype=bool)
    for part in wanted.split(","):
        try:
            found = _matches(name, coordinate, part.strip())
        except (TypeError, ValueError, KeyError):
            found = np.array(False)
        if not found.any():
            values = pd.unique(coordinate.values.ravel())
            values = pd.Index(values).astype(str)
            shown = values if values.size <= 20 else [*values[:3], "...", values[-1]]
            raise ValueError(
                f"--select {name}={part} matches nothing among {', '.join(map(str, shown))}."
            )
        is_kept |= found
    if is_kept.ndim > 1:
        region = xr.Variable(coordinate.dims, is_kept) & ds.variables.get(REGION, True)
        if not region.any():
            raise ValueError(f"--select {text} matches nothing within the selections before it.")
        ds, coordinate, is_kept = ds.assign_coords({REGION: region}), region, region.values
    kept: dict[Hashable, Any] = {}
    for axis, dim in enumerate(coordinate.dims):
        index = np.flatnonzero(is_kept.any(axis=tuple(np.delete(np.arange(is_kept.ndim), axis))))
        kept[dim] = slice(index[0], index[-1] + 1) if is_kept.ndim > 1 else index
        if dim == name and index.size == 1 and ".." not in wanted:
            kept[dim] = index[0]
    return ds.isel(kept)


def within(ds: xr.Dataset, names: Iterable[Hashable], region: xr.Variable | None) -> xr.Dataset:
    """With NaN outside the region, for those of ``names`` that lie on its grid."""
    if region is None:
        return ds
    fields = {name: ds[name] for name in names if set(region.dims) <= set(ds[name].dims)}
    return ds.assign({n: f.copy(data=f.variable.where(region).data) for n, f in fields.items()})


def _matches(name: str, coordinate: xr.Variable, text: str) -> Array:
    first, dots, last = text.partition("..")
    last = last if dots else first
    values = coordinate.values
    if cf.holds_dates(coordinate):  # A date stands for the whole of its year, month, day or hour.
        index = xr.IndexVariable("time", np.unique(values)).to_index().dropna()
        return np.isin(values, index[index.slice_indexer(first or None, last or None)])
    if values.dtype.kind == "m":
        low, high = (pd.Timedelta(end or 0).to_numpy() for end in (first, last))
        return ((values >= low) | (not first)) & ((values <= high) | (not last))
    if not cf.is_numeric(coordinate):
        return np.char.strip(values.astype(str)) == text
    low, high = float(first or "-inf"), float(last or "inf")
    slack = 1e-6 * abs(values) * (values % 1 != 0)  # the rounding of float32
    role = cf.role_of(name, coordinate)
    if role and (role.kind, role.axis) == ("geographic", "x") and abs(high - low) < 360:
        return (values - low + slack) % 360 <= (high - low) % 360 + 2 * slack
    return (values >= min(low, high) - slack) & (values <= max(low, high) + slack)


def seconds_in(interval: str, option: str) -> float:
    try:
        seconds = pd.Timedelta(interval.replace("d", "D").replace("Day", "day")).total_seconds()
    except ValueError:
        seconds = 0.0
    if not seconds >= 1:
        raise ValueError(f"{option} takes an interval such as 30min, 1h or 1D, not {interval!r}.")
    return seconds


def every(ds: xr.Dataset, time: Time, interval: str) -> xr.Dataset:
    """The step nearest to each whole multiple of the interval, if one is within a quarter of it."""
    if not time.in_seconds:
        raise ValueError(f"--every needs times with a unit, and {time.name!r} has none.")
    seconds = time.values
    if time.origin is not None:
        start = pd.Timestamp(time.origin) if time.coordinate.dtype.kind == "M" else time.origin
        seconds = seconds + 3600 * start.hour + 60 * start.minute + start.second
    counts = seconds / seconds_in(interval, "--every")
    misses = pd.Series(abs(counts - np.round(counts)))
    is_kept = (misses == misses.groupby(np.round(counts)).transform("min")) & (misses <= 0.25)
    if misses[is_kept].median() == 0:  # In a regular record, a near miss is at an end or a gap.
        is_kept &= misses == 0
    if not is_kept.any():
        raise ValueError(f"No step of {time.name!r} is near a multiple of {interval}.")
    return ds.isel({time.dim: np.flatnonzero(is_kept)})
