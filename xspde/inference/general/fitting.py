"""Fitting any Matérn model to a block of slices, one unit at a time."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xspde import priors
from xspde._types import Array
from xspde.inference import matern_fit
from xspde.inference.general import terms
from xspde.inference.general.fields import Family, Terrain
from xspde.inference.general.hyperparameters import Hyperparameters, noise_variance, stated
from xspde.inference.general.latent import InterceptPrior, Laplace, Linear, Regression
from xspde.inference.general.mode_search import Peak, Quadratic, find_peak
from xspde.inference.general.observations import Batch, batches, screened
from xspde.inference.general.responses import response_of
from xspde.inference.general.starts import guesses
from xspde.inference.general.surrogate import Surrogate
from xspde.inference.general.terms import Values
from xspde.inference.matern_results import ESTIMATES, Results, constant_mean, standard_normals
from xspde.inference.regression import Unit, is_usable, make_unit
from xspde.inference.spatial_problem import SpatialProblem, Spec, fixed
from xspde.inference.summaries import point_summary, summarise
from xspde.status import Status

# With more observations than the first, the parameters' spread adds nothing to a prediction's.
# With more than the second, their posterior is taken to be normal in the search's coordinates.
_MANY, _VERY_MANY = 2500, 30_000
_FEWEST_DRAWS = 20  # in effect, once they are weighted
_SCALE_SCORES = np.linspace(-7, 9, 49)


def layout(spec: Spec) -> tuple[int, int]:
    """How many parameters come before the mean's, and how many points a design has."""
    given = stated(spec).values()
    return len(given), max(2 * sum(fixed(value) is None for value in given), 1)


def intercept_prior(spec: Spec, unit: Unit) -> InterceptPrior | None:
    prior = spec.model.intercept
    if spec.method == "ml" or not isinstance(prior, priors.Normal):
        return None
    return InterceptPrior(unit.to_raw()[0][0], prior.mean - unit.offset, prior.sd)


def fit_block(
    problem: SpatialProblem,
    terrain: Terrain,
    values: Array,
    covariates: Array,
    known: Array,
    advance: Callable[[int], None],
) -> Results:
    """As `matern_fit.fit_block`. ``known`` is laid out as one covariate is."""
    spec, family = problem.spec, Family(problem, terrain)
    results = Results.empty(len(values), covariates.shape[2], *layout(spec))
    prepared = {}
    for number, pool in enumerate(values):
        own = covariates[number % len(covariates)], known[number % len(known)]
        unit, data, results.status[number] = _prepare(family, pool, *own)
        if unit.status == Status.CONSTANT:
            _store_constant(results, number, spec, unit)
        elif data:
            prepared[number] = unit, data
    advance(len(values) - len(prepared))
    starts = guesses(
        problem, [unit for unit, _ in prepared.values()], _fit_stationary, lambda: advance(0)
    )
    for (number, (unit, data)), guess in zip(prepared.items(), starts, strict=True):
        try:
            with np.errstate(all="ignore"):
                status = _UnitFit(family, unit, data, lambda: advance(0)).run(
                    guess, results, number
                )
        except np.linalg.LinAlgError:
            status = Status.NOT_CONVERGED
            for part in results[1:]:
                part[number] = np.nan
        if status == Status.NOT_CONVERGED or results.status[number] == Status.OK:
            results.status[number] = status
        advance(1)
    return results


def _fit_stationary(
    problem: SpatialProblem, values: Array, covariates: Array, advance: Callable[[int], None]
) -> Results:
    known = np.ones((1, 1, problem.sites.size))
    terrain = Terrain(problem.spec.model, known[0, :0])
    return fit_block(problem, terrain, values, covariates, known, advance)


def _prepare(
    family: Family, values: Array, covariates: Array, known: Array
) -> tuple[Unit, list[Batch], Status]:
    """The unit of a Gaussian stand-in for the values, and their batches if they can be fitted."""
    spec, terrain = family.problem.spec, family.terrain
    values, covariates, known, fault = screened(family, values, covariates, known)
    seen, working = ~np.isnan(values), values.copy()
    free = [name for name, value in stated(spec).items() if fixed(value) is None]
    if (response := response_of(spec.likelihood)) is not None and seen.any():
        working[seen] = response.start(values[seen], known[seen])
        if np.ptp(rates := values[seen] / known[seen]) == 0:
            working[seen] = response.link(rates).clip(-700, 700)
    spare = max(len(free), 3) if free else 0
    unit = make_unit(working, covariates, family.readout, fixed(spec.model.intercept), spare)
    if response is not None and seen.sum() > spare and np.ptp(working[seen]) == 0:
        is_extreme = abs(working[seen][0]) == 700  # no events at all: there is no finite mode
        if is_extreme and spec.model.intercept is None:
            unit = replace(unit, status=Status.CONSTANT)
    status = unit.status if fault == Status.OK or unit.status == Status.CONSTANT else fault
    if not is_usable(unit):
        return unit, [], unit.status if status == Status.FILL_VALUES_IGNORED else status
    if terrain.is_empty:
        return unit, [], Status.TOO_FEW_VALUES
    if terrain.barrier is not None and (terrain.barrier >= 0.5)[seen.any(axis=0)].mean() > 0.9:
        status = Status.INSIDE_BARRIER
    for names in terrain.names.values():
        if rows := [terrain.at_sites[name] for name in names if name in free]:
            table = np.ma.compress_cols(np.ma.masked_invalid(rows))
            table /= np.abs(table).max(axis=1, keepdims=True, initial=1e-300)
            if np.linalg.matrix_rank([*table, np.ones(table.shape[1])], rtol=1e-9) <= len(rows):
                return unit, [], Status.COLLINEAR_COVARIATES
    return unit, batches(family, unit, values, known), status


def _store_constant(results: Results, number: int, spec: Spec, unit: Unit) -> None:
    given = {name: fixed(value) for name, value in stated(spec).items()}
    given |= {name: 0.0 for name in ("sigma", "noise_sd") if name in given} | {"range": None}
    values = np.append(np.array(list(given.values()), dtype=float), constant_mean(unit))
    results.summary[number], results.design[number] = point_summary(values), values
    results.design_weight[number], results.covariance[number] = 1 / layout(spec)[1], 0.0


class _UnitFit:
    """The outputs of an evaluation are the log density, the mean and the log sd of "fine", and the
    coefficients' means and log sds."""

    def __init__(
        self, family: Family, unit: Unit, data: list[Batch], tick: Callable[[], None]
    ) -> None:
        self._family, self._unit, self._data, self._tick = family, unit, data, tick
        self._spec = spec = family.problem.spec
        self._is_bayesian, self._prior = spec.method != "ml", intercept_prior(spec, unit)
        response = response_of(spec.likelihood)
        self._laplace = Laplace(response, data, self._prior) if response else None
        spread = 1.0 if response else unit.scale
        self._names = terms.parameter_names(spec.model, spec.likelihood, range(unit.centres.size))
        self._hyper = Hyperparameters(family, spread)
        self._count = sum(int(batch.observed.sum()) * len(batch.data) for batch in data)
        flat = (unit.coefficient_count - (self._prior is not None)) * self._is_bayesian
        self._constant = -flat * math.log(
            math.sqrt(2 * math.pi) * matern_fit.COEFFICIENT_SD * spread
        )

    def run(self, guess: Values, results: Results, number: int) -> Status:
        hyper, peak = self._hyper, self._search(guess)
        if peak is None:
            return Status.NOT_CONVERGED
        size, mode = peak.position.size, peak.position
        if size and not self._is_bayesian:  # a skew moves the mode off a wide stencil's peak
            mode = (
                find_peak(self._evaluate, hyper.box, mode, peak.precision, 0.1, 0.3) or peak
            ).position
        singular = list(hyper.axes).index("noise") if "noise" in hyper.axes else None
        evaluate = self._evaluate if self._count <= _VERY_MANY else None
        surrogate = Surrogate(peak, hyper.box, evaluate, singular)
        at_mode = self._settle(mode)[:, None]

        normals = standard_normals(size + 1 + self._unit.coefficient_count)
        points, outputs, log_weights = surrogate.draw(normals[:size])
        log_weights += hyper.log_singularity(points)
        total = np.logaddexp.reduce(log_weights)
        weights = np.exp(log_weights - total)
        if not (weights**2).sum() < 1 / _FEWEST_DRAWS:
            return Status.NOT_CONVERGED
        draws = self._table(points, outputs, normals[size:])[0]
        best = self._table(mode[:, None], at_mode)[0]
        if "direction" in draws and self._spec.model.direction is None:
            middle = best["direction"] = (best["direction"] + 90) % 180 - 90
            draws["direction"] = middle + (draws["direction"] - middle + 90) % 180 - 90
        kept = weights > 0
        summaries = {name: summarise(row[kept], weights[kept]) for name, row in draws.items()}
        results.summary[number] = [summaries[name] for name in self._names]
        results.log_evidence[number] = total - math.log(weights.size)

        # The design is the third-order cubature rule, two points on each axis, or else one point.
        if self._is_bayesian:
            scores = np.zeros((size, 1))
            if size and self._count <= _MANY:
                scores = math.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)])
            points, outputs, _ = surrogate.draw(scores)
            outputs[1] += np.exp(2 * outputs[2])  # predictions are linear in the squared scale
        else:
            results.summary[number][:, ESTIMATES] = [best[name] for name in self._names]
            points, outputs, results.log_evidence[number] = mode[:, None], at_mode, at_mode[0, 0]
        design, roots = self._table(points, outputs)
        slots = np.arange(results.design.shape[1])
        results.design[number] = np.transpose([design[n] for n in self._names])[slots % len(roots)]
        results.covariance[number] = (roots @ roots.swapaxes(1, 2))[slots % len(roots)]
        results.design_weight[number] = (slots < len(roots)) / len(roots)

        noise = summaries.get("noise_sd", point_summary(0.0))
        typical = [summaries[name] for name in ("typical_range", "typical_sigma", "smoothness")]
        return matern_fit.resolution_status(self._family.problem, np.array([*typical, noise]))

    def _search(self, guess: Values) -> Peak | None:
        start, axes = self._hyper.start(guess), self._hyper.axes
        if not axes:
            outputs = self._outputs(start)[0]
            none = np.zeros((0, 0, outputs.size))
            return Peak(start, Quadratic(start, outputs, none.sum(axis=0), none))
        if "direction" in axes and self._spec.model.direction is None:
            index = list(axes).index("direction")
            turned = start + np.outer(np.arange(4) * np.pi / 4, np.eye(start.size)[index])
            start = turned[
                np.nan_to_num([self._evaluate(x)[0] for x in turned], nan=-np.inf).argmax()
            ]
            axes["direction"] = start[index] - np.pi / 2, start[index] + np.pi / 2
        sds = np.full(start.size, np.clip(2 / math.sqrt(self._count), 0.01, 0.2))
        sds *= [3 if name in ("range", "noise") else 1 for name in axes]
        tolerance = 3.0 if self._count > _VERY_MANY else 0.8
        return find_peak(self._evaluate, self._hyper.box, start, np.diag(sds**-2), tolerance)

    def _settle(self, mode: Array) -> Array:
        """The outputs at the mode, where the coefficients' correlation and skew are taken."""
        outputs, linear = self._outputs(mode)
        sds = np.sqrt(linear.covariance.diagonal())
        self._mixing = np.linalg.cholesky(linear.covariance / np.outer(sds, sds))
        self._shift = np.zeros_like(sds)
        if self._laplace is not None:
            values = _numbers(self._hyper.values(mode))
            field, shape = self._family.field(values), values.get("shape", 1.0)
            self._shift = self._laplace.corrected(field, shape)[1].mean - linear.mean
        return outputs

    def _evaluate(self, x: Array) -> Array:
        self._tick()
        try:
            return self._outputs(x)[0]
        except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
            return np.full(3 + 2 * self._unit.coefficient_count, np.nan)

    def _outputs(self, x: Array) -> tuple[Array, Linear]:
        hyper = self._hyper
        values = _numbers(hyper.values(x))
        field, excess = self._family.field(values), 0.0
        if self._laplace is None:
            noise = noise_variance(values, values["fine_sd"] ** 2)
            regression = Regression.of(field, self._data, noise, self._prior)
        else:
            regression, excess = self._laplace.at_mode(field, values.get("shape", 1.0))
        log_scale, fine, step = math.log(field.scale), np.zeros(1), 1.0
        if hyper.integrates_scale:
            freedom = regression.count - self._is_bayesian * regression.size
            fine = fine + math.log(regression.residual / freedom) / 2 - log_scale
            error = 1 / math.sqrt(2 * freedom)
            if self._is_bayesian:
                fine, step = fine + error * _SCALE_SCORES, error * np.diff(_SCALE_SCORES)[0]
        densities = regression.log_likelihood(log_scale + fine, self._is_bayesian)
        if self._is_bayesian:
            densities = densities + hyper.log_prior(x, hyper.values(x, fine))
        total = np.logaddexp.reduce(densities)
        shares = np.exp(densities - total)
        mean, sd = shares @ fine, 1e-30
        if hyper.integrates_scale:
            sd = np.sqrt(shares @ (fine - mean) ** 2 + 1e-12) if self._is_bayesian else error
        linear = regression.linear(field.scale * math.exp(mean))
        total += math.log(step) + excess + self._constant
        log_sds = np.log(linear.covariance.diagonal()) / 2
        return np.concatenate([[total, mean, np.log(sd)], linear.mean, log_sds]), linear

    def _table(
        self, points: Array, outputs: Array, normals: Array | None = None
    ) -> tuple[dict[str, Array], Array]:
        """Every parameter at these points, and the roots of the mean's covariances there."""
        mixing, shift = self._mixing, self._shift
        normals = np.zeros((1 + shift.size, 1)) if normals is None else normals
        fine = outputs[1] + np.exp(outputs[2]) * normals[0]
        count = points.shape[1]
        table = {k: np.broadcast_to(v, count) for k, v in self._hyper.values(points, fine).items()}
        means, log_sds = np.split(outputs[3:], 2)
        sds = np.exp(log_sds + fine - outputs[1])
        matrix, constant = self._unit.to_raw()
        linear = (
            matrix @ (means + shift[:, None] + sds * (mixing @ normals[1:])) + constant[:, None]
        )
        names = self._names[-len(linear) :]
        return table | dict(zip(names, linear, strict=True)), matrix @ (sds.T[:, :, None] * mixing)


def _numbers(values: dict) -> Values:
    return {name: float(value) for name, value in values.items()}
