"""The free parameters of a fit as an unconstrained vector, with their priors."""

import math
from collections.abc import Mapping

import numpy as np

from xspde._types import Array
from xspde.inference.parameters import ParameterSpace, Scale, Stated, Values
from xspde.models.advection import CHANGING
from xspde.spectral.advection import AdvectionSymbol, Setting, map_density

_FURTHEST = 25.0  # in the logarithm
_REFERENCE_WAVENUMBER = 0.5  # radians per cell; it shapes the search and not its result


def unbounded(centre: float, width: float, unit: float) -> Scale:
    return Scale(centre, width, -np.inf, np.inf, unit)


def default_scales(setting: Setting, moving_sd: float, total_sd: float) -> dict[str, Scale]:
    """Weak priors, in terms of the grid, the step and the spread of the data."""
    grid = setting.grid
    side, speed = grid.sides.max(), grid.cell / setting.step / setting.metre
    drift = unbounded(0.0, max(grid.shape) / 4, speed)
    length, smoothness = Scale(side / 4, 1.5), Scale(1.0, 0.8, 0.0, 20.0)
    return {
        "range": length,
        "sigma": Scale(moving_sd, 2.0),
        "scale": Scale(moving_sd / (setting.equation.unit_sd if setting.equation else 1), 2.0),
        "smoothness": smoothness,
        "drift_x": drift,
        "drift_y": drift,
        "damping": Scale(0.05 / setting.step, 2.5),
        "diffusion": Scale(0.5 * speed * grid.cell / setting.metre, 3.0),
        "aspect": Scale(1.0, 1.0),
        "tilt": Scale(0.0, 1.4, -1.0, 1.0),
        "pattern_sd": Scale(0.3 * total_sd, 2.5),
        "pattern_range": length,
        "pattern_smoothness": smoothness,
        "daily_sd": Scale(0.2 * moving_sd, 2.5),
        "annual_sd": Scale(0.2 * moving_sd, 2.5),
        "trend_sd": Scale(moving_sd, 2.5),
        "cycle_range": length,
        "blur": Scale(0.2 * grid.cell, 1.5),
        "noise_sd": Scale(0.05 * moving_sd, 3.0),
    }


class ShearedSpace(ParameterSpace):
    """The vector ``x`` that a search moves.

    Data pin down a spectrum's height at middling wavenumbers far better than its integral. So an
    sd's entry in ``x`` measures that height, which straightens the ridge between sd, range and
    smoothness. The change is a shear, which leaves densities as they are.
    """

    def __init__(
        self, stated: Stated, scales: Mapping[str, Scale], setting: Setting, method: str
    ) -> None:
        super().__init__(stated, scales, method)
        self.setting = setting
        self._sheared = [
            (index, name)
            for index, name in enumerate(self.names)
            if name in ("sigma", "pattern_sd", *CHANGING) and self.scales[name].is_log
        ]
        k = np.array([_REFERENCE_WAVENUMBER / setting.grid.cell])
        self._reference = setting.grid.modes_at(k * 0.5**0.5, k * 0.5**0.5)

    def values(self, x: Array) -> Values:
        values = super().values(x)
        for _, name in self._sheared:
            values[name] /= self._height(name, values)
        return values

    def vector(self, values: Mapping[str, float]) -> Array:
        x = np.maximum(
            self.positions(values), [-18 if s.is_log else -np.inf for s in self.scales.values()]
        )
        bounded = [scale.high < math.inf for scale in self.scales.values()]
        x[bounded] = np.clip(x[bounded], -6, 6)  # a start outside a prior's limits moves inside
        known = super().values(x)
        for index, name in self._sheared:
            x[index] += np.log(self._height(name, known))
        return x

    def admits(self, x: Array) -> bool:
        """Whether ``x`` is clear of where the arithmetic overflows."""
        return all(
            abs(entry) < _FURTHEST or scale.low == -math.inf
            for scale, entry in zip(self.scales.values(), x, strict=True)
        )

    def _height(self, name: str, values: Values) -> float:
        """The sd of the reference mode when the parameter ``name`` is 1."""
        if name == "sigma":
            density = AdvectionSymbol(values, self.setting, 1.0).density(self._reference)
        else:
            range_ = values["pattern_range" if name == "pattern_sd" else "cycle_range"]
            density = map_density(self._reference, 1.0, range_, values)
        return float(np.sqrt(density[0] / self._reference.cell_area))
