"""Anisotropy: its tensor, and the blur of `aliasing` for a lattice field that is stretched."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xspde._types import Array
from xspde.geometry.aliasing import ANGLES, ASPECT_STEP, MOST_ASPECT, closest_kernel
from xspde.geometry.elements import stacked_rows
from xspde.geometry.lattice import Lattice
from xspde.geometry.placement import Placed
from xspde.geometry.sites import Sites

Tensor = tuple[float, float, float]
ISOTROPIC: Tensor = (1.0, 1.0, 0.0)
_SHARPNESS = 8


def tensor(ratio: float, direction: float) -> Tensor:
    """H's entries xx, yy and xy. Its determinant is 1, so the range is the mean of its axes'."""
    if ratio == 1:
        return ISOTROPIC
    mean, half = (ratio + 1 / ratio) / 2, (ratio - 1 / ratio) / 2
    turn = math.radians(2 * direction)
    return mean + half * math.cos(turn), mean - half * math.cos(turn), half * math.sin(turn)


@dataclass(frozen=True, eq=False)
class StretchedReading(Lattice):
    """A lattice as it is read when its operator has the tensor ``stretch``."""

    stretch: Tensor = ISOTROPIC

    def projector(self, sites: Sites, alpha: float, *, smooth: bool = False) -> sp.csr_array:
        known, on_x, on_y = self._place(sites)
        width, height = self._cell_sizes(on_x, on_y)
        steps = np.log(np.clip(height / width, 1 / MOST_ASPECT, MOST_ASPECT)) / ASPECT_STEP
        knots = np.arange(math.floor(steps.min() + 1e-6), math.ceil(steps.max() - 1e-6) + 1)
        table = np.array([_blur(alpha, self.stretch, int(knot)) for knot in knots])
        blur_x, blur_y, blur_xy, twist = (np.interp(steps, knots, b)[:, None] for b in table.T)
        (curve_x, bend_x), (curve_y, bend_y) = on_x.kernel(smooth), on_y.kernel(smooth)
        along_y = [
            curve_y + blur_y * bend_y,
            blur_x * curve_y + blur_xy * bend_y,
            twist * _slope(on_y, smooth),
        ]
        weights = np.stack(along_y, 2) @ np.stack([curve_x, bend_x, _slope(on_x, smooth)], 1)
        return stacked_rows(self._nodes(on_x, on_y), weights, known, self.size)


def _slope(placed: Placed, smooth: bool) -> Array:
    """The weights of the central difference, on the nodes that `Placed.kernel` uses."""
    right = placed.fraction if smooth else (placed.fraction > 0.5).astype(float)
    shares = np.column_stack([1 - right, right]) * np.isfinite(placed.steps[:, ::2]) / 2
    return np.hstack([-shares, shares])


@functools.lru_cache(maxsize=256)
def _blur(alpha: float, stretch: Tensor, aspect_step: int) -> Array:
    aspect = math.exp(aspect_step * ASPECT_STEP)
    xx, yy, xy = stretch[0] * aspect, stretch[1] / aspect, stretch[2]
    kx, ky = (part.ravel() for part in np.meshgrid(ANGLES, np.append(-ANGLES, ANGLES)))
    a, b, twist = 4 * np.sin(kx / 2) ** 2, 4 * np.sin(ky / 2) ** 2, np.sin(kx) * np.sin(ky)
    lattice = xx * a * (1 - b / 12) + yy * b * (1 - a / 12) + 2 * xy * twist

    # Near aliases are summed under a window, and what the window leaves out is an integral.
    longest = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
    edge = (2.4 * np.pi) ** 2 * longest
    reaches = (math.ceil(1.8 * math.sqrt(longest * other)) for other in (yy, xx))
    i, j = (2 * np.pi * p.ravel() for p in np.meshgrid(*(np.arange(-n, n + 1) for n in reaches)))
    near = xx * i**2 + yy * j**2 + 2 * xy * i * j < 6 * edge
    wave_x, wave_y = kx[:, None] + i[near], ky[:, None] + j[near]
    form = xx * wave_x**2 + yy * wave_y**2 + 2 * xy * wave_x * wave_y
    sampled = (form**-alpha / (1 + (form / edge) ** _SHARPNESS)).sum(axis=1)
    sampled += edge ** (1 - alpha) / (4 * _SHARPNESS * math.sin(np.pi * (alpha - 1) / _SHARPNESS))
    return closest_kernel(sampled * lattice**alpha, np.column_stack([-a, -b, a * b, -twist]))
