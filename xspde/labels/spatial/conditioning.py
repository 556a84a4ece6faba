"""Pairing data with their fit, and running a task on the posterior of each slice."""

import contextlib
import math
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.inference.general import terms
from xspde.inference.general.conditional import Conditional, conditionals
from xspde.inference.general.fields import Terrain
from xspde.inference.matern_predict import Fitted
from xspde.inference.spatial_problem import SpatialProblem, Spec
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names, match_fit
from xspde.labels.outputs import labelled_field
from xspde.labels.slicing import Job, map_slices
from xspde.labels.space import Space, as_dataset
from xspde.labels.spatial import inputs
from xspde.labels.spatial.fitting import STORED, UNSHARED_SLICES
from xspde.labels.spatial.inputs import COVARIATE, FIELD, FieldGroup
from xspde.labels.wind import moved_off_grid
from xspde.limits import MAX_SITES, require_count

# The dimension of a task's results for one slice.
ROW = "__row__"


class Block(NamedTuple):
    """The slices of one task. ``known`` and ``extra`` have one row for all, unless they vary."""

    problem: SpatialProblem
    fitted: Fitted
    terrain: Terrain
    known: Array
    extra: Array
    keys: list[list[int]]
    advance: Callable[[int], None]

    @property
    def is_plain(self) -> bool:
        return terms.is_plain(self.problem.spec.model, self.problem.spec.likelihood)

    def each(self, rows: int, function: Callable[[int, Conditional], Array]) -> Array:
        """``function`` of each slice's number and posterior; NaN where either fails."""
        targets = self.problem.targets or self.problem.sites
        result = np.full((len(self.keys), rows, targets.size), np.nan)
        slices = conditionals(self.problem, self.terrain, self.fitted, self.known)
        for number, conditional in enumerate(slices):
            if conditional is not None:
                with contextlib.suppress(np.linalg.LinAlgError):
                    result[number] = function(number, conditional)
            self.advance(1)
        result[..., np.isnan(targets.points()).any(axis=1)] = np.nan
        return result


class Task(Protocol):
    """It turns a block into ``(slices, rows, targets)``, and travels to workers."""

    @property
    def rows(self) -> int: ...

    def __call__(self, block: Block) -> Array: ...


class Outcome(NamedTuple):
    """One variable's ``values``, along `ROW`, and what is needed to label them."""

    values: xr.Variable
    field: xr.DataArray
    target: Space
    carried: dict[Hashable, xr.Variable]
    replaced: tuple[Hashable, ...]

    def row(self, index: int) -> xr.Variable:
        return self.values.isel({ROW: index})

    def labelled(
        self, values: xr.Variable, sd: xr.Variable | None = None, like: xr.DataArray | None = None
    ) -> xr.Dataset:
        field = self.field if like is None else like
        return labelled_field(field, values, sd, self.carried, replaced=self.replaced)


def slice_keys(names: list[Hashable], dims: Mapping[Hashable, int]) -> xr.Variable:
    """Two numbers for each slice, from which its seed follows whatever the chunks."""
    keys = np.empty((len(names), math.prod(dims.values()), 2), dtype=np.int64)
    keys[..., 0] = [[zlib.crc32(str(name).encode())] for name in names]
    keys[..., 1] = np.arange(keys.shape[1])
    return xr.Variable((FIELD, *dims, "key"), keys.reshape(len(names), *dims.values(), 2))


def outcomes(
    verb: str,
    task: Task,
    ds: xr.Dataset,
    fit: xr.Dataset,
    at: Any,
    coords: Any,
    geometry: str | None,
    extra: str | None = None,
) -> Iterator[Outcome]:
    """Run ``task`` for each fitted variable. ``extra`` names one more input to it."""
    recipe = read_recipe(fit)
    model: Any = recipe.model
    if missing := [key for key, _ in STORED[3:] if key not in fit.variables]:
        raise ValueError(
            f"This fit has lost {missing}, which predictions need. Keep all its variables."
        )
    names, local = recipe.options["covariates"], terms.covariate_names(model, "sigma")
    expected = terms.parameter_names(model, recipe.likelihood, names)
    if np.atleast_1d(fit["parameter"].values).tolist() != expected:
        raise ValueError("Predictions need all of a fit's parameters. Do not select among them.")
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
            if names:
                source = _same_slices(source, data, others)

        regressors = inputs.covariates_of(data, names, space, others)
        varies = any(dim in others for dim in regressors.dims)
        spec = Spec(model, recipe.likelihood, recipe.options["method"], varies)
        problem = SpatialProblem(
            spec,
            space.sites,
            inputs.elements_of(mesh, space),
            targets=None if at is None else target.sites,
            predicts=True,
        )
        shape = (task.rows, *target.shape)
        working = 4 * space.sites.size + (6 + task.rows) * target.sites.size
        job = Job(
            verb, _Runner(problem, task, shape), shape, 8 * working * (1 + varies * len(names))
        )
        if verb not in ("predict", "sample") or not terms.is_plain(model, recipe.likelihood):
            job = replace(job, most_slices=UNSHARED_SLICES)
        on_sites, on_targets = (COVARIATE, *space.dims), (COVARIATE, *target.dims)
        loop = {FIELD: len(group.names), **others}
        arguments = [
            (group.stacked(data), space.dims),
            (regressors, on_sites),
            (inputs.covariates_of(source, names, target, others, "at="), on_targets),
            *(
                (inputs.stack_variables([one[key].variable for one in fits], FIELD), dims)
                for key, dims in STORED[3:]
            ),
            (inputs.terrain_of(data, terms.terrain_names(model), space), on_sites),
            (inputs.terrain_of(source, local, target, "at="), on_targets),
            (inputs.known_of(data, recipe.likelihood, space, others), on_sites),
            (
                inputs.covariates_of(
                    data, [extra] if extra else [], space, others, role="variable"
                ),
                on_sites,
            ),
            (slice_keys(group.names, others), ["key"]),
        ]
        values = xr.Variable((*loop, ROW, *target.dims), map_slices(job, arguments, loop))
        replaced = () if target is space else (*space.dims, *space.variables)
        is_turned = not (space.frame == "geographic" and space.sites.rectilinear) and (
            target.pair.names != space.pair.names or target.dims != space.dims
        )
        for index, name in enumerate(group.names):
            own = values.isel({FIELD: index})
            field = moved_off_grid(data[name], space.pair.names) if is_turned else data[name]
            yield Outcome(own, field, target, target.carried(source), replaced)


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


@dataclass(frozen=True)
class _Runner:
    problem: SpatialProblem
    task: Task
    shape: tuple[int, ...]

    def __call__(self, blocks: list[Array], advance: Callable[[int], None] | None) -> Array:
        values, covariates, at_targets, *stored, terrain, local, known, extra, keys = blocks
        fitted = Fitted(
            values.reshape(len(values), -1),
            inputs.flat(covariates),
            inputs.flat(at_targets),
            *(np.ascontiguousarray(part, dtype=float) for part in stored),
        )
        block = Block(
            self.problem,
            fitted,
            Terrain(self.problem.spec.model, inputs.flat(terrain)[0], inputs.flat(local)[0]),
            inputs.flat(known)[:, 0],
            inputs.flat(extra),
            keys.tolist(),
            advance or (lambda count: None),
        )
        return self.task(block).reshape(len(values), *self.shape)
