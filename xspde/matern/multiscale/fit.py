"""The multiscale fit of a block of pools."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from xspde._types import Array
from xspde.geometry.sites import Sites
from xspde.inference.parameters import free_names
from xspde.inference.summaries import MEDIAN, STATISTICS, normal_summary, point_summary, summarise
from xspde.matern.mixture import Mixture
from xspde.matern.multiscale import intervals, mean, search
from xspde.matern.multiscale.check import MOST_SIGMA_OVER_SD
from xspde.matern.multiscale.contrasts import Contrasts, levels_of
from xspde.matern.multiscale.expectation import Expectation
from xspde.matern.multiscale.grid import Grid, Observed
from xspde.matern.pools import Pool, group_by_mask
from xspde.matern.problem import FEWEST_EDGES_PER_RANGE, Spec, stated
from xspde.matern.shared_factors.results import Results, store_constant
from xspde.matern.stationary_covariance import is_stationary
from xspde.models.base import fixed
from xspde.progress import advance
from xspde.status import Status

# Fewer cells than a square of five hold less than two octaves.
FEWEST_CELLS = 25
# Contrasts at each level. The fewest measure a mean square to 4%, far below an octave's weight.
_FEWEST_CONTRASTS, _MOST_CONTRASTS = 1500, 8000
# A pool's slices are cut into so many runs, whose scatter is measured. Few and long runs are the
# least alike, and with eight the sd is still good to a quarter.
_RUNS = 8
_POOLS_AT_ONCE, _VALUES_AT_ONCE = 128, 2_000_000
# Only a tenth of the pairs of cells in a square lie further apart than this share of its diagonal,
# and they are all in the corners. They cannot show a longer range.
_LONGEST_SHOWN = 0.6
# An interval that comes so near the longest range that is tried has no upper end.
_MOST_EXTENTS = 0.8 * search.MOST_DIAMETERS
# A sigma below this share of the noise's sd adds less to a mean square than an octave can show.
_LEAST_SIGNAL = 0.5
# A fixed value is contradicted if freeing it lowers the deviance by chi-squared's 95% point, and
# matters if that moves the range or sigma by this factor. As the finer scales count for less than
# they hold, a true value is contradicted far more rarely than one time in twenty.
_DEVIANCE_BY_CHANCE, _HARMLESS_FACTOR = 3.84, 1.5
_STANDARD_NORMAL = normal_summary(0.0, 1.0)
_LOW, _HIGH, _MODE = map(STATISTICS.index, ("q025", "q975", "mode"))


class MultiscaleProblem:
    """A model on one grid: what every slice shares, whatever is missing from it."""

    def __init__(self, spec: Spec, sites: Sites, is_grid: bool) -> None:
        """``is_grid`` if the sites are known to be one, by their having two dimensions."""
        if not is_stationary(spec):
            raise ValueError(
                "method='multiscale' fits a field that is alike everywhere, under Gaussian noise "
                "of one sd. For range_covariates, sigma_covariates, a barrier, a boundary or "
                "another likelihood, leave out method=."
            )
        if sites.size < FEWEST_CELLS:
            raise ValueError(
                f"method='multiscale' is for grids of {FEWEST_CELLS} cells or more, and these data "
                f"have {sites.size} positions. Stations do not need it. Leave out method=."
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
    """Pools with the same masks. The columns are the covariates and then the data."""

    expectation: Expectation
    products: Array  # (pools, runs, levels, columns, columns); their sum over the runs is a mean
    shares: Array  # (runs, levels), of that mean
    members: int  # the slices of a pool that are not empty
    extent: float


def fit_block(problem: MultiscaleProblem, values: Array, covariates: Array) -> Results:
    """As `shared_factors.fit.fit_block`, with one design point and no evidence."""
    spec = problem.spec
    results = Results.empty(len(values), covariates.shape[2], len(problem.stated), 1)
    pools, alike = [], defaultdict(list)
    for number, own in enumerate(values):
        given = covariates[number % len(covariates)]
        pools.append(pool := Pool.of(own, given, fixed(spec.model.intercept), FEWEST_CELLS - 1))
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
    grid, (length, sites) = problem.grid, pools[0].values.shape
    runs, columns, levels = min(length, _RUNS), 1 + pools[0].mean.centres.size, len(problem.levels)
    products, shares = (
        np.zeros((len(pools), runs, levels, columns, columns)),
        np.zeros((runs, levels)),
    )
    table: Any = 0.0
    counts, area, extent, members = np.zeros(levels), 0.0, 0.0, 0
    for group in group_by_mask(pools, [0]):
        indices = [index for _, index in group]
        observed = Observed(grid, ~np.isnan(pools[0].values[indices[0]]))
        if observed.cells.size < FEWEST_CELLS:
            continue
        contrasts = Contrasts(observed, problem.levels, problem.contrast_count, problem.directional)
        share = observed.area * (contrasts.counts > 0)
        slices = [(number, index) for number in range(len(pools)) for index in indices]
        step = max(_VALUES_AT_ONCE // sites, 1)
        for some in (slices[first : first + step] for first in range(0, len(slices), step)):
            found = contrasts.mean_products(np.array([mean.columns(pools[n], i) for n, i in some]))
            numbers, places = np.transpose(some)
            np.add.at(products, (numbers, places * runs // length), share[:, None, None] * found)
        np.add.at(shares, np.array(indices) * runs // length, share)
        table += len(indices) * share[:, None, None] * contrasts.table
        counts += len(indices) * contrasts.counts
        area, members = area + len(indices) * observed.area, members + len(indices)
        extent = max(extent, observed.extent())
    if np.count_nonzero(counts) < 2:
        return None
    totals = np.maximum(shares.sum(axis=0), 1e-300)[:, None, None]
    expectation = Expectation(
        grid, problem.mixture, problem.levels, table / totals, counts / members, area / members
    )
    return _Measured(expectation, products / totals, shares / totals.ravel(), members, extent)


def _estimate(
    problem: MultiscaleProblem,
    measured: _Measured,
    pools: list[Pool],
    numbers: list[int],
    results: Results,
) -> None:
    """Store the fits of these ``pools`` under their ``numbers``."""
    grid, expectation = problem.grid, measured.expectation
    slopes = mean.slopes_of(measured.products.sum(axis=1), expectation.weights())
    of_runs = mean.residual_squares(measured.products, slopes)
    # What is left of a field that is a plane, or flat but for a few cells, is rounding.
    spreads = np.array([pool.mean.scale for pool in pools])
    squares = np.maximum(of_runs.sum(axis=1), 1e-14 * spreads[:, None] ** 2)
    departures = of_runs / squares[:, None] - measured.shares
    summary, is_good = _summaries(problem, measured, squares, departures)
    is_distorted = _is_distorted(problem, expectation, squares)

    best = dict(zip(problem.stated, summary[..., MEDIAN].T, strict=True))
    by_chance = expectation.variance_of_mean(best)
    results.status[numbers] = Status.NOT_CONVERGED
    for index in np.flatnonzero(is_good):
        number, pool = numbers[index], pools[index]
        values = {name: float(row[index]) for name, row in best.items()}
        means = mean.AreaMeans.of(grid, pool, slopes[index], by_chance[index], _RUNS)
        try:
            linear = mean.coefficients(grid, pool, values, problem.spec.model, means)
        except np.linalg.LinAlgError:
            continue
        sds = np.sqrt(linear.covariance.diagonal())[:, None]
        of_linear = point_summary(linear.mean) + sds * _STANDARD_NORMAL
        results.summary[number] = np.vstack([summary[index], of_linear])
        results.design[number, 0] = results.summary[number][:, MEDIAN]
        results.design_weight[number], results.covariance[number] = 1.0, linear.covariance
        # A prediction needs one slice's own intercept, which may be far from the pool's.
        results.covariance[number, 0, 0, 0] += pool.mean.has_intercept * means.shifts
        results.status[number] = (
            Status.MISFIT_AT_LARGE_SCALES
            if is_distorted[index]
            else _status(problem, summary[index], measured.extent, pool.mean.scale)
        )


def _is_distorted(problem: MultiscaleProblem, expectation: Expectation, squares: Array) -> Array:
    """Whether each pool contradicts a fixed smoothness, blur or noise, and its range or sigma makes
    up for it. A pool is judged as one slice would be, or the slightest misfit would count."""
    given, everyone = {"blur": 0.0, **problem.stated}, np.arange(len(squares))
    freed = {
        name: None for name in ("smoothness", "blur", "noise_sd") if fixed(given[name]) is not None
    }
    sizes = [name for name in ("range", "sigma") if name in free_names(given)]
    if not (freed and sizes):
        return np.zeros(len(squares), dtype=bool)
    weights, deviances, logs = np.tile(expectation.weights(), (len(squares), 1)), [], []
    for own in (given, given | freed):
        coordinates = search.Coordinates(own, problem.grid, squares, weights[0])
        match = search.search(expectation.mean_squares, coordinates, squares, weights)
        deviances.append(search.deviance(match.ratios, weights))
        logs.append(np.log([coordinates.values(match.x, everyone)[name] for name in sizes]))
    matters = (np.abs(logs[0] - logs[1]) > np.log(_HARMLESS_FACTOR)).any(axis=0)
    return matters & (deviances[0] - deviances[1] > _DEVIANCE_BY_CHANCE)


def _summaries(
    problem: MultiscaleProblem, measured: _Measured, squares: Array, departures: Array
) -> tuple[Array, Array]:
    """Each pool's summary of the covariance's parameters, and whether it was found."""
    expectation, everyone = measured.expectation, np.arange(len(squares))
    expected, weights = expectation.mean_squares, measured.members * expectation.weights()
    coordinates = search.Coordinates(problem.stated, problem.grid, squares, weights)

    def matched(shares: Array) -> tuple[search.Match, dict[str, Array], Array, Array]:
        match = search.search(expected, coordinates, squares, np.outer(shares, weights))
        best = coordinates.values(match.x, everyone)
        precision = coordinates.prior_slopes(match.x, everyone)[1]
        return match, best, precision, expectation.scatter(best) / measured.members

    match, best, precision, scatter = matched(np.ones(len(squares)))
    further = intervals.scatter_between_runs(scatter, departures)
    further += intervals.scatter_of_misfit(match, weights, scatter + further, precision)
    if measured.members > 1:
        # Slices that are alike, or that all stray from the model in one way, count as fewer. At
        # full weight, a slight misfit would overrule the priors and send the range anywhere.
        traces = (np.einsum("pll,l->p", own, weights) for own in (scatter, scatter + further))
        shares = np.fmax(np.divide(*traces), 1 / measured.members)
        match, best, precision, scatter = matched(shares)
    covariance = intervals.sandwich(match.slopes, weights, scatter + further, precision)
    is_good = match.converged & np.isfinite(covariance).all(axis=(1, 2))
    covariance[~is_good] = np.eye(len(coordinates.names))

    def covariance_at(x: Array) -> Array:
        values = coordinates.values(x, everyone)
        slopes = search.log_slopes(expected, coordinates, x, everyone, expected(values))
        there = expectation.scatter(values) / measured.members + further
        return intervals.sandwich(slopes, weights, there, precision)

    points = intervals.draws_within(coordinates, match.x, covariance)
    points = intervals.skewed(points, coordinates, match.x, covariance, covariance_at)
    draws = coordinates.values(points, everyone)
    if "direction" in draws and problem.spec.model.direction is None:
        middle = best["direction"] = (best["direction"] + 90) % 180 - 90
        draws["direction"] = middle + (draws["direction"] - middle + 90) % 180 - 90
    summary = summarise(np.stack([draws[name].T for name in problem.stated], axis=1))
    # The estimate is the best match. Draws that are held to a limit may all lie on one side of it.
    estimates = np.transpose([best[name] for name in problem.stated])
    summary[..., MEDIAN] = summary[..., _MODE] = estimates
    summary[..., _LOW] = np.minimum(summary[..., _LOW], estimates)
    summary[..., _HIGH] = np.maximum(summary[..., _HIGH], estimates)
    return summary, is_good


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
    is_unbounded = found["range"][_HIGH] > _MOST_EXTENTS * extent
    if practical_range > _LONGEST_SHOWN * extent or is_unbounded:
        return Status.RANGE_BEYOND_DOMAIN
    return Status.OK
