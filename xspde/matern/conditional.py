"""A slice's posterior under its fit: a mixture, over the fit's design, of Gaussians for eta."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xspde._types import Array
from xspde.inference import excursions
from xspde.inference.likelihoods import response_of
from xspde.inference.linear_mean import Linear, LinearMean
from xspde.inference.parameters import Values
from xspde.matern import terms
from xspde.matern.approximations import approximation
from xspde.matern.fields import CovarianceCovariates, MeshedModel
from xspde.matern.hyperparameters import noise_variance
from xspde.matern.latent import FactoredBatch
from xspde.matern.observations import Batch, batches, possible_values
from xspde.matern.pools import Pool
from xspde.matern.problem import SpatialProblem
from xspde.matern.robust import ExpectationPropagation
from xspde.matern.shared_factors.predict import Fitted
from xspde.models.base import fixed
from xspde.status import Status

_VALUES_AT_ONCE = 4_000_000


class Point(NamedTuple):
    """One of a fit's design points."""

    weight: float
    values: Values
    linear: Linear


class SlicePosterior:
    """Use `conditionals`. Its methods raise `numpy.linalg.LinAlgError` where precision runs out."""

    def __init__(
        self, meshed: MeshedModel, pool: Pool, batch: Batch, points: list[Point], design: Array
    ) -> None:
        self.meshed, self.pool, self.batch, self.points = meshed, pool, batch, points
        self.response, self._design = response_of(meshed.problem.spec.likelihood), design
        self.is_constant = points[0].values["sigma"] == 0
        self._robust: ExpectationPropagation | None = None
        self._weights: dict[int, Array] = {}

    def components(self) -> Iterator[tuple[float, Array, Array]]:
        """Each point's weight, and the mean and variance of eta at the targets."""
        for point in self.points:
            if self.is_constant:
                mean = self.pool.mean.offset + point.linear.mean @ self._design
                yield point.weight, mean, 0 * mean
            else:
                yield point.weight, *self._conditioning(point).moments(self._design, point.linear)

    def mean_and_sd(self) -> Array:
        """On the scale of the response."""
        weights, means, variances = map(np.array, zip(*self.components(), strict=True))
        if self.response is not None:
            pairs = map(self.response.moments, means, variances)
            means, variances = map(np.array, zip(*pairs, strict=True))
        centre = np.dot(weights, means)
        return np.array([centre, np.sqrt(np.dot(weights, variances + (means - centre) ** 2))])

    def weights(self) -> Array:
        """How much each site's value counts under `StudentT`."""
        for point in self.points if not (self._weights or self.is_constant) else ():
            self._conditioning(point)
        return sum(self._weights.values(), np.where(self.batch.observed, self.is_constant, np.nan))

    def draws(self, rng: np.random.Generator, count: int, most: int) -> Iterator[Array]:
        """Draws of eta, at ``most`` so many at a time, in the order of the design's points."""
        sizes = rng.multinomial(count, [point.weight for point in self.points])
        for point, size in zip(self.points, sizes, strict=True):
            if self.is_constant:
                yield np.tile(next(self.components())[1], (size, 1))
            elif size:
                conditioning = self._conditioning(point)
                for done in range(0, size, most):
                    yield conditioning.draws(
                        self._design, point.linear, rng, min(size - done, most)
                    )

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """On the scale of the response."""
        eta = rng.permutation(np.concatenate(list(self.draws(rng, count, 256))))
        return eta if self.response is None else self.response.inverse(eta)

    def exceedance(
        self, threshold: Array, sign: int, joint: float | None, rng: np.random.Generator
    ) -> Array:
        """The probability at each target and, given ``joint``, the excursion region."""
        level = threshold if self.response is None else self.response.link(threshold)
        parts = [
            weight * excursions.probability_beyond(mean, np.sqrt(variance), level, sign)
            for weight, mean, variance in self.components()
        ]
        probability = np.sum(parts, axis=0).clip(0, 1)
        if joint is None:
            return probability[None]
        draws = self.draws(
            rng, excursions.draws_needed(joint), max(_VALUES_AT_ONCE // level.size, 1)
        )
        return np.array(
            [probability, excursions.excursion_region(probability, draws, level, sign, joint)]
        )

    def _conditioning(self, point: Point) -> FactoredBatch:
        batch, values = self.batch, point.values
        field = self.meshed.field(values, at_targets=True)
        method = self._robust or approximation(self.meshed, [batch], linear=point.linear)
        if method is None:
            return FactoredBatch(field, batch, noise_variance(values, field.floor * field.scale**2))
        if isinstance(method, ExpectationPropagation):
            self._robust, method.given = method, point.linear
        batch = method.corrected(self.meshed.field(values), values)[0][0]
        if self._robust is not None:
            self._weights[id(point)] = point.weight * self._robust.weights[0]
        return FactoredBatch(field, batch, 1.0)


def conditionals(
    problem: SpatialProblem, shaping: CovarianceCovariates, fitted: Fitted, companion: Array
) -> Iterator[SlicePosterior | Status]:
    """One for each slice; or, where there is none, what is wrong with its values."""
    spec = problem.spec
    names = terms.covariance_names(spec.model, spec.likelihood)
    has_intercept = fixed(spec.model.intercept) is None
    at_targets, meshes = fitted.target_covariates, {}
    for number, (design, weights) in enumerate(
        zip(fitted.design, fitted.design_weight, strict=True)
    ):
        is_constant = design[0, names.index("sigma")] == 0
        if shaping.is_empty or not (is_constant or np.isfinite(design).all()):
            yield Status.OK
            continue
        offset, first = float(weights @ design[:, len(names)]), 1 - has_intercept
        points = []
        # A plain fit repeats a point where it has fewer to give.
        _, kept, same = np.unique(
            np.nan_to_num(design), axis=0, return_index=True, return_inverse=True
        )
        for index, weight in zip(kept, np.bincount(same, weights), strict=True):
            mean = design[index, len(names) :] - offset * np.eye(design.shape[1] - len(names))[0]
            linear = Linear(mean[first:], fitted.covariance[number, index, first:, first:])
            values = dict(zip(names, design[index].tolist(), strict=False))
            points += [Point(weight / weights.sum(), values, linear)] * bool(weight > 0)

        level = None
        if problem.predicts and not is_constant:
            logs = [
                math.log(p.values["range"]) + shaping.log_typical("range", p.values) for p in points
            ]
            level = problem.mesh_level(math.exp(np.dot([p.weight for p in points], np.array(logs))))
        if level not in meshes:
            meshes[level] = MeshedModel(problem, shaping, level)
        meshed = meshes[level]
        own = fitted.covariates[None, number % len(fitted.covariates)]
        data, given, status = possible_values(
            meshed, fitted.values[None, number], companion[None, number % len(companion)]
        )
        if status == Status.OUTSIDE_SUPPORT:
            yield status
            continue
        pool = Pool(data, own, LinearMean.raw(has_intercept, offset, own.shape[1]))
        target_design = pool.mean.design(at_targets[number % len(at_targets)])
        yield SlicePosterior(
            meshed, pool, batches(meshed, pool, data, given)[0], points, target_design
        )
