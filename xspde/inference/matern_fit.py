"""Fitting a Gaussian Matérn model to a block of slices."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from xspde import priors
from xspde._types import Array
from xspde.geometry.sites import EARTH_RADIUS_KM
from xspde.inference import density, search
from xspde.inference.density import Setting
from xspde.inference.engine import Conditioned
from xspde.inference.matern_results import Results, Surveyed, constant_results, posterior_results
from xspde.inference.prior_terms import flat_terms, prior_terms
from xspde.inference.regression import Unit, group_by_mask, is_usable, make_unit, stack
from xspde.inference.spatial_problem import SpatialProblem, fixed
from xspde.inference.summaries import STATISTICS
from xspde.status import Status

_KEPT_FACTOR_BYTES = 300e6
_SUMMARISED_AT_ONCE = 24
# The default prior of a coefficient is flat, as high as a normal of this many data sds.
COEFFICIENT_SD = 100.0
_FEWEST_EDGES_PER_RANGE = 2.0
_MOST_DIAMETERS_PER_RANGE = 2.5


def fit_block(
    problem: SpatialProblem, values: Array, covariates: Array, advance: Callable[[int], None]
) -> Results:
    """Fit ``(units, pooled slices, sites)`` values.

    ``covariates`` is ``(units, pooled slices, covariates, sites)``, where the first two have length
    1 if they are the same for all. ``advance`` is told of each finished unit.
    """
    spec, readout = problem.spec, problem.discretised().readout
    intercept, spare = fixed(spec.model.intercept), 0 if spec.is_fixed else 3
    units = [
        make_unit(pool, covariates[number % len(covariates)], readout, intercept, spare)
        for number, pool in enumerate(values)
    ]
    results = Results.empty(len(units), covariates.shape[2])
    results.status[:] = [unit.status for unit in units]
    for number, unit in enumerate(units):
        if unit.status == Status.CONSTANT:
            constant_results(results, number, unit, spec)

    usable = [number for number, unit in enumerate(units) if is_usable(unit)]
    advance(len(units) - len(usable))
    if values.shape[1] == 1:
        batches = [[members] for members in group_by_mask(units, usable)]
    else:
        batches = [group_by_mask(units, [number]) for number in usable]
    for groups in batches:
        _Batch(problem, units, groups).fit(results, advance)
    return results


class _Batch:
    """Units that walk on one lattice: single slices with one mask, or one pool with any masks."""

    def __init__(
        self, problem: SpatialProblem, units: list[Unit], groups: list[list[tuple[int, int]]]
    ) -> None:
        self._problem = problem
        self._numbers = list(dict.fromkeys(number for group in groups for number, _ in group))
        self._units = [units[number] for number in self._numbers]
        self._parts = []
        for members in groups:
            stacked = stack(units, members, problem.spec.covariates_vary)
            engine = problem.discretised().engine(stacked.observed)
            self._parts.append((engine, engine.load(stacked.columns), stacked.shared, stacked.own))
        count = sum(engine.count * len(own) for engine, _, _, own in self._parts) // len(
            self._units
        )
        floor = min(engine.floor for engine, *_ in self._parts)
        self._settings = [_setting(problem, unit, count, floor) for unit in self._units]
        self._nodes = search.lattice(
            self._settings[0],
            count,
            fixed(problem.spec.model.range),
            problem.edges,
            problem.diameter,
        )
        self._log_scales = np.log([unit.scale for unit in self._units])
        self._intercept_maps = np.array([unit.to_raw()[0][0] for unit in self._units])
        self._offsets = np.array([unit.offset for unit in self._units])
        self._kept: OrderedDict[search.Node, Conditioned] = OrderedDict()
        self._covariances: dict[tuple[search.Node, int], Array] = {}

    def fit(self, results: Results, advance: Callable[[int], None]) -> None:
        def evaluate(node: search.Node, fits: Array) -> Array:
            advance(0)  # shows the bar during one long fit
            return self._channels(node, fits)

        walks = search.explore(self._nodes, self._settings, evaluate)
        while finished := list(itertools.islice(walks, _SUMMARISED_AT_ONCE)):
            fits = []
            for index, survey in finished:
                number, unit = self._numbers[index], self._units[index]
                if survey is None:
                    results.status[number] = Status.NOT_CONVERGED
                    continue
                unrelated = np.eye(unit.coefficient_count)
                covariance = self._covariances.get((survey.node, index), unrelated)
                fits.append(Surveyed(number, unit, self._settings[index], survey, covariance))
            if fits:
                posterior_results(results, fits, self._problem.spec)
            for number in (fit.number for fit in fits if fit.unit.status == Status.OK):
                results.status[number] = resolution_status(self._problem, results.summary[number])
            advance(len(finished))

    def _grams(self, node: search.Node, fits: Array) -> tuple[float, Array]:
        setting, u = self._settings[0], self._nodes.u[node[0]]
        ratio = density.log_noise_ratio(
            setting, density.log_variance(setting, u), self._nodes.b[node[1]]
        )
        at = fixed(self._problem.spec.model.range) or math.exp(u), math.exp(ratio)
        if len(self._units) == 1:
            log_determinant, gram = 0.0, np.zeros(1)
            for engine, loaded, shared, own in self._parts:
                conditioned = engine.condition(*at)
                gram = gram + conditioned.gram(loaded, shared, own).sum(axis=0, keepdims=True)
                log_determinant += len(own) * conditioned.log_determinant
            return log_determinant, gram
        engine, loaded, shared, own = self._parts[0]
        conditioned = self._kept.pop(node) if node in self._kept else engine.condition(*at)
        self._kept[node] = conditioned
        while self._kept and len(self._kept) * conditioned.nbytes > _KEPT_FACTOR_BYTES:
            self._kept.popitem(last=False)
        gram = conditioned.gram(loaded, shared, own[fits])
        return conditioned.log_determinant, gram

    def _channels(self, node: search.Node, fits: Array) -> Array:
        """The channels of `density`, in the data's units; NaN where precision ran out."""
        size = self._units[0].coefficient_count
        channels = np.zeros((fits.size, density.FIRST_COEFFICIENT + 2 * size))
        try:
            channels[:, density.LOG_DETERMINANT], gram = self._grams(node, fits)
        except np.linalg.LinAlgError:
            return channels + np.nan
        information, cross = gram[:, :size, :size].copy(), gram[:, :size, size]
        sign, channels[:, density.LOG_INFORMATION] = np.linalg.slogdet(information)
        information[~(sign > 0)] = np.eye(size)
        covariance = np.linalg.inv(information)
        estimates = np.einsum("fij,fj->fi", covariance, cross)
        residual = gram[:, size, size] - (estimates * cross).sum(axis=1)
        if self._problem.spec.is_fixed:  # the mean may then explain everything
            residual = np.maximum(residual, 1e-300)
        estimates *= np.exp(self._log_scales[fits, None])
        maps = self._intercept_maps[fits]
        with np.errstate(invalid="ignore", divide="ignore"):
            channels[:, density.LOG_RESIDUAL] = np.log(residual) + 2 * self._log_scales[fits]
            variances = np.log(np.einsum("fii->fi", covariance))
            channels[:, density.FIRST_COEFFICIENT :] = np.hstack([estimates, variances])
            if self._units[0].has_intercept:
                channels[:, density.INTERCEPT] = self._offsets[fits] + (maps * estimates).sum(
                    axis=1
                )
                spread = np.einsum("fi,fij,fj->f", maps, covariance, maps)
                channels[:, density.LOG_INTERCEPT_VARIANCE] = np.log(spread)
        channels[~(sign > 0)] = np.nan
        if size > 1:
            self._covariances.update(
                {(node, int(fit)): c for fit, c in zip(fits, covariance, strict=True)}
            )
        return channels


def _setting(problem: SpatialProblem, unit: Unit, count: int, floor: float) -> Setting:
    spec, dimension = problem.spec, problem.elements.dimension
    model, bayesian = spec.model, spec.method != "ml"
    default_range = priors.PCRange(min(problem.diameter / 20, 10 * problem.usual_edge))
    stated = [
        (model.range, default_range),
        (model.sigma, priors.PCSd(10 * unit.scale)),
        (spec.likelihood.noise_sd, priors.PCSd(3 * unit.scale)),
    ]
    if isinstance(model.range, priors.LogNormalKappa):
        median = math.sqrt(8 * spec.smoothness) * math.exp(-model.range.mean)
        stated[0] = (None, priors.LogNormal(median, model.range.sd))  # type: ignore[assignment]
    if isinstance(model.sigma, priors.LogNormalTau):
        stated[1] = (None, priors.LogNormal(math.exp(-model.sigma.mean), model.sigma.sd))  # type: ignore[assignment]
    terms = [
        flat_terms() if isinstance(given, float) else prior_terms(given or default, dimension)
        for given, default in stated
    ]
    intercept = model.intercept if bayesian and isinstance(model.intercept, priors.Normal) else None
    flat = (unit.coefficient_count - (intercept is not None)) * bayesian
    sigma, noise_sd = (
        math.nan if fixed(p) is None else p for p in (model.sigma, spec.likelihood.noise_sd)
    )
    return Setting(
        smoothness=spec.smoothness,
        dimension=dimension,
        sphere=problem.sites.manifold == "sphere",
        floor=floor,
        degrees_of_freedom=float(count - unit.coefficient_count * bayesian),
        sigma=sigma,  # type: ignore[arg-type]
        noise_sd=noise_sd,  # type: ignore[arg-type]
        bayesian=bayesian,
        priors=np.array(terms),
        prior_is_on_scale=isinstance(model.sigma, priors.LogNormalTau),
        intercept_mean=intercept.mean if intercept else 0.0,
        intercept_sd=intercept.sd if intercept else math.nan,
        constant=-flat * math.log(math.sqrt(2 * math.pi) * COEFFICIENT_SD * unit.scale),
    )


def resolution_status(problem: SpatialProblem, summary: Array) -> Status:
    low, median = STATISTICS.index("q025"), STATISTICS.index("median")
    practical_range, sigma, _, noise_sd = summary[:4]
    if practical_range[median] < _FEWEST_EDGES_PER_RANGE * problem.usual_edge:
        return Status.RANGE_BELOW_MESH
    if fixed(problem.spec.model.range) is not None:
        return Status.OK
    # Data that look like white noise say nothing of the range, but that it is short.
    if fixed(problem.spec.model.sigma) is None and sigma[low] < 0.03 * noise_sd[median]:
        return Status.RANGE_BELOW_MESH
    longest = math.pi * EARTH_RADIUS_KM if problem.sites.manifold == "sphere" else math.inf
    if practical_range[median] > min(_MOST_DIAMETERS_PER_RANGE * problem.diameter, longest):
        return Status.RANGE_BEYOND_DOMAIN
    return Status.OK
