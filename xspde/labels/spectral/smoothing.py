"""`smooth`, `filter`, `predict` and `sample` for `AdvectionDiffusion`."""

import operator
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.labels.checks import check_units, entropy, refuse_draw_dimension
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names, match_fit
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.space import as_dataset
from xspde.labels.spectral import source, statement
from xspde.labels.spectral.fitting import FitJob, evolving, fit_array, task_of
from xspde.labels.spectral.layout import Layout, find_layout
from xspde.labels.spectral.source import Reader, Source
from xspde.labels.spectral.window_job import WindowJob
from xspde.labels.spectral.windows import fit_spans, plan_windows
from xspde.labels.tasks import StatusReport
from xspde.models.advection import AdvectionDiffusion

_DRAWN_VALUES = 2**24


@dataclass(frozen=True)
class _Request:
    verb: str
    model: AdvectionDiffusion | None
    fit: xr.Dataset | None
    times: Any
    coords: Any
    geometry: str | None
    draws: int = 0
    seed: int = 0


def smooth(ds: xr.Dataset, names: Sequence[Hashable], **options: Any) -> xr.Dataset:
    return _run(ds, names, _Request("smooth", **options))


def filter(ds: xr.Dataset, names: Sequence[Hashable], **options: Any) -> xr.Dataset:
    return _run(ds, names, _Request("filter", **options))


def predict(ds: xr.Dataset, fit: xr.Dataset, *, at: Any, **placement: Any) -> xr.Dataset:
    names = fitted_names(ds, fit)
    times = _times_at(ds, names[0], at, **placement)
    return _run(ds, names, _Request("smooth", None, fit, times, **placement))


def sample(
    ds: xr.Dataset, fit: xr.Dataset, n: int, *, at: Any, seed: int | None, **placement: Any
) -> xr.Dataset:
    refuse_draw_dimension(ds)
    names = fitted_names(ds, fit)
    times = _times_at(ds, names[0], at, **placement)
    request = _Request("sample", None, fit, times, **placement, draws=n, seed=entropy(seed))
    return _run(ds, names, request)


def _times_at(ds: xr.Dataset, name: Hashable, at: Any, coords: Any, geometry: str | None) -> Any:
    """The times in ``at``, whose positions must be the data's own."""
    if at is None:
        return None
    at, layout = as_dataset(at), find_layout(ds, name, coords, geometry, periodic=False)
    own = {key: at.variables[key] for key in layout.space.names if key in at.variables}
    same = all(np.array_equal(own[key].values, ds.variables[key].values) for key in own)
    has_times = layout.time.name in at.variables
    if not same or not (own or has_times):
        raise ValueError(
            "AdvectionDiffusion gives results on the data's own grid, so at= may only set the "
            f"times, as at={{{layout.time.name!r}: ...}}. For other places, .interp() the result, "
            "or predict from a Matern fit."
        )
    return at[layout.time.name].values if has_times else None


def _run(ds: xr.Dataset, names: Sequence[Hashable], request: _Request) -> xr.Dataset:
    report = StatusReport()
    names = evolving(ds, names, request.coords, [getattr(request.model, "initial", None)])
    plans = [_Plan(ds, name, request) for name in names]
    is_lazy = any(plan.is_lazy for plan in plans)
    graphs = [plan.graph(report if is_lazy else None) for plan in plans]
    arrays = [fields for fields, _ in graphs]
    if not is_lazy:
        computed = source.compute([*arrays, *(status for _, status in graphs)], request.verb)
        arrays, statuses = list(computed[: len(plans)]), computed[len(plans) :]
        worst = [status.max(axis=(0, -1)).ravel() for status in statuses]
        report(np.concatenate(worst), [plan.name for plan in plans])
    return merge_fields([plan.labelled(array) for plan, array in zip(plans, arrays, strict=True)])


class _Plan:
    """One variable's share of a request."""

    def __init__(self, ds: xr.Dataset, name: Hashable, request: _Request) -> None:
        self.name, self.request = name, request
        model, self.fit = request.model, request.fit
        self.covariates: list[Hashable] = []
        if self.fit is not None:
            ds, self.fit, model, self.covariates = matched(ds, name, self.fit, request)
            model = request.model or model
        periodic = model is not None and model.periodic
        self.ds = ds
        self.layout = layout = find_layout(ds, name, request.coords, request.geometry, periodic)
        self.wanted, self.position = layout.times, layout.step_of
        if request.times is not None:
            offsets = _snapped(layout.offsets(request.times), layout)
            self.wanted, self.position = np.unique(offsets, return_inverse=True)
        self.timeline = np.union1d(layout.times, self.wanted)
        model = model or statement.automatic_model(layout)
        self.model = statement.with_schedules(model, layout, self.timeline)
        self.inputs = source.inputs_of(ds, name, layout, self.covariates, model.initial)
        self.beyond = max(layout.times[0] - self.wanted[0], self.wanted[-1] - layout.times[-1], 0)
        for covariate in self.covariates:
            if self.beyond and layout.time.dim in ds.variables[covariate].dims:
                raise ValueError(
                    f"The covariate {covariate!r} is unknown beyond the data's times. Extend the "
                    f"data to those times, with the covariate given and {name!r} NaN."
                )
        self.is_lazy = any(variable.chunks is not None for variable in self.inputs)
        self.is_lazy |= self.fit is not None and self.fit["status"].chunks is not None

    def graph(self, report: StatusReport | None) -> tuple[Any, Any]:
        """Arrays over (mean and sd, or draws), the loop, and then time, y and x or the windows."""
        layout, request, cells = self.layout, self.request, self.layout.lattice.size
        reader = Reader.of(layout, self.covariates, self.model.initial)
        parameters, refit = self._parameters(reader)
        job = WindowJob(
            reader,
            statement.setting_of(self.model, layout),
            tuple(statement.parameter_names(self.model, self.covariates)),
            self.timeline,
            self.beyond,
            request.verb == "filter",
            refit,
            report,
            self.name,
        )
        windows = plan_windows(layout.times, self.wanted, cells, job.causal)
        spans = [(window.start, window.stop) for window in windows]
        waits = len(windows) > 1 and (self.fit is None or self.fit["status"].chunks is not None)
        data = Source(self.inputs, layout, spans, after=parameters if waits else None)
        batches: list[Any] = [None]
        if request.draws:
            size = request.draws * cells * max(window.times.size for window in windows)
            count = min(-(-size // _DRAWN_VALUES), request.draws)
            batches = np.array_split(np.arange(request.draws), count)

        work, job_key = source.new_name(request.verb), source.new_name("job")
        fields, statuses = source.new_name("fields"), source.new_name("status")
        shared: dict[Any, Any] = {job_key: job}
        field_tasks, status_tasks = {}, {}
        stream = [request.seed, zlib.crc32(str(self.name).encode())]
        for number, index in enumerate(np.ndindex(*layout.loop.values())):
            for w, (window, span) in enumerate(zip(windows, spans, strict=True)):
                inputs = (job_key, data.keys(index, span), (parameters.name, *index, 0), window)
                for b, batch in enumerate(batches):
                    keys = (
                        None if batch is None else np.array([[*stream, number, d] for d in batch])
                    )
                    key = (work, b, *index, w)
                    shared[key] = (WindowJob.run, *inputs, keys)
                    field_tasks[(fields, b, *index, w, 0, 0)] = (operator.getitem, key, 0)
                    status_tasks[(statuses, b, *index, w)] = (_status_block, key)
        loop = [(1,) * n for n in layout.loop.values()]
        lengths = [window.times.size for window in windows]
        first = [2 if batch is None else batch.size for batch in batches]
        marks = [(1,) * len(batches), *loop, (1,) * len(windows)]
        done = source.array_of(work, shared, [*data.arrays, parameters], marks)
        chunks = [first, *loop, lengths, *((n,) for n in layout.space.shape)]
        return (
            source.array_of(fields, field_tasks, [done], chunks),
            source.array_of(statuses, status_tasks, [done], marks),
        )

    def _parameters(self, reader: Reader) -> tuple[Any, FitJob | None]:
        """Each slice's status and parameters, and the job that fits a window in case of need."""
        layout = self.layout
        if self.fit is None:
            job = FitJob(reader, task_of(self.model, None, [], layout), intervals=False)
            is_whole = (
                fit_spans(layout.times.size, layout.lattice.size, 1)[0][1] == layout.times.size
            )
            return fit_array(job, self.inputs, layout), None if is_whole else job
        return parameters_of(self.fit, self.model, self.covariates, layout), None

    def labelled(self, array: Any) -> xr.Dataset:
        layout, time = self.layout, self.layout.time
        array = source.in_order(array, self.position)
        field, carried = self.ds[self.name], layout.space.carried(self.ds)
        replaced: tuple[Hashable, ...] = ()
        if self.request.times is not None:
            labels = time.labels(self.request.times)
            carried[time.name] = xr.Variable(time.dim, labels, time.coordinate.attrs)
            replaced = (time.dim,)
        if self.request.draws:
            carried["draw"] = xr.Variable("draw", np.arange(self.request.draws))
            values, sd = xr.Variable(("draw", *layout.dims), array), None
        else:
            values, sd = (xr.Variable(layout.dims, array[part]) for part in (0, 1))
        return labelled_field(field, values, sd, carried, replaced=replaced)


def matched(
    ds: xr.Dataset, name: Hashable, fit: xr.Dataset, placement: Any
) -> tuple[xr.Dataset, xr.Dataset, AdvectionDiffusion, list[Hashable]]:
    """The slices that the data and the fit share, and the fit's model and covariates."""
    recipe = read_recipe(fit)
    assert isinstance(recipe.model, AdvectionDiffusion)
    layout = find_layout(ds, name, placement.coords, placement.geometry, recipe.model.periodic)
    check_units(recipe, layout.units, name)
    ds, fit = match_fit(ds, fit, name, (layout.time.dim, *layout.space.dims))
    return ds, fit, recipe.model, recipe.options["covariates"]


def parameters_of(
    fit: xr.Dataset, model: AdvectionDiffusion, covariates: Sequence[Hashable], layout: Layout
) -> Any:
    """A dask array with one chunk for each slice: its status, and then its parameters."""
    names = ["status", *statement.parameter_names(model, covariates)]
    if lost := [name for name in names if name not in fit]:
        raise ValueError(f"This fit has lost {lost}. Keep all its variables.")
    columns = [fit.variables[name].set_dims(layout.loop).astype(float).data for name in names]
    if all(isinstance(column, np.ndarray) for column in columns):
        return da.from_array(np.stack(columns, -1), (*(1,) * len(layout.loop), -1), name=False)
    return da.stack(columns, axis=-1).rechunk((*(1,) * len(layout.loop), -1))


def _snapped(wanted: Array, layout: Layout) -> Array:
    """Times that differ from one of the data's only by rounding become that time."""
    nearest = np.interp(wanted, layout.times, np.arange(layout.times.size)).round().astype(int)
    close = np.abs(wanted - layout.times[nearest]) < 1e-6 * layout.step
    return np.where(close, layout.times[nearest], wanted)


def _status_block(result: tuple[Array, int]) -> Array:
    return np.full((1,) * (result[0].ndim - 2), float(result[1]))
