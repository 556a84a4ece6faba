"""A model's field on one mesh, at any values of its parameters."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.cells import Stiffness, boundary_nodes, stiffness_parts, without_ponds
from xspde.geometry.elements import Elements
from xspde.geometry.sites import embed
from xspde.geometry.stretching import tensor
from xspde.geometry.varied import Varied
from xspde.inference.engine import Engine
from xspde.inference.general import terms
from xspde.inference.general.terms import Values
from xspde.inference.general.weighted_engine import WeightedEngine
from xspde.inference.precision import MaternPrecision, structure_of
from xspde.inference.readout import Readout, noise_floor
from xspde.inference.regression import clean_covariates
from xspde.inference.separable_engine import SeparableEngine
from xspde.inference.sparse_engine import SparseEngine, SparseSystem, require_sparse_memory
from xspde.inference.spatial_problem import SpatialProblem
from xspde.inference.zonal_system import ZonalSystem
from xspde.linalg.factor import Pattern
from xspde.models.matern import Matern

# The local range and sigma stay within e to this power of the typical ones.
_MOST_LOG_FACTOR = 8.0
_KEPT_MESHES = 2
# A short range inside a barrier keeps the variance of its islands near sigma².
BARRIER_REACH, _LEAST_CELLS_IN_A_BASIN = 0.1, 4.5


class Terrain:
    """The variables that shape the covariance, as rows in the order of `terms.terrain_names`.

    The *typical* range and sigma are those at the covariates' means, the ``centres``.
    """

    def __init__(self, model: Matern, at_sites: Array, at_targets: Array | None = None) -> None:
        self.names = {of: list(terms.slopes(model, of)) for of in ("range", "sigma")}
        keys = [*self.names["range"], *self.names["sigma"]]
        cleaned = clean_covariates(at_sites)
        self.at_sites = dict(zip(keys, cleaned, strict=False))
        self.at_targets = self.at_sites
        if at_targets is not None:
            self.at_targets = dict(
                zip(self.names["sigma"], clean_covariates(at_targets), strict=True)
            )
        self.barrier = None if model.barrier is None else cleaned[-1]
        self.is_empty = bool(np.isnan(cleaned).all(axis=1).any())
        masked = {key: np.ma.masked_invalid(row) for key, row in self.at_sites.items()}
        self.centres = {key: float(np.ma.filled(row.mean(), 0)) for key, row in masked.items()}
        self.spreads = {key: float(np.ma.filled(row.std(), 0)) for key, row in masked.items()}

    def log_typical(self, of: str, values: dict) -> Array | float:
        """The log of the typical range or sigma over that where the covariates are zero."""
        return sum(values[key] * self.centres[key] for key in self.names[of])

    def factor(self, of: str, values: Values, covariates: dict[str, Array]) -> Array:
        """The local range or sigma over the typical one."""
        total = sum(values[key] * (covariates[key] - self.centres[key]) for key in self.names[of])
        return np.exp(np.clip(total, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR))

    @cached_property
    def usable(self) -> Array:
        """Where sigma is known."""
        return ~np.isnan(sum(self.at_sites[key] for key in self.names["sigma"]))


class Family:
    """What the fields of one problem share: the mesh, its terrain and the analysed patterns."""

    def __init__(self, problem: SpatialProblem, terrain: Terrain, level: int | None = None) -> None:
        self.problem, self.terrain, self.model = problem, terrain, problem.spec.model
        self.readout = problem.discretised(level).readout
        self.elements = self.readout.precision.elements
        self._patterns = self.readout.precision.patterns.setdefault("general", {})
        self._kept: dict[tuple, _Meshed] = {}

    def field(self, values: Values, at_targets: bool = False) -> "Field":
        """It is read at the problem's targets, or else at the sites."""
        at_targets = at_targets and self.problem.targets is not None
        shaping = ["smoothness", "anisotropy", "direction", *self.terrain.names["range"]]
        key = (at_targets, *map(values.get, shaping))
        if key not in self._kept:
            while len(self._kept) >= _KEPT_MESHES:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = _Meshed(self, self._precision(values), at_targets)
        return Field(self, self._kept[key], values, at_targets)

    def log_floor(self, smoothness: Array | float) -> Array | float:
        """About the log of the unit field's variance on the finest scale."""
        first, second = self._log_floors
        return first + (smoothness - 1) * (second - first)

    def pattern(self, precision: MaternPrecision) -> Pattern:
        """One that holds for every field with this whole part of alpha."""
        key = precision.whole, precision.components
        if key not in self._patterns:
            require_sparse_memory(precision)
            places = filter(None, (self.problem.sites, self.problem.targets))
            rows = sp.vstack([structure_of(self.elements.projector(p, 2.0)) for p in places], "csr")
            rows.resize(rows.shape[0], precision.components * self.elements.size)
            self._patterns[key] = precision.pattern_with(rows)
        return self._patterns[key]

    def _precision(self, values: Values) -> MaternPrecision:
        elements: Elements = self.elements
        if not terms.has_plain_operator(self.model):
            require_sparse_memory(MaternPrecision(elements, values["smoothness"], self.model.order))
            reach = self.terrain.factor("range", values, self._range_covariates)
            if self._side is not None:
                reach = reach * np.where(self._side, BARRIER_REACH, 1.0)
            elements = Varied(
                elements,
                self._stiffness,
                tensor(values.get("anisotropy", 1.0), values.get("direction", 0.0)),
                np.broadcast_to(reach, elements.size),
                self._side,
                self._pinned,
            )
        return MaternPrecision(elements, values["smoothness"], self.model.order, self._patterns)

    def _at_nodes(self, values: Array) -> Array:
        """Each node takes the value of the nearest site that has one."""
        sites = self.problem.sites
        positions = embed(sites.points(), sites.manifold)
        known = ~np.isnan(values + positions.sum(axis=1))
        # Sorted, so that a tie is broken in one way whatever the order of the sites.
        order = np.flatnonzero(known)[np.lexsort(positions[known].T)]
        nodes = embed(self.elements.vertices, sites.manifold)
        return values[order][cKDTree(positions[order]).query(nodes)[1]]

    @cached_property
    def _range_covariates(self) -> dict[str, Array]:
        return {k: self._at_nodes(self.terrain.at_sites[k]) for k in self.terrain.names["range"]}

    @cached_property
    def _side(self) -> Array | None:
        if self.terrain.barrier is None:
            return None
        cell = np.median(self.problem.edges) ** self.elements.dimension
        side = self._at_nodes(self.terrain.barrier) >= 0.5
        return without_ponds(self.elements, side, _LEAST_CELLS_IN_A_BASIN * cell)

    @cached_property
    def _pinned(self) -> Array | None:
        return boundary_nodes(self.elements) if self.model.boundary == "dirichlet" else None

    @cached_property
    def _stiffness(self) -> Stiffness:
        return stiffness_parts(self.elements, self._side)

    @cached_property
    def _log_floors(self) -> list[float]:
        precisions = (MaternPrecision(self.elements, smoothness) for smoothness in (1.0, 2.0))
        return [math.log(noise_floor(Readout(p, self.problem.sites, None))) for p in precisions]


class _Meshed:
    """What does not change with the range, sigma or the noise."""

    def __init__(self, family: Family, precision: MaternPrecision, at_targets: bool) -> None:
        problem = family.problem
        self._pattern_of = family.pattern
        self.readout = Readout(precision, problem.sites, problem.targets if at_targets else None)
        self.readout.position = family.readout.position
        self.floor = math.exp(family.log_floor(precision.smoothness))
        self.zonal = ZonalSystem.of(self.readout)

    @cached_property
    def system(self) -> SparseSystem:
        system = SparseSystem(self.readout, True, self._pattern_of(self.readout.precision))
        system.floor = self.floor
        return system


class Field:
    """The field is ``scale`` times a factor at each site or target, times the unit field."""

    def __init__(self, family: Family, meshed: _Meshed, values: Values, at_targets: bool) -> None:
        terrain, self._meshed = family.terrain, meshed
        self.readout, self.floor = meshed.readout, meshed.floor
        self.range, sigma = (
            values[of] * math.exp(terrain.log_typical(of, values)) for of in ("range", "sigma")
        )
        self.scale = sigma / math.sqrt(self.readout.precision.variance(self.range))
        self.is_even = not terrain.names["sigma"]
        self.at_sites = terrain.factor("sigma", values, terrain.at_sites)
        self.at_targets = self.at_sites
        if at_targets:
            self.at_targets = terrain.factor("sigma", values, terrain.at_targets)

    def engine(self, observed: Array, weights: Array | None) -> Engine:
        if weights is not None:
            return WeightedEngine(self._meshed.system, observed, weights)
        separable = SeparableEngine.of(self._meshed.zonal, observed)
        return separable or SparseEngine(self._meshed.system, observed)
