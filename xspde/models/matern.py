"""The Matérn field."""

from dataclasses import dataclass

from xspde.models.base import Model, Parameter, Prior, check_parameter
from xspde.priors import Normal


@dataclass(frozen=True)
class Matern(Model):
    """A Matérn field in space, fitted apart for each timestep."""

    range: Parameter = None
    sigma: Parameter = None
    smoothness: Parameter = 1.0
    intercept: Parameter = None
    order: int | None = None

    def __post_init__(self) -> None:
        check_parameter(self, "range", 0)
        check_parameter(self, "sigma", 0)
        check_parameter(self, "smoothness", 0.1, 3, closed=True)
        check_parameter(self, "intercept")
        if isinstance(self.intercept, Prior) and not isinstance(self.intercept, Normal):
            raise TypeError("The intercept's prior must be xspde.priors.Normal, or None.")
