"""Fitting any Gaussian model with a linear mean, given its `Terms` at any parameters.

A search without derivatives finds the mode, and the curvature there gives a normal approximation.
From a cold start it takes about half the evaluations of `newton`, which needs a good guess.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from xspde._types import Array
from xspde.inference.linear_mean import InterceptPrior, Linear, LinearMean, Regression, Terms
from xspde.inference.parameters import ParameterSpace, Values
from xspde.inference.posterior import Posterior, posterior_around
from xspde.inference.summaries import normal_summary
from xspde.progress import advance
from xspde.status import Status

# The search stays within e to this power of each default, which is six orders of magnitude.
_FURTHEST = 14.0
_UNREACHABLE = 1e30


@dataclass
class LinearGaussian:
    """``terms`` is of the columns of ``mean``'s design and then of the data less its offset.

    Multiplying all the ``amplitudes`` by a number multiplies the data by it. ``ridges`` tells how
    far each parameter's log should follow another's, so that the search moves along the valleys.
    """

    terms: Callable[[Values], Terms]
    space: ParameterSpace
    mean: LinearMean
    amplitudes: Sequence[str]
    prior: InterceptPrior | None = None
    ridges: Mapping[tuple[str, str], float] = field(default_factory=dict)
    _known: dict[tuple, Regression] = field(default_factory=dict)

    def __call__(self, x: Array) -> float:
        """The log posterior density."""
        if np.abs(x).max(initial=0) > 2 * _FURTHEST:
            return -np.inf
        values = self.space.values(x)
        try:
            total = self._log_likelihood(values) + self.space.log_prior(values)
        except np.linalg.LinAlgError:
            return -np.inf
        return total if math.isfinite(total) else -np.inf

    def fit(self, coefficients: Sequence[str] = ("intercept",)) -> Posterior:
        """``coefficients`` names the intercept and then each covariate's coefficient."""
        try:
            axes = _axes(self)
            x, covariance, converged = _polish(self, _search(self, axes), axes)
            height = self._log_likelihood(self.space.values(x))
            found = posterior_around(self.space, self, x, covariance, height, converged)
            linear = self._linear(self.space.values(x))
        except np.linalg.LinAlgError:
            return Posterior(Status.NOT_CONVERGED)
        matrix, shift = self.mean.to_raw()
        root = matrix @ np.linalg.cholesky(linear.covariance)
        centres, sds = matrix @ linear.mean + shift, np.linalg.norm(root, axis=1)
        found.summaries |= zip(coefficients, map(normal_summary, centres, sds), strict=True)
        if found.draws:  # the coefficients were integrated out, so they are drawn at the mode
            shape = (*next(iter(found.draws.values())).shape, root.shape[1])
            draws = centres + np.random.default_rng(0).standard_normal(shape) @ root.T
            found.draws |= zip(coefficients, np.moveaxis(draws, -1, 0), strict=True)
        return found

    def _regression(self, values: Values) -> tuple[Regression, float]:
        """With the scale to read it at. Only the amplitudes' ratios need a new factorisation."""
        first = self.space.scales.get(self.amplitudes[0])
        size = values[self.amplitudes[0]] / first.centre if first else 1.0
        scaled = {k: v / size if k in self.amplitudes else v for k, v in values.items()}
        key = tuple(f"{value:.10e}" for value in scaled.values())
        if key not in self._known:
            advance()
            self._known[key] = Regression(self.terms(scaled), self.prior)
        return self._known[key], size

    def _linear(self, values: Values) -> Linear:
        regression, size = self._regression(values)
        return regression.linear(size)

    def _log_likelihood(self, values: Values) -> float:
        (regression, size), integrated = self._regression(values), self.space.method != "ml"
        flat = integrated * self.mean.log_flat_prior(self.prior is not None)
        return float(regression.log_likelihood(math.log(size), integrated)) + flat


def _axes(density: LinearGaussian) -> Array:
    """Columns are the directions of the search. If the amplitudes can move as one, that is last."""
    names = list(density.space.scales)
    logged = [name for name in names if density.space.scales[name].is_log]
    axes = np.eye(len(names))
    for (leader, follower), slope in density.ridges.items():
        if leader in logged and follower in logged:
            axes[names.index(follower), names.index(leader)] = slope
    if together := _moving_together(density):
        common = np.isin(names, together).astype(float)
        axes = np.column_stack([np.delete(axes, names.index(together[0]), axis=1), common])
    return axes


def _moving_together(density: LinearGaussian) -> list[str]:
    names = [name for name in density.amplitudes if density.space.fixed.get(name) != 0]
    return (
        names
        if all(n in density.space.scales and density.space.scales[n].is_log for n in names)
        else []
    )


def _search(density: LinearGaussian, axes: Array) -> Array:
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


def _polish(density: LinearGaussian, x: Array, axes: Array) -> tuple[Array, Array, bool]:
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
