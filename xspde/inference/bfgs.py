"""The mode of a log density that is a sum of many terms, and its curvature there.

With 10 to 20 parameters, the full quadratics of `newton` would take too many evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xspde._types import Array

Terms = Callable[[Array], Array]

_MOST_STEPS, _LONGEST_STEP = 200, 1.0


@dataclass(frozen=True, eq=False)
class Mode:
    """``covariance`` is the search's own rough estimate of the inverse curvature."""

    x: Array
    height: float
    covariance: Array
    converged: bool


def find_mode(terms: Terms, x: Array, tolerance: float) -> Mode:
    """BFGS, until less than ``tolerance`` is left to gain.

    The terms are independent, so the outer products of their gradients estimate the curvature
    (Berndt et al., 1974). That starts the search well scaled, and restarts it to confirm the end.
    """
    here = terms(x)
    if x.size == 0 or not np.isfinite(here.sum()):
        return Mode(x, here.sum(), np.eye(x.size), bool(np.isfinite(here.sum())))
    covariance, gradient = _restart(terms, x, here)
    at_restart = here.sum()
    for _ in range(_MOST_STEPS):
        direction = covariance @ gradient
        promise = gradient @ direction
        found = _line_search(terms, x, here.sum(), direction, promise) if promise > 0 else None
        if found is None or (promise < tolerance and found[1].sum() - here.sum() < tolerance):
            x, here = (x, here) if found is None else found
            if here.sum() - at_restart < 10 * tolerance:
                return Mode(x, here.sum(), covariance, True)
            learned = covariance
            covariance, gradient = _restart(terms, x, here)
            if gradient @ covariance @ gradient < tolerance:
                return Mode(x, here.sum(), learned, True)
            at_restart = here.sum()
            continue
        step, (x, here) = found[0] - x, found
        before, gradient = gradient, _scores(terms, x, here, covariance).sum(1)
        change = before - gradient
        if step @ change > 0:
            projection = np.eye(x.size) - np.outer(step, change) / (step @ change)
            covariance = projection @ covariance @ projection.T
            covariance += np.outer(step, step) / (step @ change)
    return Mode(x, here.sum(), covariance, bool(promise < 100 * tolerance))


def _scores(terms: Terms, x: Array, here: Array, covariance: Array) -> Array:
    """The gradient of each term, by differences scaled to each coordinate's conditional sd."""
    sizes = np.clip(1e-3 / np.sqrt(np.abs(np.linalg.pinv(covariance).diagonal()) + 1), 1e-10, 1e-5)
    scores = np.array([terms(x + step) - here for step in np.diag(sizes)]) / sizes[:, None]
    return np.where(np.isfinite(scores), scores, 0)


def _restart(terms: Terms, x: Array, here: Array) -> tuple[Array, Array]:
    size = 1e-4
    ahead, behind = (
        np.array([terms(x + sign * step) - here for step in size * np.eye(x.size)])
        for sign in (1, -1)
    )
    ahead, behind = (np.where(np.isfinite(part), part, 0) for part in (ahead, behind))
    scores = (ahead - behind) / (2 * size)
    information = scores @ scores.T
    own = np.abs((ahead + behind).sum(1)) / size**2 + 1e-2
    # Far from the mode, or under a wrong model, the products overstate the curvature. For a
    # coordinate that few terms depend on they understate it. Its own second difference is right.
    shrink = np.sqrt(np.minimum(own / (information.diagonal() + 1e-300), 1))
    information = 0.999 * information * np.outer(shrink, shrink)
    information[np.diag_indices(x.size)] = own
    return np.linalg.inv(information), scores.sum(1)


def _line_search(
    terms: Terms, x: Array, height: float, direction: Array, slope: float
) -> tuple[Array, Array] | None:
    longest = _LONGEST_STEP / np.abs(direction).max()
    length = min(1.0, longest)
    for _ in range(12):
        there = terms(x + length * direction)
        gain = there.sum() - height
        if gain > 1e-4 * length * slope:
            break
        parabola = slope * length / (2 * (slope * length - gain)) if np.isfinite(gain) else 0.0
        length *= np.clip(parabola, 0.1, 0.5)
    else:
        return None
    # A step that gains nearly all that its slope promises was too short.
    while gain > 0.75 * length * slope and 2.5 * length <= longest:
        further = terms(x + 2.5 * length * direction)
        if not further.sum() > there.sum():
            break
        length, there, gain = 2.5 * length, further, further.sum() - height
    return x + length * direction, there


def sandwich(terms: Terms, mode: Mode, repeats: Array) -> Array:
    """The covariance of the mode, when each term counts ``repeats`` times its real information."""
    n = mode.x.size
    eigenvalues, vectors = np.linalg.eigh(mode.covariance)
    axes = vectors * np.sqrt(np.clip(eigenvalues, 1e-30, 4.0)) * 0.01
    weights = np.stack([np.ones(repeats.size), repeats])
    here = terms(mode.x)

    def change(step: Array) -> Array:
        return weights @ (terms(mode.x + step) - here)

    ahead = [change(axis) for axis in axes.T]
    curvature = np.empty((2, n, n))
    for i in range(n):
        curvature[:, i, i] = -ahead[i] - change(-axes[:, i])
        for j in range(i):
            mixed = ahead[i] + ahead[j] - change(axes[:, i] + axes[:, j])
            curvature[:, i, j] = curvature[:, j, i] = mixed
    if not np.isfinite(curvature).all():
        return mode.covariance
    inverse = np.linalg.inv(_positive(curvature[0]))
    return axes @ inverse @ _positive(curvature[1]) @ inverse @ axes.T


def _positive(matrix: Array) -> Array:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(eigenvalues), 1e-8)) @ vectors.T
