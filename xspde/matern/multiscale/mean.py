"""The intercept and the covariates' coefficients of a multiscale fit."""

import numpy as np
import scipy.linalg

from xspde._types import Array
from xspde.inference.linear_mean import Linear, Regression, Terms, summed
from xspde.inference.parameters import Values
from xspde.matern.multiscale.grid import Grid, Observed
from xspde.matern.pools import Pool, group_by_mask
from xspde.matern.stationary_covariance import Covariance
from xspde.models.matern import Matern
from xspde.priors import Normal

# Covariates are regressed on this many cells spread over the domain, and the cell after each.
_SPREAD_CELLS = 500


def columns(pool: Pool, member: int) -> Array:
    """One slice's standardised covariates and then its centred values, ``(columns, sites)``."""
    design = pool.mean.design(pool.covariates[member % len(pool.covariates)])
    return np.vstack(
        [design[int(pool.mean.has_intercept) :], pool.values[member] - pool.mean.offset]
    )


def residual_squares(products: Array, weights: Array) -> tuple[Array, Array]:
    """The mean squares that the covariates leave, and their coefficients, for each pool.

    ``products`` are ``(pools, levels, columns, columns)``. Each level counts by its weight.
    """
    squares, slopes = products[..., -1, -1], np.zeros((len(products), products.shape[-1] - 1))
    for _ in range(8 if slopes.size else 0):
        precisions = weights / np.maximum(squares, 1e-14 * squares[:, :1] + 1e-300)
        gram = (precisions[..., None, None] * products).sum(axis=1)
        slopes = (np.linalg.pinv(gram[:, :-1, :-1]) @ gram[:, :-1, -1:])[..., 0]
        signs = np.column_stack([-slopes, np.ones(len(slopes))])
        squares = np.einsum("pi,plij,pj->pl", signs, products, signs)
    return squares, slopes


def slice_means(grid: Grid, pool: Pool, slopes: Array) -> Array:
    """The area mean of the residuals of each slice that has any."""
    means = []
    for member in range(len(pool.values)):
        residuals = (np.append(-slopes, 1.0) @ columns(pool, member))[grid.index]
        seen = ~np.isnan(residuals)
        if (area := grid.areas[seen].sum()) > 0:
            means.append(grid.areas[seen] @ residuals[seen] / area)
    return np.array(means)


def coefficients(
    grid: Grid, pool: Pool, values: Values, model: Matern, area_mean: float, variance: float
) -> Linear:
    """In the data's units. Without covariates the intercept is the ``area_mean``, of this
    ``variance``. With them all come from generalised least squares on a sample of the cells."""
    prior, (matrix, shift) = pool.mean.prior(model.intercept, "multiscale"), pool.mean.to_raw()
    if pool.mean.centres.size:
        linear = Regression(_sample_terms(grid, pool, values), prior).linear(1.0)
    elif not pool.mean.has_intercept:
        linear = Linear(np.zeros(0), np.zeros((0, 0)))
    else:
        if isinstance(stated := model.intercept, Normal):
            gain = variance / (variance + stated.sd**2)
            area_mean += gain * (stated.mean - pool.mean.offset - area_mean)
            variance *= 1 - gain
        linear = Linear(np.array([area_mean]), np.array([[variance]]))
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
