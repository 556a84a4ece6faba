"""Draws of a Matérn field, and of its derivatives, as sums of plane waves with random phases.

The waves run through three dimensions, so that they serve for a plane and a sphere alike.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import beta, betainc

from xspde._types import Array

# With this many, a derivative's variance is within about 2% in any one set of waves.
_COUNT = 2048
# In units of kappa. The waves of the last tenth also carry all that is shorter.
_LOWEST, _HIGHEST = 0.01, 3000.0
_POINTS_AT_ONCE = 256
# Steps that spread pairs of fractions evenly: the inverse powers of the plastic number.
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])


class Waves:
    """``count`` fields of variance 1, whose derivatives up to ``order`` have the right variance.

    ``values`` and ``slopes``, both ``(2 * waves, count)``, turn `sinusoids` into the fields and
    their derivatives by phase. ``vectors``, ``(2 * waves, 3)``, are in units of kappa.
    """

    def __init__(self, smoothness: float, order: int, count: int, rng: np.random.Generator) -> None:
        index, step = np.arange(_COUNT), math.log(_HIGHEST / _LOWEST) / _COUNT
        length = _LOWEST * np.exp(step * (index + rng.random(_COUNT)))
        power = step * length**3 * (1 + length**2) ** -(smoothness + 1.5)
        left = smoothness - order
        beyond = betainc(left, 1.5 + order, 1 / (1 + _HIGHEST**2)) * beta(left, 1.5 + order) / 2
        last = slice(-_COUNT // 10, None)
        power[last] *= 1 + beyond / (power * length ** (2 * order))[last].sum()
        amplitude = np.sqrt(4 * power / beta(smoothness, 1.5))[:, None]

        height, turn = ((rng.random(2) + np.outer(index, _EVEN_STEPS)) % 1).T
        ring, turn = np.sqrt(1 - height**2), 2 * np.pi * turn
        vectors = length * np.array([ring * np.cos(turn), ring * np.sin(turn), height])
        self.vectors = np.tile(vectors.T, (2, 1))
        phase = rng.uniform(0, 2 * np.pi, (count, _COUNT)).T
        even, odd = amplitude * np.cos(phase), amplitude * np.sin(phase)
        self.values = np.vstack([even, odd]).astype(np.float32)
        self.slopes = np.vstack([odd, -even]).astype(np.float32)

    def spherical_means(self, radius: float) -> Array:
        """Each field's mean over a sphere about the origin, with ``radius`` times kappa."""
        lengths = np.linalg.norm(self.vectors[:_COUNT], axis=1)
        return np.sinc(radius * lengths / np.pi) @ self.values[:_COUNT]

    def sinusoids(self, positions: Array) -> Iterator[tuple[slice, Array]]:
        """Cosines and then sines, for a few of the ``(points, 3)`` positions (times kappa)."""
        for start in range(0, len(positions), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            turns = positions[part] @ (self.vectors[:_COUNT].T / (2 * np.pi))
            # Single precision is several times quicker, and enough once whole turns are gone.
            phase = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
            yield part, np.hstack([np.cos(phase), np.sin(phase)])
