"""A Matérn fit against its data: the variogram, and the map of the local range."""

from collections.abc import Hashable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.families.matern import shaping_input
from xspde.families.registry import family_of
from xspde.inference.screening import screen
from xspde.labels import conventions as cf
from xspde.labels.fit_format import Recipe, read_recipe
from xspde.labels.matching import fitted_names, match_fit
from xspde.labels.outputs import labelled_field
from xspde.labels.places import COVARIATE
from xspde.labels.space import Space, find_space
from xspde.matern import terms
from xspde.matern.fields import BARRIER_REACH
from xspde.matern.variogram import variograms
from xspde.models.likelihoods import Gaussian
from xspde.plot import maps
from xspde.plot.text import plain_log_ticks, title_of, with_units


def variogram(
    ds: xr.Dataset, fit: xr.Dataset, name: Hashable | None, coords: Any, ax: Any, figsize: Any
) -> Any:
    recipe, name, space, ds, fit = _matched(ds, fit, name, coords)
    if not isinstance(recipe.likelihood, Gaussian):
        raise ValueError("A variogram is for the Gaussian likelihood. Use cross_validate().")
    others = [dim for dim in ds[name].dims if dim not in space.dims]
    if several := [dim for dim in others if ds.sizes[dim] > 1]:
        raise ValueError(f"A variogram is of one slice. Select it, as with .isel({several[0]}=0).")
    ds, fit = ds.squeeze(others), fit.squeeze([dim for dim in others if dim in fit.dims])
    names = terms.parameter_names(recipe.model, recipe.likelihood, recipe.options["covariates"])  # type: ignore[arg-type]
    values = {key: float(value) for key, value in fit[names].compute().items()}
    if not np.isfinite(list(values.values())).all():
        raise ValueError("This slice has no fitted range. The fit's 'status' says why.")

    def at_sites(variable: xr.Variable) -> Array:
        spread = variable.set_dims(dict(zip(space.dims, space.shape, strict=True)))
        return screen(spread.values.ravel())[0]

    residuals = at_sites(ds.variables[name])
    for covariate in recipe.options["covariates"]:
        residuals = residuals - values[f"beta_{covariate}"] * at_sites(
            cf.require_variable(ds, covariate)
        )
    noise = recipe.likelihood.noise_sd
    curves = variograms(
        space.sites,
        residuals,
        at_sites(_local(ds, fit, recipe, space, "range")),
        at_sites(_local(ds, fit, recipe, space, "sigma")),
        at_sites(
            cf.require_variable(ds, noise) if isinstance(noise, str) else fit["noise_sd"].variable
        ),
        values,  # type: ignore[arg-type]
    )

    if ax is None:
        ax = plt.subplots(figsize=figsize or (6.0, 4.2), layout="constrained")[1]
    suffixes = [", along", ", across"] if len(curves) > 1 else [""]
    for curve, suffix in zip(curves, suffixes, strict=True):
        (dots,) = ax.loglog(curve.distance, curve.empirical, "o", ms=4, label=f"data{suffix}")
        ax.loglog(curve.distance, curve.fitted, color=dots.get_color(), label=f"fit{suffix}")
    ax.set_xlabel(with_units("distance", space.length_units))
    ax.set_ylabel(with_units("semivariance", ds[name].attrs.get("units"), power=2))
    ax.set_title(title_of(ds[name]), fontsize="medium")
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    return ax


def local_range(
    ds: xr.Dataset, fit: xr.Dataset, name: Hashable | None, coords: Any = None, **options: Any
) -> Any:
    recipe, name, space, ds, fit = _matched(ds, fit, name, coords)
    local = _local(ds, fit, recipe, space, "range")
    local = local.set_dims({**local.sizes, **dict(zip(space.dims, space.shape, strict=True))})
    like = ds[name].copy(deep=False)
    like.attrs = {"long_name": f"local range of {name}", "units": space.length_units}
    mapped = labelled_field(like, local, None, space.carried(ds))
    return maps.field(mapped, name, recipe.coords, **options)


def _matched(
    ds: xr.Dataset, fit: xr.Dataset, name: Hashable | None, coords: Any
) -> tuple[Recipe, Hashable, Space, xr.Dataset, xr.Dataset]:
    recipe, names = read_recipe(fit).placed(coords, None), fitted_names(ds, fit)
    family_of(recipe.model, "variogram")
    if name is None and len(names) == 1:
        name = names[0]
    if name not in names:
        raise ValueError(f"Name one of the fitted variables {cf.listed(names)}, not {name!r}.")
    space = find_space(ds, name, recipe.coords, recipe.geometry)
    return recipe, name, space, *match_fit(ds, fit, name, space.dims)


def _local(ds: xr.Dataset, fit: xr.Dataset, recipe: Recipe, space: Space, of: str) -> xr.Variable:
    """The range or sigma at each site, from the posterior medians."""
    local, names = fit[of].variable, terms.covariate_names(recipe.model, of)  # type: ignore[arg-type]
    sizes = dict(zip(space.dims, space.shape, strict=True))

    def at_sites(name: str) -> xr.Variable:
        given = shaping_input(ds, [name], sizes)[0].isel({COVARIATE: 0}).set_dims(sizes)
        return given.copy(data=screen(given.values.ravel())[0].reshape(space.shape))

    for name in names:
        local = local * np.exp(fit[f"{of}_beta_{name}"].variable * at_sites(name))
    if of == "range" and (barrier := recipe.model.barrier) is not None:  # type: ignore[attr-defined]
        local = local * BARRIER_REACH ** (at_sites(barrier) >= 0.5)
    return local
