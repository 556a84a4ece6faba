"""`fit`."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xspde.execution.report import StatusReport
from xspde.families.base import COMPONENT, Family
from xspde.families.registry import bind, declaring_class, family_of, with_time
from xspde.geometry.mesh import Mesh
from xspde.geometry.sites import EARTH_RADIUS_KM
from xspde.inference.parameters import check_prior
from xspde.inference.summaries import MEDIAN, STATISTICS
from xspde.labels import conventions as cf
from xspde.labels.fields import field_names
from xspde.labels.fit_format import Recipe, build_fit, mesh_coords
from xspde.labels.values import warn_of_flags
from xspde.models.base import Likelihood, Model, Prior, fixed
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern
from xspde.priors import LogNormalKappa, LogNormalTau, Uniform
from xspde.status import warn
from xspde.verbs.transforms import modelled_units, transformed, with_directions

METHODS = ("bayes", "ml", "mcmc", "multiscale")


def make_recipe(
    model: Model | None,
    likelihood: Likelihood = Gaussian(),  # noqa: B008  (frozen)
    method: str = "bayes",
    covariates: Sequence[Hashable] = (),
    pool: Sequence[Hashable] = (),
    mesh: Mesh | None = None,
) -> Recipe:
    """Refuses any option that the model's family does not support."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    if model is None:
        model = Matern(smoothness=None, blur=None) if method == "multiscale" else Matern()
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be such as xspde.Gaussian(), not {likelihood!r}.")
    asked = {
        "likelihoods": not isinstance(likelihood, Gaussian) or isinstance(likelihood.noise_sd, str),
        "covariates": bool(covariates),
        "mesh": mesh is not None,
        method: method not in ("bayes", "ml"),
    }
    family_of(model, *(feature for feature, is_asked in asked.items() if is_asked))
    # A user's subclass is stored as its ancestor, which any process can rebuild.
    kind: Any = declaring_class(model)
    if type(model) is not kind:
        model = kind(**{own.name: getattr(model, own.name) for own in dataclasses.fields(kind)})
    options = {"method": method, "covariates": list(covariates), "pool": list(pool)}
    return Recipe(model, likelihood, options | {"user_mesh": mesh is not None})


def names_to_fit(ds: xr.Dataset, variables: Any, recipe: Recipe) -> list[Hashable]:
    names = field_names(ds, variables, recipe.coords)
    if variables is None:
        inputs = [*recipe.covariates, *recipe.model.inputs, recipe.likelihood.companion]
        names = [name for name in names if name not in inputs]
    if both := [name for name in names if name in recipe.covariates]:
        raise ValueError(f"{both[0]!r} cannot be its own covariate. Leave it out of one list.")
    if not names:
        raise ValueError("Every field here is an input to the model. Name the variables to fit.")
    names = family_of(recipe.model).arrange(ds, names, variables is not None)
    if isinstance(recipe.likelihood, Gaussian):
        warn_of_flags(ds, names)
    return with_time(ds, names, recipe)


def check_statement(bound: Sequence[Family]) -> None:
    """Nothing that the user stated may be ignored in silence."""
    first = bound[0]
    if any(family.units != first.units for family in bound):
        raise ValueError(
            "These variables have lengths or times in different units. Fit them separately."
        )
    priors = {name: value for name, value in first.stated.items() if isinstance(value, Prior)}
    for name, prior in priors.items():
        if isinstance(prior, LogNormalKappa | LogNormalTau) and "spde_priors" not in first.supports:
            raise ValueError(f"{type(prior).__name__} is a prior for Matern only. Use LogNormal.")
        check_prior(name, prior, first.parameters()[name])
    ignored = [name for name, prior in priors.items() if not isinstance(prior, Uniform)]
    if ignored and first.recipe.method == "ml":
        warn(
            f"method='ml' maximises the likelihood alone, so the priors on {cf.listed(ignored)} "
            "have no effect. Use method='bayes', or a Uniform prior to set bounds."
        )
    warn_of_metres(first)
    first.check_fit()


def warn_of_metres(family: Family) -> None:
    """A length that would go round the Earth was probably meant in metres."""
    for name, info in family.parameters().items():
        value = fixed(family.stated[name])
        if info.units == "km" and value is not None and value > math.tau * EARTH_RADIUS_KM:
            warn(
                f"{name}={value:g} is in km, which is longer than the equator. If you meant "
                f"metres, give {value / 1000:g}."
            )


def fit(ds: xr.Dataset, variables: Any, recipe: Recipe, mesh: Mesh | None) -> xr.Dataset:
    family = family_of(recipe.model, "fit")
    names = names_to_fit(ds, variables, recipe)
    recipe = with_directions(ds, names, recipe)
    return fit_bound(ds, names, bind(family, ds, names, recipe, mesh), StatusReport())


def fit_bound(
    ds: xr.Dataset, names: Sequence[Hashable], bound: Sequence[Family], report: StatusReport
) -> xr.Dataset:
    first = bound[0]
    check_statement(bound)
    loops = {d: None for one in bound for d in one.places.loop(ds.variables[one.names[0]])}
    for dim in first.recipe.options["pool"]:
        # Where time is spanned, asking to pool it asks for what happens anyway.
        if dim not in loops and all(dim != one.places.time_dim for one in bound):
            raise ValueError(
                f"pool={dim!r} is not a dimension that can be pooled. Choose from {list(loops)}."
            )
    # The longest and finest record's schedules and tables serve for all.
    recipe, coords = max(bound, key=lambda family: family.places.size).remembered()

    results: dict[Hashable, dict[str, xr.Variable]] = {}
    for family in bound:
        changed = transformed(family, ds)
        found = family.map_fit(changed.parts[0] if changed else ds, report)
        for components, parts in zip(family.fields, found, strict=True):
            if recipe.method == "ml":  # the median holds the maximum
                index = np.arange(parts["summary"].sizes["summary"])
                index[[STATISTICS.index("mean"), STATISTICS.index("mode")]] = MEDIAN
                parts["summary"] = parts["summary"].isel(summary=index)
            for number, name in enumerate(components):
                own = {COMPONENT: number}
                results[name] = {k: v.isel(own, missing_dims="ignore") for k, v in parts.items()}
    report.flush()
    spanned = [name for family in bound if family.space for name in family.space.variables]
    ordered = {name: results[name] for name in names}
    units = modelled_units(recipe, ds, names)
    fitted = build_fit(ds, ordered, first.reported(units), recipe, spanned=spanned)
    if recipe.method == "mcmc":  # ArviZ looks draws up by these coordinates
        coords |= {dim: np.arange(fitted.sizes[dim]) for dim in ("chain", "draw")}
    return fitted.assign_coords(coords | mesh_coords(first.mesh))
