"""Priors for the parameters of models and likelihoods.

Each is a density in the parameter's own units. The penalised-complexity (PC) priors are those of
Simpson et al. (2017) and Fuglstad et al. (2019), and the defaults are of that kind.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xspde.models.base import Prior, check_number

__all__ = [
    "GammaPrecision",
    "LogNormal",
    "LogNormalKappa",
    "LogNormalTau",
    "Normal",
    "PCRange",
    "PCSd",
    "Prior",
    "Uniform",
]


def _normal_log_density(value: Any, mean: Any, sd: float) -> Any:
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class PCRange(Prior):
    """PC prior for a range, which is ``below`` the given length with this ``probability``."""

    below: float
    probability: float = 0.05

    def __post_init__(self) -> None:
        check_number(self, "below", 0)
        check_number(self, "probability", 0, 1)

    def log_density(self, value: Any, dimension: int = 2) -> Any:
        """The log density at ``value``, for a field in one or two dimensions."""
        scaled = -math.log(self.probability) * (self.below / value) ** (dimension / 2)
        return np.log(dimension / 2 * scaled / value) - scaled


@dataclass(frozen=True)
class PCSd(Prior):
    """PC (exponential) prior for an sd, which is ``above`` a value with this ``probability``."""

    above: float
    probability: float = 0.05

    def __post_init__(self) -> None:
        check_number(self, "above", 0)
        check_number(self, "probability", 0, 1)

    def log_density(self, value: Any) -> Any:
        """The log density at ``value``, elementwise."""
        rate = -math.log(self.probability) / self.above
        return math.log(rate) - rate * value


@dataclass(frozen=True)
class Normal(Prior):
    """Normal prior, for a parameter of either sign such as an intercept or a drift."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        check_number(self, "mean")
        check_number(self, "sd", 0)

    def log_density(self, value: Any) -> Any:
        """The log density at ``value``, elementwise."""
        return _normal_log_density(value, self.mean, self.sd)


@dataclass(frozen=True)
class LogNormal(Prior):
    """Log-normal prior with this ``median``; ``log_sd`` is the sd of the natural logarithm."""

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        check_number(self, "median", 0)
        check_number(self, "log_sd", 0)

    def log_density(self, value: Any) -> Any:
        """The log density at ``value``, elementwise."""
        log_value = np.log(value)
        return _normal_log_density(log_value, math.log(self.median), self.log_sd) - log_value


@dataclass(frozen=True)
class Uniform(Prior):
    """Flat prior between ``low`` and ``high``."""

    low: float
    high: float

    def __post_init__(self) -> None:
        check_number(self, "low")
        check_number(self, "high", self.low)

    def log_density(self, value: Any) -> Any:
        """The log density at ``value``, elementwise."""
        inside = (value >= self.low) & (value <= self.high)
        return np.where(inside, -math.log(self.high - self.low), -np.inf)


@dataclass(frozen=True)
class GammaPrecision(Prior):
    """Prior for an sd whose precision, 1/sd², is Gamma. The default is that of Guerra (2022)."""

    shape: float = 1.0
    rate: float = 1e-5

    def __post_init__(self) -> None:
        check_number(self, "shape", 0)
        check_number(self, "rate", 0)

    def log_density(self, value: Any) -> Any:
        """The log density at ``value``, elementwise."""
        scaled = self.rate / value**2
        return self.shape * np.log(scaled) - scaled - math.lgamma(self.shape) + np.log(2 / value)


@dataclass(frozen=True)
class _NormalOnSpdeScale(Prior):
    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        check_number(self, "mean")
        check_number(self, "sd", 0)

    def log_density(self, value: Any, product: Any = None) -> Any:
        """The log density at ``value``, given the ``product`` of it and the SPDE's parameter."""
        if product is None:
            raise TypeError(f"{type(self).__name__} is a prior for Matern only. Use LogNormal.")
        return _normal_log_density(np.log(product / value), self.mean, self.sd) - np.log(value)


@dataclass(frozen=True)
class LogNormalKappa(_NormalOnSpdeScale):
    """Prior for `Matern`'s ``range`` under which log kappa is normal, as in Guerra (2022)."""


@dataclass(frozen=True)
class LogNormalTau(_NormalOnSpdeScale):
    """Prior for `Matern`'s ``sigma`` under which log tau is normal, as in Guerra (2022)."""
