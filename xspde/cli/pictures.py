"""The picture of each command."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xspde.cli.grids import grid_around
from xspde.cli.job import Job
from xspde.cli.summaries import first_slice
from xspde.cli.variables import wind_among
from xspde.families.registry import family_of
from xspde.labels import conventions as cf
from xspde.labels.fit_format import read_recipe
from xspde.plot.canvas import Canvas
from xspde.plot.text import label

_MOST_TIMES = 4
_MOST_POINTS = 20_000
# One slice: the data there, if they are known, and a prediction.
Row = tuple[xr.Dataset | None, xr.Dataset]


def mapped_names(job: Job) -> list[Hashable]:
    wind = wind_among(job.data, job.names)
    return job.names[:1] if wind is None else [wind.u, wind.v]


def first_row(job: Job, fit: xr.Dataset) -> Row:
    """The first slice that has a fit, predicted on the data's grid or on one around stations."""
    recipe, space = read_recipe(fit), job.space
    family = family_of(recipe.model)
    spanned = [*(space.dims if space else ())]
    spanned += [job.time.dim] if family.spans_time(recipe.model) else []
    first = first_slice(fit)
    chosen = {dim: first.get(dim, 0) for dim in job.data[job.names[0]].dims if dim not in spanned}
    fit, data = fit.isel(first), job.data.isel(chosen)
    if family.components == 1 and "variable" in fit.dims:
        fit = fit.sel(variable=[str(name) for name in mapped_names(job)])
    at = None
    # Covariates are known only at the stations.
    if space and job.is_stations and not (recipe.covariates or recipe.model.inputs):
        at = grid_around(space, None, has_border=True)
    if space and family.spans_time(recipe.model):
        time = job.time
        times = time.coordinate.values[:1]
        if at is None:
            prediction = data.spde.smooth(fit=fit, times=times)
        else:
            prediction = data.spde.predict(fit, at=at.assign_coords({time.name: times}))
        is_first = np.flatnonzero(time.coordinate.values == times[0])
        step = {time.dim: is_first if time.dim in space.dims else 0}
        return data.isel(step), prediction.squeeze().compute()
    return data, data.spde.predict(fit, at=at).compute()


def rows_of(job: Job, result: xr.Dataset, fit: xr.Dataset | None) -> list[Row]:
    """A few times from all along a result, at one level and member."""
    field, first = result[job.names[0]], {} if fit is None else first_slice(fit)
    spanned = [job.time.dim] if job.space is None else job.space_in(result, job.names[0]).dims
    loop = [dim for dim in field.dims if dim not in spanned]
    slices = [{dim: first.get(dim, 0) for dim in loop}]
    if time := next((dim for dim in loop if cf.is_time_dim(result, dim, job.coords)), None):
        steps = np.linspace(slices[0][time], field.sizes[time] - 1, _MOST_TIMES)
        slices = [slices[0] | {time: step} for step in np.unique(steps.round().astype(int))]
    rows: list[Row] = []
    for chosen in slices:
        is_aligned = all(dim in job.data.dims and job.data[dim].equals(result[dim]) for dim in loop)
        rows.append((job.data.isel(chosen) if is_aligned else None, result.isel(chosen).compute()))
    return rows


def beside_data(job: Job, row: Row) -> Any:
    """The predicted wind, or a field beside its data."""
    (data, prediction), names = row, mapped_names(job)
    assert data is not None
    if len(names) == 2:
        return prediction.spde.plot.wind(*names, coords=job.coords).figure
    return data.spde.plot.compare(prediction, names[0], coords=job.coords)


def maps(job: Job, rows: Sequence[Row], scores: xr.Dataset | None = None) -> Any:
    """The field and its sd in each row, and then held-out predictions against the data."""
    names = mapped_names(job)
    if job.space is None:
        return rows[0][1].spde.plot.series(names[0], data=rows[0][0])
    spaces = [job.space_in(prediction, names[0]) for _, prediction in rows]
    canvases = [Canvas(space, None, None) for space in spaces]
    aspect = np.clip(canvases[0].aspect(canvases[0].view(canvases[0].xy, margin=0)), 0.3, 1.3)
    columns, height = 2 + (scores is not None), 4.4 * aspect + 0.9
    figure = plt.figure(figsize=(6 * columns, height * len(rows)), layout="constrained")
    for index, ((data, prediction), canvas) in enumerate(zip(rows, canvases, strict=True)):
        left, right = (
            figure.add_subplot(
                len(rows), columns, index * columns + i, projection=canvas.projection
            )
            for i in (1, 2)
        )
        plot, coords = prediction.spde.plot, job.coords_in(prediction)
        if len(names) == 2:
            plot.wind(*names, ax=left, coords=coords)
        else:
            shading = plot.field(names[0], ax=left, coords=coords)
            if data is not None and job.is_stations and spaces[index].grid:
                _add_stations(left, data, names[0], job, shading)
        plot.sd(names[0], ax=right, coords=coords)
    if scores is not None:
        _held_out(figure.add_subplot(1, columns, columns), job, scores)
    return figure


def _add_stations(ax: Any, data: xr.Dataset, name: Hashable, job: Job, shading: Any) -> None:
    values = data[name].values.ravel()
    x, y = Canvas(job.space_in(data, name), getattr(ax, "projection", None), ax).xy.T
    seen = np.isfinite(values)
    style = {"cmap": shading.cmap, "norm": shading.norm, "edgecolors": "black", "linewidths": 0.5}
    size = np.clip(3000 / max(seen.sum(), 1), 4, 45)
    ax.autoscale(False)
    ax.scatter(x[seen], y[seen], size, values[seen], zorder=5, **style)


def _held_out(ax: Any, job: Job, scores: xr.Dataset) -> None:
    observed = job.data[job.names[0]]
    stride = int(np.ceil((observed.size / _MOST_POINTS) ** (1 / observed.ndim)))
    some = {dim: slice(None, None, stride) for dim in observed.dims}
    predicted = scores[job.names[0]].transpose(*observed.dims).isel(some).values.ravel()
    ax.plot(observed.isel(some).values.ravel(), predicted, ".", alpha=0.6)
    ax.set_aspect("equal", adjustable="datalim")
    for value in predicted[np.isfinite(predicted)][:1]:
        ax.axline((value, value), slope=1, color="black", linewidth=0.8)
    ax.set(xlabel=label(observed, 40), ylabel="Predicted from the other values")
