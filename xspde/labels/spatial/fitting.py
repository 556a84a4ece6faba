"""`fit` for spatial models."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.mesh import Mesh
from xspde.inference import matern_fit
from xspde.inference.general import fitting as general
from xspde.inference.general import terms
from xspde.inference.general.fields import Terrain
from xspde.inference.matern_results import Results
from xspde.inference.spatial_problem import SpatialProblem, Spec
from xspde.labels.checks import check_pool
from xspde.labels.fit_format import FIELD_UNITS, Described, Recipe, build_fit
from xspde.labels.slicing import Job, map_slices
from xspde.labels.spatial import inputs
from xspde.labels.spatial.inputs import COVARIATE, FIELD, FieldGroup
from xspde.labels.tasks import StatusReport
from xspde.models.base import Likelihood
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern

# The slices in one task, where they share no factors.
UNSHARED_SLICES = 8
# The stored name and trailing dimensions of each of `Results`.
STORED = (
    ("status", ()),
    ("log_evidence", ()),
    ("summary", ("parameter", "summary")),
    ("design", ("design_point", "parameter")),
    ("design_weight", ("design_point",)),
    ("design_covariance", ("design_point", "coefficient", "other_coefficient")),
)


def fit(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    *,
    model: Matern,
    likelihood: Likelihood,
    covariates: Sequence[Hashable],
    pool: Sequence[Hashable],
    mesh: Mesh | None,
    method: str,
    coords: Any,
    geometry: str | None,
) -> xr.Dataset:
    if method == "mcmc":
        raise ValueError(
            "A Matern fit integrates its posterior directly, to better accuracy than sampling "
            "would give. Use method='bayes'."
        )
    if both := [name for name in names if name in covariates]:
        raise ValueError(f"{both[0]!r} cannot be its own covariate. Leave it out of one list.")
    if not names:
        raise ValueError("Every field here is an input to the model. Name the variables to fit.")
    groups = inputs.group_fields(ds, names, coords, geometry)
    check_pool(pool, [group.other_dims for group in groups], [])
    if len({group.space.length_units for group in groups}) > 1:
        raise ValueError("These variables have lengths in different units. Fit them apart.")

    results, report, spec = {}, StatusReport(), Spec(model, likelihood, method)
    for group in groups:
        results.update(_fit_group(ds, group, spec, covariates, pool, mesh, report))
    statuses = [result["status"] for result in results.values()]
    if all(status.chunks is None for status in statuses):
        report(np.concatenate([status.values.ravel() for status in statuses]), names)

    options = {
        "method": method,
        "covariates": list(map(str, covariates)),
        "pool": list(map(str, pool)),
        "coords": dict(coords) if coords else None,
        "geometry": geometry,
        "user_mesh": mesh is not None,
        "length_units": groups[0].space.length_units,
    }
    fitted = build_fit(
        ds,
        {name: results[name] for name in names},
        _parameters(ds, spec, covariates, groups[0].space.length_units),
        Recipe(model, likelihood, options),
        spanned=[name for group in groups for name in group.space.variables],
    )
    return fitted.assign_coords(inputs.mesh_coords(mesh))


def _parameters(
    ds: xr.Dataset, spec: Spec, covariates: Sequence[Hashable], length_units: str
) -> list[Described]:
    # Under another likelihood the field is a log or a log odds.
    field = FIELD_UNITS if isinstance(spec.likelihood, Gaussian) else "1"
    labels = {
        "range": ("practical range", length_units),
        "sigma": ("marginal standard deviation", field),
        "smoothness": ("smoothness", "1"),
        "noise_sd": ("standard deviation of the noise", field),
        "shape": ("shape of the Gamma likelihood", "1"),
        "anisotropy": ("longest range over the shortest", "1"),
        "direction": ("direction of the longest range, anticlockwise from x", "degree"),
        "intercept": ("intercept", field),
    }

    def add_slope(key: str, name: Hashable, within: str, units: str) -> None:
        per = ds.variables[name].attrs.get("units")
        units = f"{units} / ({per})" if per and per != "1" else units
        labels[key] = f"coefficient of {name}{within}", units

    for name in covariates:
        add_slope(f"beta_{name}", name, "", field)
    for of in ("range", "sigma"):
        for name in terms.covariate_names(spec.model, of):
            add_slope(f"{of}_beta_{name}", name, f" in log {of}", "1")
    names = terms.parameter_names(spec.model, spec.likelihood, covariates)
    return [Described(name, *labels[name]) for name in names]


def _fit_group(
    ds: xr.Dataset,
    group: FieldGroup,
    spec: Spec,
    covariates: Sequence[Hashable],
    pool: Sequence[Hashable],
    mesh: Mesh | None,
    report: StatusReport,
) -> dict[Hashable, dict[str, xr.Variable]]:
    space = group.space
    pooled = {dim: size for dim, size in group.other_dims.items() if dim in pool}
    loop = {FIELD: len(group.names)} | {d: n for d, n in group.other_dims.items() if d not in pool}
    regressors = inputs.covariates_of(ds, covariates, space, group.other_dims)
    varies = any(dim in group.other_dims for dim in regressors.dims)
    if varies:
        regressors = regressors.set_dims({**regressors.sizes, **pooled})
    spec = Spec(spec.model, spec.likelihood, spec.method, varies)
    problem = SpatialProblem(spec, space.sites, inputs.elements_of(mesh, space))

    known = inputs.known_of(ds, spec.likelihood, space, group.other_dims)
    known_varies = any(dim in group.other_dims for dim in known.dims)
    if known_varies:
        known = known.set_dims({**known.sizes, **pooled})
    is_plain = terms.is_plain(spec.model, spec.likelihood)

    shapes = Results.shapes(len(covariates), *(() if is_plain else general.layout(spec)))
    pool_size = math.prod(pooled.values())
    job = Job(
        "fit",
        _FitBlock(problem, pool_size, len(covariates), report, tuple(group.names)),
        (sum(map(math.prod, shapes)),),
        8 * 5 * pool_size * space.sites.size * (1 + varies * len(covariates)),
    )
    terrain = inputs.terrain_of(ds, terms.terrain_names(spec.model), space)
    packed = map_slices(
        job if is_plain else replace(job, most_slices=UNSHARED_SLICES),
        [
            (group.stacked(ds), (*pooled, *space.dims)),
            (regressors, (*(pooled if varies else ()), COVARIATE, *space.dims)),
            (known, (*(pooled if known_varies else ()), COVARIATE, *space.dims)),
            (terrain, (COVARIATE, *space.dims)),
        ],
        loop,
    )
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = {
        key: xr.Variable(
            (*loop, *dims),
            packed[..., end - math.prod(shape) : end].reshape(*loop.values(), *shape),
        )
        for (key, dims), shape, end in zip(STORED, shapes, ends, strict=True)
    }
    return {
        name: {key: part.isel({FIELD: index}) for key, part in parts.items()}
        for index, name in enumerate(group.names)
    }


@dataclass(frozen=True)
class _FitBlock:
    problem: SpatialProblem
    pool_size: int
    covariate_count: int
    report: StatusReport
    names: tuple[Hashable, ...]

    def __call__(self, blocks: list[Array], advance: Callable[[int], None] | None) -> Array:
        values, covariates, known, terrain = blocks
        problem, spec, sites = self.problem, self.problem.spec, self.problem.sites.size
        values = values.reshape(len(values), self.pool_size, sites)
        each = self.pool_size if spec.covariates_vary else 1
        covariates = covariates.reshape(len(covariates), each, self.covariate_count, sites)
        tell = advance or (lambda count: None)
        if terms.is_plain(spec.model, spec.likelihood):
            results = matern_fit.fit_block(problem, values, covariates, tell)
        else:
            shaping = Terrain(spec.model, inputs.flat(terrain)[0])
            known = known.reshape(len(known), -1, sites)
            results = general.fit_block(problem, shaping, values, covariates, known, tell)
        if advance is None:
            self.report(results.status, self.names, partial=True)
        return np.hstack([part.reshape(len(values), -1) for part in results])
