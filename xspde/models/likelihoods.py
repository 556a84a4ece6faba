"""How observations depend on the latent field."""

from dataclasses import dataclass

from xspde.models.base import Likelihood, Parameter, check_parameter


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """Observations are the field plus independent normal noise.

    Parameters
    ----------
    noise_sd
        The noise's standard deviation, in the variable's units. A number fixes it (0 means exact
        data), a prior estimates it, and None estimates it under a weak default.
    """

    noise_sd: Parameter = None

    def __post_init__(self) -> None:
        check_parameter(self, "noise_sd", 0, closed=True)
