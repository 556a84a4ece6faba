"""The mean's intercept and covariates, by generalised least squares.

Their columns pass through a model's linear algebra beside the data, so that the coefficients are
integrated out exactly.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspde._types import Array
from xspde.inference.screening import is_collinear
from xspde.models.base import Parameter
from xspde.priors import Normal
from xspde.status import Status

# A coefficient's default prior is flat, and as high as a normal of this many sds of the data. The
# height is a convention that sets only the level of the log evidence, alike for every model.
COEFFICIENT_SD = 100.0


class Terms(NamedTuple):
    """A normal likelihood. ``gram`` is of the mean's columns and then the data, under the inverse
    covariance; the data number ``count``, less those that a flat start takes up."""

    log_determinant: float
    gram: Array
    count: int  # type: ignore[assignment]


def summed(parts: Iterable[Terms]) -> Terms:
    """The terms of independent data."""
    return Terms(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


class Linear(NamedTuple):
    """A normal distribution for the coefficients of the design."""

    mean: Array
    covariance: Array


class InterceptPrior(NamedTuple):
    """``row`` times the coefficients is normal."""

    row: Array
    mean: float
    sd: float


@dataclass(frozen=True)
class LinearMean:
    """The *design* is a column of ones, if the intercept is estimated, and the covariates less
    ``centres`` over ``spreads``. It explains the data less ``offset``, whose RMS is ``scale``."""

    has_intercept: bool
    offset: float
    scale: float
    centres: Array
    spreads: Array
    status: Status = Status.OK

    @classmethod
    def raw(cls, has_intercept: bool, offset: float, covariates: int) -> "LinearMean":
        """With the covariates as they are."""
        return cls(has_intercept, offset, 1.0, np.zeros(covariates), np.ones(covariates))

    @classmethod
    def of(
        cls, data: Array, covariates: Array, intercept: float | None, spare: int
    ) -> "LinearMean":
        """For ``(values,)`` data and ``(covariates, values)``, none of them missing.

        A fit needs ``spare`` more values than coefficients. ``status`` tells if there can be none.
        """
        has_intercept, count = intercept is None, len(covariates)
        if data.size < max(has_intercept + count + spare, 1):
            zeros = np.zeros(count)
            return cls(has_intercept, np.nan, np.nan, zeros, zeros + 1, Status.TOO_FEW_VALUES)
        offset = float(data.mean()) if intercept is None else intercept
        scale = float(np.sqrt(np.mean((data - offset) ** 2)))
        centres = covariates.mean(axis=1) * has_intercept
        spreads = np.sqrt(((covariates - centres[:, None]) ** 2).mean(axis=1))
        if is_collinear(covariates, has_intercept):
            return cls(has_intercept, offset, scale, centres, spreads, Status.COLLINEAR_COVARIATES)
        is_exact = scale <= 1e-14 * abs(offset)
        if count:
            left = np.linalg.lstsq((covariates.T - centres) / spreads, data - offset)[1]
            is_exact |= bool(left.size) and left[0] <= (1e-12 * scale) ** 2 * data.size
        status = Status.CONSTANT if is_exact and spare else Status.OK
        return cls(has_intercept, offset, scale or 1.0, centres, spreads, status)

    @property
    def coefficient_count(self) -> int:
        return self.has_intercept + self.centres.size

    def design(self, covariates: Array) -> Array:
        """The ``(coefficients, entries)`` design for ``(covariates, entries)``."""
        standard = (covariates - self.centres[:, None]) / self.spreads[:, None]
        return np.concatenate([np.ones((int(self.has_intercept), standard.shape[1])), standard])

    def to_raw(self) -> tuple[Array, Array]:
        """T and c such that T b + c is the intercept and then each covariate's coefficient, where
        b are the coefficients of the design."""
        matrix = np.diag(np.append(1.0, 1 / self.spreads))
        matrix[0, 1:] = -self.centres / self.spreads
        shift = np.append(self.offset, np.zeros(self.centres.size))
        return matrix[:, 1 - self.has_intercept :], shift

    def least_squares(self, data: Array, covariates: Array) -> Array:
        """The intercept and each covariate's coefficient, for the arguments of `of`."""
        matrix, shift = self.to_raw()
        return matrix @ np.linalg.lstsq(self.design(covariates).T, data - self.offset)[0] + shift

    def prior(self, intercept: Parameter, method: str) -> InterceptPrior | None:
        """A stated normal prior on the intercept, in terms of the design."""
        if method == "ml" or not (self.has_intercept and isinstance(intercept, Normal)):
            return None
        return InterceptPrior(self.to_raw()[0][0], intercept.mean - self.offset, intercept.sd)

    def log_flat_prior(self, has_prior: bool, spread: float | None = None) -> float:
        """The log height of the coefficients' flat priors, for data of this ``spread``."""
        height = math.sqrt(2 * math.pi) * COEFFICIENT_SD * (spread or self.scale)
        return -(self.coefficient_count - has_prior) * math.log(height)


class Regression:
    """Generalised least squares, for the covariance of ``terms`` times any squared scale."""

    def __init__(self, terms: Terms, prior: InterceptPrior | None) -> None:
        self._log_determinant, gram, self.count = terms
        self.size, self._prior = len(gram) - 1, prior
        if prior is not None and not gram[0, 0] > 1e-12 / prior.sd**2:
            # The data say next to nothing of the intercept, so that only its prior determines it.
            gram = gram + np.diag(np.eye(len(gram))[0] * 1e-12 / prior.sd**2)
        root = np.linalg.cholesky(gram[:-1, :-1])
        self._log_information = 2 * np.log(root.diagonal()).sum()
        self._covariance = np.linalg.inv(gram[:-1, :-1])
        self._estimate = self._covariance @ gram[:-1, -1]
        self.residual = max(gram[-1, -1] - self._estimate @ gram[:-1, -1], 1e-300)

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
