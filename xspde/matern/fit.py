"""Fitting any Matérn model to a block of slices, one pool at a time."""

import math

import numpy as np

from xspde._types import Array
from xspde.inference.likelihoods import response_of
from xspde.inference.linear_mean import Linear
from xspde.inference.newton import Mode, Quadratic, find_mode
from xspde.inference.parameters import Values, free_names
from xspde.inference.screening import is_collinear
from xspde.inference.summaries import MEDIAN, point_summary, summarise
from xspde.inference.surrogate import Surrogate
from xspde.matern import terms
from xspde.matern.approximations import approximation, as_gaussian, without_outliers
from xspde.matern.fields import CovarianceCovariates, MeshedModel
from xspde.matern.hyperparameters import Hyperparameters, noise_variance
from xspde.matern.latent import regression_of
from xspde.matern.observations import Batch, batches, possible_values
from xspde.matern.pools import Pool
from xspde.matern.problem import SpatialProblem, Spec, stated
from xspde.matern.shared_factors import fit as shared_fit
from xspde.matern.shared_factors.results import Results, standard_normals, store_constant
from xspde.matern.starts import guesses
from xspde.models.base import fixed
from xspde.progress import advance, uncounted
from xspde.status import Status

# With more observations than this, the posterior is taken to be normal in the search's coordinates.
_VERY_MANY = 30_000
_FEWEST_DRAWS = 20  # in effect, once they are weighted
_SCALE_SCORES = np.linspace(-7, 9, 49)


def layout(spec: Spec) -> tuple[int, int]:
    """How many parameters come before the mean's, and how many points a design has."""
    given = stated(spec).values()
    if spec.method == "multiscale":
        return len(given), 1
    return len(given), max(2 * sum(fixed(value) is None for value in given), 1)


def fit_block(
    problem: SpatialProblem,
    shaping: CovarianceCovariates,
    values: Array,
    covariates: Array,
    companion: Array,
) -> Results:
    """As `shared_fit.fit_block`. ``companion`` is laid out as one covariate is."""
    spec, meshed = problem.spec, MeshedModel(problem, shaping)
    results = Results.empty(len(values), covariates.shape[2], *layout(spec))
    prepared = {}
    for number, pool in enumerate(values):
        own = covariates[number % len(covariates)], companion[number % len(companion)]
        pool, data, results.status[number] = _prepare(meshed, pool, *own)
        if results.status[number] == Status.CONSTANT:
            store_constant(results, number, pool, spec)
        elif data:
            prepared[number] = pool, data
    advance(len(values) - len(prepared))
    with uncounted():
        pools = [pool for pool, _ in prepared.values()]
        starts = guesses(as_gaussian(problem), pools, _fit_stationary)
    for (number, (pool, data)), guess in zip(prepared.items(), starts, strict=True):
        try:
            with np.errstate(all="ignore"):
                status = _PoolFit(meshed, pool, data).run(guess, results, number)
        except np.linalg.LinAlgError:
            status = Status.NOT_CONVERGED
            for part in results[1:]:
                part[number] = np.nan
        if status == Status.NOT_CONVERGED or results.status[number] == Status.OK:
            results.status[number] = status
        advance(1)
    return results


def _fit_stationary(problem: SpatialProblem, values: Array, covariates: Array) -> Results:
    companion = np.ones((1, 1, problem.sites.size))
    shaping = CovarianceCovariates(problem.spec.model, companion[0, :0])
    return fit_block(problem, shaping, values, covariates, companion)


def _prepare(
    meshed: MeshedModel, values: Array, covariates: Array, companion: Array
) -> tuple[Pool, list[Batch], Status]:
    """The values as a pool on the scale of the field, their batches if they can be fitted, and
    the status so far."""
    spec, shaping = meshed.problem.spec, meshed.shaping
    values, companion, fault = possible_values(meshed, values, companion)
    seen, working = ~np.isnan(values), values.copy()
    free = free_names(stated(spec))
    if (response := response_of(spec.likelihood)) is not None and seen.any():
        working[seen] = response.start(values[seen], companion[seen])
        if np.ptp(rates := values[seen] / companion[seen]) == 0:
            working[seen] = response.link(rates).clip(-700, 700)
    spare = max(len(free), 3) if free else 0
    working = without_outliers(meshed.problem, working, covariates)
    pool = Pool.of(working, covariates, fixed(spec.model.intercept), spare)
    # With no events at all, the intercept has no finite mode.
    is_extreme = response is not None and seen.sum() > spare and (abs(working[seen]) == 700).all()
    if pool.mean.status == Status.CONSTANT or (is_extreme and spec.model.intercept is None):
        return pool, [], Status.CONSTANT
    status = fault or pool.mean.status
    if pool.mean.status != Status.OK:
        return pool, [], status
    if shaping.is_empty:
        return pool, [], Status.TOO_FEW_VALUES
    if shaping.barrier is not None and (shaping.barrier >= 0.5)[seen.any(axis=0)].mean() > 0.9:
        status = Status.INSIDE_BARRIER
    for names in shaping.names.values():
        rows = np.ma.masked_invalid([shaping.at_sites[name] for name in names if name in free])
        if rows.size and is_collinear(np.ma.compress_cols(rows)):
            return pool, [], Status.COLLINEAR_COVARIATES
    return pool, batches(meshed, pool, values, companion), status


class _PoolFit:
    """The outputs of an evaluation are the log density, the mean and the log sd of
    ``log_fine_scale_sd``, and the coefficients' means and log sds."""

    def __init__(self, meshed: MeshedModel, pool: Pool, data: list[Batch]) -> None:
        self._meshed, self._pool, self._data = meshed, pool, data
        self._spec = spec = meshed.problem.spec
        self._is_bayesian = spec.method != "ml"
        self._prior = pool.mean.prior(spec.model.intercept, spec.method)
        response = response_of(spec.likelihood)
        self._approximation = approximation(meshed, data, self._prior)
        spread = 1.0 if response else pool.mean.scale
        self._names = terms.parameter_names(
            spec.model, spec.likelihood, range(pool.mean.centres.size)
        )
        self._hyper = Hyperparameters(meshed, spread)
        self._count = sum(int(batch.observed.sum()) * len(batch.data) for batch in data)
        self._constant = self._is_bayesian * pool.mean.log_flat_prior(
            self._prior is not None, spread
        )

    def run(self, guess: Values, results: Results, number: int) -> Status:
        hyper, peak = self._hyper, self._search(guess)
        if peak is None:
            return Status.NOT_CONVERGED
        size, mode = peak.position.size, peak.position
        if size and not self._is_bayesian:  # a skew moves the mode off a wide stencil's peak
            mode = (
                find_mode(self._evaluate, hyper.box, mode, peak.precision, 0.1, 0.3) or peak
            ).position
        singular = list(hyper.axes).index("noise") if "noise" in hyper.axes else None
        evaluate = self._evaluate if self._count <= _VERY_MANY else None
        surrogate = Surrogate(peak, hyper.box, evaluate, singular)
        at_mode = self._settle(mode)[:, None]

        normals = standard_normals(size + 1 + self._pool.mean.coefficient_count)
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
            if size and self._count <= terms.MANY_VALUES:
                scores = math.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)])
            points, outputs, _ = surrogate.draw(scores)
            outputs[1] += np.exp(2 * outputs[2])  # predictions are linear in the squared scale
        else:
            results.summary[number][:, MEDIAN] = [best[name].item() for name in self._names]
            points, outputs, results.log_evidence[number] = mode[:, None], at_mode, at_mode[0, 0]
        design, roots = self._table(points, outputs)
        if self._is_bayesian and len(roots) == 1 and "noise" in hyper.axes:
            # The variance at an observed site is linear in the noise's, whose posterior is skew.
            design["noise_sd"] = np.sqrt([weights[kept] @ draws["noise_sd"][kept] ** 2])
        slots = np.arange(results.design.shape[1])
        results.design[number] = np.transpose([design[n] for n in self._names])[slots % len(roots)]
        results.covariance[number] = (roots @ roots.swapaxes(1, 2))[slots % len(roots)]
        results.design_weight[number] = (slots < len(roots)) / len(roots)

        noise = summaries.get("noise_sd", point_summary(0.0))
        typical = [summaries[name] for name in ("typical_range", "typical_sigma", "smoothness")]
        return shared_fit.resolution_status(self._meshed.problem, np.array([*typical, noise]))

    def _search(self, guess: Values) -> Mode | None:
        start, axes = self._hyper.start(guess), self._hyper.axes
        if not axes:
            outputs = self._outputs(start)[0]
            none = np.zeros((0, 0, outputs.size))
            return Mode(start, Quadratic(start, outputs, none.sum(axis=0), none))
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
        return find_mode(self._evaluate, self._hyper.box, start, np.diag(sds**-2), tolerance)

    def _settle(self, mode: Array) -> Array:
        """The outputs at the mode, where the coefficients' correlation and skew are taken."""
        outputs, linear = self._outputs(mode)
        sds = np.sqrt(linear.covariance.diagonal())
        self._mixing = np.linalg.cholesky(linear.covariance / np.outer(sds, sds))
        self._shift = np.zeros_like(sds)
        if self._approximation is not None:
            values = _numbers(self._hyper.values(mode))
            field = self._meshed.field(values)
            self._shift = self._approximation.corrected(field, values)[1].mean - linear.mean
        return outputs

    def _evaluate(self, x: Array) -> Array:
        advance()
        try:
            return self._outputs(x)[0]
        except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
            return np.full(3 + 2 * self._pool.mean.coefficient_count, np.nan)

    def _outputs(self, x: Array) -> tuple[Array, Linear]:
        hyper = self._hyper
        values = _numbers(hyper.values(x))
        field, excess = self._meshed.field(values), 0.0
        if self._approximation is None:
            noise = noise_variance(values, values["fine_scale_sd"] ** 2)
            regression = regression_of(field, self._data, noise, self._prior)
        else:
            regression, excess = self._approximation.regression(field, values)
        log_scale, log_fine_sd, step = math.log(field.scale), np.zeros(1), 1.0
        if hyper.integrates_scale:
            freedom = regression.count - self._is_bayesian * regression.size
            log_fine_sd = log_fine_sd + math.log(regression.residual / freedom) / 2 - log_scale
            error = 1 / math.sqrt(2 * freedom)
            if self._is_bayesian:
                log_fine_sd, step = (
                    log_fine_sd + error * _SCALE_SCORES,
                    error * np.diff(_SCALE_SCORES)[0],
                )
        densities = regression.log_likelihood(log_scale + log_fine_sd, self._is_bayesian)
        if self._is_bayesian:
            densities = densities + hyper.log_prior(x, hyper.values(x, log_fine_sd))
        total = np.logaddexp.reduce(densities)
        shares = np.exp(densities - total)
        mean, sd = shares @ log_fine_sd, 1e-30
        if hyper.integrates_scale:
            sd = np.sqrt(shares @ (log_fine_sd - mean) ** 2 + 1e-12) if self._is_bayesian else error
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
        log_fine_sd = outputs[1] + np.exp(outputs[2]) * normals[0]
        count = points.shape[1]
        table = {
            k: np.broadcast_to(v, count) for k, v in self._hyper.values(points, log_fine_sd).items()
        }
        means, log_sds = np.split(outputs[3:], 2)
        sds = np.exp(log_sds + log_fine_sd - outputs[1])
        matrix, constant = self._pool.mean.to_raw()
        linear = (
            matrix @ (means + shift[:, None] + sds * (mixing @ normals[1:])) + constant[:, None]
        )
        names = self._names[-len(linear) :]
        return table | dict(zip(names, linear, strict=True)), matrix @ (sds.T[:, :, None] * mixing)


def _numbers(values: dict) -> Values:
    return {name: float(value) for name, value in values.items()}
