"""The family of `Coupled`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.bivariate.conditional import Layout
from xspde.bivariate.estimate import PairPosterior
from xspde.bivariate.mean import COMPONENTS
from xspde.coupled.covariance import CoupledCovariance
from xspde.coupled.fit import fit
from xspde.execution.slices import Arrays
from xspde.families.base import Task
from xspde.families.bivariate import BivariateFamily
from xspde.geometry.mesh import Mesh
from xspde.labels import conventions as cf
from xspde.labels.fit_format import FIELD_UNITS, Recipe
from xspde.labels.kinematics import only_pair
from xspde.matern.poles import add_polar_waves
from xspde.models.base import ParameterInfo
from xspde.models.coupled import OWN_PARAMETERS
from xspde.models.matern import Matern

_CORRELATION = ParameterInfo("correlation of the two variables at one place")


class CoupledFamily(BivariateFamily):
    blank_names = COMPONENTS
    each_has = (*OWN_PARAMETERS, "noise_sd")
    joins_variables = False
    neutral: ClassVar = {f"{c}_{k}": 0.0 for c in COMPONENTS for k in ("intercept", "noise_sd")}

    def __init__(
        self, ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe, mesh: Mesh | None
    ) -> None:
        super().__init__(ds, names, recipe, mesh)
        self._field_units = [cf.text(ds.variables[name], "units") for name in names]

    @classmethod
    def arrange(cls, ds: xr.Dataset, names: Sequence[Hashable], is_named: bool) -> list[Hashable]:
        if not is_named and len(names) > 2:
            return only_pair(ds, names)
        units = [cf.spelling(cf.text(ds.variables[name], "units")) for name in names]
        pairs = zip(units[::2], units[1::2], strict=False)
        if len({pair if pair[0] != pair[1] else () for pair in pairs}) > 1:
            raise ValueError("The couplings of these pairs differ in their units. Fit them apart.")
        return list(names)

    def own_parameters(self, component: str) -> Mapping[str, Any]:
        return vars(getattr(self.model, component)) | vars(self.recipe.likelihood)

    def undeclared(self, name: str) -> ParameterInfo:
        known = Matern.PARAMETERS | self.recipe.likelihood.PARAMETERS
        return known.get(name.partition("_")[2]) or super().undeclared(name)

    def reported(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        known, (per, units) = super().reported(field_units), self._field_units
        if cf.spelling(units) == cf.spelling(per):
            units = "1"
        else:
            units = f"({units}) / ({per})" if units and per and field_units == FIELD_UNITS else ""
        coupling = known.pop("coupling")._replace(units=units)
        return {"coupling": coupling, "correlation": _CORRELATION} | known

    def covariance(self, values: Mapping[str, float]) -> CoupledCovariance:
        return CoupledCovariance(values)

    def fit_pool(self, layout: Layout, values: Array, covariates: Array) -> PairPosterior:
        return fit(layout.sites, values, covariates, self.stated, self.betas, self.recipe.method)

    def condition_one(self, one: Arrays, layout: Layout, task: Task) -> tuple[Array, int]:
        rows, status = super().condition_one(one, layout, task)
        if not status and layout.targets is layout.sites:
            means = self.means(self.design(one), one["covariates"][0]).mean(axis=-1).T
            fields = rows.reshape(len(rows), 2, -1).swapaxes(0, 1)
            fields = fields[:, :1] if task.verb == "predict" else fields
            self._add_polar_waves(layout, one["values"].reshape(2, -1) - means, fields)
        return rows, status

    def _add_polar_waves(self, layout: Layout, anomalies: Array, fields: Array) -> None:
        sites = self.space.sites
        if layout.circles is None:
            return add_polar_waves(sites, anomalies, fields)
        # A repeated meridian counted once in the value at the pole, and so must here.
        kept, same = np.unique(layout.circles.same, return_inverse=True)
        sites, own = replace(sites, x=sites.x[kept[kept < sites.x.size]]), fields[..., kept]
        add_polar_waves(sites, anomalies[:, kept], own)
        fields[:] = own[..., same]
