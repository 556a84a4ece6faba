"""Checks of a verb's arguments that several families of models share."""

import difflib
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xspde.labels.fit_format import Recipe
from xspde.labels.time import Time


def entropy(seed: int | None) -> int:
    """32 bits that stand for ``seed``, or fresh ones."""
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise ValueError(f"seed must be a whole number from 0 up, or None, not {seed!r}.")
    return int(np.random.SeedSequence(seed).generate_state(1)[0])


def refuse_draw_dimension(ds: xr.Dataset) -> None:
    if "draw" in ds.dims or "draw" in ds.variables:
        raise ValueError("Draws go along a new dimension, 'draw'. Rename the one in the data.")


def numeric_variable(
    ds: xr.Dataset, name: Hashable, role: str, where: str = "the data"
) -> xr.Variable:
    """A variable that accompanies a field in some ``role``, such as a covariate."""
    if name not in ds.variables:
        near = difflib.get_close_matches(str(name), list(map(str, ds.variables)), 1)
        hint = f"Did you mean {near[0]!r}?" if near else "Add it with .assign()."
        raise ValueError(f"The {role} {name!r} is not in {where}. {hint}")
    variable = ds.variables[name].to_base_variable()
    if variable.dtype.kind not in "iufb":
        raise TypeError(f"The {role} {name!r} is of type {variable.dtype}. Make it numeric.")
    return variable


def loop_sizes(variable: xr.Variable, spanned: Sequence[Hashable]) -> dict[Hashable, int]:
    loop = {dim: size for dim, size in variable.sizes.items() if dim not in spanned}
    if empty := [dim for dim, size in loop.items() if size == 0]:
        raise ValueError(f"The data are empty along {empty}. Check the selection that made them.")
    return loop


def check_pool(pool: Sequence[Hashable], loops: Sequence[Mapping], times: Sequence[Time]) -> None:
    """Time is spanned already, so asking to pool it asks for what happens anyway."""
    available = list(dict.fromkeys(dim for loop in loops for dim in loop))
    for dim in pool:
        if dim not in available and all(dim != time.dim for time in times):
            raise ValueError(
                f"pool={dim!r} is not a dimension that can be pooled. Choose from {available}."
            )


def check_units(recipe: Recipe, units: Mapping[str, str], name: Hashable) -> None:
    if units != recipe.options["units"]:
        raise ValueError(
            f"This fit's numbers are for the units {recipe.options['units']}, but {name!r} has "
            f"{dict(units)}. Give it the same kind of coordinates, or fit these data."
        )
