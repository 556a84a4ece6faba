"""Stepping dz = (-damping z + N(z, t)) dt + noise, for the amplitudes z of an equation's modes.

A step is the fourth-order exponential Runge-Kutta rule of Cox and Matthews, and then the exact
effect of the noise on the linear equation. So its strong order is 1, and 4 without noise.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from xspde._types import Array

# A step times the fastest rate of N. The rule is stable up to 2.8.
_COURANT = 1.5
_MOST_STEPS = 1e6  # between two of the data's times
# A solution is unresolved if the top quarter of its modes make more than this share of it. For a
# front of Burgers' equation, that is when its jump is about 5 times the diffusion over the spacing.
TOP_MODES, MOST_IN_TOP = 0.25, 0.02
# Such a front's rate is 0.85 of the top mode's damping. Under this share, no front is that sharp.
_DAMPED = 0.75
_SERIES = np.array([1 / math.factorial(3 + power) for power in range(14)])[::-1]


class UnresolvedError(ValueError):
    """The solution changes too sharply for its grid, or too fast for its times."""


class Equation(ABC):
    """``damping`` is each mode's linear rate."""

    damping: Array
    _latest: tuple[float, tuple[Array, ...]] | None = None

    @abstractmethod
    def tendency(self, z: Array, time: float) -> tuple[Array, float]:
        """N, without aliasing, and a bound on the rate at which it turns or damps any mode."""

    @abstractmethod
    def shaken(self, z: Array, length: float, rng: np.random.Generator) -> Array:
        """After the noise of a step of this ``length``."""

    @abstractmethod
    def longest_step(self, time: float, length: float) -> float:
        """At most ``length``, and short enough to follow the forcing."""

    @abstractmethod
    def share_in_top(self, z: Array) -> float:
        """How much of the solution its `TOP_MODES` make."""

    def is_resolved(self, z: Array, rate: float) -> bool:
        """Rough forcing may fill the top modes too. That does no harm where damping rules them."""
        return bool(rate <= _DAMPED * self.damping.max() or self.share_in_top(z) <= MOST_IN_TOP)

    def step(self, z: Array, time: float, length: float, first: Array) -> Array:
        """Without noise. ``first`` is the tendency at the start."""
        whole, half, lead, early, middle, late = self._weights(length)
        decayed = half * z
        a = decayed + lead * first
        at_a = self.tendency(a, time + length / 2)[0]
        at_b = self.tendency(decayed + lead * at_a, time + length / 2)[0]
        at_c = self.tendency(half * a + lead * (2 * at_b - first), time + length)[0]
        return whole * z + early * first + middle * (at_a + at_b) + late * at_c

    def step_length(self, time: float, stop: float, rate: float) -> float:
        """A stable one. Steps are even and seldom change, so that they can share their weights."""
        left = stop - time
        if not rate * left < _COURANT * _MOST_STEPS:
            raise UnresolvedError(
                "The solution needs over a million steps between two times. Check that the "
                "model's numbers are in the units of the coordinates."
            )
        length = self.longest_step(time, min(left, _COURANT / rate) if rate else left)
        length = left if length >= left else 2 ** (math.floor(4 * math.log2(length)) / 4)
        return left / math.ceil(left / length - 1e-9)

    def advance(self, z: Array, time: float, stop: float, rng: np.random.Generator) -> Array:
        """The state at ``stop``."""
        while time < stop:
            first, rate = self.tendency(z, time)
            length = self.step_length(time, stop, rate)
            z = self.shaken(self.step(z, time, length, first), length, rng)
            time = stop if stop - time < 1.5 * length else time + length
            if not self.is_resolved(z, rate):
                raise UnresolvedError(
                    "The grid cannot resolve the solution: its shortest waves have grown to "
                    f"{self.share_in_top(z):.1%} of it. Use a finer grid, more diffusion or "
                    "viscosity, or a weaker or smoother start and forcing."
                )
        return z

    def run(self, z: Array, times: Array, first: int, stop: int, key: list[int]) -> Iterator[Array]:
        """The states at ``times[first:stop]``, from ``z`` at the time before, if there is one.

        Each interval has its own random stream, so a run is the same however it is cut.
        """
        for number in range(first, stop):
            if number:
                rng = np.random.default_rng([*key, number])
                z = self.advance(z, times[number - 1], times[number], rng)
            yield z

    def _weights(self, length: float) -> tuple[Array, ...]:
        latest = self._latest
        if latest is None or not math.isclose(latest[0], length, rel_tol=1e-9):
            x = -length * self.damping
            (one, two, three), lead = _phis(x), length / 2 * _phis(x / 2)[0]
            late = 4 * three - two
            parts = length * (one - 2 * two + late), length * (2 * two - 4 * three), length * late
            latest = self._latest = length, (np.exp(x), np.exp(x / 2), lead, *parts)
        return latest[1]


def _phis(x: Array) -> tuple[Array, Array, Array]:
    """The remainders of exp(x) after one, two and three terms, over those powers of x."""
    is_small = np.abs(x) < 0.5
    small, large = np.where(is_small, x, 0.0), np.where(is_small, 1.0, x)
    one = np.expm1(large) / large
    two = (one - 1) / large
    three = np.where(is_small, np.polyval(_SERIES, small), (two - 0.5) / large)
    two = np.where(is_small, 0.5 + x * three, two)
    return np.where(is_small, 1 + x * two, one), two, three
