"""Student-t noise added to a normal value.

The noise is normal with the variance scale² / w, where the *weight* w is Gamma(df/2, df/2). Every
integral here is a trapezoid rule in log w, over closed forms for the normal.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr

from xspde._types import Array

# The rule's step, in sds of log w: the error of a normal integrand is then exp(-2 pi² / 1.2²).
_STEP = 1.2
# Its ends lie where the integrand has fallen by this much in logs.
_FALL = 14.0


class Tilted(NamedTuple):
    """A normal value given its noisy observation: the observation's log density, the change of the
    mean, the variance, and the mean of the weight."""

    log_density: Array
    shift: Array
    variance: Array
    weight: Array


@dataclass(frozen=True)
class StudentNoise:
    scale: float
    df: float

    def tilted(self, residual: Array, variance: Array) -> Tilted:
        """For observations that are ``residual`` above the means of values of this ``variance``."""
        weights, log_masses = self._rule(np.abs(residual).max(initial=0), self.df)
        noise = self.scale**2 / weights[:, None]
        total = variance + noise
        logs = log_masses[:, None] - (np.log(2 * math.pi * total) + residual**2 / total) / 2
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        mass = shares.sum(axis=0)
        shares /= mass
        gains = variance / total
        gain = (shares * gains).sum(axis=0)
        spread = (shares * (gains * noise + (residual * (gains - gain)) ** 2)).sum(axis=0)
        return Tilted(top + np.log(mass), gain * residual, spread, weights @ shares)

    def scores(self, observed: Array, mean: Array, variance: Array, level: float) -> Array:
        """As `normal_scores`, where ``variance`` is without the noise. With 2 degrees of freedom
        or fewer the sd is infinite."""
        weights, log_masses = self._rule(0.0, max(self.df - 1, 0.1))
        masses, error = np.exp(log_masses), mean - observed
        total = variance + self.scale**2 / weights[:, None]
        sds = np.sqrt(total)
        z = error / sds
        crps = masses @ (sds * (z * (2 * ndtr(z) - 1) + np.exp(-(z**2) / 2) * (2 / math.pi) ** 0.5))
        for mass, row in zip(masses, total, strict=True):  # half the gap between two draws
            crps -= mass * masses @ np.sqrt((total + row) / (2 * math.pi))
        noise = self.scale**2 * self.df / (self.df - 2) if self.df > 2 else math.inf
        covered = masses @ ndtr(np.abs(z)) <= (1 + level) / 2
        return np.array([mean, np.sqrt(variance + noise), error, crps, covered])

    def _rule(self, residual: float, tail: float) -> tuple[Array, Array]:
        """Weights and their log masses, for residuals up to this and an integrand that falls as
        w to the power tail / 2."""
        half, sd = self.df / 2, math.sqrt(2 / (self.df + 1))
        reach = math.sqrt(2 * _FALL / half)
        low = -math.log1p((residual / self.scale) ** 2 / self.df) - max(2 * _FALL / tail, reach)
        step = _STEP * min(sd, 0.6)
        logs = step * np.arange(math.floor(low / step), math.log1p(reach + _FALL / half) / step + 1)
        constant = half * math.log(half) - gammaln(half) + math.log(step)
        return np.exp(logs), constant + half * (logs - np.exp(logs))
