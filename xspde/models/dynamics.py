"""The nonlinear equations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from xspde.models.base import Model, Parameter, ParameterInfo, check_number
from xspde.models.matern import Matern


@dataclass(frozen=True)
class Burgers(Model):
    """``du/dt + u du/dx = diffusion d²u/dx² + forcing``, on a periodic line or a latitude circle.

    Pieper (2021, 5.24) prints the advection with the other sign, which is this equation for ``-u``.
    On the Earth with dated times, ``u`` is in m/s, the diffusion in m²/s and ranges are in km.

    Parameters
    ----------
    diffusion
        A number fixes it, a prior estimates it, and None estimates it under a weak default.
    forcing
        None, or a `Matern` that is white in time: in a time t it adds a field whose sd is its sigma
        times the root of t. A fit estimates its range and sigma, unless they are numbers.
    initial
        The state at the first time: a number, the name of a variable or a `Matern`. By default
        `simulate` starts from the statistically steady state, and a fit from a wide prior.
    """

    diffusion: Parameter = None
    forcing: Matern | None = None
    initial: float | str | Matern | None = None

    FAMILY = "xspde.families.dynamics.burgers:BurgersFamily"
    PARAMETERS: ClassVar = {
        "diffusion": ParameterInfo("diffusion coefficient", "{motion}2 {time}-1", closed=True)
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.forcing, Matern | None):
            raise TypeError(f"Burgers(forcing=...) is a Matern or None, not {self.forcing!r}.")
        if getattr(self.initial, "ndim", 0):
            raise TypeError(
                "To start from an array, add it to the data and give initial= its name."
            )
        if not isinstance(self.initial, str | Matern | None):
            check_number(self, "initial")
        for name in ("forcing", "initial"):
            part = getattr(self, name)
            if isinstance(part, Matern):
                level = part.intercept if name == "initial" else None
                plain = Matern(part.range, part.sigma, part.smoothness, level)
                is_known = isinstance(part.smoothness, float) and isinstance(level, float | None)
                if part != plain or not is_known:
                    raise ValueError(
                        f"The Matern in Burgers({name}=...) takes only a range, a sigma and a "
                        "number for its smoothness; for a start, also a number for its intercept."
                    )


@dataclass(frozen=True)
class ThirdGradeFluid(Model):
    """The stochastic third-grade fluid of Guerra (2022, 3.0.1), in a rectangle with slip walls.

    `simulate` gives ``u``, ``v`` and ``vorticity``. The walls are at the grid's first and last
    points. The existence theorem assumes a smooth boundary, which a rectangle lacks.

    Parameters
    ----------
    viscosity, alpha1, alpha2, beta
        The material's constants. Thermodynamics (3.0.3) needs all but ``alpha2`` to be 0 or more,
        and ``abs(alpha1 + alpha2) <= sqrt(24 viscosity beta)``. In two dimensions ``alpha2``
        changes only the pressure, and by default it is ``-alpha1``, which is always allowed.
    forcing
        The body force: None, the names of its two steady components, or a function of ``x``, ``y``
        and ``t`` that gives both. It gets the grid's coordinates, and the time since the first.
    noise
        Adds ``noise * velocity * dW``, as an Itô integral, for one Wiener process W.
    initial
        None for rest, the names of u and v, or the vorticity as a variable's name or a `Matern`.
    """

    viscosity: float
    alpha1: float = 0.0
    alpha2: float | None = None
    beta: float = 0.0
    forcing: tuple[str, str] | Callable[..., Any] | None = None
    noise: float = 0.0
    initial: tuple[str, str] | str | Matern | None = None

    FAMILY = "xspde.families.dynamics.fluid:FluidFamily"

    def __post_init__(self) -> None:
        for name in ("viscosity", "alpha1", "beta", "noise"):
            check_number(self, name, 0, closed=True)
        if self.alpha2 is not None:
            check_number(self, "alpha2")
            total, most = abs(self.alpha1 + self.alpha2), math.sqrt(24 * self.viscosity * self.beta)
            if total > most + 1e-12 * abs(self.alpha2):
                raise ValueError(
                    f"Thermodynamics needs |alpha1 + alpha2| <= sqrt(24 viscosity beta), but "
                    f"{total:g} > {most:g}. Raise beta, or bring alpha2 nearer to -alpha1."
                )
        for name, others, words in (
            ("forcing", Callable, "a function of x, y and t"),
            ("initial", str | Matern, "the vorticity's name, a Matern"),
        ):
            value = getattr(self, name)
            if isinstance(value, list | tuple) and [*map(type, value)] == [str, str]:
                object.__setattr__(self, name, tuple(value))
            elif not (value is None or isinstance(value, others)):  # type: ignore[arg-type]
                raise TypeError(
                    f"ThirdGradeFluid({name}=...) is None, {words}, or the names of two variables "
                    "that hold its components. To use arrays, first add them with .assign()."
                )

    @property
    def inputs(self) -> list[str]:
        pairs = (part for part in (self.initial, self.forcing) if isinstance(part, tuple))
        return [*super().inputs, *(name for pair in pairs for name in pair)]
