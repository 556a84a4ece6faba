"""The latent field and the mean's coefficients, given the other parameters.

Every likelihood is brought to a weighted Gaussian one. For a `Response` that is Laplace's method
(Guerra 2022, sections 5.2 and 5.3): Newton's iteration on Gaussian pseudo-observations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xspde._types import Array
from xspde.inference.likelihoods import Response
from xspde.inference.linear_mean import InterceptPrior, Linear, Regression, Terms, summed
from xspde.inference.parameters import Values
from xspde.matern.fields import Field
from xspde.matern.observations import Batch

_MOST_STEPS, _TOLERANCE, _LEAST_CURVATURE = 80, 2e-5, 1e-8


class FactoredBatch:
    """One factor, for a Gaussian batch whose noise variances are ``noise`` over its weights."""

    def __init__(self, field: Field, batch: Batch, noise: float) -> None:
        self.field, self.batch, self.noise = field, batch, noise
        slices, size = len(batch.data), batch.design.shape[1]
        if len(batch.design) == 1:
            columns, shared = np.concatenate([batch.design[0], batch.data]), size
        else:
            columns = np.concatenate([batch.design, batch.data[:, None]], axis=1)
            columns, shared = columns.reshape(-1, batch.observed.size), 0
        self._layout = np.arange(shared), np.arange(shared, len(columns)).reshape(slices, -1)
        weights, self._log_factors = batch.weights, 0.0
        if not field.is_even:  # dividing by the local sigma leaves an even field
            factors = np.where(batch.observed, field.at_sites, 1.0)
            columns, weights = columns / factors, factors**2 * (1 if weights is None else weights)
            self._log_factors = 2 * np.log(factors).sum()
        engine = field.engines.choose(batch.observed, weights)
        self.count = slices * engine.count
        self._loaded = engine.load(columns)
        self._conditioned = engine.condition(field.range, noise / field.scale**2)

    def terms(self) -> Terms:
        """Summed over the slices, at a scale of 1."""
        gram = self._conditioned.gram(self._loaded, *self._layout).sum(axis=0)
        each = self._conditioned.log_determinant + self._log_factors
        return Terms(len(self.batch.data) * each, gram, self.count)

    @cached_property
    def smoothed(self) -> Array:
        """The field at the targets, given each of the first slice's columns as data."""
        columns = np.append(self._layout[0], self._layout[1][0])
        return self._conditioned.smooth(self._loaded, columns) * self.field.at_targets

    def variance(self) -> Array:
        return (self.field.scale * self.field.at_targets) ** 2 * self._conditioned.variance()

    def moments(self, design: Array, linear: Linear) -> tuple[Array, Array]:
        """The mean and variance of eta at targets that have this design."""
        mean, unexplained = _fitted(self.batch, self.smoothed, design, linear)
        return mean, self.variance() + _spread(unexplained, linear)

    def draws(self, design: Array, linear: Linear, rng: np.random.Generator, count: int) -> Array:
        mean, unexplained = _fitted(self.batch, self.smoothed, design, linear)
        variances, axes = np.linalg.eigh(linear.covariance)
        shifts = rng.standard_normal((count, variances.size)) * np.sqrt(variances.clip(0)) @ axes.T
        errors = self._conditioned.errors(rng, count) * (self.field.scale * self.field.at_targets)
        return mean + errors + shifts @ unexplained


def _fitted(batch: Batch, smoothed: Array, design: Array, linear: Linear) -> tuple[Array, Array]:
    unexplained = design - smoothed[:-1]
    return batch.offset + smoothed[-1] + linear.mean @ unexplained, unexplained


def _spread(unexplained: Array, linear: Linear) -> Array:
    return (unexplained * (linear.covariance @ unexplained)).sum(axis=0)


def regression_of(
    field: Field, data: Sequence[Batch], noise: float, prior: InterceptPrior | None
) -> Regression:
    return Regression(summed(FactoredBatch(field, batch, noise).terms() for batch in data), prior)


class Laplace:
    """Pseudo-observations for a pool's single-slice batches. Each search starts from the last.

    The coefficients are estimated unless ``linear`` gives them. Fields are read at the sites.
    """

    def __init__(
        self,
        response: Response,
        data: Sequence[Batch],
        prior: InterceptPrior | None = None,
        linear: Linear | None = None,
    ) -> None:
        self._response, self._data, self._prior, self._given = response, data, prior, linear
        self._observed = [(b.data[0, b.observed], b.companion[b.observed]) for b in data]
        self._etas = [
            response.start(y, companion) if y.size else y for y, companion in self._observed
        ]

    def regression(self, field: Field, values: Values) -> tuple[Regression, float]:
        """Their regression, and what its log likelihood lacks of the Laplace one."""
        shape = values.get("shape", 1.0)
        self._etas, pseudo_observations, sums, _ = self._newton(
            field, self._etas, self._slopes(shape)
        )
        excess = 0.0
        for eta, (y, companion), batch in zip(
            self._etas, self._observed, pseudo_observations, strict=True
        ):
            assert batch.weights is not None
            weights, misses = batch.weights[batch.observed], batch.data[0, batch.observed]
            misses = misses + batch.offset - eta
            excess += self._response.log_density(eta, y, companion, shape).sum()
            excess -= (np.log(weights / (2 * math.pi)) - weights * misses**2).sum() / 2
        return Regression(summed(sums), self._prior), excess

    def corrected(self, field: Field, values: Values) -> tuple[list[Batch], Linear]:
        """Pseudo-observations that give Laplace's covariance, and the mean that is best for it.

        A skewed likelihood puts the mean off the mode. The variational mean makes the *expected*
        gradient zero, as in R-INLA's default correction.
        """
        shape = values.get("shape", 1.0)
        self._etas, pseudo_observations, _, linear = self._newton(
            field, self._etas, self._slopes(shape)
        )
        variances = []
        for batch in pseudo_observations:
            variance = FactoredBatch(field, batch, 1.0).moments(batch.design[0], linear)[1]
            variances.append(variance[batch.observed])

        def expected(index: int, eta: Array) -> tuple[Array, Array]:
            y, companion = self._observed[index]
            return self._response.expected_slopes(eta, variances[index], y, companion, shape)

        means, _, _, moved = self._newton(field, self._etas, expected)
        for index, (batch, eta) in enumerate(zip(pseudo_observations, means, strict=True)):
            assert batch.weights is not None
            weights = batch.weights[batch.observed]
            pseudo_observations[index] = _pseudo_observations(
                batch, eta, expected(index, eta)[0], weights
            )
        return pseudo_observations, Linear(moved.mean, linear.covariance)

    def _slopes(self, shape: float) -> Callable[[int, Array], tuple[Array, Array]]:
        return lambda index, eta: self._response.slopes(eta, *self._observed[index], shape)

    def _newton(
        self, field: Field, etas: list[Array], slopes: Callable[[int, Array], tuple[Array, Array]]
    ) -> tuple[list[Array], list[Batch], list[Terms], Linear]:
        for step in range(_MOST_STEPS):
            pseudo_observations, sums, smoothed = [], [], []
            for index, (batch, eta) in enumerate(zip(self._data, etas, strict=True)):
                pseudo_observations.append(_pseudo_observations(batch, eta, *slopes(index, eta)))
                part = FactoredBatch(field, pseudo_observations[-1], 1.0)
                smoothed.append(part.smoothed)
                if self._given is None:
                    sums.append(part.terms())
            linear = self._given or Regression(summed(sums), self._prior).linear(field.scale)
            changes = [
                _fitted(batch, columns, batch.design[0], linear)[0][batch.observed] - eta
                for batch, columns, eta in zip(pseudo_observations, smoothed, etas, strict=True)
            ]
            # Far from the mode a full step overshoots. A limit that tightens cannot cycle.
            limits = (
                0.95**step * np.maximum(3, np.abs(eta - self._data[0].offset) / 2) for eta in etas
            )
            etas = [e + c.clip(-m, m) for e, c, m in zip(etas, changes, limits, strict=True)]
            largest = np.abs(np.concatenate(changes)).max(initial=0)
            if largest < _TOLERANCE * (1 if step < 10 else 100):  # rounding may bar the first
                return etas, pseudo_observations, sums, linear
            if np.isnan(largest):
                break
        raise np.linalg.LinAlgError("The latent field's mode was not found.")


def _pseudo_observations(batch: Batch, eta: Array, gradient: Array, curvature: Array) -> Batch:
    """The Gaussian batch whose log density has these derivatives at eta."""
    data, weights = np.zeros_like(batch.data), np.ones(batch.observed.size)
    weights[batch.observed] = curvature = np.maximum(curvature, _LEAST_CURVATURE)
    data[0, batch.observed] = eta - batch.offset + gradient / curvature
    return replace(batch, data=data, weights=weights)
