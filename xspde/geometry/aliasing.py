"""How much to blur a lattice field so that its nodes look like samples of the true one.

With lumped mass, the lattice has too much power at short wavelengths, which biases the range
upward by a sixth or more. So the field is read through the kernel 1 + bx Dx + by Dy + bxy Dx Dy,
where D is a second difference. To leading order that is the consistent mass matrix, and it costs no
wider a stencil. The coefficients bring the spectrum closest to that of the sampled Matérn field.
"""

import functools

import numpy as np
from scipy.special import beta, zeta

from xspde._types import Array

ASPECT_STEP = 0.25
MOST_ASPECT = 8.0
ANGLES = np.pi * (np.arange(12) + 0.5) / 12
_DIFFERENCE = 4 * np.sin(ANGLES / 2) ** 2


def line_blur(alpha: float) -> float:
    """bx on a line."""
    cycles = ANGLES / (2 * np.pi)
    sampled = (zeta(2 * alpha, cycles) + zeta(2 * alpha, 1 - cycles)) / (2 * np.pi) ** (2 * alpha)
    return float(closest_kernel(sampled * _DIFFERENCE**alpha, -_DIFFERENCE[:, None])[0])


def grid_blur(alpha: float, aspect: Array) -> tuple[Array, Array, Array]:
    """bx, by and bxy for cells whose height is ``aspect`` times their width."""
    steps = np.log(np.clip(aspect, 1 / MOST_ASPECT, MOST_ASPECT)) / ASPECT_STEP
    knots = np.arange(int(np.abs(steps).max(initial=0)) + 2)
    table = np.array([_tall_cell_blur(alpha, int(knot)) for knot in knots])
    fine, coarse, cross = (np.interp(np.abs(steps), knots, column) for column in table.T)
    return np.where(steps >= 0, fine, coarse), np.where(steps >= 0, coarse, fine), cross


def closest_kernel(power: Array, terms: Array) -> Array:
    """Minimise the Whittle divergence of (1 + terms b)² from ``power``, by Fisher scoring."""
    wanted = np.sqrt(power)
    coefficients = np.linalg.lstsq(terms / wanted[:, None], 1 - 1 / wanted, rcond=None)[0]
    for _ in range(3):
        gain = 1 + terms @ coefficients
        misfit = (power / gain**2 - 1) / 2
        coefficients += np.linalg.lstsq(terms / gain[:, None], misfit, rcond=None)[0]
    return coefficients


@functools.lru_cache(maxsize=4096)
def _tall_cell_blur(alpha: float, aspect_step: int) -> Array:
    height, a = np.exp(aspect_step * ASPECT_STEP), _DIFFERENCE
    lattice = np.outer(a, 1 - a / 12) + np.outer(1 - a / 12, a) / height**2

    near, far = 2, int(12 * height)
    kx = ANGLES[:, None] + 2 * np.pi * np.arange(-near, near + 1)
    ky = (ANGLES[:, None] + 2 * np.pi * np.arange(-far, far + 1)) / height
    sampled = ((kx[:, None, :, None] ** 2 + ky[None, :, None, :] ** 2) ** -alpha).sum(axis=(2, 3))
    # Aliases beyond the block, as integrals: the rest of its columns, then all other columns.
    edge = 2 * np.pi * (far + 0.5) / height
    sampled += (2 * near + 1) * height / np.pi * edge ** (1 - 2 * alpha) / (2 * alpha - 1)
    columns = 2 * zeta(2 * alpha - 1, near + 1) * (2 * np.pi) ** (1 - 2 * alpha)
    sampled += height / (2 * np.pi) * beta(0.5, alpha - 0.5) * columns

    along_x, along_y = np.repeat(a, a.size), np.tile(a, a.size)
    terms = np.column_stack([-along_x, -along_y, along_x * along_y])
    return closest_kernel((sampled * lattice**alpha).ravel(), terms)
