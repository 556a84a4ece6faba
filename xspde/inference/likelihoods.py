"""The non-Gaussian likelihoods as functions of the linear predictor, eta.

``known`` is each observation's exposure or number of trials, and ``shape`` is the Gamma's.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr

from xspde._types import Array
from xspde.models.base import Likelihood
from xspde.models.likelihoods import Binomial, Gamma, Poisson

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LOGISTIC_STEP = 0.75
_LOGISTIC = _LOGISTIC_STEP * np.arange(-30, 31)
# Counts may have been stored as float32, or packed.
_WHOLE = 1e-2


class Response(ABC):
    """With a log link, unless overridden."""

    def link(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(mean, 0))

    def inverse(self, eta: Array) -> Array:
        return np.exp(eta)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of the inverse link of a normal eta."""
        first = np.exp(mean + variance / 2)
        return first, first**2 * np.expm1(variance)

    @abstractmethod
    def is_possible(self, y: Array, known: Array) -> Array:
        """Whether each value is in the support."""

    @abstractmethod
    def start(self, y: Array, known: Array) -> Array:
        """A finite guess at each eta."""

    @abstractmethod
    def log_density(self, eta: Array, y: Array, known: Array, shape: float) -> Array:
        """With all its constants."""

    @abstractmethod
    def slopes(self, eta: Array, y: Array, known: Array, shape: float) -> tuple[Array, Array]:
        """The log density's derivative in eta, and minus its second derivative."""

    @abstractmethod
    def expected_slopes(
        self, eta: Array, variance: Array, y: Array, known: Array, shape: float
    ) -> tuple[Array, Array]:
        """The means of `slopes` over a normal spread around eta."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, known: Array, shape: float) -> Array:
        """An observation for each eta."""


def _is_count(values: Array) -> Array:
    return (values > -_WHOLE) & (np.abs(values - np.round(values)) <= _WHOLE)


def _logistic_normal(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The mean and variance of p, the logistic function of a normal, and the mean of p (1 - p)."""
    sd = np.sqrt(variance)
    values = expit(mean + _SCORES[:, None] * sd)
    first = _WEIGHTS @ values
    spread, slope = _WEIGHTS @ (values - first) ** 2, _WEIGHTS @ (values * (1 - values))
    # To a wide normal the logistic function is a step, so the two change places in the integral.
    wide, masses = sd > 2, _LOGISTIC_STEP * expit(_LOGISTIC) * expit(-_LOGISTIC)
    scores = (mean[wide] - _LOGISTIC[:, None]) / sd[wide]
    first[wide] = masses @ ndtr(scores) / masses.sum()
    slope[wide] = masses @ np.exp(-(scores**2) / 2) / (sd[wide] * np.sqrt(2 * np.pi))
    spread[wide] = np.maximum(first * (1 - first) - slope, 0)[wide]
    return first, spread, slope


class _Poisson(Response):
    def is_possible(self, y: Array, known: Array) -> Array:
        return _is_count(y) & ((known > 0) | ((known == 0) & (y < 0.5)))

    def start(self, y: Array, known: Array) -> Array:
        return np.log((y + 0.5) / (known + 0.5 * known.sum() / (y.sum() + 0.5)))

    def log_density(self, eta: Array, y: Array, known: Array, shape: float) -> Array:
        return y * (eta + np.log(known)) - known * np.exp(eta) - gammaln(y + 1)

    def slopes(self, eta: Array, y: Array, known: Array, shape: float) -> tuple[Array, Array]:
        mean = known * np.exp(eta)
        return y - mean, mean

    def expected_slopes(
        self, eta: Array, variance: Array, y: Array, known: Array, shape: float
    ) -> tuple[Array, Array]:
        return self.slopes(eta + variance / 2, y, known, shape)

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, shape: float) -> Array:
        return rng.poisson(np.minimum(known * np.exp(eta), 1e15))


class _Binomial(Response):
    def link(self, mean: Array) -> Array:
        return logit(np.clip(mean, 0, 1))

    def inverse(self, eta: Array) -> Array:
        return expit(eta)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return _logistic_normal(mean, variance)[:2]

    def is_possible(self, y: Array, known: Array) -> Array:
        return _is_count(y) & _is_count(known) & (y <= known + _WHOLE)

    def start(self, y: Array, known: Array) -> Array:
        return logit((y + (y.sum() + 0.5) / (known.sum() + 1)) / (known + 1))

    def log_density(self, eta: Array, y: Array, known: Array, shape: float) -> Array:
        ways = gammaln(known + 1) - gammaln(y + 1) - gammaln(known - y + 1)
        return ways + y * eta - known * np.logaddexp(0, eta)

    def slopes(self, eta: Array, y: Array, known: Array, shape: float) -> tuple[Array, Array]:
        mean = known * expit(eta)
        return y - mean, mean * expit(-eta)

    def expected_slopes(
        self, eta: Array, variance: Array, y: Array, known: Array, shape: float
    ) -> tuple[Array, Array]:
        mean, _, slope = _logistic_normal(eta, variance)
        return y - known * mean, known * slope

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, shape: float) -> Array:
        return rng.binomial(np.round(known).astype(np.int64), expit(eta))


class _Gamma(Response):
    def is_possible(self, y: Array, known: Array) -> Array:
        return y > 0

    def start(self, y: Array, known: Array) -> Array:
        return np.log(y + 0.02 * y.mean())

    def log_density(self, eta: Array, y: Array, known: Array, shape: float) -> Array:
        log_scaled = np.log(shape * y) - eta
        return shape * log_scaled - np.exp(log_scaled) - np.log(y) - gammaln(shape)

    def slopes(self, eta: Array, y: Array, known: Array, shape: float) -> tuple[Array, Array]:
        scaled = shape * y * np.exp(-eta)
        return scaled - shape, scaled

    def expected_slopes(
        self, eta: Array, variance: Array, y: Array, known: Array, shape: float
    ) -> tuple[Array, Array]:
        return self.slopes(eta - variance / 2, y, known, shape)

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, shape: float) -> Array:
        return rng.gamma(shape, np.exp(eta) / shape)


def response_of(likelihood: Likelihood) -> Response | None:
    """None for the Gaussian."""
    return {Poisson: _Poisson(), Binomial: _Binomial(), Gamma: _Gamma()}.get(type(likelihood))
