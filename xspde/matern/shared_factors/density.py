"""The posterior density of a Gaussian Matérn model, given what an engine reports.

It has up to three coordinates. ``u`` is the log range. ``b`` is asinh(sqrt(t / floor)) for the
noise ratio t, and so is linear in a small noise sd and logarithmic in a large one. ``z`` is the log
of the scale s, in standard errors from its best value. The mean's coefficients are integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from xspde._compile import inner, kernel
from xspde._types import Array
from xspde.inference.prior_terms import log_prior
from xspde.matern.covariance import log_unit_variance

# The statistics that are interpolated between factorisations. The coefficients' estimates and log
# variances follow them.
LOG_DETERMINANT, LOG_INFORMATION, LOG_RESIDUAL, INTERCEPT, LOG_INTERCEPT_VARIANCE = range(5)
FIRST_COEFFICIENT = 5
# The noise ratio that stands for no noise, as a share of the floor.
NO_NOISE = 1e-6


class Setting(NamedTuple):
    """All that the density needs of one fit. A fixed sigma or noise sd is a number, else NaN."""

    smoothness: float
    dimension: int
    sphere: bool
    floor: float
    degrees_of_freedom: float
    sigma: float
    noise_sd: float
    bayesian: bool
    priors: Array  # the terms for range, sigma and noise sd
    prior_is_on_scale: bool  # sigma's prior is for s = 1/tau
    intercept_mean: float
    intercept_sd: float  # NaN for a flat prior
    constant: float


@inner
def noise_is_free(setting: Setting) -> bool:
    """Whether ``b`` is a coordinate."""
    return setting.noise_sd != 0 and (math.isnan(setting.sigma) or math.isnan(setting.noise_sd))


@inner
def scale_is_free(setting: Setting) -> bool:
    """Whether ``z`` is a coordinate."""
    return math.isnan(setting.sigma) and not setting.noise_sd > 0


@inner
def log_variance(setting: Setting, u: float) -> float:
    return log_unit_variance(u, setting.smoothness, setting.dimension, setting.sphere)


@inner
def log_noise_ratio(setting: Setting, log_unit: float, b: float) -> float:
    if noise_is_free(setting):
        return math.log(setting.floor) + 2 * math.log(math.sinh(b))
    least = math.log(NO_NOISE * setting.floor)
    if setting.noise_sd == 0:
        return least
    return max(2 * math.log(setting.noise_sd / setting.sigma) + log_unit, least)


@inner
def log_scale(
    setting: Setting, log_unit: float, log_ratio: float, log_residual: float, z: float
) -> float:
    if not math.isnan(setting.sigma):
        return math.log(setting.sigma) - log_unit / 2
    if setting.noise_sd > 0:
        return math.log(setting.noise_sd) - log_ratio / 2
    count = setting.degrees_of_freedom
    return (log_residual - math.log(count)) / 2 + z / math.sqrt(2 * count)


@kernel
def log_density(setting: Setting, u: Array, b: Array, z: Array, statistics: Array) -> Array:
    """On the grid of the three coordinates; ``statistics`` is on the grid of the first two."""
    density = np.empty((u.size, b.size, z.size))
    count = setting.degrees_of_freedom
    range_prior, sigma_prior, noise_prior = setting.priors[0], setting.priors[1], setting.priors[2]
    for i in range(u.size):
        log_unit = log_variance(setting, u[i])
        for j in range(b.size):
            here = statistics[i, j]
            log_ratio = log_noise_ratio(setting, log_unit, b[j])
            base = setting.constant - (count * math.log(2 * math.pi) + here[LOG_DETERMINANT]) / 2
            if setting.bayesian:
                base += log_prior(range_prior, u[i]) - here[LOG_INFORMATION] / 2
                if noise_is_free(setting):
                    base -= math.log(math.tanh(b[j]))
                if scale_is_free(setting):
                    base -= math.log(2 * count) / 2
            centre = log_scale(setting, log_unit, log_ratio, here[LOG_RESIDUAL], 0.0)
            for k in range(z.size):
                scale = centre + z[k] / math.sqrt(2 * max(count, 1.0))
                total = base - count * scale - math.exp(here[LOG_RESIDUAL] - 2 * scale) / 2
                if setting.bayesian:
                    total += log_prior(noise_prior, scale + log_ratio / 2)
                    total += log_prior(
                        sigma_prior, scale + (not setting.prior_is_on_scale) * log_unit / 2
                    )
                    if setting.intercept_sd > 0:
                        spread = setting.intercept_sd**2
                        spread += math.exp(here[LOG_INTERCEPT_VARIANCE] + 2 * scale)
                        miss = here[INTERCEPT] - setting.intercept_mean
                        total -= (math.log(2 * math.pi * spread) + miss**2 / spread) / 2
                density[i, j, k] = total if total == total else -np.inf
    return density
