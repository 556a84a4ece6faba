"""What the algebra needs of a model, and the points that it works on."""

from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from xspde._types import Array
from xspde.geometry.sites import Sites, embed
from xspde.linalg.dense import cholesky

# The share of a variable's variance that is added to its noise's. It is a hundred times the error
# of the tabulated correlation, so that noise-free data still have a Cholesky factor.
JITTER = 1e-8


class Covariance(Protocol):
    """Of a model's outputs, of which the first two are its observed components.

    Points are rows of `frames`. Matrices run over points and then, fastest, over outputs.
    """

    noise: Array  # the variance of each component's noise, from `noise_variances`
    distant: slice  # the outputs that depend on far data as much as on near

    def between(self, targets: Array, sites: Array, outputs: int, upper: bool = False) -> Array:
        """``(targets * outputs, sites * 2)``. With ``upper``, only that triangle need be set."""

    def variances(self, points: Array, outputs: int) -> Array:
        """``(points, outputs)``."""

    def draw(self, points: Array, outputs: int, count: int, rng: np.random.Generator) -> Array:
        """``(points, outputs, count)``, without noise."""


def frames(sites: Sites, origin: Array, angle: Array | float = 0.0) -> Array:
    """``(sites, 9)``: the position less ``origin``, and the unit vector of each component.

    The first component points ``angle`` radians anticlockwise from east, or from x.
    """
    points = sites.points()
    if sites.manifold == "sphere":
        positions, (lon, lat) = embed(points, "sphere"), np.radians(points.T)
        east = np.array([-np.sin(lon), np.cos(lon), 0 * lon])
        north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    else:
        positions = np.column_stack([points, np.zeros(len(points))])
        east, north = np.repeat(np.eye(3)[:2, :, None], len(points), axis=2)
    return _turned(np.vstack([(positions - origin).T, east, north]), angle)


def turned_like(targets: Array, sites: Array) -> Array:
    """The `frames` of ``targets``, each turned to match that of the nearest site."""
    along = sites[KDTree(sites[:, :3]).query(targets[:, :3])[1], 3:6]
    first, second = ((along * axis).sum(axis=1) for axis in (targets[:, 3:6], targets[:, 6:]))
    return _turned(targets.T, np.arctan2(second, first))


def _turned(columns: Array, angle: Array | float) -> Array:
    (positions, first, second), cos, sin = np.split(columns, 3), np.cos(angle), np.sin(angle)
    rows = [positions, cos * first + sin * second, cos * second - sin * first]
    return np.ascontiguousarray(np.vstack(rows).T)


def noise_variances(noise_sds: Array, variances: Array) -> Array:
    """With the jitter. A component that does not vary at all may have any noise."""
    total = np.square(noise_sds) + JITTER * variances
    return np.where(total > 0, total, 1.0)


def factor(covariance: Covariance, sites: Array, seen: Array) -> Array:
    """The lower factor for the noisy values that are ``seen``, ``(sites, 2)``."""
    matrix = covariance.between(sites, sites, 2, upper=True)
    matrix.reshape(-1)[:: len(matrix) + 1].reshape(-1, 2)[:] += covariance.noise
    if not seen.all():
        matrix = matrix.compress(seen.ravel(), axis=0).compress(seen.ravel(), axis=1)
    return cholesky(matrix.T)
