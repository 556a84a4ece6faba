"""How observations depend on the latent field."""

from dataclasses import dataclass
from typing import ClassVar

from xspde.models.base import (
    Likelihood,
    Parameter,
    ParameterInfo,
    check_name,
    check_number,
)


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """Observations are the field plus independent normal noise.

    Parameters
    ----------
    noise_sd
        The noise's standard deviation, in the variable's units. A number fixes it (0 means exact
        data), a prior estimates it, and None estimates it under a weak default. For `Matern` it
        may also be the name of a variable that holds each observation's own.
    """

    noise_sd: Parameter | str = None

    PARAMETERS: ClassVar = {
        "noise_sd": ParameterInfo("standard deviation of the noise", "{field}", closed=True)
    }

    def __post_init__(self) -> None:
        if not isinstance(self.noise_sd, str):
            _refuse_array(self, "noise_sd")
            super().__post_init__()

    @property
    def companion(self) -> float | str:
        return self.noise_sd if isinstance(self.noise_sd, str) else 1.0


@dataclass(frozen=True)
class StudentT(Likelihood):
    """Observations are the field plus heavy-tailed noise, so that gross errors are discounted.

    Predictions at the data's own places, and cross-validation, add ``name_weight``: about 1 for an
    ordinary value, and near 0 for one that was discounted.

    Parameters
    ----------
    noise_sd
        The scale of the t distribution, which is about the sd of the ordinary errors, in the
        variable's units. A number above 0 fixes it, a prior estimates it, and None estimates it
        under a weak default.
    df
        The degrees of freedom, from 1 to 100: the fewer, the heavier the tails. A prior or None
        estimates them.
    """

    noise_sd: Parameter = None
    df: Parameter = 4.0

    PARAMETERS: ClassVar = {
        "noise_sd": ParameterInfo("scale of the noise", "{field}"),
        "df": ParameterInfo("degrees of freedom of the noise", "1", 1.0, 100.0, closed=True),
    }


@dataclass(frozen=True)
class Poisson(Likelihood):
    """Counts with the mean ``exposure * exp(field)``. Predictions are of the rate, exp(field).

    Parameters
    ----------
    exposure
        The time, area or population behind each count: a number, or the name of a variable.
    """

    exposure: float | str = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.exposure, str):
            _refuse_array(self, "exposure")
            check_number(self, "exposure", 0)

    @property
    def companion(self) -> float | str:
        return self.exposure


@dataclass(frozen=True)
class Binomial(Likelihood):
    """Counts of successes, whose log odds are the field. Predictions are of the probability.

    Parameters
    ----------
    trials
        The number of trials behind each count: a whole number, or the name of a variable.
    """

    trials: float | str = 1

    def __post_init__(self) -> None:
        if not isinstance(self.trials, str):
            _refuse_array(self, "trials")
            check_number(self, "trials", 0)
            if self.trials % 1:
                raise ValueError(f"Binomial(trials=...) must be whole, not {self.trials:g}.")
            object.__setattr__(self, "trials", int(self.trials))

    @property
    def companion(self) -> float | str:
        return self.trials


@dataclass(frozen=True)
class Gamma(Likelihood):
    """Positive values with the mean exp(field), which is what predictions give.

    Parameters
    ----------
    shape
        One over the squared coefficient of variation. A number fixes it, a prior estimates it,
        and None estimates it under a weak default.
    """

    shape: Parameter = None

    PARAMETERS: ClassVar = {"shape": ParameterInfo("shape of the Gamma likelihood")}


# Under these, the field is in the units of the data.
ADDITIVE = (Gaussian, StudentT)


def _refuse_array(owner: Likelihood, field: str) -> None:
    if getattr(getattr(owner, field), "ndim", 0):  # not shape, which a Gamma prior has too
        check_name(owner, field)
