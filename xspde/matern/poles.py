"""The rows of a grid that lie on a pole."""

import numpy as np

from xspde._types import Array
from xspde.geometry.sites import Sites

_VECTOR_SHARE = 0.9


def add_polar_waves(sites: Sites, values: Array, fields: Array) -> None:
    """Give a wind component back its variation around each pole, in ``(slices, any, sites)``.

    The model has one value at a pole. But east and north turn with longitude there, so a vector's
    component is one whole wave around the row. That wave is passed on from the data as it is.
    """
    if not (sites.rectilinear and sites.manifold == "sphere" and sites.x.size > 7):
        return
    angles = np.radians(sites.x)
    basis = np.column_stack([np.ones(angles.size), np.cos(angles), np.sin(angles)])
    for row in np.flatnonzero(np.abs(sites.y) > 90 - 1e-4):
        cells = slice(row * angles.size, (row + 1) * angles.size)
        ring = values[:, cells] - values[:, cells].mean(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            wave = ring @ np.linalg.pinv(basis).T @ basis.T
            is_vector = (wave**2).sum(axis=1) > _VECTOR_SHARE * (ring**2).sum(axis=1)
        fields[is_vector, :, cells] += wave[is_vector, None]
