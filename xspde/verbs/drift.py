"""`drift`."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xspde.families.base import Task
from xspde.families.registry import family_of
from xspde.labels.fit_format import Recipe
from xspde.labels.grid_angle import UnknownAngleError, grid_angle
from xspde.labels.places import stack_variables
from xspde.verbs.condition import Conditioned, conditioned, row


def drift(ds: xr.Dataset, fit: xr.Dataset, recipe: Recipe) -> xr.Dataset:
    family_of(recipe.model, "drift")
    groups = []
    found: dict[Hashable, xr.Variable] = {}
    for one in conditioned(ds, fit, recipe):
        groups.append(one)
        own = one.as_modelled()[0].run(Task("drift"))
        found |= dict(zip(one.family.names, own, strict=True))
    one = groups[0]
    if any(other.family.places.sizes != one.family.places.sizes for other in groups):
        raise ValueError(
            "These variables lie on different grids. Select one, as in fit.sel(variable=[...])."
        )
    rows = stack_variables(list(found.values()), "variable")
    x, y, names = _turned(ds, one, row(rows, 1), row(rows, 0))
    field, units = one.data[one.family.names[0]], one.family.parameters()["drift_x"].units
    parts = []
    for key, values, name in zip(("drift_x", "drift_y"), (x, y), names, strict=True):
        like = field.rename(key).drop_attrs(deep=False).assign_attrs(long_name=name)
        parts.append(one.labelled(like.assign_attrs(units=units) if units else like, values))
    result = parts[0].assign(drift_y=parts[1]["drift_y"].variable).transpose("variable", ...)
    return result.assign_coords(variable=np.array(list(map(str, found)), dtype=object))


def _turned(
    ds: xr.Dataset, one: Conditioned, x: xr.Variable, y: xr.Variable
) -> tuple[xr.Variable, xr.Variable, tuple[str, str]]:
    """East and north where the grid's place on the Earth is known, and the long names."""
    family, along = one.family, ("drift along the grid's x axis", "drift along the grid's y axis")
    if family.space.frame == "cartesian":
        return x, y, along
    try:
        angle = grid_angle(ds, family.names[0], family.recipe.coords)
    except UnknownAngleError:
        return x, y, along
    cos, sin = np.cos(angle), np.sin(angle)
    return x * cos - y * sin, x * sin + y * cos, ("eastward drift", "northward drift")
