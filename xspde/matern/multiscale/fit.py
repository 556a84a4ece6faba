"""The multiscale fit of a block of pools."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xspde._types import Array
from xspde.geometry.sites import Sites
from xspde.inference.parameters import free_names
from xspde.inference.summaries import MEDIAN, STATISTICS, normal_summary, point_summary, summarise
from xspde.matern.mixture import Mixture
from xspde.matern.multiscale import mean, search
from xspde.matern.multiscale.check import MOST_SIGMA_OVER_SD
from xspde.matern.multiscale.contrasts import Contrasts, levels_of
from xspde.matern.multiscale.expectation import Expectation
from xspde.matern.multiscale.grid import Grid, Observed
from xspde.matern.pools import Pool, group_by_mask
from xspde.matern.problem import FEWEST_EDGES_PER_RANGE, Spec, stated
from xspde.matern.shared_factors.results import Results, store_constant
from xspde.matern.terms import has_common_noise
from xspde.models.base import fixed
from xspde.progress import advance
from xspde.status import Status

# Fewer cells than a square of five hold less than two octaves.
_FEWEST_CELLS = 25
# Contrasts at each level. The fewest measure a mean square to 4%, far below an octave's weight.
_FEWEST_CONTRASTS, _MOST_CONTRASTS = 1500, 8000
_POOLS_AT_ONCE, _VALUES_AT_ONCE = 128, 2_000_000
# At this range, opposite ends of the domain still have a correlation of 0.74 at smoothness 1. Data
# that cannot rule it out have not shown the correlation falling off.
_MOST_EXTENTS = 4.0
# A sigma below this share of the noise's sd adds less to a mean square than an octave can show.
_LEAST_SIGNAL = 0.5
_STANDARD_NORMAL = normal_summary(0.0, 1.0)


class MultiscaleProblem:
    """A model on one grid: what every slice shares, whatever is missing from it."""

    def __init__(self, spec: Spec, sites: Sites, is_grid: bool) -> None:
        """``is_grid`` if the sites are known to be one, by their having two dimensions."""
        model = spec.model
        if model.inputs or model.boundary != "neumann" or not has_common_noise(spec.likelihood):
            raise ValueError(
                "method='multiscale' fits a field that is alike everywhere, under Gaussian noise "
                "of one sd. For range_covariates, sigma_covariates, a barrier, a boundary or "
                "another likelihood, leave out method=."
            )
        self.spec, self.stated, self.grid = spec, stated(spec), Grid(sites)
        if self.grid.is_scattered and not is_grid:
            raise ValueError(
                "These positions are scattered, as stations are, and do not need "
                "method='multiscale': it corrects for the resolution of a grid. Leave out method=."
            )
        self.directional = "anisotropy" in self.stated
        if self.directional and self.grid.dimension == 1:
            raise ValueError("These data lie on a line, which has no anisotropy. Leave it at 1.")
        self.levels = levels_of(self.grid, self.directional)
        lengths = [getattr(p, "high", fixed(p)) or 0 for p in (spec.model.range, spec.model.blur)]
        longest = max(search.MOST_DIAMETERS * self.grid.diameter, *lengths)
        self.mixture = Mixture(sites.manifold, self.grid.spacing, longest)
        count = int(np.clip(sites.size // 8, _FEWEST_CONTRASTS, _MOST_CONTRASTS))
        self.contrast_count = count // (1 + self.directional)


class _Measured(NamedTuple):
    """Pools with the same masks. ``products`` are ``(pools, levels, columns, columns)``, of the
    covariates and then the data. A pool has so many ``members`` that are not empty."""

    expectation: Expectation
    products: Array
    members: int
    extent: float


def fit_block(problem: MultiscaleProblem, values: Array, covariates: Array) -> Results:
    """As `shared_factors.fit.fit_block`, with one design point and no evidence."""
    spec = problem.spec
    results = Results.empty(len(values), covariates.shape[2], len(problem.stated), 1)
    pools, alike = [], defaultdict(list)
    for number, own in enumerate(values):
        given = covariates[number % len(covariates)]
        pools.append(pool := Pool.of(own, given, fixed(spec.model.intercept), _FEWEST_CELLS - 1))
        results.status[number] = pool.mean.status
        if pool.mean.status == Status.CONSTANT:
            store_constant(results, number, pool, spec)
        elif pool.mean.status == Status.OK:
            alike[np.packbits(np.isnan(own)).tobytes()].append(number)
    advance(len(pools) - sum(map(len, alike.values())))
    for numbers in alike.values():
        measured = _measure(problem, [pools[number] for number in numbers])
        for first in range(0, len(numbers), _POOLS_AT_ONCE):
            part = slice(first, first + _POOLS_AT_ONCE)
            if measured is None:
                results.status[numbers[part]] = Status.TOO_FEW_VALUES
            else:
                with np.errstate(all="ignore"):
                    some = measured._replace(products=measured.products[part])
                    _estimate(
                        problem, some, [pools[n] for n in numbers[part]], numbers[part], results
                    )
            advance(len(numbers[part]))
    return results


def _measure(problem: MultiscaleProblem, pools: list[Pool]) -> _Measured | None:
    """A pool's slices count by the area that they observe. None if all have too few cells."""
    grid, parts = problem.grid, []
    for group in group_by_mask(pools, [0]):
        members = [index for _, index in group]
        observed = Observed(grid, ~np.isnan(pools[0].values[members[0]]))
        if observed.cells.size < _FEWEST_CELLS:
            continue
        contrasts = Contrasts(observed, problem.levels, problem.contrast_count, problem.directional)
        slices = [(pool, index) for pool in pools for index in members]
        step = max(_VALUES_AT_ONCE // pools[0].values.shape[1], 1)
        products = np.concatenate(
            [
                contrasts.mean_products(np.array([mean.columns(*one) for one in some]))
                for some in (slices[first : first + step] for first in range(0, len(slices), step))
            ]
        )
        products = products.reshape(len(pools), len(members), *products.shape[1:]).mean(axis=1)
        corners = grid.positions[observed.at_shares(np.linspace(0, 1, 331))]
        extent = np.linalg.norm(corners[:, None] - corners, axis=2).max()
        parts.append(
            (len(members), observed.area, contrasts.counts, contrasts.table, products, extent)
        )
    if not parts:
        return None
    sizes, areas, counts, tables, products, extents = map(np.array, zip(*parts, strict=True))
    shares = (sizes * areas)[:, None] * (counts > 0)
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    if np.count_nonzero(shares.sum(axis=0)) < 2:
        return None
    expectation = Expectation(
        grid,
        problem.mixture,
        problem.levels,
        np.einsum("gl,glbd->lbd", shares, tables),
        sizes @ counts / sizes.sum(),
        sizes @ areas / sizes.sum(),
    )
    pooled = (shares[:, None, :, None, None] * products).sum(axis=0)
    return _Measured(expectation, pooled, int(sizes.sum()), float(extents.max()))


def _estimate(
    problem: MultiscaleProblem,
    measured: _Measured,
    pools: list[Pool],
    numbers: list[int],
    results: Results,
) -> None:
    expectation, members, everyone = measured.expectation, measured.members, np.arange(len(pools))
    weights = members * expectation.weights()
    squares, slopes = mean.residual_squares(measured.products, weights)
    # What is left of a field that is a plane, or flat but for a few cells, is rounding.
    spreads = np.array([pool.mean.scale for pool in pools])
    squares = np.maximum(squares, 1e-14 * spreads[:, None] ** 2)
    finest = squares[:, np.flatnonzero(weights)[-1]]
    coordinates = search.Coordinates(problem.stated, problem.grid, np.sqrt(squares[:, 0]), finest)

    # The slices' own means tell of the longest waves, if there is a mean to compare them with.
    means = [mean.slice_means(problem.grid, *pair) for pair in zip(pools, slopes, strict=True)]
    is_known = not pools[0].mean.has_intercept
    freedom = means[0].size - 1 + is_known
    offsets = [((own - (0 if is_known else own.mean())) ** 2).sum() for own in means]
    offsets = np.maximum(
        np.divide(offsets, max(freedom, 1)), 1e-3 * finest / problem.grid.areas.size
    )
    squares, weights = np.column_stack([squares, offsets]), np.append(weights, freedom)

    def expected(values: Mapping[str, Array]) -> Array:
        levels = expectation.mean_squares(values)
        of_mean = expectation.variance_of_mean(values, levels[..., 0])
        return np.concatenate([levels, of_mean[..., None]], axis=-1)

    match = search.search(expected, coordinates, squares, weights)
    best = coordinates.values(match.x, everyone)
    scatter = np.pad(expectation.scatter(best) / members, ((0, 0), (0, 1), (0, 1)))
    scatter[:, -1, -1] = 2 / max(freedom, 1)
    precision = coordinates.prior_slopes(match.x, everyone)[1]
    covariance = search.sandwich(match, weights, scatter, precision)
    is_good = match.converged & np.isfinite(covariance).all(axis=(1, 2))
    covariance[~is_good] = np.eye(len(coordinates.names))
    points = search.draws_within(coordinates, match.x, covariance)
    draws = coordinates.values(points, everyone)
    if "direction" in draws and problem.spec.model.direction is None:
        middle = best["direction"] = (best["direction"] + 90) % 180 - 90
        draws["direction"] = middle + (draws["direction"] - middle + 90) % 180 - 90
    summary = summarise(np.stack([draws[name].T for name in problem.stated], axis=1))
    summary[..., MEDIAN] = np.transpose([best[name] for name in problem.stated])

    of_mean = np.maximum(expected(best)[:, -1], offsets * (freedom > 0)) / means[0].size
    for index, (number, pool) in enumerate(zip(numbers, pools, strict=True)):
        results.status[number] = Status.NOT_CONVERGED
        if not is_good[index]:
            continue
        values = {name: float(best[name][index]) for name in problem.stated}
        try:
            linear = mean.coefficients(
                problem.grid, pool, values, problem.spec.model, means[index].mean(), of_mean[index]
            )
        except np.linalg.LinAlgError:
            continue
        sds = np.sqrt(linear.covariance.diagonal())[:, None]
        of_linear = point_summary(linear.mean) + sds * _STANDARD_NORMAL
        results.summary[number] = np.vstack([summary[index], of_linear])
        results.design[number, 0] = results.summary[number][:, MEDIAN]
        results.design_weight[number], results.covariance[number] = 1.0, linear.covariance
        results.status[number] = _status(problem, summary[index], measured.extent, pool.mean.scale)


def _status(problem: MultiscaleProblem, summary: Array, extent: float, spread: float) -> Status:
    """``extent`` is the greatest distance between two observed cells, and ``spread`` their sd."""
    found, free = dict(zip(problem.stated, summary, strict=True)), free_names(problem.stated)
    practical_range, sigma = found["range"][MEDIAN], found["sigma"]
    if practical_range < FEWEST_EDGES_PER_RANGE * problem.grid.spacing:
        return Status.RANGE_BELOW_MESH
    if "sigma" in free and sigma[MEDIAN] > MOST_SIGMA_OVER_SD * spread:
        return Status.RANGE_BEYOND_DOMAIN
    if "range" not in free:
        return Status.OK
    # Data that look like white noise say nothing of the range, but that it is short.
    if "sigma" in free and sigma[MEDIAN] < _LEAST_SIGNAL * found["noise_sd"][MEDIAN]:
        return Status.RANGE_BELOW_MESH
    longest = found["range"][STATISTICS.index("q975")]
    if practical_range > extent or longest > _MOST_EXTENTS * extent:
        return Status.RANGE_BEYOND_DOMAIN
    return Status.OK
