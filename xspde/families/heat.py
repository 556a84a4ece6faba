"""The family of `Heat`. A slice is a whole record in space and time."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.slices import Arrays, Input
from xspde.families.base import Family, Target, Task
from xspde.families.blocks import BlockFamily, generators
from xspde.families.stationary import StationaryFamily, is_flat_grid
from xspde.geometry.elements import Elements
from xspde.geometry.mesh import Mesh
from xspde.heat import records
from xspde.heat.domains import Domain, LineDomain, NetworkDomain, flat_sites
from xspde.heat.sections import find_section
from xspde.heat.stations import Points
from xspde.inference.posterior import Posterior
from xspde.labels import conventions as cf
from xspde.labels.fit_format import Recipe
from xspde.labels.places import Places, Sizes, companion
from xspde.labels.space import find_space
from xspde.limits import MAX_SITES, require_count
from xspde.status import warn


class HeatFamily(BlockFamily):
    supports = frozenset({"fit", "simulate", "smooth", "covariates", "mesh", "places", "mcmc"})
    cures: ClassVar = {"filter": "Smooth the steps up to the time that you want."}
    spans = ("space", "time")
    working_copies = 8

    def __init__(
        self, ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe, mesh: Mesh | None
    ) -> None:
        super().__init__(ds, names, recipe, mesh)
        model = self.model
        self._section, is_ring = find_section(self.space.sites)
        is_line = self.space.sites.manifold == "line" or self._section is not None
        if model._states_plain and not is_line:
            raise ValueError(
                f"The positions of {names[0]!r} span a surface, where the heat equation with white "
                "noise has infinite variance, and without damping no stationary state. Use "
                "Heat(range=..., sigma=..., damping=...), or Heat() to estimate those. For a "
                "transect, name the distance along it with coords={'x': ...}."
            )
        self.domain: Domain
        if not (model._states_plain or (is_line and not (is_ring or model._states_operator))):
            self._section = None
            self.domain = NetworkDomain(model, self._points(self.places), self.user_elements)
            return
        if mesh is not None and self._section is not None:
            raise ValueError(
                "A mesh= needs a plain coordinate along the line. Name one with coords={'x': ...}."
            )
        elements, metre = self.user_elements, 1e-3 if self.is_metric else 1.0
        nodes, points = elements.vertices[:, 0] if elements else None, self._points(self.places)
        self.domain = LineDomain(model, points, nodes, metre, self.places.is_scattered)

    @classmethod
    def simulator(cls, ds: xr.Dataset, name: Hashable, recipe: Recipe) -> type[Family]:
        """On a grid, the form with a Matérn operator is drawn exactly from its spectrum."""
        space, model = find_space(ds, name, recipe.coords, recipe.geometry), recipe.model
        is_grid = is_flat_grid(space) and not any(cf.is_time_dim(ds, d, {}) for d in space.dims)
        is_grid &= bool(space.grid or space.dims[0] in ds.indexes)
        is_spectral = is_grid and model._states_operator and not recipe.options["user_mesh"]  # type: ignore[attr-defined]
        return StationaryFamily if is_spectral else cls

    @cached_property
    def stated(self) -> dict[str, Any]:
        noise = {"noise_sd": self.recipe.likelihood.noise_sd}  # type: ignore[attr-defined]
        mean = {"intercept": self.model.intercept} if self.domain.has_intercept else {}
        return self.domain.stated | noise | mean | dict.fromkeys(self.betas)

    @property
    def needed_parts(self) -> list[str]:
        """The mean is estimated again from the record itself."""
        return [*self.domain.stated, "noise_sd"]

    @property
    def units(self) -> dict[str, str]:
        is_line = isinstance(self.domain, LineDomain)
        form = "heat equation" if is_line else f"Matern in {self.domain.dimension}-D"
        return super().units | {"form": form}

    def check_fit(self) -> None:
        if self.recipe.covariates and isinstance(self.model.initial, str | float):
            raise ValueError("A fixed start cannot be combined with covariates. Leave out one.")
        if not self.domain.has_intercept and self.model.intercept is not None:
            warn(
                "Heat(intercept=...) has no effect on a fit with damping=0, where the field keeps "
                "the level of its start. Leave it out, or give the field some damping."
            )

    def elements(self, data: xr.Dataset) -> Elements:
        if isinstance(self.domain, LineDomain):
            raise ValueError("On a line, the nodes of Heat are the data's positions. Plot those.")
        return self.domain.elements

    def prepare(self, data: xr.Dataset, targets: Places, verb: str) -> Points:
        points = self._points(targets)
        self.domain.check(points)
        return points

    def own_inputs(
        self, data: xr.Dataset, pooled: Sizes, target: Target | None
    ) -> dict[str, Input]:
        initial, sizes = self.model.initial, self.places.site_sizes
        allowed = self.places.loop(data.variables[self.names[0]]) | sizes
        given = initial if isinstance(initial, str | float) else np.nan
        return {"first": (companion(data, given, "initial state", allowed), [pooled, sizes])}

    def fit_one(self, one: Arrays, prepared: Points) -> Posterior:
        stated = {name: self.stated[name] for name in self.needed_parts}
        members = self._records(one, stated["noise_sd"])
        return records.fit_pool(self.domain, members, stated, self.betas, self.recipe.method)

    def condition_one(self, one: Arrays, targets: Points, task: Task) -> tuple[Array, int]:
        values = {name: float(one[name]) for name in self.needed_parts}
        (record,), count = (
            self._records(one, values["noise_sd"]),
            task.rows * (task.verb == "sample"),
        )
        covariates, (rng,) = one["target_covariates"], generators(one)
        return records.condition(self.domain, record, values, targets, covariates, count, rng)

    def simulate_block(self, block: Arrays, prepared: Points, values: dict[str, float]) -> Array:
        return records.free_draws(self.domain, values, block["first"][:, 0], generators(block, 1))

    def _records(self, one: Arrays, noise_sd: Any) -> list[records.Record]:
        covariates, first = one["covariates"], one["first"]
        return [
            records.read_record(
                self.domain, values, covariates[i % len(covariates)], first[i], noise_sd == 0
            )
            for i, values in enumerate(one["values"])
        ]

    def _points(self, places: Places) -> Points:
        space = places.space
        assert space is not None
        require_count(places.size, MAX_SITES, "values in one record")
        sites = (
            flat_sites(space.sites) if self._section is None else self._section.line(space.sites)
        )
        site = xr.Variable(space.dims, np.arange(sites.size).reshape(space.shape))
        time = xr.Variable([places.time_dim], places.times)
        return Points(sites, *(part.set_dims(places.sizes).values.ravel() for part in (site, time)))
