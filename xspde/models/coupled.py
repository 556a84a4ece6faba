"""Two variables that share a field."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

from xspde.models.base import Model, Parameter, ParameterInfo
from xspde.models.matern import Matern

# What is read from each Matern.
OWN_PARAMETERS = ("range", "sigma", "smoothness", "intercept")


@dataclass(frozen=True)
class Coupled(Model):
    """Two variables, of which the second is a multiple of the first plus a field of its own.

    It is the triangular system of two Matérn SPDEs, fitted anew for each timestep. Either variable
    may be missing anywhere, and the other then helps to predict it. A fit has each variable's
    ``range``, ``sigma``, ``smoothness``, ``noise_sd`` and ``intercept`` along ``variable``, and
    reports the ``correlation`` of the two at one place.

    Parameters
    ----------
    first
        The field of the variable that is named first, which should be the better observed.
    second
        The part of the second variable that the first does not explain. Its intercept is the second
        variable's mean. Both fields take only a range, sigma, smoothness and intercept.
    coupling
        The change in the second variable for each unit of the first. A number fixes it, a
        `priors.Normal` or `priors.Uniform` estimates it, and None does so under a weak default.
    """

    first: Matern = Matern()  # noqa: RUF009  (frozen)
    second: Matern = Matern()  # noqa: RUF009
    coupling: Parameter = None

    FAMILY = "xspde.families.coupled:CoupledFamily"
    PARAMETERS: ClassVar = {
        "coupling": ParameterInfo(
            "change in the second variable per unit of the first", "", -math.inf
        )
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        for part in ("first", "second"):
            field = getattr(self, part)
            if not isinstance(field, Matern):
                raise TypeError(f"Coupled({part}=...) takes an xspde.Matern(), not {field!r}.")
            for own in dataclasses.fields(Matern):
                if own.name not in OWN_PARAMETERS and getattr(field, own.name) != own.default:
                    raise ValueError(
                        f"Coupled({part}=...) takes only a range, sigma, smoothness and intercept. "
                        f"Leave out {own.name}=, or fit this variable alone with Matern."
                    )
            # A user's subclass is stored as a Matern, which any process can rebuild.
            plain = Matern(**{name: getattr(field, name) for name in OWN_PARAMETERS})
            object.__setattr__(self, part, plain)
