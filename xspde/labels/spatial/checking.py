"""`cross_validate` and `exceedance` for spatial models."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.inference.general import excursions, validation
from xspde.inference.general.conditional import Conditional
from xspde.labels.checks import entropy
from xspde.labels.fit_format import read_recipe
from xspde.labels.outputs import merge_fields
from xspde.labels.spatial.conditioning import Block, outcomes
from xspde.labels.spatial.inputs import stack_variables

_SCORES = {
    "rmse": "root mean square error of held-out predictions",
    "crps": "mean continuous ranked probability score of held-out predictions",
    "coverage": "share of held-out values inside their central {level:.4g}% interval",
}


def cross_validate(
    ds: xr.Dataset, fit: xr.Dataset, *, blocks: Any, level: float, coords: Any, geometry: str | None
) -> xr.Dataset:
    level = _number("level", level, 0, 1)
    if not (
        blocks is None
        or isinstance(blocks, str)
        or (isinstance(blocks, Integral) and int(blocks) > 1)
    ):
        raise ValueError(
            "blocks is None to leave out one value at a time, a number of spatial blocks from 2 "
            f"up, or the name of a variable that labels the folds; not {blocks!r}."
        )
    task = _Validate(blocks, level, bool(read_recipe(fit).options["pool"]))
    labels = blocks if isinstance(blocks, str) else None
    found = list(outcomes("cross_validate", task, ds, fit, None, coords, geometry, labels))
    fields = merge_fields([one.labelled(one.row(0), one.row(1)) for one in found])
    if clashes := sorted({"variable", *_SCORES} & set(map(str, fields.variables))):
        raise ValueError(f"The result needs the names {clashes}. Rename them in the data.")

    units = {one.field.attrs.get("units") for one in found}
    for row, (name, meaning) in enumerate(_SCORES.items(), start=2):
        means = [
            _mean(one.row(row) ** (2 if name == "rmse" else 1), one.target.dims) for one in found
        ]
        score = stack_variables(means, "variable") ** (0.5 if name == "rmse" else 1)
        score.attrs = {"long_name": meaning.format(level=100 * level)}
        if name == "coverage" or (len(units) == 1 and None not in units):
            score.attrs["units"] = "1" if name == "coverage" else next(iter(units))
        fields[name] = score
    names = np.array([str(one.field.name) for one in found], dtype=object)
    return fields.assign_coords(variable=names)


def exceedance(
    ds: xr.Dataset,
    fit: xr.Dataset,
    threshold: float,
    *,
    at: Any,
    below: bool,
    joint: float | None,
    seed: int | None,
    coords: Any,
    geometry: str | None,
) -> xr.Dataset:
    threshold = _number("threshold", threshold)
    if joint is not None:
        joint = _number("joint", joint, 0, excursions.HIGHEST_JOINT + 1e-9)
    task = _Exceed(threshold, -1 if below else 1, joint, entropy(seed))
    parts = []
    for one in outcomes("exceedance", task, ds, fit, at, coords, geometry):
        name, units = one.field.name, one.field.attrs.get("units", "")
        event = f"{name} is {'below' if below else 'above'} {threshold:g} {units}".strip()
        meanings = {"probability": f"probability that {event}"}
        if joint is not None:
            meanings["region"] = f"region throughout which {event}, with probability {joint:g}"
        for row, (suffix, meaning) in enumerate(meanings.items()):
            like = one.field.copy(deep=False).rename(f"{name}_{suffix}")
            like.attrs = {"long_name": meaning, "units": "1"}
            parts.append(one.labelled(one.row(row), like=like))
    return merge_fields(parts)


def _number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if getattr(value, "shape", None) == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one number, not a {type(value).__name__}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie between {low:g} and {high:.4g}, not be {value}.")
    return float(value)


def _mean(values: xr.Variable, dims: Any) -> xr.Variable:
    """NaN, with no warning, for a slice that has no scores."""
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)


@dataclass(frozen=True)
class _Validate:
    blocks: Any
    level: float
    is_pooled: bool
    rows: int = len(validation.ROWS)

    def __call__(self, block: Block) -> Array:
        def held_out(number: int, one: Conditional) -> Array:
            folds = None
            if isinstance(self.blocks, str):
                folds = block.extra[number % len(block.extra), 0]
            elif self.blocks is not None:
                sites = block.problem.sites
                folds = validation.spatial_blocks(sites, one.batch.observed, self.blocks)
            return validation.held_out(one, folds, self.is_pooled, self.level)

        return block.each(self.rows, held_out)


@dataclass(frozen=True)
class _Exceed:
    threshold: float
    sign: int
    joint: float | None
    entropy: Any

    @property
    def rows(self) -> int:
        return 1 if self.joint is None else 2

    def __call__(self, block: Block) -> Array:
        def exceed(number: int, one: Conditional) -> Array:
            rng = np.random.default_rng([self.entropy, *block.keys[number], 2])
            return excursions.exceedance(one, self.threshold, self.sign, self.joint, rng)

        return block.each(self.rows, exceed)
