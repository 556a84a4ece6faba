"""The peak of a dear log density of a few dimensions, and the shape of the density around it.

Newton's method on quadratics through points about 1.5 posterior sds apart. So wide a stencil is
deaf to rounding, and the last quadratic is the normal approximation.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from xspde._types import Array

# It gives the log density, and then other outputs that are wanted as functions of the position.
Evaluate = Callable[[Array], Array]

_WIDTH, _FINE_WIDTH = 1.5, 0.25
_MOST_ROUNDS, _LONGEST_STEP, _WIDEST_SD = 40, 1.2, 8.0
_PROFILE = np.array([-3.2, -1.6, 0.0, 1.6, 3.2])
_FINE_SCORES = np.linspace(-6, 6, 241)


@dataclass(frozen=True)
class Quadratic:
    """Each output near ``centre``, in units of the columns of ``basis``."""

    centre: Array
    basis: Array
    value: Array
    gradient: Array
    hessian: Array

    def __call__(self, points: Array) -> Array:
        """``(outputs, points)`` at ``(dimensions, points)``."""
        z = np.linalg.solve(self.basis, points - self.centre[:, None])
        bend = np.einsum("ijo,ip,jp->op", self.hessian, z, z) / 2
        return self.value[:, None] + self.gradient.T @ z + bend


@dataclass(frozen=True)
class Peak:
    """The covariance is ``root`` times its transpose; ``root`` is lower triangular."""

    position: Array
    root: Array
    model: Quadratic


def find_peak(evaluate: Evaluate, start: Array, steps: Array, tolerance: float) -> Peak | None:
    """Stop within ``tolerance`` sds of the peak, and extrapolate to it. None if that fails."""
    x, basis, here = start, np.diag(steps), evaluate(start)
    if not np.isfinite(here).all():
        return None
    stalled = 0
    for _ in range(_MOST_ROUNDS):
        model, best = _fit_quadratic(evaluate, x, here, basis)
        if model is None:
            basis = basis / 3
            continue
        curvatures, axes = np.linalg.eigh(-model.hessian[..., 0])
        scaled = curvatures / _WIDTH**2
        curvatures = np.maximum(np.abs(curvatures), _WIDTH**2 / 25)
        spread = basis @ axes / np.sqrt(curvatures)
        precision = np.linalg.inv(spread @ spread.T) + np.eye(x.size) / _WIDEST_SD**2
        root = np.linalg.cholesky(np.linalg.inv(precision))
        scores = root.T @ np.linalg.solve(basis.T, model.gradient[:, 0])
        step, distance = root @ scores, float(np.linalg.norm(scores))
        is_to_scale = bool(((scaled > 0.2) & (scaled < 5)).all())
        if is_to_scale and distance < tolerance:
            return Peak(x + step, root, model)
        trial = _along(evaluate, x, here, step, distance)
        moved, there = max(trial, best, key=lambda pair: pair[1][0])
        gain = there[0] - here[0]
        # A skewed or flat density has no quadratic that agrees with itself, but it has a top.
        stalled = stalled + 1 if gain < 0.05 else 0
        if stalled >= (1 if is_to_scale else 4):
            return Peak(x, root, model)
        if gain > 0:
            x, here = moved, there
        basis = _WIDTH * root
        if stalled > 1:  # the geometric mean damps a stencil that swings between two sizes
            basis *= np.sqrt(np.abs(model.basis.diagonal() / basis.diagonal()))
    return None


def polish(evaluate: Evaluate, peak: Peak) -> Array:
    """The mode itself, which a skew moves away from the centre of the normal approximation."""
    x, here = peak.position, evaluate(peak.position)
    for _ in range(6):
        model, best = _fit_quadratic(evaluate, x, here, _FINE_WIDTH * peak.root)
        if model is None:
            break
        curvatures, axes = np.linalg.eigh(-model.hessian[..., 0])
        slopes = axes.T @ model.gradient[:, 0]
        moves = slopes / np.maximum(np.abs(curvatures), _FINE_WIDTH**2 / 25)
        trial = _along(evaluate, x, here, model.basis @ axes @ moves, np.sqrt(slopes @ moves))
        before = here[0]
        x, here = max((x, here), trial, best, key=lambda pair: pair[1][0])
        if here[0] - before < 0.01:
            break
    return x


def profiles(evaluate: Evaluate, peak: Peak) -> tuple[Callable[[Array], Array], float]:
    """A map from standard normal scores to the skewed ones along each of the peak's axes, and the
    log of the density's integral over that of the normal approximation."""
    top, modelled = evaluate(peak.position)[0], peak.model(peak.position[:, None])[0, 0]
    if not np.isfinite(top):
        return (lambda scores: scores), 0.0
    levels, log_excess = [], top - modelled
    for axis in peak.root.T:
        drops = [evaluate(peak.position + z * axis)[0] - top if z else 0.0 for z in _PROFILE]
        # Never above the top, where a folded coordinate meets its mirror image.
        excess = np.clip(np.nan_to_num(drops, nan=-30), -30, 0.5) + _PROFILE**2 / 2
        inside = _FINE_SCORES.clip(_PROFILE[0], _PROFILE[-1])
        curve = PchipInterpolator(_PROFILE, excess)(inside)
        for end, inner in ((0, 1), (-1, -2)):
            beyond = np.abs(_FINE_SCORES - inside) * (inside == _PROFILE[end])
            curve += beyond * min((excess[end] - excess[inner]) / _PROFILE[-2], _PROFILE[-1] - 0.5)
        density = np.exp(curve - _FINE_SCORES**2 / 2)
        levels.append((np.cumsum(density) - density / 2) / density.sum())
        log_excess += np.log(density.sum() / np.exp(-(_FINE_SCORES**2) / 2).sum())

    def skewed(scores: Array) -> Array:
        pairs = zip(scores, levels, strict=True)
        return np.array([np.interp(ndtr(row), level, _FINE_SCORES) for row, level in pairs])

    return skewed, float(log_excess)


def _fit_quadratic(
    evaluate: Evaluate, x: Array, here: Array, basis: Array
) -> tuple[Quadratic | None, tuple[Array, Array]]:
    """Also the best point seen. The quadratic is None if any could not be evaluated."""
    seen = [(x, here)]

    def at(shift: Array) -> Array:
        seen.append((x + shift, evaluate(x + shift)))
        if not np.isfinite(seen[-1][1]).all():
            raise FloatingPointError
        return seen[-1][1]

    size = x.size
    gradient, hessian = np.empty((size, here.size)), np.empty((size, size, here.size))
    sides, uphill = np.empty(size), np.empty_like(gradient)
    try:
        for i in reversed(range(size)):  # the last axes change least of what was built
            above, below = at(basis[:, i]), at(-basis[:, i])
            gradient[i], hessian[i, i] = (above - below) / 2, above + below - 2 * here
            sides[i], uphill[i] = (1, above) if above[0] >= below[0] else (-1, below)
        for i, j in itertools.combinations(range(size), 2):
            corner = at(sides[i] * basis[:, i] + sides[j] * basis[:, j])
            mixed = sides[i] * sides[j] * (corner - uphill[i] - uphill[j] + here)
            hessian[i, j] = hessian[j, i] = mixed
    except FloatingPointError:
        return None, seen[0]
    return Quadratic(x, basis, here, gradient, hessian), max(seen, key=lambda pair: pair[1][0])


def _along(
    evaluate: Evaluate, x: Array, here: Array, step: Array, distance: float
) -> tuple[Array, Array]:
    """The best of a few points along a Newton step, which is ``distance`` sds long."""
    most = _LONGEST_STEP / max(np.abs(step).max(), 1e-12)
    length, best = min(1.0, most), (x, here)
    for _ in range(4):
        there = evaluate(x + length * step)
        gain = there[0] - here[0] if np.isfinite(there).all() else -np.inf
        if gain > best[1][0] - here[0]:
            best = x + length * step, there
        elif best[0] is not x:
            break
        # The top of the parabola with the slope at the start and this gain.
        rise = length * distance**2
        top = rise / (2 * (rise - gain)) if gain < rise else 3.0
        if gain > 0 and (top < 1.4 or length >= 2 * most):
            break
        if gain <= 0 and length * distance < 0.5:
            break
        length = min(length * np.clip(top, 0.15, 3.0), 2 * most)
    return best
