"""`predict`, `sample`, `simulate` and `predict_wind_speed` for spatial models."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.inference import matern_predict
from xspde.inference.general import simulation, terms
from xspde.inference.general.fields import Terrain
from xspde.inference.general.hyperparameters import stated
from xspde.inference.poles import add_polar_waves
from xspde.inference.precision import operator_power
from xspde.inference.spatial_problem import SpatialProblem, Spec, fixed
from xspde.labels import checks
from xspde.labels.fields import field_names
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.slicing import Job, map_slices
from xspde.labels.space import find_space
from xspde.labels.spatial import inputs
from xspde.labels.spatial.conditioning import ROW, Block, outcomes, slice_keys
from xspde.labels.spatial.inputs import COVARIATE, FIELD
from xspde.labels.wind import assign_wind_speed, find_wind
from xspde.models.base import Likelihood
from xspde.models.likelihoods import Binomial, Gaussian, Poisson
from xspde.models.matern import Matern


def predict(
    ds: xr.Dataset, fit: xr.Dataset, *, at: Any, coords: Any, geometry: str | None
) -> xr.Dataset:
    likelihood = read_recipe(fit).likelihood
    return merge_fields(
        [
            one.labelled(one.row(0), one.row(1), _as_predicted(one.field, likelihood))
            for one in outcomes("predict", _Predict(), ds, fit, at, coords, geometry)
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
    checks.refuse_draw_dimension(ds)
    task, parts = _Sample(n, checks.entropy(seed)), []
    for one in outcomes("sample", task, ds, fit, at, coords, geometry):
        draws = xr.Variable(["draw" if d == ROW else d for d in one.values.dims], one.values.data)
        parts.append(
            one.labelled(draws, like=_as_predicted(one.field, read_recipe(fit).likelihood))
        )
    return merge_fields(parts).assign_coords(draw=np.arange(n))


def predict_wind_speed(
    ds: xr.Dataset, fit: xr.Dataset, u: Hashable | None, v: Hashable | None, n: int, **options: Any
) -> xr.Dataset:
    wind, fitted = find_wind(ds, u, v), fitted_names(ds, fit)
    if missing := [name for name in (wind.u, wind.v) if name not in fitted]:
        raise ValueError(f"The fit lacks {missing[0]!r}. Fit both components of the wind.")
    both = fit.sel(variable=[str(wind.u), str(wind.v)])
    speeds = assign_wind_speed(sample(ds, both, n, **options), wind.u, wind.v)["wind_speed"]
    draws = speeds.variable
    carried = {key: coord.variable for key, coord in speeds.coords.items() if key != "draw"}
    return labelled_field(
        speeds.isel(draw=0, drop=True),
        draws.mean("draw", skipna=False),
        draws.std("draw", ddof=1, skipna=False),
        carried,
    )


def simulate(
    ds: xr.Dataset, model: Matern, *, seed: int | None, coords: Any, geometry: str | None
) -> xr.Dataset:
    spec = Spec(model, Gaussian(1.0))
    if free := [name for name, value in stated(spec).items() if fixed(value) is None]:
        raise ValueError(
            f"simulate() needs numbers for {free}, as in Matern(range=500, sigma=2). To draw from "
            "a fit, use sample()."
        )
    terrain = terms.terrain_names(model)
    ds = ds.set_coords([name for name in terrain if name in ds.data_vars])
    if not any(variable.ndim for variable in ds.data_vars.values()) or _only_positions(
        ds, coords, geometry
    ):
        blank = np.broadcast_to(0.0, tuple(ds.sizes.values()))
        ds = ds.assign(field=(tuple(ds.sizes), blank))
    entropy, parts = checks.entropy(seed), []
    for group in inputs.group_fields(ds, field_names(ds, None, coords, geometry), coords, geometry):
        space = group.space
        loop = {FIELD: len(group.names), **group.other_dims}
        keys = slice_keys(group.names, group.other_dims)
        if chunks := ds.variables[group.names[0]].chunksizes:
            keys = keys.chunk({dim: chunks[dim] for dim in group.other_dims})
        block = _SimulateBlock(SpatialProblem(spec, space.sites), entropy, space.shape)
        job = Job("simulate", block, space.shape, 64 * space.sites.size)
        arguments = [
            (keys, ["key"]),
            (inputs.terrain_of(ds, terrain, space), (COVARIATE, *space.dims)),
        ]
        draws = xr.Variable((*loop, *space.dims), map_slices(job, arguments, loop))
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


def _as_predicted(field: xr.DataArray, likelihood: Likelihood) -> xr.DataArray:
    """A rate or a probability is not the count that was observed, and is labelled so."""
    if not isinstance(likelihood, Poisson | Binomial) or likelihood == Poisson():
        return field
    relabelled, name = field.copy(deep=False), field.attrs.get("long_name", field.name)
    if isinstance(likelihood, Binomial):
        relabelled.attrs = {"long_name": f"probability of {name}", "units": "1"}
    else:
        relabelled.attrs = {"long_name": f"{name} for each unit of exposure"}
    return relabelled


def _with_polar_waves(block: Block, fields: Array) -> None:
    if block.problem.targets is None and isinstance(block.problem.spec.likelihood, Gaussian):
        add_polar_waves(block.problem.sites, block.fitted.values, fields)


@dataclass(frozen=True)
class _Predict:
    rows: int = 2

    def __call__(self, block: Block) -> Array:
        if block.is_plain:
            return matern_predict.predict_block(block.problem, block.fitted, block.advance)
        result = block.each(2, lambda _, one: one.mean_and_sd())
        _with_polar_waves(block, result[:, :1])
        return result


@dataclass(frozen=True)
class _Sample:
    rows: int
    entropy: Any

    def __call__(self, block: Block) -> Array:
        seeds, count = [[self.entropy, *key] for key in block.keys], self.rows
        if block.is_plain:
            problem, fitted = block.problem, block.fitted
            return matern_predict.sample_block(problem, fitted, count, seeds, block.advance)
        result = block.each(
            count, lambda i, one: one.sample(np.random.default_rng(seeds[i]), count)
        )
        _with_polar_waves(block, result)
        return result


@dataclass(frozen=True)
class _SimulateBlock:
    problem: SpatialProblem
    entropy: Any
    shape: tuple[int, ...]

    def __call__(self, blocks: list[Array], advance: Callable[[int], None] | None) -> Array:
        problem, spec, advance = self.problem, self.problem.spec, advance or (lambda count: None)
        # The trailing 1 keeps these draws apart from those of `sample` with the same seed.
        seeds = [[self.entropy, *key, 1] for key in blocks[0].tolist()]
        is_markov = operator_power(spec.smoothness, problem.elements.dimension) % 1 == 0
        is_zonal = problem.discretised().zonal is not None
        if terms.is_plain(spec.model, spec.likelihood) and (is_markov or is_zonal):
            draws = matern_predict.simulate_block(problem, seeds, advance)
        else:
            terrain = Terrain(spec.model, inputs.flat(blocks[1])[0])
            draws = simulation.simulate_block(problem, terrain, seeds)
            advance(len(seeds))
        return draws.reshape(len(seeds), *self.shape)
