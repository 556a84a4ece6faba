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

# A fit holds these for each variable.
_OWN = (*OWN_PARAMETERS, "noise_sd")
_CORRELATION = ParameterInfo("correlation of the two variables at one place")
# An estimated intercept is left to the data by a prior of this many of its variable's sds.
_VAGUE = 10.0


class CoupledFamily(BivariateFamily):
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

    @cached_property
    def stated(self) -> dict[str, Any]:
        noise_sd, found = self.recipe.likelihood.noise_sd, {"coupling": self.model.coupling}  # type: ignore[attr-defined]
        for part in PARTS:
            field = getattr(self.model, part)
            found |= {f"{part}_{name}": getattr(field, name, noise_sd) for name in _OWN}
        return found

    def undeclared(self, name: str) -> ParameterInfo:
        return (Matern.PARAMETERS | self.recipe.likelihood.PARAMETERS)[name.partition("_")[2]]

    def reported(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        known, (per, units) = self.parameters(field_units), self._field_units
        if cf.spelling(units) == cf.spelling(per):
            units = "1"
        else:
            units = f"({units}) / ({per})" if units and per and field_units == FIELD_UNITS else ""
        shared = {"coupling": known["coupling"]._replace(units=units), "correlation": _CORRELATION}
        return shared | {name: known[f"first_{name}"] for name in _OWN}

    def fit_parts(self) -> dict[str, Sizes]:
        parts = super().fit_parts().items()
        return {key: {COMPONENT: 2} | own if "parameter" in own else own for key, own in parts}

    @property
    def needed_parts(self) -> list[str]:
        return ["coupling", *_OWN]

    def fit_block(self, block: Arrays, layout: Layout) -> Mapping[str, Array]:
        found: dict[str, list] = {key: [] for key in self.fit_parts()}
        for one in each_slice(block):
            posterior = fit(layout.sites, self.pairs(one, layout), self.stated, self.recipe.method)
            both = [
                posterior.parts([f"{part}_{n}" if n in _OWN else n for n in self.reported()])
                for part in PARTS
            ]
            for key, sizes in self.fit_parts().items():
                own = [parts.get(key, np.nan) for parts in both]
                shape = [size for dim, size in sizes.items() if dim != COMPONENT]
                found[key].append([np.broadcast_to(a, shape) for a in own] if shape else own[0])
        return {key: np.array(rows) for key, rows in found.items()}

    def condition_one(self, one: Arrays, layout: Layout, task: Task) -> tuple[Array, int]:
        rows, status = super().condition_one(one, layout, task)
        if not status and layout.targets is layout.sites:
            fields = rows.reshape(len(rows), 2, -1).swapaxes(0, 1)
            fields = fields[:, :1] if task.verb == "predict" else fields
            add_polar_waves(self.space.sites, one["values"].reshape(2, -1), fields)
        return rows, status

    def prior(self, values: Mapping[str, float]) -> tuple[Array, CoupledCovariance]:
        return np.array([values[f"{part}_intercept"] for part in PARTS]), CoupledCovariance(values)

    def fitted_prior(self, one: Arrays) -> tuple[Array, CoupledCovariance] | None:
        if np.isnan(one["sigma"]).any():
            return None
        values = {f"{p}_{name}": float(one[name][i]) for i, p in enumerate(PARTS) for name in _OWN}
        values["coupling"] = float(one["coupling"][0])
        means, covariance = self.prior(values)
        # One slice's own intercept is as uncertain as its data leave it. A pool's is well known.
        is_free = [fixed(self.stated[f"{part}_intercept"]) is None for part in PARTS]
        sds = _VAGUE * np.sqrt(covariance.field_variances) * is_free
        for i, part in enumerate(PARTS):
            sds[i] = min(sds[i], getattr(self.stated[f"{part}_intercept"], "sd", np.inf))
        return means, covariance if self.recipe.options["pool"] else CoupledCovariance(values, sds)
