"""The posterior of a model's parameters: BFGS on a rough likelihood, then Newton on a fine one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspde._types import Array
from xspde.bivariate.likelihood import Whitened
from xspde.inference import bfgs, newton
from xspde.inference.linear_mean import Regression, Terms
from xspde.inference.parameters import ParameterSpace, Values
from xspde.inference.posterior import Posterior, posterior_around
from xspde.inference.summaries import normal_summary, point_summary, summarise
from xspde.progress import advance
from xspde.status import Status

Likelihood = Callable[[Values], Whitened]

# The search stays within e to this power of each default, which is six orders of magnitude.
_FURTHEST = 14.0
# Enough that the 95% interval of a derived quantity is within a twentieth of its sd.
_DRAWS = 2000

# Each coefficient of the mean is a row times those of the design, plus a shift.
Coefficients = Mapping[str, tuple[Array, float]]


@dataclass(frozen=True)
class _Density:
    likelihood: Likelihood
    space: ParameterSpace

    def regression(self, white: Whitened) -> Regression:
        gram = white.columns.T @ white.columns
        return Regression(Terms(2 * white.log_sds.sum(), gram, white.log_sds.size), None)

    def log_likelihood(self, regression: Regression) -> float:
        return float(regression.log_likelihood(0.0, self.space.method != "ml"))

    def terms(self, x: Array) -> Array:
        """The log density of each value, and last whatever else the posterior has."""
        advance()
        try:
            if not np.abs(x).max(initial=0) <= _FURTHEST:
                raise np.linalg.LinAlgError
            values = self.space.values(x)
            regression = self.regression(white := self.likelihood(values))
            total = self.log_likelihood(regression) + self.space.log_prior(values)
        except np.linalg.LinAlgError:
            return np.array([-np.inf])
        residuals = white.columns @ np.append(-regression.linear(1.0).mean, 1)
        each = -white.log_sds - residuals**2 / 2
        return np.append(each, total - each.sum())

    def __call__(self, x: Array) -> float:
        total = self.terms(x).sum()
        return total if math.isfinite(total) else -np.inf


def estimate(
    space: ParameterSpace,
    rough: Likelihood,
    fine: Likelihood,
    complete: Likelihood,
    coefficients: Coefficients,
    derived: Mapping[str, Callable[[Mapping[str, Array]], Array]],
) -> Posterior:
    """The evidence is from the ``complete`` likelihood, under a density of 1 for the coefficients.

    ``derived`` are functions of the parameters to summarise too.
    """
    density = _Density(fine, space)
    try:
        mode, covariance, converged = _find_mode(replace(density, likelihood=rough), density)
        regression = density.regression(complete(space.values(mode)))
        height = density.log_likelihood(regression)
        found = posterior_around(space, density, mode, covariance, height, converged)
        steps = np.linalg.cholesky(covariance) if mode.size else covariance
    except np.linalg.LinAlgError:
        return Posterior(Status.NOT_CONVERGED)
    rng, linear = np.random.default_rng(0), regression.linear(1.0)
    for name, (row, shift) in coefficients.items():
        centre, sd = row @ linear.mean + shift, math.sqrt(row @ linear.covariance @ row)
        found.summaries[name] = normal_summary(centre, sd) if sd else point_summary(centre)
        if found.draws:  # the coefficients were integrated out, so they are drawn at the mode
            found.draws[name] = rng.normal(centre, sd, next(iter(found.draws.values())).shape)
    draws = found.draws or _normal_draws(space, mode, steps, rng)
    for name, function in derived.items():
        draws[name] = function(draws)
        found.summaries[name] = summarise(draws[name].ravel())
    return found


def _find_mode(rough: _Density, fine: _Density) -> tuple[Array, Array, bool]:
    x = np.zeros(len(fine.space.scales))
    if not x.size:
        return x, np.eye(0), True
    if not math.isfinite(rough(x)):
        raise np.linalg.LinAlgError
    box = newton.Box(x - _FURTHEST, x + _FURTHEST)
    with np.errstate(invalid="ignore"):
        start = bfgs.find_mode(rough.terms, x, 0.1)
    bends, axes = np.linalg.eigh(start.covariance)
    precision = axes / bends.clip(1e-8, 4.0) @ axes.T
    mode = newton.find_mode(lambda x: np.array([fine(x)]), box, start.x, precision, 1.5, width=1.0)
    if mode is None:
        return start.x, np.linalg.inv(precision), False
    return mode.position, np.linalg.inv(mode.precision), True


def _normal_draws(
    space: ParameterSpace, mode: Array, steps: Array, rng: np.random.Generator
) -> dict[str, Array]:
    scores = rng.standard_normal((mode.size, _DRAWS // 2))
    positions: Sequence[Array] = list(mode[:, None] + steps @ np.hstack([scores, -scores]))
    pairs = zip(space.scales.items(), positions, strict=True)
    fixed = {name: np.full(_DRAWS, value) for name, value in space.fixed.items()}
    return fixed | {name: scale.value(x.clip(-_FURTHEST, _FURTHEST)) for (name, scale), x in pairs}


def extent(sites: Array) -> float:
    """About the greatest distance between the sites, or 1 if they coincide."""
    return 2 * float(np.linalg.norm(sites[:, :3] - sites[:, :3].mean(axis=0), axis=1).max()) or 1.0
