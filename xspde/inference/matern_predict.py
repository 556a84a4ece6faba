"""Predicting from, and drawing from, a fitted Gaussian Matérn model.

A prediction mixes the conditional Gaussians at a fit's design points. Each is interpolated from
five factors, in a cross on a fixed lattice, so that slices with like parameters share them.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.inference.density import NO_NOISE
from xspde.inference.engine import Engine
from xspde.inference.matern_results import INTERCEPT, NOISE_SD, RANGE, SIGMA
from xspde.inference.poles import add_polar_waves
from xspde.inference.precision import MaternPrecision
from xspde.inference.quadrature import lagrange_weights
from xspde.inference.regression import Stack, Unit, clean, clean_covariates, group_by_mask, stack
from xspde.inference.spatial_problem import Discretised, SpatialProblem, fixed
from xspde.status import Status

_LOG_RANGES = 0.35 * np.arange(-60, 61)
# log(1 + t / floor); closer near zero, where the sd at an observed site is the noise's.
_LOG_NOISES = np.concatenate([[NO_NOISE, 0.05, 0.25, 0.6], 1.1 + 0.6 * np.arange(200)])


class Fitted(NamedTuple):
    """Slices with their fit. Covariates have one row for all slices unless they vary."""

    values: Array
    covariates: Array
    target_covariates: Array
    design: Array
    design_weight: Array
    covariance: Array


class _Group(NamedTuple):
    """Slices that share a mesh and a mask."""

    discretised: Discretised
    engine: Engine
    stacked: Stack
    units: list[Unit]


def predict_block(problem: SpatialProblem, fitted: Fitted, advance: Callable[[int], None]) -> Array:
    """The ``(slices, 2, targets)`` means and sds."""
    fitted = fitted._replace(target_covariates=clean_covariates(fitted.target_covariates))
    result = np.full((len(fitted.values), 2, fitted.target_covariates.shape[-1]), np.nan)
    for number in np.flatnonzero(fitted.design[:, 0, SIGMA] == 0).tolist():
        result[number, 0], result[number, 1] = _mean_alone(fitted, number), 0.0
    for group in _groups(problem, fitted):
        _predict_group(problem, group, fitted, result, advance)
    if problem.targets is None:
        add_polar_waves(problem.sites, fitted.values, result[:, :1])
    return _without_unknown_targets(problem, result)


def sample_block(
    problem: SpatialProblem, fitted: Fitted, count: int, seeds: list, advance: Callable[[int], None]
) -> Array:
    """The ``(slices, count, targets)`` posterior draws; each slice has its own seed."""
    fitted = fitted._replace(target_covariates=clean_covariates(fitted.target_covariates))
    result = np.full((len(fitted.values), count, fitted.target_covariates.shape[-1]), np.nan)
    for number in np.flatnonzero(fitted.design[:, 0, SIGMA] == 0).tolist():
        result[number] = _mean_alone(fitted, number)
    for discretised, engine, stacked, units in _groups(problem, fitted):
        loaded = engine.load(stacked.columns)
        for (number, _), own in zip(stacked.members, stacked.own, strict=True):
            generator = np.random.default_rng(seeds[number])
            design, weights = fitted.design[number], fitted.design_weight[number]
            _, first, same = np.unique(design, axis=0, return_index=True, return_inverse=True)
            chosen = first[same][generator.choice(weights.size, count, p=weights / weights.sum())]
            scales, ratios = _scales_and_ratios(discretised.precision, design, engine.floor)
            for point in np.unique(chosen).tolist():
                try:
                    conditioned = engine.condition(design[point, RANGE], ratios[point])
                except np.linalg.LinAlgError:
                    continue
                smoothed = conditioned.smooth(loaded, np.append(stacked.shared, own))
                unexplained = _target_design(fitted, units[number], number) - smoothed[:-1]
                size = int((chosen == point).sum())
                means, covariances = _linear_part(fitted, units[number], number)
                variances, axes = np.linalg.eigh(covariances[point])
                white = generator.standard_normal((size, variances.size))
                linear = means[point] + white * np.sqrt(variances.clip(0)) @ axes.T
                draws = math.sqrt(scales[point]) * conditioned.errors(generator, size)
                result[number, chosen == point] = (
                    draws + units[number].offset + smoothed[-1] + linear @ unexplained
                )
            advance(1)
    if problem.targets is None:
        add_polar_waves(problem.sites, fitted.values, result)
    return _without_unknown_targets(problem, result)


def simulate_block(problem: SpatialProblem, seeds: list, advance: Callable[[int], None]) -> Array:
    """A prior draw at the sites for each seed."""
    model, discretised = problem.spec.model, problem.discretised()
    practical_range, sigma = fixed(model.range), fixed(model.sigma)
    assert practical_range is not None and sigma is not None
    engine = discretised.engine(np.zeros(problem.sites.size, dtype=bool))
    prior = engine.condition(practical_range, 1.0)
    scale = sigma / math.sqrt(discretised.precision.variance(practical_range))
    result = np.empty((len(seeds), problem.sites.size))
    for number, seed in enumerate(seeds):
        result[number] = prior.errors(np.random.default_rng(seed), 1)[0]
        advance(1)
    return _without_unknown_targets(problem, scale * result + (fixed(model.intercept) or 0.0))


def _without_unknown_targets(problem: SpatialProblem, result: Array) -> Array:
    targets = problem.targets or problem.sites
    if not targets.rectilinear:
        result[..., np.isnan(targets.x) | np.isnan(targets.y)] = np.nan
    return result


def _mean_alone(fitted: Fitted, number: int) -> Array:
    linear = fitted.design[number, 0, INTERCEPT:]
    return linear[0] + linear[1:] @ fitted.target_covariates[number % len(fitted.target_covariates)]


def _groups(problem: SpatialProblem, fitted: Fitted) -> Iterator[_Group]:
    by_level = defaultdict(list)
    for number, (design, weights) in enumerate(
        zip(fitted.design, fitted.design_weight, strict=True)
    ):
        if np.isfinite(design).all():
            by_level[problem.mesh_level(math.exp(weights @ np.log(design[:, RANGE])))].append(
                number
            )
    has_intercept = fixed(problem.spec.model.intercept) is None
    zeros = np.zeros(fitted.covariates.shape[1])
    for level, numbers in by_level.items():
        discretised = problem.discretised(level)
        units: list = [None] * len(fitted.values)
        for number in numbers:
            own = fitted.covariates[None, number % len(fitted.covariates)]
            values, covariates, status = clean(
                fitted.values[None, number], own, discretised.readout
            )
            offset = fitted.design_weight[number] @ fitted.design[number, :, INTERCEPT]
            units[number] = Unit(
                status, values, covariates, has_intercept, offset, 1.0, zeros, zeros + 1
            )
        usable = [number for number in numbers if units[number].status != Status.INFINITE_VALUES]
        for members in group_by_mask(units, usable, keep_empty=True):
            stacked = stack(units, members, problem.spec.covariates_vary)
            yield _Group(discretised, discretised.engine(stacked.observed), stacked, units)


def _scales_and_ratios(
    precision: MaternPrecision, design: Array, floor: float
) -> tuple[Array, Array]:
    """s² and the noise ratio at each design point."""
    scales = design[:, SIGMA] ** 2 / [precision.variance(value) for value in design[:, RANGE]]
    return scales, np.maximum(design[:, NOISE_SD] ** 2 / scales, NO_NOISE * floor)


def _target_design(fitted: Fitted, unit: Unit, number: int) -> Array:
    return unit.design(fitted.target_covariates[number % len(fitted.target_covariates)])


def _linear_part(fitted: Fitted, unit: Unit, number: int) -> tuple[Array, Array]:
    """The mean and covariance, at each design point, of the coefficients of the unit's design."""
    means = fitted.design[number, :, INTERCEPT:].copy()
    means[:, 0] -= unit.offset
    first = 1 - unit.has_intercept
    return means[:, first:].copy(), fitted.covariance[number, :, first:, first:].copy()


def _bracket(nodes: Array, points: Array, weights: Array) -> tuple[Array, int]:
    """Three nodes that span the points, and which of them is nearest to the points' mean."""
    centre = int(np.abs(nodes - weights @ points).argmin())
    middle = min(max(centre, 1), nodes.size - 2)
    low = min(int(np.abs(nodes - points.min()).argmin()), middle - 1)
    high = max(int(np.abs(nodes - points.max()).argmin()), middle + 1)
    return nodes[[low, middle, high]], centre - middle + 1


def _cross(
    problem: SpatialProblem, ranges: Array, ratios: Array, weights: Array, floor: float
) -> tuple[list[tuple[float, float]], Array]:
    """The (range, noise ratio) nodes for one slice, and their weights at each design point."""
    spec = problem.spec
    range_nodes, by_range, range_centre = ranges[:1], np.ones((ranges.size, 1)), 0
    if fixed(spec.model.range) is None:
        logs = np.log(ranges / problem.diameter)
        nodes, range_centre = _bracket(_LOG_RANGES, logs, weights)
        range_nodes, by_range = problem.diameter * np.exp(nodes), lagrange_weights(nodes, logs)
    ratio_nodes, by_ratio, ratio_centre = ratios[:1], np.ones((ranges.size, 1)), 0
    if not (spec.is_fixed or spec.likelihood.noise_sd == 0):
        logs = np.log1p(ratios / floor)
        nodes, ratio_centre = _bracket(_LOG_NOISES, logs, weights)
        ratio_nodes, by_ratio = floor * np.expm1(nodes), lagrange_weights(nodes, logs)
    by_range[:, range_centre] += by_ratio[:, ratio_centre] - 1
    others = np.arange(ratio_nodes.size) != ratio_centre
    cross = [(value, ratio_nodes[ratio_centre]) for value in range_nodes]
    cross += [(range_nodes[range_centre], value) for value in ratio_nodes[others]]
    return cross, np.hstack([by_range, by_ratio[:, others]])


def _predict_group(
    problem: SpatialProblem,
    group: _Group,
    fitted: Fitted,
    result: Array,
    advance: Callable[[int], None],
) -> None:
    discretised, engine, stacked, units = group
    plans, wanted = [], defaultdict(list)
    for member, (number, _) in enumerate(stacked.members):
        design, weights = fitted.design[number], fitted.design_weight[number]
        scales, ratios = _scales_and_ratios(discretised.precision, design, engine.floor)
        cross, blend = _cross(problem, design[:, RANGE], ratios, weights, engine.floor)
        plans.append((cross, blend, scales))
        for node in cross:
            wanted[node].append(member)

    loaded = engine.load(stacked.columns)
    log_variances, shared, own = {}, {}, {}
    for node, members in wanted.items():
        try:
            conditioned = engine.condition(*node)
        except np.linalg.LinAlgError:
            continue
        # With the floor added, the log is smooth even where the variance goes to zero.
        log_variances[node] = np.log(conditioned.variance() + engine.floor)
        smoothed = conditioned.smooth(loaded, np.append(stacked.shared, stacked.own[members]))
        shared[node] = smoothed[: stacked.shared.size]
        parts = np.split(smoothed[stacked.shared.size :], len(members))
        own.update({(node, member): part for member, part in zip(members, parts, strict=True)})
        advance(0)

    for member, (number, _) in enumerate(stacked.members):
        cross, blend, scales = plans[member]
        if all(node in shared for node in cross):
            unit = units[number]
            smoothed = np.array([np.concatenate([shared[n], own[n, member]]) for n in cross])
            weights = fitted.design_weight[number].copy()
            _mix(
                blend, weights, scales, *_linear_part(fitted, unit, number),
                smoothed, np.array([log_variances[node] for node in cross]), engine.floor,
                _target_design(fitted, unit, number), result[number],
            )  # fmt: skip
            result[number, 0] += unit.offset
        advance(1)


@kernel
def _mix(
    blend: Array, weights: Array, scales: Array, coefficients: Array, covariances: Array,
    smoothed: Array, log_variances: Array, floor: float, design: Array, out: Array,
) -> None:  # fmt: skip
    """The mean and sd of the mixture. ``smoothed`` has the design's columns and then the data's."""
    count, targets = coefficients.shape[1], out.shape[1]
    here, variance, reference = (
        np.empty((count + 1, targets)),
        np.empty(targets),
        smoothed[0, count],
    )
    out[:] = 0.0
    for point in range(weights.size):
        here[:], variance[:] = 0.0, 0.0
        for node in range(blend.shape[1]):
            share = blend[point, node]
            for target in range(targets):
                variance[target] += share * log_variances[node, target]
            for row in range(count + 1):
                for target in range(targets):
                    here[row, target] += share * smoothed[node, row, target]
        for target in range(targets):
            variance[target] = scales[point] * max(math.exp(variance[target]) - floor, 0.0)
        for row in range(count):
            for target in range(targets):
                here[row, target] = design[row, target] - here[row, target]
                here[count, target] += coefficients[point, row] * here[row, target]
            for other in range(row + 1):
                share = covariances[point, row, other] * (1 if other == row else 2)
                for target in range(targets):
                    variance[target] += share * here[row, target] * here[other, target]
        for target in range(targets):
            shift = here[count, target] - reference[target]
            out[0, target] += weights[point] * shift
            out[1, target] += weights[point] * (variance[target] + shift**2)
    for target in range(targets):
        spread = out[1, target] - out[0, target] ** 2
        out[1, target] = 0.0 if spread < 0 else math.sqrt(spread)
        out[0, target] += reference[target]
