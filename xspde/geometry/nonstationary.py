"""A mesh whose operator is stretched, varies in range, is cut by a barrier or is pinned at its rim.

A local range is a change of metric. On a surface that rescales the mass alone, and
leaves the field continuous and its variance nearly even.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xspde._types import Array
from xspde.geometry.cells import Stiffness
from xspde.geometry.elements import Elements, Stencils
from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import Manifold, Sites
from xspde.geometry.stretching import ISOTROPIC, StretchedReading, Tensor


@dataclass(frozen=True, eq=False)
class NonstationaryElements(Elements):
    """For each node: ``reach`` multiplies the range, ``side`` is true inside a barrier, and
    ``pinned`` is true where the field is zero."""

    base: Elements
    pieces: Stiffness
    stretch: Tensor
    reach: Array
    side: Array | None
    pinned: Array | None

    @property
    def manifold(self) -> Manifold:  # type: ignore[override]
        return self.base.manifold

    @property
    def periodic(self) -> bool:
        return getattr(self.base, "periodic", False)

    @property
    def vertices(self) -> Array:
        return self.base.vertices

    @property
    def triangles(self) -> Array | None:
        return self.base.triangles

    @property
    def directions(self) -> Array:
        return self.base.directions

    @cached_property
    def links(self) -> sp.csr_array:
        return self.pieces.links

    @cached_property
    def mass(self) -> Array:
        return self.base.mass / self.reach**self.dimension

    @cached_property
    def blended_mass(self) -> sp.csr_array:  # type: ignore[override]
        if self.side is not None:  # the blend would reach across the barrier
            return sp.diags_array(self.mass, format="csr")
        return self._freed(_scaled(self.base.blended_mass, self.reach ** (-self.dimension / 2)))

    @cached_property
    def stiffness(self) -> sp.csr_array:
        # So scaled, the rest cannot outweigh the weakest direction of the parts.
        matrix = self.pieces.rest * (2 / (self.stretch[0] + self.stretch[1]))
        for entry, part in zip(self.stretch, self.pieces.parts, strict=True):
            matrix = matrix + entry * part if entry else matrix
        if self.dimension == 1:
            matrix = _scaled(matrix, np.sqrt(self.reach))
            matrix = matrix - sp.diags_array(matrix.sum(axis=1))
        return self._freed(matrix)

    def projector(self, sites: Sites, alpha: float, *, smooth: bool = False) -> sp.csr_array:
        base = self.base
        if isinstance(base, Lattice) and self.stretch != ISOTROPIC:
            base = StretchedReading(base.manifold, base.x, base.y, base.periodic, self.stretch)
        rows = base.projector(sites, alpha, smooth=smooth)
        if self.side is not None:
            # As at a reflecting boundary, the nearest node stands in for those across the coast.
            row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
            nearest = rows.argmax(axis=1)[row]
            nodes = np.where(self.side[rows.indices] == self.side[nearest], rows.indices, nearest)
            rows = sp.csr_array((rows.data, (row, nodes)), shape=rows.shape)
        if self.pinned is not None:
            rows = sp.csr_array(rows @ sp.diags_array(1.0 - self.pinned))
        return rows

    def stencils(self, sites: Sites, alpha: float) -> Stencils | None:
        stencils = self.base.stencils(sites, alpha)
        if stencils is None:
            return None
        # The variance between nodes goes as a power of the local range.
        power = min(alpha - self.dimension / 2, 2.0)
        log_reach = (np.log(self.reach)[stencils.nodes] * stencils.weights).sum(axis=1)
        log_ratio = np.arccosh(max((self.stretch[0] + self.stretch[1]) / 2, 1.0))
        factor = np.exp(-2 * power * log_reach) * np.i0(power * log_ratio)
        return replace(stencils, share=stencils.share * factor)

    def edge_lengths(self, sites: Sites) -> Array:
        return self.base.edge_lengths(sites)

    def shared_nodes(self, sites: Sites) -> Array:
        return self.base.shared_nodes(sites)

    def _freed(self, matrix: sp.sparray) -> sp.csr_array:
        """With the pinned nodes unlinked from the rest. They are never read."""
        if self.pinned is not None:
            own = sp.diags_array(matrix.diagonal() * self.pinned)
            matrix = _scaled(matrix, 1.0 - self.pinned) + own
        return sp.csr_array(matrix)


def _scaled(matrix: sp.sparray, factors: Array) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(factors) @ matrix @ sp.diags_array(factors))
