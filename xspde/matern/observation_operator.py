"""How a mesh is read at the data's positions and at a prediction's targets."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.elements import Stencils
from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import Sites, embed
from xspde.geometry.triangulation import PlainLine
from xspde.matern.covariance import variance_between_nodes
from xspde.matern.precision import MaternPrecision

# Where the data too lie between nodes, the nodes take up some of the variance between them. This
# share brings the sd nearest to dense kriging on simulated points: see benchmarks/constants.py.
_SHARE_OFF_NODES = 0.62


class ObservationOperator:
    """Sites at one place share a *position*; the field is read once for each.

    On a grid, such sites (a pole's row, a repeated meridian) are one observation, their mean.
    Among points they are replicates, which tell of the noise.
    """

    def __init__(
        self,
        precision: MaternPrecision,
        sites: Sites,
        targets: Sites | None,
        position: Array | None = None,
    ) -> None:
        """``position`` may be that of another operator for the same mesh and sites."""
        self._position = position
        self.precision, self.sites, self.targets = precision, sites, targets
        self._elements = precision.elements
        self._extras: dict[tuple[float, bool], Array] = {}

    @cached_property
    def position(self) -> Array:
        """Each site's position, or -1 where it is unknown."""
        if self._position is not None:
            return self._position
        labels = self._elements.shared_nodes(self.sites)
        counts = np.bincount(labels[labels >= 0])
        if labels.min() >= 0 and counts.max() == 1:
            return np.arange(labels.size)
        return np.where(labels >= 0, (np.cumsum(counts > 0) - 1)[labels], -1)

    @cached_property
    def known(self) -> Array:
        return self.position >= 0

    @cached_property
    def size(self) -> int:
        return int(self.position.max()) + 1

    @property
    def is_one_to_one(self) -> bool:
        return self.size == self.sites.size

    @cached_property
    def rows(self) -> sp.csr_array:
        """A, with a row for each position."""
        rows = self.precision.projector(self.sites)
        return rows if self.is_one_to_one else rows[self._first]

    @cached_property
    def sums(self) -> sp.csr_array:
        """Adds up the sites of each position."""
        sites = np.flatnonzero(self.known)
        entries = (np.ones(sites.size), (self.position[sites], sites))
        return sp.csr_array(entries, shape=(self.size, self.sites.size))

    @cached_property
    def target_rows(self) -> sp.csr_array:
        """A at the targets, with few enough nodes in a row for exact variances."""
        if self.targets is None:
            return self.rows if self.is_one_to_one else sp.csr_array(self.sums.T @ self.rows)
        return self.precision.projector(self.targets)

    @cached_property
    def smooth_target_rows(self) -> sp.csr_array:
        """A at the targets, for means and draws."""
        if self.targets is None:
            return self.target_rows
        return self.precision.projector(self.targets, smooth=True)

    @cached_property
    def target_position(self) -> Array:
        """The position that each target coincides with, or -1."""
        if self.targets is None:
            return self.position
        manifold = self.sites.manifold
        positions = embed(self.sites.points()[self._first], manifold)
        wanted = embed(self.targets.points(), manifold)
        known = ~np.isnan(wanted).any(axis=1)
        reach = 1e-6 * np.ptp(positions, axis=0).max()
        found = np.full(len(wanted), self.size)
        found[known] = cKDTree(positions).query(wanted[known], distance_upper_bound=reach)[1]
        return np.where(found < self.size, found, -1)

    @cached_property
    def has_extra(self) -> bool:
        """Whether any data lie between the nodes of a mesh that stands for the continuous field."""
        return self._stencils is not None and self._stencils.between.size > 0

    def extra_variance(self, practical_range: float) -> Array:
        """The unit field's variance that the mesh misses at each position."""
        return self._extra(practical_range, False)[self._first]

    def target_extra_variance(self, practical_range: float) -> Array:
        return self._extra(practical_range, self.targets is not None)

    def drop_copies(self, values: Array) -> Array:
        """``(slices, sites)`` with NaN at unknown positions, and for copies of an observation."""
        if self.sites.rectilinear or self.is_one_to_one:
            return values
        values, repeated = np.where(self.known, values, np.nan), self._repeated
        for row in values:
            sites = repeated[np.lexsort((row[repeated], self.position[repeated]))]
            is_copy = (np.diff(self.position[sites]) == 0) & (np.diff(row[sites]) == 0)
            row[sites[1:][is_copy]] = np.nan
        return values

    @cached_property
    def _first(self) -> Array:
        """A site at each position."""
        first = np.empty(self.size, dtype=np.intp)
        first[self.position[self.known]] = np.flatnonzero(self.known)
        return first

    @cached_property
    def _repeated(self) -> Array:
        counts = np.bincount(self.position[self.known])
        return np.flatnonzero(self.known & (counts[self.position] > 1))

    @cached_property
    def _stencils(self) -> Stencils | None:
        return self._elements.stencils(self.sites, self.precision.alpha)

    @cached_property
    def _target_stencils(self) -> Stencils | None:
        assert self.targets is not None
        return self._elements.stencils(self.targets, self.precision.alpha)

    @cached_property
    def _node_positions(self) -> Array:
        return embed(self._elements.vertices, self.sites.manifold)

    def _extra(self, practical_range: float, at_targets: bool) -> Array:
        key = (practical_range, at_targets)
        if (extra := self._extras.get(key)) is None:
            sites = self.targets if at_targets and self.targets else self.sites
            stencils = self._target_stencils if at_targets else self._stencils
            extra = np.zeros(sites.size)
            if stencils is not None and stencils.between.size:
                scale = self.precision.variance(practical_range)
                extra[stencils.between] = scale * (_SHARE_OFF_NODES if self.has_extra else 1.0)
                extra[stencils.between] *= variance_between_nodes(
                    stencils, self._node_positions, practical_range, self.precision.smoothness
                )
            if len(self._extras) > 64:
                self._extras.clear()
            self._extras[key] = extra
        return extra


def noise_floor(obs_operator: ObservationOperator) -> float:
    """About the least eigenvalue of the unit field's covariance at the data: the variance of the
    alternating pattern of nodes, as it is read, where the mesh is finest."""
    elements, alpha = obs_operator.precision.elements, obs_operator.precision.alpha
    sites = obs_operator.sites
    if isinstance(elements, Lattice) and not isinstance(elements, PlainLine):
        width, height = elements.cell_sizes(sites)
        if elements.dimension == 1:
            top, area = 4 / width**2, width
        else:
            both, finer = (1 / width**2 + 1 / height**2) * 8 / 3, 4 / np.minimum(width, height) ** 2
            top, area = np.maximum(both, finer), width * height
        # The factors here are rough. The floor only sets where a search over the noise turns from
        # linear to logarithmic, and the least noise that counts as none.
        least = 0.33 ** (alpha - 1) * np.quantile(top**-alpha / area, 0.02)
        return float(least if sites.rectilinear or not obs_operator.has_extra else least / 4)
    top = 1.6 * elements.stiffness.diagonal() / elements.mass
    rows = abs(obs_operator.rows)[:, : elements.size]
    least = 0.3 * np.quantile(rows @ (top**-alpha / elements.mass), 0.02)
    # A user's mesh may have more observations than nodes, and then Sigma has no floor.
    return float(least if elements.stencils(sites, alpha) is not None else 1e-4 * least)
