"""What every model with a spectral density offers."""

import pkgutil
from typing import Any

from xspde.models.base import Model


class Stationary(Model):
    """The model must have a number for each parameter. Leave out ``y`` and ``ky`` on a line.

    The covariance is the integral of ``density * exp(i (kx x + ky y + omega t))``, over 2 pi for
    each of the axes. Arguments broadcast, and DataArrays give a DataArray. No units are converted,
    so a diffusion in m²/s needs lags in metres. A model without a stationary solution of finite
    variance raises `ValueError`, with the reason.
    """

    FAMILY = "xspde.families.stationary:StationaryFamily"

    def spectral_density(self, kx: Any, ky: Any = None, omega: Any = None) -> Any:
        """The density at wavenumbers and frequencies, in radians per unit of length and time.

        Without ``omega``, a space-time model gives the density of a single timestep.
        """
        return self._evaluate("spectral_density", kx=kx, ky=ky, omega=omega)

    def covariance(self, x: Any, y: Any = None, t: Any = None) -> Any:
        """The covariance of the field at a point and at one ``x``, ``y`` and ``t`` beyond it.

        ``t`` may be a duration, which counts in seconds.
        """
        return self._evaluate("covariance", x=x, y=y, t=t)

    def _evaluate(self, name: str, **arguments: Any) -> Any:
        # Like a family, this verb is found by its address, so that stating a model loads nothing.
        return pkgutil.resolve_name("xspde.verbs.covariance:evaluate")(self, name, **arguments)
