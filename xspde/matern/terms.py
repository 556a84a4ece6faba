"""What a model and a likelihood ask for: their parameters, and the path that fits them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from xspde.models.base import Likelihood, Parameter
from xspde.models.likelihoods import Gamma, Gaussian, StudentT
from xspde.models.matern import Matern
from xspde.priors import Uniform

# With more observations than this, the parameters' spread adds nothing to a prediction's.
MANY_VALUES = 2500


def slopes(model: Matern, of: str) -> dict[str, Parameter]:
    """The coefficients in the log of ``"range"`` or of ``"sigma"``, by their names in a fit."""
    return {f"{of}_beta_{name}": value for name, value in getattr(model, f"{of}_covariates")}


def covariate_names(model: Matern, of: str) -> list[str]:
    return [name for name, _ in getattr(model, f"{of}_covariates")]


def has_common_noise(likelihood: Likelihood) -> bool:
    return isinstance(likelihood, Gaussian) and not isinstance(likelihood.noise_sd, str)


def has_plain_operator(model: Matern) -> bool:
    is_even = model.anisotropy == 1 and not model.range_covariates
    return is_even and model.barrier is None and model.boundary == "neumann"


def shares_factors(model: Matern, likelihood: Likelihood, method: str) -> bool:
    """Whether the fast path applies. Its search for a maximum knows no bounds."""
    if not has_plain_operator(model) or model.sigma_covariates or not has_common_noise(likelihood):
        return False
    if model.blur != 0 or method == "multiscale":
        return False
    stated = model.range, model.sigma, getattr(likelihood, "noise_sd", None)
    is_bounded = method == "ml" and any(isinstance(value, Uniform) for value in stated)
    return isinstance(model.smoothness, float) and not is_bounded


def shares_smoothnesses(model: Matern, likelihood: Likelihood, method: str) -> bool:
    """Whether only an estimated smoothness keeps the model from `shares_factors`."""
    if isinstance(model.smoothness, float | Uniform) or method != "bayes":
        return False
    return shares_factors(replace(model, smoothness=1.0), likelihood, method)


def covariance_names(model: Matern, likelihood: Likelihood) -> list[str]:
    names = ["range", "sigma", "smoothness"]
    names += ["noise_sd"] * has_common_noise(likelihood) + ["shape"] * isinstance(likelihood, Gamma)
    names += ["noise_sd", "df"] * isinstance(likelihood, StudentT)
    names += ["blur"] * (model.blur != 0) + ["anisotropy", "direction"] * (model.anisotropy != 1)
    return [*names, *slopes(model, "range"), *slopes(model, "sigma")]


def parameter_names(
    model: Matern, likelihood: Likelihood, covariates: Sequence[Hashable]
) -> list[str]:
    """In the order of a fit, which ends with the mean's."""
    linear = ["intercept", *(f"beta_{name}" for name in covariates)]
    return [*covariance_names(model, likelihood), *linear]
