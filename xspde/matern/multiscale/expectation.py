"""What a model expects of the contrasts' mean squares, and how they scatter about that."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import j0

from xspde._compile import kernel
from xspde._types import Array
from xspde.matern.mixture import Mixture, fill_shares
from xspde.matern.multiscale import contrasts
from xspde.matern.multiscale.contrasts import LEVELS_PER_OCTAVE, Level
from xspde.matern.multiscale.grid import Grid

# The domain's longest waves count in full, up to this many. From there on, each octave counts as
# much as the last, so that the many short waves do not decide the fit.
FULL_WAVES = 20
# The wavenumber to which a contrast responds most, times its scale.
_PEAK_RESPONSE = 2.5
# The pairs of cells measure the number of waves up to this; the area gives it beyond.
_MOST_MEASURED_WAVES = 50
_PARAMETERS = "range", "sigma", "smoothness", "blur", "noise_sd", "anisotropy", "direction"
_NEUTRAL = {"blur": 0.0, "anisotropy": 1.0, "direction": 0.0}


class Expectation:
    """For the ``table`` and ``counts`` of some `Contrasts`, over an observed ``area``.

    Parameters come as a mapping to arrays of one shape, and results add an axis of levels.
    """

    def __init__(
        self,
        grid: Grid,
        mixture: Mixture,
        levels: Sequence[Level],
        table: Array,
        counts: Array,
        area: float,
    ) -> None:
        self._grid, self._mixture, self._counts, self._area = grid, mixture, counts, area
        self._distances = contrasts.table_distances(grid)
        self._bearings = contrasts.table_bearings(table.shape[1] > 1)
        self._table = table.sum(axis=1)
        self._responses = table @ mixture.variograms(self._distances)
        self._scales, self._directions = np.array(levels).T

    def mean_squares(self, values: Mapping[str, Array]) -> Array:
        given = {**_NEUTRAL, **values}
        columns = np.broadcast_arrays(*(np.asarray(given[name]) for name in _PARAMETERS))
        mixture, rows = self._mixture, np.stack(columns, axis=-1).reshape(-1, len(columns))
        found = np.zeros((len(rows), len(self._responses)))
        _mean_squares(
            self._responses, self._bearings, mixture.log_times, mixture.log_peaks,
            mixture.dimension, rows.astype(float), np.empty(mixture.log_times.size), found,
        )  # fmt: skip
        return found.reshape(*columns[0].shape, -1)

    def variance_of_mean(self, values: Mapping[str, Array]) -> Array:
        """Of a slice's area mean: the variance that is not within the domain, the first level's."""
        within = self.mean_squares(values)[..., 0]
        total = values["sigma"] ** 2 + values["noise_sd"] ** 2
        cells = self._area / self._grid.spacing**self._grid.dimension
        return np.maximum(total - within, 0) + total / cells

    def weights(self) -> Array:
        """The degrees of freedom for which each level counts."""
        waves = np.minimum(self._waves(_PEAK_RESPONSE / self._scales[1:]), FULL_WAVES)
        sharing = (self._scales[1:, None] == self._scales[1:]).sum(axis=1)
        band = self._grid.dimension * math.log(2) / LEVELS_PER_OCTAVE
        # The finest level stands for the whole octave down to the shortest wave, and the variance
        # over the domain for the one above the coarsest level.
        waves *= np.where(self._scales[1:] == self._scales[-1], LEVELS_PER_OCTAVE, 1)
        weights = band * np.append(LEVELS_PER_OCTAVE * FULL_WAVES, waves / sharing)
        return np.minimum(weights, self._counts)

    def scatter(self, values: Mapping[str, Array]) -> Array:
        """The covariance of one slice's mean squares over their expectations, for each of a row
        of parameters.

        A mean square is a sum over the domain's waves, whose squared amplitudes are independent.
        """
        grid = self._grid
        k = np.exp(np.arange(math.log(0.1 / grid.diameter), math.log(30 / grid.spacing), 0.1))
        phases = np.outer(self._distances, k)
        # The table cannot follow fast oscillations, which average out anyway.
        waves = (j0 if grid.dimension == 2 else np.cos)(phases) * np.exp(-((phases / 15) ** 4))
        windows = np.maximum(self._table @ (1 - waves), 1e-300)

        smoothness, blur = values["smoothness"][:, None], np.reshape(values.get("blur", 0), (-1, 1))
        scaled = (k * values["range"][:, None]) ** 2 / (8 * smoothness)
        power = k**grid.dimension * (1 + scaled) ** -(smoothness + grid.dimension / 2)
        shares = windows * (power / (1 + (blur * k) ** 2) ** 2)[:, None]
        noise = values["noise_sd"][:, None] ** 2 / self.mean_squares(values)
        shares *= ((1 - noise) / np.maximum(shares.sum(axis=2), 1e-300))[..., None]

        # Bands of at least two waves, since a domain cannot tell closer wavenumbers apart.
        counts = np.maximum.accumulate(self._waves(k)) - 1
        starts = np.unique(np.floor(np.log1p(counts / 4) / math.log(1.5)), return_index=True)[1]
        sizes = np.diff(np.append(counts[starts], counts[-1] + 1)).clip(1)
        bands = np.add.reduceat(shares, starts, axis=2)
        alignment = 1 + np.nan_to_num(np.cos(2 * (self._directions[:, None] - self._directions)))
        covariance = 2 * (bands / sizes) @ bands.mT * alignment
        return covariance + np.diag(2 / np.maximum(self._counts, 1))

    def _waves(self, wavenumbers: Array) -> Array:
        """How many of the domain's waves are longer: its heat kernel's trace, or Weyl's law."""
        overlap = np.maximum(1 - self._responses[0].sum(axis=0), 1 / _MOST_MEASURED_WAVES)
        logs = np.interp(-2 * np.log(wavenumbers), self._mixture.log_times, -np.log(overlap))
        weyl = self._area * (wavenumbers**2 / (4 * np.pi)) ** (self._grid.dimension / 2)
        return np.maximum(np.exp(logs), weyl)


@kernel
def _mean_squares(
    responses: Array, bearings: Array, log_times: Array, log_peaks: Array, dimension: int,
    rows: Array, shares: Array, out: Array,
) -> None:  # fmt: skip
    for row in range(len(rows)):
        practical_range, sigma, smoothness, blur, noise_sd, ratio, direction = rows[row]
        for node in range(bearings.size):
            along = math.cos(bearings[node] - math.radians(direction)) ** 2
            reach = (along / ratio + (1 - along) * ratio) ** -0.5
            fill_shares(
                log_times, log_peaks, dimension,
                reach * practical_range, smoothness, reach * blur, shares,
            )  # fmt: skip
            for level in range(len(responses)):
                for kernel_number in range(shares.size):
                    out[row, level] += responses[level, node, kernel_number] * shares[kernel_number]
        for level in range(len(responses)):
            out[row, level] = sigma**2 * max(out[row, level], 1e-15) + noise_sd**2
