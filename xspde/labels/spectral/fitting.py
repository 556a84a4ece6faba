"""`fit` for `AdvectionDiffusion`."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.inference import mcmc
from xspde.inference.summaries import SUMMARY_SIZE, point_summary
from xspde.labels.checks import check_pool
from xspde.labels.fields import field_names
from xspde.labels.fit_format import Recipe, build_fit
from xspde.labels.spectral import source, statement
from xspde.labels.spectral.layout import Layout, find_layout
from xspde.labels.spectral.source import Pieces, Reader, Source, Span
from xspde.labels.spectral.windows import fit_spans, window_length
from xspde.labels.tasks import StatusReport, single_threaded_blas
from xspde.labels.time import NoTimeError, find_time
from xspde.models.advection import AdvectionDiffusion
from xspde.models.likelihoods import Gaussian
from xspde.spectral.estimate import Estimator, Mode, Task, without_padding
from xspde.spectral.objective import Record
from xspde.spectral.posterior import posterior
from xspde.spectral.screening import constant_of, usable
from xspde.status import Status

_MOST_POOLED = 8
# In a larger window, drift on a region takes too much memory to be chosen unasked.
_MOST_VALUES_WITH_DRIFT = 3_000_000
_AMPLITUDES = ("sigma", "pattern_sd", "daily_sd", "annual_sd", "noise_sd")


@dataclass(frozen=True, eq=False)
class FitJob:
    """Fits one slice, or one pool of slices, to a flat array of the parts in `shapes`.

    Without ``intervals`` the parts are the status and each parameter's value alone.
    """

    reader: Reader
    task: Task
    intervals: bool
    report: StatusReport | None = None
    label: Hashable = None

    @property
    def shapes(self) -> dict[str, dict[str, int]]:
        each = {"parameter": len(self.task.stated)}
        if not self.intervals:
            return {"status": {}, "values": each}
        shapes = {"status": {}, "log_evidence": {}, "summary": each | {"summary": SUMMARY_SIZE}}
        if self.task.method == "mcmc":
            draws = {"chain": mcmc.CHAINS, "draw": mcmc.DRAWS} | each
            shapes |= {"draws": draws, "r_hat": each, "ess": each}
        return shapes

    @property
    def size(self) -> int:
        return sum(math.prod(sizes.values()) for sizes in self.shapes.values())

    def from_pieces(self, pieces: Sequence[Pieces], spans: Sequence[Span], ndim: int) -> Array:
        read = [
            self.reader.read(part, (span[0], span[1]))
            for part, span in zip(pieces, spans, strict=True)
        ]
        with single_threaded_blas():
            packed = self.fit([record for record, _ in read])
        packed[0] = packed[0] or max(status for _, status in read)
        if self.report is not None:
            self.report(packed[:1], [self.label], partial=True)
        return packed.reshape((1,) * ndim + (-1,))

    def fit(self, records: Sequence[Record]) -> Array:
        records, status = usable(records, self.task.stated)
        values = dict.fromkeys(self.task.stated, np.nan)
        parts: dict[str, Any] = {}
        if status == Status.CONSTANT and (constant := constant_of(records)) is not None:
            values |= {k: 0.0 for k in values if k in _AMPLITUDES or k.startswith("beta_")}
            values["intercept"] = constant
        elif status == Status.OK:
            step = np.concatenate([np.diff(record.times) for record in records])
            setting = self.task.setting
            setting = replace(setting, step=float(np.median(step))) if step.size else setting
            try:
                estimator = Estimator(records, replace(self.task, setting=setting))
                mode = estimator.mode()
                converged = mode.summit.converged
                if np.isfinite(mode.summit.height):
                    if self.intervals:
                        parts, converged = self._described(estimator, mode)
                    values = mode.values
            except (np.linalg.LinAlgError, FloatingPointError, OverflowError, ZeroDivisionError):
                converged = False
            status = Status.OK if converged else Status.NOT_CONVERGED
        parts |= {"status": status, "values": [values[name] for name in self.task.stated]}
        parts.setdefault("summary", [point_summary(value) for value in parts["values"]])
        return np.concatenate(
            [
                np.broadcast_to(parts.get(key, np.nan), tuple(sizes.values())).ravel()
                for key, sizes in self.shapes.items()
            ],
            dtype=float,
        )

    def _described(self, estimator: Estimator, mode: Mode) -> tuple[dict[str, Any], bool]:
        found = posterior(estimator, mode)
        summary = [found.summaries[name] for name in self.task.stated]
        parts = {"log_evidence": found.log_evidence, "summary": summary}
        if found.draws:
            draws = np.stack([found.draws[name] for name in self.task.stated], axis=-1)
            parts |= dict(
                zip(("draws", "r_hat", "ess"), (draws, *mcmc.diagnose(draws)), strict=True)
            )
        return parts, found.converged


def task_of(
    model: AdvectionDiffusion,
    noise_sd: Any,
    covariates: Sequence[Hashable],
    layout: Layout,
    method: str = "bayes",
) -> Task:
    stated = statement.stated_parameters(model, noise_sd, covariates, layout)
    unstated = all(
        value is None for value in (model.order, model.drift_x, model.drift_y, model.tilt)
    )
    steps = min(layout.times.size, window_length(layout.lattice.size))
    if unstated and steps * layout.lattice.size > _MOST_VALUES_WITH_DRIFT:
        stated |= without_padding(layout.lattice)
    return Task(stated, statement.setting_of(model, layout), method, economical=unstated)


def fit_array(
    job: FitJob, variables: Sequence[xr.Variable], layout: Layout, pool: Sequence[Hashable] = ()
) -> Any:
    """The lazy results of ``job``, over the dimensions that are looped and not pooled."""
    loop = {dim: n for dim, n in layout.loop.items() if dim not in pool}
    pooled = {dim: n for dim, n in layout.loop.items() if dim in pool}
    members = list(np.ndindex(*pooled.values()))
    spread = np.linspace(0, len(members) - 1, min(len(members), _MOST_POOLED)).round()
    members = [members[int(number)] for number in spread]
    spans = fit_spans(layout.times.size, layout.lattice.size, len(members))
    data = Source(variables, layout, spans)

    name, job_key = source.new_name("fit"), source.new_name("job")
    tasks: dict[Any, Any] = {job_key: job}
    for index in np.ndindex(*loop.values()):
        keys = []
        for member in members:
            place = dict(zip([*loop, *pooled], index + member, strict=True))
            keys += [data.keys([place[dim] for dim in layout.loop], span) for span in spans]
        every_span = np.array(spans * len(members))
        tasks[(name, *index, 0)] = (FitJob.from_pieces, job_key, keys, every_span, len(loop))
    chunks = [*((1,) * n for n in loop.values()), (job.size,)]
    return source.array_of(name, tasks, data.arrays, chunks)


def fit(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    *,
    model: AdvectionDiffusion,
    likelihood: Any,
    covariates: Sequence[Hashable],
    pool: Sequence[Hashable],
    mesh: Any,
    method: str,
    coords: Any,
    geometry: str | None,
) -> xr.Dataset:
    if mesh is not None:
        raise ValueError("AdvectionDiffusion works on the data's own grid. Leave out mesh=.")
    if not isinstance(likelihood, Gaussian):
        raise ValueError("AdvectionDiffusion takes only the Gaussian likelihood. Use Matern.")
    names = evolving(ds, names, coords, [*covariates, model.initial])
    if not names:
        raise ValueError("No field is left besides the covariates. Name the variable to fit.")
    if both := [name for name in names if name in covariates]:
        raise ValueError(f"{both[0]!r} cannot be its own covariate. Leave it out of one list.")
    layouts = {name: find_layout(ds, name, coords, geometry, model.periodic) for name in names}
    first = layouts[names[0]]
    if any(layout.units != first.units for layout in layouts.values()):
        raise ValueError(
            "These variables have lengths or times in different units. Fit them apart."
        )
    check_pool(pool, [layout.loop for layout in layouts.values()], [first.time])
    span = np.unique(np.concatenate([layout.times for layout in layouts.values()]))
    model = statement.with_schedules(model, first, span)

    inputs = {n: source.inputs_of(ds, n, layouts[n], covariates, model.initial) for n in names}
    is_lazy = any(v.chunks is not None for variables in inputs.values() for v in variables)
    report, arrays = StatusReport(), []
    for name, layout in layouts.items():
        task = task_of(model, likelihood.noise_sd, covariates, layout, method)
        reader = Reader.of(layout, covariates, model.initial)
        job = FitJob(reader, task, True, report if is_lazy else None, name)
        arrays.append(fit_array(job, inputs[name], layout, pool))
    if not is_lazy:
        arrays = list(source.compute(arrays, "fit"))
        report(np.concatenate([array[..., 0].ravel() for array in arrays]), names)

    results = {
        name: _unpacked(array, job.shapes, [dim for dim in layouts[name].loop if dim not in pool])
        for name, array in zip(names, arrays, strict=True)
    }
    options = {
        "method": method,
        "covariates": list(map(str, covariates)),
        "pool": list(map(str, pool)),
        "coords": dict(coords) if coords else None,
        "geometry": geometry,
        "units": first.units,
    }
    per = {str(name): ds.variables[name].attrs.get("units") for name in covariates}
    described = statement.describe(list(task.stated), first, per)
    spanned = [name for layout in layouts.values() for name in layout.space.variables]
    fitted = build_fit(ds, results, described, Recipe(model, likelihood, options), spanned=spanned)
    if method == "mcmc":  # ArviZ looks draws up by these coordinates
        fitted = fitted.assign_coords(chain=np.arange(mcmc.CHAINS), draw=np.arange(mcmc.DRAWS))
    return fitted


def evolving(
    ds: xr.Dataset, names: Sequence[Hashable], coords: Any, inputs: Sequence[Hashable]
) -> list[Hashable]:
    """``names`` without the model's ``inputs``, and without fixed maps if it is every field."""

    def has_time(name: Hashable) -> bool:
        try:
            find_time(ds, name, coords)
        except NoTimeError:
            return False
        return True

    kept = [name for name in names if name not in inputs]
    records = list(filter(has_time, kept))
    if 0 < len(records) < len(kept) and set(field_names(ds, None, coords)) <= {*names, *inputs}:
        return records
    return kept or list(names)


def _unpacked(
    packed: Any, shapes: dict[str, dict[str, int]], dims: Sequence[Hashable]
) -> dict[str, xr.Variable]:
    parts, start = {}, 0
    for key, sizes in shapes.items():
        stop = start + math.prod(sizes.values())
        values = packed[..., start:stop].reshape((*packed.shape[:-1], *sizes.values()))
        parts[key], start = xr.Variable((*dims, *sizes), values), stop
    return parts
