"""The mode, within a box, of a log density of a few dimensions that is costly to evaluate.

Newton's method on quadratics through points about 1.5 posterior sds apart. Rounding error does not
disturb so wide a stencil, and the last quadratic is the normal approximation.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # loads its slow parts only when they are used

from xspde._types import Array

# It gives the log density, and then other outputs that are wanted as functions of the position.
Evaluate = Callable[[Array], Array]

_MOST_ROUNDS, _LONGEST_STEP, _WIDEST_SD = 40, 1.2, 3.0


class Box(NamedTuple):
    low: Array
    high: Array

    def clip(self, x: Array) -> Array:
        """Onto a bound if past it, or within rounding of it."""
        return np.where(
            x < self.low + 1e-10, self.low, np.where(x > self.high - 1e-10, self.high, x)
        )

    def presses(self, x: Array, gradient: Array) -> Array:
        return ((x <= self.low) & (gradient < 0)) | ((x >= self.high) & (gradient > 0))


@dataclass(frozen=True)
class Quadratic:
    """Each output near ``centre``. Outputs are along the last axis of its coefficients."""

    centre: Array
    value: Array
    gradient: Array
    hessian: Array

    def __call__(self, points: Array) -> Array:
        """``(outputs, points)`` at ``(dimensions, points)``."""
        shifts = points - self.centre[:, None]
        bend = np.einsum("ijo,ip,jp->op", self.hessian, shifts, shifts) / 2
        return self.value[:, None] + self.gradient.T @ shifts + bend


@dataclass(frozen=True)
class Mode:
    """The log density of ``model`` is concave. It may press against a bound at ``position``."""

    position: Array
    model: Quadratic

    @property
    def precision(self) -> Array:
        return -self.model.hessian[..., 0]

    @property
    def gradient(self) -> Array:
        return self.model.gradient[:, 0] - self.precision @ (self.position - self.model.centre)


def frame(precision: Array, apart: Array) -> Array:
    """Columns of one sd each. An axis that is ``apart`` is moved by its own column alone; the
    others follow their conditional means, and are lower triangular among themselves."""
    rest, columns = ~apart, np.zeros_like(precision)
    within = np.linalg.inv(precision[np.ix_(rest, rest)])
    follow = -within @ precision[np.ix_(rest, apart)]
    left = precision[np.ix_(apart, apart)] + precision[np.ix_(apart, rest)] @ follow
    sds = left.diagonal() ** -0.5
    columns[np.ix_(apart, apart)], columns[np.ix_(rest, apart)] = np.diag(sds), follow * sds
    columns[np.ix_(rest, rest)] = np.linalg.cholesky(within)
    return columns


def find_mode(
    evaluate: Evaluate, box: Box, x: Array, precision: Array, tolerance: float, width: float = 1.5
) -> Mode | None:
    """From a guess at the peak and its precision, come within ``tolerance`` sds and extrapolate.

    The stencil is ``width`` sds wide. None if the search fails.
    """
    here, stalled = evaluate(x), 0
    if not np.isfinite(here).all():
        return None
    for _ in range(_MOST_ROUNDS):
        model, best = _fit_quadratic(evaluate, box, x, here, precision, width)
        if model is None:
            precision = precision * 9
            continue
        gradient = model.gradient[:, 0]
        # Against a bound the density is exponential, and its curvature may have either sign.
        measured = np.diag(box.presses(x, gradient) * gradient**2 / 9 + _WIDEST_SD**-2 / 4)
        root = np.linalg.cholesky(precision)
        inverse = np.linalg.inv(root)
        ratios, axes = np.linalg.eigh(inverse @ (measured - model.hessian[..., 0]) @ inverse.T)
        # A density that is trusted over several sds is as good through a stencil of the wrong size.
        is_to_scale = bool(
            (np.abs(np.log(ratios.clip(1e-9))) < (3.2 if tolerance > 2 else 1.6)).all()
        )
        ratios = np.maximum(np.abs(ratios), 1 / 25)
        half = (root @ axes * np.sqrt(ratios)).T
        model.hessian[..., 0] = -half.T @ half
        bounds = box.low - x, box.high - x
        target = np.linalg.solve(half.T, gradient)
        step = scipy.optimize.lsq_linear(half, target, bounds, method="bvls").x
        distance = np.sqrt(max(gradient @ step, 0))
        if is_to_scale and distance < tolerance:
            return Mode(box.clip(x + step), model)

        trial = _along(evaluate, box, x, here, step, distance)
        moved, there = max(trial, best, key=lambda pair: pair[1][0])
        # A skewed or flat density has no quadratic that agrees with itself, but it has a top.
        stalled = stalled + 1 if there[0] - here[0] < tolerance**2 / 5 else 0
        if stalled >= (1 if is_to_scale else 4):
            if distance > 1.5:  # the quadratic's own peak is not to be believed
                model.gradient[:, 0] *= box.presses(x, gradient)
                return Mode(x, model)
            return Mode(box.clip(x + step), model)
        x, here = moved, there
        # Going half way damps a stencil that swings between two sizes.
        half = (root @ axes * ratios ** (0.25 if stalled > 1 else 0.5)).T
        precision = half.T @ half
    return None


def _fit_quadratic(
    evaluate: Evaluate, box: Box, x: Array, here: Array, precision: Array, width: float
) -> tuple[Quadratic | None, tuple[Array, Array]]:
    """Also the best point seen. The quadratic is None if any could not be evaluated."""
    widest = np.minimum((box.high - box.low) / 5, _WIDEST_SD)
    precision = precision + np.diag(widest**-2.0)
    reach = 1.5 * width * np.sqrt(np.linalg.inv(precision).diagonal())
    is_near = (x - reach < box.low) | (x + reach > box.high)
    basis, seen = width * frame(precision, is_near), [(x, here)]

    def at(shift: Array) -> float:
        point = box.clip(x + shift)
        seen.append((point, evaluate(point)))
        if not np.isfinite(seen[-1][1]).all():
            raise FloatingPointError
        return seen[-1][1][0]

    uphill = np.empty_like(basis)
    try:
        for i in reversed(range(x.size)):  # the last axes change least of what was built
            lengths = [1.0, -1.0]
            if x[i] - basis[i, i] < box.low[i]:
                lengths = [0.7, 1.4]
            elif x[i] + basis[i, i] > box.high[i]:
                lengths = [-0.7, -1.4]
            uphill[i] = max((length * basis[:, i] for length in lengths), key=at)
        for first, second in itertools.combinations(uphill, 2):
            at(first + second)
    except FloatingPointError:
        return None, seen[0]

    inverse, (rows, columns) = np.linalg.inv(basis), np.triu_indices(x.size)
    z = np.array([inverse @ (point - x) for point, _ in seen[1:]])
    rises = np.array([outputs - here for _, outputs in seen[1:]])
    solved = np.linalg.lstsq(np.hstack([z, z[:, rows] * z[:, columns]]), rises, rcond=1e-6)[0]
    upper = np.zeros((x.size, x.size, here.size))
    upper[rows, columns] = solved[x.size :]
    hessian = np.einsum("ia,ijo,jb->abo", inverse, upper + upper.swapaxes(0, 1), inverse)
    model = Quadratic(x, here, inverse.T @ solved[: x.size], hessian)
    return model, max(seen, key=lambda pair: pair[1][0])


def _along(
    evaluate: Evaluate, box: Box, x: Array, here: Array, step: Array, distance: float
) -> tuple[Array, Array]:
    """The best of a few points along a Newton step, which is ``distance`` sds long."""
    most = _LONGEST_STEP / max(np.abs(step).max(), 1e-12)
    length, best = min(1.0, most), (x, here)
    for _ in range(4):
        point = box.clip(x + length * step)
        there = evaluate(point)
        gain = there[0] - here[0] if np.isfinite(there).all() else -np.inf
        if gain > best[1][0] - here[0]:
            best = point, there
        elif best[0] is not x:
            break
        # The top of the parabola with the slope at the start and this gain.
        rise = length * distance**2
        top = rise / (2 * (rise - gain)) if gain < rise else 3.0
        if (top < 1.4 or length >= 2 * most) if gain > 0 else length * distance < 0.5:
            break
        length = min(length * np.clip(top, 0.15, 3.0), 2 * most)
    return best
