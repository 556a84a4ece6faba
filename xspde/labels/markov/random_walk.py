"""The verbs of `RandomWalk2`, for which every dimension but time is a loop."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.inference.markov.walk_fit import fit_pools
from xspde.inference.markov.walk_series import (
    Clock,
    free_paths,
    read_series,
    sample_series,
    smooth_series,
)
from xspde.inference.summaries import SUMMARY_SIZE
from xspde.labels import conventions as cf
from xspde.labels.checks import check_pool, check_units, entropy, loop_sizes, refuse_draw_dimension
from xspde.labels.fields import field_names
from xspde.labels.fit_format import FIELD_UNITS, Described, Recipe, read_recipe
from xspde.labels.markov import common
from xspde.labels.matching import fitted_names, match_fit
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.slicing import Job, map_slices
from xspde.labels.space import as_dataset
from xspde.labels.tasks import StatusReport
from xspde.labels.time import Time, find_time
from xspde.models.base import Likelihood, Parameter
from xspde.models.likelihoods import Gaussian
from xspde.models.random_walk import RandomWalk2
from xspde.status import Status

Advance = Callable[[int], None] | None


def fit(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    *,
    model: RandomWalk2,
    likelihood: Likelihood = Gaussian(),  # noqa: B008  (frozen)
    covariates: Sequence[Hashable] = (),
    pool: Sequence[Hashable] = (),
    mesh: Any = None,
    method: str = "bayes",
    coords: Any,
    geometry: str | None,
) -> xr.Dataset:
    noise_sd = common.check_request(model, likelihood, scale=model.scale)
    if mesh is not None or covariates:
        raise ValueError("RandomWalk2 works along time alone. Leave out mesh= and covariates=.")
    if method == "mcmc":
        raise ValueError("A RandomWalk2 fit integrates its posterior directly. Use method='bayes'.")
    times = common.time_axes(ds, names, coords)
    loops = {name: loop_sizes(ds.variables[name], [t.dim]) for name, t in times.items()}
    check_pool(pool, list(loops.values()), list(times.values()))
    units = _units(next(iter(times.values())))
    if any(_units(time) != units for time in times.values()):
        raise ValueError("These variables have times in different units. Fit them apart.")

    packed, report = {}, StatusReport()
    for name, time in times.items():
        pooled = {dim: size for dim, size in loops[name].items() if dim in pool}
        loop = {dim: size for dim, size in loops[name].items() if dim not in pool}
        block = _FitBlock(Clock(time.values), model.scale, noise_sd, method, report, name)
        working = 8 * 6 * math.prod(pooled.values()) * time.values.size
        job = Job("fit", block, (2 + 2 * SUMMARY_SIZE,), working)
        rows = map_slices(job, [(ds.variables[name], (*pooled, time.dim))], loop)
        packed[name] = xr.Variable((*loop, "summary"), rows)
    options = {
        "method": method,
        "covariates": [],
        "pool": list(map(str, pool)),
        "coords": dict(coords) if coords else None,
        "geometry": geometry,
        "units": units,
    }
    scale_units = f"{FIELD_UNITS} s-1.5" if units["time"] else None
    parameters = [
        Described("scale", "scale of the random walk", scale_units),
        Described("noise_sd", "standard deviation of the noise", FIELD_UNITS),
    ]
    return common.assemble_fit(ds, packed, parameters, Recipe(model, likelihood, options), report)


def smooth(ds: xr.Dataset, names: Sequence[Hashable], **options: Any) -> xr.Dataset:
    return _condition(ds, names, "smooth", **options)


def filter(ds: xr.Dataset, names: Sequence[Hashable], **options: Any) -> xr.Dataset:
    return _condition(ds, names, "filter", **options)


def predict(ds: xr.Dataset, fit: xr.Dataset, *, at: Any, **placement: Any) -> xr.Dataset:
    names = fitted_names(ds, fit)
    times = _times_at(ds, names[0], at, placement["coords"])
    return _condition(ds, names, "smooth", None, fit, times, **placement)


def sample(
    ds: xr.Dataset, fit: xr.Dataset, n: int, *, at: Any, seed: int | None, **placement: Any
) -> xr.Dataset:
    refuse_draw_dimension(ds)
    names = fitted_names(ds, fit)
    times = _times_at(ds, names[0], at, placement["coords"])
    return _condition(ds, names, "sample", None, fit, times, **placement, count=n, seed=seed)


def simulate(
    ds: xr.Dataset, model: RandomWalk2, *, seed: int | None, coords: Any, geometry: str | None
) -> xr.Dataset:
    if not isinstance(model.scale, float):
        raise ValueError("simulate() needs a number, as in RandomWalk2(scale=0.1).")
    if not any(variable.ndim for variable in ds.data_vars.values()):
        ds = ds.assign(field=(tuple(ds.sizes), np.broadcast_to(0.0, tuple(ds.sizes.values()))))
    stream, parts = entropy(seed), []
    for name, time in common.time_axes(ds, field_names(ds, None, coords, geometry), coords).items():
        loop, size = loop_sizes(ds.variables[name], [time.dim]), time.values.size
        seeds = common.lazy_like(common.slice_seeds(stream, name, loop), ds.variables[name])
        job = Job("simulate", _SimulateBlock(Clock(time.values), model.scale), (size,), 64 * size)
        draws = xr.Variable((*loop, time.dim), map_slices(job, [(seeds, ["seed"])], loop))
        parts.append(labelled_field(ds[name], draws, None, _carried(ds, name, time)))
    return merge_fields(parts)


_fit = fit


def _condition(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    verb: str,
    model: RandomWalk2 | None,
    fit: xr.Dataset | None,
    times: Any,
    coords: Any,
    geometry: str | None,
    count: int = 0,
    seed: int | None = None,
) -> xr.Dataset:
    axes = common.time_axes(ds, names, coords)
    wanted = {n: t.values if times is None else t.offsets(times) for n, t in axes.items()}
    if fit is None:
        assert model is not None
        fit = _fit(ds, list(axes), model=model, coords=coords, geometry=geometry)
    stream, report, parts = entropy(seed), StatusReport(), []
    for name, time in axes.items():
        check_units(read_recipe(fit), _units(time), name)
        data, own = match_fit(ds, fit, name, [time.dim])
        loop = loop_sizes(data.variables[name], [time.dim])
        shape = (count or 2, wanted[name].size)
        block = _ConditionBlock(Clock(time.values), wanted[name], verb, count, report, name)
        inputs: list[tuple[xr.Variable, Sequence[Hashable]]] = [
            (data.variables[name], [time.dim]),
            (common.stored_values(own, ["scale", "noise_sd"]), ["parameter"]),
        ]
        if count:
            inputs.append((common.slice_seeds(stream, name, loop), ["seed"]))
        job = Job(verb, block, shape, 8 * (5 * time.values.size + 3 * math.prod(shape)))
        values = xr.Variable((*loop, "__part__", time.dim), map_slices(job, inputs, loop))

        carried = _carried(data, name, time)
        replaced: tuple[Hashable, ...] = ()
        if times is not None:
            carried[time.name], replaced = common.time_coordinate(time, times), (time.dim,)
        if count:
            carried["draw"] = xr.Variable("draw", np.arange(count))
            mean, sd = xr.Variable((*loop, "draw", time.dim), values.data), None
        else:
            mean, sd = values[..., 0, :], values[..., 1, :]
        parts.append(labelled_field(data[name], mean, sd, carried, replaced=replaced))
    return merge_fields(parts)


def _units(time: Time) -> dict[str, str]:
    return {"time": "s" if time.in_seconds else ""}


def _times_at(ds: xr.Dataset, name: Hashable, at: Any, coords: Any) -> Any:
    if at is None:
        return None
    at, time = as_dataset(at), find_time(ds, name, coords)
    moved = [
        key
        for key, coord in ds[name].coords.items()
        if key in at.variables and coord.ndim and time.dim not in coord.dims
        if not coord.variable.equals(at.variables[key])
    ]
    if moved or time.name not in at.variables:
        raise ValueError(
            "RandomWalk2 gives results for the data's own series, so at= may only set the times, "
            f"as in at={{{time.name!r}: [...]}}."
        )
    return at.variables[time.name].values


def _carried(ds: xr.Dataset, name: Hashable, time: Time) -> dict[Hashable, xr.Variable]:
    """The times, positions and grid mapping, which a file may hold as data variables."""
    field = ds.variables[name]
    mappings = cf.text(field, "grid_mapping").replace(":", "").split()
    return {
        key: variable.to_base_variable()
        for key, variable in ds.variables.items()
        if key != name and key not in ds.indexes and set(variable.dims) <= set(field.dims)
        if key == time.name
        or (key in mappings and cf.is_grid_mapping(variable))
        or (time.dim not in variable.dims and cf.role_of(key, variable))
    }


@dataclass(frozen=True)
class _FitBlock:
    clock: Clock
    scale: Parameter
    noise_sd: Parameter
    method: str
    report: StatusReport
    name: Hashable

    def __call__(self, blocks: list[Array], advance: Advance) -> Array:
        values = blocks[0].reshape(len(blocks[0]), -1, blocks[0].shape[-1])
        rows = fit_pools(values, self.clock, self.scale, self.noise_sd, self.method)
        if advance is None:
            self.report(rows[:, 0], [self.name], partial=True)
        else:
            advance(len(rows))
        return rows


@dataclass(frozen=True)
class _ConditionBlock:
    clock: Clock
    targets: Array
    verb: str
    count: int
    report: StatusReport
    name: Hashable

    def __call__(self, blocks: list[Array], advance: Advance) -> Array:
        series = read_series(blocks[0], self.clock)
        stored = np.broadcast_to(blocks[1], (len(blocks[0]), 3))
        # The fit has warned of its own flaws, but not of those in a pool's members or in new data.
        unreported = np.where(stored[:, 0] == Status.OK, series.status, Status.OK)
        self.report(unreported, [self.name], partial=True)
        arguments = series, self.clock, stored[:, 1:], self.targets
        if self.count:
            result = sample_series(*arguments, self.count, blocks[2].tolist())
        else:
            result = smooth_series(*arguments, causal=self.verb == "filter")
        if advance is not None:
            advance(len(result))
        return result


@dataclass(frozen=True)
class _SimulateBlock:
    clock: Clock
    scale: float

    def __call__(self, blocks: list[Array], advance: Advance) -> Array:
        clock, draws = self.clock, np.empty((len(blocks[0]), self.clock.order.size))
        for draw, seed in zip(draws, blocks[0].tolist(), strict=True):
            path = free_paths(clock.nodes, 1, np.random.default_rng([*seed, 1]), lumped=True)
            draw[clock.order] = path[0, 0, clock.node]
        return draws * (self.scale * clock.step**1.5)
