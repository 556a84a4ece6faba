"""What a model and a likelihood ask for: the variables that they name, and their parameters."""

from collections.abc import Hashable, Sequence

from xspde.models.base import Likelihood, Parameter
from xspde.models.likelihoods import Binomial, Gamma, Gaussian, Poisson
from xspde.models.matern import Matern

# Parameter values by the names that a fit gives them.
Values = dict[str, float]


def slopes(model: Matern, of: str) -> dict[str, Parameter]:
    """The coefficients in the log of ``"range"`` or of ``"sigma"``, by their names in a fit."""
    return {f"{of}_beta_{name}": value for name, value in getattr(model, f"{of}_covariates")}


def covariate_names(model: Matern, of: str) -> list[str]:
    return [name for name, _ in getattr(model, f"{of}_covariates")]


def terrain_names(model: Matern) -> list[str]:
    """The variables that shape the covariance: the range's, then sigma's, then the barrier."""
    barrier = [] if model.barrier is None else [model.barrier]
    return [*covariate_names(model, "range"), *covariate_names(model, "sigma"), *barrier]


def known_of(likelihood: Likelihood) -> float | str:
    """What is known of each observation, as a number or a name: noise sd, exposure or trials."""
    match likelihood:
        case Gaussian(str(name)):
            return name
        case Poisson(given) | Binomial(given):
            return given
    return 1.0


def named_variables(model: object, likelihood: Likelihood) -> list[str]:
    """The variables that are inputs to the model, and so are not fields to fit."""
    known = known_of(likelihood)
    names = terrain_names(model) if isinstance(model, Matern) else []
    return [*names, known] if isinstance(known, str) else names


def has_common_noise(likelihood: Likelihood) -> bool:
    return isinstance(likelihood, Gaussian) and not isinstance(likelihood.noise_sd, str)


def has_plain_operator(model: Matern) -> bool:
    is_even = model.anisotropy == 1 and not model.range_covariates
    return is_even and model.barrier is None and model.boundary == "neumann"


def is_plain(model: Matern, likelihood: Likelihood) -> bool:
    """Whether the lattice of shared factors applies."""
    is_stationary = has_plain_operator(model) and not model.sigma_covariates
    return is_stationary and isinstance(model.smoothness, float) and has_common_noise(likelihood)


def covariance_names(model: Matern, likelihood: Likelihood) -> list[str]:
    names = ["range", "sigma", "smoothness"]
    names += ["noise_sd"] * has_common_noise(likelihood) + ["shape"] * isinstance(likelihood, Gamma)
    names += ["anisotropy", "direction"] * (model.anisotropy != 1)
    return [*names, *slopes(model, "range"), *slopes(model, "sigma")]


def parameter_names(
    model: Matern, likelihood: Likelihood, covariates: Sequence[Hashable]
) -> list[str]:
    """In the order of a fit, which ends with the mean's."""
    linear = ["intercept", *(f"beta_{name}" for name in covariates)]
    return [*covariance_names(model, likelihood), *linear]
