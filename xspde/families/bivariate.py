"""What the families of `Helmholtz` and `Coupled` share."""

import re
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.bivariate.conditional import Layout
from xspde.bivariate.covariance import Covariance, frames, turned_like
from xspde.bivariate.estimate import WEIGHT, PairPosterior
from xspde.bivariate.mean import COMPONENTS
from xspde.bivariate.zonal import Circles
from xspde.execution.slices import Arrays
from xspde.families.base import COMPONENT, Task
from xspde.families.blocks import BlockFamily, each_slice, generators
from xspde.geometry.sites import Sites
from xspde.inference.parameters import free_names
from xspde.labels.fit_format import FIELD_UNITS
from xspde.labels.places import Places, Sizes
from xspde.models.base import ParameterInfo
from xspde.status import Status

_NO_TIME = "It has no time. Use predict(fit), or leave out model=."
# The fit's variable that holds a `PairPosterior`'s design, with the parameters as in `stated`.
_DESIGN = "design_values"
_LEAVES_COVARIANCE = re.compile(f"{WEIGHT}|[a-z]+_(intercept|beta_)")


class BivariateFamily(BlockFamily):
    """In `stated`, a parameter that each variable has for itself is there twice, named after each
    of `COMPONENTS`. A fit reports it once, along ``variable``."""

    supports = frozenset({"fit", "simulate", "places", "mcmc", "covariates"})
    cures: ClassVar = {
        "smooth": _NO_TIME,
        "filter": _NO_TIME,
        "mesh": "It needs no mesh. Leave it out.",
    }
    components = 2
    joins_variables = True
    # What each variable has for itself, beside the coefficients of the covariates.
    each_has: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def covariance(self, values: Mapping[str, float]) -> Covariance:
        """At these parameters."""

    @abstractmethod
    def fit_pool(self, layout: Layout, values: Array, covariates: Array) -> PairPosterior:
        """For the values and covariates of a `PairMean`."""

    @cached_property
    def stated(self) -> dict[str, Any]:
        return self.shared_parameters() | {
            f"{c}_{name}": self.own_parameters(c).get(name)
            for c in COMPONENTS
            for name in (*self.each_has, *self.betas)
        }

    def shared_parameters(self) -> dict[str, Any]:
        return {name: getattr(self.model, name) for name in self.model.PARAMETERS}

    def own_parameters(self, component: str) -> Mapping[str, Any]:
        """What is stated of `each_has`."""
        return {}

    def undeclared(self, name: str) -> ParameterInfo:
        covariate = self.recipe.covariates[self.betas.index(name.partition("_")[2])]
        return self.coefficient(covariate, "", "{field}")

    def reported(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        known = self.parameters(field_units).items()
        return {k.removeprefix("first_"): v for k, v in known if not k.startswith("second_")}

    def fit_parts(self) -> dict[str, Sizes]:
        parts = super().fit_parts().items()
        points = 2 * len(free_names(self.stated)) + 1
        design: Sizes = {"design_point": points, "design_parameter": len(self.stated) + 1}
        each = {key: {COMPONENT: 2} | own if "parameter" in own else own for key, own in parts}
        return each | {_DESIGN: design}

    @property
    def needed_parts(self) -> list[str]:
        return [_DESIGN]

    def output_factors(self) -> Array:
        """What each output of the covariance is multiplied by, to be in the result's units."""
        return np.ones(2)

    def modelled(self, sites: Sites) -> Sites:
        """Where the model takes sites to be that are in the data's frame."""
        return sites

    def angles(self, data: xr.Dataset) -> Array | float:
        """Where the first component points at each site, as `frames` takes it."""
        return 0.0

    def prepare(self, data: xr.Dataset, targets: Places, verb: str) -> Layout:
        own, origin, angles = self.modelled(self.space.sites), np.zeros(3), self.angles(data)
        if own.manifold != "sphere":
            origin[:2] = np.nanmean(own.points(), axis=0)
        sites, is_site = wanted, is_target = _placed(frames(own, origin, angles))
        is_turned = bool(np.any(angles))
        if targets.space is not None and targets.space is not self.space:
            wanted, is_target = _placed(frames(self.modelled(targets.space.sites), origin))
            wanted = turned_like(wanted, sites) if is_turned else wanted
        return Layout(sites, wanted, is_site, is_target, None if is_turned else Circles.of(own))

    def fit_block(self, block: Arrays, layout: Layout) -> Mapping[str, Array]:
        parts = self.fit_parts()
        found: dict[str, list] = {key: [] for key in parts}
        names = [
            [f"{c}_{name}" if f"{c}_{name}" in self.stated else name for name in self.reported()]
            for c in COMPONENTS
        ]
        for one in each_slice(block):
            values, covariates = self._pairs(one, layout), one["covariates"][..., layout.is_site]
            shape = len(self.betas), *values.shape[:2]
            posterior = self.fit_pool(
                layout, values, np.broadcast_to(covariates.swapaxes(0, 1), shape)
            )
            design = posterior.table(list(self.stated), parts[_DESIGN]["design_point"])
            both = [posterior.parts(own) | {_DESIGN: design} for own in names]
            for key, sizes in parts.items():
                each = [size for dim, size in sizes.items() if dim != COMPONENT]
                own = [np.broadcast_to(stored.get(key, np.nan), each) for stored in both]
                found[key].append(own if COMPONENT in sizes else own[0])
        return {key: np.array(rows) for key, rows in found.items()}

    def design(self, one: Arrays) -> list[dict[str, float]]:
        """One slice's sets of parameters, with their weights. There are none if its fit failed."""
        rows = (row for row in one[_DESIGN] if not np.isnan(row).all())
        return [dict(zip([*self.stated, WEIGHT], row.tolist(), strict=True)) for row in rows]

    def means(self, design: list[dict[str, float]], covariates: Array) -> Array:
        """``(places, 2, sets of parameters)``, for ``(covariates, places)``."""
        names = [[f"{c}_{name}" for name in ("intercept", *self.betas)] for c in COMPONENTS]
        effects = [[[values.get(name, 0.0) for name in own] for values in design] for own in names]
        columns = np.vstack([np.ones(covariates.shape[1]), covariates])
        return np.einsum("cdk,kp->pcd", effects, columns)

    def condition_one(self, one: Arrays, layout: Layout, task: Task) -> tuple[Array, int]:
        (values,), design = self._pairs(one, layout), self.design(one)
        if np.isnan(values).all():
            return np.array(np.nan), Status.TOO_FEW_VALUES
        if not design:
            return np.array(np.nan), int(one["status"]) or Status.NOT_CONVERGED
        outputs, (rng,) = self.output_factors().size, generators(one)
        at_sites = one["covariates"][0][:, layout.is_site]
        at_targets = one["target_covariates"][:, layout.is_target]

        def given(sets: list[dict[str, float]]) -> tuple[Covariance, Array, int]:
            return self.covariance(sets[0]), values[..., None] - self.means(sets, at_sites), outputs

        if task.verb == "sample":
            weights = _weights(design)
            design = [
                design[i] for i in rng.choice(len(design), task.rows, p=weights / weights.sum())
            ]
            found = np.empty((len(layout.targets), outputs, task.rows))
            for group, sets in _by_covariance(design):
                found[..., group] = layout.draws(*given(sets), rng)
            found[:, :2] += self.means(design, at_targets)
            return self._rows(found, layout), Status.OK
        first, total, squares = None, np.zeros(()), np.zeros(())
        for _, sets in _by_covariance(design):
            means, variances = layout.moments(*given(sets))
            means[:, :2] += self.means(sets, at_targets)
            first = means[..., :1].copy() if first is None else first
            means -= first  # or the squares would lose their digits
            total = total + means @ _weights(sets)
            squares = squares + (np.square(means) + variances[..., None]) @ _weights(sets)
        assert first is not None
        found = np.stack([first[..., 0] + total, np.sqrt((squares - total**2).clip(0))], axis=-1)
        return self._rows(found, layout), Status.OK

    def simulate_one(self, one: Arrays, layout: Layout, values: dict[str, float]) -> Array:
        (rng,), outputs = generators(one, 1), self.output_factors().size
        found = self.covariance(values).draw(layout.sites, outputs, 1, rng)
        found[:, :2] += self.means([values], np.empty((0, 1)))
        return self._rows(found, layout)[0]

    def _pairs(self, one: Arrays, layout: Layout) -> Array:
        """The values as ``(members, sites, 2)``."""
        values = one["values"].reshape(len(one["values"]), 2, -1)
        return layout.without_copies(values[..., layout.is_site].swapaxes(1, 2))

    def _rows(self, found: Array, layout: Layout) -> Array:
        """From ``(targets, outputs, rows)``, with NaN for the targets that have no position."""
        rows = np.full((*found.shape[:0:-1], layout.is_target.size), np.nan)
        rows[..., layout.is_target] = found.T * self.output_factors()[:, None]
        return rows.reshape(len(rows), -1)


def _weights(design: list[dict[str, float]]) -> Array:
    return np.array([values[WEIGHT] for values in design])


def _by_covariance(design: list[dict[str, float]]) -> list[tuple[list[int], list[dict]]]:
    """The sets that differ only in their mean, and so are kriged together, with their indices."""
    groups: dict[bytes, list[int]] = {}
    for number, values in enumerate(design):
        own = [v for k, v in values.items() if not _LEAVES_COVARIANCE.match(k)]
        groups.setdefault(np.array(own).tobytes(), []).append(number)
    return [(group, [design[i] for i in group]) for group in groups.values()]


def _placed(points: Array) -> tuple[Array, Array]:
    is_placed = np.asarray(np.isfinite(points).all(axis=1))
    return points[is_placed], is_placed
