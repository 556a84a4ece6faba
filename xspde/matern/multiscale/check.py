"""Whether a covariance that the likelihood chose also describes the data's larger scales."""

import math
from collections import defaultdict

import numpy as np
from scipy.special import gammainc

from xspde._types import Array
from xspde.inference.parameters import free_names
from xspde.inference.summaries import MEDIAN
from xspde.matern.mixture import Mixture
from xspde.matern.multiscale.contrasts import Contrasts, Level
from xspde.matern.multiscale.expectation import Expectation
from xspde.matern.multiscale.grid import Grid, Observed
from xspde.matern.problem import SpatialProblem, stated
from xspde.matern.shared_factors.results import Results
from xspde.matern.stationary_covariance import is_stationary
from xspde.models.base import fixed
from xspde.models.likelihoods import ADDITIVE
from xspde.status import Status

# At smoothness 1, a field's sigma is this many times its sd over a domain only once its range is
# several diameters.
MOST_SIGMA_OVER_SD = 4.0
# A contradiction is a variance that is out by this factor, and that chance gives this rarely.
_FACTOR, _CHANCE = 2.0, 5e-4
# The scales that are looked at, in diameters, and how many contrasts measure each.
_SCALES, _CONTRASTS = (1 / 4, 1 / 8, 1 / 16), 400
# A smaller grid has no scales far above its cells.
_FEWEST_CELLS = 400


def flag_contradictions(
    problem: SpatialProblem, results: Results, values: Array, covariates: Array
) -> None:
    """Change the status of the pools in which there is one. The arguments are `fit_block`'s."""
    spec, given = problem.spec, stated(problem.spec)
    free = free_names(given)
    if not isinstance(spec.likelihood, ADDITIVE) or not {"range", "sigma"} & set(free):
        return
    medians = results.summary[..., MEDIAN]
    found = dict(zip(given, medians.T, strict=False))
    for number in np.flatnonzero(results.status == Status.OK) if "sigma" in free else ():
        data = values[number][~np.isnan(values[number])]
        centre = data.mean() if fixed(spec.model.intercept) is None else spec.model.intercept
        spread = np.sqrt(np.mean((data - centre) ** 2))
        if found["sigma"][number] > MOST_SIGMA_OVER_SD * spread and not spec.model.sigma_covariates:
            results.status[number] = Status.MISFIT_AT_LARGE_SCALES

    numbers = np.flatnonzero(results.status == Status.OK)
    if not (is_stationary(spec) and numbers.size):
        return
    if problem.sites.size < _FEWEST_CELLS or (grid := Grid(problem.sites)).is_scattered:
        return
    # The slice that has the most values stands for its pool.
    members = np.isnan(values).sum(axis=2).argmin(axis=1)
    alike = defaultdict(list)
    for number in numbers:
        alike[np.packbits(np.isnan(values[number, members[number]])).tobytes()].append(number)
    for group in map(np.array, alike.values()):
        own = covariates[group % len(covariates), members[group] % covariates.shape[1]]
        residuals = values[group, members[group]]
        if own.size:
            residuals -= (medians[group, len(given) + 1 :, None] * own).sum(axis=1)
        wrong = _contradicts(grid, residuals, {name: row[group] for name, row in found.items()})
        results.status[group[wrong]] = Status.MISFIT_AT_LARGE_SCALES


def _contradicts(grid: Grid, residuals: Array, values: dict[str, Array]) -> Array:
    """For ``(slices, sites)`` residuals that have one mask, and each slice's parameters."""
    observed, directional = Observed(grid, ~np.isnan(residuals[0])), "anisotropy" in values
    if observed.cells.size < _FEWEST_CELLS:
        return np.zeros(len(residuals), dtype=bool)
    scales = [share * grid.diameter for share in _SCALES if share * grid.diameter > grid.spacing]
    levels = [Level(scale) for scale in (math.inf, *scales)]
    contrasts = Contrasts(observed, levels, _CONTRASTS, directional)
    mixture = Mixture(grid.manifold, grid.spacing, max(values["range"].max(), 10 * grid.diameter))
    expectation = Expectation(
        grid, mixture, levels, contrasts.table, contrasts.counts, observed.area
    )
    with np.errstate(all="ignore"):
        ratios = contrasts.mean_products(residuals[:, None])[..., 0, 0]
        ratios /= expectation.mean_squares(values)
        shapes = 1 / np.einsum("pll->pl", expectation.scatter(values))
        below = gammainc(shapes, shapes * ratios)
        is_far = np.abs(np.log(ratios)) > math.log(_FACTOR)
    return (is_far & (np.minimum(below, 1 - below) < _CHANCE) & (contrasts.counts > 0)).any(axis=1)
