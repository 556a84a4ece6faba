"""What a Matérn fit stores for each pool, and its making from a posterior on a grid."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xspde._types import Array
from xspde.inference.summaries import MEDIAN, SUMMARY_SIZE, point_summary, summarise
from xspde.matern.pools import Pool
from xspde.matern.problem import Spec, stated
from xspde.matern.shared_factors import density, quadrature
from xspde.matern.shared_factors.density import FIRST_COEFFICIENT, LOG_RESIDUAL, Setting
from xspde.matern.shared_factors.search import PosteriorGrid
from xspde.models.base import fixed

# The covariates' coefficients follow these.
RANGE, SIGMA, SMOOTHNESS, NOISE_SD, INTERCEPT = range(5)
DESIGN_POINTS = 9

DRAWS = 2048
# Found one at a time, each minimising the lattice rule's worst-case error.
_GENERATORS = (1, 791, 213, 957, 121, 889, 385, 351, 249, 449, 621, 223, 717, 991, 117, 519)
_GAUSS_PROBABILITIES = ndtr(np.sqrt(3) * np.array([-1.0, 0.0, 1.0]))
_GAUSS_WEIGHTS = np.array([1, 4, 1]) / 6
_DESIGN_UNIFORMS = np.array(list(itertools.product(_GAUSS_PROBABILITIES, repeat=3)))


class Results(NamedTuple):
    """Arrays with a row for each pool. The weighted ``design`` of parameter values stands for the
    posterior in predictions; ``covariance`` is the intercept's and coefficients' at each point."""

    status: Array
    log_evidence: Array
    summary: Array
    design: Array
    design_weight: Array
    covariance: Array

    @classmethod
    def empty(
        cls, pools: int, covariates: int, leading: int = INTERCEPT, points: int = DESIGN_POINTS
    ) -> "Results":
        """For so many ``leading`` parameters before the intercept, and design ``points``."""
        count, linear = leading + 1 + covariates, 1 + covariates
        shapes = (), (), (count, SUMMARY_SIZE), (points, count), (points,), (points, linear, linear)
        return cls(*(np.full((pools, *shape), np.nan) for shape in shapes))


def store_constant(results: Results, number: int, pool: Pool, spec: Spec) -> None:
    """The evident values for data that their mean explains exactly."""
    given = {name: fixed(value) for name, value in stated(spec).items()}
    given |= {name: 0.0 for name in ("sigma", "noise_sd") if name in given} | {"range": None}
    values = np.append(np.array(list(given.values()), dtype=float), pool.exact_mean())
    results.summary[number], results.design[number] = point_summary(values), values
    results.design_weight[number], results.covariance[number] = 1 / results.design.shape[1], 0.0


class PoolPosterior(NamedTuple):
    """One pool's posterior. ``covariance`` gives the correlation of its design's coefficients."""

    number: int
    pool: Pool
    setting: Setting
    grid: PosteriorGrid
    covariance: Array


def posterior_results(results: Results, fits: Sequence[PoolPosterior], spec: Spec) -> Array:
    """Fill in the results of several pools at once, which keeps the GIL free for other tasks.

    Returns their ``(pools, parameters, DRAWS)`` draws, made from the same uniforms for any pool.
    """
    numbers, coefficients = [fit.number for fit in fits], _Coefficients(fits, spec)
    uniforms, normals = _quasi_random(fits[0].pool.mean.coefficient_count + 1)
    drawn = [quadrature.transform_uniforms(f.setting, *f.grid[:3], uniforms) for f in fits]
    draws, statistics = map(np.array, zip(*drawn, strict=True))
    table = coefficients.parameter_table(draws, statistics, normals)
    summary = summarise(table[..., :DRAWS])

    if fits[0].setting.bayesian:
        evidence = [quadrature.log_integral(f.grid.box, f.grid.log_density) for f in fits]
        # Predictions are linear in the squared scale, so each point takes its root mean square.
        points = table[..., DRAWS:].reshape(len(fits), -1, DESIGN_POINTS, 3)
        design, weights = points[..., 1].copy(), np.outer(_GAUSS_WEIGHTS, _GAUSS_WEIGHTS).ravel()
        design[:, [SIGMA, NOISE_SD]] = np.sqrt(points[:, [SIGMA, NOISE_SD]] ** 2 @ _GAUSS_WEIGHTS)
        scales = np.sqrt(draws[:, 3, DRAWS:].reshape(len(fits), -1, 3) ** 2 @ _GAUSS_WEIGHTS)
        statistics = statistics[:, DRAWS + 1 :: 3]
    else:
        peaks, evidence = np.empty((len(fits), 4, 1)), []
        for (_, _, setting, grid, _), peak in zip(fits, peaks, strict=True):
            there = grid.mode_statistics
            quadrature.parameters_at(setting, grid.peak, there[0, 0, LOG_RESIDUAL], peak[:, 0])
            evidence.append(density.log_density(setting, *grid.peak[:, None], there).item())
        scales, statistics = peaks[:, 3], np.array([fit.grid.mode_statistics[0] for fit in fits])
        design = coefficients.parameter_table(peaks, statistics, normals[:, -1:])
        summary[..., MEDIAN], weights = design[..., 0], np.full(DESIGN_POINTS, 1 / DESIGN_POINTS)
    results.summary[numbers], results.log_evidence[numbers] = summary, evidence
    results.design[numbers], results.design_weight[numbers] = design.mT, weights
    results.covariance[numbers] = coefficients.covariances(scales, statistics)
    return table[..., :DRAWS]


class _Coefficients:
    """The intercept and the covariates' coefficients of some pools, given the other parameters.

    A normal prior on the intercept enters as one more observation of it.
    """

    def __init__(self, fits: Sequence[PoolPosterior], spec: Spec) -> None:
        self._spec, self._prior = spec, fits[0].setting
        self._to_raw, self._shift = map(
            np.array, zip(*(f.pool.mean.to_raw() for f in fits), strict=True)
        )
        covariances = np.array([fit.covariance for fit in fits])
        sds = np.sqrt(np.einsum("fii->fi", covariances))
        self._correlation = covariances / (sds[:, :, None] * sds[:, None, :])
        self._mixing = np.linalg.cholesky(self._correlation)

    def parameter_table(self, draws: Array, statistics: Array, normals: Array) -> Array:
        """``(pools, parameters, draws)``."""
        estimates, log_variances = np.split(statistics[..., FIRST_COEFFICIENT:].mT, 2, axis=1)
        sds = draws[:, 3:] * np.exp(log_variances / 2)
        standard = estimates + sds * (self._mixing @ normals[:-1])
        linear = self._to_raw @ standard + self._shift[..., None]
        mean, sd = self._prior.intercept_mean, self._prior.intercept_sd
        if sd > 0:
            gain = self._to_raw @ (sds * (self._correlation @ (sds * self._to_raw[:, :1].mT)))
            linear += gain * (mean + sd * normals[-1] - linear[:, :1]) / (gain[:, :1] + sd**2)
        if (known_range := fixed(self._spec.model.range)) is not None:
            draws[:, 0] = known_range
        smoothness = np.full_like(draws[:, :1], self._spec.smoothness)
        return np.concatenate([draws[:, :2], smoothness, draws[:, 2:3], linear], axis=1)

    def covariances(self, scales: Array, statistics: Array) -> Array:
        """``(pools, points, coefficients, coefficients)``."""
        log_variances = statistics[..., FIRST_COEFFICIENT + self._mixing.shape[1] :]
        sds = scales[..., None] * np.exp(log_variances / 2)
        roots = self._to_raw[:, None] @ (sds[..., None] * self._mixing[:, None])
        covariances = roots @ roots.mT
        if (sd := self._prior.intercept_sd) > 0:
            first = covariances[..., :1]
            covariances = covariances - first @ first.mT / (first[..., :1, :] + sd**2)
        return covariances


def standard_normals(count: int) -> Array:
    """``count`` rows of evenly spread standard normal scores."""
    uniforms, normals = _quasi_random(max(count - 3, 0))
    return np.vstack([ndtri(uniforms.T), normals])[:count, :DRAWS]


def further_normals(coefficients: int) -> Array:
    """Scores for one more parameter, beside the draws for a mean of up to so many coefficients."""
    return _quasi_random(coefficients + 2)[1][-1, :DRAWS]


@functools.cache
def _quasi_random(normal_count: int) -> tuple[Array, Array]:
    """A rank-1 lattice of uniforms and of standard normals, followed by the design's."""
    index = np.arange(DRAWS)
    others = (odd for odd in range(3, DRAWS, 2) if odd not in _GENERATORS)
    generators = list(itertools.islice(itertools.chain(_GENERATORS, others), 3 + normal_count))
    points = (np.outer(generators, index) % DRAWS + 0.5) / DRAWS
    normals = np.pad(ndtri(points[3:]), ((0, 0), (0, len(_DESIGN_UNIFORMS))))
    return np.ascontiguousarray(np.vstack([points[:3].T, _DESIGN_UNIFORMS])), normals
