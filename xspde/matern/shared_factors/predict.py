"""Predicting from a fitted Gaussian Matérn model.

A prediction mixes the conditional Gaussians at a fit's design points. Each is interpolated from
five factors in a cross on a fixed lattice, or seven if the smoothness is estimated, so that slices
with like parameters share them.
"""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from xspde._types import Array
from xspde.inference.linear_mean import LinearMean
from xspde.matern.covariance import log_unit_variance
from xspde.matern.engines.base import FEW_SLICES, Engine
from xspde.matern.engines.choice import Engines
from xspde.matern.engines.dense import DenseEngine, shares_network
from xspde.matern.pools import Pool, Stack, group_by_mask, stack
from xspde.matern.problem import SpatialProblem
from xspde.matern.shared_factors.density import NO_NOISE
from xspde.matern.shared_factors.nodes import SMOOTHNESSES, Smoothnesses
from xspde.matern.shared_factors.quadrature import lagrange_weights
from xspde.matern.shared_factors.results import INTERCEPT, NOISE_SD, RANGE, SIGMA, SMOOTHNESS
from xspde.models.base import fixed
from xspde.progress import advance, uncounted

# A posterior sd, in the log of a variance's root, whose square changes a prediction's sd by 1%.
_NARROW = 0.1
# The dense engine's variances change between nodes as they do at a sample: so many groups of so
# many targets, with like variances. On 500 points, sds then move by 0.5% on average.
_SAMPLE = 16, 12
# So many slices with an estimated smoothness need fewer shared factors than one of its own each.
_MANY_SLICES = 40
_TARGETS_AT_ONCE = 8192  # in a mixture, which keeps its arrays in cache
_STRIDE = 4  # in the nodes of the smoothness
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


# A node of `SMOOTHNESSES`, or None where that is fixed; a range; and a noise ratio over the floor.
_Node = tuple[int | None, float, float]


class _Group(NamedTuple):
    """Slices that share a mesh and a mask. Their ``engine`` is for a node of the smoothness."""

    level: int | None
    engine: Callable[[int | None], Engine]
    stacked: Stack
    pools: list[Pool]


class _Plan(NamedTuple):
    """One slice's nodes, their weights at each design point, and each point's variance on the
    finest scale."""

    cross: list[_Node]
    blend: Array
    scales: Array


def predict_block(problem: SpatialProblem, fitted: Fitted) -> Array:
    """The ``(slices, 2, targets)`` means and sds."""
    result = np.full((len(fitted.values), 2, fitted.target_covariates.shape[-1]), np.nan)
    for number in np.flatnonzero(fitted.design[:, 0, SIGMA] == 0).tolist():
        result[number, 0], result[number, 1] = _mean_alone(fitted, number), 0.0
    outages, is_few = defaultdict(list), problem.spec.slices <= FEW_SLICES
    for group in _groups(problem, fitted):
        engine = None if problem.sites.rectilinear else group.engine(None)
        if engine is not None and shares_network(engine):
            outages[group.level].append(group)
        elif isinstance(engine, DenseEngine) and is_few and engine.system.has_costly_variances:
            for member in range(len(group.stacked.members)):
                with contextlib.suppress(np.linalg.LinAlgError):
                    _predict_alone(problem, group, member, fitted, result)
                advance(1)
        else:
            _predict_groups(problem, [group], fitted, result)
    for groups in outages.values():
        _predict_groups(problem, groups, fitted, result)
    return result


def predict_narrow(problem: SpatialProblem, fitted: Fitted, out: Array) -> Fitted:
    """With an estimated smoothness, fill ``out`` for the slices whose design is one point, if there
    are many. Gives the rest, whose posteriors are too wide for a cross or whose factors failed."""
    is_narrow = (fitted.design_weight[:, :1, None] == 1) & (problem.spec.slices >= _MANY_SLICES)
    if is_narrow.any():
        narrow = fitted._replace(design=np.where(is_narrow, fitted.design, np.nan))
        with uncounted():
            out[:] = predict_block(problem, narrow)
    is_done = is_narrow & ~np.isnan(out).all(axis=(1, 2), keepdims=True)
    return fitted._replace(design=np.where(is_done, np.nan, fitted.design))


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
            level = problem.mesh_level(math.exp(weights @ np.log(design[:, RANGE])))
            by_level[level].append(number)
    has_intercept = fixed(problem.spec.model.intercept) is None
    for level, numbers in by_level.items():
        pools: list = [None] * len(fitted.values)
        for number in numbers:
            own = fitted.covariates[None, number % len(fitted.covariates)]
            values = problem.engines(level).obs_operator.drop_copies(fitted.values[None, number])
            offset = fitted.design_weight[number] @ fitted.design[number, :, INTERCEPT]
            pools[number] = Pool(values, own, LinearMean.raw(has_intercept, offset, own.shape[1]))
        engines = cache(Smoothnesses(problem, level).engines)
        for members in group_by_mask(pools, numbers, keep_empty=True):
            stacked = stack(pools, members, problem.spec.covariates_vary)
            choose = partial(_engine, engines, stacked.observed, problem.spec.slices)
            yield _Group(level, cache(choose), stacked, pools)


def _engine(
    engines: Callable[[int | None], Engines], observed: Array, slices: int, node: int | None
) -> Engine:
    return engines(node).choose(observed, slices=slices)


def _target_design(fitted: Fitted, pool: Pool, number: int) -> Array:
    return pool.mean.design(fitted.target_covariates[number % len(fitted.target_covariates)])


def _linear_part(fitted: Fitted, pool: Pool, number: int) -> tuple[Array, Array]:
    """The mean and covariance, at each design point, of the coefficients of the pool's design."""
    means = fitted.design[number, :, INTERCEPT:].copy()
    means[:, 0] -= pool.mean.offset
    first = 1 - pool.mean.has_intercept
    return means[:, first:], fitted.covariance[number, :, first:, first:]


def _bracket(nodes: Array, points: Array, weights: Array) -> tuple[Array, Array, int]:
    """Three nodes that span the points: their indices, their weights at each point, and which of
    them is nearest to the points' mean."""
    centre = int(np.abs(nodes - weights @ points).argmin())
    middle = min(max(centre, 1), nodes.size - 2)
    low = min(int(np.abs(nodes - points.min()).argmin()), middle - 1)
    high = max(int(np.abs(nodes - points.max()).argmin()), middle + 1)
    three = np.array([low, middle, high])
    return three, lagrange_weights(nodes[three], points), centre - middle + 1


def _plan(problem: SpatialProblem, group: _Group, design: Array, weights: Array) -> _Plan:
    spec, alone = problem.spec, np.ones((len(design), 1))
    axes: list[tuple[list, Array, int]] = [([None], alone, 0)]
    if fixed(spec.model.smoothness) is None:
        three, *rest = _bracket(SMOOTHNESSES[::_STRIDE], design[:, SMOOTHNESS].copy(), weights)
        axes = [((_STRIDE * three).tolist(), *rest)]  # type: ignore[list-item]
    floors = np.exp(axes[0][1] @ np.log([group.engine(node).floor for node in axes[0][0]]))
    place = problem.elements.dimension, problem.sites.manifold == "sphere"
    units = [log_unit_variance(math.log(p[RANGE]), p[SMOOTHNESS], *place) for p in design]
    scales = floors * design[:, SIGMA] ** 2 / np.exp(units)
    ratios = np.maximum(design[:, NOISE_SD] ** 2 / scales, NO_NOISE)

    logs, noises = np.log(design[:, RANGE] / problem.diameter), np.log1p(ratios)
    mean_ratio = np.average(ratios, weights=weights * scales)
    axes += [([design[0, RANGE]], alone, 0), ([mean_ratio], alone, 0)]

    def is_known(values: Array) -> bool:
        """Whether a few slices may each have one node of their own, in place of three."""
        sd = math.sqrt(weights @ (values - weights @ values) ** 2)
        return spec.slices <= FEW_SLICES and sd < _NARROW

    if fixed(spec.model.range) is None:
        three, blend, centre = _bracket(_LOG_RANGES, logs, weights)
        axes[1] = list(problem.diameter * np.exp(_LOG_RANGES[three])), blend, centre
        if is_known(max(design[0, SMOOTHNESS], 1) * logs):
            axes[1] = [problem.diameter * math.exp(weights @ logs)], alone, 0
    if spec.likelihood.noise_sd == 0:
        axes[2] = [NO_NOISE], alone, 0
    elif spec.is_fixed:
        axes[2] = [ratios[0]], alone, 0
    elif not is_known(noises):
        three, blend, centre = _bracket(_LOG_NOISES, noises, weights)
        axes[2] = list(np.expm1(_LOG_NOISES[three])), blend, centre

    middle = [nodes[centre] for nodes, _, centre in axes]
    cross: dict = defaultdict(float, {tuple(middle): 1.0 - len(axes)})
    for axis, (nodes, blend, _) in enumerate(axes):
        for node, column in zip(nodes, blend.T, strict=True):
            cross[(*middle[:axis], node, *middle[axis + 1 :])] += column
    return _Plan(list(cross), np.column_stack(list(cross.values())), scales)


def _predict_groups(
    problem: SpatialProblem, groups: list[_Group], fitted: Fitted, result: Array
) -> None:
    """The groups share their factors, so each node is visited once for all of them."""
    plans: dict[tuple[int, int], _Plan] = {}
    wanted: dict[_Node, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, group in enumerate(groups):
        for member, (number, _) in enumerate(group.stacked.members):
            design, weights = fitted.design[number], fitted.design_weight[number]
            plans[index, member] = _plan(problem, group, design, weights)
            for node in plans[index, member].cross:
                wanted[node][index].append(member)

    log_variances, shared, own = {}, {}, {}
    for smoothness, nodes in itertools.groupby(sorted(wanted), key=lambda node: node[0]):
        loaded = {}
        for node, index, members in ((n, *pair) for n in nodes for pair in wanted[n].items()):
            engine, stacked = groups[index].engine(smoothness), groups[index].stacked
            if index not in loaded:
                loaded[index] = engine.load(stacked.columns)
            try:
                conditioned = engine.condition(node[1], node[2] * engine.floor)
                # With the floor added, the log is smooth even where the variance goes to zero.
                log_variances[node, index] = np.log1p(conditioned.variance() / engine.floor)
            except np.linalg.LinAlgError:
                continue
            columns = np.append(stacked.shared, stacked.own[members])
            smoothed = conditioned.smooth(loaded[index], columns)
            shared[node, index] = smoothed[: stacked.shared.size]
            parts = np.split(smoothed[stacked.shared.size :], len(members))
            own.update({(node, index, m): part for m, part in zip(members, parts, strict=True)})
            advance()

    for (index, member), plan in plans.items():
        if all((node, index) in shared for node in plan.cross):
            fields = [np.vstack([shared[n, index], own[n, index, member]]) for n in plan.cross]
            logs = [log_variances[node, index] for node in plan.cross]
            _store(groups[index], member, plan, fields, logs, fitted, result)
        advance(1)


def _predict_alone(
    problem: SpatialProblem, group: _Group, member: int, fitted: Fitted, result: Array
) -> None:
    """By the dense engine, whose variances cost far more than its means. They are exact at the
    middle of the cross, and the design averages away most of their change from there."""
    stacked, number = group.stacked, group.stacked.members[member][0]
    plan = _plan(problem, group, fitted.design[number], fitted.design_weight[number])
    columns, middle = np.append(stacked.shared, stacked.own[member]), plan.cross[0]
    fields, logs = {}, {}
    for node in sorted(plan.cross, key=lambda node: node[:2] != middle[:2]):
        engine = group.engine(node[0])
        conditioned: Any = engine.condition(node[1], node[2] * engine.floor)
        fields[node] = conditioned.smooth(engine.load(stacked.columns), columns)
        if node == middle:
            exact = logs[node] = np.log1p(conditioned.variance() / engine.floor)
            # The ranks crowd at the ends, where a few targets may lie far from all data.
            ranks = (1 - np.cos(np.linspace(0, np.pi, math.prod(_SAMPLE)))) / 2 * (exact.size - 1)
            sample = exact.argsort()[ranks.round().astype(int)]
        else:
            changes = np.log1p(conditioned.variance_at(sample) / engine.floor) - exact[sample]
            curve = (part.reshape(_SAMPLE).mean(axis=1) for part in (exact[sample], changes))
            logs[node] = exact + np.interp(exact, *curve)
        advance()
    smoothed, log_variances = ([part[node] for node in plan.cross] for part in (fields, logs))
    _store(group, member, plan, smoothed, log_variances, fitted, result)


def _store(
    group: _Group, member: int, plan: _Plan, fields: list[Array], log_variances: list[Array],
    fitted: Fitted, result: Array,
) -> None:  # fmt: skip
    """One slice's mean and sd, from its smoothed columns and log variances at its plan's nodes."""
    number = group.stacked.members[member][0]
    pool, weights = group.pools[number], fitted.design_weight[number]
    design, used = _target_design(fitted, pool, number), weights > 0
    coefficients, covariances = (part[used] for part in _linear_part(fitted, pool, number))
    for start in range(0, result.shape[2], _TARGETS_AT_ONCE):
        part = np.s_[..., start : start + _TARGETS_AT_ONCE]
        at_nodes = (np.array([one[part] for one in own]) for own in (fields, log_variances))
        smoothed, logs = (np.tensordot(plan.blend[used], table, 1) for table in at_nodes)
        variances = plan.scales[used, None] * np.maximum(np.exp(logs) - 1, 0)
        result[number][part] = _mix(
            weights[used], coefficients, covariances, smoothed, variances, design[part]
        )
    result[number, 0] += pool.mean.offset


def _mix(
    weights: Array, coefficients: Array, covariances: Array, smoothed: Array, variances: Array,
    design: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The mean and sd of a mixture. Each point has the mean's coefficients and their covariance,
    the smoothed columns of the ``design`` and then of the data, and the field's variances."""
    means, unexplained = smoothed[:, -1], design - smoothed[:, :-1]
    means += np.einsum("pc,pct->pt", coefficients, unexplained)
    variances += np.einsum("pcd,pct,pdt->pt", covariances, unexplained, unexplained)
    # Stored weights may be rounded, so they are applied only to differences.
    mean = means[0] + weights @ (means - means[0])
    means -= mean
    return mean, np.sqrt(np.maximum(weights @ (variances + means * means), 0))
