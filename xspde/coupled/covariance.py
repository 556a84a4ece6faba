"""The covariance of two variables, of which the second is a multiple of the first plus a field."""

from collections.abc import Mapping

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.bivariate.covariance import noise_variances
from xspde.bivariate.mean import COMPONENTS
from xspde.bivariate.radial import derivative, kappa, locate, table
from xspde.bivariate.waves import Waves


class CoupledCovariance:
    """A `Covariance`, of the two variables less their means."""

    distant = slice(0)

    def __init__(self, values: Mapping[str, float]) -> None:
        first, second = sigmas = [values[f"{part}_sigma"] for part in COMPONENTS]
        # Each variable, from two fields of variance 1.
        self._mixing = np.array([[first, 0.0], [values["coupling"] * first, second]])
        # A field without variance may have no range or smoothness.
        shapes = [
            (values[f"{part}_range"], values[f"{part}_smoothness"]) if sigma else (1.0, 1.0)
            for part, sigma in zip(COMPONENTS, sigmas, strict=True)
        ]
        self._kappas = np.array([kappa(*shape) for shape in shapes])
        self._smoothnesses = [smoothness for _, smoothness in shapes]
        self._tables = [table(smoothness) for smoothness in self._smoothnesses]
        self._variances = np.square(self._mixing).sum(axis=1)
        noise_sds = np.array([values[f"{part}_noise_sd"] for part in COMPONENTS])
        self.noise = noise_variances(noise_sds, self._variances)

    def between(self, targets: Array, sites: Array, outputs: int, upper: bool = False) -> Array:
        out = np.empty((2 * len(targets), 2 * len(sites)))
        _fill(targets, sites, *self._tables, self._kappas**2, self._mixing, upper, out)
        return out

    def variances(self, points: Array, outputs: int) -> Array:
        return np.tile(self._variances, (len(points), 1))

    def draw(self, points: Array, outputs: int, count: int, rng: np.random.Generator) -> Array:
        fields = np.empty((len(points), 2, count))
        for part, (k, smoothness) in enumerate(zip(self._kappas, self._smoothnesses, strict=True)):
            waves = Waves(smoothness, 0, count, rng)
            for own, sinusoids in waves.sinusoids(k * points[:, :3]):
                fields[own, part] = sinusoids @ waves.values
        return self._mixing @ fields


@kernel
def _fill(
    targets: Array, sites: Array, first: Array, second: Array, squared_kappas: Array,
    mixing: Array, upper: bool, out: Array,
) -> None:  # fmt: skip
    a, b, c = mixing[0, 0], mixing[1, 0], mixing[1, 1]
    for i in range(len(targets)):
        for j in range(i if upper else 0, len(sites)):
            q = 0.0
            for axis in range(3):
                q += (targets[i, axis] - sites[j, axis]) ** 2
            cell, offset = locate(squared_kappas[0] * q)
            shared = derivative(first, 0, cell, offset)
            cell, offset = locate(squared_kappas[1] * q)
            own = derivative(second, 0, cell, offset)
            out[2 * i, 2 * j] = a * a * shared
            out[2 * i, 2 * j + 1] = out[2 * i + 1, 2 * j] = a * b * shared
            out[2 * i + 1, 2 * j + 1] = b * b * shared + c * c * own
