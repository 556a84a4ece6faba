"""A slice's posterior under its fit: a mixture, over the fit's design, of Gaussians for eta."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xspde._types import Array
from xspde.inference.general import terms
from xspde.inference.general.fields import Family, Terrain
from xspde.inference.general.hyperparameters import noise_variance
from xspde.inference.general.latent import Conditioning, Laplace, Linear
from xspde.inference.general.observations import Batch, batches, screened
from xspde.inference.general.responses import response_of
from xspde.inference.general.terms import Values
from xspde.inference.matern_predict import Fitted
from xspde.inference.regression import Unit, clean_covariates
from xspde.inference.spatial_problem import SpatialProblem, fixed
from xspde.status import Status


class Point(NamedTuple):
    """One of a fit's design points."""

    weight: float
    values: Values
    linear: Linear


class Conditional:
    """Use `conditionals`. Its methods raise `numpy.linalg.LinAlgError` where precision runs out."""

    def __init__(
        self, family: Family, unit: Unit, batch: Batch, points: list[Point], design: Array
    ) -> None:
        self.family, self.unit, self.batch, self.points = family, unit, batch, points
        self.response, self._design = response_of(family.problem.spec.likelihood), design
        self.is_constant = points[0].values["sigma"] == 0

    def components(self) -> Iterator[tuple[float, Array, Array]]:
        """Each point's weight, and the mean and variance of eta at the targets."""
        for point in self.points:
            if self.is_constant:
                mean = self.unit.offset + point.linear.mean @ self._design
                yield point.weight, mean, 0 * mean
            else:
                yield point.weight, *self._conditioning(point).moments(self._design, point.linear)

    def mean_and_sd(self) -> Array:
        """On the scale of the response."""
        weights, means, variances = [], [], []
        for weight, mean, variance in self.components():
            if self.response is not None:
                mean, variance = self.response.moments(mean, variance)
            weights.append(weight), means.append(mean), variances.append(variance)  # type: ignore[func-returns-value]
        centre = np.dot(weights, means)
        return np.array([centre, np.sqrt(np.dot(weights, variances + (means - centre) ** 2))])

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

    def _conditioning(self, point: Point) -> Conditioning:
        batch, values = self.batch, point.values
        if self.response is not None:
            laplace = Laplace(self.response, [batch], linear=point.linear)
            batch = laplace.corrected(self.family.field(values), values.get("shape", 1.0))[0][0]
        field = self.family.field(values, at_targets=True)
        return Conditioning(field, batch, noise_variance(values, field.floor * field.scale**2))


def conditionals(
    problem: SpatialProblem, terrain: Terrain, fitted: Fitted, known: Array
) -> Iterator[Conditional | None]:
    """One for each slice; None where it has no fit, or has values that cannot be used."""
    spec = problem.spec
    names = terms.covariance_names(spec.model, spec.likelihood)
    has_intercept, zeros = fixed(spec.model.intercept) is None, np.zeros(fitted.covariates.shape[1])
    at_targets, families = clean_covariates(fitted.target_covariates), {}
    for number, (design, weights) in enumerate(
        zip(fitted.design, fitted.design_weight, strict=True)
    ):
        is_constant = design[0, names.index("sigma")] == 0
        if terrain.is_empty or not (is_constant or np.isfinite(design).all()):
            yield None
            continue
        offset, first = float(weights @ design[:, len(names)]), 1 - has_intercept
        points = []
        # A plain fit repeats a point where it has fewer to give.
        _, kept, same = np.unique(
            np.nan_to_num(design), axis=0, return_index=True, return_inverse=True
        )
        for index, weight in zip(kept, np.bincount(same, weights), strict=True):
            mean = design[index, len(names) :] - np.append(offset, zeros)
            linear = Linear(mean[first:], fitted.covariance[number, index, first:, first:])
            values = dict(zip(names, design[index].tolist(), strict=False))
            points += [Point(weight / weights.sum(), values, linear)] * bool(weight > 0)

        level = None
        if problem.predicts and not is_constant:
            logs = [
                math.log(p.values["range"]) + terrain.log_typical("range", p.values) for p in points
            ]
            level = problem.mesh_level(math.exp(np.dot([p.weight for p in points], np.array(logs))))
        if level not in families:
            families[level] = Family(problem, terrain, level)
        family = families[level]
        own = fitted.covariates[None, number % len(fitted.covariates)]
        data, own, given, status = screened(
            family, fitted.values[None, number], own, known[None, number % len(known)]
        )
        if status in (Status.INFINITE_VALUES, Status.OUTSIDE_SUPPORT):
            yield None
            continue
        unit = Unit(status, data, own, has_intercept, offset, 1.0, zeros, zeros + 1)
        target_design = unit.design(at_targets[number % len(at_targets)])
        yield Conditional(
            family, unit, batches(family, unit, data, given)[0], points, target_design
        )
