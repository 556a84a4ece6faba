"""The family of `Coupled`."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.bivariate.conditional import Layout
from xspde.coupled.covariance import PARTS, CoupledCovariance
from xspde.coupled.fit import fit
from xspde.execution.slices import Arrays
from xspde.families.base import COMPONENT, Task
from xspde.families.bivariate import BivariateFamily
from xspde.families.blocks import each_slice
from xspde.geometry.mesh import Mesh
from xspde.labels import conventions as cf
from xspde.labels.fit_format import FIELD_UNITS, Recipe
from xspde.labels.kinematics import only_pair
from xspde.labels.places import Sizes
from xspde.matern.poles import add_polar_waves
from xspde.models.base import ParameterInfo, fixed
from xspde.models.coupled import OWN_PARAMETERS
from xspde.models.matern import Matern

_CORRELATION = ParameterInfo("correlation of the two variables at one place")
# An estimated intercept is left to the data by a prior of this many of its variable's sds.
_VAGUE = 10.0


class CoupledFamily(BivariateFamily):
    supports = BivariateFamily.supports | {"covariates"}
    blank_names = ("first", "second")
    joins_variables = False
    neutral: ClassVar = {f"{p}_{name}": 0.0 for p in PARTS for name in ("intercept", "noise_sd")}

    def __init__(
        self, ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe, mesh: Mesh | None
    ) -> None:
        super().__init__(ds, names, recipe, mesh)
        self._field_units = [cf.text(ds.variables[name], "units") for name in names]

    @classmethod
    def arrange(cls, ds: xr.Dataset, names: Sequence[Hashable], is_named: bool) -> list[Hashable]:
        if is_named or len(names) <= 2:
            return list(names)
        return only_pair(ds, names)

    @property
    def _own(self) -> list[str]:
        """The parameters that each variable has for itself."""
        return [*OWN_PARAMETERS, "noise_sd", *self.betas]

    @cached_property
    def stated(self) -> dict[str, Any]:
        found = {"coupling": self.model.coupling}
        for part in PARTS:
            given = vars(getattr(self.model, part)) | vars(self.recipe.likelihood)
            found |= {f"{part}_{name}": given.get(name) for name in self._own}
        return found

    def undeclared(self, name: str) -> ParameterInfo:
        own = name.partition("_")[2]
        if own in self.betas:
            return self.coefficient(self.recipe.covariates[self.betas.index(own)], "", "{field}")
        return (Matern.PARAMETERS | self.recipe.likelihood.PARAMETERS)[own]

    def reported(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        known, (per, units) = self.parameters(field_units), self._field_units
        if cf.spelling(units) == cf.spelling(per):
            units = "1"
        else:
            units = f"({units}) / ({per})" if units and per and field_units == FIELD_UNITS else ""
        shared = {"coupling": known["coupling"]._replace(units=units), "correlation": _CORRELATION}
        return shared | {name: known[f"first_{name}"] for name in self._own}

    def fit_parts(self) -> dict[str, Sizes]:
        parts = super().fit_parts().items()
        return {key: {COMPONENT: 2} | own if "parameter" in own else own for key, own in parts}

    @property
    def needed_parts(self) -> list[str]:
        return ["coupling", *self._own]

    def fit_block(self, block: Arrays, layout: Layout) -> Mapping[str, Array]:
        found: dict[str, list] = {key: [] for key in self.fit_parts()}
        for one in each_slice(block):
            values, covariates = self.pairs(one, layout), one["covariates"][..., layout.is_site]
            shape = len(self.betas), *values.shape[:2]
            data = layout.sites, values, np.broadcast_to(covariates.swapaxes(0, 1), shape)
            posterior = fit(*data, self.stated, self.betas, self.recipe.method)
            both = [
                posterior.parts([f"{part}_{n}" if n in self._own else n for n in self.reported()])
                for part in PARTS
            ]
            for key, sizes in self.fit_parts().items():
                own = [parts.get(key, np.nan) for parts in both]
                each = [size for dim, size in sizes.items() if dim != COMPONENT]
                found[key].append([np.broadcast_to(a, each) for a in own] if each else own[0])
        return {key: np.array(rows) for key, rows in found.items()}

    def condition_one(self, one: Arrays, layout: Layout, task: Task) -> tuple[Array, int]:
        betas = np.reshape([one[name] for name in self.betas], (-1, 2)).T
        effects = np.nan_to_num(betas) @ one["covariates"][0]
        residuals = one["values"].reshape(2, -1) - effects
        rows, status = super().condition_one(one | {"values": residuals[None]}, layout, task)
        if not status:
            fields = rows.reshape(len(rows), 2, -1).swapaxes(0, 1)
            effects = (betas @ one["target_covariates"])[:, None]
            np.copyto(fields, np.nan, where=np.isnan(effects))
            fields = fields[:, :1] if task.verb == "predict" else fields
            fields += effects
            if layout.targets is layout.sites:
                add_polar_waves(self.space.sites, residuals, fields)
        return rows, status

    def prior(self, values: Mapping[str, float]) -> tuple[Array, CoupledCovariance]:
        return np.array([values[f"{part}_intercept"] for part in PARTS]), CoupledCovariance(values)

    def fitted_prior(self, one: Arrays) -> tuple[Array, CoupledCovariance] | None:
        if np.isnan(one["sigma"]).any():
            return None
        values = {
            f"{p}_{name}": float(one[name][i]) for i, p in enumerate(PARTS) for name in self._own
        }
        values["coupling"] = float(one["coupling"][0])
        means, covariance = self.prior(values)
        # One slice's own intercept is as uncertain as its data leave it. A pool's is well known.
        is_free = [fixed(self.stated[f"{part}_intercept"]) is None for part in PARTS]
        sds = _VAGUE * np.sqrt(covariance.field_variances) * is_free
        for i, part in enumerate(PARTS):
            sds[i] = min(sds[i], getattr(self.stated[f"{part}_intercept"], "sd", np.inf))
        return means, covariance if self.recipe.options["pool"] else CoupledCovariance(values, sds)
