"""Where each form of `Heat` lives: its nodes, its parameters and their default scales."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xspde._types import Array
from xspde.geometry.elements import Elements
from xspde.geometry.meshing import default_elements
from xspde.geometry.sites import Sites
from xspde.geometry.sizing import Sizing, diameter, known_points
from xspde.heat.line import HeatGrid, LineField, Start
from xspde.heat.stations import Points, StationField
from xspde.inference.parameters import Scale
from xspde.limits import MAX_MESH_NODES, require_count, require_memory
from xspde.matern.precision import operator_power
from xspde.matern.problem import FEWEST_EDGES_PER_RANGE, MOST_DIAMETERS_PER_RANGE
from xspde.models.base import Parameter, fixed
from xspde.models.heat import Heat
from xspde.models.matern import Matern
from xspde.models.random_walk import RandomWalk2
from xspde.random_walk.series import usual_step
from xspde.status import Status

MAX_STATIONS, MAX_MODES = 2_000, 7_000

# The nodes along the line and in time for observations that share no grid.
_SCATTERED_NODES = 101, 201
# What one likelihood may cost: nodes on a line, and steps times the cube of the state otherwise.
_FIT_NODES, _FIT_WORK, _FEWEST_FIT_STEPS = 45_000, 4.4e8, 24
# The eigenvectors of a mesh of this many nodes take about a second.
_AFFORDABLE_MODES = 1_800


class LineDomain:
    """The heat equation. ``metre`` is the length unit of diffusion, in that of the positions."""

    dimension = 1

    def __init__(
        self, model: Heat, points: Points, mesh: Array | None, metre: float, scattered: bool
    ) -> None:
        self.model, self.points, self.metre = model, points, metre
        self.step = usual_step(points.time)
        positions = points.sites.x[~np.isnan(points.sites.x)]
        if mesh is None and np.ptp(positions) == 0:
            raise ValueError("Heat needs two or more positions. For one series, use RandomWalk2.")
        x, t = _distinct(positions), _distinct(points.time)
        # A table in long form repeats its positions and times, and is a grid like any other.
        is_loose = [scattered and 3 * axis.size > points.time.size for axis in (x, t)]
        if is_loose[0]:
            x = np.linspace(x[0], x[-1], _SCATTERED_NODES[0])
        if is_loose[1] and t.size > 1:
            t = np.linspace(t[0], t[-1], _SCATTERED_NODES[1])
            self.step = t[1] - t[0]
        self.x, self.t = x if mesh is None else mesh, _bridged(t, self.step)
        self._is_bridged = mesh is None and not any(is_loose)
        self.check(points)

        initial = model.initial
        self.initial = RandomWalk2() if initial is None and model.damping == 0 else initial
        self.start = Start("stationary" if self.initial is None else "fixed")
        if isinstance(self.initial, RandomWalk2):
            self.start = Start("walk")
        elif isinstance(self.initial, Matern):
            if not isinstance(self.initial.smoothness, float):
                raise ValueError("A Matern start needs a number for its smoothness.")
            known = self.initial.range if isinstance(self.initial.range, float) else 0.0
            self.start = Start("matern", self.initial.smoothness, 2 * max(np.ptp(self.x), known))
        self.fit_steps = max(_FIT_NODES // self.x.size, _FEWEST_FIT_STEPS)

    @property
    def stated(self) -> dict[str, Parameter]:
        stated = {name: getattr(self.model, name) for name in ("diffusion", "scale", "damping")}
        if isinstance(self.initial, RandomWalk2):
            stated["initial_scale"] = self.initial.scale
        elif isinstance(self.initial, Matern):
            stated |= {"initial_range": self.initial.range, "initial_sigma": self.initial.sigma}
        return stated

    @property
    def has_intercept(self) -> bool:
        """Without damping a constant stays for ever, and a start that holds one leaves none."""
        return self.model.damping != 0 or self.start.kind == "matern"

    @property
    def ridges(self) -> dict[tuple[str, str], float]:
        return {("diffusion", "scale"): 0.3}

    def scales(self, sd: float) -> dict[str, Scale]:
        length, cell = np.ptp(self.x), float(np.median(np.diff(self.x)))
        span = max(np.ptp(self.t), self.step)
        diffusion = length * cell / math.sqrt(span * self.step) / 4
        damping = 1 / math.sqrt(span * self.step)
        return {
            "diffusion": Scale(diffusion / self.metre**2, 4.0),
            "scale": Scale(sd * (16 * diffusion * damping) ** 0.25, 3.0),
            "damping": Scale(damping, 3.0),
            "initial_scale": Scale(sd * (length / 8) ** -1.5, 2.0),
            "initial_range": Scale(length / 4, 1.5),
            "initial_sigma": Scale(sd, 2.0),
        }

    def values(self, values: Mapping[str, float]) -> dict[str, float]:
        """The user's values in the engine's units."""
        return {**values, "diffusion": values["diffusion"] * self.metre**2}

    def check(self, points: Points) -> None:
        x, slack = points.sites.x, 1e-6 * np.ptp(self.x)
        if (outside := (x < self.x[0] - slack) | (x > self.x[-1] + slack)).any():
            raise ValueError(
                f"The position {x[outside][0]:g} is outside the line, which runs from "
                f"{self.x[0]:g} to {self.x[-1]:g}. Fit with a mesh=xspde.Mesh(positions) that "
                "covers it."
            )
        if points.time.min() < self.t[0] - 1e-6 * self.step:
            raise ValueError(
                "The heat equation starts at the data's first time, and has no values before it. "
                "Extend the data back with NaN, using .reindex()."
            )
        steps = self.t.size + max(points.time.max() - self.t[-1], 0) / self.step
        cure = "Select a shorter record, or pass a coarser mesh=xspde.Mesh(positions)."
        require_count(int(self.x.size * steps), MAX_MESH_NODES, "nodes in space and time", cure)
        require_memory(1500 * self.x.size * steps, "The heat equation on this record", cure)

    def field(self, index: Array, targets: Points | None = None) -> LineField:
        """The field given the entries in ``index``. It runs no further in time than it must."""
        points = self.points.take(index)
        times = points.time if targets is None else np.append(points.time, targets.time)
        beyond = math.ceil((times.max() - self.t[-1]) / self.step - 1e-6)
        t = np.append(self.t, self.t[-1] + self.step * np.arange(1, beyond + 1))
        t = t[: np.searchsorted(t, times.max() - 1e-6 * self.step) + 1]
        if self.start.kind == "stationary":
            t = t[max(np.searchsorted(t, times.min(), side="right") - 1, 0) :]
        at = None if targets is None else (targets.sites.x[targets.site], targets.time)
        grid = HeatGrid(self.x, t, self.start, self.step)
        return LineField(grid, points.sites.x[points.site], points.time, at, self._is_bridged)

    def windows(self, index: Array, count: int) -> list[Array]:
        """The runs of entries that a fit reads, when ``count`` records share its budget."""
        steps = np.searchsorted(self.t, self.points.time[index])
        length = max(self.fit_steps // count, _FEWEST_FIT_STEPS)
        if self.start.kind == "stationary":
            return _windows(index, steps, length)
        return [index[steps < steps.min() + length]]

    def resolution_status(self, values: Mapping[str, float]) -> Status:
        return Status.OK


class NetworkDomain:
    """The model with a Matérn operator, on a mesh around the positions."""

    start = Start("stationary")
    has_intercept = True

    def __init__(self, model: Heat, points: Points, mesh: Elements | None) -> None:
        self.model, self.points, self.step = model, points, usual_step(points.time)
        sites = Sites(points.sites.manifold, *np.unique(known_points(points.sites), axis=0).T)
        self.diameter, self._stations = diameter(sites), sites.size
        cure = "Select fewer of them. For a grid, use AdvectionDiffusion."
        require_count(self._stations, MAX_STATIONS, "distinct positions", cure)
        self._smoothness = model.smoothness if isinstance(model.smoothness, float) else 1.0
        self.elements = mesh or self._default_mesh(sites)
        self.dimension = self.elements.dimension
        cure = "Select fewer positions, or pass a coarser mesh=."
        require_count(self.elements.size, MAX_MODES, "mesh nodes", cure)
        require_memory(8 * 5 * self.elements.size**2, "The modes of this mesh", cure)
        self._edge = float(np.median(self.elements.edge_lengths(sites)))

    def _default_mesh(self, sites: Sites) -> Elements:
        """As fine as the default for `Matern`, if its modes are affordable."""
        known = self.model.range if isinstance(self.model.range, float) else 0.0
        alpha = operator_power(self._smoothness, 1 if sites.manifold == "line" else 2)
        sizing = Sizing(max(self.diameter, 2 * known), alpha, known / 6 or np.inf)
        elements = default_elements(sites, sizing)
        for refinement in (1.0, 0.85, 0.7, 0.6, 0.5):
            if elements.size > max(_AFFORDABLE_MODES, 2.5 * self._stations):
                coarser = replace(sizing, resolution=np.inf, refinement=refinement)
                elements = default_elements(sites, coarser)
        return elements

    @property
    def stated(self) -> dict[str, Parameter]:
        names = ("range", "sigma", "smoothness", "damping")
        return {name: getattr(self.model, name) for name in names}

    @property
    def ridges(self) -> dict[tuple[str, str], float]:
        """Data pin down the height and the rate of the short waves best."""
        alpha = operator_power(self._smoothness, self.dimension)
        return {("range", "sigma"): self._smoothness, ("range", "damping"): -2 * alpha}

    def scales(self, sd: float) -> dict[str, Scale]:
        return {
            "range": Scale(self.diameter / 3, 1.5),
            "sigma": Scale(sd, 2.0),
            "smoothness": Scale(1.0, 1.5, 0.25, 4.0),
            "damping": Scale(0.003 / self.step, 6.0),
        }

    def values(self, values: Mapping[str, float]) -> dict[str, float]:
        return dict(values)

    def check(self, points: Points) -> None:
        self.elements.edge_lengths(points.sites)  # refuses a position outside the mesh
        needed = 3 * 8 * points.sites.size * self.elements.size
        require_memory(needed, "Reading the mesh at these positions", "Work tile by tile.")

    def field(self, index: Array, targets: Points | None = None) -> StationField:
        return StationField(self.elements, self.points.take(index), self.step, targets)

    def windows(self, index: Array, count: int) -> list[Array]:
        steps = np.unique(self.points.time[index], return_inverse=True)[1]
        state, per_step = max(self._stations + 20, 130), index.size / (steps.max() + 1)
        affordable = _FIT_WORK / (state**2 * (per_step + 40)) / count
        return _windows(index, steps, max(int(affordable), _FEWEST_FIT_STEPS // 2))

    def resolution_status(self, values: Mapping[str, float]) -> Status:
        if values["range"] < FEWEST_EDGES_PER_RANGE * self._edge:
            return Status.RANGE_BELOW_MESH
        is_long = values["range"] > MOST_DIAMETERS_PER_RANGE * self.diameter
        return Status.RANGE_BEYOND_DOMAIN if is_long and not fixed(self.model.range) else Status.OK


Domain = LineDomain | NetworkDomain


def flat_sites(sites: Sites) -> Sites:
    points = sites.points()
    return Sites(sites.manifold, points[:, 0].copy(), points[:, 1].copy())


def _distinct(values: Array) -> Array:
    """Ascending, without those so close to the last that a cell between them would be a sliver."""
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-4 * usual_step(values)]


def _bridged(times: Array, step: float) -> Array:
    """With nodes in the long gaps. Steps dropped from an even record come back as they were."""
    lengths = np.diff(times) / step
    is_multiple = np.abs(lengths - lengths.round()) < 0.05
    parts = np.where(is_multiple, lengths.round(), np.ceil(lengths / 2.5)).clip(1)
    require_count(int(parts.sum()), MAX_MESH_NODES, "steps", "Select a record without long gaps.")
    place = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(place[-1] + 1), place, times)


def _windows(index: Array, steps: Array, length: int) -> list[Array]:
    """All the entries if their steps are few; else up to three runs, spread over the data."""
    if np.ptp(steps) < length:
        return [index]
    count = int(np.clip(length // _FEWEST_FIT_STEPS, 1, 3))
    run = (steps - steps.min()) // (length // count)
    picked = np.quantile(run, (np.arange(count) + 0.5) / count, method="lower")
    return [index[run == number] for number in np.unique(picked)]
