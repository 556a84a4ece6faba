"""Draws of a process. Each step has its own random stream, so runs that overlap agree."""

from collections.abc import Sequence

import numpy as np

from xspde._types import Array
from xspde.spectral.bases import Basis
from xspde.spectral.process import Process

_MEAN, _FORCING, _NOISE, _SUBGRID = range(4)


def _white(basis: Basis, count: int, key: Sequence[int]) -> Array:
    """Coefficients of variance 1, made on the grid so that they have a real field's symmetry."""
    values = np.random.default_rng(key).standard_normal((count, *basis.shape))
    return basis.forward(values / np.sqrt(basis.weights))


def draw_field(
    basis: Basis, process: Process, key: Sequence[int], steps: Array, state: Array | None = None
) -> tuple[Array, Array]:
    """The coefficients of one draw, and its last state. ``steps`` numbers the random streams.

    Given the ``state`` that an earlier run ended on, the first step repeats that run's last.
    """
    a, b, q00, q01, q11 = np.moveaxis(process.table, 1, 0)
    # The Cholesky factor of the innovation's covariance.
    root = np.sqrt(q00)
    shared = np.divide(q01, root, out=np.zeros_like(root), where=root > 0)
    rest = np.sqrt(np.maximum(q11 - shared**2, 0))
    out: Array = np.empty((steps.size, basis.modes.size), basis.dtype)
    value, target = np.zeros_like(out[[0, 0]]) if state is None else state
    for t, kind in enumerate(process.kind):
        if t > 0 or state is None:
            white = _white(basis, process.order, [*key, _FORCING, steps[t]])
            turn = process.turn[kind]
            value = turn * (a[kind] * value + b[kind] * target) + root[kind] * white[0]
            if process.order == 2:
                target = turn * a[kind] * target + shared[kind] * white[0] + rest[kind] * white[1]
        out[t] = value
    if len(process.prior):
        maps = np.sqrt(process.prior) * _white(basis, len(process.prior), [*key, _MEAN, 0])
        out += process.design @ maps
    return out, np.stack([value, target])


def draw_noise(basis: Basis, process: Process, key: Sequence[int], steps: Array) -> Array:
    """The coefficients of the noise on the steps that have data."""
    out: Array = np.zeros((steps.size, basis.modes.size), basis.dtype)
    for t in np.flatnonzero(np.isfinite(process.noise_scale)):
        sd = np.sqrt(process.noise * process.noise_scale[t])
        out[t] = sd * _white(basis, 1, [*key, _NOISE, steps[t]])[0]
    return out


def subgrid_noise(key: Sequence[int], step: int, shape: tuple[int, ...]) -> Array:
    """Independent values of variance 1, for what lies between the cells."""
    return np.random.default_rng([*key, _SUBGRID, step]).standard_normal(shape)
