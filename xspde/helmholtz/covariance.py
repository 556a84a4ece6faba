"""The covariance of a wind ``(u, v) = (-psi_y + chi_x, psi_x + chi_y)`` and what derives from it.

The potentials are Matérn fields in the straight-line distance, on the sphere too. The background
flow is a stream function that is linear in position: uniform on a plane, and rigid on the sphere.
On the sphere each potential is given less its global mean, of which the wind says nothing.

After the two components come the vorticity, the divergence, the stream function and the velocity
potential, in that order. Lengths are in the units of the positions.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.bivariate.covariance import noise_variances
from xspde.bivariate.radial import derivative, kappa, locate, spherical_mean, table
from xspde.bivariate.waves import Waves

PARTS = ("rotational", "divergent")


class Potential(NamedTuple):
    """``scale`` is the potential's sd times ``kappa``, and so a speed."""

    kappa: float
    scale: float
    smoothness: float

    @classmethod
    def of(cls, values: Mapping[str, float], part: str) -> "Potential":
        sigma, smoothness = values[f"{part}_sigma"], values[f"{part}_smoothness"]
        if sigma == 0:  # then its range and smoothness may be unknown
            return cls(1.0, 0.0, 3.0)
        scale = sigma * (2 * (smoothness - 1)) ** 0.5
        return cls(kappa(values[f"{part}_range"], smoothness), scale, smoothness)


class HelmholtzCovariance:
    """A `Covariance`. ``curvature`` is one over the sphere's squared radius, or 0 for a plane."""

    distant = slice(4, None)

    def __init__(self, values: Mapping[str, float], curvature: float) -> None:
        self._potentials = [Potential.of(values, part) for part in PARTS]
        self._background, self._curvature = values["background_sigma"] ** 2, curvature
        self._variance = self._background + sum(values[f"{part}_sigma"] ** 2 for part in PARTS)
        self.noise = noise_variances(np.full(2, values["noise_sd"]), np.full(2, self._variance))
        self._tables = [table(own.smoothness) for own in self._potentials]
        self._squares = np.square([own[:2] for own in self._potentials])

    def between(self, targets: Array, sites: Array, outputs: int, upper: bool = False) -> Array:
        out = np.empty((len(targets) * outputs, 2 * len(sites)))
        constants = self._squares, self._background, self._curvature
        _fill(
            targets, sites, *self._tables, *constants, upper, out.reshape(len(targets), outputs, -1)
        )
        return out

    def variances(self, points: Array, outputs: int) -> Array:
        found = np.full((len(points), 6), self._variance)
        for part, (k, scale, smoothness) in enumerate(self._potentials):
            bend = self._curvature + k**2 / (smoothness - 2)
            found[:, 2 + part] = 2 * scale**2 * bend / (smoothness - 1)
            mean = spherical_mean(k / self._curvature**0.5, smoothness) if self._curvature else 0
            found[:, 4 + part] = (scale / k) ** 2 * (1 - mean)
        found[:, 2] += 4 * self._curvature * self._background
        found[:, 4] += self._background * np.square(points[:, :3]).sum(axis=1)
        return found[:, :outputs]

    def draw(self, points: Array, outputs: int, count: int, rng: np.random.Generator) -> Array:
        found = np.zeros((len(points), 6, count))
        positions, axes = points[:, :3], points[:, 3:].reshape(-1, 2, 3)
        normals = np.cross(axes[:, 0], axes[:, 1])
        gradients = np.zeros((2, len(points), 3, count))
        for part, (k, scale, smoothness) in enumerate(self._potentials):
            waves = Waves(smoothness, 2, count, rng)
            vectors = waves.vectors.astype(np.float32)
            slopes = (vectors[:, :, None] * waves.slopes[:, None]).reshape(len(vectors), -1)
            squares = np.square(vectors).sum(axis=1)
            for own, sinusoids in waves.sinusoids(k * positions) if scale else ():
                gradients[part, own] = scale * (sinusoids @ slopes).reshape(-1, 3, count)
                if outputs > 2:
                    along = squares - np.square(normals[own].astype(np.float32) @ vectors.T)
                    found[own, 2 + part] = -scale * k * ((along * sinusoids) @ waves.values)
                    found[own, 4 + part] = scale / k * (sinusoids @ waves.values)
            if self._curvature:
                found[:, 4 + part] -= scale / k * waves.spherical_means(k / self._curvature**0.5)
        background = self._background**0.5 * rng.standard_normal((3, count))
        gradients[0] += background
        found[:, 4] += positions @ background
        found[:, 2:4] -= 2 * self._curvature * np.einsum("ni,pnic->npc", positions, gradients)
        psi, chi = axes @ gradients
        found[:, 0], found[:, 1] = chi[:, 0] - psi[:, 1], chi[:, 1] + psi[:, 0]
        return found[:, :outputs]


@kernel
def _dot(first: Array, i: int, a: int, second: Array, j: int, b: int) -> float:
    total = first[i, a] * second[j, b] + first[i, a + 1] * second[j, b + 1]
    return total + first[i, a + 2] * second[j, b + 2]


@kernel
def _fill(
    targets: Array, sites: Array, psi: Array, chi: Array, squares: Array,
    background: float, curvature: float, upper: bool, out: Array,
) -> None:  # fmt: skip
    """With f(q) a potential's covariance at the squared length q of d, its slopes along a and b
    have the covariance -2 f' a.b - 4 f'' a.d b.d. Its Laplacian is (4q - c q²) f'' + (4 - 2cq) f',
    where c is the curvature."""
    psi_k, psi_s, chi_k, chi_s = squares[0, 0], squares[0, 1], squares[1, 0], squares[1, 1]
    for i in range(len(targets)):
        for j in range(i if upper else 0, len(sites)):
            x, y = targets[i, 0] - sites[j, 0], targets[i, 1] - sites[j, 1]
            z = targets[i, 2] - sites[j, 2]
            q = x * x + y * y + z * z
            a1 = targets[i, 3] * x + targets[i, 4] * y + targets[i, 5] * z
            a2 = targets[i, 6] * x + targets[i, 7] * y + targets[i, 8] * z
            b1 = sites[j, 3] * x + sites[j, 4] * y + sites[j, 5] * z
            b2 = sites[j, 6] * x + sites[j, 7] * y + sites[j, 8] * z
            e11, e12 = _dot(targets, i, 3, sites, j, 3), _dot(targets, i, 3, sites, j, 6)
            e21, e22 = _dot(targets, i, 6, sites, j, 3), _dot(targets, i, 6, sites, j, 6)
            # Each of p1 to p3, and of c1 to c3, is -2 times that derivative of f.
            psi_cell, psi_offset = locate(psi_k * q)
            chi_cell, chi_offset = locate(chi_k * q)
            p1 = -2 * psi_s * derivative(psi, 1, psi_cell, psi_offset)
            p2 = -2 * psi_s * psi_k * derivative(psi, 2, psi_cell, psi_offset)
            c1 = -2 * chi_s * derivative(chi, 1, chi_cell, chi_offset)
            c2 = -2 * chi_s * chi_k * derivative(chi, 2, chi_cell, chi_offset)
            both, u, v = p1 + background, 2 * j, 2 * j + 1
            out[i, 0, u] = c1 * e11 + both * e22 + 2 * (c2 * a1 * b1 + p2 * a2 * b2)
            out[i, 0, v] = c1 * e12 - both * e21 + 2 * (c2 * a1 * b2 - p2 * a2 * b1)
            out[i, 1, u] = c1 * e21 - both * e12 + 2 * (c2 * a2 * b1 - p2 * a1 * b2)
            out[i, 1, v] = c1 * e22 + both * e11 + 2 * (c2 * a2 * b2 + p2 * a1 * b1)
            if out.shape[1] == 2:
                continue
            p3 = -2 * psi_s * psi_k**2 * derivative(psi, 3, psi_cell, psi_offset)
            c3 = -2 * chi_s * chi_k**2 * derivative(chi, 3, chi_cell, chi_offset)
            third, second = q * (4 - curvature * q), 8 - 4 * curvature * q
            spin = third * p3 + second * p2 - 2 * curvature * both
            spread = third * c3 + second * c2 - 2 * curvature * c1
            out[i, 2, u], out[i, 2, v] = -spin * b2, spin * b1
            out[i, 3, u], out[i, 3, v] = spread * b1, spread * b2
            out[i, 4, u] = -p1 * b2 - background * _dot(targets, i, 0, sites, j, 6)
            out[i, 4, v] = p1 * b1 + background * _dot(targets, i, 0, sites, j, 3)
            out[i, 5, u], out[i, 5, v] = c1 * b1, c1 * b2
