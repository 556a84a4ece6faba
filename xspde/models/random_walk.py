"""The second-order random walk."""

from dataclasses import dataclass
from typing import ClassVar

from xspde.models.base import Model, Parameter, ParameterInfo


@dataclass(frozen=True)
class RandomWalk2(Model):
    """A smooth curve along time, fitted anew for each series: ``u'' = scale * white noise``.

    The times may be uneven, and no spatial coordinates are needed. The level and the slope have
    flat priors, so a straight line is left as it is (Lindgren and Rue, 2008).

    Parameters
    ----------
    scale
        Over a time t the slope changes with a standard deviation of ``scale * sqrt(t)``. Time is
        in seconds, unless it is a bare number. A number fixes it, a prior estimates it, and None
        estimates it under a weak default.
    """

    scale: Parameter = None

    FAMILY = "xspde.families.random_walk:RandomWalkFamily"
    PARAMETERS: ClassVar = {
        "scale": ParameterInfo("scale of the random walk", "{field} {time}-1.5")
    }
