"""The Fourier transform of a spectral density, over wavenumbers of any scale and with heavy tails.

Each axis is cut into panels that double in width, on which the density is a polynomial. Those are
integrated exactly against the waves (Filon, 1928), so long lags cost no more than short ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from xspde._types import Array
from xspde.status import warn

# It takes one array for each axis. Its value at -k is the conjugate of that at k.
Density = Callable[..., Array]

_SURVEY = 8.0 ** np.arange(-26, 27)
# The shares of the variance in the first panel, and beyond the last.
_INNER_SHARE, _OUTER_SHARE = 1e-3, 1e-6
_GOOD, _USABLE = 5e-4, 0.03
_MOST_VALUES = 2e7
_ALIASES = 8


@dataclass(frozen=True, eq=False)
class Panels:
    """``order`` Gauss nodes between each two of the ``edges``, which are symmetric about 0."""

    edges: Array
    order: int

    @cached_property
    def nodes(self) -> Array:
        return gauss_rule(self.edges, self.order)[0]

    def waves(self, lags: Array) -> Array:
        """(lag, node) weights for the integral against ``exp(i k lag) / (2 pi)``."""
        centres, halves = (self.edges[1:] + self.edges[:-1]) / 2, np.diff(self.edges) / 2
        degrees, angles = np.arange(self.order), np.outer(lags, halves)[..., None]
        moments = (1j * np.sign(angles)) ** degrees * spherical_jn(degrees, np.abs(angles))
        phases = halves / np.pi * np.exp(1j * np.outer(lags, centres))
        return (phases[..., None] * moments @ self._to_legendre).reshape(lags.size, -1)

    def interpolation(self, points: Array) -> Array:
        """(point, node) weights. The density is 0 beyond the last edge."""
        count = self.edges.size - 1
        panel = np.searchsorted(self.edges, points, side="right") - 1
        inside = np.flatnonzero((panel >= 0) & (panel < count))
        low, high = self.edges[panel[inside]], self.edges[panel[inside] + 1]
        basis = legendre.legvander((2 * points[inside] - low - high) / (high - low), self.order - 1)
        weights = np.zeros((points.size, count, self.order))
        weights[inside, panel[inside]] = basis @ self._to_legendre
        return weights.reshape(points.size, -1)

    def folding(self, points: Array, nyquist: float) -> Array:
        """Weights for the density at ``points`` plus all that a grid cannot tell from them."""
        shifts = 2 * nyquist * np.arange(-_ALIASES, _ALIASES + 1)
        near = sum(self.interpolation(points + shift) for shift in shifts)
        start = shifts[-1] + nyquist
        far, weights = gauss_rule(np.append(start, self.edges[self.edges > start]), self.order)
        tails = weights @ (self.interpolation(far) + self.interpolation(-far)) if far.size else 0
        return np.asarray(near + tails / (2 * nyquist))

    @cached_property
    def _to_legendre(self) -> Array:
        return np.linalg.inv(legendre.legvander(legendre.leggauss(self.order)[0], self.order - 1))


def gauss_rule(edges: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def survey(density: Density, names: Sequence[str]) -> Array:
    """For each axis, the wavenumbers below and above which there is little variance.

    It refuses a density whose integral does not settle at either end.
    """
    signed = np.concatenate([-_SURVEY[::-1], _SURVEY])
    # Unequal nodes keep the axes' diagonals, where a wave equation's symbol vanishes, off the grid.
    axes = [signed * (1 + 0.137 * number) for number in range(len(names))]
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(density(*grid), (signed.size,) * len(names))
        is_extreme = sum(np.abs(axis) > 1e12 for axis in grid) > 0
        if np.isnan(values[~is_extreme]).any() or (values < 0).any():
            raise ValueError(
                "The spectral density is NaN or negative at some wavenumbers. Check that the "
                "functions hold for arguments of either sign, and that the forcing is positive."
            )
        if (is_infinite := values > 1e200).any():
            raise _non_stationary() if is_infinite[(_SURVEY.size,) * len(names)] else _rough(names)
        mass = np.nan_to_num(values) * math.prod(map(np.abs, grid))
    if not mass.any():
        raise ValueError("The spectral density is 0 everywhere. Check the symbol and the forcing.")
    if np.abs(mass - np.flip(mass)).sum() > 1e-6 * mass.sum():
        raise ValueError(
            "This symbol is not that of a real operator, whose value at -k is the conjugate of "
            "that at k. An odd derivative needs its 1j, as in 1j * omega or 1j * speed * kx."
        )
    shares = []
    for number in range(len(names)):
        share = mass.sum(axis=tuple(a for a in range(len(names)) if a != number)) / mass.sum()
        shares.append(share[_SURVEY.size :] + share[: _SURVEY.size][::-1])
    # Either end may hide the other, so each is judged against its own neighbours.
    if any(share[:3].sum() > 1e-3 * share[: _SURVEY.size // 2 + 1].sum() > 0 for share in shares):
        raise _non_stationary()
    if rough := [n for n, share in zip(names, shares, strict=True) if share[-3:].sum() > 2e-3]:
        raise _rough(rough)
    ends = []
    for share in shares:
        low = np.searchsorted(np.cumsum(share), _INNER_SHARE)
        high = _SURVEY.size - 1 - np.searchsorted(np.cumsum(share[::-1]), _OUTER_SHARE)
        ends.append([_SURVEY[low] / 2, _SURVEY[high] * 8])
    return np.array(ends)


def _non_stationary() -> ValueError:
    return ValueError(
        "This model is non-stationary: its spectral density cannot be integrated near 0, so the "
        "variance of the largest or slowest waves grows without bound. Add damping, so that the "
        "symbol is not 0 there."
    )


def _rough(names: Sequence[str]) -> ValueError:
    return ValueError(
        "This model has no finite variance: its spectral density falls too slowly along "
        f"{' and '.join(names)}. Raise the order of the operator, or use a smoother forcing."
    )


class Transform:
    """``density`` tabulated between the ``ends`` of each axis, on panels fine enough for it."""

    def __init__(
        self, density: Density, ends: Array, variance: float | None = None, strict: bool = True
    ) -> None:
        """Errors are measured against ``variance``, if given, and told of only if ``strict``."""
        self.ends, fine = ends, None
        probes = [np.append(0, np.geomspace(8 / high, 0.05 / low, 7)) for low, high in ends]
        for parts in (2**power for power in range(9)):
            self._tabulate(density, parts, 4)
            rough = [self.on_grid(probes), *([] if fine is None else [fine])]
            self._tabulate(density, parts, 5)
            fine = self.on_grid(probes)
            self.variance: float = float(fine.flat[0])
            error = np.abs(fine - rough).max() / (variance or self.variance)
            if error < _GOOD or self.table.size * 2 ** len(ends) > _MOST_VALUES:
                break
        if strict and not error < _USABLE:
            raise ValueError(
                "The spectral density cannot be integrated. The symbol is 0, or nearly, at some "
                "wavenumbers and frequencies, as for undamped waves, and then no stationary "
                "solution has finite variance. Add damping, or state a first-order model as an "
                "Evolution."
            )
        if strict and error > 10 * _GOOD:
            warn(f"This spectrum has narrow ridges, so results hold only to about {error:.0%}.")

    def _tabulate(self, density: Density, parts: int, order: int) -> None:
        self.axes = []
        for low, high in self.ends:
            octaves = low * 2.0 ** np.arange(math.ceil(math.log2(high / low)) + 1)
            coarse = np.concatenate([-octaves[::-1], [0], octaves])
            places = np.arange((coarse.size - 1) * parts + 1) / parts
            self.axes.append(Panels(np.interp(places, np.arange(coarse.size), coarse), order))
        self.table = self.tabulated(density)

    def tabulated(self, density: Density) -> Array:
        """The values at the nodes. The first axis has only its positive ones."""
        nodes = [axis.nodes for axis in self.axes]
        nodes[0] = nodes[0][nodes[0].size // 2 :]
        with np.errstate(all="ignore"):
            values = density(*np.meshgrid(*nodes, indexing="ij", sparse=True))
        return np.nan_to_num(np.broadcast_to(values, tuple(map(len, nodes))), posinf=1e200)

    def on_grid(self, lags: Sequence[Array]) -> Array:
        """The covariance at every combination of each axis's lags."""
        weights = self._waves(lags)
        total = self.table
        for number in np.argsort([len(w) / w.shape[1] for w in weights]):
            total = along(weights[number], total, number)
        return 2 * total.real

    def at(self, lags: Sequence[Array]) -> Array:
        """The covariance at lags that are listed in flat arrays of one length."""
        distinct, places = zip(*(np.unique(lag, return_inverse=True) for lag in lags), strict=True)
        sizes = [part.size for part in distinct]
        if max(sizes) <= 4096 and math.prod(sizes) <= 16 * lags[0].size + 4096:
            return self.on_grid(distinct)[places]
        out = np.empty(lags[0].size)
        length = int(np.clip(2e6 * len(self.table) / self.table.size, 1, 2048))
        for start in range(0, out.size, length):
            first, *others = self._waves([lag[start : start + length] for lag in lags])
            total = along(first, self.table, 0)
            for weights in others:
                total = np.einsum("pi...,pi->p...", total, weights)
            out[start : start + length] = 2 * total.real
        return out

    def _waves(self, lags: Sequence[Array]) -> list[Array]:
        weights = [axis.waves(lag) for axis, lag in zip(self.axes, lags, strict=True)]
        weights[0] = weights[0][:, len(self.table) :]
        return weights


def along(matrix: Array, values: Array, axis: int) -> Array:
    """Apply ``matrix`` to one axis of ``values``."""
    if np.iscomplexobj(matrix) and not np.iscomplexobj(values):  # spares a complex copy
        return along(matrix.real, values, axis) + 1j * along(matrix.imag, values, axis)
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
