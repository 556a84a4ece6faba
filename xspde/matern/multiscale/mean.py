"""The intercept and the covariates' coefficients of a multiscale fit."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from xspde._types import Array
from xspde.inference.linear_mean import Linear, Regression, Terms, summed
from xspde.inference.parameters import Values
from xspde.matern.local_kriging import conditioned
from xspde.matern.multiscale.grid import Grid, Observed
from xspde.matern.pools import Pool, group_by_mask
from xspde.matern.stationary_covariance import Covariance
from xspde.models.matern import Matern

# Covariates are regressed on this many cells spread over the domain, and the cell after each.
_SPREAD_CELLS = 500
_REWEIGHTINGS = 8


def columns(pool: Pool, member: int) -> Array:
    """One slice's standardised covariates and then its centred values, ``(columns, sites)``."""
    design = pool.mean.design(pool.covariates[member % len(pool.covariates)])
    return np.vstack(
        [design[int(pool.mean.has_intercept) :], pool.values[member] - pool.mean.offset]
    )


def slopes_of(products: Array, weights: Array) -> Array:
    """The covariates' coefficients for each pool, by reweighted least squares on the contrasts.

    ``products`` are ``(pools, levels, columns, columns)``. Each level counts by its weight.
    """
    slopes = np.zeros((len(products), products.shape[-1] - 1))
    for _ in range(_REWEIGHTINGS if slopes.size else 0):
        squares = residual_squares(products, slopes)
        precisions = weights / np.maximum(squares, 1e-14 * squares[:, :1] + 1e-300)
        gram = (precisions[..., None, None] * products).sum(axis=1)
        slopes = (np.linalg.pinv(gram[:, :-1, :-1]) @ gram[:, :-1, -1:])[..., 0]
    return slopes


def residual_squares(products: Array, slopes: Array) -> Array:
    """The mean squares that the covariates leave, of ``(pools, ..., columns, columns)``."""
    signs = np.column_stack([-slopes, np.ones(len(slopes))])
    return np.einsum("pi,p...ij,pj->p...", signs, products, signs)


class AreaMeans(NamedTuple):
    """What the area means of the residuals of a pool's slices say of its intercept."""

    mean: float
    variance: float  # of that mean
    shifts: float  # the variance of whole slices, as by a season, that the field does not explain

    @classmethod
    def of(cls, grid: Grid, pool: Pool, slopes: Array, by_chance: float, runs: int) -> "AreaMeans":
        """The field gives one slice's mean the variance ``by_chance``. Successive slices may be
        alike, but so many ``runs`` of them are taken to be independent."""
        means = []
        for member in range(len(pool.values)):
            residuals = (np.append(-slopes, 1.0) @ columns(pool, member))[grid.index]
            seen = ~np.isnan(residuals)
            if (area := grid.areas[seen].sum()) > 0:
                means.append(grid.areas[seen] @ residuals[seen] / area)
        if len(means) == 1:
            return cls(means[0], by_chance, 0.0)
        of_runs = [run.mean() for run in np.array_split(np.array(means), min(runs, len(means)))]
        variance = max(by_chance / len(means), float(np.var(of_runs, ddof=1)) / len(of_runs))
        shifts = max(float(np.var(means, ddof=1)) - by_chance, 0.0)
        return cls(float(np.mean(means)), variance, shifts)


def coefficients(grid: Grid, pool: Pool, values: Values, model: Matern, means: AreaMeans) -> Linear:
    """In the data's units. Without covariates the intercept is the area mean. With them, all come
    from generalised least squares on a sample of the cells."""
    matrix, shift = pool.mean.to_raw()
    if pool.mean.centres.size:
        linear = Regression(_sample_terms(grid, pool, values), None).linear(1.0)
    else:
        count = int(pool.mean.has_intercept)
        linear = Linear(np.full(count, means.mean), np.zeros((count, count)))
    if pool.mean.has_intercept:
        linear.covariance[0, 0] = max(linear.covariance[0, 0], means.variance)
    if (prior := pool.mean.prior(model.intercept, "multiscale")) is not None:
        linear = conditioned(linear, prior.row[None] / prior.sd, np.array([prior.mean / prior.sd]))
    return Linear(matrix @ linear.mean + shift, matrix @ linear.covariance @ matrix.T)


def _sample_terms(grid: Grid, pool: Pool, values: Values) -> Terms:
    covariance, parts = Covariance(grid.manifold, values), []
    noise = values["noise_sd"] ** 2
    for group in group_by_mask([pool], [0]):
        observed = Observed(grid, ~np.isnan(pool.values[group[0][1]]))
        if not observed.cells.size:
            continue
        # The extremes keep in a covariate that is zero nearly everywhere, such as an island.
        first = columns(pool, group[0][1])[:-1, grid.index[observed.cells]]
        extremes = observed.cells[np.append(first.argmin(axis=1), first.argmax(axis=1))]
        shares = np.arange(_SPREAD_CELLS) + np.random.default_rng(0).random(_SPREAD_CELLS)
        cells = np.append(observed.at_shares(shares / _SPREAD_CELLS), extremes)
        following = observed.cells[(np.searchsorted(observed.cells, cells) + 1) % first.shape[1]]
        cells = np.union1d(cells, following)
        root, sites = covariance.root(grid.positions[cells], noise), grid.index[cells]
        for _, member in group:
            ones = np.ones((int(pool.mean.has_intercept), sites.size))
            own = np.vstack([ones, columns(pool, member)[:, sites]])
            white = scipy.linalg.solve_triangular(root, own.T, lower=True)
            parts.append(Terms(0.0, white.T @ white, sites.size))
    return summed(parts)
