"""A regional grid with even columns, as cosines along x and bands along y.

The cosines span the data's columns and one more on each side, and would reflect the field there.
What the mesh has instead, its graded buffer, differs only on the *edge*, the first two or three of
those columns, once the buffer's own nodes are eliminated. The mesh is its own mirror image, so the
even and the odd cosines are two separate problems, each with one edge.

The edge's unknowns in a row are the value and its repeated second differences, which stay distinct
to rounding where the field is smooth.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse as sp

from xspde._types import Array
from xspde.geometry.lattice import AxisMatrices, Lattice
from xspde.linalg import banded, dense
from xspde.linalg.factor import OUT_OF_PRECISION, Factor, Pattern
from xspde.matern.engines.zonal_system import row_reading
from xspde.matern.observation_operator import ObservationOperator, noise_floor
from xspde.matern.precision import MaternPrecision, operator_powers, structure_of

# Columns this near to even, in steps, differ only by the rounding of their coordinates.
_ROUNDING = 0.01
# On a narrower grid, or one with more rows for each column, the sparse engine is the faster.
_FEWEST_COLUMNS, _MOST_ROWS_PER_COLUMN = 24, 3
# The nodes at a pole are linked this many times as tightly as the next row's, by alpha rounded up.
# Tighter links would be more like one node, but are lost to rounding.
_POLE_LINKS = {2: 20.0, 3: 2.0, 4: 0.1}
_KEPT_BYTES = 400e6


@dataclass(frozen=True, eq=False)
class _Untied(Lattice):
    """A lattice that has a whole row of nodes at a pole, and these matrices along y."""

    matrices: AxisMatrices | None = None

    def __post_init__(self) -> None:
        vars(self).update(along_y=self.matrices, pole_rows=np.zeros(self.y.size, dtype=bool))


class Edge:
    """The buffer and the edge on one side, for matrices sum(couplings[power] (x) C L^power).

    ``along_x`` holds the buffer's ``outer`` columns and then even ones. Component c has
    ``widths[c]`` columns in the edge. ``coupled`` is true where the couplings may be non-zero.
    """

    def __init__(
        self, system: "RegionalSystem", along_x: AxisMatrices, outer: int, coupled: Array,
        widths: Array,
    ) -> None:  # fmt: skip
        y, step, columns = system.along_y, system.step, along_x.mass.size
        second = Lattice("line", np.arange(columns - outer) * 1.0, np.zeros(1)).along_x.stiffness
        blended = sp.csr_array(step * (sp.eye_array(columns - outer) - second / 12))
        reflected = AxisMatrices(np.full(columns - outer, step), blended, blended, second / step)
        index = np.arange(y.mass.size * columns).reshape(-1, columns)
        place = sp.eye_array(index.size, format="csr")[index[:, outer:].ravel()]
        terms = [
            [ours - place.T @ theirs @ place for ours, theirs in zip(*both, strict=True)]
            for both in zip(
                *(_powers(y, x, len(coupled) - 1) for x in (along_x, reflected)), strict=True
            )
        ]

        # Unknowns run over rows, then components, then columns.
        kept = np.arange(columns) < outer + widths[:, None]
        row, self._component, column = np.nonzero(np.broadcast_to(kept, (len(index), *kept.shape)))
        node = index[row, column]
        links = sp.kron(structure_of(y.stiffness), structure_of(along_x.stiffness), "csr")
        reach = sp.eye_array(index.size, format="csr")
        structure = sp.csr_array((coupled.shape[1] * index.size,) * 2)
        for blocks in coupled:
            structure = structure + sp.kron(sp.coo_array(blocks * 1.0), reach, "csr")
            reach = structure_of(reach @ links)
        unknown = self._component * index.size + node
        self._pattern = pattern = Pattern(
            structure[unknown][:, unknown], np.array([row, column]), last=column >= outer
        )
        self._in_buffer, self._shape = column < outer, (len(index), widths.size, outer)
        left = pattern.order[pattern.indices]
        right = np.repeat(pattern.order, np.diff(pattern.indptr))
        self._blocks = self._component[left] * len(widths) + self._component[right]
        self._terms = [np.array([term[node[left], node[right]] for term in own]) for own in terms]

        differences = [np.linalg.matrix_power(second.toarray(), i)[0] for i in range(widths.max())]
        to_values = [np.linalg.inv(np.array(differences)[:width, :width]) for width in widths]
        self._to_values = sp.kron(sp.eye_array(len(index)), sp.block_diag(to_values), "csr")

    def eliminated(self, kappa_squared: float, couplings: Array) -> tuple[Factor, Array]:
        """The buffer's factor, and what the edge's matrix gains over the cosines'."""
        values = np.zeros(self._blocks.size)
        for terms, coupling in zip(self._terms, couplings, strict=True):
            values += coupling.ravel()[self._blocks] * (
                kappa_squared ** np.arange(len(terms)) @ terms
            )
        factor, gain = self._pattern.schur_complement(values)
        return factor, self._to_values.T @ (self._to_values.T @ gain).T

    def continued(self, factor: Factor, edge: Array) -> Array:
        """The likeliest ``(fields, components, rows, columns)`` of the buffer, given the edge."""
        half = np.zeros((self._pattern.size, len(edge)))
        half[-edge.shape[1] :] = self._to_values @ edge.T
        inside = factor.finish(half)[self._in_buffer].T
        return inside.reshape(len(edge), *self._shape).swapaxes(1, 2)


class Cosines:
    """The even or the odd ones. ``a`` is minus the second difference of each."""

    def __init__(self, size: int, parity: int) -> None:
        self.numbers = np.arange(parity, size, 2)
        angles = np.pi * self.numbers / size
        self.a = 4 * np.sin(angles / 2) ** 2
        # At the edge, where the two mirror images add up.
        self._heights = np.cos(angles / 2) * np.sqrt(np.where(self.numbers, 4, 2) / size)

    def at_edge(self, width: int) -> Array:
        """``(width, cosines)``: the edge's unknowns in a row."""
        return self._heights * self.a ** np.arange(width)[:, None]

    def factorise(self, prior: Array, normal: Array, widths: Array) -> "CosineFactor":
        """Of the sum of two band tables."""
        factor = np.zeros((len(prior), prior.shape[1] // 2 + 1, self.a.size))
        banded.factorise(prior, normal, self.a, factor)
        if not (factor[:, 0] > 0).all():
            raise np.linalg.LinAlgError(OUT_OF_PRECISION)
        band = banded.banded_inverse(factor)
        starts = np.append(0, np.cumsum(np.resize(widths, len(prior))))
        # Not quite zero, which would fill the factor with subnormal numbers, and those are slow.
        covariance = np.full((starts[-1], starts[-1]), 1e-100 * band[:, 0].min())
        weights = self._heights * self.at_edge(2 * widths.max() - 1)
        banded.inverse_sums(factor, band, weights, starts, covariance)
        root = dense.cholesky(covariance.T)
        log_determinant = dense.log_determinant(root) - float(np.log(factor[:, 0]).sum())
        return CosineFactor(factor, band[:, 0], root, log_determinant)


class CosineFactor(NamedTuple):
    """The banded factors and their variances; the factor of the covariance that they give the
    edge; and the log determinant of all but the edge."""

    bands: Array
    variances: Array
    edge: Array
    log_determinant: float


class Prior(NamedTuple):
    """Q at one range: its band table and, for each parity, the buffer's factor and what it adds
    to the edge.

    ``log_determinant`` is that of the buffers less that of the whole.
    """

    table: Array
    buffers: list[Factor]
    gains: list[Array]
    log_determinant: float


class RegionalSystem:
    """Build it with `RegionalSystem.of`. Each site is at row ``rows[j]`` of the lattice, and at
    column ``columns[i]`` of the cosines. ``buffer`` holds the offsets of the western buffer."""

    def __init__(
        self, obs_operator: ObservationOperator, rows: Array, columns: Array, buffer: Array
    ) -> None:
        self.obs_operator, self.precision = obs_operator, obs_operator.precision
        self.lattice: Lattice = self.precision.elements  # type: ignore[assignment]
        self.rows, self.columns, self.buffer = rows, columns, buffer
        self.size = columns.size + 2
        self.step = -buffer[-1] * (np.pi / 180 if self.lattice.manifold == "sphere" else 1)
        self.cosines = Cosines(self.size, 0), Cosines(self.size, 1)
        self._coupled = self.precision.couplings(1.0) != 0
        self.widths = (np.arange(len(self._coupled))[:, None] * self._coupled.any(axis=2)).max(0)
        self.widths[0] = max(self.widths[0], 2)  # the data are read through three columns
        self._priors: dict[float, Prior] = {}

    @classmethod
    def of(cls, obs_operator: ObservationOperator) -> "RegionalSystem | None":
        """None unless the sites, which are the targets too, fill even columns of a plain lattice
        with the same buffer on both sides."""
        lattice, sites = obs_operator.precision.elements, obs_operator.sites
        if type(lattice) is not Lattice or not sites.rectilinear or obs_operator.targets:
            return None
        if obs_operator.precision.blur:
            return None
        count = sites.x.size
        if lattice.dimension == 1 or count < max(
            _FEWEST_COLUMNS, sites.y.size / _MOST_ROWS_PER_COLUMN
        ):
            return None
        on_x, on_y = lattice.place_axes(sites)
        if not (on_x.on_node.all() and on_y.on_node.all()):
            return None
        rows, first = on_y.nearest, on_x.nearest.min()
        if (
            np.unique(rows).size < rows.size
            or min(first, rows.min(), lattice.y.size - 1 - rows.max()) < 3
        ):
            return None
        if not np.array_equal(np.sort(on_x.nearest), first + np.arange(count)):
            return None
        x = np.append(lattice.x, lattice.x[0] + 360) if lattice.periodic else lattice.x
        if x.size != count + 2 * first:
            return None
        west, own, east = np.split(x, [first, first + count])
        step, west, east = np.ptp(own) / (count - 1), west - own[0], own[-1] - east[::-1]
        misses = np.append(np.diff(own), -west[-1]) / step, west / east
        if np.abs(np.concatenate(misses) - 1).max() > _ROUNDING:
            return None
        return cls(obs_operator, rows, on_x.nearest - first + 1, np.append(west[:-1], -step))

    @cached_property
    def floor(self) -> float:
        return noise_floor(self.obs_operator)

    @cached_property
    def along_y(self) -> AxisMatrices:
        """A pole, which is far out in the buffer, is a row of linked nodes and not one node."""
        along, poles = self.lattice.along_y, np.flatnonzero(self.lattice.pole_rows)
        links = np.zeros(along.mass.size)
        tightness = _POLE_LINKS[self.precision.whole + (self.precision.fraction > 0)]
        links[poles] = tightness * along.blended.diagonal()[np.where(poles, poles - 1, 1)]
        return along._replace(blended=sp.csr_array(along.blended + sp.diags_array(links)))

    @cached_property
    def reading(self) -> list[sp.csr_array]:
        """A, as a polynomial in ``a``."""
        return row_reading(self.lattice, -self.buffer[-1], self.precision.alpha)

    def to_cosines(self, values: Array) -> list[Array]:
        """``(fields, rows, cosines)`` of each parity, for ``(fields, sites)`` values. The two
        further columns copy their neighbours."""
        grid = np.zeros((len(values), self.lattice.y.size, self.size))
        grid[:, self.rows[:, None], self.columns] = values.reshape(len(values), self.rows.size, -1)
        grid[..., [0, -1]] = grid[..., [1, -2]]
        spectrum = scipy.fft.dct(grid, norm="ortho", overwrite_x=True)
        return [np.ascontiguousarray(spectrum[..., parity::2]) for parity in range(2)]

    def read(self, means: list[Array]) -> Array:
        """The ``(fields, sites)`` values of each parity's means."""
        spectrum = np.empty((len(means[0]), self.rows.size, self.size))
        table = banded.band_table(self.reading, 1)
        for cosines, part in zip(self.cosines, means, strict=True):
            field = np.ascontiguousarray(part[:, :: self.widths.size])
            read = np.zeros_like(field)
            banded.add_product(table, cosines.a, field, read)
            spectrum[..., cosines.numbers] = read[:, self.rows]
        grid = scipy.fft.idct(spectrum, norm="ortho", overwrite_x=True)
        return grid.take(self.columns, axis=2).reshape(len(grid), -1)

    def prior(self, practical_range: float) -> Prior:
        if (found := self._priors.get(practical_range)) is None:
            precision, kappa_squared = self.precision, self.precision.kappa_squared(practical_range)
            couplings, mass = precision.couplings(practical_range), self.step * self.along_y.mass
            operator = self._operator[0] + kappa_squared * self._operator[1]
            powers = [mass[:, None, None], operator]
            while len(powers) < len(couplings):
                powers.append(banded.times_tridiagonal(powers[-1], operator / mass[:, None, None]))
            buffers, gains = self._eliminated(kappa_squared, couplings, self._coupled, self.widths)

            def shifted(shift: float) -> float:
                """log |K + shift C|."""
                plain, one = np.array([[[shift]], [[1.0]]]), np.ones(1, dtype=int)
                table = banded.interleaved(powers[:2], plain, 1)
                factors, own = self._eliminated(
                    kappa_squared, plain, np.ones_like(plain, bool), one
                )
                total = sum(factor.log_determinant for factor in factors)
                for cosines, gain in zip(self.cosines, own, strict=True):
                    factor = cosines.factorise(table, np.zeros_like(table), one)
                    edge = dense.cholesky(dense.lower_inverse(factor.edge) + gain.T)
                    total += factor.log_determinant + dense.log_determinant(edge)
                return total

            ends = [along.mass[: outer + 1] for along, outer in self._sides]
            x_mass = np.concatenate([ends[0], ends[-1], np.full(self.columns.size, self.step)])
            log_mass = (
                mass.size * np.log(x_mass).sum() + x_mass.size * np.log(mass / self.step).sum()
            )
            whole = precision.log_determinant_from(
                practical_range, shifted, log_mass, mass.size * x_mass.size
            )
            table = banded.interleaved(powers, couplings, self.widths[0])
            log_determinant = sum(buffer.log_determinant for buffer in buffers) - whole
            if len(self._priors) * 2 * gains[0].nbytes > _KEPT_BYTES or len(self._priors) > 64:
                self._priors.clear()
            found = self._priors[practical_range] = Prior(table, buffers, gains, log_determinant)
        return found

    def energies(
        self, practical_range: float, means: list[Array], edges: list[Array]
    ) -> tuple[Array, Array]:
        """`MaternPrecision.split`, as rows, for each parity's means on the cosines and the edge."""
        size, prior = self.widths.size, self.prior(practical_range)
        spectrum = np.empty((*means[0].shape[:2], self.size))
        spectrum[..., ::2], spectrum[..., 1::2] = means
        middle = scipy.fft.idct(spectrum, norm="ortho").reshape(len(spectrum), -1, size, self.size)
        sides = self._edges(self._coupled, self.widths)
        even, odd = (sides[i].continued(prior.buffers[i], edges[i]) / np.sqrt(2) for i in (0, -1))
        if self.lattice.periodic:
            odd = np.pad(odd, ((0, 0), (0, 0), (0, 0), (1, 0)))
        east = (even - odd)[..., int(self.lattice.periodic) :][..., ::-1]
        nodes = np.concatenate([even + odd, middle.swapaxes(1, 2), east], axis=3)
        left, right = self._as_solved.split(nodes.reshape(len(nodes), -1).T, practical_range)
        return left.T, right.T

    def nodes_along_x(self, columns: int) -> Array:
        """Of both buffers, and of so many columns between them from zero."""
        own = -self.buffer[-1] * np.arange(columns)
        return np.concatenate([self.buffer, own, own[-1] - self.buffer[::-1]])

    @cached_property
    def _as_solved(self) -> MaternPrecision:
        """The precision on exactly even columns. It keeps the original's rational approximation."""
        lattice, precision = self.lattice, copy.copy(self.precision)
        x = self.nodes_along_x(self.columns.size)[: lattice.x.size]
        precision.elements = _Untied(lattice.manifold, x, lattice.y, lattice.periodic, self.along_y)
        return precision

    def _eliminated(
        self, kappa_squared: float, couplings: Array, coupled: Array, widths: Array
    ) -> tuple[list[Factor], list[Array]]:
        """`Edge.eliminated` for both parities."""
        found = [edge.eliminated(kappa_squared, couplings) for edge in self._edges(coupled, widths)]
        return [found[0][0], found[-1][0]], [found[0][1], found[-1][1]]

    def _edges(self, coupled: Array, widths: Array) -> list[Edge]:
        """One for each of `_sides`. Other smoothnesses on this lattice may share them."""
        key, shared = ("edge", coupled.shape, coupled.tobytes(), *widths), self.precision.patterns
        if key not in shared:
            shared[key] = [Edge(self, *side, coupled, widths) for side in self._sides]
        return shared[key]

    @cached_property
    def _sides(self) -> list[tuple[AxisMatrices, int]]:
        """The western end of the x axis and how many columns it has beyond the cosines'. Where the
        buffers meet behind the Earth, the odd cosines have their own, which is zero there."""
        x = np.append(self.buffer, -self.buffer[-1] * np.arange(2 * self.widths.max()))
        along = Lattice(self.lattice.manifold, x, self.lattice.y).along_x
        sides = [(along, self.buffer.size - 1)]
        if self.lattice.periodic:
            pinned = AxisMatrices(along.mass[1:], *(part[1:, 1:] for part in along[1:]))
            sides.append((pinned, self.buffer.size - 2))
        return sides

    @cached_property
    def _operator(self) -> list[Array]:
        """The band tables of G and M."""
        y, step = self.along_y, self.step
        stiffness = [step * y.stiffness, y.blended / step - step * y.stiffness / 12]
        mass = [step * y.blended_mass, -step * y.blended_mass / 12]
        return [banded.band_table(polynomial, 1)[..., :2] for polynomial in (stiffness, mass)]


def _powers(y: AxisMatrices, x: AxisMatrices, highest: int) -> list[list[sp.csr_array]]:
    """C L^power on a lattice, each as a polynomial in kappa²."""
    stiffness = sp.kron(y.blended, x.stiffness, "csr") + sp.kron(y.stiffness, x.blended, "csr")
    operator = [stiffness, sp.kron(y.blended_mass, x.blended_mass, "csr")]
    return operator_powers(operator, np.outer(y.mass, x.mass).ravel(), highest)
