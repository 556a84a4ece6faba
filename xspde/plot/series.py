"""One place's smoothed series, with its band and the data."""

from collections.abc import Hashable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.special import ndtri

from xspde.geometry.sites import embed
from xspde.labels import conventions as cf
from xspde.labels.reading import as_declared
from xspde.labels.space import as_dataset, find_space
from xspde.labels.time import Time, find_time
from xspde.plot.curves import positions, tick_dates
from xspde.plot.text import label, require_same_units, selection_title

_Z95 = ndtri(0.975)


def series(
    ds: xr.Dataset,
    name: Hashable | None,
    at: Mapping[Hashable, float] | None,
    data: xr.Dataset | xr.DataArray | None,
    coords: Any,
    ax: Any,
    figsize: Any,
) -> Any:
    names = [key for key in ds.data_vars if f"{key}_sd" in ds.data_vars]
    if name is None and len(names) == 1:
        name = names[0]
    if name not in names:
        if not names:
            raise ValueError("A band needs a variable and its sd: plot the result of smooth().")
        raise ValueError(f"Name the variable to draw, one of {cf.listed(names)}.")
    time = find_time(ds, name, coords)
    point = _one_series(ds, name, at, coords, time)[[name, f"{name}_sd"]].compute()
    x, x_label = positions(xr.DataArray(time.coordinate, name=time.name))
    order = np.argsort(time.values, kind="stable")
    x = x[order]
    mean, sd = (point[key].values[order] for key in (name, f"{name}_sd"))

    if ax is None:
        ax = plt.subplots(figsize=figsize or (8.5, 3.6), layout="constrained")[1]
    (line,) = ax.plot(x, mean, marker="o" if x.size == 1 else "", label="mean")
    band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "label": "95% interval"}
    ax.fill_between(x, mean - _Z95 * sd, mean + _Z95 * sd, **band)
    if data is not None:
        data = as_dataset(data.rename(name) if isinstance(data, xr.DataArray) else data)
        data = as_declared(data)
        cf.require_variable(data, name)
        require_same_units(data[name], ds[name])
        own = find_time(data, name, coords)
        chosen = {d: point[d].values for d in data[name].dims if d in point.coords and d != own.dim}
        data = data.sel(chosen)
        if at is None:
            data = data.isel(_same_place(data[name], point, own.dim))
        observed = _one_series(data, name, at, coords, own)[name].values
        own_x = positions(xr.DataArray(own.coordinate, name=own.name))[0]
        ax.plot(own_x, observed, ".", color="0.2", ms=4, label="data")
    tick_dates(ax.xaxis, x)
    ax.set(xlabel=x_label, ylabel=label(ds[name], 36))
    ax.set_title(selection_title(point[name]), fontsize="medium")
    ax.grid(alpha=0.3)
    low, high = ax.dataLim.intervaly
    ax.update_datalim([(0, high + 0.12 * (high - low))], updatex=False)  # Room for the legend.
    ax.autoscale_view()
    ax.legend(frameon=False, ncols=3, loc="upper left")
    return ax.figure


def _one_series(ds: xr.Dataset, name: Hashable, at: Any, coords: Any, time: Time) -> xr.Dataset:
    if at is not None and ds[name].ndim > 1:
        ds = ds.isel(_nearest(ds, name, at, coords))
    others = [dim for dim in ds[name].dims if dim != time.dim]
    if many := [dim for dim in others if ds.sizes[dim] > 1]:
        raise ValueError(
            f"A series is of one place, and {name!r} still runs along {cf.listed(many)}. Give the "
            f"position, as in at={{'lon': 5, 'lat': 50}}, or select with .isel({many[0]}=0)."
        )
    return ds.squeeze(others)


def _same_place(field: xr.DataArray, point: xr.Dataset, time: Hashable) -> dict[Hashable, Any]:
    """Where ``point`` was selected, along dimensions that have no index, as for stations."""
    same = xr.Variable((), True)
    for key, coord in field.coords.items():
        if coord.ndim and time not in coord.dims and key in point.coords:
            same = same & (coord.variable == point.variables[key])
    found = np.argwhere(same.values)
    return dict(zip(same.dims, found[0], strict=True)) if len(found) == 1 else {}


def _nearest(ds: xr.Dataset, name: Hashable, at: Any, coords: Any) -> dict[Hashable, Any]:
    space = find_space(ds, name, coords)
    target = space.locate(at).sites
    if target.size != 1:
        raise ValueError(f"at= must be one position, and it holds {target.size}.")
    sites, wanted = (embed(s.points(), space.sites.manifold) for s in (space.sites, target))
    distances = np.linalg.norm(sites - wanted, axis=1)
    nearest = int(np.nanargmin(distances))
    spacing = np.linalg.norm(sites - sites[nearest], axis=1)
    spacing = np.sort(spacing[spacing > 0])[:8]
    if spacing.size and distances[nearest] > 2 * spacing[-1]:
        raise ValueError(f"at={at!r} lies outside the data. Give a position among them.")
    return dict(zip(space.dims, np.unravel_index(nearest, space.shape), strict=True))
