"""The covariance of a stationary Matérn field among any points, with its blur and anisotropy."""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from xspde._types import Array
from xspde.geometry.sites import Manifold
from xspde.geometry.stretching import tensor
from xspde.inference.parameters import Values
from xspde.matern.mixture import Correlation
from xspde.matern.problem import Spec
from xspde.matern.terms import has_common_noise

# Shares of the variance that are added in turn, until a matrix can be factorised.
_JITTERS = 10.0 ** np.arange(-11, -2, 2)
_ROWS = 48


def is_stationary(spec: Spec) -> bool:
    """Whether the field is alike everywhere, under Gaussian noise of one sd."""
    model = spec.model
    return not model.inputs and model.boundary == "neumann" and has_common_noise(spec.likelihood)


class Covariance:
    """For ``(points, 3)`` positions, as `embed` gives them."""

    def __init__(self, manifold: Manifold, values: Values) -> None:
        self._on_sphere, self.variance = manifold == "sphere", values["sigma"] ** 2
        self.least_variance = _JITTERS[0] * self.variance
        self._ratio, self._direction = values.get("anisotropy", 1.0), values.get("direction", 0.0)
        shape = values["range"], values["smoothness"], values.get("blur", 0.0)
        self._correlation = Correlation(manifold, *shape)

    def between(self, first: Array, second: Array) -> Array:
        """Of the noise-free field, for each pair."""
        return self._at(cdist(first, second), first[:, None], second)

    def root(self, positions: Array, noise: Array | float) -> Array:
        """The lower Cholesky factor of the covariance of observations with this noise variance."""
        matrix = np.zeros((len(positions), len(positions)))
        for start in range(0, len(positions), _ROWS):  # one triangle, in pieces that stay in cache
            rows = slice(start, start + _ROWS)
            matrix[rows, start:] = self.between(positions[rows], positions[start:])
        for jitter in _JITTERS:
            np.fill_diagonal(matrix, self.variance * (1 + jitter) + noise)
            root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True)
            if not failed:
                return root
        # Directions turn on a sphere, so a stretched distance is not quite a distance.
        variances, axes = np.linalg.eigh(matrix, "U")
        return np.linalg.cholesky((axes * np.maximum(variances, -variances[0])) @ axes.T)

    def roots(self, positions: Array, noise: Array) -> Array:
        """`root` for each of many small ``(sets, points, 3)`` sets."""
        size = positions.shape[1]
        rows, columns = np.tril_indices(size, -1)
        first, second = positions[:, rows], positions[:, columns]
        steps, matrices = first - second, np.zeros((len(positions), size, size))
        distances = np.sqrt(np.einsum("spi,spi->sp", steps, steps))
        matrices[:, rows, columns] = self._at(distances, first, second)
        matrices[:, range(size), range(size)] = self.variance + self.least_variance + noise
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            return np.array([self.root(*one) for one in zip(positions, noise, strict=True)])

    def _at(self, distances: Array, first: Array, second: Array) -> Array:
        """For positions that broadcast to their ``distances``."""
        if self._ratio != 1:
            east, north, up = np.moveaxis(first - second, -1, 0)
            if self._on_sphere:  # as they point half way between the two
                x, y, z = np.moveaxis(first + second, -1, 0)
                east, north = x * north - y * east, up * np.sqrt(x**2 + y**2 + z**2)
            xx, yy, xy = tensor(self._ratio, self._direction)
            form = yy * east**2 + xx * north**2 - 2 * xy * east * north
            distances = distances * np.sqrt((form + 1e-300) / (east**2 + north**2 + 1e-300))
        return self.variance * self._correlation(distances)
