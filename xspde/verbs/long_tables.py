"""Giving the verbs a long table as a map for each time, or as a series for each station."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xspde.families.registry import family_of
from xspde.labels import conventions as cf
from xspde.labels.fields import field_names
from xspde.labels.fit_format import read_recipe
from xspde.labels.long_tables import Unstacked, find_long_table, with_padding, without_ragged_arrays
from xspde.labels.matching import fitted_names
from xspde.models.matern import Matern

Method = Callable[..., xr.Dataset]


def with_times_apart(method: Method) -> Method:
    """The accessor's ``method``, for data that may hold all their times along one dimension."""
    name = method.__name__
    if name.startswith("assign_"):
        return method

    @functools.wraps(method)
    def verb(accessor: Any, **arguments: Any) -> xr.Dataset:
        given = accessor._dataset
        data = without_ragged_arrays(given)
        table = None if name == "simulate" else _unstacked(data, name, arguments)
        if table is None:
            return with_padding(method(accessor._of(data), **arguments), given)
        result = method(accessor._of(table.data), **arguments)
        is_elsewhere = any(arguments.get(key) is not None for key in ("at", "times"))
        if name == "fit" or is_elsewhere:
            return result
        return with_padding(table.along_rows(result), given)

    return verb


def _unstacked(ds: xr.Dataset, verb: str, arguments: dict[str, Any]) -> Unstacked | None:
    fit, model = arguments.get("fit"), arguments.get("model")
    if fit is None and model is None and verb != "fit":
        return None  # The default for smoothing spans space and time.
    try:
        coords = cf.checked_coords(ds, arguments.get("coords"))
        recipe = None if fit is None else read_recipe(fit)
        if recipe is None or fit is None:
            model = Matern() if model is None else model
            names = field_names(ds, arguments.get("variables"), coords)
        else:
            model, coords = recipe.model, coords or recipe.coords or {}
            names = fitted_names(ds, fit)
        family = family_of(model)
    except (TypeError, ValueError):  # The verb itself says what is wrong with its arguments.
        return None
    spans_time = family.spans_time(model)
    if spans_time and "space" in family.spans:
        return None
    table = find_long_table(ds, names[0], coords)
    if table is None:
        return None
    rounds = table.rounds()
    if recipe is not None:  # The data are laid out as they were for the fit.
        looped = [*recipe.options["dims"].get(str(names[0]), ()), *recipe.options.get("pool", ())]
        is_apart = table.time in looped
        if spans_time:
            is_apart = not set(looped) <= set(ds.dims)
    elif spans_time:
        is_apart = rounds is not None and table.place.max() > 0
    else:
        is_apart = rounds is not None and table.are_maps(rounds)
    if not is_apart:
        return None
    labels = table.times if spans_time or rounds is None else rounds
    if fit is not None and not spans_time and table.time in fit.coords:
        labels = _as_fitted(labels, fit[table.time])
    return Unstacked(table, labels, names)


def _as_fitted(labels: Any, fitted: xr.DataArray) -> Any:
    """Some of a round's reports may have another nominal time than all of them had."""
    if labels.dtype.kind != "M" or fitted.dtype.kind != "M" or fitted.size < 2:
        return labels
    times = np.unique(fitted.values)
    nearest = times[np.searchsorted(times[:-1] + np.diff(times) / 2, labels)]
    reach = min(np.diff(times).min() / 4, np.timedelta64(30, "m"))
    is_rival = np.isin(nearest, labels)
    return np.where((abs(nearest - labels) <= reach) & ~is_rival, nearest, labels)
