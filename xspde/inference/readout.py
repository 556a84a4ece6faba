"""How a mesh is read at the data's positions and at a prediction's targets."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.elements import Stencils
from xspde.geometry.sites import Sites, embed
from xspde.inference.matern_math import variance_between_nodes
from xspde.inference.precision import MaternPrecision

# Where the data too lie between nodes, the nodes take up some of the variance between them.
_SHARE_OFF_NODES = 0.62


class Readout:
    """Sites at one place share a *position*; the field is read once for each.

    On a grid, such sites (a pole's row, a repeated meridian) are one observation, their mean.
    Among points they are replicates, which tell of the noise.
    """

    def __init__(self, precision: MaternPrecision, sites: Sites, targets: Sites | None) -> None:
        self.precision, self.sites, self._targets = precision, sites, targets
        self._elements = precision.elements
        labels = self._elements.shared_nodes(sites)
        self.known = labels >= 0
        counts = np.bincount(labels[self.known])
        self.is_one_to_one = bool(self.known.all() and counts.max() == 1)
        self.position, self._first = np.arange(sites.size), np.arange(sites.size)
        if not self.is_one_to_one:
            self.position = np.where(self.known, (np.cumsum(counts > 0) - 1)[labels], -1)
            self._first = np.empty(self.position.max() + 1, dtype=np.intp)
            self._first[self.position[self.known]] = np.flatnonzero(self.known)
        self._repeated = np.flatnonzero(self.known & (counts[labels] > 1))
        self._extras: dict[tuple[float, bool], Array] = {}

    @property
    def size(self) -> int:
        return self._first.size

    @cached_property
    def rows(self) -> sp.csr_array:
        """A, with a row for each position."""
        rows = self._elements.projector(self.sites, self.precision.alpha)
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
        if self._targets is None:
            return self.rows if self.is_one_to_one else sp.csr_array(self.sums.T @ self.rows)
        return self._elements.projector(self._targets, self.precision.alpha)

    @cached_property
    def smooth_target_rows(self) -> sp.csr_array:
        """A at the targets, for means and draws."""
        if self._targets is None:
            return self.target_rows
        return self._elements.projector(self._targets, self.precision.alpha, smooth=True)

    @cached_property
    def target_position(self) -> Array:
        """The position that each target coincides with, or -1."""
        if self._targets is None:
            return self.position
        manifold = self.sites.manifold
        positions = embed(self.sites.points()[self._first], manifold)
        wanted = embed(self._targets.points(), manifold)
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
        return self._extra(practical_range, self._targets is not None)

    def drop_copies(self, values: Array) -> Array:
        """One slice with NaN at unknown positions, and for exact copies of an observation."""
        if self.is_one_to_one or self.sites.rectilinear:
            return values
        values = np.where(self.known, values, np.nan)
        sites = self._repeated[np.lexsort((values[self._repeated], self.position[self._repeated]))]
        is_copy = (np.diff(self.position[sites]) == 0) & (np.diff(values[sites]) == 0)
        values[sites[1:][is_copy]] = np.nan
        return values

    @cached_property
    def _stencils(self) -> Stencils | None:
        return self._elements.stencils(self.sites, self.precision.alpha)

    @cached_property
    def _target_stencils(self) -> Stencils | None:
        assert self._targets is not None
        return self._elements.stencils(self._targets, self.precision.alpha)

    @cached_property
    def _node_positions(self) -> Array:
        return embed(self._elements.vertices, self.sites.manifold)

    def _extra(self, practical_range: float, at_targets: bool) -> Array:
        key = (practical_range, at_targets)
        if (extra := self._extras.get(key)) is None:
            sites = self._targets if at_targets and self._targets else self.sites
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
