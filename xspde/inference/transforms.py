"""Quantities that cannot be negative, as functions of a normal variable z."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import ndtr, ndtri

from xspde._types import Array

# Standard scores at which the CRPS is integrated, to about one part in a thousand.
_STEP = 0.1
_SCORES = _STEP * np.arange(-60, 81)
# Packing and differencing leave values this far below zero, as a share of the largest.
ROUNDING = 1e-2


def _density(score: Array) -> Array:
    return np.exp(-(score**2) / 2) / math.sqrt(math.tau)


class Transform(ABC):
    """All methods but `is_possible` work entry by entry. ``mean`` and ``sd`` are those of z."""

    # What to say of values that are not possible.
    limit: str

    @abstractmethod
    def is_possible(self, values: Array) -> Array:
        """For ``(..., entries)``. NaN counts as possible."""

    @abstractmethod
    def forward(self, values: Array) -> Array:
        """The z of each value, or of the nearest that is possible."""

    @abstractmethod
    def inverse(self, z: Array) -> Array: ...

    @abstractmethod
    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The quantity's mean and sd."""

    def threshold(self, level: Array, sign: int) -> Array:
        """The z above which the quantity is above ``level``; or with a ``sign`` of -1, below."""
        return np.where(level < 0 if sign > 0 else level <= 0, -np.inf, self.forward(level))

    def scores(self, z: Array, mean: Array, sd: Array, level: float) -> Array:
        """`scores.ROWS` in the quantity's units, for observations whose transform is ``z``."""
        observed, crps = self.inverse(z), np.zeros(np.shape(mean))
        for score in _SCORES:  # The CRPS is twice the mean loss of the quantiles.
            miss = self.inverse(mean + score * sd) - observed
            crps += 2 * _STEP * _density(score) * miss * ((miss > 0) - ndtr(score))
        reach = ndtri((1 + level) / 2) * sd
        covered = (self.inverse(mean - reach) <= observed) & (
            observed <= self.inverse(mean + reach)
        )
        centre, spread = self.moments(mean, sd)
        rows = np.array([centre, spread, centre - observed, crps, covered])
        return np.where(np.isnan(crps), np.nan, rows)


class _SquareRoot(Transform):
    """The quantity is max(z, 0) squared, so that exactly zero has a probability."""

    limit = "negative values, which have no square root. Leave out transform= for such a field"

    def is_possible(self, values: Array) -> Array:
        return ~(values < -ROUNDING * np.fmax.reduce(values, axis=-1, keepdims=True, initial=1e-6))

    def forward(self, values: Array) -> Array:
        return np.sqrt(np.maximum(values, 0))

    def inverse(self, z: Array) -> Array:
        return np.maximum(z, 0) ** 2

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            score = np.clip(mean / np.maximum(sd, 1e-300), -40, 40)
        m2, s2, tail, edge = mean**2, sd**2, ndtr(score), mean * sd * _density(score)
        first = np.maximum((m2 + s2) * tail + edge, 0)
        second = (m2**2 + 6 * m2 * s2 + 3 * s2**2) * tail + (m2 + 5 * s2) * edge
        # Far above zero that difference would be lost to rounding, and nothing is cut off.
        variance = np.where(score > 8, 4 * m2 * s2 + 2 * s2**2, second - first**2)
        return first, np.sqrt(np.maximum(variance, 0))


class _Log(Transform):
    limit = "values of zero or less, which have no log. With zeros, use transform='sqrt'"

    def is_possible(self, values: Array) -> Array:
        return ~(values <= 0)

    def forward(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0))

    def inverse(self, z: Array) -> Array:
        return np.exp(z)

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        first = np.exp(mean + sd**2 / 2)
        return first, first * np.sqrt(np.expm1(sd**2))


TRANSFORMS: dict[str, Transform] = {"sqrt": _SquareRoot(), "log": _Log()}
