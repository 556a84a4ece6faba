"""The posterior of a model's parameters: BFGS on a rough likelihood, then Newton on a fine one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xspde._types import Array
from xspde.bivariate.likelihood import Whitened
from xspde.bivariate.mean import PairMean
from xspde.inference import bfgs, newton
from xspde.inference.linear_mean import Linear, Regression, Terms
from xspde.inference.parameters import ParameterSpace, Values
from xspde.inference.posterior import Posterior, posterior_around
from xspde.inference.summaries import MEDIAN, normal_summary, point_summary, summarise
from xspde.matern.problem import MOST_DIAMETERS_PER_RANGE
from xspde.models.base import Parameter
from xspde.priors import PCSd
from xspde.progress import advance
from xspde.status import Status

Likelihood = Callable[[Values], Whitened]

# The search stays within e to this power of each default, which is six orders of magnitude.
_FURTHEST = 14.0
# Enough that the 95% interval of a derived quantity is within a twentieth of its sd.
_DRAWS = 2000
# Averaging over the covariance costs 16 predictions. It is done if a component has few values, as
# beyond that it adds about a point of coverage, and if the two together are not many.
_FEW_VALUES, _MANY_VALUES = 150, 1000
WEIGHT = "weight"


@dataclass
class PairPosterior(Posterior):
    """Predictions average over the sets of parameters in ``design``, by their `WEIGHT`."""

    design: list[Values] = field(default_factory=list)

    def table(self, names: Sequence[str], rows: int) -> Array:
        """The design as a fit stores it, with the weights last. Spare rows are NaN."""
        table = np.full((rows, len(names) + 1), np.nan)
        medians = {name: summary[MEDIAN] for name, summary in self.summaries.items()}
        for row, values in zip(table, self.design or [medians | {WEIGHT: 1.0}], strict=False):
            row[:] = [values.get(name, np.nan) for name in (*names, WEIGHT)]
        return table

    def check_range(self, name: str, size: float) -> None:
        """Flag an estimated range that is too long for a domain of this ``size`` to show."""
        if not self.status and self.summaries[name][MEDIAN] > MOST_DIAMETERS_PER_RANGE * size:
            self.status = Status.RANGE_BEYOND_DOMAIN


def noise_prior(stated: Parameter, spread: float) -> Parameter:
    """By default that of `Matern`. One that is even in the log would favour no noise at all."""
    return PCSd(3 * spread) if stated is None else stated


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
    mean: PairMean,
    derived: Mapping[str, Callable[[Mapping[str, Array]], Array]],
) -> PairPosterior:
    """The evidence is from the ``complete`` likelihood.

    ``derived`` are functions of the parameters to summarise too.
    """
    density = _Density(fine, space)
    try:
        mode, covariance, converged = _find_mode(replace(density, likelihood=rough), density)
        regression = density.regression(complete(space.values(mode)))
        height = density.log_likelihood(regression) + mean.log_flat_prior
        around = posterior_around(space, density, mode, covariance, height, converged)
        found, linear = PairPosterior(**vars(around)), regression.linear(1.0)
        counts = (~np.isnan(mean.columns[..., -1])).sum(axis=(0, 1))
        is_vague = counts[counts > 0].min() <= _FEW_VALUES and counts.sum() <= _MANY_VALUES
        is_vague &= space.method != "ml"
        found.design = _design(density, mode, covariance * is_vague, mean, linear)
        steps = np.linalg.cholesky(covariance) if mode.size else covariance
    except np.linalg.LinAlgError:
        return PairPosterior(Status.NOT_CONVERGED)
    rng = np.random.default_rng(0)
    for name, (row, shift) in mean.coefficients.items():
        centre, sd = float(row @ linear.mean + shift), math.sqrt(row @ linear.covariance @ row)
        found.summaries[name] = normal_summary(centre, sd) if sd else point_summary(centre)
        if found.draws:  # the coefficients were integrated out, so they are drawn at the mode
            found.draws[name] = rng.normal(centre, sd, next(iter(found.draws.values())).shape)
    draws = found.draws or _normal_draws(space, mode, steps, rng)
    for name, function in derived.items():
        draws[name] = function(draws)
        found.summaries[name] = summarise(draws[name].ravel())
    return found


def _design(
    density: _Density, mode: Array, covariance: Array, mean: PairMean, linear: Linear
) -> list[Values]:
    """A cubature rule of the third order: two points on each axis of the posterior, and its mode.

    The posterior is skewed, so each point goes as far as it takes for the density to fall as a
    normal one would have. The further of the two stands for more of the mass.
    """

    def point(x: Array, effects: Array, weight: float) -> Values:
        own = {k: float(row @ effects + shift) for k, (row, shift) in mean.coefficients.items()}
        return density.space.values(x.clip(-_FURTHEST, _FURTHEST)) | own | {WEIGHT: weight}

    def axes(covariance: Array) -> Array:
        variances, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(variances.clip(0))).T[variances > 0]

    def reach(step: Array) -> float:
        length = math.sqrt(squared_radius)
        for _ in range(3):  # a damped iteration, which comes close enough
            fall = max(top - density(mode + length * step), 1e-3)
            length *= np.clip((squared_radius / 2 / fall) ** 0.4, 0.5, 1.6)
        return length

    steps, shifts = axes(covariance), axes(linear.covariance)
    # At 3, one axis has the rule of Gauss and Hermite.
    squared_radius, top = max(len(steps) + len(shifts), 3), density(mode) if steps.size else 0.0
    left = 1 - (len(steps) + len(shifts)) / squared_radius
    design = [point(mode, linear.mean, left)] if left else []
    for shift in math.sqrt(squared_radius) * np.vstack([shifts, -shifts]):
        design.append(point(mode, linear.mean + shift, 0.5 / squared_radius))
    for step in steps:
        lengths = np.array([reach(step), -reach(-step)])
        weights = np.abs(lengths) / np.ptp(lengths) / squared_radius
        design += map(point, mode + np.outer(lengths, step), [linear.mean] * 2, weights)
    return design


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
    """About the greatest distance between the sites. It is 0 if they coincide."""
    offsets = sites[:, :3] - sites[0, :3]
    return 2 * float(np.linalg.norm(offsets - offsets.mean(axis=0), axis=1).max())
