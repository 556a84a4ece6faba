"""What every finite-element space offers to the engines."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xspde._types import Array
from xspde.geometry.sites import Manifold, Sites, embed


@dataclass(frozen=True)
class Stencils:
    """For the sites that lie ``between`` nodes: their positions, and how nodes interpolate them.

    Kriging from all nodes leaves about ``share`` of that interpolation's error variance, as
    measured against dense calculations.
    """

    between: Array
    positions: Array
    nodes: Array
    weights: Array
    share: float


class Elements(ABC):
    """A mesh with its lumped mass and its stiffness, under Neumann boundary conditions."""

    manifold: Manifold

    @property
    def dimension(self) -> int:
        return 1 if self.manifold == "line" else 2

    @property
    def size(self) -> int:
        return self.mass.size

    @property
    @abstractmethod
    def vertices(self) -> Array:
        """The ``(size, 2)`` coordinates of the nodes, in the frame of the sites."""

    @property
    @abstractmethod
    def triangles(self) -> Array | None:
        """Triangles that show the mesh, or None on a line."""

    @property
    @abstractmethod
    def mass(self) -> Array:
        """The diagonal of C."""

    @property
    def blended_mass(self) -> sp.csr_array:
        """M in the operator K = kappa² M + G."""
        return sp.diags_array(self.mass, format="csr")

    @property
    @abstractmethod
    def stiffness(self) -> sp.csr_array:
        """G, the matrix of minus the Laplacian."""

    @cached_property
    def links(self) -> sp.csr_array:
        """Ones where K may be non-zero."""
        return sp.csr_array((abs(self.stiffness) + abs(self.blended_mass)) != 0, dtype=np.float32)

    @property
    @abstractmethod
    def directions(self) -> Array:
        """Rows of node positions along which the mesh can be cut in two."""

    @abstractmethod
    def projector(self, sites: Sites, alpha: float, *, smooth: bool = False) -> sp.csr_array:
        """A, which reads a field of operator power ``alpha`` at ``sites``.

        A site of unknown position gets an empty row, and one outside the mesh is an error. A
        ``smooth`` projector may use more nodes, so as to be continuous between them.
        """

    @abstractmethod
    def stencils(self, sites: Sites, alpha: float) -> Stencils | None:
        """What is needed for the variance between nodes, or None if the mesh is the model."""

    @abstractmethod
    def edge_lengths(self, sites: Sites) -> Array:
        """The sizes of the elements at the sites, or at a spread sample of them."""

    def shared_nodes(self, sites: Sites) -> Array:
        """A label for each site that is equal where positions are, and -1 where one is unknown."""
        positions = embed(sites.points(), self.manifold)
        known = ~np.isnan(positions).any(axis=1)
        labels = np.full(sites.size, -1)
        labels[known] = box_labels(positions[known], 1e-7 * np.ptp(positions[known], axis=0).max())
        return labels


def outside_error(point: Array, manifold: Manifold) -> ValueError:
    where = f"{point[0]:g}" if manifold == "line" else f"({point[0]:g}, {point[1]:g})"
    return ValueError(
        f"The point {where} is outside the mesh. A default mesh reaches about one domain width "
        "beyond the data. Check the coordinates' order and units, leave out such points, or fit "
        "with a mesh= that covers them."
    )


def stacked_rows(nodes: Array, weights: Array, known: Array, size: int) -> sp.csr_array:
    """A matrix whose ``known`` rows hold ``weights`` at ``nodes``; repeated nodes add up."""
    indptr = np.concatenate([[0], np.cumsum(known * nodes.shape[1])])
    entries = (weights.ravel(), nodes.ravel(), indptr)
    rows = sp.csr_array(entries, shape=(known.size, size), copy=True)
    rows.eliminate_zeros()
    rows.sum_duplicates()
    return rows


def box_labels(positions: Array, side: float) -> Array:
    """Number the occupied boxes of this side in a fixed order, and give each position's."""
    boxes = np.round((positions - positions.min(axis=0)) / (side or 1.0))
    order = np.lexsort(boxes.T)
    labels = np.empty(len(positions), dtype=np.intp)
    labels[order] = np.append(0, np.cumsum((np.diff(boxes[order], axis=0) != 0).any(axis=1)))
    return labels
