"""The family of `Burgers`. A slice is a whole record on the line."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.dynamics import kalman
from xspde.dynamics.burgers import BurgersEquation, Ring, modes
from xspde.dynamics.stepper import UnresolvedError
from xspde.execution.slices import Arrays, Input
from xspde.families.base import Target, Task
from xspde.families.blocks import generators
from xspde.families.dynamics.base import DynamicsFamily
from xspde.geometry.axes import longitude_axis, ordered_axis
from xspde.heat.sections import find_section
from xspde.inference.parameters import ParameterSpace, Scale, Values, free_names
from xspde.inference.posterior import Posterior
from xspde.inference.screening import is_constant, screen
from xspde.labels.places import Places, Sizes
from xspde.limits import require_memory
from xspde.models.base import RANGE, SIGMA, ParameterInfo
from xspde.models.matern import Matern
from xspde.status import Status

# The default prior of the start takes its level and sd from this many of the first values.
_FIRST_VALUES = 30
# Exact data get this share of their sd as noise, since without forcing they contradict each other.
_LEAST_NOISE = 1e-4


class BurgersFamily(DynamicsFamily):
    supports = frozenset({"fit", "simulate", "smooth", "filter"})
    cures: ClassVar = {"places": "Put the data on a finer line with .reindex(), which adds gaps."}

    def __init__(self, ds: xr.Dataset, *arguments: Any) -> None:
        super().__init__(ds, *arguments)
        sites = self.space.sites
        section, is_ring = find_section(sites)
        is_line = sites.manifold == "line" or (section and sites.manifold == "plane")
        is_line = is_line and self.space.pair.kind != "meridian"
        if not (is_line or is_ring) or self.places.is_scattered:
            raise ValueError(
                "Burgers needs a periodic line, or a whole circle of latitude, at each time. "
                "Select one, as with .sel(lat=45)."
            )
        along = sites.points()[:, section.axis if section else 0]
        axis = longitude_axis(along) if is_ring else ordered_axis(along)
        spacing = self.spacing(axis) * (section.scale if section else 1.0)
        self._ring, self._point = Ring(axis.values.size, spacing, self.unit), axis.index
        self.check_speeds(ds, [*self.names, *self.inputs])

    @cached_property
    def stated(self) -> dict[str, Any]:
        fields = {
            f"{part}_{name}": getattr(getattr(self.model, part), name)
            for part in ("forcing", "initial")
            if isinstance(getattr(self.model, part), Matern)
            for name in ("range", "sigma")
        }
        return {"diffusion": self.model.diffusion} | fields | super().stated

    def undeclared(self, name: str) -> ParameterInfo:
        part, own = name.split("_")
        info = RANGE if own == "range" else SIGMA
        units = "{field} {time}-0.5" if name == "forcing_sigma" else info.units
        return info._replace(long_name=f"{info.long_name} of the {part} field", units=units)

    def prepare(self, data: xr.Dataset, targets: Places, verb: str) -> Array:
        assert targets.times is not None
        if targets.times.min() < self.time.values.min():
            raise ValueError(
                "Burgers cannot run backwards. Ask for times from the data's first on."
            )
        kept = 8 if verb == "fit" else 8 + self.time.values.size + targets.times.size
        cure = "Take a shorter record, or a coarser line."
        require_memory(40 * kept * self._ring.size**2, "The Kalman filter", cure)
        return targets.times

    def own_inputs(
        self, data: xr.Dataset, pooled: Sizes, target: Target | None
    ) -> dict[str, Input]:
        given = self.given(data)
        return {"first": (given[0], [pooled, self.places.site_sizes])} if given else {}

    def start(
        self, given: dict[str, Array], values: dict[str, float], rng: np.random.Generator
    ) -> tuple[BurgersEquation, Array, Callable[[Array], Array]]:
        equation, initial = self._equation(values), self.model.initial
        if initial is None and self.model.forcing is None:
            raise ValueError("Nothing would move. Give Burgers an initial= or a forcing=.")
        if initial is None:
            return equation, equation.spun_up(rng), self._read
        mean, variances = self._first_state(values, given.get(initial), np.zeros(1))
        return equation, (modes(mean) + self._ring.draw(variances, rng))[None], self._read

    def fit_one(self, one: Arrays, times: Array) -> Posterior:
        members = [n for n, values in enumerate(one["values"]) if self._is_usable(one, n, values)]
        seen = one["values"][members][~np.isnan(one["values"][members])]
        free = free_names(self.stated)
        if seen.size < 2 * len(free) + 1 or (free and np.ptp(times) == 0):
            return Posterior(Status.TOO_FEW_VALUES)
        if free and is_constant(seen):
            return Posterior.exact(Status.CONSTANT, {"noise_sd": 0.0})
        sd, ring = float(seen.std()), self._ring
        period = ring.size * ring.spacing
        scales = {
            "diffusion": Scale(sd * ring.spacing * ring.unit, 3),  # fronts of a few points
            "forcing_range": Scale(period / 4, 1.5),
            "forcing_sigma": Scale(sd / np.sqrt(np.ptp(times) or 1.0), 2),
            "initial_range": Scale(period / 4, 1.5),
            "initial_sigma": Scale(sd, 1.5),
            "noise_sd": Scale(sd / 5, 2),
        }
        space = ParameterSpace(self.stated, scales, self.recipe.method, 1)
        nodes = np.unique(times)
        return kalman.fit(lambda at: [self._problem(one, n, at, nodes) for n in members], space)

    def condition_one(self, one: Arrays, times: Array, task: Task) -> tuple[Array, int]:
        values, (data,) = {name: float(one[name]) for name in self.stated}, one["values"]
        rows = np.full((task.rows, times.size * self._point.size), np.nan)
        if not self._is_usable(one, 0, data):
            return rows, Status.TOO_FEW_VALUES
        if np.isnan(list(values.values())).any():
            if is_constant(data):
                rows[:] = np.nanmax(data)
                rows[1:] *= task.verb == "sample"
            return rows, Status.OK
        nodes = np.union1d(self.time.values, times)
        problem = self._problem(one, 0, values, nodes)
        try:
            steps = list(kalman.forward(problem))
        except UnresolvedError:
            return rows, Status.UNRESOLVED
        if task.verb == "sample":
            found = kalman.draws(steps, problem.noise_sd, task.rows, generators(one)[0])
        else:
            found = kalman.filtered(steps) if task.verb == "filter" else kalman.smoothed(steps)
        rows = found[:, np.searchsorted(nodes, times)][..., self._point].reshape(rows.shape)
        return rows, Status.OK if all(step.is_resolved for step in steps) else Status.UNRESOLVED

    def _is_usable(self, one: Arrays, member: int, values: Array) -> bool:
        has_start = "first" not in one or not np.isnan(screen(one["first"][member])[0]).any()
        return has_start and not np.isnan(values).all()

    def _read(self, z: Array) -> Array:
        return self._ring.values(z)[:, self._point]

    def _matern(self, part: str, values: Values) -> Matern | None:
        if not isinstance(model := getattr(self.model, part), Matern):
            return None
        return replace(model, range=values[f"{part}_range"], sigma=values[f"{part}_sigma"])

    def _equation(self, values: Values) -> BurgersEquation:
        return BurgersEquation(self._ring, values["diffusion"], self._matern("forcing", values))

    def _first_state(self, values: Values, first: Any, early: Array) -> tuple[Array, Array]:
        """Its mean and its modes' variances. What is not stated follows the ``early`` data."""
        initial, ring = self.model.initial, self._ring
        mean, model = np.zeros(ring.size), self._matern("initial", values)
        if isinstance(initial, str | float):
            mean[self._point] = first if isinstance(initial, str) else initial
            return mean, ring.variances(None)
        if model is not None and isinstance(model.intercept, float):
            return mean + model.intercept, ring.variances(model)
        sd = float(early.std())
        model = model or Matern(ring.size * ring.spacing / 6, 1.5 * sd or 1.0, 1.5)
        variances = ring.variances(model)
        variances[0] += ring.size * sd**2
        return mean + early.mean(), variances

    def _problem(self, one: Arrays, member: int, values: Values, nodes: Array) -> kalman.Problem:
        record, ring = one["values"][member].reshape(-1, self._point.size), self._ring
        # A repeated time or meridian counts once.
        sums, counts = np.zeros((2, nodes.size, ring.size))
        cells = np.ix_(np.searchsorted(nodes, self.time.values), self._point)
        np.add.at(sums, cells, np.nan_to_num(record))
        np.add.at(counts, cells, ~np.isnan(record))
        observations = [
            (np.flatnonzero(n), s[n > 0] / n[n > 0]) for s, n in zip(sums, counts, strict=True)
        ]
        steps = 1 + np.searchsorted(np.count_nonzero(counts, axis=1).cumsum(), _FIRST_VALUES)
        early = np.concatenate([seen for _, seen in observations[:steps]])
        first = one["first"][member] if "first" in one else None
        mean, variances = self._first_state(values, first, early)
        noise_sd = max(values["noise_sd"], _LEAST_NOISE * (early.std() or 1.0))
        covariance = ring.covariance(variances)
        return kalman.Problem(
            self._equation(values), mean, covariance, noise_sd, nodes, observations
        )
