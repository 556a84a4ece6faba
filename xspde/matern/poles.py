"""The rows of a grid that lie on a pole."""

import numpy as np

from xspde._types import Array
from xspde.geometry.sites import Sites

_VECTOR_SHARE = 0.9
# Fewer cells may look like a wave by chance.
_FEWEST_CELLS = 8


def add_polar_waves(sites: Sites, values: Array, fields: Array) -> None:
    """Give a wind component back its variation around each pole, in ``(slices, any, sites)``.

    The model has one value at a pole. But east and north turn with longitude there, so a vector's
    component is one whole wave around the row. That wave is passed on from the data as it is, and
    fills the row's gaps.
    """
    if not (sites.rectilinear and sites.manifold == "sphere" and sites.x.size >= _FEWEST_CELLS):
        return
    angles = np.radians(sites.x)
    basis = np.column_stack([np.ones(angles.size), np.cos(angles), np.sin(angles)])
    for row in np.flatnonzero(np.abs(sites.y) > 90 - 1e-4):
        cells = slice(row * angles.size, (row + 1) * angles.size)
        masks, members = np.unique(np.isfinite(values[:, cells]), axis=0, return_inverse=True)
        for number, seen in enumerate(masks):
            if seen.sum() < _FEWEST_CELLS:
                continue
            slices = np.flatnonzero(members.ravel() == number)
            ring = values[slices, cells][:, seen]
            ring = ring - ring.mean(axis=1, keepdims=True)
            wave = ring @ np.linalg.pinv(basis[seen]).T @ basis.T
            is_vector = (wave[:, seen] ** 2).sum(axis=1) > _VECTOR_SHARE * (ring**2).sum(axis=1)
            fields[slices[is_vector], :, cells] += wave[is_vector, None]
