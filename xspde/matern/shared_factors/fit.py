"""Fitting a Gaussian Matérn model to a block of slices."""

import itertools
import math
from collections import Counter, OrderedDict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xspde import priors
from xspde._types import Array
from xspde.geometry.sites import EARTH_RADIUS_KM
from xspde.geometry.window import window
from xspde.inference.prior_terms import flat_terms, prior_terms
from xspde.inference.summaries import MEDIAN, STATISTICS
from xspde.matern.engines.base import Conditioned, Request
from xspde.matern.engines.dense import grams, shares_network
from xspde.matern.pools import Pool, group_by_mask, stack
from xspde.matern.problem import FEWEST_EDGES_PER_RANGE, MOST_DIAMETERS_PER_RANGE, SpatialProblem
from xspde.matern.shared_factors import density, search
from xspde.matern.shared_factors.density import Setting
from xspde.matern.shared_factors.results import (
    NOISE_SD,
    RANGE,
    SIGMA,
    PoolPosterior,
    Results,
    posterior_results,
    store_constant,
)
from xspde.models.base import fixed
from xspde.progress import advance, uncounted
from xspde.status import Status

_KEPT_FACTOR_BYTES = 300e6
_SUMMARISED_AT_ONCE = 24
# With more values than the first, a fit to about the second's saves more factors than it costs.
_LARGE, _WINDOW = 20_000, 4000


def fit_block(
    problem: SpatialProblem, values: Array, covariates: Array, rough: bool = False
) -> Results:
    """Fit ``(pools, pooled slices, sites)`` values.

    ``covariates`` is ``(pools, pooled slices, covariates, sites)``, where the first two have length
    1 if they are the same for all. A ``rough`` fit may miss the tails.
    """
    results = Results.empty(len(values), covariates.shape[2])
    for batch in batches(problem, *screened_pools(problem, values, covariates, results)):
        detail: search.Detail = "rough" if rough else "cross" if batch.is_large else "full"
        for failed, fits in batch.posteriors(batch.starts(), detail):
            results.status[failed] = Status.NOT_CONVERGED
            if fits:
                posterior_results(results, fits, problem.spec)
            for number in (fit.number for fit in fits):
                results.status[number] = resolution_status(problem, results.summary[number])
            advance(len(failed) + len(fits))
    return results


def screened_pools(
    problem: SpatialProblem, values: Array, covariates: Array, results: Results
) -> tuple[list[Pool], list[int]]:
    """The pools, and which of them need a fit. The others' results are stored."""
    spec, obs_operator = problem.spec, problem.engines().obs_operator
    intercept, spare = fixed(spec.model.intercept), 0 if spec.is_fixed else 3
    pools = [
        Pool.of(
            obs_operator.drop_copies(pool), covariates[number % len(covariates)], intercept, spare
        )
        for number, pool in enumerate(values)
    ]
    results.status[:] = [pool.mean.status for pool in pools]
    for number, pool in enumerate(pools):
        if pool.mean.status == Status.CONSTANT:
            store_constant(results, number, pool, spec)

    usable = [number for number, pool in enumerate(pools) if pool.mean.status == Status.OK]
    advance(len(pools) - len(usable))
    return pools, usable


def batches(
    problem: SpatialProblem, pools: list[Pool], chosen: list[int], range_steps: float = 1.0
) -> Iterator["Batch"]:
    """Group the ``chosen`` pools by the factors that they can share, on `search.lattice`."""
    batch = partial(Batch, problem, pools, range_steps)

    def part(members: list[tuple[int, int]]) -> _Part:
        stacked = stack(pools, members, problem.spec.covariates_vary)
        engine = problem.engines().choose(stacked.observed, slices=problem.spec.slices)
        request = Request(engine, engine.load(stacked.columns), stacked.shared, stacked.own)
        return _Part([number for number, _ in members], request)

    if chosen and len(pools[0].values) > 1:
        for number in chosen:
            yield batch([part(group) for group in group_by_mask(pools, [number])])
        return
    outages = []
    for one in map(part, group_by_mask(pools, chosen)):
        if shares_network(one.request.engine):
            outages.append(one)
        else:
            yield batch([one])
    if outages:
        yield batch(outages)


class _Part(NamedTuple):
    """Slices with one mask, and the pool of each."""

    numbers: list[int]
    request: Request


class Batch:
    """Pools that walk on one lattice: one pool with any masks, or single slices whose engines
    share their factors."""

    def __init__(
        self, problem: SpatialProblem, pools: list[Pool], range_steps: float, parts: list[_Part]
    ) -> None:
        self._problem, self._requests = problem, [part.request for part in parts]
        counts: Counter[int] = Counter()
        for numbers, request in parts:
            for number in numbers:
                counts[number] += request.engine.count
        self._numbers = list(counts)
        self._pools = [pools[number] for number in self._numbers]
        self._ends = np.cumsum([0, *(len(part.numbers) for part in parts)])
        floor = min(request.engine.floor for request in self._requests)
        self._settings = [_setting(problem, pools[n], count, floor) for n, count in counts.items()]
        count = counts[self._numbers[0]]
        self.is_large = min(count, problem.sites.size) > _LARGE
        if len(self._pools[0].values) == 1 and shares_network(parts[0].request.engine):
            count = problem.sites.size  # the same lattice, whatever the outages
        known_range = fixed(problem.spec.model.range)
        self._nodes = search.lattice(
            self._settings[0], count, known_range, problem.edges, problem.diameter, range_steps
        )
        self._log_scales = np.log([pool.mean.scale for pool in self._pools])
        self._intercept_maps = np.array([pool.mean.to_raw()[0][0] for pool in self._pools])
        self._offsets = np.array([pool.mean.offset for pool in self._pools])
        self._kept: OrderedDict[search.Node, Conditioned] = OrderedDict()
        self._covariances: dict[tuple[search.Node, int], Array] = {}

    def starts(self) -> dict[int, Array | None]:
        """For large pools, the peaks of their fits in a window, in the coordinates of `density`."""
        problem, setting, pools = self._problem, self._settings[0], self._pools
        is_cheap = problem.engines().zonal is not None and not np.isnan(pools[0].values).any()
        if not self.is_large or is_cheap or problem.spec.is_fixed:
            return {}
        sites, kept = window(problem.sites, np.isfinite(pools[0].values).sum(axis=0) > 0, _WINDOW)
        values = np.array([pool.values[:, kept] for pool in pools])
        own = pools if problem.spec.covariates_vary else pools[:1]
        covariates = np.array([pool.covariates[..., kept] for pool in own])
        with uncounted():
            found = fit_block(SpatialProblem(problem.spec, sites), values, covariates, rough=True)
        starts: dict[int, Array | None] = {}
        for number, row in zip(self._numbers, found.summary[..., MEDIAN], strict=True):
            if np.isfinite(row).all():
                u = math.log(row[RANGE])
                scale = row[SIGMA] * math.exp(-density.log_variance(setting, u) / 2)
                b = math.asinh(row[NOISE_SD] / scale / math.sqrt(setting.floor))
                starts[number] = np.array([u, b])
        return starts

    def posteriors(
        self, starts: Mapping[int, Array | None], detail: search.Detail
    ) -> Iterator[tuple[list[int], list[PoolPosterior]]]:
        """The pools that failed and the others' posteriors, a few at a time. ``starts`` and
        ``detail`` are as in `search.walk`."""

        def evaluate(node: search.Node, fits: Array) -> Array:
            advance()
            return self._sufficient_statistics(node, fits)

        known: dict[int, dict[search.Node, Array]] = {i: {} for i in range(len(self._pools))}
        walks = {
            i: search.walk(self._nodes, self._settings[i], known[i], starts.get(n), detail)
            for i, n in enumerate(self._numbers)
        }
        finishing = search.walk_together(walks, known, evaluate)
        while finished := list(itertools.islice(finishing, _SUMMARISED_AT_ONCE)):
            failed, fits = [], []
            for index, grid in finished:
                number, pool = self._numbers[index], self._pools[index]
                if grid is None:
                    failed.append(number)
                    continue
                unrelated = np.eye(pool.mean.coefficient_count)
                covariance = self._covariances.get((grid.node, index), unrelated)
                fits.append(PoolPosterior(number, pool, self._settings[index], grid, covariance))
            yield failed, fits

    def _grams(self, node: search.Node, fits: Array) -> tuple[Any, Any]:
        setting, u = self._settings[0], self._nodes.u[node[0]]
        ratio = density.log_noise_ratio(
            setting, density.log_variance(setting, u), self._nodes.b[node[1]]
        )
        at = fixed(self._problem.spec.model.range) or math.exp(u), math.exp(ratio)
        if len(self._pools) == 1:
            found = grams(self._requests, *at)
            total = sum(len(gram) * log_determinant for log_determinant, gram in found)
            return total, sum(gram.sum(axis=0, keepdims=True) for _, gram in found)
        if shares_network(self._requests[0].engine):
            requests = []
            for fit, part in zip(fits, np.searchsorted(self._ends, fits, "right") - 1, strict=True):
                request = self._requests[part]
                requests.append(request._replace(own=request.own[None, fit - self._ends[part]]))
            log_determinants, each = zip(*grams(requests, *at), strict=True)
            return np.array(log_determinants), np.concatenate(each)
        engine, loaded, shared, own = self._requests[0]
        conditioned = self._kept.pop(node) if node in self._kept else engine.condition(*at)
        self._kept[node] = conditioned
        while self._kept and len(self._kept) * conditioned.nbytes > _KEPT_FACTOR_BYTES:
            self._kept.popitem(last=False)
        gram = conditioned.gram(loaded, shared, own[fits])
        return conditioned.log_determinant, gram

    def _sufficient_statistics(self, node: search.Node, fits: Array) -> Array:
        """The statistics of `density`, in the data's units; NaN where precision ran out."""
        size = self._pools[0].mean.coefficient_count
        statistics = np.zeros((fits.size, density.FIRST_COEFFICIENT + 2 * size))
        try:
            statistics[:, density.LOG_DETERMINANT], gram = self._grams(node, fits)
        except np.linalg.LinAlgError:
            return statistics + np.nan
        information, cross = gram[:, :size, :size].copy(), gram[:, :size, size]
        sign, statistics[:, density.LOG_INFORMATION] = np.linalg.slogdet(information)
        information[~(sign > 0)] = np.eye(size)
        covariance = np.linalg.inv(information)
        estimates = np.einsum("fij,fj->fi", covariance, cross)
        residual = gram[:, size, size] - (estimates * cross).sum(axis=1)
        if self._problem.spec.is_fixed:  # the mean may then explain everything
            residual = np.maximum(residual, 1e-300)
        estimates *= np.exp(self._log_scales[fits, None])
        maps = self._intercept_maps[fits]
        with np.errstate(invalid="ignore", divide="ignore"):
            statistics[:, density.LOG_RESIDUAL] = np.log(residual) + 2 * self._log_scales[fits]
            variances = np.log(np.einsum("fii->fi", covariance))
            statistics[:, density.FIRST_COEFFICIENT :] = np.hstack([estimates, variances])
            if self._pools[0].mean.has_intercept:
                intercepts = self._offsets[fits] + (maps * estimates).sum(axis=1)
                statistics[:, density.INTERCEPT] = intercepts
                spread = np.einsum("fi,fij,fj->f", maps, covariance, maps)
                statistics[:, density.LOG_INTERCEPT_VARIANCE] = np.log(spread)
        statistics[~(sign > 0)] = np.nan
        if size > 1:
            self._covariances.update(
                {(node, int(fit)): c for fit, c in zip(fits, covariance, strict=True)}
            )
        return statistics


def _setting(problem: SpatialProblem, pool: Pool, count: int, floor: float) -> Setting:
    spec, dimension = problem.spec, problem.elements.dimension
    model, bayesian = spec.model, spec.method != "ml"
    given = model.range, model.sigma, spec.likelihood.noise_sd
    stated = list(zip(given, problem.default_priors(pool.mean.scale).values(), strict=True))
    if isinstance(model.range, priors.LogNormalKappa):
        median = math.sqrt(8 * spec.smoothness) * math.exp(-model.range.mean)
        stated[0] = (None, priors.LogNormal(median, model.range.sd))  # type: ignore[assignment]
    if isinstance(model.sigma, priors.LogNormalTau):
        stated[1] = (None, priors.LogNormal(math.exp(-model.sigma.mean), model.sigma.sd))  # type: ignore[assignment]
    terms = [
        flat_terms() if isinstance(own, float) else prior_terms(own or default, dimension)
        for own, default in stated
    ]
    intercept = model.intercept if bayesian and isinstance(model.intercept, priors.Normal) else None
    sigma, noise_sd = (
        math.nan if fixed(p) is None else p for p in (model.sigma, spec.likelihood.noise_sd)
    )
    return Setting(
        smoothness=spec.smoothness,
        dimension=dimension,
        sphere=problem.sites.manifold == "sphere",
        floor=floor,
        degrees_of_freedom=float(count - pool.mean.coefficient_count * bayesian),
        sigma=sigma,  # type: ignore[arg-type]
        noise_sd=noise_sd,  # type: ignore[arg-type]
        bayesian=bayesian,
        priors=np.array(terms),
        prior_is_on_scale=isinstance(model.sigma, priors.LogNormalTau),
        intercept_mean=intercept.mean if intercept else 0.0,
        intercept_sd=intercept.sd if intercept else math.nan,
        constant=bayesian * pool.mean.log_flat_prior(intercept is not None),
    )


def resolution_status(problem: SpatialProblem, summary: Array) -> Status:
    """Whether the mesh and the domain can show the range in a ``(parameters, statistics)`` fit."""
    low = STATISTICS.index("q025")
    practical_range, sigma, _, noise_sd = summary[:4]
    if practical_range[MEDIAN] < FEWEST_EDGES_PER_RANGE * problem.usual_edge:
        return Status.RANGE_BELOW_MESH
    if fixed(problem.spec.model.range) is not None:
        return Status.OK
    # Data that look like white noise say nothing of the range, but that it is short.
    if fixed(problem.spec.model.sigma) is None and sigma[low] < 0.03 * noise_sd[MEDIAN]:
        return Status.RANGE_BELOW_MESH
    longest = math.pi * EARTH_RADIUS_KM if problem.sites.manifold == "sphere" else math.inf
    if practical_range[MEDIAN] > min(MOST_DIAMETERS_PER_RANGE * problem.diameter, longest):
        return Status.RANGE_BEYOND_DOMAIN
    return Status.OK
