"""Fitting a few positive parameters and a linear mean, when each likelihood is expensive.

A search without derivatives finds the mode, and the curvature there gives a normal approximation.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import ndtri

from xspde._types import Array
from xspde.inference import mcmc
from xspde.inference.scales import Scale
from xspde.inference.summaries import STATISTICS, point_summary, summarise
from xspde.models.base import Parameter, Prior
from xspde.priors import Normal, PCRange, Uniform

Values = dict[str, float]

_SCORES = ndtri((np.arange(2001) + 0.5) / 2001)
_FURTHEST = 14.0
# Maximum likelihood keeps the default priors this many times wider, to hold flat directions.
_ALMOST_FLAT = 30.0
_UNREACHABLE = 1e30


@dataclass(frozen=True)
class Terms:
    """A normal likelihood. ``gram`` is of the mean's columns and then the data, under the inverse
    covariance; the data number ``count``, less those that a flat start takes up."""

    log_determinant: float
    gram: Array
    count: int

    def __add__(self, other: "Terms") -> "Terms":
        total = self.log_determinant + other.log_determinant
        return Terms(total, self.gram + other.gram, self.count + other.count)


def coefficients(gram: Array, first: Normal | None) -> tuple[Array, Array, float, float]:
    """The mean's coefficients, their covariance, the residual sum of squares and log |information|.

    They have flat priors, unless the ``first`` has one.
    """
    if first is not None:
        row = np.zeros(len(gram))
        row[[0, -1]] = 1 / first.sd, first.mean / first.sd
        gram = gram + np.outer(row, row)
    root = np.linalg.cholesky(gram[:-1, :-1])
    half = np.linalg.inv(root)
    explained = half @ gram[:-1, -1]
    residual = max(gram[-1, -1] - explained @ explained, 0.0)
    return half.T @ explained, half.T @ half, residual, 2 * np.log(root.diagonal()).sum()


@dataclass(frozen=True)
class Problem:
    """Multiplying all the ``amplitudes`` by a number multiplies the data by it.

    ``ridges`` tells how far each parameter's log should follow another's, so that the search
    moves along the valleys of the likelihood.
    """

    terms: Callable[[Values], Terms]
    stated: Mapping[str, Parameter]
    scales: Mapping[str, Scale]
    amplitudes: Sequence[str]
    method: str
    dimension: int
    intercept: Normal | None = None
    ridges: Mapping[tuple[str, str], float] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimate:
    values: Values
    summaries: dict[str, Array]
    coefficients: Array
    covariance: Array
    log_evidence: float
    converged: bool


def normal_summary(value: Callable[[Array], Array], mean: float, sd: float) -> Array:
    """The summary of an increasing function of a normal variable."""
    summary = summarise(value(mean + sd * _SCORES))
    summary[STATISTICS.index("median")] = value(np.array(mean))
    return summary


class Density:
    """The log posterior, of a vector that holds each free parameter's position on its scale."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.fixed = {k: v for k, v in problem.stated.items() if isinstance(v, float)}
        self.scales = {
            name: self._scale(problem.scales[name], prior)
            for name, prior in problem.stated.items()
            if name not in self.fixed
        }
        self._known: dict[tuple, Terms] = {}

    def values(self, x: Array) -> Values:
        pairs = zip(self.scales.items(), x, strict=True)
        return self.fixed | {name: float(scale.value(entry)) for (name, scale), entry in pairs}

    def __call__(self, x: Array) -> float:
        if np.abs(x).max(initial=0) > 2 * _FURTHEST:
            return -np.inf
        values = self.values(x)
        try:
            total = self.log_likelihood(values) + self._log_prior(x, values)
        except np.linalg.LinAlgError:
            return -np.inf
        return total if math.isfinite(total) else -np.inf

    def terms(self, values: Values) -> Terms:
        """Only the amplitudes' ratios need a new factorisation."""
        amplitudes = self.problem.amplitudes
        unit = self.problem.scales[amplitudes[0]].centre
        size = values[amplitudes[0]] / unit
        scaled = {k: v / size if k in amplitudes else v for k, v in values.items()}
        key = tuple(f"{value:.10e}" for value in scaled.values())
        if key not in self._known:
            self._known[key] = self.problem.terms(scaled)
        terms = self._known[key]
        log_determinant = terms.log_determinant + 2 * terms.count * math.log(size)
        return Terms(log_determinant, terms.gram / size**2, terms.count)

    def log_likelihood(self, values: Values) -> float:
        terms, prior = self.terms(values), self.problem.intercept
        mean, _, residual, information = coefficients(terms.gram, prior)
        total = terms.log_determinant + residual + terms.count * math.log(2 * math.pi)
        if self.problem.method != "ml":
            total += information - mean.size * math.log(2 * math.pi)
            total += math.log(2 * math.pi * prior.sd**2) if prior else 0.0
        return -total / 2

    def _log_prior(self, x: Array, values: Values) -> float:
        total, is_ml = 0.0, self.problem.method == "ml"
        for (name, scale), entry in zip(self.scales.items(), x, strict=True):
            prior, value = self.problem.stated[name], values[name]
            if isinstance(prior, Prior) and not is_ml:
                extra = [self.problem.dimension] if isinstance(prior, PCRange) else []
                total += float(prior.log_density(value, *extra)) + scale.log_slope(value)
            else:
                width = scale.width * (_ALMOST_FLAT if is_ml else 1)
                total += Normal(0.0, width).log_density(entry)
        return total

    def _scale(self, scale: Scale, prior: Parameter) -> Scale:
        if not isinstance(prior, Uniform) or self.problem.method == "ml":
            return scale
        low, high = max(prior.low, scale.low), min(prior.high, scale.high)
        return Scale(scale.centre if low < scale.centre < high else (low + high) / 2, 1, low, high)


def estimate(problem: Problem) -> Estimate:
    """Raises `numpy.linalg.LinAlgError` if no parameters give a proper likelihood."""
    density = Density(problem)
    axes = _axes(density)
    x, covariance, converged = _polish(density, _search(density, axes), axes)
    values = density.values(x)
    mean, spread, _, _ = coefficients(density.terms(values).gram, problem.intercept)
    evidence = density.log_likelihood(values)
    if problem.method != "ml":
        evidence = density(x) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    summaries = {name: point_summary(value) for name, value in density.fixed.items()}
    if problem.method == "mcmc" and x.size:
        chains = mcmc.sample(density, x, covariance)
        converged = chains.converged
        for index, (name, scale) in enumerate(density.scales.items()):
            summaries[name] = summarise(scale.value(chains.draws[..., index].ravel()))
    else:
        sds = np.sqrt(covariance.diagonal())
        for (name, scale), entry, sd in zip(density.scales.items(), x, sds, strict=True):
            summaries[name] = normal_summary(scale.value, entry, sd)
    converged &= math.isfinite(evidence)
    return Estimate(values, summaries, mean, spread, evidence, converged)


def _axes(density: Density) -> Array:
    """Columns are the directions of the search. If the amplitudes can move as one, that is last."""
    names = list(density.scales)
    logged = [name for name in names if density.scales[name].is_log]
    axes = np.eye(len(names))
    for (leader, follower), slope in density.problem.ridges.items():
        if leader in logged and follower in logged:
            axes[names.index(follower), names.index(leader)] = slope
    if together := _moving_together(density):
        common = np.isin(names, together).astype(float)
        axes = np.column_stack([np.delete(axes, names.index(together[0]), axis=1), common])
    return axes


def _moving_together(density: Density) -> list[str]:
    names = [name for name in density.problem.amplitudes if density.fixed.get(name) != 0]
    return names if all(n in density.scales and density.scales[n].is_log for n in names) else []


def _search(density: Density, axes: Array) -> Array:
    profiled = bool(_moving_together(density))

    def best(z: Array) -> tuple[float, Array]:
        x = axes[:, : z.size] @ z
        if profiled and density(x) > -np.inf:
            found = minimize_scalar(
                lambda shift: min(-density(x + shift * axes[:, -1]), _UNREACHABLE),
                bounds=(-_FURTHEST, _FURTHEST),
                options={"xatol": 1e-5},
            )
            x = x + found.x * axes[:, -1]
        return min(-density(x), _UNREACHABLE), x

    z = np.zeros(len(axes) - profiled)
    if z.size:
        options = {"initial_tr_radius": 1.0, "final_tr_radius": 0.03, "maxfev": 80 * z.size}
        bounds = [(-_FURTHEST, _FURTHEST)] * z.size
        z = minimize(lambda z: best(z)[0], z, method="COBYQA", bounds=bounds, options=options).x
    return best(z)[1]


def _polish(density: Density, x: Array, axes: Array) -> tuple[Array, Array, bool]:
    """Newton steps, until one gains next to nothing: the mode, its covariance, and if they did."""
    steps, covariance = 0.02 * axes, np.eye(x.size)
    for _ in range(12 if x.size else 0):
        here = density(x)
        ahead, behind = (
            np.array([density(x + sign * step) - here for step in steps.T]) for sign in (1, -1)
        )
        if not np.isfinite([ahead, behind]).all():
            break
        curvature = np.diag(-ahead - behind)
        for i, j in zip(*np.tril_indices(x.size, -1), strict=True):
            both = density(x + steps[:, i] + steps[:, j]) - here
            curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - both
        if not np.isfinite(curvature).all():
            break
        bends, vectors = np.linalg.eigh(curvature)
        # No direction is taken to be wider than the search.
        inverse = vectors / np.maximum(np.abs(bends), (0.02 / _FURTHEST) ** 2) @ vectors.T
        covariance, move = steps @ inverse @ steps.T, steps @ inverse @ (ahead - behind) / 2
        move /= max(np.abs(move).max(), 1)
        gains = ((share, density(x + share * move) - here) for share in (1, 0.3, 0.1))
        share, gain = next(((share, gain) for share, gain in gains if gain > 0), (0, 0.0))
        x = x + share * move
        if gain < 0.2:
            return x, covariance, True
    return x, covariance, x.size == 0
