"""The stochastic advection-diffusion equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from xspde.models.base import (
    DAMPING,
    INTERCEPT,
    SIGMA,
    Model,
    Parameter,
    ParameterInfo,
    Statement,
    check_name,
    check_number,
)


@dataclass(frozen=True)
class Schedule(Statement):
    """A function of time as a fit stores it: a table, to be read by linear interpolation."""

    times: tuple[float, ...]
    values: tuple[float, ...]


Varying = Parameter | Schedule | Callable[[Any], float]

# The parameters that may be functions of time.
VARYING = ("drift_x", "drift_y", "damping", "diffusion", "aspect", "tilt")
# The sds of the maps in the mean that change with time.
CHANGING = ("daily_sd", "annual_sd", "trend_sd")
# What is True or False, and among those what may be None, to be chosen from the data.
CHOICES = ("local_drift", "linear_in_time")
_SWITCHES = ("periodic", "multiscale", "hindcast", *CHOICES)
_AMPLITUDE = SIGMA._replace(closed=True)


@dataclass(frozen=True, kw_only=True)
class AdvectionDiffusion(Model):
    """A field that drifts, spreads and decays, driven by Matérn noise that is white in time.

    ``du/dt = -drift . grad u + div(D grad u) - damping u + forcing`` (Sigrist et al., 2015;
    Pieper, 2021), plus a mean that is fixed in space and may have cycles and a trend.

    A number fixes a parameter, a prior estimates it, and None estimates it under a weak default.
    The six from ``drift_x`` to ``tilt`` may also be functions that take one time, of the kind in
    the time coordinate, and return a number. On the Earth lengths are km, drift is m/s, diffusion
    m²/s and damping 1/s. On a plane lengths are the coordinates' units, and where time is a bare
    number rates are per unit of it.

    Parameters
    ----------
    range, smoothness
        The practical range and the smoothness of the forcing.
    sigma
        The marginal sd of the moving field, on an unbounded plane or on the sphere.
    drift_x, drift_y
        The velocity: east and north on a grid of longitude and latitude, and otherwise along the
        grid's axes. A global field turns about the poles, and ``drift_x`` is its speed at the
        equator.
    damping
        The rate at which even the largest scales decay. It may be 0 on the sphere only.
    diffusion, aspect, tilt
        The tensor D: ``sqrt(Dxx Dyy)``, ``Dxx / Dyy`` and ``Dxy / sqrt(Dxx Dyy)``.
    order
        1 for the equation above. 2 applies its operator twice, for a field with the same spatial
        covariance that is smooth in time. None picks the one that suits the data.
    intercept
        The constant in the mean.
    pattern_sd, pattern_range, pattern_smoothness
        The Matérn map in the mean, which holds what is fixed to the terrain. An sd of 0 omits it.
    daily_sd, annual_sd, cycle_range
        The cycles in the mean, whose amplitude and phase vary in space as smoothly as the
        pattern. They are omitted unless their sd is set, or is None to be estimated.
    trend_sd
        A smooth change of the mean over decades or centuries, as a warming is. It varies in space
        as the cycles do, and is omitted in the same way.
    blur
        The sd of a Gaussian blur of the whole field, as a length. It stands for the resolution of
        the model or instrument behind the data. The sds above are those before it.
    max_wavenumber
        In radians per length. Shorter waves are left out of the field, and count as noise.
    initial
        The name of a variable that holds the field at the first time, free of noise.
    periodic
        Whether a plane grid is a torus. Longitudes that circle the Earth are always periodic.
    local_drift
        Whether the drift varies smoothly in space and time. It is then estimated from whichever
        record is smoothed, ``drift(fit)`` maps it, and a fit's ``drift_x`` and ``drift_y`` are its
        mean. None chooses between that and no drift, by how well held-out steps are predicted.
    linear_in_time
        Whether times between two steps lie on the straight line between those steps' estimates,
        which is safer on a short record. None chooses by held-out steps.
    multiscale
        Whether each octave of wavenumbers counts alike in the fit. Otherwise the shortest waves,
        which are most of the modes and little of the variance, decide it.
    hindcast
        Whether results at new times are checked against the record itself. Hindcasts correct the
        forecasts and their sds. Between steps, held-out steps widen the sd, and the estimate is
        kept from falling back to the mean. With a local drift all this is always done.
    """

    range: Parameter = None
    sigma: Parameter = None
    smoothness: Parameter = 1.0
    drift_x: Varying = None
    drift_y: Varying = None
    damping: Varying = None
    diffusion: Varying = None
    aspect: Varying = None
    tilt: Varying = None
    order: int | None = 1
    intercept: Parameter = None
    pattern_sd: Parameter = None
    pattern_range: Parameter = None
    pattern_smoothness: Parameter = None
    daily_sd: Parameter = 0.0
    annual_sd: Parameter = 0.0
    cycle_range: Parameter = None
    trend_sd: Parameter = 0.0
    blur: Parameter = 0.0
    max_wavenumber: float | None = None
    initial: str | None = None
    periodic: bool = False
    local_drift: bool | None = False
    linear_in_time: bool | None = False
    multiscale: bool = False
    hindcast: bool = False

    FAMILY = "xspde.families.spectral.advection:AdvectionFamily"
    PARAMETERS: ClassVar = {
        "range": ParameterInfo("practical range of the forcing", "{length}"),
        "sigma": ParameterInfo("marginal standard deviation of the moving field", "{field}"),
        "smoothness": ParameterInfo("smoothness of the forcing", high=20),
        "drift_x": ParameterInfo("drift along the grid's x axis", "{motion} {time}-1", -math.inf),
        "drift_y": ParameterInfo("drift along the grid's y axis", "{motion} {time}-1", -math.inf),
        "damping": DAMPING,
        "diffusion": ParameterInfo("diffusivity", "{motion}2 {time}-1", closed=True),
        "aspect": ParameterInfo("diffusivity along x over that along y"),
        "tilt": ParameterInfo("correlation between x and y in the diffusivity", "1", -1, 1),
        "order": ParameterInfo("order in time"),
        "pattern_sd": _AMPLITUDE._replace(long_name="standard deviation of the fixed pattern"),
        "pattern_range": ParameterInfo("practical range of the fixed pattern", "{length}"),
        "pattern_smoothness": ParameterInfo(
            "smoothness of the fixed pattern and the cycles", high=20
        ),
        "daily_sd": _AMPLITUDE._replace(long_name="standard deviation of the daily cycle"),
        "annual_sd": _AMPLITUDE._replace(long_name="standard deviation of the annual cycle"),
        "trend_sd": _AMPLITUDE._replace(long_name="standard deviation of the trend"),
        "cycle_range": ParameterInfo("practical range of the cycles", "{length}"),
        "blur": ParameterInfo("standard deviation of the blur", "{length}", closed=True),
        "local_drift": ParameterInfo("whether the drift varies in space and time"),
        "linear_in_time": ParameterInfo("whether the field goes straight between steps"),
        "intercept": INTERCEPT,
    }

    def _is_plain_parameter(self, name: str) -> bool:
        value = getattr(self, name)
        varies = isinstance(value, Schedule) or (callable(value) and not isinstance(value, type))
        return name not in ("order", *CHOICES) and not (varies and name in VARYING)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.order, bool) or self.order not in (1, 2, None):
            raise ValueError(f"AdvectionDiffusion(order=...) is 1, 2 or None, not {self.order!r}.")
        object.__setattr__(self, "order", self.order and int(self.order))
        if self.max_wavenumber is not None:
            check_number(self, "max_wavenumber", 0)
        if self.initial is not None:
            check_name(self, "initial")
        for name in _SWITCHES:
            value, allowed = (
                getattr(self, name),
                "True, False or None" if name in CHOICES else "True or False",
            )
            if not (isinstance(value, bool) or (value is None and name in CHOICES)):
                raise TypeError(f"AdvectionDiffusion({name}=...) is {allowed}, not {value!r}.")
        if self.local_drift is not False:
            self._check_local_drift()
        if self.damping == 0 and self.diffusion == 0:
            raise ValueError(
                "With damping=0 and diffusion=0 nothing decays, so the field has no finite "
                "variance. Give either a positive value."
            )

    def _check_local_drift(self) -> None:
        for name in VARYING:
            value = getattr(self, name)
            is_drift = name in ("drift_x", "drift_y") and value is not None
            if is_drift or (name == "tilt" and value not in (None, 0)):
                raise ValueError(
                    f"A local drift is estimated from the record, with no tilt in the diffusion. "
                    f"Leave out {name}= or local_drift=."
                )
            if not self._is_plain_parameter(name):
                raise ValueError(
                    f"With local_drift=, {name}= cannot be a function of time. Give it a number, "
                    "a prior or None."
                )
