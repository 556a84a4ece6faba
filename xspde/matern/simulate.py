"""Prior draws by the operator-based rational approximation (Bolin and Kirchner 2020).

The SPDE itself is solved for white noise, with a rational function for the fractional part of
L^(-alpha/2). Only the sparse K + b C are factorised, so a high order costs little.
"""

import numpy as np

from xspde._types import Array
from xspde.matern.fields import CovarianceCovariates, MeshedModel
from xspde.matern.precision import MaternPrecision, operator_power
from xspde.matern.problem import SpatialProblem, stated
from xspde.matern.rational import partial_fractions, split_power
from xspde.models.base import fixed
from xspde.models.matern import HIGHEST_ORDER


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
