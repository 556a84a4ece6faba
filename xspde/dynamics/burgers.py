"""du/dt + u du/dx = diffusion d²u/dx² + forcing, on the Fourier modes of a periodic line."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import circulant
from scipy.special import exprel

from xspde._types import Array
from xspde.dynamics.stepper import TOP_MODES, Equation
from xspde.models.matern import Matern
from xspde.stationary.spectra import matern_spectrum


@dataclass(frozen=True)
class Ring:
    """``size`` points, ``spacing`` apart in the unit of a range. That is ``unit`` of a speed's."""

    size: int
    spacing: float
    unit: float = 1.0

    def variances(self, model: Matern | None) -> Array:
        """The eigenvalues of a field's covariance matrix, for each of `fft.rfft`'s modes."""
        k = 2 * np.pi * fft.rfftfreq(self.size, self.spacing)
        return 0 * k if model is None else matern_spectrum(model, 1).density(k) / self.spacing

    def covariance(self, variances: Array) -> Array:
        return circulant(fft.irfft(variances, self.size))

    def draw(self, variances: Array, rng: np.random.Generator) -> Array:
        return np.sqrt(variances) * modes(rng.standard_normal(self.size))

    def values(self, z: Array) -> Array:
        return fft.irfft(z, self.size, norm="forward")


def modes(values: Array) -> Array:
    return fft.rfft(values, norm="forward")


class BurgersEquation(Equation):
    """A state is ``(1 + tangents, modes)``: any further rows obey the equation linearised about the
    first. ``stress`` is the variance of u in modes, which drives the mean of an uncertain state."""

    def __init__(self, ring: Ring, diffusion: float, forcing: Matern | None) -> None:
        self.ring, self.stress = ring, np.zeros(1)
        k = 2 * np.pi * fft.rfftfreq(ring.size, ring.spacing * ring.unit)
        self.damping, self._forcing = diffusion * k**2, ring.variances(forcing)
        # The shortest wave of an even grid has no derivative there, so it is only damped.
        self._moving = (ring.size + 1) // 2
        self._slope = np.where(np.arange(k.size) < self._moving, -1j * k, 0)
        self._padded = fft.next_fast_len(3 * self._moving, real=True)
        self._highest = k[-1]
        self._kick = math.sqrt(fft.irfft(self._forcing, ring.size)[0])  # the forcing's sd

    def tendency(self, z: Array, time: float) -> tuple[Array, float]:
        u = fft.irfft(z[:, : self._moving], self._padded, norm="forward")
        speed = np.abs(u[0]).max()
        u *= u[0].copy()
        flux = modes(u)[:, : z.shape[1]]
        flux[0] = (flux[0] + self.stress) / 2
        return self._slope * flux, speed * self._highest

    def gained(self, length: float) -> Array:
        """The variances that the forcing builds up in the linear equation."""
        return self._forcing * length * exprel(-2 * length * self.damping)

    def shaken(self, z: Array, length: float, rng: np.random.Generator) -> Array:
        return z + self.ring.draw(self.gained(length), rng) if self._kick else z

    def longest_step(self, time: float, length: float) -> float:
        """The speed that a step's forcing adds must not carry the field far within it."""
        return min(length, (3 * self._kick * self._highest) ** (-2 / 3)) if self._kick else length

    def is_resolved(self, z: Array, rate: float) -> bool:
        """The mean flow carries the waves, but does not steepen them."""
        return super().is_resolved(z, rate - abs(z[0, 0]) * self._highest)

    def share_in_top(self, z: Array) -> float:
        """At the worst point, since a front is as sharp on a long line as on a short one."""
        is_top = np.arange(z.shape[1]) > (1 - TOP_MODES) * self.ring.size / 2
        whole, top = self.ring.values(np.array([z[0], z[0] * is_top]))
        return float(np.abs(top).max() / max(np.ptp(whole), 1e-9 * np.abs(whole).max(), 1e-300))

    def spun_up(self, rng: np.random.Generator) -> Array:
        """A state that has forgotten a start from rest, but whose mean, a random walk, is 0."""
        z, period = np.zeros((1, self.damping.size), complex), 2 * np.pi / abs(self._slope[1])
        if self._kick:
            # The longest wave has then decayed, or the forced waves have crossed the line often.
            rate = max(self.damping[1] / 3, (self._kick / period) ** (2 / 3) / 3)
            z = self.advance(z, 0.0, 1 / rate, rng)
            z[0, 0] = 0
        return z
