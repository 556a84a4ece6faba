"""`exceedance`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspde.execution.seeds import entropy
from xspde.execution.slices import Arrays, Input, Job, map_slices
from xspde.families.base import ROW, Task
from xspde.families.blocks import each_slice
from xspde.inference import excursions
from xspde.labels import conventions as cf
from xspde.labels.fit_format import Recipe
from xspde.labels.outputs import merge_fields
from xspde.models.base import as_number
from xspde.status import warn
from xspde.verbs.condition import Conditioned, components_only, conditioned, row
from xspde.verbs.masks import matched_map, named_map
from xspde.verbs.transforms import Positive


def exceedance(
    ds: xr.Dataset,
    fit: xr.Dataset,
    recipe: Recipe,
    threshold: Any,
    at: Any,
    below: bool,
    joint: float | None,
    seed: int | None,
) -> xr.Dataset:
    is_map = isinstance(threshold, str) or (isinstance(threshold, xr.DataArray) and threshold.ndim)
    if not isinstance(threshold, str | xr.DataArray):
        threshold = as_number(threshold, "threshold")
    elif isinstance(threshold, xr.DataArray) and not is_map:  # its units are checked as a map's are
        threshold = xr.DataArray(as_number(threshold, "threshold"), attrs=threshold.attrs)
    if joint is not None:
        joint = as_number(joint, "joint")
        if not 0 < joint <= excursions.HIGHEST_JOINT:
            raise ValueError(
                f"joint is a probability up to {excursions.HIGHEST_JOINT}, such as 0.9, and not "
                f"{joint:g}."
            )
    options, stream, parts = {"sign": -1 if below else 1, "joint": joint}, entropy(seed), []
    for one in conditioned(ds, fit, components_only(recipe), at):
        levels = {"threshold": _threshold(one, threshold)}
        task = Task("exceedance", 1 + (joint is not None), stream, options, levels)
        for like, rows in zip(one.outputs, _probabilities(one, task), strict=True):
            name, units = like.name, like.attrs.get("units", "")
            level = "its threshold" if is_map else f"{float(threshold):g} {units}".strip()
            event = f"{name} is {'below' if below else 'above'} {level}"
            meanings = {"probability": f"probability that {event}"}
            if joint is not None:
                meanings["region"] = f"region throughout which {event}, with probability {joint:g}"
            for index, (suffix, meaning) in enumerate(meanings.items()):
                like = like.copy(deep=False).rename(f"{name}_{suffix}")
                like.attrs = {"long_name": meaning, "units": "1"}
                parts.append(one.labelled(like, row(rows, index)))
    return merge_fields(parts)


def _probabilities(one: Conditioned, task: Task) -> list[xr.Variable]:
    if isinstance(one.transformed, Positive):
        given, sign = task.inputs["threshold"], task.options["sign"]
        if one.family.recipe.options["transform"] == "sqrt" and sign > 0 and _has_zero(given):
            warn(
                "Under transform='sqrt' even a dry place has about an even chance of a trace above "
                "zero. Give as the threshold the least amount that counts, such as 0.1 mm."
            )
        level = one.transformed.threshold(given, sign)
        (one,), task = one.as_modelled(), replace(task, inputs={"threshold": level})
    elif one.transformed is not None:
        warn(f"{one.family.names[0]!r} is a direction, so a threshold has no meaning near north.")
        return _from_moments(one, task)
    return one.run(task) if task.verb in one.family.shortcuts else _from_moments(one, task)


def _has_zero(threshold: xr.Variable) -> bool:
    return threshold.chunks is None and bool((threshold == 0).any())


def _threshold(one: Conditioned, threshold: Any) -> xr.Variable:
    """A number or a map, with its coordinates matched to the result's."""
    target, field = one.target, one.outputs[0]
    if isinstance(threshold, float):
        return xr.Variable((), threshold)
    if isinstance(threshold, str):
        threshold = named_map(one.data, target, threshold, "threshold")
    given, own = (cf.spelling(cf.text(array.variable, "units")) for array in (threshold, field))
    if given and own and given != own:
        raise ValueError(
            f"The threshold is in {given!r}, but {field.name!r} in {own!r}. Convert it."
        )
    return matched_map(one.family, one.data, target, threshold, "threshold")


def _from_moments(one: Conditioned, task: Task) -> list[xr.Variable]:
    """A region is of one map, or of one series for a model without space."""
    places, joint = one.target.places, task.options["joint"]
    core = places.site_sizes or places.sizes
    moments = one.run(Task("predict"))
    count = 0 if joint is None else excursions.draws_needed(joint)
    draws = one.run(Task("sample", count, task.entropy)) if count else moments
    found = []
    for mean_and_sd, drawn in zip(moments, draws, strict=True):
        inputs: dict[str, Input] = {"moments": (mean_and_sd, [{ROW: 2}, core])}
        inputs["threshold"] = task.inputs["threshold"], [core]
        inputs |= {"draws": (drawn, [{ROW: count}, core])} if count else {}
        working = 8.0 * (8 + 2 * count) * np.prod(list(core.values()))
        function = partial(_exceed_block, **task.options)
        job = Job("exceedance", function, {"rows": {ROW: task.rows, **core}}, working)
        loop = {dim: n for dim, n in mean_and_sd.sizes.items() if dim not in (ROW, *core)}
        found.append(map_slices(job, inputs, loop)["rows"])
    return found


def _exceed_block(block: Arrays, sign: int, joint: float | None) -> Arrays:
    rows = []
    for one in each_slice(block):
        (mean, sd), level = one["moments"], one["threshold"]
        rows.append([chance := excursions.probability_beyond(mean, sd, level, sign)])
        if joint is not None:
            rows[-1].append(excursions.excursion_region(chance, [one["draws"]], level, sign, joint))
    return {"rows": np.array(rows)}
