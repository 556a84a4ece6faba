"""The real line on which a search moves one parameter."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from xspde._types import Array


@dataclass(frozen=True)
class Scale:
    """Maps the real line onto ``(low, high)``, with 0 at ``centre``.

    The default prior is normal on that line, with sd ``width``. ``unit`` is the step of a
    parameter without limits.
    """

    centre: float
    width: float
    low: float = 0.0
    high: float = np.inf
    unit: float = 1.0

    @property
    def is_log(self) -> bool:
        return self.low == 0 and self.high == math.inf

    def value(self, x: Array | float) -> Array:
        if self.is_log:
            return self.centre * np.exp(x)
        if self.high == math.inf:
            return np.asarray(self.centre + self.unit * x)
        return self.low + (self.high - self.low) * expit(x + self._logit(self.centre))

    def position(self, value: float) -> float:
        if self.is_log:
            return math.log(max(value / self.centre, 1e-8))
        if self.high == math.inf:
            return (value - self.centre) / self.unit
        return self._logit(value) - self._logit(self.centre)

    def log_slope(self, value: float) -> float:
        if self.high == math.inf:
            return float(np.log(value if self.is_log else self.unit))
        return float(np.log((value - self.low) * (self.high - value) / (self.high - self.low)))

    def _logit(self, value: float) -> float:
        share = min(max((value - self.low) / (self.high - self.low), 1e-12), 1 - 1e-12)
        return math.log(share / (1 - share))
