"""What the spectral families share: records on an even grid, worked on in windows of steps."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution import graphs
from xspde.execution.report import StatusReport
from xspde.execution.seeds import slice_keys
from xspde.execution.slices import packed_size, unpacked
from xspde.execution.windows import fit_spans, plan_windows, window_length
from xspde.families.base import ROW, Family, Target, Task
from xspde.families.spectral.jobs import FitJob, Reader, WindowJob
from xspde.families.spectral.placement import place_on_grid
from xspde.geometry.mesh import Mesh
from xspde.labels.fit_format import Recipe
from xspde.labels.places import companion
from xspde.limits import require_memory
from xspde.spectral.advection import DAY, Setting
from xspde.spectral.estimate import Problem
from xspde.spectral.sphere import table_bytes
from xspde.spectral.transport import is_inside
from xspde.status import warn

_STEP = "__step__"
_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
# Arrays of a window's size that a task holds at once, and the most values in one task's draws.
_WORKING_COPIES, _DRAWN_VALUES = 10, 2**24
# How far outside the grid, in cells, the edge's value may stand for the field.
_FURTHEST_OUTSIDE = 1.0


class SpectralFamily(Family):
    """``times`` ascend without repeats, and the input's step ``i`` is ``times[step_of[i]]``.

    Dates are seconds since 1970, so that a fit's schedules hold for any selection of the record.
    """

    supports = frozenset(
        {"fit", "simulate", "smooth", "filter", "covariates", "mcmc", "spectrum", "places"}
    )
    cures: ClassVar = {
        "mesh": "It works on the data's own grid. Leave out mesh=.",
    }
    spans = ("space", "time")
    joins_variables = True
    holds_out_steps = True
    # It needs no intervals to smooth, and fits a window again if the record's fit found nothing.
    shortcuts = frozenset({"smooth"})

    def __init__(
        self, ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe, mesh: Mesh | None
    ) -> None:
        super().__init__(ds, names, recipe, mesh)
        time, periodic = self.time, getattr(self.model, "periodic", False)
        self.placement = place_on_grid(self.space, names[0], periodic)
        if self.places.is_scattered:
            raise ValueError(f"{time.dim!r} cannot be both the time and a position of the data.")
        self.grid = self.placement.grid
        self.epoch = 0.0 if time.origin is None else float(time.offsets("1970-01-01")[0])
        self.times, self.step_of = np.unique(time.values - self.epoch, return_inverse=True)
        self.step = float(np.median(np.diff(self.times))) if self.times.size > 1 else 1.0
        calendar = getattr(time.origin, "calendar", time.coordinate.attrs.get("calendar"))
        self.year = DAY * _DAYS_IN_YEAR.get(str(calendar), 365.2425)
        self.model = self.stated_model()

    def stated_model(self) -> Any:
        return self.model

    @property
    def units(self) -> dict[str, str]:
        return super().units | {"surface": "plane" if self.grid.latitudes is None else "globe"}

    def setting(self, times: Array) -> Setting:
        """It must hold over ``times``."""
        return Setting(self.grid, self.step, 1e-3 if self.is_metric else 1.0, self.year, {})

    def steps(self, data: xr.Dataset) -> graphs.Steps:
        loop = self.places.loop(data.variables[self.names[0]])
        return graphs.Steps(loop, self.time.dim, self.places.site_sizes, self.step_of)

    def reader(self, has_initial: bool) -> Reader:
        steps = np.sort(self.step_of)
        return Reader(self.placement, self.times, steps, tuple(self.betas), has_initial)

    def initial_state(self, data: xr.Dataset) -> list[xr.Variable]:
        allowed = {**self.steps(data).loop, **self.places.site_sizes}
        return [companion(data, name, "initial state", allowed) for name in self.inputs]

    def variables(self, data: xr.Dataset, name: Hashable, members: int = 1) -> list[xr.Variable]:
        """The field, its covariates and then any initial state, once they are known to fit."""
        grid, field = self.grid, data.variables[name]
        steps = min(window_length(grid.size), self.times.size)
        if members > 1:
            steps = members * sum(b - a for a, b in fit_spans(self.times.size, grid.size, members))
        needed = 8 * _WORKING_COPIES * steps * grid.size
        if grid.latitudes is not None:
            needed += table_bytes(grid.latitudes, grid.shape[1])
        require_memory(needed, "One window of this record" if members == 1 else "This pool")
        covariates = [companion(data, c, "covariate", field.sizes) for c in self.recipe.covariates]
        return [field, *covariates, *self.initial_state(data)]

    def map_fit(self, data: xr.Dataset, report: StatusReport) -> list[dict[str, xr.Variable]]:
        steps, pool, parts = self.steps(data), self.recipe.options["pool"], self.fit_parts()
        loop = {dim: size for dim, size in steps.loop.items() if dim not in pool}
        members = math.prod(steps.loop.values()) // math.prod(loop.values())
        inputs = [self.variables(data, name, members) for name in self.names]
        tally = _Tally(report, self.names, loop, inputs)
        arrays = [
            self._fits(self._fit_job(parts, partial(tally.add, number)), variables, steps, loop)
            for number, variables in enumerate(inputs)
        ]
        return [unpacked(array, parts, loop) for array in tally.results(arrays, "fit")]

    def map_condition(
        self,
        data: xr.Dataset,
        fits: Sequence[xr.Dataset],
        target: Target,
        task: Task,
        report: StatusReport,
    ) -> list[xr.Variable]:
        steps, wanted, position = self.steps(data), self.times, self.step_of
        if target.labels is not None:
            offsets = self._snapped(np.asarray(target.places.times) - self.epoch)
            wanted, position = np.unique(offsets, return_inverse=True)
        beyond = max(self.times[0] - wanted[0], wanted[-1] - self.times[-1], 0)
        positions, inside = self._positions(target)
        name: Hashable
        for name in self.recipe.covariates if positions is None else ():
            if not target.source.variables[name].equals(data.variables[name]):
                warn(f"The covariate {name!r} is read from the data, and not from at=.")
            if beyond and steps.dim in data.variables[name].dims:
                raise ValueError(
                    f"The covariate {name!r} is unknown beyond the data's times. Extend the data "
                    "to those times, with the covariate given and the field NaN."
                )
        inputs = [self.variables(data, name) for name in self.names]
        statuses = [[fit.variables["status"]] for fit in fits]
        tally = _Tally(report, self.names, steps.loop, inputs + statuses)
        if not tally.is_lazy:
            needed = 16 * task.rows * math.prod(steps.loop.values()) * target.places.size
            require_memory(needed, "The result", "Work lazily: .chunk() the data.")
        timeline, arrays = np.union1d(self.times, wanted), []
        setting, reader = self.setting(timeline), self.reader(bool(self.inputs))
        windows = plan_windows(self.times, wanted, self.grid.size, task.verb == "filter")
        spans = [(window.start, window.stop) for window in windows]
        out, used = steps, []
        if positions is not None:
            out = replace(steps, space=target.places.site_sizes)
            needed = 32 * max(window.times.size for window in windows) * inside.size
            require_memory(needed, "One window of the result", "Predict tile by tile.")
        for number, (name, variables) in enumerate(zip(self.names, inputs, strict=True)):
            refit = None
            if fits:
                parameters = self._stored(fits[number], steps.loop)
            else:
                fitter = self._fit_job(None, None)
                parameters = self._fits(fitter, variables, steps, steps.loop)
                is_whole = fit_spans(self.times.size, self.grid.size, 1)[0][1] == self.times.size
                refit = None if is_whole else fitter
            job = WindowJob(
                reader=reader,
                setting=setting,
                names=tuple(self.stated),
                timeline=timeline,
                beyond=beyond,
                verb=task.verb,
                positions=positions,
                refit=refit,
                report=partial(tally.add, number),
            )
            waits = len(windows) > 1 and (not fits or fits[number]["status"].chunks is not None)
            source = graphs.Source(variables, steps, spans, after=parameters if waits else None)
            keys = slice_keys(task.entropy, name, steps.loop, data[name]).values
            arrays.append(self._windows(job, source, parameters, windows, out, task, keys))
            used.append(parameters)
        # With data in memory the parameters come along, since they are fitted on the way.
        results = tally.results([*arrays, *used], "smooth" if task.verb == "predict" else task.verb)
        self.note_parameters(results[len(arrays) :])
        axis = 1 + len(steps.loop)
        if positions is None:
            return [
                xr.Variable((ROW, *steps.dims), graphs.in_order(a, position, axis))
                for a in results[: len(arrays)]
            ]
        return [
            self._at_places(a, out, position, target, fit, task).where(inside)
            for a, fit in zip(results, fits, strict=False)
        ]

    def note_parameters(self, parameters: Sequence[Any]) -> None:
        """For each variable, the status and then the `stated` values that its slices used."""

    def _positions(self, target: Target) -> tuple[Array | None, Any]:
        """The rows and columns of other places than the data's, and which of them have results."""
        to, grid = target.places.space, self.grid
        if to is None or to is self.space:
            return None, None
        positions = self.placement.locate(self.space.sites, to.sites).reshape(2, *to.shape)
        inside = is_inside(positions, grid, _FURTHEST_OUTSIDE + 1e-6)
        if not inside.all():
            warn(
                f"{np.count_nonzero(~inside)} of the {inside.size} places in at= lie outside the "
                "data's grid, and are NaN. To reach them, .reindex() the data onto a larger grid."
            )
        # Rounding must not set a place apart from the cell that it is.
        positions = np.where(inside, positions, 0).round(6)
        return positions, xr.Variable(to.dims, inside)

    def _at_places(
        self,
        array: Any,
        steps: graphs.Steps,
        position: Array,
        target: Target,
        fit: xr.Dataset,
        task: Task,
    ) -> xr.Variable:
        """Labels the rows of ``array``, whose step ``position[i]`` is the target's ``i``-th."""
        places, dim = target.places, target.places.time_dim
        if places.is_scattered:
            rows = xr.Variable((ROW, *steps.loop, _STEP, *steps.space), array)
            own = {_STEP: position, dim: np.arange(position.size)}
            rows = rows.isel({key: xr.Variable([dim], index) for key, index in own.items()})
        else:
            array = graphs.in_order(array, position, 1 + len(steps.loop))
            rows = xr.Variable((ROW, *steps.loop, dim, *steps.space), array)
        has_mean = xr.Variable([ROW], (np.arange(task.rows) == 0) | (task.verb == "sample"))
        for name, beta in zip(self.recipe.covariates, self.betas, strict=True):
            covariate = companion(target.source, name, "covariate", rows.sizes, "at=")
            rows = rows + has_mean * fit.variables[beta] * covariate
        return rows

    def map_simulate(
        self, data: xr.Dataset, values: dict[str, float], entropy: int
    ) -> list[xr.Variable]:
        raise NotImplementedError

    def _fit_job(self, parts: Any, report: Any) -> FitJob:
        multiscale = getattr(self.model, "multiscale", False)
        problem = Problem(self.stated, self.setting(self.times), self.recipe.method, multiscale)
        return FitJob(self.reader(bool(self.inputs)), problem, parts, report)

    def _fits(self, job: FitJob, variables: list, steps: graphs.Steps, loop: Any) -> Any:
        """The lazy results of ``job`` over ``loop``. The other slices are pooled."""
        pooled = {dim: size for dim, size in steps.loop.items() if dim not in loop}
        members = list(np.ndindex(*pooled.values()))
        spans = fit_spans(self.times.size, self.grid.size, len(members))
        source = graphs.Source(variables, steps, spans)
        name, job_key = graphs.new_name("fit"), graphs.new_name("job")
        tasks: dict[Any, Any] = {job_key: job.run}
        for index in np.ndindex(*loop.values()):
            keys = []
            for member in members:
                place = dict(zip([*loop, *pooled], index + member, strict=True))
                keys += [source.keys([place[dim] for dim in steps.loop], span) for span in spans]
            inputs = keys, np.array(spans * len(members)), np.array(index, int)
            tasks[(name, *index, 0)] = (graphs.work, job_key, *inputs)
        size = packed_size(job.parts) if job.parts else 1 + len(self.stated)
        return graphs.array_of(
            name, tasks, source.arrays, [*((1,) * n for n in loop.values()), [size]]
        )

    def _stored(self, fit: xr.Dataset, loop: Any) -> Any:
        """A dask array with one chunk for each slice: its status, and then its parameters."""
        names, chunks = ["status", *self.stated], (*(1,) * len(loop), -1)
        columns = [fit.variables[name].set_dims(loop).astype(float).data for name in names]
        if all(isinstance(column, np.ndarray) for column in columns):
            return da.from_array(np.stack(columns, -1), chunks, name=False)
        return da.stack(columns, axis=-1).rechunk(chunks)

    def _windows(
        self,
        job: WindowJob,
        source: graphs.Source,
        parameters: Any,
        windows: list,
        steps: graphs.Steps,
        task: Task,
        keys: Array,
    ) -> Any:
        """A dask array over the task's rows, the loop, the windows' times and the places."""
        lengths = [window.times.size for window in windows]
        cells = max(self.grid.size, math.prod(steps.space.values()))
        count = min(-(-task.rows * cells * max(lengths) // _DRAWN_VALUES), task.rows)
        batches = np.array_split(np.arange(task.rows), count if task.verb == "sample" else 1)
        name, job_key = graphs.new_name(task.verb), graphs.new_name("job")
        tasks: dict[Any, Any] = {job_key: job.run}
        for index in np.ndindex(*steps.loop.values()):
            for b, batch in enumerate(batches):
                own = (
                    np.array([[*keys[index], d] for d in batch]) if task.verb == "sample" else None
                )
                for w, window in enumerate(windows):
                    pieces = source.keys(index, (window.start, window.stop))
                    inputs = pieces, (parameters.name, *index, 0), window, own, np.array(index, int)
                    key = (name, b, *index, w, *(0,) * len(steps.space))
                    tasks[key] = (graphs.work, job_key, *inputs)
        chunks = [[batch.size for batch in batches], *steps.chunks(lengths)]
        return graphs.array_of(name, tasks, [*source.arrays, parameters], chunks)

    def _snapped(self, wanted: Array) -> Array:
        """Times that differ from one of the data's only by rounding become that time."""
        nearest = np.interp(wanted, self.times, np.arange(self.times.size)).round().astype(int)
        close = np.abs(wanted - self.times[nearest]) < 1e-6 * self.step
        return np.where(close, self.times[nearest], wanted)


class _Tally:
    """Each slice's worst status over its windows. Lazy tasks report theirs as they run."""

    def __init__(self, report: StatusReport, names: list, loop: Any, inputs: list) -> None:
        self._report, self._names = report, names
        self.is_lazy = any(part.chunks is not None for parts in inputs for part in parts)
        self._worst = np.zeros(0 if self.is_lazy else (len(names), *loop.values()))

    def add(self, number: int, status: Array, index: Array) -> None:
        if self.is_lazy:
            self._report.add(status, self._names[number : number + 1], is_lazy=True)
        elif status > self._worst[number, *index]:
            self._worst[number, *index] = status

    def results(self, arrays: Sequence[Any], verb: str) -> Sequence[Any]:
        if not self.is_lazy:
            arrays = graphs.compute(arrays, verb)
            self._report.add(self._worst, self._names, is_lazy=False)
        return arrays
