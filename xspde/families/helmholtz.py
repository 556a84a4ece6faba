"""The family of `Helmholtz`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.bivariate.conditional import Layout
from xspde.bivariate.estimate import PairPosterior
from xspde.families.bivariate import BivariateFamily
from xspde.geometry.mesh import Mesh
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites
from xspde.helmholtz.covariance import PARTS, HelmholtzCovariance
from xspde.helmholtz.fit import fit
from xspde.labels import kinematics
from xspde.labels.fit_format import FIELD_UNITS, Recipe
from xspde.labels.frames import point_sites
from xspde.labels.grid_angle import grid_angle
from xspde.labels.wind import find_wind
from xspde.models.base import ParameterInfo

_SHARE = ParameterInfo("share of the flow's variance that is rotational")


class HelmholtzFamily(BivariateFamily):
    blank_names = ("u", "v")
    neutral: ClassVar = {"background_sigma": 0.0} | {f"{part}_smoothness": 3.0 for part in PARTS}

    def __init__(
        self, ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe, mesh: Mesh | None
    ) -> None:
        super().__init__(ds, names, recipe, mesh)
        if self.space.sites.manifold == "line":
            raise ValueError(
                "Helmholtz needs positions in two dimensions. On a line use Matern or Coupled."
            )
        winds = [find_wind(ds, *pair) for pair in self.fields]
        kinds = {(w.grid_relative, kinematics.speed_unit(ds.variables[w.u])) for w in winds}
        if len(kinds) > 1:
            raise ValueError("These winds differ in their units or their axes. Fit them apart.")
        self._is_grid_relative, self._speed_unit = kinds.pop()
        is_sphere = self.modelled(self.space.sites).manifold == "sphere"
        self._curvature = EARTH_RADIUS_KM**-2 if is_sphere else 0.0

    @classmethod
    def arrange(cls, ds: xr.Dataset, names: Sequence[Hashable], is_named: bool) -> list[Hashable]:
        if is_named:
            return kinematics.paired(ds, names)
        return kinematics.only_pair(ds, names)

    def shared_parameters(self) -> dict[str, Any]:
        absent = [part for part in PARTS if getattr(self.model, f"{part}_sigma") == 0]
        unused = [f"{part}_{name}" for part in absent for name in ("range", "smoothness")]
        noise = {"noise_sd": self.recipe.likelihood.noise_sd}  # type: ignore[attr-defined]
        return super().shared_parameters() | noise | dict.fromkeys(unused, np.nan)

    def reported(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        return {"rotational_share": _SHARE} | super().reported(field_units)

    def outputs(self, data: xr.Dataset, names: Sequence[Hashable]) -> list[xr.DataArray]:
        components = super().outputs(data, names)
        if self.recipe.options.get("components_only"):
            return components
        suffix = f"_{names[0]}" if len(self.fields) > 1 else ""
        derived = kinematics.templates(components[0], self.space.length_units, suffix)
        for like in derived if self.betas else ():  # a covariate's slopes are not known
            like.attrs.pop("standard_name", None)
            like.attrs["long_name"] += " of the flow less the effect of the covariates"
        return components + derived

    def output_factors(self) -> Array:
        if self.recipe.options.get("components_only"):
            return np.ones(2)
        return np.append([1, 1], kinematics.factors(self._speed_unit, self.space.length_units))

    def modelled(self, sites: Sites) -> Sites:
        """A map's scale varies, which would be taken for divergence, so the Earth is used."""
        if self.space.frame == "geographic" or self.recipe.geometry == "plane":
            return sites
        true = self.space.to_lon_lat(sites.points())
        return sites if true is None else point_sites("sphere", true)

    def angles(self, data: xr.Dataset) -> Array | float:
        space = self.space
        is_map = self._curvature == 0 and space.frame != "geographic"
        if self._is_grid_relative == is_map or space.lon_lat() is None:
            return 0.0
        angle = grid_angle(data, self.names[0], self.recipe.coords)
        if stray := [dim for dim in angle.dims if dim not in space.dims]:
            angle = angle.isel(dict.fromkeys(stray, 0))  # the positions are steady, so this is too
        angles = angle.set_dims(self.places.sizes).values.ravel().astype(float)
        return -angles if is_map else angles

    def covariance(self, values: Mapping[str, float]) -> HelmholtzCovariance:
        return HelmholtzCovariance(values, self._curvature)

    def fit_pool(self, layout: Layout, values: Array, covariates: Array) -> PairPosterior:
        stated = self.stated, self.betas, self.recipe.method
        return fit(layout, values, covariates, *stated, self._curvature)
