"""The error of reading a field between its cells, which comes from waves too short for the grid."""

import numpy as np

from xspde._types import Array
from xspde.spectral.grid import Grid
from xspde.spectral.process import stationary_variance
from xspde.spectral.state_space import StateSpaceModel
from xspde.spectral.transport import REACH, stencil

# Wavenumbers along an axis, in radians per cell, out to eight times the shortest that it holds.
_EDGES = 0.3 * np.sinh(np.linspace(-1, 1, 121) * np.arcsinh(8 * np.pi / 0.3))
_WAVES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)
# Positions are told apart to this many parts of a cell.
_PARTS = 64


def interpolation_variance(
    model: StateSpaceModel, grid: Grid, time: float, positions: Array
) -> Array:
    """For `interpolate` at (2, ...) rows and columns, if the field were known at every cell."""
    ky, kx = np.meshgrid(_WAVES, _WAVES, indexing="ij")
    power = _density(model, grid, time, ky.ravel(), kx.ravel()).reshape(ky.shape)
    power *= np.outer(_WIDTHS, _WIDTHS) / (4 * np.pi**2 * grid.cell**2)
    (along_y, rows), (along_x, columns) = (
        _responses(*axis) for axis in zip(positions, grid.shape, grid.periodic, strict=True)
    )
    kept = (along_y @ power @ along_x.T).real
    table = power.sum() - 2 * kept + np.abs(along_y) ** 2 @ power @ np.abs(along_x.T) ** 2
    return np.where(table > 1e-12 * power.sum(), table, 0)[rows, columns]


def _density(model: StateSpaceModel, grid: Grid, time: float, ky: Array, kx: Array) -> Array:
    """Data say nothing of waves that are too short for them, so there the last slope goes on."""

    def density(factor: Array) -> Array:
        modes = grid.modes_at(factor * ky / grid.spacing[0], factor * kx / grid.spacing[1])
        total = stationary_variance(model.symbol.rate(modes, time), model.symbol.forcing(modes))
        total += sum(term.density(modes) for term in model.mean)
        return total * (modes.squared <= (model.max_wavenumber or np.inf) ** 2)

    excess = np.maximum(np.maximum(np.abs(ky), np.abs(kx)) / np.pi, 1)
    last, before = density(1 / excess), density(0.5 / excess)
    return last * np.minimum(last / (before + 1e-300), 1) ** np.log2(excess)


def _responses(positions: Array, n: int, periodic: bool) -> tuple[Array, Array]:
    """The (kind, wave) factors by which interpolation changes a wave, and each position's kind."""
    is_inner = periodic | ((positions >= REACH) & (positions < n - 1 - REACH))
    alike = np.where(is_inner, REACH + positions % 1, positions)
    kinds, kind = np.unique(np.round(alike * _PARTS) / _PARTS, return_inverse=True)
    cells, weights = np.empty(2 * REACH, np.uintp), np.empty(2 * REACH)
    responses = []
    for position in kinds:
        count = stencil(position, 4 * REACH if periodic else n, False, cells, weights)
        responses.append(weights[:count] @ np.exp(1j * np.outer(cells[:count] - position, _WAVES)))
    return np.array(responses), kind.reshape(positions.shape)
