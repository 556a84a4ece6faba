"""The stochastic advection-diffusion equation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xspde.models.base import Model, Parameter, Statement, check_number, check_parameter


@dataclass(frozen=True)
class Schedule(Statement):
    """A function of time as a fit stores it: a table, to be read by linear interpolation."""

    times: tuple[float, ...]
    values: tuple[float, ...]


Varying = Parameter | Schedule | Callable[[Any], float]

# The limits of the parameters that may be functions of time, and whether they may be reached.
VARYING: dict[str, tuple[float, float, bool]] = {
    "drift_x": (-float("inf"), float("inf"), False),
    "drift_y": (-float("inf"), float("inf"), False),
    "damping": (0, float("inf"), True),
    "diffusion": (0, float("inf"), True),
    "aspect": (0, float("inf"), False),
    "tilt": (-1, 1, False),
}


@dataclass(frozen=True, kw_only=True)
class AdvectionDiffusion(Model):
    """A field that drifts, spreads and decays, driven by Matérn noise that is white in time.

    ``du/dt = -drift . grad u + div(D grad u) - damping u + forcing`` (Sigrist et al., 2015;
    Pieper, 2021), plus a mean that is fixed in space and may have daily and annual cycles.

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
        The velocity, east and north. A global field turns about the poles, and ``drift_x`` is its
        speed at the equator.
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
    blur
        The sd of a Gaussian blur of the whole field, as a length. It stands for the resolution of
        the model or instrument behind the data. The sds above are those before it.
    max_wavenumber
        In radians per length. Shorter waves are left out of the field, and count as noise.
    initial
        The name of a variable that holds the field at the first time, free of noise.
    periodic
        Whether a plane grid is a torus. Longitudes that circle the Earth are always periodic.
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
    blur: Parameter = 0.0
    max_wavenumber: float | None = None
    initial: str | None = None
    periodic: bool = False

    def __post_init__(self) -> None:
        for name in ("range", "sigma", "pattern_range", "cycle_range"):
            check_parameter(self, name, 0)
        for name in ("smoothness", "pattern_smoothness"):
            check_parameter(self, name, 0, 20)
        for name in ("pattern_sd", "daily_sd", "annual_sd", "blur"):
            check_parameter(self, name, 0, closed=True)
        check_parameter(self, "intercept")
        for name, (low, high, closed) in VARYING.items():
            value = getattr(self, name)
            if isinstance(value, type) or not (callable(value) or isinstance(value, Schedule)):
                check_parameter(self, name, low, high, closed=closed)
        if isinstance(self.order, bool) or self.order not in (1, 2, None):
            raise ValueError(f"AdvectionDiffusion(order=...) is 1, 2 or None, not {self.order!r}.")
        object.__setattr__(self, "order", self.order and int(self.order))
        if self.max_wavenumber is not None:
            check_number(self, "max_wavenumber", 0)
        if self.initial is not None and not isinstance(self.initial, str):
            raise TypeError(
                "AdvectionDiffusion(initial=...) takes the name of a variable. To use an array, "
                "first add it to the data with .assign()."
            )
        if not isinstance(self.periodic, bool):
            raise TypeError(
                f"AdvectionDiffusion(periodic=...) is True or False, not {self.periodic!r}."
            )
        if self.damping == 0 and self.diffusion == 0:
            raise ValueError(
                "With damping=0 and diffusion=0 nothing decays, so the field has no finite "
                "variance. Give either a positive value."
            )
