"""`cross_validate`."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde.execution.slices import Arrays, Input, Job, map_slices
from xspde.families.base import ROW, Task
from xspde.inference.scores import ROWS, normal_scores, spatial_blocks
from xspde.inference.screening import screen
from xspde.labels import conventions as cf
from xspde.labels.fit_format import Recipe
from xspde.labels.outputs import merge_fields
from xspde.labels.places import companion, stack_variables
from xspde.models.base import as_number
from xspde.verbs.condition import Conditioned, components_only, conditioned, row
from xspde.verbs.transforms import with_weights

_SCORES = {
    "rmse": "root mean square error of held-out predictions",
    "crps": "mean continuous ranked probability score of held-out predictions",
    "coverage": "share of held-out values inside their central {level:.4g}% interval",
}
# Where each fold costs a whole prediction. Ten is the usual choice: nine tenths of the data remain.
_FOLDS = 10


def cross_validate(
    ds: xr.Dataset, fit: xr.Dataset, recipe: Recipe, blocks: Any, level: float
) -> xr.Dataset:
    level = as_number(level, "level", 0, 1)
    if isinstance(blocks, Integral) and int(blocks) > 1:
        blocks = int(blocks)
    elif not isinstance(blocks, str | None):
        raise ValueError(
            "blocks is None to leave out one value at a time, a number of blocks from 2 up, or "
            f"the name of a variable that labels the folds; not {blocks!r}."
        )
    parts, found = [], {}
    for one in conditioned(ds, fit, components_only(recipe)):
        for name, rows in zip(one.family.names, _held_out(one, blocks, level), strict=True):
            parts.append(one.moments(one.data[name], rows, one.family.discounts))
            found[name] = rows, list(one.family.places.sizes)
    fields = merge_fields(parts)
    if clashes := sorted({"variable", *_SCORES} & set(map(str, fields.variables))):
        raise ValueError(f"The result needs the names {clashes}. Rename them in the data.")

    units = {ds[name].attrs.get("units") for name in found}
    for index, (name, meaning) in enumerate(_SCORES.items(), start=2):
        power = 2 if name == "rmse" else 1
        means = [_mean(row(rows, index) ** power, dims) for rows, dims in found.values()]
        score = stack_variables(means, "variable") ** (1 / power)
        score.attrs = {"long_name": meaning.format(level=100 * level)}
        if name == "coverage" or (len(units) == 1 and None not in units):
            score.attrs["units"] = "1" if name == "coverage" else next(iter(units))
        fields[name] = score
    return fields.assign_coords(variable=np.array(list(map(str, found)), dtype=object))


def _held_out(one: Conditioned, blocks: Any, level: float) -> list[xr.Variable]:
    """`ROWS` for each variable."""
    if one.transformed is not None:
        parts = [_held_out(part, blocks, level) for part in one.as_modelled()]
        named = zip(one.family.names, *parts, strict=True)
        return [with_weights(one.transformed.scores(n, rows, level), rows[0]) for n, *rows in named]
    family, data = one.family, one.data
    if "cross_validate" in family.shortcuts:
        inputs = {"folds": _named_folds(one, blocks)} if isinstance(blocks, str) else {}
        options = {"blocks": blocks, "level": level}
        return one.run(Task("cross_validate", len(ROWS) + family.discounts, 0, options, inputs))
    folds = (_named_folds(one, blocks) if isinstance(blocks, str) else _folds(one, blocks)).load()
    labels = np.unique(folds.values[~np.isnan(folds.values)])
    if labels.size < 2 and not np.isnan(folds.values).any():
        raise ValueError("There is only one fold, so nothing is left to predict it from.")
    predicted: dict[Any, Any] = dict.fromkeys(family.names, np.nan)
    names = [like.name for like in one.outputs]
    for label in labels:
        hidden = {name: data.variables[name].where(folds != label) for name in family.names}
        rest = data.assign(hidden)
        target = replace(one.target, source=rest)
        moments = replace(one, data=rest, target=target).run(Task("predict"))
        one.report.flush()
        for name in family.names:
            predicted[name] = moments[names.index(name)].where(folds == label, predicted[name])
    return [
        _scored(one, name, predicted[name], fit, level)
        for name, fit in zip(family.names, one.fits, strict=True)
    ]


def _named_folds(one: Conditioned, name: str) -> xr.Variable:
    variable = cf.require_variable(one.data, name).to_base_variable()
    if variable.dtype.kind not in "iufb":  # dates, or the names of stations
        codes = pd.factorize(variable.values.ravel())[0].reshape(variable.shape)
        variable = xr.Variable(variable.dims, np.where(codes < 0, np.nan, codes))
    allowed = one.data.variables[one.family.names[0]].sizes
    return companion(xr.Dataset({"folds": variable}), "folds", "variable of", allowed).astype(float)


def _folds(one: Conditioned, count: int | None) -> xr.Variable:
    """Stations where the model can predict at new places and is not tied to a grid, else steps.

    With a ``count`` they are compact regions or runs of steps. Without, they are dealt in turn.
    """
    family, space = one.family, one.family.space
    if family.holds_out_steps or ("places" not in family.supports and family.time):
        step = np.unique(family.time.values, return_inverse=True)[1]
        labels = step % _FOLDS if count is None else step * count // (step.max() + 1)
        return xr.Variable([family.time.dim], labels.astype(float))
    # A long table repeats each station's position.
    points = space.sites.points()
    _, first, station = np.unique(points, axis=0, return_index=True, return_inverse=True)
    is_placed = ~np.isnan(points).any(axis=1)
    labels = np.where(is_placed, station.ravel() % _FOLDS, np.nan)
    if count is not None:
        is_first = np.isin(np.arange(len(points)), first) & is_placed
        labels = spatial_blocks(space.sites, is_first, count)[first[station.ravel()]]
    return xr.Variable(space.dims, labels.reshape(space.shape))


def _scored(
    one: Conditioned, name: Any, moments: xr.Variable, fit: xr.Dataset, level: float
) -> xr.Variable:
    observed, places = one.data.variables[name], one.family.places
    # A grid's record may be too long to hold, so it is scored map by map.
    core = places.site_sizes if places.space and places.space.grid else places.sizes
    inputs: dict[str, Input] = {
        "observed": (observed, [core]),
        "moments": (moments, [{ROW: 2}, core]),
        "noise_sd": (fit.variables["noise_sd"], [{}]),
    }
    sizes = {ROW: len(ROWS), **core}
    working = 8.0 * 12 * np.prod(list(core.values()))
    job = Job("score", partial(_score_block, level), {"rows": sizes}, working)
    loop = {dim: size for dim, size in observed.sizes.items() if dim not in core}
    return map_slices(job, inputs, loop)["rows"]


def _score_block(level: float, block: Arrays) -> Arrays:
    mean, sd = block["moments"].swapaxes(0, 1)
    rows = normal_scores(screen(block["observed"])[0], mean, np.hypot(sd, block["noise_sd"]), level)
    return {"rows": rows.swapaxes(0, 1)}


def _mean(values: xr.Variable, dims: Any) -> xr.Variable:
    """NaN, with no warning, for a slice that has no scores."""
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)
