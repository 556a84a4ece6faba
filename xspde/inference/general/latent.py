"""The latent field and the mean's coefficients, given the other parameters.

Every likelihood is brought to a weighted Gaussian one. For the others that is Laplace's method
(Guerra 2022, sections 5.2 and 5.3): Newton's iteration on Gaussian pseudo-observations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspde._types import Array
from xspde.inference.general.fields import Field
from xspde.inference.general.observations import Batch
from xspde.inference.general.responses import Response

_MOST_STEPS, _TOLERANCE, _LEAST_CURVATURE = 80, 2e-5, 1e-8


class Linear(NamedTuple):
    """A normal distribution for the coefficients of the design."""

    mean: Array
    covariance: Array


class InterceptPrior(NamedTuple):
    """``row`` times the coefficients is normal."""

    row: Array
    mean: float
    sd: float


class Conditioning:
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
        engine = field.engine(batch.observed, weights)
        self.count = slices * engine.count
        self._loaded = engine.load(columns)
        self._conditioned = engine.condition(field.range, noise / field.scale**2)

    def gram(self) -> Array:
        """Of the design and then the data, summed over the slices, at a scale of 1."""
        return self._conditioned.gram(self._loaded, *self._layout).sum(axis=0)

    def log_determinant(self) -> float:
        return len(self.batch.data) * (self._conditioned.log_determinant + self._log_factors)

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


class Regression:
    """Generalised least squares from the sums over a unit's batches, for any scale."""

    def __init__(
        self, count: int, log_determinant: float, gram: Array, prior: InterceptPrior | None
    ) -> None:
        self.count, self.size, self._prior = count, len(gram) - 1, prior
        self._log_determinant = log_determinant
        root = np.linalg.cholesky(gram[:-1, :-1])
        self._log_information = 2 * np.log(root.diagonal()).sum()
        self._covariance = np.linalg.inv(gram[:-1, :-1])
        self._estimate = self._covariance @ gram[:-1, -1]
        self.residual = max(gram[-1, -1] - self._estimate @ gram[:-1, -1], 1e-300)

    @classmethod
    def of(
        cls, field: Field, data: Sequence[Batch], noise: float, prior: InterceptPrior | None
    ) -> "Regression":
        parts = (Conditioning(field, batch, noise) for batch in data)
        return cls.summed(
            [(part.gram(), part.count, part.log_determinant()) for part in parts], prior
        )

    @classmethod
    def summed(cls, parts: Sequence[tuple], prior: InterceptPrior | None) -> "Regression":
        gram, count, log_determinant = map(sum, zip(*parts, strict=True))
        return cls(count, log_determinant, gram, prior)  # type: ignore[arg-type]

    def log_likelihood(self, log_scale: Array | float, integrated: bool) -> Array:
        """The coefficients are at their best or, under a density of 1 or the prior, integrated."""
        count, variance = self.count - integrated * self.size, np.exp(2 * log_scale)
        total = count * np.log(2 * np.pi * variance) + self.residual / variance
        total += self._log_determinant + integrated * self._log_information
        if self._prior is not None:
            row, mean, sd = self._prior
            spread = sd**2 + variance * (row @ self._covariance @ row)
            total += np.log(2 * np.pi * spread) + (row @ self._estimate - mean) ** 2 / spread
        return -total / 2

    def linear(self, scale: float) -> Linear:
        estimate, covariance = self._estimate, scale**2 * self._covariance
        if self._prior is None:
            return Linear(estimate, covariance)
        row, mean, sd = self._prior
        gain = covariance @ row / (row @ covariance @ row + sd**2)
        return Linear(
            estimate + gain * (mean - row @ estimate), covariance - np.outer(gain, row @ covariance)
        )


class Laplace:
    """The Gaussian stand-in for a unit's single-slice batches. Each search starts from the last.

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
        self._observed = [(b.data[0, b.observed], b.known[b.observed]) for b in data]
        self._etas = [response.start(y, known) if y.size else y for y, known in self._observed]

    def at_mode(self, field: Field, shape: float) -> tuple[Regression, float]:
        """The stand-in's regression, and what its log likelihood lacks of the Laplace one."""
        self._etas, stand_ins, sums, _ = self._newton(field, self._etas, self._slopes(shape))
        excess = 0.0
        for eta, (y, known), batch in zip(self._etas, self._observed, stand_ins, strict=True):
            assert batch.weights is not None
            weights, misses = batch.weights[batch.observed], batch.data[0, batch.observed]
            misses = misses + batch.offset - eta
            excess += self._response.log_density(eta, y, known, shape).sum()
            excess -= (np.log(weights / (2 * math.pi)) - weights * misses**2).sum() / 2
        return Regression.summed(sums, self._prior), excess

    def corrected(self, field: Field, shape: float) -> tuple[list[Batch], Linear]:
        """Stand-ins whose posterior has Laplace's covariance, and the mean that is best for it.

        A skewed likelihood puts the mean off the mode. The variational mean makes the *expected*
        gradient zero, as in R-INLA's default correction.
        """
        self._etas, stand_ins, _, linear = self._newton(field, self._etas, self._slopes(shape))
        variances = []
        for batch in stand_ins:
            variance = Conditioning(field, batch, 1.0).moments(batch.design[0], linear)[1]
            variances.append(variance[batch.observed])

        def expected(index: int, eta: Array) -> tuple[Array, Array]:
            y, known = self._observed[index]
            return self._response.expected_slopes(eta, variances[index], y, known, shape)

        means, _, _, moved = self._newton(field, self._etas, expected)
        for index, (batch, eta) in enumerate(zip(stand_ins, means, strict=True)):
            assert batch.weights is not None
            weights = batch.weights[batch.observed]
            stand_ins[index] = _stand_in(batch, eta, expected(index, eta)[0], weights)
        return stand_ins, Linear(moved.mean, linear.covariance)

    def _slopes(self, shape: float) -> Callable[[int, Array], tuple[Array, Array]]:
        return lambda index, eta: self._response.slopes(eta, *self._observed[index], shape)

    def _newton(
        self, field: Field, etas: list[Array], slopes: Callable[[int, Array], tuple[Array, Array]]
    ) -> tuple[list[Array], list[Batch], list[tuple], Linear]:
        for step in range(_MOST_STEPS):
            stand_ins, sums, smoothed = [], [], []
            for index, (batch, eta) in enumerate(zip(self._data, etas, strict=True)):
                stand_ins.append(_stand_in(batch, eta, *slopes(index, eta)))
                part = Conditioning(field, stand_ins[-1], 1.0)
                smoothed.append(part.smoothed)
                if self._given is None:
                    sums.append((part.gram(), part.count, part.log_determinant()))
            linear = self._given or Regression.summed(sums, self._prior).linear(field.scale)
            changes = [
                _fitted(batch, columns, batch.design[0], linear)[0][batch.observed] - eta
                for batch, columns, eta in zip(stand_ins, smoothed, etas, strict=True)
            ]
            # Far from the mode a full step overshoots. A limit that tightens cannot cycle.
            limits = (
                0.95**step * np.maximum(3, np.abs(eta - self._data[0].offset) / 2) for eta in etas
            )
            etas = [e + c.clip(-m, m) for e, c, m in zip(etas, changes, limits, strict=True)]
            largest = np.abs(np.concatenate(changes)).max(initial=0)
            if largest < _TOLERANCE * (1 if step < 10 else 100):  # rounding may bar the first
                return etas, stand_ins, sums, linear
            if np.isnan(largest):
                break
        raise np.linalg.LinAlgError("The latent field's mode was not found.")


def _stand_in(batch: Batch, eta: Array, gradient: Array, curvature: Array) -> Batch:
    """The Gaussian batch whose log density has these derivatives at eta."""
    data, weights = np.zeros_like(batch.data), np.ones(batch.observed.size)
    weights[batch.observed] = curvature = np.maximum(curvature, _LEAST_CURVATURE)
    data[0, batch.observed] = eta - batch.offset + gradient / curvature
    return replace(batch, data=data, weights=weights)
