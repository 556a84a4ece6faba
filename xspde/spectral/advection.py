"""The model of `AdvectionDiffusion`, from the values of its parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from xspde._types import Array
from xspde.models.advection import CHANGING, VARYING
from xspde.spectral.bases import Modes
from xspde.spectral.evolution import Equation
from xspde.spectral.grid import Grid, Pair
from xspde.spectral.process import Symbol, stationary_variance
from xspde.spectral.state_space import MeanTerm, StateSpaceModel

DAY = 86400.0
# The share of a cycle's variance in each of its harmonics, if amplitudes fall as 1 / n.
_HARMONICS = (0.8, 0.2)
# A trend is part of a cycle that is longer than any window of yearly steps. The two harmonics
# then let it bend, over decades.
_TREND_YEARS = 500
# The least noise, as a share of the field's sd. It keeps exact data within double precision.
NOISE_FLOOR = 1e-5
# The quadrature of a spectrum: its step in log k², and the degrees that are summed on the sphere.
_LOG_STEP = 0.4
_DEGREES = np.arange(256.0)


@dataclass(frozen=True, eq=False)
class Setting:
    """What a model needs besides its parameters.

    ``metre`` is the length unit of drift and diffusion, in that of the grid. ``step`` is the
    usual time between data. ``schedules`` holds the times and values of what varies in time.
    """

    grid: Grid
    step: float
    metre: float
    year: float
    schedules: Mapping[str, tuple[Array, Array]]
    max_wavenumber: float | None = None
    equation: Equation | None = None  # a user's own, in place of the advection's
    hindcast: bool = False

    def mirrored(self, stated: Mapping[str, Any]) -> Pair:
        """Whether the equation is the same as its mirror image along y, and along x."""
        if self.equation is not None:
            return self.equation.mirrored
        names = ("drift_x", "drift_y", "tilt", "diffusion")
        x, y, tilt, spreads = (stated[name] != 0 or name in self.schedules for name in names)
        return not (y or (tilt and spreads)), not (x or (tilt and spreads))

    def padded_axes(self, stated: Mapping[str, Any]) -> Pair:
        """The axes that have a boundary at which no mirror will do."""
        (y, x), (even_y, even_x) = self.grid.has_boundary, self.mirrored(stated)
        return y and not even_y, x and not even_x


@dataclass(frozen=True, eq=False)
class AdvectionSymbol:
    """``values`` holds the time mean of any scheduled parameter, which sets the forcing's scale."""

    values: Mapping[str, float]
    setting: Setting
    sigma: float

    @property
    def order(self) -> int:
        return int(self.values["order"])

    @property
    def steady(self) -> bool:
        return not self.setting.schedules

    @property
    def mirrored(self) -> Pair:
        return self.setting.mirrored(self.values)

    def rate(self, modes: Modes, time: float | Array) -> Array:
        now: dict[str, Any] = {name: self.values[name] for name in VARYING}
        now |= {name: np.interp(time, *table) for name, table in self.setting.schedules.items()}
        return self._rate(modes, now)

    def forcing(self, modes: Modes) -> Array:
        v = self.values
        matern = (v["range"], v["smoothness"])
        tensor = (v["diffusion"] * self.setting.metre**2, v["aspect"], v["tilt"])
        variance = _unit_variance(*matern, v["damping"], *tensor, self.setting.grid.radius)
        shape = _matern_shape(modes.squared, *matern, v.get("blur", 0.0))
        return shape * (self.sigma**2 / variance)

    def density(self, modes: Modes) -> Array:
        """The field's own spectral density."""
        return self.forcing(modes) / (2 * self._rate(modes, self.values).real)

    def _rate(self, modes: Modes, now: Mapping[str, Any]) -> Array:
        kx, ky, metre = modes.kx, modes.ky, self.setting.metre
        spread = modes.squared
        if modes.radius is None:
            root = now["aspect"] ** 0.5
            spread = root * kx**2 + ky**2 / root + 2 * now["tilt"] * kx * ky
        decay = now["damping"] + now["diffusion"] * metre**2 * spread
        return decay + 1j * (metre * now["drift_x"] * kx + metre * now["drift_y"] * ky)


@lru_cache(maxsize=8)
def _unit_variance(
    range_: float,
    smoothness: float,
    damping: float,
    diffusion: float,
    aspect: float,
    tilt: float,
    radius: float | None,
) -> float:
    """The field's variance when the forcing's density is 1 at wavenumber 0."""
    root = aspect**0.5
    major = (root + 1 / root) / 2 + math.hypot((root - 1 / root) / 2, tilt)
    minor = (1 - tilt**2) / major

    def density(squared: Array) -> Array:
        # Averaged over directions, the inverse rate is that of a geometric mean of two rates.
        fast, slow = (damping + diffusion * axis * squared for axis in (major, minor))
        rate = np.sqrt(fast) * np.sqrt(slow)
        return stationary_variance(rate, _matern_shape(squared, range_, smoothness))

    kappa2 = 8 * smoothness / range_**2
    knee = damping / diffusion if damping > 0 and diffusion > 0 else kappa2
    low, high = math.log(min(kappa2, knee)) - 16, math.log(max(kappa2, knee)) + 14
    total, offset = 0.0, 0.0
    if radius is not None:
        # The low degrees are summed, and the rest are as good as a continuum.
        total = (2 * _DEGREES + 1) @ density(_DEGREES * (_DEGREES + 1) / radius**2) / radius**2
        offset = (_DEGREES.size / radius) ** 2
        low, high = math.log(offset) - 16, max(high, math.log(offset) + 14)
    squared = np.exp(np.arange(low, high, _LOG_STEP))
    terms = density(squared + offset) * squared
    # The terms fall geometrically at both ends, which sums the tails.
    ratio = terms[-1] / terms[-2] if terms[-1] < terms[-2] else 0.0
    tails = terms[0] / math.expm1(_LOG_STEP) + terms[-1] * ratio / (1 - ratio)
    return float((total + _LOG_STEP * (terms.sum() + tails)) / (4 * np.pi))


def _matern_shape(squared: Array, range_: float, smoothness: float, blur: float = 0.0) -> Array:
    exponent = (smoothness + 1) * np.log1p(squared * (range_**2 / (8 * smoothness)))
    return np.exp(-np.minimum(exponent + blur**2 * squared, 200))


def is_in_phase(times: Array, period: float) -> bool:
    """Whether all ``times`` fall at one point of a cycle, which then looks like a fixed pattern."""
    return bool(np.abs(np.exp(2j * np.pi * (times % period) / period).mean()) > 0.999)


def map_density(modes: Modes, sd: float, range_: float, values: Mapping[str, float]) -> Array:
    """The spectral density of one of the mean's Matérn maps."""
    smoothness, blur = values["pattern_smoothness"], values.get("blur", 0.0)
    return sd**2 * np.pi / 2 * range_**2 * _matern_shape(modes.squared, range_, smoothness, blur)


def state_space_model(
    values: Mapping[str, float], setting: Setting, unit: float | None = None
) -> StateSpaceModel:
    """The model of the field less its intercept and covariates.

    A fit measures it in ``unit``, the data's sd. That then sets the least noise too, which must
    not move with the parameters.
    """
    equation = setting.equation
    sigma = values["sigma"] if equation is None else values["scale"] * equation.unit_sd
    sds = [sigma, *(values.get(name, 0.0) for name in ("pattern_sd", *CHANGING))]
    noise_sd = math.hypot(values["noise_sd"], NOISE_FLOOR * (unit or max(sds)))
    unit = unit or 1.0
    mean = []
    if values.get("pattern_sd"):
        sd, range_ = values["pattern_sd"] / unit, values["pattern_range"]
        mean.append(MeanTerm(partial(map_density, sd=sd, range_=range_, values=values)))
    periods = DAY, setting.year, _TREND_YEARS * setting.year
    for name, period in zip(CHANGING, periods, strict=True):
        for n, share in enumerate(_HARMONICS if values.get(name) else (), start=1):
            # A second harmonic needs more than two steps in its period.
            if n == 1 or period / n > 2.01 * setting.step:
                sd, range_ = values[name] * share**0.5 / unit, values["cycle_range"]
                density = partial(map_density, sd=sd, range_=range_, values=values)
                mean.append(MeanTerm(density, period / n))
    symbol: Symbol = AdvectionSymbol(values, setting, sigma / unit)
    if equation is not None:
        symbol = replace(equation, scale=values["scale"] / unit)
    return StateSpaceModel(symbol, noise_sd / unit, tuple(mean), setting.max_wavenumber)
