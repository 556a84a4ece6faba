"""The third-grade fluid in a rectangle, by the Galerkin scheme (3.3.6) of Guerra (2022).

The streamfunction is a sum of sin(kx x) sin(ky y), with (u, v) = (-d/dy, d/dx) of it. These flows
have no divergence, slip along the walls without stress, and solve the eigenproblem (3.3.5). Testing
(3.0.1) with them takes its curl, which for q = (1 - alpha1 Laplacian) vorticity is

    dq/dt = viscosity Laplacian vorticity - (u, v) . grad q + curl(beta div(|A|² A) + force + noise)

In two dimensions A² is |A|² / 2 times the identity, so the term in alpha1 + alpha2 is a pressure.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xspde._types import Array
from xspde.dynamics.stepper import TOP_MODES, Equation

# A force is followed to this share of its size, within a limit of halvings of the step.
_FORCE_ERROR, _MOST_HALVINGS = 0.01, 10
# The most variance of the log amplitude that a step's noise adds.
_MOST_NOISE = 0.05


class _Waves(NamedTuple):
    """Each is ``(points, modes)``."""

    sin: Array
    cos: Array


class Side:
    """An axis with ``size`` even points from wall to wall. Its modes are the lower half of theirs,
    so that as many midpoints integrate every product of four exactly: nothing is aliased."""

    def __init__(self, size: int, length: float) -> None:
        count = (size - 1) // 2
        self.k = np.pi / length * np.arange(1, count + 1)
        self.nodes, self.midpoints = (
            _Waves(np.sin(np.outer(x, self.k)), np.cos(np.outer(x, self.k)))
            for x in (np.linspace(0, length, size), (np.arange(size) + 0.5) * length / size)
        )
        weights = np.r_[1, np.full(size - 2, 2.0), 1][:, None] / (size - 1)  # the trapezoid rule
        self.readers = _Waves(*(weights * waves for waves in self.nodes))


class FluidEquation(Equation):
    """A state is the streamfunction's ``(y, x)`` amplitudes. ``model`` holds the constants, and
    ``force`` gives the ``(2, y, x)`` acceleration on the grid at a time, or is steady."""

    def __init__(
        self, y: Side, x: Side, model: Any, force: Callable[[float], Array] | Array | None
    ) -> None:
        self._y, self._x, self._model, self._force = y, x, model, force
        self._ky, self._kx = y.k[:, None], x.k
        self._squares = self._ky**2 + self._kx**2
        self._inertia = 1 + model.alpha1 * self._squares
        self.damping = model.viscosity * self._squares / self._inertia
        self._mass = self._squares * self._inertia
        self._scale = 4 / (len(y.nodes.sin) * len(x.nodes.sin)) / self._mass
        self._shear, self._stretch = self._ky**2 - self._kx**2, 2 * self._ky * self._kx
        self._pushed: tuple[float, Array] | None = None

    def from_velocity(self, velocity: Array) -> Array:
        """The nearest flow to ``(2, y, x)`` values on the grid."""
        y, x = self._y.readers, self._x.readers
        along, across = y.cos.T @ velocity[0] @ x.sin, y.sin.T @ velocity[1] @ x.cos
        return (self._kx * across - self._ky * along) / self._squares

    def from_vorticity(self, vorticity: Array) -> Array:
        return -(self._y.readers.sin.T @ vorticity @ self._x.readers.sin) / self._squares

    def fields(self, z: Array) -> Array:
        """u, v and the vorticity on the grid."""
        y, x = self._y.nodes, self._x.nodes
        u, v = y.cos @ (-self._ky * z) @ x.sin.T, y.sin @ (self._kx * z) @ x.cos.T
        return np.array([u, v, y.sin @ (-self._squares * z) @ x.sin.T])

    def tendency(self, z: Array, time: float) -> tuple[Array, float]:
        y, x, beta = self._y.midpoints, self._x.midpoints, self._model.beta
        q = -self._mass * z
        u, v = y.cos @ (-self._ky * z) @ x.sin.T, y.sin @ (self._kx * z) @ x.cos.T
        rate = _largest(u) * self._kx[-1] + _largest(v) * self._ky[-1, 0]
        u *= y.sin @ (self._kx * q) @ x.cos.T
        v *= y.cos @ (self._ky * q) @ x.sin.T
        u += v
        total = y.sin.T @ u @ x.sin
        if beta:
            shear = y.sin @ (self._shear * z) @ x.sin.T
            stretch = y.cos @ (self._stretch * z) @ x.cos.T
            squares = np.add(np.square(shear, out=u), np.square(stretch, out=v), out=u)  # |A|² / 2
            rate += 6 * beta * squares.max() * self._squares[-1, -1] / self._inertia[-1, -1]
            shear *= squares
            stretch *= squares
            total -= 2 * beta * self._shear * (y.sin.T @ shear @ x.sin)
            total -= 2 * beta * self._stretch * (y.cos.T @ stretch @ x.cos)
        return self._scale * total + self._push(time), rate

    def shaken(self, z: Array, length: float, rng: np.random.Generator) -> Array:
        """Each mode follows its geometric Brownian motion, all on one Wiener process."""
        if not self._model.noise:
            return z
        sds = self._model.noise * math.sqrt(length) / self._inertia
        return z * np.exp(sds * rng.standard_normal() - sds**2 / 2)

    def longest_step(self, time: float, length: float) -> float:
        if self._model.noise:
            length = min(length, _MOST_NOISE * (self._inertia[0, 0] / self._model.noise) ** 2)
        if self._force is None:
            return length
        size = self._speed(self._push(time))
        for _ in range(_MOST_HALVINGS * callable(self._force)):
            # The golden section is in step with no period that a user would choose.
            start, within, end = (self._push(time + s * length) for s in (0, 0.382, 1))
            size = max(self._speed(part) for part in (start, within, end))
            if self._speed(within - 0.618 * start - 0.382 * end) <= _FORCE_ERROR * size:
                break
            length /= 2
        # The speed that the force adds in a step must not carry the flow far within it.
        return min(length, (3 * size * self._squares[-1, -1] ** 0.5) ** -0.5) if size else length

    def share_in_top(self, z: Array) -> float:
        """Of the root mean square speed."""
        rows, columns = (math.ceil((1 - TOP_MODES) * count) for count in z.shape)
        top = z.copy()
        top[:rows, :columns] = 0
        return self._speed(top) / (self._speed(z) or 1.0)

    def _speed(self, z: Array) -> float:
        return math.sqrt(np.vdot(z, self._squares * z)) / 2

    def _push(self, time: float) -> Any:
        if self._force is None:
            return 0.0
        pushed = self._pushed
        if pushed is None or (callable(self._force) and pushed[0] != time):
            force = self._force(time) if callable(self._force) else self._force
            pushed = self._pushed = time, self.from_velocity(force) / self._inertia
        return pushed[1]


def _largest(values: Array) -> float:
    return max(values.max(), -values.min())
