"""A Matérn model on one set of sites: what is built once, and then shared by every slice."""

import copy
import math
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xspde.geometry.cells import boundary_nodes
from xspde.geometry.elements import Elements
from xspde.geometry.grid_triangulation import GridTriangulation
from xspde.geometry.meshing import default_elements, is_lattice
from xspde.geometry.sites import Sites
from xspde.geometry.sizing import Sizing, diameter
from xspde.matern import terms
from xspde.matern.engines.choice import Engines
from xspde.matern.engines.sparse import require_sparse_memory
from xspde.matern.observation_operator import ObservationOperator
from xspde.matern.precision import MaternPrecision, operator_power
from xspde.models.base import Parameter, Prior, fixed
from xspde.models.matern import MOST_SMOOTHNESS, Matern
from xspde.priors import PCRange, PCSd

# A known range should span this many edges.
_EDGES_PER_RANGE = 6.0
# Two edges are the shortest wave that a mesh holds. At 2.5 diameters, the far corners of the domain
# still have a correlation of 0.55 at smoothness 1, so the data never see it fall off.
FEWEST_EDGES_PER_RANGE, MOST_DIAMETERS_PER_RANGE = 2.0, 2.5


@dataclass(frozen=True)
class Spec:
    """What the user asked for. ``slices`` counts those of the whole job, not of a block, so that
    work which pays only when it is shared is chosen alike however the data are chunked."""

    model: Matern
    likelihood: Any
    method: str = "bayes"
    covariates_vary: bool = False
    slices: int = 1

    @property
    def smoothness(self) -> float:
        """The fixed one, or else the highest, for which the mesh must be fit."""
        return fixed(self.model.smoothness) or MOST_SMOOTHNESS

    @property
    def is_fixed(self) -> bool:
        """Whether the field's covariance is known, so that only the mean is estimated."""
        noise_sd = getattr(self.likelihood, "noise_sd", None)
        parameters = self.model.range, self.model.sigma, self.model.smoothness, noise_sd
        return all(fixed(parameter) is not None for parameter in (*parameters, self.model.blur))


def stated(spec: Spec) -> dict[str, Parameter]:
    """What the user gave for each parameter of the covariance."""
    model = spec.model
    given = vars(model) | vars(spec.likelihood) | terms.slopes(model, "range")
    given |= terms.slopes(model, "sigma")
    return {name: given[name] for name in terms.covariance_names(model, spec.likelihood)}


class SpatialProblem:
    """It travels to workers as a mesh and a model; each process builds the matrices it needs.

    ``targets`` are where predictions are wanted, if not at the sites. A prediction may use a finer
    default mesh than the fit did, since the parameters are those of the continuous field.
    """

    def __init__(
        self,
        spec: Spec,
        sites: Sites,
        user_mesh: Elements | None = None,
        *,
        targets: Sites | None = None,
        predicts: bool = False,
    ) -> None:
        self.spec, self.sites, self.targets, self.predicts = spec, sites, targets, predicts
        self.diameter = diameter(sites)
        self.has_default_mesh = user_mesh is None
        known_range = fixed(spec.model.range) or 0.0
        alpha = operator_power(spec.smoothness, 1 if sites.manifold == "line" else 2)
        self._sizing = Sizing(max(self.diameter, 2 * known_range), alpha)
        if known_range:
            self._sizing = replace(self._sizing, resolution=known_range / _EDGES_PER_RANGE)
        self.elements = user_mesh or default_elements(sites, self._sizing)
        if not getattr(self.elements, "periodic", False):  # which may need no sparse factor
            require_sparse_memory(MaternPrecision(self.elements, spec.smoothness))
        self.edges = self.elements.edge_lengths(sites)
        self.usual_edge = float(np.median(self.edges))
        _check_geometry(spec.model, self.elements)
        if predicts and self.has_default_mesh:
            self._sizing = replace(self._sizing, refinement=self._refinement())
        # The longest edge under a target. Asking for it also refuses a target outside the mesh.
        self._coarsest = 0.0
        if targets is not None:
            self._coarsest = float(self.elements.edge_lengths(targets).max(initial=0))
        elif not sites.rectilinear:
            self._coarsest = float(self.edges.max())
        self._reset()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_built", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset()

    def default_priors(self, spread: float) -> dict[str, Prior]:
        """For data of this sd. They are so wide that only a fit to a few values feels them."""
        return {
            "range": PCRange(min(self.diameter / 20, 10 * self.usual_edge)),
            "sigma": PCSd(10 * spread),
            "noise_sd": PCSd(3 * spread),
        }

    def mesh_level(self, practical_range: float) -> int | None:
        """Ranges of one level share a mesh. None is for all that need no refining."""
        level = math.floor(math.log2(practical_range / _EDGES_PER_RANGE / self.diameter) + 0.5)
        level = max(level, -8)
        is_fine = self._coarsest / self._sizing.refinement <= 2.0**level * self.diameter
        return None if is_fine or not self.has_default_mesh else level

    def engines(self, level: int | None = None) -> Engines:
        with self._lock:
            if level not in self._built:
                elements, sizing = self.elements, self._sizing
                if level is not None:
                    resolution = 2.0**level * self.diameter
                    sizing = replace(sizing, resolution=resolution, targets=self.targets)
                if level is not None or sizing.refinement > 1:
                    # A little wider, so that it holds every target that the plain mesh does.
                    sizing = replace(sizing, buffer=sizing.buffer * (1.1 if self.targets else 1))
                    elements = default_elements(self.sites, sizing)
                precision = MaternPrecision(elements, self.spec.smoothness, self.spec.model.order)
                obs_operator = ObservationOperator(precision, self.sites, self.targets)
                self._built[level] = Engines(obs_operator, self.predicts, slices=self.spec.slices)
            return self._built[level]

    def at_smoothness(self, engines: Engines) -> "SpatialProblem":
        """The same on the same mesh, with the smoothness fixed at that of these engines."""
        other = copy.copy(self)
        model = replace(self.spec.model, smoothness=engines.precision.smoothness)
        other.spec, other._built = replace(self.spec, model=model), {None: engines}
        return other

    def _refinement(self) -> float:
        """A prediction takes five factors, or one, where a fit takes dozens."""
        if is_lattice(self.sites) or isinstance(self.elements, GridTriangulation):
            if self.targets is None:
                return 1.0
            stencils = self.elements.stencils(self.targets, self._sizing.alpha)
            return 2.0 if stencils is not None and stencils.between.size else 1.0
        return 2.5 if self.spec.is_fixed else 1.35

    def _reset(self) -> None:
        self._built: dict[int | None, Engines] = {}
        self._lock = threading.Lock()


def _check_geometry(model: Matern, elements: Elements) -> None:
    if model.anisotropy != 1 and elements.dimension == 1:
        raise ValueError("These data lie on a line, which has no anisotropy. Leave it at 1.")
    if model.boundary == "dirichlet" and not boundary_nodes(elements).any():
        raise ValueError(
            "The mesh covers the sphere, so it has no boundary to be 'dirichlet'. Leave the "
            "option out, or pass a mesh= that has a rim."
        )
