"""Tensor-product elements on a line, a plane or the sphere.

The elements are bilinear, with the mass across each derivative taken halfway between lumped and
consistent. That gives the nine-point Laplacian, whose leading error is the same in all directions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xspde._types import Array
from xspde.geometry.aliasing import grid_blur, line_blur
from xspde.geometry.elements import Elements, Stencils, outside_error, stacked_rows
from xspde.geometry.placement import Placed, place_on_axis
from xspde.geometry.sites import EARTH_RADIUS_KM, Manifold, Sites, embed
from xspde.geometry.sizing import KM_PER_DEGREE


class AxisMatrices(NamedTuple):
    """One axis's factors in C = Cy (x) Cx, M = My (x) Mx and G = By (x) Gx + Gy (x) Bx."""

    mass: Array
    blended_mass: sp.csr_array
    blended: sp.csr_array
    stiffness: sp.csr_array


@dataclass(frozen=True, eq=False)
class Lattice(Elements):
    """Nodes at every pair of the ascending ``x`` and ``y``, but for one node at each pole."""

    manifold: Manifold
    x: Array
    y: Array
    periodic: bool = False

    @cached_property
    def pole_rows(self) -> Array:
        return (np.abs(self.y) == 90) & (self.manifold == "sphere")

    @cached_property
    def node(self) -> Array:
        """The node at each row and column."""
        is_new = np.ones((self.y.size, self.x.size), dtype=bool)
        is_new[self.pole_rows, 1:] = False
        return (np.cumsum(is_new, dtype=np.int32) - 1).reshape(is_new.shape)

    @property
    def size(self) -> int:
        return self.x.size * self.y.size - (self.x.size - 1) * int(self.pole_rows.sum())

    @cached_property
    def vertices(self) -> Array:
        vertices = np.empty((self.size, 2))
        vertices[self.node.ravel()] = Sites(self.manifold, self.x, self.y, True).points()
        return vertices

    @property
    def triangles(self) -> Array | None:
        if self.manifold == "line":
            return None
        node = np.column_stack([self.node, self.node[:, 0]]) if self.periodic else self.node
        a, b, c, d = node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]
        corners = np.stack([a, b, c, a, c, d], -1).reshape(-1, 3)
        return corners[(corners != np.roll(corners, 1, axis=1)).all(axis=1)]

    @cached_property
    def along_x(self) -> AxisMatrices:
        steps = self._x_steps * (np.pi / 180 if self.manifold == "sphere" else 1)
        lumped = _lump(steps, self.x.size)
        blended = _blend(lumped, steps)
        return AxisMatrices(lumped, blended, blended, _laplacian(1 / steps, self.x.size))

    @cached_property
    def along_y(self) -> AxisMatrices:
        size = self.y.size
        if self.manifold == "line":
            one = sp.eye_array(1, format="csr")
            return AxisMatrices(np.ones(1), one, one, sp.csr_array((1, 1)))
        if self.manifold == "plane":
            return Lattice("line", self.y, np.zeros(1)).along_x
        latitude = np.radians(self.y)
        steps, middle = np.diff(latitude), (latitude[1:] + latitude[:-1]) / 2
        bounds = np.concatenate([latitude[:1], middle, latitude[-1:]])
        lumped = np.where(self.pole_rows, 0, _lump(steps, size) / np.cos(latitude))
        clear_of_poles = ~(self.pole_rows[1:] | self.pole_rows[:-1])
        areas = EARTH_RADIUS_KM**2 * np.diff(np.sin(bounds))
        return AxisMatrices(
            areas,
            _blend(areas, EARTH_RADIUS_KM**2 * steps * np.cos(middle)),
            _blend(lumped, clear_of_poles * steps / np.cos(middle)),
            _laplacian(np.cos(middle) / steps, size),
        )

    @cached_property
    def mass(self) -> Array:
        cells = np.outer(self.along_y.mass, self.along_x.mass)
        return np.bincount(self.node.ravel(), cells.ravel())

    @cached_property
    def blended_mass(self) -> sp.csr_array:  # type: ignore[override]
        return self.tied(sp.kron(self.along_y.blended_mass, self.along_x.blended_mass, "csr"))

    @cached_property
    def stiffness(self) -> sp.csr_array:
        x, y = self.along_x, self.along_y
        return self.tied(
            sp.kron(y.blended, x.stiffness, "csr") + sp.kron(y.stiffness, x.blended, "csr")
        )

    @property
    def separates(self) -> bool:
        """Whether `log_determinant` holds, and costs less than sparse factors do."""
        return self.x.size <= 4 * self.y.size and not self.pole_rows.any()

    def log_determinant(self, kappa_squared: float) -> float:
        """log |kappa² M + G|. Each eigenvector along x leaves a tridiagonal matrix along y."""
        (eigenvalues, log_blended), y = self._spectrum_along_x, self.along_y
        rest = y.stiffness + kappa_squared * y.blended_mass
        pivots, beside = (
            rest.diagonal(k)[:, None] + np.outer(y.blended.diagonal(k), eigenvalues) for k in (0, 1)
        )
        for row in range(1, len(pivots)):
            pivots[row] -= beside[row - 1] ** 2 / pivots[row - 1]
        return float(np.log(pivots).sum() + self.y.size * log_blended)

    @cached_property
    def _spectrum_along_x(self) -> tuple[Array, float]:
        """The eigenvalues of Gx against Bx, which is also Mx, and log |Bx|."""
        stiffness, blended = self.along_x.stiffness.toarray(), self.along_x.blended.toarray()
        eigenvalues = scipy.linalg.eigvalsh(stiffness, blended)
        eigenvalues[0] = 0.0  # a constant's, without its rounding
        return eigenvalues, np.linalg.slogdet(blended)[1]

    def tied(self, matrix: sp.sparray) -> sp.csr_array:
        """A matrix over rows and columns as one over nodes, with each pole's entries summed."""
        if not self.pole_rows.any():
            return sp.csr_array(matrix)
        entries, node = sp.coo_array(matrix), self.node.ravel()
        places = (node[entries.row], node[entries.col])
        return sp.csr_array((entries.data, places), shape=(self.size, self.size))

    @property
    def directions(self) -> Array:
        directions = np.empty((2, self.size))
        directions[:, self.node] = np.indices(self.node.shape)
        return directions

    def projector(self, sites: Sites, alpha: float, *, smooth: bool = False) -> sp.csr_array:
        known, on_x, on_y = self._place(sites)
        if self.manifold == "line":
            blurs = np.outer([line_blur(alpha), 0.0, 0.0], np.ones(on_x.fraction.size))
        else:
            width, height = self._cell_sizes(on_x, on_y)
            blurs = np.array(grid_blur(alpha, height / width))
        (curve_x, bend_x), (curve_y, bend_y) = on_x.kernel(smooth), on_y.kernel(smooth)
        blur_x, blur_y, blur_xy = blurs[..., None]
        along_y = [curve_y + blur_y * bend_y, blur_x * curve_y + blur_xy * bend_y]
        weights = np.stack(along_y, 2) @ np.stack([curve_x, bend_x], 1)
        return stacked_rows(self._nodes(on_x, on_y), weights, known, self.size)

    def stencils(self, sites: Sites, alpha: float) -> Stencils:
        known, on_x, on_y = self._place(sites)
        at_pole = self.pole_rows[on_y.nearest] & on_y.on_node
        off = ~(on_x.on_node & on_y.on_node) & ~at_pole
        on_x, on_y = on_x.take(off), on_y.take(off)
        weights = on_y.kernel(False)[0][:, :, None] * on_x.kernel(False)[0][:, None, :]
        between = np.flatnonzero(known)[off]
        return Stencils(
            between,
            embed(sites.points()[between], self.manifold),
            self._nodes(on_x, on_y),
            weights.reshape(-1, 16),
            float(np.interp(alpha, [1.5, 2, 3, 4], [0.9, 0.88, 0.6, 0.4])),
        )

    def edge_lengths(self, sites: Sites) -> Array:
        width, height = self.cell_sizes(sites)
        return width if self.manifold == "line" else np.maximum(width, height)

    def cell_sizes(self, sites: Sites) -> tuple[Array, Array]:
        """Widths and heights at the sites; for a grid, along a few of its columns."""
        if sites.rectilinear:
            on_x, on_y = self.place_axes(sites)
            ranked = np.argsort(on_x.width)[np.linspace(0, sites.x.size - 1, 9).round().astype(int)]
            rows, columns = np.divmod(np.arange(ranked.size * sites.y.size), ranked.size)
            return self._cell_sizes(on_x.take(ranked[columns]), on_y.take(rows))
        return self._cell_sizes(*self._place(sites)[1:])

    def shared_nodes(self, sites: Sites) -> Array:
        if not sites.rectilinear:
            return super().shared_nodes(sites)
        on_x, on_y = self.place_axes(sites)
        if not (on_x.on_node.all() and on_y.on_node.all()):
            return super().shared_nodes(sites)
        return self.node[np.ix_(on_y.nearest, on_x.nearest)].ravel()

    def place_axes(self, sites: Sites) -> tuple[Placed, Placed]:
        """Place ``sites.x`` and ``sites.y``, each on its own axis."""
        x, y = np.asarray(sites.x, dtype=float), np.asarray(sites.y, dtype=float)
        if self.manifold == "sphere":
            west = self.x[0] if self.periodic else (self.x[0] + self.x[-1]) / 2 - 180
            x = (x - west) % 360 + west
        on_x, off_x = place_on_axis(self.x, x, self.periodic)
        on_y, off_y = place_on_axis(self.y, y, False)
        if off_x.any() or off_y.any():
            first = (off_x if off_x.any() else off_y).argmax()
            i, j = (off_x.argmax(), off_y.argmax()) if sites.rectilinear else (first, first)
            raise outside_error(np.array([sites.x[i], sites.y[j]]), self.manifold)
        return on_x, on_y

    @cached_property
    def _x_steps(self) -> Array:
        return np.diff(np.append(self.x, self.x[0] + 360) if self.periodic else self.x)

    def _place(self, sites: Sites) -> tuple[Array, Placed, Placed]:
        if sites.rectilinear:
            on_x, on_y = self.place_axes(sites)
            rows, columns = np.divmod(np.arange(sites.size), sites.x.size)
            return np.ones(sites.size, dtype=bool), on_x.take(columns), on_y.take(rows)
        known = ~(np.isnan(sites.x) | np.isnan(sites.y))
        return known, *self.place_axes(Sites(self.manifold, sites.x[known], sites.y[known]))

    def _nodes(self, on_x: Placed, on_y: Placed) -> Array:
        return self.node[on_y.nodes[:, :, None], on_x.nodes[:, None, :]].reshape(-1, 16)

    def _cell_sizes(self, on_x: Placed, on_y: Placed) -> tuple[Array, Array]:
        if self.manifold != "sphere":
            return on_x.width, on_y.width
        width = KM_PER_DEGREE * on_x.width * np.cos(np.radians(self.y))[on_y.nearest]
        height = KM_PER_DEGREE * on_y.width
        return np.where(self.pole_rows[on_y.nearest], height, width), height


def _lump(steps: Array, size: int) -> Array:
    start = np.arange(steps.size)
    return np.bincount(start, steps / 2, size) + np.bincount((start + 1) % size, steps / 2, size)


def _blend(lumped: Array, cells: Array) -> sp.csr_array:
    """Halfway from the lumped mass to the consistent one."""
    return sp.csr_array(sp.diags_array(lumped) - _laplacian(cells / 12, lumped.size))


def _laplacian(weights: Array, size: int) -> sp.csr_array:
    """Of the path, or the cycle, whose edges have these weights."""
    start = np.arange(weights.size)
    end = (start + 1) % size
    places = np.concatenate([start, end, start, end]), np.concatenate([start, end, end, start])
    data = np.concatenate([weights, weights, -weights, -weights])
    return sp.csr_array((data, places), shape=(size, size))
