"""Reading a number, a prior or None for each parameter, and the space that a search moves in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from xspde._types import Array
from xspde.models.base import Parameter, ParameterInfo, Prior
from xspde.priors import Normal, PCRange, Uniform

Values = dict[str, float]
Stated = Mapping[str, Parameter]

# Maximum likelihood keeps the default priors this many times wider, to hold flat directions. At
# three of their usual sds that costs 0.005 in log likelihood, less than any search's tolerance.
_ALMOST_FLAT = 30.0
_LOGISTIC_SD = math.pi / math.sqrt(3)  # of a uniform parameter's position


def free_names(stated: Stated) -> list[str]:
    """The parameters to estimate."""
    return [name for name, value in stated.items() if not isinstance(value, int | float)]


def uniform_limits(
    stated: Parameter, low: float = 0.0, high: float = math.inf
) -> tuple[float, float]:
    """A parameter's limits, narrowed by a `Uniform` prior. They hold under every method."""
    if isinstance(stated, Uniform):
        return max(stated.low, low), min(stated.high, high)
    return low, high


def check_prior(name: str, prior: Prior, info: ParameterInfo) -> None:
    low, high = uniform_limits(prior, info.low, info.high)
    if low >= high:
        raise ValueError(
            f"{prior} leaves {name} no value between {info.low:g} and {info.high:g}. Move its "
            "bounds."
        )
    if info.low < 0 and not isinstance(prior, Normal | Uniform):
        raise ValueError(f"{name} may have either sign. Give it a Normal or a Uniform prior.")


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
            return math.log(max(value / self.centre, 1e-300))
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


class ParameterSpace:
    """The free parameters as a vector ``x`` of positions on their ``scales``, with their priors.

    A model whose likelihood has ridges may shear ``x``, by overriding `values`.
    """

    def __init__(
        self, stated: Stated, scales: Mapping[str, Scale], method: str, dimension: int = 2
    ) -> None:
        self.stated, self.method, self._dimension = stated, method, dimension
        self.names = free_names(stated)
        self.fixed = {k: float(v) for k, v in stated.items() if isinstance(v, int | float)}
        self.scales = {name: _within(scales[name], stated[name]) for name in self.names}

    def values(self, x: Array) -> Values:
        pairs = zip(self.scales.items(), x, strict=True)
        return self.fixed | {name: float(scale.value(entry)) for (name, scale), entry in pairs}

    def positions(self, values: Mapping[str, float]) -> Array:
        """Each free parameter's position on its own scale."""
        return np.array([scale.position(values[name]) for name, scale in self.scales.items()])

    def log_prior(self, values: Mapping[str, float]) -> float:
        """The prior's log density in ``x``."""
        total, is_ml = 0.0, self.method == "ml"
        for name, scale in self.scales.items():
            prior, value = self.stated[name], values[name]
            if isinstance(prior, Prior) and not is_ml:
                extra = [self._dimension] if isinstance(prior, PCRange) else []
                total += float(prior.log_density(value, *extra)) + scale.log_slope(value)
            else:
                width = scale.width * (_ALMOST_FLAT if is_ml else 1)
                total -= (scale.position(value) / width) ** 2 / 2
                total -= math.log(width * math.sqrt(2 * math.pi))
        return total


def _within(scale: Scale, prior: Parameter) -> Scale:
    if not isinstance(prior, Uniform):
        return scale
    low, high = uniform_limits(prior, scale.low, scale.high)
    centre = scale.centre if low < scale.centre < high else (low + high) / 2
    return Scale(centre, _LOGISTIC_SD, low, high)
