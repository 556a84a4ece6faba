"""What happens around every verb: its inputs are read as declared, and its result is finished."""

import functools
import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xspde.families.registry import family_of
from xspde.labels import conventions as cf
from xspde.labels.finishing import finished
from xspde.labels.fit_format import read_recipe
from xspde.labels.positions import MovingPositionsError
from xspde.labels.reading import as_declared, with_indexes, with_plain_values
from xspde.labels.space import as_dataset
from xspde.models.matern import Matern

Arguments = dict[str, Any]

# Arguments that other tools, or our command line, lead a user to expect.
_GRID = "Give the new grid as predict(fit, at={'lon': [...], 'lat': [...]}), or at= a Dataset."
_TIMES = "Give the new times, as in smooth(times=xr.date_range(start, end, freq='h'))."
_CURES = {
    **dict.fromkeys(("resolution", "grid"), _GRID),
    **dict.fromkeys(("freq", "times"), _TIMES),
    **dict.fromkeys(("noise", "noise_sd", "nugget"), "Use likelihood=xspde.Gaussian(noise_sd)."),
    **dict.fromkeys(("dim", "dims"), "Name positions and time with coords=, and see pool=."),
    **{
        name: f"It is the model's, as in model=xspde.Matern({name}=...)."
        for name in Matern.PARAMETERS
    },
}


def run(method: Callable[..., Any], accessor: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call the ``method`` of an ``accessor``."""
    signature = inspect.signature(method)
    known = list(signature.parameters)[1:]
    if unknown := [key for key in kwargs if key not in known]:
        cure = _CURES.get(unknown[0], f"It takes {', '.join(known)}.")
        raise TypeError(f"{method.__name__}() has no argument {unknown[0]!r}. {cure}")
    given = signature.bind(accessor, *args, **kwargs).arguments
    arguments = {key: _read(key, value) for key, value in given.items() if key != "self"}
    data = accessor._dataset
    verb = functools.partial(_call, method, accessor)
    if method.__name__.startswith("assign_"):
        return _with_originals(verb(data, arguments), data, accessor._obj)
    try:
        result = verb(data, arguments)
    except MovingPositionsError as error:
        if not _fits_steps_apart(method.__name__, arguments, error.dim):
            raise
        result = _step_by_step(verb, data, arguments, error.dim)
    if not isinstance(result, xr.Dataset):
        return result
    at = arguments.get("at")
    return finished(result, [at, data] if isinstance(at, xr.Dataset) else [data])


def _call(method: Callable[..., Any], accessor: Any, data: xr.Dataset, arguments: Arguments) -> Any:
    return method(accessor._of(data), **arguments)


def _read(key: str, value: Any) -> Any:
    if key == "at" and isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return dict(with_plain_values(as_dataset(value)).variables)
    if not isinstance(value, xr.Dataset | xr.DataArray):
        return value
    if key == "at":
        return as_declared(as_dataset(value))
    if isinstance(value, xr.Dataset):
        return with_indexes(value)
    return with_plain_values(value) if value.ndim else value


def _with_originals(result: xr.Dataset, data: xr.Dataset, original: Any) -> xr.Dataset:
    """A copy of the user's Dataset with more variables holds the others as they were."""
    if not isinstance(original, xr.Dataset):
        return result
    untouched = {
        name: original.variables[name]
        for name in set(original.data_vars) & set(result.data_vars)
        if result.variables[name]._data is data.variables[name]._data
    }
    result = result.assign(untouched)
    if "metpy_crs" in original.coords:
        result = result.assign_coords(metpy_crs=original.variables["metpy_crs"])
    return result


def _fits_steps_apart(verb: str, arguments: Arguments, dim: Hashable) -> bool:
    fit = arguments.get("fit")
    model = (arguments.get("model") or Matern()) if fit is None else read_recipe(fit).model
    pool = arguments.get("pool")
    is_pooled = dim in (pool if isinstance(pool, list | tuple | set) else [pool])
    return not (verb in ("smooth", "filter") or is_pooled or family_of(model).spans_time(model))


def _step_by_step(
    verb: Callable[..., xr.Dataset], data: xr.Dataset, arguments: Arguments, dim: Hashable
) -> xr.Dataset:
    """For a moving nest: one call for each run of steps in which it stands still."""
    count, is_labelled = data.sizes[dim], dim in data.indexes
    along = {
        key: value
        for key, value in arguments.items()
        if isinstance(value, xr.Dataset | xr.DataArray) and dim in value.dims
    }
    if not is_labelled:  # Numbers pair the steps of the inputs, and give each its own draws.
        if any(value.sizes[dim] != count for value in along.values()):
            raise ValueError(f"{dim!r} has no coordinate, so select the same steps in all inputs.")
        numbers = {dim: np.arange(1, count + 1)}
        data = data.assign_coords(numbers)
        along = {key: value.assign_coords(numbers) for key, value in along.items()}
    elif dim in (fit := arguments.get("fit", xr.Dataset())).coords:
        is_fitted = data[dim].isin(fit[dim]).values
        data = data.isel({dim: is_fitted}) if is_fitted.any() else data

    has_moved = np.zeros(data.sizes[dim] - 1, dtype=bool)
    for name, variable in data.variables.items():
        if dim in variable.dims and cf.role_of(name, variable):
            values = np.nan_to_num(cf.loaded(variable.transpose(dim, ...)))
            has_moved |= (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    edges = [0, *(np.flatnonzero(has_moved) + 1), data.sizes[dim]]
    parts = []
    for start, stop in itertools.pairwise(edges):
        steps = data.isel({dim: slice(start, stop)})
        own = {key: value.sel({dim: steps[dim].values}) for key, value in along.items()}
        parts.append(verb(steps, arguments | own))
    moving = [name for name, v in parts[0].coords.items() if _differs(name, v.variable, parts)]
    joined = xr.concat(
        parts, dim, data_vars="minimal", coords=moving, compat="override", join="override"
    )
    return joined if is_labelled else joined.drop_vars([dim])


def _differs(name: Hashable, first: xr.Variable, parts: list[xr.Dataset]) -> bool:
    is_position = first.dims != (name,) and first.chunks is None and cf.role_of(name, first)
    return bool(is_position) and not all(first.equals(part.variables[name]) for part in parts)
