"""The verbs that condition a model on data: `predict`, `sample`, `smooth` and `filter`."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xspde.execution.report import StatusReport
from xspde.execution.seeds import entropy
from xspde.families.base import ROW, Family, Target, Task
from xspde.families.outliers import assign_weights
from xspde.families.registry import bind, family_of, with_time
from xspde.labels.fields import field_names
from xspde.labels.fit_format import Recipe, stored_mesh
from xspde.labels.kinematics import fitted_together
from xspde.labels.matching import fitted_names, match_fit
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.wind import assign_wind_speed, find_wind, moved_off_grid
from xspde.limits import require_memory
from xspde.models.base import fixed
from xspde.status import Status
from xspde.verbs.converted import warning_of_conversion
from xspde.verbs.fit import check_statement, fit_bound, names_to_fit
from xspde.verbs.masks import mask_of
from xspde.verbs.negatives import warning_of_negatives
from xspde.verbs.targets import find_target, select_slices
from xspde.verbs.transforms import Transformed, transformed, with_directions, with_weights


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A bound model, the slices that its data and its fits share, and where results are wanted."""

    family: Family
    data: xr.Dataset
    fits: Sequence[xr.Dataset]
    target: Target
    report: StatusReport
    is_as_modelled: bool = False

    @cached_property
    def transformed(self) -> Transformed | None:
        return None if self.is_as_modelled else transformed(self.family, self.data)

    def as_modelled(self) -> list["Conditioned"]:
        """With the data as the model sees them: transformed, or as the two parts of a direction."""
        if self.transformed is None:
            return [self]
        is_own = self.target.source is self.data
        return [
            replace(
                self,
                data=part,
                target=replace(self.target, source=part) if is_own else self.target,
                is_as_modelled=True,
            )
            for part in self.transformed.parts
        ]

    def masks(self, ds: xr.Dataset, where: Any) -> list[xr.Variable]:
        """One for each field. ``ds`` is the whole record."""
        return mask_of(ds, self.family, self.data, self.target, where)

    def run(self, task: Task) -> list[xr.Variable]:
        """The task's rows for each of `outputs`, in the data's own units."""
        if self.transformed is not None:
            restored = self.transformed.draws if task.verb == "sample" else self.transformed.moments
            parts = enumerate(self.as_modelled())
            runs = [part.run(replace(task, entropy=task.entropy + i)) for i, part in parts]
            named = zip(self.family.names, *runs, strict=True)
            return [with_weights(restored(name, rows), rows[0]) for name, *rows in named]
        sites = self.target.places.space
        needed = 16 * task.rows * (sites.sites.size if sites else 1)
        require_memory(needed, "One step of the result", "Ask for fewer draws or fewer points.")
        return self.family.map_condition(self.data, self.fits, self.target, task, self.report)

    @property
    def outputs(self) -> list[xr.DataArray]:
        family, space, to = self.family, self.family.space, self.target.places.space
        outputs = [out for names in family.fields for out in family.outputs(self.data, names)]
        if to is None or (space.frame == "geographic" and space.sites.rectilinear):
            return outputs
        is_turned = to.pair.names != space.pair.names or to.dims != space.dims
        return [moved_off_grid(out, space.pair.names) for out in outputs] if is_turned else outputs

    def labelled(
        self, like: xr.DataArray, values: xr.Variable, sd: xr.Variable | None = None
    ) -> xr.Dataset:
        return labelled_field(like, values, sd, self.target.carried, replaced=self.target.replaced)

    def moments(self, like: xr.DataArray, rows: xr.Variable, has_weights: bool) -> xr.Dataset:
        """Of the mean and the sd in the first ``rows``, and any weights in the last."""
        fields = self.labelled(like, row(rows, 0), row(rows, 1))
        return assign_weights(fields, str(like.name), row(rows, -1)) if has_weights else fields


def row(rows: xr.Variable, index: int) -> xr.Variable:
    return rows.isel({ROW: index})


def conditioned(
    ds: xr.Dataset,
    fit: xr.Dataset,
    recipe: Recipe,
    at: Any = None,
    names: Sequence[Hashable] | None = None,
) -> Iterator[Conditioned]:
    """One for each group of the fitted variables. The warning of bad slices follows the last."""
    mesh, report = stored_mesh(fit, recipe.options.get("user_mesh", False)), StatusReport()
    names = with_time(ds, names or fitted_names(ds, fit), recipe)
    kind = family_of(recipe.model, "fit")
    if kind.components > 1:
        names = fitted_together(ds, fit, names, kind.components)
    for family in bind(kind, ds, names, recipe, mesh):
        yield _matched(family, ds, fit, at, report)
    report.flush()


def components_only(recipe: Recipe) -> Recipe:
    """For a verb that has no use for what a model derives from its variables, such as vorticity."""
    return replace(recipe, options={**recipe.options, "components_only": True})


def _matched(
    family: Family, ds: xr.Dataset, fit: xr.Dataset, at: Any, report: StatusReport
) -> Conditioned:
    options = family.recipe.options
    then = options.get("units") or {
        "length": options.get("length_units", family.units.get("length"))
    }
    if any(family.units.get(key) != value for key, value in then.items() if value is not None):
        raise ValueError(
            f"This fit's numbers are for the units {then}, but {family.names[0]!r} has "
            f"{family.units}. Give it the same kind of coordinates, or fit these data."
        )
    if lost := [name for name in family.needed_parts if name not in fit.variables]:
        raise ValueError(
            f"This fit has lost {lost}, which predictions need. Keep all its variables."
        )
    if any("parameter" in fit[name].dims or name == "design" for name in family.needed_parts):
        if not set(family.stated) <= set(np.atleast_1d(fit["parameter"].values)):
            raise ValueError(
                "Predictions need all of a fit's parameters. Do not select among them."
            )
        fit = fit.sel(parameter=list(family.stated))  # joining other fits may have added some
    family.recall(fit)
    ds = ds if at is None else select_slices(family, ds, at)
    pairs = [match_fit(ds, fit, name, list(family.places.sizes)) for name in family.names]
    data, fits = pairs[0][0], [one for _, one in pairs]
    _check_fixed(family, fits[0])
    data = warning_of_conversion(family, data, fits)
    return Conditioned(family, data, fits, find_target(family, data, at), report)


def _check_fixed(family: Family, fit: xr.Dataset) -> None:
    """Without its ``recipe``, a fit that was joined to others has the first one's model."""
    if "recipe" in fit.variables or fit["posterior"].chunks is not None:
        return
    medians = fit["posterior"].sel(statistic="median").where(fit["status"] != Status.CONSTANT)
    # A fit without diffusion may hold neutral values for its shape.
    for name in set(np.atleast_1d(fit["parameter"].values)) - {"aspect", "tilt"}:
        value = fixed(getattr(family.model, name, None))
        if (
            value is not None
            and (abs(medians.sel(parameter=name) - value) > 1e-3 * abs(value)).any()
        ):
            raise ValueError(
                f"This fit's {name} is not the {value:g} that its model fixes, as happens when "
                "fits of different models are joined. Fit again, or use the fit on its own."
            )


def _masked(one: Conditioned, task: Task, ds: xr.Dataset, where: Any) -> list[xr.Variable]:
    if where is None:
        return one.run(task)
    masks, found = one.masks(ds, where), one.run(task)
    return [rows.where(masks[i * len(masks) // len(found)]) for i, rows in enumerate(found)]


def _moments(one: Conditioned, verb: str, ds: xr.Dataset, where: Any) -> list[xr.Dataset]:
    has_weights = one.family.discounts and one.target.places.space is one.family.space
    pairs = zip(one.outputs, _masked(one, Task(verb, 2 + has_weights), ds, where), strict=True)
    return [one.moments(like, rows, has_weights) for like, rows in pairs]


def predict(
    ds: xr.Dataset, fit: xr.Dataset, recipe: Recipe, at: Any, where: Any = None
) -> xr.Dataset:
    groups = conditioned(ds, fit, recipe, at)
    parts = [part for one in groups for part in _moments(one, "predict", ds, where)]
    return warning_of_negatives(merge_fields(parts), ds)


def sample(
    ds: xr.Dataset,
    fit: xr.Dataset,
    recipe: Recipe,
    n: int,
    at: Any,
    seed: int | None,
    where: Any = None,
) -> xr.Dataset:
    if "draw" in ds.dims or "draw" in ds.variables:
        raise ValueError("Draws go along a new dimension, 'draw'. Rename the one in the data.")
    task, parts = Task("sample", n, entropy(seed)), []
    for one in conditioned(ds, fit, recipe, at):
        for like, rows in zip(one.outputs, _masked(one, task, ds, where), strict=True):
            dims = ["draw" if dim == ROW else dim for dim in rows.dims]
            parts.append(one.labelled(like, xr.Variable(dims, rows.data)))
    return warning_of_negatives(merge_fields(parts), ds).assign_coords(draw=np.arange(n))


def predict_wind_speed(
    ds: xr.Dataset, fit: xr.Dataset, recipe: Recipe, u: Any, v: Any, n: int, at: Any, seed: Any
) -> xr.Dataset:
    wind, fitted = find_wind(ds, u, v), fitted_names(ds, fit)
    if missing := [name for name in (wind.u, wind.v) if name not in fitted]:
        raise ValueError(f"The fit lacks {missing[0]!r}. Fit both components of the wind.")
    both, recipe = fit.sel(variable=[str(wind.u), str(wind.v)]), components_only(recipe)
    speeds = assign_wind_speed(sample(ds, both, recipe, n, at, seed), wind.u, wind.v)["wind_speed"]
    draws = speeds.variable
    carried = {key: coord.variable for key, coord in speeds.coords.items() if key != "draw"}
    return labelled_field(
        speeds.isel(draw=0, drop=True),
        draws.mean("draw", skipna=False),
        draws.std("draw", ddof=1, skipna=False),
        carried,
    )


def along_time(
    verb: str,
    ds: xr.Dataset,
    variables: Any,
    recipe: Recipe,
    fit: xr.Dataset | None,
    times: Any,
    where: Any = None,
) -> xr.Dataset:
    """`smooth` or `filter`. Without a ``fit``, the recipe's model is fitted first."""
    kind, parts = family_of(recipe.model, verb), []
    groups: Any
    if fit is not None:
        names = None if variables is None else field_names(ds, variables, recipe.coords)
        groups = conditioned(ds, fit, recipe, names=names)
    else:
        names = names_to_fit(ds, variables, recipe)
        groups = _fitted_first(bind(kind, ds, names, with_directions(ds, names, recipe)), ds, times)
    for one in groups:
        one = replace(one, target=find_target(one.family, one.data, times=times))
        found = _moments(one, "predict" if verb == "smooth" else verb, ds, where)
        for like, part in zip(one.outputs, found, strict=True):
            part.variables[str(like.name)].attrs |= one.family.result_attrs(like.name)
        parts += found
    return warning_of_negatives(merge_fields(parts), ds)


def _fitted_first(bound: Sequence[Family], ds: xr.Dataset, times: Any) -> Iterator[Conditioned]:
    report = StatusReport()
    targets = [find_target(family, ds, times=times) for family in bound]  # fails before the fit
    if "smooth" in bound[0].shortcuts:
        check_statement(bound[:1])
        yield from (Conditioned(f, ds, [], t, report) for f, t in zip(bound, targets, strict=True))
    else:
        fit = fit_bound(ds, [name for family in bound for name in family.names], bound, report)
        yield from (_matched(family, ds, fit, None, report) for family in bound)
    report.flush()
