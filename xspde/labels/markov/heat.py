"""The verbs of `Heat`. A slice is a whole record in space and time."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.mesh import Mesh
from xspde.inference.markov import heat_slices
from xspde.inference.markov.heat_domains import Domain
from xspde.inference.markov.heat_modes import Points
from xspde.inference.summaries import SUMMARY_SIZE
from xspde.labels import conventions as cf
from xspde.labels.checks import check_pool, check_units, entropy, refuse_draw_dimension
from xspde.labels.fit_format import FIELD_UNITS, Described, Recipe, read_recipe
from xspde.labels.markov import common
from xspde.labels.markov.heat_layout import Entries, Layout
from xspde.labels.matching import fitted_names, match_fit
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.slicing import Job, map_slices
from xspde.labels.space import as_dataset, find_space
from xspde.labels.spatial import inputs
from xspde.labels.spatial.inputs import COVARIATE
from xspde.labels.spectral.source import companion
from xspde.labels.symbols import simulating as symbols
from xspde.labels.tasks import StatusReport
from xspde.models.base import Likelihood, Parameter
from xspde.models.heat import Heat
from xspde.models.likelihoods import Gaussian
from xspde.status import Status

Advance = Callable[[int], None] | None
Input = tuple[xr.Variable, Sequence[Hashable]]


def fit(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    *,
    model: Heat,
    likelihood: Likelihood = Gaussian(),  # noqa: B008  (frozen)
    covariates: Sequence[Hashable] = (),
    pool: Sequence[Hashable] = (),
    mesh: Mesh | None = None,
    method: str = "bayes",
    **placement: Any,
) -> xr.Dataset:
    if both := [name for name in names if name in covariates]:
        raise ValueError(f"{both[0]!r} cannot be its own covariate. Leave it out of one list.")
    if covariates and isinstance(model.initial, str | float):
        raise ValueError("A fixed start cannot be combined with covariates. Leave out one.")
    times = common.time_axes(ds, _records(names, model), placement["coords"])
    layouts = {name: Layout(ds, name, time, model, mesh, placement) for name, time in times.items()}
    first = next(iter(layouts.values()))
    noise_sd = common.check_request(model, likelihood, **first.domain.stated)
    check_pool(pool, [layout.loop for layout in layouts.values()], list(times.values()))
    if any(layout.units != first.units for layout in layouts.values()):
        raise ValueError("These variables have different kinds of coordinates. Fit them apart.")

    parameters, packed, report = _parameters(ds, first, covariates), {}, StatusReport()
    for name, layout in layouts.items():
        pooled = {dim: size for dim, size in layout.loop.items() if dim in pool}
        loop = {dim: size for dim, size in layout.loop.items() if dim not in pool}
        members = math.prod(pooled.values())
        block = _FitBlock(layout.domain, members, noise_sd, method, report, name)
        working = 8 * members * layout.domain.points.site.size * (6 + 2 * len(covariates))
        job = Job("fit", block, (2 + len(parameters) * SUMMARY_SIZE,), working, most_slices=1)
        rows = map_slices(job, _inputs(ds, name, layout, covariates, pooled), loop)
        packed[name] = xr.Variable((*loop, "summary"), rows)
    options = {
        "method": method,
        "covariates": list(map(str, covariates)),
        "pool": list(map(str, pool)),
        "coords": dict(placement["coords"]) if placement["coords"] else None,
        "geometry": placement["geometry"],
        "user_mesh": mesh is not None,
        "units": first.units,
    }
    spanned = [name for layout in layouts.values() for name in layout.space.variables]
    recipe = Recipe(model, likelihood, options)
    fitted = common.assemble_fit(ds, packed, parameters, recipe, report, spanned)
    return fitted.assign_coords(inputs.mesh_coords(mesh))


_fit = fit


def smooth(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    *,
    model: Heat | None,
    fit: xr.Dataset | None,
    times: Any,
    **placement: Any,
) -> xr.Dataset:
    if fit is None:
        assert model is not None
        axes = common.time_axes(ds, _records(names, model), placement["coords"])
        for name, time in axes.items() if times is not None else ():  # fails before the slow part
            Layout(ds, name, time, model, None, placement).target(ds, None, times)
        names = list(axes)
        fit = _fit(ds, names, model=model, **placement)
    return _condition(ds, names, fit, None, times, placement)


def predict(ds: xr.Dataset, fit: xr.Dataset, *, at: Any, **placement: Any) -> xr.Dataset:
    return _condition(ds, fitted_names(ds, fit), fit, at, None, placement)


def sample(
    ds: xr.Dataset, fit: xr.Dataset, n: int, *, at: Any, seed: int | None, **placement: Any
) -> xr.Dataset:
    refuse_draw_dimension(ds)
    return _condition(ds, fitted_names(ds, fit), fit, at, None, placement, n, entropy(seed))


def simulate(ds: xr.Dataset, model: Heat, *, seed: int | None, **placement: Any) -> xr.Dataset:
    fields, names = symbols.fields_to_draw(ds, model.initial, **placement)
    space = find_space(fields, names[0], **placement)
    is_grid = symbols.is_flat_grid(space) and not any(cf.is_time_dim(ds, d, {}) for d in space.dims)
    if model._states_operator and is_grid and (space.grid or space.dims[0] in ds.indexes):
        return symbols.simulate(ds, model, seed=seed, **placement)
    stream, parts = entropy(seed), []
    for name, time in common.time_axes(fields, names, placement["coords"]).items():
        layout = Layout(fields, name, time, model, None, placement)
        stated = layout.domain.stated.items()
        if free := [key for key, value in stated if not isinstance(value, float)]:
            raise ValueError(f"To simulate, give the model a number for each of {free}.")
        sizes = layout.entries.sizes
        seeds = common.lazy_like(
            common.slice_seeds(stream, name, layout.loop), fields.variables[name]
        )
        block = _SimulateBlock(layout.domain, tuple(sizes.values()))
        job = Job("simulate", block, block.shape, 64 * math.prod(block.shape))
        given = [(seeds, ["seed"]), _start(fields, layout, {})]
        draws = xr.Variable((*layout.loop, *sizes), map_slices(job, given, layout.loop))
        carried = layout.space.carried(fields) | {time.name: time.coordinate}
        parts.append(labelled_field(fields[name], draws, None, carried))
    return merge_fields(parts)


def _records(names: Sequence[Hashable], model: Heat) -> list[Hashable]:
    return [name for name in names if name != model.initial] or list(names)


def _condition(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    fit: xr.Dataset,
    at: Any,
    times: Any,
    placement: dict[str, Any],
    count: int = 0,
    seed: int = 0,
) -> xr.Dataset:
    recipe, report, parts = read_recipe(fit), StatusReport(), []
    assert isinstance(recipe.model, Heat)
    mesh = inputs.stored_mesh(fit, recipe.options["user_mesh"])
    covariates = recipe.options["covariates"]
    for name, time in common.time_axes(ds, names, placement["coords"]).items():
        spanned = [time.dim, *find_space(ds, name, **placement).dims]
        data, own = match_fit(ds, fit, name, spanned)
        layout = Layout(data, name, time, recipe.model, mesh, placement)
        check_units(recipe, layout.units, name)
        entries, points, carried, replaced = layout.target(data, at, times)
        source = data if entries.space is layout.space else as_dataset(at)
        if at is not None and all(key in as_dataset(at).variables for key in covariates):
            source = as_dataset(at)
        _check_same_slices(source, data, covariates, layout)
        stored = [*layout.domain.stated, "noise_sd"]
        shape = (count or 2, *entries.sizes.values())
        block = _ConditionBlock(layout.domain, points, stored, count, shape, report, name)
        given = [
            *_inputs(data, name, layout, covariates, {}),
            _target_covariates(source, source is data, covariates, layout, entries),
            (common.stored_values(own, stored), ["parameter"]),
            (common.slice_seeds(seed, name, layout.loop), ["seed"]),
        ]
        working = 8 * (4 * math.prod(shape) + (8 + 3 * count) * layout.domain.points.site.size)
        job = Job("sample" if count else "smooth", block, shape, working, most_slices=1)
        dims = (*layout.loop, "draw" if count else "__part__", *entries.sizes)
        values, sd = xr.Variable(dims, map_slices(job, given, layout.loop)), None
        if count:
            carried["draw"] = xr.Variable("draw", np.arange(count))
        else:
            values, sd = (values.isel(__part__=part) for part in (0, 1))
        parts.append(labelled_field(data[name], values, sd, carried, replaced=replaced))
    return merge_fields(parts)


def _inputs(
    ds: xr.Dataset, name: Hashable, layout: Layout, covariates: Sequence[Hashable], pooled: dict
) -> list[Input]:
    """The values, the covariates and any fixed start."""
    sizes = pooled | layout.entries.sizes
    columns = inputs.covariates_of(ds, covariates, layout.space, layout.loop | sizes)
    return [
        (ds.variables[name], list(sizes)),
        (columns.set_dims({**columns.sizes, **sizes}), [*pooled, COVARIATE, *layout.entries.sizes]),
        _start(ds, layout, pooled),
    ]


def _start(ds: xr.Dataset, layout: Layout, pooled: dict) -> Input:
    initial, space = layout.domain.model.initial, layout.space
    start = xr.Variable((), initial if isinstance(initial, float) else np.nan)
    if isinstance(initial, str):
        start = companion(ds, initial, "initial state", [*layout.loop, *space.dims])
    sizes = pooled | dict(zip(space.dims, space.shape, strict=True))
    return start.set_dims({**start.sizes, **sizes}), list(sizes)


def _check_same_slices(
    source: xr.Dataset, data: xr.Dataset, covariates: Sequence[Hashable], layout: Layout
) -> None:
    shared = set(layout.loop) & set(source.indexes) & set(data.indexes)
    for name in set(covariates) & set(source.variables):
        for dim in shared & set(source.variables[name].dims):
            if not source.indexes[dim].equals(data.indexes[dim]):
                raise ValueError(
                    f"The covariate {name!r} in at= differs from the data along {dim!r}. Select "
                    "the same values, in the same order, from both."
                )


def _target_covariates(
    source: xr.Dataset, is_data: bool, names: Sequence[Hashable], layout: Layout, entries: Entries
) -> Input:
    if is_data and not np.array_equal(entries.times, layout.entries.times):
        for name in names:
            if layout.time.dim in source.variables[name].dims:
                raise ValueError(
                    f"The covariate {name!r} is unknown at other times. Give it in at=, or extend "
                    "the data to those times, with the covariate given and the field NaN."
                )
    sizes, where = entries.sizes, "the data" if is_data else "at="
    columns = inputs.covariates_of(source, names, entries.space, layout.loop | sizes, where)
    return columns.set_dims({**columns.sizes, **sizes}), [COVARIATE, *sizes]


def _parameters(ds: xr.Dataset, layout: Layout, covariates: Sequence[Hashable]) -> list[Described]:
    length, motion, time = (layout.units[key] for key in ("length", "motion", "time"))
    is_known = bool(length and time)
    labels = {
        "diffusion": ("diffusion coefficient", f"{motion}2 s-1" if is_known else None),
        "scale": ("scale of the forcing", f"{FIELD_UNITS} {length}0.5 s-0.5" if is_known else None),
        "damping": ("damping rate", "s-1" if time else None),
        "range": ("practical range", length),
        "sigma": ("marginal standard deviation", FIELD_UNITS),
        "smoothness": ("smoothness", "1"),
        "initial_scale": ("scale of the start", f"{FIELD_UNITS} {length}-1.5" if length else None),
        "initial_range": ("practical range of the start", length),
        "initial_sigma": ("marginal standard deviation of the start", FIELD_UNITS),
        "noise_sd": ("standard deviation of the noise", FIELD_UNITS),
        "intercept": ("intercept", FIELD_UNITS),
    }
    names = [*layout.domain.stated, "noise_sd", *["intercept"] * layout.domain.has_intercept]
    described = [Described(name, *labels[name]) for name in names]
    for name in covariates:
        per = ds.variables[name].attrs.get("units") if name in ds.variables else None
        units = f"{FIELD_UNITS} / ({per})" if per and per != "1" else FIELD_UNITS
        described.append(Described(f"beta_{name}", f"coefficient of {name}", units))
    return described


def _each(blocks: list[Array]) -> zip:
    """The inputs slice by slice, of which some are shared by all."""
    count = max(map(len, blocks))
    return zip(
        *(np.broadcast_to(block, (count, *block.shape[1:])) for block in blocks), strict=True
    )


@dataclass(frozen=True)
class _FitBlock:
    domain: Domain
    members: int
    noise_sd: Parameter
    method: str
    report: StatusReport
    name: Hashable

    def __call__(self, blocks: list[Array], advance: Advance) -> Array:
        size, rows = self.domain.points.site.size, []
        for values, covariates, first in _each(blocks):
            members = zip(
                values.reshape(self.members, size),
                covariates.reshape(self.members, covariates.size // values.size, size),
                first.reshape(self.members, -1),
                strict=True,
            )
            slices = [heat_slices.read_slice(self.domain, *m, self.noise_sd == 0) for m in members]
            rows.append(heat_slices.fit_pool(self.domain, slices, self.noise_sd, self.method))
            if advance is not None:
                advance(1)
        if advance is None:
            self.report(np.array(rows)[:, 0], [self.name], partial=True)
        return np.array(rows)


@dataclass(frozen=True)
class _ConditionBlock:
    domain: Domain
    targets: Points
    parameters: list[str]
    count: int
    shape: tuple[int, ...]
    report: StatusReport
    name: Hashable

    def __call__(self, blocks: list[Array], advance: Advance) -> Array:
        results = []
        for data, covariates, first, at_targets, stored, seed in _each(blocks):
            values = dict(zip(self.parameters, stored[1:].tolist(), strict=True))
            covariates = covariates.reshape(len(covariates), data.size)
            at_targets = at_targets.reshape(len(at_targets), self.targets.site.size)
            is_exact = values["noise_sd"] == 0
            one = heat_slices.read_slice(
                self.domain, data.ravel(), covariates, first.ravel(), is_exact
            )
            result, status = heat_slices.condition(
                self.domain, one, values, self.targets, at_targets, self.count, seed.tolist()
            )
            if stored[0] == Status.OK:  # or else the fit has warned already
                self.report(np.array([status]), [self.name], partial=True)
            results.append(result.reshape(self.shape))
            if advance is not None:
                advance(1)
        return np.array(results)


@dataclass(frozen=True)
class _SimulateBlock:
    domain: Domain
    shape: tuple[int, ...]

    def __call__(self, blocks: list[Array], advance: Advance) -> Array:
        seeds = [[*seed, 1] for seed in blocks[0].tolist()]
        first = blocks[1].reshape(len(blocks[1]), -1)
        return heat_slices.free_draws(self.domain, first, seeds).reshape(len(seeds), *self.shape)
