"""The stochastic heat equation, and its relative with a Matérn operator."""

from dataclasses import dataclass
from typing import ClassVar

from xspde.models.base import (
    DAMPING,
    INTERCEPT,
    RANGE,
    SIGMA,
    Parameter,
    ParameterInfo,
    Prior,
    check_number,
)
from xspde.models.matern import Matern
from xspde.models.random_walk import RandomWalk2
from xspde.models.stationary import Stationary
from xspde.priors import Normal


@dataclass(frozen=True, kw_only=True)
class Heat(Stationary):
    """A space-time field that spreads and decays, driven by white noise W. It has two forms.

    On a line, with no flux through its ends::

        du/dt = diffusion * u'' - damping * u + scale * W

    On a surface that equation has infinite variance, so it takes a Matérn operator (Carrizo
    Vergara et al., 2017). Every timestep is then a `Matern` field with these parameters::

        du/dt = -damping * (1 - Laplacian / kappa²)^alpha u + W

    Stating a parameter of one form chooses it. Otherwise the positions do. A number fixes a
    parameter, a prior estimates it, and None estimates it under a weak default. On the Earth,
    lengths are km and diffusion is m²/s. Time is in seconds, unless it is a bare number.

    Parameters
    ----------
    diffusion, scale
        Of the first form. Undamped, the variance of the field's integral grows by ``scale**2``
        times the line's length in each unit of time.
    initial
        The first form's state at the first time: a number, the name of a variable, a
        `RandomWalk2` along the line or a `Matern`. By default it is the stationary state, or with
        ``damping=0`` a random walk.
    range, sigma, smoothness
        Of the second form: the practical range, the marginal sd and the smoothness in space.
    damping
        The rate at which even the largest scales decay.
    intercept
        The level that the field decays to.
    """

    diffusion: Parameter = None
    scale: Parameter = None
    initial: float | str | RandomWalk2 | Matern | None = None
    range: Parameter = None
    sigma: Parameter = None
    smoothness: Parameter = 1.0
    damping: Parameter = None
    intercept: Parameter = None

    FAMILY = "xspde.families.heat:HeatFamily"
    PARAMETERS: ClassVar = {
        "diffusion": ParameterInfo("diffusion coefficient", "{motion}2 {time}-1"),
        "scale": ParameterInfo("scale of the forcing", "{field} {length}0.5 {time}-0.5"),
        "range": RANGE,
        "sigma": SIGMA,
        "smoothness": ParameterInfo("smoothness", "1", 0.25, 4, closed=True),
        "damping": DAMPING,
        "initial_scale": ParameterInfo("scale of the start", "{field} {length}-1.5"),
        "initial_range": ParameterInfo("practical range of the start", "{length}"),
        "initial_sigma": ParameterInfo("marginal standard deviation of the start", "{field}"),
        "intercept": INTERCEPT,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.intercept, Prior) and not isinstance(self.intercept, Normal):
            raise TypeError("The intercept's prior must be xspde.priors.Normal, or None.")
        if not isinstance(self.initial, str | RandomWalk2 | Matern | None):
            try:
                check_number(self, "initial")
            except TypeError:
                raise TypeError(
                    "Heat(initial=...) takes a number, a variable's name, a RandomWalk2 or a "
                    "Matern. To use an array, first add it to the data with .assign()."
                ) from None
        start = self.initial
        if isinstance(start, Matern) and start != Matern(
            start.range, start.sigma, start.smoothness
        ):
            raise ValueError(
                "A Matern start takes range, sigma and smoothness only. It shares the field's "
                "mean, which is Heat(intercept=...)."
            )
        if self._states_plain and self._states_operator:
            raise ValueError(
                "Heat takes diffusion, scale, initial and damping=0 for the heat equation on a "
                "line, or else range, sigma and smoothness for a damped Matérn operator, but not "
                "some of each. The strength of the noise is scale; sigma is a marginal sd."
            )

    @property
    def _states_plain(self) -> bool:
        stated = (self.diffusion, self.scale, self.initial)
        return self.damping == 0 or any(value is not None for value in stated)

    @property
    def _states_operator(self) -> bool:
        return self.range is not None or self.sigma is not None or self.smoothness != 1
