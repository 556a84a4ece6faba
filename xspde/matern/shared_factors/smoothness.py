"""An estimated smoothness as a third axis of the lattice on which slices share their factors.

A slice is fitted at four or more smoothnesses around its best. Its log evidence is interpolated
between them, which gives the smoothness its posterior. So is each quasi-random draw of the other
parameters, which follows their ridge even where the posteriors at two nodes do not overlap.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xspde._types import Array
from xspde.inference.prior_terms import log_prior, prior_terms
from xspde.inference.summaries import summarise
from xspde.matern.hyperparameters import SMOOTHNESS_PRIOR
from xspde.matern.pools import Pool
from xspde.matern.problem import SpatialProblem
from xspde.matern.shared_factors import density, fit, quadrature, search
from xspde.matern.shared_factors.nodes import SMOOTHNESSES, Smoothnesses
from xspde.matern.shared_factors.results import (
    INTERCEPT,
    NOISE_SD,
    SMOOTHNESS,
    PoolPosterior,
    Results,
    further_normals,
    posterior_results,
)
from xspde.matern.terms import MANY_VALUES
from xspde.progress import advance, uncounted
from xspde.status import Status

_LAST = SMOOTHNESSES.size - 1
# In nodes. The search begins at whole powers of the operator, which are several times cheaper.
_COARSE, _WHOLE = 4, 16
# Nodes may be this many posterior sds apart, and reach this far down in log density. On simulated
# grids, most medians are then within 0.2 sd of a fine grid's, and the worst within 0.5.
_WIDEST_STEP, _LEAST_FALL = 3.0, 4.0
_FEWEST_NODES, _CELLS = 4, 400
# By whether they are large. Few values have a wide posterior, which takes many nodes.
_FEWEST_POOLS = {False: 20, True: 5}
# Evidences are compared, so for this many sites the ranges lie this much closer than in one fit.
# At the usual steps a smooth field's is up to 2 off, which goes as the sites times step⁵.
_SITES, _RANGE_STEPS = 4500, 0.55
# With fewer sites than this, the first steps are twice as long, and may be so many sds.
_FEW_SITES, _WIDEST_LONG_STEP = 1000, 1.7

# A node of the smoothness, and whether a rough evidence will do.
_Wanted = tuple[int, bool]


class _Conditional(NamedTuple):
    """A pool's fit at one smoothness. A rough one has only its evidence and its peak."""

    log_evidence: float
    peak: Array  # the log range, and the noise coordinate of `density`
    draws: Array = np.empty(0)
    design: Array = np.empty(0)
    covariance: Array = np.empty(0)
    axes: tuple[bool, bool] = (True, True)  # whether the range and the noise ratio are free


def pays(problem: SpatialProblem, pooled: int) -> bool:
    """Whether there are so many pools that sharing costs less than a search for each."""
    is_large = problem.sites.size * pooled > MANY_VALUES
    return problem.spec.slices >= pooled * _FEWEST_POOLS[is_large]


def fit_block(problem: SpatialProblem, values: Array, covariates: Array, points: int) -> Results:
    """As `fit.fit_block`, with room for so many design ``points``."""
    results = Results.empty(len(values), covariates.shape[2], points=points)
    pools, usable = fit.screened_pools(problem, values, covariates, results)
    terms = prior_terms(problem.spec.model.smoothness or SMOOTHNESS_PRIOR)  # type: ignore[arg-type]
    prior, family = _Prior(terms), Smoothnesses(problem)
    first = _WHOLE // 2 * (problem.elements.dimension % 2)
    stride = _COARSE * (1 + (problem.sites.size < _FEW_SITES))
    known: dict[int, dict[_Wanted, _Conditional]] = {number: {} for number in usable}
    walks = {number: _walk(known[number], prior, first, stride) for number in usable}

    def evaluate(wanted: _Wanted, numbers: Array) -> list[_Conditional]:
        starts = {number: _start(known[number], wanted[0]) for number in numbers.tolist()}
        with uncounted():
            found = _fit_at(family.problem(wanted[0]), pools, starts, wanted[1])
        return [found[number] for number in numbers.tolist()]

    def coarseness(wanted: _Wanted) -> tuple[bool, int]:
        """Coarse nodes go first, so that each fine one is factorised once for all fits."""
        return wanted[1], math.gcd(wanted[0], stride)

    for number, window in search.walk_together(walks, known, evaluate, coarseness):
        results.status[number] = Status.NOT_CONVERGED
        if window:
            fits = [known[number][node, False] for node in window]
            is_large = int(np.count_nonzero(~np.isnan(pools[number].values))) > MANY_VALUES
            _combine(SMOOTHNESSES[window], fits, prior, is_large, results, number)
            results.status[number] = fit.resolution_status(problem, results.summary[number])
        advance(1)
    return results


class _Prior:
    """The log density of the smoothness, which its bounds cut."""

    def __init__(self, terms: Array) -> None:
        self._logs = np.log(np.geomspace(SMOOTHNESSES[0], SMOOTHNESSES[-1], 2001))
        table = np.array([log_prior(terms, value) for value in self._logs])
        self._table = table - math.log(np.trapezoid(np.exp(table - table.max()), self._logs))
        self._table -= table.max() + self._logs

    def __call__(self, smoothness: Array) -> Array:
        return np.interp(np.log(smoothness), self._logs, self._table)


def _start(known: dict[_Wanted, _Conditional], node: int) -> Array | None:
    """Where the peak should be at this node, from the pool's own earlier fits."""
    peaks = {at: one.peak for (at, _), one in known.items() if np.isfinite(one.log_evidence)}
    if not peaks:
        return None
    nodes = sorted(peaks)
    return np.array([np.interp(node, nodes, row) for row in np.array([peaks[n] for n in nodes]).T])


def _fit_at(
    problem: SpatialProblem, pools: list[Pool], starts: dict[int, Array | None], rough: bool
) -> dict[int, _Conditional]:
    found = dict.fromkeys(starts, _Conditional(-np.inf, np.zeros(2)))
    range_steps = _RANGE_STEPS * max(_SITES / problem.sites.size, 1) ** 0.2
    for batch in fit.batches(problem, pools, list(starts), range_steps):
        for _, fits in batch.posteriors(starts, "rough" if rough else "cross"):
            if rough:
                for one in fits:
                    evidence = quadrature.log_integral(one.grid.box, one.grid.log_density)
                    found[one.number] = _Conditional(evidence, one.grid.peak[:2])
            elif fits:
                found |= _summarised(fits, problem)
    return found


def _summarised(fits: list[PoolPosterior], problem: SpatialProblem) -> dict[int, _Conditional]:
    own = Results.empty(len(fits), fits[0].pool.mean.centres.size)
    numbered = [one._replace(number=row) for row, one in enumerate(fits)]
    draws = posterior_results(own, numbered, problem.spec)
    axes = not isinstance(problem.spec.model.range, float), density.noise_is_free(fits[0].setting)
    return {
        one.number: _Conditional(
            own.log_evidence[i], one.grid.peak[:2], draws[i], own.design[i], own.covariance[i], axes
        )
        for i, one in enumerate(fits)
    }


def _walk(
    known: dict[_Wanted, _Conditional], prior: _Prior, first: int, stride: int
) -> Generator[list[_Wanted], None, list[int]]:
    """Yields the fits that it needs in ``known``, and returns the nodes that span the posterior."""

    def heights(nodes: list[int], rough: bool) -> Array:
        return np.array([known[n, rough].log_evidence for n in nodes]) + prior(SMOOTHNESSES[nodes])

    whole = list(range(first or _WHOLE, _LAST + 1, _WHOLE))
    for count in (2, 3):
        yield [(node, True) for node in whole[:count]]
        if heights(whole[:count], True).argmax() == 0:
            break
    top: float = _first_guess(whole[:count], heights(whole[:count], True))
    while True:
        middle, seen = stride * round(top / stride), set()
        while (middle := min(max(middle, stride), _LAST - stride)) not in seen:
            seen.add(middle)
            three = [middle - stride, middle, middle + stride]
            yield [(node, False) for node in three]
            top, sd = _parabola(three, heights(three, False))
            middle = three[int(heights(three, False).argmax())]
        widest = sd * (_WIDEST_STEP if stride <= _COARSE else _WIDEST_LONG_STEP)
        # Rough fields differ the more, so a step is also small beside the smoothness itself.
        if stride == 1 or stride <= min(widest, max(top / 2.5, 2)):
            break
        stride //= 2
        if stride <= widest:  # likely the last, so ask early for what others may be asking too
            yield [(node, False) for node in _window(top, stride)]

    window, span, ends = _window(top, stride), (_FEWEST_NODES - 1) * stride, [0, _LAST]
    while True:
        yield [(node, False) for node in window]
        levels = heights(window, False)
        if not np.isfinite(levels).all():
            # Precision runs out first for the smoothest fields, so make those the end.
            ends[1] = window[int(np.isfinite(levels).argmin())] - stride
            window = list(range(min(window[0], ends[1] - span), ends[1] + 1, stride))
            if window[0] < 0:
                return []
            continue
        wider = [window[0] - stride] * bool(levels[0] > levels.max() - _LEAST_FALL) + window
        wider += [window[-1] + stride] * bool(levels[-1] > levels.max() - _LEAST_FALL)
        wider = [node for node in wider if ends[0] <= node <= ends[1]]
        if wider == window:
            return [] if window[int(levels.argmax())] == ends[1] < _LAST else window
        window = wider


def _window(top: float, stride: int) -> list[int]:
    """The fewest nodes that will do, around the ``top``."""
    span = (_FEWEST_NODES - 1) * stride
    low = min(max(stride * (math.floor(top / stride) - 1), 0), _LAST - span)
    return list(range(low, low + span + 1, stride))


def _first_guess(nodes: list[int], heights: Array) -> int:
    """Too rough a model loses far more than too smooth a one, so the curve is in 1 / smoothness."""
    if not np.isfinite(heights).all():
        return nodes[int(heights.argmax())]
    between = np.arange(nodes[0], nodes[-1] + 1)
    curve = quadrature.lagrange_weights(-1 / np.array(nodes), -1 / between) @ heights
    return int(between[curve.argmax()])


def _parabola(nodes: list[int], heights: Array) -> tuple[float, float]:
    """The top, between three even nodes, and the sd that the curvature implies."""
    step, best = nodes[1] - nodes[0], nodes[int(heights.argmax())]
    if not np.isfinite(heights).all() or (bend := heights @ [-1, 2, -1]) <= 0:
        return best, math.inf
    top = nodes[1] + step * (heights[2] - heights[0]) / (2 * bend)
    return min(max(top, nodes[0]), nodes[2]), step / math.sqrt(bend)


def _weights(nodes: Array, points: Array) -> Array:
    """For polynomials in the root of the smoothness, since rough fields differ the more."""
    return quadrature.lagrange_weights(np.sqrt(nodes), np.sqrt(points))


def _combine(
    nodes: Array, fits: list[_Conditional], prior: _Prior, is_large: bool,
    results: Results, number: int,
) -> None:  # fmt: skip
    """Store the posterior that the ``fits`` at these smoothnesses imply."""
    reach = np.diff(nodes)[[0, -1]] / 2 * [-1, 1]
    low, high = (nodes[[0, -1]] + reach).clip(SMOOTHNESSES[0], SMOOTHNESSES[-1])
    grid = np.linspace(low, high, _CELLS + 1)
    evidence = np.array([one.log_evidence for one in fits])
    log_density = _weights(nodes, grid) @ (evidence - evidence.max()) + prior(grid)
    heights = np.exp(log_density - log_density.max())
    levels = np.append(0, np.cumsum(heights[1:] + heights[:-1])) * (grid[1] - grid[0]) / 2
    results.log_evidence[number] = evidence.max() + log_density.max() + math.log(levels[-1])

    def at(scores: Array, table: Array) -> tuple[Array, Array]:
        """The weights of the nodes, and ``(nodes, parameters, points)`` interpolated with them."""
        smoothness = np.interp(ndtr(scores) * levels[-1], levels, grid)
        weights = _weights(nodes, smoothness)
        is_log = (np.arange(table.shape[1]) < INTERCEPT) & (table > 0).all(axis=(0, 2))
        logs = table.copy()
        logs[:, is_log] = np.log(table[:, is_log])
        values = np.einsum("pn,nip->ip", weights, logs)
        values[is_log] = np.exp(values[is_log])
        is_fixed = np.ptp(table, axis=(0, 2)) == 0
        values[is_fixed], values[SMOOTHNESS] = table[0, is_fixed], smoothness
        return weights, values

    draws = np.array([one.draws for one in fits])
    draws = at(further_normals(draws.shape[1] - INTERCEPT), draws)[1]
    results.summary[number] = summarise(draws)

    # The design is the third-order cubature rule, two points on each axis, or else one point. Those
    # of the fits form a square, of sqrt(3) sds, along the range and the noise.
    centre, others = 4, np.array([[1, 7], [3, 5]])[list(fits[0].axes)].ravel().tolist()
    picks = [centre] if is_large else [centre, centre, *others]
    scores, radius = np.zeros(len(picks)), math.sqrt(len(picks) / 2)
    scores[:2] = 0.0 if is_large else (-radius, radius)
    square = np.array([one.design for one in fits]).mT
    table, middle = square[..., picks], square[..., [centre]]
    table[:, INTERCEPT:] += (radius / math.sqrt(3) - 1) * (table - middle)[:, INTERCEPT:]
    with np.errstate(invalid="ignore"):  # a noise sd that is fixed at zero
        ratios = np.nan_to_num(table[:, :INTERCEPT] / middle[:, :INTERCEPT], nan=1.0)
    table[:, :INTERCEPT] = middle[:, :INTERCEPT] * ratios ** (radius / math.sqrt(3))
    weights, design = at(scores, table)
    if is_large and fits[0].axes[1]:  # the variance at an observed site is linear in the noise's
        design[NOISE_SD] = np.sqrt(np.mean(draws[NOISE_SD] ** 2))
    covariances = np.array([one.covariance[picks] for one in fits])
    sds = np.sqrt(np.einsum("npii->npi", covariances))
    # The sds are interpolated in logs, and the nearest node's correlations are kept.
    nearest = weights.argmax(axis=1), np.arange(len(picks))
    logs = np.log(np.where(sds > 0, sds, 1.0))
    growth = np.exp(np.einsum("pn,npi->pi", weights, logs) - logs[nearest])
    slots = np.arange(results.design.shape[1])
    results.design[number] = design.T[slots % len(picks)]
    covariance = covariances[nearest] * growth[:, :, None] * growth[:, None, :]
    results.covariance[number] = covariance[slots % len(picks)]
    results.design_weight[number] = (slots < len(picks)) / len(picks)
