"""The wind as the sum of a rotational and a divergent part."""

from dataclasses import dataclass
from typing import ClassVar

from xspde.models.base import Model, Parameter, ParameterInfo

# At a smoothness of 2 the vorticity has no finite variance.
LEAST_SMOOTHNESS, MOST_SMOOTHNESS = 2.05, 20.0


def _potential(part: str, name: str) -> dict[str, ParameterInfo]:
    return {
        f"{part}_range": ParameterInfo(f"practical range of the {name}", "{length}"),
        f"{part}_sigma": ParameterInfo(
            f"standard deviation of each component of the {part} flow", "{field}", closed=True
        ),
        f"{part}_smoothness": ParameterInfo(
            f"smoothness of the {name}", "1", LEAST_SMOOTHNESS, MOST_SMOOTHNESS, True
        ),
    }


@dataclass(frozen=True)
class Helmholtz(Model):
    """A wind or current whose stream function and velocity potential are Matérn fields.

    It takes two variables, u and v, and is fitted anew for each timestep. A fit also reports
    ``rotational_share``. Predictions and draws add ``vorticity``, ``divergence``,
    ``streamfunction`` and ``velocity_potential``. A number fixes a parameter, a prior from
    `xspde.priors` estimates it, and None estimates it under a weak default.

    Parameters
    ----------
    rotational_range, divergent_range
        The range of the stream function, and of the velocity potential: km on the Earth, else in
        the coordinates' units.
    rotational_sigma, divergent_sigma
        The standard deviation that each potential gives to u and to v, in their units. With 0 that
        part is left out, so ``divergent_sigma=0`` is a flow without divergence.
    rotational_smoothness, divergent_smoothness
        Of each potential, from 2.05 to 20. The wind's own smoothness is 1 less.
    background_sigma
        The size of each component of the mean flow, which is uniform on a plane and a rigid
        rotation on the sphere. Each slice has its own. With 0 there is none.
    """

    rotational_range: Parameter = None
    rotational_sigma: Parameter = None
    rotational_smoothness: Parameter = None
    divergent_range: Parameter = None
    divergent_sigma: Parameter = None
    divergent_smoothness: Parameter = None
    background_sigma: Parameter = None

    FAMILY = "xspde.families.helmholtz:HelmholtzFamily"
    PARAMETERS: ClassVar = {
        **_potential("rotational", "stream function"),
        **_potential("divergent", "velocity potential"),
        "background_sigma": ParameterInfo(
            "standard deviation of each component of the mean flow", "{field}", closed=True
        ),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rotational_sigma == 0 and self.divergent_sigma == 0:
            raise ValueError("Helmholtz needs rotational_sigma or divergent_sigma to be above 0.")
        for part in ("rotational", "divergent"):
            for name in (f"{part}_range", f"{part}_smoothness"):
                if getattr(self, f"{part}_sigma") == 0 and getattr(self, name) is not None:
                    raise ValueError(
                        f"Helmholtz({name}=...) has no effect at {part}_sigma=0. Leave it out."
                    )
