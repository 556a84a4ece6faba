"""Prior draws by the operator-based rational approximation (Bolin and Kirchner 2020).

The SPDE itself is solved for white noise, with a rational function for the fractional part of
L^(-alpha/2). Only the sparse K + b C are factorised, so a high order costs little.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.sites import embed
from xspde.linalg.factor import Pattern
from xspde.matern.fields import CovarianceCovariates, MeshedModel
from xspde.matern.mixture import Correlation
from xspde.matern.precision import MaternPrecision, operator_power
from xspde.matern.problem import FEWEST_EDGES_PER_RANGE, SpatialProblem, stated
from xspde.matern.rational import partial_fractions, split_power
from xspde.models.base import fixed
from xspde.models.matern import HIGHEST_ORDER
from xspde.status import warn

# Correlations below the first are left out, and the second keeps the matrix positive definite.
_NEGLIGIBLE, _NUGGET = 1e-6, 1e-4
_MOST_PAIRS = 20_000_000


def solve_spde(
    precision: MaternPrecision, practical_range: float, order: int, white: Array
) -> Array:
    """The unit field at the nodes, for each column of standard normals."""
    mass = precision.elements.mass[:, None]
    whole, fraction = split_power(
        operator_power(precision.smoothness, precision.elements.dimension) / 2
    )
    constant, weights, shifts = partial_fractions(
        fraction, order, *precision.spectrum(practical_range)
    )
    load = np.sqrt(mass) * white
    field = constant * load / mass
    for weight, shift in zip(weights, shifts, strict=True):
        field += weight * precision.shifted_factor(practical_range, shift).solve(load)
    if whole:
        factor = precision.shifted_factor(practical_range, 0.0)
        for _ in range(whole):
            field = factor.solve(mass * field)
    if precision.blur:
        factor = precision.shifted_factor(practical_range, precision.blur_shift(practical_range))
        field = factor.solve(mass * field) / precision.blur**2
    return field


def unresolved_draws(problem: SpatialProblem, generators: list) -> Array | None:
    """Draws from the covariance itself, which is sparse, if the range is too short for the mesh.

    Otherwise None, with a warning if the mesh has to serve all the same.
    """
    model, sites, given = problem.spec.model, problem.sites, stated(problem.spec)
    values = {name: fixed(value) or 0.0 for name, value in given.items()}
    shape = values["range"], values["smoothness"], values.get("blur", 0.0)
    # A blur alone has the range of a field of smoothness 1.
    longest = max(shape[0], math.sqrt(8) * shape[2])
    if longest >= FEWEST_EDGES_PER_RANGE * problem.usual_edge:
        return None
    if problem.has_default_mesh and not model.inputs and model.anisotropy == 1:
        operator, correlation = problem.engines().obs_operator, Correlation(sites.manifold, *shape)
        first = np.unique(operator.position, return_index=True)[1][-operator.size :]
        tree = cKDTree(embed(sites.points()[first], sites.manifold))
        distances = longest * np.linspace(0, 20, 200)
        reach = distances[np.argmax(correlation(distances) < _NEGLIGIBLE)]
        if tree.count_neighbors(tree, reach) <= _MOST_PAIRS:
            pairs = tree.sparse_distance_matrix(tree, reach, output_type="ndarray")
            entries = correlation(pairs["v"]) + _NUGGET * (pairs["i"] == pairs["j"])
            matrix = sp.csr_array((entries, (pairs["i"], pairs["j"])))
            pattern = Pattern(matrix, tree.data.T)
            white = np.transpose([rng.standard_normal(tree.n) for rng in generators])
            unit = matrix @ pattern.factorise(pattern.values_of(matrix)).colour(white)
            return values["sigma"] * unit.T[:, operator.position] + (fixed(model.intercept) or 0.0)
    warn(
        f"A range of {shape[0]:g} is too short for a mesh with edges of {problem.usual_edge:.3g}, "
        "so the draws vary less than sigma says. Use a finer grid or mesh."
    )
    return None


def simulate_block(
    problem: SpatialProblem, shaping: CovarianceCovariates, generators: list
) -> Array:
    """A prior draw at the sites for each generator."""
    model = problem.spec.model
    if shaping.is_empty:
        return np.full((len(generators), problem.sites.size), np.nan)
    field = MeshedModel(problem, shaping).field(stated(problem.spec))  # type: ignore[arg-type]
    obs_operator, size = field.obs_operator, problem.elements.size
    white = np.transpose([rng.standard_normal(size) for rng in generators])
    nodes = solve_spde(obs_operator.precision, field.range, model.order or HIGHEST_ORDER, white)
    between = np.array([rng.standard_normal(obs_operator.size) for rng in generators])
    unit = (obs_operator.rows[:, :size] @ nodes).T + between * np.sqrt(
        obs_operator.extra_variance(field.range)
    )
    draws = field.scale * field.at_sites * unit[:, obs_operator.position] + (
        fixed(model.intercept) or 0.0
    )
    return np.where(obs_operator.known, draws, np.nan)
