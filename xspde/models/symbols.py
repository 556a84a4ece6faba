"""Stationary models that are stated by the symbol of an operator (Carrizo Vergara et al., 2017).

The symbol is what the operator multiplies the wave ``exp(i (kx x + ky y + omega t))`` by. If the
operator turns the field into some forcing, the field's spectral density is the forcing's over the
squared modulus of the symbol. Lengths are km on the Earth, and time is in seconds unless it is a
bare number.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from xspde.models.base import (
    INTERCEPT,
    Model,
    Parameter,
    ParameterInfo,
    Statement,
    check_number,
)
from xspde.models.matern import Matern
from xspde.models.stationary import Stationary

Function = Callable[..., Any]

IN_SPACE = ("k", "kx", "ky")
IN_SPACE_AND_TIME = (*IN_SPACE, "omega")


@dataclass(frozen=True)
class Tabulated(Statement):
    """Stands for a function in a fit, which holds its values and never the function itself."""


def arguments_of(function: Any) -> list[str]:
    """The names under which a user's function takes wavenumbers and frequencies."""
    if not callable(function):
        return []
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if name in IN_SPACE_AND_TIME or parameter.default is parameter.empty
    ]


def _check_function(owner: Model, name: str, allowed: Sequence[str]) -> None:
    value = getattr(owner, name)
    if isinstance(value, Tabulated) or (name == "forcing" and isinstance(value, Matern | None)):
        return
    try:
        arguments = arguments_of(value)
    except ValueError:  # a built-in function has no signature
        arguments = []
    if not arguments or not set(arguments) <= set(allowed):
        raise TypeError(
            f"{type(owner).__name__}({name}=...) takes a function whose arguments are named from "
            f"{list(allowed)}, as in 'lambda k: 1 + k**2', not {arguments or value!r}."
        )


@dataclass(frozen=True)
class Symbol(Stationary):
    """The stationary solution of ``operator u = scale * forcing``, for an operator of your own.

    Parameters
    ----------
    function
        The symbol, as a function of arrays. It names its arguments from ``kx``, ``ky``, their
        length ``k`` and ``omega``: ``lambda k, omega: 1j * omega + (1 + k**2) ** 2``.
    forcing
        None for white noise, a `Matern` that is white in time, or a spectral density as a
        function of the same kind.
    scale
        Multiplies the field.
    """

    function: Function
    forcing: Function | Matern | None = None
    scale: float = 1.0

    def __post_init__(self) -> None:
        _check_function(self, "function", IN_SPACE_AND_TIME)
        _check_function(self, "forcing", IN_SPACE_AND_TIME)
        check_number(self, "scale", 0)


@dataclass(frozen=True)
class Evolution(Stationary):
    """The solution of ``du/dt + operator u = scale * forcing``, with forcing that is white in time.

    Besides `simulate`, it runs in the Kalman smoother on grids. A fit holds the two functions as a
    table over the grid's wavenumbers, and so needs neither of them again.

    Parameters
    ----------
    rate
        The operator's symbol, as a function of ``kx``, ``ky`` or their length ``k``. Its real part
        damps each wave, and ``1j * v * kx`` moves the field along x at the speed ``v``.
    forcing
        None for white noise, a `Matern`, or a spectral density as a function of the same kind.
    scale
        Multiplies the forcing. A prior or None has a fit estimate it.
    initial
        The state at the first time: a number, the name of a variable or a `Matern`. By default it
        is the stationary state, which must then exist.
    intercept
        The level that the field decays to.
    """

    rate: Function | Tabulated
    forcing: Function | Matern | Tabulated | None = None
    scale: Parameter = 1.0
    initial: float | str | Matern | None = None
    intercept: Parameter = None

    FAMILY = "xspde.families.spectral.evolution:EvolutionFamily"
    PARAMETERS: ClassVar = {
        "scale": ParameterInfo("scale of the forcing", ""),
        "intercept": INTERCEPT,
    }

    def __post_init__(self) -> None:
        _check_function(self, "rate", IN_SPACE)
        _check_function(self, "forcing", IN_SPACE)
        super().__post_init__()
        if getattr(self.initial, "ndim", 0):
            raise TypeError(
                "To start from an array, add it to the data and give initial= its name."
            )
        if not isinstance(self.initial, str | Matern | None):
            check_number(self, "initial")

    def covariance(self, x: Any, y: Any = None, t: Any = None, *, elapsed: Any = None) -> Any:
        """The covariance of the field at a point and at one ``x``, ``y`` and ``t`` beyond it.

        The first point is at the time ``elapsed`` after the start. By default that is long enough
        for the start to be forgotten. Times may be durations, which count in seconds.
        """
        return self._evaluate("covariance", x=x, y=y, t=t, elapsed=elapsed)


@dataclass(frozen=True, kw_only=True)
class Stein(Stationary):
    """The model of Stein (2005), whose smoothness in time may differ from that in space.

    Its density is proportional to ``((1 - w) (1 + k²/kappa²)^alpha + w (1 + omega²/s²)^beta)^-nu``.
    With equal smoothnesses and ``power=1`` it is a Matérn field in space and time.

    Parameters
    ----------
    range, time_range
        Set ``kappa² = 8 (1 - w) smoothness / range²``, and ``s²`` likewise with ``w``. They are
        the practical ranges in the Matérn case.
    sigma
        The marginal sd.
    smoothness, time_smoothness
        Those of a timestep and of one point's series, in the sense of `Matern`.
    power
        alpha. With the smoothnesses it sets beta and nu, so that the variance is finite.
    time_weight
        w, between 0 and 1.
    """

    range: float
    time_range: float
    sigma: float = 1.0
    smoothness: float = 1.0
    time_smoothness: float = 1.0
    power: float = 1.0
    time_weight: float = 0.5

    def __post_init__(self) -> None:
        for name in ("range", "time_range", "sigma", "smoothness", "time_smoothness", "power"):
            check_number(self, name, 0)
        check_number(self, "time_weight", 0, 1)


@dataclass(frozen=True, kw_only=True)
class SpaceTimeMarkov(Stationary):
    """A field that is Markov in space and time, since its operator is a polynomial::

        constant u + sum of time[i] (d/dt)^(i + 1) u + sum of space[j] (-Laplacian)^(j + 1) u
            = scale * white noise

    Parameters
    ----------
    time, space
        The coefficients, from the first power up: ``time=(1,), space=(1,)`` is the heat equation.
    constant
        The coefficient of the field itself.
    scale
        Multiplies the field.
    """

    time: tuple[float, ...]
    space: tuple[float, ...]
    constant: float
    scale: float = 1.0

    def __post_init__(self) -> None:
        for name in ("time", "space"):
            value = getattr(self, name)
            numbers = tuple(map(float, value if hasattr(value, "__len__") else [value]))
            if not any(numbers) or not all(map(math.isfinite, numbers)):
                raise ValueError(
                    f"SpaceTimeMarkov({name}=...) takes finite coefficients that are not all 0, "
                    f"not {value!r}."
                )
            object.__setattr__(self, name, numbers)
        check_number(self, "constant", 0, closed=True)
        check_number(self, "scale", 0)
