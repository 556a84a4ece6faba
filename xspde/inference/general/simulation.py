"""Prior draws by the operator-based rational approximation (Bolin and Kirchner 2020).

The SPDE itself is solved for white noise, with a rational function for the fractional part of
L^(-alpha/2). Only the sparse K + b C are factorised, so a high order costs little.
"""

import numpy as np

from xspde._types import Array
from xspde.inference.general.fields import Family, Terrain
from xspde.inference.general.hyperparameters import stated
from xspde.inference.precision import MaternPrecision
from xspde.inference.rational import partial_fractions, split_power
from xspde.inference.spatial_problem import SpatialProblem, fixed
from xspde.models.matern import HIGHEST_ORDER


def solve_spde(
    precision: MaternPrecision, practical_range: float, order: int, white: Array
) -> Array:
    """The unit field at the nodes, for each column of standard normals."""
    mass = precision.elements.mass[:, None]
    whole, fraction = split_power(precision.alpha / 2)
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
    return field


def simulate_block(problem: SpatialProblem, terrain: Terrain, seeds: list) -> Array:
    """A prior draw at the sites for each seed."""
    model = problem.spec.model
    if terrain.is_empty:
        return np.full((len(seeds), problem.sites.size), np.nan)
    field = Family(problem, terrain).field(stated(problem.spec))  # type: ignore[arg-type]
    readout, size = field.readout, problem.elements.size
    generators = [np.random.default_rng(seed) for seed in seeds]
    white = np.transpose([rng.standard_normal(size) for rng in generators])
    nodes = solve_spde(readout.precision, field.range, model.order or HIGHEST_ORDER, white)
    between = np.array([rng.standard_normal(readout.size) for rng in generators])
    unit = (readout.rows[:, :size] @ nodes).T + between * np.sqrt(
        readout.extra_variance(field.range)
    )
    draws = field.scale * field.at_sites * unit[:, readout.position] + (
        fixed(model.intercept) or 0.0
    )
    return np.where(readout.known, draws, np.nan)
