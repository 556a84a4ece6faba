"""`predict`, `sample` and `simulate` for spatial models."""

import math
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.inference.matern_predict import Fitted, predict_block, sample_block, simulate_block
from xspde.inference.spatial_problem import SpatialProblem, Spec, fixed
from xspde.labels.fields import field_names
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names, match_fit
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.slicing import Job, map_slices
from xspde.labels.space import Space, as_dataset, find_space
from xspde.labels.spatial import inputs
from xspde.labels.spatial.fitting import STORED
from xspde.labels.spatial.inputs import COVARIATE, FIELD, FieldGroup
from xspde.limits import MAX_SITES, require_count
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern


def predict(
    ds: xr.Dataset, fit: xr.Dataset, *, at: Any, coords: Any, geometry: str | None
) -> xr.Dataset:
    return merge_fields(
        [
            label(values.isel(draw=0), values.isel(draw=1))
            for values, label in _conditional(ds, fit, at, coords, geometry, None, None)
        ]
    )


def sample(
    ds: xr.Dataset,
    fit: xr.Dataset,
    n: int,
    *,
    at: Any,
    seed: int | None,
    coords: Any,
    geometry: str | None,
) -> xr.Dataset:
    if "draw" in ds.dims:
        raise ValueError("The data already have a dimension 'draw'. Rename it with .rename().")
    parts = _conditional(ds, fit, at, coords, geometry, n, np.random.SeedSequence(seed).entropy)
    return merge_fields([label(values, None) for values, label in parts]).assign_coords(
        draw=np.arange(n)
    )


def simulate(
    ds: xr.Dataset, model: Matern, *, seed: int | None, coords: Any, geometry: str | None
) -> xr.Dataset:
    if free := [
        name for name in ("range", "sigma", "smoothness") if fixed(getattr(model, name)) is None
    ]:
        raise ValueError(
            f"simulate() needs numbers for {free}, as in Matern(range=500, sigma=2). To draw from "
            "a fit, use sample()."
        )
    if not any(variable.ndim for variable in ds.data_vars.values()) or _only_positions(
        ds, coords, geometry
    ):
        blank = np.broadcast_to(0.0, tuple(ds.sizes.values()))
        ds = ds.assign(field=(tuple(ds.sizes), blank))
    entropy, parts = np.random.SeedSequence(seed).entropy, []
    for group in inputs.group_fields(ds, field_names(ds, None, coords, geometry), coords, geometry):
        space = group.space
        problem = SpatialProblem(Spec(model, Gaussian(1.0)), space.sites)
        loop = {FIELD: len(group.names), **group.other_dims}
        keys = _slice_keys(group.names, group.other_dims)
        if chunks := ds.variables[group.names[0]].chunksizes:
            keys = keys.chunk({dim: chunks[dim] for dim in group.other_dims})
        job = Job(
            "simulate",
            _SimulateBlock(problem, entropy, space.shape),
            space.shape,
            16 * space.sites.size,
        )
        draws = xr.Variable((*loop, *space.dims), map_slices(job, [(keys, ["key"])], loop))
        parts += [
            labelled_field(ds[name], draws.isel({FIELD: index}), None, space.carried(ds))
            for index, name in enumerate(group.names)
        ]
    return merge_fields(parts)


def _only_positions(ds: xr.Dataset, coords: Any, geometry: str | None) -> bool:
    try:
        positions = find_space(ds, None, coords, geometry).variables
    except ValueError:
        return False
    return all(name in positions or variable.ndim == 0 for name, variable in ds.data_vars.items())


def _slice_keys(names: list[Hashable], dims: Mapping[Hashable, int]) -> xr.Variable:
    """Two numbers for each slice, from which its seed follows whatever the chunks."""
    keys = np.empty((len(names), math.prod(dims.values()), 2), dtype=np.int64)
    keys[..., 0] = [[zlib.crc32(str(name).encode())] for name in names]
    keys[..., 1] = np.arange(keys.shape[1])
    return xr.Variable((FIELD, *dims, "key"), keys.reshape(len(names), *dims.values(), 2))


def _conditional(
    ds: xr.Dataset,
    fit: xr.Dataset,
    at: Any,
    coords: Any,
    geometry: str | None,
    draws: int | None,
    entropy: Any,
) -> Iterator[tuple[xr.Variable, Callable[..., xr.Dataset]]]:
    """For each variable, its draws (or its mean and sd) along ``draw``, and how to label them."""
    recipe = read_recipe(fit)
    if missing := [key for key, _ in STORED[3:] if key not in fit.variables]:
        raise ValueError(
            f"This fit has lost {missing}, which predictions need. Keep all its variables."
        )
    mesh = inputs.stored_mesh(fit, recipe.options["user_mesh"])
    for whole in inputs.group_fields(ds, fitted_names(ds, fit), coords, geometry):
        space = whole.space
        if space.length_units != recipe.options["length_units"]:
            raise ValueError(
                f"The fit's lengths are in {recipe.options['length_units']!r}, but these data's "
                f"are in {space.length_units!r}. Give them the same coordinates, or fit again."
            )
        matched = [match_fit(ds, fit, name, space.dims) for name in whole.names]
        data, fits = matched[0][0], [one for _, one in matched]
        others = {d: n for d, n in data[whole.names[0]].sizes.items() if d not in space.dims}
        group = FieldGroup(whole.names, space, others)
        source, target = data, space
        if at is not None:
            source, target = as_dataset(at), space.locate(at)
            require_count(target.sites.size, MAX_SITES, "points in at=", "Predict tile by tile.")
            if clash := [dim for dim in target.dims if dim in others]:
                raise ValueError(
                    f"at= lies along {clash[0]!r}, as the data's slices do. Rename it."
                )
            if recipe.options["covariates"]:
                source = _same_slices(source, data, others)

        names = recipe.options["covariates"]
        regressors = inputs.covariates_of(data, names, space, others)
        at_targets = inputs.covariates_of(source, names, target, others, "at=")
        varies = any(dim in others for dim in regressors.dims)
        spec = Spec(recipe.model, recipe.likelihood, recipe.options["method"], varies)  # type: ignore[arg-type]
        problem = SpatialProblem(
            spec,
            space.sites,
            inputs.elements_of(mesh, space),
            targets=None if at is None else target.sites,
            predicts=True,
        )
        shape = (draws or 2, *target.shape)
        working = (
            8
            * (4 * space.sites.size + (6 + shape[0]) * target.sites.size)
            * (1 + varies * len(names))
        )
        block = _ConditionalBlock(problem, shape, draws, entropy)
        loop = {FIELD: len(group.names), **others}
        stored = [
            (inputs.stack_variables([one[key].variable for one in fits], FIELD), dims)
            for key, dims in STORED[3:]
        ]
        result = map_slices(
            Job("sample" if draws else "predict", block, shape, working),
            [
                (group.stacked(data), space.dims),
                (regressors, (COVARIATE, *space.dims)),
                (at_targets, (COVARIATE, *target.dims)),
                *stored,
                (_slice_keys(group.names, others), ["key"]),
            ],
            loop,
        )
        values = xr.Variable((*loop, "draw", *target.dims), result)
        for index, name in enumerate(group.names):
            yield values.isel({FIELD: index}), _labeller(data[name], space, target, source)


def _same_slices(source: xr.Dataset, data: xr.Dataset, dims: Mapping[Hashable, int]) -> xr.Dataset:
    """Pick from ``source`` the data's times, levels and so on, so that its covariates match."""
    labels = {
        dim: data[dim].values
        for dim in source.indexes
        if dim in data.coords and (dim in dims or data[dim].ndim == 0)
        if not source[dim].variable.equals(data[dim].variable)
    }
    try:
        return source.sel(labels)
    except KeyError:
        raise ValueError(
            f"at= lacks covariates for some of the data's {list(labels)}. Add them."
        ) from None


def _labeller(
    field: xr.DataArray, space: Space, target: Space, source: xr.Dataset
) -> Callable[..., xr.Dataset]:
    replaced = () if target is space else (*space.dims, *space.variables)
    return lambda values, sd: labelled_field(
        field, values, sd, target.carried(source), replaced=replaced
    )


@dataclass(frozen=True)
class _ConditionalBlock:
    problem: SpatialProblem
    shape: tuple[int, ...]
    draws: int | None
    entropy: Any

    def __call__(self, blocks: list[Array], advance: Callable[[int], None] | None) -> Array:
        values, covariates, at_targets, *stored, keys = blocks
        sites, targets = self.problem.sites.size, math.prod(self.shape[1:])
        fitted = Fitted(
            values.reshape(len(values), sites),
            covariates.reshape(*covariates.shape[:2], sites),
            at_targets.reshape(*at_targets.shape[:2], targets),
            *(np.ascontiguousarray(part, dtype=float) for part in stored),
        )
        advance = advance or (lambda count: None)
        if self.draws is None:
            result = predict_block(self.problem, fitted, advance)
        else:
            seeds = [[self.entropy, *key] for key in keys.tolist()]
            result = sample_block(self.problem, fitted, self.draws, seeds, advance)
        return result.reshape(len(values), *self.shape)


@dataclass(frozen=True)
class _SimulateBlock:
    problem: SpatialProblem
    entropy: Any
    shape: tuple[int, ...]

    def __call__(self, blocks: list[Array], advance: Callable[[int], None] | None) -> Array:
        # The trailing 1 keeps these draws apart from those of `sample` with the same seed.
        seeds = [[self.entropy, *key, 1] for key in blocks[0].tolist()]
        draws = simulate_block(self.problem, seeds, advance or (lambda count: None))
        return draws.reshape(len(seeds), *self.shape)
