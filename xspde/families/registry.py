"""Finding a model's family, refusing what it does not support, and the table of what does."""

import pkgutil
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xspde.families.base import Family
from xspde.geometry.mesh import Mesh
from xspde.labels import conventions as cf
from xspde.labels.fields import has_time
from xspde.labels.fit_format import Recipe
from xspde.models.base import Model, Statement
from xspde.status import warn

# What a family may support, and how the user asks for it.
FEATURES = {
    "simulate": "simulate()",
    "fit": "fit()",
    "smooth": "smooth()",
    "filter": "filter()",
    "drift": "drift()",
    "covariates": "covariates=",
    "mesh": "mesh=",
    "places": "at= with other positions",
    "mcmc": "method='mcmc'",
    "multiscale": "method='multiscale'",
    "likelihoods": "a likelihood other than Gaussian with one noise_sd",
    "variogram": "plot.variogram() or plot.local_range()",
    "spectrum": "plot.spectrum()",
}


def declaring_class(model: Any) -> type[Model]:
    """The model's class, or for a user's subclass the ancestor that names its family."""
    if isinstance(model, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"model takes a model such as xspde.Matern(), not a {type(model).__name__}. If this "
            "is a fit, predict(fit) uses it, sample(fit, n) draws from it, and smooth() takes it "
            "as fit=..."
        )
    if not (isinstance(model, Model) and hasattr(model, "FAMILY")):
        hint = f" Call it: {model.__name__}()." if isinstance(model, type) else ""
        raise TypeError(f"model must be one of xspde's {list(models())}, not {model!r}.{hint}")
    return next(k for k in type(model).__mro__ if "FAMILY" in vars(k) or _is_ours(k))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("xspde.") and "__dataclass_fields__" in vars(kind)


def _resolved(kind: type[Model]) -> type[Family]:
    return pkgutil.resolve_name(kind.FAMILY) if isinstance(kind.FAMILY, str) else kind.FAMILY


def models() -> dict[str, type[Family]]:
    """The family of each of xspde's own models."""
    kinds = sorted(Statement._by_name.items())
    return {name: _resolved(k) for name, k in kinds if issubclass(k, Model) and _is_ours(k)}


def family_of(model: Any, *features: str) -> type[Family]:
    """It must support all the ``features``."""
    family = _resolved(declaring_class(model))
    for feature in features:
        if feature not in family.supports:
            able = [name for name, other in models().items() if feature in other.supports]
            cure = family.cures.get(feature, "Leave it out, or change the model.")
            raise ValueError(
                f"{FEATURES[feature]} does not apply to a {type(model).__name__} model. {cure} "
                f"It works with {', '.join(able)}."
            )
    return family


def support_table() -> str:
    """Markdown for the manual."""
    families = models()
    rows = [["", *(f"`{name}`" for name in families)], ["---"] * (len(families) + 1)]
    for feature, words in FEATURES.items():
        rows.append([words, *("yes" * (feature in one.supports) for one in families.values())])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def with_time(ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe) -> list[Hashable]:
    """For a model that spans time, a fixed map such as a height is left out with a warning."""
    if not family_of(recipe.model).spans_time(recipe.model):
        return list(names)
    kept = [name for name in names if has_time(ds, name, recipe.coords)] or list(names)
    if timeless := [name for name in names if name not in kept]:
        warn(f"Left out {cf.listed(timeless)}, for want of a time dimension.")
    return kept


def bind(
    family: type[Family],
    ds: xr.Dataset,
    names: Sequence[Hashable],
    recipe: Recipe,
    mesh: Mesh | None = None,
) -> list[Family]:
    """One for each field, or for each group of them with the same dimensions and positions."""

    def layout(name: Hashable) -> tuple:
        variable = ds.variables[name]
        pointers = (cf.text(variable, key) for key in ("grid_mapping", "coordinates"))
        is_direction = str(name) in recipe.options.get("directions", ())
        return frozenset(variable.dims), is_direction, *pointers

    groups: dict[Any, list[Hashable]] = {}
    for start in range(0, len(names), family.components):
        own = list(names[start : start + family.components])
        if len(own) < family.components or len({layout(name)[0] for name in own}) > 1:
            raise ValueError(
                f"{type(recipe.model).__name__} takes {family.components} variables at a time, "
                f"with the same dimensions, and not {cf.listed(own)}. Name them in order."
            )
        groups.setdefault(layout(own[0]) if family.joins_variables else start, []).extend(own)
    return [family(ds, group, recipe, mesh) for group in groups.values()]
