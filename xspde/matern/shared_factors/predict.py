"""Predicting from a fitted Gaussian Matérn model.

A prediction mixes the conditional Gaussians at a fit's design points. Each is interpolated from
five factors, in a cross on a fixed lattice, so that slices with like parameters share them.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.inference.linear_mean import LinearMean
from xspde.matern.engines.base import Engine
from xspde.matern.engines.choice import Engines
from xspde.matern.engines.dense import shares_network
from xspde.matern.pools import Pool, Stack, group_by_mask, stack
from xspde.matern.precision import MaternPrecision
from xspde.matern.problem import SpatialProblem
from xspde.matern.shared_factors.density import NO_NOISE
from xspde.matern.shared_factors.quadrature import lagrange_weights
from xspde.matern.shared_factors.results import INTERCEPT, NOISE_SD, RANGE, SIGMA
from xspde.models.base import fixed
from xspde.progress import advance

_LOG_RANGES = 0.35 * np.arange(-60, 61)
# log(1 + t / floor); closer near zero, where the sd at an observed site is the noise's.
_LOG_NOISES = np.concatenate([[NO_NOISE, 0.05, 0.25, 0.6], 1.1 + 0.6 * np.arange(200)])


class Fitted(NamedTuple):
    """Slices with their fit, in the data's units. Covariates have one row unless they vary."""

    values: Array  # (slices, sites)
    covariates: Array  # (slices or 1, covariates, sites)
    target_covariates: Array  # (slices or 1, covariates, targets)
    design: Array  # (slices, points, parameters)
    design_weight: Array  # (slices, points)
    covariance: Array  # (slices, points, coefficients, coefficients)


class _Group(NamedTuple):
    """Slices that share a mesh and a mask."""

    engines: Engines
    engine: Engine
    stacked: Stack
    pools: list[Pool]


def predict_block(problem: SpatialProblem, fitted: Fitted) -> Array:
    """The ``(slices, 2, targets)`` means and sds."""
    result = np.full((len(fitted.values), 2, fitted.target_covariates.shape[-1]), np.nan)
    for number in np.flatnonzero(fitted.design[:, 0, SIGMA] == 0).tolist():
        result[number, 0], result[number, 1] = _mean_alone(fitted, number), 0.0
    outages = defaultdict(list)
    for group in _groups(problem, fitted):
        if shares_network(group.engine):
            outages[group.engines].append(group)
        else:
            _predict_groups(problem, [group], fitted, result)
    for groups in outages.values():
        _predict_groups(problem, groups, fitted, result)
    return result


def simulate_block(problem: SpatialProblem, generators: list) -> Array:
    """A prior draw at the sites for each generator."""
    model, engines = problem.spec.model, problem.engines()
    practical_range, sigma = fixed(model.range), fixed(model.sigma)
    assert practical_range is not None and sigma is not None
    engine = engines.choose(np.zeros(problem.sites.size, dtype=bool))
    prior = engine.condition(practical_range, 1.0)
    scale = sigma / math.sqrt(engines.precision.variance(practical_range))
    result = np.empty((len(generators), problem.sites.size))
    for number, generator in enumerate(generators):
        result[number] = prior.errors(generator, 1)[0]
        advance(1)
    return scale * result + (fixed(model.intercept) or 0.0)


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
    for level, numbers in by_level.items():
        engines = problem.engines(level)
        pools: list = [None] * len(fitted.values)
        for number in numbers:
            own = fitted.covariates[None, number % len(fitted.covariates)]
            values = engines.obs_operator.drop_copies(fitted.values[None, number])
            offset = fitted.design_weight[number] @ fitted.design[number, :, INTERCEPT]
            pools[number] = Pool(values, own, LinearMean.raw(has_intercept, offset, own.shape[1]))
        for members in group_by_mask(pools, numbers, keep_empty=True):
            stacked = stack(pools, members, problem.spec.covariates_vary)
            engine = engines.choose(stacked.observed, slices=problem.spec.slices)
            yield _Group(engines, engine, stacked, pools)


def _scales_and_ratios(
    precision: MaternPrecision, design: Array, floor: float
) -> tuple[Array, Array]:
    """s² and the noise ratio at each design point."""
    scales = design[:, SIGMA] ** 2 / [precision.variance(value) for value in design[:, RANGE]]
    return scales, np.maximum(design[:, NOISE_SD] ** 2 / scales, NO_NOISE * floor)


def _target_design(fitted: Fitted, pool: Pool, number: int) -> Array:
    return pool.mean.design(fitted.target_covariates[number % len(fitted.target_covariates)])


def _linear_part(fitted: Fitted, pool: Pool, number: int) -> tuple[Array, Array]:
    """The mean and covariance, at each design point, of the coefficients of the pool's design."""
    means = fitted.design[number, :, INTERCEPT:].copy()
    means[:, 0] -= pool.mean.offset
    first = 1 - pool.mean.has_intercept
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


def _predict_groups(
    problem: SpatialProblem, groups: list[_Group], fitted: Fitted, result: Array
) -> None:
    """The groups share their factors, so each node is visited once for all of them."""
    plans = {}
    wanted: dict[tuple[float, float], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, (engines, engine, stacked, _) in enumerate(groups):
        for member, (number, _) in enumerate(stacked.members):
            design, weights = fitted.design[number], fitted.design_weight[number]
            scales, ratios = _scales_and_ratios(engines.precision, design, engine.floor)
            cross, blend = _cross(problem, design[:, RANGE], ratios, weights, engine.floor)
            plans[index, member] = cross, blend, scales
            for node in cross:
                wanted[node][index].append(member)

    loaded = [group.engine.load(group.stacked.columns) for group in groups]
    log_variances, shared, own = {}, {}, {}
    for node in sorted(wanted):
        for index, members in wanted[node].items():
            _, engine, stacked, _ = groups[index]
            try:
                conditioned = engine.condition(*node)
                # With the floor added, the log is smooth even where the variance goes to zero.
                log_variances[node, index] = np.log(conditioned.variance() + engine.floor)
            except np.linalg.LinAlgError:
                continue
            columns = np.append(stacked.shared, stacked.own[members])
            smoothed = conditioned.smooth(loaded[index], columns)
            shared[node, index] = smoothed[: stacked.shared.size]
            parts = np.split(smoothed[stacked.shared.size :], len(members))
            own.update({(node, index, m): part for m, part in zip(members, parts, strict=True)})
        advance()

    for (index, member), (cross, blend, scales) in plans.items():
        _, engine, stacked, pools = groups[index]
        if all((node, index) in shared for node in cross):
            number = stacked.members[member][0]
            pool, weights = pools[number], fitted.design_weight[number].copy()
            smoothed = np.array(
                [np.vstack([shared[n, index], own[n, index, member]]) for n in cross]
            )
            _mix(
                blend, weights, scales, *_linear_part(fitted, pool, number),
                smoothed, np.array([log_variances[node, index] for node in cross]), engine.floor,
                _target_design(fitted, pool, number), result[number],
            )  # fmt: skip
            result[number, 0] += pool.mean.offset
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
