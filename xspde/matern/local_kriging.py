"""A stationary field given the data, from its covariance and not from its precision.

A blur doubles the width of the precision's stencil, and with a long range the factor runs out of
digits. Instead each block of targets is kriged from the data near it, and from ever thinner samples
of those farther off. Draws take the blocks in turn, each given those before it (Vecchia's method).
The errors of a multiscale fit are then scaled to the data's local `Roughness`.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.sites import Sites, embed
from xspde.inference.linear_mean import Linear
from xspde.inference.parameters import Values
from xspde.matern.fields import MeshedModel
from xspde.matern.local_roughness import Roughness
from xspde.matern.observations import Batch
from xspde.matern.stationary_covariance import Covariance
from xspde.models.base import fixed
from xspde.progress import advance

# A block has at most so many targets, and is at most so many of the mesh's edges wide.
_BLOCK_TARGETS, _BLOCK_EDGES = 250, 30
# Each target brings its nearest points. The block brings so many of every first, fourth... point.
# In a hole, the mean is then within about 0.1 sd of dense kriging's.
_OWN_NEIGHBOURS, _SHARED_NEIGHBOURS = 16, {1: 400, 4: 150, 16: 100, 64: 60, 256: 40}
_POINTS_FOR_MEAN = 300


class _Neighbours:
    """Finds, among ``(points, 3)`` positions, those that matter to a block."""

    def __init__(self, positions: Array) -> None:
        order = np.lexsort(positions.T.round(6))  # whatever the order of the sites
        self.order = np.random.default_rng(0).permutation(order)
        self._trees = {step: cKDTree(positions[self.order[::step]]) for step in _SHARED_NEIGHBOURS}

    def of(self, block: Array) -> Array:
        found = [self._trees[1].query(block, _OWN_NEIGHBOURS)[1].ravel()]
        for step, count in _SHARED_NEIGHBOURS.items():
            found.append(step * self._trees[step].query(block.mean(axis=0), count)[1])
        near = np.unique(np.concatenate(found))
        return self.order[near[near < self.order.size]]

    def coinciding(self, positions: Array, tolerance: float) -> Array:
        """The point at each position, or -1."""
        found = self._trees[1].query(positions, distance_upper_bound=tolerance)[1]
        return np.append(self.order, -1)[found]


class LocalKriging:
    """Stands in for `FactoredBatch`, for one slice. ``first`` is a site at each observed place."""

    def __init__(
        self,
        meshed: MeshedModel,
        batch: Batch,
        values: Values,
        linear: Linear,
        at: Array | slice = slice(None),
    ) -> None:
        """``linear`` is the fit's mean. Only the targets ``at`` these indices are wanted."""
        problem, reader = meshed.problem, meshed.obs_operator
        self._offset, self._edge = batch.offset, problem.usual_edge
        # A sigma that the user fixed is not overruled.
        self._adapts = problem.spec.method == "multiscale" and fixed(meshed.model.sigma) is None
        self._coefficients = linear.mean
        self._covariance = Covariance(problem.sites.manifold, values)
        seen = np.flatnonzero(batch.observed)
        places, first, counts = np.unique(
            reader.position[seen], return_index=True, return_counts=True
        )
        self.first, columns = seen[first], np.vstack([batch.design[0], batch.data])
        self.columns = (reader.sums @ (columns * batch.observed).T)[places] / counts[:, None]
        # On a grid, the sites at one place are one observation. Among points they are replicates.
        self._noise = values["noise_sd"] ** 2 / np.where(problem.sites.rectilinear, 1, counts)
        self._data = _positions(problem.sites)[self.first]
        self._targets = _positions(problem.targets or problem.sites)[at]
        self._neighbours = _Neighbours(self._data)

        # Without noise, the field is known where it was seen.
        self._placed = np.flatnonzero(~np.isnan(self._targets).any(axis=1))
        self._same = np.full(self._placed.size, -1)
        if values["noise_sd"] == 0:
            self._same = self._neighbours.coinciding(self._targets[self._placed], 1e-6 * self._edge)
        self._unknown = self._placed[self._same < 0]

    def own_mean(self, linear: Linear) -> Linear:
        """The coefficients of this slice, where ``linear`` is what holds for any in its pool."""
        some = self._neighbours.order[:_POINTS_FOR_MEAN]
        root = self._covariance.root(self._data[some], self._noise[some])
        white = _whiten(root, self.columns[some])
        return conditioned(linear, white[:, :-1], white[:, -1])

    def moments(self, design: Array, linear: Linear) -> tuple[Array, Array]:
        """The mean and variance at targets that have this design."""
        smoothed, variance = self._smoothed
        return self._with_mean(smoothed, variance * self._scales**2, design, linear)

    def each_from_the_rest(self, linear: Linear) -> tuple[Array, Array]:
        """The mean and variance of each observation, given the others."""
        smoothed, variance = np.empty_like(self.columns), np.empty(len(self.columns))
        for block in _blocks(self._data, np.arange(len(self._data)), _BLOCK_EDGES * self._edge):
            near = np.append(np.setdiff1d(self._neighbours.of(self._data[block]), block), block)
            root = self._covariance.root(self._data[near], self._noise[near])
            inverse = np.linalg.inv(root[-block.size :, -block.size :])
            variance[block] = 1 / (inverse**2).sum(axis=0)
            errors = inverse.T @ _whiten(root, self.columns[near])[-block.size :]
            smoothed[block] = self.columns[block] - variance[block, None] * errors
        if self._adapts:
            own = np.argsort(self._neighbours.order)
            factors = self._roughness().factors(self._data, variance, own)
            variance = self._noise + (variance - self._noise) * factors
        return self._with_mean(smoothed, variance, self.columns.T[:-1], linear)

    def draws(self, design: Array, linear: Linear, rng: np.random.Generator, count: int) -> Array:
        errors = np.zeros((len(self._targets), count))
        for block, earlier, gain, root in self._steps(1):
            errors[block] = gain @ errors[earlier] + root @ rng.standard_normal((block.size, count))
        variances, axes = np.linalg.eigh(linear.covariance)
        shifts = rng.standard_normal((count, variances.size)) * np.sqrt(variances.clip(0)) @ axes.T
        centre = self.moments(design, linear)[0]
        return centre + errors.T * self._scales + shifts @ self._unexplained(design)

    def variance_of_sum(self, weights: Array, design: Array, linear: Linear) -> float:
        """That of the weighted sum of `draws`, by running their recursion backwards."""
        used = weights != 0
        leverage = self._unexplained(design)[:, used] @ weights[used]
        total, weights = leverage @ linear.covariance @ leverage, weights * self._scales
        for block, earlier, gain, root in self._steps(-1):
            total += ((weights[block] @ root) ** 2).sum()
            weights[earlier] += weights[block] @ gain
        return float(total)

    @cached_property
    def _smoothed(self) -> tuple[Array, Array]:
        """The field at the targets with each column as the data, and its variance."""
        covariance, is_seen = self._covariance, self._same >= 0
        smoothed = np.full((len(self._targets), self.columns.shape[1]), np.nan)
        smoothed[self._placed[is_seen]] = self.columns[self._same[is_seen]]
        variance = np.zeros(len(self._targets))
        for block in _blocks(self._targets, self._unknown, _BLOCK_EDGES * self._edge):
            near = self._neighbours.of(self._targets[block])
            root = covariance.root(self._data[near], self._noise[near])
            cross = _whiten(root, covariance.between(self._targets[block], self._data[near]).T)
            smoothed[block] = cross.T @ _whiten(root, self.columns[near])
            variance[block] = covariance.variance - (cross**2).sum(axis=0)
        return smoothed, np.maximum(variance, covariance.least_variance)

    @cached_property
    def _scales(self) -> Array:
        """What multiplies the error at each target."""
        scales, unknown = np.ones(len(self._targets)), self._unknown
        if self._adapts and unknown.size:
            variances = self._smoothed[1][unknown] + self._noise.mean()
            scales[unknown] = np.sqrt(self._roughness().factors(self._targets[unknown], variances))
        return scales

    def _roughness(self) -> Roughness:
        order = self._neighbours.order
        residuals = self.columns[order] @ np.append(-self._coefficients, 1.0)
        return Roughness(self._covariance, self._data[order], residuals, self._noise[order])

    def _steps(self, direction: int) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Each block, the earlier targets that it depends on, its regression on their errors, and
        the root of the covariance that this leaves."""
        blocks = list(_blocks(self._targets, self._unknown, _BLOCK_EDGES * self._edge))
        if not blocks:
            return
        order, starts = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
        among_targets = _Neighbours(self._targets[order])
        for block, start in list(zip(blocks, starts, strict=False))[::direction]:
            here = self._targets[block]
            near, others = self._neighbours.of(here), among_targets.of(here)
            earlier = order[others[others < start]]
            positions = np.vstack([self._data[near], self._targets[earlier], here])
            noise = np.pad(self._noise[near], (0, len(positions) - near.size))
            root = self._covariance.root(positions, noise)[near.size :, near.size :]
            count = earlier.size
            gain = solve_triangular(root[:count, :count], root[count:, :count].T, "T", lower=True)
            yield block, earlier, gain.T, root[count:, count:]

    def _unexplained(self, design: Array) -> Array:
        return design - self._smoothed[0].T[:-1]

    def _with_mean(
        self, smoothed: Array, variance: Array, design: Array, linear: Linear
    ) -> tuple[Array, Array]:
        unexplained = design - smoothed.T[:-1]
        spread = (unexplained * (linear.covariance @ unexplained)).sum(axis=0)
        mean = self._offset + smoothed[:, -1] + linear.mean @ unexplained
        return mean, np.where(np.isnan(mean), np.nan, variance + spread)


def conditioned(linear: Linear, design: Array, data: Array) -> Linear:
    """Given ``data`` that are the ``design`` times the coefficients, plus standard normal noise."""
    spread = np.eye(linear.mean.size) + linear.covariance @ design.T @ design
    covariance = np.linalg.solve(spread, linear.covariance)
    return Linear(linear.mean + covariance @ design.T @ (data - design @ linear.mean), covariance)


def _positions(sites: Sites) -> Array:
    positions = embed(sites.points(), sites.manifold)
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _whiten(root: Array, columns: Array) -> Array:
    return solve_triangular(root, columns, lower=True, check_finite=False)


def _blocks(positions: Array, chosen: Array, width: float) -> Iterator[Array]:
    """The ``chosen`` positions in small and compact groups, by halving the longest side."""
    if not chosen.size:
        return
    own = positions[chosen]
    sides = np.ptp(own, axis=0)
    if chosen.size <= _BLOCK_TARGETS and sides.max() <= width:
        advance()
        yield chosen
        return
    along = own[:, sides.argmax()]
    is_low = along < (along.min() + along.max()) / 2
    if not is_low.any():  # all are at one place
        is_low = np.arange(chosen.size) < chosen.size // 2
    yield from _blocks(positions, chosen[is_low], width)
    yield from _blocks(positions, chosen[~is_low], width)
