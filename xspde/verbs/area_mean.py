"""`area_mean`."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xspde.families.base import ROW, Task
from xspde.families.blocks import FIELD
from xspde.geometry.areas import site_areas
from xspde.labels import conventions as cf
from xspde.labels.directions import is_direction
from xspde.labels.fit_format import Recipe
from xspde.labels.frames import point_sites
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.places import stack_variables
from xspde.models.likelihoods import Gaussian
from xspde.status import warn
from xspde.verbs.condition import Conditioned, conditioned, row

# Of draws that are held in memory.
_VALUES_AT_ONCE = 2e7


def area_mean(
    ds: xr.Dataset, fit: xr.Dataset, recipe: Recipe, where: Any, at: Any, n: int
) -> xr.Dataset:
    parts = []
    for one in conditioned(ds, fit, recipe, at):
        _check(one)
        space = one.target.places.space
        assert space is not None
        areas = _areas(one, is_chosen=at is not None)
        weights = [areas] * len(one.family.fields)
        if where is not None:
            weights = [areas.where(mask, 0) for mask in one.masks(ds, where)]
        if any(own.chunks is None and not own.any() for own in weights):
            raise ValueError("where= is false everywhere, so there is nothing to average.")
        is_exact = "area_mean" in one.family.shortcuts and one.transformed is None
        is_exact &= type(recipe.likelihood) is Gaussian
        found = _exactly(one, weights) if is_exact else _from_draws(one, weights, n)
        spatial = (*one.target.replaced, *space.dims, *space.variables)
        carried = {
            key: variable
            for key, variable in one.target.carried.items()
            if key not in space.variables and not set(variable.dims) & set(space.dims)
        }
        for like, (mean, sd) in zip(one.outputs, found, strict=True):
            like = like.assign_attrs(
                cell_methods=f"{cf.text(like.variable, 'cell_methods')} area: mean".strip()
            )
            part = labelled_field(like, mean, sd, carried, replaced=spatial)
            if not is_exact:
                part[f"{like.name}_sd"].attrs["comment"] = f"from {n} posterior draws"
            parts.append(part)
    return merge_fields(parts)


def _check(one: Conditioned) -> None:
    if one.target.places.space is None:
        raise ValueError(
            f"{type(one.family.model).__name__} treats each series on its own, so it cannot tell "
            "how errors add up over an area. Fit a model that spans space, such as Matern."
        )
    if one.target.places.is_scattered:
        raise ValueError("Each observation has its own time. Give at= a grid and the times.")
    if angles := [
        name for name in one.family.names if is_direction(name, one.data.variables[name])
    ]:
        raise ValueError(
            f"{angles[0]!r} is a direction, which has no plain mean. Select other variables from "
            "the fit, or fit and average the result of .spde.assign_wind_components()."
        )


def _areas(one: Conditioned, is_chosen: bool) -> xr.Variable:
    """The file's own cell areas, or else those that the positions imply."""
    space, source = one.target.places.space, one.target.source
    assert space is not None
    measures = " ".join(cf.text(v, "cell_measures") for v in source.variables.values())
    for name in re.findall(r"area:\s*(\S+)", measures):
        if name in source.variables and set(source.variables[name].dims) == set(space.dims):
            return xr.Variable(space.dims, source[name].transpose(*space.dims).data).fillna(0)
    sites, true = space.sites, space.lon_lat()
    if sites.manifold != "line" and len(space.dims) == 1 and not is_chosen:
        warn(
            "These positions are points, so this is the mean of the field at them, and its sd "
            "leaves out what happens in between. For a station network, give at= a grid."
        )
    if true is not None and space.frame == "projected":  # A map's cells are not equal on the Earth.
        sites = point_sites("sphere", true)
    return xr.Variable(space.dims, site_areas(sites, space.shape).reshape(space.shape))


def _averaged(one: Conditioned, rows: xr.Variable, weights: xr.Variable) -> xr.Variable:
    """Over the cells that have a value."""
    dims = list(one.target.places.site_sizes)
    total = (rows.notnull() * weights).sum(dims)
    return (rows * weights).sum(dims) / total.where(total > 0)


def _exactly(one: Conditioned, weights: list[xr.Variable]) -> list[list[xr.Variable]]:
    """The family repeats the mean and the sd at every target."""
    found = one.run(Task("area_mean", inputs={"weights": stack_variables(weights, FIELD)}))
    return [
        [_averaged(one, row(rows, i), own) for i in (0, 1)]
        for rows, own in zip(found, weights, strict=True)
    ]


def _from_draws(one: Conditioned, weights: list[xr.Variable], n: int) -> list[list[xr.Variable]]:
    predicted = one.run(Task("predict"))
    weights = [own for own in weights for _ in range(len(predicted) // len(weights))]
    means = [
        _averaged(one, row(rows, 0), own) for rows, own in zip(predicted, weights, strict=True)
    ]
    # Draws in memory come in batches. Lazy ones are averaged chunk by chunk as they are made.
    held = 0 if predicted[0].chunks else sum(rows.size for rows in predicted) / 2
    count = int(np.clip(np.ceil(held * n / _VALUES_AT_ONCE), 1, n))
    squares: list[Any] = [0.0] * len(means)
    for number, batch in enumerate(np.array_split(np.arange(n), count)):
        for index, draws in enumerate(one.run(Task("sample", batch.size, number))):
            errors = _averaged(one, draws, weights[index]) - means[index]
            squares[index] += (errors**2).sum(ROW, skipna=False)
    return [[mean, (own / n) ** 0.5] for mean, own in zip(means, squares, strict=True)]
