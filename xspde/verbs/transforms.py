"""Modelling a function of the data, and giving results back in the data's own units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.report import WarnsOnce
from xspde.families.base import ROW, Family
from xspde.families.registry import bind, family_of
from xspde.inference.scores import ROWS, normal_scores
from xspde.inference.screening import screen
from xspde.inference.transforms import TRANSFORMS, Transform
from xspde.labels import conventions as cf
from xspde.labels.directions import full_turn, is_direction, without_calms
from xspde.labels.fit_format import FIELD_UNITS, Recipe, read_recipe
from xspde.labels.matching import fitted_names
from xspde.labels.vectors import compass
from xspde.models.likelihoods import ADDITIVE
from xspde.status import warn

Rows = Sequence[xr.Variable]


def with_transform(recipe: Recipe, transform: str | None) -> Recipe:
    """Refuses a transform that would not give what the user stated."""
    if transform is None:
        return recipe
    if not isinstance(transform, str) or transform not in TRANSFORMS:
        raise ValueError(f"transform= is 'sqrt', 'log' or None, not {transform!r}.")
    if not isinstance(recipe.likelihood, ADDITIVE):
        raise ValueError(
            f"{type(recipe.likelihood).__name__} has a link of its own, which keeps results "
            "positive. Leave out transform=."
        )
    if isinstance(getattr(recipe.model, "initial", None), str | float):
        raise ValueError("A fixed start cannot be combined with transform=. Leave out one.")
    return replace(recipe, options={**recipe.options, "transform": transform})


def with_directions(ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe) -> Recipe:
    """Note which variables go on the circle. A mean or a start in degrees has no meaning there."""
    model = recipe.model
    is_plain = not recipe.covariates and getattr(model, "intercept", None) is None
    is_plain &= not isinstance(getattr(model, "initial", None), str | float)
    is_plain &= isinstance(recipe.likelihood, ADDITIVE) and family_of(model).components == 1
    found = [str(name) for name in names if is_plain and is_direction(name, ds.variables[name])]
    return replace(recipe, options={**recipe.options, "directions": found}) if found else recipe


class Transformed(ABC):
    """The variables of ``family`` as the model sees them: one Dataset of ``parts``, or two."""

    parts: list[xr.Dataset]

    @abstractmethod
    def moments(self, name: Hashable, rows: Rows) -> xr.Variable:
        """The mean and the sd along `ROW`, from those of each part."""

    @abstractmethod
    def draws(self, name: Hashable, rows: Rows) -> xr.Variable:
        """From draws of each part."""

    @abstractmethod
    def scores(self, name: Hashable, rows: Rows, level: float) -> xr.Variable:
        """`ROWS`, from those of each part."""


def transformed(family: Family, data: xr.Dataset) -> Transformed | None:
    """None where the model sees the data as they are."""
    options = family.recipe.options
    if str(family.names[0]) in options.get("directions", ()):
        return OnCircle(family, data)
    if angles := [name for name in family.names if is_direction(name, data.variables[name])]:
        warn(
            f"{angles[0]!r} is a direction, but this fit takes it as a plain number, which fails "
            "where it passes north. Fit the result of .spde.assign_wind_components() instead, "
            "and then use .spde.assign_wind_direction()."
        )
    return Positive(family, data) if "transform" in options else None


def modelled_data(ds: xr.Dataset, fit: xr.Dataset) -> xr.Dataset:
    """What the parameters of ``fit`` describe, for a plot that compares the two."""
    recipe = read_recipe(fit)
    if "transform" in recipe.options or recipe.options.get("directions"):
        for family in bind(family_of(recipe.model), ds, fitted_names(ds, fit), recipe):
            if changed := transformed(family, ds):
                ds = changed.parts[0].copy()
                for name in family.names:  # They no longer hold.
                    ds.variables[name].attrs.pop("units", None)
    return ds


def modelled_units(recipe: Recipe, ds: xr.Dataset, names: Sequence[Hashable]) -> str:
    """Those of the variables as the model sees them. For a square root, none if they differ."""
    if "transform" not in recipe.options:
        return FIELD_UNITS
    units = {cf.text(ds.variables[name], "units") for name in names}
    if recipe.options["transform"] == "log":
        return "1"
    return f"sqrt({units.pop()})" if len(units) == 1 and "" not in units else ""


def by_slice(function: Callable[[Array], Array], field: xr.Variable, family: Family) -> xr.Variable:
    """``function`` of ``(..., entries)``, over each map, or each series for a model without any."""
    core = list(family.places.site_sizes or family.places.sizes)

    def flattened(values: Array) -> Array:
        return function(values.reshape(*values.shape[: -len(core)], -1)).reshape(values.shape)

    whole = field if field.chunks is None else field.chunk(dict.fromkeys(core, -1))
    options: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float]}
    result = xr.apply_ufunc(
        flattened, whole, input_core_dims=[core], output_core_dims=[core], **options
    )
    return result.transpose(*field.dims)


def with_weights(restored: xr.Variable, modelled: xr.Variable) -> xr.Variable:
    """A last row of weights, which `StudentT` adds, has no units and is passed on as it is."""
    rest = modelled.isel({ROW: slice(restored.sizes[ROW], None)})
    return xr.Variable.concat([restored, rest], ROW) if rest.size else restored


def _rows_of(function: Callable[..., Any], count: int, *inputs: xr.Variable) -> xr.Variable:
    """The ``count`` arrays that ``function`` makes entry by entry, along `ROW`."""
    rows = xr.apply_ufunc(
        lambda *arrays: np.moveaxis(np.array(function(*np.broadcast_arrays(*arrays))), 0, -1),
        *inputs,
        output_core_dims=[[ROW]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {ROW: count}},
    )
    return rows.transpose(ROW, ...)


def _mean_and_sd(rows: xr.Variable) -> list[xr.Variable]:
    return [rows.isel({ROW: index}) for index in (0, 1)]


def _replaced(data: xr.Dataset, values: dict[Hashable, xr.Variable]) -> xr.Dataset:
    return data.assign({k: data.variables[k].copy(False, v.data) for k, v in values.items()})


class Positive(Transformed):
    """A square root or a log."""

    def __init__(self, family: Family, data: xr.Dataset) -> None:
        if len(family.outputs(data, family.fields[0])) > family.components:
            kind = type(family.model).__name__
            raise ValueError(f"{kind} models a vector, which has signs. Leave out transform=.")
        self.transform = TRANSFORMS[family.recipe.options["transform"]]
        forward = partial(_forward, self.transform, WarnsOnce())
        fields = {n: by_slice(partial(forward, n), data.variables[n], family) for n in family.names}
        self.parts = [_replaced(data, fields)]

    def moments(self, name: Hashable, rows: Rows) -> xr.Variable:
        return _rows_of(self.transform.moments, 2, *_mean_and_sd(rows[0]))

    def draws(self, name: Hashable, rows: Rows) -> xr.Variable:
        return xr.apply_ufunc(self.transform.inverse, rows[0], dask="allowed")

    def scores(self, name: Hashable, rows: Rows, level: float) -> xr.Variable:
        function = partial(self.transform.scores, level=level)
        mean, sd = _mean_and_sd(rows[0])
        return _rows_of(function, len(ROWS), self.parts[0].variables[name], mean, sd)

    def threshold(self, level: xr.Variable, sign: int) -> xr.Variable:
        function = partial(self.transform.threshold, sign=sign)
        return xr.apply_ufunc(function, level, dask="parallelized", output_dtypes=[float])


def _forward(transform: Transform, once: WarnsOnce, name: Hashable, values: Array) -> Array:
    """Infinities and fill values pass as they are, for the model to find and report."""
    clean = screen(values)[0]
    if not (is_possible := transform.is_possible(clean)).all():
        once.warn(f"{name!r} holds {transform.limit}. They are treated as missing.")
    found = np.where(is_possible, transform.forward(clean), np.nan)
    return np.where(np.isnan(clean), values, found)


class OnCircle(Transformed):
    """A direction as a unit vector, across and along the mean direction of its slice.

    Both parts have a mean of zero and are scaled to the direction's units, in which the first is
    close to the departure from the mean direction. It is the one that is fitted.
    """

    def __init__(self, family: Family, data: xr.Dataset) -> None:
        self._frames: dict[Hashable, tuple[float, xr.Variable, xr.Variable, xr.Variable]] = {}
        dims: Any = list(family.places.sizes)
        across, along = {}, {}
        for name in family.names:
            radius = full_turn(data.variables[name]) / (2 * np.pi)
            given = without_calms(data, name, compass(data, name))
            angle = given.astype(float) / radius
            sin, cos = np.sin(angle), np.cos(angle)
            east, north = (part.sum(dims) / angle.count(dims).clip(1) for part in (sin, cos))
            centre = xr.apply_ufunc(np.arctan2, east, north, dask="allowed")
            length = (east**2 + north**2) ** 0.5
            across[name] = radius * np.sin(angle - centre)
            along[name] = radius * (np.cos(angle - centre) - length)
            self._frames[name] = radius, centre, length, given
        self.parts = [_replaced(data, across), _replaced(data, along)]

    def draws(self, name: Hashable, rows: Rows) -> xr.Variable:
        radius, centre, length, _ = self._frames[name]
        turned = xr.apply_ufunc(np.arctan2, rows[0], rows[1] + radius * length, dask="allowed")
        return radius * ((turned + centre + 4 * np.pi) % (2 * np.pi))

    def moments(self, name: Hashable, rows: Rows) -> xr.Variable:
        radius, _, length, _ = self._frames[name]
        (across, sd), (along, _) = map(_mean_and_sd, rows)
        # A short mean vector has no clear direction. At most, all directions are equally likely.
        size = ((across / radius) ** 2 + (along / radius + length) ** 2) ** 0.5
        spread = (sd / size.clip(1e-12, 1)).clip(max=radius * np.pi / np.sqrt(3))
        return _rows_of(lambda *both: both, 2, self.draws(name, [across, along]), spread)

    def scores(self, name: Hashable, rows: Rows, level: float) -> xr.Variable:
        radius, *_, observed = self._frames[name]
        mean, sd = _mean_and_sd(self.moments(name, rows))
        half = np.pi * radius
        nearest = mean + (observed - mean + half) % (2 * half) - half
        return _rows_of(partial(normal_scores, level=level), len(ROWS), nearest, mean, sd)
