"""A model's field on one mesh, at any values of its parameters."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.cells import Stiffness, boundary_nodes, stiffness_parts, without_ponds
from xspde.geometry.elements import Elements
from xspde.geometry.nonstationary import NonstationaryElements
from xspde.geometry.sites import embed
from xspde.geometry.stretching import tensor
from xspde.inference.parameters import Values
from xspde.inference.screening import screen
from xspde.linalg.factor import Pattern
from xspde.matern import terms
from xspde.matern.engines.choice import Engines
from xspde.matern.engines.sparse import require_sparse_memory
from xspde.matern.observation_operator import ObservationOperator, noise_floor
from xspde.matern.precision import MaternPrecision, structure_of
from xspde.matern.problem import SpatialProblem
from xspde.models.matern import Matern

# The local range and sigma stay within e to this power of the typical ones.
_MOST_LOG_FACTOR = 8.0
_KEPT_MESHES = 2
# A short range inside a barrier keeps the variance of its islands near sigma².
BARRIER_REACH, _LEAST_CELLS_IN_A_BASIN = 0.1, 4.5


class CovarianceCovariates:
    """The variables that shape the covariance, as rows in the order of `Matern.inputs`.

    The *typical* range and sigma are those at the covariates' means, the ``centres``.
    """

    def __init__(self, model: Matern, at_sites: Array, at_targets: Array | None = None) -> None:
        self.names = {of: list(terms.slopes(model, of)) for of in ("range", "sigma")}
        keys = [*self.names["range"], *self.names["sigma"]]
        cleaned = screen(at_sites)[0]
        self.at_sites = dict(zip(keys, cleaned, strict=False))
        self.at_targets = self.at_sites
        if at_targets is not None:
            self.at_targets = dict(zip(self.names["sigma"], screen(at_targets)[0], strict=True))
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


class MeshedModel:
    """What the fields of one problem share: the mesh, its covariates and the analysed patterns."""

    def __init__(
        self, problem: SpatialProblem, shaping: CovarianceCovariates, level: int | None = None
    ) -> None:
        self.problem, self.shaping, self.model = problem, shaping, problem.spec.model
        self._plain = problem.engines(level)
        self.obs_operator = self._plain.obs_operator
        # Then every field has the one precision, whose terms are worth keeping.
        self._is_plain = terms.has_plain_operator(self.model)
        self._is_plain &= isinstance(self.model.smoothness, float) and self.model.blur == 0
        self.elements = self.obs_operator.precision.elements
        self._patterns = self.obs_operator.precision.patterns.setdefault("general", {})
        self._kept: dict[tuple, Engines] = {}

    def field(self, values: Values, at_targets: bool = False) -> "Field":
        """It is read at the problem's targets, or else at the sites."""
        at_targets = at_targets and self.problem.targets is not None
        if self._is_plain and (at_targets or self.problem.targets is None):
            return Field(self, self._plain, values, at_targets)
        names = ["smoothness", "blur", "anisotropy", "direction", *self.shaping.names["range"]]
        key = (at_targets, *map(values.get, names))
        if key not in self._kept:
            while len(self._kept) >= _KEPT_MESHES:
                del self._kept[next(iter(self._kept))]
            targets = self.problem.targets if at_targets else None
            obs_operator = ObservationOperator(
                self._precision(values), self.problem.sites, targets, self.obs_operator.position
            )
            floor = math.exp(self.log_floor(values))
            self._kept[key] = Engines(obs_operator, self.problem.predicts, self.pattern, floor)
        return Field(self, self._kept[key], values, at_targets)

    def log_floor(self, values: dict) -> Array | float:
        """About the log of the unit field's variance on the finest scale."""
        first, second = self._log_floors
        # The finest scale's eigenvalue is about 4 / edge² along each axis.
        damping = 2 * np.log1p((2 * values.get("blur", 0.0) / self.problem.usual_edge) ** 2)
        return first + (values["smoothness"] - 1) * (second - first) - damping

    def pattern(self, precision: MaternPrecision) -> Pattern:
        """One that holds for every field with this whole part of alpha."""
        key = precision.whole, precision.components, precision.blur > 0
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
            reach = self.shaping.factor("range", values, self._range_covariates)
            if self._side is not None:
                reach = reach * np.where(self._side, BARRIER_REACH, 1.0)
            elements = NonstationaryElements(
                elements,
                self._stiffness,
                tensor(values.get("anisotropy", 1.0), values.get("direction", 0.0)),
                np.broadcast_to(reach, elements.size),
                self._side,
                self._pinned,
            )
        blur = values.get("blur", 0.0), self.problem.usual_edge
        return MaternPrecision(
            elements, values["smoothness"], self.model.order, self._patterns, *blur
        )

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
        return {k: self._at_nodes(self.shaping.at_sites[k]) for k in self.shaping.names["range"]}

    @cached_property
    def _side(self) -> Array | None:
        if self.shaping.barrier is None:
            return None
        cell = np.median(self.problem.edges) ** self.elements.dimension
        side = self._at_nodes(self.shaping.barrier) >= 0.5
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
        return [
            math.log(noise_floor(ObservationOperator(p, self.problem.sites, None)))
            for p in precisions
        ]


class Field:
    """The field is ``scale`` times a factor at each site or target, times the unit field."""

    def __init__(
        self, meshed: MeshedModel, engines: Engines, values: Values, at_targets: bool
    ) -> None:
        self.engines, self.obs_operator, shaping = engines, engines.obs_operator, meshed.shaping
        self.floor = math.exp(meshed.log_floor(values))
        self.range, sigma = (
            values[of] * math.exp(shaping.log_typical(of, values)) for of in ("range", "sigma")
        )
        self.scale = sigma / math.sqrt(self.obs_operator.precision.variance(self.range))
        self.is_even = not shaping.names["sigma"]
        self.at_sites = shaping.factor("sigma", values, shaping.at_sites)
        self.at_targets = self.at_sites
        if at_targets:
            self.at_targets = shaping.factor("sigma", values, shaping.at_targets)
