"""Priors for positive parameters as a few coefficients, so that kernels can evaluate them."""

import math

import numpy as np

from xspde import priors
from xspde._compile import kernel
from xspde._types import Array
from xspde.models.base import Prior

# With L the log of the value, its log density is
# CONSTANT + LINEAR L + SQUARE L² + SCALE exp(POWER L) + GAUSS exp(2 L), between LOW and HIGH.
_CONSTANT, _LINEAR, _SQUARE, _SCALE, _POWER, _GAUSS, _LOW, _HIGH, _SHIFT = range(9)
# A steep wall at a bound, not a cliff, so that a search can find its way in.
_WALL = 1e5


def flat_terms() -> Array:
    terms = np.zeros(9)
    terms[[_LOW, _HIGH]] = -np.inf, np.inf
    return terms


def prior_terms(prior: Prior, dimension: int = 2) -> Array:
    """The coefficients of the density of the log of a parameter that has this prior."""
    terms = flat_terms()
    exponential = [_CONSTANT, _LINEAR, _SCALE, _POWER, _SHIFT]
    match prior:
        case priors.PCRange(below, probability):
            half, rate = dimension / 2, -math.log(probability)
            terms[exponential] = math.log(half * rate), -half, -rate, -half, math.log(below)
        case priors.PCSd(above, probability):
            rate = -math.log(probability)
            terms[exponential] = math.log(rate), 1, -rate, 1, math.log(above)
        case priors.GammaPrecision(shape, rate):
            terms[exponential] = (
                math.log(2) - math.lgamma(shape),
                -2 * shape,
                -1,
                -2,
                math.log(rate) / 2,
            )
        case priors.LogNormal(median, sd):
            terms[[_CONSTANT, _SQUARE, _SHIFT]] = _log_height(sd), -0.5 / sd**2, math.log(median)
        case priors.Normal(mean, sd):
            kept = math.erfc(-mean / sd / math.sqrt(2)) / 2
            if kept < 1e-12:
                raise ValueError(f"{prior} gives no weight to positive values. Raise its mean.")
            constant = _log_height(sd) - 0.5 * (mean / sd) ** 2 - math.log(kept) + math.log(sd)
            terms[exponential] = constant, 1, mean / sd, 1, math.log(sd)
            terms[_GAUSS] = -0.5
        case priors.Uniform(low, high):
            if high <= 0:
                raise ValueError(f"{prior} gives no weight to positive values. Raise its bounds.")
            terms[[_CONSTANT, _LINEAR, _HIGH]] = -math.log(high - max(low, 0)), 1, math.log(high)
            terms[_LOW] = math.log(low) if low > 0 else -np.inf
        case _:
            raise TypeError(f"{prior} does not suit this parameter. See xspde.priors for others.")
    return terms


def _log_height(sd: float) -> float:
    return -math.log(sd * math.sqrt(2 * math.pi))


@kernel
def log_prior(terms: Array, log_value: float) -> float:
    x = log_value - terms[_SHIFT]
    total = terms[_CONSTANT] + x * (terms[_LINEAR] + x * terms[_SQUARE])
    if terms[_SCALE] != 0:
        total += terms[_SCALE] * math.exp(terms[_POWER] * x)
    if terms[_GAUSS] != 0:
        total += terms[_GAUSS] * math.exp(2 * x)
    return total - _WALL * max(terms[_LOW] - x, x - terms[_HIGH], 0.0)
