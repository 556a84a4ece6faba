"""The Matérn field."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Literal

from xspde.models.base import (
    INTERCEPT,
    RANGE,
    SIGMA,
    Parameter,
    ParameterInfo,
    Prior,
    check_name,
)
from xspde.models.stationary import Stationary
from xspde.priors import Normal, Uniform

LEAST_SMOOTHNESS, MOST_SMOOTHNESS = 0.1, 3.0
MOST_ANISOTROPY = 20.0
HIGHEST_ORDER = 6

Covariates = str | Sequence[str] | Mapping[str, Parameter] | tuple[tuple[str, Parameter], ...]


@dataclass(frozen=True)
class Matern(Stationary):
    """A Matérn field in space, fitted anew for each timestep.

    It solves ``(kappa² - div(H grad))^(alpha/2) u = white noise``. A number fixes a parameter, a
    prior from `xspde.priors` estimates it, and None estimates it under a weak default.

    Parameters
    ----------
    range
        The distance at which the correlation is about 0.13: km on the Earth, else in the
        coordinates' units. With anisotropy it is the geometric mean of the longest and shortest.
    sigma
        The marginal standard deviation.
    smoothness
        From 0.1 to 3. The exponential covariance has 0.5.
    intercept
        The constant in the mean. Its prior, if any, is `priors.Normal`.
    anisotropy, direction
        The ratio of the longest range to the shortest, and the direction of the longest in
        degrees anticlockwise from east, or from the x axis of a projected or rotated grid.
    range_covariates, sigma_covariates
        Names of variables, fixed in time, in which the log of the range or of sigma is linear.
        ``range`` and ``sigma`` then hold where these are zero. A mapping from names fixes the
        coefficients or gives them priors.
    barrier
        The name of a mask, fixed in time. The field goes round the places where it is true
        (0.5 or more), which hold a separate field of a tenth of the range.
    boundary
        Whether the field is free (``"neumann"``) or zero (``"dirichlet"``) at the mesh's rim.
    order
        Of the rational approximation for a fractional smoothness, from 1 to 6. Higher is more
        exact and slower. By default it is 2 on a surface and 5 on a line.
    blur
        The resolution behind gridded data, as a length. It damps a wave of wavenumber ``k`` by
        ``1 / (1 + blur² k²)``. ``range`` is that of the field before the blur; ``sigma`` and
        predictions are those of the field after it.
    """

    range: Parameter = None
    sigma: Parameter = None
    smoothness: Parameter = 1.0
    intercept: Parameter = None
    _: KW_ONLY
    anisotropy: Parameter = 1.0
    direction: Parameter = None
    range_covariates: Covariates = ()
    sigma_covariates: Covariates = ()
    barrier: str | None = None
    boundary: Literal["neumann", "dirichlet"] = "neumann"
    order: int | None = None
    blur: Parameter = 0.0

    FAMILY = "xspde.families.matern:MaternFamily"
    PARAMETERS: ClassVar = {
        "range": RANGE,
        "sigma": SIGMA,
        "smoothness": ParameterInfo("smoothness", "1", LEAST_SMOOTHNESS, MOST_SMOOTHNESS, True),
        "blur": ParameterInfo("length of the blur", "{length}", closed=True),
        "anisotropy": ParameterInfo(
            "longest range over the shortest", "1", 1, MOST_ANISOTROPY, True
        ),
        "direction": ParameterInfo(
            "direction of the longest range, anticlockwise from x", "degree", -360, 360, True
        ),
        "intercept": INTERCEPT,
    }

    @property
    def inputs(self) -> list[str]:
        """The variables that shape the covariance: the range's, then sigma's, then the barrier."""
        pairs: Any = (*self.range_covariates, *self.sigma_covariates)
        return [name for name, _ in pairs] + ([] if self.barrier is None else [self.barrier])

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.intercept, Prior) and not isinstance(self.intercept, Normal):
            raise TypeError("The intercept's prior must be xspde.priors.Normal, or None.")
        _check_signed("direction", self.direction)
        if self.anisotropy == 1 and self.direction is not None:
            raise ValueError(
                "Matern(direction=...) has no effect at anisotropy=1. Give anisotropy a ratio, "
                "or None to estimate it."
            )
        for name in ("smoothness", "anisotropy"):
            prior, (low, high) = getattr(self, name), self.PARAMETERS[name][2:4]
            if isinstance(prior, Uniform) and (prior.high <= low or prior.low >= high):
                raise ValueError(f"The {name} lies from {low:g} to {high:g}, unlike {prior}.")
        for name in ("range_covariates", "sigma_covariates"):
            object.__setattr__(self, name, _pairs(name, getattr(self, name)))
        if self.barrier is not None:
            check_name(self, "barrier")
        if self.boundary not in ("neumann", "dirichlet"):
            raise ValueError(
                f"Matern(boundary=...) is 'neumann' or 'dirichlet', not {self.boundary!r}."
            )
        if self.order is not None:
            is_whole = isinstance(self.order, Integral) and not isinstance(self.order, bool)
            if not (is_whole and 1 <= self.order <= HIGHEST_ORDER):
                raise ValueError(
                    f"Matern(order=...) is a whole number from 1 to {HIGHEST_ORDER}, or None, "
                    f"not {self.order!r}."
                )
            object.__setattr__(self, "order", int(self.order))


def _check_signed(name: str, value: Any) -> None:
    if isinstance(value, Prior) and not isinstance(value, Normal | Uniform):
        raise TypeError(f"A prior for Matern({name}=...) must be xspde.priors.Normal or Uniform.")


def _pairs(field: str, given: Any) -> tuple[tuple[str, Parameter], ...]:
    """Each covariate's name with its coefficient, in a form that can be hashed and stored."""
    if isinstance(given, Mapping):
        given = list(given.items())
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    pairs = {}
    for item in items:
        name, value = item if isinstance(item, tuple) and len(item) == 2 else (item, None)
        if not isinstance(name, str):
            raise TypeError(
                f"Matern({field}=...) takes the names of variables. To use an array, first add "
                "it to the data with .assign()."
            )
        _check_signed(field, value)
        if value is not None and not isinstance(value, Prior):
            value = float(value) if getattr(value, "shape", None) == () else value
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise TypeError(
                    f"In Matern({field}=...), the coefficient of {name!r} is a finite number, a "
                    f"prior or None, not {value!r}."
                )
            value = float(value)
        pairs[name] = value
    return tuple(pairs.items())
