"""How much rougher or calmer than its model a field is at each place.

Real fields are not alike everywhere: wind is rough over mountains and calm at sea. So a stationary
model's errors are too large in one place and too small in another. The observations are put in a
random order, and each is predicted from the nearest before it. Under the model these standardised
errors, the innovations, are independent. The log of their local mean square is shrunk by as much
as chance explains (Bühlmann's credibility), so a stationary field is left as it is.
"""

import math

import numpy as np
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.matern.stationary_covariance import Covariance
from xspde.progress import advance

# An innovation is an error of prediction from so many points, and a window tapers off over so many
# innovations. Held-out skill on real grids hardly depends on the size of the window.
_PARENTS, _WINDOW = 16, 32
# So many windows measure how the roughness varies over the domain.
_SAMPLE = 500
# Where the data are flat, as rain is where it is dry, the sd keeps a tenth of the model's.
_CALMEST = 0.01
_POINTS_AT_ONCE = 2000


class Roughness:
    """Of the ``residuals`` at distinct ``(points, 3)`` positions, which come in a random order.

    The first quarter of the points is then a sample twice as coarse, and so on. A target deep in a
    gap takes its roughness from the sample whose innovations are as large as its own error.
    """

    def __init__(
        self, covariance: Covariance, positions: Array, residuals: Array, noise: Array
    ) -> None:
        self._covariance, self._positions = covariance, positions
        self._residuals, self._noise, count = residuals, noise, len(positions)
        # Rounding must not decide between a grid's equally near cells.
        shifts = np.random.default_rng(0).standard_normal(positions.shape)
        self._shifted = positions + 1e-7 * np.ptp(positions, axis=0).max() * shifts
        sizes = [count >> half for half in range(count.bit_length())]
        self._trees = [cKDTree(self._shifted[:size]) for size in sizes if size > 2 * _WINDOW]
        self._squares, self._variances = np.full((2, count), np.nan)
        self._parents = np.zeros((count, _PARENTS), dtype=np.int32)
        self._spread = self._spread_beyond_chance() if self._trees else 0.0

    def factors(self, targets: Array, variances: Array, own: Array | None = None) -> Array:
        """What multiplies the model's ``variances`` of the errors at ``targets``.

        A target that is left out of the data takes no account of the point that is its ``own``.
        """
        logs = np.zeros(len(targets))
        if not self._spread:
            return np.exp(logs)
        samples = self._trees[::2]
        typical = [self._typical_variance(tree) for tree in samples]
        places = np.interp(np.log(variances), np.log(typical), np.arange(len(samples)))
        for number, tree in enumerate(samples):
            shares = 1 - np.abs(places - number)
            for part in _in_parts(np.flatnonzero(shares > 0)):
                local, chance = self._windows(
                    tree, targets[part], own if own is None else own[part]
                )
                credibility = self._spread / (self._spread + chance)
                # The mean of a log-normal lies half a variance above its median.
                logs[part] += shares[part] * credibility * (local + chance / 2)
        return np.exp(logs)

    def _spread_beyond_chance(self) -> float:
        """The mean square of the log roughness, less two standard errors."""
        tree = self._trees[0]
        local, chance = self._windows(tree, self._positions[:_SAMPLE])
        by_chance = chance.mean()
        independent_windows = 1 / (1 / local.size + 2 / (by_chance * tree.n))
        bound = by_chance * (1 + 2 * math.sqrt(2 / independent_windows))
        return max(np.mean(local**2) - bound, 0.0)

    def _typical_variance(self, tree: cKDTree) -> float:
        """Of a sample's innovations, under the model."""
        points = np.arange(0, tree.n, math.ceil(tree.n / _SAMPLE))
        self._innovate(points)
        return np.median(self._variances[points])

    def _windows(
        self, tree: cKDTree, targets: Array, own: Array | None = None
    ) -> tuple[Array, Array]:
        """The log roughness around each target, without bias, and its variance by chance."""
        distances, near = tree.query(targets, _WINDOW * (1 if own is None else 2))
        self._innovate(np.unique(near))
        weights = 1.001 - (distances / distances[:, -1:]) ** 2
        if own is not None:  # which leaves about half of a doubled window
            is_child = (self._parents[near] == own[:, None, None]).any(axis=2)
            weights[is_child | (near == own[:, None])] = 1e-12
        weights /= weights.sum(axis=1, keepdims=True)
        squares, chance = (weights * self._squares[near]).sum(axis=1), 2 * (weights**2).sum(axis=1)
        return np.log(np.maximum(squares, _CALMEST)) + chance / 2, chance

    def _innovate(self, points: Array) -> None:
        """Find the innovations at these points, where they are not yet known."""
        points = points[np.isnan(self._squares[points])]
        # Each looks in the smallest tree that holds it, half or more of which comes before it.
        homes = (points[:, None] < [tree.n for tree in self._trees]).sum(axis=1) - 1
        for home in np.unique(homes):
            for part in _in_parts(points[homes == home]):
                near = self._trees[home].query(self._shifted[part], 3 * _PARENTS)[1][:, 1:]
                earlier = np.argsort(near > part[:, None], axis=1, stable=True)[:, :_PARENTS]
                self._parents[part] = np.take_along_axis(near, earlier, axis=1)
                sets = np.column_stack([self._parents[part], part])
                roots = self._covariance.roots(self._positions[sets], self._noise[sets])
                white = self._residuals[sets]
                for i in range(_PARENTS + 1):
                    white[:, i] -= (roots[:, i, :i] * white[:, :i]).sum(axis=1)
                    white[:, i] /= roots[:, i, i]
                self._squares[part] = white[:, -1] ** 2
                self._variances[part] = roots[:, -1, -1] ** 2
                advance()


def _in_parts(indices: Array) -> list[Array]:
    return [indices[i : i + _POINTS_AT_ONCE] for i in range(0, indices.size, _POINTS_AT_ONCE)]
