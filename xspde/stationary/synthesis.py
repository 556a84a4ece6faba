"""Draws of a stationary field on a grid, as sums of waves with random amplitudes.

The wavenumbers are the nodes of a quadrature rule that is exact for every lag within the grid, and
not the harmonics of a box. So nothing wraps around, and a range may be far longer than the grid.
Each wave also carries the variance of the shorter ones that the grid cannot tell from it.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from xspde._types import Array
from xspde.limits import require_count, require_memory
from xspde.stationary.fourier import Density, Transform, along, gauss_rule
from xspde.stationary.spectra import FirstOrder, Spectrum, built_up
from xspde.status import warn

# A panel of this many nodes integrates a wave that turns this many radians across it.
_ORDER, _RADIANS = 16, 36.0
_LONGEST_AXIS = 20_000
_SLAB_VALUES = 1_000_000


class Axis:
    """The waves along one axis, which resolve lags up to its span plus ``reach``."""

    def __init__(self, positions: Array, lowest: float, reach: float = 0.0) -> None:
        self.positions = positions - positions.min()
        gaps = np.diff(np.unique(positions))
        step = max(gaps.min(), np.median(gaps) / 4) if gaps.size else 1 / lowest
        span = max(np.ptp(positions), step) + reach
        require_count(
            int(span / step), _LONGEST_AXIS, "steps along one axis", "Draw a shorter one."
        )
        self.nyquist = np.pi / step
        edges = np.linspace(0, self.nyquist, math.ceil(self.nyquist * span / _RADIANS) + 1)
        # The first panel is graded, to follow a density that peaks at 0.
        levels = math.ceil(math.log(max(edges[1] / lowest / 64, 4), 4))
        graded = np.append(0, edges[1] * 4.0 ** np.arange(-levels, 0))
        rules = gauss_rule(graded[:-1], 4), gauss_rule(graded[-2:], 6)
        order = min(6 + math.ceil(edges[1] * span / 3), _ORDER)
        edges[0] = graded[-1]
        nodes, weights = np.hstack([*rules, gauss_rule(edges, order)])
        self.nodes, self.weights = np.append(-nodes[::-1], nodes), np.append(weights[::-1], weights)


class Waves:
    """A tensor grid of waves. Each stands for its opposite too, so one axis is halved."""

    def __init__(self, positions: Sequence[Array], ends: Array, reach: Array) -> None:
        self.axes = [Axis(*parts) for parts in zip(positions, ends[:, 0], reach, strict=True)]
        self.halved = int(np.argmax([axis.nodes.size for axis in self.axes]))
        own = [slice(a.nodes.size // 2 * (n == self.halved), None) for n, a in enumerate(self.axes)]
        self.nodes = [axis.nodes[part] for axis, part in zip(self.axes, own, strict=True)]
        self._weights = [axis.weights[part] for axis, part in zip(self.axes, own, strict=True)]
        self.shape = tuple(map(len, self.nodes))
        require_memory(40 * math.prod(self.shape), "Simulating on this grid")
        self.ends = ends.copy()
        self.ends[:, 1] = np.maximum(ends[:, 1], [4 * axis.nyquist for axis in self.axes])
        self._phases: dict[int, Array] = {}

    @property
    def grid(self) -> list[Array]:
        return list(np.meshgrid(*self.nodes, indexing="ij", sparse=True))

    @property
    def cells(self) -> Array:
        """What turns a density into each wave's variance."""
        weights = np.meshgrid(*self._weights, indexing="ij", sparse=True)
        return np.asarray(2 * math.prod(weights) / (2 * np.pi) ** len(weights))

    def aliased(self, transform: Transform, density: Density) -> Array:
        """The density beyond the grid's Nyquist wavenumbers that each wave stands in for."""
        half = transform.tabulated(density)
        whole = np.concatenate([np.flip(half), half])
        folded = own = whole
        for number, (axis, nodes) in enumerate(zip(self.axes, self.nodes, strict=True)):
            panels = transform.axes[number]
            folded = along(panels.folding(nodes, axis.nyquist), folded, number)
            own = along(panels.interpolation(nodes), own, number)
        return np.maximum(folded - own, 0)

    def field(self, amplitudes: Array) -> Array:
        """The real part of the waves' sum. The halved axis, the longest, goes slab by slab."""
        for number in range(len(self.axes)):
            if number != self.halved:
                amplitudes = along(self._phase(number, slice(None)), amplitudes, number)
        length = max(4 * _SLAB_VALUES // self.axes[self.halved].positions.size, 1)
        total = np.zeros(())
        for start in range(0, self.shape[self.halved], length):
            slab = slice(start, start + length)
            part = amplitudes[(slice(None),) * self.halved + (slab,)]
            phase = self._phase(
                self.halved, slab if length < self.shape[self.halved] else slice(None)
            )
            total = total + along(phase.real, part.real, self.halved)
            total -= along(phase.imag, part.imag, self.halved)
        return total

    def _phase(self, number: int, part: slice) -> Array:
        if part == slice(None) and number in self._phases:
            return self._phases[number]
        phase = np.exp(1j * np.outer(self.axes[number].positions, self.nodes[number][part]))
        if part == slice(None):
            self._phases[number] = phase
        return phase


def _normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Complex, with a standard normal real part and another imaginary."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def _check_variance(found: float, wanted: float) -> None:
    if abs(found / wanted - 1) > 0.02:
        warn(
            f"The draws have {found / wanted:.0%} of the model's variance, because its spectrum "
            "has ridges too narrow for this grid. Draw on a longer grid, and select from it."
        )


class StationaryDraws:
    def __init__(self, spectrum: Spectrum, positions: Sequence[Array]) -> None:
        variance = spectrum.transform.variance
        self._waves = waves = Waves(positions, spectrum.ends, np.zeros(len(positions)))
        # Only the aliases come from this table, and their sum is checked below.
        transform = Transform(spectrum.density, waves.ends, strict=False)
        with np.errstate(over="ignore"):
            density = waves.aliased(transform, spectrum.density) + spectrum.density(*waves.grid)
        density *= waves.cells
        _check_variance(density.sum(), variance)
        self._sds = np.sqrt(density)

    def draw(self, rng: np.random.Generator) -> Array:
        amplitudes = _normal(rng, self._sds.shape)
        amplitudes *= self._sds
        return self._waves.field(amplitudes)


class EvolvingDraws:
    """Each wave is stepped exactly, so times may be uneven. Its aliases share one rate."""

    def __init__(
        self, spectrum: FirstOrder, positions: Sequence[Array], is_stationary: bool
    ) -> None:
        self._times, self._place = np.unique(positions[0], return_inverse=True)
        self._times = self._times - self._times[0]
        step = float(np.median(np.diff(self._times))) if self._times.size > 1 else 1.0
        age = np.inf if is_stationary else max(self._times[-1], step)
        ends = spectrum.ends(age)
        if spectrum.start is not None:
            ends = np.sort(np.hstack([ends, spectrum.ends(0.0)]))[:, [0, -1]]
        velocity = spectrum.velocity(ends)
        # A field that has drifted further than it lives is forgotten, wherever it seems to be.
        slowest = spectrum.rate(*ends[:, :1]).real.item()
        travel = np.abs(velocity) * min(self._times[-1], 6 / max(slowest, 1e-300))
        self._waves = waves = Waves(positions[1:], ends, travel)
        require_memory(200 * math.prod(waves.shape), "Simulating on this grid")
        self._rate, self._positions, self._travel = spectrum.rate, positions[1:], travel

        forced = FirstOrder(spectrum.rate, spectrum.forcing, spectrum.dimension)
        density = forced.variance_density(age)
        transform = Transform(density, waves.ends)
        with np.errstate(all="ignore"):
            aliased = waves.aliased(transform, density)
            kept = waves.aliased(
                transform, lambda *k: density(*k) * np.exp(-step * spectrum.rate(*k).real)
            )
            decay = -np.log(np.clip(np.nan_to_num(kept / aliased), 1e-30, 1 - 1e-12)) / step
            rate = spectrum.rate(*waves.grid)
            self._rates = np.stack([rate, decay + 1j * rate.imag])
            variances = np.stack([density(*waves.grid), aliased]) * waves.cells
            self._forcing = (
                np.stack([spectrum.forcing(*waves.grid), aliased / built_up(decay, age)])
                * waves.cells
            )
        _check_variance(variances.sum(), transform.variance)
        self._first = variances * is_stationary
        if spectrum.start is not None:
            parts = spectrum.start(*waves.grid), waves.aliased(transform, spectrum.start)
            self._first = np.stack(np.broadcast_arrays(*parts)) * waves.cells

    def draw(self, rng: np.random.Generator) -> Array:
        state = np.sqrt(self._first) * _normal(rng, self._first.shape)
        fields, last = [self._waves.field(state.sum(axis=0))], math.nan
        for gap in np.diff(self._times):
            if not math.isclose(gap, last):
                last, carried = gap, np.exp(-gap * self._rates)
                sds = np.sqrt(self._forcing * built_up(self._rates.real, gap))
            state = carried * state + sds * _normal(rng, state.shape)
            fields.append(self._waves.field(state[0] + state[1]))
        return np.array(fields)[self._place]

    def carry(self, first: Array) -> Array:
        """The solution without forcing, on an even grid.

        Beyond an edge the start is its mirror image, or where the field drifts, its edge value.
        """
        order = np.ix_(*(np.argsort(positions) for positions in self._positions))
        wide, k, inside = first[order], [], []
        for number, positions in enumerate(self._positions):
            size, step = positions.size, np.ptp(positions) / max(positions.size - 1, 1) or 1.0
            margin = size + math.ceil(self._travel[number] / step) if self._travel[number] else 0
            for width, mode in (((margin, margin), "edge"), ((0, size + 2 * margin), "symmetric")):
                widths = [width if axis == number else (0, 0) for axis in range(wide.ndim)]
                wide = np.pad(wide, widths, mode)  # type: ignore[call-overload]
            k.append(2 * np.pi * fft.fftfreq(wide.shape[number], step))
            inside.append(slice(margin, margin + size))
        rates, amplitudes = self._rate(*np.meshgrid(*k, indexing="ij", sparse=True)), fft.fftn(wide)
        out = np.empty((self._times.size, *first.shape))
        for field, time in zip(out, self._times, strict=True):
            field[order] = fft.ifftn(amplitudes * np.exp(-time * rates)).real[tuple(inside)]
        return out[self._place]
