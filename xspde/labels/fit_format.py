"""The layout of a fit: building one, and reading back what it remembers."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde.geometry.mesh import Mesh
from xspde.inference.summaries import PROBABILITIES, STATISTICS
from xspde.labels import conventions as cf
from xspde.models.base import Likelihood, Model, ParameterInfo, from_text, to_text
from xspde.models.likelihoods import ADDITIVE
from xspde.status import Status

FORMAT_VERSION = 1
_OWN_DIMS = {"variable", "parameter", "statistic", "probability", "summary", "recipe_part"}

# Stands for the units of the fitted variable, which differ along ``variable``.
FIELD_UNITS = "{field}"
_RECIPE = ("xspde_model", "xspde_likelihood", "xspde_options")


@dataclass(frozen=True)
class Recipe:
    """How a fit was made. ``options`` holds method, covariates, pool, coords and geometry."""

    model: Model
    likelihood: Likelihood
    options: Mapping[str, Any]

    @property
    def method(self) -> str:
        return self.options.get("method", "bayes")

    @property
    def covariates(self) -> list[str]:
        return self.options.get("covariates", [])

    @property
    def coords(self) -> Any:
        return self.options.get("coords")

    @property
    def geometry(self) -> str | None:
        return self.options.get("geometry")

    def placed(self, coords: Any, geometry: str | None) -> "Recipe":
        """With the ``coords`` and ``geometry`` that are given, or else those remembered."""
        if geometry not in (None, "plane", "sphere"):
            raise ValueError(f"geometry= is 'plane', 'sphere' or None, not {geometry!r}.")
        given = {"coords": coords or self.coords, "geometry": geometry or self.geometry}
        return replace(self, options={**self.options, **given})


def build_fit(
    ds: xr.Dataset,
    results: Mapping[Hashable, Mapping[str, xr.Variable]],
    parameters: Mapping[str, ParameterInfo],
    recipe: Recipe,
    *,
    spanned: Sequence[Hashable] = (),
) -> xr.Dataset:
    """Assemble the fit of the variables of ``ds`` that key ``results``.

    Each result holds ``status`` and ``log_evidence`` over the dimensions that were looped over,
    and ``summary`` over those and then (``parameter``, ``summary``), as `summarise` lays it out.
    Further entries are stored under their own names. The input's coordinates on the looped
    dimensions are kept, as are scalar ones, except for those named in ``spanned``.
    """
    names = list(results)
    _refuse_clashes(
        {dim for result in results.values() for dim in result["status"].dims}, _OWN_DIMS
    )
    stacked = {}
    for key in results[names[0]]:
        parts = [result[key] for result in results.values()]
        sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
        widest = max(parts, key=lambda part: part.ndim).dims
        sizes = {dim: sizes[dim] for dim in sorted(sizes, key=lambda dim: dim in widest)}
        stacked[key] = xr.Variable.concat([part.set_dims(sizes) for part in parts], "variable")

    summary = stacked.pop("summary")
    posterior = summary.isel(summary=slice(len(STATISTICS)))
    quantiles = summary.isel(summary=slice(len(STATISTICS), None))
    units = [str(ds[name].attrs.get("units", "")) for name in names]
    common_units = units[0] if len(set(units)) == 1 else ""

    data: dict[Hashable, Any] = {}
    for index, (key, parameter) in enumerate(parameters.items()):
        median = posterior.isel(parameter=index, summary=STATISTICS.index("median"))
        attrs = {"long_name": parameter.long_name}
        if parameter.units and (common_units or FIELD_UNITS not in parameter.units):
            attrs["units"] = parameter.units.replace(FIELD_UNITS, common_units)
        data[key] = (median.dims, median.data, attrs)
    evidence, status = stacked.pop("log_evidence"), stacked.pop("status")
    data["log_evidence"] = (evidence.dims, evidence.data, {"long_name": "log evidence"})
    data["status"] = (status.dims, status.data.astype("int8"), status_attrs())
    for name, last, values in (
        ("posterior", "statistic", posterior),
        ("quantiles", "probability", quantiles),
    ):
        dims = [last if dim == "summary" else dim for dim in values.dims]
        data[name] = (dims, values.data, {"long_name": f"{name} of the parameters"})
    data.update(stacked.items())

    looped = set(status.dims) - {"variable"}
    coords: dict[Hashable, Any] = {
        key: plain_coordinate(coord.variable)
        for name in names
        for key, coord in ds[name].coords.items()
        if set(coord.dims) <= looped and key not in spanned
    }
    own = {
        "variable": _text("variable", [str(name) for name in names]),
        "variable_units": _text("variable", units),
        "parameter": _text("parameter", list(parameters)),
        "statistic": _text("statistic", STATISTICS),
        "probability": xr.Variable("probability", PROBABILITIES),
    }
    taken = {*own, *data, "recipe"}
    _refuse_clashes(looped, taken)
    # An auxiliary label gives way, such as the "sigma" of a model's levels.
    coords = {key: coord for key, coord in coords.items() if key not in taken}
    options = dict(recipe.options) | {
        "dims": {str(name): list(map(str, results[name]["status"].dims)) for name in names}
    }
    texts = to_text(recipe.model), to_text(recipe.likelihood), json.dumps(options)
    # xr.concat keeps only the first fit's attributes, but each fit's own coordinates.
    own["recipe"] = _text("recipe_part", texts)
    attrs = {"Conventions": "CF-1.11", "xspde_format_version": str(FORMAT_VERSION)}
    return xr.Dataset(data, coords | own, attrs | dict(zip(_RECIPE, texts, strict=True)))


def _refuse_clashes(given: set[Hashable], taken: set) -> None:
    if clashes := sorted(map(str, given & taken)):
        raise ValueError(
            f"A fit uses the names {clashes} itself. Rename them in the input with .rename()."
        )


def only_variable(fit: xr.Dataset) -> xr.Dataset:
    """The fit of one variable, with ``variable`` as a scalar coordinate."""
    name = np.array(fit["variable"].values[0], dtype=object)
    return fit.isel(variable=0).assign_coords(variable=xr.Variable((), name))


def _text(dim: str, values: Sequence[str]) -> xr.Variable:
    # Variable-length strings are the kind that netCDF and every Zarr version agree on.
    return xr.Variable(dim, np.array(values, dtype=object))


def plain_coordinate(variable: xr.Variable) -> xr.Variable:
    """A coordinate without the references and storage layout that only held in its file."""
    copy = variable.copy(deep=False)
    copy.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    # Units of time are left to the writer: the input's may not hold new times as integers.
    copy.encoding = {k: v for k, v in variable.encoding.items() if k == "calendar"}
    return copy


def status_attrs() -> dict[str, Any]:
    """The CF attributes of a variable of `Status` flags."""
    return {
        "long_name": "status of the fit",
        "flag_values": [int(status) for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


def check_fit(fit: Any) -> Recipe:
    """An error if ``fit`` is no fit or comes from a newer xspde, or else its first recipe."""
    if isinstance(fit, Model):
        raise TypeError(
            f"{fit!r} is a model, not a fit. Make one with ds.spde.fit(model=...), or give it to "
            "smooth() as model=..."
        )
    if not isinstance(fit, xr.Dataset) or "xspde_format_version" not in fit.attrs:
        raise TypeError(
            f"This {type(fit).__name__} is not a fit. Pass the whole Dataset that .spde.fit() "
            "returned, or a selection of it that kept its attributes."
        )
    version = str(fit.attrs["xspde_format_version"])
    if not version.isdigit() or int(version) > FORMAT_VERSION:
        raise ValueError(
            f"This fit has format version {version}, and this xspde reads up to version "
            f"{FORMAT_VERSION}. Upgrade xspde to open it."
        )
    needed = {"variable", "variable_units", "parameter", "statistic", "status", "posterior"}
    missing = (needed - set(map(str, fit.variables))) | (set(_RECIPE) - set(fit.attrs))
    if missing:
        raise ValueError(
            f"This fit has lost {sorted(missing)}. Select along its dimensions, but keep all its "
            "variables, coordinates and attributes."
        )
    return _recipe(*(fit.attrs[key] for key in _RECIPE))


def read_recipe(fit: Any) -> Recipe:
    """How ``fit`` was made. It may be a selection from fits that were joined."""
    first = check_fit(fit)
    if "recipe" not in fit.variables:
        return first
    rows = cf.loaded(fit.variables["recipe"].transpose(..., "recipe_part")).reshape(-1, 3)
    distinct = dict.fromkeys(tuple(row) for row in rows if isinstance(row[0], str) and row[0])
    first, *others = [_recipe(*row) for row in distinct] or [first]
    kinds = [(one.model, one.likelihood, one.options.get("transform")) for one in (first, *others)]
    if any(kind != kinds[0] for kind in kinds):
        raise ValueError("This joins fits of different models. Select one of them with .sel().")
    dims = {name: own for one in (*others, first) for name, own in one.options["dims"].items()}
    directions = [name for one in (first, *others) for name in one.options.get("directions", ())]
    return replace(first, options={**first.options, "dims": dims, "directions": directions})


def _recipe(model: str, likelihood: str, options: str) -> Recipe:
    try:
        recipe = Recipe(from_text(model), from_text(likelihood), json.loads(options))
        if not (isinstance(recipe.model, Model) and isinstance(recipe.likelihood, Likelihood)):
            raise ValueError("no model")
        dict(recipe.options["dims"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"This fit's record of its model is damaged, or comes from a newer xspde ({error}). "
            "Fit again, or upgrade xspde."
        ) from None
    return recipe


def summary_table(fit: xr.Dataset) -> pd.DataFrame:
    """One row for each parameter of each slice, with its statistics, units and status."""
    recipe = check_fit(fit)
    is_additive = isinstance(recipe.likelihood, ADDITIVE) and "transform" not in recipe.options
    loaded = fit[["posterior", "status"]].compute()
    posterior = loaded["posterior"].transpose(..., "parameter", "statistic")
    rows = posterior.isel(statistic=0, drop=True)
    table = pd.DataFrame(
        posterior.values.reshape(-1, posterior.sizes["statistic"]),
        index=rows.coords.to_index(rows.dims),
        columns=list(posterior["statistic"].values),
    )
    units = xr.DataArray(
        [_units_of(fit, str(name), is_additive) for name in rows["parameter"].values],
        dims="parameter",
    )
    units = units.where(units != FIELD_UNITS, fit["variable_units"])
    for column, values in (("units", units), ("status", loaded["status"])):
        table[column] = values.variable.set_dims(rows.sizes).values.ravel()
    meanings = {int(status): status.name.lower() for status in Status}
    table["status"] = table["status"].map(meanings)
    return table


def _units_of(fit: xr.Dataset, parameter: str, is_additive: bool) -> str:
    if parameter in ("sigma", "noise_sd", "intercept") and is_additive:
        return fit[parameter].attrs.get("units", FIELD_UNITS)
    return cf.stated_units(fit[parameter].variable) if parameter in fit else ""


def mesh_coords(mesh: Mesh | None) -> dict[str, Any]:
    """A user's mesh as coordinates, which survive selection and concatenation unchanged."""
    if mesh is None:
        return {}
    if mesh.triangles is None:
        return {"mesh_vertices": ("mesh_vertex", mesh.vertices.copy())}
    return {
        "mesh_vertices": (("mesh_vertex", "mesh_axis"), mesh.vertices.copy()),
        "mesh_triangles": (("mesh_triangle", "mesh_corner"), mesh.triangles.copy()),
    }


def stored_mesh(fit: xr.Dataset, is_expected: bool) -> Mesh | None:
    if not is_expected:
        return None
    if "mesh_vertices" not in fit.variables:
        raise ValueError("This fit has lost its mesh. Keep all its variables and coordinates.")
    parts = [fit[name] for name in ("mesh_vertices", "mesh_triangles") if name in fit.variables]
    return Mesh(
        *(part.transpose(*sorted(part.dims, key=str, reverse=True)).values for part in parts)
    )
