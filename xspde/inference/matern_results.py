"""What a Matérn fit stores for each unit, and its making from a surveyed posterior."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xspde._types import Array
from xspde.inference import density, quadrature
from xspde.inference.density import FIRST_COEFFICIENT, Setting
from xspde.inference.regression import Unit
from xspde.inference.search import Survey
from xspde.inference.spatial_problem import Spec, fixed
from xspde.inference.summaries import STATISTICS, SUMMARY_SIZE, point_summary, summarise

# The covariates' coefficients follow these.
PARAMETERS = ("range", "sigma", "smoothness", "noise_sd", "intercept")
RANGE, SIGMA, SMOOTHNESS, NOISE_SD, INTERCEPT = range(5)
DESIGN_POINTS = 9

_DRAWS = 2048
# Found one at a time, each minimising the lattice rule's worst-case error.
_GENERATORS = (1, 791, 213, 957, 121, 889, 385, 351, 249, 449, 621, 223, 717, 991, 117, 519)
_GAUSS_PROBABILITIES = ndtr(np.sqrt(3) * np.array([-1.0, 0.0, 1.0]))
_GAUSS_WEIGHTS = np.array([1, 4, 1]) / 6
_DESIGN_UNIFORMS = np.array(list(itertools.product(_GAUSS_PROBABILITIES, repeat=3)))
ESTIMATES = [STATISTICS.index(name) for name in ("mean", "median", "mode")]


class Results(NamedTuple):
    """Arrays with a row for each unit. The weighted ``design`` of parameter values stands for the
    posterior in predictions; ``covariance`` is the intercept's and coefficients' at each point."""

    status: Array
    log_evidence: Array
    summary: Array
    design: Array
    design_weight: Array
    covariance: Array

    @staticmethod
    def shapes(
        covariates: int, leading: int = INTERCEPT, points: int = DESIGN_POINTS
    ) -> list[tuple[int, ...]]:
        """For so many ``leading`` parameters before the intercept, and design ``points``."""
        count, linear = leading + 1 + covariates, 1 + covariates
        return [(), (), (count, SUMMARY_SIZE), (points, count), (points,), (points, linear, linear)]

    @classmethod
    def empty(cls, units: int, *layout: int) -> "Results":
        return cls(*(np.full((units, *shape), np.nan) for shape in cls.shapes(*layout)))


def constant_mean(unit: Unit) -> Array:
    """The intercept and coefficients that explain a constant unit exactly."""
    matrix, shift = unit.to_raw()
    seen = ~np.isnan(unit.values)
    designs = [
        unit.design(unit.covariates[i % len(unit.covariates)])[:, row] for i, row in enumerate(seen)
    ]
    estimates = np.linalg.lstsq(np.hstack(designs).T, unit.values[seen] - unit.offset)[0]
    return matrix @ estimates + shift


def constant_results(results: Results, number: int, unit: Unit, spec: Spec) -> None:
    """The evident values for data that their mean explains exactly."""
    values = np.concatenate([[np.nan, 0.0, spec.smoothness, 0.0], constant_mean(unit)])
    results.summary[number], results.design[number] = point_summary(values), values
    results.design_weight[number], results.covariance[number] = 1 / DESIGN_POINTS, 0.0


def posterior_results(
    results: Results,
    number: int,
    unit: Unit,
    spec: Spec,
    setting: Setting,
    survey: Survey,
    covariance: Array,
) -> None:
    """``covariance`` gives the correlation of the design's coefficients."""
    uniforms, normals = _quasi_random(unit.coefficient_count + 1)
    sds = np.sqrt(np.diag(covariance))
    mixing = np.linalg.cholesky(covariance / np.outer(sds, sds))
    draws, channels = quadrature.transform_uniforms(
        setting, survey.box, survey.log_density, survey.channels, uniforms
    )
    table = _parameter_table(draws, channels, normals, mixing, unit, spec, setting)
    results.summary[number] = summarise(table[:, :_DRAWS])

    if setting.bayesian:
        results.log_evidence[number] = quadrature.log_integral(survey.box, survey.log_density)
        # Predictions are linear in the squared scale, so each point takes its root mean square.
        points = table[:, _DRAWS:].reshape(-1, DESIGN_POINTS, 3)
        design = points[:, :, 1].copy()
        design[[SIGMA, NOISE_SD]] = np.sqrt(points[[SIGMA, NOISE_SD]] ** 2 @ _GAUSS_WEIGHTS)
        results.design[number] = design.T
        results.design_weight[number] = np.outer(_GAUSS_WEIGHTS, _GAUSS_WEIGHTS).ravel()
        scales = np.sqrt(draws[3, _DRAWS:].reshape(-1, 3) ** 2 @ _GAUSS_WEIGHTS)
        results.covariance[number] = _covariances(
            scales, channels[_DRAWS + 1 :: 3], mixing, unit, setting
        )
        return

    peak, channels = np.empty((4, 1)), survey.peak_channels
    quadrature.parameters_at(setting, survey.peak, channels[0, 0, density.LOG_RESIDUAL], peak[:, 0])
    estimate = _parameter_table(peak, channels[0], normals[:, -1:], mixing, unit, spec, setting)
    results.summary[number][:, ESTIMATES] = estimate
    results.log_evidence[number] = density.log_density(
        setting, *survey.peak[:, None], channels
    ).item()
    results.design[number], results.design_weight[number] = estimate.T, 1 / DESIGN_POINTS
    results.covariance[number] = _covariances(peak[3], channels[0], mixing, unit, setting)


def _covariances(
    scales: Array, channels: Array, mixing: Array, unit: Unit, setting: Setting
) -> Array:
    """Of the intercept and the coefficients, given the other parameters."""
    sds = scales[:, None] * np.exp(channels[:, FIRST_COEFFICIENT + len(mixing) :] / 2)
    roots = unit.to_raw()[0] @ (sds[:, :, None] * mixing)
    covariances = roots @ roots.swapaxes(1, 2)
    if setting.intercept_sd > 0:
        first = covariances[:, :, :1]
        covariances = covariances - first @ first.swapaxes(1, 2) / (
            first[:, :1] + setting.intercept_sd**2
        )
    return covariances


def _parameter_table(
    draws: Array,
    channels: Array,
    normals: Array,
    mixing: Array,
    unit: Unit,
    spec: Spec,
    setting: Setting,
) -> Array:
    """A row for each parameter and a column for each draw."""
    estimates, log_variances = np.split(channels[:, FIRST_COEFFICIENT:].T, 2)
    sds = draws[3] * np.exp(log_variances / 2)
    matrix, shift = unit.to_raw()
    linear = matrix @ (estimates + sds * (mixing @ normals[:-1])) + shift[:, None]
    if setting.intercept_sd > 0:
        # The prior is one more observation of the intercept.
        with_intercept = matrix @ (sds * (mixing @ mixing.T @ (sds * matrix[0, :, None])))
        surprise = setting.intercept_mean + setting.intercept_sd * normals[-1] - linear[0]
        linear += with_intercept * surprise / (with_intercept[0] + setting.intercept_sd**2)
    if (known_range := fixed(spec.model.range)) is not None:
        draws[0] = known_range
    return np.vstack([draws[:2], np.full(draws.shape[1], spec.smoothness), draws[2], linear])


def standard_normals(count: int) -> Array:
    """``count`` rows of evenly spread standard normal scores."""
    uniforms, normals = _quasi_random(max(count - 3, 0))
    return np.vstack([ndtri(uniforms.T), normals])[:count, :_DRAWS]


@functools.cache
def _quasi_random(normal_count: int) -> tuple[Array, Array]:
    """A rank-1 lattice of uniforms and of standard normals, followed by the design's."""
    index = np.arange(_DRAWS)
    others = (odd for odd in range(3, _DRAWS, 2) if odd not in _GENERATORS)
    generators = list(itertools.islice(itertools.chain(_GENERATORS, others), 3 + normal_count))
    points = (np.outer(generators, index) % _DRAWS + 0.5) / _DRAWS
    normals = np.pad(ndtri(points[3:]), ((0, 0), (0, len(_DESIGN_UNIFORMS))))
    return np.ascontiguousarray(np.vstack([points[:3].T, _DESIGN_UNIFORMS])), normals
