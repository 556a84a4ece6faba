"""The blurred Matérn covariance, as a mixture of heat kernels.

The spectrum (kappa² + k²)^-alpha (1 + blur² k²)^-2 is the integral over t of exp(-t k²) times a
convolution of two gamma densities. So the covariance is the same mixture of heat kernels, on the
sphere as on a plane. The trapezoidal rule in log t converges exponentially.
"""

import math

import numpy as np
import scipy  # loads its slow parts only when they are used

from xspde._compile import inner, kernel
from xspde._types import Array
from xspde.geometry.sites import EARTH_RADIUS_KM, Manifold

# The rule's relative error is about exp(-pi² / step), or 1e-7 for the smoothest field.
_LOG_STEP = 0.4
# Below this t, in squared radii, the sphere's kernel is a Gaussian times a factor, to 1e-8.
_NEARLY_FLAT, _DEGREES = 1e-3, 200
_TABLE_STEP = 0.02


class Mixture:
    """Heat kernels for fields whose lengths lie from ``shortest`` to ``longest``."""

    def __init__(self, manifold: Manifold, shortest: float, longest: float) -> None:
        self.manifold, self.dimension = manifold, 1 if manifold == "line" else 2
        self.log_times = np.arange(
            2 * math.log(shortest / 200), 2 * math.log(7 * longest), _LOG_STEP
        )
        self.times = np.exp(self.log_times)
        self.log_peaks = -self.dimension / 2 * np.log(4 * np.pi * self.times)
        if manifold == "sphere":
            scaled = self.times / EARTH_RADIUS_KM**2
            self._curved, degrees = scaled > _NEARLY_FLAT, np.arange(_DEGREES)[:, None]
            series = (2 * degrees + 1) * np.exp(-degrees * (degrees + 1) * scaled[self._curved])
            self._series = series / series.sum(axis=0)
            self.log_peaks += scaled / 3
            area = 4 * np.pi * EARTH_RADIUS_KM**2
            self.log_peaks[self._curved] = np.log(series.sum(axis=0) / area)

    def variograms(self, distances: Array) -> Array:
        """One less each kernel's correlation, ``(distances, kernels)``. On a sphere, at chords."""
        if self.manifold != "sphere":
            return -np.expm1(-np.outer(distances**2 / 4, 1 / self.times))
        angles = 2 * np.arcsin(np.minimum(distances / (2 * EARTH_RADIUS_KM), 1.0))
        exponents = np.outer((EARTH_RADIUS_KM * angles) ** 2 / 4, 1 / self.times)
        focusing = np.log(np.sinc(np.minimum(angles, 3) / np.pi))[:, None] / 2
        table = -np.expm1(-exponents - focusing)
        # The recurrence of the Legendre polynomials, for one less each, which keeps its digits.
        drop, falls = 2 * np.sin(angles / 2) ** 2, np.zeros((_DEGREES, angles.size))
        falls[1] = drop
        for n in range(1, _DEGREES - 1):
            falls[n + 1] = ((2 * n + 1) * (drop + (1 - drop) * falls[n]) - n * falls[n - 1]) / (
                n + 1
            )
        table[:, self._curved] = falls.T @ self._series
        return table

    def shares(self, practical_range: float, smoothness: float, blur: float) -> tuple[Array, float]:
        """Each kernel's share of the variance, and the log variance of the field with tau = 1."""
        shares, shape = np.empty(self.times.size), map(float, (practical_range, smoothness, blur))
        log_variance = fill_shares(self.log_times, self.log_peaks, self.dimension, *shape, shares)
        return shares, log_variance


class Correlation:
    """A blurred field's correlation as a function of distance, which on a sphere is the chord."""

    def __init__(
        self, manifold: Manifold, practical_range: float, smoothness: float, blur: float
    ) -> None:
        longest = max(practical_range, 3 * blur)
        shortest = min(1e-4 * practical_range, 0.1 * blur or math.inf)
        mixture = Mixture(manifold, shortest, longest)
        logs = np.arange(math.log(shortest), math.log(25 * longest), _TABLE_STEP)
        shares = mixture.shares(practical_range, smoothness, blur)[0]
        # A spline of the log keeps the digits that kriging a smooth field needs.
        variogram = mixture.variograms(np.exp(logs)) @ shares
        spline = scipy.interpolate.CubicSpline(logs, np.log(variogram))
        self._start, self._table = logs[0], np.ascontiguousarray(spline.c.T)

    def __call__(self, distances: Array) -> Array:
        flat = np.ascontiguousarray(distances, dtype=float).ravel()
        with np.errstate(divide="ignore"):
            logs = _spline(np.log(flat) - self._start, _TABLE_STEP, self._table)
        return 1 - np.exp(logs).reshape(np.shape(distances))


def log_variance_left(
    manifold: Manifold, practical_range: float, smoothness: float, blur: float
) -> float:
    """The log of the share of a Matérn field's variance that a blur leaves."""
    if not blur > 0:
        return 0.0
    mixture = Mixture(manifold, min(blur, practical_range), max(practical_range, 3 * blur))
    blurred, sharp = (mixture.shares(practical_range, smoothness, b)[1] for b in (blur, 0.0))
    return blurred - sharp


@kernel
def fill_shares(
    log_times: Array, log_peaks: Array, dimension: int,
    practical_range: float, smoothness: float, blur: float, shares: Array,
) -> float:  # fmt: skip
    """`Mixture.shares`, for other kernels to call."""
    alpha, rate = smoothness + dimension / 2, 8 * smoothness / practical_range**2
    power, slowest, gap, shape, front = alpha, rate, 0.0, 2.0, 0.0
    if blur > 0:
        power, slowest, gap = alpha + 2, min(rate, blur**-2), abs(blur**-2 - rate)
        shape, front = 2.0 if rate < blur**-2 else alpha, -4 * math.log(blur)
    ratio = math.gamma(power) / math.gamma(power - shape) if blur > 0 else 1.0
    t, growth = math.exp(log_times[0]), math.exp(_LOG_STEP)
    # Relative to the scale of the field, so that nothing overflows in any units.
    level = -(power - dimension / 2) * math.log(slowest)
    for node in range(shares.size):
        shares[node] = math.exp(power * log_times[node] + log_peaks[node] - slowest * t - level)
        if gap > 0 and shares[node] > 0:
            shares[node] *= _kummer(shape, power, gap * t, ratio)
        t *= growth
    if shares[1] > shares[0]:  # the kernels below the first, as a geometric series
        shares[0] /= 1 - shares[0] / shares[1]
    total = shares.sum()
    shares /= total
    return math.log(total * _LOG_STEP) + level + front - math.lgamma(power)


@inner
def _kummer(a: float, b: float, z: float, ratio: float) -> float:
    """1F1(a; b; -z), where ``ratio`` is Gamma(b) / Gamma(b - a)."""
    term = total = 1.0
    if z > 40:  # the asymptotic series
        for n in range(30):
            term *= (a + n) * (a - b + 1 + n) / ((n + 1) * z)
            total += term
            if abs(term) < 1e-13:
                break
        return total * ratio * z**-a
    for n in range(200):
        term *= (b - a + n) * z / ((b + n) * (n + 1))
        total += term
        if term < 1e-13 * total:
            break
    return total * math.exp(-z)


@kernel
def _spline(x: Array, step: float, table: Array) -> Array:
    """Below its first knot, it continues as a straight line."""
    out = np.empty(x.size)
    for i in range(x.size):
        if not x[i] > 0:
            out[i] = table[0, 3] + max(table[0, 2], 1e-3) * x[i]
            continue
        cell = min(int(x[i] / step), len(table) - 1)
        u, c = min(x[i] - cell * step, step), table[cell]
        out[i] = ((c[0] * u + c[1]) * u + c[2]) * u + c[3]
    return out
