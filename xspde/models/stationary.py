"""What every model with a spectral density offers."""

from collections.abc import Callable
from typing import Any, ClassVar


class Stationary:
    """The model must have a number for each parameter. Leave out ``y`` and ``ky`` on a line.

    The covariance is the integral of ``density * exp(i (kx x + ky y + omega t))``, over 2 pi for
    each of the axes. Arguments broadcast, and DataArrays give a DataArray. No units are converted,
    so a diffusion in m²/s needs lags in metres. A model without a stationary solution of finite
    variance raises `ValueError`, with the reason.
    """

    # The numerics lie in layers above the models, so the package puts their entry point here.
    _evaluate: ClassVar[Callable[..., Any]]

    def spectral_density(self, kx: Any, ky: Any = None, omega: Any = None) -> Any:
        """The density at wavenumbers and frequencies, in radians per unit of length and time.

        Without ``omega``, a space-time model gives the density of a single timestep.
        """
        return Stationary._evaluate(self, "spectral_density", kx=kx, ky=ky, omega=omega)

    def covariance(self, x: Any, y: Any = None, t: Any = None) -> Any:
        """The covariance of the field at a point and at one ``x``, ``y`` and ``t`` beyond it.

        ``t`` may be a duration, which counts in seconds.
        """
        return Stationary._evaluate(self, "covariance", x=x, y=y, t=t)
