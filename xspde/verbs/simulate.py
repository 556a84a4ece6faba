"""`simulate`."""

from collections.abc import Hashable
from dataclasses import replace

import xarray as xr

from xspde.execution.seeds import entropy
from xspde.families.registry import bind, family_of, with_time
from xspde.geometry.mesh import Mesh
from xspde.labels import conventions as cf
from xspde.labels.fields import field_names, has_time
from xspde.labels.fit_format import Recipe
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.verbs.fit import warn_of_metres
from xspde.verbs.targets import find_target


def simulate(ds: xr.Dataset, recipe: Recipe, mesh: Mesh | None, seed: int | None) -> xr.Dataset:
    recipe = replace(recipe, options={**recipe.options, "verb": "simulate"})
    ds, names = _fields_to_draw(ds, recipe)
    kind = family_of(recipe.model, "simulate").simulator(ds, names[0], recipe)
    stream = entropy(seed)
    parts: list[xr.Dataset] = []
    for family in bind(kind, ds, names, recipe, mesh):
        stated = (family.stated | {"noise_sd": 0.0}).items()
        values = {key: family.neutral.get(key) if value is None else value for key, value in stated}
        if free := [key for key, value in values.items() if not isinstance(value, float)]:
            raise ValueError(
                f"simulate() needs numbers for {free}: give the model a number for each, as in "
                "Matern(range=500, sigma=2). To draw from a fit, use sample()."
            )
        if not parts:
            warn_of_metres(family)
        outputs = [out for own in family.fields for out in family.outputs(ds, own)]
        draws = family.map_simulate(ds, values, stream)  # type: ignore[arg-type]
        carried = find_target(family, ds).carried
        parts += [labelled_field(*pair, None, carried) for pair in zip(outputs, draws, strict=True)]
    return merge_fields(parts)


def _fields_to_draw(ds: xr.Dataset, recipe: Recipe) -> tuple[xr.Dataset, list[Hashable]]:
    """The names to draw, in a Dataset that has them. Without fields there is one, ``field``."""
    family, bounds = family_of(recipe.model, "simulate"), cf.bounds_names(ds)
    taken = [*recipe.model.inputs, *bounds, *(recipe.coords or {}).values()]
    needs_time = family.spans_time(recipe.model)
    if any(
        variable.ndim and variable.dtype.kind in "iufb" and not cf.role_of(name, variable.variable)
        for name, variable in ds.data_vars.items()
        if name not in taken and (not needs_time or has_time(ds, name, recipe.coords))
    ):
        names = [name for name in field_names(ds, None, recipe.coords) if name not in taken]
        return ds, family.arrange(ds, with_time(ds, names, recipe), False)
    used = [variable for name, variable in ds.variables.items() if name not in bounds]
    sizes = {dim: size for dim, size in ds.sizes.items() if any(dim in v.dims for v in used)}
    names = list(family.blank_names)
    return ds.assign(dict.fromkeys(names, family.blank_field(ds, sizes, recipe))), names
